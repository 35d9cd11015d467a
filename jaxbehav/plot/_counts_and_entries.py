"""What a fit holds besides its rates: the switches and exposure, and the draws of `on_entry`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inference.result import Fit
from .._model.categories import Random
from .._model.model import Transition, owner_of, sharers
from . import _layout
from ._layout import chosen_transitions, linked, plain, require, state_colors, with_unit
from ._slices import AxisScale, bases_in_rate, scale_of, usual_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 120


def _count_ticks(label: str) -> Any:
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(5, steps=[1, 2, 5, 10], integer=label == "switches")


def _draw_counts(
    ax: "Axes", scales: list[AxisScale], values: np.ndarray, label: str, color: str
) -> None:
    if len(scales) == 1:
        widths = np.diff(scales[0].edges)
        ax.bar(scales[0].centers, values, widths, color=color, edgecolor="white", linewidth=0.5)
        ax.set(ylabel=label, ylim=(0, None))
        ax.yaxis.set_major_locator(_count_ticks(label))
    else:
        edges = (scale.edges for scale in scales)
        mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(values.T), cmap="cividis", vmin=0)
        ax.figure.colorbar(mesh, ax=ax, label=label, ticks=_count_ticks(label))
        scales[1].dress(ax.yaxis)
    scales[0].dress(ax.xaxis)


def _draw_totals(fit: Fit, slots: list[Any], names: dict[Any, str], exposure: str) -> "Figure":
    colors = state_colors(fit._states or fit.model.states)
    labels = [plain(n, 40) for n in names.values()]
    figure = _layout.new_figure(8, 1.2 + _layout.rows_height(labels))
    axes = figure.subplots(1, 2, sharey=True)
    first = {slot.owner: (p, slot.columns.start) for p, slot in slots if not slot.part.factors}
    for row, owner in enumerate(names):
        posterior, column = first[owner]
        axes[0].barh(row, posterior.switches[column], color=colors[owner[1]])
        axes[1].barh(row, posterior.exposure[column], color=colors[owner[0]])
    _layout.name_rows(axes[0], labels)
    axes[0].xaxis.set_major_locator(_count_ticks("switches"))
    for ax, label in zip(axes, ("switches", exposure), strict=True):
        _layout.tidy(ax).set_xlabel(label)
    _layout.footnote(
        figure, ["Switches have the colour of the target, and exposure of the source."]
    )
    return figure


def counts(fit: Fit, *, transitions: Any = None) -> "Figure":
    """The time spent (exposure) and the switches in each tile or level of a fit.

    A product of three or more tilings is summed over all but the first two. A fit without tiles
    or factors shows the totals of each transition.

    Args:
        transitions: A (source, target), or a list of them. By default, all.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> figure = jb.plot.counts(jb.fit(jb.Model(jb.Tiles("z", 2)), tracks))
    """
    require(fit, Fit, "counts", "the result of jb.fit")
    pairs = chosen_transitions(transitions, fit.model.transitions)
    owners = [owner_of(fit.model, pair)[0] for pair in pairs]
    names = {
        owner: ",\n".join(linked(pair) for pair, _ in sharers(fit.model, owner)) for owner in owners
    }
    slots = [(posterior, slot) for posterior, slot in fit._slots() if slot.owner in names]
    colors, remarks = state_colors(fit._states or fit.model.states), []
    exposure_label = with_unit("exposure", fit.model.time_unit)
    groups: dict[Any, list[Any]] = {}
    for posterior, (owner, part, columns, _) in slots:
        if not part.factors or any(
            not b.is_discrete or isinstance(b, Random) for b in part.factors
        ):
            continue
        scales = [scale_of(fit, owner, [basis], 2) for basis in part.factors[:2]]
        switches, exposure = (
            values[columns].reshape(part.shape).sum(axis=tuple(range(2, len(part.shape))))
            for values in (posterior.switches, posterior.exposure)
        )
        blank = np.where((exposure > 0) | (switches > 0), 0.0, np.nan)
        sources = dict.fromkeys(pair[0] for pair, _ in sharers(fit.model, owner))
        first = f"in {', '.join(sources)}", scales, exposure + blank, exposure_label, owner[0]
        key = part.label, first[0], exposure.tobytes(), *(s.edges.tobytes() for s in scales)
        groups.setdefault(key, [first]).append(
            (names[owner], scales, switches + blank, "switches", owner[1])
        )
        remarks += [f"Summed over {basis.name}." for basis in part.factors[2:]]
        if part.is_pair:
            remarks.append("Each neighbour counts once.")
    if not groups:
        return _draw_totals(fit, slots, names, exposure_label)
    panels = [panel for group in groups.values() for panel in group]
    if len(panels) > _MOST_PANELS:
        raise InputError(f"This needs {len(panels)} panels. Choose some with transitions=.")
    figure, axes = _layout.panel_grid([len(group) for group in groups.values()])
    for ax, (title, scales, values, label, state) in zip(axes, panels, strict=True):
        _draw_counts(ax, scales, values, label, colors[state])
        ax.set_title(plain(title), fontsize="medium")
    _layout.make_room(figure, axes)
    _layout.footnote(figure, remarks)
    return figure


def _entry_panels(draws: Fit, at: Mapping[str, Any]) -> dict[str, dict[str, list[Transition]]]:
    """By parameter and covariate, the states and parameters whose terms read it."""
    panels: dict[str, dict[str, list[Transition]]] = {}
    for owner in draws.model.transitions:
        for name in (name for name in usual_values(draws, owner) if name not in at):
            panels.setdefault(owner[1], {}).setdefault(name, []).append(owner)
    return panels


def _band(ax: "Axes", scale: AxisScale, table: pd.DataFrame, color: str) -> Any:
    x, values = scale.centers, table[["estimate", "lower", "upper"]].to_numpy(float).T
    values = np.where(np.isfinite(values), values, np.nan)
    if scale.kind == "levels":
        ax.vlines(x, *values[1:], color=color)
        return ax.plot(x, values[0], "o", color=color, markersize=5)[0]
    if scale.kind == "tiles":
        x, values = np.repeat(scale.edges, 2)[1:-1], np.repeat(values, 2, axis=1)
    ax.fill_between(x, *values[1:], color=color, alpha=0.2, linewidth=0)
    return ax.plot(x, values[0], color=color)[0]


def entries(fit: Fit, *, at: Mapping[str, Any] | None = None) -> "Figure":
    """Each parameter of `on_entry` that is a term, along each of its covariates, with 95% bands.

    Args:
        at: Values at which to hold covariates, which then get no panel. The others are held at
            their medians on entry to the state.

    Examples:
        >>> from jaxbehav.distributions import Normal
        >>> rates = {("rest", "hop"): jb.Intercept(0.0), ("hop", "rest"): jb.Intercept(0.0)}
        >>> draws = {"hop": {"x": Normal(mean=jb.Linear("x", coef=-0.5), sd=1.0)}}
        >>> model, start = jb.Model(rates, on_entry=draws), {"state": "rest", "x": 0}
        >>> hops = jb.fit(model, jb.simulate(model, start, duration=2000, dt=1, key=0))
        >>> figure = jb.plot.entries(hops)
    """
    require(fit, Fit, "entries", "the result of jb.fit")
    draws, at = fit._draws, dict(at or {})
    if draws is None or not (panels := _entry_panels(draws, at)):
        raise InputError("No parameter in this fit's on_entry depends on a covariate to draw.")
    figure, axes = _layout.panel_grid([len(group) for group in panels.values()])
    colors, handles = state_colors(fit._states or fit.model.states), {}
    usual = {
        k: v for owner in draws.model.transitions for k, v in usual_values(draws, owner).items()
    }
    each = ((name, *item) for name, group in panels.items() for item in group.items())
    for ax, (parameter, covariate, owners) in zip(axes, each, strict=True):
        for owner in owners:
            scale = scale_of(draws, owner, bases_in_rate(draws, owner, covariate), 160)
            table = fit.entries(usual | usual_values(draws, owner) | at | {covariate: scale.values})
            rows = table[(table["state"] == owner[0]) & (table["name"] == parameter)]
            handles[owner[0]] = _band(ax, scale, pd.DataFrame(rows), colors[owner[0]])
            scale.dress(ax.xaxis)
        ax.set_ylabel(plain(parameter))
    _layout.legend(figure, handles, loc="outside upper center", ncols=len(handles))
    if len(usual) > 1:
        _layout.footnote(figure, ["The other covariates are held at their medians."])
    _layout.make_room(figure, axes)
    return figure
