"""How the log-likelihood changes between sweeps, without the few windows where the filter is lost.

After a fault of the tracker, the slightest change can cost one window more than all the rest gain.

Fisher's scoring of the laws and the noise, with the information from the windows' scores.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Array

from ..._model.entry_terms import Channel, channels_of
from ..._rows.chunks import joined, taken
from .filter import Moments, place_of, slopes_of_moments
from .parameters import LAW, Unknowns, flat
from .sweeps import FRAMES, Sweep, as_kernels_need, compiled, in_parallel, slopes_of, swept

# With under this share of its own information left by the others, a parameter is not told apart.
_TANGLED = 1e-9
# No window's score counts for more than this many times that of the few that come next.
_MOST_EXCESS, _FEW_WINDOWS = 2.0, 5
# No draw's score is over this many standard deviations of what it would be, were the draw seen.
_MOST_SURPRISE = 5.0


class Scores(NamedTuple):
    """Of the log-likelihood, in the chunks that were asked for."""

    by_window: np.ndarray
    # For each channel of the draws, by source state and row: the slope by its linear predictor,
    # and the information that a draw would give of that, were it seen.
    by_row: dict[Channel, tuple[np.ndarray, np.ndarray]]


def _of_channels(sweep: Sweep, chunks: Sequence[int], by_draws: dict) -> dict[Channel, tuple]:
    course, model, found = sweep.course, sweep.model, {}
    if not by_draws:
        return found

    def slopes(chunk: int) -> list[Moments]:
        middle = taken(sweep.found.middle, course.rows_of(chunk))
        return compiled(slopes_of_moments)(as_kernels_need(model), middle, sweep.series(chunk))

    rows = np.concatenate([course.rows_of(chunk) for chunk in chunks])
    for channel, own in zip(channels_of(model), joined(in_parallel(slopes, chunks)), strict=True):
        place = place_of(model, course.space, channel)
        pull, variance = by_draws[place], sweep.found.switching.draws[place].variance[:, rows]
        information = own.mean**2 / variance + (own.variance / variance) ** 2 / 2
        slope, most = (
            pull.offset * own.mean + pull.variance * own.variance,
            _MOST_SURPRISE * information**0.5,
        )
        found[channel] = slope.clip(-most, most), information
    return found


def _of_levels(sweep: Sweep, by_channel: dict[Channel, np.ndarray]) -> list[np.ndarray]:
    """The scores by each parameter of the draws, from all the states that share it."""
    levels = {}
    for channel, holder in channels_of(sweep.model).items():
        levels[holder] = levels.get(holder, 0) + by_channel[channel]
    return list(levels.values())


def scores_of(
    sweep: Sweep, unknowns: Unknowns, chunks: Sequence[int], signs: np.ndarray | None = None
) -> Scores:
    slopes = slopes_of(sweep, chunks, signs)
    by_row = _of_channels(sweep, chunks, slopes.draws)
    by_channel = {c: s.sum(axis=0).reshape(-1, FRAMES).sum(axis=1) for c, (s, _) in by_row.items()}
    by_window = unknowns.scores(np.vstack([flat(slopes.values), *_of_levels(sweep, by_channel)]))
    # A window in which the filter lost the animal altogether says nothing.
    is_finite = np.all(np.isfinite(by_window), axis=1)
    of_laws = np.column_stack([by_window[:, unknowns.column("kind") == LAW], *by_channel.values()])
    by_window, of_laws = (np.where(is_finite[:, None], own, 0) for own in (by_window, of_laws))
    weights = is_finite * window_weights(of_laws, int(np.bincount(chunks).max()))
    each = np.repeat(weights, FRAMES)[None]
    by_row = {c: (np.nan_to_num(slope) * each, told) for c, (slope, told) in by_row.items()}
    return Scores(by_window * weights[:, None], by_row)


def window_weights(by_window: np.ndarray, repeats: int = 1) -> np.ndarray:
    """Where the filter all but lost the animal, one window's score can drown all the others.

    In a sample that `repeats` chunks, such a window must not be measured against its own copies.
    """
    sizes = np.abs(by_window)
    rank = max(_FEW_WINDOWS * repeats, sizes.any(axis=1).sum() // 20)
    limits = _MOST_EXCESS * np.sort(sizes, axis=0)[-min(rank, len(sizes))]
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


# The curvature is measured over this many standard errors to each side, which evens out roughness.
_REACH, _MOST_EXCESS_OF_GAINS = 6.0, 20.0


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
            excess[number] = max(reach**2 / max(fall, reach**2 / _MOST_EXCESS_OF_GAINS), 1.0)
    return excess
