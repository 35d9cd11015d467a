"""Chunks: rows in arrays of one length whatever the data's, so that kernels compile once.

These functions take any pytree of arrays whose last axis runs over the rows. A `Store` keeps chunks
on the device while there is room, and streams the rest from a temporary file.
"""

import dataclasses
import functools
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._devices import Kernel, is_the_host, kernel_with, spread, upload
from .._machine import one_ahead

# A CPU device takes over an array that starts at a multiple of this, without a copy.
_ALIGNMENT = 64
_COPIED_AT_ONCE = 512

Tree = TypeVar("Tree")
Result = TypeVar("Result")


class Filled(NamedTuple, Generic[Tree]):
    """A chunk, and how many of its rows are in use. The others are copies of used ones."""

    chunk: Tree
    used: int


def chunk_length(places: int) -> int:
    """Return the length of a chunk whose rows have this many places for neighbours."""
    return max(256, 16384 >> max(0, (places - 1).bit_length() - 2))


def length_of(rows: object) -> int:
    return jax.tree.leaves(rows)[0].shape[-1]


def taken(rows: Tree, index: np.ndarray | Array | slice) -> Tree:
    return jax.tree.map(lambda array: array[..., index], rows)


def joined(blocks: Sequence[Tree]) -> Tree:
    if len(blocks) == 1:
        return blocks[0]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *blocks)


def kind_of(rows: object) -> tuple:
    """Rows of one kind can share a chunk."""
    leaves, structure = jax.tree.flatten(rows)
    return structure, *((leaf.shape[:-1], leaf.dtype) for leaf in leaves)


def empty_for_upload(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


class _Filling:
    """A chunk on the host that still has room."""

    def __init__(self, like: object, length: int) -> None:
        leaves, self.structure = jax.tree.flatten(like)
        self.arrays = [empty_for_upload((*a.shape[:-1], length), a.dtype) for a in leaves]
        self.length, self.used = length, 0

    def fill_from(self, leaves: list[np.ndarray], first: int) -> int:
        """Take as many rows as fit, and give the number of the first that is left."""
        count = min(self.length - self.used, leaves[0].shape[-1] - first)
        for array, leaf in zip(self.arrays, leaves, strict=True):
            array[..., self.used : self.used + count] = leaf[..., first : first + count]
        self.used += count
        return first + count

    def finished(self) -> Filled:
        for array in self.arrays if self.used < self.length else ():
            array[..., self.used :] = array[..., self.used - 1 : self.used]
        return Filled(self.structure.unflatten(self.arrays), self.used)


def in_chunks(
    blocks: Iterable[Tree], length: int | Callable[[Tree], int]
) -> Iterator[Filled[Tree]]:
    """Pack blocks of any length into chunks, on the host. Only the last of a kind is not full."""
    filling: dict[tuple, _Filling] = {}
    for block in blocks:
        kind, leaves, first = kind_of(block), jax.tree.leaves(block), 0
        whole = length(block) if callable(length) else length
        while first < leaves[0].shape[-1]:
            if kind not in filling and first + whole <= leaves[0].shape[-1]:
                yield Filled(taken(block, slice(first, first + whole)), whole)
                first += whole
                continue
            if kind not in filling:
                filling[kind] = _Filling(block, whole)
            first = filling[kind].fill_from(leaves, first)
            if filling[kind].used == filling[kind].length:
                yield filling.pop(kind).finished()
    yield from (last.finished() for last in filling.values())


def mapped(kernel: Callable[[Tree], Result], rows: Tree, length: int) -> Result:
    """Apply a kernel to rows on the host, chunk by chunk, and bring the results back."""
    results = [(kernel(chunk), used) for chunk, used in in_chunks([rows], length)]
    return joined(
        [taken(jax.tree.map(np.asarray, result), slice(used)) for result, used in results]
    )


@kernel_with(static=(2,))
def _slice(chunk: Tree, first: int, length: int) -> Tree:
    return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, length, -1), chunk)


def slices(chunk: Tree, used: int, length: int) -> Iterator[Tree]:
    """Cut the used part of a chunk on the device into shorter ones, of a length that divides it."""
    if length >= length_of(chunk):
        yield chunk
    else:
        yield from (spread(_slice(chunk, first, length)) for first in range(0, used, length))


@Kernel
def _copy_rows(
    into: Tree, chunk: Tree, places: Int[Array, " copied"], index: Int[Array, " copied"]
) -> Tree:
    return jax.tree.map(lambda a, b: a.at[..., places].set(b[..., index]), into, chunk)


class WeightedChunk(NamedTuple, Generic[Tree]):
    """A chunk of chosen rows, with a weight for each. Those not in use have weight zero."""

    chunk: Tree
    used: int
    weight: Float[np.ndarray, " n"]


def _copied(into: Tree, chunk: Tree, places: np.ndarray, index: np.ndarray) -> Tree:
    if not is_the_host():
        both = (np.resize(numbers, _COPIED_AT_ONCE).astype(np.int32) for numbers in (places, index))
        return spread(_copy_rows(into, chunk, *both))
    # Here NumPy reads the device's own memory, which saves compiling a kernel.
    for room, array in zip(jax.tree.leaves(into), jax.tree.leaves(chunk), strict=True):
        room[..., places] = np.asarray(array)[..., index]
    return into


def _empty_like(chunk: Tree) -> WeightedChunk[Tree]:
    room = jax.tree.map(np.array, chunk) if is_the_host() else chunk
    return WeightedChunk(room, 0, np.zeros(length_of(chunk)))


def _with_more(
    sampled: WeightedChunk, chunk: object, index: np.ndarray, weight: np.ndarray
) -> WeightedChunk:
    places = np.arange(sampled.used, sampled.used + len(index))
    sampled.weight[places] = weight
    fuller = _copied(sampled.chunk, chunk, places, index)
    return WeightedChunk(fuller, sampled.used + len(index), sampled.weight)


def sampled(choices: Iterable[tuple[Tree, np.ndarray, np.ndarray]]) -> list[WeightedChunk[Tree]]:
    """Gather rows into new chunks, without their leaving the device.

    Each choice is a chunk, the numbers of the rows to take from it, and their weights.
    """
    full, filling = [], {}
    for chunk, index, weight in choices:
        # Rows with more neighbours come in shorter chunks, and each length has its own kernels.
        length = length_of(chunk)
        kind = kind_of(chunk), length
        while len(index):
            current = filling.pop(kind, None) or _empty_like(chunk)
            count = min(_COPIED_AT_ONCE, length - current.used)
            current = _with_more(current, chunk, index[:count], weight[:count])
            index, weight = index[count:], weight[count:]
            if current.used == length:
                full.append(current)
            else:
                filling[kind] = current
    return full + list(filling.values())


@dataclasses.dataclass(frozen=True)
class _OnDisk:
    """The place of an array in a store's file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Store(Generic[Tree]):
    """Chunks by number. Those past `room`, which is in bytes, are kept in a file."""

    def __init__(self, room: float) -> None:
        self._room, self._lock = room, threading.Lock()
        self._chunks: list[Tree] = []
        # This many of them, the first ones, are on the device.
        self._resident = 0

    def __len__(self) -> int:
        return len(self._chunks)

    @functools.cached_property
    def _file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(prefix="jaxbehav-")

    def add(self, chunk: Tree) -> int:
        """Keep a chunk that is on the device, and give its number."""
        self._room -= sum(leaf.nbytes for leaf in jax.tree.leaves(chunk))
        self._chunks.append(chunk if self._room >= 0 else jax.tree.map(self._write, chunk))
        self._resident += self._room >= 0
        return len(self._chunks) - 1

    def _write(self, array: Array) -> _OnDisk:
        offset = self._file.seek(0, os.SEEK_END)
        self._file.write(np.ascontiguousarray(array).data)
        return _OnDisk(offset, array.shape, array.dtype)

    def _read(self, place: _OnDisk) -> np.ndarray:
        array = empty_for_upload(place.shape, place.dtype)
        with self._lock:
            self._file.seek(place.offset)
            self._file.readinto(array.data)  # pyright: ignore
        return array

    def _load(self, chunk: Tree) -> Tree:
        return upload(jax.tree.map(self._read, chunk))

    def chunks(
        self, numbers: Sequence[int], part: Callable[[Tree], Tree] = lambda chunk: chunk
    ) -> Iterator[Tree]:
        """Yield the chunks with these rising numbers, on the device. Only `part` is loaded."""
        yield from (part(self._chunks[n]) for n in numbers if n < self._resident)
        if on_disk := [part(self._chunks[n]) for n in numbers if n >= self._resident]:
            yield from one_ahead(map(self._load, on_disk))
