"""One pass of the exact algorithm: a step of motion and of hazard, then a masked switch."""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model import design
from . import edges, hazard, walls
from .flow import Path, advance, fields_at
from .loop import BAD_MOTION, BAD_RATE, FINISHED, RUNNING, Runs, Settings
from .system import Fields, System

# As a share of the duration. A step this short is taken whatever its error.
SHORTEST_STEP = 1e-14


def draw(key: Array, count: Array) -> tuple[Array, Array, Array]:
    """The randomness of a run's next switch: its hazard, its lottery ticket and a key.

    It depends on the run and on the number of the switch alone, not on the steps or the batch.
    """
    keys = jax.vmap(jax.random.fold_in)(key, count)
    uniform = (jax.random.key_data(keys).astype(float) + 0.5) / 2.0**32
    return -jnp.log(uniform[:, 0]), uniform[:, 1], keys


def _for_rates(fields: Fields, shortest: Array) -> Fields:
    """A rate may be singular at a dwell of zero, as Weibull's is."""
    return (
        fields | {"dwell": jnp.maximum(fields["dwell"], shortest)} if "dwell" in fields else fields
    )


def _motion_error(path: Path, errors: Fields | None, scale: Fields) -> tuple[Array, Fields]:
    """The largest relative error (NaN if the path is not finite), and the variables' new sizes."""
    worst, sizes = jnp.zeros_like(path.step), {}
    for name, powers in path.powers.items():
        sizes[name] = jnp.maximum(scale[name], jnp.abs(path.start[name] + sum(powers)).max(axis=0))
        error = (
            0.0 if errors is None else jnp.abs(errors[name]).max(axis=0) / (sizes[name] + 1e-300)
        )
        worst = jnp.where(jnp.isfinite(sizes[name]), jnp.maximum(worst, error), jnp.nan)
    return worst, sizes


def _growth(error: Array, order: float) -> Array:
    factor = 0.85 * jnp.exp(-jnp.log(jnp.maximum(error, 1e-12)) / order)
    return jnp.where(jnp.isfinite(error), jnp.clip(factor, 0.1, 5.0), 0.1)


def _choose(rates: list[Array], lottery: Array) -> list[Array]:
    """Pick one animal and one of its transitions, in proportion to their rates."""
    flat = jnp.concatenate(rates)
    if len(flat) > 16:
        upto = jnp.cumsum(flat, axis=0)
        winner = (upto <= (lottery * upto[-1])[None]).sum(axis=0)
    else:
        upto = [flat[0]]
        for rate in flat[1:]:
            upto.append(upto[-1] + rate)
        winner = jnp.asarray(sum((total <= lottery * upto[-1]).astype(int) for total in upto))
    return jnp.split(jnp.arange(len(flat))[:, None] == winner[None], len(rates))


def exact_pass(system: System, settings: Settings, runs: Runs) -> tuple[Runs, Path]:
    shortest, left = SHORTEST_STEP * settings.duration, settings.duration - runs.time
    # Looking far past the likely time of the switch only risks a rejected step.
    enough = runs.step * 0.1 + 1.3 * runs.budget / runs.pace
    step = jnp.minimum(jnp.fmin(runs.step, enough), left)
    path, errors = advance(system, diffrax.Tsit5(), runs.fields, step)
    motion_error, sizes = _motion_error(path, errors, runs.scale)

    # The hazard does not act back on the motion, so it is a quadrature along the path.
    edge = edges.first_edge(system, path)
    shares = jnp.asarray(hazard.NODES)[:, None] * edge.before[None]
    at_nodes = jax.vmap(lambda s: _for_rates(fields_at(system, path, s), shortest))(shares)
    states, covariates = at_nodes["state"], jax.vmap(system.covariates)(at_nodes)
    rates = jax.vmap(system.rates, (None, 0), axis_size=hazard.ORDER)(
        runs.fields["state"], covariates
    )
    totals = design.short_sum(jnp.asarray(sum(rates)), axis=1)
    integral = hazard.integrate(totals, edge.before * step)
    coarse = edges.too_coarse(system, at_nodes, covariates) & (step > 1e4 * shortest)

    motion_error = motion_error / settings.tolerance
    rate_error = integral.error / settings.tolerance
    running, forced = runs.status == RUNNING, step <= shortest
    finite = jnp.isfinite(motion_error) & jnp.isfinite(rate_error)
    taken = running & finite & (forced | ((motion_error <= 1) & (rate_error <= 1) & ~coarse))
    switches = taken & (integral.cumulative[-1] > runs.budget)
    share = jnp.where(switches, hazard.crossing(integral, runs.budget) * edge.before, edge.after)
    elapsed = jnp.where(taken, share * step, 0.0)

    reached = fields_at(system, path, share)
    at_end = system.covariates(_for_rates(reached, shortest))
    chosen = _choose(system.rates(reached["state"], at_end), runs.lottery)
    draws = runs.draws + switches
    budget, lottery, keys = draw(runs.key, draws)
    reached = system.switch(reached, [mask & switches[None] for mask in chosen], keys)
    reached = walls.bounce(system.model.arena, reached)

    growth = jnp.minimum(_growth(rate_error, hazard.ORDER - 1), jnp.where(coarse, 0.3, 5.0))
    # A step cut short by an edge says little about how long the next one may be.
    growth = jnp.maximum(edge.before * growth, taken & (edge.after < 1))
    proposal = step * jnp.minimum(growth, _growth(motion_error, 5) if errors else 5.0)
    # Nor does a step before a switch: an easy stretch is often followed by a hard one.
    proposal = jnp.where(switches, jnp.minimum(proposal, step), proposal)
    proposal = jnp.where(taken & (step < runs.step), jnp.maximum(proposal, runs.step), proposal)
    pace = design.short_sum(jnp.asarray(sum(system.rates(reached["state"], at_end))), axis=0)
    finished = taken & (elapsed >= left)
    failure = jnp.where(jnp.isfinite(motion_error), BAD_RATE, BAD_MOTION)
    status = jnp.where(
        running & forced & ~finite, failure, jnp.where(finished, FINISHED, runs.status)
    )
    outside = jax.vmap(lambda *at_node: edges.share_outside(system, *at_node))(states, covariates)
    spans = jnp.diff(jnp.minimum(shares * step[None], elapsed[None]), axis=0)
    return runs._replace(
        fields={k: jnp.where(taken[None], reached[k], old) for k, old in runs.fields.items()},
        time=jnp.where(finished, settings.duration, runs.time + elapsed),
        status=status.astype(runs.status.dtype),
        draws=draws,
        step=jnp.clip(proposal, shortest, settings.step),
        budget=jnp.where(
            switches, budget, runs.budget - jnp.where(taken, integral.cumulative[-1], 0)
        ),
        lottery=lottery,
        pace=jnp.where(taken, pace, runs.pace),
        scale={k: jnp.where(taken, sizes[k], old) for k, old in runs.scale.items()},
        time_outside=runs.time_outside + (outside[:-1] * spans[:, None]).sum(axis=0),
    ), path
