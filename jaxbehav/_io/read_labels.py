"""`read_labels`: from an annotation tool's files to `Tracks` without coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._data.tracks import Tracks
from .._errors import InputError, listing, unknown, warn
from .labels import boris, tables
from .labels.bouts import Rules, to_tracks
from .options import Options
from .source import Source, each_sheet, items_of, opened

LABEL_FORMATS = ("boris", "bouts", "frames")


def read_labels(
    source: Any,
    *,
    format: str | None = None,
    fps: float | None = None,
    columns: Mapping[Any, Any] | Sequence[str] | None = None,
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
    """Read behavioural labels. They can be fitted alone, or put on tracks by `attach_labels`.

    Bouts give exact times, and a label for each frame gives camera frames. Point events have no
    duration, so they are dropped and reported.

    Args:
        source: A path, a list of paths, or a DataFrame.
        format: "boris", "bouts" or "frames". By default it is detected.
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
    """
    if format is not None and format not in LABEL_FORMATS:
        raise InputError(unknown("format of labels", format, LABEL_FORMATS))
    options = Options(fps, None, None, columns, time_unit, time_format, decimal, encoding)
    ignore = [ignore] if isinstance(ignore, str) else list(ignore)
    rules = Rules(unlabeled, overlaps, ignore, start, end, inclusive_end)
    parts = []
    for item in items_of(source):
        with opened(item, options) as sources:
            found, skipped = each_sheet(sources, lambda source: read_source(source, format, rules))
        parts += [labels.replace(notes=(*labels.notes, *skipped)) for _, labels in found]
    labels = Tracks.concat(parts)
    if not labels.recordings:
        raise InputError(" ".join(labels.notes))
    if not isinstance(overlaps, str) and (absent := set(map(str, overlaps)) - set(labels.states)):
        warn(f"overlaps= names {listing(sorted(absent))}; the states are {listing(labels.states)}.")
    return labels


def read_source(source: Source, format: str | None, rules: Rules) -> tuple[str, Tracks]:
    """The format of one table of labels, and its content."""
    if format == "boris" or (format is None and boris.detect(source)):
        format, labels = "boris", to_tracks(boris.read(source), rules, source.notes)
    else:
        layout = tables.layout_of(source)
        format = format or ("bouts" if "start" in layout or "end" in layout else "frames")
        if format == "bouts":
            labels = to_tracks(tables.read_bouts(source, layout, rules), rules, source.notes)
        else:
            labels = tables.read_frames(source, layout, rules)
    return format, labels.replace(notes=(*source.notes.lines, *labels.notes))
