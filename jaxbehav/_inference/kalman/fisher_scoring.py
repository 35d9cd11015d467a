"""Fisher scoring of the laws and the noise.

A step is I⁻¹ g within bounds, where g is the gradient of the log-likelihood. The information I is
estimated by the outer products of the windows' scores (Berndt, Hall, Hall and Hausman 1974). Far
from the optimum, steps are damped as in Levenberg and Marquardt's method.

After a fault of the tracker, the slightest change can cost one window more than all the rest gain.
So both the scores and the `gain` of a step give such windows less weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Array

from ..._model.entry_terms import Channel, channels_of
from ..._rows.chunks import joined, taken
from .filter import DrawMoments, derivatives_of_moments, place_of
from .parameters import LAW, MotionUnknowns, flat
from .sweeps import FRAMES, Sweep, as_kernels_need, compiled, gradients_of, in_parallel, swept

# With under this share of its own information left by the others, a parameter is not told apart.
_COLLINEAR = 1e-9
# No window's score counts for more than this many times that of the few that come next.
_MOST_EXCESS, _FEW_WINDOWS = 2.0, 5
# No draw's score is over this many standard deviations of what it would be, were the draw seen.
_LARGEST_SCORE = 5.0
# Windows for each unknown, for an information that is good enough to step by.
_WINDOWS = 8
# Beyond this many standard errors the information is a rough guide, and steps are damped.
_FAR, _DAMPINGS = 12.0, (0.03, 3e-3, 3e-4, 3e-5, 0.0)
# The second derivative is taken over this many standard errors to each side, to even out roughness.
_REACH, _MOST_INFLATION = 6.0, 20.0


class WindowScores(NamedTuple):
    """The gradients of the log-likelihood, in the chunks that were asked for."""

    by_window: np.ndarray
    # For each channel of the draws, by source state and row: the score by its linear predictor,
    # and the information that a draw would give of that, were it seen.
    by_row: dict[Channel, tuple[np.ndarray, np.ndarray]]


def _of_channels(sweep: Sweep, chunks: Sequence[int], by_draws: dict) -> dict[Channel, tuple]:
    course, model, by_channel = sweep.course, sweep.model, {}
    if not by_draws:
        return by_channel

    def derivatives(chunk: int) -> list[DrawMoments]:
        middle = taken(sweep.filtered.middle, course.rows_of(chunk))
        return compiled(derivatives_of_moments)(as_kernels_need(model), middle, sweep.series(chunk))

    rows = np.concatenate([course.rows_of(chunk) for chunk in chunks])
    each = zip(channels_of(model), joined(in_parallel(derivatives, chunks)), strict=True)
    for channel, (d_mean, d_variance) in each:
        place = place_of(model, course.space, channel)
        variance = sweep.filtered.terms.draws[place].variance[:, rows]
        information = d_mean**2 / variance + (d_variance / variance) ** 2 / 2
        score = by_draws[place].offset * d_mean + by_draws[place].variance * d_variance
        most = _LARGEST_SCORE * information**0.5
        by_channel[channel] = score.clip(-most, most), information
    return by_channel


def _of_levels(sweep: Sweep, by_channel: dict[Channel, np.ndarray]) -> list[np.ndarray]:
    """Add up the scores by each parameter of the draws, from all the states that share it."""
    levels = {}
    for channel, holder in channels_of(sweep.model).items():
        levels[holder] = levels.get(holder, 0) + by_channel[channel]
    return list(levels.values())


def scores_of(
    sweep: Sweep, unknowns: MotionUnknowns, chunks: Sequence[int], signs: np.ndarray | None = None
) -> WindowScores:
    gradients = gradients_of(sweep, chunks, signs)
    by_row = _of_channels(sweep, chunks, gradients.draws)
    by_channel = {c: s.sum(axis=0).reshape(-1, FRAMES).sum(axis=1) for c, (s, _) in by_row.items()}
    by_window = unknowns.scores(np.vstack([flat(gradients.values), *_of_levels(sweep, by_channel)]))
    # A window in which the filter lost the animal altogether says nothing.
    is_finite = np.all(np.isfinite(by_window), axis=1)
    of_laws = np.column_stack([by_window[:, unknowns.column("kind") == LAW], *by_channel.values()])
    by_window, of_laws = (np.where(is_finite[:, None], part, 0) for part in (by_window, of_laws))
    weights = is_finite * window_weights(of_laws, int(np.bincount(chunks).max()))
    each = np.repeat(weights, FRAMES)[None]
    by_row = {
        c: (np.nan_to_num(score) * each, information) for c, (score, information) in by_row.items()
    }
    return WindowScores(by_window * weights[:, None], by_row)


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
    unknowns: MotionUnknowns,
    windows: int,
    random: np.random.Generator,
    further: np.ndarray | None = None,
) -> np.ndarray:
    """Estimate the sum of each row's squared score, from about this many windows.

    With a random sign on each row, a window's squared score has that sum as its mean. `further` has
    each row's scores by other parameters, which come last.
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


class FisherInformation:
    """The information with its Cholesky factor, for the parameters that it tells anything of."""

    def __init__(self, information: np.ndarray) -> None:
        size = np.sqrt(information.diagonal())
        self.information, self.is_informed = information, size > 0
        self.size = size[self.is_informed]
        correlation = information[np.ix_(self.is_informed, self.is_informed)] / np.outer(
            self.size, self.size
        )
        self.cholesky = np.linalg.cholesky(correlation + _COLLINEAR / 10 * np.eye(len(self.size))).T

    def errors(self, free: np.ndarray) -> np.ndarray:
        """Return each one's standard error, were it and those that are `free` estimated."""
        errors, correlation = np.full(len(free), np.inf), self.cholesky.T @ self.cholesky
        for number, column in enumerate(np.flatnonzero(self.is_informed)):
            others = free[self.is_informed] & (np.arange(len(self.size)) != number)
            r = correlation[others, number]
            unexplained = 1 - r @ np.linalg.solve(correlation[np.ix_(others, others)], r)
            errors[column] = (
                1 / (self.size[number] * unexplained**0.5) if unexplained > _COLLINEAR else np.inf
            )
        return errors

    def step(self, gradient: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Solve I step = gradient by least squares, within bounds."""
        informed, step = self.is_informed, np.zeros(len(gradient))
        target = np.linalg.solve(self.cholesky.T, gradient[informed] / self.size)
        bounds = lowest[informed] * self.size - 1e-12, highest[informed] * self.size + 1e-12
        step[informed] = (
            scipy.optimize.lsq_linear(self.cholesky, target, bounds, method="bvls").x / self.size
        )
        return step.clip(lowest, highest)

    def whitened(self, step: np.ndarray) -> np.ndarray:
        """Express a step in standard errors."""
        return self.cholesky @ (self.size * step[self.is_informed])

    def decrement(self, gradient: np.ndarray) -> float:
        """Return gᵀ I⁻¹ g, the squared Newton decrement."""
        return float(
            (np.linalg.solve(self.cholesky.T, gradient[self.is_informed] / self.size) ** 2).sum()
        )


def bounded_step(
    unknowns: MotionUnknowns, vector: np.ndarray, gradient: np.ndarray, fisher: FisherInformation
) -> np.ndarray:
    """What cannot be negative changes by a limited factor, unless it is as good as zero."""
    kind, lowest, highest = (unknowns.column(field) for field in ("kind", "lowest", "highest"))
    with np.errstate(divide="ignore"):
        error = fisher.information.diagonal() ** -0.5
    room, is_bounded = vector - lowest, np.isfinite(lowest)
    down = np.where(room < 2 * error, room, np.where(kind == LAW, 0.6, 0.9) * room)
    up = np.maximum(np.where(kind == LAW, 0.6, 6.0) * vector, 3 * error)
    up = np.minimum(np.where(is_bounded, up, np.inf), highest - vector)
    on_logs = unknowns.column("is_log")
    return fisher.step(gradient, -np.where(on_logs, 0.7, down), np.where(on_logs, 0.7, up))


class ScoringStep(NamedTuple):
    """A step of the laws and the noise. `whitened` is the way left to go, in standard errors."""

    step: np.ndarray
    whitened: np.ndarray
    scores: WindowScores

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.whitened))


class FisherScoring:
    """Fisher scoring, which keeps the information between rounds once it has stopped changing."""

    def __init__(self, unknowns: MotionUnknowns) -> None:
        self.unknowns, self.signs = unknowns, np.random.default_rng(0)
        self.information: np.ndarray | None = None
        self.length = np.inf

    def _information(self, sweep: Sweep, scores: WindowScores) -> np.ndarray:
        if self.information is not None and self.length < len(self.unknowns) ** 0.5:
            return self.information
        windows = scores.by_window[scores.by_window.any(axis=1)]
        needed = _WINDOWS * len(self.unknowns)
        if len(windows) >= needed:
            centered = windows - windows.mean(axis=0)
            # Far from the optimum, the frames of a window all pull one way.
            if FisherInformation(centered.T @ centered).decrement(windows.sum(axis=0)) < len(
                windows
            ):
                return centered.T @ centered
        return sampled_information(sweep, self.unknowns, needed * 3 // 4, self.signs)

    def _damped(
        self, vector: np.ndarray, gradient: np.ndarray, fisher: FisherInformation
    ) -> np.ndarray:
        """Damp no more than leaves a long step, or the search would creep along a narrow ridge."""
        information, step = fisher.information, np.zeros(len(vector))
        for damping in _DAMPINGS:
            damped = FisherInformation(information + damping * np.diag(information.diagonal()))
            step = bounded_step(self.unknowns, vector, gradient, damped)
            if np.linalg.norm(fisher.whitened(step)) > _FAR:
                break
        return step

    def move(self, sweep: Sweep) -> ScoringStep:
        scores = scores_of(sweep, self.unknowns, sweep.course.chunks)
        vector = self.unknowns.vector_of(sweep.model)
        self.information, gradient = self._information(sweep, scores), scores.by_window.sum(axis=0)
        fisher = FisherInformation(self.information)
        newton = bounded_step(self.unknowns, vector, gradient, fisher)
        whitened = fisher.whitened(newton)
        is_far = np.linalg.norm(whitened) > _FAR
        step = self._damped(vector, gradient, fisher) if is_far else newton
        move = ScoringStep(step, whitened, scores)
        self.length = move.length
        return move


def _robust_total(change: Array | np.ndarray) -> float:
    """Add up the change in each row's log density, with the windows' weights."""
    by_window = np.add.reduceat(change, np.arange(0, len(change), FRAMES))
    if not np.isfinite(by_window).all():
        return -np.inf
    return float(by_window @ window_weights(by_window[:, None]))


def gain(sweep: Sweep, earlier: Sweep) -> float:
    return _robust_total(sweep.filtered.log_density - earlier.filtered.log_density)


def error_inflation(sweep: Sweep, unknowns: MotionUnknowns, information: np.ndarray) -> np.ndarray:
    """For each unknown, divide its `information` by minus the Hessian's diagonal, if over 1.

    The two are equal for a model that is right. Heavy tails raise the first, and with it the
    standard error, as in a sandwich estimator.
    """
    vector, inflation = unknowns.vector_of(sweep.model), np.ones(len(unknowns))
    room = np.minimum(vector - unknowns.column("lowest"), unknowns.column("highest") - vector)
    for number in np.flatnonzero(information > 0):
        reach = min(_REACH, room[number] * information[number] ** 0.5 / 2)
        if reach > _REACH / 2:
            step = (np.arange(len(vector)) == number) * reach / information[number] ** 0.5
            models = (unknowns.model_at(sweep.model, vector + side * step) for side in (-1, 1))
            ends = sum(swept(sweep.course, m, sweep.start).filtered.log_density for m in models)
            fall = -_robust_total(ends - 2 * sweep.filtered.log_density)
            inflation[number] = max(reach**2 / max(fall, reach**2 / _MOST_INFLATION), 1.0)
    return inflation
