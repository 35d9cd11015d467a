"""Logs of events, in which one row starts a behaviour and a later one stops it."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..guesses import mixing, places
from ..source import Source
from ..tables import rows
from ..tables.headers import Layout, key
from .bouts import UNNAMED, Bouts

_WORDS = {
    "start": "start|starts|started|begin|begins|onset|on|enter|entry|in",
    "stop": "stop|stops|stopped|end|ends|ended|offset|off|exit|out",
    "point": "point|pointevent|instant",
}
_KIND = re.compile(
    "(?:state|bout|event)?(?:" + "|".join(f"(?P<{k}>{w})" for k, w in _WORDS.items()) + ")"
)
_ANY = "|".join(_WORDS.values())
_JOINED = (
    re.compile(rf"(?i)(?P<state>.+?)[ _:.(-]+(?P<kind>{_ANY})\)?"),
    re.compile(rf"(?i)(?P<kind>{_ANY})[ _:.-]+(?P<state>.+)"),
)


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
    found = [_KIND.fullmatch(key(text)) for text in texts]
    return np.array([match.lastgroup if match else "" for match in found], dtype=object)[codes]


def _alternation(layout: Layout, state: np.ndarray, kind: np.ndarray) -> float:
    """The share of a behaviour's rows whose kind differs from that of its row before."""
    paired = kind != "point"
    kinds = pd.Series(kind[paired])
    before = kinds.groupby([layout.series()[paired], state[paired]]).shift()
    return float((kinds != before)[before.notna()].mean()) if before.notna().any() else 0.0


def events_in(layout: Layout) -> Events | None:
    """The events of a table, if it is a log of them."""
    if len(layout.roles.get("state", ())) != 1 or not rows.is_timed(layout):
        return None
    if "event" in layout:
        return _stated(layout)
    if "event" in layout.asked:
        return None
    table, own = layout.table, layout["state"]
    texts = [column for column in layout.unused()[:40] if not table.is_parsed(column)]
    # The words may stand in a column that has a state's name, and the behaviour in another.
    for kind, behavior in [(c, own) for c in texts] + [(own, c) for c in texts]:
        kinds = _kinds(layout, kind)
        if (kinds != "").mean() < 0.8 or not {"start", "stop"} <= set(kinds):
            continue
        if _alternation(layout, table.text(behavior), kinds) > 0.7:
            return _stated(layout.with_roles(state=[behavior], event=[kind]))
    return _in_one_cell(layout) or _refuse_unknown_words(layout)


def _stated(layout: Layout) -> Events:
    table, column = layout.table, layout["event"]
    state, kind = (
        table.complete(layout["state"], rows.states(table, layout["state"])),
        _kinds(layout, column),
    )
    words = table.text(column)
    if (kind == "").all() and len(set(words)) == 2:
        table.notes.add(f"{words[0]!r} comes first, so it was read as the start of a bout.")
        kind = np.where(words == words[0], "start", "stop").astype(object)
    if (kind == "").any():
        row = int(np.argmax(kind == ""))
        raise InputError(
            f"{table.place(row, column)}: {words[row]!r} is none of start, stop and point. "
            "Correct it, or delete the row."
        )
    return Events(state, kind, column)


def _in_one_cell(layout: Layout) -> Events | None:
    """Events that are written like "groom start". A name with neither word is a point event."""
    codes, texts = layout.table.distinct(layout["state"])
    for pattern in _JOINED if len(texts) < 1000 else ():
        matches = [pattern.fullmatch(text.strip()[:200]) for text in texts]
        kinds = [_KIND.fullmatch(key(match["kind"])) if match else None for match in matches]
        kind = np.array([k.lastgroup if k else "point" for k in kinds], dtype=object)[codes]
        state = [m["state"] if m else t for m, t in zip(matches, texts, strict=True)]
        state = np.array(state, dtype=object)[codes]
        if (kind != "point").mean() > 0.3 and _alternation(layout, state, kind) > 0.7:
            return Events(state, kind, layout["state"])
    return None


def _refuse_unknown_words(layout: Layout) -> None:
    """A column of two values that take turns within every behaviour says start and stop."""
    table, state = layout.table, layout.table.text(layout["state"])
    time = table.try_numbers(rows.clock_column(layout))[0]
    steps = pd.Series(time).groupby(layout.series()).diff().dropna()
    if len(steps) > 8 and steps.max() < 1.1 * steps.min():
        return
    for name, codes in mixing.groupings(layout):
        first = pd.Series(codes).groupby([layout.series(), state]).first()
        if codes.max() == 1 and first.nunique() == 1 and _alternation(layout, state, codes) > 0.95:
            raise InputError(
                f"The two values of the column {name!r} take turns in each behaviour, as start and "
                f"stop do. If that is what they are, give read_labels columns={{'event': {name!r}}}"
                ", and otherwise columns={'event': None}."
            )


def read_events(source: Source, layout: Layout, events: Events | None) -> Bouts:
    """The bouts of a log. Without `events`, each row starts a state that lasts until the next."""
    table = layout.table
    if events is None:
        if "state" not in layout or not rows.is_timed(layout):
            raise InputError(
                f"A log of events needs a time and a behaviour, but the columns are "
                f"{listing(filter(None, table.names))}. Name them with columns=."
            )
        starts = np.full(len(table), "start", object)
        events = Events(rows.states(table, layout["state"]), starts, layout["state"])
    time = rows.clock(layout)
    log = pd.DataFrame(
        {
            "recording": places.recordings_of(layout, source.name),
            "animal": layout.identities("animal", UNNAMED),
            "state": events.state,
            "kind": events.kind,
            "start": time.values,
        }
    )
    if (log["kind"] == "stop").any():
        modifiers = [c for c, name in enumerate(table.names) if key(name).startswith("modifier")]
        bouts = paired(layout, log, events.column, modifiers, {})
    else:
        bouts = _until_next(layout, log)
    return Bouts(bouts, time.unit or "s", rows.starts_at_zero(time))


def _until_next(layout: Layout, log: pd.DataFrame) -> pd.DataFrame:
    starts = log[log["kind"] == "start"].sort_values("start", kind="stable")
    last = log.groupby("recording")["start"].transform("max")
    end = starts.groupby(["recording", "animal"])["start"].shift(-1).fillna(last)
    layout.table.notes.add("each state lasts until the animal's next one starts.")
    return log.assign(end=end.reindex(log.index).fillna(log["start"]))


def paired(
    layout: Layout,
    log: pd.DataFrame,
    column: int,
    modifiers: Sequence[int],
    lengths: Mapping[str, float],
) -> pd.DataFrame:
    """Bouts from rows with a `kind`, whose time is `start`. An open one runs to the end."""
    table = layout.table
    same = [log["recording"], log["animal"], log["state"], *map(table.text, modifiers)]
    log = log.assign(which=log.groupby(same).ngroup()).sort_values("start", kind="stable")
    # The nth start goes with the nth stop, so rows at one time may come in any order.
    log["nth"] = log.groupby(["which", "kind"]).cumcount()
    starts, stops = (log[log["kind"] == kind] for kind in ("start", "stop"))

    def time_of(events: pd.DataFrame, beside: pd.DataFrame, lag: int = 0) -> np.ndarray:
        wanted = pd.MultiIndex.from_arrays([beside["which"], beside["nth"] - lag])
        return events.set_index(["which", "nth"])["start"].reindex(wanted).to_numpy()

    early = stops[~(time_of(starts, stops) <= stops["start"])]
    again = starts[(starts["nth"] > 0) & ~(time_of(stops, starts, 1) <= starts["start"])]
    if len(wrong := pd.concat([early, again]).sort_values("start", kind="stable")):
        row, state, kind = wrong.index[0], wrong["state"].iloc[0], wrong["kind"].iloc[0]
        problem = (
            "starts again before it has stopped"
            if kind == "start"
            else "stops without having started"
        )
        raise InputError(
            f"{table.place(int(row), column)}: {state!r} {problem}. Correct it, or if the rows are "
            "of several animals or recordings, name their column with columns=."
        )
    end = time_of(stops, starts)
    if unstopped := np.isnan(end).sum():
        table.notes.add(
            f"{unstopped} bout(s) have a START and no STOP, and run to the end.", loud=True
        )
    last = log.groupby("recording")["start"].max()
    last = np.fmax(
        starts["recording"].map(last), starts["recording"].map(dict(lengths)).astype(float)
    )
    points = log[log["kind"] == "point"]
    bouts = [
        starts.assign(end=np.where(np.isnan(end), last, end)),
        points.assign(end=points["start"]),
    ]
    return pd.concat(bouts).sort_index()[["recording", "animal", "state", "start", "end"]]
