"""The ethologist's diagram: states sized by time, and arrows by rate."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data.wording import time_step
from .._errors import InputError
from .._inference.result import Fit
from .._model.model import Transition
from . import _layout
from ._layout import plain, require, state_colors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELLED = 12
_WIDEST, _THINNEST = 7.0, 0.5


class Diagram(NamedTuple):
    """Each state's share of the time, and each transition's rate."""

    shares: Mapping[str, float]
    rates: Mapping[Transition, float]


def observed_diagram(totals: Mapping[Any, float], states: Any, pairs: Any) -> Diagram:
    """From the time in each state and the switches of each transition."""
    time = {state: totals.get(state, 0.0) for state in states}
    rates = {pair: totals.get(pair, 0) / time[pair[0]] for pair in pairs if time[pair[0]] > 0}
    return Diagram({state: spent / sum(time.values()) for state, spent in time.items()}, rates)


def _totals(fit: Fit) -> Mapping[Any, float]:
    if fit._totals is None:
        raise InputError("This saved fit lacks the time in each state. Give at=, or refit it.")
    return fit._totals


def _held_at(fit: Fit, at: Mapping[str, Any]) -> Diagram:
    budget, rates = fit.budget(at), fit.rates(at)
    if len(budget) > len(fit.model.states):
        raise InputError("plot.transitions takes one value for each covariate of at.")
    pairs = zip(rates["source"], rates["target"], strict=True)
    return Diagram(
        dict(zip(budget["state"], budget["share"], strict=True)),
        dict(zip(pairs, rates["rate"], strict=True)),
    )


def _arrow(ax: "Axes", ends: Any, radii: Any, width: float, color: str) -> np.ndarray:
    """A bow from the rim of one circle to that of another. The result is a place for its label."""
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    start, end = ends
    along = (end - start) / np.linalg.norm(end - start)
    side = np.array([-along[1], along[0]])
    outwards, inwards = 0.93 * along + 0.37 * side, -0.93 * along + 0.37 * side
    start, end = start + (radii[0] + 0.03) * outwards, end + (radii[1] + 0.04) * inwards
    control = (start + end) / 2 + 0.12 * np.linalg.norm(end - start) * side
    path = Path([start, control, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
    style = f"simple,tail_width={width},head_width={5 + 1.6 * width},head_length={7 + width}"
    ax.add_patch(FancyArrowPatch(path=path, arrowstyle=style, color=color, linewidth=0))
    return 0.36 * start + 0.48 * control + 0.16 * end


def draw_diagram(ax: "Axes", diagram: Diagram, colors: Mapping[str, str], fastest: float) -> None:
    """`fastest` is the rate of the widest arrow, which diagrams side by side must share."""
    from matplotlib.patches import Circle

    count = len(diagram.shares)
    angles = (np.pi if count == 2 else np.pi / 2) - 2 * np.pi * np.arange(count) / count
    places = dict(zip(diagram.shares, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    largest = min(0.55, 0.95 * np.sin(np.pi / max(count, 2)))
    radii = {s: max(largest * np.nan_to_num(x) ** 0.5, 0.02) for s, x in diagram.shares.items()}
    for state, share in diagram.shares.items():
        ax.add_patch(Circle(tuple(places[state]), radii[state], color=colors[state], zorder=2))
        away = np.array([0, -1.0]) if count == 2 else places[state].round(6)
        x, y = places[state] + (radii[state] + 0.07) * away
        percent = f"{100 * share:.2g}%" if share < 0.995 else "100%" if share <= 1.001 else "?"
        place: dict[str, Any] = {"ha": ("right", "center", "left")[1 + round(0.7 * away[0])]}
        place["va"] = ("top", "center", "bottom")[1 + round(away[1])]
        ax.text(x, y, f"{plain(state, 16, 3)}\n{percent}", fontsize="small", **place)
    shown = {pair: rate for pair, rate in diagram.rates.items() if rate > 0}
    for pair, rate in sorted(shown.items(), key=lambda item: item[1]):
        ends, width = [places[s] for s in pair], max(_WIDEST * rate / fastest, _THINNEST)
        x, y = _arrow(ax, ends, [radii[s] for s in pair], width, colors[pair[1]])
        if len(shown) <= _MOST_LABELLED:
            box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.9}
            text = f"{float(f'{rate:.2g}'):g}"
            ax.text(x, y, text, ha="center", va="center", fontsize="small", bbox=box, zorder=3)
    reach = {2: (1.7, -1.0, 0.6), 3: (2.0, -1.15, 1.9)}.get(count, (2.2, -1.9, 1.9))
    ax.set(xlim=(-reach[0], reach[0]), ylim=reach[1:], aspect="equal")
    ax.set_axis_off()


def diagram_size(states: int) -> tuple[float, float]:
    """In inches."""
    return {2: (4.4, 2.6), 3: (4.8, 4.0)}.get(states, (6.2, 5.6))


def diagram_key(time_unit: str | None) -> str:
    return (
        "A circle's area is the share of time in the state. An arrow's width is the rate, per "
        f"{time_step(time_unit)} in the state that it leaves."
    )


def transitions(
    fit: Fit, *, at: Mapping[str, Any] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The states as circles sized by their share of time, and the transitions as arrows by rate.

    Args:
        at: Values of the covariates, for the fitted rates and `fit.budget` there. By default the
            diagram has the time and the mean rates of the tracks that were fitted.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> fit = jb.fit(jb.Model(jb.Linear("z")), tracks)
        >>> ax = jb.plot.transitions(fit)
    """
    require(fit, Fit, "transitions", "the result of jb.fit")
    model = fit.model
    diagram = (
        _held_at(fit, at) if at else observed_diagram(_totals(fit), model.states, model.transitions)
    )
    drawn = _layout.axis_or_new(ax, *diagram_size(len(model.states)))
    fastest = np.fmax.reduce([0.0, *diagram.rates.values()])
    draw_diagram(drawn, diagram, state_colors(fit._states or model.states), fastest)
    if ax is None:
        _layout.footnote(_layout.figure_of(drawn), [diagram_key(model.time_unit)])
    return drawn
