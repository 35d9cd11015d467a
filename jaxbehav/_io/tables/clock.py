"""The time of each row of a table whose columns have their roles."""

import dataclasses

import numpy as np
import pandas as pd

from ..._data.recording import TIME_OF_DAY
from ..._errors import InputError
from ..options import DAY, EARLIEST_UNIX, SECONDS_IN
from . import times
from .headers import Layout, key
from .table import Table

HOUR = "hour hr hh"


def is_timed(layout: Layout) -> bool:
    return any(role in layout for role in ("time", "frame", "date"))


def clock_column(layout: Layout) -> int:
    """The column from which the times come."""
    by_frame = layout.table.options.fps and "time" not in layout.asked
    if "frame" in layout and ("time" not in layout or by_frame):
        return layout["frame"]
    return layout.roles["time" if "time" in layout else "date"][0]


def read_clock(layout: Layout) -> times.Times:
    """The time of each row, with its final unit. Without a column for it, a row is a frame."""
    table, fps = layout.table, layout.table.options.fps
    if not is_timed(layout):
        count = pd.Series(np.zeros(len(table))).groupby(layout.series()).cumcount()
        if "time" not in layout.asked:
            table.notes.warn(
                "no column of time was recognised, so each row counts as one frame. "
                "If there is one, name it with columns={'time': ...}."
            )
        return _of_frames(table, count.to_numpy(dtype=float))
    column = clock_column(layout)
    if [column] == layout.roles.get("frame"):
        if "time" in layout:
            table.notes.add(f"times come from the frame numbers and fps={fps:g}.")
        return _of_frames(table, table.complete(column, table.numbers(column)))
    written = stamps(layout)
    table.complete(column, written.values)
    times.note_origin(table, written.origin)
    if written.unit is None:
        distinct = np.unique(written.values)
        _require_no_digits(table, column, distinct)
        times.doubt_milliseconds(table, column, distinct)
    values, unit = times.in_seconds(table, written)
    if fps and values is written.values:
        steps = np.diff(np.unique(values))
        if steps.size and abs(np.median(steps) * fps - 1) > 0.1:
            table.notes.warn(f"it has times of its own, so fps={fps:g} was not used.")
    return dataclasses.replace(written, values=values, unit=unit, is_assumed=written.unit is None)


def stamps(layout: Layout) -> times.Times:
    """What the columns of the date and the time say together. An empty cell gives NaN."""
    table = layout.table
    if "time" not in layout:
        dates = _dates(layout, layout.units[layout.roles["date"][0]])
        if dates.unit is None:
            raise InputError(
                f"The column {table.names[layout['date']]!r} holds plain numbers, not dates. Give "
                "time_unit='d' if they count days, or their pattern as time_format=."
            )
        return dates
    time = _by_halves(layout, _times(layout))
    is_bare = time.unit is None and np.nanmax(time.values, initial=0) < EARLIEST_UNIX
    if "date" in layout and "date" in layout.asked and is_bare:
        raise InputError(
            f"Beside the date, the numbers in {table.names[layout['time']]!r} need their unit. "
            "Give time_unit='s' or time_unit='h', or time_format='%H%M' for the likes of 1730, "
            "or time_format='%H%M%S' for 173005."
        )
    within_day = time.origin is None and np.nanmax(time.values, initial=0) <= DAY
    if "date" in layout and (time.is_clock or ("date" in layout.asked and within_day)):
        dates = _dates(layout, "d")
        days = table.complete(layout.roles["date"][0], dates.values) - dates.values.min()
        return times.Times(time.values + days, "s", origin=dates.origin)
    if time.is_clock:
        return dataclasses.replace(time, values=times.past_midnight(time.values, table))
    return time


def counts_hours(layout: Layout) -> bool:
    """Whether the time is the hour of the day, by its name, or is in several parts."""
    columns = layout.roles["time"]
    return len(columns) > 1 or key(layout.table.names[columns[0]]) in HOUR.split()


def _times(layout: Layout) -> times.Times:
    """One column of time, or those of the hour, the minute and perhaps the second."""
    table, columns = layout.table, layout.roles["time"]
    is_hour = counts_hours(layout)
    if len(columns) in (2, 3) or (is_hour and "date" in layout and table.is_parsed(columns[0])):
        parts = zip(columns, (3600, 60, 1), strict=False)
        seconds = np.sum([table.numbers(column) * length for column, length in parts], axis=0)
        return times.Times(seconds, "s", is_clock=True)
    if table.is_parsed(columns[0]) and "%H%M" in (table.options.time_format or "")[-6:]:
        has_seconds = str(table.options.time_format).endswith("%S")
        digits = table.numbers(columns[0]) * (1 if has_seconds else 100)
        if digits.max() < 240_000:
            return times.Times(_from_digits(digits), "s", is_clock=True)
    unit = layout.units[layout["time"]]
    if "date" in layout and layout.outdoors and not table.is_parsed(columns[0]):
        # A video's 08:30 may be in minutes, but beside a collar's date it is the time of day.
        unit = unit if unit in SECONDS_IN else "h"
    return times.read_times(table, layout["time"], unit)


def _by_halves(layout: Layout, time: times.Times) -> times.Times:
    """Times of day on a clock of twelve hours may have their AM and PM in another column."""
    if not time.is_clock or not (columns := layout.named("ampm meridiem")):
        return time
    is_afternoon = np.char.upper(layout.table.text(columns[0]).astype(str)) == "PM"
    return dataclasses.replace(time, values=time.values % (DAY / 2) + DAY / 2 * is_afternoon)


def _from_digits(digits: np.ndarray) -> np.ndarray:
    """The seconds since midnight of times such as 81530 for 08:15:30."""
    return digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100


def _require_no_digits(table: Table, column: int, values: np.ndarray) -> None:
    """Refuse sorted numbers that step more evenly as times of day, such as 0840, 0900 and 0920."""
    pattern, digits = ("%H%M", values * 100) if values[-1] < 2400 else ("%H%M%S", values)
    if len(values) < 4 or digits[0] < 0 or digits[-1] >= 240_000:
        return
    if (digits % 100 >= 60).any() or (digits % 10_000 >= 6000).any():
        return
    if evenness(np.diff(_from_digits(digits))) > max(0.8, evenness(np.diff(digits))):
        raise InputError(
            f"The column {table.names[column]!r} looks like times of day without colons. If so "
            f"give time_format={pattern!r}, and otherwise time_unit='s'."
        )


def _dates(layout: Layout, unit: str | None) -> times.Times:
    """One column of dates, which may read 20211219; or the year, perhaps the month, and the day."""
    table, columns = layout.table, layout.roles["date"]
    if len(columns) in (2, 3):
        year, *rest = map(table.numbers, columns)
        year = year + np.select([year < 69, year < 100], [2000, 1900], 0)
        digits = year * 1000 + rest[0] if len(rest) == 1 else (year * 100 + rest[0]) * 100 + rest[1]
    else:
        digits = table.values(layout["date"]).to_numpy()
        if digits.dtype.kind not in "if" or not ((digits > 19e6) & (digits < 21e6)).all():
            return times.read_times(table, layout["date"], unit)
    texts = np.nan_to_num(digits).astype(np.int64).astype(str)
    pattern = "%Y%j" if len(columns) == 2 else "%Y%m%d"
    dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
    if dates.isna().any():
        place = table.place(np.argmax(dates.isna()), columns[-1])
        raise InputError(f"{place}: there is no such day. Correct the date.")
    return times.Times((dates - dates.min()).total_seconds().to_numpy(), "s", origin=dates.min())


def _of_frames(table: Table, frames: np.ndarray) -> times.Times:
    if not table.options.fps:
        table.notes.lacks_frame_rate()
    return times.Times(*times.in_seconds(table, times.Times(frames, "frames")))


def starts_at_zero(time: times.Times) -> bool:
    """Dates, times of day and Unix times say nothing about when watching began."""
    return time.origin is None and bool(time.values.min() <= (3600 if time.is_clock else 1e8))


def time_of_day(table: Table, column: int, time: times.Times) -> dict[str, np.ndarray]:
    """A column with the hour of each row, on the clock in which its date is written, if any is."""
    if time.origin is None:
        return {}
    table.notes.add("time_of_day is the hour of each row, on the clock of its dates.")
    since_midnight = (time.origin - time.origin.normalize()).total_seconds()
    seconds = time.values + since_midnight + times.utc_offsets(table, column)
    return {TIME_OF_DAY: seconds % DAY / 3600}


def evenness(steps: np.ndarray) -> float:
    """The share of steps that are near the median step."""
    steps = steps[~np.isnan(steps)]
    if not steps.size:
        return 0.0
    usual = np.median(steps)
    return float(np.mean(np.abs(steps - usual) < 0.05 * abs(usual)))
