"""The objectives that `fit` estimates: one transition's rows, or all under a user's penalty."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from .._errors import InputError
from .._fitting.cholesky import DENSE_UP_TO, Matrix
from .._fitting.optimizer import Solution
from .._model.model import Model
from .columns import Columns
from .poisson.design import Rows
from .poisson.regression import Glm

_MOST_PENALIZED = 5000


class Transitions(Glm):
    """All the rows of one set of coefficients."""

    def __init__(self, rows: Rows, link: str) -> None:
        super().__init__(rows.blocks, rows.size, link, None, rows.data.processes)
        self.rows, self.nodes = rows, rows.nodes

    @property
    def is_tiled(self) -> bool:
        return self.rows.is_tiled

    def thinned(self, count: int, switches: float) -> Glm:
        return self.on(self.rows.thinned(count, switches))

    def can_be_empty(self, coef: np.ndarray) -> np.ndarray:
        """The columns that a lack of switches would send to minus infinity."""
        return np.ones(self.size, dtype=bool)

    def log_likelihood(self, solution: Solution) -> float:
        return -float(solution.loss[0])


def as_matrix(dense: Any) -> Matrix:
    return dense[None] if len(dense) <= DENSE_UP_TO else sparse.csr_array(dense)


class SideBySide:
    """Independent objectives as one, over all their columns."""

    is_tiled, nodes = False, 0

    def __init__(self, parts: Sequence[Transitions]) -> None:
        self.parts, self.cuts = parts, np.cumsum([part.size for part in parts])[:-1]

    def _each(self, coef: np.ndarray | None) -> Any:
        split = [None] * len(self.parts) if coef is None else np.split(coef, self.cuts, axis=1)
        return zip(self.parts, split, strict=True)

    def loss(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = zip(*(part.loss(own) for part, own in self._each(coef)), strict=True)
        return np.sum(values, axis=0), np.concatenate(gradients, axis=1)

    def curvature(self, coef: np.ndarray) -> Matrix:
        blocks = [part.curvature(own) for part, own in self._each(coef)]
        dense = [block.toarray() if sparse.issparse(block) else block[0] for block in blocks]
        return as_matrix(scipy.linalg.block_diag(*dense))

    def totals(self, coef: np.ndarray | None = None) -> np.ndarray:
        return np.concatenate([part.totals(own) for part, own in self._each(coef)], axis=-1)

    def scores(self, coef: np.ndarray, groups: int) -> np.ndarray:
        return np.concatenate([part.scores(own, groups) for part, own in self._each(coef)], axis=1)

    def can_be_empty(self, coef: np.ndarray) -> np.ndarray:
        return np.ones(coef.shape[1], dtype=bool)

    def log_likelihood(self, solution: Solution) -> float:
        return -float(solution.loss[0])


class Penalized:
    """An objective plus a user's function of the model."""

    is_tiled, nodes = False, 0

    def __init__(self, inner: Any, columns: Columns, penalty: Callable[[Model], Any]) -> None:
        if columns.size > _MOST_PENALIZED:
            raise InputError(
                f"A penalty of one's own takes up to {_MOST_PENALIZED:,} coefficients, and this "
                f'model has {columns.size:,}. Use fewer, or penalty="auto".'
            )

        def value(coef: Any) -> Any:
            result = jnp.asarray(penalty(columns.with_coef(coef)), dtype=float)
            if result.ndim:
                raise InputError(
                    f"penalty(model) must give one number, not the shape {result.shape}."
                )
            return result

        self.inner, self.totals, self.scores = inner, inner.totals, inner.scores
        self._value, self._hessian = jax.jit(jax.value_and_grad(value)), jax.jit(jax.hessian(value))

    def loss(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (loss, gradient), (value, slope) = self.inner.loss(coef), self._value(coef[0])
        return loss + float(value), gradient + np.asarray(slope)

    def penalty_curvature(self, coef: np.ndarray) -> np.ndarray:
        """The penalty's Hessian. Where it is not convex, the size of its curvature stands in."""
        hessian = np.nan_to_num(np.array(self._hessian(coef[0])), posinf=0.0, neginf=0.0)
        touched = np.ix_(*[hessian.any(axis=0)] * 2)
        values, vectors = np.linalg.eigh(hessian[touched])
        hessian[touched] = (vectors * np.abs(values)) @ vectors.T
        return hessian

    def curvature(self, coef: np.ndarray) -> Matrix:
        return self.inner.curvature(coef) + as_matrix(self.penalty_curvature(coef))

    def can_be_empty(self, coef: np.ndarray) -> np.ndarray:
        return self.inner.can_be_empty(coef) & (self.penalty_curvature(coef).diagonal() == 0)

    def log_likelihood(self, solution: Solution) -> float:
        return -float(self.inner.loss(solution.coef)[0][0])
