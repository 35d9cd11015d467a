"""The columns of a general table of labels, and whether its rows are bouts or frames."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, unknown
from ..guesses import clocks, identities
from ..guesses.clock_columns import WHOLE_DAY, is_spelt
from ..guesses.rivals import Candidate, choose, same_groups
from ..programs import ANNOTATORS, ANY_TABLE, Program, are_indicators, recognised
from ..source import Source
from ..tables import cells, headers
from ..tables.clock import is_timed
from ..tables.headers import Layout
from . import events, hypnograms
from .roles import flag_columns, is_flag, varies


def _spellings(words: str) -> str:
    forms = "{0} {0}time time{0} t{0} bout{0} {0}frame frame{0} {0}frames {0}sec {0}s"
    return " ".join(forms.format(word) for word in words.split())


_VAGUE = "event category class annotation type"
# These more often name a phase of the experiment or of a life.
_LAST_RESORTS = ("stage", "trialtype")
VOCABULARY = {
    **headers.CLOCK,
    **headers.IDENTITIES,
    "state": f"{headers.STATE['state']} action {_VAGUE} {hypnograms.STAGES} trialtype",
    "start": _spellings("start onset begin") + " from firstframe",
    "end": _spellings("end stop offset finish") + " to lastframe",
    "duration": _spellings("duration") + " dur length nframes",
    "event": "",
}


def program_of(source: Source) -> Program:
    return recognised(source, ANNOTATORS) or ANY_TABLE


def layout_of(source: Source) -> Layout:
    program = program_of(source)
    layout = program.layout(source, VOCABULARY, 0 if are_indicators(source.head) else None)
    for role in layout.roles.keys() - VOCABULARY.keys():
        raise InputError(f"columns=: {unknown('role', role, VOCABULARY)}")
    filled = layout.without_empty_rows()
    if program is ANY_TABLE:
        filled = _with_best_state(identities.with_identities(filled))
        if "state" in filled and not filled.roles.keys() & {"start", "end"}:
            filled = clocks.with_clock(filled)
        filled = _with_day(filled)
    if is_timed(filled) or "start" in filled or "animal" in filled:
        layout = filled
    else:
        layout = layout.with_roles(state=filled.roles.get("state"))
    if program.behavior and "state" not in layout.asked:
        names = layout.table.names
        matches = filter(None, (re.fullmatch(program.behavior, name, re.I) for name in names))
        return layout.with_roles(state=[names.index(m[1]) for m in matches if m[1] in names])
    if program.feature and "state" not in layout.asked:
        layout = _with_last_flags(layout, program.feature)
    return hypnograms.as_scored(_without_flags(layout))


def is_last_resort(layout: Layout) -> bool:
    """Whether the state's column has a name that seldom means a behaviour."""
    if "state" in layout.asked or len(layout.roles.get("state", ())) != 1:
        return False
    return headers.bare(layout.table.names[layout["state"]]) in _LAST_RESORTS


def _with_best_state(layout: Layout) -> Layout:
    """Stages may beat a column of a vague name. A last resort must look like a behaviour."""
    if "state" not in layout or "state" in layout.asked:
        return layout
    stages = layout.named(hypnograms.STAGES)[:1]
    if stages and layout["state"] in layout.named(_VAGUE):
        candidates = []
        for column in (layout["state"], *stages):
            is_specific = column in stages and column not in layout.named("stage")
            rank, codes = (varies(layout, column), is_specific), layout.table.labels(column)[0]
            candidates.append(Candidate({"state": [column]}, rank, codes))
        if any(candidate.rank[0] for candidate in candidates):
            layout = layout.with_roles(**choose(layout, "the state", candidates, same_groups).roles)
    if is_last_resort(layout) and (flag_columns(layout) or not varies(layout, layout["state"])):
        return layout.with_roles(state=None)
    return layout


def _with_day(layout: Layout) -> Layout:
    """With the date for times of day, if it has one of its other names."""
    clock = layout.roles.get("start") or layout.roles.get("time")
    if "date" in {*layout.roles, *layout.asked} or not clock:
        return layout
    if not is_spelt(layout, clock[0], cells.CLOCK):
        return layout
    for column in layout.named("day utcdate gmtdate localdate"):
        # A spreadsheet may have turned the dates into numbers. Small ones count sessions.
        is_serial = (layout.table.try_numbers(column)[0] > 30_000).all()
        if is_serial or is_spelt(layout, column, WHOLE_DAY):
            return layout.with_roles(date=[column])
    return layout


def _with_last_flags(layout: Layout, feature: str) -> Layout:
    """The behaviours are the columns of 0 and 1 that end the table, after the last feature."""
    table, flags = layout.table, []
    for column, name in reversed(list(enumerate(table.names))):
        values, other = table.try_numbers(column)
        if not name or (other.any() and np.isnan(values).all()):
            continue  # Someone's remarks.
        if not is_flag(table, column) or re.fullmatch(feature, name, re.I):
            break
        flags.insert(0, column)
    if flags:
        table.notes.add(
            f"the behaviours are {listing(table.names[column] for column in flags)}, which follow "
            "the features. ignore= leaves one out."
        )
    return layout.with_roles(state=flags)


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
    kept = {role: columns or None for role, columns in asked.items() if role in VOCABULARY}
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
