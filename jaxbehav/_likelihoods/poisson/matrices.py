"""A design as a SciPy matrix on the host, for answers that are given row by row."""

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._model.categories import Categorical, Factor
from ..._model.design import design, is_missing, values_of
from ..._model.kernels import kernel_for
from ..._model.scene import Scene
from ..._model.term import Local, Term
from ..._rows.chunks import chunk_length, mapped
from ..._rows.dataset import Chunk, Dataset
from ..._rows.plan import level_names, require_known_levels
from .design import structure_of

_FEW_ROWS = 1024


def sparse_rows(
    columns: Int[ArrayLike, "width n"], heights: Float[ArrayLike, "width n"], size: int
) -> sparse.csr_array:
    width, rows = np.shape(columns)
    entries = np.asarray(heights, np.float64).T.ravel(), np.asarray(columns).T.ravel()
    starts = np.arange(rows + 1, dtype=np.int32) * width
    return sparse.csr_array((*entries, starts), shape=(rows, size))


def _design_at(term: Term, chunk: tuple[dict[str, Array], Array]) -> Local:
    values, each_row = chunk
    return design(term, values, len(each_row))


def design_at(term: Term, values: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, ...]:
    """Columns and heights at these values of the covariates, which are by `Basis.key`."""
    if not count:
        return np.zeros((1, 0), np.int32), np.zeros((1, 0))
    places = max((len(value) for value in values.values() if value.ndim == 2), default=1)
    length = chunk_length(places) if count > 64 * _FEW_ROWS else _FEW_ROWS
    return mapped(
        kernel_for(_design_at, structure_of(term)), (values, np.zeros(count, bool)), length
    )  # pyright: ignore


def _design_in(term: Term, mirror: tuple[str, ...], scene: Scene) -> tuple[Array, Array, Array]:
    values, count = values_of(term, scene, mirror), scene.present.shape[1]
    return *design(term, values, count), is_missing(values, count)


def design_in(
    term: Term, scene: Scene, mirror: tuple[str, ...]
) -> tuple[Int[np.ndarray, "width n"], Float[np.ndarray, "width n"], Bool[np.ndarray, " n"]]:
    """Columns, heights, and which rows lack a covariate."""
    return mapped(kernel_for(_design_in, term, mirror), scene, chunk_length(len(scene.present)))  # pyright: ignore


def values_at(
    term: Term, data: Dataset, rows: Chunk, mirror: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """A term's values at some rows of a dataset that are on the host."""
    values = {}
    for key, basis in {basis.key: basis for basis in term.bases}.items():
        value = np.asarray(rows.values[data.index(basis)])
        if isinstance(basis, Categorical):
            raw, inverse = np.unique(value, return_inverse=True)
            names = level_names(basis, data.names, raw)
            if isinstance(basis, Factor):
                require_known_levels(basis, names)
            value = basis.positions(names)[inverse].astype(np.float64)
        values[key] = -value if key in mirror else value
    return values
