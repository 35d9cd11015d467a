"""The objective of one transition under the frame likelihood."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array

from ..._devices import accumulated, padded, padded_size, send, spread
from ..._model.links import rate_and_slope
from ..._model.model import Transition
from ..._rows.chunks import slices
from ..._rows.dataset import Dataset
from ..columns import Columns
from ..objective import Coef, Gradient, Matrix, Objective, SideBySide, one_at_a_time
from . import curvature, kernels
from .cells import Cells, cells_of
from .design import Block, Design
from .kernels import EXPECTED, EXPOSURE, SLOPE, SWITCHES, Members
from .matrices import sparse_rows

# With many members, the work on this many rows still fits in a processor's cache.
_ROWS_IN_A_BATCH = 2048


class Regression(Objective):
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

    def _members(self, coef: Coef) -> Members:
        return Members(send(padded(coef.T)), self._weights[1])

    def _adder(self, summed: int, members: Members) -> Callable[[Array, Block], Array]:
        kernel = kernels.add_pass_over_cells if self.is_tiled else kernels.add_pass
        return functools.partial(kernel, self.link, send(np.int32(summed)), members)

    def _zero(self) -> np.ndarray:
        return np.zeros((padded_size(self.size) + 1, self.batch))

    def _loss(self, blocks: Iterable[Block], coef: Coef) -> np.ndarray:
        return accumulated(self._adder(SLOPE, self._members(coef)), self._zero(), blocks)

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        total = self.processes.total(self._loss(self.blocks(), coef))
        return total[-1], total[: self.size].T

    def _is_faster_on_host(self) -> bool:
        width = next((len(block.columns) for block in self.blocks()), 0)
        return curvature.is_faster_on_host(self.rows * width**2 * self.batch, self.size)

    def curvature(self, coef: Coef) -> Matrix:
        if self._is_faster_on_host():
            total = curvature.on_host(self.link, coef.T, self._weights[0], self.blocks())
        else:
            total = curvature.on_device(self.link, self._members(coef), self.blocks(), self.size)
        return self.processes.total(total)

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        members = self._members(np.zeros((self.batch, self.size)) if coef is None else coef)
        add_switches = self._adder(SWITCHES, members)
        add_time = self._adder(EXPOSURE if coef is None else EXPECTED, members)

        def add(totals: tuple, block: Block) -> tuple:
            return add_switches(totals[0], block), add_time(totals[1], block)

        totals = accumulated(add, (self._zero(), self._zero()), self.blocks())
        switches, time = self.processes.total(np.stack(totals)[:, : self.size])
        return switches.T, time.T

    def scores(self, coef: Coef) -> np.ndarray:
        size, count = send(np.array(self.size)), self.groups * self.size
        add = functools.partial(kernels.add_scores, self.link, size, self._members(coef))
        total = accumulated(add, np.zeros(padded_size(count)), self.design.blocks())
        return self.processes.joined(total[:count].reshape(self.groups, self.size))

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        add = functools.partial(kernels.add_group_totals, self.link, self._members(coef))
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
    """The same on merged rows. They are so few that the host can do their bookkeeping."""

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
            rate = 1.0 if coef is None else rate_and_slope(self.link, rows @ coef.T)[0]
            totals += [rows.T @ switches.T, rows.T @ (exposure.T * rate)]
        switches, time = self.processes.total(totals)
        return switches.T, time.T

    def _by_group(self, coef: Coef) -> Iterator[tuple]:
        """Of each block: its design and slope, and its switches seen and expected by group."""
        for columns, heights, exposure, switches in self.cells:
            rows = sparse_rows(columns, heights, self.size)
            rate, slope = rate_and_slope(self.link, rows @ coef[0])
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
    """Of all the transitions that have these columns."""
    model = columns.model
    designs = [Design(model, owner, data, columns.shift[own]) for owner, own in columns.of.items()]
    parts = [_regression(design, model.link) for design in designs]
    return parts[0] if len(parts) == 1 else SideBySide(parts)
