"""TrackMate's table of spots, with one header row or four."""

import re

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import positions
from ..options import LENGTH_UNITS, SECONDS_IN
from ..source import Source
from ..tables import cells
from ..tables.headers import key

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


def read(source: Source) -> Tracks:
    header, head = _header(source), source.sheet.head
    if header is None:
        raise InputError("It lacks TrackMate's columns TRACK_ID, POSITION_X, POSITION_T and FRAME.")
    place = {key(name): column for column, name in enumerate(head[header])}
    skip, units = header + 1, {}
    while skip < min(len(head), header + 4) and not any(map(cells.is_number, head[skip])):
        stated = zip(map(key, head[header]), head[skip], strict=False)
        units |= {name: cells.folded(unit)[1:-1] for name, unit in stated if unit.startswith("(")}
        skip += 1
    table = source.sheet.table(head[header], skip).without_empty_rows()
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
    table, animals, frames = table.take(keep), animals[keep], frames[keep]
    axes = [table.numbers(place[f"position{a}"]) for a in "xyz" if f"position{a}" in place]
    if len(axes) == 3 and not np.nan_to_num(axes[2]).any():
        axes.pop()
    quality = table.numbers(place["quality"])[:, None] if "quality" in place else None
    found = positions.one_position(source, np.stack(axes, axis=-1)[:, None], quality)
    stamps = table.numbers(place["positiont"]) if "positiont" in place else frames
    unit = source.options.time_unit or units.get("positiont")
    if unit is None and not np.array_equal(stamps, frames):
        unit = "s"
        source.notes.add("POSITION_T was read as seconds. If it is not, give time_unit=.")
    if unit in SECONDS_IN:
        told = source.options.fps or source.options.time_unit
        if np.array_equal(stamps, frames) and not told:
            source.notes.add(
                f"POSITION_T equals FRAME, so a frame was taken to last 1 {unit}. TrackMate writes "
                "that for a video without a frame interval. Give fps= to correct or confirm it.",
                loud=True,
            )
        clock = positions.stamped_times(source, frames, stamps * SECONDS_IN[unit])
    else:
        clock = positions.frame_times(source, frames)
    length_unit = LENGTH_UNITS.get(units.get("positionx", ""))
    columns = {"animal": animals, **found}
    return positions.from_rows(source, clock, columns, length_unit=length_unit, y_up=False)
