"""Signs that rows which pass for one animal's come from several."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError
from ..tables.clock import evenness, is_timed
from ..tables.headers import CLOCK, Layout
from .identities import has_runs, may_name_animals, names_animals
from .steps import places_of, series_of, steps_of

MOST_COLUMNS = 40
_PERIOD = re.compile(
    "(?i)burst|day|date|night|week|month|year|season|trip|bout|segment|period|block|run"
)


def groupings(layout: Layout) -> Iterator[tuple[str, np.ndarray]]:
    """The unused columns that could name animals or recordings, with a code for each row."""
    table = layout.table
    for column in layout.unused()[:MOST_COLUMNS]:
        if not table.is_parsed(column):
            codes = table.distinct(column)[0]
        elif ((values := table.try_numbers(column)[0]) == np.trunc(values)).all():
            codes = pd.factorize(table.values(column))[0]
        else:
            continue
        if 0 < codes.max() < len(table) / 2:
            yield table.names[column], codes


def _told_apart(layout: Layout, what: str, name: str) -> str:
    """The sentences that name a column which tells these apart, and how to say what it is."""
    column = layout.table.names.index(name)
    animal, recording = (layout.roles.get(role, []) for role in ("animal", "recording"))
    if animal and layout.table.values(animal[0]).nunique() < 2:
        animal = []
    return (
        f"{what}, which the column {name!r} tells apart. Give "
        f"{layout.advice(animal=[*animal, column])} if it names animals, or "
        f"{layout.advice(recording=[*recording, column])} if it names recordings."
    )


def _seem_several(layout: Layout, what: str, name: str) -> InputError:
    as_it_is = layout.advice(recording=layout.roles.get("recording"))
    return InputError(f"{_told_apart(layout, what, name)} If it names neither, give {as_it_is}.")


def as_tracks(layout: Layout, frame: pd.DataFrame, unit: str) -> Tracks:
    """The tracks in a long table. Its index counts the table's rows, for each animal if wide."""
    try:
        return Tracks.from_dataframe(frame, time_unit=unit)
    except InputError as error:
        frame = frame[["recording", "animal", "time"]]
        if frame.duplicated().any():
            raise _repeated(layout, frame.set_axis(frame.index % len(layout.table))) from None
        raise InputError(
            f"{error} The columns are {layout.table.listed()}; give them "
            "roles as in columns={'animal': ..., 'recording': ...}."
        ) from None


def _repeated(layout: Layout, frame: pd.DataFrame) -> InputError:
    """The error for rows of one animal at one time, with the simplest column that parts them."""
    twice = frame.duplicated()
    place = layout.table.line(twice.index[twice][0])
    clock = layout.describe(CLOCK)
    what = f"{place} repeats the time of an earlier row ({twice.sum():,} such rows; {clock})"
    for name, codes in sorted(groupings(layout), key=lambda grouping: grouping[1].max()):
        if not frame.assign(group=codes[frame.index]).duplicated().any():
            as_parts = layout.advice(keypoint=[layout.table.names.index(name)])
            return InputError(
                f"{_told_apart(layout, what, name)} If it names body parts, give {as_parts}. "
                "If the rows are mere duplicates, delete them."
            )
    return InputError(
        f"{what}, and no one column tells them apart. If another column is the time, or several "
        "name the animals and recordings, say so with columns=, among "
        f"{layout.table.listed()}. If the rows are mere duplicates, delete them."
    )


class _Rows(NamedTuple):
    """The rows of one animal after another, in the order of time, with a group for each."""

    series: np.ndarray
    time: np.ndarray
    place: np.ndarray
    group: np.ndarray

    def crossings(self) -> np.ndarray:
        """For each row but the first, whether its animal has just changed its group."""
        return (np.diff(self.series) == 0) & (np.diff(self.group) != 0)

    def paths(self) -> np.ndarray:
        """A number that is shared by the rows of one animal in one group."""
        return pd.factorize(self.series * (self.group.max(initial=0) + 1) + self.group)[0]


def require_single_animals(layout: Layout, frame: pd.DataFrame, outdoors: bool) -> None:
    """Refuse rows that turn into good tracks once they are split by a column without a role.

    `frame` has the recording, animal, time and perhaps x and y. Its index counts the table's rows.
    """
    if "recording" in layout.asked or ("animal" in layout.asked and "animal" not in layout):
        return
    series, time, index = series_of(frame), frame["time"].to_numpy(), frame.index.to_numpy()
    columns, goes_back = list(groupings(layout)), steps_of(time, series) < 0
    if not columns and not goes_back.any():
        return
    order = np.lexsort((time, series))
    restarts = pd.Series(goes_back).groupby(series).cumsum().to_numpy()
    rows = _Rows(series[order], time[order], places_of(frame)[order], restarts[order])
    if (steps_of(rows.time, rows.series) == 0).any():
        return  # `as_tracks` refuses rows at one time.
    for name, codes in columns:
        if _are_several(layout, name, rows._replace(group=codes[index[order]]), outdoors):
            raise _seem_several(layout, "The rows of one animal seem to come from several", name)
    if 0 < restarts.max() < len(frame) / 3 and (_jumps(rows, False) or _has_two_clocks(rows)):
        raise InputError(
            f"{layout.table.line(index[np.argmax(goes_back)])}: the time starts again, as if for "
            "another animal or recording. Add a column that names them, or give "
            f"{layout.advice(recording=layout.roles.get('recording'))} if they are one."
        )


def _are_several(layout: Layout, name: str, rows: _Rows, outdoors: bool) -> bool:
    """Whether the groups of a column are animals, by its name, their leaps or their clocks."""
    is_identity = may_name_animals(name, outdoors)
    if names_animals(layout):
        # One name for all may be the species', so then a leap between two tags is telling.
        in_turn = is_identity and outdoors and not rows.series.any()
    elif is_identity and has_runs(rows.group):
        return True
    else:
        # On a clock that runs through, one animal may be put back at the start of each trial.
        in_turn = (outdoors or not is_timed(layout)) and not _PERIOD.search(name)
    return _jumps(rows, in_turn) or _has_two_clocks(rows)


def _jumps(rows: _Rows, in_turn: bool) -> bool:
    """Whether each change of group is a leap, between paths that are each unbroken."""
    rows = _Rows(*(column[np.isfinite(rows.place)] for column in rows))
    crossing, paths = rows.crossings(), rows.paths()
    if not crossing.any() or (not in_turn and crossing.sum() < 1.5 * (paths.max() + 1)):
        return False
    leap = np.median(np.abs(steps_of(rows.place, rows.series))[1:][crossing])
    steps = pd.Series(np.abs(steps_of(rows.place, paths)))
    by_group = steps.groupby(rows.group)
    # A flag for lost tracking marks rows that stand still at some fill value.
    smooth = (4 * by_group.median() < leap) & (by_group.max() > 0) & (by_group.count() > 1)
    return bool(smooth.sum() > 1 and smooth.mean() > 0.7 and leap > steps.quantile(0.8))


def _has_two_clocks(rows: _Rows) -> bool:
    """Whether the groups take turns, each on an even clock, and together on an uneven one."""
    if rows.crossings().sum() / len(rows.time) < 0.4 or len(rows.time) < 6:
        return False
    apart, together = (steps_of(rows.time, series) for series in (rows.paths(), rows.series))
    return evenness(apart) > 0.8 and evenness(together) < 0.7


def require_single_timelines(layout: Layout, bouts: pd.DataFrame) -> None:
    """Refuse bouts that overlap a great deal, and stop doing so once a column splits them."""
    if "recording" in layout.asked:
        return
    merged = _overlapping(bouts, ["recording", "animal"])
    for name, codes in groupings(layout):
        grouped = bouts.assign(group=codes[bouts.index])
        # Behaviours of different categories overlap too, but then each has only one category.
        if grouped.groupby("state")["group"].nunique().max() == 1:
            continue
        split = _overlapping(grouped, ["recording", "animal", "group"])
        named = "animal" not in layout and may_name_animals(name, False)
        if named or (merged > 0.2 and split < 0.1 * merged) or _starts_afresh(name, grouped):
            what = "The bouts of one animal seem to come from several, or from several recordings"
            raise _seem_several(layout, what, name)


def _starts_afresh(name: str, grouped: pd.DataFrame) -> bool:
    """Whether the clock goes back just where a column such as "day" changes."""
    animals = grouped.sort_index().groupby(["recording", "animal"])
    changes = animals[["start", "group"]].diff().dropna()
    back = changes["start"] < 0
    return bool(_PERIOD.search(name) and back.any() and (changes["group"][back] != 0).all())


def _overlapping(bouts: pd.DataFrame, by: list[str]) -> float:
    """The share of bouts that start before an earlier one has ended."""
    bouts = bouts.sort_values("start", kind="stable")
    reached = bouts.assign(end=bouts.groupby(by)["end"].cummax()).groupby(by)["end"].shift()
    return float((bouts["start"] < reached - 1e-9).mean())
