"""General tables of labels: a row for each bout, or a row for each frame."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing, unknown
from ..guesses import clocks, mixing, places, states
from ..options import FRAME_UNITS
from ..programs import ANNOTATORS, ANY_TABLE, Program, are_indicators, recognised
from ..source import Source
from ..tables import headers, rows, times
from ..tables.headers import Layout
from ..tables.table import NoRows
from . import events
from .bouts import UNNAMED, Bouts, Rules


def _spellings(words: str) -> str:
    forms = "{0} {0}time time{0} t{0} bout{0} {0}frame frame{0} {0}frames {0}sec {0}s"
    return " ".join(forms.format(word) for word in words.split())


VOCABULARY = {
    **headers.CLOCK,
    **headers.IDENTITIES,
    "state": headers.STATE["state"] + " action event category class annotation type",
    "start": _spellings("start onset begin") + " from firstframe",
    "end": _spellings("end stop offset finish") + " to lastframe",
    "duration": _spellings("duration") + " dur length nframes",
    "event": "",
}


def program_of(source: Source) -> Program:
    return ANNOTATORS.get(recognised(source, ANNOTATORS) or "", ANY_TABLE)


def layout_of(source: Source) -> Layout:
    program = program_of(source)
    layout = program.layout(source, VOCABULARY, 0 if are_indicators(source.head) else None)
    for role in layout.roles.keys() - VOCABULARY.keys():
        raise InputError(f"columns=: {unknown('role', role, VOCABULARY)}")
    if rows.is_timed(layout) or "start" in layout or "animal" in layout:
        layout = layout.without_empty_rows().without_row_names()
    if program.behavior and "state" not in layout.asked:
        names = layout.table.names
        found = filter(None, (re.fullmatch(program.behavior, name, re.I) for name in names))
        return layout.with_roles(state=[names.index(m[1]) for m in found if m[1] in names])
    return _without_flags(layout)


def _without_flags(layout: Layout) -> Layout:
    """A column of 0 and 1 may be a behaviour called "stop", or mark a syllable's "onset"."""
    for role in {"start", "end"} & layout.roles.keys() - layout.asked:
        values = layout.table.try_numbers(layout[role])[0]
        if len(values) > 4 and np.isin(values, (0, 1)).all():
            layout = layout.with_roles(**{role: None})
    return layout


def with_start(layout: Layout) -> Layout:
    """Beside a duration or an end, a plain time or frame is when the bout starts."""
    if "start" in layout or not layout.roles.keys() & {"duration", "end"}:
        return layout
    clock = next((role for role in ("time", "frame") if role in layout), None)
    if clock is None or _are_frames(layout, layout[clock]):
        return layout
    return layout.with_roles(**{clock: None, "start": layout.roles[clock]})


def _are_frames(layout: Layout, clock: int) -> bool:
    """Whether even steps are all shorter than a "length" that is therefore something else."""
    if "duration" not in layout or "duration" in layout.asked or "state" not in layout:
        return False
    steps = pd.Series(layout.table.try_numbers(clock)[0]).groupby(layout.series()).diff().dropna()
    if len(steps) < 10 or steps.max() > 1.1 * steps.min():
        return False
    return bool(np.median(layout.table.try_numbers(layout["duration"])[0]) > 2 * steps.max())


def is_bouts(layout: Layout) -> bool:
    """Whether a row has a start or an end, or a duration that nothing else explains."""
    lasting = "duration" in layout and not layout.roles.keys() & {"time", "frame"}
    return "start" in layout or "end" in layout or (lasting and "state" in layout)


def holds_bouts(source: Source) -> bool:
    """Whether a table that `read_tracks` was given has bouts or events, and not frames."""
    asked = headers.requests(source.options, VOCABULARY)
    kept = {role: found or None for role, found in asked.items() if role in VOCABULARY}
    if isinstance(source.options.columns, Mapping):
        options = dataclasses.replace(source.options, columns=kept)
        source = dataclasses.replace(source, options=options)
    try:
        layout = layout_of(source)
    except InputError:
        return False
    if events.events_in(layout):
        return True
    layout = with_start(layout)
    closing = [layout[role] for role in ("end", "duration") if role in layout]
    return "start" in layout and any(
        headers.key(layout.table.names[c]) != "length" for c in closing
    )


def _lacking(layout: Layout, what: str, example: str) -> InputError:
    return headers.OtherTable(
        f"No column for {what} was recognised among {listing(filter(None, layout.table.names))}. "
        f"Name it, as in columns={{{example!r}: ...}}."
    )


def _times(layout: Layout, role: str, origin: object = None) -> times.Times:
    table, column = layout.table, layout[role]
    unit = "frames" if "frame" in headers.key(table.names[column]) else layout.units[column]
    found = times.read_times(table, column, unit, origin)
    table.complete(column, found.values)
    return found


def read_bouts(source: Source, layout: Layout, rules: Rules) -> Bouts:
    table = layout.table
    for role, what in (("start", "the start"), ("state", "the behaviour")):
        if role not in layout:
            raise _lacking(layout, what, role)
    if "end" not in layout and "duration" not in layout:
        raise _lacking(layout, "the end or the duration", "end")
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
    bouts = pd.DataFrame(
        {
            "recording": places.recordings_of(layout, source.name),
            "animal": layout.identities("animal", UNNAMED),
            "state": table.complete(layout["state"], rows.states(table, layout["state"])),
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
    from_zero = rows.starts_at_zero(dataclasses.replace(start, values=both))
    bouts = bouts.assign(start=converted[:, 0], end=converted[:, 1])
    if program_of(source) is ANY_TABLE:
        mixing.require_single_timelines(layout, bouts)
    return Bouts(bouts, unit, from_zero and not (in_frames and both.min() == 1))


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


def read_frames(source: Source, layout: Layout, rules: Rules) -> Tracks:
    """A state in each row, or a column of 0 and 1 for each behaviour."""
    table = layout.table
    program = program_of(source)
    if _holds_facts(layout):
        raise _lacking(layout, "the time", "time")
    if len(layout.roles.get("state", ())) == 1 and not program.behavior:
        layout = states.without_false_state(layout)
    if len(layout.roles.get("state", ())) == 1 and not program.behavior:
        state = rows.states(table, layout["state"])
        state[np.isin(state, [str(name) for name in rules.ignore])] = ""
        undecided = np.zeros(len(state), bool)
    else:
        state, undecided = _from_indicators(layout, rules)
    if (bare := (state == "") & ~undecided).any():
        state[bare] = "" if rules.unlabeled is None else str(rules.unlabeled)
        meaning = "unknown" if rules.unlabeled is None else f"the state {rules.unlabeled!r}"
        source.notes.add(f"{bare.sum():,} rows without a label are {meaning} (see unlabeled=).")
    if program is ANY_TABLE:
        clocks.require_whole_clock(layout)
    time = rows.clock(layout)
    columns = {
        "recording": places.recordings_of(layout, source.name),
        "time": time.values,
        "animal": layout.identities("animal", UNNAMED),
        "state": state,
    }
    if program is ANY_TABLE and "state" in layout:
        states.require_frames(layout, time.values, state)
        mixing.require_single_animals(layout, pd.DataFrame(columns), False)
    tracks = rows.as_tracks(layout, pd.DataFrame(columns), time.unit or "s")
    if rules.start is None and rules.end is None:
        return tracks
    start = -np.inf if rules.start is None else rules.start
    return tracks.select(start=start, end=np.inf if rules.end is None else rules.end)


def _holds_facts(layout: Layout) -> bool:
    """Whether there is one row for each animal or recording, and no time."""
    return not rows.is_timed(layout) and len(set(layout.series())) == len(layout.table) > 1


def indicators(layout: Layout, ignore: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """The columns of behaviours by name, if each holds only 0, 1, and -1 or nothing for unknown."""
    table, found = layout.table, {}
    if _holds_facts(layout):
        return {}
    for column in layout.roles.get("state") or layout.unused():
        name = table.names[column]
        if name not in ignore and not headers.key(name).startswith("unnamed"):
            values, other = table.try_numbers(column)
            if other.any() or not np.isin(np.nan_to_num(values), (-1, 0, 1)).all():
                return {}
            found[name] = np.fmax(found.get(name, np.nan), np.where(values < 0, np.nan, values))
    return found


def _from_indicators(layout: Layout, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    table = layout.table
    if not (found := indicators(layout, rules.ignore)):
        raise _lacking(layout, "the behaviour", "state")
    values = np.array(list(found.values())).T
    names, active = np.array(list(found), dtype=object), values == 1
    several = active.sum(axis=1) > 1
    if isinstance(rules.overlaps, str):
        owner = layout.series()
        began = active & ~pd.DataFrame(active).groupby(owner).shift(fill_value=False).to_numpy(bool)
        began = np.where(began, np.arange(len(active))[:, None], 0)
        score = pd.DataFrame(began).groupby(owner).cummax().to_numpy()
    else:
        order = list(rules.overlaps)
        score = np.array([[-order.index(n) if n in order else -len(order) for n in names]])
    state = np.where(active.any(axis=1), names[np.where(active, score, -np.inf).argmax(axis=1)], "")
    if rules.overlaps == "combine":
        state[several] = ["+".join(sorted(names[row])) for row in active[several]]
    undecided = np.isnan(values).any(axis=1) & ~active.any(axis=1)
    if undecided.any():
        table.notes.add(f"{undecided.sum():,} rows hold -1 or nothing, so their state is unknown.")
    if rules.overlaps == "unknown":
        state[several], undecided = "", undecided | several
    if several.any():
        table.notes.add(
            f"behaviours overlap in {several.sum():,} rows, which was settled by "
            f"overlaps={rules.overlaps!r}.",
            loud=rules.overlaps == "latest",
        )
    return state, undecided
