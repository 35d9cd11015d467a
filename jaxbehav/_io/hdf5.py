"""Groups, datasets and attributes of HDF5 files, read within the size limits.

No link to another file is followed. Damage on which the HDF5 library would crash, hang or take
gigabytes is found before it does. Most of it concerns values of variable length, which are kept
apart from the rest, in heaps. A subprocess with a time limit would serve too, but starting one
takes as long as 70 small files.
"""

import functools
import itertools
import math
import mmap
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from . import limits

if TYPE_CHECKING:
    import h5py

_HEAP = b"GCOL\x01"


def member(group: "h5py.Group", name: str) -> Any:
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


def subgroups(group: Any) -> list[tuple[str, "h5py.Group"]]:
    """The groups that a group holds itself, and does not merely link to."""
    import h5py

    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return [(name, item) for name in names if isinstance(item := group[name], h5py.Group)]


def link_targets(group: "h5py.Group") -> list[str]:
    """The paths within the file to which the members of a group link."""
    import h5py

    links = (group.get(name, getlink=True) for name in group)
    return [link.path for link in links if isinstance(link, h5py.SoftLink)]


def resolve(group: Any, path: str) -> tuple["h5py.Group", str]:
    """The group and name for a path, or for its target if it is a link within the file."""
    import h5py

    link = group.get(path, getlink=True) if "/" not in path else None
    if isinstance(link, h5py.SoftLink):
        group, path = group.file if link.path.startswith("/") else group, link.path
    *folders, name = path.strip("/").split("/")
    for folder in folders:
        if not isinstance(inner := member(group, folder), h5py.Group):
            return group, path
        group = inner
    return group, name


def _size_if_sound(dataset: Any, name: str) -> int:
    """The memory that a dataset takes. One that cannot be read safely is refused."""
    if dataset.external or dataset.is_virtual:
        raise InputError(f"Its {name!r} is stored in other files, which are not opened.")
    _check_readable(dataset, dataset.id.get_type(), name)
    count = max(math.prod(dataset.shape or ()), math.prod(dataset.chunks or ()))
    # A string costs far more as a Python object than its stored length suggests.
    return count * max(dataset.dtype.itemsize, 100 if dataset.dtype.kind in "OS" else 8)


def read_array(group: "h5py.Group", name: str) -> Any:
    """The content of a dataset in an HDF5 group, or None if there is no such dataset."""
    import h5py

    item = member(group, name)
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return None
    limits.check_expansion(_size_if_sound(item, name), group.file.id.get_filesize())
    return np.asarray(item[()])


def check_members(file: "h5py.File", names: Iterable[str]) -> None:
    """Hold datasets, and groups of them, to our limits before another library reads them."""
    import h5py

    items = [(name, item) for name in names if (item := member(file, name)) is not None]
    for _, group in [pair for pair in items if isinstance(pair[1], h5py.Group)]:
        items += [(name, member(group, name)) for name in group]
    for _, item in items:
        for name in item.attrs:
            _check_readable(item, item.attrs.get_id(name).get_type(), name)
    size = sum(_size_if_sound(item, n) for n, item in items if isinstance(item, h5py.Dataset))
    limits.check_expansion(size, file.id.get_filesize())


def read_attribute(item: "h5py.HLObject", name: str, default: object = None) -> Any:
    """An attribute of an HDF5 group or dataset."""
    if name not in item.attrs:
        return default
    _check_readable(item, item.attrs.get_id(name).get_type(), name)
    return item.attrs[name]


def _check_readable(item: "h5py.HLObject", stored_type: Any, name: str) -> None:
    """Refuse a dataset or an attribute of `item` whose type, or whose heap, is not sound."""
    dtype = stored_type.dtype
    if dtype.hasobject:
        file = item.file
        width = file.id.get_create_plist().get_sizes()[1]
        sound = _is_plain(stored_type) and _heaps_are_sound(file.filename, file.id.fileno, width)
    else:
        sound = _fields_are_apart(dtype)
    if not sound:
        raise InputError(
            f"Its {name!r} is damaged, or is neither numbers nor text. Copy or export it again."
        )


def _fields_are_apart(dtype: np.dtype) -> bool:
    """h5py widens a float of an odd kind. In a record it then writes over what follows."""
    spans = sorted((at, at + kind.itemsize) for kind, at, *_ in (dtype.fields or {}).values())
    return all(end <= start for (_, end), (start, _) in itertools.pairwise(spans))


def _is_plain(stored_type: Any) -> bool:
    """Whether it is text, or the lists of references by which netCDF names dimensions."""
    from h5py import h5t

    if stored_type.get_class() != h5t.VLEN:
        return stored_type.get_class() == h5t.STRING
    # The library takes a list of an unknown kind for a valid one. Only the encoding shows the kind.
    is_list = stored_type.encode()[3] & 0x0F == 0
    return is_list and stored_type.get_super() == h5t.STD_REF_OBJ


@functools.lru_cache(maxsize=1)
def _heaps_are_sound(path: str, opening: Hashable, width: int) -> bool:
    """`opening` differs each time that a file is opened, so no answer outlives its file."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        heaps, at = {}, data.find(_HEAP)
        while at >= 0:
            end = at + int.from_bytes(data[at + 8 : at + 8 + width], "little")
            # The library refuses a heap that does not fit in the file.
            last = _last_object(data, at, end, width) if end <= len(data) else 2**16
            if last is None:
                return False
            heaps[at] = last
            at = data.find(_HEAP, at + 1)
        limit = limits.largest_expansion(len(data))
        return limit == limits.MAX_BYTES or _longest_value(data[:], heaps) <= limit


def _longest_value(data: bytes, heaps: dict[int, int]) -> int:
    """The greatest length that is stated for a value. The library takes that much on trust.

    `heaps` has the number of the last object at each address. It tells references from plain data.
    """
    longest = 0
    # A value is referred to by its length, its heap's address and its number there, at any offset.
    reference = np.dtype([("length", "<u4"), ("heap", "<u8"), ("number", "<u4")])
    for offset in range(reference.itemsize):
        stated = np.frombuffer(data, reference, (len(data) - offset) // reference.itemsize, offset)
        stated = stated[np.isin(stated["heap"], list(heaps))]
        last = np.array([heaps[address] for address in stated["heap"].tolist()])
        numbered = (stated["number"] > 0) & (stated["number"] <= last)
        longest = max(longest, int(stated["length"][numbered].max(initial=0)))
    return longest


def _last_object(data: mmap.mmap, at: int, end: int, width: int) -> int | None:
    """The highest number in a heap. None if an object leads nowhere, or out of the heap."""
    header, last = _padded(8 + width), 0
    at += header
    while at + header <= end:
        size = int.from_bytes(data[at + 8 : at + 8 + width], "little")
        # Object 0 is the free space, whose size includes its header.
        number = int.from_bytes(data[at : at + 2], "little")
        step = header + _padded(size) if number else size
        if not header <= step <= end - at:
            return None
        at, last = at + step, max(last, number)
    return last


def _padded(size: int) -> int:
    return size + -size % 8
