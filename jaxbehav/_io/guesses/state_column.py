"""Whether a column holds states, and whether a row with a state is a frame or a whole bout."""

import re

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..options import AS_LABELS
from ..tables.headers import STATE, Layout, bare, key
from ..tables.times import clock_column, is_timed
from .evidence import MOST_COLUMNS, ColumnCandidate, choose, same_groups

# Trackers use these names for other things too.
_VAGUE = ("label", "activity")
_DURATION = re.compile(r"(?i)duration|bout.?(len|time|dur)|(^|[\W_])dur([\W_]|$)")
_SPAN = re.compile("len|lasted|lasts|span|secs?|seconds|ms|mins|minutes|dauer|dur[eé]e|durata")


def with_state(layout: Layout) -> Layout:
    """Choose the best column for the state, or none if only a name suggests one."""
    if "state" not in layout or "state" in layout.asked:
        return layout
    if len(columns := layout.named(STATE["state"])) > 1:
        candidates = [_candidate(layout.with_roles(state=[column])) for column in columns]
        if max(candidate.rank for candidate in candidates)[1]:
            layout = layout.with_roles(**choose(layout, "the state", candidates, same_groups).roles)
    table, column = layout.table, layout["state"]
    name = table.names[column]
    if key(name) in _VAGUE and (why := _not_a_state(layout)):
        table.notes.warn(
            f"the column {name!r} {why}, so it was not taken for the state. If it is, give "
            f"{layout.advice(state=[column])}."
        )
        return layout.with_roles(state=None)
    numbers = set(pd.unique(_numbers(layout)))
    if {-1, 0} <= numbers <= {-1, 0, 1}:
        raise InputError(
            f"The -1 in the column {name!r} may be a state, such as a turn to the left, or mean no "
            f"label. Give {layout.advice(state=[column])}, which keeps it as a state. If it means "
            "no label, follow that with tracks.label({'-1': None})."
        )
    if key(name) in _VAGUE and numbers and "x" in layout:
        table.notes.warn(
            f"the numbers in the column {name!r} were read as states. If they are the tracker's "
            f"own codes, give {layout.advice(state=[])}."
        )
    return layout


def _candidate(layout: Layout) -> ColumnCandidate:
    codes = layout.table.labels(layout["state"])[0]
    is_state = bool(codes.max()) and not _not_a_state(layout)
    # An animal may well rest throughout, so the name comes before the content.
    name = key(layout.table.names[layout["state"]])
    plainness = 0 if name in _VAGUE else 1 if name == "syllable" else 2
    return ColumnCandidate({"state": layout.roles["state"]}, (plainness, is_state), codes)


def _numbers(layout: Layout) -> np.ndarray:
    """The numbers in the column of states, if it holds nothing else."""
    values, other = layout.table.try_numbers(layout["state"])
    return values[np.isfinite(values) & ~other.any()]


def _not_a_state(layout: Layout) -> str:
    (codes, names), numbers = layout.table.labels(layout["state"]), _numbers(layout)
    labels, count = pd.Series(codes), len(names)
    if (numbers % 1).any():
        return "holds measurements"
    if count > max(10, len(labels) / 3):
        return "seldom repeats a value"
    if count < 2:
        return ""
    repeats = "animal" in layout and len(labels) >= 3 * count
    if repeats and not layout.varies(labels):
        return "never changes for an animal"
    if numbers.size and "x" in layout and count == 2:
        lost = np.isnan(layout.table.try_numbers(layout.roles["x"][0])[0])
        if labels.groupby(lost).nunique().max() == 1:
            return "only marks the rows without a position"
    return ""


def require_frames(layout: Layout, time: np.ndarray, state: np.ndarray) -> None:
    """Refuse to read rows as frames if a column without a role says how long each lasts."""
    if layout.asked & {"duration", "frame"}:
        return
    frame = pd.DataFrame({"time": time, "state": state}).sort_values("time", kind="stable")
    following = frame.groupby(layout.series()[frame.index]).shift(-1).sort_index()
    inner = following["time"].notna().to_numpy()
    if inner.sum() < 2:
        return
    changes = (following["state"].to_numpy() != state)[inner].mean()
    gaps = np.where(inner, following["time"].to_numpy() - time, np.nan)
    if not is_timed(layout):
        _require_lasting_states(layout, changes)
    elif np.ptp(gaps[inner]) > 0.1 * np.median(gaps[inner]):
        _require_no_lengths(layout, time, gaps, changes)
        _require_no_toggles(layout, frame)
        if changes > 0.9 and inner.sum() >= 4:
            layout.table.notes.warn(
                "the state changes in nearly every row, but the rows were read as frames. If each "
                f"is the moment of a switch, read it {AS_LABELS} with format='events'."
            )


def _measures(layout: Layout) -> dict[int, np.ndarray]:
    """The unused columns of numbers that vary, and are never negative."""
    numbers = {c: layout.table.try_numbers(c)[0] for c in layout.unused()[:MOST_COLUMNS]}
    return {c: values for c, values in numbers.items() if (values >= 0).all() and np.ptp(values)}


def _require_no_lengths(layout: Layout, time: np.ndarray, gaps: np.ndarray, changes: float) -> None:
    inner = gaps > 0
    for column, values in _measures(layout).items() if inner.any() else ():
        name = layout.table.names[column]
        for role, lengths in (("end", values - time), ("duration", values)):
            named = role == "duration" and _DURATION.search(name) and changes > 0.3
            if named or _fills(lengths[inner], gaps[inner], changes, role == "duration"):
                raise InputError(f"The {_as_bouts(layout, column, role)}")
        if _stay_within(values[inner], gaps[inner]):
            if _DURATION.search(name) or _SPAN.fullmatch(bare(name)):
                raise InputError(f"The {_as_bouts(layout, column, 'duration')}")
            if len(layout.unused()) == 1 and np.std(gaps[inner]) > 0.4 * np.mean(gaps[inner]):
                problem = _as_bouts(layout, column, "duration")
                layout.table.notes.warn(f"the rows were read as frames, but the {problem}")


def _as_bouts(layout: Layout, column: int, role: str) -> str:
    advice = layout.advice(start=[clock_column(layout)], **{role: [column]})
    return (
        f"column {layout.table.names[column]!r} seems to say how long each row lasts, so the rows "
        f"would be bouts. If so, read them {AS_LABELS} with {advice}. If they are frames, give "
        f"{layout.advice(duration=[])}."
    )


def _stay_within(lengths: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether bouts of these lengths would each end well before the next one starts."""
    return bool(((lengths > 0) & (lengths <= gaps)).all() and np.median(lengths / gaps) < 0.9)


def _require_no_toggles(layout: Layout, frame: pd.DataFrame) -> None:
    """Refuse a log in which one key both starts and stops a behaviour. `frame` is in time order."""
    series = layout.series()[frame.index]
    before = frame.groupby(series).shift()
    second = frame.groupby(series).cumcount() % 2 == 1
    changed = before["time"].notna() & (before["state"] != frame["state"])
    if changed.sum() < 4 or (changed & second).any() or changed[~second].mean() < 0.3:
        return
    # Between frames, or a state's last frame and the next one's first, the pauses are alike.
    pauses = (frame["time"] - before["time"])[changed].to_numpy()
    if np.isclose(pauses, pauses.min(), rtol=0.25).mean() < 0.5:
        raise InputError(
            "Each behaviour comes in pairs of rows, as its start and stop would. If so, add a "
            "column that says start or stop, and use read_labels. If the rows are frames, give "
            f"{layout.advice(duration=[])}."
        )


def _fills(lengths: np.ndarray, gaps: np.ndarray, changes: float, in_any_unit: bool) -> bool:
    """Whether bouts of these lengths fill the gaps, or stay within them more than by chance."""
    share = lengths / gaps
    if not (share >= 0).all() or not np.median(share):
        return False
    if (np.abs(share / (np.median(share) if in_any_unit else 1) - 1) < 0.02).mean() > 0.8:
        return bool(changes > 0.3 and (len(gaps) > 3 or abs(np.median(share) - 1) < 0.02))
    too_long = np.searchsorted(np.sort(gaps), lengths).sum() / len(gaps)
    is_varied = changes > 0.8 and len(set(lengths)) > 0.6 * len(lengths) and np.median(share) > 0.2
    # A column that follows the clock so closely is an end, with no need for more evidence.
    return bool((share <= 1.001).all() and (too_long >= 4 or is_varied or not in_any_unit))


def _require_lasting_states(layout: Layout, changes: float) -> None:
    """From frame to frame, a state mostly stays."""
    placed = "x" in layout or any(key(name).endswith("x") for name in layout.table.names)
    measures = [layout.table.names[c] for c, v in _measures(layout).items() if len(set(v)) > 2]
    named = not placed and any(map(_DURATION.search, measures))
    if "time" not in layout.asked and measures and (named or changes > (0.9 if placed else 0.35)):
        raise InputError(
            f"The rows seem to be bouts, with their times among {listing(measures)}. If so, read "
            f"them {AS_LABELS} and name those, as in columns={{'start': ..., 'end': ...}}. If each "
            f"row is the next frame, give {layout.advice(time=[])}."
        )
