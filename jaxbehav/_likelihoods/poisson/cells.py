"""If a term is all tiles and levels, the rows that fall in the same ones merge into a cell."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float, Int

from ..._devices import accumulated, padded_size, sums_by_key
from ..._model.design import design
from ..._model.kernels import kernel_for
from ..._model.term import Term
from ..._rows.chunks import in_chunks
from ..._rows.dataset import Chunk
from .design import Design, View

_MOST_CELLS, _MOST_KEYS = 1 << 22, 1 << 62
_FEW_COLUMNS, _CELLS_AT_ONCE = 256, 2048


class Cells(NamedTuple):
    """Rows of the design, each with the sums of its cell in every group."""

    columns: Int[np.ndarray, "width n"]
    heights: Float[np.ndarray, "width n"]
    exposure: sparse.csr_array
    switches: sparse.csr_array


class _Sums(NamedTuple):
    """A key is a cell's number times the room for groups, plus a group."""

    keys: Int[np.ndarray, " found"]
    exposure: Float[np.ndarray, " found"]
    switches: Float[np.ndarray, " found"]


def _digits(term: Term, places: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a row: its part's first column, and how many values it can take."""
    offsets = np.cumsum([0] + [part.size for part in term.parts])[:-1]
    repeats = [places if part.is_pair else 1 for part in term.parts]
    return np.repeat(offsets, repeats), np.repeat([p.size + 1 for p in term.parts], repeats)


def _cell_count(term: Term, places: int) -> int:
    return math.prod(_digits(term, places)[1].tolist())


def _places(chunk: Chunk) -> int:
    return max((len(value) for value in chunk.values if value.ndim == 2), default=1)


def _keys(term: Term, groups: int, view: View, chunk: Chunk) -> Int[Array, " n"]:
    columns, heights = design(term, view.values(chunk), len(chunk.real))
    is_few = _cell_count(term, _places(chunk)) * groups <= _MOST_CELLS
    number = jnp.zeros(len(chunk.real), jnp.int32 if is_few else jnp.int64)
    digits = zip(columns, heights, *_digits(term, _places(chunk)), strict=True)
    for column, height, offset, radix in digits:
        number = number * int(radix) + jnp.where(height == 0, 0, column - int(offset) + 1)
    return number if chunk.tag is None else number * groups + chunk.tag


def _add_to_cells(
    term: Term, groups: int, totals: tuple[Array, Array], seen: tuple[View, Chunk]
) -> tuple[Array, Array]:
    view, chunk = seen
    keys = _keys(term, groups, view, chunk)
    exposure, switches = (total.at[keys] for total in totals)
    options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    return exposure.add(chunk.exposure, **options), switches.add(view.switches(chunk), **options)


def _keyed(term: Term, groups: int, view: View, chunk: Chunk) -> tuple[Array, Array]:
    values = jnp.stack([chunk.exposure, view.switches(chunk)], axis=1)
    return _keys(term, groups, view, chunk), values


def _chunks(design: Design, places: int) -> Iterator[tuple[View, Chunk]]:
    for pair, view in design.views.items():
        yield from ((view, chunk) for chunk in design.chunks(pair) if _places(chunk) == places)


def _dense_sums(design: Design, places: int, groups: int) -> _Sums:
    add = kernel_for(_add_to_cells, design.term, groups, scatters=True)
    zeros = tuple(np.zeros(_cell_count(design.term, places) * groups) for _ in range(2))
    exposure, switches = accumulated(add, zeros, _chunks(design, places))
    keys = np.flatnonzero((exposure > 0) | (switches > 0))
    return _Sums(keys, exposure[keys], switches[keys])


def _merged(parts: list[_Sums]) -> _Sums:
    keys, exposure, switches = map(np.concatenate, zip(*parts, strict=True))
    counts = (exposure > 0) | (switches > 0)
    keys, inverse = np.unique(keys[counts], return_inverse=True)
    return _Sums(keys, *(np.bincount(inverse, a[counts], len(keys)) for a in (exposure, switches)))


def _sparse_sums(design: Design, places: int, groups: int) -> _Sums | None:
    """None if merging the rows would save little."""
    keyed, parts = kernel_for(_keyed, design.term, groups), []
    is_vast = _cell_count(design.term, places) > _MOST_CELLS

    def are_too_many(sums: _Sums) -> bool:
        return is_vast and len(np.unique(sums.keys // groups)) > min(_MOST_CELLS, design.rows / 2)

    for view, chunk in _chunks(design, places):
        keys, sums = sums_by_key(*keyed(view, chunk))
        parts.append(_Sums(keys, *sums.T))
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


def _decoded(design: Design, places: int, groups: int, sums: _Sums) -> Iterator[Cells]:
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
    """The occupied cells, or None if they are too many."""
    groups = 1 if design.data.cutting.tagger is None else padded_size(design.data.groups)
    is_pair = any(part.is_pair for part in design.term.parts)
    found = []
    for places in dict.fromkeys(entry.places if is_pair else 1 for entry in design.entries()):
        keys = _cell_count(design.term, places) * groups
        summed = _dense_sums if keys <= _MOST_CELLS else _sparse_sums
        if keys >= _MOST_KEYS or (sums := summed(design, places, groups)) is None:
            return None
        found += _decoded(design, places, groups, sums)
    return found
