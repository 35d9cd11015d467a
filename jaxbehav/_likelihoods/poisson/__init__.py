"""The frame likelihood as a Poisson regression on a sparse design, which makes it fast."""
