"""Observed against expected switches."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._evaluation.checking.check import RESCALED_TIME, Check
from .._model.model import Transition
from . import _layout as layout
from ._arguments import chosen_transitions, require
from ._colors import state_colors
from ._hidden import residual_panels
from ._text import linked, plain, unit_of, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TRANSITIONS = 8


def _say(ax: "Axes", text: str) -> None:
    ax.text(0.5, 0.5, text, ha="center", va="center", color="0.3", transform=ax.transAxes)


def _panel(ax: "Axes", counts: pd.DataFrame, levels: list[str], color: str) -> None:
    ratio, lower, upper = (counts[c] / counts.expected for c in ("observed", "lower", "upper"))
    if levels:
        at = pd.Categorical(counts.level, levels).codes
        ax.bar(at, upper - lower, 0.8, lower, color="0.88")
    else:
        at = counts.center.to_numpy()
        ax.fill_between(at, lower, upper, color="0.88", linewidth=0)
        ax.locator_params(axis="x", nbins=4)
    ax.use_sticky_edges = False
    ax.axhline(1, color="0.4", linewidth=0.8)
    ax.plot(at, ratio, "o", color=color, markersize=4.5, mec="0.2", mew=0.4)


def _column(result: Check, name: str, axes: dict[Transition, "Axes"]) -> None:
    """The panels of one covariate. They share their levels, which the lowest one names."""
    colors = state_colors(result._states)
    counts = result.counts.loc[(result.counts.covariate == name) & (result.counts.expected > 0)]
    tests = result.tests.loc[result.tests.covariate == name]
    p_values = tests.set_index(["source", "target"]).p_value
    levels = list(dict.fromkeys(counts.level.dropna()))
    for (source, target), ax in axes.items():
        own = counts.loc[(counts.source == source) & (counts.target == target)]
        if len(own) > 1:
            _panel(ax, own, levels, colors[target])
        else:
            _say(ax, f"{own.observed.sum():,.0f} switch(es) in one bin,\nso no curve to draw")
            ax.set_xticks([])
        p = p_values.get((source, target), np.nan)
        title = "not tested" if np.isnan(p) else "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"
        ax.set_title(title, fontsize="small", loc="right")
        if levels:
            ax.set(xlim=(-0.6, len(levels) - 0.4), xticks=[])
    lowest, unit = list(axes.values())[-1], "expected switches"
    if name != RESCALED_TIME:
        unit = unit_of(result._covariates[name], *result._units)
    lowest.set_xlabel(with_unit(name, unit))
    if levels:
        layout.name_levels(lowest.xaxis, levels)


def check(result: Check, *, transitions: Any = None) -> "Figure":
    """Observed over expected switches: a row for each transition, a column for each covariate.

    If the model is right, 95% of the points lie in the grey bands. With hidden states it shows
    each measurement's pseudo-residuals: their quantiles, and their autocorrelation.

    Args:
        transitions: A (source, target), or a list of them. By default, the eight that fit least
            well, of those with enough switches to test.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> fit = jb.fit(jb.Model(jb.Linear("z")), tracks)
        >>> figure = jb.plot.check(jb.check(fit, tracks))
    """
    require(result, Check, "check", "the result of jb.check(fit, tracks)")
    if result.residuals is not None:
        return residual_panels(result)
    known = list(zip(result.table.source, result.table.target, strict=True))
    pairs, p_values = chosen_transitions(transitions, known), result.table.p_value.to_numpy()
    remarks = ["Grey: where 95% of the points lie if the model is right."]
    if transitions is None:
        tested = int(np.isfinite(p_values).sum())
        worst = np.argsort(p_values, kind="stable")[: min(tested, _MOST_TRANSITIONS)]
        pairs = [known[index] for index in sorted(worst)]
        left_out = {"fit better": tested - len(pairs), "have too few switches": len(known) - tested}
        remarks += [f"Not shown: {n} transition(s) that {why}." for why, n in left_out.items() if n]
    if not pairs:
        ax = layout.axis_or_new(None, 4.8, 1)
        ax.set_axis_off()
        seen = f"{result.table.observed.sum():,} in {len(known)} transition(s)"
        _say(ax, f"There are too few switches to check the model:\n{seen}.")
        return layout.figure_of(ax)
    names = list(dict.fromkeys(result.tests.covariate))
    figure = layout.new_figure(max(2.8 * len(names) + 0.7, 4.8), 2 * len(pairs) + 0.7)
    axes = figure.subplots(len(pairs), len(names), squeeze=False, sharey="row")
    for name, column in zip(names, axes.T, strict=True):
        _column(result, name, dict(zip(pairs, map(layout.tidy, column), strict=True)))
    width = int(10 * figure.get_figwidth())
    for pair, ax in zip(pairs, axes[:, 0], strict=True):
        # The empty line is for the p-value.
        ax.set_title(plain(linked(pair, width=width), width) + "\n", fontsize="medium", loc="left")
        ax.set_ylabel("observed / expected", fontsize="small")
    layout.make_room(figure, axes.flat)
    layout.footnote(figure, remarks)
    return figure
