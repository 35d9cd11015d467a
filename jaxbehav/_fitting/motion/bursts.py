"""The five parameters of each single burst."""

import jax
import numpy as np

from ..._model.term import evolve
from ...laws import Burst
from .parameters import Guess, parameters_of, top_speed
from .pieces import Pieces
from .search import Objective

# A burst has few rows, so its parameters stay near a first guess from its own rise and turn. These
# are the prior's widths in log k0, log gain, log top speed, turn and log turn_rate.
_WIDTHS = np.array([1.0, 0.7, 0.2, 0.2, 0.5])


def misses(law: Burst, pieces: Pieces) -> np.ndarray:
    """The law's error in the speed after each burst, as a share of that burst's rise."""
    (before, after), top = pieces.around["speed"].T, top_speed(law)
    # The quadratic has the roots `top` and `low`, and so a closed-form solution.
    low = law.k1 / law.k2 - top
    fade = np.exp(-law.k2 * (top - low) * pieces.steps.sum(axis=1))
    reached = low + (top - low) * (before - low) / (before - low + (top - before) * fade)
    return np.abs(reached - after) / np.maximum(np.abs(after - before), 1e-9 * top)


def with_draws(law: Burst, objective: Objective) -> Burst:
    """The law with a row of parameters for each burst of the objective."""
    pieces, free = objective.pieces, objective.problem.free
    before, duration = pieces.around["speed"][:, 0], pieces.steps.sum(axis=1)
    peak = np.maximum(pieces.own["speed"].max(axis=1), pieces.around["speed"].max(axis=1))
    peak = np.maximum(peak, 1e-3 * peak.max() or 1.0)
    rise = np.maximum(peak - before, 0.05 * peak)
    turn = (np.diff(pieces.around["heading"])[:, 0] + np.pi) % (2 * np.pi) - np.pi
    pace = np.log(3 / duration)
    guess = np.c_[np.log(rise / duration), pace, np.log(peak + 0.1 * rise), turn, pace]
    # The fish enters a burst as it left its glide.
    start, spread = objective.own.mean.copy(), objective.own.width.copy()
    for name, width in (("speed", 0.1 * rise), ("heading", 0.2)):
        start[:, free.index(name)], spread[:, free.index(name)] = pieces.around[name][:, 0], width
    mean, width = np.c_[guess, start], np.c_[np.tile(_WIDTHS, (len(guess), 1)), spread]
    coding = evolve(objective.problem.coding, factored=np.array(True))
    problem = evolve(objective.problem, coding=coding)
    each = Objective(problem, pieces, Guess(mean, width), objective.noise, 2 * objective.substeps)
    settled = each.settle(np.zeros(0), np.zeros(mean.shape), slack=0.01, passes=100)
    laws = jax.jit(jax.vmap(coding.law))(mean + width * settled.unknowns)
    order = np.argsort(before, kind="stable")
    draws = np.column_stack(list(parameters_of(laws).values()))
    return evolve(law, draws=draws[order], entry_speeds=before[order])
