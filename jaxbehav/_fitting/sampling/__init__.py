"""`sample`: the posterior of a fit, by NUTS."""
