"""Whether a column without a role holds the time, or a part of it."""

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..options import DAY
from ..tables import cells
from ..tables.clock import clock_column, counts_hours, evenness, is_timed
from ..tables.headers import Layout, key
from ..tables.times import Times
from .clock_columns import OTHER_NAME, WHOLE_DAY, is_spelt, name_rank
from .mixing import MOST_COLUMNS
from .steps import steps_of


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
        is_named = name_rank(layout, [column]) != OTHER_NAME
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
    """How a column behaves like a clock that differs from the count of rows, or ""."""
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
