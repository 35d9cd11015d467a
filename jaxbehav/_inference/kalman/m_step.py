"""The M step for the terms, in three parts.

The information of the rates. The frames tell less of the rates than the states would if they were
seen, and the difference is the missing information (Louis 1982).

The rates. They get the ordinary regression of the switches that a sweep leads to expect. With the
missing information, that step of EM is lengthened into a step of Newton's method.

The terms of `on_entry`, whose draws are hidden. Each parameter gets a step of weighted least
squares. The filter gives the score by its predictor at every switch. The weight is the information
of a seen draw, times the share that the frames keep.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from jaxtyping import Array, Float

from ..._model import design
from ..._model.animal import Scene
from ..._model.entry_terms import (
    Channel,
    as_rates,
    channels_of,
    draws_of,
    entry_parameters,
    entry_terms,
    level_of,
    sharing_states,
)
from ..._model.kernels import kernel
from ..._model.model import Model, Transition, owner_of, terms_of
from ..._model.term import Intercept, Sum, Term, evolve
from ..._regression.columns import Columns
from ..._regression.estimate import Estimate, estimate
from ..._regression.posterior import Posterior
from ..._rows.binding import Bound, bind
from ..._rows.chunks import taken
from ..._rows.dataset import Dataset
from ..._rows.rows import Cutting, Rows
from ..entry_regression import GivenRows, OfEntries, Regressed, entry_cutting, regressed, units_of
from ..labeled.frames import FrameLikelihood
from ..options import PRECISIONS, Options, fitted_model, settings_of
from .e_step import Expected
from .filter import arriving_in, fields_in, generator_of, log_transitions_of, pairs_of
from .fisher_scoring import WindowScores
from .series import FrameSeries
from .state_space import scene_with
from .sweeps import FRAMES, Filtered, Sweep, as_kernels_need, compiled

_ROWS_AT_ONCE = 1024
# No direction is taken to keep less than this share of what the states would tell.
_LEAST_KEPT = 1e-3
_UNLIKELY_BRANCH = 1e-4
BranchScores = Float[Array, "n source target size"]
# EM's step grows by at most this factor, and to at most this many standard errors a coefficient.
_MOST_SPEEDUP, _LONGEST = 10.0, 1.5
# A switch that is less likely than this is left out.
_UNLIKELY_ENTRY = 0.003
_MOST_KINDS, _LEAST_OF_A_KIND = 4, 80
_SCORE, _WEIGHT, _LAST = "score|", "weight|", "last|"


class ObservedInformation(NamedTuple):
    """The sum of each frame's squared score, by the centred columns of all the rates."""

    information: np.ndarray
    # Each frame's score by each intercept.
    levels: Float[np.ndarray, "intercepts n"]


def _by_predictor(
    model: Model, filtered: Filtered, step: Array
) -> Float[Array, "target transitions headings source n"]:
    def log_transitions(etas: Array) -> Array:
        return log_transitions_of(generator_of(pairs_of(model), model.link, etas, step)).sum(
            axis=(0, 2)
        )

    return jax.jacrev(log_transitions)(filtered.etas)


def _by_coefficient(model: Model, filtered: Filtered, series: FrameSeries) -> BranchScores:
    """Differentiate each branch's log probability by the coefficients."""
    columns = Columns(model, tuple(terms_of(model)))
    by_predictor = _by_predictor(model, filtered, series.exposure)
    count, _, headings, _, rows = by_predictor.shape
    total = jnp.zeros((rows, count, columns.size, count))
    row, source = np.arange(rows)[None, None, None], np.arange(count)[None, None, :, None]
    for number, pair in enumerate(model.transitions):
        state, (owner, mirror) = model.states.index(pair[0]), owner_of(model, pair)
        scene = scene_with(
            series.scene, fields_in(series.space, filtered.middle, series.exposure, state, headings)
        )
        values = design.values_of(model.rates[owner], scene, mirror)
        index, heights = (
            a.reshape(-1, headings, count, rows)
            for a in design.design(model.rates[owner], values, scene.present.shape[1])
        )
        scores = heights[..., None] * jnp.moveaxis(by_predictor[:, number], 0, -1)[None]
        total = total.at[row, source, index + columns.of[owner].start].add(scores)
    return total.swapaxes(2, 3)


class _RateScores(NamedTuple):
    """Scores by the columns of all the rates."""

    # How far each frame moves the score that is expected.
    by_frame: Float[Array, "n size"]
    # How far each branch is from the score that is expected given its target.
    by_branch: BranchScores


def _scores(
    model: Model, carried: Array, filtered: Filtered, series: FrameSeries, usable: Array
) -> tuple[Array, _RateScores]:
    """Run through the rows, carrying the expected score given each state."""

    def step(carried: Array, row: tuple) -> tuple[Array, _RateScores]:
        of_branches, weights, probabilities = row
        by_branch = carried[:, None] + of_branches
        carried = (weights[:, :, None] * by_branch).sum(axis=0)
        score = (probabilities[:, None] * carried).sum(axis=0)
        return carried - score[None], _RateScores(score, by_branch - carried[None])

    of_branches = _by_coefficient(model, filtered, series) * usable.T[:, :, None, None]
    rows = of_branches, jnp.moveaxis(filtered.weights, -1, 0), filtered.probabilities.T
    return jax.lax.scan(step, carried, rows)


def _scores_in_turn(
    expected: Expected, columns: Columns
) -> Iterator[tuple[np.ndarray, _RateScores]]:
    """Yield the scores of some rows at a time, with their numbers."""
    sweep, count = expected.sweep, len(expected.sweep.course.layout)
    model, filtered = as_kernels_need(sweep.model), sweep.filtered._replace(terms=None)
    carried = np.zeros((len(model.states), columns.size))
    for first in range(0, count, _ROWS_AT_ONCE):
        rows = np.arange(first, first + _ROWS_AT_ONCE)
        rows, used = np.where(rows < count, rows, 0), count - first
        series = sweep.course.series_at(rows, sweep.start.known)
        carried, scores = compiled(_scores)(
            model, carried, taken(filtered, rows), series, expected.usable[:, rows]
        )
        yield rows[:used], jax.tree.map(lambda part, used=used: np.asarray(part)[:used], scores)


def _squared(scores: Float[np.ndarray, "n size"], columns: Columns) -> np.ndarray:
    """Sum the outer products of the scores, by the centred columns."""
    centering = np.eye(columns.size)
    centering[np.arange(columns.size), columns.intercept] -= columns.shift
    return centering @ (scores.T @ scores) @ centering.T


def _finite(scores: Array | np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.asarray(scores), posinf=0, neginf=0)


def observed_information(expected: Expected, columns: Columns) -> ObservedInformation:
    total, levels = np.zeros((columns.size,) * 2), []
    for _, scores in _scores_in_turn(expected, columns):
        total += _squared(by_frame := _finite(scores.by_frame), columns)
        levels.append(by_frame[:, np.unique(columns.intercept)])
    return ObservedInformation(total, np.concatenate(levels).T)


def missing_information(expected: Expected, columns: Columns) -> np.ndarray:
    """Return the variance of the states' score given the frames, which is what slows EM.

    Unlike the frames' own information, it is steady where switches are few.
    """
    total = np.zeros((columns.size,) * 2)
    for rows, scores in _scores_in_turn(expected, columns):
        branches = np.moveaxis(expected.branches[..., rows], -1, 0)
        likely = branches > _UNLIKELY_BRANCH
        total += _squared(
            _finite(scores.by_branch[likely]) * branches[likely, None] ** 0.5, columns
        )
    return total


def within(
    observed: np.ndarray, complete: np.ndarray, free: np.ndarray, least: float = _LEAST_KEPT
) -> np.ndarray:
    """Hold a sampled precision between a sliver of the `complete` one and all of it."""
    block, size = np.ix_(free, free), np.sqrt(complete.diagonal()[free])
    units = np.outer(size, size)
    whole = complete[block] / units + 1e-10 * np.eye(len(size))
    kept, axes = scipy.linalg.eigh(observed[block] / units, whole)
    result, axes = complete.copy(), whole @ axes
    result[block] = (axes * kept.clip(least, 1)) @ axes.T * units
    return result


class RateRegression(NamedTuple):
    data: Dataset
    bound: Bound
    columns: Columns
    estimate: Estimate


def expected_data(
    models: list[Model], expected: Expected, cutting: Cutting, dtype: type
) -> Dataset:
    cutting = cutting.again()
    return Dataset(models, cutting, expected.rows(cutting), dtype)


def regressed_rates(
    model: Model,
    expected: Expected,
    cutting: Cutting,
    options: Options,
    last: RateRegression | None,
) -> RateRegression:
    """The terms are placed in the first round, and stay so."""
    data = expected_data([model], expected, cutting, PRECISIONS[options.precision])
    bound = bind(model, data) if last is None else Bound(model, last.bound.samples)
    columns = Columns(bound.model, tuple(terms_of(bound.model))).centered(bound.samples)
    objective = FrameLikelihood().objective(columns, data, options.penalty is not None)
    return RateRegression(data, bound, columns, estimate(columns, objective, settings_of(options)))


def with_hidden_states(posterior: Posterior, information: np.ndarray) -> Posterior:
    """Put the `information` of the frames in place of that of the states."""
    complete, penalty = posterior.precision.toarray(), posterior.penalty.toarray()
    precision = within(information + penalty, complete, posterior.free)
    return dataclasses.replace(posterior, precision=sparse.csr_array(precision))


def whitened(step: np.ndarray, precision: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Express a step in standard errors, along axes that change smoothly with the precision."""
    size = np.sqrt(precision.diagonal()[free])
    correlation = precision[np.ix_(free, free)] / np.outer(size, size) + 1e-9 * np.eye(len(size))
    return np.linalg.cholesky(correlation).T @ (size * step[free])


def newton_step_of_rates(
    rates: RateRegression, missing: np.ndarray | None
) -> tuple[Model, np.ndarray]:
    """Return the model after Newton's step, of which EM's is a part, and that step `whitened`."""
    columns, result, posterior = rates.columns, rates.estimate, rates.estimate.posterior
    if missing is None:
        return fitted_model(columns.model, columns, result), np.zeros(1)
    free, complete = posterior.free, posterior.precision.toarray()
    block, step = np.ix_(free, free), result.coef - columns.given()
    observed = within(complete - missing, complete, free, 1 / _MOST_SPEEDUP)
    newton = step.copy()
    newton[free] = np.linalg.solve(observed[block], complete[block] @ step[free])
    length = np.sqrt(np.mean(whitened(newton, observed, free) ** 2))
    newton = step + (newton - step) * min(1.0, _LONGEST / (length or 1.0))
    coef = np.where(free, columns.given() + newton, result.coef)
    model = fitted_model(columns.model, columns, result._replace(coef=coef))
    return model, whitened(newton, observed, free)


class Working(OfEntries):
    """The log-likelihood to second order about the last predictors."""

    def log_likelihood(self, model: Model, rows: Rows) -> Float[Array, " n"]:
        total, me = jnp.zeros_like(rows.exposure), rows.scene.me
        for name, eta in self.etas(model, rows).items():
            change = eta - me[_LAST + name]
            total += (me[_SCORE + name] - me[_WEIGHT + name] * change / 2) * change
        return total


class DrawRegression(NamedTuple):
    regression: Regressed
    # This is the step, in standard errors.
    whitened: np.ndarray


def _working(
    score: np.ndarray, information: np.ndarray, probability: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the score less its mean, which is the laws' step to take, and the weight.

    All are by state, source and row. Each of the `kinds` of row keeps a share of its own of what a
    seen draw would tell. Heavy tails can make that over one, and then less is believed.
    """
    weight, starts = probability * information, np.arange(0, score.shape[-1], FRAMES)
    for is_kind in (kinds == kind for kind in np.unique(kinds)):
        whole = max(weight[is_kind].sum(), 1e-300)
        centered = is_kind * (score - weight * score[is_kind].sum() / whole)
        observed = (np.add.reduceat(centered.sum(axis=1), starts, axis=1) ** 2).sum()
        share = max(observed / whole, 1e-12)
        score = np.where(is_kind, score / max(share, 1), score)
        weight = np.where(is_kind, weight * min(share, 1 / share), weight)
    return score - weight * score.sum() / max(weight.sum(), 1e-300), weight


def _by_speed(sweep: Sweep, probability: np.ndarray) -> np.ndarray:
    """Bin the entries in equal shares. The slower an animal, the less its path shows of a turn."""
    count, space = int(min(_MOST_KINDS, probability.sum() // _LEAST_OF_A_KIND)), sweep.course.space
    if "speed" not in space.variables or count < 2:
        return np.zeros(probability.shape, int)
    speed = np.broadcast_to(sweep.filtered.middle.mean[space.index("speed")], probability.shape)
    shares = np.arange(1, count) / count
    return np.digitize(
        speed, np.quantile(speed, shares, weights=probability, method="inverted_cdf")
    )


def _entries_to(expected: Expected, state: str) -> np.ndarray:
    """Return the probability of each entry, by source and row."""
    states = expected.sweep.model.states
    return expected.branches[:, states.index(state)] * (np.array(states) != state)[:, None]


@kernel
def _predictor(term: Term, scene: Scene, mirror: tuple[str, ...]) -> Array:
    return design.predictor(term, design.values_of(term, scene, mirror), scene.present.shape[1])


def _last_predictor(
    channel: Channel, parameter: object, scene: Scene, mirror: tuple[str, ...]
) -> np.ndarray:
    count = scene.present.shape[1]
    if not isinstance(parameter, Term):
        return np.full(count, level_of(channel, parameter))
    rows = np.resize(np.arange(count), -(-count // 4096) * 4096).reshape(-1, 4096)
    return np.concatenate([_predictor(parameter, taken(scene, r), mirror) for r in rows])[:count]


def _working_columns(
    expected: Expected, scores: WindowScores, state: str, wanted: set[Transition]
) -> dict[str, np.ndarray]:
    """All are by source and row. States that share a parameter have one mean score and weight."""
    model, columns = expected.sweep.model, {}
    channels, count = channels_of(model), expected.branches.shape[-1]
    for holder in (h for c, h in channels.items() if c.state == state and h.owner in wanted):
        states = sharing_states(model, holder.state)
        by_row = np.stack([scores.by_row[holder._replace(state=s)] for s in states], axis=1)
        probability = np.stack([_entries_to(expected, sharing) for sharing in states])
        score, information = by_row[..., :count]
        working = _working(score, information, probability, _by_speed(expected.sweep, probability))
        for prefix, values in zip((_SCORE, _WEIGHT), working, strict=True):
            columns[prefix + holder.owner[1]] = values[states.index(state)]
    return columns


def _scenes(
    expected: Expected, scores: WindowScores, wanted: set[Transition], cutting: Cutting
) -> Iterator[tuple]:
    sweep, tags = expected.sweep, expected.tags(cutting)
    course, parameters = sweep.course, entry_parameters(sweep.model)
    everything = course.series_at(np.arange(len(course.layout)), sweep.start.known)
    for state, draws in draws_of(sweep.model).items():
        probability = _entries_to(expected, state)
        kept = np.nonzero(probability * ~expected.lacking > _UNLIKELY_ENTRY)
        columns = {k: v[kept] for k, v in _working_columns(expected, scores, state, wanted).items()}
        if not (columns and len(kept[0])):
            continue
        fields = arriving_in(course.space, sweep.filtered.middle, sweep.model.states.index(state))
        scene = expected.scene_at(everything, fields, kept)
        for channel, holder in channels_of(sweep.model).items():
            if channel.state == state and holder.owner in wanted:
                last = _last_predictor(holder, parameters[holder], scene, draws.mirror)
                columns[_LAST + holder.owner[1]] = last
        tag = None if tags is None else tags[..., kept[1]]
        yield state, evolve(scene, me=scene.me | columns), probability[kept], tag


def working_rows(
    terms: set[Transition], expected: Expected, scores: WindowScores, cutting: Cutting
) -> GivenRows:
    return entry_cutting(cutting, sorted(terms), list(_scenes(expected, scores, terms, cutting)))


def at_levels(terms: dict[Transition, Term], model: Model) -> dict[Transition, Term]:
    """Leave each term nothing but the level that it has in a model of plain draws."""
    levels = {c.owner: level_of(c, value) for c, value in entry_parameters(model).items()}
    return {
        owner: Sum(
            (Intercept(levels[owner]), *(evolve(part, coef=None) for part in term.parts[1:]))
        )
        for owner, term in terms.items()
    }


def regressed_draws(
    model: Model,
    expected: Expected,
    scores: WindowScores,
    cutting: Cutting,
    options: Options,
    last: DrawRegression | None,
) -> DrawRegression:
    now = expected.sweep.model
    terms = entry_terms(now) if last else at_levels(entry_terms(model), now)
    flat, rows = as_rates(now, terms), working_rows(set(terms), expected, scores, cutting)
    working = Working(units_of(now))
    data = working.dataset([flat], rows)
    bound = Bound(flat, last.regression.bound.samples) if last else bind(flat, data)
    regression, steps = regressed(working, bound, data, settings_of(options, plain=True)), []
    for columns, result in regression.parts:
        precision, free = result.posterior.precision.toarray(), result.posterior.free
        steps.append(whitened(result.coef - columns.given(), precision, free))
    return DrawRegression(regression, np.concatenate(steps))
