"""The errors and the warning that jaxbehav raises, and the phrases they share."""

import contextlib
import contextvars
import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """A file, table, model or argument cannot be used. The message gives cause and remedy."""


class SimulationError(RuntimeError):
    """A simulation could not go on. The message gives the time, the animal and the cause."""


class JaxbehavWarning(UserWarning):
    """Data were dropped, or a result needs care."""


_quiet = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back our own warnings. Unlike `warnings.catch_warnings`, it spares other threads."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first line outside this package."""
    if _quiet.get():
        return
    package, level, frame = os.path.dirname(__file__), 1, inspect.currentframe()
    while frame and (frame.f_code.co_filename.startswith(package + os.sep)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxbehavWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    shown = [repr(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest if shown else "none"


def did_you_mean(name: object, known: Iterable[str]) -> str:
    """A sentence to append, with the nearest known name. It is empty if none is near."""
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The sentence for a name that does not exist, with the nearest one that does."""
    known = list(known)
    guess = did_you_mean(name, known)
    return f"There is no {kind} {name!r}.{guess} The choices are: {listing(known)}."


def require_positive(name: str, value: float) -> float:
    try:
        if 0 < float(value) < float("inf"):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a finite number above zero, but it is {value!r}.")


def require_count(name: str, value: int, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, but it is {value!r}.")
    return int(value)
