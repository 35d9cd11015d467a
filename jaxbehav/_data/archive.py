"""The container of saved files: an uncompressed zip of .npy arrays and one JSON header."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .open_files import ArchiveFile, OpenFile, replace

FORMAT, VERSION = "jaxbehav", 1
TRACKS = "tracks"
_HEADER = "header.json"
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
