"""Arrays in NPY, NPZ and HDF5 files, read within the size limits and without running code."""

import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from . import hdf5_damage, limits, pickles

if TYPE_CHECKING:
    import h5py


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


def h5_item(group: "h5py.Group", name: str) -> Any:
    """A member of an HDF5 group, or None. Links, which may lead to other files, are refused."""
    import h5py

    link = group.get(name, getlink=True) if "/" not in name else None
    if link is None:
        return None
    if not isinstance(link, h5py.HardLink):
        raise InputError(
            f"Its {name!r} is a link, and links are not followed. Save the data in it."
        )
    return group[name]


def h5_groups(group: Any) -> list[tuple[str, "h5py.Group"]]:
    """The groups that a group holds itself, and does not merely link to."""
    import h5py

    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return [(name, item) for name in names if isinstance(item := group[name], h5py.Group)]


def h5_links(group: "h5py.Group") -> list[str]:
    """The paths within the file to which the members of a group link."""
    import h5py

    links = (group.get(name, getlink=True) for name in group)
    return [link.path for link in links if isinstance(link, h5py.SoftLink)]


def h5_target(group: Any, path: str) -> tuple["h5py.Group", str]:
    """The group and name for a path, or for its target if it is a link within the file."""
    import h5py

    link = group.get(path, getlink=True) if "/" not in path else None
    if isinstance(link, h5py.SoftLink):
        group, path = group.file if link.path.startswith("/") else group, link.path
    *folders, name = path.strip("/").split("/")
    for folder in folders:
        if not isinstance(inner := h5_item(group, folder), h5py.Group):
            return group, path
        group = inner
    return group, name


def _size_if_sound(dataset: Any, name: str) -> int:
    """The memory that a dataset takes. One that cannot be read safely is refused."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"Its {name!r} is stored in other files, which are not opened.")
    hdf5_damage.check_readable(dataset, dataset.id.get_type(), name)
    count = max(math.prod(dataset.shape or ()), math.prod(dataset.chunks or ()))
    # A string costs far more as a Python object than its stored length suggests.
    return count * max(dataset.dtype.itemsize, 100 if dataset.dtype.kind in "OS" else 8)


def h5_array(group: "h5py.Group", name: str) -> Any:
    """The content of a dataset in an HDF5 group, or None if there is no such dataset."""
    import h5py

    item = h5_item(group, name)
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return None
    limits.check_expansion(_size_if_sound(item, name), group.file.id.get_filesize())
    return np.asarray(item[()])


def check_h5_members(file: "h5py.File", names: Iterable[str]) -> None:
    """Hold datasets, and groups of them, to our limits before another library reads them."""
    import h5py

    items = [(name, item) for name in names if (item := h5_item(file, name)) is not None]
    for _, group in [pair for pair in items if isinstance(pair[1], h5py.Group)]:
        items += [(name, h5_item(group, name)) for name in group]
    for _, item in items:
        for name in item.attrs:
            hdf5_damage.check_readable(item, item.attrs.get_id(name).get_type(), name)
    size = sum(_size_if_sound(item, n) for n, item in items if isinstance(item, h5py.Dataset))
    limits.check_expansion(size, file.id.get_filesize())


def h5_attribute(item: "h5py.HLObject", name: str, default: object = None) -> Any:
    """An attribute of an HDF5 group or dataset."""
    if name not in item.attrs:
        return default
    hdf5_damage.check_readable(item, item.attrs.get_id(name).get_type(), name)
    return item.attrs[name]
