from ..._markov.forward_backward import forward  # noqa: F401
from ..._markov.forward_backward import log_likelihoods as log_chances  # noqa: F401
