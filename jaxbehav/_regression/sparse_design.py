"""The design matrix: the basis functions at each row, of which few are not zero.

A `Design` makes that of one transition on the device, block by block, from a dataset. `design_at`
and `design_in` bring one to the host, for answers that are given row by row. If a term is all tiles
and levels, `cells_of` merges the rows that fall in the same ones into a cell.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._devices import (
    Kernel,
    accumulated,
    is_the_host,
    padded,
    padded_size,
    room_for_cache,
    send,
    sums_by_key,
)
from .._model.animal import Scene
from .._model.categories import CategoricalBasis, Factor
from .._model.design import design, is_missing, values_of
from .._model.kernels import kernel_for
from .._model.model import Model, Transition, sharers
from .._model.term import Local, Sum, Term, evolve
from .._rows.binding import distinct_values
from .._rows.chunks import chunk_length, in_chunks, mapped, sampled
from .._rows.dataset import Chunk, ChunkRecord, Dataset
from .._rows.plan import level_names, require_known_levels

# The length of the chunks in which a short table is evaluated.
_FEW_ROWS = 1024
# Up to `_MOST_CELLS` keys index an array. More are sorted, as long as they fit in an integer.
_MOST_CELLS, _MOST_KEYS = 1 << 22, 1 << 62
_FEW_COLUMNS, _CELLS_AT_ONCE = 256, 2048


class Block(NamedTuple):
    """Rows of the design: where each is not zero, its heights there, and what it stands for."""

    columns: Int[Array, "width n"]
    heights: Float[Array, "width n"]
    exposure: Float[Array, "*batch n"]
    switches: Float[Array, "*batch n"]
    group: Int[Array, " n"] | None = None


class _Levels(NamedTuple):
    """Each raw value's position among a term's levels. Codes need no list of the raw values."""

    raw: Float[Array, " distinct"] | None
    positions: Float[Array, " distinct"]

    def of(self, value: Float[Array, " n"]) -> Float[Array, " n"]:
        if self.raw is None:
            return self.positions[jnp.nan_to_num(value).astype(jnp.int32)]
        return self.positions[jnp.searchsorted(self.raw, value, method="scan_unrolled")]


class TransitionView(NamedTuple):
    """How one transition sees a chunk: which switches are its own, and what it mirrors."""

    target: Int[Array, ""]
    signs: dict[str, Float[Array, ""]]
    levels: dict[str, _Levels]

    def values(self, chunk: Chunk) -> dict[str, Float[Array, "*places n"]]:
        """Return the values by `Basis.key`. The chunk has them in the sorted order of those."""
        values = {}
        for key, raw in zip(sorted(self.signs), chunk.values, strict=True):
            value = self.levels[key].of(raw) if key in self.levels else raw * self.signs[key]
            values[key] = jnp.where(jnp.broadcast_to(chunk.real, value.shape), value, jnp.nan)
        return values

    def switches(self, chunk: Chunk) -> Float[Array, " n"]:
        return chunk.switches[self.target].astype(chunk.exposure.dtype)


def structure_of(term: Term) -> Term:
    """Strip a term of its coefficients and functions, so that kernels compile once for it."""
    parts = [evolve(part, coef=None) for part in term.parts]
    return Sum(
        tuple(
            part.with_factors(
                tuple(evolve(b, covariate=evolve(b.covariate, fn=None)) for b in part.factors)
            )
            for part in parts
        )
    )


def _block(
    term: Term, shift: Array, dtype: type, view: TransitionView, chunk: Chunk
) -> tuple[Array, ...]:
    columns, heights = design(term, view.values(chunk), len(chunk.real))
    return columns, (heights - shift[columns]).astype(dtype), view.switches(chunk)


@Kernel
def _times(values: Array, weight: Array | np.ndarray) -> Array:
    return values * weight


def _weighted(block: Block, weight: np.ndarray) -> Block:
    multiply = np.multiply if is_the_host() else _times
    exposure, switches = (multiply(values, weight) for values in (block.exposure, block.switches))
    return Block(block.columns, block.heights, exposure, switches)  # pyright: ignore


def _levels(basis: CategoricalBasis, data: Dataset, source: str) -> _Levels:
    coded = dict(data.names.levels).get(basis.field)
    if coded is not None and not isinstance(basis, Factor):
        return _Levels(None, padded(1.0 * basis.positions(coded)))  # pyright: ignore
    raw = distinct_values(data, basis, (source,))
    names = level_names(basis, data.names, raw)
    if isinstance(basis, Factor):
        require_known_levels(basis, names)
    positions = padded(1.0 * basis.positions(names if coded is None else coded))
    return _Levels(padded(raw, np.inf) if coded is None else None, positions)  # pyright: ignore


class Design:
    """The rows of a transition, and of those that share its coefficients.

    `shift` is subtracted from the columns of the focal animal's linear terms, so that a covariate
    far from zero loses no precision.
    """

    def __init__(self, model: Model, owner: Transition, data: Dataset, shift: np.ndarray) -> None:
        self.owner, self.data, self.size = owner, data, len(shift)
        self.term = structure_of(model.rates[owner])
        self._bases = dict(sorted({basis.key: basis for basis in model.rates[owner].bases}.items()))
        self._indices = [data.index(basis) for basis in self._bases.values()]
        self.views = {pair: self._view(pair, mirror) for pair, mirror in sharers(model, owner)}
        self.rows = sum(data.count(source) for source, _ in self.views)
        self._kernel = kernel_for(_block, self.term, shift, data.dtype)
        self._cached: list[Block] | None = None

    def _view(self, pair: Transition, mirror: tuple[str, ...]) -> TransitionView:
        signs = {key: np.array(-1.0 if key in mirror else 1.0) for key in self._bases}
        categories = {k: b for k, b in self._bases.items() if isinstance(b, CategoricalBasis)}
        levels = {key: _levels(basis, self.data, pair[0]) for key, basis in categories.items()}
        target = np.array(self.data.names.states.index(pair[1]))
        return send(TransitionView(target, signs, levels))  # pyright: ignore

    def term_part(self, chunk: Chunk) -> Chunk:
        """Keep only this term's values, in the order that a `TransitionView` takes them."""
        return chunk._replace(values=[chunk.values[index] for index in self._indices])

    def chunks(self, pair: Transition) -> Iterator[Chunk]:
        return map(self.term_part, self.data.chunks(pair[0], self._indices))

    def entries(self) -> list[ChunkRecord]:
        """Return a record for each of `blocks`."""
        return [record for source, _ in self.views for record in self.data.entries(source)]

    def block(self, pair: Transition, chunk: Chunk) -> Block:
        columns, heights, switches = self._kernel(self.views[pair], chunk._replace(tag=None))
        return Block(columns, heights, chunk.exposure, switches, chunk.tag)

    def blocks(self) -> Iterator[Block]:
        """They are kept after the first pass, if there is room."""
        if self._cached is not None:
            yield from self._cached
            return
        kept: list[Block] | None = []
        for pair in self.views:
            for chunk in self.chunks(pair):
                block = self.block(pair, chunk)
                size = self.rows * (12 * len(block.columns) + 8)
                if kept is not None and size <= room_for_cache():
                    kept.append(block)
                else:
                    kept = None
                yield block
        self._cached = kept

    def _choices(
        self, pair: Transition, probabilities: np.ndarray, random: np.random.Generator
    ) -> Iterator[tuple[Chunk, np.ndarray, np.ndarray]]:
        """`probabilities` are those of keeping a row without a switch, and one with."""
        target = self.data.names.states.index(pair[1])
        for chunk, record in zip(self.chunks(pair), self.data.entries(pair[0]), strict=True):
            switched = record.switched[record.targets == target]
            draws = random.random(record.used, np.float32)
            is_kept = draws < probabilities[0]
            is_kept[switched] = draws[switched] < probabilities[1]
            kept = np.flatnonzero(is_kept)
            is_switch = np.zeros(record.used, np.int8)
            is_switch[switched] = 1
            yield chunk._replace(tag=None), kept, 1 / probabilities[is_switch[kept]]

    def thinned(self, rows: int, switches: float) -> list[Block]:
        """Sample about `rows` rows, half of them switches, weighted to stand for all of them."""
        probabilities = np.minimum(1.0, [rows / 2 / self.rows, rows / 2 / switches])
        random, blocks = np.random.default_rng(0), []
        for pair in self.views:
            for chunk, _, weight in sampled(self._choices(pair, probabilities, random)):
                block = self.block(pair, chunk)
                blocks.append(_weighted(block, weight))
        return blocks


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
    """Return the columns and heights at these values of the covariates, by `Basis.key`."""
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
    """Return the columns, the heights, and which rows lack a covariate."""
    return mapped(kernel_for(_design_in, term, mirror), scene, chunk_length(len(scene.present)))  # pyright: ignore


def values_at(
    term: Term, data: Dataset, rows: Chunk, mirror: tuple[str, ...]
) -> dict[str, np.ndarray]:
    """Return a term's values at some rows of a dataset that are on the host."""
    values = {}
    for key, basis in {basis.key: basis for basis in term.bases}.items():
        value = np.asarray(rows.values[data.index(basis)])
        if isinstance(basis, CategoricalBasis):
            raw, inverse = np.unique(value, return_inverse=True)
            names = level_names(basis, data.names, raw)
            if isinstance(basis, Factor):
                require_known_levels(basis, names)
            value = basis.positions(names)[inverse].astype(np.float64)
        values[key] = -value if key in mirror else value
    return values


class Cells(NamedTuple):
    """Rows of the design, each with the sums of its cell in every group."""

    columns: Int[np.ndarray, "width n"]
    heights: Float[np.ndarray, "width n"]
    exposure: sparse.csr_array
    switches: sparse.csr_array


class _CellSums(NamedTuple):
    """A key is a cell's number times the room for groups, plus a group."""

    keys: Int[np.ndarray, " distinct"]
    exposure: Float[np.ndarray, " distinct"]
    switches: Float[np.ndarray, " distinct"]


def _digits(term: Term, places: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each entry of a row its part's first column, and how many values it can take."""
    offsets = np.cumsum([0] + [part.size for part in term.parts])[:-1]
    repeats = [places if part.is_pair else 1 for part in term.parts]
    return np.repeat(offsets, repeats), np.repeat([p.size + 1 for p in term.parts], repeats)


def _cell_count(term: Term, places: int) -> int:
    return math.prod(_digits(term, places)[1].tolist())


def _places(chunk: Chunk) -> int:
    return max((len(value) for value in chunk.values if value.ndim == 2), default=1)


def _keys(term: Term, groups: int, view: TransitionView, chunk: Chunk) -> Int[Array, " n"]:
    """Number each row's cell and group, with a digit of mixed radix for each entry of the row."""
    columns, heights = design(term, view.values(chunk), len(chunk.real))
    is_few = _cell_count(term, _places(chunk)) * groups <= _MOST_CELLS
    number = jnp.zeros(len(chunk.real), jnp.int32 if is_few else jnp.int64)
    digits = zip(columns, heights, *_digits(term, _places(chunk)), strict=True)
    for column, height, offset, radix in digits:
        number = number * int(radix) + jnp.where(height == 0, 0, column - int(offset) + 1)
    return number if chunk.tag is None else number * groups + chunk.tag


def _add_to_cells(
    term: Term, groups: int, totals: tuple[Array, Array], seen: tuple[TransitionView, Chunk]
) -> tuple[Array, Array]:
    view, chunk = seen
    keys = _keys(term, groups, view, chunk)
    exposure, switches = (total.at[keys] for total in totals)
    options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return exposure.add(chunk.exposure, **options), switches.add(view.switches(chunk), **options)


def _keyed(term: Term, groups: int, view: TransitionView, chunk: Chunk) -> tuple[Array, Array]:
    values = jnp.stack([chunk.exposure, view.switches(chunk)], axis=1)
    return _keys(term, groups, view, chunk), values


def _chunks(design: Design, places: int) -> Iterator[tuple[TransitionView, Chunk]]:
    for pair, view in design.views.items():
        yield from ((view, chunk) for chunk in design.chunks(pair) if _places(chunk) == places)


def _dense_sums(design: Design, places: int, groups: int) -> _CellSums:
    add = kernel_for(_add_to_cells, design.term, groups, scatters=True)
    zeros = tuple(np.zeros(_cell_count(design.term, places) * groups) for _ in range(2))
    exposure, switches = accumulated(add, zeros, _chunks(design, places))
    keys = np.flatnonzero((exposure > 0) | (switches > 0))
    return _CellSums(keys, exposure[keys], switches[keys])


def _merged(parts: list[_CellSums]) -> _CellSums:
    keys, exposure, switches = map(np.concatenate, zip(*parts, strict=True))
    counts = (exposure > 0) | (switches > 0)
    keys, inverse = np.unique(keys[counts], return_inverse=True)
    sums = (np.bincount(inverse, values[counts], len(keys)) for values in (exposure, switches))
    return _CellSums(keys, *sums)


def _sparse_sums(design: Design, places: int, groups: int) -> _CellSums | None:
    """Sum by sorting the keys. The result is None if merging the rows would save little."""
    keyed, parts = kernel_for(_keyed, design.term, groups), []
    is_vast = _cell_count(design.term, places) > _MOST_CELLS

    def are_too_many(sums: _CellSums) -> bool:
        return is_vast and len(np.unique(sums.keys // groups)) > min(_MOST_CELLS, design.rows / 2)

    for view, chunk in _chunks(design, places):
        keys, sums = sums_by_key(*keyed(view, chunk))
        parts.append(_CellSums(keys, *sums.T))
        if sum(len(part.keys) for part in parts) > 2 * len(parts[0].keys) + (1 << 16):
            parts = [_merged(parts)]
            if are_too_many(parts[0]):
                return None
    return None if are_too_many(total := _merged(parts)) else total


def _cells_at_once(design: Design, places: int) -> int:
    """It follows from the term alone, so that new data compile nothing."""
    room = padded_size(design.size)
    if room > _FEW_COLUMNS:
        return _CELLS_AT_ONCE
    return room if _cell_count(design.term, places) <= 2 * room else _FEW_COLUMNS


def _decoded(design: Design, places: int, groups: int, sums: _CellSums) -> Iterator[Cells]:
    offsets, radices = _digits(design.term, places)
    numbers, cell = np.unique(sums.keys // groups, return_inverse=True)
    at, shape = (cell, sums.keys % groups), (len(numbers), design.data.groups)
    exposure, switches = (sparse.csr_array((a, at), shape=shape) for a in sums[1:])
    for index, used in in_chunks([np.arange(len(numbers))], _cells_at_once(design, places)):
        digits = np.array(np.unravel_index(numbers[index], radices))
        columns = (offsets[:, None] + np.maximum(digits - 1, 0)).astype(np.int32)
        real = sparse.diags_array((np.arange(len(index)) < used) * 1.0)
        yield Cells(columns, (digits > 0) * 1.0, real @ exposure[index], real @ switches[index])


def cells_of(design: Design) -> list[Cells] | None:
    """Return the occupied cells, or None if they are too many."""
    groups = 1 if design.data.cutting.tagger is None else padded_size(design.data.groups)
    is_pair = any(part.is_pair for part in design.term.parts)
    cells = []
    for places in dict.fromkeys(record.places if is_pair else 1 for record in design.entries()):
        keys = _cell_count(design.term, places) * groups
        summed = _dense_sums if keys <= _MOST_CELLS else _sparse_sums
        if keys >= _MOST_KEYS or (sums := summed(design, places, groups)) is None:
            return None
        cells += _decoded(design, places, groups, sums)
    return cells
