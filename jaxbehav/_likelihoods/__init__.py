"""The likelihoods, and the one interface through which everything else uses them."""
