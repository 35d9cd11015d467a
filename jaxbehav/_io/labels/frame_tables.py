"""Tables with a row of labels for each frame."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..guesses import identities, state_column, time_columns
from ..options import Notes
from ..programs import ANY_TABLE
from ..source import Source
from ..tables import headers, variables
from ..tables.headers import Layout
from ..tables.times import clock_column, is_timed, read_clock, time_of_day
from .bouts import Rules
from .label_columns import is_coded_unknown, labeled_rows, no_column_for, program_of


def read_frames(source: Source, layout: Layout, rules: Rules) -> Tracks:
    """A state in each row, or a column of 0 and 1 for each behaviour."""
    program = program_of(source)
    if _holds_facts(layout):
        raise no_column_for(layout, "the time", "time")
    is_named = len(layout.roles.get("state", ())) == 1 and not (program.behavior or program.feature)
    if is_named:
        layout = state_column.with_state(layout)
    from_columns = _from_names if is_named and "state" in layout else _from_indicators
    state, undecided = from_columns(layout, rules)
    if (bare := (state == "") & ~undecided).any():
        state[bare] = "" if rules.unlabeled is None else str(rules.unlabeled)
        note = f"{bare.sum():,} rows without a label are {rules.of_unlabeled} (see unlabeled=)."
        source.notes.add(note)
    if program is ANY_TABLE:
        time_columns.require_whole_clock(layout)
    time = read_clock(layout)
    frames = labeled_rows(layout, source.name, state).assign(time=time.values)
    if time.origin is not None:
        frames = frames.assign(**time_of_day(layout.table, clock_column(layout), time))
    if program is ANY_TABLE and "state" in layout:
        state_column.require_frames(layout, time.values, state)
        identities.require_single_animals(layout, frames, False)
    tracks = identities.as_tracks(layout, frames, time.unit or "s")
    if rules.start is None and rules.end is None:
        return tracks
    start = -np.inf if rules.start is None else rules.start
    return tracks.select(start=start, end=np.inf if rules.end is None else rules.end)


def _holds_facts(layout: Layout) -> bool:
    """Whether there is one row for each animal or recording, and no time."""
    return not is_timed(layout) and len(set(layout.series())) == len(layout.table) > 1


def indicators(layout: Layout, ignore: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """The columns of behaviours by name, if each holds only 0, 1, and -1 or nothing for unknown."""
    table, flags = layout.table, {}
    if _holds_facts(layout):
        return {}
    for column in layout.roles.get("state") or layout.unused():
        name = table.names[column]
        if name not in ignore and not headers.key(name).startswith("unnamed"):
            values, other = table.try_numbers(column)
            if other.any() or not np.isin(np.nan_to_num(values), (-1, 0, 1)).all():
                return {}
            flags[name] = np.fmax(flags.get(name, np.nan), np.where(values < 0, np.nan, values))
    return flags


def _from_names(layout: Layout, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    """The state of each row, and whether it is unknown."""
    state = variables.read_states(layout.table, layout["state"])
    ignored = np.isin(state, [str(name) for name in rules.ignore])
    return np.where(ignored, "", state), is_coded_unknown(layout, state)


def _from_indicators(layout: Layout, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    table = layout.table
    if not (flags := indicators(layout, rules.ignore)):
        raise no_column_for(layout, "the behaviour", "state")
    values = np.array(list(flags.values())).T
    _note_unscored(table.notes, list(flags), values)
    names, active = np.array(list(flags), dtype=object), values == 1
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


def _note_unscored(notes: Notes, names: list[str], values: np.ndarray) -> None:
    """A behaviour that was added to a project later is -1 where the others were labelled."""
    labelled = (values == 1).any(axis=1)
    for name, is_unknown in zip(names, np.isnan(values).T, strict=True):
        if count := (is_unknown & labelled).sum():
            extent = "never labelled" if is_unknown.all() else f"not labelled in {count:,} rows"
            notes.warn(f"{name!r} was {extent}, so its time may count for the other states.")
