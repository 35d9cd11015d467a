"""What each row of a table with recognised columns says: its time, state and variables."""

import dataclasses
import re
from collections.abc import Container, Iterable

import numpy as np
import pandas as pd

from ..._data.hours import TIME_OF_DAY
from ..._data.long_table import RESERVED
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..options import IN_MEMORY, SECONDS_IN, Notes
from . import cells, times
from .headers import Layout, key
from .table import Table

HOUR = "hour hr hh"


def is_timed(layout: Layout) -> bool:
    return any(role in layout for role in ("time", "frame", "date"))


def clock_column(layout: Layout) -> int:
    """The column from which the times come."""
    by_frame = layout.table.options.fps and "time" not in layout.asked
    if "frame" in layout and ("time" not in layout or by_frame):
        return layout["frame"]
    return layout.roles["time" if "time" in layout else "date"][0]


def clock(layout: Layout) -> times.Times:
    """The time of each row, with its final unit. Without a column for it, a row is a frame."""
    table, fps = layout.table, layout.table.options.fps
    if not is_timed(layout):
        count = pd.Series(np.zeros(len(table))).groupby(layout.series()).cumcount()
        if "time" not in layout.asked:
            table.notes.add(
                "no column of time was recognised, so each row counts as one frame. "
                "If there is one, name it with columns={'time': ...}.",
                loud=True,
            )
        return _of_frames(table, count.to_numpy(dtype=float))
    column = clock_column(layout)
    if [column] == layout.roles.get("frame"):
        if "time" in layout:
            table.notes.add(f"times come from the frame numbers and fps={fps:g}.")
        return _of_frames(table, table.complete(column, table.numbers(column)))
    found = stamps(layout)
    table.complete(column, found.values)
    times.note_origin(table, found.origin)
    if found.unit is None:
        times.doubt_milliseconds(table, column, found.values)
    values, unit = times.in_seconds(table, found)
    steps = np.diff(np.unique(values))
    if fps and steps.size and abs(np.median(steps) * fps - 1) > 0.1 and values is found.values:
        table.notes.add(f"it has times of its own, so fps={fps:g} was not used.", loud=True)
    return dataclasses.replace(found, values=values, unit=unit)


def stamps(layout: Layout) -> times.Times:
    """What the columns of the date and the time say together. An empty cell gives NaN."""
    table = layout.table
    if "time" not in layout:
        dates = _dates(layout, layout.units[layout.roles["date"][0]])
        if dates.unit is None:
            raise InputError(
                f"The column {table.names[layout['date']]!r} holds plain numbers, not dates. Give "
                "time_unit='d' if they count days, or their pattern as time_format=."
            )
        return dates
    time = _times(layout)
    within_day = time.origin is None and np.nanmax(time.values, initial=0) <= 86400
    if "date" in layout and (time.is_clock or ("date" in layout.asked and within_day)):
        dates = _dates(layout, "d")
        days = table.complete(layout.roles["date"][0], dates.values - np.nanmin(dates.values))
        return times.Times(time.values + days, "s", origin=dates.origin)
    if time.is_clock:
        return dataclasses.replace(time, values=times.past_midnight(time.values, table))
    return time


def counts_hours(layout: Layout) -> bool:
    """Whether the time is the hour of the day, by its name, or is in several parts."""
    columns = layout.roles["time"]
    return len(columns) > 1 or key(layout.table.names[columns[0]]) in HOUR.split()


def _times(layout: Layout) -> times.Times:
    """One column of time, or those of the hour, the minute and perhaps the second."""
    table, columns = layout.table, layout.roles["time"]
    is_hour = counts_hours(layout)
    if len(columns) in (2, 3) or (is_hour and "date" in layout and table.is_parsed(columns[0])):
        parts = zip(columns, (3600, 60, 1), strict=False)
        seconds = np.sum([table.numbers(column) * length for column, length in parts], axis=0)
        return times.Times(seconds, "s", is_clock=True)
    unit = layout.units[layout["time"]]
    if "date" in layout and layout.outdoors and not table.is_parsed(columns[0]):
        # A video's 08:30 may be in minutes, but beside a collar's date it is the time of day.
        unit = unit if unit in SECONDS_IN else "h"
    return times.read_times(table, layout["time"], unit)


def _dates(layout: Layout, unit: str | None) -> times.Times:
    """One column of dates, which may be numbers like 20211219, or the year, month and day."""
    table, columns = layout.table, layout.roles["date"]
    if len(columns) == 3:
        year, month, day = map(table.numbers, columns)
        century = np.select([year < 69, year < 100], [2000, 1900], 0)
        digits = (century + year) * 10_000 + month * 100 + day
    else:
        digits = table.values(layout["date"]).to_numpy()
        if digits.dtype.kind not in "if" or not ((digits > 19e6) & (digits < 21e6)).all():
            return times.read_times(table, layout["date"], unit)
    texts = np.nan_to_num(digits).astype(np.int64).astype(str)
    dates = pd.to_datetime(texts, format="%Y%m%d", errors="coerce", utc=True)
    if dates.isna().any():
        place = table.place(int(np.argmax(dates.isna())), columns[-1])
        raise InputError(f"{place}: there is no such year, month and day. Correct the date.")
    return times.Times((dates - dates.min()).total_seconds().to_numpy(), "s", origin=dates.min())


def _of_frames(table: Table, frames: np.ndarray) -> times.Times:
    if not table.options.fps:
        table.notes.lacks_frame_rate()
    return times.Times(*times.in_seconds(table, times.Times(frames, "frames")))


def starts_at_zero(found: times.Times) -> bool:
    """Dates, times of day and Unix times say nothing about when watching began."""
    return found.origin is None and bool(found.values.min() <= (3600 if found.is_clock else 1e8))


def time_of_day(table: Table, column: int, found: times.Times) -> dict[str, np.ndarray]:
    """A column with the hour of each row, on the clock in which its date is written, if any is."""
    if found.origin is None:
        return {}
    table.notes.add("time_of_day is the hour of each row, on the clock of its dates.")
    since_midnight = (found.origin - found.origin.normalize()).total_seconds()
    seconds = found.values + since_midnight + times.utc_offsets(table, column)
    return {TIME_OF_DAY: seconds % 86400 / 3600}


def as_tracks(layout: Layout, frame: pd.DataFrame, unit: str) -> Tracks:
    try:
        return Tracks.from_dataframe(frame, time_unit=unit)
    except InputError as error:
        raise InputError(
            f"{error} The columns are {listing(filter(None, layout.table.names))}; give them "
            "roles as in columns={'animal': ..., 'recording': ...}."
        ) from None


def states(table: Table, column: int) -> np.ndarray:
    """A column of states, with "" where there is none."""
    codes, found = pd.factorize(table.text(column))
    names = ["" if cells.folded(name) in cells.NEVER_A_NAME else name for name in found]
    if _minus_one_is_unknown(table, column, set(names) - {""}):
        names = ["" if name == "-1" else name for name in names]
    for name in names:
        if name and cells.folded(name) in cells.MISSING:
            table.notes.add(
                f"{name!r} was kept as a state. If it means unknown, use "
                f"tracks.label({{{name!r}: None}})."
            )
    note_lookalikes(table.notes, names, "states")
    return np.array(names, dtype=object)[codes]


def _minus_one_is_unknown(table: Table, column: int, names: set[str]) -> bool:
    """Classifiers write -1 for no label. Among -1, 0 and 1 it may be a direction instead."""
    if "-1" not in names or any(re.fullmatch(r"-\d+", name) for name in names - {"-1"}):
        return False
    if names - {"0"} == {"-1", "1"}:
        return False
    table.notes.add(
        f"-1 in the column {table.names[column]!r} was read as no label, so the state is unknown "
        "there. If it is a state, give it another name.",
        loud=True,
    )
    return True


def note_lookalikes(notes: Notes, names: Iterable[str], what: str) -> None:
    """Warn of names that differ only in case or a full stop, which is most often a slip."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(cells.folded(name).rstrip("."), []).append(name)
    if alike := [name for group in groups.values() if len(group) > 1 for name in group]:
        notes.add(
            f"the {what} {listing(alike)} differ only in letter case, width or a full stop, and "
            "were kept apart. If they are the same, give them one spelling.",
            loud=True,
        )


def variable(table: Table, column: int) -> np.ndarray:
    """A column of numbers if most of its cells are numbers, and of categories otherwise."""
    values, other = table.try_numbers(column)
    if other.sum() * 10 > np.isfinite(values).sum() or _are_grades(table, column, other):
        if other.sum() < np.isfinite(values).sum() and not _are_grades(table, column, other):
            table.notes.add(
                f"{table.place(int(np.argmax(other)), column)} is not a number ({other.sum():,} "
                "such cells), so the whole column was read as categories.",
                loud=True,
            )
        text = table.text(column)
        return np.where(np.isin(text, ["", "NaN", "nan", "#N/A"]), None, text)  # pyright: ignore
    if other.any():
        table.notes.add(
            f"{table.place(int(np.argmax(other)), column)} is not a number, and counts as "
            f"missing ({other.sum():,} such cells).",
            loud=True,
        )
    return table.without_codes(column, values)


def _are_grades(table: Table, column: int, other: np.ndarray) -> bool:
    """Whether each cell is one digit or one letter, as Argos's classes are."""
    return bool(other.any()) and all(len(text.strip()) < 2 for text in table.distinct(column)[1])


def variable_name(table: Table, column: int) -> str:
    """A file's names are put in lower case. A DataFrame's are the user's own, and are kept."""
    name = " ".join(cells.name(table.names[column]).split())
    return name if table.notes.label == IN_MEMORY else name.lower()


def requested(layout: Layout, vocabulary: Container[str]) -> dict[str, np.ndarray]:
    """The state, and the variables that `columns=` names."""
    found = {n: variable(layout.table, layout[n]) for n in layout.roles if n not in vocabulary}
    if "state" in layout:
        found["state"] = states(layout.table, layout["state"])
    return found


def other_variables(table: Table, columns: list[int]) -> dict[str, np.ndarray]:
    """These columns as variables."""
    found = {}
    for column in columns:
        name = variable_name(table, column)
        if key(name).startswith(("unnamed", "indexlevel")) or table.is_empty(column).all():
            continue
        if name in (*RESERVED, "x", "y", "z", *found):
            table.notes.add(f"the column {name!r} was left out, as its name is taken.", loud=True)
        else:
            found[name] = variable(table, column)
    return found
