"""Numeric arrays in MATLAB's version 5 to 7 files, inflated only as far as the limits allow."""

import struct
import zlib
from collections.abc import Iterator

import numpy as np

from .._errors import InputError
from . import limits

_MATRIX, _COMPRESSED = 14, 15
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMERIC_CLASSES = range(6, 16)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:
            # A small element packs its size beside its type, and its data into the same 8 bytes.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def read_matrices(data: bytes) -> dict[str, np.ndarray]:
    """The real numeric arrays in a MAT file. Cells, structs and objects are passed over."""
    order = "<" if data[126:128] == b"IM" else ">"
    held, expanded = {}, 0
    for kind, body in _elements(memoryview(data)[128:], order):
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(body, 8)
            kind, size = struct.unpack(f"{order}II", start)
            expanded += size
            limits.check_expansion(expanded, len(data))
            body = memoryview(zlib.decompressobj().decompress(body, size + 8))[8:]
        if kind != _MATRIX:
            raise InputError("It is not a MAT file of version 5 or later. Save it with save -v7.")
        parts = _elements(body, order)
        if struct.unpack_from(f"{order}I", next(parts)[1])[0] & 0xFF in _NUMERIC_CLASSES:
            shape = np.frombuffer(next(parts)[1], f"{order}i4")
            name = bytes(next(parts)[1]).decode("latin-1")
            kind, values = next(parts)
            if kind in _TYPES:
                held[name] = np.frombuffer(values, order + _TYPES[kind]).reshape(shape, order="F")
    return held
