"""The filter over a chunk of rows, which is cut into windows that run side by side."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model.design import short_sum
from ..._model.model import Model
from . import filter, gaussian
from .dynamics import Drawn, Dynamics, Values
from .filter import Belief, Branches, Outcome, Switching
from .series import Series
from .space import Space
from .switching import Middle, Predictors, middle_of, predictors, switching_of

Tree = TypeVar("Tree")
# Of a mean by the later frames, in standard deviations.
_MOST_SHIFT = 8.0


class Filtered(NamedTuple):
    """For each row, what is known from the frames up to its own."""

    log_density: Float[Array, " n"]
    chances: Float[Array, "states n"]
    weights: Branches
    wild: Float[Array, " n"]
    # These use only the frames before it.
    middle: Middle
    etas: Predictors
    switching: Switching


class Slopes(NamedTuple):
    """The gradient of the log-likelihood: by lane for the first two, and by row for the rest."""

    values: Values
    start: Belief
    draws: dict[tuple[int, int], Drawn]
    # By each branch's log chance.
    ways: Branches
    # The variables' means. Given the later frames too, if the windows' ends were pulled on.
    smoothed: Float[Array, "variables n"]


def _by_frame(rows: Tree, lanes: int) -> Tree:
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], lanes, -1), -1, 0), rows)


def _by_row(frames: Tree) -> Tree:
    def rows(array: Array) -> Array:
        array = jnp.moveaxis(array, 0, -1)
        return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])

    return jax.tree.map(rows, frames)


def _in_lanes(values: Values, lanes: int) -> Values:
    return jax.tree.map(lambda a: jnp.repeat(a[..., None], lanes, axis=-1), values)


def fresh(values: Values, shares: Array, frames: Series) -> Belief:
    """For windows that begin at these rows, while nothing is known of the rows before."""
    return filter.first_belief(frames.space, _in_lanes(values, len(frames.first)), shares, frames)


def blank(space: Space, states: int) -> Belief:
    """For one window that begins with a track."""
    size, ones = len(space.variables), jnp.ones((states, 1))
    variables = gaussian.Gaussian(jnp.ones((size, states, 1)), jnp.zeros((size, size, states, 1)))
    return Belief(-ones * jnp.log(states), variables, dict.fromkeys(space.clocks, ones))


def _ended(
    dynamics: Dynamics,
    values: Values,
    shares: Array,
    beliefs: tuple[Belief, Belief],
    frame: Series,
    switching: Switching,
) -> Outcome:
    outcome = filter.finished(dynamics, values, *beliefs, frame, switching)
    fresh = filter.first_belief(dynamics.space, values, shares, frame)
    return filter.or_restarted(outcome, beliefs[0], fresh, frame.first)


def forward(
    model: Model,
    dynamics: Dynamics,
    values: Values,
    shares: Array,
    starts: Belief,
    series: Series,
) -> tuple[Belief, Filtered]:
    """The belief at the end of each window, and what was found on the way."""
    lanes = starts.log_chance.shape[-1]
    values = _in_lanes(values, lanes)

    def step(belief: Belief, frame: Series) -> tuple[Belief, Filtered]:
        halfway = filter.halfway(dynamics, values, belief, frame)
        middle = middle_of(dynamics.space, halfway)
        etas = predictors(model, middle, frame)
        switching = switching_of(model, middle, frame, etas)
        belief, log_density, weights, wild = _ended(
            dynamics, values, shares, (belief, halfway), frame, switching
        )
        chances = jnp.exp(belief.log_chance)
        return belief, Filtered(log_density, chances, weights, wild, middle, etas, switching)

    ends, found = jax.lax.scan(jax.checkpoint(step), starts, _by_frame(series, lanes))
    return ends, _by_row(found)


def _tilted(dynamics: Dynamics, belief: Belief, tilt: Array) -> tuple[Belief, tuple]:
    """The belief times exp(tilt · variables), to first order, and its means and variances.

    The slope of the later frames' log-likelihood by `tilt` is how far they move that mean.
    """
    (means, covariance), chances = belief.variables, jnp.exp(belief.log_chance)
    mean, apart = gaussian.centered(means, chances, filter.angle_in(dynamics.space))
    apart, spread = jax.lax.stop_gradient((apart, covariance))
    log_chance = belief.log_chance + short_sum(apart * tilt[:, None], axis=0)
    means += short_sum(spread * tilt[:, None, None], axis=0)
    variance = short_sum(chances[None] * (gaussian.variances_of(spread) + apart**2), axis=1)
    return Belief(log_chance, gaussian.Gaussian(means, covariance), belief.clocks), (mean, variance)


def backward(
    dynamics: Dynamics,
    values: Values,
    shares: Array,
    starts: Belief,
    series: Series,
    switching: Switching,
    pulls: tuple[Belief, Float[Array, " n"]],
) -> Slopes:
    """It is given what the terms did in `forward`, so it compiles once for any rates.

    `pulls` are the slopes of what comes after each window, and the weight of each row.
    """
    lanes = starts.log_chance.shape[-1]
    frames = _by_frame(series, lanes)

    def run(values: Values, starts: Belief, terms: Switching, tilts: Array) -> tuple[tuple, tuple]:
        def step(belief: Belief, given: tuple) -> tuple[Belief, tuple]:
            frame, switching, tilt = given
            beliefs = belief, filter.halfway(dynamics, values, belief, frame)
            outcome = _ended(dynamics, values, shares, beliefs, frame, switching)
            belief, moments = _tilted(dynamics, outcome.belief, tilt)
            return belief, (outcome.log_density, moments)

        given = frames, terms, tilts
        ends, (log_density, moments) = jax.lax.scan(jax.checkpoint(step), starts, given)
        return (ends, log_density), moments

    given = _in_lanes(values, lanes), starts, _by_frame(switching, lanes), 0 * frames.guess
    _, pulled_back, (means, variances) = jax.vjp(run, *given, has_aux=True)
    by_values, by_start, by_terms, shifts = pulled_back((pulls[0], _by_frame(pulls[1], lanes)))
    # Where the filter turned on a hair, as at rest, its slopes say nothing of the later frames.
    is_sane = (shifts**2 <= _MOST_SHIFT**2 * variances + 1e-30).all(axis=1, keepdims=True)
    smoothed = means + jnp.where(is_sane, shifts, 0)
    return Slopes(by_values, by_start, *_by_row((by_terms.draws, by_terms.log_chance, smoothed)))
