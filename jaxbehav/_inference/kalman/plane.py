"""What animals in a plane need beyond a linear filter: a heading that is in doubt, and walls."""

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
    mapped,
    outer,
    steady,
    with_row,
)
from .series import ANY_ANGLE
from .state_space import Space

Point = Float[Array, "2 *n"]
# In standard deviations.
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


def likeliest_turn(expected: Point, seen: Point, variance: Array, doubt: Array) -> Array:
    """The error of a heading whose variance is `doubt`, given the step that was then `seen`.

    Prior and likelihood are both like von Mises's law, so their product has a mode in closed form.
    """
    seen = jnp.nan_to_num(seen) * jnp.maximum(doubt, 0)[None]
    along, across = (
        expected[0] * seen[0] + expected[1] * seen[1],
        expected[0] * seen[1] - expected[1] * seen[0],
    )
    return steady(jnp.arctan2(across, variance + along))


def in_body_axes(
    space: Space, belief: Gaussian, variances: Vector, lengthwise: Array
) -> tuple[Vector, Callable[[Array, int], Array]]:
    """The tracker's variances and axes for `conditioned`, with x along the body and y across it.

    The less is known of the heading, the more evenly the `lengthwise` error is shared out.
    """
    (x, y), row = (space.index(axis) for axis in "xy"), space.index("heading")
    heading, doubt = steady((belief.mean[row], belief.covariance[row, row]))
    along, direction = (1 + jnp.exp(-2 * jnp.maximum(doubt, 0))) / 2, _direction(heading)
    variances = jnp.broadcast_to(variances, (len(variances), *heading.shape))
    planar = (variances[x] + variances[y]) / 2
    variances = _with_plane(
        space, variances, planar[None] + lengthwise * jnp.stack([along, 1 - along])
    )

    def part(vector: Array, index: int) -> Array:
        if index not in (x, y):
            return vector[index]
        cos, sin = (jnp.broadcast_to(own, vector[x].shape) for own in direction)
        return (
            cos * vector[x] + sin * vector[y] if index == x else cos * vector[y] - sin * vector[x]
        )

    return variances, part


def _at_rest(space: Space, belief: Gaussian) -> Gaussian:
    """A speed along a heading is not negative, and where it could be zero the heading is lost."""
    (mean, covariance), angle, row = belief, space.index("heading"), space.index("speed")
    doubt = as_divisor(covariance[row, row])
    # What surely moves backwards has turned round.
    has_turned = mean[row] < -_SURELY * jnp.sqrt(doubt)
    signs = with_row(jnp.ones_like(mean), row, jnp.where(has_turned, -1.0, 1.0))
    mean = with_row(mean, row, jnp.maximum(signs[row] * mean[row], 0))
    mean = with_row(mean, angle, mean[angle] + np.pi * has_turned)
    lost = steady(_LOST * jnp.exp(-(mean[row] ** 2) / doubt / 2))
    return Gaussian(mean, covariance * outer(signs) + diagonal(with_row(0 * mean, angle, lost)))


def in_bounds(space: Space, belief: Gaussian) -> Gaussian:
    """A heading is never more uncertain than any angle."""
    mean, covariance = _at_rest(space, belief) if "speed" in space.hidden else belief
    angle = space.index("heading")
    shrink = jnp.sqrt(ANY_ANGLE / jnp.maximum(covariance[angle, angle], ANY_ANGLE))
    return Gaussian(mean, covariance * outer(with_row(jnp.ones_like(mean), angle, shrink)))


def _wall(arena: Arena, point: Point) -> tuple[Array, Point]:
    depth, nx, ny = computed_once(steady(arena.wall(*point)))
    return depth, jnp.stack([nx, ny])


def bounces(space: Space) -> bool:
    """Otherwise an animal slides along the wall."""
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
    arena: Arena, space: Space, mean: Vector, seen: Vector
) -> tuple[Vector, Bool[Array, " *n"]]:
    """A path that left the arena is set against the mirror image of the point, if that is nearer.

    Real animals can seem to be outside without having bounced. Also gives which paths did bounce.
    """
    point, expected = in_plane(space, seen), in_plane(space, mean)
    depth, normal = _wall(arena, jnp.nan_to_num(point))
    image = point + 2 * depth[None] * normal
    inside, outward = _wall(arena, expected)
    is_farther = ((image - expected) ** 2).sum(axis=0) > ((point - expected) ** 2).sum(axis=0)
    bounced = (inside < 0) & _heads_out(space, mean, outward) & ~is_farther
    seen = jnp.broadcast_to(seen, (len(seen), *bounced.shape))
    return _with_plane(space, seen, jnp.where(bounced[None], image, point)), bounced


def reflected(
    arena: Arena, space: Space, belief: Gaussian, bounced: Array, turn: Array
) -> Gaussian:
    """`turn` is how far the heading changed in the step. Part of that came after the bounce."""
    depth, normal = _wall(arena, in_plane(space, belief.mean))
    bounced &= _heads_out(space, belief.mean, normal)

    def mirror(vector: Vector) -> Vector:
        image = vector
        for prefix in ("", *["v"] * ({"vx", "vy"} <= set(space.hidden))):
            point = jnp.stack([vector[space.index(prefix + axis)] for axis in "xy"])
            outward = (point[0] * normal[0] + point[1] * normal[1])[None]
            image = _with_plane(space, image, point - 2 * outward * normal, prefix)
        if "heading" in space.hidden:
            image = with_row(image, space.index("heading"), -vector[space.index("heading")])
        return jnp.where(bounced[None], image, vector)

    point = steady(in_plane(space, belief.mean))
    wall = (point * normal).sum(axis=0) + depth
    shift = _with_plane(space, jnp.zeros_like(belief.mean), 2 * wall[None] * normal)
    doubt = _with_plane(space, jnp.zeros_like(shift), jnp.stack([(depth * turn) ** 2] * 2))
    if "heading" in space.hidden:
        shift = with_row(shift, space.index("heading"), 2 * jnp.arctan2(*normal[::-1]) + np.pi)
        doubt = with_row(doubt, space.index("heading"), turn**2 + (8 * depth / arena.size) ** 2)
    shift, doubt = (steady(a * bounced[None]) for a in (shift, doubt))
    return Gaussian(
        mirror(belief.mean) + shift, mapped(mirror, belief.covariance) + diagonal(doubt)
    )
