"""Tracks in a few lines, so that a person who knows the animals sees what was misread."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._errors import listing
from .._notes import Kind, of_kind
from .recording import DAY, FAILED_FIX, TIME_OF_DAY, Recording, axes_in, presence, usual_step
from .stretches import AnimalPath, paths_of
from .tracks import Tracks, without_failed_fixes
from .wording import rounded, speed_unit, time_step, total

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
# Each unit with its length, and the time from which it is used, both in seconds.
_LONG_UNITS = (("days", _DAY, 2 * _DAY), ("h", _HOUR, 0.99 * _HOUR), ("min", _MINUTE, 2 * _MINUTE))
_DIRECTIONS = {True: "up", False: "down, as in an image", None: "in a direction not stated"}


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def duration(time: float, unit: str | None, digits: int = 3) -> str:
    """Seconds are given in the unit that a person would choose."""
    if unit == "s":
        for name, length, least in _LONG_UNITS:
            if time >= least:
                return f"{total(time / length, digits)} {name}"
    figure = total(time, 3)
    return f"{figure} {time_step(unit) if unit and figure == '1' else unit or 'time units'}"


def overview(tracks: Tracks, files: int) -> dict[str, str]:
    """A phrase for each heading that applies. `files` is how many the tracks were read from."""
    phrases = {"animals": _animals(tracks.recordings)} | _times(without_failed_fixes(tracks), files)
    if step := _usual_step(tracks):
        phrases["usual step"] = step
    if _has_positions(tracks):
        phrases |= _movement(tracks)
    return phrases


def by_recording(tracks: Tracks, files: int, most: int) -> dict[str, str]:
    """A phrase for each of the first recordings, since one of them may be unlike the others."""
    phrases, tracks = {}, without_failed_fixes(tracks)
    for recording, origin in zip(tracks.recordings[:most], origins_of(tracks, files), strict=False):
        start, end = recording.time[0], recording.time[-1]
        animals = counted(len(recording.animals), "animal")
        if recording.animals != (recording.name,):
            animals += f" ({listing(recording.animals, 6)})"
        parts = [animals, duration(end - start, tracks.time_unit)]
        if origin is not None:
            parts[-1] += f" from {_date(_moment(origin, start))}"
        if (steps := _steps(tracks, [recording])).size:
            parts.append(_pace(steps, tracks.time_unit))
        phrases[recording.name] = ", ".join(parts)
    return phrases


def _between(low: str, high: str) -> str:
    """Join two figures, and give their unit once if they share it."""
    if low == high:
        return low
    figure, _, unit = low.partition(" ")
    return f"{figure if high.endswith(f' {unit}') else low} to {high}"


def _animals(recordings: Sequence[Recording]) -> str:
    sizes = [len(recording.animals) for recording in recordings]
    names = list(dict.fromkeys(animal for recording in recordings for animal in recording.animals))
    if len(recordings) == 1:
        return f"{sizes[0]:,} ({listing(names)}), in the recording {recordings[0].name!r}"
    if len(names) == sum(sizes):
        return f"{len(names):,} ({listing(names)}), in {len(recordings):,} recordings"
    # One name in two recordings may be one animal or two, so no total is given.
    size = _between(f"{min(sizes):,}", f"{max(sizes):,}")
    return f"{size} in each of {len(recordings):,} recordings ({listing(names)})"


def origins_of(tracks: Tracks, files: int = 1) -> list[pd.Timestamp | None]:
    """The date of each recording's time zero, where that is certain.

    `origins` names a date once however many files have it, but each dated file has a note. A file
    gives at least one recording, so if there are as many notes as recordings, they pair off.
    """
    recordings = tracks.recordings
    noted = (note.data["dates"] for note in of_kind(tracks.notes, Kind.TIME_ZERO))
    dates = [date for date, *others in noted if not others and date in tracks.origins]
    if len(dates) == len(recordings):
        return [pd.Timestamp(date) for date in dates]
    if len(tracks.origins) != 1:
        return [None] * len(recordings)
    if TIME_OF_DAY in tracks.variables:
        dated = [np.isfinite(r.variables[TIME_OF_DAY]).any() for r in recordings]
    else:
        dated = [files == 1] * len(recordings)
    return [pd.Timestamp(tracks.origins[0]) if is_dated else None for is_dated in dated]


def _moment(origin: pd.Timestamp, time: float) -> pd.Timestamp:
    return origin + pd.Timedelta(seconds=round(time))


def _date(moment: pd.Timestamp) -> str:
    """The month is in letters, so that an exchange of day and month shows."""
    return f"{moment.day} {moment.month_name()[:3]} {moment:%Y %H:%M}"


def _has_offset(tracks: Tracks, origin: pd.Timestamp) -> bool:
    """Dates like 12:00+02:00 count from a time zero in UTC, while their hour stays as written."""
    recording = tracks.recordings[0]
    if TIME_OF_DAY not in recording.variables:
        return False
    hours = ((origin - origin.normalize()).total_seconds() + recording.time[:, None]) / _HOUR
    apart = np.abs((recording.variables[TIME_OF_DAY] - hours + DAY / 2) % DAY - DAY / 2)
    # A common clock moves the time of a fix by up to half a step, and leaves its hour.
    is_moved = bool(of_kind(tracks.notes, Kind.COMMON_CLOCK))
    moved = usual_step(recording) / 2 / _HOUR if is_moved else 0.0
    return bool((apart > moved + 0.25).any())


def _times(tracks: Tracks, files: int) -> dict[str, str]:
    unit, origins = tracks.time_unit, origins_of(tracks, files)
    starts, ends = np.array([recording.time[[0, -1]] for recording in tracks.recordings]).T
    span = _between(duration(min(ends - starts), unit), duration(max(ends - starts), unit))
    if len(starts) > 1:
        span += f" for each recording, and {duration(sum(ends - starts), unit)} in all"
    if unit == "frames":
        span += "; the frame rate is not known"
    known = [origin for origin in origins if origin is not None]
    if len(known) == len(origins):
        first = min(map(_moment, known, starts))
        last = max(map(_moment, known, ends))
        zone = " UTC" if _has_offset(tracks, known[0]) else ""
        return {"dates": f"{_date(first)} to {_date(last)}{zone}", "span": span}
    if tracks.origins:
        return {"dates": "not known for certain; see the notes on time zero", "span": span}
    if starts.min() != 0:
        span += f"; the first time is {total(starts.min(), 12)} {unit or ''}".rstrip()
    return {"span": span}


def _has_positions(tracks: Tracks) -> bool:
    return "x" in tracks.variables and not set("xyz") & set(tracks.levels)


def _steps(tracks: Tracks, recordings: Sequence[Recording]) -> np.ndarray:
    """The times from each position of an animal to its next, or else from each of its rows."""
    if _has_positions(tracks):
        times = [path.time for recording in recordings for path in paths_of(recording)]
    elif tracks.exact_times:
        return np.empty(0)
    else:
        times = [r.time[rows] for r in recordings for rows in presence(r).T]
    return np.concatenate([np.diff(time) for time in times])


def _typical(steps: np.ndarray) -> float:
    return float(np.quantile(steps, 0.5, method="lower"))


def _pace(steps: np.ndarray, unit: str | None) -> str:
    step = _typical(steps)
    if unit == "s" and step < 1:
        # A mean undoes the rounding of a camera's stamps.
        return f"{rounded(1 / steps[np.abs(steps / step - 1) < 0.5].mean(), 4)} frames a second"
    return f"usual step {duration(step, unit, 2)}"


def _usual_step(tracks: Tracks) -> str:
    steps, unit = _steps(tracks, tracks.recordings), tracks.time_unit
    if not steps.size:
        return ""
    step = _typical(steps)
    phrase = (
        f"{duration(step, unit, 2)} between {'positions' if _has_positions(tracks) else 'rows'}"
    )
    if unit == "s" and step < 1:
        phrase += f", or {_pace(steps, unit)}"
    short, long = np.quantile(steps, [0.1, 0.9], method="nearest")
    if long > 1.6 * short:
        phrase += (
            f"; 80% of the steps take {_between(duration(short, unit, 2), duration(long, unit, 2))}"
        )
    return phrase


def _movement(tracks: Tracks) -> dict[str, str]:
    paths = [path for recording in tracks.recordings for path in paths_of(recording)]
    seen = sum(len(path.time) for path in paths)
    rows = sum(int(presence(recording).sum()) for recording in tracks.recordings)
    phrases = {"positions": f"{seen:,}"}
    if seen < rows:
        cause = ", as where a fix failed" if FAILED_FIX in tracks.variables else ""
        phrases["positions"] += f", and {counted(rows - seen, 'row')} without one{cause}"
    if seen:
        phrases["range"] = _range(tracks, np.concatenate([path.position for path in paths], axis=1))
    if moving := [path for path in paths if len(path.time) > 1]:
        phrases["speed"] = _speed(tracks, moving)
    return phrases


def _range(tracks: Tracks, positions: np.ndarray) -> str:
    axes = axes_in(tracks.variables)
    lows, highs, unit = positions.min(axis=1), positions.max(axis=1), tracks.length_unit
    sizes = highs - lows
    if unit == "m" and sizes.max() >= 2000:
        extent = " by ".join(total(size / 1000, 3) for size in sizes) + " km"
    else:
        extent = " by ".join(total(size, 3) for size in sizes) + f" {unit or 'file units'}"
    ends = [
        f"{axis} from {_coordinate(low, size)} to {_coordinate(high, size)} {unit or ''}".rstrip()
        for axis, low, high, size in zip(axes, lows, highs, sizes, strict=True)
    ]
    phrase = f"{extent}: {', '.join(ends)}"
    return f"{phrase}; y points {_DIRECTIONS[tracks.y_up]}" if "y" in axes else phrase


def _coordinate(value: float, size: float) -> str:
    """Write the decimals that three digits of the range need, however far the origin is."""
    decimals = max(0, 2 - int(np.floor(np.log10(size or 1))))
    return total(round(value, decimals) + 0.0, 12)


def _speed(tracks: Tracks, paths: list[AnimalPath]) -> str:
    steps = np.concatenate([np.diff(path.time) for path in paths])
    lengths = np.concatenate([np.linalg.norm(np.diff(path.position), axis=0) for path in paths])
    speeds, length, time = lengths / steps, tracks.length_unit or "file units", tracks.time_unit
    if time == "s" and _typical(steps) >= _MINUTE:
        speeds, time = speeds * _HOUR, "h"

    def shown(speed: float) -> str:
        if (length, time) == ("m", "h") and speed >= 1000:
            return f"{total(speed / 1000, 3)} km/h"
        return f"{total(speed, 3)} {speed_unit(length, time)}"

    median, fast, top = map(shown, np.quantile(speeds, [0.5, 0.95, 1]))
    return (
        f"typically {median} (the median); 5% of the steps exceed {fast}, and the fastest is {top}"
    )
