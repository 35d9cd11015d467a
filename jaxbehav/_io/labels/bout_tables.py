"""Tables with a row for each bout."""

import dataclasses

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..guesses import evidence, identities, time_columns
from ..options import DAY, FRAME_UNITS
from ..programs import ANY_TABLE
from ..source import Source
from ..tables import dates, headers, times, variables
from ..tables.headers import Layout
from ..tables.table import NoRows
from ..tables.times import read_stamps, starts_at_zero, time_of_day
from . import label_columns
from .bouts import Rules, ScoredBouts, idle, spans_of
from .label_columns import is_coded_unknown, labeled_rows, no_column_for, program_of


def read_bouts(source: Source, layout: Layout, rules: Rules) -> ScoredBouts:
    table, program = layout.table, program_of(source)
    for role, what in (("start", "the start"), ("state", "the behaviour")):
        if role not in layout:
            raise no_column_for(layout, what, role)
    if "end" not in layout and "duration" not in layout:
        as_frames = layout.advice(time=layout.roles["start"], start=None)
        raise headers.OtherTable(
            f"{no_column_for(layout, 'the end or the duration', 'end')} If each row is an epoch "
            f"that lasts until the next, give {as_frames}."
        )
    by_duration = "duration" in layout and layout.asked & {"duration", "end"} == {"duration"}
    closing = "end" if "end" in layout and not by_duration else "duration"
    spans = _spans(layout, closing)
    if spans.is_clock:
        layout = _with_date(layout) if program is ANY_TABLE else layout
        spans = _on_their_days(layout, spans, closing)
    start, end = spans.values.T
    if (end < start).any():
        place = table.place(np.argmax(end < start), layout[closing])
        raise InputError(f"{place}: this bout ends before it starts. Correct it.")
    state = variables.read_states(table, layout["state"])
    unknown = is_coded_unknown(layout, state)
    if not label_columns.is_hypnogram(layout):
        # A comment has a time, but no behaviour.
        lasting = (end > start) & ~unknown
        table.take(lasting).complete(layout["state"], state[lasting])
    bouts = labeled_rows(layout, source.name, state)
    variables.note_lookalikes(source.notes, bouts["animal"].unique(), "animals")
    roles = ("recording", "animal", "state", "start", closing)
    source.notes.add(f"columns: {layout.describe(roles)}.")
    dates.note_origin(table, spans.origin)
    converted, unit = times.in_seconds(table, spans)
    in_frames = unit == "frames" or converted is not spans.values
    if rules.inclusive_end and not in_frames:
        raise InputError("inclusive_end= is for bouts in frames, but these are in seconds.")
    stated = program.inclusive_end if rules.inclusive_end is None else rules.inclusive_end
    if in_frames and closing == "end" and _includes_end(layout, bouts, spans.values, stated):
        source.notes.add("each bout includes its end frame; inclusive_end= changes that.")
        converted = np.column_stack([start, end + 1]) / (source.options.fps or 1)
    hours = time_of_day(table, layout["start"], dataclasses.replace(spans, values=converted[:, 0]))
    bouts = bouts.assign(start=converted[:, 0], end=converted[:, 1], **hours)
    if program is ANY_TABLE:
        identities.require_single_timelines(layout, bouts)
    from_zero = starts_at_zero(spans) and not (in_frames and start.min() == 1)
    return ScoredBouts(bouts, unit, from_zero, unknown=spans_of(bouts.loc[unknown]))


def _times(layout: Layout, role: str, origin: pd.Timestamp | None = None) -> times.Times:
    table, column = layout.table, layout[role]
    unit = "frames" if "frame" in headers.key(table.names[column]) else layout.units[column]
    read = times.read_times(table, column, unit, origin)
    table.complete(column, read.values)
    return read


def _spans(layout: Layout, closing: str) -> times.Times:
    """The start and the end of each bout, side by side and in one unit."""
    table, start = layout.table, _times(layout, "start")
    other = _times(layout, closing, start.origin)
    units = {start.unit, other.unit} - {None}
    if len(units) > 1:
        if not table.options.fps or units != {"frames", "s"}:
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
    end = start.values + other.values if closing == "duration" else other.values
    return dataclasses.replace(start, values=np.column_stack([start.values, end]))


def _with_date(layout: Layout) -> Layout:
    """Find the date that goes with the starts, by the rules for a date beside any time of day."""
    if "date" in layout:
        return layout
    timed = layout.with_roles(time=layout.roles["start"])
    timed = time_columns.with_clock(dataclasses.replace(timed, asked=timed.asked | {"time"}))
    return layout.with_roles(date=timed.roles.get("date"))


def _on_their_days(layout: Layout, spans: times.Times, closing: str) -> times.Times:
    """Let times of day run on through midnight, and from one date to the next."""
    start, end = spans.values.T
    if "date" not in layout and closing == "duration":
        days = times.past_midnight(start, layout.table) - start
        return dataclasses.replace(spans, values=spans.values + days[:, None])
    if "date" not in layout:
        values = times.past_midnight(spans.values.ravel(), layout.table).reshape(-1, 2)
        return dataclasses.replace(spans, values=values)
    dated = read_stamps(layout.with_roles(time=layout.roles["start"]))
    days = np.round(dated.values - start)
    end = np.where(end < start - DAY / 2, end + DAY, end)
    values = np.column_stack([start + days, end + days])
    return dataclasses.replace(spans, values=values, origin=dated.origin)


def _require_one_unit(layout: Layout, starts: np.ndarray, durations: np.ndarray) -> None:
    gaps = pd.Series(np.sort(starts)).diff().dropna()
    if len(gaps) > 1 and np.median(durations) > 50 * len(set(layout.series())) * gaps.mean():
        name = layout.table.names[layout["start"]]
        raise InputError(
            f"In the unit of its durations, each bout would overlap many others. Write the unit of "
            f"the column {name!r} into its name, as in '{name} (s)'."
        )


def no_bouts(source: Source, rules: Rules) -> ScoredBouts:
    """A header with nothing below it stands for an animal that was watched and did nothing."""
    if rules.end is None:
        raise NoRows(
            "It has no rows, and does not say how long it was watched. If it was watched, leaving "
            "it out makes the rates too high: give end=."
        )
    in_frames = "frame" in headers.key("".join(source.head[-1] if source.head else ()))
    in_frames = (in_frames or source.options.time_unit in FRAME_UNITS) and not source.options.fps
    return ScoredBouts(idle(source.name), "frames" if in_frames else "s", True)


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
    if not np.ptp(spans):
        return None
    for column in [*layout.roles.get("duration", ()), *layout.unused()[: evidence.MOST_COLUMNS]]:
        lengths = layout.table.try_numbers(column)[0]
        if np.isfinite(lengths).all() and np.ptp(lengths):
            frame, extra = np.polyfit(spans, lengths, 1)
            for included in (False, True):
                errors = np.append(lengths - frame * (spans + included), extra - frame * included)
                if np.abs(errors).max() < 0.3 * frame:
                    return included
    return None
