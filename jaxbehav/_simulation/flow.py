"""One step of the laws of motion, as a path that can be read at any share of the step."""

from typing import NamedTuple, TypeVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model.animal import parse_memory
from .._model.calls import velocities
from .._model.memory import faded, timescales_in
from .system import Fields, Neighbors, System

_Values = TypeVar("_Values", Array, np.ndarray)


class Path(NamedTuple):
    """The moved variables are `start` plus a polynomial in the share, with no constant term."""

    start: Fields
    step: Float[Array, " runs"]
    powers: dict[str, list[Float[Array, "animals runs"]]]


def polynomial(start: _Values, powers: list[_Values], share: _Values) -> _Values:
    total = powers[-1]
    for coefficient in powers[-2::-1]:
        total = total * share + coefficient
    return start + total * share


def fields_at(system: System, path: Path, share: Float[Array, " runs"]) -> Fields:
    fields, elapsed = dict(path.start), (share * path.step)[None]
    for key, value in path.start.items():
        if key in path.powers:
            fields[key] = polynomial(value, path.powers[key], share[None])
        elif key in ("time", "dwell"):
            fields[key] = value + elapsed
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
    kicks: Fields | None = None,
) -> tuple[Path, Fields | None]:
    """Take one step of the solver. Also gives its error estimate, unless the step is exact.

    Each run has a step of its own length, so the solver goes from 0 to 1 in rescaled time.
    `kicks` are added to the variables evenly over the step.
    """
    still = Path(fields, step, {})
    if not system.moved:
        return still, None

    def field(share: ArrayLike, moved: Float[Array, "moved animals runs"], _: None) -> Array:
        now = fields_at(system, still, jnp.full_like(step, share))
        rates = velocity(system, now | dict(zip(system.moved, moved, strict=True)), near)
        return jnp.stack(
            [rates[name] * step[None] + (kicks or {}).get(name, 0) for name in system.moved]
        )

    solver = diffrax.Euler() if system.steady_motion else solver
    start = jnp.stack([fields[name] for name in system.moved])
    curve, error = _unit_step(solver, diffrax.ODETerm(field), start)
    path = Path(fields, step, _by_name(system, _powers(curve, start, degree_of(system))))
    return path, None if error is None else dict(zip(system.moved, error, strict=True))


def _by_name(
    system: System, powers: list[Float[Array, "moved animals runs"]]
) -> dict[str, list[Float[Array, "animals runs"]]]:
    return {name: [power[i] for power in powers] for i, name in enumerate(system.moved)}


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
) -> list[Float[Array, "moved animals runs"]]:
    """The coefficients of `curve - start`, from the first power up."""
    shares = np.linspace(0, 1, degree + 1)[1:]
    rises = [curve.evaluate(jnp.asarray(share)) - start for share in shares]
    weights = np.linalg.inv(np.vander(shares, degree + 1, increasing=True)[:, 1:])
    return [
        jnp.asarray(sum(weight * rise for weight, rise in zip(row, rises, strict=True)))
        for row in weights
    ]
