"""The roles of the columns in a general table of labels, and whether a row is a bout or a frame.

A hypnogram is a table of the stages of sleep. Each of its epochs has a stage unless it was not
scored.
"""

import re

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, unknown
from .. import programs
from ..guesses import identities, time_columns
from ..guesses.evidence import MOST_COLUMNS, ColumnCandidate, choose, same_groups
from ..guesses.identities import recordings_of
from ..guesses.time_columns import WHOLE_DAY, is_spelt
from ..programs import ANNOTATORS, ANY_TABLE, Program, are_indicators, recognised
from ..source import Source
from ..tables import cells, headers
from ..tables.headers import Layout, OtherTable, key
from ..tables.table import Table
from ..tables.times import is_timed
from .bouts import UNNAMED

_STAGES = "sleepstage sleepstate brainstate vigilancestate stage"
_VAGUE = "event category class annotation type"
# These more often name a phase of the experiment or of a life.
_LAST_RESORTS = ("stage", "trialtype")

_EPOCH = re.compile("epoch(no|nr|num|number|idx|index|id)?")
_UNSCORED = re.compile(r"(?i)(sleep.stage.)?\?|n/?a|-1|unscored|undefined|unknown")


def _spellings(words: str) -> str:
    forms = "{0} {0}time time{0} t{0} bout{0} {0}frame frame{0} {0}frames {0}sec {0}s"
    return " ".join(forms.format(word) for word in words.split())


LABEL_VOCABULARY = {
    **headers.CLOCK,
    **headers.IDENTITIES,
    "state": f"{headers.STATE['state']} action {_VAGUE} {_STAGES} trialtype",
    "start": _spellings("start onset begin") + " from firstframe",
    "end": _spellings("end stop offset finish") + " to lastframe",
    "duration": _spellings("duration") + " dur length nframes",
    "event": "",
}


def program_of(source: Source) -> Program:
    return recognised(source, ANNOTATORS) or ANY_TABLE


def layout_of(source: Source) -> Layout:
    program = program_of(source)
    layout = program.layout(source, LABEL_VOCABULARY, 0 if are_indicators(source.head) else None)
    for role in layout.roles.keys() - LABEL_VOCABULARY.keys():
        raise InputError(f"columns=: {unknown('role', role, LABEL_VOCABULARY)}")
    filled = layout.without_empty_rows()
    if program is ANY_TABLE:
        filled = _with_best_state(identities.with_identities(filled))
        if "state" in filled and not filled.roles.keys() & {"start", "end"}:
            filled = time_columns.with_clock(filled)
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
    return _as_scored_hypnogram(_without_flags(layout))


def is_last_resort(layout: Layout) -> bool:
    """Whether the state's column has a name that seldom means a behaviour."""
    if "state" in layout.asked or len(layout.roles.get("state", ())) != 1:
        return False
    return headers.bare(layout.table.names[layout["state"]]) in _LAST_RESORTS


def _with_best_state(layout: Layout) -> Layout:
    """Stages may beat a column of a vague name. A last resort must look like a behaviour."""
    if "state" not in layout or "state" in layout.asked:
        return layout
    stages = layout.named(_STAGES)[:1]
    if stages and layout["state"] in layout.named(_VAGUE):
        candidates = []
        for column in (layout["state"], *stages):
            is_specific = column in stages and column not in layout.named("stage")
            rank, codes = (
                (_column_varies(layout, column), is_specific),
                layout.table.labels(column)[0],
            )
            candidates.append(ColumnCandidate({"state": [column]}, rank, codes))
        if any(candidate.rank[0] for candidate in candidates):
            layout = layout.with_roles(**choose(layout, "the state", candidates, same_groups).roles)
    if is_last_resort(layout) and (
        _flag_columns(layout) or not _column_varies(layout, layout["state"])
    ):
        return layout.with_roles(state=None)
    return layout


def _with_day(layout: Layout) -> Layout:
    """Find the date for times of day, if its column has one of the less usual names."""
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
        if not _is_flag(table, column) or re.fullmatch(feature, name, re.I):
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


def is_hypnogram(layout: Layout) -> bool:
    names = [key(layout.table.names[column]) for column in layout.roles.get("state", ())]
    return len(names) == 1 and names[0] in _STAGES.split()


def _as_scored_hypnogram(layout: Layout) -> Layout:
    """Make the epochs of a hypnogram frames, and leave those that were not scored unknown."""
    if not is_hypnogram(layout):
        return layout
    table = layout.table
    if "start" in layout and not {"end", "duration", "time"} & layout.roles.keys():
        # Each epoch lasts until the next.
        layout = layout.with_roles(time=layout.roles["start"], start=None)
    has_clock = is_timed(layout) or "start" in layout or layout.asked & {"time", "frame"}
    if not has_clock and (epoch := epoch_column(layout)) is not None:
        layout = _with_epochs(layout, epoch)
    stages = table.text(layout["state"])
    if marks := [name for name in set(stages) if _UNSCORED.fullmatch(name)]:
        unscored = np.isin(stages, marks)
        table.notes.add(f"{unscored.sum():,} rows were not scored, so their stage is unknown.")
        layout = layout.with_values({layout["state"]: np.where(unscored, "", stages)})
    # BIDS calls the start so, and counts it in seconds.
    if "start" in layout and key(table.names[layout["start"]]) == "onset":
        return programs.assuming_seconds(layout)
    return layout


def epoch_column(layout: Layout) -> int | None:
    names = layout.table.names
    return next((c for c in layout.unused() if _EPOCH.fullmatch(key(names[c]))), None)


def _with_epochs(layout: Layout, epoch: int) -> Layout:
    """Epochs are frames, unless each has a duration. Then they are bouts, laid end to end."""
    if "duration" not in layout:
        return layout.with_roles(frame=[epoch])
    table, series = layout.table, layout.series()
    if (pd.Series(table.numbers(epoch)).groupby(series).diff().dropna() != 1).any():
        raise InputError(
            f"The numbers in the column {table.names[epoch]!r} do not step by 1, so the durations "
            f"do not give the times. If it holds the times, give {layout.advice(start=[epoch])}."
        )
    duration = pd.Series(table.numbers(layout["duration"]))
    start = duration.groupby(series).cumsum().groupby(series).shift(fill_value=0)
    return layout.with_values({epoch: start.to_numpy()}).with_roles(start=[epoch])


def labeled_rows(layout: Layout, name: str, state: np.ndarray) -> pd.DataFrame:
    """The recording, animal and state of each row. `name` is the file's."""
    recording, animal = recordings_of(layout, name), layout.identities("animal", UNNAMED)
    return pd.DataFrame({"recording": recording, "animal": animal, "state": state})


def is_coded_unknown(layout: Layout, state: np.ndarray) -> np.ndarray:
    """The rows whose -1 or -99 was read as no state. They are unknown, not just unlabelled."""
    blank = state == ""
    if blank.any():
        blank &= layout.table.try_numbers(layout["state"])[0] < 0
    return blank


def _column_varies(layout: Layout, column: int) -> bool:
    """Whether a column changes for some animal."""
    return layout.varies(layout.table.labels(column)[0])


def _is_flag(table: Table, column: int) -> bool:
    values, other = table.try_numbers(column)
    return bool(not other.any() and np.isin(np.nan_to_num(values), (0, 1)).all())


def _flag_columns(layout: Layout) -> list[int]:
    """The spare columns of 0 and 1, which are behaviours unless the rows are bouts."""
    if layout.roles.keys() & {"start", "end", "duration"}:
        return []
    return [c for c in layout.unused() if _is_flag(layout.table, c) and _column_varies(layout, c)]


def no_column_for(layout: Layout, what: str, role: str) -> InputError:
    """The refusal for a role without a column. It offers the likeliest of the spare ones."""
    table, remedy = layout.table, "Add one."
    spare = [
        c for c in layout.unused()[:MOST_COLUMNS] if _column_varies(layout, c)
    ] or layout.unused()
    if role == "state":
        # A behaviour repeats its names, as a counter or a remark does not.
        fewest = sorted(spare, key=lambda column: len(table.labels(column)[1]))
        offer = _flag_columns(layout) or fewest[:1]
    else:
        offer = sorted(spare, key=lambda column: not table.is_parsed(column))[:1]
    if offer:
        names, advice = listing(table.names[c] for c in offer), layout.advice(**{role: offer})
        remedy = f"If it is in {names}, give {advice}. Otherwise name another, or add one."
    return OtherTable(f"No column for {what} was recognised among {table.listed()}. {remedy}")
