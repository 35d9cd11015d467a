"""EthoVision XT's raw data: a sheet or a text file for each subject in each arena."""

import dataclasses
import re

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import positions
from ..options import LENGTH_UNITS
from ..source import Source
from ..tables import headers, variables
from ..tables.headers import columns_by_key, key
from ..tables.times import read_clock

FILE_PER_ANIMAL = True
_VOCABULARY = {"time": "trialtime recordingtime", "state": ""}


def _is_header(row: list[str]) -> bool:
    keys = set(map(key, row[:100]))
    return bool(keys & {"trialtime", "recordingtime"} and keys & {"xcenter", "xcentre"})


def _is_export(source: Source) -> bool:
    return any(key(row[0]) in ("numberofheaderlines", "headerlines") for row in source.head[:5])


def _is_log(source: Source) -> bool:
    """Whether it lists what the hardware or the trial's rules did, and not what an animal did."""
    titled = re.match("hardware|trialcontrol", key(source.name.rpartition("/")[2]))
    return bool(titled) or any("commandsignal" in map(key, row[:100]) for row in source.head)


def detect(source: Source) -> bool:
    return _is_export(source) and (source.header(_is_header, None) is not None or _is_log(source))


def _stated(source: Source, field: str, default: str) -> str:
    return next((row[1] for row in source.head if row[1:] and key(row[0]) == field), default)


def named(source: Source) -> Source:
    """A sheet of tracks or of manual scoring, with the name that its whole arena shares."""
    if not _is_export(source):
        return source
    if "/" in source.name:
        name = f"{source.path.stem}/{_stated(source, 'arenaname', 'arena')}"
    else:
        subject = re.escape(_stated(source, "subjectname", "0"))
        name = re.sub(rf"(?<=.)[-_ ]{subject}$", "", source.name)
    return dataclasses.replace(source, name=name)


def read(source: Source) -> Tracks:
    # The stated number of header lines goes stale when someone edits the sheet.
    header = source.header(_is_header, most=None)
    if header is None and _is_log(source):
        raise headers.OtherTable("It is EthoVision's log of hardware or trial control.")
    if header is None:
        raise InputError("It lacks EthoVision's columns 'Trial time' and 'X center'.")
    layout = headers.find_layout(source.sheet, source.options, _VOCABULARY, header)
    layout = layout.without_empty_rows()
    table = layout.table
    places = columns_by_key(table.names)
    parts = [name[1:] for name in places if name.startswith("x") and f"y{name[1:]}" in places]
    centre = next((part for part in parts if part in ("center", "centre")), None)
    if centre is None:
        raise InputError("It has the column 'X center' but not 'Y center'.")
    points = np.array([[table.numbers(places[axis + part]) for axis in "xy"] for part in parts])
    position = positions.one_position(source, points.transpose(2, 0, 1), None, parts, centre)
    subject, time = _stated(source, "subjectname", "0"), read_clock(layout)
    return positions.from_rows(
        named(source),
        (time.values, time.unit or "s"),
        {"animal": subject, **position, **variables.requested_variables(layout, _VOCABULARY)},
        length_unit=LENGTH_UNITS.get(layout.units[places[f"x{centre}"]] or ""),
        y_up=True,
    )
