"""TrackMate's table of spots, with one header row or four."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import positions
from ..options import LENGTH_UNITS, SECONDS_IN
from ..source import Source
from ..tables import cells
from ..tables.headers import key
from ..tables.table import Table

_NEEDED = {"trackid", "positionx", "positiony", "frame"}


def _header(source: Source) -> int | None:
    for index, row in enumerate(source.head[:30]):
        keys = set(map(key, row))
        if keys >= _NEEDED and keys & {"positiont", "quality"}:
            return index
    return None


def detect(source: Source) -> bool:
    return _header(source) is not None


def _is_loose(tracks: np.ndarray) -> np.ndarray:
    """Which spots have no track. The mark "ø" becomes other signs in a wrong code page."""
    codes, names = pd.factorize(tracks)
    numbered = any(name.isdecimal() for name in names)
    marks = [
        cells.folded(name) in {*cells.MISSING, "ø", "-1"}
        or (numbered and not re.search("[0-9A-Za-z]", name))
        for name in names
    ]
    return np.array(marks, dtype=bool)[codes]


class _Spots(NamedTuple):
    """The spots that are kept. `place` has the column of each key of the header."""

    table: Table
    place: dict[str, int]
    animals: np.ndarray
    frames: np.ndarray

    def numbers(self, name: str) -> np.ndarray | None:
        return self.table.numbers(self.place[name]) if name in self.place else None


def read(source: Source) -> Tracks:
    header, head = _header(source), source.sheet.head
    if header is None:
        raise InputError("It lacks TrackMate's columns TRACK_ID, POSITION_X, POSITION_T and FRAME.")
    first_row, units = _below_header(head, header)
    table = source.sheet.table(head[header], first_row).without_empty_rows()
    place = {key(name): column for column, name in enumerate(head[header])}
    spots = _linked_spots(source, table, place)
    columns = {"animal": spots.animals, **_positions(source, spots)}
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


def _linked_spots(source: Source, table: Table, place: dict[str, int]) -> _Spots:
    """The spots that are the only one of their track in their frame."""
    animals = table.text(place["trackid"])
    frames = table.complete(place["frame"], table.numbers(place["frame"]))
    loose = _is_loose(animals)
    split = pd.DataFrame({"a": animals, "f": frames}).duplicated(keep=False).to_numpy() & ~loose
    for dropped, why in ((loose, "belong to no track"), (split, "share a frame in a split track")):
        if dropped.any():
            source.notes.add(f"{dropped.sum():,} spots {why} and were dropped.", loud=True)
    keep = ~loose & ~split
    if not keep.any():
        raise InputError("No spot belongs to a track. Export the spots after linking them.")
    return _Spots(table.take(keep), place, animals[keep], frames[keep])


def _positions(source: Source, spots: _Spots) -> dict[str, np.ndarray]:
    axes = [values for axis in "xyz" if (values := spots.numbers(f"position{axis}")) is not None]
    # A flat video has a z of zero throughout.
    if len(axes) == 3 and not np.nan_to_num(axes[2]).any():
        axes.pop()
    quality = spots.numbers("quality")
    confidence = None if quality is None else quality[:, None]
    return positions.one_position(source, np.stack(axes, axis=-1)[:, None], confidence)


def _clock(source: Source, spots: _Spots, stated_unit: str | None) -> tuple[np.ndarray, str]:
    """The time of each spot, and its unit."""
    stamps = spots.numbers("positiont")
    stamps = spots.frames if stamps is None else stamps
    counts_frames = np.array_equal(stamps, spots.frames)
    unit = source.options.time_unit or stated_unit
    if unit is None and not counts_frames:
        unit = "s"
        source.notes.add("POSITION_T was read as seconds. If it is not, give time_unit=.")
    if unit not in SECONDS_IN:
        return positions.frame_times(source, spots.frames)
    if counts_frames and not (source.options.fps or source.options.time_unit):
        source.notes.add(
            f"POSITION_T equals FRAME, so a frame was taken to last 1 {unit}. TrackMate writes "
            "that for a video without a frame interval. Give fps= to correct or confirm it.",
            loud=True,
        )
    return positions.stamped_times(source, spots.frames, stamps * SECONDS_IN[unit])
