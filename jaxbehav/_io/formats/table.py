"""Any long or wide table, and the tables of the programs that have a row in `programs`.

The columns get their roles by name, and `guesses` checks those against the data. The last part
applies the conventions of a program: its rounded times, its arenas and its rows for events.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._data.recording import TIME_OF_DAY
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import coordinates, frame_rates
from ..coordinates import Groups
from ..guesses import body_parts, identities, position_columns, state_column, time_columns
from ..guesses.identities import (
    as_separate_recordings,
    as_tracks,
    check_arenas,
    recordings_of,
    require_single_animals,
    shares_clock,
    warn_of_groups,
)
from ..labels import event_logs
from ..options import AS_LABELS, EARLIEST_UNIX, LENGTH_UNITS, Notes
from ..programs import ANY_TABLE, Program
from ..source import Source
from ..tables import headers, variables
from ..tables.headers import Layout, wide_points
from ..tables.times import Times, clock_column, is_timed, read_clock, time_of_day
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
        layout = state_column.with_state(layout)
        time_columns.require_whole_clock(layout)
    time = _read_program_clock(source, layout, program)
    if layout.outdoors and groups:
        layout = fixes.with_other_axes(layout)
    frame = _long_table(source, layout, groups, time, program)
    if groups and not in_degrees:
        frame = _without_far_origin(source.notes, frame)
    if layout.outdoors:
        frame = fixes.as_fixes(layout, frame, program, in_degrees)
    frame = _as_written(source, layout, frame, program)
    _require_sense(layout, groups, frame, time, program, in_degrees)
    if groups and _are_apart(layout, frame, program):
        frame = as_separate_recordings(layout, frame)
    tracks = as_tracks(layout, frame, time.unit or "s")
    if program.needs_guesses:
        if groups and not layout.outdoors:
            body_parts.check_animals(layout, tracks)
            check_arenas(layout, frame)
        warn_of_groups(layout, tracks)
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
        time_columns.require_own_dates(layout, time)
        time_columns.require_no_ignored_date(layout, time)
        require_single_animals(layout, frame, layout.outdoors or is_dated)
    elif is_long and layout.outdoors and "animal" not in layout:
        # People stack the downloads of several collars under a column of their own.
        require_single_animals(layout, frame, False)
    if in_degrees and time.is_assumed and time.unit == "s":
        position_columns.require_seconds(layout, frame)
    elif groups and time.unit == "s" and program.needs_guesses and not layout.outdoors:
        position_columns.require_no_degrees(layout, groups, frame, is_dated)


def _with_rivals_settled(layout: Layout, program: Program) -> tuple[Layout, bool]:
    """Choose the columns that the content bears out, and tell whether the positions are degrees."""
    filled, in_degrees = position_columns.with_plane(layout.without_empty_rows())
    if program.needs_guesses:
        filled = body_parts.with_point_column(identities.with_identities(filled))
        if is_timed(filled) or "x" in filled or "state" in filled or wide_points(filled):
            filled = time_columns.with_clock(filled)
    if is_timed(filled) or "animal" in filled:
        return filled, in_degrees
    if in_degrees and not layout.roles and not layout.asked:
        time_columns.require_whole_clock(filled)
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
    if "state" in layout and event_logs.holds_bouts(source):
        raise headers.OtherTable(f"It holds bouts or their starts and stops. Read it {AS_LABELS}.")


def _long_table(
    source: Source, layout: Layout, groups: Groups, time: Times, program: Program
) -> pd.DataFrame:
    table = layout.table
    columns: dict[str, Any] = {
        "recording": recordings_of(layout, source.name),
        "time": time.values,
        "animal": layout.identities("animal", "0"),
    }
    variables.note_lookalikes(source.notes, pd.unique(columns["animal"]), "animals")
    source.notes.add(f"columns: {layout.describe(_PLAIN_ROLES) or 'positions only'}.")
    columns |= variables.other_variables(table, coordinates.other_columns(layout, groups))
    in_pairs = len(layout.roles.get("longitude", ())) > 1
    columns |= variables.requested_variables(layout, VOCABULARY if in_pairs else _PLAIN_ROLES)
    if time.origin is not None and TIME_OF_DAY not in columns:
        columns |= time_of_day(table, clock_column(layout), time)
    if "state" in layout and program.needs_guesses and not (groups and is_timed(layout)):
        state_column.require_frames(layout, time.values, columns["state"])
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
    return not shares_clock(layout, frame)


def _length_unit(layout: Layout, groups: Groups) -> str | None:
    units = {layout.units[fields[axis]] for fields in groups.values() for axis in "xy"}
    units = {LENGTH_UNITS.get(unit or "") for unit in units} - {None}
    if len(units) > 1:
        raise InputError(
            f"Its positions mix the units {listing(sorted(map(str, units)))}. Use one."
        )
    return next(iter(units), None)


def _without_far_origin(notes: Notes, frame: pd.DataFrame) -> pd.DataFrame:
    """(0, 0) is a code for missing if it is far from all other places, as it is on a map."""
    places = frame["x"].to_numpy() + 1j * frame["y"].to_numpy()
    if not (is_origin := places == 0).any():
        return frame
    distance = np.abs(places[~is_origin & np.isfinite(places)])
    if len(distance) < 3 or distance.min() < 2 * np.ptp(distance) or not np.ptp(distance):
        return frame
    notes.warn(f"{is_origin.sum():,} positions at (0, 0), far off, are missing.")
    return frame.assign(x=frame["x"].mask(is_origin), y=frame["y"].mask(is_origin))


def _read_program_clock(source: Source, layout: Layout, program: Program) -> Times:
    """The times. A frame rate replaces those that were coarsely rounded."""
    if program.rounds_time and "time" in layout and "frame" not in layout:
        return read_clock(_with_even_times(layout))
    time = read_clock(layout)
    if source.options.fps or not {"time", "frame"} <= layout.roles.keys() or time.unit != "s":
        return time
    frames = layout.table.try_numbers(layout["frame"])[0]
    if np.isfinite(frames).all() and (program.rounds_time or _is_coarse(time)):
        rate = frame_rates.steady_rate(frames, time.values)
        if rate and np.ptp(time.values - frames / rate) > 1e-6:
            return Times(*frame_rates.stamped_times(source, frames, time.values))
    return time


def _is_coarse(time: Times) -> bool:
    """Whether a camera's times have only two decimals."""
    if time.origin is not None or not np.array_equal(time.values, time.values.round(2)):
        return False
    steps = np.diff(np.unique(time.values))
    return bool(steps.size > 10 and np.quantile(steps, 0.9) < 0.2)


def _with_even_times(layout: Layout) -> Layout:
    """Restore the times of the frames, where a table has only rounded times and no numbers."""
    table = layout.table
    rounded, place = np.unique(table.try_numbers(layout["time"])[0], return_inverse=True)
    if len(rounded) < 3 or not (np.abs(rounded) < 1e6).all() or np.diff(rounded).min() < 1e-4:
        return layout
    # Two decimals or six digits are written, and the margins allow for an error in the rate.
    late = (rounded >= 1e4) & (rounded == rounded.round(1))
    error = np.select([late, rounded == rounded.round(2)], [5.5e-2, 5.5e-3], 6e-4)
    if late.any() and "animal" in layout:
        _require_distinct_times(layout, np.flatnonzero(late[place]), place)
    for rate, even in frame_rates.even_times(rounded, table.options.fps):
        if np.abs(even - rounded).max() < 1e-9:
            # Any times of two decimals fit 100 frames a second.
            if round(rate) == 100 and rate != table.options.fps:
                break
            return layout
        if (np.abs(even - rounded) <= error).all() and (np.diff(even) > 0).all():
            table.notes.add(f"its times are rounded, so {rate:g} frames a second replace them.")
            return layout.with_values({layout["time"]: even[place]})
    if np.median(error) > 0.1 * np.median(np.diff(rounded)):
        table.notes.warn(
            "its times are too coarse for speeds, and show no steady frame rate. If the camera "
            "had one, give it as fps=."
        )
    return layout


def _require_distinct_times(layout: Layout, late: np.ndarray, time: np.ndarray) -> None:
    repeated = pd.DataFrame({"series": layout.series()[late], "time": time[late]}).duplicated()
    if repeated.any():
        raise InputError(
            f"{layout.table.place(late[np.argmax(repeated)], layout['time'])}: from 10,000 s on, "
            "six digits do not tell the frames apart. ToxTrac's Tracking_0.txt has their numbers, "
            "and pixels. Read that with fps= and "
            "columns={'frame': 0, 'recording': 1, 'animal': 2, 'x': 3, 'y': 4}."
        )


def _as_written(
    source: Source, layout: Layout, frame: pd.DataFrame, program: Program
) -> pd.DataFrame:
    """Arrange the rows and the recordings as the program means them."""
    if program.repeats_time:
        frame = _one_row_each(source, frame)
    if program.file_name and (match := re.fullmatch(program.file_name, source.name)):
        frame = frame.assign(animal=match["animal"])
        if "recording" not in layout:
            video = source.path.absolute().parent.name
            frame = frame.assign(recording=f"{video}_{match['recording']}")
    if "recording" in layout.asked:
        return frame
    if "arena" in program.roles:
        several = frame["recording"].nunique() > 1
        return frame.assign(
            recording=source.name + "/" + frame["recording"] if several else source.name
        )
    return _by_arena(source, frame, program.arena) if program.arena else frame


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
