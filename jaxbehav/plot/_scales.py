"""The values of a covariate at which a fit is drawn, and the axis that shows them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._inference.result import Fit
from .._model.bases import Tiles
from .._model.categories import Categorical
from .._model.model import Transition, owner_of
from .._model.term import Basis
from . import _layout as layout
from ._text import UPRIGHT, unit_of, with_unit

if TYPE_CHECKING:
    from matplotlib.axis import Axis


class Scale(NamedTuple):
    """`values` holds one for each cell between `edges`. `kind` is smooth, tiles or levels."""

    name: str
    unit: str | None
    kind: str
    values: np.ndarray
    edges: np.ndarray
    open_ends: tuple[bool, bool] = (False, False)

    @property
    def centers(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def dress(self, axis: "Axis") -> None:
        """Label an axis. A tile that reaches infinity gets that sign as its outer tick."""
        from matplotlib.ticker import MaxNLocator

        ax: Any = axis.axes
        upright = axis is ax.yaxis
        axis.set_label_text(with_unit(self.name, self.unit, UPRIGHT if upright else 32))
        (ax.set_ylim if upright else ax.set_xlim)(self.edges[0], self.edges[-1])
        if self.kind == "levels":
            layout.name_levels(axis, self.values)
        elif any(self.open_ends):
            low, high = self.edges[int(self.open_ends[0])], self.edges[-1 - self.open_ends[1]]
            ticks = MaxNLocator(4).tick_values(low, high) if high > low else [low]
            named = {t: f"{t + 0:g}".replace("-", "−") for t in ticks if low <= t <= high}
            for is_open, end, sign in zip(self.open_ends, (0, -1), ("−∞", "∞"), strict=True):
                named |= {self.edges[end]: sign} if is_open else {}
            axis.set_ticks(list(named), list(named.values()))
        else:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def bases_of(fit: Fit, pair: Transition, name: str | None = None) -> list[Basis]:
    bases = fit.model.rates[owner_of(fit.model, pair)[0]].bases
    return [basis for basis in bases if name in (None, basis.name)]


def sign_of(fit: Fit, pair: Transition, basis: Basis) -> int:
    return -1 if basis.key in owner_of(fit.model, pair)[1] else 1


def quantiles_of(fit: Fit, pair: Transition, basis: Basis) -> np.ndarray:
    """The covariate's quantiles in the source state, at each half per cent."""
    values = fit._samples[owner_of(fit.model, pair)[0]][basis.key].at(np.linspace(0, 1, 201))
    if (cycle := _cycle(basis)) is not None:
        values = cycle[0] + (values - cycle[0]) % (cycle[1] - cycle[0])
    return np.sort(sign_of(fit, pair, basis) * values)


def _cycle(basis: Any) -> np.ndarray | None:
    """The start and the end of a periodic basis. Its data may go round many times."""
    if getattr(basis, "period", None) is None:
        return None
    points = next(getattr(basis, a) for a in ("edges", "knots", "centers") if hasattr(basis, a))
    return points[0] + np.array([0, basis.period])


def _finite(edges: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """An infinite end tile is drawn as far as the data go, within a limit."""
    edges, inner = edges.copy(), edges[np.isfinite(edges)]
    inner = inner if len(inner) else quantiles[[100]]
    span = float(np.ptp(inner) or np.ptp(quantiles[[1, -2]]) or 1.0)
    if np.isinf(edges[0]):
        edges[0] = inner[0] - np.clip(inner[0] - quantiles[1], span / 4, span / 2)
    if np.isinf(edges[-1]):
        edges[-1] = inner[-1] + np.clip(quantiles[-2] - inner[-1], span / 4, span / 2)
    return edges


def scale_of(fit: Fit, pair: Transition, bases: Sequence[Basis], points: int) -> Scale:
    """The scale for the bases that a transition has in one covariate."""
    first = bases[0]
    name, unit = first.name, unit_of(first.covariate, fit.model.time_unit, fit.length_unit)
    if isinstance(first, Categorical):
        levels = np.array(first.levels, dtype=object)
        return Scale(name, None, "levels", levels, np.arange(len(levels) + 1) - 0.5)
    sign, quantiles = sign_of(fit, pair, first), quantiles_of(fit, pair, first)
    tiles = [basis for basis in bases if isinstance(basis, Tiles)]
    if len(tiles) == len(bases):
        edges = np.unique(sign * np.concatenate([basis.edges for basis in tiles]))
        ends = bool(np.isinf(edges[0])), bool(np.isinf(edges[-1]))
        edges = _finite(edges, quantiles)
        return Scale(name, unit, "tiles", (edges[1:] + edges[:-1]) / 2, edges, ends)
    low, high = quantiles[[1, -2]] if quantiles[-2] > quantiles[1] else quantiles[[0, -1]]
    low, high = (low, high) if high > low else (low - 0.5, high + 0.5)
    cycles = [_cycle(basis) for basis in bases]
    if all(cycle is not None for cycle in cycles):
        low, high = np.sort(sign * np.asarray(cycles[0]))
    edges = np.linspace(low, high, points + 1)
    return Scale(name, unit, "smooth", (edges[1:] + edges[:-1]) / 2, edges)
