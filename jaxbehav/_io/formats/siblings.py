"""The other files in a tracker's folder."""

from collections.abc import Iterable
from pathlib import Path

from ..._errors import listing, warn

_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".dat", ".gz", ".xlsx", ".parquet"),
    *(".h5", ".hdf5", ".npy", ".npz", ".slp", ".nc", ".mat"),
)


def data_files(folder: Path) -> list[Path]:
    """The files that may hold tracks. Hidden ones, such as macOS's "._" copies, never do."""
    try:
        paths = sorted(folder.iterdir())
    except OSError:
        return []
    named = (path for path in paths if path.suffix.lower() in _SUFFIXES)
    return [path for path in named if not path.name.startswith(".") and path.is_file()]


def warn_left_out(folder: Path, tracker: str, paths: Iterable[Path]) -> None:
    if names := [path.name for path in paths]:
        warn(
            f"{folder}: it was read as a folder from {tracker}, without {listing(names)}. "
            "To read those too, pass a list of files."
        )
