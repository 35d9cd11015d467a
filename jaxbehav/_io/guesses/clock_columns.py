"""The columns that could give the time, alone or together, by their names and first cells."""

import itertools
import re

from ..options import EARLIEST_UNIX, SECONDS_IN
from ..tables import cells
from ..tables.clock import HOUR, counts_hours
from ..tables.headers import CLOCK, Layout, Roles, bare, key

_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = rf"{cells.DATE}|\d\d?[ ./-]?{_MONTH}[ ./-]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
WHOLE_DAY = re.compile(rf"({_DATE})([T ]0?0:00[:.0]*(Z|\+00:00)?)?")
DATED = re.compile(rf"(\S+ )?({_DATE})([T, ]+\d+:.*)?|\d{{8}}T\d{{6}}.*")
_DAY_PARTS = (("year yr", "month", "day"), ("year yr", "julianday dayofyear doy yday"))
_TIME_PARTS = (HOUR, "minute minutes min mins", "second seconds sec secs")
_TIME_WORDS = re.compile("date|time|stamp|hour|year|utc|gmt|unix|epoch")
USUAL_NAME, TIME_NAME, OTHER_NAME = 2, 1, 0


def ways_of(layout: Layout) -> list[Roles]:
    """Each column, or set of them, that could be the clock, with the most usual names first."""
    usual = layout.named(f"{CLOCK['time']} date")
    # A "T (°C)" is no time.
    usual = [c for c in usual if not layout.table.is_parsed(c) or _has_unit_of_time(layout, c)]
    columns = list(dict.fromkeys([*usual, *layout.unused()]))
    days, hours = _days(layout, columns), _hours(layout, columns)
    pairs = _pairs(layout, days, hours)
    ways: list[Roles] = [{"date": day, "time": time} for day, time in pairs]
    if "time" in layout.asked or ("date" in layout.asked and days):
        return ways
    # What belongs to a pair is no clock alone. But a date stays one beside a mere duration.
    taken = {column for _, time in pairs for column in time}
    taken |= {day[0] for day, time in pairs if name_rank(layout, time[:1]) != OTHER_NAME}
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
    return sorted(ways, key=lambda way: order.get(first_columns(way)[-1], len(order)))


def _days(layout: Layout, columns: list[int]) -> list[list[int]]:
    """The columns, or sets of them, that give a date without a time."""
    if "date" in layout.asked:
        return [layout.roles["date"]] if "date" in layout else []
    days = [[column] for column in columns if is_spelt(layout, column, WHOLE_DAY)]
    # Plain numbers may count days, or read 20211219.
    days += [[column] for column in layout.named("date") if layout.table.is_parsed(column)]
    for names in _DAY_PARTS:
        if len(parts := _parts(layout, names)) == len(names):
            return [*days, parts]
    return days


def _hours(layout: Layout, columns: list[int]) -> list[list[int]]:
    """The columns, or sets of them, that give a time of day."""
    if "time" in layout.asked:
        time = layout.roles.get("time", [])
        is_hour = time and (counts_hours(layout) or is_spelt(layout, time[0], cells.CLOCK))
        return [time] if is_hour else []
    hours = [[column] for column in columns if is_spelt(layout, column, cells.CLOCK)]
    parts = _parts(layout, _TIME_PARTS)
    return [*hours, parts] if parts and layout.table.is_parsed(parts[0]) else hours


def first_columns(roles: Roles) -> list[int]:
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
        return is_spelt(layout, column, DATED)
    is_unix = bool(table.take(slice(1)).numbers(column)[0] > EARLIEST_UNIX)
    is_named = name_rank(layout, [column]) != OTHER_NAME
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
        is_usual = name_rank(layout, [column]) == USUAL_NAME or "date" in layout.asked
        return is_usual or layout.varies(layout.table.values(column))

    return [(day, time) for day, time in pairs if is_date_of_row(day[0])]


def _stem(layout: Layout, column: int) -> str:
    return re.sub("date|time|stamp|hour|year|day", "", key(layout.table.names[column]))


def name_rank(layout: Layout, columns: list[int]) -> int:
    """A date and a time of unlike names may be on two clocks, so their names settle nothing."""
    names = [bare(layout.table.names[column]) for column in columns]
    usual = {"", "date", "day", "year", *CLOCK["time"].split()}
    is_one_clock = len({_stem(layout, column) for column in columns}) == 1
    if is_one_clock and {re.sub("utc|gmt", "", name) for name in names} <= usual:
        return USUAL_NAME
    return TIME_NAME if all(map(_TIME_WORDS.search, names)) else OTHER_NAME
