"""The five parameters of each single burst."""

import jax
import numpy as np

from ..._data.angles import wrap_angle
from ..._model.law_parameters import parameters_of
from ..._model.term import evolve
from ...laws import Burst
from .objective import Objective
from .parameters import Prior, top_speed
from .segments import Segments

# A burst has few rows, so its parameters stay near a first guess from its own rise and turn. These
# are the prior's widths in log k0, log gain, log top speed, turn and log turn_rate.
_WIDTHS = np.array([1.0, 0.7, 0.2, 0.2, 0.5])


def misses(law: Burst, segments: Segments) -> np.ndarray:
    """The law's error in the speed after each burst, as a share of that burst's rise."""
    (before, after), top = segments.around["speed"].T, top_speed(law)
    # The quadratic has the roots `top` and `low`, and so a closed-form solution.
    low = law.k1 / law.k2 - top
    fade = np.exp(-law.k2 * (top - low) * segments.steps.sum(axis=1))
    reached = low + (top - low) * (before - low) / (before - low + (top - before) * fade)
    return np.abs(reached - after) / np.maximum(np.abs(after - before), 1e-9 * top)


def _prior_of_each(objective: Objective) -> Prior:
    """For each burst: its five parameters, and then its starting values."""
    segments, free = objective.segments, objective.problem.free
    before, duration = segments.around["speed"][:, 0], segments.steps.sum(axis=1)
    peak = np.maximum(segments.own["speed"].max(axis=1), segments.around["speed"].max(axis=1))
    peak = np.maximum(peak, 1e-3 * peak.max() or 1.0)
    rise = np.maximum(peak - before, 0.05 * peak)
    turn = wrap_angle(np.diff(segments.around["heading"])[:, 0])
    pace = np.log(3 / duration)
    guess = np.c_[np.log(rise / duration), pace, np.log(peak + 0.1 * rise), turn, pace]
    # The fish enters a burst as it left its glide.
    start, spread = objective.local_prior.mean.copy(), objective.local_prior.width.copy()
    for name, width in (("speed", 0.1 * rise), ("heading", 0.2)):
        start[:, free.index(name)] = segments.around[name][:, 0]
        spread[:, free.index(name)] = width
    return Prior(np.c_[guess, start], np.c_[np.tile(_WIDTHS, (len(guess), 1)), spread])


def with_draws(law: Burst, objective: Objective) -> Burst:
    """The law with a row of parameters for each burst of the objective."""
    segments, prior = objective.segments, _prior_of_each(objective)
    coding = evolve(objective.problem.coding, factored=np.array(True))
    problem = evolve(objective.problem, coding=coding)
    # No parameter is shared: all are local to their burst.
    each = Objective(problem, segments, prior, objective.noise, 2 * objective.substeps)
    profile = each.profile(np.zeros(0), np.zeros(prior.mean.shape), slack=0.01, passes=100)
    laws = jax.jit(jax.vmap(coding.law))(prior.mean + prior.width * profile.local)
    draws = np.column_stack(list(parameters_of(laws).values()))
    entry_speeds = segments.around["speed"][:, 0]
    order = np.argsort(entry_speeds, kind="stable")
    return evolve(law, draws=draws[order], entry_speeds=entry_speeds[order])
