"""The stepped method, with the log chance of its random choices kept beside the variables.

The gradient of that chance is the score. It stands in for the derivative of whatever moves in
jumps: the switches, and draws that are no smooth function of their parameters.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray

from .._model.animal import Animal
from .._model.distribution import Distribution
from .._model.draws import Draws
from .._model.model import Model, entry_of
from .._model.term import evolve
from ..distributions import Gamma, LogNormal, Normal, StudentT
from . import walls
from .flow import advance, fields_at
from .stepped import choose_switches, kicks_of
from .system import Chosen, Fields, Rates, System

LOG_CHANCE = "log chance|"


def _is_smooth(law: Distribution) -> bool:
    is_positive = type(law) in (Gamma, LogNormal) and law.zero is None  # pyright: ignore
    return is_positive or type(law) in (Normal, StudentT)


class _ScoredDraws(eqx.Module):
    """An `on_entry` function. It draws the very numbers that its `draws` would."""

    draws: Draws

    def __call__(self, me: Animal, key: PRNGKeyArray) -> dict[str, Array]:
        drawn, log_chance = {}, me[LOG_CHANCE]
        for number, (variable, given) in enumerate(sorted(self.draws.distributions.items())):
            law = self.draws.law_of(variable, me)
            held = law if _is_smooth(given) else jax.lax.stop_gradient(law)
            value = held.sample(jax.random.fold_in(key, number), 1)
            if not _is_smooth(given):
                log_chance += law.log_density(value)[0]
            drawn[variable] = self.draws.sign_of(variable) * value[0]
        return drawn | {LOG_CHANCE: log_chance}


def with_scored_draws(model: Model) -> Model:
    entries = {state: entry_of(model, state) for state in model.on_entry}
    return evolve(
        model,
        on_entry={s: _ScoredDraws(e) if isinstance(e, Draws) else e for s, e in entries.items()},
    )


def _log_chance(rates: Rates, chosen: Chosen, step: Array) -> Float[Array, "animals runs"]:
    """Of each animal's choice. It is NaN if a rate is not finite."""
    total, switches = jnp.asarray(sum(rates)), jnp.stack(chosen).any(axis=0)
    rate = sum(jnp.where(mask, own, 0) for mask, own in zip(chosen, rates, strict=True))
    # Masking before the logarithm keeps infinities out of the gradient.
    rate, leaving, time = (jnp.where(switches, own, 1) for own in (rate, total, step[None]))
    switching = jnp.log(-jnp.expm1(-leaving * time) * rate / leaving)
    return jnp.where(switches, switching, -total * step[None])


def scored_step(
    system: System,
    fields: Fields,
    step: Float[Array, " runs"],
    keys: Key[Array, " runs"],
    number: Int[Array, ""],
) -> tuple[Fields, Fields]:
    """The fields in the middle of a step and at its end, with the random numbers of `simulate`."""
    before, after = (jax.vmap(jax.random.fold_in, (0, None))(keys, n) for n in (number, -number))
    kicks = kicks_of(system, fields, step, before)
    path = advance(system, diffrax.Heun(scan_kind="bounded"), fields, step, None, kicks)[0]
    middle, end = (fields_at(system, path, jnp.full_like(step, share)) for share in (0.5, 1.0))
    rates = system.rates(middle["state"], system.covariates(middle))
    chosen = choose_switches(jax.lax.stop_gradient(rates), step, before)
    end[LOG_CHANCE] += _log_chance(rates, chosen, step)
    end = system.switch(end, chosen, after)
    return walls.bounce(system.model.arena, middle), walls.bounce(system.model.arena, end)
