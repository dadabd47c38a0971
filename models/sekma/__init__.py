"""The next hour, after Sekma, Elleuch and Dridi (2016): state predictors, autoregressions and the whole system."""
