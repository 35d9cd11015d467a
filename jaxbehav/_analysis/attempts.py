"""Steps of the analysis that the data may not allow, and the warnings that they give."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from .._errors import InputError, JaxbehavWarning, SimulationError

Outcome = TypeVar("Outcome")


class Skipped(NamedTuple):
    reason: str


def attempt(step: Callable[[], Outcome]) -> Outcome | Skipped:
    """Only what the data do not allow is skipped. A fault of ours stays an error."""
    try:
        return step()
    except (InputError, SimulationError) as error:
        return Skipped(str(error))


@contextlib.contextmanager
def handling_warnings(handler: Callable[[str], object]) -> Iterator[None]:
    """Hand each of our warnings, from any thread, to `handler` instead of showing it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", JaxbehavWarning)
        warnings.showwarning = lambda warning, *_, **__: handler(warning.args[0])  # pyright: ignore
        yield
