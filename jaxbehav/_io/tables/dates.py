"""Dates as text. pandas reads them, in each order of day, month and year that they allow."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..options import DateSpans
from . import cells
from .table import Table

_DATE = re.compile(
    r"(?<![\d:])(\d{4}|\d\d?)([./-]| (?=[A-Za-z]))(\d\d?|[A-Za-z]{3})\2(\d{4}|\d\d?)(?!\d)",
    re.ASCII,
)
_CLOCK = re.compile(
    r"\d\d?:\d\d?(?P<seconds>:\d\d?(?:(?P<mark>[.,])\d+)?)?(?P<half>\s*[AaPp][Mm])?"
    r"(?P<offset>\s*[+-]\d\d:?\d\d)?",
    re.ASCII,
)
_MONTH_NAME = re.compile("(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_DATE_CODES = re.compile(r"%[YymbBdj](?:.*%[YymbBdj])?")
# Outside ISO 8601, pandas reads +0100 but not +01.
_SHORT_OFFSET = re.compile(r":\d\d ?[+-]\d\d$")
# Each spelling takes a pass over the column.
_MOST_SPELLINGS = 8


def date_codes(time_format: str | None) -> str:
    """The part of a pattern that describes the date, since the time may be another column."""
    match = _DATE_CODES.search(time_format or "")
    return match[0] if match else ""


def _orders_of(text: str, time_format: str | None) -> tuple[str, ...]:
    """The patterns that the date in a text may have, such as "%d/%m/%Y" and "%m/%d/%Y"."""
    if time_format and (date_codes(time_format) or not _to_datetime([text], time_format).hasnans):
        return (date_codes(time_format) or time_format,)
    match = _DATE.search(text)
    if not match:
        return ("",)
    first, mark, middle, last = match.groups()
    month, year = "%b" if middle.isalpha() else "%m", "%Y" if len(last) == 4 else "%y"
    if len(first) == 4:
        return (mark.join(("%Y", month, "%d")),)
    orders = [("%d", month, year)]
    # No country writes the month first with dots.
    if month == "%m" and mark != ".":
        orders.append(("%m", "%d", year))
    if year == "%y":
        orders.append(("%y", month, "%d"))
    return tuple(map(mark.join, orders))


def _clock_codes(clock: re.Match[str]) -> str:
    codes = "%I:%M" if clock["half"] else "%H:%M"
    if clock["seconds"]:
        codes += f":%S{clock['mark']}%f" if clock["mark"] else ":%S"
    if clock["half"]:
        codes += " %p" if clock["half"][0].isspace() else "%p"
    if clock["offset"]:
        codes += " %z" if clock["offset"][0].isspace() else "%z"
    return codes


def _pattern_of(text: str, order: str) -> str:
    """The `strptime` pattern of a text whose date is in this order."""
    return _DATE.sub(lambda _: order, _CLOCK.sub(_clock_codes, text, count=1), count=1)


def _to_datetime(texts: np.ndarray | list[str], pattern: str, utc: bool = True) -> pd.DatetimeIndex:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(texts, format=pattern, utc=utc, errors="coerce", cache=False)
    except (ValueError, OverflowError, re.error) as error:
        raise InputError(f"Its dates cannot be read ({error}). Check time_format=.") from None
    return pd.DatetimeIndex(dates)


def _fitting(text: str, order: str, time_format: str | None) -> str | None:
    """The format in which pandas reads this text, if there is one."""
    is_stated = order in (date_codes(time_format) or None, time_format)
    patterns = [str(time_format), order] if is_stated else []
    if re.match(r"\d{4}(\D|\d{4})", text) and not re.match(r"%Y.?%d", order):
        patterns.append("ISO8601")
    # A pattern that kept a word or a number, such as "p.m." or "CEST", would pass over it.
    pattern = _pattern_of(text, order)
    if order and order in pattern and re.fullmatch(r"(?:%\w|UTC|GMT|[\sTZ,_./:-])+", pattern):
        patterns.append(pattern)
    if not is_stated and _MONTH_NAME.search(text) and re.search(r"\d{4}", text):
        patterns.append("mixed")
    return next((p for p in patterns if not _to_datetime([text], p).hasnans), None)


def _parsed_dates(texts: np.ndarray, order: str, time_format: str | None) -> pd.Series:
    """The dates in UTC, by position. It stops at the first text that is none, and leaves it out.

    A column may have several spellings, as when midnight has no time or a second no fraction.
    """
    parts, left = [], np.arange(len(texts))
    if len(texts) and _SHORT_OFFSET.search(texts[0]):
        texts = np.array([_SHORT_OFFSET.sub(r"\g<0>00", text) for text in texts], dtype=object)
    while left.size and len(parts) < _MOST_SPELLINGS:
        if (pattern := _fitting(str(texts[left[0]]), order, time_format)) is None:
            break
        dates = pd.Series(_to_datetime(texts[left], pattern), index=left)
        if pattern == "mixed":  # It would guess the order of a date without a month's name.
            dates = dates.where(np.array([bool(_MONTH_NAME.search(t)) for t in texts[left]]))
        parts.append(dates.dropna())
        left = left[dates.isna().to_numpy()]
    return pd.concat(parts).sort_index() if parts else pd.Series([], dtype="datetime64[s, UTC]")


def _utc_offset(text: str, time_format: str | None) -> float:
    """The seconds by which the clock of a date is ahead of UTC."""
    text = _SHORT_OFFSET.sub(r"\g<0>00", text)
    for order in _orders_of(text, time_format):
        if pattern := _fitting(text, order, time_format):
            offset = _to_datetime([text], pattern, utc=False)[0].utcoffset()
            return offset.total_seconds() if offset else 0.0
    return 0.0


def _likely_orders(spans: DateSpans) -> list[str]:
    """The orders that remain, shortest span first.

    A short year seldom comes first. So that order is dropped where it turns days into years.
    Before a month's name it hardly ever does, and it stays only if it gives the shorter span.
    """
    length = {order: last - first for order, (first, last) in spans.items()}
    orders = sorted(length, key=length.__getitem__)
    first = [order for order in orders[1:] if order.startswith("%y")]
    unlikely = [order for order in first if "%b" in order or length[order] > 2 * length[orders[0]]]
    return [order for order in orders if order not in unlikely]


def ruled_out(columns: Iterable[tuple[tuple[str, ...], DateSpans]]) -> frozenset[str]:
    """The orders that do not suit all the columns of a batch whose dates are written alike."""
    alike: dict[tuple[str, ...], list[DateSpans]] = {}
    for orders, spans in columns:
        alike.setdefault(orders, []).append(spans)
    wrong = set()
    for orders, group in alike.items():
        whole = {
            order: (min(s[order][0] for s in group), max(s[order][1] for s in group))
            for order in orders
            if all(order in spans for spans in group)
        }
        # Files that contradict each other settle nothing.
        if whole:
            wrong |= set(orders) - set(_likely_orders(whole))
    return frozenset(wrong)


def not_a_time(table: Table, column: int, row: int | np.integer, text: str) -> InputError:
    return InputError(
        f"{table.place(row, column)}: {text[:60]!r} is not a number, nor a clock time or date "
        "like the others. Correct it, or describe it with time_format=, as for strptime."
    )


def in_each_order(
    table: Table, column: int, codes: np.ndarray, texts: list[str]
) -> dict[str, pd.DatetimeIndex]:
    """The date of each row, for each order that suits the column and its batch."""
    options, trimmed = table.options, pd.Series(texts, dtype=object).str.strip()
    filled = np.flatnonzero(~trimmed.str.lower().isin(cells.MISSING))
    spelled = trimmed.to_numpy()[filled]
    orders = _orders_of(spelled[0], options.time_format)
    parsed = {order: _parsed_dates(spelled, order, options.time_format) for order in orders}
    spans = {o: (days.min(), days.max()) for o, days in parsed.items() if len(days) == len(filled)}
    if not spans:
        read = max(parsed.values(), key=len).index
        code = filled[np.setdiff1d(np.arange(len(filled)), read)[0]]
        raise not_a_time(table, column, np.argmax(codes == code), texts[code])
    likely = _likely_orders(spans)
    table.notes.date_spans.append((orders, {order: spans[order] for order in likely}))
    return {
        order: pd.DatetimeIndex(parsed[order].set_axis(filled).reindex(codes))
        for order in [o for o in likely if o not in options.wrong_orders] or likely
    }


def format_advice(text: str, order: str, time_format: str | None) -> str:
    """A pattern for these dates that keeps what was said about a column of clock times."""
    pattern = _pattern_of(text, order)
    return f"{pattern} {time_format}" if time_format and pattern == order else pattern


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
        ending: _utc_offset(text.strip(), table.options.time_format)
        for ending, text in dict(zip(endings, texts, strict=True)).items()
    }
    return np.array([offsets[ending] for ending in endings])[codes]


def note_origin(table: Table, origin: pd.Timestamp | None) -> None:
    """Record the date of time zero, or each date that it may be."""
    if origin is not None and origin is not pd.NaT:
        possible = table.notes.open_origins.get(origin, {"": origin}).values()
        table.notes.counts_from(*sorted({date.tz_localize(None).isoformat() for date in possible}))
