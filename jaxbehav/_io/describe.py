"""What jaxbehav sees in a file, as text."""

import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from .._data import saved_tracks
from .._data.archive import TRACKS, Reader
from .._data.overview import by_recording, counted, duration, overview
from .._data.tracks import Tracks
from .._errors import InputError, listing, quietly, unknown
from .._notes import data_of
from .batch import batch_of
from .contents import holds_labels, is_saved
from .format_names import LABEL_FORMATS
from .formats import FORMATS
from .labels.bouts import Rules
from .options import ReadingOptions
from .read_labels import labels_with_formats
from .read_tracks import read_with_formats
from .source import Readable

_MOST_RECORDINGS = 10
# What a saved file holds, by the `kind` in its header.
_SAVED_KINDS = {
    "model": "a model",
    "fit": "a fit",
    "motion_fit": "a fit of the laws of motion",
    "comparison": "a comparison of models",
    "check": "a check of a fit",
    "interaction_test": "a test of interaction",
    "resemblance": "a comparison of real and simulated tracks",
    "samples": "samples from a posterior",
    "tumble": "a fit of tumbles",
}
_NUMBER = re.compile(r"(?<![\w'])-?\d[\d,.]*(?:e[+-]?\d+)?(?<![,.])")


def describe(
    path: Readable, *, format: str | None = None, rules: Rules | None = None, **reading: Any
) -> str:
    """The format and content of files of tracks or labels. It takes `read_tracks`' arguments."""
    if format not in (None, *FORMATS, *LABEL_FORMATS):
        raise InputError(unknown("format", format, (*FORMATS, *LABEL_FORMATS)))
    options = ReadingOptions(**reading)
    if isinstance(path, str | os.PathLike) and is_saved(path):
        lines = _on_saved_file(path)
    else:
        lines = _on_files(path, format, options, rules or Rules())
    # A name in a file must not be able to send commands to the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def _on_files(
    path: Readable, format: str | None, options: ReadingOptions, rules: Rules
) -> list[str]:
    # Whatever is warned of is among the notes, which are printed.
    with quietly():
        batch = batch_of(path)
        if holds_labels(batch, format, options):
            kind = "labels"
            tracks, formats = labels_with_formats(batch, format, options, rules)
        else:
            kind = "tracks"
            tracks, formats = read_with_formats(batch, format, options)
    headline = f"{path}: {kind}, in the format {listing(formats)}"
    return [headline, *(f"  {line}" for line in _content(tracks, len(batch.files)))]


def _on_saved_file(path: str | os.PathLike) -> list[str]:
    """Tracks are shown as they were saved, so the options for reading do not apply."""
    reader = Reader(os.path.expanduser(path))
    if reader.kind != TRACKS:
        content = _SAVED_KINDS.get(str(reader.kind), "a result of a newer jaxbehav")
        return [f"{path}: {content}, saved by jaxbehav", "  Open it in Python, with jb.load."]
    tracks = saved_tracks.read_stored(reader, lazy=False)
    # The number of files that they came from is not saved, so each recording counts as one.
    lines = _content(tracks, files=len(tracks.recordings))
    return [f"{path}: tracks, saved by jaxbehav", *(f"  {line}" for line in lines)]


class _Member(NamedTuple):
    """A note, the file that it is about, and its text without the name of that file."""

    note: str
    file: str
    text: str


def summed_up(notes: Iterable[str]) -> list[str]:
    """The notes, with one line for those that differ only in their file and their numbers."""
    alike: dict[str, list[_Member]] = {}
    for note in dict.fromkeys(notes):
        file, recording = data_of(note).get("file", ""), data_of(note).get("recording")
        text = note.removeprefix(f"{file}: ")
        pattern = _NUMBER.sub("#", text.replace(repr(recording), "", 1) if recording else text)
        alike.setdefault(pattern, []).append(_Member(note, file, text))
    return [line for group in alike.values() for line in _as_one(group)]


def _as_one(group: list[_Member]) -> list[str]:
    first, more = group[0], f"{len(group) - 1:,} more notes are like this one"
    if len(group) < 3:
        return [member.note for member in group]
    if not first.file:
        return [f"{first.note} ({more}.)"]
    files = list(dict.fromkeys(member.file for member in group))
    if len({member.text for member in group}) == 1:
        return [f"{len(files):,} files ({listing(files, 3)}): {first.text}"]
    return [f"{first.note} ({more}, from {listing(files[1:] or files, 3)}.)"]


def _content(tracks: Tracks, files: int) -> list[str]:
    lines = [f"{heading}: {phrase}" for heading, phrase in overview(tracks, files).items()]
    if others := [name for name in tracks.variables if name not in ("x", "y", "z")]:
        lines.append(f"other variables: {listing(others, 30)}")
    if tracks.states:
        for state, lengths in list(tracks.bouts().groupby("state")["duration"])[:30]:
            time = duration(lengths.sum(), tracks.time_unit)
            lines.append(f"state {state!r}: {counted(len(lengths), 'bout')}, {time} in all")
    if len(tracks.recordings) > 1:
        phrases = by_recording(tracks, files, _MOST_RECORDINGS)
        lines += [f"recording {name!r}: {phrase}" for name, phrase in phrases.items()]
        if rest := len(tracks.recordings) - len(phrases):
            lines.append(f"and {counted(rest, 'more recording')}")
    return lines + [f"note: {note}" for note in summed_up(tracks.notes)]
