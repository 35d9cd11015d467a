"""The sparse design of one set of coefficients: a row per node, or per cell if all is tiled."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array

from ..._model.categories import Categorical, Factor
from ..._model.design import design, is_missing, values_of
from ..._model.kernels import kernel
from ..._model.model import Model, Transition, sharers
from ..._model.scene import Scene
from ..._model.term import Sum, Term, evolve
from ..._rows.dataset import Dataset, Piece
from ..._rows.plan import level_names, require_known_levels
from ..._rows.rows import chunk_length, in_chunks

_MOST_CELLS = 1 << 22
_CELLS_AT_ONCE = 2048
CACHED_BYTES = 500e6


class Block(NamedTuple):
    """Rows of the design. `exposure` and `count` have a value per row, or are rows × groups."""

    columns: Any
    heights: Any
    exposure: Any
    count: Any
    group: np.ndarray | None

    def matrix(self, size: int) -> sparse.csr_array:
        width, rows = self.columns.shape
        entries = np.asarray(self.heights, np.float64).T.ravel(), np.asarray(self.columns).T.ravel()
        starts = np.arange(rows + 1, dtype=np.int32) * width
        return sparse.csr_array((*entries, starts), shape=(rows, size))


def structure_of(term: Term) -> Term:
    """The term without coefficients or functions, so that kernels compile once for it."""
    parts = [evolve(part, coef=None) for part in term.parts]
    return Sum(
        tuple(
            part.with_factors(
                tuple(evolve(b, covariate=evolve(b.covariate, fn=None)) for b in part.factors)
            )
            for part in parts
        )
    )


@kernel
def centered_design(term: Term, values: dict[str, Array], shift: Any, rows: int) -> tuple:
    columns, heights = design(term, values, rows)
    return columns, heights - shift[columns]


@kernel
def _scene_design(term: Term, scene: Scene, mirror: tuple[str, ...]) -> tuple:
    values, count = values_of(term, scene, mirror), scene.present.shape[1]
    return *design(term, values, count), is_missing(values, count)


def design_in(term: Term, scene: Scene, mirror: tuple[str, ...]) -> list[np.ndarray]:
    """Columns, heights, and which rows lack a covariate."""
    chunks = in_chunks(scene, chunk_length(len(scene.present)))
    results = [(_scene_design(term, chunk, mirror), used) for chunk, used in chunks]
    return [
        np.concatenate([np.asarray(result[i])[..., :used] for result, used in results], axis=-1)
        for i in range(3)
    ]


def _digits(term: Term, places: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a tiled row: its part's first column, and how many values it can take."""
    offsets = np.cumsum([0] + [part.size for part in term.parts])[:-1]
    repeats = [places if part.is_pair else 1 for part in term.parts]
    return np.repeat(offsets, repeats), np.repeat([p.size + 1 for p in term.parts], repeats)


def _cell_count(term: Term, places: int) -> int:
    return math.prod(_digits(term, places)[1].tolist())


@kernel
def _cell_numbers(term: Term, values: dict[str, Array], rows: int, places: int) -> Array:
    columns, heights = design(term, values, rows)
    number = jnp.zeros(rows, jnp.int32 if _cell_count(term, places) <= _MOST_CELLS else jnp.int64)
    for column, height, offset, radix in zip(columns, heights, *_digits(term, places), strict=True):
        number = number * int(radix) + jnp.where(height == 0, 0, column - int(offset) + 1)
    return number


def _places(values: dict[str, np.ndarray]) -> int:
    return max((len(value) for value in values.values() if value.ndim == 2), default=1)


class Rows:
    """The rows of a transition and of those that share its coefficients.

    `shift` is subtracted from the columns of own linear terms, so that a covariate far from zero
    loses no precision. `groups` counts the values of the dataset_of's tags.
    """

    def __init__(
        self, model: Model, owner: Transition, data: Dataset, shift: np.ndarray, groups: int = 1
    ) -> None:
        self.term, self.data, self.shift, self.groups = model.rates[owner], data, shift, groups
        self.structure, self.size = structure_of(self.term), len(shift)
        self.sharers = sharers(model, owner)
        self.nodes = sum(data.count(pair[0]) for pair, _ in self.sharers)
        self.is_tiled = self.term.is_discrete
        self._indices = {basis.key: (basis, data.index(basis)) for basis in self.term.bases}
        self._cached: list[Block] | None = None

    def values(self, piece: Piece, mirror: tuple[str, ...]) -> dict[str, np.ndarray]:
        values = {}
        for key, (basis, index) in self._indices.items():
            value = piece.values[index]
            if isinstance(basis, Categorical):
                raw, inverse = np.unique(value, return_inverse=True)
                names = level_names(basis, self.data.reading.names, raw)
                if isinstance(basis, Factor):
                    require_known_levels(basis, names)
                value = basis.positions(names)[inverse].astype(np.float64)
            values[key] = -value if key in mirror else value
        return values

    def _pieces(self) -> Iterator[tuple[Piece, tuple[str, ...], np.ndarray]]:
        wanted = [index for _, index in self._indices.values()]
        for (source, target), mirror in self.sharers:
            code = self.data.reading.names.states.index(target)
            for piece in self.data.pieces(source, wanted):
                yield piece, mirror, piece.target == code

    def node_blocks(
        self, piece: Piece, mirror: tuple[str, ...], count: np.ndarray
    ) -> Iterator[Block]:
        values = self.values(piece, mirror)
        length = chunk_length(_places(values))
        for (chunk, *weights, tag), used in in_chunks(
            (values, piece.exposure, count, piece.tag), length
        ):
            if used < length:
                weights = [weight * (np.arange(length) < used) for weight in weights]
            columns, heights = centered_design(self.structure, chunk, self.shift, length)
            heights = heights if self.data.dtype is np.float64 else heights.astype(self.data.dtype)
            yield Block(columns, heights, weights[0], weights[1].astype(np.float64), tag)

    def _numbered(self) -> Iterator[tuple[Piece, np.ndarray, int, np.ndarray | None]]:
        """Each piece, its switches, its places for neighbours, and its cells, if not too many."""
        for piece, mirror, switched in self._pieces():
            values = self.values(piece, mirror)
            places, number = _places(values), None
            if _cell_count(self.term, places) < 1 << 62:
                length = 4 * chunk_length(places)
                numbers = [
                    _cell_numbers(self.structure, chunk, length, places)
                    for (chunk, _), _ in in_chunks((values, switched), length)
                ]
                number = np.concatenate(numbers)[: len(switched)]
            yield piece, switched, places, number

    def _occupied(self, places: int) -> np.ndarray | None:
        """The cells that hold a node, or None if merging the nodes would save little."""
        found = np.empty(0, np.int64)
        for _, _, own, number in self._numbered():
            found = np.union1d(found, number) if own == places and number is not None else found
            if number is None or len(found) > min(_MOST_CELLS, self.nodes / 2):
                return None
        return found

    def _cell_blocks(self) -> list[Block] | None:
        """Counts and exposures by cell and group, or None if the cells are too many."""
        totals, occupied = {}, {}
        for piece, switched, places, number in self._numbered():
            cells, length = _cell_count(self.term, places), 4 * chunk_length(places)
            if cells > _MOST_CELLS and places not in occupied:
                occupied[places] = self._occupied(places)
            if number is None or occupied.get(places, ()) is None:
                return None
            if places in occupied:
                number, cells = np.searchsorted(occupied[places], number), len(occupied[places])
            if piece.tag is None and cells <= 4 * length:
                sums = [
                    np.bincount(number, piece.exposure, cells),
                    np.bincount(number[switched], None, cells),
                ]
                sums = [sparse.csr_array(total[:, None].astype(np.float64)) for total in sums]
            else:
                at = number, np.zeros_like(number) if piece.tag is None else piece.tag
                shape = cells, self.groups
                sums = [
                    sparse.csr_array((w, at), shape=shape) for w in (piece.exposure, switched * 1.0)
                ]
            totals[places] = [a + b for a, b in zip(sums, totals.get(places, (0, 0)), strict=True)]
        return [
            block
            for places, sums in totals.items()
            for block in self._decode(places, occupied.get(places), *sums)
        ]

    def _decode(self, places: int, numbers: Any, exposure: Any, count: Any) -> Iterator[Block]:
        """`numbers` has the cell of each row of the sums, unless there is a row for every cell."""
        offsets, radices = _digits(self.term, places)
        occupied = np.flatnonzero(np.asarray((exposure + count).sum(axis=1)))
        length = _CELLS_AT_ONCE if self.size > 256 else _CELLS_AT_ONCE // 8
        for cells, used in in_chunks(occupied, length) if occupied.size else ():
            digits = np.array(
                np.unravel_index(cells if numbers is None else numbers[cells], radices)
            )
            columns = (offsets[:, None] + np.maximum(digits - 1, 0)).astype(np.int32)
            real = sparse.diags_array((np.arange(length) < used) * 1.0)
            yield Block(
                columns, (digits > 0) * 1.0, real @ exposure[cells], real @ count[cells], None
            )

    def blocks(self) -> Iterator[Block]:
        if self.is_tiled and self._cached is None:
            self._cached = self._cell_blocks()
            self.is_tiled = all(self.data.processes.share(self._cached is not None))
        if self._cached is not None:
            yield from self._cached
            return
        kept: list[Block] | None = []
        for piece in self._pieces():
            for block in self.node_blocks(*piece):
                if kept is not None and self.nodes * (12 * len(block.columns) + 16) <= CACHED_BYTES:
                    kept.append(block)
                else:
                    kept = None
                yield block
        self._cached = kept

    def thinned(self, rows: int, switches: float) -> list[Block]:
        """About `rows` rows whose weighted likelihood is close to that of all of them."""
        keep_switch, keep_other = min(1.0, rows / 2 / switches), rows / 2 / self.nodes
        random, pieces = np.random.default_rng(0), {}
        for piece, mirror, switched in self._pieces():
            chance = np.where(switched, keep_switch, keep_other)
            kept = np.flatnonzero(random.random(len(chance), np.float32) < chance)
            piece = jax.tree.map(lambda array, kept=kept: array[..., kept], piece)
            weighted = (
                piece._replace(exposure=piece.exposure / chance[kept]),
                switched[kept] / chance[kept],
            )
            shapes = tuple(value.shape[:-1] for value in jax.tree.leaves(piece.values))
            pieces.setdefault((mirror, shapes), []).append(weighted)
        blocks = []
        for (mirror, _), parts in pieces.items():
            piece, count = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)
            blocks += self.node_blocks(piece, mirror, count)
        return blocks
