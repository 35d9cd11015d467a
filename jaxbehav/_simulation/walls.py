"""What happens at a wall.

`heading`, and `vx` with `vy`, are reflected. An animal whose law still pushes it outwards slides.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._data.arenas import Arena
from .flow import velocity
from .system import Fields, System

# As shares of the arena's size: how near counts as touching, and how far a step may overshoot.
_TOUCHING, _OVERSHOOT, _SLIDE = 1e-7, 1e-9, 1e-3
# A hair's breadth, which keeps rounding from leaving an animal outside.
HAIR = 1e-12
CHANGED = ("x", "y", "heading", "vx", "vy")


def put_inside(arena: Arena, x: Array, y: Array) -> tuple[Array, Array]:
    depth, nx, ny = arena.wall(x, y)
    depth = jnp.minimum(depth - HAIR * arena.size, 0.0)
    return x + depth * nx, y + depth * ny


def _mirror_heading(heading: Array, nx: Array, ny: Array) -> tuple[Array, Array]:
    """The turn that mirrors a heading in a wall with this normal, and whether it points out."""
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    outward, along = cos * nx + sin * ny, sin * nx - cos * ny
    turn = 2 * jnp.where(along >= 0, 1.0, -1.0) * jnp.arctan2(outward, jnp.abs(along))
    return turn, outward > 0


def bounce(arena: Arena | None, fields: Fields, near: float = _TOUCHING) -> Fields:
    """An animal that is reflected comes back in as far as it had gone through the wall."""
    if arena is None:
        return fields
    depth, nx, ny = arena.wall(fields["x"], fields["y"])
    touching = depth < near * arena.size
    fields, reflected = dict(fields), False
    if "heading" in fields:
        turn, heads_out = _mirror_heading(fields["heading"], nx, ny)
        reflected = touching & heads_out
        fields["heading"] += jnp.where(reflected, turn, 0.0)
    if "vx" in fields and "vy" in fields:
        outward = jnp.where(touching, jnp.maximum(fields["vx"] * nx + fields["vy"] * ny, 0), 0.0)
        fields["vx"] -= 2 * outward * nx
        fields["vy"] -= 2 * outward * ny
        reflected |= outward > 0
    back = jnp.where(reflected, 2 * jnp.minimum(depth, 0), 0.0)
    x, y = put_inside(arena, fields["x"] + back * nx, fields["y"] + back * ny)
    return fields | {"x": x, "y": y}


def overshoot(system: System, arena: Arena, fields: Fields) -> Array:
    """How far each animal may go through the wall before the step is cut short."""
    depth, nx, ny = arena.wall(fields["x"], fields["y"])
    moves = velocity(system, fields)
    dx, dy = (moves.get(axis, jnp.zeros_like(depth)) for axis in "xy")
    pressed = (depth < _TOUCHING * arena.size) & (dx * nx + dy * ny >= -0.01 * jnp.hypot(dx, dy))
    return jnp.where(pressed, _SLIDE, _OVERSHOOT) * arena.size
