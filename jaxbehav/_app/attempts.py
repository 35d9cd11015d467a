"""A step of the report that cannot be done is recorded as skipped, with its reason."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from .._errors import InputError, SimulationError

Result = TypeVar("Result")


class Skipped(NamedTuple):
    reason: str


def attempt(step: Callable[[], Result]) -> Result | Skipped:
    """Only what the data do not allow is skipped. A fault of ours stays an error."""
    try:
        return step()
    except (InputError, SimulationError) as error:
        return Skipped(str(error))
