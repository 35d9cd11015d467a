"""The time of each row of a table.

`read_times` reads one column: numbers with a unit, clock times or dates. `read_clock` combines the
columns that have the roles of date, time and frame.
"""

import dataclasses
import itertools
import re

import numpy as np
import pandas as pd

from ..._data.recording import TIME_OF_DAY
from ..._data.wording import rounded
from ..._errors import InputError
from ..options import CALENDAR_UNITS, DAY, EARLIEST_UNIX, FRAME_UNITS, SECONDS_IN
from . import cells, dates
from .dates import format_advice, in_each_order, not_a_time, note_origin, utc_offsets
from .headers import Layout, key, lower_words
from .table import Table

_CLOCK = re.compile(
    r"\+? ?(?:(\d{1,5}) days?,? )?(?:(\d{1,6}):)?(\d{1,6}):([0-5]?\d(?:[.,]\d+)?) ?([ap]m)?",
    re.ASCII,
)
# Our time, in the days of a spreadsheet, of MATLAB and of the Julian date.
_DAY_NUMBERS = ((30_000, 60_000), (724_000, 754_000), (2_445_000, 2_475_000))

HOUR_NAMES = "hour hr hh"


@dataclasses.dataclass(frozen=True)
class Times:
    """Values with their unit: "s", "frames", a calendar unit, or None for bare numbers.

    `is_assumed` says that the unit is only a default.
    """

    values: np.ndarray
    unit: str | None
    is_clock: bool = False
    origin: pd.Timestamp | None = None
    is_assumed: bool = False


def read_times(
    table: Table, column: int, unit: str | None = None, origin: pd.Timestamp | None = None
) -> Times:
    """A column of time. Dates count from `origin`, or else from the earliest of them."""
    series = table.values(column)
    if pd.api.types.is_timedelta64_dtype(series.dtype):
        return Times(series.dt.total_seconds().to_numpy(dtype=float), "s")
    if pd.api.types.is_datetime64_any_dtype(series.dtype):
        return _since(pd.DatetimeIndex(pd.to_datetime(series, utc=True)), origin)
    unit = unit or _unit_in_name(table.names[column])
    first = _typical_cell(series)
    if not first or cells.number(cells.folded(first)) is not None:
        # A date such as 20240131 is a number too.
        is_date = dates.date_codes(table.options.time_format) and re.match(r"\d{8}", first)
        if not is_date:
            return _with_unit(table, column, table.options.time_unit or unit)
    codes, texts = table.distinct(column)
    if _CLOCK.fullmatch(cells.folded(first)):
        return Times(_clock_seconds(table, column, codes, texts, unit)[codes], "s", is_clock=True)
    return _dated(table, column, codes, texts, origin)


def _typical_cell(series: pd.Series) -> str:
    """One of the first cells, which is a number only if most of them are."""
    filled = (str(cell) for cell in series if cells.folded(str(cell)) not in cells.MISSING)
    head = sorted(itertools.islice(filled, 9), key=cells.is_number)
    return head[len(head) // 2] if head else ""


def _with_unit(table: Table, column: int, unit: str | None) -> Times:
    values = table.numbers(column)
    if unit in FRAME_UNITS:
        return Times(values, "frames")
    if unit and (calendar := f"{unit.removesuffix('s')}s") in CALENDAR_UNITS:
        return Times(values, calendar)
    if unit in SECONDS_IN:
        factor = SECONDS_IN[unit]
        return Times(values * factor if factor >= 1 else values / round(1 / factor), "s")
    known = np.unique(values[np.isfinite(values)])
    for per_second, name in ((1e9, "nanoseconds"), (1e6, "microseconds"), (1e3, "milliseconds")):
        if known.size and known[0] > EARLIEST_UNIX * per_second and known[-1] < 5e9 * per_second:
            table.notes.add(f"times were read as Unix {name}. If they are not, give time_unit=.")
            return Times(values / per_second, "s")
    if pattern := _pattern_without_marks(values):
        raise InputError(
            f"The column {table.names[column]!r} looks like dates without marks. If so give "
            f"time_format={pattern!r}, and otherwise time_unit=."
        )
    if _are_day_numbers(table.names[column], known):
        raise InputError(
            f"The column {table.names[column]!r} looks like dates that count days, as a "
            "spreadsheet's do. If so give time_unit='d', and otherwise time_unit='s'."
        )
    return Times(values, None)


def _pattern_without_marks(values: np.ndarray) -> str | None:
    """The format of numbers such as 202310281900, if they could be dates."""
    for digits, pattern in ((12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        year = np.nanmin(values, initial=np.inf) / 10 ** (digits - 4)
        if 1900 < year < 2100 and np.all(values % 100 < 60):
            return pattern
    return None


def _are_day_numbers(name: str, days: np.ndarray) -> bool:
    if days.size < 2 or not any(low < days[0] and days[-1] < high for low, high in _DAY_NUMBERS):
        return False
    step, dated = np.median(np.diff(days)), re.search("(?i)date|stamp", name)
    if step < (0.02 if dated else 9e-4):
        return True
    # Seconds of the day from a camera are as large, but they have few decimals or a frame's step.
    long_decimals = (np.abs(days - days.round(4)) > 1e-7).any()
    whole_seconds = (np.abs(days * DAY - np.round(days * DAY)) < 0.01).all()
    if dated:
        return bool(step > 0.11 or (long_decimals and whole_seconds))
    return bool(step > 0.11 and long_decimals and whole_seconds)


def _unit_in_name(name: str) -> str | None:
    """The unit in a name such as "hours", "timeInMinutes" or "second_of_the_day".

    A singular is none in "time_of_day", "day_time" or "min_time". One letter may mean anything.
    """
    spelled = " ".join(lower_words(name))
    singular = "(?:day|hour|minute|min|second)"
    spelled = re.sub(
        rf"\b(?:(?:of|the|per|since) {singular}|{singular}(?: \d+)? time)\b", "", spelled
    )
    return next((word for word in spelled.split() if word in SECONDS_IN and len(word) > 1), None)


def _check_for_milliseconds(table: Table, column: int, values: np.ndarray) -> None:
    """Whole numbers without a unit that step as a camera's milliseconds do. They come sorted."""
    steps, fps = np.diff(values), table.options.fps
    if steps.size < 2 or (values != values.round()).any() or values[0] > EARLIEST_UNIX:
        return
    usual = steps[np.abs(steps - np.median(steps)) <= 1]
    if not usual.size or not 8 <= usual.mean() <= 200 or usual.size < 0.8 * steps.size:
        return
    problem = (
        f"column {table.names[column]!r} has no unit, and its steps of {rounded(usual.mean())} "
        "may be milliseconds. Give time_unit='ms', 's' or 'frames'."
    )
    rate = 1000 / usual.mean()
    if abs(rate / fps - 1) < 0.03 if fps else np.ptp(usual) == 1 and _is_camera_rate(rate):
        raise InputError(f"The {problem}")
    if not fps and _is_camera_rate(rate):
        table.notes.warn(f"the {problem}")


def _is_camera_rate(rate: float) -> bool:
    return any(abs(rate / usual - 1) < 0.02 for usual in (10, 15, 20, 24, 25, 30, 50, 60, 120))


def _clock_seconds(
    table: Table, column: int, codes: np.ndarray, texts: list[str], unit: str | None
) -> np.ndarray:
    form = table.options.time_format or ""
    clocks = [_CLOCK.fullmatch(cells.folded(text)) for text in texts]
    seconds = np.full(len(texts), np.nan)
    long_form = any(m and m[2] and not m[5] for m in clocks)
    minutes_first = "%M:%S" in form or any(m and not m[4].isdecimal() for m in clocks)
    in_hours = SECONDS_IN.get(unit or "") == 3600 or unit == "hh:mm"
    hours_first = form.endswith("%H:%M") or (in_hours and not minutes_first)
    for code, (text, match) in enumerate(zip(texts, clocks, strict=True)):
        if not match:
            if cells.folded(text) not in cells.MISSING:
                raise not_a_time(table, column, np.argmax(codes == code), text)
            continue
        days, hours, minutes, rest, half = match.groups()
        if hours is None and (half or hours_first):
            hours, minutes, rest = minutes, rest, "0"
        elif hours is None and not (minutes_first or long_form):
            date = f"{dates.date_codes(form)} ".lstrip()
            raise InputError(
                f"{table.place(np.argmax(codes == code), column)}: {text!r} may be minutes "
                f"and seconds, or hours and minutes. Give time_format='{date}%M:%S' or "
                f"time_format='{date}%H:%M'."
            )
        hour = int(hours or 0) % 12 + 12 * (half == "pm") if half else int(hours or 0)
        whole, _, fraction = rest.replace(",", ".").partition(".")
        total = int(days or 0) * 86400 + hour * 3600 + int(float(minutes.replace(",", "."))) * 60
        # One conversion from text gives the very number that plain seconds would have given.
        seconds[code] = float(f"{total + int(whole)}.{fraction}")
    return seconds


def past_midnight(values: np.ndarray, table: Table) -> np.ndarray:
    """Add a day to the clock times after midnight. They come in the order of the file."""
    known = values[np.isfinite(values)]
    if known.size < 2 or known.max() >= DAY:
        return values
    ordered = np.unique(known)
    steps = np.diff(ordered, append=ordered[-1])
    morning = ordered[np.argmax(steps)]
    if steps.max() > DAY / 2 and known[0] > morning:
        table.notes.add("the clock passes midnight, so the early times count as the next day.")
        return np.where(values <= morning, values + DAY, values)
    drops = np.flatnonzero(np.diff(known) < -0.95 * DAY)
    if drops.size and (np.diff(known) < 0).sum() == drops.size:
        raise InputError(
            "Its clock times start again after a whole day, so they do not say which day a row "
            "belongs to. Add a column called date, or write the date into each time."
        )
    return values


def _dated(
    table: Table, column: int, codes: np.ndarray, texts: list[str], origin: pd.Timestamp | None
) -> Times:
    """Read dates in the one order that they allow, or in several that give the same times."""
    readings = in_each_order(table, column, codes, texts)
    origins = table.notes.open_origins.get(origin, {})
    times = {order: _since(days, origins.get(order, origin)) for order, days in readings.items()}
    first, *others = times.values()
    if all(days.equals(next(iter(readings.values()))) for days in readings.values()):
        return first
    row = int(np.nanargmin(first.values))
    text, clock = texts[codes[row]].strip(), table.options.time_format
    choices = [
        f"time_format={format_advice(text, order, clock)!r} for {days[row].day} {days[row]:%B %Y}"
        for order, days in readings.items()
    ]
    problem = (
        f"{table.place(row, column)}: {text!r} does not show the order of day, month and year. "
        f"Give {', or '.join(choices)}."
    )
    table.notes.date_ambiguities.append(problem)
    if not all(np.array_equal(first.values, other.values, equal_nan=True) for other in others):
        raise InputError(problem)
    table.notes.open_origins[first.origin] = {order: t.origin for order, t in times.items()}
    return first


def _since(days: pd.DatetimeIndex, origin: pd.Timestamp | None) -> Times:
    origin = days.min() if origin is None else origin
    try:
        seconds = np.asarray((days - origin) / pd.Timedelta(seconds=1), float)
    except (ValueError, OverflowError, TypeError):
        raise InputError("Its dates are missing or lie centuries apart. Correct them.") from None
    return Times(seconds, "s", origin=origin)


def in_seconds(table: Table, times: Times) -> tuple[np.ndarray, str]:
    """The values with their final unit, which is "frames" only if no frame rate is known."""
    fps, unit, values = table.options.fps, times.unit, times.values
    if unit is None:
        known = values[np.isfinite(values)]
        is_unix = known.max(initial=0) >= EARLIEST_UNIX
        if fps not in (None, 1) and (known == np.round(known)).all() and not is_unix:
            unit = "frames"
            table.notes.warn(
                "times are whole numbers and fps was given, so they were read as frames. "
                "If they are seconds, give time_unit='s'."
            )
        else:
            table.notes.add("times were read as seconds. If they are not, give time_unit=.")
    if unit == "frames":
        return (values / fps, "s") if fps else (values, "frames")
    return values, unit or "s"


def is_timed(layout: Layout) -> bool:
    return any(role in layout for role in ("time", "frame", "date"))


def clock_column(layout: Layout) -> int:
    """The column from which the times come."""
    by_frame = layout.table.options.fps and "time" not in layout.asked
    if "frame" in layout and ("time" not in layout or by_frame):
        return layout["frame"]
    return layout.roles["time" if "time" in layout else "date"][0]


def read_clock(layout: Layout) -> Times:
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
    written = read_stamps(layout)
    table.complete(column, written.values)
    note_origin(table, written.origin)
    if written.unit is None:
        distinct = np.unique(written.values)
        _require_no_digits(table, column, distinct)
        _check_for_milliseconds(table, column, distinct)
    values, unit = in_seconds(table, written)
    if fps and values is written.values:
        steps = np.diff(np.unique(values))
        if steps.size and abs(np.median(steps) * fps - 1) > 0.1:
            table.notes.warn(f"it has times of its own, so fps={fps:g} was not used.")
    return dataclasses.replace(written, values=values, unit=unit, is_assumed=written.unit is None)


def read_stamps(layout: Layout) -> Times:
    """What the columns of the date and the time say together. An empty cell gives NaN."""
    table = layout.table
    if "time" not in layout:
        dates = _read_date_columns(layout, layout.units[layout.roles["date"][0]])
        if dates.unit is None:
            raise InputError(
                f"The column {table.names[layout['date']]!r} holds plain numbers, not dates. Give "
                "time_unit='d' if they count days, or their pattern as time_format=."
            )
        return dates
    time = _by_halves(layout, _read_time_columns(layout))
    is_bare = time.unit is None and np.nanmax(time.values, initial=0) < EARLIEST_UNIX
    if "date" in layout and "date" in layout.asked and is_bare:
        raise InputError(
            f"Beside the date, the numbers in {table.names[layout['time']]!r} need their unit. "
            "Give time_unit='s' or time_unit='h', or time_format='%H%M' for the likes of 1730, "
            "or time_format='%H%M%S' for 173005."
        )
    within_day = time.origin is None and np.nanmax(time.values, initial=0) <= DAY
    if "date" in layout and (time.is_clock or ("date" in layout.asked and within_day)):
        dates = _read_date_columns(layout, "d")
        days = table.complete(layout.roles["date"][0], dates.values) - dates.values.min()
        return Times(time.values + days, "s", origin=dates.origin)
    if time.is_clock:
        return dataclasses.replace(time, values=past_midnight(time.values, table))
    return time


def counts_hours(layout: Layout) -> bool:
    """Whether the time is the hour of the day, by its name, or is in several parts."""
    columns = layout.roles["time"]
    return len(columns) > 1 or key(layout.table.names[columns[0]]) in HOUR_NAMES.split()


def _read_time_columns(layout: Layout) -> Times:
    """One column of time, or those of the hour, the minute and perhaps the second."""
    table, columns = layout.table, layout.roles["time"]
    is_hour = counts_hours(layout)
    if len(columns) in (2, 3) or (is_hour and "date" in layout and table.is_parsed(columns[0])):
        parts = zip(columns, (3600, 60, 1), strict=False)
        seconds = np.sum([table.numbers(column) * length for column, length in parts], axis=0)
        return Times(seconds, "s", is_clock=True)
    if table.is_parsed(columns[0]) and "%H%M" in (table.options.time_format or "")[-6:]:
        has_seconds = str(table.options.time_format).endswith("%S")
        digits = table.numbers(columns[0]) * (1 if has_seconds else 100)
        if digits.max() < 240_000:
            return Times(_from_digits(digits), "s", is_clock=True)
    unit = layout.units[layout["time"]]
    if "date" in layout and layout.outdoors and not table.is_parsed(columns[0]):
        # A video's 08:30 may be in minutes, but beside a collar's date it is the time of day.
        unit = unit if unit in SECONDS_IN else "h"
    return read_times(table, layout["time"], unit)


def _by_halves(layout: Layout, time: Times) -> Times:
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


def _read_date_columns(layout: Layout, unit: str | None) -> Times:
    """One column of dates, which may read 20211219; or the year, perhaps the month, and the day."""
    table, columns = layout.table, layout.roles["date"]
    if len(columns) in (2, 3):
        year, *rest = map(table.numbers, columns)
        year = year + np.select([year < 69, year < 100], [2000, 1900], 0)
        digits = year * 1000 + rest[0] if len(rest) == 1 else (year * 100 + rest[0]) * 100 + rest[1]
    else:
        digits = table.values(layout["date"]).to_numpy()
        if digits.dtype.kind not in "if" or not ((digits > 19e6) & (digits < 21e6)).all():
            return read_times(table, layout["date"], unit)
    texts = np.nan_to_num(digits).astype(np.int64).astype(str)
    pattern = "%Y%j" if len(columns) == 2 else "%Y%m%d"
    dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
    if dates.isna().any():
        place = table.place(np.argmax(dates.isna()), columns[-1])
        raise InputError(f"{place}: there is no such day. Correct the date.")
    return Times((dates - dates.min()).total_seconds().to_numpy(), "s", origin=dates.min())


def _of_frames(table: Table, frames: np.ndarray) -> Times:
    if not table.options.fps:
        table.notes.lacks_frame_rate()
    return Times(*in_seconds(table, Times(frames, "frames")))


def starts_at_zero(time: Times) -> bool:
    """Dates, times of day and Unix times say nothing about when watching began."""
    return time.origin is None and bool(time.values.min() <= (3600 if time.is_clock else 1e8))


def time_of_day(table: Table, column: int, time: Times) -> dict[str, np.ndarray]:
    """A column with the hour of each row, on the clock in which its date is written, if any is."""
    if time.origin is None:
        return {}
    table.notes.add("time_of_day is the hour of each row, on the clock of its dates.")
    since_midnight = (time.origin - time.origin.normalize()).total_seconds()
    seconds = time.values + since_midnight + utc_offsets(table, column)
    return {TIME_OF_DAY: seconds % DAY / 3600}


def evenness(steps: np.ndarray) -> float:
    """The share of steps that are near the median step."""
    steps = steps[~np.isnan(steps)]
    if not steps.size:
        return 0.0
    usual = np.median(steps)
    return float(np.mean(np.abs(steps - usual) < 0.05 * abs(usual)))
