"""Tracks in a saved file, written and read a recording at a time."""

import contextlib
import functools
from collections.abc import Iterable
from typing import Any

from .archive import NOTE_RECORDS, TRACKS, Reader, Writer, note_records, restored_notes
from .old_files import upgraded_tracks
from .recording import LazyRecordings, Recording
from .tracks import Tracks

_PLAIN = (
    "exact_times",
    "time_unit",
    "length_unit",
    "y_up",
    "same_animals",
    "from_frames",
    "shows_every_switch",
)
_LISTS = ("states", "variables", "notes", "keypoints", "origins")


def write_recordings(writer: Writer, recordings: Iterable[Recording]) -> list[dict[str, Any]]:
    return [
        {
            "name": recording.name,
            "animals": recording.animals,
            "time": writer.array(recording.time),
            "state": writer.array(recording.state),
            "variables": {name: writer.array(v) for name, v in recording.variables.items()},
            "present": None if recording.present is None else writer.array(recording.present),
        }
        for recording in recordings
    ]


def write_header(writer: Writer, tracks: Tracks, recordings: list[dict[str, Any]]) -> None:
    content = {field: getattr(tracks, field) for field in _PLAIN + _LISTS}
    content[NOTE_RECORDS] = note_records(tracks.notes)
    writer.header(TRACKS, content | {"levels": dict(tracks.levels), "recordings": recordings})


def _recording(reader: Reader, entry: dict[str, Any]) -> Recording:
    with reader.guard():
        recording = Recording(
            entry["name"],
            reader.array(entry["time"]),
            tuple(entry["animals"]),
            reader.array(entry["state"]),
            {name: reader.array(member) for name, member in entry["variables"].items()},
            entry["present"] and reader.array(entry["present"]),
        )
        shape = len(recording.time), len(recording.animals)
        if any(grid.shape != shape for grid in (recording.state, *recording.variables.values())):
            raise ValueError(f"the arrays of recording {recording.name!r} differ in shape")
        return recording


def read_stored(reader: Reader, lazy: bool) -> Tracks:
    with contextlib.ExitStack() as stack:
        stack.callback(reader.close)
        tracks = _tracks(reader, lazy)
        if lazy:
            stack.pop_all()
            reader.linger()
        return tracks


def _tracks(reader: Reader, lazy: bool) -> Tracks:
    with reader.guard():
        content = upgraded_tracks(reader.content)
        recordings = LazyRecordings(
            {e["name"]: functools.partial(_recording, reader, e) for e in content["recordings"]}
        )
        fields: dict[str, Any] = {field: content[field] for field in _PLAIN}
        fields |= {field: tuple(content[field]) for field in _LISTS}
        fields["notes"] = tuple(restored_notes(content["notes"], content.get(NOTE_RECORDS)))
        return Tracks(
            recordings=recordings if lazy else tuple(recordings),
            levels={name: tuple(levels) for name, levels in content["levels"].items()},
            **fields,
        )
