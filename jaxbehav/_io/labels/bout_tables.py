"""Tables with a row for each bout."""

import dataclasses

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..guesses import mixing, places
from ..options import FRAME_UNITS
from ..programs import ANY_TABLE
from ..source import Source
from ..tables import headers, rows, times
from ..tables.clock import starts_at_zero, time_of_day
from ..tables.headers import Layout
from ..tables.table import NoRows
from . import hypnograms
from .bouts import UNNAMED, Bouts, Rules, spans_of
from .tables import is_minus_one, lacking, program_of


def _times(layout: Layout, role: str, origin: pd.Timestamp | None = None) -> times.Times:
    table, column = layout.table, layout[role]
    unit = "frames" if "frame" in headers.key(table.names[column]) else layout.units[column]
    found = times.read_times(table, column, unit, origin)
    table.complete(column, found.values)
    return found


def read_bouts(source: Source, layout: Layout, rules: Rules) -> Bouts:
    table = layout.table
    for role, what in (("start", "the start"), ("state", "the behaviour")):
        if role not in layout:
            raise lacking(layout, what, role)
    if "end" not in layout and "duration" not in layout:
        raise lacking(layout, "the end or the duration", "end")
    by_duration = "duration" in layout and layout.asked & {"duration", "end"} == {"duration"}
    closing = "end" if "end" in layout and not by_duration else "duration"
    start = _times(layout, "start")
    other = _times(layout, closing, start.origin)
    units = {start.unit, other.unit} - {None}
    if len(units) > 1:
        if not source.options.fps or units != {"frames", "s"}:
            raise InputError(
                f"Its start and {closing} mix the units {listing(sorted(map(str, units)))}. "
                "Give both one unit, or give fps= for frames."
            )
        start, other = (
            dataclasses.replace(t, values=times.in_seconds(table, t)[0], unit="s")
            for t in (start, other)
        )
    elif units and (start.unit is None or other.unit is None):
        # A unit that is stated for one of the two columns holds for both.
        stated = layout.units[layout["start" if start.unit else closing]]
        unit = "frames" if units == {"frames"} else stated or "s"
        start = start if start.unit else times.read_times(table, layout["start"], unit)
        other = other if other.unit else times.read_times(table, layout[closing], unit)
        if closing == "duration" and not layout.units[layout["start"]]:
            _require_one_unit(layout, start.values, other.values)
    both = np.stack(
        [start.values, other.values + (start.values if closing == "duration" else 0)], 1
    )
    if start.is_clock and "date" in layout:
        days = times.read_times(table, layout["date"], "d")
        both[:, 1] += 86400.0 * (both[:, 1] < both[:, 0] - 43200)
        both += table.complete(layout["date"], days.values - np.nanmin(days.values))[:, None]
        start = dataclasses.replace(start, origin=days.origin)
    elif start.is_clock:
        both = times.past_midnight(both.ravel(), table).reshape(-1, 2)
    if (backwards := both[:, 1] < both[:, 0]).any():
        place = table.place(int(np.argmax(backwards)), layout[closing])
        raise InputError(f"{place}: this bout ends before it starts. Correct it.")
    state = rows.states(table, layout["state"])
    unknown = is_minus_one(layout, state)
    if not hypnograms.is_hypnogram(layout):
        # A comment has a time, but no behaviour.
        lasting = (both[:, 1] > both[:, 0]) & ~unknown
        table.take(lasting).complete(layout["state"], state[lasting])
    bouts = pd.DataFrame(
        {
            "recording": places.recordings_of(layout, source.name),
            "animal": layout.identities("animal", UNNAMED),
            "state": state,
        }
    )
    rows.note_lookalikes(source.notes, bouts["animal"].unique(), "animals")
    source.notes.add(
        f"columns: {layout.describe(('recording', 'animal', 'state', 'start', closing))}."
    )
    times.note_origin(table, start.origin)
    converted, unit = times.in_seconds(table, times.Times(both, start.unit))
    in_frames = unit == "frames" or converted is not both
    if rules.inclusive_end and not in_frames:
        raise InputError("inclusive_end= is for bouts in frames, but these are in seconds.")
    inclusive = (
        program_of(source).inclusive_end if rules.inclusive_end is None else rules.inclusive_end
    )
    if in_frames and closing == "end" and _includes_end(layout, bouts, both, inclusive):
        source.notes.add("each bout includes its end frame; inclusive_end= changes that.")
        both[:, 1] += 1
        converted = both / (source.options.fps or 1)
    from_zero = starts_at_zero(dataclasses.replace(start, values=both))
    bouts = bouts.assign(start=converted[:, 0], end=converted[:, 1])
    if program_of(source) is ANY_TABLE:
        mixing.require_single_timelines(layout, bouts)
    start = dataclasses.replace(start, values=converted[:, 0])
    bouts = bouts.assign(**time_of_day(table, layout["start"], start))
    from_zero = from_zero and not (in_frames and both.min() == 1)
    return Bouts(bouts, unit, from_zero, unknown=spans_of(bouts.loc[unknown]))


def _require_one_unit(layout: Layout, starts: np.ndarray, durations: np.ndarray) -> None:
    gaps = pd.Series(np.sort(starts)).diff().dropna()
    if len(gaps) > 1 and np.median(durations) > 50 * len(set(layout.series())) * gaps.mean():
        name = layout.table.names[layout["start"]]
        raise InputError(
            f"In the unit of its durations, each bout would overlap many others. Write the unit of "
            f"the column {name!r} into its name, as in '{name} (s)'."
        )


def no_bouts(source: Source, rules: Rules) -> Bouts:
    """A header with nothing below it stands for an animal that was watched and did nothing."""
    if rules.end is None:
        raise NoRows(
            "It has no rows, and does not say how long it was watched. If it was watched, leaving "
            "it out makes the rates too high: give end=."
        )
    in_frames = "frame" in headers.key("".join(source.head[-1] if source.head else ()))
    in_frames = (in_frames or source.options.time_unit in FRAME_UNITS) and not source.options.fps
    watched = {
        "recording": [source.name],
        "animal": UNNAMED,
        "state": "",
        "start": np.nan,
        "end": np.nan,
    }
    return Bouts(pd.DataFrame(watched), "frames" if in_frames else "s", True)


def _includes_end(
    layout: Layout, bouts: pd.DataFrame, frames: np.ndarray, stated: bool | None
) -> bool:
    """Whether bouts run like 0–9, 10–19 rather than like 0–10, 10–20."""
    if stated is not None:
        return stated
    if "duration" in layout:
        surplus = layout.table.try_numbers(layout["duration"])[0] - (frames[:, 1] - frames[:, 0])
        if (surplus == 0).all() or (surplus == 1).all():
            return bool(surplus[0])
    if (included := _by_lengths(layout, frames[:, 1] - frames[:, 0])) is not None:
        return included
    owner = bouts.groupby(["recording", "animal"]).ngroup().to_numpy()
    order = np.lexsort((frames[:, 0], owner))
    gaps = (frames[order[1:], 0] - frames[order[:-1], 1])[np.diff(owner[order]) == 0]
    return bool((gaps == 1).sum() > (gaps == 0).sum())


def _by_lengths(layout: Layout, spans: np.ndarray) -> bool | None:
    """Whether the end frame is included, by a column that gives the lengths in any unit."""
    for column in (
        [*layout.roles.get("duration", ()), *layout.unused()[:40]] if np.ptp(spans) else ()
    ):
        lengths = layout.table.try_numbers(column)[0]
        if np.isfinite(lengths).all() and np.ptp(lengths):
            frame, extra = np.polyfit(spans, lengths, 1)
            for included in (False, True):
                if (
                    np.abs(lengths - frame * (spans + included)).max()
                    < 0.3 * frame
                    > abs(extra - frame * included)
                ):
                    return included
    return None
