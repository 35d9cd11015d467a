"""What animals draw on entering a state, along each covariate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._inference.result import Fit
from .._model.model import Transition
from . import _layout as layout
from ._arguments import require
from ._colors import state_colors
from ._scales import Scale, bases_of, scale_of
from ._slices import held
from ._text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _panels(draws: Fit, at: Mapping[str, Any]) -> dict[str, dict[str, list[Transition]]]:
    """By parameter and covariate, the states and parameters whose terms read it."""
    found: dict[str, dict[str, list[Transition]]] = {}
    for owner in draws.model.transitions:
        for name in (name for name in held(draws, owner) if name not in at):
            found.setdefault(owner[1], {}).setdefault(name, []).append(owner)
    return found


def _band(ax: "Axes", scale: Scale, table: pd.DataFrame, color: str) -> Any:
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
    if draws is None or not (panels := _panels(draws, at)):
        raise InputError("No parameter in this fit's on_entry depends on a covariate to draw.")
    figure, axes = layout.panel_grid([len(own) for own in panels.values()])
    colors, handles = state_colors(fit._states or fit.model.states), {}
    usual = {k: v for owner in draws.model.transitions for k, v in held(draws, owner).items()}
    each = ((name, *item) for name, own in panels.items() for item in own.items())
    for ax, (parameter, covariate, owners) in zip(axes, each, strict=True):
        for owner in owners:
            scale = scale_of(draws, owner, bases_of(draws, owner, covariate), 160)
            table = fit.entries(usual | held(draws, owner) | at | {covariate: scale.values})
            own = table[(table["state"] == owner[0]) & (table["name"] == parameter)]
            handles[owner[0]] = _band(ax, scale, pd.DataFrame(own), colors[owner[0]])
            scale.dress(ax.xaxis)
        ax.set_ylabel(plain(parameter))
    layout.legend(figure, handles, loc="outside upper center", ncols=len(handles))
    layout.footnote(figure, ["The other covariates are held at their medians."] * (len(usual) > 1))
    layout.make_room(figure, axes)
    return figure
