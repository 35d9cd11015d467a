"""The checks of arguments that several plots take."""

from collections.abc import Iterable, Sequence
from typing import Any

from .._errors import InputError, listing
from .._model.model import Transition


def require(value: Any, kind: type, function: str, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"plot.{function} takes {source}, but got {type(value).__name__}.")


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def chosen_transitions(transitions: Any, known: Sequence[Transition]) -> list[Transition]:
    """One (source, target) or several, as a list. None is all that are known."""
    if transitions is None:
        return list(known)
    given = list(transitions) if _is_several(transitions) else [transitions]
    pairs = []
    for pair in given if given and all(map(_is_several, given)) else [given]:
        names = tuple(map(str, pair))
        if names not in known:
            raise InputError(
                f"There is no transition {names!r}. Give a (source, target) or a list of them, "
                f"from {listing(known)}."
            )
        pairs.append(names)
    return list(dict.fromkeys(pairs))
