"""Where the optimiser starts, and in what units it measures the coefficients."""

import dataclasses

import numpy as np

from .._likelihoods.columns import Columns, is_random
from .._likelihoods.objective import Coef, Matrix, Objective
from .._model.links import inverse_link, rate_and_slope
from .cholesky import diagonal
from .optimizer import Problem
from .prior import MODEST, WEAK, Prior, family_of

# A covariate is not linear in its parameters, so their steps are kept five times as short.
_CURVED = 25.0


def constant_start(columns: Columns, switches: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Each transition at its mean rate."""
    first, coef = np.unique(columns.intercept), np.zeros_like(switches)
    time = np.where(exposure[:, first] > 0, exposure[:, first], 1.0)
    coef[:, first] = inverse_link(columns.model.link, np.maximum(switches[:, first], 0.5) / time)
    return coef


def prior_for(
    columns: Columns, scale: np.ndarray, smooth: bool, weak: bool, select: bool = True
) -> tuple[Prior, np.ndarray]:
    """The prior, and the columns that no weight of it reaches.

    Without `select`, only random terms can shrink away.
    """
    families = []
    for _, part, own, first in columns.slots:
        family = family_of(part, own, first, smooth)
        families.append(family and dataclasses.replace(family, selected=select or is_random(part)))
    unpenalized = columns.spread([family is None for family in families])
    # In units in which a typical value of the term is one.
    units = columns.spread([scale[slot.columns].sum() + 1e-200 for slot in columns.slots])
    is_intercept = np.arange(columns.size) == columns.intercept
    ridge = weak * (WEAK if select else MODEST) * units * (unpenalized & ~is_intercept)
    return Prior([family for family in families if family], ridge), unpenalized


def log_rate_slope(columns: Columns, constant: np.ndarray) -> np.ndarray:
    """By column, the change in the log rate for one unit of the predictor, at `constant_start`.

    With the softplus link it depends on the unit of time.
    """
    eta = constant[0, columns.intercept]
    is_rate = columns.spread([slot.owner[1] in columns.model.states for slot in columns.slots])
    return np.where(is_rate, rate_and_slope(columns.model.link, eta)[1], 1.0)


def column_scale(columns: Columns, curvature: Matrix, constant: np.ndarray) -> np.ndarray:
    """The mean square of the change in the log rate for one unit of each coefficient."""
    own = diagonal(curvature)[0]
    mean_square = own / np.where(own[columns.intercept] > 0, own[columns.intercept], 1.0)
    if columns.parameters:
        intercepts = np.unique(columns.without_parameters().intercept)
        mean_square[columns.parameters] = _CURVED * own[columns.parameters] / own[intercepts].sum()
    return mean_square * log_rate_slope(columns, constant) ** 2


def start_at_tile_rates(
    columns: Columns, objective: Objective, coef: np.ndarray, free: np.ndarray
) -> None:
    """Set each tiling in turn to its own best rates. For a single tiling, that is the optimum."""
    for _, part, own, first in columns.slots:
        tiled = part.factors and part.is_discrete
        if tiled and not part.is_pair and not is_random(part):
            switches, expected = (total[0, own] for total in objective.totals(coef))
            seen = (switches > 0) & (expected > 0)
            change = np.log(np.where(seen, switches, 1.0) / np.where(seen, expected, 1.0))
            reference = change[seen & ~free[own]][:1].sum()
            coef[0, own] += np.where(free[own], change - reference, 0.0)
            coef[0, first] += reference


def better_start(problem: Problem, ours: Coef, given: np.ndarray) -> Coef:
    """The given coefficients, if they do better than our own start."""
    if not given.any() or not np.isfinite(given).all():
        return ours
    theirs = np.where(problem.free, given, ours)
    return (
        theirs
        if problem.objective.loss(theirs)[0][0] < problem.objective.loss(ours)[0][0]
        else ours
    )
