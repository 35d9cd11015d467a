"""Calling a model's covariates, laws and `on_entry` functions, and finding what they read."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._errors import InputError, unknown
from .animal import Animal, Names, Reads, Scene, as_floats_of, as_number, trace
from .draws import Draws
from .interpreters import guarded
from .kernels import watch
from .model import Entry, Law, Model, bases_of, entry_of
from .term import Basis


def defaults_of(*laws: Law) -> dict[str, float]:
    """The laws' hidden variables, with their values at the start."""
    return {k: v for law in laws for k, v in dict(getattr(law, "defaults", {})).items()}


def entries_of(model: Model) -> dict[str, list[Entry]]:
    """What happens on entering each state: its law's own `on_entry`, then the model's."""
    entries = {}
    for state in model.states:
        functions = [getattr(model.motion.get(state), "on_entry", None), entry_of(model, state)]
        if any(fn is not None for fn in functions):
            entries[state] = [fn for fn in functions if fn is not None]
    return entries


def basis_reads(basis: Basis, names: Names, reads: Reads | None = None) -> Reads:
    """What a basis reads, added to `reads`. A mistake in its covariate is raised here."""
    reads = Reads() if reads is None else reads
    trace(basis.read, f"The covariate {basis.name!r}", names, reads)
    reads.closes_over_tracer |= watch(
        basis.covariate, lambda fn, me: me.each_other(fn) if basis.is_pair else fn(me), names
    )
    return reads


def rate_reads(model: Model, names: Names, reads: Reads | None = None) -> Reads:
    reads = Reads() if reads is None else reads
    for basis in {(id(b.covariate), b.key): b for b in bases_of(model)}.values():
        basis_reads(basis, names, reads)
    return reads


def changes(result: object, names: Names) -> dict[str, Array]:
    """The checked result of a law or of an `on_entry` function."""
    if not isinstance(result, Mapping):
        kind = "an array" if hasattr(result, "shape") else type(result).__name__
        raise InputError(f'It must give a dict by variable, such as {{"x": 1.0}}, not {kind}.')
    for name in result:
        if name not in names.variables:
            problem = unknown("variable", name, names.variables)
            raise InputError(f"{problem} Every variable needs a value at the start.")
    return {name: as_number(value) for name, value in result.items()}


def velocity_by(law: Law, me: Animal) -> dict[str, Array]:
    return changes(guarded(law, me), me._names)


def law_moves(law: Law, what: str, names: Names, reads: Reads) -> set[str]:
    """Add what a law reads to `reads`, and give the variables that it moves. `what` names it."""
    moved = trace(lambda me: changes(law(me), names), what, names, reads)
    reads.closes_over_tracer |= watch(law, lambda law, me: law(me), names)
    return set(moved)


def entry_writes(entry: Entry, state: str, names: Names, reads: Reads) -> set[str]:
    """Add what an `on_entry` function reads to `reads`, and give the variables that it sets."""
    if isinstance(entry, Draws):
        for basis in entry.bases:
            basis_reads(basis, names, reads)
        drawn = dict.fromkeys(entry.distributions, 0.0)
        return set(trace(lambda _: changes(drawn, names), f"on_entry for {state!r}", names, reads))

    def call(entry: Entry, me: Animal) -> dict[str, Array]:
        return changes(entry(me, jax.random.key(0)), names)

    written = trace(lambda me: call(entry, me), f"on_entry for {state!r}", names, reads)
    reads.closes_over_tracer |= watch(entry, call, names)
    return set(written)


def outcome_reads(outcome: Callable[[Animal], ArrayLike], names: Names, reads: Reads) -> None:
    trace(lambda me: as_floats_of(outcome(me)), "The outcome", names, reads)
    reads.closes_over_tracer |= watch(outcome, lambda outcome, me: outcome(me), names)


def motion_reads(model: Model, names: Names, reads: Reads) -> tuple[str, ...]:
    """Add what the laws read to `reads`, and give the variables that they move."""
    moved: set[str] = set()
    for state, law in model.motion.items():
        moved |= law_moves(law, f"The law of motion for {state!r}", names, reads)
    return tuple(sorted(moved))


def entry_reads(model: Model, names: Names, reads: Reads) -> tuple[str, ...]:
    """Add what the `on_entry` functions read to `reads`, and give the variables that they set."""
    written: set[str] = set()
    for state, functions in entries_of(model).items():
        for fn in functions:
            written |= entry_writes(fn, state, names, reads)
    return tuple(sorted(written))


def velocities(model: Model, scene: Scene, moved: tuple[str, ...]) -> dict[str, Array]:
    """The derivative of each moved variable, by the law of each animal's state."""
    state = scene.me["state"]
    result = {name: jnp.zeros_like(state) for name in moved}
    for name, law in model.motion.items():
        here = state == scene.names.states.index(name)
        for variable, value in scene.map(functools.partial(velocity_by, law)).items():
            result[variable] = jnp.where(here, value, result[variable])
    return result
