"""What the frames tell of the rates, which is less than the states would if they were seen."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._likelihoods.columns import Columns
from ..._likelihoods.motion.dynamics import scene_with
from ..._likelihoods.motion.expected import Expected
from ..._likelihoods.motion.series import Series
from ..._likelihoods.motion.sweeps import as_kernels_need, compiled
from ..._likelihoods.motion.switching import fields_in, generator_of, log_chances_of, pairs_of
from ..._likelihoods.motion.windows import Filtered
from ..._model import design
from ..._model.model import Model, owner_of, terms_of
from ..._rows.chunks import taken

_ROWS_AT_ONCE = 1024
# No direction is taken to keep less than this share of what the states would tell.
_LEAST_KEPT = 1e-3
_UNLIKELY = 1e-4
Slopes = Float[Array, "n source target size"]


class Observed(NamedTuple):
    """The sum of each frame's squared score, by the centred columns of all the rates."""

    information: np.ndarray
    # Each frame's score by each intercept.
    levels: Float[np.ndarray, "intercepts n"]


def _by_predictor(
    model: Model, found: Filtered, step: Array
) -> Float[Array, "target transitions headings source n"]:
    def log_chances(etas: Array) -> Array:
        return log_chances_of(generator_of(pairs_of(model), model.link, etas, step)).sum(
            axis=(0, 2)
        )

    return jax.jacrev(log_chances)(found.etas)


def _by_coefficient(model: Model, found: Filtered, series: Series) -> Slopes:
    """Of each branch's log chance."""
    columns, by_predictor = (
        Columns(model, tuple(terms_of(model))),
        _by_predictor(model, found, series.exposure),
    )
    count, _, headings, _, rows = by_predictor.shape
    total = jnp.zeros((rows, count, columns.size, count))
    row, source = np.arange(rows)[None, None, None], np.arange(count)[None, None, :, None]
    for number, pair in enumerate(model.transitions):
        state, (owner, mirror) = model.states.index(pair[0]), owner_of(model, pair)
        scene = scene_with(
            series.scene, fields_in(series.space, found.middle, series.exposure, state, headings)
        )
        values = design.values_of(model.rates[owner], scene, mirror)
        index, heights = (
            a.reshape(-1, headings, count, rows)
            for a in design.design(model.rates[owner], values, scene.present.shape[1])
        )
        slopes = heights[..., None] * jnp.moveaxis(by_predictor[:, number], 0, -1)[None]
        total = total.at[row, source, index + columns.of[owner].start].add(slopes)
    return total.swapaxes(2, 3)


class _Scores(NamedTuple):
    """By the columns of all the rates."""

    # How far each frame moves the score that is expected.
    by_frame: Float[Array, "n size"]
    # How far each branch is from the score that is expected given its target.
    by_branch: Slopes


def _scores(
    model: Model, carried: Array, found: Filtered, series: Series, usable: Array
) -> tuple[Array, _Scores]:
    """It carries the expected score given each state."""

    def step(carried: Array, row: tuple) -> tuple[Array, _Scores]:
        slopes, weights, chances = row
        by_branch = carried[:, None] + slopes
        carried = (weights[:, :, None] * by_branch).sum(axis=0)
        score = (chances[:, None] * carried).sum(axis=0)
        return carried - score[None], _Scores(score, by_branch - carried[None])

    slopes = _by_coefficient(model, found, series) * usable.T[:, :, None, None]
    rows = slopes, jnp.moveaxis(found.weights, -1, 0), found.chances.T
    return jax.lax.scan(step, carried, rows)


def _scores_in_turn(expected: Expected, columns: Columns) -> Iterator[tuple[np.ndarray, _Scores]]:
    """Some rows at a time, with their numbers."""
    sweep, count = expected.sweep, len(expected.sweep.course.layout)
    model, found = as_kernels_need(sweep.model), sweep.found._replace(switching=None)
    carried = np.zeros((len(model.states), columns.size))
    for first in range(0, count, _ROWS_AT_ONCE):
        rows = np.arange(first, first + _ROWS_AT_ONCE)
        rows, used = np.where(rows < count, rows, 0), count - first
        series = sweep.course.series_at(rows, sweep.start.known)
        carried, scores = compiled(_scores)(
            model, carried, taken(found, rows), series, expected.usable[:, rows]
        )
        yield rows[:used], jax.tree.map(lambda own, used=used: np.asarray(own)[:used], scores)


def _squared(scores: Float[np.ndarray, "n size"], columns: Columns) -> np.ndarray:
    """By the centred columns."""
    centering = np.eye(columns.size)
    centering[np.arange(columns.size), columns.intercept] -= columns.shift
    return centering @ (scores.T @ scores) @ centering.T


def _finite(scores: Array | np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.asarray(scores), posinf=0, neginf=0)


def observed_information(expected: Expected, columns: Columns) -> Observed:
    total, levels = np.zeros((columns.size,) * 2), []
    for _, scores in _scores_in_turn(expected, columns):
        total += _squared(by_frame := _finite(scores.by_frame), columns)
        levels.append(by_frame[:, np.unique(columns.intercept)])
    return Observed(total, np.concatenate(levels).T)


def missing_information(expected: Expected, columns: Columns) -> np.ndarray:
    """The variance of the states' score given the frames (Louis 1982), which is what slows EM.

    Unlike the frames' own information, it is steady where switches are few.
    """
    total = np.zeros((columns.size,) * 2)
    for rows, scores in _scores_in_turn(expected, columns):
        ways = np.moveaxis(expected.ways[..., rows], -1, 0)
        likely = ways > _UNLIKELY
        total += _squared(_finite(scores.by_branch[likely]) * ways[likely, None] ** 0.5, columns)
    return total


def within(
    observed: np.ndarray, complete: np.ndarray, free: np.ndarray, least: float = _LEAST_KEPT
) -> np.ndarray:
    """A sampled precision, held between a sliver of the `complete` one and all of it."""
    own, size = np.ix_(free, free), np.sqrt(complete.diagonal()[free])
    units = np.outer(size, size)
    whole = complete[own] / units + 1e-10 * np.eye(len(size))
    kept, axes = scipy.linalg.eigh(observed[own] / units, whole)
    result, axes = complete.copy(), whole @ axes
    result[own] = (axes * kept.clip(least, 1)) @ axes.T * units
    return result
