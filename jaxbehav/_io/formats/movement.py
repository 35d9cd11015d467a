"""movement's datasets, in memory or as netCDF, with plural or singular names of dimensions."""

import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import arrays, frame_rates, hdf5, limits, positions
from ..options import FRAME_UNITS, LENGTH_UNITS, SECONDS_IN
from ..source import Source

if TYPE_CHECKING:
    import h5py

_ORDER = ("time", "individual", "keypoint", "space")
_NAMES = ("position", "confidence", *_ORDER, "individuals", "keypoints")
_ABOUT = ("fps", "time_unit", "space_unit")
_ATTRIBUTES = ("_FillValue", "missing_value", "scale_factor", "add_offset", "units", "space_unit")


class _DataArray(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    about: Mapping[str, Any]


# The variables, and the attributes of the whole.
_Content = tuple[dict[str, _DataArray], dict[str, object]]


def detect(source: Source) -> bool:
    if source.kind == "hdf5":
        return "position" in source.content and "time" in source.content
    return source.kind in ("dataset", "netcdf3")


def _from_memory(dataset: Any) -> _Content:
    held = dict(dataset.coords) | dict(getattr(dataset, "data_vars", {"position": dataset}))
    held = {name: held[name] for name in _NAMES if name in held}
    variables = {n: _DataArray(v.dims, np.asarray(v.values), v.attrs) for n, v in held.items()}
    return variables, dict(dataset.attrs)


def _unpacked(dims: tuple[str, ...], values: np.ndarray, about: Mapping[str, Any]) -> _DataArray:
    if values.dtype.kind not in "iuf":
        return _DataArray(dims, values, about)
    for name in ("_FillValue", "missing_value"):
        if name in about:
            values = np.where(values == np.ravel(about[name])[0], np.nan, values)
    scale, offset = about.get("scale_factor", 1), about.get("add_offset", 0)
    with np.errstate(invalid="ignore", over="ignore"):
        return _DataArray(dims, values * np.ravel(scale)[0] + np.ravel(offset)[0], about)


def _from_hdf5(file: "h5py.File") -> _Content:
    variables = {}
    for name in _NAMES:
        if (values := hdf5.read_array(file, name)) is None:
            continue
        item = file[name]
        # A dimension without coordinates is stored as a placeholder.
        if not arrays.text(hdf5.read_attribute(item, "NAME")).startswith("This is a netCDF dim"):
            about = {n: hdf5.read_attribute(item, n) for n in _ATTRIBUTES if n in item.attrs}
            variables[name] = _unpacked(_dimensions(item, name), values, about)
    return variables, {name: hdf5.read_attribute(file, name) for name in _ABOUT}


def _dimensions(item: Any, name: str) -> tuple[str, ...]:
    # h5py's own `dims` trusts the attribute, and crashes the process if it is damaged.
    scales = hdf5.read_attribute(item, "DIMENSION_LIST", [()] * item.ndim)
    return tuple(item.file[scale[0]].name.lstrip("/") if len(scale) else name for scale in scales)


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
        variables = {n: _unpacked(v.dimensions, np.array(v.data), vars(v)) for n, v in held.items()}
        return variables, {name: getattr(file, name, None) for name in _ABOUT}


def _ordered(name: str, variable: _DataArray) -> np.ndarray:
    dims, values, _ = variable
    singular = [str(dim).removesuffix("s") for dim in dims]
    if "time" not in singular or not set(singular) <= set(_ORDER):
        raise InputError(f"Its {name} has the dimensions {listing(dims)}, not {listing(_ORDER)}.")
    axes = [singular.index(dim) for dim in _ORDER if dim in singular]
    values = arrays.floats(values, name).transpose(axes)
    return np.expand_dims(values, [i for i, dim in enumerate(_ORDER) if dim not in singular])


def read(source: Source) -> Tracks:
    if source.kind == "netcdf3":
        held, about = _from_netcdf3(source)
    else:
        held, about = (_from_hdf5 if source.kind == "hdf5" else _from_memory)(source.content)
    if "position" not in held:
        raise InputError("It has no variable 'position', as movement's datasets do.")
    points = _ordered("position", held["position"])

    def labels(dim: str, count: int) -> list[str]:
        if (variable := held.get(dim) or held.get(f"{dim}s")) is None:
            return [str(number) for number in range(count)]
        names = variable.values
        # netCDF 3 stores a name as a row of single characters.
        return arrays.texts([b"".join(row) for row in names] if names.ndim == 2 else names)

    space = labels("space", 0)
    if sorted(space) in (["x", "y"], ["x", "y", "z"]):
        points = points[..., np.argsort(space)]
    confidence = None
    if "confidence" in held and source.options.min_confidence:
        confidence = _ordered("confidence", held["confidence"])[..., 0]
        confidence = np.broadcast_to(confidence, points.shape[:-1])
    keypoints, animals = labels("keypoint", points.shape[2]), labels("individual", points.shape[1])
    position = positions.one_position(source, points, confidence, keypoints)
    clock = _clock(source, held.get("time") or _DataArray((), np.arange(len(points)), {}), about)
    unit = _length_unit(source, held["position"], about)
    return positions.from_grid(source, clock, animals, position, length_unit=unit)


def _length_unit(source: Source, position: _DataArray, about: dict[str, object]) -> str | None:
    stated = position.about.get("space_unit", position.about.get("units", about.get("space_unit")))
    unit = arrays.text(stated)
    if unit and unit.lower() not in LENGTH_UNITS:
        source.notes.add(f"its positions are in {unit!r}, which is not a known unit.")
    return LENGTH_UNITS.get(unit.lower())


def _stated_times(source: Source, variable: _DataArray) -> tuple[np.ndarray, str]:
    """The times with their own unit, if any. netCDF states dates as "UNIT since DATE"."""
    time = variable.values
    if time.dtype.kind in "mM":
        if time.dtype.kind == "M":
            source.notes.counts_from(pd.Timestamp(time.min()).isoformat())
        return (time - time.min()) / np.timedelta64(1, "s"), "s"
    time = arrays.floats(time, "time")
    unit, _, date = arrays.text(variable.about.get("units")).partition(" since ")
    unit = unit.lower()
    if unit == "nanoseconds":
        time, unit = time / 1e9, "s"
    if date and unit in SECONDS_IN:
        first = pd.Timestamp(date) + pd.Timedelta(seconds=time.min() * SECONDS_IN[unit])
        source.notes.counts_from(first.tz_localize(None).isoformat())
        time = time - time.min()
    return time, unit


def _clock(
    source: Source, variable: _DataArray, about: dict[str, object]
) -> tuple[np.ndarray, str]:
    rate = arrays.frame_rate(about.get("fps"))
    time, unit = _stated_times(source, variable)
    if unit not in SECONDS_IN:
        unit = source.options.time_unit or unit or arrays.text(about.get("time_unit"))
    if not unit:
        unit = "s" if rate or (time != np.round(time)).any() else "frames"
        source.notes.add(f"it states no time_unit, so {unit!r} was assumed.")
    if unit in FRAME_UNITS:
        return frame_rates.frame_times(source, time, rate)
    if unit not in SECONDS_IN:
        raise InputError(f"Its time_unit is {unit!r}. Give time_unit='s' or 'frames'.")
    time = time * SECONDS_IN[unit]
    if source.options.fps and rate and source.options.fps != rate:
        return frame_rates.frame_times(source, time * rate, rate)
    if source.options.fps and not rate:
        source.notes.warn("its times are in seconds already, so fps= was not used.")
    return time, "s"
