"""From what the user passed to the files to read."""

import collections
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import InputError, listing, warn
from .._notes import about_file
from . import copies
from .formats import FORMATS
from .formats.siblings import data_files, is_hidden
from .source import Item, Readable, items_of


class File(NamedTuple):
    """A path or an object in memory.

    Attributes:
        in_folder: Whether it merely lay in a folder, and so may hold something else.
        prefix: What sets its recordings apart from those of another file of its name.
    """

    item: Any
    in_folder: bool = False
    prefix: str = ""


class Batch(NamedTuple):
    files: list[File]
    notes: list[str]

    def report(self, note: str) -> None:
        self.notes.append(note)
        warn(note)


def batch_of(source: Readable) -> Batch:
    """The files that paths, folders and wildcards stand for."""
    batch = Batch([], [])
    for given in items_of(source):
        files = [file for item in _matches(given) for file in _files(item, batch)]
        if len(files) > 1:
            files = _without(files, copies.superseded([file.item for file in files]), batch)
            files = _told_apart(files)
        batch.files.extend(files)
    return batch


def _files(item: Item, batch: Batch) -> list[File]:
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


def _of_tracker(folder: Path, batch: Batch) -> list[File]:
    for module in FORMATS.values():
        files_in = getattr(module, "files_in", None)
        if files_in and (paths := files_in(folder, batch.report)):
            return [File(path) for path in paths]
    return []


def _in_folder(folder: Path, batch: Batch) -> list[File]:
    """A folder's own files and its trackers' folders, or failing those, what its folders hold."""
    if files := _of_tracker(folder, batch):
        return files
    try:
        paths = sorted(path for path in folder.iterdir() if not is_hidden(path))
    except OSError as error:
        raise InputError(f"{folder}: It cannot be opened ({error.strerror or error}).") from None
    direct = data_files(folder)
    files = _without([File(path, True) for path in direct], copies.other_endings(direct), batch)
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


def _without(files: list[File], better: dict[Path, Path], batch: Batch) -> list[File]:
    """Without the files for which a better one is read."""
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
