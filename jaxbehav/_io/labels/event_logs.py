"""Logs of events, in which one row starts a behaviour and a later one stops it."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..guesses import identities
from ..guesses.evidence import MOST_COLUMNS, groupings
from ..options import AS_LABELS
from ..source import Source
from ..tables import headers, variables
from ..tables.headers import Layout, key
from ..tables.times import (
    clock_column,
    is_timed,
    read_clock,
    read_stamps,
    starts_at_zero,
    time_of_day,
)
from .bouts import UNNAMED, ScoredBouts, spans_of
from .label_columns import (
    LABEL_VOCABULARY,
    is_coded_unknown,
    labeled_rows,
    layout_of,
    no_column_for,
    with_start,
)

_WORDS = {
    "start": "start|starts|started|begin|begins|onset|on",
    "stop": "stop|stops|stopped|end|ends|ended|offset|off",
    "point": "point|pointevent|instant|",
}
_KIND = re.compile(
    "(?:state|bout|event)?(?:" + "|".join(f"(?P<{k}>{w})" for k, w in _WORDS.items()) + ")"
)
# These mean start and stop only in a column that the user names.
_IF_NAMED = dict.fromkeys(("1", "true", "in"), "start")
_IF_NAMED |= dict.fromkeys(("0", "false", "out"), "stop")
_ENDS = f"{_WORDS['start']}|{_WORDS['stop']}"
_JOINED = (
    re.compile(rf"(?i)(?P<state>.+?)(?:[ _:.(-]+|(?-i:(?<=[a-z])(?=[A-Z])))(?P<kind>{_ENDS})\)?"),
    re.compile(rf"(?i)(?P<kind>{_ENDS})[ _:.-]+(?P<state>.+)"),
)
_OUT_OF_TURN = {
    "start": "starts again before it has stopped",
    "stop": "stops without having started",
}


class Events(NamedTuple):
    """For each row its behaviour, and "start", "stop" or "point". `column` says which."""

    state: np.ndarray
    kind: np.ndarray
    column: int


def _kinds(layout: Layout, column: int) -> np.ndarray:
    """The kind of event in each row of a column, with "" for any other word."""
    codes, texts = layout.table.distinct(column)
    if len(texts) > 12:
        return np.full(len(codes), "", object)
    matches = [_KIND.fullmatch(key(text) or text.strip()) for text in texts]
    return np.array([m.lastgroup if m else "" for m in matches], dtype=object)[codes]


def _times(layout: Layout) -> np.ndarray:
    """The times, or the order of the rows where they are not plain numbers."""
    time = layout.table.try_numbers(clock_column(layout))[0]
    return time if np.isfinite(time).all() else np.arange(len(time)) ** 2.0


def _alternation(layout: Layout, state: np.ndarray, kind: np.ndarray) -> float:
    """The share of a behaviour's events whose kind differs from that of the one before."""
    time = _times(layout)
    if "time" in layout and not layout.table.is_parsed(clock_column(layout)):
        with contextlib.suppress(InputError):  # The reader will say what is wrong.
            time = read_stamps(layout).values
    log = pd.DataFrame({"series": layout.series(), "state": state, "kind": kind})
    log = log.iloc[np.argsort(time, kind="stable")].query("kind != 'point'")
    before = log.groupby(["series", "state"])["kind"].shift()
    return float((log["kind"] != before)[before.notna()].mean()) if before.notna().any() else 0.0


def _is_even(layout: Layout) -> bool:
    """Whether the rows are evenly spaced, as frames and scans are and events are not."""
    steps = pd.Series(_times(layout)).groupby(layout.series()).diff().dropna()
    return len(steps) > 3 and bool(steps.max() < 1.1 * steps.min())


def events_in(layout: Layout) -> Events | None:
    """The events of a table, if it is a log of them."""
    if len(layout.roles.get("state", ())) != 1 or not is_timed(layout):
        return None
    if "event" in layout:
        return _stated(layout)
    if "event" in layout.asked:
        return None
    table, state = layout.table, layout["state"]
    texts = [column for column in layout.unused()[:MOST_COLUMNS] if not table.is_parsed(column)]
    # The words may stand in a column that has a state's name, and the behaviour in another.
    for kind, behavior in [(c, state) for c in texts] + [(state, c) for c in texts]:
        if _says_kinds(layout, kind, behavior):
            return _stated(layout.with_roles(state=[behavior], event=[kind]))
    return _in_one_cell(layout) or _refuse_unknown_words(layout)


def _says_kinds(layout: Layout, column: int, behavior: int) -> bool:
    kinds, words = _kinds(layout, column), set(map(key, layout.table.distinct(column)[1][:20]))
    if (kinds != "").mean() < 0.8 or (words <= {"on", "off", ""} and _is_even(layout)):
        return False
    if "stop" not in kinds:  # The log of an animal that did next to nothing.
        return behavior == layout["state"] and not words & {"", "on"} and not _is_even(layout)
    return "start" in kinds and _alternation(layout, layout.table.text(behavior), kinds) > 0.7


def _stated(layout: Layout) -> Events:
    table, column = layout.table, layout["event"]
    state, words = variables.read_states(table, layout["state"]), table.text(column)
    if set(map(key, set(words))) <= _IF_NAMED.keys():
        kind = pd.Series(words).map(key).map(_IF_NAMED)
        # A log of levels may begin by saying that a behaviour is off.
        first = ~pd.DataFrame({"series": layout.series(), "state": state}).duplicated()
        return Events(state, kind.mask(first & (kind == "stop"), "point").to_numpy(object), column)
    if len(set(words)) == 2 and (_kinds(layout, column) == "").all():
        table.notes.warn(f"{words[0]!r} comes first, so it was read as the start.")
        return Events(state, np.where(words == words[0], "start", "stop").astype(object), column)
    return Events(state, stated_kinds(layout, column), column)


def stated_kinds(layout: Layout, column: int) -> np.ndarray:
    """A column in which every row must say start, stop or point."""
    kind = _kinds(layout, column)
    if (kind == "").any():
        row = int(np.argmax(kind == ""))
        raise InputError(
            f"{layout.table.place(row, column)}: {layout.table.text(column)[row]!r} is none of "
            "start, stop and point. Correct it, or delete the row."
        )
    return kind


def _in_one_cell(layout: Layout) -> Events | None:
    """Read events that are written like "groom start". A name with neither word is a point."""
    codes, texts = layout.table.distinct(layout["state"])
    for pattern in _JOINED if len(texts) < 1000 else ():
        matches = [pattern.fullmatch(text.strip()[:200]) for text in texts]
        kinds = [_KIND.fullmatch(key(match["kind"])) if match else None for match in matches]
        kind = np.array([k.lastgroup if k else "point" for k in kinds], dtype=object)[codes]
        state = [m["state"] if m else t for m, t in zip(matches, texts, strict=True)]
        state = np.array(state, dtype=object)[codes]
        vague = all(m["kind"].lower() in ("on", "off") for m in matches if m)
        if vague and (not all(matches) or _is_even(layout)):
            continue
        if {"start", "stop"} <= set(kind) and _alternation(layout, state, kind) > 0.7:
            return Events(state, kind, layout["state"])
    return None


def _refuse_unknown_words(layout: Layout) -> None:
    """A column of two values that take turns within every behaviour says start and stop."""
    if _is_even(layout):
        return
    state = layout.table.text(layout["state"])
    for name, codes in groupings(layout):
        first = pd.Series(codes).groupby([layout.series(), state]).first()
        if codes.max() == 1 and first.nunique() == 1 and _alternation(layout, state, codes) > 0.95:
            column = [layout.table.names.index(name)]
            raise InputError(
                f"The two values of the column {name!r} take turns in each behaviour, as start and "
                f"stop do. If that is what they are, read it {AS_LABELS} with "
                f"{layout.advice(event=column)}. If they are several animals, give "
                f"{layout.advice(animal=column)}, and otherwise {layout.advice(event=None)}."
            )


def with_unnamed_markers(layout: Layout, events: Events) -> Layout:
    """A comment or a marker needs no subject, though every other row does."""
    if len(layout.roles.get("animal", ())) != 1:
        return layout
    animals = layout.table.text(layout["animal"])
    markers = (animals == "") & (events.kind == "point")
    if not markers.any() or (animals == "").all():
        return layout
    return layout.with_values({layout["animal"]: np.where(markers, UNNAMED, animals)})


def with_scorings_apart(layout: Layout, events: Events, names: Sequence[str]) -> Layout:
    """Logs that score one animal's behaviour over the same time are recordings of their own."""
    table = layout.table
    columns = [c for c in layout.unused() if key(table.names[c]) in names]
    columns = [column for column in columns if len(set(table.text(column))) > 1]
    if not columns or "recording" in layout.asked:
        return layout
    apart = layout.with_roles(recording=[*layout.roles.get("recording", ()), *columns])
    time = pd.Series(read_clock(layout).values)
    spans = time.groupby([layout.series(), events.state, apart.series()]).agg(["min", "max"])
    spans = spans.sort_values("min")
    if not (spans["min"] < spans["max"].groupby(level=[0, 1]).shift()).any():
        return layout
    table.notes.warn(
        f"it scores the same time more than once, so {listing(table.names[c] for c in columns)} "
        "divides the recordings. To count that time once, keep one with select(recordings=...)."
    )
    return apart


def only_points(layout: Layout) -> Events:
    """The events of a log that has no word for start or stop, as nothing lasted."""
    state = variables.read_states(layout.table, layout["state"])
    return Events(state, np.full(len(state), "point", object), layout["state"])


def read_events(source: Source, layout: Layout, events: Events | None) -> ScoredBouts:
    """The bouts of a log. Without `events`, each row starts a state that lasts until the next."""
    table, is_log = layout.table, events is not None
    if events is None:
        if "state" not in layout:
            raise no_column_for(layout, "the behaviour", "state")
        if not is_timed(layout):
            raise no_column_for(layout, "the time", "time")
        starts = np.full(len(table), "start", object)
        events = Events(variables.read_states(table, layout["state"]), starts, layout["state"])
    time = read_clock(layout)
    log = labeled_rows(layout, source.name, events.state)
    log = log.assign(kind=events.kind, start=time.values)
    unknown = is_coded_unknown(layout, events.state)
    if (blank := (log["state"] == "") & (log["kind"] != "start") & ~unknown).any():
        table.notes.warn(f"{blank.sum():,} rows name no behaviour, and were dropped.")
        log["kind"] = log["kind"].mask(blank, "point")
    if is_log and ((log["kind"] == "stop").any() or (log["kind"] == "start").sum() < 2):
        remedy = "Correct it, or if several animals are mixed, name their column with columns=."
        bouts = paired(layout, log, events.column, remedy, {})
    else:
        bouts = _until_next(layout, log)
    identities.require_single_timelines(layout, bouts)
    hours = pd.DataFrame(time_of_day(table, clock_column(layout), time))
    spans = spans_of(bouts.loc[unknown[bouts.index]])
    return ScoredBouts(bouts.join(hours), time.unit or "s", starts_at_zero(time), unknown=spans)


def _until_next(layout: Layout, log: pd.DataFrame) -> pd.DataFrame:
    starts = log[log["kind"] == "start"].sort_values("start", kind="stable")
    last = log.groupby("recording")["start"].transform("max")
    end = starts.groupby(["recording", "animal"])["start"].shift(-1).fillna(last)
    layout.table.notes.add("each state lasts until the animal's next one starts.")
    return log.assign(end=end.reindex(log.index).fillna(log["start"]))


def paired(
    layout: Layout, log: pd.DataFrame, column: int, remedy: str, lengths: Mapping[str, float]
) -> pd.DataFrame:
    """Pair rows with a `kind`, whose time is `start`, into bouts. An open one runs to the end."""
    table = layout.table
    modifiers = [table.text(c) for c, n in enumerate(table.names) if key(n).startswith("modifier")]
    which = log.groupby([log["recording"], log["animal"], log["state"], *modifiers]).ngroup()
    log = log.assign(which=which).sort_values("start", kind="stable")
    end, out_of_turn = _ends(log)
    if out_of_turn.any():
        first = np.argmax(out_of_turn)
        place, state = table.place(log.index.to_numpy()[first], column), log["state"].iloc[first]
        raise InputError(f"{place}: {state!r} {_OUT_OF_TURN[log['kind'].iloc[first]]}. {remedy}")
    if count := np.isnan(end).sum():
        table.notes.warn(f"{count} bout(s) have a START and no STOP, and run to the end.")
        end = np.where(np.isnan(end), _recording_ends(log, lengths), end)
    return log.assign(end=end).loc[log["kind"] != "stop"].sort_values("end", kind="stable")


def _ends(log: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Find when each row's bout ends, or NaN if it never does, and whether it is out of turn."""
    # The nth start goes with the nth stop, so rows at one time may come in any order.
    nth = log.groupby(["which", "kind"]).cumcount().to_numpy()
    turn, time = log["which"].to_numpy() * len(log) + nth, log["start"].to_numpy()
    is_start, is_stop = (log["kind"].to_numpy() == kind for kind in ("start", "stop"))
    starts, stops = (pd.Series(time[rows], turn[rows]) for rows in (is_start, is_stop))
    early = is_stop & ~(starts.reindex(turn).to_numpy() <= time)
    again = is_start & (nth > 0) & ~(stops.reindex(turn - 1).to_numpy() <= time)
    return np.where(is_start, stops.reindex(turn), time), early | again


def _recording_ends(log: pd.DataFrame, lengths: Mapping[str, float]) -> pd.Series:
    """For each row, its recording's stated length or last event, whichever is later."""
    last = log.groupby("recording")["start"].max().to_dict()
    ends = {name: max(time, lengths.get(str(name), time)) for name, time in last.items()}
    return log["recording"].map(ends)


def holds_bouts(source: Source) -> bool:
    """Whether a table that `read_tracks` was given has bouts or events, and not frames."""
    asked = headers.requests(source.options, LABEL_VOCABULARY)
    kept = {role: columns or None for role, columns in asked.items() if role in LABEL_VOCABULARY}
    if isinstance(source.options.columns, Mapping):
        options = dataclasses.replace(source.options, columns=kept)
        source = dataclasses.replace(source, options=options)
    try:
        layout = layout_of(source)
    except InputError:
        return False
    if events_in(layout):
        return True
    layout = with_start(layout)
    closing = [layout[role] for role in ("end", "duration") if role in layout]
    return "start" in layout and any(
        headers.key(layout.table.names[c]) != "length" for c in closing
    )
