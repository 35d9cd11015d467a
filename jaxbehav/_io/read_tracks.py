"""`read_tracks`: from a tracker's files to `Tracks`."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .._data.tracks import Tracks
from .._errors import InputError, listing, unknown
from .batch import FileBatch, FileReading, batch_of, read_each
from .formats import FORMATS, PROGRAMS
from .options import Columns, ReadingOptions
from .read_labels import refuse_labels_alone
from .source import Readable, Source
from .tables.headers import OtherTable
from .telemetry.common_clock import on_common_clock
from .telemetry.projection import projected

_TAKE_COLUMNS = ("table", "ethovision", *PROGRAMS)


def read_tracks(
    source: Readable,
    *,
    format: str | None = None,
    fps: float | None = None,
    keypoint: str | Sequence[str] | None = None,
    keep_keypoints: str | Sequence[str] = (),
    min_confidence: float | None = None,
    columns: Columns | Sequence[str] | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    points: str | None = None,
    projection: str | None = None,
    common_clock: float | None = None,
) -> Tracks:
    r"""Read what a tracker wrote, as the variables x, y (and z).

    Longitude and latitude are projected to metres, and no other coordinates are changed. What
    was assumed or dropped is listed in the result's `notes`.

    Args:
        source: A path, a folder, a wildcard, a list of those, a DataFrame or a `movement` dataset.
            Recordings are named after their files.
        format: The program that wrote it, such as "deeplabcut", "sleap" or "movebank", or
            "table" or "xy". All but "xy" are detected from the content.
        fps: Frames a second. It wins over a rate in the file. With neither, times are frames.
        keypoint: The body part to follow, or several to average. The default is the centroid.
        keep_keypoints: Body parts to keep as well, as the variables NAME_x, NAME_y (and NAME_z).
        min_confidence: Points with a lower confidence become missing.
        columns: For a table, the column that plays each role, as in
            `{"animal": "tag", "x": "east"}`, or a list of names if there is no header.
        time_unit: The unit of a table's time column, such as "frames", "ms", "min" or "years".
        time_format: A `strptime` pattern, for dates or clock times that read two ways.
        decimal: "." or ",", for numbers that read two ways.
        encoding: The code page of a text file. The default is UTF-8, UTF-16 or Windows-1252.
        points: "animals" or "keypoints": what a table's several points are, if the data leave a
            doubt.
        projection: The map projection for longitude and latitude, such as "EPSG:32618". The
            default is the azimuthal equidistant one about the middle of the positions.
        common_clock: A step of time. Each animal's nearest fix is moved to each multiple of it,
            which makes neighbours of animals that have clocks of their own.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("pair.csv").write_text("frame,id,x,y\n0,a,1,2\n0,b,5,6\n1,a,2,2\n1,b,5,7\n")
        >>> jb.read_tracks("pair.csv", fps=25)
        Tracks: 1 recording(s) of 2 animal(s), 2 rows, 0.04 s, camera frames
          states: none
          variables: 'x', 'y'
          note: pair.csv: columns: frame = 'frame'; animal = 'id'; x = 'x'; y = 'y'.
    """
    if format is not None and format not in FORMATS:
        raise InputError(unknown("format", format, FORMATS))
    options = ReadingOptions(
        fps,
        keypoint,
        min_confidence,
        columns,
        time_unit,
        time_format,
        decimal,
        encoding,
        keep_keypoints,
        points,
        projection,
        common_clock,
    )
    return read_with_formats(batch_of(source), format, options)[0]


def read_with_formats(
    batch: FileBatch, format: str | None, options: ReadingOptions
) -> tuple[Tracks, list[str]]:
    """The tracks, and the names of the formats that they were read as."""
    readings = _with_positions(read_each(batch, options, lambda s: _read(s, format)), batch)
    parts, step = _by_video(readings), options.common_clock
    tracks = on_common_clock(parts, step) if step else Tracks.concat(parts)
    tracks = projected(tracks.replace(notes=(*batch.notes, *tracks.notes)), options.projection)
    return tracks, list(dict.fromkeys(reading.format for reading in readings))


def _with_positions(readings: list[FileReading], batch: FileBatch) -> list[FileReading]:
    """Drop the sheets, and the files of a folder, that lack positions while others have them."""
    placed = {id(file) for file, _, tracks in readings if "x" in tracks.variables}
    kept = []
    for reading in readings:
        file, _, tracks = reading
        if "x" not in tracks.variables and (id(file) in placed or (placed and file.in_folder)):
            batch.report(f"{tracks.recordings[0].name}: it has no positions, and was skipped.")
        else:
            kept.append(reading)
    return kept


def _by_video(readings: list[FileReading]) -> list[Tracks]:
    """Put the files of each video side by side. Videos of one name are called after folders."""
    groups: dict[tuple[Path, str] | int, list[Tracks]] = {}
    for number, reading in enumerate(readings):
        groups.setdefault(_video(reading) or number, []).append(reading.tracks)
    parts = {video: _side_by_side(group) for video, group in groups.items()}
    videos = [video for video in groups if not isinstance(video, int)]
    for folder, name in videos:
        if len(homes := {other.parent for other, same in videos if same == name}) > 1:
            prefix = folder.parent.relative_to(os.path.commonpath(list(homes)))
            tracks = parts[folder, name]
            renamed = (r.replace(name=(prefix / r.name).as_posix()) for r in tracks.recordings)
            parts[folder, name] = tracks.replace(recordings=tuple(renamed))
    return list(parts.values())


def _video(reading: FileReading) -> tuple[Path, str] | None:
    """What the files of one recording share, in a format that has a file for each animal."""
    file, format, tracks = reading
    if getattr(FORMATS[format], "FILE_PER_ANIMAL", False) and isinstance(file.item, Path):
        return file.item.absolute().parent, tracks.recordings[0].name
    return None


def _read(source: Source, format: str | None) -> tuple[str, Tracks]:
    if format is None:
        refuse_labels_alone(source)
    name = format or next((n for n, module in FORMATS.items() if module.detect(source)), None)
    if name is None:
        raise OtherTable(
            f"It is {source.kind}, but not in the layout of a format that jaxbehav reads: "
            f"{listing(FORMATS, 30)}. Export the tracks as a table."
        )
    if source.options.columns is not None and (name not in _TAKE_COLUMNS or source.kind != "table"):
        if format is not None or source.kind != "table":
            raise InputError(f"columns= is for tables, but this is {name}. Leave it out.")
        name = "table"
    wrong_kinds = ("json", "table") if name == "movement" else ("json", "dataset")
    if source.kind in wrong_kinds:
        raise InputError(f"It is not in the format {name!r}. Leave out format= to detect it.")
    tracks = FORMATS[name].read(source)
    kept = tuple(map(str, source.options.keep_keypoints))
    notes = (*source.notes.lines, *tracks.notes)
    return name, tracks.replace(notes=notes, keypoints=kept, origins=source.notes.origins)


def _side_by_side(parts: list[Tracks]) -> Tracks:
    """Join the files of several animals into one recording."""
    if len(parts) == 1:
        return parts[0]
    joined = Tracks.concat(parts)
    table = pd.concat([part.to_dataframe() for part in parts], ignore_index=True)
    merged = Tracks.from_dataframe(table)
    return joined.replace(recordings=merged.recordings, states=merged.states, levels=merged.levels)
