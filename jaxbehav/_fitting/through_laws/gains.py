"""How the log-likelihood changes between sweeps, without the few windows where the filter is lost.

After a fault of the tracker, the slightest change can cost one window more than all the rest gain.
"""

import numpy as np
from jaxtyping import Array

from ..._likelihoods.motion.sweeps import FRAMES, Sweep, swept
from .scoring import window_weights
from .unknowns import Unknowns

# The curvature is measured over this many standard errors to each side, which evens out roughness.
_REACH, _MOST_EXCESS = 6.0, 20.0


def _total(change: Array | np.ndarray) -> float:
    """From the change in each row."""
    by_window = np.add.reduceat(change, np.arange(0, len(change), FRAMES))
    if not np.isfinite(by_window).all():
        return -np.inf
    return float(by_window @ window_weights(by_window[:, None]))


def gain(sweep: Sweep, earlier: Sweep) -> float:
    return _total(sweep.found.log_density - earlier.found.log_density)


def excess_of(sweep: Sweep, unknowns: Unknowns, information: np.ndarray) -> np.ndarray:
    """For each unknown, its `information` over the log-likelihood's curvature, if that is more.

    The two are equal for a model that is right. Heavy tails raise the first, and with it the
    standard error.
    """
    vector, excess = unknowns.vector_of(sweep.model), np.ones(len(unknowns))
    room = np.minimum(vector - unknowns.column("lowest"), unknowns.column("highest") - vector)
    for number in np.flatnonzero(information > 0):
        reach = min(_REACH, room[number] * information[number] ** 0.5 / 2)
        if reach > _REACH / 2:
            step = (np.arange(len(vector)) == number) * reach / information[number] ** 0.5
            models = (unknowns.model_at(sweep.model, vector + side * step) for side in (-1, 1))
            ends = sum(swept(sweep.course, m, sweep.start).found.log_density for m in models)
            fall = -_total(ends - 2 * sweep.found.log_density)
            excess[number] = max(reach**2 / max(fall, reach**2 / _MOST_EXCESS), 1.0)
    return excess
