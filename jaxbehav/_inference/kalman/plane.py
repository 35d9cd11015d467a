"""What animals in a plane need beyond a linear filter: an uncertain heading, and walls."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._data.arenas import Arena
from .gaussian import (
    Gaussian,
    Vector,
    as_divisor,
    computed_once,
    diagonal,
    held_constant,
    outer,
    propagated,
    with_row,
)
from .series import ANY_ANGLE
from .state_space import Space

Point = Float[Array, "2 *n"]
# A speed that is this many standard deviations below zero is surely negative.
_SURELY = 1.5
# The variance that a heading gains in a step at rest.
_LOST = 0.2


def in_plane(space: Space, vector: Vector) -> Point:
    return jnp.stack([vector[space.index(axis)] for axis in "xy"])


def _with_plane(space: Space, vector: Vector, point: Point, prefix: str = "") -> Vector:
    for axis, value in zip("xy", point, strict=True):
        vector = with_row(vector, space.index(prefix + axis), value)
    return vector


def _direction(angle: Array) -> tuple[Array, Array]:
    return computed_once((jnp.cos(angle), jnp.sin(angle)))


def turned(space: Space, velocity: Vector, angle: Array) -> Vector:
    (x, y), (cos, sin) = in_plane(space, velocity), _direction(angle)
    return _with_plane(space, velocity, jnp.stack([cos * x - sin * y, sin * x + cos * y]))


def likeliest_turn(
    expected: Point, observed: Point, variance: Array, heading_variance: Array
) -> Array:
    """Find the error of an uncertain heading, given the step that was then `observed`.

    The prior and the likelihood are both nearly von Mises, so their product has a mode in closed
    form.
    """
    observed = jnp.nan_to_num(observed) * jnp.maximum(heading_variance, 0)[None]
    along = expected[0] * observed[0] + expected[1] * observed[1]
    across = expected[0] * observed[1] - expected[1] * observed[0]
    return held_constant(jnp.arctan2(across, variance + along))


def in_body_axes(
    space: Space, belief: Gaussian, R: Vector, lengthwise: Array
) -> tuple[Vector, Callable[[Array, int], Array]]:
    """Return R and H for `kalman_update`, with x along the body and y across it.

    The less is known of the heading, the more evenly the `lengthwise` error is shared out.
    """
    (x, y), row = (space.index(axis) for axis in "xy"), space.index("heading")
    heading, heading_variance = held_constant((belief.mean[row], belief.covariance[row, row]))
    along, direction = (1 + jnp.exp(-2 * jnp.maximum(heading_variance, 0))) / 2, _direction(heading)
    R = jnp.broadcast_to(R, (len(R), *heading.shape))
    planar = (R[x] + R[y]) / 2
    R = _with_plane(space, R, planar[None] + lengthwise * jnp.stack([along, 1 - along]))

    def H(vector: Array, index: int) -> Array:
        if index not in (x, y):
            return vector[index]
        cos, sin = (jnp.broadcast_to(value, vector[x].shape) for value in direction)
        return (
            cos * vector[x] + sin * vector[y] if index == x else cos * vector[y] - sin * vector[x]
        )

    return R, H


def _at_rest(space: Space, belief: Gaussian) -> Gaussian:
    """A speed along a heading is not negative, and where it could be zero the heading is lost."""
    (mean, covariance), angle, row = belief, space.index("heading"), space.index("speed")
    variance = as_divisor(covariance[row, row])
    # What surely moves backwards has turned round.
    has_turned = mean[row] < -_SURELY * jnp.sqrt(variance)
    signs = with_row(jnp.ones_like(mean), row, jnp.where(has_turned, -1.0, 1.0))
    mean = with_row(mean, row, jnp.maximum(signs[row] * mean[row], 0))
    mean = with_row(mean, angle, mean[angle] + np.pi * has_turned)
    lost = held_constant(_LOST * jnp.exp(-(mean[row] ** 2) / variance / 2))
    return Gaussian(mean, covariance * outer(signs) + diagonal(with_row(0 * mean, angle, lost)))


def in_bounds(space: Space, belief: Gaussian) -> Gaussian:
    """A heading is never more uncertain than any angle."""
    mean, covariance = _at_rest(space, belief) if "speed" in space.hidden else belief
    angle = space.index("heading")
    shrink = jnp.sqrt(ANY_ANGLE / jnp.maximum(covariance[angle, angle], ANY_ANGLE))
    return Gaussian(mean, covariance * outer(with_row(jnp.ones_like(mean), angle, shrink)))


def _wall(arena: Arena, point: Point) -> tuple[Array, Point]:
    depth, nx, ny = computed_once(held_constant(arena.wall(*point)))
    return depth, jnp.stack([nx, ny])


def bounces(space: Space) -> bool:
    """An animal that has no hidden direction to mirror slides along the wall instead."""
    return "heading" in space.hidden or {"vx", "vy"} <= set(space.hidden)


def _heads_out(space: Space, mean: Vector, normal: Point) -> Bool[Array, " *n"]:
    if "heading" in space.hidden:
        way = _direction(mean[space.index("heading")])
    else:
        way = mean[space.index("vx")], mean[space.index("vy")]
    return way[0] * normal[0] + way[1] * normal[1] > 0


def slid(arena: Arena, space: Space, belief: Gaussian) -> Gaussian:
    point = in_plane(space, belief.mean)
    depth, nx, ny = arena.wall(*point)
    inside = point + jnp.minimum(depth, 0)[None] * jnp.stack([nx, ny])
    return belief._replace(mean=_with_plane(space, belief.mean, inside))


def seen_through_wall(
    arena: Arena, space: Space, mean: Vector, observed: Vector
) -> tuple[Vector, Bool[Array, " *n"]]:
    """A path that left the arena is set against the mirror image of the point, if that is nearer.

    Real animals can seem to be outside without having bounced. Also gives which paths did bounce.
    """
    point, expected = in_plane(space, observed), in_plane(space, mean)
    depth, normal = _wall(arena, jnp.nan_to_num(point))
    image = point + 2 * depth[None] * normal
    inside, outward = _wall(arena, expected)
    is_farther = ((image - expected) ** 2).sum(axis=0) > ((point - expected) ** 2).sum(axis=0)
    bounced = (inside < 0) & _heads_out(space, mean, outward) & ~is_farther
    observed = jnp.broadcast_to(observed, (len(observed), *bounced.shape))
    return _with_plane(space, observed, jnp.where(bounced[None], image, point)), bounced


def reflected(
    arena: Arena, space: Space, belief: Gaussian, bounced: Array, turn: Array
) -> Gaussian:
    """`turn` is how far the heading changed in the step. Part of that came after the bounce."""
    depth, normal = _wall(arena, in_plane(space, belief.mean))
    bounced &= _heads_out(space, belief.mean, normal)

    def mirror(vector: Vector) -> Vector:
        image = vector
        for prefix in ("", "v") if {"vx", "vy"} <= set(space.hidden) else ("",):
            point = jnp.stack([vector[space.index(prefix + axis)] for axis in "xy"])
            outward = (point[0] * normal[0] + point[1] * normal[1])[None]
            image = _with_plane(space, image, point - 2 * outward * normal, prefix)
        if "heading" in space.hidden:
            image = with_row(image, space.index("heading"), -vector[space.index("heading")])
        return jnp.where(bounced[None], image, vector)

    point = held_constant(in_plane(space, belief.mean))
    wall = (point * normal).sum(axis=0) + depth
    shift = _with_plane(space, jnp.zeros_like(belief.mean), 2 * wall[None] * normal)
    variance = _with_plane(space, jnp.zeros_like(shift), jnp.stack([(depth * turn) ** 2] * 2))
    if "heading" in space.hidden:
        shift = with_row(shift, space.index("heading"), 2 * jnp.arctan2(*normal[::-1]) + np.pi)
        variance = with_row(
            variance, space.index("heading"), turn**2 + (8 * depth / arena.size) ** 2
        )
    shift, variance = (held_constant(a * bounced[None]) for a in (shift, variance))
    return Gaussian(
        mirror(belief.mean) + shift, propagated(mirror, belief.covariance) + diagonal(variance)
    )
