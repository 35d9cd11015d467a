"""`read_labels`: from an annotation tool's files to `Tracks` without coordinates."""

import contextlib
from collections.abc import Sequence

from .._data.tracks import Tracks
from .._errors import InputError, listing, quietly, unknown, warn
from .batch import FileBatch, FileReading, batch_of, read_each
from .format_names import LABEL_FORMATS
from .formats import ethovision
from .guesses import identities
from .labels import (
    boris,
    bout_tables,
    event_logs,
    frame_tables,
    jwatcher,
    label_columns,
    sleap_events,
)
from .labels.bouts import Rules, to_tracks
from .options import AS_LABELS, Columns, ReadingOptions
from .source import Readable, Source, opened
from .tables.headers import Layout, OtherTable
from .tables.table import NoRows

# The programs whose files are more than a table of labels. Each has `detect` and `read`.
# It may also have `labels_alone`, which names those of its files that cannot hold positions.
SCORERS = {"boris": boris, "jwatcher": jwatcher, "sleap": sleap_events}


def read_labels(
    source: Readable,
    *,
    format: str | None = None,
    fps: float | None = None,
    columns: Columns | Sequence[str] | None = None,
    unlabeled: str | None = "other",
    overlaps: str | Sequence[str] = "latest",
    ignore: Sequence[str] = (),
    start: float | None = None,
    end: float | None = None,
    inclusive_end: bool | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tracks:
    r"""Read behavioural labels. They can be fitted alone, or put on tracks by `attach_labels`.

    Bouts and logs of events give exact times, and a label for each frame gives camera
    frames. Point events have no duration, so they are dropped and reported.

    Args:
        source: A path, a folder, a wildcard, a list of those, or a DataFrame.
        format: "boris", "jwatcher", "sleap", "bouts", "events" or "frames". By default it is
            detected.
        fps: Frames a second, for times that are given in frames.
        columns: The column that plays each role, as in `{"state": "code", "start": "t0"}`, or a
            list of names if there is no header.
        unlabeled: The state of an animal that was watched and has no label. None makes that time
            unknown, so that it counts for nothing.
        overlaps: What holds while different behaviours of one animal overlap. "latest": the one
            that started last, after which the other resumes. "unknown": nothing. "combine": a
            state such as "a+b". A list of states: the first of them.
        ignore: Behaviours to leave out, such as markers.
        start: When watching began, in the unit of the result. The default is 0, or the first
            bout if the times are dates or times of day.
        end: When watching ended. The default is the length that BORIS states, or else the end
            of each recording's last bout.
        inclusive_end: Whether a bout in frames includes its end frame. By default it does if
            bouts follow each other like 0–9, 10–19.
        time_unit: As in `read_tracks`, like `time_format`, `decimal` and `encoding`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("bouts.csv").write_text("behavior,start,end\ngroom,2,5\nrear,5,6\n")
        >>> labels = jb.read_labels("bouts.csv", unlabeled="idle", end=10)
        >>> labels.bouts()[["state", "start", "end"]]
           state  start   end
        0   idle    0.0   2.0
        1  groom    2.0   5.0
        2   rear    5.0   6.0
        3   idle    6.0  10.0
    """
    if format is not None and format not in LABEL_FORMATS:
        raise InputError(unknown("format of labels", format, LABEL_FORMATS))
    options = ReadingOptions(fps, None, None, columns, time_unit, time_format, decimal, encoding)
    ignore = [ignore] if isinstance(ignore, str) else list(ignore)
    rules = Rules(unlabeled, overlaps, ignore, start, end, inclusive_end)
    labels, _ = labels_with_formats(batch_of(source), format, options, rules)
    if not isinstance(overlaps, str) and (absent := set(map(str, overlaps)) - set(labels.states)):
        warn(f"overlaps= names {listing(sorted(absent))}; the states are {listing(labels.states)}.")
    return labels


def labels_with_formats(
    batch: FileBatch, format: str | None, options: ReadingOptions, rules: Rules
) -> tuple[Tracks, list[str]]:
    """The labels, and the names of the formats that they were read as."""
    readings = _readings(batch, format, options, rules)
    readings = _with_quiet_logs(readings, options, rules)
    labels = Tracks.concat(reading.tracks for reading in readings)
    if not labels.recordings:
        raise InputError(" ".join(labels.notes))
    labels = labels.replace(notes=(*batch.notes, *labels.notes))
    return labels, list(dict.fromkeys(reading.format for reading in readings))


def _readings(
    batch: FileBatch, format: str | None, options: ReadingOptions, rules: Rules
) -> list[FileReading]:
    """In a folder, a table of stages or trial types counts only if nothing else has labels."""
    if strays := {file.item for file in batch.files if file.in_folder}:
        with contextlib.suppress(OtherTable, NoRows):
            return read_each(batch, options, lambda s: _read(s, format, rules, s.path in strays))
    return read_each(batch, options, lambda source: _read(source, format, rules, False))


def _with_quiet_logs(
    readings: list[FileReading], options: ReadingOptions, rules: Rules
) -> list[FileReading]:
    """Beside logs of events, a file with their header and no start or stop has only points."""
    first = {reading.format: reading.file for reading in reversed(readings)}
    if "frames" not in first or len(first) < 2:
        return readings
    exact = first.get("events") or next(file for name, file in first.items() if name != "frames")
    with quietly(), opened(exact.item, options) as sources:
        header = sources[0].head[:1]

    def as_points(source: Source) -> tuple[str, Tracks]:
        if "events" not in first or source.head[:1] != header or "/" in source.name:
            raise InputError(
                f"It has a row for each frame, but {getattr(exact.item, 'name', 'another table')} "
                "has bouts with exact times. Read them separately."
            )
        layout = label_columns.layout_of(source)
        bouts = event_logs.read_events(source, layout, event_logs.only_points(layout))
        labels = to_tracks(bouts, rules, source.notes)
        return "events", labels.replace(
            notes=tuple(source.notes.lines), origins=source.notes.origins
        )

    def again(reading: FileReading) -> FileReading:
        return read_each(FileBatch([reading.file], []), options, as_points)[0]

    return [again(reading) if reading.format == "frames" else reading for reading in readings]


def scorer_of(source: Source) -> str | None:
    return next((name for name, scorer in SCORERS.items() if scorer.detect(source)), None)


def refuse_labels_alone(source: Source) -> None:
    """Refuse a scorer's file that was given as tracks, before it can pass for a general table."""
    for scorer in SCORERS.values():
        labels_alone = getattr(scorer, "labels_alone", None)
        if labels_alone and (what := labels_alone(source)):
            raise OtherTable(f"It is {what}. Read it {AS_LABELS}.")


def _read(source: Source, format: str | None, rules: Rules, wary: bool) -> tuple[str, Tracks]:
    format = format or scorer_of(source)
    if format and format in SCORERS:
        labels = SCORERS[format].read(source, rules)
    elif source.kind != "table" or (
        format is None and ethovision.detect(source) and source.options.columns is None
    ):
        raise OtherTable("It holds no labels. For positions, use read_tracks.")
    else:
        format, labels = _read_table(ethovision.named(source), format, rules, wary)
    notes = (*source.notes.lines, *labels.notes)
    return format, labels.replace(notes=notes, origins=source.notes.origins)


def _read_table(source: Source, format: str | None, rules: Rules, wary: bool) -> tuple[str, Tracks]:
    try:
        layout = label_columns.layout_of(source)
    except NoRows:
        return "bouts", to_tracks(bout_tables.no_bouts(source, rules), rules, source.notes)
    if wary and label_columns.is_last_resort(layout):
        name = layout.table.names[layout["state"]]
        raise OtherTable(f"Only its column {name!r} could be a behaviour. If so, name the file.")
    format, labels = _read_rows(source, layout, format, rules)
    identities.warn_of_groups(layout, labels)
    return format, labels


def _read_rows(
    source: Source, layout: Layout, format: str | None, rules: Rules
) -> tuple[str, Tracks]:
    log = event_logs.events_in(layout) if format in (None, "events") else None
    if log is not None:
        layout = event_logs.with_unnamed_markers(layout, log)
        layout = event_logs.with_scorings_apart(
            layout, log, label_columns.program_of(source).scorings
        )
    if label_columns.is_hypnogram(layout):
        rules = rules.for_full_scoring()
    has_stops = log is not None and (log.kind == "stop").any()
    if has_stops or format == "events" or (log and "duration" not in layout):
        return "events", to_tracks(event_logs.read_events(source, layout, log), rules, source.notes)
    bouts = label_columns.with_start(layout)
    if format == "bouts" or (format is None and label_columns.is_bouts(bouts)):
        return "bouts", to_tracks(bout_tables.read_bouts(source, bouts, rules), rules, source.notes)
    return "frames", frame_tables.read_frames(source, layout, rules)
