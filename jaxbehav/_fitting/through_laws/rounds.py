"""The first rounds of a fit, with constant rates: each sweeps the frames and scores the laws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._likelihoods.motion.expected import Expected
from ..._likelihoods.motion.sweeps import Sweep, swept
from ..._model.model import Model
from ..._model.term import evolve
from .gains import gain
from .scoring import Curvature, Scores, bounded_step, sampled_information, scores_of
from .starts import with_constant_rates
from .unknowns import Unknowns

# Windows for each unknown, for an information that is good enough to step by.
_WINDOWS = 8
_MOST_HALVINGS, _FURTHER = 5, (2.0, 4.0, 8.0)
# Beyond this many standard errors the information is a rough guide, and steps are damped.
_FAR, _DAMPINGS = 12.0, (0.03, 3e-3, 3e-4, 3e-5, 0.0)
# A round that loses less log-likelihood than this is taken, since EM is not bound to gain any.
_SLACK = 3.0


class Move(NamedTuple):
    """Of the laws and the noise. `whitened` is the way left to go, in standard errors."""

    step: np.ndarray
    whitened: np.ndarray
    scores: Scores

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.whitened))


class Scorer:
    """It keeps the information from round to round, once it has stopped changing."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self.signs = unknowns, np.random.default_rng(0)
        self.information: np.ndarray | None = None
        self.length = np.inf

    def _information(self, sweep: Sweep, scores: Scores) -> np.ndarray:
        if self.information is not None and self.length < len(self.unknowns) ** 0.5:
            return self.information
        windows, needed = (
            scores.by_window[scores.by_window.any(axis=1)],
            _WINDOWS * len(self.unknowns),
        )
        if len(windows) >= needed:
            centered = windows - windows.mean(axis=0)
            # Far from the optimum, the frames of a window all pull one way.
            if Curvature(centered.T @ centered).decrement(windows.sum(axis=0)) < len(windows):
                return centered.T @ centered
        return sampled_information(sweep, self.unknowns, needed * 3 // 4, self.signs)

    def _damped(self, vector: np.ndarray, gradient: np.ndarray, curvature: Curvature) -> np.ndarray:
        """No more than leaves a long step, or the search would creep along a narrow ridge."""
        information, step = curvature.information, np.zeros(len(vector))
        for damping in _DAMPINGS:
            damped = Curvature(information + damping * np.diag(information.diagonal()))
            step = bounded_step(self.unknowns, vector, gradient, damped)
            if np.linalg.norm(curvature.whitened(step)) > _FAR:
                break
        return step

    def move(self, sweep: Sweep) -> Move:
        scores, vector = (
            scores_of(sweep, self.unknowns, sweep.course.chunks),
            self.unknowns.vector_of(sweep.model),
        )
        self.information, gradient = self._information(sweep, scores), scores.by_window.sum(axis=0)
        curvature = Curvature(self.information)
        newton = bounded_step(self.unknowns, vector, gradient, curvature)
        whitened = curvature.whitened(newton)
        is_far = np.linalg.norm(whitened) > _FAR
        move = Move(
            self._damped(vector, gradient, curvature) if is_far else newton, whitened, scores
        )
        self.length = move.length
        return move


def with_shares(model: Model, expected: Expected) -> Model:
    """They are the chances at the start of a track."""
    shares = expected.chances.mean(axis=1)
    return evolve(model, _shares=dict(zip(model.states, map(np.array, shares), strict=True)))


def with_mean_rates(expected: Expected) -> Model:
    model, (switches, exposure) = expected.sweep.model, expected.totals()
    number, least = model.states.index, expected.sweep.course.layout.scales.step
    rates = {
        (a, b): (switches[number(a), number(b)] + 0.1) / (exposure[number(a)] + 10 * least)
        for a, b in model.transitions
    }
    return with_shares(with_constant_rates(model, rates), expected)


def _stepped(sweep: Sweep, unknowns: Unknowns, step: np.ndarray) -> Sweep:
    """With as much of the step as does no harm, and more while that gains.

    Real tracks have heavy tails, which inflate the information and so shorten the step.
    """
    model, vector = with_mean_rates(Expected(sweep)), unknowns.vector_of(sweep.model)
    has_labels = not np.all(sweep.course.layout.series.allowed)

    def after(share: float) -> Sweep:
        moved = unknowns.model_at(model, vector + share * step)
        moved = moved if has_labels else unknowns.facing_like(moved, model)
        return swept(sweep.course, moved, sweep.following)

    for halvings in range(_MOST_HALVINGS):
        if gain(found := after(0.5**halvings), sweep) > -_SLACK:
            break
    else:
        return after(0.0)
    for share in () if halvings else _FURTHER:
        if gain(further := after(share), found) < _SLACK:
            break
        found = further
    return found


def climbed(sweep: Sweep, unknowns: Unknowns, most: int, report: Callable[[], object]) -> Sweep:
    """Until a round gains about as little as chance would."""
    scorer, gains = Scorer(unknowns), []
    for _ in range(most):
        move = scorer.move(sweep)
        last, sweep = sweep, _stepped(sweep, unknowns, move.step)
        gains.append(gain(sweep, last))
        report()
        if max(gains[-2:]) < len(unknowns) / 2 or max(gains[-1], move.length**2) < len(unknowns):
            break
    return sweep
