"""The container of saved files: an uncompressed zip of .npy arrays and one JSON header.

Lazy tracks go on reading their file, which must not keep anyone from replacing it. The first part
sees to that.
"""

import contextlib
import io
import json
import os
import shutil
import sys
import tempfile
import threading
import uuid
import weakref
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._notes import Kind, Note
from .old_files import note_from_words

# Open files that are left for the rest of the program. macOS allows only 256 in all.
_SPARE_FILES = 128
_lock = threading.RLock()
_open_files: "weakref.WeakSet[OpenFile]" = weakref.WeakSet()
_lazy_files: "dict[str, weakref.WeakSet[ArchiveFile]]" = {}

FORMAT, VERSION = "jaxbehav", 1
TRACKS = "tracks"
_HEADER = "header.json"
# The key for the kinds and data of notes.
NOTE_RECORDS = "note_records"
# A zip starts with the name of its first member, at this offset.
_FIRST_ARRAY, _FIRST_NAME_AT = b"arrays/0.npy", 30
# What reading a file that is cut short, altered or of another kind can raise.
_DAMAGE = (
    zipfile.BadZipFile,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class OpenFile:
    """An open file that is closed when its last reader lets go of it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        _open_files.add(self)

    def __del__(self) -> None:
        self.stream.close()


def _may_stay_open() -> bool:
    """Windows refuses to replace or delete an open file. Elsewhere only their number is limited."""
    if sys.platform == "win32":
        return False
    try:
        limit = os.sysconf("SC_OPEN_MAX")
    except (AttributeError, OSError, ValueError):
        return False
    return limit < 0 or len(_open_files) <= limit - _SPARE_FILES


def _place(path: Path) -> str:
    return os.path.normcase(os.path.realpath(path))


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns


class ArchiveFile:
    """What `ZipFile` reads from. It can be closed between reads, and keeps the zip's index."""

    def __init__(self, path: Path) -> None:
        self.place, self.open = _place(path), None
        self.reopen()
        self.stamp = _stamp(os.stat(self.place))

    def reopen(self) -> None:
        self.open = OpenFile(open(self.place, "rb"))  # noqa: SIM115

    def has_changed(self) -> bool:
        try:
            return _stamp(os.stat(self.place)) != self.stamp
        except OSError:
            return True

    def linger(self) -> None:
        """Be ready for later reads. A file that stays open is still read if it is replaced."""
        with _lock:
            _lazy_files.setdefault(self.place, weakref.WeakSet()).add(self)
            if not _may_stay_open():
                self.open = None

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Open for this read, if it is not kept open."""
        with _lock:
            kept = self.open
            try:
                if kept is None:
                    self.reopen()
                yield
            finally:
                self.open = kept

    def __getattr__(self, name: str) -> Any:
        if name not in ("read", "seek", "seekable", "tell") or self.open is None:
            raise AttributeError(name)
        return getattr(self.open.stream, name)


def _set_aside(files: list[ArchiveFile], place: str) -> None:
    """Let these read from a temporary copy, which the system deletes when it is closed."""
    if files and os.path.isfile(place):
        copy = OpenFile(tempfile.TemporaryFile(prefix="jaxbehav-"))  # noqa: SIM115
        with open(place, "rb") as original:
            shutil.copyfileobj(original, copy.stream)
        copy.stream.flush()
        for file in files:
            file.open = copy


def replace(new: Path, path: Path) -> None:
    """Replace a file. Lazy tracks of the old one go on reading what it held."""
    with _lock:
        place = _place(path)
        files = list(_lazy_files.get(place, ()))
        holding = [file for file in files if file.open]
        _set_aside([file for file in files if not file.open], place)
        try:
            os.replace(new, path)
        except PermissionError:
            # A Windows drive keeps its rules when another system mounts it.
            holding = [file for file in holding if not file.has_changed()]
            if not holding:
                raise
            _set_aside(holding, place)
            os.replace(new, path)
        _lazy_files.pop(place, None)


class Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._count = archive, 0

    def array(self, array: ArrayLike) -> str:
        """Store an array, and give the name that it has in the file."""
        name, self._count = f"arrays/{self._count}.npy", self._count + 1
        with self._archive.open(name, "w", force_zip64=True) as member:
            np.save(member, np.asarray(array), allow_pickle=False)
        return name

    def header(self, kind: str, content: object) -> None:
        header = {"format": FORMAT, "version": VERSION, "kind": kind, "content": content}
        self._archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, allow_nan=False))


@contextlib.contextmanager
def writing(path: str | os.PathLike) -> Iterator[Writer]:
    """The file appears whole or not at all, and an older one stays until then."""
    path = Path(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                yield Writer(archive)
            file.flush()
            os.fsync(file.fileno())
        replace(partial, path)
    except PermissionError as error:
        raise InputError(
            f"{path} could not be written: {error.strerror}. Close any program that has it open, "
            "and check that you may write in its folder."
        ) from error
    except OSError as error:
        raise InputError(
            f"{path} could not be written: {error.strerror}. Check that its folder exists, and "
            "has room."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


class Reader:
    """It reads the file that it opened or fails, since the zip's checksums are read only once.

    For tracks, the file stays open until `close` or `linger`.
    """

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise InputError(f"There is no file {self.path}.")
        with self.guard():
            self._file: Any = ArchiveFile(self.path)
            try:
                self._read_header()
                if self.kind != TRACKS:
                    self._file.seek(0)
                    self._file.open = OpenFile(io.BytesIO(self._file.read()))
            except BaseException:
                self.close()
                raise

    def _read_header(self) -> None:
        self._archive = zipfile.ZipFile(self._file)
        if any(member.compress_type for member in self._archive.infolist()):
            raise ValueError("it has been compressed")
        header = json.loads(self._archive.read(_HEADER))
        if header["format"] != FORMAT:
            raise ValueError("it is of another format")
        if header["version"] > VERSION:
            raise InputError(
                f"{self.path} has format version {header['version']}, from a newer jaxbehav; "
                f"this one reads up to {VERSION}. Upgrade jaxbehav."
            )
        self.kind, self.content = header["kind"], header["content"]

    def close(self) -> None:
        self._file.open = None

    def linger(self) -> None:
        self._file.linger()

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(
                f"{self.path} could not be read: {error.strerror}. Close any program that has it "
                "open, and check that you may read it."
            ) from None
        except _DAMAGE as error:
            if hasattr(self, "content") and self._file.has_changed():
                raise InputError(
                    f"{self.path} was replaced, moved or deleted after it was loaded. Load it "
                    "again, without lazy=True if it may change."
                ) from None
            raise InputError(
                f"{self.path} is damaged, or was not written by jb.save ({error}). Restore it from "
                "a copy. For a tracker's file, use jb.read_tracks."
            ) from None

    def array(self, name: str) -> np.ndarray:
        with self.guard():
            with self._file.reading():
                content = self._archive.read(name)
            return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def is_archive(path: str | os.PathLike) -> bool:
    """Whether a `Writer` wrote this file, of whatever version, and even if it is cut short."""
    try:
        with open(path, "rb") as file:
            start = file.read(_FIRST_NAME_AT + len(_FIRST_ARRAY))
            if start[:2] != b"PK":
                return False
            if start[_FIRST_NAME_AT:] == _FIRST_ARRAY:
                return True
            with zipfile.ZipFile(file) as archive, archive.open(_HEADER) as header:
                return f'"{FORMAT}"'.encode() in header.read(64)
    except (*_DAMAGE, zlib.error):
        return False


def note_records(notes: Sequence[str]) -> list[dict[str, Any] | None]:
    """The kind and the data of each note, as JSON. A file holds them beside the texts."""
    return [
        {"kind": note.kind, "data": json.loads(json.dumps(note.data, default=np.generic.item))}
        if isinstance(note, Note)
        else None
        for note in notes
    ]


def restored_notes(texts: Sequence[str], records: list[dict[str, Any] | None] | None) -> list[str]:
    """The notes that `note_records` was given. A kind from a later release counts as none."""
    if records is None:
        return [note_from_words(text) for text in texts]
    kinds = {kind.value: kind for kind in Kind}
    return [
        Note(text, kinds.get(record["kind"]), **record["data"]) if record else text
        for text, record in zip(texts, records, strict=True)
    ]
