"""How animals move between switches: one step of the laws of motion, and the walls.

A step gives its path as a polynomial, which can be read at any share of the step. At a wall,
`heading`, and `vx` with `vy`, are reflected. An animal whose law still pushes it outwards slides.
"""

from typing import Any, NamedTuple, TypeVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._data.arenas import Arena
from .._data.recording import DAY, TIME_OF_DAY
from .._markov.arrays import short_sum
from .._model.animal import parse_memory
from .._model.calls import velocities
from .._model.memory import faded, timescales_in
from .system import Fields, Neighbors, System

_Values = TypeVar("_Values", Array, np.ndarray)
# Without it, XLA computes an array afresh in each kernel that reads it, and compiles it as often.
_computed_once = jax.lax.optimization_barrier
# As shares of the arena's size: how near counts as touching, and how far a step may overshoot.
_TOUCHING, _OVERSHOOT, _SLIDE = 1e-7, 1e-9, 1e-3
# A hair's breadth, which keeps rounding from leaving an animal outside.
HAIR = 1e-12


class StepPath(NamedTuple):
    """The moved variables are `start` plus a polynomial in the share, with no constant term."""

    start: Fields
    step: Float[Array, " runs"]
    # In the order of `System.moved`. It is None where nothing moves.
    powers: Float[Array, "degree moved animals runs"] | None


def polynomial(start: _Values, powers: _Values, share: _Values) -> _Values:
    total: Any = powers[-1]
    for degree in reversed(range(len(powers) - 1)):
        total = total * share + powers[degree]
    return start + total * share


def stacked(fields: Fields, names: tuple[str, ...]) -> Float[Array, "names animals runs"]:
    return jnp.stack([fields[name] for name in names])


def fields_at(system: System, path: StepPath, share: Float[Array, " runs"]) -> Fields:
    fields, elapsed = dict(path.start), (share * path.step)[None]
    if path.powers is not None:
        moved = polynomial(stacked(fields, system.moved), path.powers, share[None, None])
        moved = moved if system.steady_motion else _computed_once(moved)
        fields |= dict(zip(system.moved, jnp.unstack(moved), strict=True))
    for key, value in path.start.items():
        if key in ("time", "dwell"):
            fields[key] = value + elapsed
        elif key == TIME_OF_DAY and system.names.hour:
            fields[key] = (value + elapsed / system.names.hour) % DAY
        elif memory := parse_memory(key):
            target = fields["state"] == system.names.states.index(memory[0])
            fields[key] = faded(key, value, target, elapsed, timescales_in(system))
    return fields


def velocity(system: System, fields: Fields, near: Neighbors | None = None) -> Fields:
    return system.map(lambda scene: velocities(system.model, scene, system.moved), fields, near)


def degree_of(system: System) -> int:
    return 1 if system.steady_motion else 4


def advance(
    system: System,
    solver: diffrax.AbstractSolver,
    fields: Fields,
    step: Float[Array, " runs"],
    near: Neighbors | None = None,
    increments: Fields | None = None,
) -> tuple[StepPath, Float[Array, "moved animals runs"] | None]:
    """Take one step of the solver. Also gives its error estimate, unless the step is exact.

    Each run has a step of its own length, so the solver goes from 0 to 1 in rescaled time.
    `increments` are added to the variables evenly over the step.
    """
    still = StepPath(fields, step, None)
    if not system.moved:
        return still, None

    def field(share: ArrayLike, moved: Float[Array, "moved animals runs"], _: None) -> Array:
        now = fields_at(system, still, jnp.full_like(step, share))
        rates = velocity(system, now | dict(zip(system.moved, moved, strict=True)), near)
        return jnp.stack(
            [rates[name] * step[None] + (increments or {}).get(name, 0) for name in system.moved]
        )

    solver = diffrax.Euler() if system.steady_motion else solver
    start = stacked(fields, system.moved)
    curve, error = _unit_step(solver, diffrax.ODETerm(field), start)
    return StepPath(fields, step, _powers(curve, start, degree_of(system))), error


def _unit_step(
    solver: diffrax.AbstractSolver, term: diffrax.ODETerm, start: Float[Array, "moved animals runs"]
) -> tuple[diffrax.AbstractPath, Float[Array, "moved animals runs"] | None]:
    """The solver's interpolant from 0 to 1, and its error estimate."""
    zero, one = jnp.zeros(()), jnp.ones(())
    # A switch may have changed the law, so nothing is carried over from the last step.
    state = solver.init(term, zero, one, start, None)
    _, error, dense, _, _ = solver.step(term, zero, one, start, None, state, made_jump=True)
    return solver.interpolation_cls(t0=zero, t1=one, **dense), error


def _powers(
    curve: diffrax.AbstractPath, start: Float[Array, "moved animals runs"], degree: int
) -> Float[Array, "degree moved animals runs"]:
    """The coefficients of `curve - start`, from the first power up."""
    shares = np.linspace(0, 1, degree + 1)[1:]
    rises = jax.vmap(curve.evaluate)(jnp.asarray(shares)) - start[None]
    weights = np.linalg.inv(np.vander(shares, degree + 1, increasing=True)[:, 1:])
    if degree == 1:
        return rises
    return _computed_once(
        short_sum(weights.reshape(degree, degree, 1, 1, 1) * _computed_once(rises)[None], axis=1)
    )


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


def allowed_overshoot(system: System, arena: Arena, fields: Fields) -> Array:
    """How far each animal may go through the wall before the step is cut short."""
    depth, nx, ny = arena.wall(fields["x"], fields["y"])
    moves = velocity(system, fields)
    dx, dy = (moves.get(axis, jnp.zeros_like(depth)) for axis in "xy")
    pressed = (depth < _TOUCHING * arena.size) & (dx * nx + dy * ny >= -0.01 * jnp.hypot(dx, dy))
    return jnp.where(pressed, _SLIDE, _OVERSHOOT) * arena.size
