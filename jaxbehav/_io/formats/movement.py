"""movement's datasets, in memory or as netCDF, with plural or singular names of dimensions."""

import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import arrays, limits, positions
from ..options import FRAME_UNITS, SECONDS_IN
from ..source import Source

if TYPE_CHECKING:
    import h5py

_ORDER = ("time", "individual", "keypoint", "space")
_NAMES = ("position", "confidence", *_ORDER, "individuals", "keypoints")
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# Each variable as its dimensions and its values, and the attributes of the whole.
_Content = tuple[dict[str, tuple[tuple[str, ...], np.ndarray]], dict[str, object]]


def detect(source: Source) -> bool:
    if source.kind == "hdf5":
        return "position" in source.content and "time" in source.content
    return source.kind in ("dataset", "netcdf3")


def _from_memory(dataset: Any) -> _Content:
    held = dict(dataset.coords) | dict(getattr(dataset, "data_vars", {"position": dataset}))
    found = {n: (tuple(held[n].dims), np.asarray(held[n].values)) for n in _NAMES if n in held}
    return found, dict(dataset.attrs)


def _unpacked(values: np.ndarray, about: Mapping[str, ArrayLike]) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        return values
    for name in ("_FillValue", "missing_value"):
        if name in about:
            values = np.where(values == np.ravel(about[name])[0], np.nan, values)
    scale, offset = about.get("scale_factor", 1), about.get("add_offset", 0)
    with np.errstate(invalid="ignore", over="ignore"):
        return values * np.ravel(scale)[0] + np.ravel(offset)[0]


def _from_hdf5(file: "h5py.File") -> _Content:
    found = {}
    for name in _NAMES:
        if (values := arrays.h5_array(file, name)) is None:
            continue
        item = file[name]
        # A dimension without coordinates is stored as a placeholder.
        if not arrays.text(arrays.h5_attribute(item, "NAME")).startswith("This is a netCDF dim"):
            about = {key: arrays.h5_attribute(item, key) for key in _PACKING if key in item.attrs}
            found[name] = _dimensions(item, name), _unpacked(values, about)
    return found, {name: arrays.h5_attribute(file, name) for name in ("fps", "time_unit")}


def _dimensions(item: Any, name: str) -> tuple[str, ...]:
    # h5py's own `dims` trusts the attribute, and crashes the process if it is damaged.
    scales = arrays.h5_attribute(item, "DIMENSION_LIST", [()] * item.ndim)
    return tuple(item.file[own[0]].name.lstrip("/") if len(own) else name for own in scales)


class _Metered(io.BytesIO):
    """A file's bytes, of which a damaged header cannot ask for more than there are."""

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        self.stored, self.served = len(data), 0

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self.served += len(data)
        limits.check_expansion(self.served, self.stored)
        return data


def _from_netcdf3(source: Source) -> _Content:
    from scipy.io import netcdf_file

    class Unclosed(netcdf_file):
        def __del__(self) -> None:
            """Closing would act on fields that the file's attributes can replace."""

    with _Metered(source.path.read_bytes()) as stream:
        file: Any = Unclosed(stream, mmap=False)
        held = {name: file.variables[name] for name in _NAMES if name in file.variables}
        found = {n: (v.dimensions, _unpacked(np.array(v.data), vars(v))) for n, v in held.items()}
        return found, {name: getattr(file, name, None) for name in ("fps", "time_unit")}


def _ordered(name: str, dims: tuple[str, ...], values: np.ndarray) -> np.ndarray:
    singular = [str(dim).removesuffix("s") for dim in dims]
    if "time" not in singular or not set(singular) <= set(_ORDER):
        raise InputError(f"Its {name} has the dimensions {listing(dims)}, not {listing(_ORDER)}.")
    values = arrays.floats(values, name).transpose(
        [singular.index(d) for d in _ORDER if d in singular]
    )
    return np.expand_dims(values, [i for i, dim in enumerate(_ORDER) if dim not in singular])


def read(source: Source) -> Tracks:
    if source.kind == "netcdf3":
        held, about = _from_netcdf3(source)
    else:
        held, about = (_from_hdf5 if source.kind == "hdf5" else _from_memory)(source.content)
    if "position" not in held:
        raise InputError("It has no variable 'position', as movement's datasets do.")
    points = _ordered("position", *held["position"])

    def labels(dim: str, count: int) -> list[str]:
        if (found := held.get(dim) or held.get(f"{dim}s")) is None:
            return [str(number) for number in range(count)]
        # netCDF 3 stores a name as a row of single characters.
        return arrays.texts([b"".join(row) for row in found[1]] if found[1].ndim == 2 else found[1])

    space = labels("space", 0)
    if sorted(space) in (["x", "y"], ["x", "y", "z"]):
        points = points[..., np.argsort(space)]
    confidence = None
    if "confidence" in held and source.options.min_confidence:
        confidence = _ordered("confidence", *held["confidence"])[..., 0]
        confidence = np.broadcast_to(confidence, points.shape[:-1])
    found = positions.one_position(source, points, confidence, labels("keypoint", points.shape[2]))
    time = held["time"][1] if "time" in held else np.arange(len(points))
    clock = _clock(source, time, about)
    return positions.from_grid(source, clock, labels("individual", points.shape[1]), found)


def _clock(source: Source, time: np.ndarray, about: dict[str, object]) -> tuple[np.ndarray, str]:
    rate = arrays.frame_rate(about.get("fps"))
    unit = source.options.time_unit or arrays.text(about.get("time_unit"))
    if time.dtype.kind in "mM":
        time, unit = (time - time.min()) / np.timedelta64(1, "s"), "s"
    time = arrays.floats(time, "time")
    if not unit:
        unit = "s" if rate or (time != np.round(time)).any() else "frames"
        source.notes.add(f"it states no time_unit, so {unit!r} was assumed.")
    if unit in FRAME_UNITS:
        return positions.frame_times(source, time, rate)
    if unit not in SECONDS_IN:
        raise InputError(f"Its time_unit is {unit!r}. Give time_unit='s' or 'frames'.")
    time = time * SECONDS_IN[unit]
    if source.options.fps and rate and source.options.fps != rate:
        return positions.frame_times(source, time * rate, rate)
    if source.options.fps and not rate:
        source.notes.add("its times are in seconds already, so fps= was not used.", loud=True)
    return time, "s"
