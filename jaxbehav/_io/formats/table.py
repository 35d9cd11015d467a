"""Any long or wide table, and those of the programs that differ only in their column names."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from ..._data.hours import TIME_OF_DAY
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import coordinates, geography, positions, stamps
from ..coordinates import Groups
from ..guesses import clocks, mixing, places, points, states
from ..labels import tables as label_tables
from ..options import LENGTH_UNITS
from ..programs import ANY_TABLE, TRACKERS, Program, recognised
from ..source import Source
from ..tables import headers, rows
from ..tables.headers import Layout
from ..tables.times import Times
from .format import Format

_PLAIN_ROLES = {**headers.CLOCK, **headers.IDENTITIES, **headers.STATE, **coordinates.VOCABULARY}
# These two are found by their content, or named by `columns=`. They stay variables as well.
VOCABULARY = _PLAIN_ROLES | {"longitude": "", "latitude": ""}


@dataclasses.dataclass(frozen=True)
class ProgramFormat:
    """A program's tables, with the two functions that every format has.

    Attributes:
        binary: The module for the program's files that are not tables.
    """

    name: str
    binary: Format | None = None

    def _program(self, source: Source) -> Program | None:
        own = {name: p for name, p in TRACKERS.items() if name.split()[0] == self.name}
        return own.get(recognised(source, own) or "")

    def detect(self, source: Source) -> bool:
        return bool(self._program(source) or (self.binary and self.binary.detect(source)))

    def read(self, source: Source) -> Tracks:
        if self.binary and source.kind != "table":
            return self.binary.read(source)
        if (program := self._program(source)) is None:
            raise InputError(f"It lacks the columns of {self.name}. Leave out format=.")
        return read(source, program)


def detect(source: Source) -> bool:
    return source.kind == "table"


def read(source: Source, program: Program = ANY_TABLE) -> Tracks:
    layout = program.layout(source, VOCABULARY)
    if rows.is_timed(layout) or "animal" in layout:
        layout = layout.without_empty_rows()
    if program.needs_guesses:
        layout = states.without_false_state(points.with_point_column(layout.without_row_names()))
    return read_layout(source, layout, program)


def read_layout(source: Source, layout: Layout, program: Program) -> Tracks:
    """The tracks in a table whose columns have their roles."""
    layout, in_degrees = coordinates.with_map_columns(layout)
    groups = coordinates.groups_of(source, layout, program)
    if not groups:
        _require_frames(source, layout)
    if program.needs_guesses:
        clocks.require_whole_clock(layout)
    time, outdoors = _clock(source, layout, program), in_degrees or coordinates.is_easting(layout)
    frame = _long_table(source, layout, groups, time, program)
    if in_degrees:
        frame = _on_the_globe(source, layout, frame)
    elif groups and time.origin is not None:
        _doubt_degrees(source, frame)
    frame = _as_written(source, layout, frame, program)
    if program.needs_guesses and len(frame) <= len(layout.table):
        mixing.require_single_animals(layout, frame, outdoors or time.origin is not None)
    if groups and _are_apart(layout, frame, program, outdoors):
        frame = places.apart(layout, frame)
    tracks = rows.as_tracks(layout, frame, time.unit or "s")
    if program.needs_guesses and groups and not outdoors:
        points.check_animals(layout, tracks)
        places.check_arenas(layout, frame)
    if program.needs_guesses:
        places.doubt_groups(layout, tracks)
    unit = geography.DEGREES if in_degrees else _length_unit(layout, groups)
    if "x" in layout.asked:
        return tracks.replace(length_unit=unit)
    return tracks.replace(length_unit=unit or program.length_unit, y_up=program.y_up)


def _as_written(
    source: Source, layout: Layout, frame: pd.DataFrame, program: Program
) -> pd.DataFrame:
    """The rows and recordings as the program means them."""
    if program.repeats_time:
        frame = _one_row_each(source, frame)
    if "recording" in layout.asked:
        return frame
    if "arena" in program.roles:
        several = frame["recording"].nunique() > 1
        return frame.assign(
            recording=source.name + "/" + frame["recording"] if several else source.name
        )
    return _by_arena(source, frame, program.arena) if program.arena else frame


def _require_frames(source: Source, layout: Layout) -> None:
    """A table without positions needs a time and something else, and must not hold bouts."""
    others = "state" in layout or layout.unused() or len(layout.roles) > 1
    if not (rows.is_timed(layout) and others):
        raise headers.OtherTable(
            "No columns of position or time were recognised among "
            f"{listing(filter(None, layout.table.names))}. "
            "Name them, as in columns={'time': ..., 'x': ..., 'y': ...}. "
            "A table of bouts is for read_labels."
        )
    if "state" in layout and label_tables.holds_bouts(source):
        raise headers.OtherTable("It holds bouts or their starts and stops, for read_labels.")


def _clock(source: Source, layout: Layout, program: Program) -> Times:
    """The times. Beside frame numbers, a frame rate replaces those that were coarsely rounded."""
    time = rows.clock(layout)
    if source.options.fps or not {"time", "frame"} <= layout.roles.keys() or time.unit != "s":
        return time
    frames, steps = layout.table.try_numbers(layout["frame"])[0], np.diff(np.unique(time.values))
    coarse = steps.size > 10 and np.array_equal(time.values, time.values.round(2))
    coarse = coarse and time.origin is None and np.quantile(steps, 0.9) < 0.2
    if np.isfinite(frames).all() and (program.rounds_time or coarse):
        rate = stamps.steady_rate(frames, time.values)
        if rate and np.ptp(time.values - frames / rate) > 1e-6:
            return Times(*positions.stamped_times(source, frames, time.values))
    return time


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
        columns |= rows.time_of_day(table, rows.clock_column(layout), time)
    if "state" in layout and program.needs_guesses and not (groups and rows.is_timed(layout)):
        states.require_frames(layout, time.values, columns["state"])
    if groups:
        return coordinates.with_positions(source, layout, groups, pd.DataFrame(columns), program)
    lone = {axis: table.measurements(layout[axis]) for axis in "xyz" if axis in layout}
    return pd.DataFrame({name: columns.pop(name) for name in list(columns)[:3]} | lone | columns)


def _on_the_globe(source: Source, layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    for axis, sign in zip("xy", geography.hemisphere_signs(layout), strict=True):
        if len(frame) >= np.size(sign) and not (frame[axis] < 0).any():
            frame[axis] *= np.resize(sign, len(frame))
    failed = geography.failed_fixes(frame["x"].to_numpy(), frame["y"].to_numpy())
    if failed.any():
        source.notes.add(
            f"{failed.sum():,} positions at (0, 0) or off the globe are missing.", loud=True
        )
    return frame.assign(x=frame["x"].mask(failed), y=frame["y"].mask(failed))


def _doubt_degrees(source: Source, frame: pd.DataFrame) -> None:
    if geography.look_like_degrees(frame["x"].to_numpy(), frame["y"].to_numpy()):
        source.notes.add(
            "x and y look like degrees, but were read as a plane. If they are degrees, give "
            "columns={'longitude': ..., 'latitude': ...}.",
            loud=True,
        )


def _one_row_each(source: Source, frame: pd.DataFrame) -> pd.DataFrame:
    """An event's row joins the frame at its time. Many rows at other places stay duplicates."""
    frames = frame.groupby(["recording", "animal", "time"], sort=False)
    if frames.ngroups == len(frame) or (frames["x"].nunique() > 1).mean() > 0.25:
        return frame
    source.notes.add(f"{len(frame) - frames.ngroups:,} rows were joined to the row at their time.")
    return frames.last().reset_index().loc[:, frame.columns]


def _by_arena(source: Source, frame: pd.DataFrame, pattern: str) -> pd.DataFrame:
    matches = {name: re.match(pattern, name, re.IGNORECASE) for name in frame["animal"].unique()}
    arenas = frame["animal"].map({name: m[0] for name, m in matches.items() if m})
    if arenas.isna().any() or arenas.nunique() < 2:
        return frame
    in_order = np.argsort(arenas.str.zfill(30).to_numpy(), kind="stable")
    return frame.assign(recording=source.name + "/" + arenas).iloc[in_order]


def _are_apart(layout: Layout, frame: pd.DataFrame, program: Program, outdoors: bool) -> bool:
    """Whether the animals have clocks of their own, and nobody asked for them to be neighbours."""
    if "recording" in layout.asked or layout.table.options.common_clock or "animal" not in layout:
        return False
    if not program.needs_guesses:
        return program.own_clocks and "recording" not in layout
    if "state" in frame and rows.is_timed(layout) and not outdoors:
        before = frame.groupby(["recording", "animal"])["state"].shift()
        # In a table of switches, each animal has its own times too.
        if (frame["state"] != before)[before.notna()].mean() > 0.7:
            return False
    return not places.shares_clock(layout, frame, outdoors)


def _length_unit(layout: Layout, groups: Groups) -> str | None:
    units = {layout.units[fields[axis]] for fields in groups.values() for axis in "xy"}
    units = {LENGTH_UNITS.get(unit or "") for unit in units} - {None}
    if len(units) > 1:
        raise InputError(
            f"Its positions mix the units {listing(sorted(map(str, units)))}. Use one."
        )
    return next(iter(units), None)
