"""`save` and `load`."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from .._data import stored
from .._data.archive import Reader, writing
from .._data.tracks import Tracks
from .._errors import InputError
from .._fitting.result import Fit
from .._model.model import Model
from .saving_codec import Decoder, Encoder


def save(path: str | os.PathLike, item: Model | Fit | Tracks) -> None:
    """Write a model, a fit or tracks to one file of arrays and JSON. It holds no code."""
    if not isinstance(item, Model | Fit | Tracks):
        hint = " Save its .model." if hasattr(item, "model") else ""
        hint += " The path comes first." * isinstance(item, str | os.PathLike)
        raise InputError(
            f"save takes a path, then a Model, Fit or Tracks, not a {type(item).__name__}.{hint}"
        )
    with writing(path) as writer:
        if isinstance(item, Tracks):
            stored.write_header(writer, item, stored.write_recordings(writer, item.recordings))
        else:
            writer.header("fit" if isinstance(item, Fit) else "model", Encoder(writer).encode(item))


def load(
    path: str | os.PathLike,
    *,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    lazy: bool = False,
) -> Any:
    """Read what `save` or `simulate(out=...)` wrote.

    Args:
        functions: Your own functions, which a file cannot hold: a covariate's under its name, a
            law under "motion.STATE", and an entry function under "on_entry.STATE". An equinox
            module gets its saved parameters back.
        lazy: For tracks: read each recording from the file only when it is needed.
    """
    reader = Reader(path)
    if reader.kind == stored.KIND:
        return stored.read_stored(reader, lazy)
    decoder = Decoder(reader, functions or {})
    with reader.guard():
        item = decoder.decode(reader.content)
        if not isinstance(item, Model | Fit):
            raise ValueError("it holds neither a model nor a fit")
    if decoder.missing:
        wanted = ", ".join(f"{name!r}: ..." for name in decoder.missing)
        raise InputError(
            f"{reader.path} uses functions of your own, which a file cannot hold. "
            f"Give them by name: jb.load(path, functions={{{wanted}}})."
        )
    return item
