from .row_probabilities import shares_of  # noqa: F401
