"""The share of the time in each state, overall and by each fact."""

import itertools
from typing import NamedTuple

import pandas as pd

from .. import pictures
from ..analysis import Analysis
from ..attempts import Skipped, attempt
from ..budgets import Budget, budget_table
from ..clock import clock_of
from ..exhibits import Picture, Table, table
from ..page import Section, section


class Breakdown(NamedTuple):
    heading: str
    diagrams: Picture | Skipped
    shares: Table


def _ranges(frame: pd.DataFrame, name: str, scale: float) -> list[str]:
    rows = scale * frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(dtype=float)
    texts = [
        [f"{float(f'{value:.3g}'):,g}" if value >= 0 else "–" for value in row] for row in rows
    ]
    return [mean if low == "–" else f"{mean} ({low} to {high})" for mean, low, high in texts]


def _breakdown(analysis: Analysis, budgets: list[Budget]) -> Breakdown:
    fact, frame = budgets[0].fact, budget_table(budgets)
    clock = clock_of(analysis.study)
    columns = {"value": frame["level"]} if fact else {}
    columns |= {"state": frame["state"], "share of time (%)": _ranges(frame, "share", 100)}
    columns |= {f"mean bout ({clock.name})": _ranges(frame, "bout", 1 / clock.length)}
    return Breakdown(
        f"By {fact}" if fact else budgets[0].level.capitalize(),
        attempt(lambda: pictures.diagrams(analysis.study, budgets)),
        table(pd.DataFrame(columns | {budgets[0].plural: frame["replicates"]})),
    )


def time_budget(analysis: Analysis) -> Section:
    by_fact = itertools.groupby(analysis.budgets, lambda budget: budget.fact)
    breakdowns = [_breakdown(analysis, list(budgets)) for _, budgets in by_fact]
    return section(
        "Time budget", "time_budget", breakdowns=breakdowns, hidden=analysis.study.is_hidden
    )
