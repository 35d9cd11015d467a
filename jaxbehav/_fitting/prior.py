"""Quadratic penalties on coefficients, and the choice of their weights by marginal likelihood.

A smooth term has a roughness penalty along each axis and a ridge, each with a weight of its own.
The ridge keeps every rate finite, lets a useless term shrink away, and is all a random effect has.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._likelihoods.columns import is_random
from .._likelihoods.objective import Matrix
from .._model.network import Network
from .._model.term import Part
from .cholesky import Factor, diagonal

# A normal prior with a standard deviation of 10 in the log rate, for terms that are not smoothed.
WEAK = 1e-2
# One with a standard deviation of 2, for terms that must not shrink away.
MODEST = 0.25
# Past this many coefficients, first differences halve the band of the Cholesky factor.
_SECOND_ORDER_UP_TO = 2000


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
    """The penalties of a term, or None if it is not smoothed, random or a network."""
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
        """The penalty's matrix, at `rows` and `columns`."""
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

    def limits(self, curvature: Matrix, exposure_scale: np.ndarray) -> tuple[np.ndarray, ...]:
        """The lowest, the first and the highest value of each weight, in the term's own units."""
        own, limits = diagonal(curvature), []
        for family in self.families:
            unit = exposure_scale[family.columns].sum() + 1e-200
            typical = np.maximum(own[:, family.columns].mean(axis=1), 1e-3 * unit)
            least = np.full_like(typical, WEAK * unit)
            for spectrum in family.eigenvalues[:-1]:
                # At first, the data outweigh the penalty in about a quarter of the wiggles.
                first = np.maximum(typical, unit) / np.quantile(spectrum[spectrum > 0], 0.25)
                stiffest = np.maximum(1e8 * (typical + unit), 1e3 * first)
                limits.append((least, first, stiffest if family.selected else first))
            ridge = least, least / WEAK, 1e4 * (typical + unit)
            limits.append(ridge if family.selected else (least * MODEST / WEAK,) * 3)
        return tuple(np.array(limits).reshape(self.count, 3, len(own)).transpose(1, 2, 0))

    def evidence(self, weights: np.ndarray, factor: Factor, coef: np.ndarray) -> tuple:
        """For each penalty, the degrees of freedom that it holds and the roughness that it meets.

        Half their difference is the slope of the log marginal likelihood in the log of the weight
        (Wood and Fasiolo 2017), so the best weight makes them equal.
        """
        before, first = [], 0
        for family in self.families:
            own = weights[:, first : first + len(family.matrices)]
            before.append((1 / (own @ family.eigenvalues)) @ family.eigenvalues.T)
            first += len(family.matrices)
        after = factor.entries(self.rows, self.columns) @ self.entries.T
        roughness = (coef[:, self.rows] * coef[:, self.columns]) @ self.entries.T
        freedom = weights * (np.concatenate(before, axis=1) - after)
        return np.maximum(freedom, 1e-12), np.maximum(weights * roughness, 1e-14)
