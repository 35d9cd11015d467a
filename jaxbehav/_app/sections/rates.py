"""The rates along each variable, and the switches that they rest on."""

from typing import NamedTuple

import pandas as pd

from ... import plot
from ...plot._layout import figure_of
from ...plot._scales import bases_of
from ..analysis import Analysis
from ..attempts import Skipped, attempt
from ..clock import Clock, clock_of
from ..exhibits import Picture, Table, by_transition, picture, table
from ..findings import Finding
from ..page import Section, section
from ..variables import Variable
from ..wording import figure

_MOST_CURVES = 12
_MEANINGS = {
    "wall_distance": "It is positive with the wall on the right.",
    "bearing": "Zero is straight ahead, and positive angles are to the left.",
    "alignment_range": (
        "The sine of the relative heading, times a nearness that is zero at the usual distance. It "
        "is positive for a near neighbour that heads left, and for a far one that heads right."
    ),
    "relative_heading": "Zero is parallel; at positive angles the neighbour heads to the left.",
}


class Effect(NamedTuple):
    heading: str
    finding: Finding
    curves: Picture | Skipped
    ratios: Table | None


def _above_one(rows: pd.DataFrame) -> pd.DataFrame:
    """Each ratio is turned as the sentences turn it."""
    turned = rows.assign(at=rows["versus"], versus=rows["at"], ratio=1 / rows["ratio"])
    turned = turned.assign(lower=1 / rows["upper"], upper=1 / rows["lower"])
    return rows.mask((rows["ratio"] < 1) & ~rows["to_control"].astype(bool), turned, axis=0)


def _ratios(rows: pd.DataFrame) -> Table:
    rows = _above_one(rows)
    ends = zip(rows["lower"], rows["upper"], strict=True)
    intervals = ["–" if pd.isna(a) else f"{figure(a)} to {figure(b)}" for a, b in ends]
    shown = by_transition(rows).filter(["transition", "at", "versus", "ratio"])
    shown = shown.assign(**{"95% interval": intervals, "adjusted p": rows["p_adjusted"]})
    return table(shown.rename(columns={"at": "rate"}))


def _curves(analysis: Analysis, name: str, totals: pd.DataFrame) -> Picture:
    fit, busiest = analysis.inquiry.fit, totals.nlargest(_MOST_CURVES, "switches").sort_index()
    pairs = zip(busiest["source"], busiest["target"], strict=True)
    pairs = [pair for pair in pairs if bases_of(fit, pair, name)]
    unsigned = name == "wall_distance" and not analysis.study.turns
    caption = (
        f"The rates along {name}, on a log scale. {'' if unsigned else _MEANINGS.get(name, '')}"
    )
    if len(totals) > _MOST_CURVES:
        caption += f" Only the {len(pairs)} commonest transitions are drawn; rates.csv has all."
    curves = figure_of(plot.rates(fit, name, transitions=pairs, average_over=analysis.averages))
    clock_of(analysis.study).relabel_rates(curves)
    return picture(curves, caption)


def _effect(
    analysis: Analysis, variable: Variable, finding: Finding, totals: pd.DataFrame
) -> Effect:
    name, contrasts = variable.name, analysis.inquiry.contrasts
    rows = contrasts.loc[contrasts["variable"] == name]
    in_words = name == variable.phrase or " " in name
    return Effect(
        name if in_words else f"{name}: {variable.phrase}",
        finding,
        attempt(lambda: _curves(analysis, name, totals)),
        _ratios(rows) if len(rows) else None,
    )


def _exposures(totals: pd.DataFrame, clock: Clock) -> Table:
    shown, time = by_transition(totals).filter(["transition", "switches"]), totals["exposure"]
    shown[f"time in the source state ({clock.name})"] = time / clock.length
    shown[f"mean rate ({clock.per})"] = shown["switches"] / time * clock.length
    return table(shown)


def rates(analysis: Analysis) -> Section:
    fit, variables = analysis.inquiry.fit, {v.name: v for v in analysis.inquiry.variables}
    totals = fit.counts().query("term == 'intercept'")
    effects = [
        _effect(analysis, variables[finding.variable], finding, totals)
        for finding in sorted(analysis.findings, key=lambda finding: not finding.claimed)
        if finding.variable in variables
    ]
    return section(
        "Rates",
        "rates",
        constant=not variables,
        hidden=analysis.study.is_hidden,
        effects=effects,
        exposures=_exposures(totals, clock_of(analysis.study)),
    )
