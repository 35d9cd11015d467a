"""Whether a column without a role holds the time, or a part of it."""

import re

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..tables import cells, rows, times
from ..tables.headers import Layout, key
from .mixing import evenness

_MOST_COLUMNS = 40


def require_whole_clock(layout: Layout) -> None:
    """Refuse a table whose clock would be read wrongly, for want of a column."""
    if not rows.is_timed(layout):
        _require_no_counter(layout)
    elif "date" not in layout.asked and not (layout.table.options.fps and "frame" in layout):
        _require_date_with_time(layout)


def _spelt(layout: Layout, column: int, pattern: str) -> bool:
    """Whether the first cells of a column of text all match."""
    if layout.table.is_parsed(column):
        return False
    texts = [str(value).strip() for value in layout.table.values(column).iloc[:20]]
    return all(re.fullmatch(pattern, text) for text in texts)


def _require_date_with_time(layout: Layout) -> None:
    table, own = layout.table, rows.clock_column(layout)
    others = [*layout.unused()[:_MOST_COLUMNS], *layout.roles.get("date", ())]
    pairs = []
    if _spelt(layout, own, cells.DATE) and "time" not in layout.asked:
        hours = [c for c in others if key(table.names[c]) in ("hour", "hours", "hr")]
        pairs = [(own, c) for c in hours + [c for c in others if _spelt(layout, c, cells.CLOCK)]]
    elif "time" in layout and not ("date" in layout and _spelt(layout, own, cells.CLOCK)):
        pairs = [
            (c, own) for c in others if _spelt(layout, c, cells.DATE) and _restarts_daily(layout, c)
        ]
    for date, time in pairs[:1]:
        date, time = table.names[date], table.names[time]
        raise InputError(
            f"The columns {date!r} and {time!r} seem to be the date and the time of day. If so, "
            f"give columns={{'date': {date!r}, 'time': {time!r}}}, with times like 13:05:00 or "
            f"with their time_unit=. Otherwise give columns={{'time': {table.names[own]!r}, "
            "'date': None}."
        )


def _restarts_daily(layout: Layout, column: int) -> bool:
    """Whether an animal has several dates, and times that do not run on from one to the next."""
    table, own = layout.table, layout["time"]
    days = pd.DataFrame({"series": layout.series(), "day": table.text(column)})
    if days.groupby("series")["day"].nunique().max() < 2:
        return False
    if _spelt(layout, own, cells.CLOCK):
        return True
    time = times.read_times(table, own, layout.units[own]).values
    spans = (
        days.assign(time=time).groupby(["series", "day"], sort=False)["time"].agg(["min", "max"])
    )
    return bool((spans["min"] <= spans.groupby("series")["max"].shift()).any())


def _require_no_counter(layout: Layout) -> None:
    table = layout.table
    if layout.asked & {"time", "frame"} or len(table) < 4:
        return
    unnamed = [0] * (not key(table.names[0]))
    for column in unnamed + layout.unused()[:_MOST_COLUMNS]:
        values, other = table.try_numbers(column)
        if other.all():
            sign = "holds times" * _spelt(layout, column, f"({cells.DATE}|{cells.CLOCK}).*")
        else:
            sign = _counting(layout, pd.Series(values), is_index=column in unnamed)
        if sign:
            name = table.names[column] or column
            raise InputError(
                f"No column of time was recognised among {listing(filter(None, table.names))}, "
                f"but the column {name!r} {sign}. Name the columns, as in "
                f"columns={{'time': {name!r}, 'animal': ...}}, with 'frame' for frame numbers. If "
                "each row is the next frame, give columns={'time': None}."
            )


def _counting(layout: Layout, values: pd.Series, is_index: bool) -> str:
    """How a column behaves like a clock that differs from the count of rows, or ""."""
    series = layout.series()
    steps = values.groupby(series).diff()
    rises = steps[steps > 0]
    if values.isna().any() or len(rises) < 2 or evenness(rises) < 0.8:
        return ""
    if (steps < 0).any():
        again = values[steps < 0] <= values.min() + 0.2 * (values.max() - values.min())
        restarts = (
            len(rises) >= 2 * (steps <= 0).sum()
            and again.all()
            and _leaps(layout, steps < 0, 1, 2.0)
        )
        return "counts up and starts again, as for several animals or recordings" * bool(restarts)
    if is_index:
        return ""
    if (steps == 0).any():
        repeats = values.groupby([series, values]).size()
        takes_turns = repeats.max() <= min(len(repeats), 50) and (repeats > 1).mean() > 0.8
        takes_turns = takes_turns and _leaps(layout, steps == 0, int(repeats.median()), 0.75)
        return "counts up with several rows for each value" * bool(takes_turns)
    # A number for each row of the whole table is no clock of several animals.
    if len(set(series)) > 1 and not values.duplicated().any():
        return ""
    by_rows = values.min() + values.groupby(series).cumcount() * rises.median()
    if rises.max() > 1.5 * rises.median() or (values - by_rows)[steps.isna()].max() > 0:
        return "counts up, and not in step with the rows"
    return "rises in even steps" * bool(not layout.table.options.fps and rises.median() != 1)


def _leaps(layout: Layout, at: pd.Series, lag: int, factor: float) -> bool:
    """Whether the path, if there is one, enters these rows by over `factor` steps of `lag` rows."""
    if len(layout.roles.get("x", ())) != 1 or "y" not in layout:
        return True
    x, y = (
        pd.Series(layout.table.try_numbers(layout[axis])[0]).groupby(layout.series())
        for axis in "xy"
    )
    there, usual = (
        pd.Series(np.hypot(x.diff(), y.diff())),
        pd.Series(np.hypot(x.diff(lag), y.diff(lag))),
    )
    return not there[at].median() <= factor * usual.median()
