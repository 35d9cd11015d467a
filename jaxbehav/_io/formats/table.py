"""Any long or wide table, and those of the programs that differ only in their column names."""

from typing import Any

import pandas as pd

from ..._data.recording import TIME_OF_DAY
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import conventions, coordinates
from ..coordinates import Groups
from ..guesses import clocks, counters, identities, mixing, places, planes, points, speeds, states
from ..labels import tables as label_tables
from ..options import AS_LABELS, EARLIEST_UNIX, LENGTH_UNITS
from ..programs import ANY_TABLE, Program
from ..source import Source
from ..tables import codes, headers, rows, wide
from ..tables.clock import clock_column, is_timed, time_of_day
from ..tables.headers import Layout
from ..tables.times import Times
from ..telemetry import fixes
from ..telemetry.projection import DEGREES

_PLAIN_ROLES = {**headers.CLOCK, **headers.IDENTITIES, **headers.STATE, **coordinates.VOCABULARY}
# These two are found by their content, or named by `columns=`. They stay variables as well.
VOCABULARY = _PLAIN_ROLES | {"longitude": "", "latitude": ""}


def detect(source: Source) -> bool:
    return source.kind == "table"


def read(source: Source, program: Program = ANY_TABLE) -> Tracks:
    layout, in_degrees = _with_rivals_settled(program.layout(source, VOCABULARY), program)
    groups = coordinates.groups_of(source, layout, program)
    if not groups:
        _require_frames(source, layout)
    if program.needs_guesses:
        layout = states.with_state(layout)
        counters.require_whole_clock(layout)
    time = conventions.clock(source, layout, program)
    if layout.outdoors and groups:
        layout = fixes.with_other_axes(layout)
    frame = _long_table(source, layout, groups, time, program)
    if groups and not in_degrees:
        frame = codes.without_far_origin(source.notes, frame)
    if layout.outdoors:
        frame = fixes.as_fixes(layout, frame, program, in_degrees)
    frame = conventions.as_written(source, layout, frame, program)
    _require_sense(layout, groups, frame, time, program, in_degrees)
    if groups and _are_apart(layout, frame, program):
        frame = places.apart(layout, frame)
    tracks = mixing.as_tracks(layout, frame, time.unit or "s")
    if program.needs_guesses:
        if groups and not layout.outdoors:
            points.check_animals(layout, tracks)
            places.check_arenas(layout, frame)
        places.doubt_groups(layout, tracks)
    unit = DEGREES if in_degrees else _length_unit(layout, groups)
    if "x" in layout.asked:
        return tracks.replace(length_unit=unit)
    return tracks.replace(length_unit=unit or program.length_unit, y_up=program.y_up)


def _require_sense(
    layout: Layout,
    groups: Groups,
    frame: pd.DataFrame,
    time: Times,
    program: Program,
    in_degrees: bool,
) -> None:
    """Refuse rows that are the path of no one animal, or that have other units than they seem."""
    is_long = len(frame) <= len(layout.table)
    is_dated = time.origin is not None or bool(time.values.min() > EARLIEST_UNIX)
    if is_long and program.needs_guesses:
        counters.require_own_dates(layout, time)
        counters.require_no_ignored_date(layout, time)
        mixing.require_single_animals(layout, frame, layout.outdoors or is_dated)
    elif is_long and layout.outdoors and "animal" not in layout:
        # People stack the downloads of several collars under a column of their own.
        mixing.require_single_animals(layout, frame, False)
    if in_degrees and time.is_assumed and time.unit == "s":
        speeds.require_seconds(layout, frame)
    elif groups and time.unit == "s" and program.needs_guesses and not layout.outdoors:
        speeds.require_no_degrees(layout, groups, frame, is_dated)


def _with_rivals_settled(layout: Layout, program: Program) -> tuple[Layout, bool]:
    """With the columns that the content bears out, and whether the positions are degrees."""
    filled, in_degrees = planes.with_plane(layout.without_empty_rows())
    if program.needs_guesses:
        filled = points.with_point_column(identities.with_identities(filled))
        if is_timed(filled) or "x" in filled or "state" in filled or wide.owners(filled):
            filled = clocks.with_clock(filled)
    if is_timed(filled) or "animal" in filled:
        return filled, in_degrees
    if in_degrees and not layout.roles and not layout.asked:
        counters.require_whole_clock(filled)
        raise headers.OtherTable(
            "It has places, but no column of time or of animals was recognised. If each row is "
            f"the next fix, give {layout.advice(time=[])}."
        )
    # Where each row is a frame, an empty row is one too.
    return filled.with_table(layout.table), in_degrees


def _require_frames(source: Source, layout: Layout) -> None:
    """A table without positions needs a time and something else, and must not hold bouts."""
    others = "state" in layout or layout.unused() or len(layout.roles) > 1
    if not (is_timed(layout) and others):
        raise headers.OtherTable(
            "No columns of position or time were recognised among "
            f"{layout.table.listed()}. "
            "Name them, as in columns={'time': ..., 'x': ..., 'y': ...}. "
            f"Read a table of bouts {AS_LABELS}."
        )
    if "state" in layout and label_tables.holds_bouts(source):
        raise headers.OtherTable(f"It holds bouts or their starts and stops. Read it {AS_LABELS}.")


def _long_table(
    source: Source, layout: Layout, groups: Groups, time: Times, program: Program
) -> pd.DataFrame:
    table = layout.table
    columns: dict[str, Any] = {
        "recording": places.recordings_of(layout, source.name),
        "time": time.values,
        "animal": layout.identities("animal", "0"),
    }
    rows.note_lookalikes(source.notes, pd.unique(columns["animal"]), "animals")
    source.notes.add(f"columns: {layout.describe(_PLAIN_ROLES) or 'positions only'}.")
    columns |= rows.other_variables(table, coordinates.other_columns(layout, groups))
    in_pairs = len(layout.roles.get("longitude", ())) > 1
    columns |= rows.requested(layout, VOCABULARY if in_pairs else _PLAIN_ROLES)
    if time.origin is not None and TIME_OF_DAY not in columns:
        columns |= time_of_day(table, clock_column(layout), time)
    if "state" in layout and program.needs_guesses and not (groups and is_timed(layout)):
        states.require_frames(layout, time.values, columns["state"])
    if groups:
        return coordinates.with_positions(source, layout, groups, pd.DataFrame(columns), program)
    lone = {axis: table.measurements(layout[axis]) for axis in "xyz" if axis in layout}
    return pd.DataFrame({name: columns.pop(name) for name in list(columns)[:3]} | lone | columns)


def _are_apart(layout: Layout, frame: pd.DataFrame, program: Program) -> bool:
    """Whether the animals have clocks of their own, and nobody asked for them to be neighbours."""
    if "recording" in layout.asked or layout.table.options.common_clock or "animal" not in layout:
        return False
    if not program.needs_guesses:
        return program.own_clocks and "recording" not in layout
    if "state" in frame and is_timed(layout) and not layout.outdoors:
        before = frame.groupby(["recording", "animal"])["state"].shift()
        # In a table of switches, each animal has its own times too.
        if (frame["state"] != before)[before.notna()].mean() > 0.7:
            return False
    return not places.shares_clock(layout, frame)


def _length_unit(layout: Layout, groups: Groups) -> str | None:
    units = {layout.units[fields[axis]] for fields in groups.values() for axis in "xy"}
    units = {LENGTH_UNITS.get(unit or "") for unit in units} - {None}
    if len(units) > 1:
        raise InputError(
            f"Its positions mix the units {listing(sorted(map(str, units)))}. Use one."
        )
    return next(iter(units), None)
