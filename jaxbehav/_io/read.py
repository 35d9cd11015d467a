"""`read_tracks`: from a tracker's files to `Tracks`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._data.tracks import Tracks
from .._errors import InputError, listing, unknown
from .formats import FORMATS
from .options import Options
from .source import Source, each_sheet, items_of, opened

_TAKE_COLUMNS = ("table", "ethovision")


def read_tracks(
    source: Any,
    *,
    format: str | None = None,
    fps: float | None = None,
    keypoint: str | Sequence[str] | None = None,
    keep_keypoints: str | Sequence[str] = (),
    min_confidence: float | None = None,
    columns: Mapping[Any, Any] | Sequence[str] | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Tracks:
    """Read what a tracker wrote, as the variables x, y (and z). Coordinates are never changed.

    What was assumed or dropped is listed in the result's `notes`.

    Args:
        source: A path, a list of paths, a folder from idtracker.ai or TRex, a DataFrame or a
            `movement` dataset. Recordings are named after their files.
        format: "deeplabcut", "sleap", "idtrackerai", "idtracker", "trex", "ethovision",
            "trackmate", "movement", "table" or "xy". All but "xy" are detected from the content.
        fps: Frames a second. It wins over a rate in the file. With neither, times are frames.
        keypoint: The body part to follow, or several to average. The default is the centroid.
        keep_keypoints: Body parts to keep as well, as the variables NAME_x, NAME_y (and NAME_z).
        min_confidence: Points with a lower confidence become missing.
        columns: For a table, the column that plays each role, as in
            `{"animal": "tag", "x": "east"}`, or a list of names if there is no header.
        time_unit: The unit of a table's time column, such as "frames", "ms", "min" or "years".
        time_format: A `strptime` pattern, for dates or clock times that read two ways.
        decimal: "." or ",", for numbers that read two ways.
        encoding: The code page of text that is not Unicode or Western European.
    """
    if format is not None and format not in FORMATS:
        raise InputError(unknown("format", format, FORMATS))
    options = Options(
        fps,
        keypoint,
        min_confidence,
        columns,
        time_unit,
        time_format,
        decimal,
        encoding,
        keep_keypoints,
    )
    return read_with_formats(source, format, options)[0]


def read_with_formats(
    source: Any, format: str | None, options: Options
) -> tuple[Tracks, list[str]]:
    """The tracks, and the names of the formats that they were read as."""
    groups: dict[Any, list[Tracks]] = {}
    formats = []
    for item in [path for given in items_of(source) for path in _expanded(given)]:
        with opened(item, options) as sources:
            found, skipped = each_sheet(sources, lambda source: _read(source, format))
            for name, tracks in found:
                together = getattr(FORMATS[name], "FILE_PER_ANIMAL", False) and isinstance(
                    item, Path
                )
                group = (
                    (item.absolute().parent, tracks.recordings[0].name)
                    if together
                    else len(formats)
                )
                groups.setdefault(group, []).append(tracks.replace(notes=(*tracks.notes, *skipped)))
                formats.append(name)
    parts = [_side_by_side(group) for group in groups.values()]
    return Tracks.concat(parts), list(dict.fromkeys(formats))


def _expanded(item: Any) -> list[Any]:
    if not (isinstance(item, Path) and item.is_dir()):
        return [item]
    for module in FORMATS.values():
        if hasattr(module, "files_in") and (paths := module.files_in(item)):
            return paths
    raise InputError(
        f"{item}: This folder holds no output of idtracker.ai or TRex. Pass the files to read, "
        "as in sorted(Path(folder).glob('*.csv'))."
    )


def _read(source: Source, format: str | None) -> tuple[str, Tracks]:
    name = format or next((n for n, module in FORMATS.items() if module.detect(source)), None)
    if name is None:
        raise InputError(
            f"It is {source.kind}, but not in the layout of a format that jaxbehav reads: "
            f"{listing(FORMATS)}. Export the tracks as a table."
        )
    if source.options.columns is not None and name not in _TAKE_COLUMNS:
        if format is not None or source.kind != "table":
            raise InputError(f"columns= is for tables, but this is {name}. Leave it out.")
        name = "table"
    if (
        source.kind == "dataset"
        and name != "movement"
        or (source.kind == "table" and name == "movement")
    ):
        raise InputError(f"It is not in the format {name!r}. Leave out format= to detect it.")
    tracks = FORMATS[name].read(source)
    kept = tuple(map(str, source.options.keep_keypoints))
    return name, tracks.replace(notes=(*source.notes.lines, *tracks.notes), keypoints=kept)


def _side_by_side(parts: list[Tracks]) -> Tracks:
    """The files of several animals as one recording."""
    if len(parts) == 1:
        return parts[0]
    joined = Tracks.concat(parts)
    table = pd.concat([part.to_dataframe() for part in parts], ignore_index=True)
    merged = Tracks.from_dataframe(table)
    return joined.replace(recordings=merged.recordings, states=merged.states, levels=merged.levels)
