"""The time budget as it was observed, for all the animals and for each value of each fact."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from .._rows.totals import missing
from ..plot._transitions import Diagram, observed_diagram
from .claims import Claims
from .experimental_design import Unit
from .study import focal_only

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


def _budget(claims: Claims, records: Sequence[pd.DataFrame], group: _Group) -> Budget:
    """`records` are the bouts and the switches."""
    chosen, fact, level, unit = group
    codes, plural = (0, "replicates") if unit is None else (unit.codes, unit.plural)
    members = claims.replicates.members[_MEMBER].assign(replicate=codes)[chosen]
    bouts, events = (table.merge(members, on=_MEMBER) for table in records)
    states = list(claims.tracks.states)
    time: Any = bouts.groupby(["replicate", "state"])["duration"].sum().unstack(fill_value=0)
    time = time.reindex(columns=states, fill_value=0.0).loc[lambda table: table.sum(axis=1) > 0]
    ends = pd.crosstab(events["replicate"], events["source"]).reindex_like(time).fillna(0)
    totals = time.sum().to_dict() | events.groupby(["source", "target"]).size().to_dict()
    return Budget(
        fact, level, plural, time, ends, observed_diagram(totals, states, claims.switches)
    )


def _groups(claims: Claims) -> Iterator[_Group]:
    replicates, levels = claims.replicates, claims.tracks.levels
    everyone = np.ones(len(replicates.members), bool)
    # Labels that may or may not be the same animals are no replicates to be sure of.
    may_be_same = claims.study.tracks.same_animals is None
    units = [u for u in replicates.units if not (may_be_same and u.term.same_animals)]
    dropped = claims.fit._dropped or {}
    is_part = any(missing(fact) in dropped for fact in replicates.tested)
    who = "the focal animals" if claims.study.has_focal_animals else "all animals"
    yield everyone, None, f"{who} that have the facts" if is_part else who, next(iter(units), None)
    skipped = {*(unit.term.name for unit in replicates.units), *claims.study.drop}
    for fact in (fact for fact in claims.study.facts if fact not in skipped):
        # A fact that cannot be tested has no replicates, and so no intervals.
        column, unit = replicates.members[fact].to_numpy(), replicates.tested.get(fact)
        values = np.unique(column[~np.isnan(column)])
        most = _MOST_LEVELS if fact in levels else 2 if unit is None else unit.count // 2
        for value in values if 1 < len(values) <= min(most, _MOST_LEVELS) else ():
            level = levels[fact][int(value)] if fact in levels else f"{value:g}"
            yield column == value, fact, level, unit


def budgets_of(claims: Claims) -> list[Budget]:
    tracks = focal_only(claims.tracks)
    records = tracks.bouts(), tracks.events()
    return [_budget(claims, records, group) for group in _groups(claims)]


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
