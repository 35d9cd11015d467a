"""What all the guesses share: one rule for rival columns, and the steps between rows.

Each candidate for a role gets a rank from its content. The best ones must agree, or the table is
refused. It is then read from the first candidate that agrees with them, in the order of names.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..tables.headers import Layout, Roles

Agree = Callable[[np.ndarray, np.ndarray], bool]

MOST_COLUMNS = 40


class ColumnCandidate(NamedTuple):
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
    candidates: Sequence[ColumnCandidate],
    agree: Agree,
    more_advice: str = "",
) -> ColumnCandidate:
    """The candidate to read `what` from. They come with the most usual name first."""
    best = max(candidates, key=lambda candidate: candidate.rank)

    def agrees(candidate: ColumnCandidate) -> bool:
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


def steps_of(values: np.ndarray, series: np.ndarray, lag: int = 1) -> np.ndarray:
    """The change since `lag` rows earlier in the same series, and NaN where there is none."""
    # The smaller the integers, the quicker the sort.
    order = np.argsort(series.astype(np.min_scalar_type(series.max(initial=0))), kind="stable")
    later, earlier = order[lag:], order[:-lag]
    steps = np.full(len(values), np.nan, np.result_type(values, float))
    with np.errstate(over="ignore", invalid="ignore"):
        steps[later] = np.where(
            series[later] == series[earlier], values[later] - values[earlier], np.nan
        )
    return steps


def series_of(frame: pd.DataFrame) -> np.ndarray:
    """For each row of a long table, a number that is shared by one animal in one recording."""
    return frame.groupby(["recording", "animal"], sort=False).ngroup().to_numpy()


def places_of(frame: pd.DataFrame) -> np.ndarray:
    """The positions of a long table as complex numbers, which are NaN if it has none."""
    if "x" not in frame or "y" not in frame:
        return np.full(len(frame), np.nan, complex)
    return frame["x"].to_numpy() + 1j * frame["y"].to_numpy()


def groupings(layout: Layout) -> Iterator[tuple[str, np.ndarray]]:
    """The unused columns that could name animals or recordings, with a code for each row."""
    table = layout.table
    for column in layout.unused()[:MOST_COLUMNS]:
        if not table.is_parsed(column):
            codes = table.distinct(column)[0]
        elif ((values := table.try_numbers(column)[0]) == np.trunc(values)).all():
            codes = pd.factorize(table.values(column))[0]
        else:
            continue
        if 0 < codes.max() < len(table) / 2:
            yield table.names[column], codes
