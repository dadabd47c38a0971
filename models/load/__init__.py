"""Published predictors of the owner's load."""
