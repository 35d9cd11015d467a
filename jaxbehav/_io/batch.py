"""From what the user passed to the files to read, and reading them without losing one."""

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from .._errors import InputError, listing, warn
from .formats import FORMATS
from .formats.siblings import ENDINGS, data_files, is_hidden
from .options import Options
from .source import Source, each_sheet, items_of, opened
from .tables.headers import OtherTable
from .tables.table import NoRows

_Result = TypeVar("_Result")


class File(NamedTuple):
    """A path or an object in memory. One that merely lay in a folder may hold something else."""

    item: Any
    in_folder: bool = False


class Batch(NamedTuple):
    files: list[File]
    notes: list[str]

    def report(self, note: str) -> None:
        self.notes.append(note)
        warn(note)


def batch_of(source: Any) -> Batch:
    """The files that paths, folders and wildcards stand for."""
    batch = Batch([], [])
    for given in items_of(source):
        for item in _matches(given):
            if isinstance(item, Path) and item.is_dir():
                if not (found := _in_folder(item, batch)):
                    raise InputError(f"{item}: This folder holds no file that jaxbehav reads.")
                batch.files.extend(found)
            else:
                batch.files.append(File(item))
    return batch


def _matches(item: Any) -> list[Any]:
    """Windows' shells, and notebooks, leave wildcards to us."""
    if not isinstance(item, Path) or os.path.lexists(item) or not re.search(r"[*?\[]", str(item)):
        return [item]
    found = [Path(path) for path in sorted(glob.glob(str(item), recursive=True))]
    if not (found := [path for path in found if not is_hidden(path)]):
        raise InputError(f"{item}: There is no such file, and none matches it.")
    return found


def _of_tracker(folder: Path, batch: Batch) -> list[File]:
    for module in FORMATS.values():
        if hasattr(module, "files_in") and (paths := module.files_in(folder, batch.report)):
            return [File(path) for path in paths]
    return []


def _in_folder(folder: Path, batch: Batch) -> list[File]:
    """A folder's own files and its trackers' folders, or failing those, what its folders hold."""
    if found := _of_tracker(folder, batch):
        return found
    try:
        paths = sorted(path for path in folder.iterdir() if not is_hidden(path))
    except OSError as error:
        raise InputError(f"{folder}: It cannot be opened ({error.strerror or error}).") from None
    own = data_files(folder)
    found, unread = [File(path, True) for path in _one_of_each(own, batch)], []
    for inner in (path for path in paths if path.is_dir() and not path.is_symlink()):
        if (inner / "report.html").exists():
            continue
        if files := _of_tracker(inner, batch) if own else _in_folder(inner, batch):
            found += files
        elif own:
            unread.append(inner.name)
    if unread:
        batch.report(f"{folder.name}: its folders {listing(unread)} were not read. Name them too.")
    if others := [path.name for path in paths if path.is_file() and path not in own]:
        batch.notes.append(
            f"{folder.name}: {listing(others, 3)} are of other kinds, and were not read."
        )
    return found


def _one_of_each(paths: list[Path], batch: Batch) -> list[Path]:
    """Trackers save one result in several forms, and DeepLabCut also a filtered copy."""
    best: dict[str, Path] = {}
    for path in sorted(
        paths, key=lambda p: ("_filtered" not in p.stem, ENDINGS.index(p.suffix.lower()))
    ):
        stem = Path(path.name.removesuffix(".gz")).stem
        stem = stem.removesuffix("_filtered") if "DLC" in stem else stem
        if best.setdefault(stem, path) != path:
            batch.report(f"{path.name}: it was skipped, as a copy of {best[stem].name!r}.")
    return sorted(best.values())


def read_each(
    batch: Batch, options: Options, read: Callable[[Source], _Result]
) -> list[tuple[File, list[_Result], list[str]]]:
    """What each file's sheets give, with notes. An empty file, or a stray one, is reported."""
    results, skipped = [], []
    for file in batch.files:
        try:
            with opened(file.item, options) as sources:
                results.append((file, *each_sheet(sources, read)))
        except (NoRows, OtherTable) as error:
            if isinstance(error, OtherTable) and not file.in_folder:
                raise
            skipped.append((file, error))
    if not results:
        raise type(skipped[0][1])(" ".join([str(skipped[0][1]), *batch.notes]))
    for file, error in skipped:
        name = getattr(file.item, "name", "DataFrame")
        batch.report(f"{name}: it was skipped. {str(error).removeprefix(f'{file.item}: ')}")
    return results
