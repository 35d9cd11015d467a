"""Which columns give the time. Dates beat a counter, and a clock must tell the rows apart."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..options import DAY, EARLIEST_UNIX, Notes
from ..tables.clock import evenness, stamps
from ..tables.headers import Layout, Roles
from ..tables.times import Times
from .clock_columns import (
    DATED,
    OTHER_NAME,
    TIME_NAME,
    USUAL_NAME,
    first_columns,
    is_spelt,
    name_rank,
    ways_of,
)
from .rivals import Agree, Candidate, choose
from .steps import steps_of

_SECONDS_IN_UNITS = (1e-9, 1e-6, 1e-3, 60, 3600, DAY)
# Dates that cannot be read beat a counter, so that the user learns what is wrong with them.
_DESCRIBED, _SURE, _UNREAD, _DOUBTFUL = 3, 2, 1, 0


class _Clock(NamedTuple):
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


_Ranked = Sequence[tuple[_Clock, tuple[int, ...]]]


def with_clock(layout: Layout) -> Layout:
    """With the best columns for the date and the time."""
    if "frame" in layout.asked or ("frame" in layout and layout.table.options.fps):
        return layout
    ways = ways_of(layout)
    if all(layout.with_roles(**way).roles == layout.roles for way in ways):
        return layout
    series = layout.series()
    clocks, agree = [_read(layout, way, series) for way in ways], functools.partial(_agree, series)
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


def _read(layout: Layout, roles: Roles, series: np.ndarray) -> _Clock:
    # Only the clock that wins may leave notes, or bear on the order of a batch's dates.
    table, columns = dataclasses.replace(layout.table, notes=Notes("")), first_columns(roles)
    try:
        times = stamps(layout.with_table(table).with_roles(**roles))
        is_unix = EARLIEST_UNIX < np.nanmax(times.values, initial=0) < 10 * EARLIEST_UNIX
        is_dated = times.origin is not None or bool(is_unix)
        values = [times.values]
    except InputError:
        times = Times(np.full(len(table), np.nan), None)
        is_dated = any(is_spelt(layout, column, DATED) for column in columns)
        values = [table.values(column).to_numpy() for column in columns]
    steps = steps_of(times.values, series)
    if is_dated:
        distinct = (~pd.DataFrame(dict(enumerate([series, *values]))).duplicated()).sum()
    else:
        # Numbers that start again may be another animal's, which is for the user to say.
        distinct = (np.isfinite(times.values) & (steps != 0)).sum()
    return _Clock(roles, times, steps, name_rank(layout, columns), is_dated, int(distinct))


def _chosen(layout: Layout, ranked: _Ranked, agree: Agree) -> _Clock:
    candidates = [Candidate(clock.roles, rank, clock.times.values) for clock, rank in ranked]
    best = choose(layout, "the time", candidates, agree)
    return next(clock for clock, _ in ranked if clock.roles is best.roles)


def _best_dates(layout: Layout, dated: list[_Clock], enough: float, agree: Agree) -> _Clock | None:
    """Among dates, such as those of the fix and of its download, the names have a say."""
    ranked = []
    for clock in sorted(dated, key=lambda c: (c.distinct >= enough, c.name), reverse=True):
        # One fix may come in several messages, each with a time of its own.
        is_rival = clock.distinct >= (enough / 4 if clock.name == TIME_NAME else enough)
        may_be_coarse = is_rival or clock.name == USUAL_NAME
        if clock.distinct >= enough or (may_be_coarse and _has_hours(clock)):
            ranked.append((clock, (is_rival, clock.name)))
    return _chosen(layout, ranked, agree) if ranked else None


def _has_hours(dates: _Clock) -> bool:
    """Dates with hours may be too coarse to use, and still show that a counter is no clock."""
    return bool((np.abs(dates.steps) % DAY > 0).any())


def _best_numbers(layout: Layout, running: list[_Clock], agree: Agree) -> _Clock | None:
    """Under a usual name, a unit of time wins. An even clock of another name doubts a counter."""
    usual = [c for c in running if c.name == USUAL_NAME or len(c.roles["time"]) > 1]
    if not usual:
        return None
    first, *others = usual
    ranked = [(first, (first.times.unit == "s",))]
    for clock in others:
        is_copy = clock.counts() or _is_rescaled(first, clock, agree)
        if clock.times.unit == "s" or not (is_copy or _is_rescaled(clock, first, agree)):
            ranked.append((clock, (clock.times.unit == "s",)))
    if first.counts():
        unusual = (clock for clock in running if clock.name != USUAL_NAME)
        ranked += [(clock, (False,)) for clock in unusual if evenness(clock.steps) > 0.9]
    is_described = layout.table.options.fps or layout.table.options.time_unit
    return first if is_described else _chosen(layout, ranked, agree)


def _is_rescaled(clock: _Clock, other: _Clock, agree: Agree) -> bool:
    """Whether the other has no unit, and is this clock in some usual one."""
    scaled = (other.times.values * length for length in _SECONDS_IN_UNITS)
    return other.times.unit is None and any(agree(clock.times.values, times) for times in scaled)


def _rank_of_numbers(layout: Layout, numbers: _Clock, dates: _Clock, agree: Agree) -> int:
    if numbers.times.is_clock:
        return _DOUBTFUL if dates.name != OTHER_NAME else _SURE
    if layout.table.options.fps or layout.table.options.time_unit:
        return _DESCRIBED
    return _DOUBTFUL if numbers.counts() or _is_rescaled(dates, numbers, agree) else _SURE


def _rank_of_dates(layout: Layout, dates: _Clock, enough: float) -> int:
    """Indoors, dates under an unusual name may say when a row was scored or computed."""
    is_unusual = dates.name != USUAL_NAME and "date" not in dates.roles
    if dates.distinct < enough or (is_unusual and not layout.outdoors):
        return _DOUBTFUL
    return _UNREAD if np.isnan(dates.times.values).all() else _SURE


def _serve_alone(layout: Layout, dates: _Clock, enough: float) -> bool:
    """Whether dates that no running clock rivals are the time of each row."""
    if "time" in layout and not dates.roles["time"] and not _has_hours(dates):
        return False  # The column of times may hold their hours.
    if "frame" in layout or layout.table.options.fps:
        return _rank_of_dates(layout, dates, enough) != _DOUBTFUL
    # A table of facts has a date for each animal.
    has_steps = len(np.unique(layout.series())) < len(layout.table)
    return dates.name == USUAL_NAME or (has_steps and (dates.name != OTHER_NAME or dates.rises()))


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
