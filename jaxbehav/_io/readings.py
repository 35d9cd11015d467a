"""Reading the files of a batch without losing one."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError, quietly
from .._notes import about_file
from .batch import Batch, File
from .options import DateSpans, Options
from .source import Source, each_sheet, opened
from .tables import dates
from .tables.headers import OtherTable
from .tables.table import NoRows

_Reader = Callable[[Source], tuple[str, Tracks]]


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


class _Attempt(NamedTuple):
    """What came of one file, and what its dates allow and leave in doubt."""

    file: File
    readings: list[Reading]
    error: InputError | None
    spans: list[tuple[tuple[str, ...], DateSpans]]
    doubts: list[str]


def _attempt(file: File, options: Options, read: _Reader) -> _Attempt:
    sources, readings, error = [], [], None
    try:
        with opened(file.item, options) as sources:
            sheets, notes = each_sheet(sources, read)
        readings = [Reading(file, name, _finished(file, tracks, notes)) for name, tracks in sheets]
    except InputError as refusal:
        error = refusal
    spans = [spans for source in sources for spans in source.notes.date_spans]
    doubts = [doubt for source in sources for doubt in source.notes.date_doubts]
    if error and not doubts and not _is_skipped(file, error):
        raise error
    return _Attempt(file, readings, error, spans, doubts)


def _is_skipped(file: File, error: InputError) -> bool:
    return isinstance(error, NoRows) or (isinstance(error, OtherTable) and file.in_folder)


def _in_one_order(batch: Batch, options: Options, read: _Reader) -> Iterator[_Attempt]:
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
            if len(possible) > 1 and attempt.doubts:
                name = getattr(attempt.file.item, "name", "DataFrame")
                raise InputError(f"{name}: {attempt.doubts[-1]}")


def read_each(batch: Batch, options: Options, read: _Reader) -> list[Reading]:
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
