"""The claimed variables, ranked by their gain on held-out time."""

import pandas as pd

from ..analysis import Analysis
from ..clock import clock_of
from ..exhibits import Table, table
from ..page import Section, section


def _with_ranges(gains: pd.DataFrame, kind: str) -> list[str]:
    ends = gains[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy()
    return [f"{a:.3f} ({b:.3f} to {c:.3f})".replace("-", "−") for a, b, c in ends]


def _ranking(analysis: Analysis) -> Table | None:
    gains = analysis.gains
    if gains is None:
        return None
    gains = gains.loc[gains.index.isin(analysis.inquiry.claimed)]
    columns = {
        "variable": gains.index,
        "gain alone (bits a switch)": _with_ranges(gains, "alone"),
        "gain on top of the others": _with_ranges(gains, "added"),
    }
    return table(pd.DataFrame(columns)) if len(gains) else None


def prediction(analysis: Analysis) -> Section:
    clock = clock_of(analysis.study)
    return section(
        "Held-out prediction",
        "prediction",
        comparison=analysis.comparison,
        ranking=_ranking(analysis),
        segment=f"{round(analysis.segment / clock.length, 3):g} {clock.name}",
        splits=analysis.settings.splits,
    )
