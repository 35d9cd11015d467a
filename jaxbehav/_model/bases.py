"""Terms in a continuous covariate: `Linear`, `Tiles`, `Bumps`, `Hats` and `Spline`."""

import abc
import functools
import itertools
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._errors import InputError, require_count, require_positive
from .animal import Animal
from .covariate import AnyCovariate, as_covariate
from .term import Basis, CovariateSample, Floats, Local, as_floats, as_positive, evolve

_DEFAULT_SIZE = 12
# Up to this many edges or coefficients, taking them one by one fuses with the work around it.
FEW = 8


def _fixed(array: Floats, like: Array) -> Array:
    """Edges and knots are arrays so that new ones need no compilation, but are not parameters."""
    return jax.lax.stop_gradient(jnp.asarray(array, dtype=like.dtype))


def _rising(name: str, values: ArrayLike, least: int) -> np.ndarray:
    array = as_floats(name, values)
    if array.ndim != 1 or len(array) < least or not (array[1:] > array[:-1]).all():
        raise InputError(f"{name} must be {least} or more rising numbers, but it is {values!r}.")
    return array


def _span(range: Sequence[float] | None, period: float | None) -> np.ndarray | None:
    if range is None:
        return None if period is None else np.array([-period / 2, period / 2])
    span = _rising("range", range, 2)
    if len(span) != 2 or not np.isfinite(span).all():
        raise InputError(f"range must be two finite numbers, (low, high), but it is {range!r}.")
    return span if period is None else span[0] + np.array([0, period])


def _period(period: float | None) -> float | None:
    return None if period is None else require_positive("period", period)


def _wrapped(value: Array, start: Array, period: float) -> Array:
    turns = (value - start) / period
    # The nudge sends -π, π and 3π to the same end, however they were rounded.
    whole = jnp.floor(turns + 16 * jnp.finfo(value.dtype).eps)
    return jnp.maximum(value - whole * period, start)


def _locate(edges: Array, value: Array) -> Array:
    """The interval of each value. One beyond either end gets the interval at that end."""
    if len(edges) > 64:
        return jnp.searchsorted(edges[1:-1], value, side="right", method="scan_unrolled")
    if len(edges) <= FEW:
        beyond = ((value >= edge).astype(jnp.int32) for edge in jnp.unstack(edges[1:-1]))
        return sum(beyond, jnp.zeros(value.shape, jnp.int32))
    inner = edges[1:-1].reshape(-1, *[1] * value.ndim)
    return (value[None] >= inner).sum(axis=0, dtype=jnp.int32)


def _points_over(basis: Basis, sample: CovariateSample, count: int) -> np.ndarray:
    """Points over the data's range, halfway between evenly spaced and at equal shares of time."""
    low, high = sample.quantiles[[0, -1]]
    if not high > low:
        raise InputError(
            f"{basis!r} cannot be placed, because {basis.name!r} is always {low:g} in these data. "
            "Leave the term out, or give range=."
        )
    grid = np.linspace(0, 1, len(sample.quantiles))
    mixed = (grid + (sample.quantiles - low) / (high - low)) / 2
    points = np.interp(np.linspace(0, 1, count), mixed, sample.quantiles)
    even = np.linspace(low, high, count)
    # A value at which animals dwell, such as speed zero, would pile the points up.
    return 0.98 * points + 0.02 * even


class Linear(Basis):
    """`coef` times the covariate. It goes on as a straight line beyond the fitted range.

    Examples:
        >>> to_fit = jb.Linear("speed")
        >>> to_simulate = jb.Linear("speed", coef=-0.35)
    """

    covariate: AnyCovariate
    span: Floats
    coef: Floats

    def __init__(self, covariate: str | AnyCovariate, coef: ArrayLike | None = None) -> None:
        self.covariate, self.span = as_covariate(covariate), None
        self.coef = self._checked(coef)

    @property
    def axis(self) -> tuple[int, ...]:
        return ()

    @property
    def limits(self) -> Floats:
        return self.span

    def local(self, value: Array) -> Local:
        return jnp.zeros((1, *value.shape), dtype=jnp.int32), value[None]

    def read(self, me: Animal) -> Array:
        """A line has no level that could take up an unseen neighbour's share, as a curve has."""
        return me._weighted(self.covariate) if self.is_pair else super().read(me)  # pyright: ignore

    def placed(self, sample: CovariateSample) -> Self:
        return evolve(self, span=sample.quantiles[[0, -1]])


class Grid(Basis):
    """`count` functions in a row along the covariate, or in a ring if it has a period."""

    count: eqx.AbstractVar[int]
    period: eqx.AbstractVar[float | None]

    @property
    @abc.abstractmethod
    def ends(self) -> Floats:
        """The lowest and the highest value that the row was made for, or None."""

    @property
    def axis(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def limits(self) -> Floats:
        return None if self.period else self.ends

    def roughness(self, order: int) -> np.ndarray:
        steps = np.eye(self.count)
        for _ in range(min(order, self.count - 1)):
            steps = np.roll(steps, -1, axis=0) - steps if self.period else np.diff(steps, axis=0)
        return steps.T @ steps if self.count > 1 else np.zeros((1, 1))


class Tiles(Grid):
    """A coefficient for each tile [low, high). A value beyond the edges counts in the end tile.

    Args:
        bins: The edges, or a count. A count gives tiles of equal width over `range` or `period`,
            and otherwise tiles that hold equal shares of the time in the data.
        period: For angles. The edges must then span one period.

    Examples:
        >>> quartiles = jb.Tiles("speed", 4)
        >>> chosen = jb.Tiles("speed", [0, 2, 5, float("inf")])
    """

    covariate: AnyCovariate
    edges: Floats
    count: int = eqx.field(static=True)
    period: float | None = eqx.field(static=True)
    coef: Floats

    def __init__(
        self,
        covariate: str | AnyCovariate,
        bins: int | Sequence[float] | np.ndarray,
        *,
        range: Sequence[float] | None = None,
        period: float | None = None,
        coef: ArrayLike | None = None,
    ) -> None:
        self.covariate, self.period = as_covariate(covariate), _period(period)
        if np.ndim(bins) == 0:
            self.count, span = require_count("bins", bins), _span(range, self.period)  # pyright: ignore
            self.edges = None if span is None else np.linspace(span[0], span[1], self.count + 1)
        else:
            self.edges = _rising("bins", bins, 2)
            self.count, width = len(self.edges) - 1, self.edges[-1] - self.edges[0]
            if period is not None and not abs(width - period) < 0.01 * period:
                raise InputError(f"With period={period:g}, bins must span it, not {width:g}.")
        self.coef = self._checked(coef)

    @property
    def is_placed(self) -> bool:
        return self.edges is not None

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def ends(self) -> Floats:
        return self.edges[:: self.count]

    def local(self, value: Array) -> Local:
        edges = _fixed(self.edges, value)
        value = _wrapped(value, edges[0], self.period) if self.period else value
        return _locate(edges, value)[None], jnp.ones_like(value)[None]

    def margin(self, value: Array) -> Array:
        """The distance to the nearest edge at which the tile changes."""
        edges = _fixed(self.edges, value)
        if self.period:
            value = _wrapped(value, edges[0], self.period)
        else:
            edges = edges[1:-1]
        if len(edges) <= FEW:
            distances = (jnp.abs(value - edge) for edge in jnp.unstack(edges))
            return functools.reduce(jnp.minimum, distances, jnp.inf + value * 0)
        tile = _locate(edges, value)
        return jnp.minimum(jnp.abs(value - edges[tile]), jnp.abs(edges[tile + 1] - value))

    def placed(self, sample: CovariateSample) -> Self:
        if self.is_placed:
            return self
        edges = np.unique(sample.at(np.linspace(0, 1, self.count + 1)))
        if len(edges) <= self.count:
            # Few distinct values, as in a count of neighbours: cut between them.
            cuts = (edges[1:] + edges[:-1]) / 2
            top = edges[-1] if len(edges) > 1 else edges[0] + 1
            edges = np.array([edges[0], *cuts, top])
        return evolve(self, edges=edges, count=len(edges) - 1)


class Bumps(Grid):
    """Gaussian bumps, exp(-(value - center)² / (2 width²)).

    Args:
        centers: The centres, or a count to spread evenly over `range`, `period` or the data.
            With a count, the curve is held at its end value beyond that range.
        width: The bumps' standard deviation. By default, the mean distance between centres.

    Examples:
        >>> heading = jb.Bumps("heading", centers=8, period=6.2832)
    """

    covariate: AnyCovariate
    centers: Floats
    width: Floats
    span: Floats
    count: int = eqx.field(static=True)
    period: float | None = eqx.field(static=True)
    coef: Floats

    def __init__(
        self,
        covariate: str | AnyCovariate,
        centers: int | Sequence[float] | np.ndarray | None = None,
        *,
        width: float | None = None,
        range: Sequence[float] | None = None,
        period: float | None = None,
        coef: ArrayLike | None = None,
    ) -> None:
        self.covariate, self.period = as_covariate(covariate), _period(period)
        given = None if width is None else as_positive("width", width)
        if centers is None:
            centers = _DEFAULT_SIZE if coef is None else np.size(coef)
        if np.ndim(centers) == 0:
            self.count, self.span = require_count("centers", centers, 2), _span(range, self.period)  # pyright: ignore
            self.centers, self.width = self._even(self.span, given)
        else:
            self.centers, self.span = _rising("centers", centers, 1 + (width is None)), None
            self.count = len(self.centers)
            self.width = np.array(np.diff(self.centers).mean()) if given is None else given
        self.coef = self._checked(coef)

    def _even(self, span: Floats, width: Floats) -> tuple[Floats, Floats]:
        if span is None:
            return None, width
        centers = np.linspace(span[0], span[1], self.count, endpoint=self.period is None)
        return centers, np.array(centers[1] - centers[0]) if width is None else width

    @property
    def is_placed(self) -> bool:
        return self.centers is not None

    @property
    def ends(self) -> Floats:
        return self.span

    def local(self, value: Array) -> Local:
        if self.limits is not None:
            value = jnp.clip(value, *_fixed(self.span, value))
        offset = value[None] - _fixed(self.centers, value).reshape(-1, *[1] * value.ndim)
        width = _fixed(self.width, value)
        shifts = [0.0]
        if self.period:
            offset -= self.period * jnp.round(offset / self.period)
            shifts = [-self.period, 0.0, self.period]
        heights = jnp.asarray(sum(jnp.exp(-0.5 * ((offset + s) / width) ** 2) for s in shifts))
        return jax.lax.broadcasted_iota(jnp.int32, heights.shape, 0), heights

    def placed(self, sample: CovariateSample) -> Self:
        if self.is_placed:
            return self
        span = _points_over(self, sample, 2)
        centers, width = self._even(span, self.width)
        return evolve(self, centers=centers, width=width, span=span)


class Hats(Grid):
    """Straight lines between its coefficients, which stand at quantiles. It is level beyond them.

    It is for models that are simulated, whose animals go where the real ones seldom did. No curve
    bends there on a few rows, and a weak effect is smoothed towards a constant, but never away.
    """

    covariate: AnyCovariate
    count: int = eqx.field(static=True)
    knots: Floats = None
    coef: Floats = None
    period: float | None = eqx.field(static=True, default=None)
    can_vanish = False

    @property
    def is_placed(self) -> bool:
        return self.knots is not None

    @property
    def ends(self) -> Floats:
        return self.knots[:: self.count - 1]

    def local(self, value: Array) -> Local:
        knots = _fixed(self.knots, value)
        pairs = itertools.pairwise(jnp.unstack(knots))
        shares = [1, *(jnp.clip((value - low) / (high - low), 0, 1) for low, high in pairs), 0]
        heights = jnp.stack([before - after for before, after in itertools.pairwise(shares)])
        return jax.lax.broadcasted_iota(jnp.int32, heights.shape, 0), heights

    def placed(self, sample: CovariateSample) -> Self:
        if self.is_placed:
            return self
        knots = np.unique(sample.at(np.linspace(0.02, 0.98, self.count)))
        knots = knots if len(knots) > 1 else np.r_[knots, knots + 1]
        return evolve(self, knots=knots, count=len(knots))

    def roughness(self, order: int) -> np.ndarray:
        return super().roughness(1)


def _b_splines(points: np.ndarray, knots: np.ndarray) -> Float[np.ndarray, "points splines"]:
    """Cubic B-splines, by the recursion of Cox and de Boor. SciPy's are slow to import."""
    at = points[:, None]
    heights = ((knots[None, :-1] <= at) & (at < knots[None, 1:])).astype(float)
    for degree in (1, 2, 3):
        span = knots[degree:] - knots[:-degree]
        rise = (at - knots[None, :-degree]) / np.where(span > 0, span, np.inf)[None]
        heights = (rise * heights)[:, :-1] + ((1 - rise) * heights)[:, 1:]
    return heights


def pieces(knots: np.ndarray, periodic: bool) -> Float[np.ndarray, "spline power interval"]:
    """The four splines alive in each interval, as cubics in the share of that interval."""
    width = np.diff(knots)
    reach = np.arange(1, 4) * (width[0] if periodic else 0.0)
    padded = np.concatenate([knots[0] - reach[::-1], knots, knots[-1] + reach])
    shares = np.linspace(0.1, 0.9, 4)
    points = knots[:-1, None] + width[:, None] * shares
    heights = _b_splines(points.ravel(), padded)
    alive = np.stack([heights[4 * i : 4 * i + 4, i : i + 4] for i in range(len(width))])
    return (np.linalg.inv(np.vander(shares, increasing=True)) @ alive).transpose(2, 1, 0)


def _curvature_penalty(knots: np.ndarray, table: np.ndarray, count: int) -> np.ndarray:
    """The integral of the squared second derivative, as a matrix in the coefficients."""
    penalty = np.zeros((count, count))
    for interval, width in enumerate(np.diff(knots) / np.ptp(knots)):
        columns = (interval + np.arange(4)) % count
        for share in 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3):
            second = 2 * table[:, 2, interval] + 6 * share * table[:, 3, interval]
            penalty[np.ix_(columns, columns)] += np.outer(second, second) / (2 * width**3)
    return penalty


class Spline(Grid):
    """A smooth curve of `size` cubic B-splines, held at its end value beyond its range.

    The knots are even over `range` or `period`, and otherwise follow the data.

    Examples:
        >>> speed = jb.Spline("speed")
        >>> daily = jb.Spline("time_of_day", 8, period=24)
    """

    covariate: AnyCovariate
    knots: Floats
    pieces: Floats
    count: int = eqx.field(static=True)
    period: float | None = eqx.field(static=True)
    coef: Floats

    def __init__(
        self,
        covariate: str | AnyCovariate,
        size: int | None = None,
        *,
        range: Sequence[float] | None = None,
        period: float | None = None,
        coef: ArrayLike | None = None,
    ) -> None:
        self.covariate, self.period = as_covariate(covariate), _period(period)
        if size is None:
            size = _DEFAULT_SIZE if coef is None else np.size(coef)
        self.count, span = require_count("size", size, 4), _span(range, self.period)
        knot_count = self.count + 1 if period else self.count - 2
        self.knots = None if span is None else np.linspace(span[0], span[1], knot_count)
        self.pieces = None if span is None else pieces(self.knots, period is not None)
        self.coef = self._checked(coef)

    @property
    def is_placed(self) -> bool:
        return self.knots is not None

    @property
    def ends(self) -> Floats:
        return self.knots[:: len(self.knots) - 1]

    def local(self, value: Array) -> Local:
        knots = _fixed(self.knots, value)
        if self.period:
            value = _wrapped(value, knots[0], self.period)
        piece = _locate(knots, value)
        ends = knots[jnp.stack([piece, piece + 1])]
        share = jnp.clip((value - ends[0]) / (ends[1] - ends[0]), 0, 1)[None]
        cubic = _fixed(self.pieces, value).at[:, :, piece].get(mode="promise_in_bounds")
        heights = ((cubic[:, 3] * share + cubic[:, 2]) * share + cubic[:, 1]) * share + cubic[:, 0]
        columns = piece[None] + jax.lax.broadcasted_iota(piece.dtype, heights.shape, 0)
        return columns % self.count if self.period else columns, heights

    def placed(self, sample: CovariateSample) -> Self:
        if self.is_placed:
            return self
        knots = _points_over(self, sample, self.count - 2)
        return evolve(self, knots=knots, pieces=pieces(knots, False))

    def roughness(self, order: int) -> np.ndarray:
        return _curvature_penalty(np.asarray(self.knots), np.asarray(self.pieces), self.count)
