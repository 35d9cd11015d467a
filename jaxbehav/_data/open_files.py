"""The files behind lazy tracks, which must not keep anyone from replacing them."""

import contextlib
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

# Open files that are left for the rest of the program. macOS allows only 256 in all.
_SPARE_FILES = 128
_lock = threading.RLock()
_open_files: "weakref.WeakSet[OpenFile]" = weakref.WeakSet()
_lazy_files: "dict[str, weakref.WeakSet[ArchiveFile]]" = {}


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
