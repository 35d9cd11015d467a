"""Penalties on coefficients: the quadratic ones of the terms, and one that a user gives.

A smooth term has a roughness penalty along each axis and a ridge, each with a weight of its own,
which is a smoothing parameter. The ridge keeps every rate finite, lets a useless term shrink away,
and is all that a random effect has. Together they are a Gaussian `Prior`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, ArrayLike, Float

from .._errors import InputError
from .._model.model import Model
from .._model.network import Network
from .._model.term import Part
from .cholesky import Cholesky, diagonal
from .columns import Columns, is_random
from .objective import Coef, Gradient, Matrix, Objective, as_matrix, made_convex

# A normal prior with a standard deviation of 10 in the log rate, for terms that are not smoothed.
WEAK = 1e-2
# One with a standard deviation of 2, for terms that must not shrink away.
MODEST = 0.25
# Past this many coefficients, first differences halve the band of the Cholesky factor.
_SECOND_ORDER_UP_TO = 2000

# A user's penalty has a dense Hessian.
_MOST_COEFFICIENTS = 5000

Penalty = Callable[[Model], Float[ArrayLike, ""]]


@dataclasses.dataclass(frozen=True)
class Family:
    """The penalties of one term. They share eigenvectors, and the ridge comes last."""

    columns: slice
    intercept: int
    matrices: list[sparse.coo_array]
    eigenvalues: np.ndarray
    # Whether the term may shrink away. If not, it keeps its smoothest wiggles and its errors.
    selected: bool = True


def family_of(part: Part, columns: slice, intercept: int, smooth: bool) -> Family | None:
    """Return the penalties of a term, or None if it is not smoothed, random or a network."""
    if isinstance(part, Network):
        ridge = sparse.coo_array(sparse.eye_array(part.size))
        return Family(columns, intercept, [ridge], np.ones((1, part.size)))
    sizes = [basis.size for basis in part.factors]
    order = 2 if part.size <= _SECOND_ORDER_UP_TO else 1
    roughness = [basis.roughness(order) if smooth else None for basis in part.factors]
    if not is_random(part) and all(matrix is None for matrix in roughness):
        return None
    matrices, eigenvalues = [], []
    for axis, matrix in enumerate(roughness):
        if matrix is None or sizes[axis] < 3:
            continue
        spectrum = np.linalg.eigvalsh(matrix)
        factors = [sparse.eye_array(size) for size in sizes]
        factors[axis] = sparse.coo_array(matrix / spectrum[-1])
        matrices.append(
            sparse.coo_array(functools.reduce(lambda a, b: sparse.kron(a, b, "coo"), factors))
        )
        spectrum = np.where(spectrum > 1e-13 * spectrum[-1], spectrum / spectrum[-1], 0.0)
        along = spectrum.reshape([-1 if other == axis else 1 for other in range(len(sizes))])
        eigenvalues.append(np.broadcast_to(along, sizes).ravel())
    matrices.append(sparse.coo_array(sparse.eye_array(part.size)))
    return Family(columns, intercept, matrices, np.array([*eigenvalues, np.ones(part.size)]))


class Prior:
    """The penalty ½ coefᵀ (Σ weightⱼ Sⱼ + diag(ridge)) coef. Weights are batch × penalties."""

    def __init__(self, families: Sequence[Family], ridge: np.ndarray) -> None:
        self.families, self.ridge, size = list(families), ridge, ridge.shape[-1]
        placed = [(m, f.columns.start) for f in families for m in f.matrices]
        self.count = len(placed)
        keys = [(m.row.astype(np.int64) + at) * size + m.col + at for m, at in placed]
        keys, entry = np.unique(
            np.concatenate([*keys, np.arange(size) * (size + 1)]), return_inverse=True
        )
        self.rows, self.columns = np.divmod(keys, size)
        self.on_diagonal = entry[-size:]
        owner = np.repeat(np.arange(self.count), [m.nnz for m, _ in placed])
        heights = np.concatenate([*(m.data for m, _ in placed), []])
        self.entries: Any = sparse.csr_array(
            (heights, (owner, entry[:-size])), shape=(self.count, len(keys))
        )
        self._row_starts = np.searchsorted(self.rows, np.arange(size))

    def values(self, weights: np.ndarray) -> np.ndarray:
        """Return the entries of the penalty's matrix, at `rows` and `columns`."""
        values = np.array(weights @ self.entries)
        values[:, self.on_diagonal] += self.ridge
        return values

    def times(self, values: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values * coef[:, self.columns], self._row_starts, axis=1)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        size = len(self.on_diagonal)
        return sparse.csr_array((values[0], (self.rows, self.columns)), shape=(size, size))

    def added_to(self, matrix: Matrix, values: np.ndarray) -> Matrix:
        if sparse.issparse(matrix):
            return matrix + self.matrix(values)
        matrix = np.array(matrix)
        matrix[:, self.rows, self.columns] += values
        return matrix

    def limits(self, information: Matrix, exposure_scale: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the lowest, the first and the highest of each weight, in its term's units."""
        diagonals, limits = diagonal(information), []
        for family in self.families:
            unit = exposure_scale[family.columns].sum() + 1e-200
            typical = np.maximum(diagonals[:, family.columns].mean(axis=1), 1e-3 * unit)
            least = np.full_like(typical, WEAK * unit)
            for spectrum in family.eigenvalues[:-1]:
                # At first, the data outweigh the penalty in about a quarter of the wiggles.
                first = np.maximum(typical, unit) / np.quantile(spectrum[spectrum > 0], 0.25)
                stiffest = np.maximum(1e8 * (typical + unit), 1e3 * first)
                limits.append((least, first, stiffest if family.selected else first))
            ridge = least, least / WEAK, 1e4 * (typical + unit)
            limits.append(ridge if family.selected else (least * MODEST / WEAK,) * 3)
        return tuple(np.array(limits).reshape(self.count, 3, len(diagonals)).transpose(1, 2, 0))

    def evidence(self, weights: np.ndarray, factor: Cholesky, coef: np.ndarray) -> tuple:
        """Return for each penalty the degrees of freedom that it holds, and its roughness.

        With S the whole penalty and A the precision, those are weightⱼ (tr S⁻¹Sⱼ - tr A⁻¹Sⱼ) and
        weightⱼ coefᵀ Sⱼ coef. Half their difference is the derivative of the log marginal
        likelihood by the log of the weight, so the best weight makes them equal.
        """
        prior_trace, first = [], 0
        for family in self.families:
            in_family = weights[:, first : first + len(family.matrices)]
            prior_trace.append((1 / (in_family @ family.eigenvalues)) @ family.eigenvalues.T)
            first += len(family.matrices)
        posterior_trace = factor.entries(self.rows, self.columns) @ self.entries.T
        roughness = (coef[:, self.rows] * coef[:, self.columns]) @ self.entries.T
        dof = weights * (np.concatenate(prior_trace, axis=1) - posterior_trace)
        return np.maximum(dof, 1e-12), np.maximum(weights * roughness, 1e-14)


@dataclasses.dataclass(init=False, eq=False)
class UserPenalty:
    """The penalty that a fit was given. Neither a file nor a pickle keeps the function."""

    # It has no annotation, and so is no field that a file would hold.
    function = None

    def __init__(self, function: Penalty | None = None) -> None:
        self.function = function

    def __reduce__(self) -> tuple:
        return UserPenalty, ()


class Penalized:
    """An objective plus a user's penalty, with the methods that `estimate` calls."""

    def __init__(self, inner: Objective, columns: Columns, penalty: Penalty) -> None:
        if columns.size > _MOST_COEFFICIENTS:
            raise InputError(
                f"A penalty of one's own takes up to {_MOST_COEFFICIENTS:,} coefficients, and this "
                f'model has {columns.size:,}. Use fewer, or penalty="auto".'
            )

        def value(coef: Float[Array, " size"]) -> Float[Array, ""]:
            result = jnp.asarray(penalty(columns.with_coef(coef)), dtype=float)
            if result.ndim:
                raise InputError(
                    f"penalty(model) must give one number, not the shape {result.shape}."
                )
            return result

        self.inner = inner
        self._value, self._hessian = jax.jit(jax.value_and_grad(value)), jax.jit(jax.hessian(value))

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        loss, gradient = self.inner.loss(coef)
        value, penalty_gradient = self._value(coef[0])
        return loss + float(value), gradient + np.asarray(penalty_gradient)

    def penalty_hessian(self, coef: Coef) -> Float[np.ndarray, "size size"]:
        return made_convex(np.asarray(self._hessian(coef[0])))

    def hessian(self, coef: Coef) -> Matrix:
        return self.inner.hessian(coef) + as_matrix(self.penalty_hessian(coef)[None])

    def information_of_design(self, coef: Coef) -> Matrix:
        hessian = as_matrix(self.penalty_hessian(coef)[None])
        return self.inner.information_of_design(coef) + hessian

    def can_be_empty(self, coef: Coef) -> np.ndarray:
        return self.inner.can_be_empty(coef) & (self.penalty_hessian(coef).diagonal() == 0)

    def _gradient(self, inner: Gradient, coef: Coef) -> Coef:
        return inner(coef) + np.asarray(self._value(coef[0])[1])

    def minibatches(self) -> tuple[int, Iterator[Gradient]]:
        count, run = self.inner.minibatches()
        return count, (functools.partial(self._gradient, inner) for inner in run)
