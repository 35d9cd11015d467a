"""What each row of a table with recognised columns says: its time, state and variables."""

from typing import Any

import numpy as np
import pandas as pd

from ..._data.long_table import RESERVED
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..options import IN_MEMORY, Notes
from . import cells, times
from .headers import Layout, Vocabulary, key
from .table import Table


def is_timed(layout: Layout) -> bool:
    return any(role in layout for role in ("time", "frame", "date"))


def clock(layout: Layout) -> tuple[np.ndarray, str]:
    """The time of each row, and its unit. Without a column for it, a row is a frame."""
    table, fps = layout.table, layout.table.options.fps
    asked = table.options.columns if isinstance(table.options.columns, dict) else {}
    if "frame" in layout and ("time" not in layout or (fps and "time" not in asked)):
        frames = table.complete(layout["frame"], table.numbers(layout["frame"]))
        if "time" in layout:
            table.notes.add(f"times come from the frame numbers and fps={fps:g}.")
        return _of_frames(table, frames)
    if not is_timed(layout):
        groups = layout.identities("recording", ""), layout.identities("animal", "")
        count = pd.Series(np.zeros(len(table))).groupby(list(groups)).cumcount()
        table.notes.add(
            "no column of time was recognised, so each row counts as one frame. "
            "If there is one, name it with columns={'time': ...}.",
            loud=True,
        )
        return _of_frames(table, count.to_numpy(dtype=float))
    column = layout["time" if "time" in layout else "date"]
    found = times.read_times(table, column, layout.units[column])
    if "time" not in layout and found.unit is None:
        raise InputError(
            f"The column {table.names[column]!r} holds plain numbers, not dates. Give "
            "time_unit='d' if they are a spreadsheet's days, or time_format= such as '%Y%m%d'."
        )
    values = table.complete(column, found.values)
    if found.is_clock and "date" in layout:
        days = times.read_times(table, layout["date"], "d")
        values = values + table.complete(layout["date"], days.values - np.nanmin(days.values))
        found = times.Times(values, "s", origin=days.origin)
    elif found.is_clock:
        found = times.Times(times.past_midnight(values, table), "s")
    times.note_origin(table, found.origin)
    values, unit = times.in_seconds(table, found)
    steps = np.diff(np.unique(values))
    if fps and steps.size and abs(np.median(steps) * fps - 1) > 0.1 and values is found.values:
        table.notes.add(f"it has times of its own, so fps={fps:g} was not used.", loud=True)
    return values, unit


def _of_frames(table: Table, frames: np.ndarray) -> tuple[np.ndarray, str]:
    if not table.options.fps:
        table.notes.lacks_frame_rate()
    return times.in_seconds(table, times.Times(frames, "frames"))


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
    for name in names:
        if name and cells.folded(name) in cells.MISSING:
            table.notes.add(
                f"{name!r} was kept as a state. If it means unknown, use "
                f"tracks.label({{{name!r}: None}})."
            )
    note_lookalikes(table.notes, names, "states")
    return np.array(names, dtype=object)[codes]


def note_lookalikes(notes: Notes, names: Any, what: str) -> None:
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
    if other.sum() * 10 > np.isfinite(values).sum():
        text = table.text(column)
        return np.where(np.isin(text, ["", "NaN", "nan", "#N/A"]), None, text)  # pyright: ignore
    if other.any():
        table.notes.add(
            f"{table.place(int(np.argmax(other)), column)} is not a number, and counts as "
            f"missing ({other.sum():,} such cells).",
            loud=True,
        )
    return values


def variable_name(table: Table, column: int) -> str:
    """A file's names are put in lower case. A DataFrame's are the user's own, and are kept."""
    name = " ".join(cells.name(table.names[column]).split())
    return name if table.notes.label == IN_MEMORY else name.lower()


def requested(layout: Layout, vocabulary: Vocabulary) -> dict[str, np.ndarray]:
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
        if name in (*RESERVED, "x", "y", *found):
            table.notes.add(f"the column {name!r} was left out, as its name is taken.", loud=True)
        else:
            found[name] = variable(table, column)
    return found
