"""What a program means by the rows that it writes, as its row in `programs` says."""

import re

import numpy as np
import pandas as pd

from .._errors import InputError
from . import positions, stamps
from .programs import Program
from .source import Source
from .tables.clock import read_clock
from .tables.edits import with_values
from .tables.headers import Layout
from .tables.times import Times


def clock(source: Source, layout: Layout, program: Program) -> Times:
    """The times. A frame rate replaces those that were coarsely rounded."""
    if program.rounds_time and "time" in layout and "frame" not in layout:
        return read_clock(_with_even_times(layout))
    time = read_clock(layout)
    if source.options.fps or not {"time", "frame"} <= layout.roles.keys() or time.unit != "s":
        return time
    frames = layout.table.try_numbers(layout["frame"])[0]
    if np.isfinite(frames).all() and (program.rounds_time or _is_coarse(time)):
        rate = stamps.steady_rate(frames, time.values)
        if rate and np.ptp(time.values - frames / rate) > 1e-6:
            return Times(*positions.stamped_times(source, frames, time.values))
    return time


def _is_coarse(time: Times) -> bool:
    """Whether a camera's times have only two decimals."""
    if time.origin is not None or not np.array_equal(time.values, time.values.round(2)):
        return False
    steps = np.diff(np.unique(time.values))
    return bool(steps.size > 10 and np.quantile(steps, 0.9) < 0.2)


def _with_even_times(layout: Layout) -> Layout:
    """With the times of the frames, where a table has only their rounded times and no numbers."""
    table = layout.table
    rounded, place = np.unique(table.try_numbers(layout["time"])[0], return_inverse=True)
    if len(rounded) < 3 or not (np.abs(rounded) < 1e6).all() or np.diff(rounded).min() < 1e-4:
        return layout
    # Two decimals or six digits are written, and the margins allow for an error in the rate.
    late = (rounded >= 1e4) & (rounded == rounded.round(1))
    error = np.select([late, rounded == rounded.round(2)], [5.5e-2, 5.5e-3], 6e-4)
    if late.any() and "animal" in layout:
        _require_distinct_times(layout, np.flatnonzero(late[place]), place)
    for rate, even in stamps.even_times(rounded, table.options.fps):
        if np.abs(even - rounded).max() < 1e-9:
            # Any times of two decimals fit 100 frames a second.
            if round(rate) == 100 and rate != table.options.fps:
                break
            return layout
        if (np.abs(even - rounded) <= error).all() and (np.diff(even) > 0).all():
            table.notes.add(f"its times are rounded, so {rate:g} frames a second replace them.")
            return with_values(layout, {layout["time"]: even[place]})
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


def as_written(
    source: Source, layout: Layout, frame: pd.DataFrame, program: Program
) -> pd.DataFrame:
    """The rows and recordings as the program means them."""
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
