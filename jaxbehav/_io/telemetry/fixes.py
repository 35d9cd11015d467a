"""The fixes of a tag, as rows of a long table."""

import re

import numpy as np
import pandas as pd

from ..._data.failed_fixes import FAILED_FIX
from ..._errors import listing
from ..options import DAY, Notes
from ..programs import Program
from ..tables.headers import Layout, key
from ..tables.rows import variable_name
from .fix_errors import ARGOS_CLASS, best_first, with_errors
from .geography import METRES_IN_DEGREE, off_the_globe

_ANIMAL = ["recording", "animal"]
_HEMISPHERE = re.compile("ew|ns|.*(hemi|lon|lat).*")
# Two GPS fixes of one animal at one time lie within this many metres.
_SAME_PLACE = 250


def with_other_axes(layout: Layout) -> Layout:
    """With new names for an x, y and z that are not the position, such as an accelerometer's."""
    table, names = layout.table, list(layout.table.names)
    columns = [c for c in layout.unused() if variable_name(table, c) in ("x", "y", "z")]
    if not columns:
        return layout
    for column in columns:
        names[column] = f"original_{variable_name(table, column)}"
    table.notes.add(
        f"the columns {listing(table.names[c] for c in columns)} are not the position, and are "
        f"called {listing(names[c] for c in columns)}."
    )
    return layout.with_names(names)


def as_fixes(
    layout: Layout, frame: pd.DataFrame, program: Program, in_degrees: bool
) -> pd.DataFrame:
    """The long table of places on a map. Its index still counts the rows of the table."""
    if not {"x", "y"} <= set(frame.columns):
        return frame
    if in_degrees:
        frame = _on_the_globe(layout, frame)
    frame = with_errors(layout, _without_heading(layout.table.notes, frame, program))
    repeated = frame.duplicated([*_ANIMAL, "time"], keep=False)
    if repeated.any():
        ranked = best_first(frame[repeated])
        if _are_one_animal(layout, frame, ranked, program, in_degrees):
            frame = _thinned(layout, frame, ranked)
    return _with_failures(layout, frame)


def _without_heading(notes: Notes, frame: pd.DataFrame, program: Program) -> pd.DataFrame:
    """The name means radians from the x axis, which in a user's own table it may hold."""
    if "heading" not in frame:
        return frame
    angles = pd.Series(pd.to_numeric(frame["heading"], errors="coerce")).dropna()
    if program.needs_guesses and (angles.abs() <= 2 * np.pi).all() and (angles % 1).any():
        return frame
    name = "tag_heading"
    while name in frame:
        name += "_"
    notes.add(f"its heading is called {name!r}, as 'heading' means radians from the x axis.")
    return frame.rename(columns={"heading": name})


def _are_one_animal(
    layout: Layout, frame: pd.DataFrame, ranked: pd.DataFrame, program: Program, in_degrees: bool
) -> bool:
    """Whether the rows at one time are tries at one fix, and not several animals or times."""
    best = ranked.groupby([*_ANIMAL, "time"])[["x", "y"]].transform("first")
    east, north = ranked["x"] - best["x"], ranked["y"] - best["y"]
    if in_degrees:
        east *= np.cos(np.radians(best["y"]))
    apart = pd.Series(np.hypot(east, north)) * (METRES_IN_DEGREE if in_degrees else 1)
    rivals = ranked[apart > 0]
    if rivals.empty:
        return True
    is_argos = ARGOS_CLASS in frame
    is_near = is_argos or apart[apart > 0].median() < _SAME_PLACE
    is_sporadic = is_argos or not _in_a_run(frame, rivals)
    if not program.needs_guesses:
        return bool(is_near or ("animal" in layout and is_sporadic))
    is_rare = 3 * len(rivals) <= len(frame) - len(ranked) / 2
    has_hours = (frame["time"] % DAY != 0).any()
    return bool((is_near or "animal" in layout) and is_sporadic and is_rare and has_hours)


def _in_a_run(frame: pd.DataFrame, rivals: pd.DataFrame) -> bool:
    """Whether three times running have rivals, as when a second animal is tracked for a while."""
    times = frame.groupby([*_ANIMAL, "time"]).ngroup()
    contested = np.unique(times[rivals.index])
    return bool((contested[2:] - contested[:-2] == 2).any())


def _thinned(layout: Layout, frame: pd.DataFrame, ranked: pd.DataFrame) -> pd.DataFrame:
    worse = ranked.index[ranked.duplicated([*_ANIMAL, "time"])]
    first = layout.table.line(worse.to_numpy().min() % len(layout.table))
    layout.table.notes.warn(
        f"{len(worse):,} of {len(frame):,} rows repeat the time of a fix that is no worse by its "
        f"stated error, and were dropped. The first is {first.lower()}."
    )
    return frame.drop(index=worse)


def _with_failures(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """With the rows marked that have no position. A tag that has never had one has no date yet."""
    failed = frame["x"].isna() | frame["y"].isna()
    if not failed.any():
        return frame
    times = frame["time"].mask(failed).groupby([frame[name] for name in _ANIMAL])
    stray = frame["time"] < times.transform("min") - 365 * DAY
    if stray.any():
        layout.table.notes.warn(
            f"{stray.sum():,} failed fixes are dated over a year before the first position, as by "
            "a clock that was not yet set, and were dropped."
        )
    layout.table.notes.add(f"rows without a position count as failed fixes: {FAILED_FIX!r} is 1.")
    return frame.assign(**{FAILED_FIX: failed.astype(float)})[~stray]


def _on_the_globe(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """Tags fill in places off the globe, or (0, 0). That is real only if others are near it."""
    east = _signed(layout, frame["x"].to_numpy(), "E", "W")
    north = _signed(layout, frame["y"].to_numpy(), "N", "S")
    distance = np.hypot(east, north)
    failed = off_the_globe(east, north)
    if not ((distance > 0) & (distance < 5)).any():
        failed |= distance == 0
    if failed.any():
        layout.table.notes.warn(
            f"{failed.sum():,} positions at (0, 0) or off the globe are missing."
        )
    return frame.assign(x=np.where(failed, np.nan, east), y=np.where(failed, np.nan, north))


def _signed(layout: Layout, degrees: np.ndarray, plus: str, minus: str) -> np.ndarray:
    """The degrees, made negative in the rows where a column beside them says W or S."""
    table = layout.table
    if len(degrees) < len(table) or (degrees < 0).any():
        return degrees
    for column in reversed(layout.unused()):
        if table.is_parsed(column) or not _HEMISPHERE.fullmatch(key(table.names[column])):
            continue
        if set(table.labels(column)[1]) - {plus, ""} == {minus}:
            return np.where(np.resize(table.text(column) == minus, len(degrees)), -degrees, degrees)
    return degrees
