"""`save` and `load`."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from .._coarse.tumble import Tumble
from .._data import saved_tracks
from .._data.archive import Reader, writing
from .._data.tracks import Tracks
from .._errors import InputError
from .._evaluation.checking.check import Check
from .._evaluation.comparison import Comparison
from .._evaluation.interaction.interaction import InteractionTest
from .._evaluation.resemblance import Resemblance
from .._inference.result import Fit
from .._mcmc.sample import Samples
from .._model.model import Model
from .._shooting.fit_motion import MotionFit
from .saving_codec import Decoder, Encoder

Savable = (
    Tracks
    | Model
    | Fit
    | MotionFit
    | Comparison
    | Check
    | InteractionTest
    | Resemblance
    | Samples
    | Tumble
)
# The header's `kind` for all but tracks, which have a layout of their own.
_KINDS = {
    Model: "model",
    Fit: "fit",
    MotionFit: "motion_fit",
    Comparison: "comparison",
    Check: "check",
    InteractionTest: "interaction_test",
    Resemblance: "resemblance",
    Samples: "samples",
    Tumble: "tumble",
}


def save(path: str | os.PathLike, item: Savable) -> None:
    """Write tracks, a model or a result to one file of arrays and JSON. It holds no code.

    A result is a `Fit`, `MotionFit`, `Comparison`, `Check`, `InteractionTest`, `Resemblance`,
    `Samples` or `Tumble`.

    Examples:
        >>> jb.save("ants.jaxbehav", jb.examples.ants())
    """
    if not isinstance(item, Tracks) and type(item) not in _KINDS:
        hint = " The path comes first." * isinstance(item, str | os.PathLike)
        raise InputError(
            "save takes a path, then Tracks, a Model or a result such as a Fit, not a "
            f"{type(item).__name__}.{hint}"
        )
    with writing(path) as writer:
        if isinstance(item, Tracks):
            saved_tracks.write_header(
                writer, item, saved_tracks.write_recordings(writer, item.recordings)
            )
        else:
            writer.header(_KINDS[type(item)], Encoder(writer).encode(item))


def load(
    path: str | os.PathLike,
    *,
    functions: Mapping[str, Callable[..., object]] | None = None,
    lazy: bool = False,
) -> Any:
    """Read the tracks, model or result that `save` or `simulate(out=...)` wrote.

    Args:
        functions: Your own functions, which a file cannot hold: a covariate's under its name, a
            law under "motion.STATE", and an entry function under "on_entry.STATE". An equinox
            module gets its saved parameters back.
        lazy: For tracks: read each recording from the file only when it is needed.

    Examples:
        >>> jb.save("ants.jaxbehav", jb.examples.ants())
        >>> jb.load("ants.jaxbehav").states
        ('stop', 'up', 'down')
    """
    reader = Reader(path)
    if reader.kind == saved_tracks.KIND:
        return saved_tracks.read_stored(reader, lazy)
    decoder = Decoder(reader, functions or {})
    with reader.guard():
        item = decoder.decode(reader.content)
        if type(item) not in _KINDS:
            raise ValueError("it holds neither a model nor a result")
    if decoder.missing:
        wanted = ", ".join(f"{name!r}: ..." for name in decoder.missing)
        raise InputError(
            f"{reader.path} uses functions of your own, which a file cannot hold. "
            f"Give them by name: jb.load(path, functions={{{wanted}}})."
        )
    return item
