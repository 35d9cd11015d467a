"""The regression's curvature, Σ information × row ⊗ row: on the device, or by SciPy on a CPU."""

import functools
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float

from ..._devices import accumulated, is_cpu, is_the_host, sums_by_key
from ..._model.links import rate_and_slope
from .. import objective
from ..objective import Matrix
from . import kernels
from .design import Block
from .kernels import Members
from .matrices import sparse_rows

# With fewer products, SciPy does all the curvatures of a fit in the time that compiling takes.
_PRODUCTS_WORTH_COMPILING = 4e6
# Up to this many columns for each entry of a row, a CPU multiplies faster than it scatters.
_COLUMNS_WORTH_MULTIPLYING = 2.5
_PRODUCTS_AT_ONCE = 1 << 22


def is_faster_on_host(products: int, size: int) -> bool:
    """For this many products of two entries. A sparse matrix needs a sort, at which XLA is slow."""
    return is_the_host() and (products < _PRODUCTS_WORTH_COMPILING or size > objective.DENSE_UP_TO)


def on_device(link: str, members: Members, blocks: Iterable[Block], size: int) -> Matrix:
    room, batch = members.coef.shape
    if size > objective.DENSE_UP_TO:
        half = sparse.csr_array((size, size))
        for block in blocks:
            places, sums = sums_by_key(*kernels.curvature_entries(link, members, block))
            half += sparse.csr_array((sums[:, 0], np.divmod(places, room)), shape=(size, size))
        return sparse.csr_array(half + half.T)

    def add(total: Array, block: Block) -> Array:
        multiply = not is_cpu() or room <= _COLUMNS_WORTH_MULTIPLYING * len(block.columns)
        return kernels.add_curvature(link, multiply, members, total, block)

    half = accumulated(add, np.zeros((room * room, batch)), blocks)
    half = half.T.reshape(batch, room, room)[:, :size, :size]
    return half + half.transpose(0, 2, 1)


def _by_multiplying(rows: sparse.csr_array, information: np.ndarray) -> np.ndarray:
    dense = rows.toarray()
    scaled = (dense * root[:, None] for root in np.sqrt(information).T)
    return np.stack([own.T @ own for own in scaled])


def _by_products(rows: sparse.csr_array, information: np.ndarray, width: int) -> np.ndarray:
    count, size = rows.shape  # pyright: ignore
    columns, heights = rows.indices.reshape(count, width), rows.data.reshape(count, width)
    total, stride = 0.0, max(1, _PRODUCTS_AT_ONCE // width**2)
    for first in range(0, count, stride):
        c, h = columns[first : first + stride], heights[first : first + stride]
        entries = (h[:, :, None] * h[:, None]).ravel(), (c[:, :, None] * size + c[:, None]).ravel()
        starts = np.arange(len(c) + 1, dtype=np.int32) * width**2
        products = sparse.csc_array((*entries, starts), shape=(size**2, len(c)))
        total += products @ information[first : first + stride]
    return np.asarray(total).T.reshape(-1, size, size)


def _of_block(link: str, members: Members, block: Block) -> Matrix:
    (size, batch), width = members.coef.shape, len(block.columns)
    block = Block(*(None if array is None else np.asarray(array) for array in block))  # pyright: ignore
    # Padding, at the end of a block, has no exposure.
    used = slice(np.flatnonzero(np.atleast_2d(block.exposure).any(axis=0)).max(initial=0) + 1)
    rows = sparse_rows(block.columns[:, used], block.heights[:, used], size)
    rate, slope = rate_and_slope(link, rows @ members.coef)
    information = np.asarray(members.weigh(block, block.exposure))[used] * rate * slope**2
    if size > objective.DENSE_UP_TO:
        return rows.T @ rows.multiply(information)
    if size <= (3 if batch > 1 else 12) * width and block.exposure.ndim == 1:
        return _by_multiplying(rows, information)
    return _by_products(rows, information, width)


def on_host(
    link: str,
    coef: Float[np.ndarray, "size batch"],
    weights: np.ndarray | None,
    blocks: Iterable[Block],
) -> Matrix:
    (size, batch), of_block = coef.shape, functools.partial(_of_block, link, Members(coef, weights))  # pyright: ignore
    is_sparse = size > objective.DENSE_UP_TO
    zero = sparse.csr_array((size, size)) if is_sparse else np.zeros((batch, size, size))
    return sum(map(of_block, blocks), zero)
