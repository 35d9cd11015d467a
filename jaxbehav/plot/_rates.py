"""`plot.rates`: the fitted rates as curves, steps, points or heat maps, and their panels."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data.tracks import Tracks
from .._data.wording import time_step
from .._errors import InputError
from .._inference.averaging import Averages
from .._inference.result import Fit
from .._model.bases import Tiles
from .._model.categories import CategoricalBasis, Random
from .._model.covariate import PairCovariate
from . import _layout
from ._layout import DASHES, chosen_transitions, linked, plain, require, state_colors
from ._slices import AxisScale, Slice, bases_in_rate, rates_on, scale_of, slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A cell of a map is blank if its interval spans more than this factor.
_VAGUE = 100.0
_CURVES_IN_A_PANEL = 3
_MOST_PANELS = 120


class _Drawn(NamedTuple):
    piece: Slice
    scales: list[AxisScale]
    values: np.ndarray


def _rate_label(fit: Fit) -> str:
    return plain(f"rate (per {time_step(fit.model.time_unit)})")


def _section(fit: Fit, piece: Slice) -> str:
    words = []
    for name, value in piece.section:
        bases = bases_in_rate(fit, piece.pair, name)
        if isinstance(bases[0], CategoricalBasis):
            words.append(f"{name} = {value}")
            continue
        scale = scale_of(fit, piece.pair, bases, 2)
        tile, where = int(np.searchsorted(scale.edges, value, "right")) - 1, f"= {value:.3g}"
        if all(isinstance(basis, Tiles) for basis in bases) and 0 <= tile < len(scale.values):
            edges = scale.edges.copy()
            edges[[0, -1]] = np.where(scale.open_ends, [-np.inf, np.inf], edges[[0, -1]])
            where = f"{edges[tile]:.3g} to {edges[tile + 1]:.3g}".replace("inf", "∞")
        words.append(f"{name} {where} {scale.unit or ''}".strip())
    return ", ".join(words)


def _title(fit: Fit, ax: "Axes", name: str, piece: Slice, pad: float | None = None) -> None:
    ax.set_title(plain(f"{name}\n{_section(fit, piece)}".strip()), fontsize="medium", pad=pad)


def _constant_label(fit: Fit, piece: Slice) -> str:
    return plain(f"{linked(piece.pair, width=40)} {_section(fit, piece)}".strip(), 40)


def _limits(drawn: Sequence[_Drawn], log: bool) -> tuple[float, float]:
    """Limits that show every estimate and bound, and as much of the intervals as is useful."""
    rate, lower, upper = np.concatenate([d.values.reshape(3, -1) for d in drawn], axis=1)
    shown = np.where(rate == 0, upper, rate)
    usable = np.isfinite(shown) & (shown > 0)
    if not usable.any():
        return 0.1, 10.0
    shown, lower, upper = shown[usable], lower[usable], upper[usable]
    lower = np.where(lower > 0, lower, shown)
    # Even a band that is wide everywhere should show its edges.
    reach = np.clip(np.nan_to_num(1.5 * np.median(upper / shown), nan=1), 5 if log else 2, 100)
    high = np.fmin(np.fmax.reduce(upper), shown.max() * reach)
    low = np.fmax(lower.min(), shown.min() / reach)
    return (max(low, high * 1e-7) / 1.3, high * 1.3) if log else (0.0, high * 1.05)


def _log_ticks(axis: Any, low: float, high: float) -> None:
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    subs = (1.0, 2.0, 5.0) if high / low < 200 else (1.0,)
    axis.set_major_locator(MaxNLocator(4) if high / low < 5 else LogLocator(subs=subs))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _curve(ax: "Axes", drawn: _Drawn, color: str, dashes: str, shift: float) -> Any:
    scale, (rate, lower, upper) = drawn.scales[0], drawn.values
    bounded, x = rate == 0, scale.centers + shift * (scale.kind == "levels")
    if bounded.any():
        every = np.flatnonzero(bounded)[:: 12 if scale.kind == "smooth" else 1]
        ax.plot(x[every], upper[every], "v", color=color, markerfacecolor="white")
    rate, lower, upper = np.where(bounded, np.nan, np.clip(drawn.values, 1e-100, 1e100))
    if scale.kind == "levels":
        ax.vlines(x, lower, upper, color=color)
        return ax.plot(x, rate, "o", color=color, markersize=5)[0]
    if scale.kind == "tiles":
        x = np.repeat(scale.edges, 2)[1:-1]
        rate, lower, upper = np.repeat([rate, lower, upper], 2, axis=1)
    ax.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0)
    return ax.plot(x, rate, color=color, linestyle=dashes)[0]


def _draw_curves(fit: Fit, ax: "Axes", drawn: Sequence[_Drawn], log: bool) -> None:
    colors, handles = state_colors(fit._states or fit.model.states), {}
    sources = list(dict.fromkeys(d.piece.pair[0] for d in drawn))
    mixed = len({d.piece.section for d in drawn}) > 1
    for index, one in enumerate(drawn):
        source, target = one.piece.pair
        repeats = sum(d.piece.pair[1] == target for d in drawn[:index])
        shift = 0.6 * (index + 0.5) / len(drawn) - 0.3
        name = f"to {target}" if len(sources) == 1 else f"{source} → {target}"
        name += f", {_section(fit, one.piece)}" if mixed else ""
        handles[name] = _curve(ax, one, colors[target], DASHES[repeats % 4], shift)
    max((d.scales[0] for d in drawn), key=lambda s: np.ptp(s.edges)).dress(ax.xaxis)
    low, high = _limits(drawn, log)
    pad = None
    if len(drawn) > 4 or (len(drawn) > 1 and max(map(len, handles)) > 24):
        pad = _layout.legend_above(ax, handles)
    elif len(drawn) > 1:
        # Headroom for the legend.
        room = 0.12 * len(handles)
        high = high * (high / low) ** room if log else high * (1 + room)
        _layout.legend(ax, handles, loc="best", labelspacing=0.2, borderaxespad=0.1)
    ax.set(yscale="log" if log else "linear", ylim=(low, high), ylabel=_rate_label(fit))
    if log:
        _log_ticks(ax.yaxis, low, high)
    piece = drawn[0].piece._replace(section=()) if mixed else drawn[0].piece
    title = linked(piece.pair) if len(drawn) == 1 else f"from {sources[0]}"
    _title(fit, ax, title if len(sources) == 1 else "", piece, pad)


def _draw_constants(fit: Fit, ax: "Axes", drawn: Sequence[_Drawn], log: bool) -> None:
    colors = state_colors(fit._states or fit.model.states)
    for row, (piece, _, (rate, lower, upper)) in enumerate(drawn):
        color = colors[piece.pair[1]]
        if rate == 0:
            ax.plot(upper, row, "<", color=color, markerfacecolor="white")
        else:
            ax.hlines(row, lower, upper, color=color)
            ax.plot(rate, row, "o", color=color)
    _layout.name_rows(ax, [_constant_label(fit, one.piece) for one in drawn])
    limits = _limits(drawn, log)
    ax.set(xscale="log" if log else "linear", xlim=limits, xlabel=_rate_label(fit))
    if log:
        _log_ticks(ax.xaxis, *limits)


def _informative(values: np.ndarray) -> np.ndarray:
    rate, lower, upper = values
    return np.where((rate > 0) & (upper <= _VAGUE * lower), rate, np.nan)


def _draw_map(fit: Fit, ax: "Axes", drawn: _Drawn, alike: Sequence[_Drawn], log: bool) -> None:
    """`alike` are the cross-sections that share this one's colour scale."""
    from matplotlib.colors import LogNorm, Normalize

    every = np.concatenate([_informative(d.values).ravel() for d in alike])
    low, high = (np.nanmin(every), np.nanmax(every)) if np.isfinite(every).any() else (0.1, 10.0)
    # A flat map must look flat, and not magnify its rounding.
    middle = np.sqrt(low * high)
    low, high = min(low, middle / 1.25), max(high, middle * 1.25)
    (x, y), (rate, _, upper) = drawn.scales, drawn.values
    bounded = (rate == 0) & (upper <= high)
    shown = np.where(bounded, upper, _informative(drawn.values))
    norm = LogNorm(low, high) if log else Normalize(0, high)
    mesh = ax.pcolormesh(x.edges, y.edges, np.ma.masked_invalid(shown.T), norm=norm, cmap="viridis")
    columns, rows = np.nonzero(bounded)
    size = min(6, 70 / max(rate.shape))
    ax.plot(x.centers[columns], y.centers[rows], "v", color="0.2", mfc="w", ms=size, mew=0.5)
    bar = ax.figure.colorbar(mesh, ax=ax, label=_rate_label(fit))
    if log:
        _log_ticks(bar.ax.yaxis, low, high)
    x.dress(ax.xaxis)
    y.dress(ax.yaxis)
    _title(fit, ax, linked(drawn.piece.pair), drawn.piece)


def _panels(drawn: Sequence[_Drawn]) -> list[list[list[_Drawn]]]:
    """Groups of panels, each of which is a list of slices."""
    groups: dict[Any, dict[Any, list[_Drawn]]] = {}
    for one in drawn:
        pair, along, section = one.piece
        group = (along, pair) if len(along) == 2 and section else along
        panel = [None, (pair[0], section), (pair, section)][len(along)]
        groups.setdefault(group, {}).setdefault(panel, []).append(one)

    def split(panel: list[_Drawn]) -> list[list[_Drawn]]:
        size = _CURVES_IN_A_PANEL if panel[0].scales else 8
        return [panel[first : first + size] for first in range(0, len(panel), size)]

    return [
        [part for panel in group.values() for part in split(panel)] for group in groups.values()
    ]


def _remarks(fit: Fit, drawn: Sequence[_Drawn], averaged: bool) -> list[str]:
    remarks, others = [], "at their median in the source state, or first level"
    others = "averaged over, as they occurred in the source state" if averaged else others
    for piece, scales, values in drawn:
        bases, fixed = bases_in_rate(fit, piece.pair), {*piece.along, *dict(piece.section)}
        held = [b for b in bases if b.name not in fixed and not isinstance(b, Random)]
        cases = {
            "Intervals are 95%.": len(scales) < 2,
            "Blank: no data, or too little.": len(scales) == 2
            and np.isnan(_informative(values)).any(),
            "Triangles: upper bounds, where no switch was seen.": (values[0] == 0).any(),
            f"Other covariates are {others}.": held,
            "Rates are for one neighbour.": any(
                isinstance(b.covariate, PairCovariate) and (b.name in fixed or not averaged)
                for b in bases
            ),
        }
        remarks += [remark for remark, applies in cases.items() if applies]
    return remarks


def rates(
    fit: Fit,
    covariates: str | Sequence[str] | None = None,
    *,
    transitions: Any = None,
    at: Mapping[str, Any] | None = None,
    min_exposure: float = 0.0,
    log: bool = True,
    ax: "Axes | None" = None,
    average_over: Tracks | Averages | None = None,
) -> "Figure | Axes":
    """The fitted rates: curves with 95% bands, and heat maps for products.

    A curve has the colour of the state that it leads to. A triangle is an upper bound, where no
    switch was seen. A cell of a map is blank if it was never visited, or if its interval spans more
    than a factor of 100. The result is the figure, or `ax` if that was given.

    Args:
        covariates: One name for curves, or two for maps. By default, each term is drawn, and a
            product of three is cut into cross-sections.
        transitions: A (source, target), or a list of them. By default, all.
        at: Values for covariates that are not drawn. Several values give a cross-section each.
            Others are held at their median in the source state, or at their first level.
        min_exposure: A tile in which the animals spent less time is left blank.
        log: Whether rates have a logarithmic scale.
        ax: For curves along one covariate, for one map, or for constant rates.
        average_over: Tracks, such as those that were fitted. The other covariates are then not
            held, and each rate is its mean over them as they occurred in the source state.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> fit = jb.fit(jb.Model(jb.Linear("z")), tracks)
        >>> figure = jb.plot.rates(fit, transitions=[("up", "stop"), ("down", "stop")])
    """
    require(fit, Fit, "rates", "the result of jb.fit")
    along = [covariates] if isinstance(covariates, str) else covariates
    pairs = chosen_transitions(transitions, fit.model.transitions)
    pieces = list(dict.fromkeys(slices(fit, pairs, along, at or {})))
    if not pieces:
        raise InputError(f"No transition has all of the covariates {covariates!r}.")
    if average_over is None or isinstance(average_over, Averages):
        averages = average_over
    else:
        require(average_over, Tracks, "rates", "Tracks as average_over")
        averages = Averages(fit, average_over)
    drawn = [_Drawn(piece, *rates_on(fit, piece, min_exposure, averages)) for piece in pieces]
    groups = _panels(drawn)
    panels, mapped = list(itertools.chain(*groups)), any(len(p.along) == 2 for p in pieces)
    if ax is not None:
        if len({piece.along for piece in pieces}) > 1 or (mapped and len(pieces) > 1):
            raise InputError(
                f"This needs {len(panels)} panels, and ax= holds one. Choose with covariates=, "
                "transitions= and at=, or leave ax out."
            )
        figure, axes, panels = None, [_layout.tidy(ax)], [drawn]
    elif len(panels) > _MOST_PANELS:
        raise InputError(f"This needs {len(panels)} panels. Choose some with transitions= or at=.")
    elif not any(piece.along for piece in pieces):
        height = 1.3 + _layout.rows_height([_constant_label(fit, piece) for piece in pieces])
        figure = _layout.new_figure(6.5, height)
        axes, panels = [_layout.tidy(figure.add_subplot())], [drawn]
    else:
        figure, axes = _layout.panel_grid([len(group) for group in groups], 3.8 if mapped else 3.5)
    for axis, panel in zip(axes, panels, strict=True):
        if len(panel[0].scales) == 2:
            alike = [one for one in drawn if one.piece[:2] == panel[0].piece[:2]]
            _draw_map(fit, axis, panel[0], alike, log)
        else:
            (_draw_curves if panel[0].scales else _draw_constants)(fit, axis, panel, log)
    if figure is None:
        return axes[0]
    if any(piece.along for piece in pieces):
        _layout.make_room(figure, axes)
    _layout.footnote(figure, _remarks(fit, drawn, averages is not None))
    return figure
