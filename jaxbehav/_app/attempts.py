"""A step of the report that cannot be done is recorded as skipped, with its reason."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .._errors import InputError, SimulationError

Result = TypeVar("Result")


class Skipped(NamedTuple):
    reason: str


def attempt(step: Callable[[], Result], traceback: bool) -> Result | Skipped:
    try:
        return step()
    except (InputError, SimulationError) as error:
        return Skipped(str(error))
    except Exception as error:
        if traceback:
            raise
        # The other parts of the report are still worth having.
        first = str(error).partition("\n")[0]
        return Skipped(f"It failed, through a fault in jaxbehav ({type(error).__name__}: {first}).")
