"""Columns of time: numbers with a unit, clock times and dates."""

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd

from ..._data.figures import rounded
from ..._errors import InputError
from ..options import CALENDAR_UNITS, FRAME_UNITS, SECONDS_IN
from . import cells
from .headers import words
from .table import Table

_CLOCK = re.compile(
    r"\+? ?(?:(\d{1,5}) days?,? )?(?:(\d{1,6}):)?(\d{1,6}):([0-5]?\d(?:[.,]\d+)?) ?([ap]m)?",
    re.ASCII,
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([./-])\d\d?\2(\d{4}|\d\d)\b", re.ASCII)
_OFFSET = re.compile(r":\d\d(?:[.,]\d+)? ?([+-])(\d\d):?(\d\d)?$", re.ASCII)
_DAY = 86400.0
# Our time, in the days of a spreadsheet, of MATLAB and of the Julian date.
_DAY_NUMBERS = ((30_000, 60_000), (724_000, 754_000), (2_445_000, 2_475_000))


@dataclasses.dataclass(frozen=True)
class Times:
    """Values with their unit: "s", "frames", a calendar unit, or None for bare numbers."""

    values: np.ndarray
    unit: str | None
    is_clock: bool = False
    origin: pd.Timestamp | None = None


def read_times(
    table: Table, column: int, unit: str | None = None, origin: pd.Timestamp | None = None
) -> Times:
    """A column of time. Dates count from `origin`, or else from the earliest of them."""
    series = table.values(column)
    if pd.api.types.is_timedelta64_dtype(series.dtype):
        return Times(series.dt.total_seconds().to_numpy(dtype=float), "s")
    if pd.api.types.is_datetime64_any_dtype(series.dtype):
        return _since(pd.DatetimeIndex(pd.to_datetime(series, utc=True)), origin)
    values, other = table.try_numbers(column)
    numeric = np.isfinite(values).any() or not other.any()
    if numeric and not (table.options.time_format and np.nanmax(values, initial=0) > 1e7):
        return _with_unit(
            table, column, table.options.time_unit or unit or _unit_in_name(table.names[column])
        )
    codes, texts = table.distinct(column)
    texts = ["" if cells.folded(text) in cells.MISSING else text.strip() for text in texts]
    clocks = [_CLOCK.fullmatch(cells.folded(text)) for text in texts]
    if any(clocks):
        return Times(_clock(table, column, codes, texts, clocks)[codes], "s", is_clock=True)
    return _since(_dates(table, column, codes, texts)[codes], origin)


def _with_unit(table: Table, column: int, unit: str | None) -> Times:
    values = table.numbers(column)
    if unit in FRAME_UNITS:
        return Times(values, "frames")
    if unit and (calendar := f"{unit.removesuffix('s')}s") in CALENDAR_UNITS:
        return Times(values, calendar)
    if unit in SECONDS_IN:
        factor = SECONDS_IN[unit]
        return Times(values * factor if factor >= 1 else values / round(1 / factor), "s")
    for per_second, name in ((1e9, "nanoseconds"), (1e6, "microseconds"), (1e3, "milliseconds")):
        known = values[np.isfinite(values)]
        if known.size and known.min() > 5e8 * per_second and known.max() < 5e9 * per_second:
            table.notes.add(f"times were read as Unix {name}. If they are not, give time_unit=.")
            return Times(values / per_second, "s")
    if _are_day_numbers(table.names[column], np.unique(values[np.isfinite(values)])):
        raise InputError(
            f"The column {table.names[column]!r} looks like dates that count days, as a "
            "spreadsheet's do. If so give time_unit='d', and otherwise time_unit='s'."
        )
    return Times(values, None)


def _are_day_numbers(name: str, days: np.ndarray) -> bool:
    if days.size < 2 or not any(low < days[0] and days[-1] < high for low, high in _DAY_NUMBERS):
        return False
    step, dated = np.median(np.diff(days)), re.search("(?i)date|stamp", name)
    if step < (0.02 if dated else 9e-4):
        return True
    # Seconds of the day from a camera are as large, but they have few decimals or a frame's step.
    long_decimals = (np.abs(days - days.round(4)) > 1e-7).any()
    whole_seconds = (np.abs(days * _DAY - np.round(days * _DAY)) < 0.01).all()
    if dated:
        return bool(step > 0.11 or (long_decimals and whole_seconds))
    return bool(step > 0.11 and long_decimals and whole_seconds)


def _unit_in_name(name: str) -> str | None:
    """The unit in a name such as "hours" or "timeInMinutes". One letter may mean anything."""
    found = [word[0].lower() for word in words(name)]
    return next((word for word in found if word in SECONDS_IN and len(word) > 1), None)


def doubt_milliseconds(table: Table, column: int, values: np.ndarray) -> None:
    """Whole numbers without a unit that step as a camera's milliseconds do."""
    steps, fps = np.diff(np.unique(values)), table.options.fps
    if steps.size < 2 or (values % 1).any() or values.min() > 5e8:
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
        table.notes.add(f"the {doubt}", loud=True)


def _is_camera_rate(rate: float) -> bool:
    return any(abs(rate / usual - 1) < 0.02 for usual in (10, 15, 20, 24, 25, 30, 50, 60, 120))


def utc_offsets(table: Table, column: int) -> np.ndarray:
    """The seconds by which each date's own clock is ahead of UTC."""
    series = table.values(column)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        utc = series.dt.tz_convert("UTC").dt.tz_localize(None)
        return (series.dt.tz_localize(None) - utc).dt.total_seconds().to_numpy()
    codes, texts = table.distinct(column)
    found = [_OFFSET.search(text.strip()) for text in texts]
    seconds = [
        int(f"{m[1]}1") * (int(m[2]) * 3600 + int(m[3] or 0) * 60) if m else 0 for m in found
    ]
    return np.array(seconds)[codes]


def _not_a_time(table: Table, column: int, row: int | np.integer, text: str) -> InputError:
    return InputError(
        f"{table.place(int(row), column)}: {text[:60]!r} is not a number, nor a clock time or date "
        "like the others. Correct it, or describe it with time_format=, as for strptime."
    )


def _clock(
    table: Table,
    column: int,
    codes: np.ndarray,
    texts: list[str],
    clocks: list[re.Match[str] | None],
) -> np.ndarray:
    form = table.options.time_format or ""
    seconds = np.full(len(texts), np.nan)
    long_form = any(m and m[2] and not m[5] for m in clocks)
    minutes_first = "%M:%S" in form or any(m and not m[4].isdecimal() for m in clocks)
    for code, (text, match) in enumerate(zip(texts, clocks, strict=True)):
        if not match:
            if text:
                raise _not_a_time(table, column, np.argmax(codes == code), text)
            continue
        days, hours, minutes, rest, half = match.groups()
        if hours is None and (half or form.endswith("%H:%M")):
            hours, minutes, rest = minutes, rest, "0"
        elif hours is None and not (minutes_first or long_form):
            raise InputError(
                f"{table.place(int(np.argmax(codes == code)), column)}: {text!r} may be minutes "
                "and seconds, or hours and minutes. Give time_format='%M:%S' or '%H:%M'."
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
    if known.size < 2 or known.max() >= _DAY:
        return values
    ordered = np.unique(known)
    steps = np.diff(ordered, append=ordered[-1])
    morning = ordered[np.argmax(steps)]
    if steps.max() > _DAY / 2 and known[0] > morning:
        table.notes.add("the clock passes midnight, so the early times count as the next day.")
        return np.where(values <= morning, values + _DAY, values)
    drops = np.flatnonzero(np.diff(known) < -0.95 * _DAY)
    if drops.size and (np.diff(known) < 0).sum() == drops.size:
        raise InputError(
            "Its clock times start again after a whole day, so they do not say which day a row "
            "belongs to. Add a column called date, or write the date into each time."
        )
    return values


def _dates(table: Table, column: int, codes: np.ndarray, texts: list[str]) -> pd.DatetimeIndex:
    filled = np.array([bool(text) for text in texts])
    first = texts[int(np.argmax(filled))]
    if not re.search(r"\d{4}|\d[./-]\d\d?[./-]\d", first) and not table.options.time_format:
        raise _not_a_time(table, column, np.argmax(filled[codes]), first)
    texts = [re.sub(r"(:\d\d),(\d)", r"\1.\2", text) for text in texts]
    if table.options.time_format:
        readings = [_parsed(texts, table.options.time_format)]
    elif _DAY_AND_MONTH.match(first):
        readings = [_reordered(texts, day_first=True)]
        # With dots, the day always comes first.
        if "." not in first[:3]:
            readings.append(_reordered(texts, day_first=False))
    else:
        readings = [_parsed(texts, "ISO8601")]
        if (readings[0].isna() & filled).any() and re.search(r"^\d{4}|[A-Za-z]{3}", first):
            readings.append(_parsed(texts, "mixed"))
    valid = [dates for dates in readings if not (dates.isna() & filled).any()]
    if not valid:
        code = np.argmax(min((dates.isna() & filled for dates in readings), key=np.sum))
        raise _not_a_time(table, column, np.argmax(codes == code), texts[code])
    elapsed = [_since(dates, None).values for dates in valid]
    if not np.array_equal(elapsed[0], elapsed[-1], equal_nan=True):
        raise InputError(
            f"In the column {table.names[column]!r}, {first!r} may have the day or the month "
            "first. Say which with time_format=, such as '%d/%m/%Y %H:%M:%S'."
        )
    return valid[0]


def _reordered(texts: list[str], *, day_first: bool) -> pd.DatetimeIndex:
    def iso(text: str) -> str:
        match = _DAY_AND_MONTH.match(text)
        if not match:
            return ""
        one, two, year = match[0].split(match[2])
        day, month = (one, two) if day_first else (two, one)
        return (
            f"{year if len(year) == 4 else '20' + year}-{month:0>2}-{day:0>2}{text[match.end() :]}"
        )

    texts = [iso(text) for text in texts]
    twelve_hours = any(text.lower().endswith("m") for text in texts)
    return _parsed(texts, "mixed" if twelve_hours else "ISO8601")


def _parsed(texts: list[str], form: str) -> pd.DatetimeIndex:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.DatetimeIndex(pd.to_datetime(texts, format=form, utc=True, errors="coerce"))
    except (ValueError, OverflowError, re.error) as error:
        raise InputError(f"Its dates cannot be read ({error}). Check time_format=.") from None


def _since(dates: pd.DatetimeIndex, origin: pd.Timestamp | None) -> Times:
    origin = dates.min() if origin is None else origin
    try:
        return Times(
            np.asarray((dates - origin) / pd.Timedelta(seconds=1), float), "s", False, origin
        )
    except (ValueError, OverflowError, TypeError):
        raise InputError("Its dates are missing or lie centuries apart. Correct them.") from None


def note_origin(table: Table, origin: pd.Timestamp | None) -> None:
    if origin is not None and origin is not pd.NaT:
        table.notes.counts_from(origin.tz_localize(None).isoformat())


def in_seconds(table: Table, times: Times) -> tuple[np.ndarray, str]:
    """The values with their final unit, which is "frames" only if no frame rate is known."""
    fps, unit, values = table.options.fps, times.unit, times.values
    if unit is None:
        known = values[np.isfinite(values)]
        if fps not in (None, 1) and (known == np.round(known)).all() and known.max(initial=0) < 5e8:
            unit = "frames"
            table.notes.add(
                "times are whole numbers and fps was given, so they were read as frames. "
                "If they are seconds, give time_unit='s'.",
                loud=True,
            )
        else:
            table.notes.add("times were read as seconds. If they are not, give time_unit=.")
    if unit == "frames":
        return (values / fps, "s") if fps else (values, "frames")
    return values, unit or "s"
