"""Whether a column holds states, and whether a row with a state is a frame or a whole bout."""

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..tables import rows
from ..tables.headers import Layout, key

# Trackers use these names for other things too.
_VAGUE = ("label", "activity")


def without_false_state(layout: Layout) -> Layout:
    """Without the role of a column that has a state's name, and other content."""
    if "state" not in layout or "state" in layout.asked:
        return layout
    table, column = layout.table, layout["state"]
    name = table.names[column]
    if key(name) not in _VAGUE:
        return layout
    values, other = table.try_numbers(column)
    numeric = not other.any() and np.isfinite(values).any()
    if why := _not_a_state(layout, values[np.isfinite(values)] if numeric else None):
        table.notes.add(
            f"the column {name!r} {why}, so it was not taken for the state. If it is, give "
            f"columns={{'state': {name!r}}}.",
            loud=True,
        )
        return layout.with_roles(state=None)
    if numeric and "x" in layout:
        table.notes.add(
            f"the numbers in the column {name!r} were read as states. If they are the tracker's "
            "own codes, give columns={'state': None}.",
            loud=True,
        )
    return layout


def _not_a_state(layout: Layout, numbers: np.ndarray | None) -> str:
    labels = pd.Series(layout.table.text(layout["state"]))
    if numbers is not None and (numbers % 1).any():
        return "holds measurements"
    if len(labels) > 10 and labels.nunique() > max(10, len(labels) / 3):
        return "seldom repeats a value"
    if labels.nunique() < 2:
        return ""
    repeats = "animal" in layout and len(labels) >= 3 * labels.nunique()
    if repeats and labels.groupby(layout.series()).nunique().max() == 1:
        return "never changes for an animal"
    if numbers is not None and "x" in layout and labels.nunique() == 2:
        lost = np.isnan(layout.table.try_numbers(layout.roles["x"][0])[0])
        if labels.groupby(lost).nunique().max() == 1:
            return "only marks the rows without a position"
    return ""


def require_frames(layout: Layout, time: np.ndarray, state: np.ndarray) -> None:
    """Refuse to read rows as frames if a column without a role says how long each lasts."""
    if "duration" in layout.asked or len(time) < 3:
        return
    table = layout.table
    frame = pd.DataFrame({"time": time, "state": state}).sort_values("time", kind="stable")
    following = frame.groupby(layout.series()[frame.index]).shift(-1).sort_index()
    inner = following["time"].notna().to_numpy()
    if inner.sum() < 2:
        return
    changes = (following["state"].to_numpy() != state)[inner].mean()
    gaps = (following["time"].to_numpy() - time)[inner]
    timed = rows.is_timed(layout)
    if timed and np.ptp(gaps) <= 0.1 * np.median(gaps):
        return
    for column in layout.unused() if timed else ():
        values, other = table.try_numbers(column)
        for role, length in (("duration", values), ("end", values - time)):
            if not other.any() and _fills(length[inner], gaps, changes):
                name = table.names[column]
                raise InputError(
                    f"The column {name!r} fits the time from each row to the next, so the rows "
                    f"seem to be bouts. If so, give read_labels columns={{'start': "
                    f"{table.names[rows.clock_column(layout)]!r}, {role!r}: {name!r}}}. If they "
                    "are frames, give columns={'duration': None}."
                )
    if changes > 0.9 and inner.sum() >= (4 if timed else 3):
        _doubt_switches(layout)


def _fills(lengths: np.ndarray, gaps: np.ndarray, changes: float) -> bool:
    """Whether bouts of these lengths would fill the gaps, or a good part of each."""
    if not (lengths >= 0).all() or not np.ptp(lengths) or not (gaps > 0).any():
        return False
    share = lengths[gaps > 0] / gaps[gaps > 0]
    if (np.abs(share - 1) < 0.05).mean() > 0.8:
        return changes > 0.5  # Otherwise it is the step between frames.
    uneven = (np.abs(gaps / np.median(gaps[gaps > 0]) - 1) > 0.1).mean() >= 0.5
    return bool(uneven and (share <= 1.001).mean() > 0.95 and np.median(share) > 0.05)


def _doubt_switches(layout: Layout) -> None:
    table = layout.table
    numbers = [c for c in layout.unused() if table.is_parsed(c) and table.values(c).nunique() > 2]
    if not rows.is_timed(layout) and numbers and not layout.asked & {"time", "frame"}:
        raise InputError(
            "The state changes in nearly every row, so the rows seem to be bouts. If so, give "
            "read_labels their times, as in columns={'start': ..., 'end': ...}. If each row is "
            "the next frame, give columns={'time': None}."
        )
    if rows.is_timed(layout):
        table.notes.add(
            "the state changes in nearly every row, but the rows were read as frames. If each is "
            "the moment of a switch, give read_labels format='events'.",
            loud=True,
        )
