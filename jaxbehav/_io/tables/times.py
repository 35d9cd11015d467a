"""Columns of time: numbers with a unit, clock times and dates."""

import dataclasses
import itertools
import re

import numpy as np
import pandas as pd

from ..._data.wording import rounded
from ..._errors import InputError
from ..options import CALENDAR_UNITS, DAY, EARLIEST_UNIX, FRAME_UNITS, SECONDS_IN
from . import cells, dates
from .headers import lower_words
from .table import Table

_CLOCK = re.compile(
    r"\+? ?(?:(\d{1,5}) days?,? )?(?:(\d{1,6}):)?(\d{1,6}):([0-5]?\d(?:[.,]\d+)?) ?([ap]m)?",
    re.ASCII,
)
# Our time, in the days of a spreadsheet, of MATLAB and of the Julian date.
_DAY_NUMBERS = ((30_000, 60_000), (724_000, 754_000), (2_445_000, 2_475_000))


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
        return Times(_clock(table, column, codes, texts, unit)[codes], "s", is_clock=True)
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


def doubt_milliseconds(table: Table, column: int, values: np.ndarray) -> None:
    """Whole numbers without a unit that step as a camera's milliseconds do. They come sorted."""
    steps, fps = np.diff(values), table.options.fps
    if steps.size < 2 or (values != values.round()).any() or values[0] > EARLIEST_UNIX:
        return
    usual = steps[np.abs(steps - np.median(steps)) <= 1]
    if not usual.size or not 8 <= usual.mean() <= 200 or usual.size < 0.8 * steps.size:
        return
    doubt = (
        f"column {table.names[column]!r} has no unit, and its steps of {rounded(usual.mean())} "
        "may be milliseconds. Give time_unit='ms', 's' or 'frames'."
    )
    rate = 1000 / usual.mean()
    if abs(rate / fps - 1) < 0.03 if fps else np.ptp(usual) == 1 and _is_camera_rate(rate):
        raise InputError(f"The {doubt}")
    if not fps and _is_camera_rate(rate):
        table.notes.warn(f"the {doubt}")


def _is_camera_rate(rate: float) -> bool:
    return any(abs(rate / usual - 1) < 0.02 for usual in (10, 15, 20, 24, 25, 30, 50, 60, 120))


def utc_offsets(table: Table, column: int) -> np.ndarray:
    """The seconds by which each date's own clock is ahead of UTC."""
    series = table.values(column)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        utc = series.dt.tz_convert("UTC").dt.tz_localize(None)
        return (series.dt.tz_localize(None) - utc).dt.total_seconds().to_numpy()
    codes, texts = table.distinct(column)
    # Dates that end alike have one offset, so pandas reads one of each ending.
    endings = [text.rstrip()[-6:].lstrip("0123456789:., ") for text in texts]
    offsets = {
        ending: dates.utc_offset(text.strip(), table.options.time_format)
        for ending, text in dict(zip(endings, texts, strict=True)).items()
    }
    return np.array([offsets[ending] for ending in endings])[codes]


def _not_a_time(table: Table, column: int, row: int | np.integer, text: str) -> InputError:
    return InputError(
        f"{table.place(row, column)}: {text[:60]!r} is not a number, nor a clock time or date "
        "like the others. Correct it, or describe it with time_format=, as for strptime."
    )


def _clock(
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
                raise _not_a_time(table, column, np.argmax(codes == code), text)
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
    """Clock times, in the order of the file, with a day added to those after midnight."""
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
    """Dates in the one order that they allow, or in several that give the same times."""
    readings = _readings(table, column, codes, texts)
    origins = table.notes.open_origins.get(origin, {})
    times = {order: _since(days, origins.get(order, origin)) for order, days in readings.items()}
    first, *others = times.values()
    if all(days.equals(next(iter(readings.values()))) for days in readings.values()):
        return first
    row = int(np.nanargmin(first.values))
    text, clock = texts[codes[row]].strip(), table.options.time_format
    choices = [
        f"time_format={_advice(text, order, clock)!r} for {days[row].day} {days[row]:%B %Y}"
        for order, days in readings.items()
    ]
    doubt = (
        f"{table.place(row, column)}: {text!r} does not show the order of day, month and year. "
        f"Give {', or '.join(choices)}."
    )
    table.notes.date_doubts.append(doubt)
    if not all(np.array_equal(first.values, other.values, equal_nan=True) for other in others):
        raise InputError(doubt)
    table.notes.open_origins[first.origin] = {order: t.origin for order, t in times.items()}
    return first


def _advice(text: str, order: str, time_format: str | None) -> str:
    """A pattern for these dates that keeps what was said about a column of clock times."""
    pattern = dates.pattern_of(text, order)
    return f"{pattern} {time_format}" if time_format and pattern == order else pattern


def _readings(
    table: Table, column: int, codes: np.ndarray, texts: list[str]
) -> dict[str, pd.DatetimeIndex]:
    """The date of each row, for each order that suits the column and its batch."""
    options, trimmed = table.options, pd.Series(texts, dtype=object).str.strip()
    filled = np.flatnonzero(~trimmed.str.lower().isin(cells.MISSING))
    spelled = trimmed.to_numpy()[filled]
    orders = dates.orders_of(spelled[0], options.time_format)
    parsed = {order: dates.parsed(spelled, order, options.time_format) for order in orders}
    spans = {o: (days.min(), days.max()) for o, days in parsed.items() if len(days) == len(filled)}
    if not spans:
        read = max(parsed.values(), key=len).index
        code = filled[np.setdiff1d(np.arange(len(filled)), read)[0]]
        raise _not_a_time(table, column, np.argmax(codes == code), texts[code])
    likely = dates.likely(spans)
    table.notes.date_spans.append((orders, {order: spans[order] for order in likely}))
    return {
        order: pd.DatetimeIndex(parsed[order].set_axis(filled).reindex(codes))
        for order in [o for o in likely if o not in options.wrong_orders] or likely
    }


def _since(days: pd.DatetimeIndex, origin: pd.Timestamp | None) -> Times:
    origin = days.min() if origin is None else origin
    try:
        seconds = np.asarray((days - origin) / pd.Timedelta(seconds=1), float)
    except (ValueError, OverflowError, TypeError):
        raise InputError("Its dates are missing or lie centuries apart. Correct them.") from None
    return Times(seconds, "s", origin=origin)


def note_origin(table: Table, origin: pd.Timestamp | None) -> None:
    """Record the date of time zero, or each date that it may be."""
    if origin is not None and origin is not pd.NaT:
        possible = table.notes.open_origins.get(origin, {"": origin}).values()
        table.notes.counts_from(*sorted({date.tz_localize(None).isoformat() for date in possible}))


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
