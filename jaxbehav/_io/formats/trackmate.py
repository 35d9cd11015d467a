"""TrackMate's table of spots, with one header row or four."""

import re

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import positions
from ..frame_rates import frame_times, stamped_times
from ..options import LENGTH_UNITS, SECONDS_IN
from ..source import Source
from ..tables import cells
from ..tables.headers import columns_by_key, key
from ..tables.table import Table

_NEEDED = {"trackid", "positionx", "positiony", "frame"}
_NUMBERS = ("frame", "positionx", "positiony", "positionz", "quality", "positiont")
_Spots = dict[str, np.ndarray]


def _is_header(row: list[str]) -> bool:
    keys = set(map(key, row))
    return keys >= _NEEDED and bool(keys & {"positiont", "quality"})


def detect(source: Source) -> bool:
    return source.header(_is_header) is not None


def _is_loose(tracks: np.ndarray) -> np.ndarray:
    """Mark the spots that have no track. The sign "ø" changes in a wrong code page."""
    codes, names = pd.factorize(tracks)
    numbered = any(name.isdecimal() for name in names)
    marks = [
        cells.folded(name) in {*cells.MISSING, "ø", "-1"}
        or (numbered and not re.search("[0-9A-Za-z]", name))
        for name in names
    ]
    return np.array(marks, dtype=bool)[codes]


def read(source: Source) -> Tracks:
    header, head = source.header(_is_header), source.sheet.head
    if header is None:
        raise InputError("It lacks TrackMate's columns TRACK_ID, POSITION_X, POSITION_T and FRAME.")
    first_row, units = _below_header(head, header)
    table = source.sheet.table(head[header], first_row).without_empty_rows()
    place = columns_by_key(head[header])
    table = table.take(_are_linked(source, table, place))
    spots = {name: table.numbers(place[name]) for name in _NUMBERS if name in place}
    columns = {"animal": table.text(place["trackid"]), **_positions(source, spots)}
    clock = _clock(source, spots, units.get("positiont"))
    length_unit = LENGTH_UNITS.get(units.get("positionx", ""))
    return positions.from_rows(source, clock, columns, length_unit=length_unit, y_up=False)


def _below_header(head: list[list[str]], header: int) -> tuple[int, dict[str, str]]:
    """The first row of data, and the units that the up to three rows before it state."""
    row, units = header + 1, {}
    while row < min(len(head), header + 4) and not any(map(cells.is_number, head[row])):
        stated = zip(map(key, head[header]), head[row], strict=False)
        units |= {name: cells.folded(unit)[1:-1] for name, unit in stated if unit.startswith("(")}
        row += 1
    return row, units


def _are_linked(source: Source, table: Table, place: dict[str, int]) -> np.ndarray:
    """The spots that are the only one of their track in their frame."""
    animals = table.text(place["trackid"])
    frames = table.complete(place["frame"], table.numbers(place["frame"]))
    loose = _is_loose(animals)
    split = pd.DataFrame({"a": animals, "f": frames}).duplicated(keep=False).to_numpy() & ~loose
    for dropped, why in ((loose, "belong to no track"), (split, "share a frame in a split track")):
        if dropped.any():
            source.notes.warn(f"{dropped.sum():,} spots {why} and were dropped.")
    keep = ~loose & ~split
    if not keep.any():
        raise InputError("No spot belongs to a track. Export the spots after linking them.")
    return keep


def _positions(source: Source, spots: _Spots) -> dict[str, np.ndarray]:
    axes = [spots[f"position{axis}"] for axis in "xyz" if f"position{axis}" in spots]
    # A flat video has a z of zero throughout.
    if len(axes) == 3 and not np.nan_to_num(axes[2]).any():
        axes.pop()
    confidence = spots["quality"][:, None] if "quality" in spots else None
    return positions.one_position(source, np.stack(axes, axis=-1)[:, None], confidence)


def _clock(source: Source, spots: _Spots, stated_unit: str | None) -> tuple[np.ndarray, str]:
    """The time of each spot, and its unit."""
    frames = spots["frame"]
    stamps = spots.get("positiont", frames)
    counts_frames = np.array_equal(stamps, frames)
    unit = source.options.time_unit or stated_unit
    if unit is None and not counts_frames:
        unit = "s"
        source.notes.add("POSITION_T was read as seconds. If it is not, give time_unit=.")
    if unit not in SECONDS_IN:
        return frame_times(source, frames)
    if counts_frames and not (source.options.fps or source.options.time_unit):
        source.notes.warn(
            f"POSITION_T equals FRAME, so a frame was taken to last 1 {unit}. TrackMate writes "
            "that for a video without a frame interval. Give fps= to correct or confirm it."
        )
    return stamped_times(source, frames, stamps * SECONDS_IN[unit])
