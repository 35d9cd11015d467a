"""One panel of fitted rates: curves, steps, points or a heat map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data.wording import time_step
from .._inference.result import Fit
from .._model.bases import Tiles
from .._model.categories import Categorical
from . import _layout as layout
from ._colors import DASHES, state_colors
from ._scales import Scale, bases_of, scale_of
from ._slices import Slice
from ._text import linked, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A cell of a map is blank if its interval spans more than this factor.
_VAGUE = 100.0


class Drawn(NamedTuple):
    piece: Slice
    scales: list[Scale]
    values: np.ndarray


def _rate_label(fit: Fit) -> str:
    return plain(f"rate (per {time_step(fit.model.time_unit)})")


def _section(fit: Fit, piece: Slice) -> str:
    words = []
    for name, value in piece.section:
        bases = bases_of(fit, piece.pair, name)
        if isinstance(bases[0], Categorical):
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


def constant_label(fit: Fit, piece: Slice) -> str:
    return plain(f"{linked(piece.pair, width=40)} {_section(fit, piece)}".strip(), 40)


def _limits(drawn: Sequence[Drawn], log: bool) -> tuple[float, float]:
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


def _curve(ax: "Axes", drawn: Drawn, color: str, dashes: str, shift: float) -> Any:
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


def draw_curves(fit: Fit, ax: "Axes", drawn: Sequence[Drawn], log: bool) -> None:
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
        pad = layout.legend_above(ax, handles)
    elif len(drawn) > 1:
        # Headroom for the legend.
        room = 0.12 * len(handles)
        high = high * (high / low) ** room if log else high * (1 + room)
        layout.legend(ax, handles, loc="best", labelspacing=0.2, borderaxespad=0.1)
    ax.set(yscale="log" if log else "linear", ylim=(low, high), ylabel=_rate_label(fit))
    if log:
        _log_ticks(ax.yaxis, low, high)
    piece = drawn[0].piece._replace(section=()) if mixed else drawn[0].piece
    title = linked(piece.pair) if len(drawn) == 1 else f"from {sources[0]}"
    _title(fit, ax, title if len(sources) == 1 else "", piece, pad)


def draw_constants(fit: Fit, ax: "Axes", drawn: Sequence[Drawn], log: bool) -> None:
    colors = state_colors(fit._states or fit.model.states)
    for row, (piece, _, (rate, lower, upper)) in enumerate(drawn):
        color = colors[piece.pair[1]]
        if rate == 0:
            ax.plot(upper, row, "<", color=color, markerfacecolor="white")
        else:
            ax.hlines(row, lower, upper, color=color)
            ax.plot(rate, row, "o", color=color)
    layout.name_rows(ax, [constant_label(fit, one.piece) for one in drawn])
    limits = _limits(drawn, log)
    ax.set(xscale="log" if log else "linear", xlim=limits, xlabel=_rate_label(fit))
    if log:
        _log_ticks(ax.xaxis, *limits)


def informative(values: np.ndarray) -> np.ndarray:
    rate, lower, upper = values
    return np.where((rate > 0) & (upper <= _VAGUE * lower), rate, np.nan)


def draw_map(fit: Fit, ax: "Axes", drawn: Drawn, alike: Sequence[Drawn], log: bool) -> None:
    """`alike` are the cross-sections that share this one's colour scale."""
    from matplotlib.colors import LogNorm, Normalize

    every = np.concatenate([informative(d.values).ravel() for d in alike])
    low, high = (np.nanmin(every), np.nanmax(every)) if np.isfinite(every).any() else (0.1, 10.0)
    # A flat map must look flat, and not magnify its rounding.
    middle = np.sqrt(low * high)
    low, high = min(low, middle / 1.25), max(high, middle * 1.25)
    (x, y), (rate, _, upper) = drawn.scales, drawn.values
    bounded = (rate == 0) & (upper <= high)
    shown = np.where(bounded, upper, informative(drawn.values))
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
