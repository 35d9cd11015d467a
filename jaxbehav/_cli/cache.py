"""JAX's compilation cache, in the user's cache folder.

JAX can bound its cache itself, but then reads the whole folder for each program that it adds.
"""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

import jax
import pooch

MOST_BYTES = 500e6


def folder() -> Path:
    return Path(pooch.os_cache("jaxbehav")) / "compiled"


def _is_private(path: Path) -> bool:
    """The files are machine code, so nobody else may be able to put one there."""
    if not hasattr(os, "getuid"):
        return True
    status = path.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_usable(path: Path) -> bool:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return _is_private(path)
    except OSError:
        return False


def prune(path: Path, most_bytes: float) -> None:
    """Keep the programs that were used last, as far as the file system records that."""
    files = [(file.stat(), file) for file in path.glob("*-cache")]
    files.sort(key=lambda pair: max(pair[0].st_atime, pair[0].st_mtime), reverse=True)
    kept = 0
    for status, file in files:
        kept += status.st_size
        if kept > most_bytes:
            file.unlink(missing_ok=True)


@contextlib.contextmanager
def keeping_programs(wanted: bool) -> Iterator[None]:
    """Use the cache if it can be used. A folder that the user gave JAX is left to them."""
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    is_given = bool(jax.config.values["jax_compilation_cache_dir"])
    if not wanted or is_given or not _is_usable(path := folder()):
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            prune(path, MOST_BYTES)
