"""Lower confidence bounds on a quantile of lifetimes, after Brevik, Nurmi and Wolski (2004)."""
