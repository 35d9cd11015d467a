"""Which columns give the time.

Candidates are found by their names and first cells, and then read and ranked: dates beat a counter,
and a clock must tell the rows apart. The last part refuses a table in which a column without a role
holds the time, or a part of it.
"""

import dataclasses
import functools
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..options import DAY, EARLIEST_UNIX, SECONDS_IN, Notes
from ..tables import cells
from ..tables.headers import CLOCK, Layout, Roles, bare, key
from ..tables.times import (
    HOUR_NAMES,
    Times,
    clock_column,
    counts_hours,
    evenness,
    is_timed,
    read_stamps,
)
from .evidence import MOST_COLUMNS, Agree, ColumnCandidate, choose, steps_of

_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = rf"{cells.DATE}|\d\d?[ ./-]?{_MONTH}[ ./-]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
WHOLE_DAY = re.compile(rf"({_DATE})([T ]0?0:00[:.0]*(Z|\+00:00)?)?")
_DATED = re.compile(rf"(\S+ )?({_DATE})([T, ]+\d+:.*)?|\d{{8}}T\d{{6}}.*")
_DAY_PARTS = (("year yr", "month", "day"), ("year yr", "julianday dayofyear doy yday"))
_TIME_PARTS = (HOUR_NAMES, "minute minutes min mins", "second seconds sec secs")
_TIME_WORDS = re.compile("date|time|stamp|hour|year|utc|gmt|unix|epoch")
_USUAL_NAME, _TIME_NAME, _OTHER_NAME = 2, 1, 0

_SECONDS_IN_UNITS = (1e-9, 1e-6, 1e-3, 60, 3600, DAY)
# Dates that cannot be read beat a counter, so that the user learns what is wrong with them.
_DESCRIBED, _SURE, _UNREAD, _UNLIKELY = 3, 2, 1, 0


def _possible_clocks(layout: Layout) -> list[Roles]:
    """List each column, or set of them, that could be the clock. Usual names come first."""
    usual = layout.named(f"{CLOCK['time']} date")
    # A "T (°C)" is no time.
    usual = [c for c in usual if not layout.table.is_parsed(c) or _has_unit_of_time(layout, c)]
    columns = list(dict.fromkeys([*usual, *layout.unused()]))
    days, hours = _date_columns(layout, columns), _hour_columns(layout, columns)
    pairs = _date_time_pairs(layout, days, hours)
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
    return sorted(ways, key=lambda way: order.get(_first_columns(way)[-1], len(order)))


def _date_columns(layout: Layout, columns: list[int]) -> list[list[int]]:
    """The columns, or sets of them, that give a date without a time."""
    if "date" in layout.asked:
        return [layout.roles["date"]] if "date" in layout else []
    days = [[column] for column in columns if is_spelt(layout, column, WHOLE_DAY)]
    # Plain numbers may count days, or read 20211219.
    days += [[column] for column in layout.named("date") if layout.table.is_parsed(column)]
    for names in _DAY_PARTS:
        if len(parts := _part_columns(layout, names)) == len(names):
            return [*days, parts]
    return days


def _hour_columns(layout: Layout, columns: list[int]) -> list[list[int]]:
    """The columns, or sets of them, that give a time of day."""
    if "time" in layout.asked:
        time = layout.roles.get("time", [])
        is_hour = time and (counts_hours(layout) or is_spelt(layout, time[0], cells.CLOCK))
        return [time] if is_hour else []
    hours = [[column] for column in columns if is_spelt(layout, column, cells.CLOCK)]
    parts = _part_columns(layout, _TIME_PARTS)
    return [*hours, parts] if parts and layout.table.is_parsed(parts[0]) else hours


def _first_columns(roles: Roles) -> list[int]:
    """The first column of the date, and of the time."""
    return [columns[0] for columns in roles.values() if columns]


def is_spelt(layout: Layout, column: int, pattern: str | re.Pattern[str]) -> bool:
    """Whether most of a column's first cells match. One that does not is refused when read."""
    if layout.table.is_parsed(column):
        return False
    texts = [str(value).strip() for value in layout.table.values(column).iloc[:20]]
    texts = [text for text in texts if text.lower() not in cells.MISSING]
    return 2 * sum(bool(re.fullmatch(pattern, text)) for text in texts) > len(texts)


def _has_unit_of_time(layout: Layout, column: int) -> bool:
    """Whether its unit, if it has one, is one of time. The most usual name may have any."""
    is_first = [column] in (layout.roles.get("time"), layout.roles.get("date"))
    return is_first or layout.units[column] in (None, *SECONDS_IN)


def _may_be_time(layout: Layout, column: int) -> bool:
    """Whether it holds dates, or its name speaks of time and it has a unit or is a Unix time."""
    table = layout.table
    if not table.is_parsed(column):
        return is_spelt(layout, column, _DATED)
    is_unix = bool(table.take(slice(1)).numbers(column)[0] > EARLIEST_UNIX)
    is_named = _name_rank(layout, [column]) != _OTHER_NAME
    return is_named and (is_unix or layout.units[column] in SECONDS_IN)


def _part_columns(layout: Layout, names: tuple[str, ...]) -> list[int]:
    """The columns of the hour, minute and second, or the like, as far as the table has them."""
    return [columns[0] for columns in itertools.takewhile(bool, map(layout.named, names))]


def _date_time_pairs(
    layout: Layout, days: list[list[int]], hours: list[list[int]]
) -> list[tuple[list[int], list[int]]]:
    """Dates with times of day. "UTC_Date" goes with "UTC_Time", and "birth_date" with none."""
    pairs = list(itertools.product(days, hours))
    if alike := [(d, t) for d, t in pairs if _stem(layout, d[0]) == _stem(layout, t[0])]:
        return alike

    def is_date_of_row(column: int) -> bool:
        is_usual = _name_rank(layout, [column]) == _USUAL_NAME or "date" in layout.asked
        return is_usual or layout.varies(layout.table.values(column))

    return [(day, time) for day, time in pairs if is_date_of_row(day[0])]


def _stem(layout: Layout, column: int) -> str:
    return re.sub("date|time|stamp|hour|year|day", "", key(layout.table.names[column]))


def _name_rank(layout: Layout, columns: list[int]) -> int:
    """A date and a time of unlike names may be on two clocks, so their names settle nothing."""
    names = [bare(layout.table.names[column]) for column in columns]
    usual = {"", "date", "day", "year", *CLOCK["time"].split()}
    is_one_clock = len({_stem(layout, column) for column in columns}) == 1
    if is_one_clock and {re.sub("utc|gmt", "", name) for name in names} <= usual:
        return _USUAL_NAME
    return _TIME_NAME if all(map(_TIME_WORDS.search, names)) else _OTHER_NAME


class _CandidateClock(NamedTuple):
    """A way to read the time.

    Attributes:
        times: They are all NaN if the columns cannot be read.
        steps: The time since the animal's last row in the file.
        name: How usual its name is.
        distinct: How many rows it tells apart.
    """

    roles: Roles
    times: Times
    steps: np.ndarray
    name: int
    is_dated: bool
    distinct: int

    def rises(self) -> bool:
        return bool((self.steps < 0).sum() <= 0.1 * len(self.steps))

    def counts(self) -> bool:
        """Whether it has no unit of time, and goes up by one."""
        steps = np.diff(np.unique(self.times.values))
        return self.times.unit in (None, "frames") and bool(not steps.size or np.median(steps) == 1)


_Ranked = Sequence[tuple[_CandidateClock, tuple[int, ...]]]


def with_clock(layout: Layout) -> Layout:
    """Choose the best columns for the date and the time."""
    if "frame" in layout.asked or ("frame" in layout and layout.table.options.fps):
        return layout
    ways = _possible_clocks(layout)
    if all(layout.with_roles(**way).roles == layout.roles for way in ways):
        return layout
    series = layout.series()
    clocks, agree = (
        [_read_candidate(layout, way, series) for way in ways],
        functools.partial(_agree, series),
    )
    enough = 0.9 * (len(series) if "frame" in layout else max(clock.distinct for clock in clocks))
    dates = _best_dates(layout, [clock for clock in clocks if clock.is_dated], enough, agree)
    undated = [clock for clock in clocks if not clock.is_dated]
    # One bad cell must not hand the time to another column of numbers.
    is_unread = bool(undated) and np.isnan(undated[0].times.values).all()
    running = [c for c in undated if c.distinct >= enough and c.rises() and not is_unread]
    numbers = _best_numbers(layout, running, agree)
    if dates and numbers:
        ranked = [
            (numbers, (_rank_of_numbers(layout, numbers, dates, agree),)),
            (dates, (_rank_of_dates(layout, dates, enough),)),
        ]
        ranked.sort(key=lambda pair: (pair[0].distinct < enough, ways.index(pair[0].roles)))
        return layout.with_roles(**_chosen(layout, ranked, agree).roles)
    if dates and _serve_alone(layout, dates, enough):
        return layout.with_roles(**dates.roles)
    return layout.with_roles(**numbers.roles) if numbers else layout


def _read_candidate(layout: Layout, roles: Roles, series: np.ndarray) -> _CandidateClock:
    # Only the clock that wins may leave notes, or bear on the order of a batch's dates.
    table, columns = dataclasses.replace(layout.table, notes=Notes("")), _first_columns(roles)
    try:
        times = read_stamps(layout.with_table(table).with_roles(**roles))
        is_unix = EARLIEST_UNIX < np.nanmax(times.values, initial=0) < 10 * EARLIEST_UNIX
        is_dated = times.origin is not None or bool(is_unix)
        values = [times.values]
    except InputError:
        times = Times(np.full(len(table), np.nan), None)
        is_dated = any(is_spelt(layout, column, _DATED) for column in columns)
        values = [table.values(column).to_numpy() for column in columns]
    steps = steps_of(times.values, series)
    if is_dated:
        distinct = (~pd.DataFrame(dict(enumerate([series, *values]))).duplicated()).sum()
    else:
        # Numbers that start again may be another animal's, which is for the user to say.
        distinct = (np.isfinite(times.values) & (steps != 0)).sum()
    return _CandidateClock(
        roles, times, steps, _name_rank(layout, columns), is_dated, int(distinct)
    )


def _chosen(layout: Layout, ranked: _Ranked, agree: Agree) -> _CandidateClock:
    candidates = [ColumnCandidate(clock.roles, rank, clock.times.values) for clock, rank in ranked]
    best = choose(layout, "the time", candidates, agree)
    return next(clock for clock, _ in ranked if clock.roles is best.roles)


def _best_dates(
    layout: Layout, dated: list[_CandidateClock], enough: float, agree: Agree
) -> _CandidateClock | None:
    """Among dates, such as those of the fix and of its download, the names have a say."""
    ranked = []
    for clock in sorted(dated, key=lambda c: (c.distinct >= enough, c.name), reverse=True):
        # One fix may come in several messages, each with a time of its own.
        is_rival = clock.distinct >= (enough / 4 if clock.name == _TIME_NAME else enough)
        may_be_coarse = is_rival or clock.name == _USUAL_NAME
        if clock.distinct >= enough or (may_be_coarse and _has_hours(clock)):
            ranked.append((clock, (is_rival, clock.name)))
    return _chosen(layout, ranked, agree) if ranked else None


def _has_hours(dates: _CandidateClock) -> bool:
    """Dates with hours may be too coarse to use, and still show that a counter is no clock."""
    return bool((np.abs(dates.steps) % DAY > 0).any())


def _best_numbers(
    layout: Layout, running: list[_CandidateClock], agree: Agree
) -> _CandidateClock | None:
    """Under a usual name, a unit of time wins. An even clock of another name doubts a counter."""
    usual = [c for c in running if c.name == _USUAL_NAME or len(c.roles["time"]) > 1]
    if not usual:
        return None
    first, *others = usual
    ranked = [(first, (first.times.unit == "s",))]
    for clock in others:
        is_copy = clock.counts() or _is_rescaled(first, clock, agree)
        if clock.times.unit == "s" or not (is_copy or _is_rescaled(clock, first, agree)):
            ranked.append((clock, (clock.times.unit == "s",)))
    if first.counts():
        unusual = (clock for clock in running if clock.name != _USUAL_NAME)
        ranked += [(clock, (False,)) for clock in unusual if evenness(clock.steps) > 0.9]
    is_described = layout.table.options.fps or layout.table.options.time_unit
    return first if is_described else _chosen(layout, ranked, agree)


def _is_rescaled(clock: _CandidateClock, other: _CandidateClock, agree: Agree) -> bool:
    """Whether the other has no unit, and is this clock in some usual one."""
    scaled = (other.times.values * length for length in _SECONDS_IN_UNITS)
    return other.times.unit is None and any(agree(clock.times.values, times) for times in scaled)


def _rank_of_numbers(
    layout: Layout, numbers: _CandidateClock, dates: _CandidateClock, agree: Agree
) -> int:
    if numbers.times.is_clock:
        return _UNLIKELY if dates.name != _OTHER_NAME else _SURE
    if layout.table.options.fps or layout.table.options.time_unit:
        return _DESCRIBED
    return _UNLIKELY if numbers.counts() or _is_rescaled(dates, numbers, agree) else _SURE


def _rank_of_dates(layout: Layout, dates: _CandidateClock, enough: float) -> int:
    """Indoors, dates under an unusual name may say when a row was scored or computed."""
    is_unusual = dates.name != _USUAL_NAME and "date" not in dates.roles
    if dates.distinct < enough or (is_unusual and not layout.outdoors):
        return _UNLIKELY
    return _UNREAD if np.isnan(dates.times.values).all() else _SURE


def _serve_alone(layout: Layout, dates: _CandidateClock, enough: float) -> bool:
    """Whether dates that no running clock rivals are the time of each row."""
    if "time" in layout and not dates.roles["time"] and not _has_hours(dates):
        return False  # The column of times may hold their hours.
    if "frame" in layout or layout.table.options.fps:
        return _rank_of_dates(layout, dates, enough) != _UNLIKELY
    # A table of facts has a date for each animal.
    has_steps = len(np.unique(layout.series())) < len(layout.table)
    return dates.name == _USUAL_NAME or (has_steps and (dates.name != _OTHER_NAME or dates.rises()))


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


def require_whole_clock(layout: Layout) -> None:
    """Refuse a table whose clock would be read wrongly, for want of a column."""
    if not is_timed(layout):
        _require_no_counter(layout)
    elif "time" in layout and not layout.asked & {"date", "recording"}:
        _require_one_day(layout)


def _require_one_day(layout: Layout) -> None:
    """Refuse numbers for times that start again with each of an animal's dates."""
    table, clock = layout.table, clock_column(layout)
    if not table.is_parsed(clock) or counts_hours(layout) or table.options.time_format:
        return
    for column in [*layout.roles.get("date", ()), *layout.unused()]:
        if not is_spelt(layout, column, WHOLE_DAY):
            continue
        times = pd.Series(table.numbers(clock))
        spans = times.groupby([layout.series(), table.text(column)], sort=False).agg(["min", "max"])
        if (spans["min"] <= spans["max"].groupby(level=0).shift()).any():
            recording = [*layout.roles.get("recording", ()), column]
            raise InputError(
                f"The times in {table.names[clock]!r} start again with each date in "
                f"{table.names[column]!r}. If they are the time of day, give "
                f"{layout.advice(date=[column], time=[clock])}. If each date is a "
                f"recording, give {layout.advice(recording=recording)}."
            )


def require_own_dates(layout: Layout, time: Times) -> None:
    """Refuse a date that stays the same while the times of day beside it pass midnight."""
    if time.origin is None or not {"date", "time"} <= layout.roles.keys() - layout.asked:
        return
    steps = steps_of(time.values, layout.series())
    rises = steps[steps > 0]
    if not len(rises):
        return
    wraps = (steps > -DAY) & (steps + DAY < min(2 * np.median(rises), DAY / 4))
    # In shuffled rows, a few steps back look so by chance.
    if 2 * wraps.sum() > (steps < 0).sum():
        as_written = layout.advice(date=layout.roles["date"], time=layout.roles["time"])
        raise InputError(
            f"{layout.table.place(np.argmax(wraps), layout.roles['date'][0])}: the time passes "
            "midnight, but the date stays. It may be that of the start, or of another time zone. "
            f"Correct it, or if the rows are merely out of order, give {as_written}."
        )


def require_no_ignored_date(layout: Layout, time: Times) -> None:
    """Refuse numbers that were taken for seconds, if a date beside them changes far sooner."""
    if not time.is_assumed or not {"date", "time"} <= layout.roles.keys() - layout.asked:
        return
    date, series = layout.roles["date"], layout.series()
    changes = np.count_nonzero(np.nan_to_num(steps_of(layout.table.labels(date[0])[0], series)))
    if 3600 * changes > np.nansum(np.abs(steps_of(time.values, series))):
        raise InputError(
            f"The date in {layout.table.names[date[0]]!r} changes too often for the numbers in "
            f"{layout.table.names[clock_column(layout)]!r} to be seconds. If they are the time, "
            f"give their time_unit=. Otherwise give {layout.advice(time=date)}, or name both the "
            "'date' and the 'time' of day."
        )


def _require_no_counter(layout: Layout) -> None:
    table = layout.table
    if layout.asked & {"time", "frame"} or len(table) < 4:
        return
    unnamed = [] if key(table.names[0]) else [0]
    for column in unnamed + layout.unused()[:MOST_COLUMNS]:
        values, other = table.try_numbers(column)
        is_named = _name_rank(layout, [column]) != _OTHER_NAME
        spelling = r"\d.*" if is_named else f"({cells.DATE}|{cells.CLOCK}).*"
        if other.all() and is_spelt(layout, column, spelling):
            sign = "holds times"
        else:
            sign = _counting(layout, values, is_index=column in unnamed)
        if not sign:
            continue
        advice = f"If it is the time, give {layout.advice(time=[column])}."
        if not (values % 1).any():
            advice = f"If it counts frames, give {layout.advice(frame=[column])}. {advice}"
        raise InputError(
            f"No column of time was recognised among {table.listed()}, but "
            f"the column {table.names[column] or column!r} {sign}. {advice} If each row is the "
            f"next frame, give {layout.advice(time=[])}."
        )


def _counting(layout: Layout, values: np.ndarray, is_index: bool) -> str:
    """Say how a column behaves like a clock that differs from the count of rows, or return ""."""
    series = layout.series()
    steps = steps_of(values, series)
    rises, back = steps[steps > 0], steps < 0
    if np.isnan(values).any() or len(rises) < 2 or evenness(rises) < 0.8:
        return ""
    if back.any():
        from_start = (values[back] <= values.min() + 0.2 * np.ptp(values)).all()
        if from_start and len(rises) >= 2 * (steps <= 0).sum() and _leaps(layout, back, 1, 2.0):
            return "counts up and starts again, as for several animals or recordings"
        return ""
    if is_index:
        return ""
    if (steps == 0).any():
        repeats = pd.Series(values).groupby([series, values]).size()
        takes_turns = repeats.max() <= min(len(repeats), 50) and (repeats > 1).mean() > 0.8
        if takes_turns and _leaps(layout, steps == 0, int(repeats.median()), 0.75):
            return "counts up with several rows for each value"
        return ""
    # A number for each row of the whole table is no clock of several animals.
    if series.any() and len(np.unique(values)) == len(values):
        return ""
    if rises.max() > 1.5 * np.median(rises) or values[np.isnan(steps)].max() > values.min():
        return "counts up, and not in step with the rows"
    return "" if layout.table.options.fps or np.median(rises) == 1 else "rises in even steps"


def _leaps(layout: Layout, at: np.ndarray, lag: int, factor: float) -> bool:
    """Whether the path, if there is one, enters these rows by over `factor` steps of `lag` rows."""
    if len(layout.roles.get("x", ())) != 1 or "y" not in layout:
        return True
    x, y = (layout.table.try_numbers(layout[axis])[0] for axis in "xy")
    there, usual = (pd.Series(np.abs(steps_of(x + 1j * y, layout.series(), n))) for n in (1, lag))
    return not there[at].median() <= factor * usual.median()
