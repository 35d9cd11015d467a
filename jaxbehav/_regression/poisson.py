"""The frame likelihood of one transition, as a Poisson regression on a sparse design.

The loss is Σ (exposure × rate - switches × log rate). Fisher's information is Xᵀ W X, where W has
each row's expected switches times the squared slope of the log rate. It is summed on the device, or
by SciPy where the device is a CPU and that is faster. `CellRegression` does the same on rows that
were merged by tile.

Each kernel adds one block of rows to a total on the device. Rows are worked in the precision of
their heights, and summed in that of the coefficients.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float, Int

from .._devices import (
    accumulated,
    is_cpu,
    is_the_host,
    kernel_with,
    padded,
    padded_size,
    send,
    spread,
    sums_by_key,
)
from .._model import design
from .._model.design import rate_and_log_derivative
from .._model.model import Transition
from .._rows.chunks import slices
from .._rows.dataset import Dataset
from . import objective
from .columns import Columns
from .objective import Coef, Gradient, Matrix, Objective, SideBySide, one_at_a_time
from .sparse_design import Block, Cells, Design, cells_of, sparse_rows

# What `add_pass` sums along each column of the design.
_GRADIENT, _SWITCHES, _EXPOSURE, _EXPECTED = range(4)
_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

# With fewer products, SciPy does all the information of a fit in the time that compiling takes.
_PRODUCTS_WORTH_COMPILING = 4e6
# Up to this many columns for each entry of a row, a CPU multiplies faster than it scatters.
_COLUMNS_WORTH_MULTIPLYING = 2.5
_PRODUCTS_AT_ONCE = 1 << 22

# With many members, the work on this many rows still fits in a processor's cache.
_ROWS_IN_A_BATCH = 2048

ByMember = Float[Array, "n batch"]


class MemberCoef(NamedTuple):
    """Each member's coefficients and its weights for the groups, both padded with zeros."""

    coef: Float[Array, "room batch"]
    weights: Float[Array, "groups batch"] | None

    def weigh(self, block: Block, values: Float[Array, "*batch n"]) -> ByMember:
        """The values of cells come weighted already."""
        if values.ndim == 2:
            return values.T
        return values[:, None] * (1.0 if self.weights is None else self.weights[block.group])


def _dense(block: Block, room: int) -> Float[Array, "n room"]:
    rows = jnp.broadcast_to(jnp.arange(block.columns.shape[1])[None], block.columns.shape)
    return jnp.zeros((block.columns.shape[1], room)).at[rows, block.columns].add(block.heights)


def _predictor(block: Block, coef: Float[Array, "room batch"]) -> ByMember:
    (room, batch), (width, rows) = coef.shape, block.columns.shape
    if batch > 4 and block.exposure.ndim == 1 and room <= 32 * width:
        return _dense(block, room) @ coef

    def add(eta: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        column, height = entry
        picked = (coef[:, 0] if batch == 1 else coef).at[column].get(**_IN_BOUNDS)
        return eta + picked.astype(height.dtype).reshape(rows, batch) * height[:, None], None

    # On a CPU, the gradient of one gather for all entries is up to ten times slower.
    start = jnp.zeros((rows, batch), block.heights.dtype)
    return jax.lax.scan(add, start, (block.columns, block.heights), unroll=width <= 3)[0]


@kernel_with(static=(0,), scatters=True)
def add_pass(
    link: str, summed: Int[Array, ""], members: MemberCoef, total: Array, block: Block
) -> Float[Array, "room+1 batch"]:
    """Add the sum of something along each column, and then the loss. `summed` tells what."""
    eta, along_columns = jax.vjp(functools.partial(_predictor, block), members.coef)
    exposure = members.weigh(block, block.exposure).astype(eta.dtype)
    switches = members.weigh(block, block.switches).astype(eta.dtype)
    eta = jnp.where((exposure > 0) | (switches > 0), eta, 0.0)

    def losses(eta: ByMember) -> ByMember:
        return exposure * design.rate(link, eta) - switches * design.log_rate(link, eta)

    loss, derivative = jax.jvp(losses, (eta,), (jnp.ones_like(eta),))
    expected = exposure * design.rate(link, eta)
    each = jax.lax.select_n(summed, derivative, switches, exposure, expected)
    return total + jnp.vstack([*along_columns(each), loss.sum(axis=0, dtype=total.dtype)[None]])


# Cells are few, so for them the time to compile matters more.
_add_pass_over_cells = dataclasses.replace(add_pass, scatters=False)


def expected_and_slope(link: str, members: MemberCoef, block: Block) -> tuple[ByMember, Array]:
    rate, slope = rate_and_log_derivative(
        link, _predictor(block, members.coef).astype(members.coef.dtype)
    )
    return members.weigh(block, block.exposure) * rate, slope


def _row_weights(link: str, members: MemberCoef, block: Block) -> ByMember:
    """Return the diagonal of W."""
    expected, slope = expected_and_slope(link, members, block)
    return expected * slope**2


def _products(block: Block, stride: int | Array, i: Array, j: Array) -> tuple[Array, Array]:
    """Return the place in half of the information, and the product, of two entries of each row."""
    heights = block.heights.astype(float)
    half = jnp.where(i == j, 0.5, 1.0)[..., None]
    return block.columns[i] * stride + block.columns[j], heights[i] * heights[j] * half


@kernel_with(static=(0, 1), donated=(3,), scatters=True)
def _add_information(
    link: str, multiply: bool, members: MemberCoef, total: Array, block: Block
) -> Float[Array, "room*room batch"]:
    """Add half of Xᵀ W X. Its transpose is the other half."""
    weights, (room, batch) = _row_weights(link, members, block), members.coef.shape
    if multiply:
        rows = _dense(block, room)
        halves = jax.lax.map(lambda weight: rows.T @ (rows * weight[:, None] / 2), weights.T)
        return total + halves.reshape(batch, -1).T
    if batch == 1:
        total, weights = total[:, 0], weights[:, 0]

    def add(total: Array, pair: Array) -> tuple[Array, None]:
        place, product = _products(block, room, pair[0], pair[1])
        product = product if batch == 1 else product[:, None]
        return total.at[place].add(product * weights, **_IN_BOUNDS), None

    pairs = jnp.asarray(np.column_stack(np.triu_indices(len(block.columns))))
    return jax.lax.scan(add, total, pairs)[0].reshape(-1, batch)


@kernel_with(static=(0,))
def _information_entries(link: str, members: MemberCoef, block: Block) -> tuple[Array, Array]:
    """Return the terms of that half with their places, for a matrix too large to hold whole."""
    block = block._replace(columns=block.columns.astype(jnp.int64))
    places, products = _products(block, len(members.coef), *jnp.triu_indices(len(block.columns)))
    return places.ravel(), (products * _row_weights(link, members, block).T).reshape(-1, 1)


@kernel_with(static=(0,), donated=(3,), scatters=True)
def _add_scores(link: str, size: Array, members: MemberCoef, total: Array, block: Block) -> Array:
    """Add the log-likelihood's gradient in each group, flat over groups × size."""
    expected, slope = expected_and_slope(link, members, block)
    residual = ((block.switches[:, None] - expected) * slope)[:, 0]
    first = block.group * size  # pyright: ignore

    def add(total: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        column, height = entry
        return total.at[first + column].add(height * residual, **_IN_BOUNDS), None

    return jax.lax.scan(add, total, (block.columns, block.heights))[0]


@kernel_with(static=(0,))
def _add_group_totals(
    link: str, members: MemberCoef, total: Array, block: Block
) -> Float[Array, "2 groups"]:
    """Add each group's switches, and those expected of it."""
    counts = block.switches, expected_and_slope(link, members, block)[0][:, 0]
    return jnp.stack(
        [sums.at[block.group].add(count) for sums, count in zip(total, counts, strict=True)]
    )


def is_faster_on_host(products: int, size: int) -> bool:
    """Judge by the number of products. A sparse matrix needs a sort, at which XLA is slow."""
    return is_the_host() and (products < _PRODUCTS_WORTH_COMPILING or size > objective.DENSE_UP_TO)


def _information_on_device(
    link: str, members: MemberCoef, blocks: Iterable[Block], size: int
) -> Matrix:
    room, batch = members.coef.shape
    if size > objective.DENSE_UP_TO:
        half = sparse.csr_array((size, size))
        for block in blocks:
            places, sums = sums_by_key(*_information_entries(link, members, block))
            half += sparse.csr_array((sums[:, 0], np.divmod(places, room)), shape=(size, size))
        return sparse.csr_array(half + half.T)

    def add(total: Array, block: Block) -> Array:
        multiply = not is_cpu() or room <= _COLUMNS_WORTH_MULTIPLYING * len(block.columns)
        return _add_information(link, multiply, members, total, block)

    half = accumulated(add, np.zeros((room * room, batch)), blocks)
    half = half.T.reshape(batch, room, room)[:, :size, :size]
    return half + half.transpose(0, 2, 1)


def _by_multiplying(rows: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    dense = rows.toarray()
    scaled = (dense * root[:, None] for root in np.sqrt(weights).T)
    return np.stack([root_rows.T @ root_rows for root_rows in scaled])


def _by_products(rows: sparse.csr_array, weights: np.ndarray, width: int) -> np.ndarray:
    count, size = rows.shape  # pyright: ignore
    columns, heights = rows.indices.reshape(count, width), rows.data.reshape(count, width)
    total, stride = 0.0, max(1, _PRODUCTS_AT_ONCE // width**2)
    for first in range(0, count, stride):
        c, h = columns[first : first + stride], heights[first : first + stride]
        entries = (h[:, :, None] * h[:, None]).ravel(), (c[:, :, None] * size + c[:, None]).ravel()
        starts = np.arange(len(c) + 1, dtype=np.int32) * width**2
        products = sparse.csc_array((*entries, starts), shape=(size**2, len(c)))
        total += products @ weights[first : first + stride]
    return np.asarray(total).T.reshape(-1, size, size)


def _information_of_block(link: str, members: MemberCoef, block: Block) -> Matrix:
    (size, batch), width = members.coef.shape, len(block.columns)
    block = Block(*(None if array is None else np.asarray(array) for array in block))  # pyright: ignore
    # Padding, at the end of a block, has no exposure.
    used = slice(np.flatnonzero(np.atleast_2d(block.exposure).any(axis=0)).max(initial=0) + 1)
    rows = sparse_rows(block.columns[:, used], block.heights[:, used], size)
    rate, slope = rate_and_log_derivative(link, rows @ members.coef)
    weights = np.asarray(members.weigh(block, block.exposure))[used] * rate * slope**2
    if size > objective.DENSE_UP_TO:
        return rows.T @ rows.multiply(weights)
    if size <= (3 if batch > 1 else 12) * width and block.exposure.ndim == 1:
        return _by_multiplying(rows, weights)
    return _by_products(rows, weights, width)


def _information_on_host(
    link: str,
    coef: Float[np.ndarray, "size batch"],
    weights: np.ndarray | None,
    blocks: Iterable[Block],
) -> Matrix:
    (size, batch), members = coef.shape, MemberCoef(coef, weights)  # pyright: ignore
    is_sparse = size > objective.DENSE_UP_TO
    zero = sparse.csr_array((size, size)) if is_sparse else np.zeros((batch, size, size))
    return sum((_information_of_block(link, members, block) for block in blocks), zero)


class Regression(Objective):
    """The objective of one transition, and of those that share its coefficients."""

    def __init__(self, design: Design, link: str) -> None:
        self.design, self.link, self.size, self.rows = design, link, design.size, design.rows
        self.processes, self.groups, self.batch = design.data.processes, design.data.groups, 1
        if design.data.dtype is np.float32:
            self.tolerance = self.noise = 1e-7
        # The groups' weights, on the host and on the device.
        self._weights: tuple[np.ndarray, Array] | tuple[None, None] = None, None
        self._sample: list[Block] | None = None

    def blocks(self) -> Iterable[Block]:
        if self._sample is not None:
            return self._sample
        if self._weights[0] is None:
            return (block._replace(group=None) for block in self.design.blocks())
        blocks = zip(self.design.blocks(), self.design.entries(), strict=True)
        return (part for b, entry in blocks for part in slices(b, entry.used, _ROWS_IN_A_BATCH))

    def _members(self, coef: Coef) -> MemberCoef:
        return MemberCoef(send(padded(coef.T)), self._weights[1])

    def _adder(self, summed: int, members: MemberCoef) -> Callable[[Array, Block], Array]:
        kernel = _add_pass_over_cells if self.is_tiled else add_pass
        return functools.partial(kernel, self.link, send(np.int32(summed)), members)

    def _zero(self) -> np.ndarray:
        return np.zeros((padded_size(self.size) + 1, self.batch))

    def _loss(self, blocks: Iterable[Block], coef: Coef) -> np.ndarray:
        return accumulated(self._adder(_GRADIENT, self._members(coef)), self._zero(), blocks)

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        total = self.processes.total(self._loss(self.blocks(), coef))
        return total[-1], total[: self.size].T

    def _is_faster_on_host(self) -> bool:
        width = next((len(block.columns) for block in self.blocks()), 0)
        return is_faster_on_host(self.rows * width**2 * self.batch, self.size)

    def hessian(self, coef: Coef) -> Matrix:
        if self._is_faster_on_host():
            total = _information_on_host(self.link, coef.T, self._weights[0], self.blocks())
        else:
            total = _information_on_device(self.link, self._members(coef), self.blocks(), self.size)
        return self.processes.total(total)

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        members = self._members(np.zeros((self.batch, self.size)) if coef is None else coef)
        add_switches = self._adder(_SWITCHES, members)
        add_time = self._adder(_EXPOSURE if coef is None else _EXPECTED, members)

        def add(totals: tuple, block: Block) -> tuple:
            return add_switches(totals[0], block), add_time(totals[1], block)

        totals = accumulated(add, (self._zero(), self._zero()), self.blocks())
        switches, time = self.processes.total(np.stack(totals)[:, : self.size])
        return switches.T, time.T

    def scores(self, coef: Coef) -> np.ndarray:
        size, count = send(np.array(self.size)), self.groups * self.size
        add = functools.partial(_add_scores, self.link, size, self._members(coef))
        total = accumulated(add, np.zeros(padded_size(count)), self.design.blocks())
        return self.processes.joined(total[:count].reshape(self.groups, self.size))

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        add = functools.partial(_add_group_totals, self.link, self._members(coef))
        total = accumulated(add, np.zeros((2, padded_size(self.groups))), self.design.blocks())
        return {self.design.owner: self.processes.joined(total.T[: self.groups]).T}

    def weighted(self, weights: np.ndarray) -> Self:
        other = copy.copy(self)
        other.batch, other._weights = weights.shape[1], (weights, send(padded(weights)))
        return other

    def thinned(self, rows: int, switches: float) -> Self:
        other = copy.copy(self)
        other._sample = self.design.thinned(rows, switches)
        return other

    def minibatches(self) -> tuple[int, Iterator[Gradient]]:
        count = sum(1 for _ in self.blocks())

        def gradient(blocks: list[Block], coef: Coef) -> Coef:
            return self.processes.total(count * self._loss(blocks, coef)[: self.size].T)

        run = one_at_a_time(self.blocks, count)
        return max(self.processes.share(count)), (functools.partial(gradient, b) for b in run)


class CellRegression(Regression):
    """The regression on merged rows. They are so few that the host can do their bookkeeping."""

    is_tiled = True

    def __init__(self, design: Design, link: str, cells: list[Cells]) -> None:
        super().__init__(design, link)
        self.cells = cells
        self.rows = int(self.processes.total(np.array(sum(c.columns.shape[1] for c in cells))))
        self._weigh(np.ones((self.groups, 1)))

    def _weigh(self, weights: np.ndarray) -> None:
        self.batch = weights.shape[1]
        self._on_host = [
            Block(columns, heights, (exposure @ weights).T.copy(), (switches @ weights).T.copy())  # pyright: ignore
            for columns, heights, exposure, switches in self.cells
        ]
        self._sample = send(spread(self._on_host))

    def weighted(self, weights: np.ndarray) -> Self:
        other = copy.copy(self)
        other._weigh(weights)
        return other

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        totals = np.zeros((2, self.size, self.batch))
        for columns, heights, exposure, switches, _ in self._on_host:
            rows = sparse_rows(columns, heights, self.size)
            rate = 1.0 if coef is None else rate_and_log_derivative(self.link, rows @ coef.T)[0]
            totals += [rows.T @ switches.T, rows.T @ (exposure.T * rate)]
        switches, time = self.processes.total(totals)
        return switches.T, time.T

    def _by_group(self, coef: Coef) -> Iterator[tuple]:
        """Yield each block's design and slope, and its switches seen and expected by group."""
        for columns, heights, exposure, switches in self.cells:
            rows = sparse_rows(columns, heights, self.size)
            rate, slope = rate_and_log_derivative(self.link, rows @ coef[0])
            yield rows, slope + 0 * rate, switches, exposure.multiply(rate[:, None])

    def scores(self, coef: Coef) -> np.ndarray:
        total = sparse.csr_array((self.groups, self.size))
        for rows, slope, switches, expected in self._by_group(coef):
            total = total + (switches - expected).multiply(slope[:, None]).T @ rows
        return self.processes.joined(total.toarray())

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        total = np.zeros((self.groups, 2))
        for _, _, switches, expected in self._by_group(coef):
            total += np.column_stack([switches.sum(axis=0), expected.sum(axis=0)])
        return {self.design.owner: self.processes.joined(total).T}


def _regression(design: Design, link: str) -> Regression:
    cells = cells_of(design) if design.term.is_discrete else None
    if all(design.data.processes.share(cells is not None)) and cells is not None:
        return CellRegression(design, link, cells)
    return Regression(design, link)


def regression_of(columns: Columns, data: Dataset) -> Objective:
    """Return the objective of all the transitions that have these columns."""
    model = columns.model
    spans = columns.of.items()
    designs = [Design(model, owner, data, columns.shift[span]) for owner, span in spans]
    parts = [_regression(design, model.link) for design in designs]
    return parts[0] if len(parts) == 1 else SideBySide(parts)
