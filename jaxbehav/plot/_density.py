"""A solution of the master equation."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import InputError
from . import _layout
from ._layout import DASHES, density_label, require, state_colors, unit_of, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = {"time", "state", "density", "probability"}
_MOST_PANELS = 24
# A peak narrower than half this many cells is an atom, whose height means nothing.
_WINDOW = 11


def _draw(
    ax: "Axes", rows: Any, variable: str, time: float, colors: dict[str, str]
) -> tuple[dict[str, Any], bool]:
    """The lines by name, and whether a peak was cut off."""
    curves = rows.pivot(index=variable, columns="state", values="density")
    total = curves.sum(axis=1)
    handles: dict[str, Any] = {}
    handles["all states"] = ax.fill_between(total.index, total, color="0.88", linewidth=0)
    for index, state in enumerate(state for state in colors if state in curves):
        # States often share a density, and dashes let both show.
        handles[state] = ax.plot(curves[state], color=colors[state], linestyle=DASHES[index % 4])[0]
    bulk = total.rolling(_WINDOW, center=True).median().max()
    cut = bool(0 < 1.5 * bulk < total.max())
    ax.set_ylim(0, 1.5 * bulk if cut else 1.05 * total.max())
    ax.set_xlim(total.index[0], total.index[-1])
    unit = unit_of(variable, None, None)
    ax.set(xlabel=with_unit(variable, unit), ylabel=density_label(unit))
    ax.set_title("stationary" if np.isinf(time) else f"time {time:g}", fontsize="medium")
    return handles, cut


def density(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure | Axes":
    """The density of each state and of all together, with a panel for each time.

    `table` comes from `jb.density` or `Tumble.density`. `ax` holds one time. The result is the
    figure, or `ax` if that was given.

    Examples:
        >>> figure = jb.plot.density(jb.density(jb.examples.ants(), "z", range=(-8, 8)))
    """
    require(table, pd.DataFrame, "density", "the table from jb.density")
    others = [name for name in table.columns if name not in _COLUMNS]
    if not set(table.columns) >= _COLUMNS or not others or table.empty:
        raise InputError("plot.density takes the table from jb.density, with all its columns.")
    times, most = np.unique(table["time"]), _MOST_PANELS if ax is None else 1
    if len(times) > most:
        raise InputError(f"The table has {len(times)} times, and there is room for {most}.")
    figure, axes = (
        _layout.panel_grid([1] * len(times)) if ax is None else (None, [_layout.tidy(ax)])
    )
    # A categorical column still knows the states whose rows were left out.
    colors = state_colors(table["state"].astype("category").cat.categories)
    drawn = [
        _draw(axis, table[table["time"] == time], str(others[0]), time, colors)
        for axis, time in zip(axes, times, strict=True)
    ]
    handles = {name: line for lines, _ in drawn for name, line in lines.items()}
    _layout.legend_beside(figure or axes[0], handles, grow=ax is None)
    if figure is None:
        return axes[0]
    if any(cut for _, cut in drawn):
        _layout.footnote(figure, ["Sharp peaks are cut off."])
    return figure
