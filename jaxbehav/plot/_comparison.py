"""The held-out gains of a comparison."""

from typing import TYPE_CHECKING

import numpy as np

from .._evaluation.compare import Comparison
from . import _layout as layout
from ._arguments import require
from ._text import linked, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax = layout.axis_or_new(ax, 7, 1.2 + layout.rows_height(labels))
    ax.axvline(0, color="0.7", linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"], color="0.15")
    faces = np.where((table["lower"] > 0) | (table["upper"] < 0), "0.15", "white")
    ax.scatter(table["bits_per_event"], rows, c=list(faces), edgecolors="0.15", zorder=3)
    layout.name_rows(ax, labels)
    baseline = result._reference if versus is None else versus
    ax.set_xlabel(plain(linked(["held-out gain (bits per switch)", baseline], "over", 52), 52))
    return ax
