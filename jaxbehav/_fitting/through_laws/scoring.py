"""Fisher's scoring of the laws and the noise, with the information from the windows' scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..._likelihoods.motion.sweeps import (
    FRAMES,
    Sweep,
    as_kernels_need,
    compiled,
    in_parallel,
    slopes_of,
)
from ..._likelihoods.motion.switching import Moments, place_of, slopes_of_moments
from ..._model.entry_terms import entry_parameters
from ..._rows.chunks import joined, taken
from .unknowns import ENTRY, LAW, Unknowns, flat

# With under this share of its own information left by the others, a parameter is not told apart.
_TANGLED = 1e-9
# No window's score counts for more than this many times that of the few that come next.
_MOST_EXCESS, _FEW_WINDOWS = 2.0, 5


class Scores(NamedTuple):
    """Of the log-likelihood, in the chunks that were asked for."""

    by_window: np.ndarray
    # For each channel of the draws, by source state and row: the slope by its linear predictor,
    # and the information that a draw would give of that, were it seen.
    by_row: list[tuple[np.ndarray, np.ndarray]]


def _of_channels(sweep: Sweep, chunks: Sequence[int], by_draws: dict) -> list[tuple]:
    course, model, found = sweep.course, sweep.model, []
    if not by_draws:
        return found

    def slopes(chunk: int) -> list[Moments]:
        middle = taken(sweep.found.middle, course.rows_of(chunk))
        return compiled(slopes_of_moments)(as_kernels_need(model), middle, sweep.series(chunk))

    rows = np.concatenate([course.rows_of(chunk) for chunk in chunks])
    for channel, own in zip(
        entry_parameters(model), joined(in_parallel(slopes, chunks)), strict=True
    ):
        place = place_of(model, course.space, channel)
        pull, variance = by_draws[place], sweep.found.switching.draws[place].variance[:, rows]
        information = own.mean**2 / variance + (own.variance / variance) ** 2 / 2
        found.append((pull.offset * own.mean + pull.variance * own.variance, information))
    return found


def scores_of(
    sweep: Sweep, unknowns: Unknowns, chunks: Sequence[int], signs: np.ndarray | None = None
) -> Scores:
    slopes = slopes_of(sweep, chunks, signs)
    by_row = _of_channels(sweep, chunks, slopes.draws)
    levels = [slope.sum(axis=0).reshape(1, -1, FRAMES).sum(axis=2) for slope, _ in by_row]
    by_window = unknowns.scores(np.concatenate([flat(slopes.values), *levels]))
    # A window in which the filter lost the animal altogether says nothing.
    by_window = np.where(np.isfinite(by_window).all(axis=1, keepdims=True), by_window, 0)
    of_laws = by_window[:, np.isin(unknowns.column("kind"), (LAW, ENTRY))]
    weights = _weights(of_laws, int(np.bincount(chunks).max()))
    each = np.repeat(weights, FRAMES)[None]
    by_row = [(np.nan_to_num(slope) * each, information) for slope, information in by_row]
    return Scores(by_window * weights[:, None], by_row)


def _weights(by_window: np.ndarray, repeats: int) -> np.ndarray:
    """Where the filter all but lost the animal, one window's score can drown all the others.

    In a sample that `repeats` chunks, such a window must not be measured against its own copies.
    """
    sizes = np.abs(by_window)
    rank = max(_FEW_WINDOWS * repeats, sizes.any(axis=1).sum() // 100)
    limits = _MOST_EXCESS * np.sort(sizes, axis=0)[-rank]
    excess = np.divide(sizes, limits, out=np.zeros_like(sizes), where=limits > 0)
    return 1 / excess.max(axis=1, initial=1.0)


def sampled_information(
    sweep: Sweep,
    unknowns: Unknowns,
    windows: int,
    random: np.random.Generator,
    further: np.ndarray | None = None,
) -> np.ndarray:
    """The sum of each row's squared score, from about this many windows.

    With a random sign on each row, a window's squared score has that sum as its mean. `further`
    has each row's scores by other parameters, which come last.
    """
    course = sweep.course
    rows = np.array(
        [min(course.length, len(course.layout) - c * course.length) for c in course.chunks]
    )
    chosen = np.resize(random.permutation(len(rows)), int(np.ceil(windows * FRAMES / rows.mean())))
    signs = random.choice([-1.0, 1.0], (len(chosen), course.length))
    scores = scores_of(sweep, unknowns, chosen.tolist(), signs).by_window
    if further is not None:
        signed = (
            further[:, np.concatenate([course.rows_of(c) for c in chosen.tolist()])] * signs.ravel()
        )
        scores = np.hstack(
            [scores, signed.reshape(len(further), len(scores), FRAMES).sum(axis=2).T]
        )
    return scores.T @ scores * rows.sum() / rows[chosen].sum()


class Curvature:
    """The information, in the parameters that it tells anything of."""

    def __init__(self, information: np.ndarray) -> None:
        size = np.sqrt(information.diagonal())
        self.information, self.told = information, size > 0
        self.size = size[self.told]
        correlation = information[np.ix_(self.told, self.told)] / np.outer(self.size, self.size)
        self.root = np.linalg.cholesky(correlation + _TANGLED / 10 * np.eye(len(self.size))).T

    def errors(self, free: np.ndarray) -> np.ndarray:
        """Each one's standard error, were it and those that are `free` estimated."""
        errors, correlation = np.full(len(free), np.inf), self.root.T @ self.root
        for number, column in enumerate(np.flatnonzero(self.told)):
            others = free[self.told] & (np.arange(len(self.size)) != number)
            shared = correlation[others, number]
            left = 1 - shared @ np.linalg.solve(correlation[np.ix_(others, others)], shared)
            errors[column] = 1 / (self.size[number] * left**0.5) if left > _TANGLED else np.inf
        return errors

    def step(self, gradient: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Newton's, within bounds."""
        told, step = self.told, np.zeros(len(gradient))
        pull = np.linalg.solve(self.root.T, gradient[told] / self.size)
        bounds = lowest[told] * self.size - 1e-12, highest[told] * self.size + 1e-12
        step[told] = scipy.optimize.lsq_linear(self.root, pull, bounds, method="bvls").x / self.size
        return step.clip(lowest, highest)

    def whitened(self, step: np.ndarray) -> np.ndarray:
        """In standard errors."""
        return self.root @ (self.size * step[self.told])

    def decrement(self, gradient: np.ndarray) -> float:
        """The squared length of Newton's step."""
        return float((np.linalg.solve(self.root.T, gradient[self.told] / self.size) ** 2).sum())


def bounded_step(
    unknowns: Unknowns, vector: np.ndarray, gradient: np.ndarray, curvature: Curvature
) -> np.ndarray:
    """What cannot be negative changes by a limited factor, unless it is as good as zero."""
    kind, lowest, highest = (unknowns.column(field) for field in ("kind", "lowest", "highest"))
    with np.errstate(divide="ignore"):
        error = curvature.information.diagonal() ** -0.5
    room, is_bounded = vector - lowest, np.isfinite(lowest)
    down = np.where(room < 2 * error, room, np.where(kind == LAW, 0.6, 0.9) * room)
    up = np.maximum(np.where(kind == LAW, 0.6, 6.0) * vector, 3 * error)
    up = np.minimum(np.where(is_bounded, up, np.inf), highest - vector)
    on_logs = unknowns.column("is_log")
    return curvature.step(gradient, -np.where(on_logs, 0.7, down), np.where(on_logs, 0.7, up))
