"""What an animal senses in its own frame: its last moves, the wall, its home and the others.

These are the covariates of `autoregressive`. Those that end in `_left` are odd, which means that
they change sign in a mirror. The others are even.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._data.arenas import Arena
from .._data.displacements import length_of, pace_of, turned
from .animal import Animal
from .covariate import Covariate

DIRECTIONS = ("ahead", "left", "above")


def _seen_at(me: Animal, offset: Sequence[Array], aspect: str) -> Array:
    """A place's `distance`, or one part of the direction to it."""
    distance = length_of(offset)
    if aspect == "distance":
        return distance
    along = turned(-me.heading, offset)[DIRECTIONS.index(aspect)]
    return along / jnp.where(distance > 0, distance, 1.0)


class Wall(eqx.Module):
    arena: Arena
    aspect: str = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        distance, *normal = self.arena.wall(me.x, me.y)
        return distance if self.aspect == "distance" else _seen_at(me, normal, self.aspect)


class Home(eqx.Module):
    aspect: str = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        offset = [me[f"home_{axis}"] - me[axis] for axis in me._names.axes[:2]]
        return _seen_at(me, offset, self.aspect)


class Neighbor(eqx.Module):
    """The nearest one. An animal that is alone senses nothing, from infinitely far away."""

    aspect: str = eqx.field(static=True)

    def of(self, me: Animal, other: Animal) -> Array:
        if self.aspect in ("heading_ahead", "heading_left"):
            ahead, left = turned(-me.heading, [other.heading_x, other.heading_y])
            return ahead if self.aspect == "heading_ahead" else left
        if self.aspect in ("pace", "pace_10", "pace_100"):
            return other["last_pace" if self.aspect == "pace" else self.aspect]
        return _seen_at(me, [other[axis] - me[axis] for axis in me._names.axes], self.aspect)

    def __call__(self, me: Animal) -> Array:
        is_alone = jnp.isnan(me.nearest(Animal.distance))
        nothing = jnp.inf if self.aspect == "distance" else 0.0
        return jnp.where(is_alone, nothing, me.nearest(self.of))


class Group(eqx.Module):
    """The mean of what the animal senses of each neighbour, or 0 if it is alone."""

    aspect: str = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        return me.mean_others(Neighbor(self.aspect).of)


_OWN: dict[str, Callable[[Animal], Array]] = {
    "speeding": lambda me: jnp.tanh((me.forward_1 - me.forward_2) / me.stride),
    "turning": lambda me: jnp.tanh(2 * jnp.abs(me.sideways_1) / me.stride),
    # These two read the displacement that is under way, for its further parts to follow it.
    "advance": lambda me: pace_of(me.forward, me.stride),
    "surge": lambda me: pace_of(jnp.abs(me.forward - me.forward_1), me.stride),
}


class Own(eqx.Module):
    aspect: str = eqx.field(static=True)

    def __call__(self, me: Animal) -> Array:
        return _OWN[self.aspect](me)


def own(aspect: str) -> Covariate:
    return Covariate(aspect, Own(aspect))


def place(arena: Arena | None, aspect: str) -> Covariate:
    """Without walls, what holds an animal is its home."""
    if arena is None:
        return Covariate(f"home_{aspect}", Home(aspect))
    return Covariate(f"wall_{aspect}", Wall(arena, aspect))


def neighbor(aspect: str) -> Covariate:
    return Covariate(f"nearest_{aspect}", Neighbor(aspect))


def group(aspect: str) -> Covariate:
    return Covariate(f"group_{aspect}", Group(aspect))
