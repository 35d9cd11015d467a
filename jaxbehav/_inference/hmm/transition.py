from .row_probabilities import mean_survival, shares_of  # noqa: F401
