"""Chunks that stay on the device while there is room. The rest stream from a temporary file."""

import dataclasses
import functools
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Generic

import jax
import numpy as np
from jaxtyping import Array

from .._devices import upload
from .._machine import one_ahead
from .chunks import Tree, empty_for_upload


@dataclasses.dataclass(frozen=True)
class _OnDisk:
    """It stands in for an array."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Store(Generic[Tree]):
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
        """The chunks with these rising numbers, on the device. Only `part` of each is loaded."""
        yield from (part(self._chunks[n]) for n in numbers if n < self._resident)
        if on_disk := [part(self._chunks[n]) for n in numbers if n >= self._resident]:
            yield from one_ahead(map(self._load, on_disk))
