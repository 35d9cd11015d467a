"""The time budget as it was observed, for all the animals and for each value of each fact."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ..plot._transitions import Diagram, observed
from .inquiry import Inquiry
from .replicates import Unit

_MEMBER = ["recording", "animal"]
_MOST_LEVELS = 8
# Which members belong to a budget, its fact and level, and its replicates.
_Group = tuple[np.ndarray, str | None, str, Unit | None]


class Budget(NamedTuple):
    """Of the animals for which `fact` is `level`, or of all.

    Attributes:
        plural: What its replicates are.
        time, ends: Replicates × states: the time in each, and the bouts that were seen to end.
    """

    fact: str | None
    level: str
    plural: str
    time: pd.DataFrame
    ends: pd.DataFrame
    diagram: Diagram

    @property
    def shares(self) -> pd.DataFrame:
        return self.time.div(self.time.sum(axis=1), axis=0)


def _budget(inquiry: Inquiry, records: Sequence[pd.DataFrame], group: _Group) -> Budget:
    """`records` are the bouts and the switches."""
    chosen, fact, level, unit = group
    codes, plural = (0, "replicates") if unit is None else (unit.codes, unit.plural)
    members = inquiry.replicates.members[_MEMBER].assign(replicate=codes)[chosen]
    bouts, events = (table.merge(members, on=_MEMBER) for table in records)
    states = list(inquiry.tracks.states)
    time: Any = bouts.groupby(["replicate", "state"])["duration"].sum().unstack(fill_value=0)
    time = time.reindex(columns=states, fill_value=0.0).loc[lambda table: table.sum(axis=1) > 0]
    ends = pd.crosstab(events["replicate"], events["source"]).reindex_like(time).fillna(0)
    totals = time.sum().to_dict() | events.groupby(["source", "target"]).size().to_dict()
    return Budget(fact, level, plural, time, ends, observed(totals, states, inquiry.switches))


def _groups(inquiry: Inquiry) -> Iterator[_Group]:
    replicates, levels = inquiry.replicates, inquiry.tracks.levels
    everyone = np.ones(len(replicates.members), bool)
    # Labels that may or may not be the same animals are no replicates to be sure of.
    doubted = inquiry.study.tracks.same_animals is None
    units = [u for u in replicates.units if not (doubted and u.term.same_animals)]
    dropped = inquiry.fit._dropped or {}
    is_part = any(f"with {fact!r} missing" in dropped for fact in replicates.tested)
    yield everyone, None, "all animals" + " that have the facts" * is_part, next(iter(units), None)
    groupings = {unit.term.name for unit in replicates.units}
    for fact in (fact for fact in inquiry.study.facts if fact not in groupings):
        # A fact that cannot be tested has no replicates, and so no intervals.
        column, unit = replicates.members[fact].to_numpy(), replicates.tested.get(fact)
        values = np.unique(column[~np.isnan(column)])
        most = _MOST_LEVELS if fact in levels else 2 if unit is None else unit.count // 2
        for value in values if 1 < len(values) <= min(most, _MOST_LEVELS) else ():
            level = levels[fact][int(value)] if fact in levels else f"{value:g}"
            yield column == value, fact, level, unit


def budgets_of(inquiry: Inquiry) -> list[Budget]:
    records = inquiry.tracks.bouts(), inquiry.tracks.events()
    return [_budget(inquiry, records, group) for group in _groups(inquiry)]


def _mean_with_margin(values: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Student's 95% interval over the replicates."""
    return values.mean(), values.sem() * scipy.stats.t.ppf(0.975, values.count() - 1)


def _ratio_with_margin(top: pd.DataFrame, bottom: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The ratio of the totals, and the margin of its logarithm by the delta method."""
    ratio = (top.sum() / bottom.sum()).where(bottom.sum() > 0)
    return ratio, _mean_with_margin(top / top.mean() - bottom / bottom.mean())[1]


def budget_table(budgets: Sequence[Budget]) -> pd.DataFrame:
    """The mean share over the replicates, and all their time in a state over its ended bouts."""
    tables = []
    for budget in budgets:
        share, margin = _mean_with_margin(budget.shares)
        bout, log_margin = _ratio_with_margin(budget.time, budget.ends)
        columns: dict[str, Any] = {
            "fact": budget.fact,
            "level": budget.level,
            "replicates": len(budget.time),
            "state": share.index,
            "share": share,
            "share_lower": (share - margin).clip(0),
            "share_upper": (share + margin).clip(0, 1),
            "bout": bout,
            "bout_lower": bout * np.exp(-log_margin),
            "bout_upper": bout * np.exp(log_margin),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
