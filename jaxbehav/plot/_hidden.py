"""Hidden states: their distributions, and their probabilities over time."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from .._data.long_table import as_name
from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError, listing, unknown
from .._inference.fit import model_and_options
from .._inference.method import method_for
from .._inference.result import Fit
from .._inference.support import Feature
from .._machine import computing
from .._model.distribution import Distribution
from .._model.model import Model
from ..distributions import Categorical, Gamma, LogNormal, Poisson, VonMises
from . import _layout
from ._layout import plain, require, state_colors, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS, _POINTS, _ROWS_AVERAGED, _MOST_DRAWN = 40, 200, 200, 4000
_MOST_ANIMALS = 6
# Positive values that span more than this factor are drawn on a log axis.
_WIDE = 30


def _curve(distribution: Distribution, weights: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """A state's density times its share of the rows. Covariates are averaged over as they occur."""
    marks = (np.arange(_ROWS_AVERAGED) + 0.5) / _ROWS_AVERAGED * weights.sum()
    rows = np.repeat(np.searchsorted(weights.cumsum(), marks).clip(0, len(weights) - 1), len(grid))
    distribution = distribution._with(
        {name: values[rows] for name, values in distribution._parameters().items()}
    )
    density = np.exp(distribution.log_density(jnp.asarray(np.tile(grid, _ROWS_AVERAGED))))
    return weights.mean() * density.reshape(_ROWS_AVERAGED, -1).mean(axis=0)


def _histogram(
    ax: "Axes", distribution: Distribution, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw it, and give the values at which to draw the densities, and a factor for those."""
    if isinstance(distribution, Categorical | Poisson):
        grid = np.arange(
            len(distribution.chances)
            if isinstance(distribution, Categorical)
            else np.quantile(values, 0.999) + 1.0
        )
        ax.bar(grid, [(values == value).mean() for value in grid], color="0.88")
        if isinstance(distribution, Categorical):
            _layout.name_levels(ax.xaxis, distribution.levels or ())
        return 1.0 * grid, np.ones(len(grid))
    shown = values[values > 0] if isinstance(distribution, Gamma | LogNormal) else values
    low, high = np.quantile(shown, [0.002, 0.998])
    if isinstance(distribution, VonMises):
        shown, (low, high) = np.angle(np.exp(1j * shown)), (-np.pi, np.pi)
    is_log = isinstance(distribution, Gamma | LogNormal) and high > _WIDE * low
    spaced, high = np.geomspace if is_log else np.linspace, high + (high == low)
    edges, grid = spaced(low, high, _BINS + 1), spaced(low, high, _POINTS)
    widths = np.diff(np.log10(edges) if is_log else edges)
    ax.stairs(np.histogram(shown, edges)[0] / len(values) / widths, edges, fill=True, color="0.88")
    ax.set_xscale("log" if is_log else "linear")
    return grid, grid * np.log(10) if is_log else np.ones(_POINTS)


def emissions(model_or_fit: Model | Fit, tracks: Tracks) -> "Figure":
    """For each measurement, its histogram, and each hidden state's part of the fitted density.

    The dashed line is their sum, which should follow the histogram.

    Examples:
        >>> from jaxbehav.distributions import Gamma
        >>> steps = {"step": {"rest": Gamma(mean=0.4, sd=0.3), "walk": Gamma(mean=3, sd=1.5)}}
        >>> model = jb.Model(jb.Intercept(-2.0), emissions=steps)
        >>> tracks = jb.Tracks.from_arrays(range(6), step=[0.2, 0.5, 2.5, 4.0, 3.1, 0.3])
        >>> figure = jb.plot.emissions(model, tracks)
    """
    model, options = model_and_options(model_or_fit)
    method = method_for([model], options.likelihood)
    method.supports.require(Feature.PLOT_EMISSIONS)
    units = {"step": tracks.length_unit, "turn": "rad"}
    with computing():
        mixtures = method.mixtures(model, tracks, options.max_gap)
        colors, lines = state_colors(mixtures[0].distributions), {}
        figure, axes = _layout.panel_grid([1] * len(mixtures), 4.0)
        for ax, (variable, values, by_state, smoothed) in zip(axes, mixtures, strict=True):
            first, curves = next(iter(by_state.values())), []
            grid, factor = _histogram(ax, first, values)
            style = "o" if isinstance(first, Categorical | Poisson) else "-"
            for (state, distribution), weights in zip(by_state.items(), smoothed, strict=True):
                curves.append(factor * _curve(distribution, weights, grid))
                (lines[state],) = ax.plot(grid, curves[-1], style, color=colors[state], linewidth=2)
            (lines["all"],) = ax.plot(grid, sum(curves), "--", color="0.2", linewidth=1)
            ax.set(xlabel=with_unit(variable, units.get(variable)), ylabel="density", yticks=[])
    _layout.legend_beside(figure, lines, grow=True)
    return figure


def _chosen(tracks: Tracks, animals: object) -> list[tuple[int, int]]:
    everyone = [(n, a) for n, r in enumerate(tracks.recordings) for a in range(len(r.animals))]
    if animals is None:
        return everyone[:_MOST_ANIMALS]
    wanted = [as_name(a) for a in (animals if isinstance(animals, list | tuple) else [animals])]
    labels = [tracks.recordings[n].animals[a] for n, a in everyone]
    for name in set(wanted) - set(labels):
        raise InputError(unknown("animal", name, dict.fromkeys(labels)))
    chosen = [place for place, label in zip(everyone, labels, strict=True) if label in wanted]
    return chosen[:_MOST_ANIMALS]


def _blank_in_holes(
    recording: Recording, animal: int, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the probabilities from each to the next. They hold for one long step at most."""
    rows = np.flatnonzero(np.isfinite(recording.variables[names[0]][:, animal]))
    rows = rows[:: 1 + len(rows) // _MOST_DRAWN]
    time, shares = recording.time[rows], [recording.variables[n][rows, animal] for n in names]
    if len(rows) < 2:
        return time, np.array(shares)
    held = np.quantile(np.diff(time), 0.9)
    after = np.flatnonzero(np.diff(time, append=np.inf) > 1.5 * held) + 1
    return np.insert(time, after, time[after - 1] + held), np.insert(shares, after, 0, axis=1)


def chances(tracks: Tracks, *, animals: object = None) -> "Figure":
    """The chance of each hidden state over time, from the tracks that `decode` gave.

    Args:
        animals: A label or a list of them. By default the first six. `tracks.select` picks
            recordings and times.

    Examples:
        >>> from jaxbehav.distributions import Gamma
        >>> steps = {"step": {"rest": Gamma(mean=0.4, sd=0.3), "walk": Gamma(mean=3, sd=1.5)}}
        >>> model = jb.Model(jb.Intercept(-2.0), emissions=steps)
        >>> tracks = jb.Tracks.from_arrays(range(6), step=[0.2, 0.5, 2.5, 4.0, 3.1, 0.3])
        >>> figure = jb.plot.chances(jb.decode(model, tracks))
    """
    require(tracks, Tracks, "chances", "the result of jb.decode(fit, tracks)")
    names = [f"p_{state}" for state in tracks.states]
    if not names or set(names) - set(tracks.variables):
        raise InputError(f"These tracks lack {listing(names or ['states'])}. Use jb.decode first.")
    chosen, colors, areas = _chosen(tracks, animals), state_colors(tracks.states), []
    figure = _layout.new_figure(9, 0.7 + 1.25 * len(chosen))
    axes = figure.subplots(len(chosen), 1, squeeze=False)[:, 0]
    for ax, (number, animal) in zip(axes, chosen, strict=True):
        recording = tracks.recordings[number]
        time, shares = _blank_in_holes(recording, animal, names)
        fills = [colors[state] for state in tracks.states]
        areas = ax.stackplot(time, shares, colors=fills, step="post", linewidth=0)
        title = f"animal {recording.animals[animal]}"
        if len(tracks.recordings) > 1:
            title += f" of {recording.name}"
        ax.set_title(plain(title, 80), fontsize="small", loc="left")
        _layout.tidy(ax).set(ylim=(0, 1), yticks=[0, 1], ylabel="chance", xmargin=0)
    axes[-1].set_xlabel(with_unit("time", tracks.time_unit))
    _layout.legend_beside(figure, dict(zip(tracks.states, areas, strict=True)), grow=True)
    return figure
