"""Cholesky factors A = L Lᵀ: dense and batched, or banded with a dense border.

Thousands of tiles couple only to their neighbours, so their factor is a band. The intercept and
other small terms couple to all of them, and form the border, which is factorised through its Schur
complement.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._machine import require_memory
from .objective import Matrix

_BATCHED_FROM = 24
_RIDGES = (0, *10.0 ** np.arange(-13, 2, 2))


def diagonal(matrix: Matrix) -> np.ndarray:
    return matrix.diagonal()[None] if sparse.issparse(matrix) else np.einsum("bii->bi", matrix)


def times(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    return vectors @ matrix if sparse.issparse(matrix) else (matrix @ vectors[..., None])[..., 0]


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return L⁻¹. A direction that the data leave flat gets the least ridge that will do."""
    if not len(matrix):
        return matrix
    lapack: Any = scipy.linalg.lapack
    for ridge in _RIDGES:
        ridged = matrix + np.diag(ridge * (np.abs(matrix.diagonal()) + 1e-200)) if ridge else matrix
        root, failed = lapack.dpotrf(ridged, lower=True)
        if not failed:
            return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    return np.diag((np.abs(matrix.diagonal()) + 1e-200) ** -0.5)


def _inverse_lower(roots: np.ndarray) -> np.ndarray:
    """Invert a batch of lower triangles, by halves."""
    size = roots.shape[-1]
    inverse, half = np.zeros(roots.shape), size // 2
    if size <= 2:
        for row in range(size):
            inverse[:, row, row] = 1 / roots[:, row, row]
        inverse[:, 1:, 0] = -roots[:, 1:, 0] * inverse[:, :1, 0] * inverse[:, 1:, -1]
        return inverse
    top = inverse[:, :half, :half] = _inverse_lower(roots[:, :half, :half])
    bottom = inverse[:, half:, half:] = _inverse_lower(roots[:, half:, half:])
    inverse[:, half:, :half] = -(bottom @ roots[:, half:, :half]) @ top
    return inverse


def _inverse_roots(matrices: np.ndarray) -> np.ndarray:
    """NumPy's batched routines let other threads run, which SciPy's LAPACK calls do not."""
    if len(matrices) >= _BATCHED_FROM:
        with contextlib.suppress(np.linalg.LinAlgError):
            return _inverse_lower(np.linalg.cholesky(matrices))
    return np.stack([_inverse_root(member) for member in matrices])


class DenseCholesky:
    """The factors of a batch of dense matrices, held as their inverses."""

    def __init__(self, matrix: np.ndarray, free: np.ndarray) -> None:
        if not free.all():
            matrix = matrix * np.outer(free, free) + np.diag(~free)
        self.inverse = _inverse_roots(matrix)
        self.inverse[:, ~free] = 0.0

    def whiten(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each row by L⁻¹. A batch of one takes any number of rows."""
        if len(self.inverse) == 1:
            return vectors @ self.inverse[0].T
        return times(self.inverse, vectors)

    def unwhiten(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each row by L⁻ᵀ."""
        if len(self.inverse) == 1:
            return vectors @ self.inverse[0]
        return (vectors[:, None] @ self.inverse)[:, 0]

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return entries of A⁻¹, as batch × entries."""
        return (self.inverse.transpose(0, 2, 1) @ self.inverse)[:, rows, columns]


def _banded_order(matrix: sparse.csr_array, orders: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
    """Of these orders and reverse Cuthill–McKee, return that with the narrowest band."""
    pattern = matrix.tocoo()

    def width(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(np.abs(place[pattern.row] - place[pattern.col]).max(initial=0))

    best = min([*orders, reverse_cuthill_mckee(matrix, symmetric_mode=True)], key=width)
    return best, width(best)


class BandCholesky:
    """The factor of one large sparse matrix, whose `band` columns form a lattice.

    The band is cut into blocks at least as long as it is wide, which makes it block tridiagonal.
    """

    def __init__(self, matrix: Any, free: np.ndarray, band: np.ndarray) -> None:
        self.size = len(free)
        lattices = [np.moveaxis(band, axis, 0).ravel() for axis in range(band.ndim)]
        inside = band.ravel()[free[band.ravel()]]
        matrix = sparse.csr_array(matrix)
        orders = [np.searchsorted(inside, order[free[order]]) for order in lattices]
        order, width = (
            _banded_order(matrix[inside][:, inside], orders) if inside.size else (inside, 0)
        )
        border = np.setdiff1d(np.flatnonzero(free), inside)
        require_memory(
            48.0 * (len(inside) * (width + len(border)) + len(border) ** 2),
            f"Factorising {self.size:,} coupled coefficients",
            "Use fewer tiles or knots, or only one very large term.",
        )
        self.order, self.count = np.concatenate([inside[order], border]), len(inside)
        matrix = matrix[self.order][:, self.order]
        band_part = matrix[: self.count, : self.count]
        self.scale = None if width else np.maximum(band_part.diagonal(), 1e-200) ** -0.5
        self.step = max(width, 64)
        self.cuts = [
            slice(i, min(i + self.step, self.count)) for i in range(0, self.count, self.step)
        ]
        self.inverses, self.couplings = [], []
        for before, cut in zip([None, *self.cuts], self.cuts if width else (), strict=False):
            block = band_part[cut, cut].toarray()
            if before is not None:
                self.couplings.append(band_part[cut, before] @ self.inverses[-1].T)
                block -= self.couplings[-1] @ self.couplings[-1].T
            self.inverses.append(_inverse_root(block))
        self.edge = self._forward(matrix[: self.count, self.count :].toarray())
        self.schur = matrix[self.count :, self.count :].toarray() - self.edge.T @ self.edge
        self.corner = _inverse_root(self.schur)

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        if self.scale is not None:
            return columns * self.scale[:, None]
        result = np.array(columns)
        for i, cut in enumerate(self.cuts):
            known = self.couplings[i - 1] @ result[self.cuts[i - 1]] if i else 0.0
            result[cut] = self.inverses[i] @ (result[cut] - known)
        return result

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        if self.scale is not None:
            return columns * self.scale[:, None]
        result = np.array(columns)
        for i, cut in reversed(list(enumerate(self.cuts))):
            known = (
                self.couplings[i].T @ result[self.cuts[i + 1]] if i < len(self.couplings) else 0.0
            )
            result[cut] = self.inverses[i].T @ (result[cut] - known)
        return result

    def _scattered(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        result = np.zeros((self.size, top.shape[1]))
        result[self.order] = np.concatenate([top, bottom])
        return result.T

    def whiten(self, vectors: np.ndarray) -> np.ndarray:
        top, bottom = np.split(vectors.T[self.order], [self.count])
        top = self._forward(top)
        return self._scattered(top, self.corner @ (bottom - self.edge.T @ top))

    def unwhiten(self, vectors: np.ndarray) -> np.ndarray:
        top, bottom = np.split(vectors.T[self.order], [self.count])
        bottom = self.corner.T @ bottom
        return self._scattered(self._backward(top - self.edge @ bottom), bottom)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return entries of A⁻¹ that lie in the pattern of A, by Takahashi's recurrence."""
        place = np.full(self.size, -1)
        place[self.order] = np.arange(len(self.order))
        low, high = np.sort([place[rows], place[columns]], axis=0)
        low_rank = np.concatenate([-self._backward(self.edge) @ self.corner.T, self.corner.T])
        result = np.zeros(len(rows))
        for vector in low_rank.T:
            result += vector[low] * vector[high]
        banded = (low >= 0) & (high < self.count)
        if self.scale is not None:
            result[banded] += (low == high)[banded] * self.scale[low[banded]] ** 2
        below = np.empty((0, 0))
        for i in reversed(range(len(self.inverses))):
            block = self.inverses[i].T @ self.inverses[i]
            side = np.empty((0, len(self.inverses[i])))
            if i < len(self.couplings):
                lean = self.couplings[i] @ self.inverses[i]
                side = -below @ lean
                block -= lean.T @ side
            here, first = np.flatnonzero(banded & (low // self.step == i)), i * self.step
            result[here] += np.concatenate([block, side])[high[here] - first, low[here] - first]
            below = block
        return np.where(low >= 0, result, 0.0)[None]


Cholesky = DenseCholesky | BandCholesky


def factorize(matrix: Matrix, free: np.ndarray, band: np.ndarray) -> Cholesky:
    """Columns that are not `free` act as if they were not there."""
    if sparse.issparse(matrix):
        return BandCholesky(matrix, free, band)
    return DenseCholesky(matrix, free)
