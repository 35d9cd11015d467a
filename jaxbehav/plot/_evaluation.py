"""The results of `check`, `compare` and `resemblance`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from .._evaluation.check import RESCALED_TIME, Check
from .._evaluation.compare import Comparison
from .._evaluation.resemblance import Resemblance, WeightedValues
from .._model.model import Transition
from . import _layout
from ._layout import (
    chosen_transitions,
    density_label,
    linked,
    plain,
    require,
    state_colors,
    unit_of,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TRANSITIONS, _MOST_QUANTILES = 8, 200
_LABELS = {"neighbor_distance": "distance to nearest neighbour", "alignment": "alignment (cosine)"}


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
        rows = counts.loc[(counts.source == source) & (counts.target == target)]
        if len(rows) > 1:
            _panel(ax, rows, levels, colors[target])
        else:
            _say(ax, f"{rows.observed.sum():,.0f} switch(es) in one bin,\nso no curve to draw")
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
        _layout.name_levels(lowest.xaxis, levels)


def _quantile_panel(ax: "Axes", residuals: np.ndarray) -> None:
    count = len(residuals)
    normal = np.linspace(-1, 1, min(count, _MOST_QUANTILES)) * scipy.stats.norm.isf(0.5 / count)
    ranks = np.unique((scipy.stats.norm.cdf(normal) * count).astype(int).clip(0, count - 1))
    order_statistic = scipy.stats.beta(ranks + 1, count - ranks)
    low, middle, high = (
        scipy.stats.norm.ppf(order_statistic.ppf(share)) for share in (0.025, 0.5, 0.975)
    )
    ax.fill_between(middle, low, high, color="0.88", linewidth=0)
    ax.plot(middle, np.sort(residuals)[ranks], ".", color="#0072B2", markersize=4)
    ax.set(xlabel="normal quantile", ylabel="pseudo-residual")


def _residual_panels(result: Check) -> "Figure":
    assert result.residuals is not None and result.autocorrelation is not None
    variables = list(result.table["variable"])
    figure = _layout.new_figure(7.5, 0.5 + 2.5 * len(variables))
    for variable, (left, right) in zip(
        variables, figure.subplots(len(variables), 2, squeeze=False), strict=True
    ):
        _quantile_panel(_layout.tidy(left), result.residuals[variable].dropna().to_numpy())
        left.set_title(plain(variable), loc="left")
        rows = result.autocorrelation[result.autocorrelation["variable"] == variable]
        right.fill_between(rows["lag"], -rows["limit"], rows["limit"], color="0.88", linewidth=0)
        right.bar(rows["lag"], rows["correlation"], 0.3, color="#0072B2")
        _layout.tidy(right).set(xlabel="lag (measurements)", ylabel="autocorrelation")
    _layout.footnote(figure, ["Grey: where 95% of the points lie if the model is right."])
    return figure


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
        return _residual_panels(result)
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
        ax = _layout.axis_or_new(None, 4.8, 1)
        ax.set_axis_off()
        seen = f"{result.table.observed.sum():,} in {len(known)} transition(s)"
        _say(ax, f"There are too few switches to check the model:\n{seen}.")
        return _layout.figure_of(ax)
    names = list(dict.fromkeys(result.tests.covariate))
    figure = _layout.new_figure(max(2.8 * len(names) + 0.7, 4.8), 2 * len(pairs) + 0.7)
    axes = figure.subplots(len(pairs), len(names), squeeze=False, sharey="row")
    for name, column in zip(names, axes.T, strict=True):
        _column(result, name, dict(zip(pairs, map(_layout.tidy, column), strict=True)))
    width = int(10 * figure.get_figwidth())
    for pair, ax in zip(pairs, axes[:, 0], strict=True):
        # The empty line is for the p-value.
        ax.set_title(plain(linked(pair, width=width), width) + "\n", fontsize="medium", loc="left")
        ax.set_ylabel("observed / expected", fontsize="small")
    _layout.make_room(figure, axes.flat)
    _layout.footnote(figure, remarks)
    return figure


def comparison(
    result: Comparison, *, versus: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Each model's held-out gain with its 95% interval, best first.

    The gain is over constant rates or the baseline, or else over the model `versus`. A point is
    hollow if its interval holds zero.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> models = {"line": jb.Model(jb.Linear("z")), "steps": jb.Model(jb.Tiles("z", 2))}
        >>> ax = jb.plot.comparison(jb.compare(models, tracks, splits=20, key=0))
    """
    require(result, Comparison, "comparison", "the result of jb.compare")
    table = result.differences(versus)
    labels, rows = [plain(name, 40) for name in table.index], np.arange(len(table))
    ax = _layout.axis_or_new(ax, 7, 1.2 + _layout.rows_height(labels))
    ax.axvline(0, color="0.7", linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"], color="0.15")
    faces = np.where((table["lower"] > 0) | (table["upper"] < 0), "0.15", "white")
    ax.scatter(table["bits_per_event"], rows, c=list(faces), edgecolors="0.15", zorder=3)
    _layout.name_rows(ax, labels)
    baseline = result._reference if versus is None else versus
    ax.set_xlabel(plain(linked(["held-out gain (bits per switch)", baseline], "over", 52), 52))
    return ax


def _edges(name: str, real: WeightedValues, simulated: WeightedValues) -> np.ndarray:
    if name in ("turn_angle", "alignment"):
        return np.linspace(-1, 1, 31) * (np.pi if name == "turn_angle" else 1)
    low = min(0.0, real.values.min(), simulated.values.min())
    high = max(
        np.quantile(s.values, 0.98, weights=s.weights, method="inverted_cdf")
        for s in (real, simulated)
    )
    width = (high - low) / 29 or 1.0
    if name == "bout_duration":
        # Real durations are whole frames, so a bin must hold a whole number of them.
        frame = real.values.min()
        counts = real.values / frame if frame > 0 else np.array([0.5])
        if np.median(np.abs(counts - counts.round())) < 0.05 and counts.min() < counts.max():
            width, low = np.ceil(width / frame) * frame, -frame / 2
    return np.arange(low, high + width, width)


def resemblance(result: Resemblance) -> "Figure":
    """The real and the simulated distribution of each statistic of `jb.resemblance`.

    The axes end at the 98th percentile. The distances in the titles count the tails too.

    Examples:
        >>> pair = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
        >>> fish = jb.simulate(jb.examples.fish(), pair, duration=60, dt=0.04, key=0)
        >>> figure = jb.plot.resemblance(jb.resemblance(fish.select(end=30), fish.select(start=30)))
    """
    require(result, Resemblance, "resemblance", "the result of jb.resemblance(real, simulated)")
    figure, axes = _layout.panel_grid([1] * len(result.real), 3.3)
    for ax, name in zip(axes, result.real, strict=True):
        unit, distance = (result.table[column].to_dict()[name] for column in ("unit", "distance"))
        samples = result.real[name], result.simulated[name]
        edges = _edges(name, *samples)
        real, simulated = (
            np.histogram(s.values, edges, weights=s.weights)[0] / s.weights.sum() / np.diff(edges)
            for s in samples
        )
        ax.stairs(real, edges, fill=True, color="0.75", label="real")
        ax.stairs(simulated, edges, color="black", linewidth=1.4, label="simulated")
        label = _LABELS.get(name, name.replace("_", " "))
        ax.set(xlabel=with_unit(label, unit), ylabel=density_label(unit))
        title = f"distance {distance:.2f} SD" if np.isfinite(distance) else "real values never vary"
        yardstick = dict(result.table.get("yardstick", {})).get(name, np.nan)
        title += f"; real halves {yardstick:.2f}" if np.isfinite(yardstick) else ""
        ax.set_title(title, fontsize="medium")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)
    return figure
