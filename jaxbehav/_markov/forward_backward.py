"""The forward-backward algorithm (Rabiner 1989), on one chunk of rows.

With transition probabilities P and the likelihood L of a row's measurements in each state:

    filtered[t, i]      ∝ predicted[t, i] L[t, i]
    predicted[t + 1, j] = Σᵢ filtered[t, i] P[t, i, j]
    B[t, i, j]          = filtered[t, i] P[t, i, j] / predicted[t + 1, j]
    smoothed[t, i]      = Σⱼ B[t, i, j] smoothed[t + 1, j]

B is the backward kernel: the probability of a state given the next one and the rows so far.

Where rates depend on dwell, each state is split into slots by the age of its bout. A switch leads
to the first slot of its target, and a bout that goes on follows the `Routes`.

A chunk is cut into lanes that run side by side. Each lane first finds what it makes of every state
that could enter it. Those summaries are then chained, and the lanes run again from their true
starts. The result is exact, and takes √n steps where one sweep would take n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._devices import Kernel, is_cpu
from .arrays import from_lanes, into_lanes, log_or_minus_infinity, short_sum

# The probability of each state and slot: at one row, and at each of many.
Marginal = Float[Array, "states slots"]
Marginals = Float[Array, "... states slots n"]
Transitions = Float[Array, "source slots target n"]
# With more states and slots than this, a CPU is quicker in one sweep.
_MOST_IN_LANES = 6


class Routes(NamedTuple):
    """Whether each slot `moves` up by one at the next row, and whether a bout `goes_on` at all."""

    moves: Bool[Array, "slots n"]
    goes_on: Bool[Array, " n"]


class Chain(NamedTuple):
    """What a model says of each row by itself. `log_fit` is log L, and `transitions` is P."""

    log_fit: Float[Array, "states n"]
    transitions: Transitions
    routes: Routes | None


class Smoothed(NamedTuple):
    """`states` and `pairs` are the probabilities, given all the rows, of one state and of two."""

    backward_kernel: Transitions
    states: Marginals
    pairs: Transitions


def _like(array: Array, other: Array) -> Array:
    return jnp.broadcast_to(array, other.shape)


def _stays(routes: Routes, states: int) -> Bool[Array, "source 1 target n"]:
    return jnp.eye(states, dtype=bool)[:, None, :, None] & routes.goes_on[None, None, None]


def _total(marginals: Marginals) -> Float[Array, "... 1 1 n"]:
    return short_sum(short_sum(marginals, axis=-2), axis=-2)[..., None, None, :]


def _scaled(log_fit: Float[Array, "states n"]) -> Float[Array, "states n"]:
    """Return L as a share of the best state's. It is zero only where a state is impossible."""
    best = jax.lax.stop_gradient(log_fit.max(axis=0, keepdims=True))
    floor = 0.5 * jnp.log(jnp.finfo(log_fit.dtype).tiny)
    is_possible = log_fit > -jnp.inf
    gap = jnp.where(is_possible, log_fit, 0) - jnp.where(best > -jnp.inf, best, 0)
    return jnp.where(is_possible, jnp.exp(jnp.clip(gap, floor, 1)), 0)


def _update(predicted: Marginals, likelihood: Float[Array, "states n"]) -> tuple[Marginals, Array]:
    """Apply Bayes' rule, and also return its denominator. An impossible row changes nothing."""
    joint = predicted * _like(likelihood[:, None], predicted)
    total = _total(joint)
    return jnp.where(total > 0, joint / jnp.where(total > 0, total, 1), predicted), total


def _predict(filtered: Marginals, transitions: Transitions, routes: Routes | None) -> Marginals:
    shape = *filtered.shape[:-3], *transitions.shape
    return arrivals(filtered[..., None, :] * jnp.broadcast_to(transitions, shape), routes)


def arrivals(flow: Float[Array, "... source slots target n"], routes: Routes | None) -> Marginals:
    """Add up what flows along each transition at its end. It is the transpose of `at_targets`."""
    if routes is None:
        return short_sum(flow[..., 0, :, :], axis=-3)[..., None, :]
    stays = _like(_stays(routes, flow.shape[-2]), flow)
    kept, entered = jnp.where(stays, flow, 0).sum(-2), jnp.where(stays, 0, flow).sum((-4, -3))
    moved = jnp.where(_like(routes.moves, kept), kept, 0)
    return kept - moved + jnp.concatenate([entered[..., None, :], moved[..., :-1, :]], axis=-2)


def at_targets(
    values: Marginals, routes: Routes | None
) -> Float[Array, "... #source slots target n"]:
    """Look up values of the next row at the end of each transition out of this one."""
    entered = values[..., None, None, :, 0, :]
    if routes is None:
        return entered
    older = jnp.concatenate([values[..., 1:, :], values[..., -1:, :]], axis=-2)
    kept = jnp.where(_like(routes.moves, values), older, values)[..., None, :]
    stays = _stays(routes, values.shape[-3])
    return jnp.where(stays[(None,) * (values.ndim - 3)], kept, entered)


def _lanes(size: int, rows: int) -> int:
    return 1 if size > _MOST_IN_LANES and is_cpu() else 1 << (rows.bit_length() // 2)


def _each_state(like: Marginal, lanes: int) -> Marginals:
    eye = jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape, 1)
    return jnp.broadcast_to(eye, (*eye.shape[:-1], lanes))


def _lane_starts(first: Marginal, steps: tuple) -> Marginals:
    def step(summary: tuple, row: tuple) -> tuple[tuple, None]:
        filtered, total = _update(summary[0], row[0])
        return (_predict(filtered, *row[1:]), summary[1] + log_or_minus_infinity(total)), None

    def chained(start: Marginal, lane: tuple) -> tuple[Marginal, Marginal]:
        ends, log_totals = lane
        logs = log_or_minus_infinity(start).reshape(-1, 1, 1) + log_totals
        weights = jax.nn.softmax(jnp.maximum(logs, jnp.finfo(logs.dtype).min), axis=0)
        return (weights * ends).sum(axis=0), start

    each = _each_state(first, steps[0].shape[-1])
    summaries = jax.lax.scan(step, (each, 0 * _total(each)), steps)[0]
    lanes = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), summaries)
    return jnp.moveaxis(jax.lax.scan(chained, first, lanes)[1], 0, -1)


def forward(
    first: Marginal,
    log_fit: Float[Array, "states n"],
    transitions: Transitions,
    routes: Routes | None,
) -> Float[Array, "states slots n+1"]:
    """Return the predicted probabilities at each row, and after the last."""

    def step(predicted: Marginals, row: tuple) -> tuple[Marginals, Marginals]:
        return _predict(_update(predicted, row[0])[0], *row[1:]), predicted

    lanes, first = _lanes(first.size, log_fit.shape[-1]), first.astype(transitions.dtype)
    steps = into_lanes((_scaled(log_fit), transitions, routes), lanes)
    starts = first[..., None] if lanes == 1 else _lane_starts(first, steps)
    last, predicted = jax.lax.scan(step, starts, steps)
    return jnp.concatenate([from_lanes(predicted), last[..., -1:]], axis=-1)


def filtered_from(predicted: Marginals, log_fit: Float[Array, "states n"]) -> Marginals:
    return _update(predicted, _scaled(log_fit))[0]


def log_likelihoods(predicted: Marginals, log_fit: Float[Array, "states n"]) -> Float[Array, " n"]:
    """Return the log-likelihood of each row, given those before it."""
    by_state = short_sum(predicted, axis=1)
    log_fit = jnp.where(by_state > 0, log_fit, -jnp.inf)
    best = jax.lax.stop_gradient(log_fit.max(axis=0))
    best = jnp.where(best == -jnp.inf, 0, best)
    return best + jnp.log(short_sum(by_state * jnp.exp(log_fit - best[None]), axis=0))


def backward(
    last: Float[Array, "... states slots"],
    backward_kernel: Transitions,
    routes: Routes | None,
    rewards: Marginals | None = None,
) -> Float[Array, "... states slots n+1"]:
    """Solve value[t] = rewards[t] + B[t] value[t + 1], from the last row to the first.

    From the smoothed probabilities after the chunk, and no rewards, that gives those at each row.
    """

    def step(values: Marginals, row: tuple) -> tuple[Marginals, Marginals]:
        kernel, routes, rewards = row
        ahead = at_targets(values, routes)
        values = short_sum(kernel[(None,) * (ahead.ndim - 4)] * ahead, axis=-2)
        values = values if rewards is None else values + rewards
        return values, values

    def chained(values: Array, lane: tuple) -> tuple[Array, Array]:
        responses, earned = lane
        flat = values.reshape(*values.shape[:-2], -1)
        return earned + jnp.tensordot(flat, responses, 1), values

    like, last = backward_kernel[:, :, 0, 0], last.astype(backward_kernel.dtype)
    lanes = _lanes(like.size, backward_kernel.shape[-1])
    steps, ends = into_lanes((backward_kernel, routes, rewards), lanes), last[..., None]
    if lanes > 1:
        each = _each_state(like, lanes)
        responses = jax.lax.scan(step, each, (*steps[:2], None), reverse=True)[0]
        earned = jnp.zeros((*last.shape, lanes), last.dtype)
        earned = earned if rewards is None else jax.lax.scan(step, earned, steps, reverse=True)[0]
        summaries = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), (responses, earned))
        ends = jnp.moveaxis(jax.lax.scan(chained, last, summaries, reverse=True)[1], 0, -1)
    values = jax.lax.scan(step, ends, steps, reverse=True)[1]
    return jnp.concatenate([from_lanes(values), last[..., None]], axis=-1)


@Kernel
def filter_chunk(first: Marginal, total: Array, chain: Chain) -> tuple[Marginal, Array, Marginals]:
    """Return the next chunk's `first` and `total` log-likelihood, and the result of `forward`."""
    predicted = forward(first, *chain)
    added = log_likelihoods(predicted[..., :-1], chain.log_fit).sum(dtype=total.dtype)
    return predicted[..., -1], total + added, predicted


@Kernel
def smooth_chunk(predicted: Marginals, last: Marginal, chain: Chain) -> tuple[Marginal, Smoothed]:
    """`last` is smoothed just after the chunk. The first result is that for the chunk before."""
    filtered = filtered_from(predicted[..., :-1], chain.log_fit)
    ends = at_targets(predicted[..., 1:], chain.routes)
    kernel = filtered[:, :, None] * chain.transitions / jnp.where(ends > 0, ends, 1)
    states = backward(last, kernel, chain.routes)
    pairs = kernel * at_targets(states[..., 1:], chain.routes)
    return states[..., 0], Smoothed(kernel, states[..., :-1], pairs)
