"""Estimate one vector of coefficients by penalised maximum likelihood.

`estimate` starts from constant rates, sets aside the columns that are not identifiable, minimises
the penalised objective, and builds the `Posterior` at the optimum. It serves every likelihood.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optax
import scipy.sparse as sparse

from .._model.design import inverse_link, rate_and_log_derivative
from .cholesky import diagonal
from .columns import Columns, is_random
from .identifiability import Identified, identify
from .objective import Coef, Matrix, Objective
from .optimizer import Minibatches, Problem, Solution, minimize
from .penalties import MODEST, WEAK, Penalized, Penalty, Prior, family_of
from .posterior import Posterior

# A covariate is not linear in its parameters, so their steps are kept five times as short.
_CURVED = 25.0

# The log of the factor by which a tile without switches is lowered: zero, for all purposes.
_EMPTY = -30.0
# From this many rows, a sample of that many gives the start.
_THIN_FROM, _THIN_TO = 250_000, 48_000
_MOST_REFITS = 5
# Minibatches come this close to the optimum: a squared distance, in standard errors.
_NOISY_TOLERANCE = 1e-7


class Settings(NamedTuple):
    penalty: str | Penalty | None = "auto"
    # Whether a term that the data do not support may shrink away, and its error with it.
    select: bool = True
    optimizer: optax.GradientTransformation | None = None
    # Whether to keep each group's score.
    clustered: bool = False
    report: Callable[[], object] = lambda: None


class Estimate(NamedTuple):
    coef: np.ndarray
    log_likelihood: float
    # The distance to the optimum, in standard errors.
    distance: float
    posterior: Posterior
    # The standard deviation of each random term, by its first column.
    random_sds: dict[int, float]
    notes: list[str]


def constant_start(columns: Columns, switches: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the coefficients that put each transition at its mean rate."""
    first, coef = np.unique(columns.intercept), np.zeros_like(switches)
    time = np.where(exposure[:, first] > 0, exposure[:, first], 1.0)
    coef[:, first] = inverse_link(columns.model.link, np.maximum(switches[:, first], 0.5) / time)
    return coef


def prior_for(
    columns: Columns, scale: np.ndarray, smooth: bool, weak: bool, select: bool = True
) -> tuple[Prior, np.ndarray]:
    """Return the prior, and the columns that no weight of it reaches.

    Without `select`, only random terms can shrink away. So it is too beside a basis that cannot.
    """
    lasting = {s.owner for s in columns.slots if not all(b.can_vanish for b in s.part.factors)}
    selects, families = [select and slot.owner not in lasting for slot in columns.slots], []
    for (_, part, span, first), selected in zip(columns.slots, selects, strict=True):
        family = family_of(part, span, first, smooth)
        selected = selected or is_random(part)
        families.append(family and dataclasses.replace(family, selected=selected))
    unpenalized = columns.spread([family is None for family in families])
    # The ridge is in units in which a typical value of the term is one.
    units = columns.spread([scale[slot.columns].sum() + 1e-200 for slot in columns.slots])
    is_intercept = np.arange(columns.size) == columns.intercept
    precision = columns.spread([WEAK if selected else MODEST for selected in selects])
    ridge = weak * precision * units * (unpenalized & ~is_intercept)
    return Prior([family for family in families if family], ridge), unpenalized


def _log_rate_slope(columns: Columns, constant: np.ndarray) -> np.ndarray:
    """Return by column the derivative of the log rate by the predictor, at `constant_start`.

    With the softplus link it depends on the unit of time.
    """
    eta = constant[0, columns.intercept]
    is_rate = columns.spread([slot.owner[1] in columns.model.states for slot in columns.slots])
    return np.where(is_rate, rate_and_log_derivative(columns.model.link, eta)[1], 1.0)


def column_scale(columns: Columns, information: Matrix, constant: np.ndarray) -> np.ndarray:
    """Return the mean square of the change in the log rate for one unit of each coefficient."""
    squares = diagonal(information)[0]
    of_intercept = squares[columns.intercept]
    mean_square = squares / np.where(of_intercept > 0, of_intercept, 1.0)
    if columns.parameters:
        intercepts = np.unique(columns.without_parameters().intercept)
        of_parameters = squares[columns.parameters]
        mean_square[columns.parameters] = _CURVED * of_parameters / squares[intercepts].sum()
    return mean_square * _log_rate_slope(columns, constant) ** 2


def _start_at_tile_rates(
    columns: Columns, objective: Objective, coef: np.ndarray, free: np.ndarray
) -> None:
    """Set each tiling in turn to its own best rates. For a single tiling, that is the optimum."""
    for _, part, span, first in columns.slots:
        tiled = part.factors and part.is_discrete
        if tiled and not part.is_pair and not is_random(part):
            switches, expected = (total[0, span] for total in objective.totals(coef))
            seen = (switches > 0) & (expected > 0)
            change = np.log(np.where(seen, switches, 1.0) / np.where(seen, expected, 1.0))
            reference = change[seen & ~free[span]][:1].sum()
            coef[0, span] += np.where(free[span], change - reference, 0.0)
            coef[0, first] += reference


def _better_start(problem: Problem, ours: Coef, given: np.ndarray) -> Coef:
    """Take the given coefficients, if their loss is lower than that of our start."""
    if not given.any() or not np.isfinite(given).all():
        return ours
    theirs = np.where(problem.free, given, ours)
    return (
        theirs
        if problem.objective.loss(theirs)[0][0] < problem.objective.loss(ours)[0][0]
        else ours
    )


class _Estimation(NamedTuple):
    columns: Columns
    objective: Objective
    settings: Settings
    # These three have an entry for each column.
    switches: Coef
    exposure: Coef
    given: np.ndarray


class _Setup(NamedTuple):
    problem: Problem
    coef: Coef
    identified: Identified
    # Which columns the data can tell, judged by an information matrix; and its first answer.
    identify: Callable[[Matrix], Identified]
    first_free: np.ndarray


class _Optimum(NamedTuple):
    problem: Problem
    identified: Identified
    solution: Solution


def _without_empty(task: _Estimation, first: Identified, coef: Coef) -> tuple[Identified, Coef]:
    """Hold at a rate of zero the tiles, and the whole transitions, that have no switch."""
    intercept = task.columns.intercept
    is_intercept = np.arange(task.columns.size) == intercept
    never = first.empty[intercept] | (task.exposure[0, intercept] == 0)
    free, empty = first.free & ~never, first.empty & (is_intercept | ~never)
    lowered = _EMPTY / _log_rate_slope(task.columns, coef) * (empty | (never & is_intercept))
    return Identified(free, empty, first.notes), coef + lowered


def _problem(
    task: _Estimation,
    prior: Prior,
    free: np.ndarray,
    scale: np.ndarray,
    minimized: Objective | Penalized,
) -> Problem:
    objective, settings = task.objective, task.settings
    problem = Problem(
        minimized,
        prior,
        free,
        task.columns.band,
        scale,
        objective.tolerance,
        objective.steps,
        report=settings.report,
        noise=objective.noise,
    )
    if settings.optimizer is None:
        return problem
    descend = Minibatches(settings.optimizer, minimized.minibatches)
    return dataclasses.replace(problem, descend=descend, tolerance=_NOISY_TOLERANCE)


def _start(task: _Estimation, sample: Objective | None) -> _Setup:
    columns, objective, (penalty, select, *_), switches, exposure, given = task
    minimized = Penalized(objective, columns, penalty) if callable(penalty) else objective
    coef, smooth = objective.start(), penalty == "auto"
    coef = constant_start(columns, switches, exposure) if coef is None else coef
    information = (sample or minimized).information_of_design(coef)
    scale = column_scale(columns, information, coef)
    prior, unpenalized = prior_for(columns, scale, smooth, smooth, select)
    plain = unpenalized & (prior.ridge == 0) & minimized.can_be_empty(coef)

    def identified_by(information: Matrix) -> Identified:
        identified = identify(columns, information, switches[0], unpenalized, plain)
        return identified._replace(free=identified.free & ~objective.held)

    first = identified_by(information)
    identified, coef = _without_empty(task, first, coef)
    problem = _problem(task, prior, identified.free, scale, minimized)
    if penalty is None and columns.model.link == "exp" and objective.is_tiled:
        _start_at_tile_rates(columns, objective, coef, identified.free)
    coef = _better_start(problem, coef, given)
    return _Setup(problem, coef, identified, identified_by, first.free)


def _optimum_from_sample(task: _Estimation) -> _Optimum | None:
    """Let a weighted sample of many rows give the start and the information for the exact passes.

    The result is None if the sample turns out to have hidden a coefficient that the data can tell.
    """
    sample = task.objective.thinned(max(_THIN_TO, 100 * task.columns.size), task.switches[0, 0])
    start = _start(task, sample)
    rough = dataclasses.replace(start.problem, objective=sample, tolerance=0.1, descend=None)
    guess = minimize(rough, start.coef)
    tolerance = max(start.problem.tolerance, 1e-9)
    problem = dataclasses.replace(start.problem, steps=15, tolerance=tolerance)
    solution = minimize(problem, guess.coef, guess)
    if (start.identify(solution.hessian).free != start.first_free).any():
        return None
    return _Optimum(problem, start.identified, solution)


def _optimum(task: _Estimation) -> _Optimum:
    is_large = not task.objective.is_tiled and task.objective.rows >= _THIN_FROM
    can_sample = task.switches[0, 0] and not callable(task.settings.penalty)
    if is_large and can_sample and (optimum := _optimum_from_sample(task)):
        return optimum
    start = _start(task, None)
    return _Optimum(start.problem, start.identified, minimize(start.problem, start.coef))


def _refined_optimum(task: _Estimation) -> tuple[_Optimum, bool]:
    """An objective that is not exact is refined at its optimum, until that settles."""
    objective = task.objective
    first = objective.first_approximation(
        constant_start(task.columns, task.switches, task.exposure)
    )
    optimum, is_whole = _optimum(task._replace(objective=first)), first is objective
    for _ in range(_MOST_REFITS):
        coef = optimum.solution.coef
        if not objective.refine(coef) and is_whole:
            return optimum, True
        optimum, is_whole = _optimum(task._replace(given=coef[0])), True
    return optimum, False


def _posterior(task: _Estimation, optimum: _Optimum, gradient: np.ndarray) -> Posterior:
    (problem, (free, empty, _), solution), columns = optimum, task.columns
    penalty = problem.prior.matrix(problem.prior.values(solution.weights))
    information = solution.hessian
    information = information if sparse.issparse(information) else sparse.csr_array(information[0])
    precision = sparse.csr_array(information + penalty)
    if isinstance(problem.objective, Penalized):
        penalty = penalty + sparse.csr_array(problem.objective.penalty_hessian(solution.coef))
    entries = sparse.coo_array(penalty)
    shrunk = entries.data * solution.factor.entries(entries.row, entries.col)[0]
    expected = task.objective.totals(solution.coef)[1][0] if empty.any() else 0.0
    return Posterior(
        owners=columns.owners,
        shift=columns.shift,
        band=columns.band,
        free=free,
        precision=precision,
        penalty=penalty,
        dof=np.where(free, 1 - np.bincount(entries.row, shrunk, columns.size), empty),
        switches=task.switches[0],
        exposure=task.exposure[0],
        expected_in_empty=expected * empty,
        scores=task.objective.scores(solution.coef) if task.settings.clustered else None,
        gradient=gradient,
        random_terms=tuple(
            (span.start, span.stop) for _, part, span, _ in columns.slots if is_random(part)
        ),
    )


def _random_sds(prior: Prior, solution: Solution) -> dict[int, float]:
    """Return each term's standard deviation, from its ridge, which is its last penalty."""
    ridges = np.cumsum([len(family.matrices) for family in prior.families], dtype=int) - 1
    return {
        family.columns.start: float(solution.weights[0, ridge] ** -0.5)
        for family, ridge in zip(prior.families, ridges, strict=True)
    }


def estimate(columns: Columns, objective: Objective, settings: Settings) -> Estimate:
    """Find the optimum of these columns, and sum up what is known of them there."""
    task = _Estimation(columns, objective, settings, *objective.totals(), columns.given())
    optimum, is_settled = _refined_optimum(task)
    problem, identified, solution = optimum
    loss, gradient = solution.loss, solution.gradient
    if isinstance(problem.objective, Penalized):
        loss, gradient = objective.loss(solution.coef)
    return Estimate(
        solution.coef[0],
        -float(loss[0]),
        float(solution.distance[0] ** 0.5) if is_settled else np.inf,
        _posterior(task, optimum, -gradient[0]),
        _random_sds(problem.prior, solution),
        objective.notes() + identified.notes,
    )
