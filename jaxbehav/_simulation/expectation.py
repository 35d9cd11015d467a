"""`expectation`: the mean of what a group does, as a differentiable function of its rules.

It runs the stepped method, with the log probability of its random choices as one more variable.
The gradient is pathwise through the laws of motion and the reparameterised draws. For whatever
moves in jumps, the switches and the other draws, it takes the score function, with the other runs
as a leave-one-out baseline.
"""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Key, PRNGKeyArray, UInt32

from .._data.tracks import Tracks
from .._devices import with_full_products
from .._errors import InputError, SimulationError, listing, require_count, require_positive, warn
from .._keys import KeyLike, as_key
from .._model.animal import PREVIOUS, Animal, as_floats_of
from .._model.calls import basis_reads
from .._model.distribution import Distribution
from .._model.draws import Draws
from .._model.entry_terms import with_lasting_bouts
from .._model.interpreters import guarded, guarding
from .._model.kernels import is_traced, is_transforming, kernel
from .._model.memory import numbered
from .._model.model import Model, bases_of, entry_of, rates_alone
from .._model.term import evolve
from ..distributions import Gamma, LogNormal, Normal, StudentT
from .motion import advance, bounce, fields_at, put_inside
from .start import Beginning, RunStart, beginning_of, clocks_among, completed, warn_of_mistakes
from .stepped import choose_switches, noise_increments
from .system import Chosen, Fields, Rates, System

# The field that holds the log probability of each animal's choices so far.
_LOG_PROBABILITY = "log chance|"
Outcome = Callable[[Animal], ArrayLike]
# It is folded into the key, and is no run's number.
_RANDOM_EFFECTS = 2**31 - 2
_MOST_STEPS = 10**8


def _is_reparameterized(distribution: Distribution) -> bool:
    is_positive = type(distribution) in (Gamma, LogNormal) and distribution.zero is None  # pyright: ignore
    return is_positive or type(distribution) in (Normal, StudentT)


class _ScoredDraws(eqx.Module):
    """An `on_entry` function. It draws the very numbers that its `draws` would."""

    draws: Draws

    def __call__(self, me: Animal, key: PRNGKeyArray) -> dict[str, Array]:
        drawn, log_probability = {}, me[_LOG_PROBABILITY]
        for number, (variable, given) in enumerate(sorted(self.draws.distributions.items())):
            distribution = self.draws.distribution_of(variable, me)
            sampled = (
                distribution if _is_reparameterized(given) else jax.lax.stop_gradient(distribution)
            )
            value = sampled.sample(jax.random.fold_in(key, number), 1)
            if not _is_reparameterized(given):
                log_probability += distribution.log_density(value)[0]
            drawn[variable] = self.draws.sign_of(variable) * value[0]
        return drawn | {_LOG_PROBABILITY: log_probability}


def _with_scored_draws(model: Model) -> Model:
    entries = {state: entry_of(model, state) for state in model.on_entry}
    return evolve(
        model,
        on_entry={s: _ScoredDraws(e) if isinstance(e, Draws) else e for s, e in entries.items()},
    )


def _choice_log_probability(
    rates: Rates, chosen: Chosen, step: Array
) -> Float[Array, "animals runs"]:
    """The log probability of what each animal did in a step. It is NaN if a rate is not finite."""
    total, switches = jnp.asarray(sum(rates)), jnp.stack(chosen).any(axis=0)
    rate = sum(jnp.where(mask, one, 0) for mask, one in zip(chosen, rates, strict=True))
    # Masking before the logarithm keeps infinities out of the gradient.
    rate, leaving, time = (jnp.where(switches, a, 1) for a in (rate, total, step[None]))
    switching = jnp.log(-jnp.expm1(-leaving * time) * rate / leaving)
    return jnp.where(switches, switching, -total * step[None])


def _scored_step(
    system: System,
    fields: Fields,
    step: Float[Array, " runs"],
    keys: Key[Array, " runs"],
    number: Int[Array, ""],
) -> tuple[Fields, Fields]:
    """The fields in the middle of a step and at its end, with the random numbers of `simulate`."""
    before, after = (jax.vmap(jax.random.fold_in, (0, None))(keys, n) for n in (number, -number))
    increments = noise_increments(system, fields, step, before)
    path = advance(system, diffrax.Heun(scan_kind="bounded"), fields, step, None, increments)[0]
    middle, end = (fields_at(system, path, jnp.full_like(step, share)) for share in (0.5, 1.0))
    rates = system.rates(middle["state"], system.covariates(middle))
    chosen = choose_switches(jax.lax.stop_gradient(rates), step, before)
    end[_LOG_PROBABILITY] += _choice_log_probability(rates, chosen, step)
    end = system.switch(end, chosen, after)
    return bounce(system.model.arena, middle), bounce(system.model.arena, end)


class _StepPlan(NamedTuple):
    """The steps come in `blocks` of equal length. Those past the duration take no time."""

    duration: float
    step: float
    steps: int

    @property
    def blocks(self) -> int:
        return math.isqrt(self.steps - 1) + 1

    def length_of(self, number: Array) -> Array:
        last = self.duration - (self.steps - 1) * self.step
        return jnp.where(number < self.steps, self.step, jnp.where(number == self.steps, last, 0.0))


def _jumps(system: System) -> list[str]:
    """What makes the path change abruptly with the variables, which its derivative cannot see."""
    changing, jumps = {*system.moved, *system.entered}, []
    for basis in bases_of(system.model):
        reads = basis_reads(basis, system.names)
        if reads.all & changing and (basis.is_discrete or 0 < reads.reach < np.inf):
            jumps.append(repr(basis) if basis.is_discrete else f"the cutoff of {basis.name!r}")
    if system.model.arena is not None:
        jumps.append("the arena's walls")
    return list(dict.fromkeys(jumps))


def _warning_if_differentiated(message: str, values: Fields) -> Fields:
    same = jax.custom_jvp(lambda values: values)

    @same.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        warn(message)
        return primals[0], tangents[0]

    return same(values)


def _watched(system: System, fields: Fields) -> Fields:
    """The path has a derivative only if a law, an entry, the noise or the start is varied."""
    if not (jumps := _jumps(system)):
        return fields
    message = (
        f"The gradient by a law, an entry or the start leaves out the jumps at {', '.join(jumps)}, "
        "so it is biased. That by the rates is not. Use smooth terms, and a force for a wall."
    )
    changing = {name: fields[name] for name in system.written if name != _LOG_PROBABILITY}
    return fields | _warning_if_differentiated(message, changing)


def _with_score(values: Float[Array, "animals *shape runs"], log_probability: Array) -> Array:
    """The same values. Their gradient gains the score, times their excess over the other runs."""
    runs = values.shape[-1]
    others = (values.sum(axis=-1, keepdims=True) - values) / max(runs - 1, 1)
    score = log_probability - jax.lax.stop_gradient(log_probability)
    score = jnp.expand_dims(score, tuple(range(1, values.ndim - 1)))
    return values + jax.lax.stop_gradient(values - others) * score


def _total(system: System, plan: _StepPlan, fields: Fields, keys: Key[Array, " runs"]) -> Array:
    """The outcome's mean over time, summed over the animals and the runs.

    The gradient works each block again, and each step within it. So it keeps the fields of about
    twice the square root of the number of steps.
    """

    def of_animal(me: Animal) -> Array:
        return as_floats_of(guarded(system.watcher, me))

    def of_step(fields: Fields, number: Array) -> tuple[Fields, Array]:
        step = jnp.full(len(keys), plan.length_of(number), float)
        with guarding():
            middle, end = _scored_step(system, _watched(system, fields), step, keys, number)
            values = system.map(lambda scene: scene.map(of_animal), middle, None)
        # Animals that ignore each other owe nothing to each other's choices.
        log_probability = middle[_LOG_PROBABILITY]
        if system.reach:
            log_probability = log_probability.sum(axis=0, keepdims=True)
        total = _with_score(values, log_probability).sum(axis=(0, -1))
        return end, total * step[0] / plan.duration

    def of_block(fields: Fields, first: Array) -> tuple[Fields, Array]:
        numbers = first + jnp.arange(length, dtype=jnp.int32)
        fields, each = jax.lax.scan(jax.checkpoint(of_step, prevent_cse=False), fields, numbers)
        return fields, each.sum(axis=0)

    length = -(-plan.steps // plan.blocks)
    firsts = 1 + length * jnp.arange(plan.blocks, dtype=jnp.int32)
    return jax.lax.scan(jax.checkpoint(of_block, prevent_cse=False), fields, firsts)[1].sum(axis=0)


def _total_over_runs(
    system: System,
    plan: _StepPlan,
    key: PRNGKeyArray,
    fields: Fields,
    numbers: UInt32[Array | np.ndarray, " runs"],
) -> Array:
    fields = {name: jnp.asarray(values, float) for name, values in fields.items()}
    if (arena := system.model.arena) is not None:
        fields["x"], fields["y"] = put_inside(arena, fields["x"], fields["y"])
    return _total(system, plan, fields, jax.vmap(jax.random.fold_in, (None, 0))(key, numbers))


_compiled = kernel(_total_over_runs)


def _system(beginning: Beginning, outcome: Outcome, key: PRNGKeyArray) -> System:
    model, names, starts, _ = beginning
    effects_key = jax.random.fold_in(key, _RANDOM_EFFECTS)
    keys = (jax.random.fold_in(effects_key, number) for number in itertools.count())
    model = completed(model, names, starts, lambda shape: jax.random.normal(next(keys), shape))
    names = dataclasses.replace(names, variables=(*names.variables, _LOG_PROBABILITY))
    return System(*numbered((_with_scored_draws(rates_alone(model)), names, outcome)))


def _require_no_measurements(system: System, model: Model) -> None:
    if any(key.startswith(PREVIOUS) for key in system.read):
        raise InputError("expectation has no rows, so nothing in it can read the row before.")
    # Without laws, the steps and turns that are measured are what moves an animal.
    walked = () if model.motion or not model._measured else ("x", "y", "heading")
    if unseen := sorted({*model._measured, *walked} & set(system.read) - {"state"}):
        raise InputError(
            f"expectation follows the states and the laws, and draws no measurements, so nothing "
            f"in it can read {listing(unseen)}. Use jb.simulate."
        )


def _batches(
    system: System, starts: list[RunStart], traced: Mapping[str, Array]
) -> list[tuple[Fields, np.ndarray]]:
    """The first fields and the numbers of the runs, for each size of group."""
    by_size, batches = collections.defaultdict(list), []
    for number, start in enumerate(starts):
        by_size[len(start.animals)].append(number)
    for size, numbers in by_size.items():
        fields = dict.fromkeys(
            (*clocks_among(system.read), _LOG_PROBABILITY), np.zeros((size, len(numbers)))
        )
        fields |= {k: np.stack([starts[n].fields[k] for n in numbers], 1) for k in starts[0].fields}
        fields |= {k: jnp.broadcast_to(v, (len(numbers), size)).T for k, v in traced.items()}
        batches.append((fields, np.array(numbers, np.uint32)))
    return batches


def _mean(
    model: Model,
    outcome: Outcome,
    start: Mapping[str, ArrayLike] | Tracks,
    plan: _StepPlan,
    runs: int,
    key: KeyLike,
) -> Array:
    model = with_lasting_bouts(model) if isinstance(model, Model) else model
    beginning, key = beginning_of(model, start, runs, outcome), as_key(key)
    system, (model, _, starts, traced) = _system(beginning, outcome, key), beginning
    _require_no_measurements(system, model)
    warn_of_mistakes(system, starts)
    run = with_full_products(_total_over_runs) if system.closes_over_tracer else _compiled
    totals = (run(system, plan, key, *batch) for batch in _batches(system, starts, traced))
    return jnp.asarray(sum(totals)) / sum(len(first.animals) for first in starts)


def expectation(
    model: Model,
    outcome: Callable[[Animal], ArrayLike],
    start: Mapping[str, ArrayLike] | Tracks,
    *,
    duration: float,
    step: float,
    runs: int,
    key: KeyLike,
) -> Float[Array, "..."] | np.ndarray:
    """The mean of `outcome(me)` over animals, time and runs, with a gradient by the model.

    The runs are those of `simulate(method="stepped")`. The gradient is unbiased for that step: it
    follows the path through the laws and entries, and takes the score function for the switches.
    By a law or an entry it needs rates and an outcome that are continuous in the variables.

    Called plainly it computes in float64. Under `jit`, `vmap` or `grad` it follows the caller's
    precision.

    Args:
        outcome: A function like a covariate's. It may give an array, for several outcomes at once.
        start: As in `simulate`. Its numbers may be traced.
        step: Well below the shortest usual bout. It and `duration` are plain numbers.
        runs: Each is the others' baseline, so two or more make the gradient far less noisy.

    Examples:
        >>> import jax
        >>> pair, spread = {"state": "stop", "z": [0.0, 1.0]}, lambda me: me.z**2
        >>> options = dict(duration=20, step=0.05, runs=500, key=0)
        >>> def mean_spread(a):
        ...     return jb.expectation(jb.examples.ants(interaction=a), spread, pair, **options)
        >>> value, slope = jax.value_and_grad(mean_spread)(0.5)
    """
    if is_traced((duration, step, runs)):
        raise InputError("duration, step and runs must be plain numbers, which JAX does not trace.")
    if not callable(outcome):
        raise InputError(f"outcome must be a function, such as lambda me: me.x, not {outcome!r}.")
    duration, step = require_positive("duration", duration), require_positive("step", step)
    plan = _StepPlan(duration, step, math.ceil(duration / step * (1 - 1e-12)))
    if plan.steps > _MOST_STEPS:
        raise InputError(f"expectation takes up to {_MOST_STEPS:,} steps, not {plan.steps:,}.")
    mean = functools.partial(_mean, model, outcome, start, plan, require_count("runs", runs), key)
    if is_transforming():
        return mean()
    with jax.enable_x64(True):
        result = np.asarray(mean())[()]
    if not np.isfinite(result).all():
        raise SimulationError(
            "The expectation is not finite. Either the outcome is NaN somewhere, as me.nearest is "
            'without a neighbour, or a run failed. jb.simulate with method="stepped" and the same '
            "step and key gives the time and the cause."
        )
    return result
