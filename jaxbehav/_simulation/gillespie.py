"""The exact method: Gillespie's algorithm (1977), for rates that change as the animals move.

The numbered steps are those of the paper's algorithm, and `exact_pass` takes them in order. The
laws of motion are solved by Tsitouras's Runge-Kutta pair, and the total rate is integrated along
that path by Clenshaw-Curtis quadrature. The errors of both control the length of the step.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key
from numpy.polynomial import chebyshev

from .._keys import folded
from .._markov.arrays import short_sum
from . import edges
from .edges import NODES, Edge
from .loop import BAD_MOTION, BAD_RATE, FINISHED, RUNNING, Runs, RunSettings
from .motion import StepPath, advance, bounce, fields_at, stacked
from .system import Chosen, Covariates, Fields, Predictors, Rates, System

_NODE_COUNT = len(NODES)
# The quadrature nodes on [-1, 1].
_POINTS = 2 * NODES - 1
# As a share of the duration. A step this short is taken whatever its error.
_SHORTEST_STEP = 1e-14
# In shortest steps. A feature of a rate that is narrower than this is not searched for.
_FINEST_DETAIL = 1e4
# Looking far past the likely time of the switch only risks a rejected step. So a step covers the
# expected wait with a margin, plus a share of the proposed step, lest it shrink with the wait.
_WAIT_MARGIN, _SHARE_OF_PROPOSAL = 1.3, 0.1
# Factors from one step's length to the next.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH, _GROWTH_IF_COARSE = 0.85, 0.1, 5.0, 0.3
_MOTION_ORDER, _HAZARD_ORDER = 5, _NODE_COUNT - 1
_LEAST_ERROR = 1e-12
# Up to this many rates, adding them one by one is quicker than `cumsum`.
_MOST_UNROLLED = 16
# Keeps the relative error finite for a variable that has always been zero.
_LEAST_SCALE = 1e-300


class _SolvedMotion(NamedTuple):
    """The solution of the laws of motion over one step."""

    path: StepPath
    # The largest relative error. It is NaN if the path is not finite.
    error: Float[Array, " runs"]
    is_exact: bool
    scale: Float[Array, "moved runs"]


class _CumulativeHazard(NamedTuple):
    """The rows of `_WEIGHTS` times the rates. They stay one array, as a slice would be copied."""

    combined: Float[Array, "2*nodes+3 runs"]

    @property
    def cumulative(self) -> Float[Array, "nodes runs"]:
        return self.combined[_NODE_COUNT + 1 : -2]

    @property
    def error(self) -> Float[Array, " runs"]:
        # The integral of Chebyshev's mode k stays within about 1 / k of the step's length.
        return (jnp.abs(self.combined[-1]) + jnp.abs(self.combined[-2])) / _NODE_COUNT


class _RateIntegral(NamedTuple):
    """The values at the quadrature nodes of a path, which run from its start to its first edge."""

    edge: Edge
    # Where each lies, as a fraction of the step.
    shares: Float[Array, "nodes runs"]
    fields: Fields
    covariates: Covariates
    integral: _CumulativeHazard


class _StepErrors(NamedTuple):
    """A step's estimated errors, as multiples of the tolerance."""

    motion: Float[Array, " runs"]
    integral: Float[Array, " runs"]
    # Whether a narrow feature of a rate could lie unseen between the quadrature nodes.
    too_coarse: Bool[Array, " runs"]
    motion_is_exact: bool

    @property
    def finite(self) -> Bool[Array, " runs"]:
        return jnp.isfinite(self.motion) & jnp.isfinite(self.integral)

    @property
    def tolerable(self) -> Bool[Array, " runs"]:
        return (self.motion <= 1) & (self.integral <= 1) & ~self.too_coarse


class _TrialStep(NamedTuple):
    """A step that was tried. `is_shortest` says that no shorter one could be."""

    step: Float[Array, " runs"]
    errors: _StepErrors
    is_shortest: Bool[Array, " runs"]
    accepted: Bool[Array, " runs"]


class _PassEnd(NamedTuple):
    """Where a pass ends: at a switch, at an edge, or at the end of its step."""

    is_switch: Bool[Array, " runs"]
    # The fraction of the step at which it ends.
    share: Float[Array, " runs"]
    elapsed: Float[Array, " runs"]


def exact_pass(system: System, settings: RunSettings, runs: Runs) -> tuple[Runs, StepPath]:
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
    motion = solve_motion(system, runs, _step_to_try(settings, runs))
    quadrature = integrate_rates(system, settings, motion.path)
    trial = check_step(system, settings, runs, motion, quadrature)
    stop = find_switch_time(runs, quadrature, trial)

    # Steps 5 and 6: who switches, and to which state.
    reached = fields_at(system, motion.path, stop.share)
    covariates = system.covariates(_for_rates(reached, settings))
    predictors = system.predictors(covariates, reached["state"])
    rates = system.rates_from(predictors, reached["state"])
    chosen = choose_switch(rates, runs.choice, stop.is_switch)

    # Step 3, for the next switch.
    runs, keys = draw_random_numbers(runs, quadrature, trial, stop)

    # Step 7.
    reached = bounce(system.model.arena, system.switch(reached, chosen, keys))
    runs = update_animals(system, runs, reached, predictors, motion, trial)
    runs = update_time(settings, runs, trial, stop)
    return runs._replace(
        step=propose_step(settings, runs, trial, quadrature.edge, stop.is_switch),
        time_outside=runs.time_outside + _time_outside(system, quadrature, trial, stop),
    ), motion.path


def solve_motion(system: System, runs: Runs, step: Float[Array, " runs"]) -> _SolvedMotion:
    """Step 4's z' = f(z, x, t), over one step."""
    path, errors = advance(system, diffrax.Tsit5(), runs.fields, step)
    if path.powers is None:
        return _SolvedMotion(path, jnp.zeros_like(step), True, runs.scale)
    end = stacked(path.start, system.moved) + short_sum(path.powers, axis=0)
    scale = jnp.maximum(runs.scale, jnp.abs(end).max(axis=1))
    error = 0.0 if errors is None else jnp.abs(errors).max(axis=1) / (scale + _LEAST_SCALE)
    # `max` need not pass a NaN on.
    is_finite = jnp.isfinite(end + (0.0 if errors is None else errors)).all(axis=(0, 1))
    worst = jnp.where(is_finite, jnp.broadcast_to(error, scale.shape).max(axis=0), jnp.nan)
    return _SolvedMotion(path, worst, errors is None, scale)


def integrate_rates(system: System, settings: RunSettings, path: StepPath) -> _RateIntegral:
    """Step 2's rates λ, and step 4's integral Λ of their total.

    The rates do not act back on the motion, so Λ is a quadrature along the path.
    """
    edge = edges.first_edge(system, path)
    shares = jnp.asarray(NODES)[:, None] * edge.before[None]
    fields = jax.vmap(lambda share: _for_rates(fields_at(system, path, share), settings))(shares)
    covariates = jax.vmap(system.covariates)(fields)
    rates_at_nodes = jax.vmap(system.rates, (None, 0), axis_size=_NODE_COUNT)
    rates = rates_at_nodes(path.start["state"], covariates)
    totals = short_sum(jnp.asarray(sum(rates)), axis=1)
    integral = _cumulative_hazard(totals, edge.before * path.step)
    return _RateIntegral(edge, shares, fields, covariates, integral)


def _for_rates(fields: Fields, settings: RunSettings) -> Fields:
    """A rate may be singular at a dwell of zero, as Weibull's is."""
    if "dwell" not in fields:
        return fields
    return fields | {"dwell": jnp.maximum(fields["dwell"], _shortest_step(settings))}


def _quadrature_weights() -> np.ndarray:
    """The matrix that takes the rates at the nodes to three things, stacked.

    They are the integral's coefficients as a polynomial, its values at the nodes, and the last two
    Chebyshev coefficients of the rate.
    """
    modes = np.linalg.inv(chebyshev.chebvander(_POINTS, _NODE_COUNT - 1))
    integral = chebyshev.chebint(modes, lbnd=-1, scl=0.5)
    to_powers = np.zeros((_NODE_COUNT + 1, _NODE_COUNT + 1))
    for degree in range(_NODE_COUNT + 1):
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly(np.eye(degree + 1)[degree])
    at_nodes = chebyshev.chebvander(_POINTS, _NODE_COUNT) @ integral
    return np.concatenate([to_powers @ integral, at_nodes, modes[-2:]])


_WEIGHTS = _quadrature_weights()


def _cumulative_hazard(
    rates: Float[Array, "nodes runs"], length: Float[Array, " runs"]
) -> _CumulativeHazard:
    return _CumulativeHazard(jnp.asarray(_WEIGHTS) @ (rates * length[None]))


def check_step(
    system: System,
    settings: RunSettings,
    runs: Runs,
    motion: _SolvedMotion,
    quadrature: _RateIntegral,
) -> _TrialStep:
    """Accept the step where both the motion and Λ are accurate. The others try a shorter one."""
    step, shortest = motion.path.step, _shortest_step(settings)
    too_coarse = edges.too_coarse(system, quadrature.fields, quadrature.covariates)
    errors = _StepErrors(
        motion=motion.error / settings.tolerance,
        integral=quadrature.integral.error / settings.tolerance,
        too_coarse=too_coarse & (step > _FINEST_DETAIL * shortest),
        motion_is_exact=motion.is_exact,
    )
    is_shortest = step <= shortest
    accepted = (runs.status == RUNNING) & errors.finite & (is_shortest | errors.tolerable)
    return _TrialStep(step, errors, is_shortest, accepted)


def find_switch_time(runs: Runs, quadrature: _RateIntegral, trial: _TrialStep) -> _PassEnd:
    """Step 4's Λ = r1, in the runs where that happens within this step."""
    edge, integral = quadrature.edge, quadrature.integral
    switches = trial.accepted & (integral.cumulative[-1] > runs.threshold)
    share = jnp.where(switches, _crossing(integral, runs.threshold) * edge.before, edge.after)
    return _PassEnd(switches, share, jnp.where(trial.accepted, share * trial.step, 0.0))


def _crossing(hazard: _CumulativeHazard, level: Float[Array, " runs"]) -> Float[Array, " runs"]:
    """The share of the step at which the integral reaches `level`, by Newton's method."""
    low, high = jnp.full_like(level, _POINTS[0]), jnp.full_like(level, _POINTS[1])
    below, above = jnp.zeros_like(level), hazard.cumulative[1]
    for node in range(1, _NODE_COUNT - 1):
        past = hazard.cumulative[node] < level
        low, high = jnp.where(past, _POINTS[node], low), jnp.where(past, _POINTS[node + 1], high)
        below = jnp.where(past, hazard.cumulative[node], below)
        above = jnp.where(past, hazard.cumulative[node + 1], above)
    guess = low + (high - low) * jnp.clip((level - below) / (above - below), 0, 1)

    def newton(_: int, point: Array) -> Array:
        value, derivative = hazard.combined[_NODE_COUNT], 0.0
        for degree in reversed(range(_NODE_COUNT)):
            value, derivative = value * point + hazard.combined[degree], derivative * point + value
        return jnp.where(
            derivative > 0, jnp.clip(point - (value - level) / derivative, low, high), point
        )

    return (jax.lax.fori_loop(0, 4, newton, guess) + 1) / 2


def choose_switch(
    rates: Rates, choice: Float[Array, " runs"], switches: Bool[Array, " runs"]
) -> Chosen:
    """Steps 5 and 6: one animal and one of its transitions, in proportion to their rates."""
    flat = jnp.concatenate(rates)
    if len(flat) > _MOST_UNROLLED:
        upto = jnp.cumsum(flat, axis=0)
        winner = (upto <= (choice * upto[-1])[None]).sum(axis=0)
    else:
        upto = [flat[0]]
        for rate in flat[1:]:
            upto.append(upto[-1] + rate)
        winner = jnp.asarray(sum((total <= choice * upto[-1]).astype(int) for total in upto))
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
    runs: Runs, quadrature: _RateIntegral, trial: _TrialStep, stop: _PassEnd
) -> tuple[Runs, Key[Array, " runs"]]:
    """Step 3, in the runs that switch. The others keep r2, and what is left of r1."""
    draws = runs.draws + stop.is_switch
    fresh, choice, keys = draw(runs.key, draws)
    spent = jnp.where(trial.accepted, quadrature.integral.cumulative[-1], 0)
    threshold = jnp.where(stop.is_switch, fresh, runs.threshold - spent)
    return runs._replace(draws=draws, threshold=threshold, choice=choice), keys


def update_animals(
    system: System,
    runs: Runs,
    reached: Fields,
    predictors: Predictors,
    motion: _SolvedMotion,
    trial: _TrialStep,
) -> Runs:
    """Step 7's x and z, in the runs whose step was accepted."""
    accepted = trial.accepted
    rates = system.rates_from(predictors, reached["state"])
    total_rate = short_sum(jnp.asarray(sum(rates)), axis=0)
    return runs._replace(
        fields={k: jnp.where(accepted[None], reached[k], old) for k, old in runs.fields.items()},
        scale=jnp.where(accepted[None], motion.scale, runs.scale),
        total_rate=jnp.where(accepted, total_rate, runs.total_rate),
    )


def update_time(settings: RunSettings, runs: Runs, trial: _TrialStep, stop: _PassEnd) -> Runs:
    """Step 7's t, and its terminal condition."""
    finished = trial.accepted & (stop.elapsed >= settings.duration - runs.time)
    failed = (runs.status == RUNNING) & trial.is_shortest & ~trial.errors.finite
    failure = jnp.where(jnp.isfinite(trial.errors.motion), BAD_RATE, BAD_MOTION)
    status = jnp.where(failed, failure, jnp.where(finished, FINISHED, runs.status))
    return runs._replace(
        time=jnp.where(finished, settings.duration, runs.time + stop.elapsed),
        status=status.astype(runs.status.dtype),
    )


def _time_outside(
    system: System, quadrature: _RateIntegral, trial: _TrialStep, stop: _PassEnd
) -> Float[Array, "names runs"]:
    """The time that this pass spent beyond the range of each bounded covariate."""
    at_nodes = jax.vmap(lambda state, values: edges.share_outside(system, state, values))
    outside = at_nodes(quadrature.fields["state"], quadrature.covariates)
    times = jnp.minimum(quadrature.shares * trial.step[None], stop.elapsed[None])
    return (outside[:-1] * jnp.diff(times, axis=0)[:, None]).sum(axis=0)


def _shortest_step(settings: RunSettings) -> Float[Array, ""]:
    return _SHORTEST_STEP * settings.duration


def _step_to_try(settings: RunSettings, runs: Runs) -> Float[Array, " runs"]:
    enough = runs.step * _SHARE_OF_PROPOSAL + _WAIT_MARGIN * runs.threshold / runs.total_rate
    return jnp.minimum(jnp.fmin(runs.step, enough), settings.duration - runs.time)


def _growth(error: Float[Array, " runs"], order: int) -> Float[Array, " runs"]:
    factor = _SAFETY * jnp.exp(-jnp.log(jnp.maximum(error, _LEAST_ERROR)) / order)
    factor = jnp.clip(factor, _LEAST_GROWTH, _MOST_GROWTH)
    return jnp.where(jnp.isfinite(error), factor, _LEAST_GROWTH)


def propose_step(
    settings: RunSettings, runs: Runs, trial: _TrialStep, edge: Edge, switches: Bool[Array, " runs"]
) -> Float[Array, " runs"]:
    """The length of the next step, from the errors of this one."""
    step, errors, accepted = trial.step, trial.errors, trial.accepted
    by_motion = _MOST_GROWTH if errors.motion_is_exact else _growth(errors.motion, _MOTION_ORDER)
    most = jnp.where(errors.too_coarse, _GROWTH_IF_COARSE, _MOST_GROWTH)
    by_integral = jnp.minimum(_growth(errors.integral, _HAZARD_ORDER), most)
    # A step cut short by an edge says little about how long the next one may be.
    by_integral = jnp.maximum(edge.before * by_integral, accepted & (edge.after < 1))
    proposal = step * jnp.minimum(by_integral, by_motion)
    # Nor does a step before a switch: an easy stretch is often followed by a hard one.
    proposal = jnp.where(switches, jnp.minimum(proposal, step), proposal)
    # Nor does one that `_step_to_try` had shortened.
    proposal = jnp.where(accepted & (step < runs.step), jnp.maximum(proposal, runs.step), proposal)
    return jnp.clip(proposal, _shortest_step(settings), settings.step)
