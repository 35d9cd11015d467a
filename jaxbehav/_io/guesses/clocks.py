"""Which columns give the time. Dates beat a counter, and a clock must tell the rows apart."""

import dataclasses
import functools
import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..options import DAY, EARLIEST_UNIX, SECONDS_IN, Notes
from ..tables import cells
from ..tables.clock import HOUR, counts_hours, stamps
from ..tables.headers import CLOCK, Layout, Roles, bare, key
from .rivals import Agree, Candidate, choose
from .steps import steps_of

_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = rf"{cells.DATE}|\d\d?[ ./-]?{_MONTH}[ ./-]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
WHOLE_DAY = re.compile(rf"({_DATE})([T ]0?0:00[:.0]*(Z|\+00:00)?)?")
_DATED = re.compile(rf"(\S+ )?({_DATE})([T, ]+\d+:.*)?|\d{{8}}T\d{{6}}.*")
_DAY_PARTS = ("year yr", "month", "day")
_TIME_PARTS = (HOUR, "minute minutes min mins", "second seconds sec secs")
_TIME_WORDS = re.compile("date|time|stamp|hour|year|utc|gmt|unix|epoch")
_SECONDS_IN_UNITS = (1e-9, 1e-6, 1e-3, 60, 3600, DAY)
# Numbers that the user described, with fps= or time_unit=, are not doubted.
_DESCRIBED, _CLOCK, _PARTIAL, _COUNTER, _NO_CLOCK = 4, 3, 2, 1, 0
_USUAL_NAME, _TIME_NAME, _OTHER_NAME = 2, 1, 0


class _Clock(NamedTuple):
    """A way to read the time.

    Attributes:
        seconds: The time of each row. It is all NaN if the columns cannot be read.
        unit: None for bare numbers.
        distinct: How many rows it tells apart.
    """

    roles: Roles
    seconds: np.ndarray
    unit: str | None
    is_dated: bool
    distinct: int
    in_order: bool


def with_clock(layout: Layout) -> Layout:
    """With the best columns for the date and the time."""
    if "frame" in layout.asked or ("frame" in layout and layout.table.options.fps):
        return layout
    ways = _ways(layout)
    if all(layout.with_roles(**way).roles == layout.roles for way in ways):
        return layout
    if "frame" in layout and not {"time", "date"} & layout.asked and "time" not in layout:
        ways.append({"time": []})
    series = layout.series()
    clocks = [_read(layout, roles, series) for roles in ways]
    enough = 0.9 * max(clock.distinct for clock in clocks)
    clocks.sort(key=lambda clock: clock.distinct < enough)
    agree = functools.partial(_agree, series)
    dates = _best_dates(layout, [clock for clock in clocks if clock.is_dated], enough, agree)
    candidates = [
        Candidate(clock.roles, (_rank(layout, clock, enough, dates, agree),), clock.seconds)
        for clock in clocks
        if clock is dates or not clock.is_dated
    ]
    if all(candidate.rank == (_NO_CLOCK,) for candidate in candidates):
        return layout
    return layout.with_roles(**choose(layout, "the time", candidates, agree).roles)


def _ways(layout: Layout) -> list[Roles]:
    """Each column, or set of them, that could be the clock, with the most usual names first."""
    usual = layout.named(f"{CLOCK['time']} date")
    columns = list(dict.fromkeys([*usual, *layout.unused()]))
    days, hours = _days(layout, columns), _hours(layout, columns)
    pairs = _pairs(layout, days, hours)
    ways: list[Roles] = [{"date": day, "time": time} for day, time in pairs]
    if "time" in layout.asked or ("date" in layout.asked and days):
        return ways
    # What belongs to a pair is no clock alone. But a date stays one beside a mere duration.
    taken = {column for _, time in pairs for column in time}
    taken |= {day[0] for day, time in pairs if _name_rank(layout, time[:1]) != _OTHER_NAME}
    ways += [{"time": time} for time in hours if len(time) > 1 and time[0] not in taken]
    ways += [{"date": day, "time": []} for day in days if len(day) > 1 and day[0] not in taken]
    taken |= {column for time in hours for column in time[1:]}
    for column in (column for column in columns if column not in taken):
        if [column] != layout.roles.get("date"):
            if column in usual or _may_be_time(layout, column):
                ways.append({"time": [column]})
        elif not layout.table.is_parsed(column):
            ways.append({"date": [column], "time": []})
    order = {column: place for place, column in enumerate(usual)}
    return sorted(ways, key=lambda way: order.get(_columns(way)[-1], len(order)))


def _days(layout: Layout, columns: list[int]) -> list[list[int]]:
    """The columns, or sets of them, that give a date without a time."""
    if "date" in layout.asked:
        return [layout.roles["date"]] if "date" in layout else []
    days = [[column] for column in columns if is_spelt(layout, column, WHOLE_DAY)]
    # Plain numbers may count days, or read 20211219.
    days += [[column] for column in layout.named("date") if layout.table.is_parsed(column)]
    parts = _parts(layout, _DAY_PARTS)
    return [*days, parts] if len(parts) == len(_DAY_PARTS) else days


def _hours(layout: Layout, columns: list[int]) -> list[list[int]]:
    """The columns, or sets of them, that give a time of day."""
    if "time" in layout.asked:
        time = layout.roles.get("time", [])
        is_hour = time and (counts_hours(layout) or is_spelt(layout, time[0], cells.CLOCK))
        return [time] if is_hour else []
    hours = [[column] for column in columns if is_spelt(layout, column, cells.CLOCK)]
    parts = _parts(layout, _TIME_PARTS)
    return [*hours, parts] if parts and layout.table.is_parsed(parts[0]) else hours


def _columns(roles: Roles) -> list[int]:
    """The first column of the date, and of the time."""
    return [columns[0] for columns in roles.values() if columns]


def is_spelt(layout: Layout, column: int, pattern: str | re.Pattern[str]) -> bool:
    """Whether the first cells that a column has all match."""
    if layout.table.is_parsed(column):
        return False
    texts = [str(value).strip() for value in layout.table.values(column).iloc[:20]]
    texts = [text for text in texts if text.lower() not in cells.MISSING]
    return bool(texts) and all(re.fullmatch(pattern, text) for text in texts)


def _may_be_time(layout: Layout, column: int) -> bool:
    """Whether it holds dates, or its name speaks of time and it has a unit or is a Unix time."""
    table = layout.table
    if not table.is_parsed(column):
        return is_spelt(layout, column, _DATED)
    is_unix = bool(table.take(slice(1)).numbers(column)[0] > EARLIEST_UNIX)
    is_named = _name_rank(layout, [column]) != _OTHER_NAME
    return is_named and (is_unix or layout.units[column] in SECONDS_IN)


def _parts(layout: Layout, names: tuple[str, ...]) -> list[int]:
    """The columns of the hour, minute and second, or the like, as far as the table has them."""
    return [columns[0] for columns in itertools.takewhile(bool, map(layout.named, names))]


def _pairs(
    layout: Layout, days: list[list[int]], hours: list[list[int]]
) -> list[tuple[list[int], list[int]]]:
    """Dates with times of day. "UTC_Date" goes with "UTC_Time", and "birth_date" with none."""
    pairs = list(itertools.product(days, hours))
    if alike := [(d, t) for d, t in pairs if _stem(layout, d[0]) == _stem(layout, t[0])]:
        return alike

    def is_date_of_row(column: int) -> bool:
        is_usual = _name_rank(layout, [column]) == _USUAL_NAME or "date" in layout.asked
        return is_usual or layout.table.values(column).groupby(layout.series()).nunique().max() > 1

    return [(day, time) for day, time in pairs if is_date_of_row(day[0])]


def _stem(layout: Layout, column: int) -> str:
    return re.sub("date|time|stamp|hour|year|day", "", key(layout.table.names[column]))


def _name_rank(layout: Layout, columns: list[int]) -> int:
    """A date and a time of unlike names may be on two clocks, so their names settle nothing."""
    names = [bare(layout.table.names[column]) for column in columns]
    usual = {"", "date", "year", *CLOCK["time"].split()}
    is_one_clock = len({_stem(layout, column) for column in columns}) == 1
    if is_one_clock and {re.sub("utc|gmt", "", name) for name in names} <= usual:
        return _USUAL_NAME
    return _TIME_NAME if all(map(_TIME_WORDS.search, names)) else _OTHER_NAME


def _read(layout: Layout, roles: Roles, series: np.ndarray) -> _Clock:
    # Only the clock that wins may leave notes, or bear on the order of a batch's dates.
    table = dataclasses.replace(layout.table, notes=Notes(""))
    try:
        if not _columns(roles):
            seconds, unit, is_dated = table.numbers(layout["frame"]), "frames", False
        else:
            times = stamps(layout.with_table(table).with_roles(**roles))
            seconds, unit = times.values, times.unit
            is_dated = times.origin is not None or bool(np.any(seconds > EARLIEST_UNIX))
    except InputError:
        # If it wins all the same, reading it again tells the user what is wrong.
        is_dated = any(is_spelt(layout, column, _DATED) for column in _columns(roles))
        spelling = [table.values(column).to_numpy() for column in _columns(roles)]
        distinct = _count_distinct(series, *spelling) if is_dated else 0
        return _Clock(roles, np.full(len(table), np.nan), None, is_dated, distinct, True)
    steps = steps_of(seconds, series)
    in_order = min((steps > 0).sum(), (steps < 0).sum()) <= 0.1 * len(steps)
    # Numbers that start again may be another animal's, which is for the user to say.
    distinct = _count_distinct(series, seconds) if is_dated else int((steps != 0).sum())
    return _Clock(roles, seconds, unit, is_dated, distinct, in_order)


def _count_distinct(*columns: np.ndarray) -> int:
    return int((~pd.DataFrame(dict(enumerate(columns))).duplicated()).sum())


def _best_dates(layout: Layout, dated: list[_Clock], enough: float, agree: Agree) -> _Clock | None:
    """Among dates, such as those of the fix and of its download, the names have a say."""
    if not dated:
        return None
    candidates = []
    for clock in dated:
        rank = (clock.distinct >= enough, _name_rank(layout, _columns(clock.roles)))
        candidates.append(Candidate(clock.roles, rank, clock.seconds))
    if max(candidate.rank for candidate in candidates) <= (False, _TIME_NAME):
        return None
    candidates.sort(key=lambda candidate: candidate.rank, reverse=True)
    best = choose(layout, "the time", candidates, agree)
    return next(clock for clock in dated if clock.roles is best.roles)


def _rank(layout: Layout, clock: _Clock, enough: float, dates: _Clock | None, agree: Agree) -> int:
    seconds, options = clock.seconds, layout.table.options
    if clock.distinct < enough:
        # Dates that are too coarse to use can still show that a counter is no clock.
        runs = clock.is_dated and clock.distinct > 2 and np.any(seconds % DAY > 0)
        return _COUNTER if runs else _NO_CLOCK
    if clock.is_dated:
        if _name_rank(layout, _columns(clock.roles)) == _OTHER_NAME:
            return _PARTIAL if clock.in_order else _NO_CLOCK
        return _PARTIAL if np.isnan(seconds).all() else _CLOCK
    if not clock.in_order:
        return _NO_CLOCK
    columns = _columns(clock.roles)
    if any(is_spelt(layout, column, cells.CLOCK) for column in columns):
        return _PARTIAL
    if columns and _name_rank(layout, columns) == _TIME_NAME:
        # The time since some event starts again at the next.
        return _PARTIAL if _count_distinct(layout.series(), seconds) >= enough else _NO_CLOCK
    if options.fps or options.time_unit:
        return _DESCRIBED
    if clock.unit is None:
        steps = np.diff(np.unique(seconds))
        counts = not steps.size or np.median(steps) == 1
        scaled = (seconds * length for length in _SECONDS_IN_UNITS)
        if counts or (dates and any(agree(dates.seconds, values) for values in scaled)):
            return _COUNTER
    return _COUNTER if clock.unit == "frames" else _CLOCK


def _agree(series: np.ndarray, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two clocks take the same steps, but for rounding, jitter and a slight drift."""
    both = np.isfinite(one + other)
    in_minutes = any(not np.any(clock[both] % 60) for clock in (one, other))
    slack = 60 if in_minutes else 1
    clocks = pd.DataFrame({"time": one, "lead": one - other})[both].groupby(series[both])
    spans = clocks.max() - clocks.min()
    leaps = clocks["lead"].diff().abs() > slack
    drifts = spans["lead"] > slack + 0.01 * spans["time"]
    return bool(both.any() and not leaps.any() and not drifts.any())
