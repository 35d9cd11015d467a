"""Reading the files of a batch without losing one."""

from collections.abc import Callable
from typing import NamedTuple

from .._data.recording import Recording
from .._data.tracks import Tracks
from .batch import Batch, File
from .options import Options
from .source import Source, each_sheet, opened
from .tables.headers import OtherTable
from .tables.table import NoRows


class Reading(NamedTuple):
    """What one file, or one sheet of it, gave."""

    file: File
    format: str
    tracks: Tracks


def _finished(file: File, tracks: Tracks, notes: list[str]) -> Tracks:
    def renamed(recording: Recording) -> Recording:
        after_file = file.prefix and recording.name.partition("/")[0] in file.item.name
        return recording.replace(name=file.prefix + recording.name) if after_file else recording

    return tracks._map(renamed, notes=(*tracks.notes, *notes))


def read_each(
    batch: Batch, options: Options, read: Callable[[Source], tuple[str, Tracks]]
) -> list[Reading]:
    """`read` gives a format and its content. An empty file, or a stray one, is reported."""
    results, skipped = [], []
    for file in batch.files:
        try:
            with opened(file.item, options) as sources:
                sheets, notes = each_sheet(sources, read)
            results += [
                Reading(file, name, _finished(file, found, notes)) for name, found in sheets
            ]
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
