"""The Poisson regression of switches on covariates, with a sparse design."""
