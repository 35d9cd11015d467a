"""Estimate one vector of columns: start, identify, optimise, and sum up what is known."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from .._likelihoods.columns import Columns
from .._likelihoods.objective import Penalized
from .._likelihoods.poisson.regression import rate_and_slope
from .cholesky import diagonal
from .identify import Identified, identify
from .optimizer import Problem, Solution, minimize
from .posterior import Posterior
from .prior import MODEST, WEAK, Prior, family_of, is_random

# The log of the factor by which a tile without switches is lowered: zero, for all purposes.
_EMPTY = -30.0
_THIN_FROM, _THIN_TO = 250_000, 48_000


class Estimate(NamedTuple):
    coef: np.ndarray
    log_likelihood: float
    # To the optimum, in standard errors.
    distance: float
    posterior: Posterior
    # The standard deviation of each random term, by its first column.
    spreads: dict[int, float]
    notes: list[str]


def inverse_link(link: str, rate: np.ndarray) -> np.ndarray:
    return np.log(rate) if link == "exp" else rate + np.log(-np.expm1(-rate))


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
    return rate_and_slope(columns.model.link, eta)[1] * np.ones_like(eta)


def column_scale(columns: Columns, curvature: Any, constant: np.ndarray) -> np.ndarray:
    """The mean square of the change in the log rate for one unit of each coefficient."""
    own = diagonal(curvature)[0]
    mean_square = own / np.where(own[columns.intercept] > 0, own[columns.intercept], 1.0)
    return mean_square * log_rate_slope(columns, constant) ** 2


def _start_at_tile_rates(
    columns: Columns, objective: Any, coef: np.ndarray, free: np.ndarray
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


def _search(
    columns: Columns,
    objective: Any,
    smooth: bool,
    select: bool,
    switches: np.ndarray,
    exposure: np.ndarray,
    sample: Any,
    **options: Any,
) -> tuple[Prior, Identified, Solution] | None:
    """A weighted `sample` of many rows gives the start and the curvature for the exact passes.

    The result is None if the sample turns out to have hidden a coefficient that the data can tell.
    """
    coef = constant_start(columns, switches, exposure)
    curvature = (sample or objective).curvature(coef)
    scale = column_scale(columns, curvature, coef)
    prior, unpenalized = prior_for(columns, scale, smooth, smooth, select)
    plain = unpenalized & (prior.ridge == 0) & objective.can_be_empty(coef)
    first = identify(columns, curvature, switches[0], unpenalized, plain)
    never = first.empty[columns.intercept] | (exposure[0, columns.intercept] == 0)
    is_intercept = np.arange(columns.size) == columns.intercept
    free, empty = first.free & ~never, first.empty & (is_intercept | ~never)
    coef[0] += _EMPTY / log_rate_slope(columns, coef) * (empty | (never & is_intercept))
    problem = Problem(objective, prior, free, columns.band, scale, **options)
    if not smooth and columns.model.link == "exp" and objective.is_tiled:
        _start_at_tile_rates(columns, objective, coef, free)
    coef = _better_start(problem, coef, columns.given())
    identified = Identified(free, empty, first.notes)
    if sample is None:
        return prior, identified, minimize(problem, coef)
    guess = minimize(
        dataclasses.replace(problem, objective=sample, tolerance=0.1, descend=None), coef
    )
    problem = dataclasses.replace(problem, steps=15, tolerance=max(problem.tolerance, 1e-9))
    solution = minimize(problem, guess.coef, guess)
    exact = identify(columns, solution.curvature, switches[0], unpenalized, plain)
    return (prior, identified, solution) if (exact.free == first.free).all() else None


def estimate(
    columns: Columns,
    objective: Any,
    smooth: bool,
    clusters: int | None,
    report: Callable[[], Any],
    select: bool = True,
    **options: Any,
) -> Estimate:
    """`objective` is a `Glm`, or has its methods. `options` are further fields of the `Problem`."""
    switches, exposure = objective.totals()
    search = functools.partial(
        _search, columns, objective, smooth, select, switches, exposure, report=report, **options
    )
    found = None
    if not objective.is_tiled and objective.nodes >= _THIN_FROM and switches[0, 0]:
        found = search(objective.thinned(max(_THIN_TO, 100 * columns.size), switches[0, 0]))
    prior, (free, empty, notes), solution = found or search(None)  # pyright: ignore

    penalty = prior.values(solution.weights)
    information = solution.curvature
    information = information if sparse.issparse(information) else sparse.csr_array(information[0])
    precision = sparse.csr_array(information + prior.matrix(penalty))
    penalty, gradient = prior.matrix(penalty), solution.gradient
    if isinstance(objective, Penalized):
        gradient = objective.inner.loss(solution.coef)[1]
        penalty = penalty + sparse.csr_array(objective.penalty_curvature(solution.coef))
    entries = sparse.coo_array(penalty)
    shrunk = entries.data * solution.factor.entries(entries.row, entries.col)[0]
    posterior = Posterior(
        owners=columns.owners,
        shift=columns.shift,
        band=columns.band,
        free=free,
        precision=precision,
        penalty=penalty,
        freedom=np.where(free, 1 - np.bincount(entries.row, shrunk, columns.size), empty),
        switches=switches[0],
        exposure=exposure[0],
        expected_in_empty=objective.totals(solution.coef)[1][0] * empty
        if empty.any()
        else 0.0 * empty,
        scores=None if clusters is None else objective.scores(solution.coef, clusters),
        slope=-gradient[0],
        random_terms=tuple(
            (own.start, own.stop) for _, part, own, _ in columns.slots if is_random(part)
        ),
    )
    ridges = np.cumsum([len(family.matrices) for family in prior.families], dtype=int) - 1
    spreads = {
        f.columns.start: float(solution.weights[0, i] ** -0.5)
        for f, i in zip(prior.families, ridges, strict=True)
    }
    log_likelihood = objective.log_likelihood(solution)
    return Estimate(
        solution.coef[0],
        log_likelihood,
        float(solution.distance[0] ** 0.5),
        posterior,
        spreads,
        notes,
    )


def _better_start(problem: Problem, ours: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The user's `coef=` where it does better than our own start."""
    if not given.any() or not np.isfinite(given).all():
        return ours
    theirs = np.where(problem.free, given, ours)
    return (
        theirs
        if problem.objective.loss(theirs)[0][0] < problem.objective.loss(ours)[0][0]
        else ours
    )
