"""The one rule for columns that could play the same role.

Every candidate gets a rank from its content. The best ones must agree, or the table is refused.
The table is then read from the first candidate that agrees with them, in the order of names.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..tables.headers import Layout, Roles

Agree = Callable[[np.ndarray, np.ndarray], bool]


class Candidate(NamedTuple):
    """Columns that could play a role.

    Attributes:
        roles: The columns of each role, if it wins.
        rank: How well its content and its name bear it out. Higher is better.
        reading: What it says about each row.
    """

    roles: Roles
    rank: tuple[int, ...]
    reading: np.ndarray


def choose(
    layout: Layout,
    what: str,
    candidates: Sequence[Candidate],
    agree: Agree,
    more_advice: str = "",
) -> Candidate:
    """The candidate to read `what` from. They come with the most usual name first."""
    best = max(candidates, key=lambda candidate: candidate.rank)

    def agrees(candidate: Candidate) -> bool:
        return candidate is best or agree(best.reading, candidate.reading)

    if rivals := [c for c in candidates if c.rank == best.rank and not agrees(c)]:
        ways = " or ".join(layout.advice(**c.roles) for c in [best, *rivals[:3]])
        problem = f"Several columns could give {what}, and they disagree."
        raise InputError(f"{problem} Choose with {ways}.{more_advice}")
    return next(filter(agrees, candidates))


def same_groups(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns of codes from 0 sort the rows into the same groups."""
    pairs = np.unique(one * (other.max() + 1) + other)
    return len(pairs) == one.max() + 1 == other.max() + 1
