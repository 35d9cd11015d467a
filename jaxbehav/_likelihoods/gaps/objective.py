"""The gap likelihood as an objective for `estimate`. All transitions are fitted together."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..._fitting.cholesky import Matrix
from ..._fitting.optimizer import Solution
from ..columns import Columns
from ..objective import SideBySide, as_matrix
from .integrator import Integrator

_LEAST_CHANCE = 1e-300
# An outcome that is less likely than this adds nothing to the information.
_NEGLIGIBLE = 1e-12
# An interval counts as this many nodes of the frame likelihood, so sampling pays sooner.
_COST = 6


class GapObjective:
    """`frames` is the frame likelihood of the same columns, which counts switches and exposure.

    `bare` marks the tiles that no penalty keeps from a rate of zero.
    """

    is_tiled = False

    def __init__(
        self, integrator: Integrator, frames: SideBySide, columns: Columns, bare: np.ndarray
    ) -> None:
        self.integrator, self.totals, self.columns = integrator, frames.totals, columns
        self.bare, self.nodes, self.weight = bare, _COST * len(integrator), 1.0
        gram: Any = frames.curvature(np.zeros((1, columns.size)))
        self.gram = gram.toarray() if sparse.issparse(gram) else gram[0]
        self._latest: tuple | None = None

    def thinned(self, nodes: int, switches: float) -> "GapObjective":
        sample, share = copy.copy(self), min(1.0, nodes / self.nodes)
        sample.integrator, sample.weight = self.integrator.sample(share), 1 / share
        sample.nodes, sample._latest = 0, None
        return sample

    def refine(self, coef: np.ndarray) -> bool:
        self._latest = None
        return self.integrator.refine(coef)

    def loss(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._latest is None or not np.array_equal(self._latest[0], coef):
            value, gradient = np.zeros(1), np.zeros_like(coef)
            for _, _, (chance,), (slopes,) in self.integrator.outcomes(coef[0]):
                chance = np.maximum(chance, _LEAST_CHANCE)
                value, gradient = value - np.log(chance).sum(), gradient - slopes @ (1 / chance)
            self._latest = coef.copy(), value, gradient
        return self.weight * self._latest[1], self.weight * self._latest[2]

    def curvature(self, coef: np.ndarray) -> Matrix:
        """Fisher's information, over every state in which each interval might have ended."""
        total, states = np.zeros_like(self.gram), len(self.integrator.flow.names.states)
        for _, _, chances, slopes in self.integrator.outcomes(coef[0], range(states - 1)):
            last = 1 - np.sum(chances, axis=0), np.sum(slopes, axis=0)
            for chance, slope in [*zip(chances, slopes, strict=True), last]:
                scaled = slope * (chance > _NEGLIGIBLE) / np.sqrt(np.maximum(chance, _NEGLIGIBLE))
                total += self.weight * scaled @ scaled.T
        # If a rate is best at zero, the information vanishes faster than the slope, and the
        # Hessian tends to that slope. These terms are zero at any other optimum.
        slope, first = np.maximum(self.loss(coef)[1][0], 0), self.columns.intercept
        total += self.gram * (slope / np.maximum(self.gram.diagonal(), 1e-300))[first]
        return as_matrix(total + np.diag(slope * self.bare))

    def scores(self, coef: np.ndarray, groups: int) -> np.ndarray:
        total = np.zeros((groups, coef.shape[1]))
        for _, tag, (chance,), (slopes,) in self.integrator.outcomes(coef[0]):
            np.add.at(total, tag, (slopes / np.maximum(chance, _LEAST_CHANCE)).T)
        return total

    def can_be_empty(self, coef: np.ndarray) -> np.ndarray:
        """A switch that was never seen may still have happened between rows."""
        return np.zeros(coef.shape[1], dtype=bool)

    def log_likelihood(self, solution: Solution) -> float:
        return -float(solution.loss[0])
