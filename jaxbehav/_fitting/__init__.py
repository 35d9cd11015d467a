"""From a likelihood to a `Fit`: the optimiser, smoothness and uncertainty."""
