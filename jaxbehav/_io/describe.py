"""What jaxbehav sees in a file, as text."""

import re
from collections.abc import Iterable
from typing import Any

from .._data.overview import by_recording, counted, duration, overview
from .._data.tracks import Tracks
from .._errors import InputError, listing, quietly, unknown
from .batch import batch_of
from .contents import holds_labels
from .format_names import LABEL_FORMATS
from .formats import FORMATS
from .labels.bouts import Rules
from .options import Options
from .read import read_with_formats
from .read_labels import labels_with_formats
from .source import Readable

_MOST_RECORDINGS = 10
_NUMBER = re.compile(r"(?<![\w'])-?\d[\d,.]*(?:e[+-]?\d+)?(?<![,.])")


def describe(
    path: Readable, *, format: str | None = None, rules: Rules | None = None, **reading: Any
) -> str:
    """The format and content of files of tracks or labels. It takes `read_tracks`' arguments."""
    if format not in (None, *FORMATS, *LABEL_FORMATS):
        raise InputError(unknown("format", format, (*FORMATS, *LABEL_FORMATS)))
    options = Options(**reading)
    # Whatever is warned of is among the notes, which are printed.
    with quietly():
        batch = batch_of(path)
        if holds_labels(batch, format, options):
            kind = "labels"
            tracks, formats = labels_with_formats(batch, format, options, rules or Rules())
        else:
            kind = "tracks"
            tracks, formats = read_with_formats(batch, format, options)
    lines = [f"{path}: {kind}, in the format {listing(formats)}"]
    lines += [f"  {line}" for line in _content(tracks, len(batch.files))]
    # A name in a file must not be able to send commands to the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


def summed_up(notes: Iterable[str]) -> list[str]:
    """The notes, with one line for those that differ only in their file and their numbers."""
    alike: dict[str, list[tuple[str, str]]] = {}
    for note in dict.fromkeys(notes):
        match = re.match(r"([^:]+\.\w{2,8}(?:, sheet [^:]+)?): (.*)", note, re.DOTALL)
        file, text = match.groups() if match else ("", note)
        pattern = _NUMBER.sub("#", re.sub(r"(?<=[Rr]ecording )'[^']*'", "", text))
        alike.setdefault(pattern, []).append((file, text))
    return [line for group in alike.values() for line in _as_one(group)]


def _as_one(group: list[tuple[str, str]]) -> list[str]:
    lines = [f"{file}: {text}" if file else text for file, text in group]
    if len(group) < 3:
        return lines
    if not group[0][0]:
        return [f"{lines[0]} ({len(group) - 1:,} more notes are like this one.)"]
    files = list(dict.fromkeys(file for file, _ in group))
    if len({text for _, text in group}) == 1:
        return [f"{len(files):,} files ({listing(files, 3)}): {group[0][1]}"]
    others = listing(files[1:] or files, 3)
    return [f"{lines[0]} ({len(group) - 1:,} more notes are like this one, from {others}.)"]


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
