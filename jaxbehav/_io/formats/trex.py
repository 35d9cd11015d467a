"""TRex: an NPZ or CSV file for each animal.

TRex calls a file VIDEO_ANIMAL. Both parts are free and may hold underscores, so a name that is not
of the usual kind is split by comparing it with the files beside it.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import arrays, frame_rates, positions
from ..source import Report, Source, data_files, opened, report_left_out
from ..tables.headers import key, split_unit

FILE_PER_ANIMAL = True
_MIDLINE_SEGMENTS = 24
_FIELD = re.compile(
    r"[xy](#[wp]?centroid)?|pose[xy]\d+|frame|time|missing|id|frame_rate|cm_per_pixel|detection_p"
    r"|timestamp|midline_length|(midline_)?segment_length"
)

_USUAL = re.compile(r"(.+)_(?:id|fish)(\d+)", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")
_OTHER_EXPORTS = re.compile(
    r"_(posture|recognition|visual_field|tracklet|statistics|memory|heatmap).*\.npz$"
)
# How people number the videos when they rename files.
_A_VIDEO = re.compile(
    r"\d.*|(trial|day|week|video|vid|movie|clip|session|run|rep|replicate|exp|test|take|part|rec"
    r"|recording|cam|camera|tank|arena|dish|group)\W?(\d+|[a-z])",
    re.IGNORECASE,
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
        return _has_positions(arrays.npz_names(source.path))
    return source.header(_is_header) is not None


def _fields(source: Source) -> dict[str, np.ndarray]:
    if source.kind == "npz":
        names = [name for name in arrays.npz_names(source.path) if _FIELD.fullmatch(_field(name))]
        stored = arrays.read_npz(source.path, names)
        return {_field(name): arrays.floats(stored[name], name).ravel() for name in names}
    header = source.header(_is_header) or 0
    if not source.sheet.head:
        raise InputError("It is empty.")
    table = source.table_below(header).without_empty_rows()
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
    video, animal = _video_and_animal(source, identity)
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
        if not (steady := frame_rates.steady_rate(frames, fields["time"])):
            return fields["time"], "s"
        frames += frame_rates.frames_ahead(frames, fields["time"], steady)
    if seconds is None or (rate and frame_rates.fit_stamps(frames, seconds, rate)):
        frame_rates.note_cut_rate(source, rate, "TRex")
        return frame_rates.frame_times(source, frames, rate)
    steady = frame_rates.steady_rate(frames, seconds)
    frame_rates.note_cut_rate(source, steady, "TRex")
    if steady is None and not source.options.fps:
        seconds = _true_stamps(frames, seconds, fields.get("timestamp"))
    if rate and not source.options.fps:
        source.notes.add(f"its times do not follow its frame_rate of {rate:g}, and were kept.")
    return frame_rates.stamped_times(source, frames, seconds)


def _true_stamps(frames: np.ndarray, seconds: np.ndarray, micros: np.ndarray | None) -> np.ndarray:
    """Restore the digits of uneven times that a CSV file rounds away, if its timestamp has them."""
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
        scale = _stated_number(source.path.with_suffix(".npz"), "cm_per_pixel")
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
    for path in _companions(source.path)[:3]:
        with contextlib.suppress(InputError), opened(path, source.options) as (other, *_):
            if np.isfinite(scale := _apparent_scale(_fields(other))):
                return scale
    return np.nan


def _has_positions(fields: list[str]) -> bool:
    return any(name == "X" or name.startswith("X#") for name in fields)


def _is_trex(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".npz":
            fields = arrays.npz_names(path)
            return _has_positions(fields) and bool({"frame", "time"} & set(fields))
        with path.open("rb") as file:
            start = file.read(65_536).replace(b"\0", b"")
    except Exception:  # A damaged file is reported when it is read.
        return False
    return path.suffix.lower() == ".csv" and bool(re.search(rb"(?i)#[wp]?centroid", start))


def _stated_number(path: Path, field: str) -> float | None:
    """One of the single numbers that newer versions add to an NPZ file."""
    try:
        return float(arrays.read_npz(path, [field])[field].item())
    except Exception:  # Old versions and CSV lack it, and damage is reported on reading.
        return None


def files_in(folder: Path, report: Report) -> list[Path]:
    """A file for each animal. Where both exist, the NPZ is more exact than the CSV."""
    for place in (folder, folder / "data"):
        paths = data_files(place)
        animals = {path for path in paths if _is_trex(path)}
        if not animals:
            continue
        others = [p for p in paths if p not in animals and not _OTHER_EXPORTS.search(p.name)]
        # An animal's file that is damaged must stop the reading rather than vanish.
        animals |= {p for p in others if _USUAL.fullmatch(p.stem) and p.suffix in (".npz", ".csv")}
        above = data_files(folder) if place != folder else []
        left = [path for path in (*above, *others) if path not in animals]
        report_left_out(report, folder, "TRex", left)
        exact = {path.stem for path in animals if path.suffix.lower() == ".npz"}
        return sorted(p for p in animals if p.suffix.lower() == ".npz" or p.stem not in exact)
    return []


def _video_and_animal(source: Source, identity: int | None) -> tuple[str, str]:
    """The names of the recording and of the animal. Only newer NPZ files state an identity."""
    if usual := _USUAL.fullmatch(source.name):
        return usual[1], str(int(usual[2]))
    alone = source.name, str(identity or 0)
    if "_" not in source.name or source.name != source.path.stem:
        return alone
    start = source.name.partition("_")[0] + "_"
    beside = [
        path
        for path in data_files(source.path.parent)
        if path.stem.startswith(start) and path.suffix == source.path.suffix
        if path.stem != source.name and not _OTHER_EXPORTS.search(path.name[len(start) - 1 :])
    ]
    if identity is None:
        return _by_name(source, beside) or alone
    if (names := _by_identity(source, identity, beside)) is None:
        return alone
    ending = source.name[len(names[0]) + 1 :]
    if "_" in ending or _A_VIDEO.fullmatch(ending):
        _note_guess(source, names[0], ending)
    return names


def _note_guess(source: Source, video: str, animal: str) -> None:
    source.notes.warn(
        f"by its name, it is the animal {animal!r} of the video {video!r}. If the files "
        f"{video}_… are separate videos, end each of their names in _id0."
    )


def _companions(path: Path) -> list[Path]:
    """The files whose names differ from this one's only in the last part, the largest first."""
    head = path.stem.rpartition("_")[0]
    near = _with_head(data_files(path.parent), head) if head else []
    near = [other for other in near if other != path and other.suffix == path.suffix]
    return sorted(near, key=lambda other: -other.stat().st_size)


def _with_head(paths: list[Path], head: str) -> list[Path]:
    return [path for path in paths if path.stem.rpartition("_")[0] == head]


def _all_differ(identity: int, paths: Iterable[Path]) -> bool:
    seen: set[float] = {identity}
    for path in paths:
        if (other := _stated_number(path, "id")) in seen:
            return False
        seen |= set() if other is None else {other}
    return len(seen) > 1


def _by_identity(source: Source, identity: int, beside: list[Path]) -> tuple[str, str] | None:
    """Every video counts its animals from 0, so files that share an identity are of two videos."""
    head, _, tail = source.name.rpartition("_")
    near = _with_head(beside, head)
    numbered = _NUMBERED.fullmatch(tail)
    if numbered and int(numbered[2]) == identity:
        # One other file settles it, which spares opening all of a large group for each member.
        if not any(_stated_number(path, "id") not in (None, identity) for path in near):
            return None
        return head, str(identity) if _share_prefix(numbered[1], near) else tail
    for video in (source.name[: mark.start()] for mark in re.finditer("(?<=.)_", source.name)):
        if _all_differ(identity, (path for path in beside if path.stem.startswith(f"{video}_"))):
            return video, source.name[len(video) + 1 :]
    return (head, tail) if _all_differ(identity, near) else None


def _share_prefix(prefix: str, paths: list[Path]) -> bool:
    matches = (_NUMBERED.fullmatch(path.stem.rpartition("_")[2]) for path in paths)
    return all(match and match[1] == prefix for match in matches)


def _by_name(source: Source, beside: list[Path]) -> tuple[str, str] | None:
    """Without identities only the names are left, and a renamed file can mislead."""
    head, _, tail = source.name.rpartition("_")
    near = _with_head(beside, head)
    if head and tail and not _A_VIDEO.fullmatch(tail) and any(map(_is_trex, near)):
        _note_guess(source, head, tail)
        numbered = _NUMBERED.fullmatch(tail)
        counted = numbered and f"{head}_{numbered[1]}0" in (source.name, *(p.stem for p in near))
        if numbered and counted and _share_prefix(numbered[1], near):
            return head, str(int(numbered[2]))
        return head, tail
    if any(map(_is_trex, beside)):
        source.notes.warn(
            "its name does not show its video, so it is a recording of its own. Name the files of "
            "animals that were filmed together VIDEO_id0, VIDEO_id1 and so on."
        )
    return None
