"""TRex: an NPZ or CSV file for each animal."""

import contextlib
import dataclasses
import re

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import arrays, positions, stamps
from ..source import Source, opened
from ..tables.headers import key, split_unit
from . import trex_files

FILE_PER_ANIMAL = True
files_in = trex_files.files_in
_MIDLINE_SEGMENTS = 24
_FIELD = re.compile(
    r"[xy](#[wp]?centroid)?|pose[xy]\d+|frame|time|missing|id|frame_rate|cm_per_pixel|detection_p"
    r"|timestamp|midline_length|(midline_)?segment_length"
)


def _field(name: str) -> str:
    bare = split_unit(name)[0] if name.endswith((")", "）")) else name
    return "_".join(bare.lower().split())


def _is_header(row: list[str]) -> bool:
    fields = set(map(_field, row))
    marked = any(re.search("#[wp]?centroid", field) for field in fields)
    return marked and bool(fields & {"x", "x#wcentroid", "x#centroid", "x#pcentroid"})


def detect(source: Source) -> bool:
    if source.kind == "npz":
        return trex_files.has_positions(arrays.npz_names(source.path))
    return source.header(_is_header) is not None


def _fields(source: Source) -> dict[str, np.ndarray]:
    if source.kind == "npz":
        names = [name for name in arrays.npz_names(source.path) if _FIELD.fullmatch(_field(name))]
        stored = arrays.read_npz(source.path, names)
        return {_field(name): arrays.floats(stored[name], name).ravel() for name in names}
    header = source.header(_is_header) or 0
    if not source.sheet.head:
        raise InputError("It is empty.")
    table = source.sheet.table(source.head[header], header + 1).without_empty_rows()
    columns = {_field(name): column for column, name in enumerate(table.names)}
    return {name: table.numbers(c) for name, c in columns.items() if _FIELD.fullmatch(name)}


def _pairs(fields: dict[str, np.ndarray]) -> dict[str, list[np.ndarray]]:
    """The x and y of each keypoint, with the main position first."""
    # Plain X and Y are the head. The centroid weighted by pixel values is TRex's main position.
    names = {name: (f"x#{name}", f"y#{name}") for name in ("wcentroid", "centroid", "pcentroid")}
    names["head"] = ("x", "y")
    numbers = sorted(int(name[5:]) for name in fields if name.startswith("posex"))
    names |= {f"pose{number}": (f"posex{number}", f"posey{number}") for number in numbers}
    return {n: [fields[x], fields[y]] for n, (x, y) in names.items() if {x, y} <= fields.keys()}


def read(source: Source) -> Tracks:
    fields = _fields(source)
    pairs = _pairs(fields)
    if not pairs or not fields.keys() & {"frame", "time"}:
        raise InputError("It lacks TRex's fields X, Y and frame. Add them to output_fields.")
    names = list(pairs)
    chosen = positions.chosen_keypoints(source, names, names[0])
    in_pixels = {names[index].startswith("pose") for index in chosen}
    if len(in_pixels) > 1:
        raise InputError("TRex gives pose points in pixels and the others in cm. Choose one kind.")
    points = np.array(list(pairs.values())).transpose(2, 0, 1)
    if "missing" in fields:
        points[fields["missing"] == 1] = np.nan
    confidence = fields.get("detection_p")
    if confidence is not None:
        confidence = np.repeat(confidence[:, None], len(names), axis=1)
    position = positions.one_position(source, points, confidence, names, names[0])
    stated = fields.get("id", np.empty(0))
    identity = int(stated[0]) if stated.size and np.isfinite(stated[0]) else None
    video, animal = trex_files.video_and_animal(source, identity)
    unit = "px" if True in in_pixels else _length_unit(source, fields)
    if unit == "cm" and any(key(str(n)).startswith("pose") for n in source.options.keep_keypoints):
        source.notes.warn("its pose points are in pixels, though the position is in cm.")
    clock, named = _clock(source, fields), dataclasses.replace(source, name=video)
    return positions.from_grid(named, clock, [animal], position, length_unit=unit, y_up=False)


def _clock(source: Source, fields: dict[str, np.ndarray]) -> tuple[np.ndarray, str]:
    rate = arrays.frame_rate(fields.get("frame_rate"))
    frames, seconds = fields.get("frame"), fields.get("time")
    if frames is None:
        if source.options.fps:
            raise InputError("It has no frame numbers, so fps= cannot be applied. Leave it out.")
        frames = np.arange(len(fields["time"]), dtype=float)
        if not (steady := stamps.steady_rate(frames, fields["time"])):
            return fields["time"], "s"
        frames += stamps.lead(frames, fields["time"], steady)
    if seconds is None or (rate and stamps.fits(frames, seconds, rate)):
        positions.note_cut_rate(source, rate, "TRex")
        return positions.frame_times(source, frames, rate)
    steady = stamps.steady_rate(frames, seconds)
    positions.note_cut_rate(source, steady, "TRex")
    if steady is None and not source.options.fps:
        seconds = _true_stamps(frames, seconds, fields.get("timestamp"))
    if rate and not source.options.fps:
        source.notes.add(f"its times do not follow its frame_rate of {rate:g}, and were kept.")
    return positions.stamped_times(source, frames, seconds)


def _true_stamps(frames: np.ndarray, seconds: np.ndarray, micros: np.ndarray | None) -> np.ndarray:
    """Uneven times, with the digits that a CSV file rounds away if its timestamp has them."""
    known = np.isfinite(seconds)
    if not known.any():
        return seconds
    rounded = np.allclose(seconds[known], seconds[known].round(3), rtol=0, atol=1e-9)
    if rounded and micros is not None and (np.abs(micros / 1e6 - seconds) < 6e-3).all():
        return micros / 1e6
    order = np.argsort(frames[known])
    between = np.interp(frames, frames[known][order], seconds[known][order], np.nan, np.nan)
    seconds = np.where(known, seconds, between)
    if np.isnan(seconds).any() or len(np.unique(seconds)) < len(np.unique(frames)):
        raise InputError(
            "Its times are uneven, and some are missing or the same for two frames. Give fps= to "
            "count frames instead, or export it with a higher output_csv_decimals."
        )
    return seconds


def _length_unit(source: Source, fields: dict[str, np.ndarray]) -> str | None:
    """TRex writes "cm" whether or not it was told the scale, which is 1 if it was not."""
    scale = arrays.frame_rate(fields.get("cm_per_pixel"))
    if scale is None and source.kind == "table" and source.path.name:
        scale = trex_files.stated_number(source.path.with_suffix(".npz"), "cm_per_pixel")
    if scale:
        return "px" if scale == 1 else "cm"
    scale = _apparent_scale(fields)
    if np.isnan(scale) and fields.keys() & {"midline_length", "posex0"}:
        scale = _companions_scale(source)
    # The ratio is rough, as the number of segments in a midline can be set.
    if scale < 0.2 or 0.8 < scale < 1.25:
        return "cm" if scale < 0.2 else "px"
    source.notes.warn(
        "it does not show whether TRex was calibrated, so its positions may be cm or pixels. "
        "If you know, say so with tracks.calibrate(length_unit='cm')."
    )
    return None


def _apparent_scale(fields: dict[str, np.ndarray]) -> float:
    """The ratio of a length that TRex converts to one that it leaves in pixels, or NaN."""
    segment = fields.get("midline_segment_length", fields.get("segment_length"))
    pairs = (
        (fields.get("x#wcentroid", fields.get("x")), fields.get("posex0"), 1),
        (segment, fields.get("midline_length"), _MIDLINE_SEGMENTS),
    )
    for converted, pixels, factor in pairs:
        if converted is not None and pixels is not None:
            known = (converted > 0) & (pixels > 0)
            if known.any():
                return factor * float(np.median(converted[known] / pixels[known]))
    return np.nan


def _companions_scale(source: Source) -> float:
    """An animal whose posture was never found shares its scale with the rest of its video."""
    for path in trex_files.companions(source.path)[:3]:
        with contextlib.suppress(InputError), opened(path, source.options) as (other, *_):
            if np.isfinite(scale := _apparent_scale(_fields(other))):
                return scale
    return np.nan
