"""Which slices of a fit to draw, the axis of each covariate, and the rates on each slice."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._errors import InputError, unknown
from .._inference.averaging import Averages
from .._inference.result import Fit
from .._model.bases import Tiles
from .._model.categories import CategoricalBasis, Random
from .._model.model import Transition, owner_of
from .._model.term import Basis, evolve
from .._regression.prediction import covariate_values
from . import _layout
from ._layout import UPRIGHT, unit_of, with_unit

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_MOST_SECTIONS = 4


class AxisScale(NamedTuple):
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
            _layout.name_levels(axis, self.values)
        elif any(self.open_ends):
            low, high = self.edges[int(self.open_ends[0])], self.edges[-1 - self.open_ends[1]]
            ticks = MaxNLocator(4).tick_values(low, high) if high > low else [low]
            named = {t: f"{t + 0:g}".replace("-", "−") for t in ticks if low <= t <= high}
            for is_open, end, sign in zip(self.open_ends, (0, -1), ("−∞", "∞"), strict=True):
                named |= {self.edges[end]: sign} if is_open else {}
            axis.set_ticks(list(named), list(named.values()))
        else:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def bases_in_rate(fit: Fit, pair: Transition, name: str | None = None) -> list[Basis]:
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


def scale_of(fit: Fit, pair: Transition, bases: Sequence[Basis], points: int) -> AxisScale:
    """The scale for the bases that a transition has in one covariate."""
    first = bases[0]
    name, unit = first.name, unit_of(first.covariate, fit.model.time_unit, fit.length_unit)
    if isinstance(first, CategoricalBasis):
        levels = np.array(first.levels, dtype=object)
        return AxisScale(name, None, "levels", levels, np.arange(len(levels) + 1) - 0.5)
    sign, quantiles = sign_of(fit, pair, first), quantiles_of(fit, pair, first)
    tiles = [basis for basis in bases if isinstance(basis, Tiles)]
    if len(tiles) == len(bases):
        edges = np.unique(sign * np.concatenate([basis.edges for basis in tiles]))
        ends = bool(np.isinf(edges[0])), bool(np.isinf(edges[-1]))
        edges = _finite(edges, quantiles)
        return AxisScale(name, unit, "tiles", (edges[1:] + edges[:-1]) / 2, edges, ends)
    low, high = quantiles[[1, -2]] if quantiles[-2] > quantiles[1] else quantiles[[0, -1]]
    low, high = (low, high) if high > low else (low - 0.5, high + 0.5)
    cycles = [_cycle(basis) for basis in bases]
    if all(cycle is not None for cycle in cycles):
        low, high = np.sort(sign * np.asarray(cycles[0]))
    edges = np.linspace(low, high, points + 1)
    return AxisScale(name, unit, "smooth", (edges[1:] + edges[:-1]) / 2, edges)


class Slice(NamedTuple):
    """A transition's rate along up to two covariates, with those in `section` fixed."""

    pair: Transition
    along: tuple[str, ...]
    section: tuple[tuple[str, Any], ...]


def _products(fit: Fit, pair: Transition) -> list[tuple[str, ...]]:
    """The covariates of each term that no larger product contains."""
    parts = fit.model.rates[owner_of(fit.model, pair)[0]].parts
    products: dict[frozenset[str], tuple[str, ...]] = {}
    for part in parts:
        names = tuple(dict.fromkeys(b.name for b in part.factors if not isinstance(b, Random)))
        products.setdefault(frozenset(names), names)
    return [names for key, names in products.items() if not any(key < other for other in products)]


def _section_values(fit: Fit, pair: Transition, name: str) -> Sequence[Any]:
    bases = bases_in_rate(fit, pair, name)
    scale = scale_of(fit, pair, bases, 2)
    if scale.kind == "levels" or (scale.kind == "tiles" and len(scale.values) <= _MOST_SECTIONS):
        return list(scale.values)
    return list(dict.fromkeys(quantiles_of(fit, pair, bases[0])[[33, 100, 167]]))


def slices(
    fit: Fit, pairs: Sequence[Transition], along: Sequence[str] | None, at: Mapping[str, Any]
) -> Iterator[Slice]:
    known = {basis.name for pair in pairs for basis in bases_in_rate(fit, pair)}
    for name in (*(along or ()), *at):
        if name not in known:
            raise InputError(unknown("covariate", name, sorted(known)))
    if along is not None and (len(along) > 2 or len({*along, *at}) < len(along) + len(at)):
        raise InputError("Name one or two different covariates to draw, and fix others with at=.")
    for pair in pairs:
        bases = {basis.name: basis for basis in bases_in_rate(fit, pair)}
        for names in _products(fit, pair) if along is None else [tuple(along)]:
            if not set(names) <= set(bases):
                continue
            free = [name for name in names if name not in at]
            if along is None:
                # A curve for each level reads better than a map with levels along one side.
                numeric = [name for name in free if not isinstance(bases[name], CategoricalBasis)]
                axes = (numeric or free)[:2]
            else:
                axes = free
            cuts = {name: _section_values(fit, pair, name) for name in free if name not in axes}
            cuts |= {name: np.atleast_1d(at[name]).tolist() for name in at if name in bases}
            for values in itertools.product(*cuts.values()):
                yield Slice(pair, tuple(axes), tuple(zip(cuts, values, strict=True)))


def usual_values(fit: Fit, pair: Transition) -> dict[str, Any]:
    """Each covariate's median in the source state, or its first level."""
    return {
        b.name: (b.levels or ("",))[0]
        if isinstance(b, CategoricalBasis)
        else quantiles_of(fit, pair, b)[100]
        for b in bases_in_rate(fit, pair)
        if not isinstance(b, Random)
    }


def restricted(fit: Fit, pair: Transition) -> Fit:
    """The fit of one transition, since others may read covariates that this one lacks."""
    return dataclasses.replace(fit, model=evolve(fit.model, transitions=(pair,)))


def _exposure(fit: Fit, pair: Transition, table: pd.DataFrame, along: Sequence[str]) -> np.ndarray:
    """For each row, the least exposure of a tile that it lies in."""
    least = np.full(len(table), np.inf)
    for posterior, (owner, part, columns, _) in fit._slots():
        names = {basis.name for basis in part.factors}
        tiled = all(basis.is_discrete for basis in part.factors) and names <= set(table)
        if owner == owner_of(fit.model, pair)[0] and tiled and names & set(along):
            with jax.enable_x64(True):
                values = (sign_of(fit, pair, b) * covariate_values(b, table) for b in part.factors)
                index = tuple(
                    np.asarray(basis.local(jax.numpy.nan_to_num(value))[0][0])
                    for basis, value in zip(part.factors, values, strict=True)
                )
            least = np.minimum(least, posterior.exposure[columns].reshape(part.shape)[index])
    return least


def rates_on(
    fit: Fit, piece: Slice, min_exposure: float, averages: Averages | None = None
) -> tuple[list[AxisScale], np.ndarray]:
    """The scales, and the rate with its lower and upper ends, as 3 × the shape of the scales."""
    pair, points = piece.pair, 160 if len(piece.along) == 1 else 32
    scales = [scale_of(fit, pair, bases_in_rate(fit, pair, name), points) for name in piece.along]
    shape = [len(scale.values) for scale in scales]
    at = (usual_values(fit, pair) if averages is None else {}) | dict(piece.section)
    at |= {s.name: s.values[i.ravel()] for s, i in zip(scales, np.indices(shape), strict=True)}
    table = pd.DataFrame(at, index=range(int(np.prod(shape))))
    if averages is None:
        values = np.array(restricted(fit, pair).rates(table)[["rate", "lower", "upper"]], float).T
    else:
        values = averages.rates(pair, table)
    if min_exposure > 0:
        values[:, _exposure(fit, pair, table, piece.along) < min_exposure] = np.nan
    return scales, values.reshape(3, *shape)
