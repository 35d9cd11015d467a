"""`sample`: draws from the posterior of a fit, by NUTS."""
