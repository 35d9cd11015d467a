"""A batch of files: which ones the user means, and reading each without losing one.

Folders and wildcards are listed first. Files that merely repeat another are then left out, so that
no recording counts twice. Last, all are read, with one order of day and month for the batch.
"""

import collections
import contextlib
import dataclasses
import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError, listing, quietly, warn
from .._notes import about_file
from .formats import FORMATS
from .options import DateSpans, ReadingOptions
from .programs import ANNOTATORS, TRACKERS, Program
from .source import (
    ENDINGS,
    Item,
    Readable,
    Source,
    data_files,
    each_sheet,
    is_hidden,
    items_of,
    opened,
)
from .tables import dates
from .tables.headers import OtherTable
from .tables.table import NoRows

_DEEPLABCUT = Program("", copies=(r"(.*DLC[^/]*)_filtered", r"(.*DLC[^/]*)"))

_Reader = Callable[[Source], tuple[str, Tracks]]


class File(NamedTuple):
    """A path or an object in memory.

    Attributes:
        in_folder: Whether it merely lay in a folder, and so may hold something else.
        prefix: What sets its recordings apart from those of another file of its name.
    """

    item: Any
    in_folder: bool = False
    prefix: str = ""


class FileBatch(NamedTuple):
    files: list[File]
    notes: list[str]

    def report(self, note: str) -> None:
        self.notes.append(note)
        warn(note)


def batch_of(source: Readable) -> FileBatch:
    """The files that paths, folders and wildcards stand for."""
    batch = FileBatch([], [])
    for given in items_of(source):
        files = [file for item in _matches(given) for file in _files(item, batch)]
        if len(files) > 1:
            files = _without(files, _superseded([file.item for file in files]), batch)
            files = _told_apart(files)
        batch.files.extend(files)
    return batch


def _files(item: Item, batch: FileBatch) -> list[File]:
    if not (isinstance(item, Path) and item.is_dir()):
        return [File(item)]
    if not (files := _in_folder(item, batch)):
        raise InputError(f"{item}: This folder holds no file that jaxbehav reads.")
    return files


def _told_apart(files: list[File]) -> list[File]:
    """Some trackers give every file one name, and leave it to the folders to differ."""
    count = collections.Counter(file.item.name for file in files)
    root = os.path.commonpath([file.item.absolute() for file in files])
    return [
        file._replace(prefix=f"{file.item.absolute().parent.relative_to(root).as_posix()}/")
        if count[file.item.name] > 1
        else file
        for file in files
    ]


def _matches(item: Item) -> Sequence[Item]:
    """Windows' shells, and notebooks, leave wildcards to us."""
    if not isinstance(item, Path) or os.path.lexists(item) or not re.search(r"[*?\[]", str(item)):
        return [item]
    paths = [Path(path) for path in sorted(glob.glob(str(item), recursive=True))]
    if not (paths := [path for path in paths if not is_hidden(path)]):
        raise InputError(f"{item}: There is no such file, and none matches it.")
    return paths


def _of_tracker(folder: Path, batch: FileBatch) -> list[File]:
    for module in FORMATS.values():
        files_in = getattr(module, "files_in", None)
        if files_in and (paths := files_in(folder, batch.report)):
            return [File(path) for path in paths]
    return []


def _in_folder(folder: Path, batch: FileBatch) -> list[File]:
    """A folder's own files and its trackers' folders, or failing those, what its folders hold."""
    if files := _of_tracker(folder, batch):
        return files
    try:
        paths = sorted(path for path in folder.iterdir() if not is_hidden(path))
    except OSError as error:
        raise InputError(f"{folder}: It cannot be opened ({error.strerror or error}).") from None
    direct = data_files(folder)
    files = _without([File(path, True) for path in direct], _other_endings(direct), batch)
    unread = []
    for inner in (path for path in paths if path.is_dir() and not path.is_symlink()):
        if (inner / "report.html").exists():
            continue
        if sessions := _of_tracker(inner, batch) if direct else _in_folder(inner, batch):
            files += sessions
        elif direct:
            unread.append(inner.name)
    if unread:
        batch.report(
            f"{folder.name}: its folders {listing(unread)} were not read, as they were not named."
        )
    if others := [path.name for path in paths if path.is_file() and path not in direct]:
        batch.notes.append(
            f"{folder.name}: {listing(others, 3)} are of other kinds, and were not read."
        )
    return files


def _without(files: list[File], better: dict[Path, Path], batch: FileBatch) -> list[File]:
    """Leave out the files for which a better one is read."""
    skipped: dict[Path, list[str]] = {}
    for path, best in better.items():
        twin = path.name == best.name
        skipped.setdefault(best, []).append(
            f"{path.parent.name}/{path.name}" if twin else path.name
        )
    for best, names in skipped.items():
        text = f"it was read, and not its copies or side files {listing(names)}. "
        batch.report(about_file(best.name, text + "To read one of those, name it."))
    return [file for file in files if file.item not in better]


def _stem(path: Path) -> str:
    """Remove the endings from the whole path."""
    return (path.absolute().parent / Path(path.name.removesuffix(".gz")).stem).as_posix()


def _other_endings(paths: list[Path]) -> dict[Path, Path]:
    """For each file that has the name of another but a worse ending, that other file."""
    best: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: ENDINGS.index(path.suffix.lower())):
        best.setdefault(_stem(path), path)
    return {path: best[_stem(path)] for path in paths if best[_stem(path)] != path}


def _superseded(paths: list[Path]) -> dict[Path, Path]:
    """For each file of which a program wrote a better form, that better file."""
    better = {}
    for program in (_DEEPLABCUT, *TRACKERS.values(), *ANNOTATORS.values()):
        for ranks in _families(paths, program):
            best = min(ranks, key=ranks.__getitem__)
            worse = [path for path, rank in ranks.items() if rank > ranks[best]]
            # A name such as "m1_labels" may be anyone's, so the content must bear it out.
            if worse and (not program.signature or _wrote(program, best)):
                better |= dict.fromkeys(worse, best)
    return better


def _families(paths: list[Path], program: Program) -> list[dict[Path, int]]:
    """The files of each recording, with the place of each in the program's order."""
    families: dict[tuple[str, ...], dict[Path, int]] = {}
    for path in paths if program.copies else ():
        stem = _stem(path)
        for rank, pattern in enumerate(program.copies):
            if match := re.fullmatch(pattern, stem):
                families.setdefault(match.groups(), {})[path] = rank
                break
    return list(families.values())


def _wrote(program: Program, path: Path) -> bool:
    try:
        with quietly(), opened(path, ReadingOptions()) as sources:
            return program.header(sources[0]) is not None
    except InputError:
        return False  # Then all the files are read, and the reader says what is wrong.


class FileReading(NamedTuple):
    """What one file, or one sheet of it, gave."""

    file: File
    format: str
    tracks: Tracks


def _finished(file: File, tracks: Tracks, notes: list[str]) -> Tracks:
    def renamed(recording: Recording) -> Recording:
        after_file = file.prefix and recording.name.partition("/")[0] in file.item.name
        return recording.replace(name=file.prefix + recording.name) if after_file else recording

    return tracks._map(renamed, notes=(*tracks.notes, *notes))


class _Attempt(NamedTuple):
    """What came of one file, and what its dates allow and leave open."""

    file: File
    readings: list[FileReading]
    error: InputError | None
    spans: list[tuple[tuple[str, ...], DateSpans]]
    ambiguities: list[str]


def _attempt(file: File, options: ReadingOptions, read: _Reader) -> _Attempt:
    sources, readings, error = [], [], None
    try:
        with opened(file.item, options) as sources:
            sheets, notes = each_sheet(sources, read)
        readings = [
            FileReading(file, name, _finished(file, tracks, notes)) for name, tracks in sheets
        ]
    except InputError as refusal:
        error = refusal
    spans = [spans for source in sources for spans in source.notes.date_spans]
    ambiguities = [text for source in sources for text in source.notes.date_ambiguities]
    if error and not ambiguities and not _is_skipped(file, error):
        raise error
    return _Attempt(file, readings, error, spans, ambiguities)


def _is_skipped(file: File, error: InputError) -> bool:
    return isinstance(error, NoRows) or (isinstance(error, OtherTable) and file.in_folder)


def _in_one_order(batch: FileBatch, options: ReadingOptions, read: _Reader) -> Iterator[_Attempt]:
    """Read each file, and again if the rest of the batch narrows its order of day and month."""
    attempts = [_attempt(file, options, read) for file in batch.files]
    wrong = dates.ruled_out(spans for attempt in attempts for spans in attempt.spans)
    for attempt in attempts:
        if any(wrong.intersection(spans) for _, spans in attempt.spans):
            # A file that was read to its end has given its warnings.
            with contextlib.nullcontext() if attempt.error else quietly():
                narrowed = dataclasses.replace(options, wrong_orders=wrong)
                attempt = _attempt(attempt.file, narrowed, read)
        yield attempt


def _require_known_days(attempts: list[_Attempt]) -> None:
    """On a common clock, files of different days must say which days those are."""
    origins = [(a, reading.tracks.origins) for a in attempts for reading in a.readings]
    if len({tuple(date[:10] for date in possible) for _, possible in origins if possible}) > 1:
        for attempt, possible in origins:
            if len(possible) > 1 and attempt.ambiguities:
                name = getattr(attempt.file.item, "name", "DataFrame")
                raise InputError(f"{name}: {attempt.ambiguities[-1]}")


def read_each(batch: FileBatch, options: ReadingOptions, read: _Reader) -> list[FileReading]:
    """`read` gives a format and its content. An empty file, or a stray one, is reported."""
    attempts = list(_in_one_order(batch, options, read))
    results = [reading for attempt in attempts for reading in attempt.readings]
    skipped = [(attempt.file, attempt.error) for attempt in attempts if attempt.error]
    for file, error in skipped:
        if not _is_skipped(file, error):
            raise error
    if options.common_clock:
        _require_known_days(attempts)
    if not results:
        raise type(skipped[0][1])(" ".join([str(skipped[0][1]), *batch.notes]))
    for file, error in skipped:
        name = getattr(file.item, "name", "DataFrame")
        cause = str(error).removeprefix(f"{file.item}: ")
        batch.report(about_file(name, f"it was skipped. {cause}"))
    return results
