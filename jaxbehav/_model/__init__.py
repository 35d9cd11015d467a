"""`Model`, its terms and covariates, and the calls on a user's functions."""
