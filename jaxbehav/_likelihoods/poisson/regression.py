"""The negative log-likelihood of one set of coefficients, for a batch of weightings at once.

A fit is a batch of one. `compare` has a member for each split, which weights the groups of rows.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float, Int
from scipy.special import expit

from ..._fitting.cholesky import DENSE_UP_TO, Matrix
from ..._model import design
from ..._processes import ALONE, Processes, spread_over_devices
from .design import Block


class Objective(Protocol):
    """What the optimiser minimises. Coefficients are batch × size."""

    def loss(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value for each member, and its gradient."""
        ...

    def curvature(self, coef: np.ndarray) -> Matrix:
        """The information: batch × size × size, or one sparse matrix if that is large."""
        ...


def padded_size(size: int) -> int:
    return max(32, 1 << (size - 1).bit_length())


def _gathered(coef: Array, columns: Array, heights: Array) -> Float[Array, "n batch"]:
    def entries(at: Array, height: Array) -> Array:
        own = coef[:, 0] if coef.shape[1] == 1 else coef
        picked = own.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return picked.astype(height.dtype).reshape(*at.shape, -1) * height[..., None]

    def add(eta: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        return eta + entries(*entry), None

    # On a CPU, the gradient of one gather for all entries is up to ten times slower.
    start = jnp.zeros((columns.shape[1], coef.shape[1]), heights.dtype)
    return jax.lax.scan(add, start, (columns, heights), unroll=len(columns) <= 3)[0]


@functools.partial(jax.jit, static_argnames=("link", "multiply"))
def _loss(
    coef: Float[Array, "size batch"],
    columns: Int[Array, "width n"],
    heights: Float[Array, "width n"],
    exposure: Float[Array, "n batch"],
    count: Float[Array, "n batch"],
    link: str,
    multiply: bool,
) -> tuple[Float[Array, " batch"], Float[Array, "size batch"]]:
    """Each row is worked in the precision of `heights`, and summed in that of `coef`."""

    def total(coef: Array) -> tuple[Array, Array]:
        if multiply:
            rows = jnp.broadcast_to(jnp.arange(columns.shape[1])[None], columns.shape)
            eta = jnp.zeros((columns.shape[1], len(coef))).at[rows, columns].add(heights) @ coef
        else:
            eta = _gathered(coef, columns, heights)
        eta = jnp.where((exposure > 0) | (count > 0), eta, 0.0)
        time, switches = exposure.astype(eta.dtype), count.astype(eta.dtype)
        each = time * design.rate(link, eta) - switches * design.log_rate(link, eta)
        each = each.sum(axis=0, dtype=coef.dtype)
        return each.sum(), each

    (_, each), gradient = jax.value_and_grad(total, has_aux=True)(coef)
    return each, gradient


def rate_and_slope(link: str, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rate, and the derivative of its logarithm."""
    if link == "exp":
        return np.exp(np.minimum(eta, 300)), np.ones(())
    eta = np.maximum(eta, -300)
    rate = np.logaddexp(0, eta)
    return rate, expit(eta) / rate


def _gram(block: Block, matrix: sparse.csr_array, weight: np.ndarray) -> Matrix:
    """The sum of weight × row ⊗ row, for each column of `weight`."""
    (width, rows), size, batch = block.columns.shape, matrix.shape[1], weight.shape[1]  # pyright: ignore
    if size > DENSE_UP_TO:
        return matrix.T @ matrix.multiply(weight)
    if size <= (3 if batch > 1 else 12) * width and block.exposure.ndim == 1:
        roots = np.sqrt(weight).T
        if batch == 1:
            heights = (matrix.data.reshape(rows, width) * roots[0][:, None]).ravel()
            dense = sparse.csr_array(
                (heights, matrix.indices, matrix.indptr), matrix.shape
            ).toarray()
            return (dense.T @ dense)[None]
        dense = matrix.toarray()
        return np.stack([part.T @ part for part in (dense * root[:, None] for root in roots)])
    columns, heights = matrix.indices.reshape(rows, width), matrix.data.reshape(rows, width)
    gram, stride = 0.0, max(1, (1 << 22) // width**2)
    for first in range(0, rows, stride):
        c, h = columns[first : first + stride], heights[first : first + stride]
        entries = (h[:, :, None] * h[:, None]).ravel(), (c[:, :, None] * size + c[:, None]).ravel()
        starts = np.arange(len(c) + 1, dtype=np.int32) * width**2
        products = sparse.csc_array((*entries, starts), shape=(size**2, len(c)))
        gram += products @ weight[first : first + stride]
    return np.asarray(gram).T.reshape(batch, size, size)


def _on_devices(block: Block, exposure: np.ndarray, count: np.ndarray) -> list[Any]:
    by_rows = (block.columns, 1), (block.heights, 1), (exposure, 0), (count, 0)
    return [spread_over_devices(array, axis) for array, axis in by_rows]


class Glm:
    """`weights` is groups × batch. Without it every row counts once, in a batch of one."""

    def __init__(
        self,
        blocks: Callable[[], Iterable[Block]],
        size: int,
        link: str,
        weights: np.ndarray | None = None,
        processes: Processes = ALONE,
    ) -> None:
        self.processes = processes
        self.blocks, self.size, self.link, self.weights = blocks, size, link, weights
        self.batch = 1 if weights is None else weights.shape[1]
        self._cells: dict[int, tuple[Block, np.ndarray, np.ndarray]] = {}

    def on(self, blocks: list[Block]) -> "Glm":
        return Glm(lambda: blocks, self.size, self.link, self.weights, self.processes)

    def _weighted(self) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        """Each block with its exposure and count, as rows × batch."""
        for number, block in enumerate(self.blocks()):
            if block.exposure.ndim == 2:
                if number not in self._cells:
                    weights = (
                        np.ones((block.count.shape[1], 1)) if self.weights is None else self.weights
                    )
                    self._cells[number] = block, block.exposure @ weights, block.count @ weights
                yield self._cells[number]
            elif self.weights is None:
                yield block, block.exposure[:, None], block.count[:, None]
            else:
                stride = min(len(block.count), 2048)
                for first in range(0, len(block.count), stride):
                    part = Block(*(np.asarray(a)[..., first : first + stride] for a in block))
                    if part.exposure.any() or part.count.any():
                        weight = self.weights[part.group]
                        yield part, part.exposure[:, None] * weight, part.count[:, None] * weight

    def loss(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.zeros((padded_size(self.size), self.batch))
        padded[: self.size] = coef.T
        value, gradient, waiting = np.zeros(self.batch), np.zeros_like(padded), []
        for block, exposure, count in self._weighted():
            multiply = (
                self.batch > 4
                and block.exposure.ndim == 1
                and len(padded) <= 32 * len(block.columns)
            )
            waiting.append(_loss(padded, *_on_devices(block, exposure, count), self.link, multiply))
            # A few chunks run while the next are prepared.
            for each, slope in [waiting.pop(0)] if len(waiting) > 8 else ():
                value, gradient = value + np.asarray(each), gradient + np.asarray(slope)
        for each, slope in waiting:
            value, gradient = value + np.asarray(each), gradient + np.asarray(slope)
        total = self.processes.total(np.concatenate([value[None], gradient[: self.size]]))
        return total[0], total[1:].T

    def curvature(self, coef: np.ndarray) -> Matrix:
        size = self.size
        total = (
            sparse.csr_array((size, size))
            if size > DENSE_UP_TO
            else np.zeros((self.batch, size, size))
        )
        for block, exposure, _ in self._weighted():
            matrix = block.matrix(size)
            rate, slope = rate_and_slope(self.link, matrix @ coef.T)
            total = total + _gram(block, matrix, exposure * rate * slope**2)
        return self.processes.total(total)

    def totals(self, coef: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """By member and column: the switches, and the exposure or, given `coef`, those expected."""
        counts, exposures = np.zeros((2, self.size, self.batch))
        for block, exposure, count in self._weighted():
            matrix = block.matrix(self.size)
            rate = 1.0 if coef is None else rate_and_slope(self.link, matrix @ coef.T)[0]
            counts, exposures = counts + matrix.T @ count, exposures + matrix.T @ (exposure * rate)
        return self.processes.total(counts).T, self.processes.total(exposures).T

    def _by_group(self, coef: np.ndarray, groups: int) -> Iterator[tuple]:
        """Each block's design and slope, and its switches seen and expected as rows × groups."""
        for block in self.blocks():
            matrix = block.matrix(self.size)
            rate, slope = rate_and_slope(self.link, matrix @ coef[0])
            exposure, count = block.exposure, block.count
            if block.group is not None:
                at, shape = (np.arange(len(count)), block.group), (len(count), groups)
                exposure, count = (
                    sparse.csr_array((a, at), shape=shape) for a in (exposure, count)
                )
            yield matrix, slope + 0 * rate, count, exposure.multiply(rate[:, None])

    def scores(self, coef: np.ndarray, groups: int) -> Float[np.ndarray, "groups size"]:
        """Each group's share of the log-likelihood's gradient, in a batch of one."""
        total: Any = sparse.csr_array((groups, self.size))
        for matrix, slope, count, expected in self._by_group(coef, groups):
            total = total + (count - expected).multiply(slope[:, None]).T @ matrix
        return self.processes.joined(total.toarray())

    def group_totals(self, coef: np.ndarray, groups: int) -> Float[np.ndarray, "2 groups"]:
        """Each group's switches, and those expected of it, in a batch of one."""
        total = np.zeros((groups, 2))
        for _, _, count, expected in self._by_group(coef, groups):
            total += np.column_stack([count.sum(axis=0), expected.sum(axis=0)])
        return self.processes.joined(total).T
