"""The exact method: Gillespie's algorithm, for rates that change as the animals move."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from .._keys import folded
from .._model import design
from . import edges, hazard, step_size, walls
from .flow import Path, advance, fields_at, stacked
from .loop import BAD_MOTION, BAD_RATE, FINISHED, RUNNING, Runs, Settings
from .step_size import Errors, Trial
from .system import Chosen, Covariates, Fields, Predictors, Rates, System

# Up to this many rates, adding them one by one is quicker than `cumsum`.
_MOST_UNROLLED = 16
# Keeps the relative error finite for a variable that has always been zero.
_LEAST_SCALE = 1e-300


class Motion(NamedTuple):
    """The solution of the laws of motion over one step."""

    path: Path
    # The largest relative error. It is NaN if the path is not finite.
    error: Float[Array, " runs"]
    is_exact: bool
    scale: Float[Array, "moved runs"]


class Quadrature(NamedTuple):
    """The values at the quadrature nodes of a path, which run from its start to its first edge."""

    edge: edges.Edge
    # Where each lies, as a fraction of the step.
    shares: Float[Array, "nodes runs"]
    fields: Fields
    covariates: Covariates
    integral: hazard.Hazard


class Stop(NamedTuple):
    """Where a pass ends: at a switch, at an edge, or at the end of its step."""

    is_switch: Bool[Array, " runs"]
    # The fraction of the step at which it ends.
    share: Float[Array, " runs"]
    elapsed: Float[Array, " runs"]


def exact_pass(system: System, settings: Settings, runs: Runs) -> tuple[Runs, Path]:
    """Steps 2 to 7 of the paper's algorithm. Step 1 is `batch.first_runs`, and `loop` repeats.

    We depart from the paper in three ways.

    - A pass is one step of the solver, so step 4 may take several. Runs then advance side by side
      however long each waits. Steps 5 and 6 are masked in those that do not switch.
    - Step 3 comes after a switch, and draws for the next one: r1 must outlast the passes between.
    - Steps 5 and 6 are one choice among all pairs of animal and transition. The probabilities are
      the same, and r3 is not needed.
    """
    # Steps 2 and 4: follow the motion, and integrate the rates along it until they reach the
    # threshold that r1 gave.
    motion = solve_motion(system, runs, step_size.to_try(settings, runs))
    quadrature = integrate_rates(system, settings, motion.path)
    trial = check_step(system, settings, runs, motion, quadrature)
    stop = find_switch_time(runs, quadrature, trial)

    # Steps 5 and 6: who switches, and to which state.
    reached = fields_at(system, motion.path, stop.share)
    predictors = system.predictors(
        system.covariates(_for_rates(reached, settings)), reached["state"]
    )
    rates = system.rates_from(predictors, reached["state"])
    chosen = choose_switch(rates, runs.lottery, stop.is_switch)

    # Step 3, for the next switch.
    runs, keys = draw_random_numbers(runs, quadrature, trial, stop)

    # Step 7.
    reached = walls.bounce(system.model.arena, system.switch(reached, chosen, keys))
    runs = update_animals(system, runs, reached, predictors, motion, trial)
    runs = update_time(settings, runs, trial, stop)
    return runs._replace(
        step=step_size.propose(settings, runs, trial, quadrature.edge, stop.is_switch),
        time_outside=runs.time_outside + _time_outside(system, quadrature, trial, stop),
    ), motion.path


def solve_motion(system: System, runs: Runs, step: Float[Array, " runs"]) -> Motion:
    """Step 4's z' = f(z, x, t), over one step."""
    path, errors = advance(system, diffrax.Tsit5(), runs.fields, step)
    if path.powers is None:
        return Motion(path, jnp.zeros_like(step), True, runs.scale)
    end = stacked(path.start, system.moved) + design.short_sum(path.powers, axis=0)
    scale = jnp.maximum(runs.scale, jnp.abs(end).max(axis=1))
    error = 0.0 if errors is None else jnp.abs(errors).max(axis=1) / (scale + _LEAST_SCALE)
    # `max` need not pass a NaN on.
    is_finite = jnp.isfinite(end + (0.0 if errors is None else errors)).all(axis=(0, 1))
    worst = jnp.where(is_finite, jnp.broadcast_to(error, scale.shape).max(axis=0), jnp.nan)
    return Motion(path, worst, errors is None, scale)


def integrate_rates(system: System, settings: Settings, path: Path) -> Quadrature:
    """Step 2's rates λ, and step 4's integral Λ of their total.

    The rates do not act back on the motion, so Λ is a quadrature along the path.
    """
    edge = edges.first_edge(system, path)
    shares = jnp.asarray(hazard.NODES)[:, None] * edge.before[None]
    fields = jax.vmap(lambda share: _for_rates(fields_at(system, path, share), settings))(shares)
    covariates = jax.vmap(system.covariates)(fields)
    rates_at_nodes = jax.vmap(system.rates, (None, 0), axis_size=hazard.ORDER)
    rates = rates_at_nodes(path.start["state"], covariates)
    totals = design.short_sum(jnp.asarray(sum(rates)), axis=1)
    integral = hazard.integrate(totals, edge.before * path.step)
    return Quadrature(edge, shares, fields, covariates, integral)


def check_step(
    system: System, settings: Settings, runs: Runs, motion: Motion, quadrature: Quadrature
) -> Trial:
    """Accept the step where both the motion and Λ are accurate. The others try a shorter one."""
    step, shortest = motion.path.step, step_size.shortest(settings)
    too_coarse = edges.too_coarse(system, quadrature.fields, quadrature.covariates)
    errors = Errors(
        motion=motion.error / settings.tolerance,
        hazard=quadrature.integral.error / settings.tolerance,
        too_coarse=too_coarse & (step > step_size.FINEST_DETAIL * shortest),
        motion_is_exact=motion.is_exact,
    )
    is_shortest = step <= shortest
    accepted = (runs.status == RUNNING) & errors.finite & (is_shortest | errors.tolerable)
    return Trial(step, errors, is_shortest, accepted)


def find_switch_time(runs: Runs, quadrature: Quadrature, trial: Trial) -> Stop:
    """Step 4's Λ = r1, in the runs where that happens within this step."""
    edge, integral = quadrature.edge, quadrature.integral
    switches = trial.accepted & (integral.cumulative[-1] > runs.threshold)
    share = jnp.where(switches, hazard.crossing(integral, runs.threshold) * edge.before, edge.after)
    return Stop(switches, share, jnp.where(trial.accepted, share * trial.step, 0.0))


def choose_switch(
    rates: Rates, lottery: Float[Array, " runs"], switches: Bool[Array, " runs"]
) -> Chosen:
    """Steps 5 and 6: one animal and one of its transitions, in proportion to their rates."""
    flat = jnp.concatenate(rates)
    if len(flat) > _MOST_UNROLLED:
        upto = jnp.cumsum(flat, axis=0)
        winner = (upto <= (lottery * upto[-1])[None]).sum(axis=0)
    else:
        upto = [flat[0]]
        for rate in flat[1:]:
            upto.append(upto[-1] + rate)
        winner = jnp.asarray(sum((total <= lottery * upto[-1]).astype(int) for total in upto))
    masks = jnp.split(jnp.arange(len(flat))[:, None] == winner[None], len(rates))
    return [mask & switches[None] for mask in masks]


def draw(
    key: Key[Array, " runs"], count: Int[Array, " runs"]
) -> tuple[Float[Array, " runs"], Float[Array, " runs"], Key[Array, " runs"]]:
    """The randomness of a run's next switch: r1 ~ Exp(1), r2 ~ U(0, 1) and a key for `on_entry`.

    It depends on the run and on the number of the switch alone, not on the steps or the batch.
    """
    keys = folded(key, count)
    # A key is two random words of 32 bits. The half keeps both numbers off 0 and 1.
    uniform = (jax.random.key_data(keys).astype(float) + 0.5) / 2.0**32
    return -jnp.log(uniform[:, 0]), uniform[:, 1], keys


def draw_random_numbers(
    runs: Runs, quadrature: Quadrature, trial: Trial, stop: Stop
) -> tuple[Runs, Key[Array, " runs"]]:
    """Step 3, in the runs that switch. The others keep r2, and what is left of r1."""
    draws = runs.draws + stop.is_switch
    fresh, lottery, keys = draw(runs.key, draws)
    spent = jnp.where(trial.accepted, quadrature.integral.cumulative[-1], 0)
    threshold = jnp.where(stop.is_switch, fresh, runs.threshold - spent)
    return runs._replace(draws=draws, threshold=threshold, lottery=lottery), keys


def update_animals(
    system: System,
    runs: Runs,
    reached: Fields,
    predictors: Predictors,
    motion: Motion,
    trial: Trial,
) -> Runs:
    """Step 7's x and z, in the runs whose step was accepted."""
    accepted = trial.accepted
    rates = system.rates_from(predictors, reached["state"])
    total_rate = design.short_sum(jnp.asarray(sum(rates)), axis=0)
    return runs._replace(
        fields={k: jnp.where(accepted[None], reached[k], old) for k, old in runs.fields.items()},
        scale=jnp.where(accepted[None], motion.scale, runs.scale),
        pace=jnp.where(accepted, total_rate, runs.pace),
    )


def update_time(settings: Settings, runs: Runs, trial: Trial, stop: Stop) -> Runs:
    """Step 7's t, and its terminal condition."""
    finished = trial.accepted & (stop.elapsed >= settings.duration - runs.time)
    failed = (runs.status == RUNNING) & trial.is_shortest & ~trial.errors.finite
    failure = jnp.where(jnp.isfinite(trial.errors.motion), BAD_RATE, BAD_MOTION)
    status = jnp.where(failed, failure, jnp.where(finished, FINISHED, runs.status))
    return runs._replace(
        time=jnp.where(finished, settings.duration, runs.time + stop.elapsed),
        status=status.astype(runs.status.dtype),
    )


def _for_rates(fields: Fields, settings: Settings) -> Fields:
    """A rate may be singular at a dwell of zero, as Weibull's is."""
    if "dwell" not in fields:
        return fields
    return fields | {"dwell": jnp.maximum(fields["dwell"], step_size.shortest(settings))}


def _time_outside(
    system: System, quadrature: Quadrature, trial: Trial, stop: Stop
) -> Float[Array, "names runs"]:
    """The time that this pass spent beyond the range of each bounded covariate."""
    at_nodes = jax.vmap(lambda state, values: edges.share_outside(system, state, values))
    outside = at_nodes(quadrature.fields["state"], quadrature.covariates)
    times = jnp.minimum(quadrature.shares * trial.step[None], stop.elapsed[None])
    return (outside[:-1] * jnp.diff(times, axis=0)[:, None]).sum(axis=0)
