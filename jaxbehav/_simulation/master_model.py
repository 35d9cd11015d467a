"""A one-animal model as the coefficients of a master equation in one variable."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from .._errors import InputError, listing, unknown
from .._model.animal import CLOCKS, Names, Reads, parse_memory
from .._model.calls import motion_reads, rate_reads, velocities
from .._model.categories import IDENTITIES
from .._model.kernels import kernel
from .._model.model import Model, terms_of, with_terms
from .._model.scene import Scene, trace
from .._model.term import Sum
from .start import prepare
from .system import Fields, Rates, System

_INSTEAD = "Use jb.simulate and a histogram."


class _AnyName(tuple):
    """Variables that hold every name, to learn which ones a law moves."""

    def __contains__(self, name: object) -> bool:
        return True


def _moved_by(model: Model, names: Names) -> dict[str, tuple[str, ...]]:
    moved = {}
    for state, law in model.motion.items():
        result = trace(law, f"The law of motion for {state!r}", names, Reads())
        moved[state] = tuple(result) if isinstance(result, Mapping) else ()
    return moved


def _alone(model: Model) -> Model:
    """The model without its pair terms, which are sums over no neighbour."""
    if not isinstance(model, Model):
        raise InputError(f"density takes a Model, such as fit.model, not a {type(model).__name__}.")
    if not model.transitions:
        raise InputError("This model has no transitions yet. Fit it, or give transitions=.")
    terms = {
        pair: Sum(tuple(part for part in term.parts if not part.is_pair))
        for pair, term in terms_of(model).items()
    }
    for (source, target), term in terms.items():
        for part in (part for part in term.parts if part.coef is None):
            raise InputError(
                f"{part!r} in {source} → {target} has no coefficients. Fit the model and use "
                "fit.model, or give the term its coef=."
            )
    return with_terms(model, terms)


def _require_closed(system: System, variable: str, read: set[str]) -> None:
    """The state and the variable must be all that the future depends on."""
    for key in sorted(read):
        if key in CLOCKS or parse_memory(key):
            what = repr(key) if key in CLOCKS else "a fading memory"
            raise InputError(
                f"The model reads {what}, so the state and {variable!r} do not settle what happens "
                f"next, and the master equation does not hold. {_INSTEAD}"
            )
        if key in IDENTITIES:
            raise InputError(f"The model's rates differ by animal or recording. {_INSTEAD}")
    if others := sorted(read & set(system.written) - {variable}):
        raise InputError(
            f"The master equation follows {variable!r} alone, but the rates or its law also read "
            f"{listing(others)}, which can change. {_INSTEAD}"
        )
    if variable in system.entered:
        raise InputError(f"on_entry makes {variable!r} jump, which density cannot do. {_INSTEAD}")
    if system.model.arena is not None and variable in ("x", "y", "heading", "vx", "vy"):
        raise InputError(f"The arena changes {variable!r}, which density cannot do. {_INSTEAD}")


@kernel
def _evaluate(
    system: System, fields: Fields, variable: str
) -> tuple[Rates, Float[Array, "animals runs"]]:
    def velocity(scene: Scene) -> Array:
        return velocities(system.model, scene, system.moved)[variable]

    return system.rates(fields["state"], system.covariates(fields)), system.map(
        velocity, fields, None
    )


@dataclasses.dataclass(frozen=True)
class Line:
    """The model along one variable, with the others held at their starting values."""

    system: System
    variable: str
    held: Mapping[str, np.ndarray]

    def at(
        self, points: np.ndarray
    ) -> tuple[Float[np.ndarray, "point source target"], Float[np.ndarray, "state point"]]:
        """The generator of the switches, and the velocities."""
        count = len(self.system.names.states)
        state = np.repeat(np.arange(count, dtype=float), len(points))
        fields = {key: np.full_like(state, value[0]) for key, value in self.held.items()}
        fields |= {"state": state, self.variable: np.tile(points, count)}
        fields = {key: jnp.asarray(value[None]) for key, value in fields.items()}
        slots, velocity = _evaluate(self.system, fields, self.variable)
        slots = np.reshape(slots, (len(slots), count, -1))
        velocity = np.reshape(velocity, (count, -1))
        generator = np.zeros((len(points), count, count))
        for source, slot in np.argwhere(self.system.exits >= 0):
            generator[:, source, self.system.exits[source, slot]] = slots[slot, source]
            generator[:, source, source] -= slots[slot, source]
        bad = ~np.isfinite(generator).all(axis=2).T | ~np.isfinite(velocity)
        for source, point in np.argwhere(bad)[:1]:
            raise InputError(
                f"In state {self.system.names.states[source]!r} at {self.variable} = "
                f"{points[point]:.6g}, a rate or the velocity is not finite. Narrow the range."
            )
        return generator, np.asarray(velocity)


def line_of(model: Model, variable: str, held: Mapping[str, ArrayLike]) -> Line:
    """`held` gives the variables that the model reads and that never change."""
    model = _alone(model)
    for name in (name for name, value in held.items() if np.size(value) != 1):
        raise InputError(f"The master equation is for one animal: start[{name!r}] takes one value.")
    levels = tuple((name, (value,)) for name, value in held.items() if isinstance(value, str))
    moved_by = _moved_by(model, Names(model.states, _AnyName(), levels))
    moved = dict.fromkeys((name for names in moved_by.values() for name in names), 0.0)
    if variable not in moved:
        raise InputError(unknown("variable that a law moves called", variable, moved))
    start = moved | dict(held) | {"state": model.states[0]}
    system, (first,) = prepare(model, start, 1, jax.random.key(0))
    laws = {state: law for state, law in model.motion.items() if variable in moved_by[state]}
    reads = rate_reads(system.model, system.names)
    motion_reads(Model({}, motion=laws), system.names, reads)
    _require_closed(system, variable, reads.own)
    return Line(system, variable, first.fields)
