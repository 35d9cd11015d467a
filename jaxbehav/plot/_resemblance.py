"""Real against simulated animals."""

from typing import TYPE_CHECKING

import numpy as np

from .._evaluation.resemblance import Resemblance, Sample
from . import _layout as layout
from ._arguments import require
from ._text import density_label, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELS = {"neighbor_distance": "distance to nearest neighbour", "alignment": "alignment (cosine)"}


def _edges(name: str, real: Sample, simulated: Sample) -> np.ndarray:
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
    figure, axes = layout.panel_grid([1] * len(result.real), 3.3)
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
