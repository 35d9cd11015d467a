"""Intervals from the profile likelihood, for parameters that the model is far from linear in.

An end lies where the signed root of the likelihood ratio, z, reaches the quantile of the Wald
interval. It is bracketed, and then found by false position.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from .objective import Coef, Matrix, as_dense, as_matrix
from .optimizer import Minimized, Problem, Solution, minimize
from .penalties import Prior
from .posterior import Posterior

# An end is sought out to this many times the Wald interval's reach, and to this precision in z.
_FARTHEST, _CLOSE, _MOST_TRIALS = 64.0, 0.01, 20
_ROUNDS = 8


class FixedPenaltyObjective(NamedTuple):
    """An objective plus the penalty that a fit chose, whose gradient at `center` is `pull`."""

    objective: Minimized
    center: np.ndarray
    pull: np.ndarray
    penalty: sparse.csr_array

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        (value, gradient), step = self.objective.loss(coef), coef - self.center
        penalty_step = step @ self.penalty
        rise = ((self.pull + penalty_step / 2) * step).sum(axis=1)
        return value + rise, gradient + self.pull + penalty_step

    def hessian(self, coef: Coef) -> Matrix:
        return as_matrix(as_dense(self.objective.hessian(coef)) + self.penalty.toarray())

    def minimum(
        self, start: np.ndarray, free: np.ndarray, scale: np.ndarray, tolerance: float, rounds: int
    ) -> Solution:
        nothing, band = Prior([], np.zeros(len(free))), np.zeros(1, int)
        return minimize(
            Problem(self, nothing, free, band, scale, tolerance, 10, rounds), start[None]
        )


class _Side:
    """The profile of one coefficient, to one side of its estimate."""

    def __init__(
        self, held: FixedPenaltyObjective, posterior: Posterior, column: int, direction: float
    ) -> None:
        self.held, self.column, self.direction = held, column, direction
        self.free = posterior.free & (np.arange(len(held.center)) != column)
        precisions = posterior.precision.diagonal()
        self.scale, self.least = precisions / precisions[0] / 25, held.loss(held.center[None])[0][0]
        self.last = held.center

    def z(self, distance: float) -> float:
        """Return the root of twice the rise in the loss, with the other coefficients refitted."""
        start = self.last.copy()
        start[self.column] = self.held.center[self.column] + self.direction * distance
        if not np.isfinite(self.held.loss(start[None])[0][0]):
            return np.inf
        solution = self.held.minimum(start, self.free, self.scale, 1e-3, _ROUNDS)
        z = np.sqrt(2 * max(solution.loss[0] - self.least, 0))
        self.last = solution.coef[0] if z < 4 else self.last
        return float(z)

    def reach(self, goal: float, guess: float) -> float:
        """Return the distance at which z reaches the goal."""
        to_zero = -self.direction * self.held.center[self.column] * (1 - 1e-3)
        (near, low), (far, high), trial = (0.0, 0.0), (np.inf, np.inf), guess
        for _ in range(_MOST_TRIALS):
            # Past zero, a length may mean nothing, or the same as before it.
            trial = to_zero if near < to_zero < trial else trial
            z = self.z(trial)
            if abs(z - goal) < _CLOSE:
                break
            if z < goal:
                near, low = trial, z
            else:
                far, high = trial, z
            if near > _FARTHEST * guess:
                return np.inf
            if np.isinf(far):
                trial = near * min((goal / max(low, 1e-9)) ** 1.2, 4.0)
            else:
                trial = near + (far - near) * np.clip((goal - low) / (high - low), 0.1, 0.9)
        return trial


def profile_interval(
    held: FixedPenaltyObjective, posterior: Posterior, column: int, margin: float
) -> np.ndarray:
    """The Wald interval's `margin` tells how far clusters and random terms widen it."""
    unit = 1.0 * (np.arange(len(held.center)) == column)
    goal = margin / np.linalg.norm(posterior.factor.whiten(unit[None]))
    ends = [
        side * _Side(held, posterior, column, side).reach(float(goal), margin) for side in (-1, 1)
    ]
    return held.center[column] + np.array(ends)
