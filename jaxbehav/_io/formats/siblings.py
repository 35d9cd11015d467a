"""The other files in a tracker's folder."""

from collections.abc import Callable, Iterable
from pathlib import Path

from ..._errors import listing

# Of files that differ only in their ending, the one that comes first here is read.
ENDINGS = (
    *(".csv", ".tsv", ".h5", ".hdf5", ".nc", ".npz", ".npy", ".parquet", ".xlsx", ".txt", ".dat"),
    *(".gz", ".mat", ".slp", ".nwb", ".gpx", ".pos", ".boris", ".xls", ".xml"),
)
Report = Callable[[str], None]


def is_hidden(path: Path) -> bool:
    """macOS's sidecars and archive folders, and the lock of a workbook that is open."""
    return path.name.startswith((".", "~$", "__MACOSX"))


def data_files(folder: Path) -> list[Path]:
    """The files that may hold tracks or labels."""
    try:
        paths = sorted(folder.iterdir())
    except OSError:
        return []
    named = (path for path in paths if path.suffix.lower() in ENDINGS)
    named = (path for path in named if path.stem.lower() not in ("readme", "notes", "license"))
    return [path for path in named if not is_hidden(path) and path.is_file()]


def report_left_out(report: Report, folder: Path, tracker: str, paths: Iterable[Path]) -> None:
    if names := [path.name for path in paths]:
        report(
            f"{folder.name}: it was read as a folder from {tracker}, without {listing(names)}. "
            "To read those too, name them."
        )
