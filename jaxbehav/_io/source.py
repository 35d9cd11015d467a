"""`Source`: one thing to read, opened once and told apart by its content, not its extension."""

import contextlib
import dataclasses
import json
import os
import re
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import pandas as pd

from .._errors import InputError, listing
from . import limits
from .options import IN_MEMORY, Notes, ReadingOptions
from .tables import unpacking
from .tables.headers import OtherTable
from .tables.sheets import FrameSheet, Sheet, TextSheet
from .tables.table import NoRows, Table
from .tables.unpacking import decode_text

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_Result = TypeVar("_Result")
_SIGNATURES = {
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"MATLAB 7.3": "hdf5",
    b"MATLAB 5": "mat",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
    b"PAR1": "parquet",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"\x1f\x8b": "gzip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"SQLite format 3": "sqlite",
    b"\x80\x02": "pickle",
    b"\x80\x03": "pickle",
    b"\x80\x04": "pickle",
    b"\x80\x05": "pickle",
}
_TO_EXPORT = {
    "xls": "It is an old or encrypted Excel file. Save it as plain XLSX or CSV.",
    "sqlite": "It is an SQLite database. If it is FastTrack's, read the tracking.txt beside it. "
    "Otherwise export its table as CSV.",
    "trackmate": "It is TrackMate's XML. Open it in TrackMate, press Tracks, choose the Spots "
    "table and then Export to CSV, and read that file.",
    "xml": "It is XML, which jaxbehav does not read. Export the data as CSV or XLSX.",
}

# Of files that differ only in their ending, the one that comes first here is read.
ENDINGS = (
    *(".csv", ".tsv", ".h5", ".hdf5", ".nc", ".npz", ".npy", ".parquet", ".xlsx", ".txt", ".dat"),
    *(".gz", ".mat", ".slp", ".nwb", ".gpx", ".pos", ".boris", ".xls", ".xml"),
)
Report = Callable[[str], None]


class MovementDataset(Protocol):
    """One of movement's xarray objects. xarray itself is not needed."""

    @property
    def dims(self) -> Iterable[Hashable]: ...


Item = Path | pd.DataFrame | MovementDataset
_Given = str | os.PathLike | pd.DataFrame | MovementDataset
Readable = _Given | Iterable[_Given]


@dataclasses.dataclass(frozen=True)
class Source:
    """A file, one sheet of a workbook, or an object in memory.

    Attributes:
        kind: "table", "hdf5", "npy", "npz", "mat", "netcdf3", "pickle", "json", "gpx" or
            "dataset".
        name: The name for its recording.
        content: The `Sheet` of a table, the open HDF5 file, the parsed text, or the dataset.
    """

    kind: str
    name: str
    path: Path
    content: Any
    options: ReadingOptions
    notes: Notes

    @property
    def sheet(self) -> Sheet:
        if self.kind != "table":
            raise InputError(f"This format is a table, but the content is {self.kind}.")
        return self.content

    @property
    def head(self) -> list[list[str]]:
        """The first rows of a table. Other kinds have none."""
        return self.content.head if self.kind == "table" else []

    def table_below(self, header: int) -> Table:
        return self.sheet.table(self.head[header], header + 1)

    def header(self, is_header: Callable[[list[str]], object], most: int | None = 30) -> int | None:
        """The number of the first row that passes a test, among the `most` at the top."""
        return next((index for index, row in enumerate(self.head[:most]) if is_header(row)), None)


def items_of(source: Readable) -> list[Item]:
    """What the user passed, as a list of paths and of objects in memory."""

    def is_one(item: object) -> bool:
        return isinstance(item, str | os.PathLike | pd.DataFrame) or hasattr(item, "dims")

    listed = not is_one(source) and not isinstance(source, bytes | dict)
    items: list = list(source) if listed and isinstance(source, Iterable) else [source]
    if not items:
        raise InputError("The list of files is empty.")
    if not all(map(is_one, items)) or hasattr(source, "read"):
        raise InputError(
            "Expected a path, a list of paths, a DataFrame or a movement dataset, "
            f"but got a {type(source).__name__}."
        )
    return [Path(os.path.expanduser(i)) if isinstance(i, str | os.PathLike) else i for i in items]


def _kind(path: Path) -> str:
    if not path.is_file():
        raise InputError("It is not a file." if path.exists() else "There is no such file.")
    limits.check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(16)
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), "text")
    if kind in _TO_EXPORT:
        raise InputError(_TO_EXPORT[kind])
    if kind == "zip":
        with _damage_as_input_error(kind), zipfile.ZipFile(path) as archive:
            return "xlsx" if "xl/workbook.xml" in archive.namelist() else "npz"
    return kind


@contextlib.contextmanager
def _damage_as_input_error(kind: str) -> Iterator[None]:
    """The libraries behind binary formats report a damaged file by errors of every type."""
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"It cannot be read as {kind}: it is damaged, or laid out in an unknown way "
            f"({type(error).__name__}: {str(error)[:200]}). Copy or export it again."
        ) from error


@contextlib.contextmanager
def opened(item: Item, options: ReadingOptions) -> Iterator[list[Source]]:
    """The sources in one item, of which a workbook has several. Errors get the file's name."""
    label = str(item) if isinstance(item, Path) else f"The {type(item).__name__}"
    try:
        with contextlib.ExitStack() as stack:
            yield _sources(item, options, stack)
    except InputError as error:
        raise type(error)(f"{label}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{label}: It cannot be opened ({error.strerror or error}).") from None


def _sources(item: Item, options: ReadingOptions, stack: contextlib.ExitStack) -> list[Source]:
    if isinstance(item, pd.DataFrame):
        notes = Notes(IN_MEMORY, is_file=False)
        return [Source("table", "0", Path(), FrameSheet(item, options, notes), options, notes)]
    if not isinstance(item, Path):
        return [Source("dataset", "0", Path(), item, options, Notes("dataset", is_file=False))]
    kind, notes = _kind(item), Notes(item.name)
    name = Path(item.stem).stem if kind == "gzip" else item.stem
    if kind == "xlsx":
        return _worksheets(item, options)
    with _damage_as_input_error(kind):
        content = _content(item, kind, stack)
    if kind == "parquet":
        kind, content = "table", FrameSheet(content, options, notes)
    elif kind in ("text", "gzip"):
        kind, content = _parsed(decode_text(content, options.encoding, notes), options, notes)
    if kind not in ("table", "gpx"):
        stack.enter_context(_damage_as_input_error(kind))
    return [Source(kind, name, item, content, options, notes)]


def _content(path: Path, kind: str, stack: contextlib.ExitStack) -> Any:
    """Open or unpack a file. The kinds that their readers open themselves give None."""
    if kind == "hdf5":
        import h5py

        return stack.enter_context(h5py.File(path, "r"))
    unpack = {
        "parquet": unpacking.read_parquet,
        "gzip": unpacking.read_gzip,
        "text": Path.read_bytes,
    }
    return unpack[kind](path) if kind in unpack else None


def _worksheets(path: Path, options: ReadingOptions) -> list[Source]:
    with _damage_as_input_error("xlsx"):
        texts = unpacking.read_worksheets(path) or {"": ""}
    sources = []
    for title, text in texts.items():
        name, notes = path.stem, Notes(path.name)
        if len(texts) > 1:
            name, notes = f"{name}/{title}", Notes(f"{path.name}, sheet {title}")
        sheet = TextSheet(text, options, notes, "\t")
        sources.append(Source("table", name, path, sheet, options, notes))
    return sources


def _parsed(text: str, options: ReadingOptions, notes: Notes) -> tuple[str, object]:
    """The kind and the content of a text file."""
    if not text.strip():
        raise NoRows("It is empty.")
    if re.match(r"\s*<", text) and re.search(r"<(\w+:)?gpx[\s>]", text[:10_000]):
        return "gpx", _xml(text)
    if re.match(r"\s*<(\?xml|TrackMate|Tracks )", text):
        is_trackmate = re.search("<(TrackMate|Tracks nTracks)", text[:2000])
        raise OtherTable(_TO_EXPORT["trackmate" if is_trackmate else "xml"])
    if re.match(r'\s*\{\s*"', text):
        with _damage_as_input_error("JSON"):
            return "json", json.loads(text)
    if re.match(r'\s*\[\s*\{\s*"', text):
        with _damage_as_input_error("JSON"):
            return "table", FrameSheet(_records(text), options, notes)
    return "table", TextSheet(text, options, notes)


def _records(text: str) -> pd.DataFrame:
    """A JSON list of records, as the services of collars' makers give their fixes."""
    records = json.loads(text)
    limits.check_expansion(8 * len(records) * len(set().union(*records)), len(text))
    frame = pd.DataFrame(records, index=range(1, len(records) + 1))
    for name in frame.columns[frame.dtypes == "object"]:
        if any(isinstance(value, list | dict) for value in frame[name]):
            raise OtherTable(f"Its field {name!r} holds lists or records. Save it as a flat table.")
    return frame


def _xml(text: str) -> "Element":
    from xml.etree import ElementTree

    # Only a DOCTYPE can declare entities, which may expand without end or name other files.
    if "<!DOCTYPE" in text:
        raise InputError("It has a <!DOCTYPE ...>, which is not followed. Delete that part.")
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"Its XML is damaged ({error}). Copy or export it again.") from None


def each_sheet(
    sources: list[Source], read: Callable[[Source], _Result]
) -> tuple[list[_Result], list[str]]:
    """What each source gives, and notes on the sheets of a workbook that hold something else."""
    if len(sources) == 1:
        return [read(sources[0])], []
    results, skipped = [], []
    for source in sources:
        title = source.name.rpartition("/")[2]
        try:
            results.append(read(source))
        except (OtherTable, NoRows) as error:
            skipped.append((title, error))
        except InputError as error:
            raise InputError(f"Sheet {title!r}: {error}") from None
    if not results:
        raise type(skipped[0][1])(f"Sheet {skipped[0][0]!r}: {skipped[0][1]}")
    notes = Notes(sources[0].path.name)
    for title, error in skipped:
        notes.warn(f"the sheet {title!r} was skipped. {error}")
    return results, notes.lines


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
