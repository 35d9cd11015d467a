"""Arrays in NPY, NPZ and MATLAB files, read within the size limits and without running code."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from . import limits, pickles

_MAT_MATRIX, _MAT_COMPRESSED = 14, 15
_MAT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_MAT_NUMERIC_CLASSES = range(6, 16)


def read_npy(file: IO[bytes]) -> Any:
    """The array in an NPY stream, or the one object that was pickled in it."""
    version = np.lib.format.read_magic(file)
    old = version == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(file)
    data = file.read()
    if dtype.hasobject:
        content = pickles.as_array(pickles.unpickle(data))
        return content[0] if isinstance(content, list) and len(content) == 1 else content
    if math.prod(shape) * dtype.itemsize > len(data):
        raise InputError("It is shorter than its header says. Copy or export it again.")
    array = np.frombuffer(data, dtype, count=math.prod(shape))
    return array.reshape(shape, order="F" if fortran else "C")


def zip_size(members: list[zipfile.ZipInfo], stored: int) -> int:
    """What the members of an archive expand to."""
    if any(member.compress_size > stored for member in members):
        raise InputError("It is shorter than its list of contents says. Copy or export it again.")
    return sum(member.file_size for member in members)


def npz_names(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_npz(path: Path, names: list[str]) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        members = [archive.getinfo(f"{name}.npy") for name in names]
        stored = path.stat().st_size
        limits.check_expansion(zip_size(members, stored), stored)
        fields = {}
        for name, member in zip(names, members, strict=True):
            with archive.open(member) as file:
                fields[name] = read_npy(file)
        return fields


def floats(value: object, what: str) -> np.ndarray:
    """An array of float64 in which all that is not finite is NaN."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        raise InputError(f"Its {what!r} is not an array of numbers. Export the file again.")
    with np.errstate(invalid="ignore"):
        values = value.astype(np.float64)
    values[~np.isfinite(values)] = np.nan
    return values


def text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return str(value) if isinstance(value, str | int | float | np.generic) else ""


def texts(values: ArrayLike) -> list[str]:
    return [text(value) for value in (values if isinstance(values, list) else np.ravel(values))]


def frame_rate(value: object) -> float | None:
    """A stated frame rate, or None for the many ways of not stating one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    try:
        rate = float(text(value))
    except ValueError:
        return None
    return rate if 0 < rate < math.inf else None


def _mat_elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:
            # A small element packs its size beside its type, and its data into the same 8 bytes.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _MAT_COMPRESSED else -size % 8)


def read_mat(data: bytes) -> dict[str, np.ndarray]:
    """The real numeric arrays in a MAT file. Cells, structs and objects are passed over."""
    order = "<" if data[126:128] == b"IM" else ">"
    held, expanded = {}, 0
    for kind, body in _mat_elements(memoryview(data)[128:], order):
        if kind == _MAT_COMPRESSED:
            start = zlib.decompressobj().decompress(body, 8)
            kind, size = struct.unpack(f"{order}II", start)
            expanded += size
            limits.check_expansion(expanded, len(data))
            body = memoryview(zlib.decompressobj().decompress(body, size + 8))[8:]
        if kind != _MAT_MATRIX:
            raise InputError("It is not a MAT file of version 5 or later. Save it with save -v7.")
        parts = _mat_elements(body, order)
        if struct.unpack_from(f"{order}I", next(parts)[1])[0] & 0xFF in _MAT_NUMERIC_CLASSES:
            shape = np.frombuffer(next(parts)[1], f"{order}i4")
            name = bytes(next(parts)[1]).decode("latin-1")
            kind, values = next(parts)
            if kind in _MAT_TYPES:
                held[name] = np.frombuffer(values, order + _MAT_TYPES[kind]).reshape(
                    shape, order="F"
                )
    return held
