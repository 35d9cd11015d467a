"""Built-in covariates. Each is named after its function, unless `name` says otherwise.

Signs assume that y points up, so that positive angles are to the animal's left.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ._data.angles import wrap_angle
from ._data.arenas import Arena
from ._errors import InputError, require_positive, unknown
from ._model.animal import Animal
from ._model.covariate import Covariate, PairCovariate
from ._model.memory import Memory
from ._model.term import as_positive

__all__ = [
    "bearing",
    "memory",
    "nearest",
    "neighbor_distance",
    "neighbor_memory",
    "neighbor_offset",
    "neighbor_speed",
    "neighbor_velocity",
    "neighbors_in_state",
    "previous",
    "relative_heading",
    "wall_bearing",
    "wall_distance",
]

_DIRECTIONS = ("ahead", "left")


class _WallDistance(eqx.Module):
    arena: Arena
    signed: bool = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        distance, nx, ny = self.arena.wall(me.x, me.y)
        # A tracked animal can seem to be just outside. That must not flip the sign.
        distance = jnp.maximum(distance, 1e-9 * self.arena.size)
        if not self.signed:
            return distance
        on_right = nx * jnp.sin(me.heading) - ny * jnp.cos(me.heading) >= 0
        return jnp.where(on_right, distance, -distance)


def wall_distance(arena: Arena, *, signed: bool = False, name: str = "wall_distance") -> Covariate:
    """The distance to the nearest wall, and zero beyond it.

    With `signed`, it is positive when that wall is on the animal's right, as when it swims
    anticlockwise round a tank.

    Examples:
        >>> tank = jb.Circle(center=(0, 0), radius=25)
        >>> term = jb.Tiles(jb.covariates.wall_distance(tank, signed=True), [-25, -5, 0, 5, 25])
    """
    if not isinstance(arena, Arena):
        raise InputError(f"wall_distance takes a Circle, Rectangle, Polygon or Ring: {arena!r}.")
    return Covariate(name, _WallDistance(arena, signed))


class _WallBearing(eqx.Module):
    arena: Arena

    def __call__(self, me: Animal) -> Array:
        _, nx, ny = self.arena.wall(me.x, me.y)
        return wrap_angle(jnp.arctan2(ny, jnp.where((nx == 0) & (ny == 0), 1.0, nx)) - me.heading)


def wall_bearing(arena: Arena, *, name: str = "wall_bearing") -> Covariate:
    """The direction in which the animal sees the nearest wall, from -π to π. Zero is ahead.

    Examples:
        >>> tank = jb.Circle(center=(0, 0), radius=25)
        >>> term = jb.Spline(jb.covariates.wall_bearing(tank), period=6.2832)
    """
    if not isinstance(arena, Arena):
        raise InputError(f"wall_bearing takes a Circle, Rectangle, Polygon or Ring: {arena!r}.")
    return Covariate(name, _WallBearing(arena))


class _NeighborDistance(eqx.Module):
    signed: bool = eqx.field(static=True)

    def __call__(self, me: Animal, other: Animal) -> Array:
        distance = me.distance(other)
        if not self.signed:
            return distance
        return jnp.where(jnp.sin(other.heading - me.heading) >= 0, distance, -distance)


def neighbor_distance(
    *, signed: bool = False, cutoff: float | None = None, name: str = "neighbor_distance"
) -> PairCovariate:
    """The distance to a neighbour.

    With `signed`, it is negative when the neighbour heads to the right of the animal's heading.

    Examples:
        >>> term = jb.Spline(jb.covariates.neighbor_distance(cutoff=20))
    """
    return PairCovariate(name, _NeighborDistance(signed), cutoff=cutoff)


class _RelativeHeading(eqx.Module):
    def __call__(self, me: Animal, other: Animal) -> Array:
        return wrap_angle(other.heading - me.heading)


def relative_heading(
    *, cutoff: float | None = None, name: str = "relative_heading"
) -> PairCovariate:
    """A neighbour's heading minus the animal's own, from -π to π.

    Examples:
        >>> term = jb.Spline(jb.covariates.relative_heading(), period=6.2832)
    """
    return PairCovariate(name, _RelativeHeading(), cutoff=cutoff)


class _HeadingByNearness(eqx.Module):
    """The sine of the relative heading, times a nearness from 1 to -1 that is 0 at `distance`."""

    distance: float = eqx.field(static=True)

    def nearness(self, distance: Any) -> Any:
        return (self.distance - distance) / (self.distance + distance)

    def __call__(self, me: Animal, other: Animal) -> Array:
        return jnp.sin(other.heading - me.heading) * self.nearness(me.distance(other))


class _Bearing(eqx.Module):
    def __call__(self, me: Animal, other: Animal) -> Array:
        dx, dy = other.x - me.x, other.y - me.y
        return wrap_angle(jnp.arctan2(dy, jnp.where((dx == 0) & (dy == 0), 1.0, dx)) - me.heading)


def bearing(*, cutoff: float | None = None, name: str = "bearing") -> PairCovariate:
    """The direction in which the animal sees a neighbour, from -π to π. Zero is straight ahead.

    Examples:
        >>> term = jb.Spline(jb.covariates.bearing(), period=6.2832)
    """
    return PairCovariate(name, _Bearing(), cutoff=cutoff)


class _NeighborSpeed(eqx.Module):
    def __call__(self, me: Animal, other: Animal) -> Array:
        return other.speed


def neighbor_speed(*, cutoff: float | None = None, name: str = "neighbor_speed") -> PairCovariate:
    """A neighbour's variable `speed`.

    Examples:
        >>> term = jb.Linear(jb.covariates.neighbor_speed(cutoff=20))
    """
    return PairCovariate(name, _NeighborSpeed(), cutoff=cutoff)


def _component(direction: str, me: Animal, x: Array, y: Array) -> Array:
    cos, sin = jnp.cos(me.heading), jnp.sin(me.heading)
    return cos * x + sin * y if direction == "ahead" else cos * y - sin * x


def _direction(direction: str) -> str:
    if direction not in _DIRECTIONS:
        raise InputError(unknown("direction", direction, _DIRECTIONS))
    return direction


class _NeighborOffset(eqx.Module):
    direction: str = eqx.field(static=True)

    def __call__(self, me: Animal, other: Animal) -> Array:
        return _component(self.direction, me, other.x - me.x, other.y - me.y)


def neighbor_offset(
    direction: str, *, cutoff: float | None = None, name: str | None = None
) -> PairCovariate:
    """How far "ahead" or to the "left" a neighbour is. It is named neighbor_DIRECTION.

    Examples:
        >>> jb.covariates.neighbor_offset("left").name
        'neighbor_left'
    """
    fn = _NeighborOffset(_direction(direction))
    return PairCovariate(name or f"neighbor_{direction}", fn, cutoff=cutoff)


class _NeighborVelocity(eqx.Module):
    direction: str = eqx.field(static=True)

    def __call__(self, me: Animal, other: Animal) -> Array:
        along = jnp.cos(other.heading), jnp.sin(other.heading)
        return other.speed * _component(self.direction, me, *along)


def neighbor_velocity(
    direction: str, *, cutoff: float | None = None, name: str | None = None
) -> PairCovariate:
    """How fast a neighbour moves "ahead" or to the "left". It is named neighbor_speed_DIRECTION.

    Examples:
        >>> jb.covariates.neighbor_velocity("ahead").name
        'neighbor_speed_ahead'
    """
    fn = _NeighborVelocity(_direction(direction))
    return PairCovariate(name or f"neighbor_speed_{direction}", fn, cutoff=cutoff)


class _Nearest(eqx.Module):
    covariate: PairCovariate

    def __call__(self, me: Animal) -> Array:
        return me.nearest(self.covariate)


def nearest(covariate: PairCovariate, *, name: str = "nearest") -> Covariate:
    """A pair covariate's value for the nearest neighbour alone. It is missing if there is none.

    Examples:
        >>> term = jb.Spline(jb.covariates.nearest(jb.covariates.neighbor_distance()))
    """
    if not isinstance(covariate, PairCovariate):
        raise InputError(f"nearest takes a pair covariate, such as bearing(), not {covariate!r}.")
    return Covariate(name, _Nearest(covariate))


class _NeighborsInState(eqx.Module):
    state: str = eqx.field(static=True)
    cutoff: float | None = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        return me.sum_others(lambda _, other: other.is_in(self.state), self.cutoff)


def neighbors_in_state(
    state: str, *, cutoff: float | None = None, name: str = "neighbors_in_state"
) -> Covariate:
    """The number of neighbours in a state, within `cutoff` if that is given.

    Examples:
        >>> term = jb.Linear(jb.covariates.neighbors_in_state("groom"))
    """
    cutoff = None if cutoff is None else require_positive("cutoff", cutoff)
    return Covariate(name, _NeighborsInState(str(state), cutoff))


def memory(
    state: str, timescale: float, *, name: str = "memory", trainable: bool = False
) -> Covariate:
    """The animal's recent share of time in a state.

    It starts at 0 with each recording, and the past fades as exp(-t / timescale). If it is
    `trainable`, `fit` estimates the timescale, starting from this one.

    Examples:
        >>> term = jb.Linear(jb.covariates.memory("groom", timescale=30))
    """
    fn = Memory(str(state), as_positive("timescale", timescale))
    return Covariate(name, fn, trainable=trainable)


def neighbor_memory(
    state: str,
    timescale: float,
    *,
    cutoff: float | None = None,
    name: str = "neighbor_memory",
    trainable: bool = False,
) -> PairCovariate:
    """A neighbour's `memory` of a state.

    Examples:
        >>> term = jb.Linear(jb.covariates.neighbor_memory("groom", timescale=30))
    """
    fn = Memory(str(state), as_positive("timescale", timescale))
    return PairCovariate(name, fn, cutoff=cutoff, trainable=trainable)


class _Previous(eqx.Module):
    variable: str = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        return me.previous(self.variable)


def previous(variable: str, *, name: str | None = None) -> Covariate:
    """A variable's last value before this row, for autoregression. It is named previous_VARIABLE.

    It is missing at the first row, and after a gap of over 1.5 times the variable's usual one.

    Examples:
        >>> speed = jb.distributions.Normal(mean=jb.Linear(jb.covariates.previous("speed")))
    """
    return Covariate(name or f"previous_{variable}", _Previous(str(variable)))
