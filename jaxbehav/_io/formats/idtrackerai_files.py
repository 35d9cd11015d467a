"""Which file of an idtracker.ai session holds its final trajectories."""

import re
from collections.abc import Callable
from pathlib import Path

from ..._errors import InputError
from ..options import Options
from ..source import Source, opened
from . import siblings

# The most corrected come first. Version 6 writes over "trajectories" at each validation.
STEMS = (
    "trajectories",
    "validated",
    "trajectories_validated",
    "without_gaps",
    "trajectories_wo_gaps",
    "with_gaps",
    "trajectories_wo_identification",
)
# In version 4 and early 5, "trajectories" is the file with gaps.
_OLD_STEMS = (*STEMS[1:5], STEMS[0], *STEMS[5:])
_ENDINGS = (
    ".h5",
    ".hdf5",
    ".npy",
    ".csv",
    "_csv/trajectories.csv",
    "_tidy.csv",
    ".parquet",
    ".pickle",
)
_SINCE_VERSION_6 = (".h5", ".hdf5", "_tidy.csv", ".parquet", ".pickle")
_OWN = re.compile(f"({'|'.join(STEMS)})(_tidy|\\..+)?|id_probabilities|areas|video_object|blobs_.+")


def final_file(
    folder: Path, detect: Callable[[Source], bool], report: siblings.Report
) -> list[Path]:
    """The one file to read in a session's folder or one below it, or none for another folder."""
    for stem in _stems(folder):
        places = dict.fromkeys((folder, folder / "trajectories", folder / stem))
        paths = [place / f"{stem}{ending}" for place in places for ending in _ENDINGS]
        if (path := _readable([path for path in paths if path.is_file()], detect)) is None:
            continue
        near = [
            p for place in dict.fromkeys((folder, path.parent)) for p in siblings.data_files(place)
        ]
        others = [other for other in near if not _OWN.fullmatch(other.stem)]
        # Any table may be called trajectories.csv, so it takes more to show a session.
        plain = path.name == f"{stem}.csv" and not path.with_name("attributes.json").is_file()
        if plain and any(p != path and p.stem not in ("id_probabilities", "areas") for p in near):
            return []
        siblings.report_left_out(report, folder, "idtracker.ai", others)
        return [path]
    return []


def _stems(folder: Path) -> tuple[str, ...]:
    places = (folder, folder / "trajectories")
    if any((p / f"trajectories{end}").is_file() for p in places for end in _SINCE_VERSION_6):
        return STEMS
    marks = ("trajectories_wo_gaps*", "trajectories_validated*", "video_object.npy")
    return _OLD_STEMS if any(any(p.glob(mark)) for p in places for mark in marks) else STEMS


def _readable(paths: list[Path], detect: Callable[[Source], bool]) -> Path | None:
    """The first of these copies that is idtracker.ai's, or else one whose error has to be shown."""
    damaged = None
    for path in paths:
        try:
            with opened(path, Options()) as (source, *_):
                if detect(source):
                    return path
        except InputError:
            damaged = damaged or path
    return damaged
