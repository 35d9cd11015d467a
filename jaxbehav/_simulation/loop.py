"""The flat `while_loop` that runs a method's passes, and keeps a log of them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from .._machine import compiler_options, once, quick_to_compile
from .._model.kernels import kernel
from .flow import Path, degree_of
from .system import Fields, System

RUNNING, FINISHED, BAD_MOTION, BAD_RATE = range(4)
# With so few in all the runs, a pass is too short to gain from threads or from better code.
_FEW_ANIMALS = 32


class Settings(NamedTuple):
    duration: Float[Array, ""]
    step: Float[Array, ""]
    tolerance: Float[Array, ""]


class Runs(NamedTuple):
    """Everything that a batch of runs needs in order to go on."""

    fields: Fields
    time: Float[Array, " runs"]
    status: Int[Array, " runs"]
    key: Key[Array, " runs"]
    draws: Int[Array, " runs"]
    step: Float[Array, " runs"]
    # What is left of the paper's r1, the integral of the rate until the next switch, and its r2.
    threshold: Float[Array, " runs"]
    lottery: Float[Array, " runs"]
    # About the group's total rate. It only guides the length of the step.
    pace: Float[Array, " runs"]
    # The largest size of each moved variable so far, which makes the tolerance free of units.
    scale: Float[Array, "moved runs"]
    time_outside: Float[Array, "names runs"]
    # The most neighbours that a list has had to hold.
    crowd: Int[Array, ""]


class Entry(NamedTuple):
    """One pass: the path that it took, and where it ended."""

    powers: Float[Array, "degree moved animals runs"] | None
    step: Float[Array, " runs"]
    time: Float[Array, " runs"]
    switched: Bool[Array, " runs"]
    fields: Fields


Method = Callable[[System, Settings, Runs], tuple[Runs, Path]]


def _entry(system: System, before: Runs, after: Runs, path: Path) -> Entry:
    switched = (after.fields["state"] != before.fields["state"]).any(axis=0)
    fields = {key: after.fields[key] for key in ("state", *system.written)}
    return Entry(path.powers, path.step, after.time, switched, fields)


def _empty_log(system: System, runs: Runs, capacity: int) -> Entry:
    """Room for `capacity` entries, along a new first axis."""
    like = runs.fields["state"]
    blank = Entry(
        jnp.zeros((degree_of(system), len(system.moved), *like.shape)) if system.moved else None,
        runs.time,
        runs.time,
        runs.time > 0,
        dict.fromkeys(("state", *system.written), like),
    )
    return jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), blank)


def _logged(log: Entry, entry: Entry, index: Int[Array, ""]) -> Entry:
    return jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, 0), log, entry
    )


def loop(
    method: Method, system: System, settings: Settings, runs: Runs, limit: ArrayLike, capacity: int
) -> tuple[Runs, Entry, Array]:
    """Up to `limit` passes, or until every run has finished or one has failed."""

    def body(carry: tuple[Runs, Entry, Array]) -> tuple[Runs, Entry, Array]:
        runs, log, count = carry
        new, path = method(system, settings, runs)
        return new, _logged(log, _entry(system, runs, new, path), count), count + 1

    def goes_on(carry: tuple[Runs, Entry, Array]) -> Array:
        runs, _, count = carry
        return (count < limit) & (runs.status.min() == RUNNING) & (runs.status.max() <= FINISHED)

    log = _empty_log(system, runs, capacity)
    return jax.lax.while_loop(goes_on, body, (runs, log, jnp.zeros((), jnp.int32)))


@once
def _jitted(one_core: bool, is_small: bool) -> Callable[..., tuple[Runs, Entry, Array]]:
    options = compiler_options(one_core or is_small)
    return kernel(loop, compiler_options=options | quick_to_compile() if is_small else options)


def run_passes(
    one_core: bool,
    method: Method,
    system: System,
    settings: Settings,
    runs: Runs,
    limit: ArrayLike,
    capacity: int,
) -> tuple[Runs, Entry, Array]:
    """`loop`, compiled for one core or for all."""
    is_small = runs.fields["state"].size <= _FEW_ANIMALS
    return _jitted(one_core, is_small)(method, system, settings, runs, limit, capacity)
