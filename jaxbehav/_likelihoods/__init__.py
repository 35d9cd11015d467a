"""The likelihoods. A subclass of `interface.Likelihood` in any module here is one."""
