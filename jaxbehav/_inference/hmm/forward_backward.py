"""The forward and the backward algorithm on one chunk.

A chunk is cut into lanes that run side by side. Each lane first finds what it makes of every state
that could enter it. Those summaries are then chained, and the lanes run again from their true
starts. The result is exact, and takes √n steps where one sweep would take n.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._devices import Kernel, is_cpu
from ..._model.design import short_sum
from ..._model.distribution import log_or_minus_infinity
from .transition import Chances

Tree = TypeVar("Tree")
Belief = Float[Array, "... states slots n"]
# With more states and slots than this, a CPU is quicker in one sweep.
_MOST_IN_LANES = 6


class Routes(NamedTuple):
    """Where the slots of dwell lead. A bout `goes_on` to the next row unless the state is drawn."""

    moves: Bool[Array, "slots n"]
    goes_on: Bool[Array, " n"]


class Local(NamedTuple):
    """What a model says of each row by itself: how well each state fits, and where each leads."""

    log_fit: Float[Array, "states n"]
    chances: Chances
    routes: Routes | None


def _spread(mask: Array, like: Array) -> Array:
    return jnp.broadcast_to(mask, like.shape)


def _stays(routes: Routes, states: int) -> Bool[Array, "source 1 target n"]:
    return jnp.eye(states, dtype=bool)[:, None, :, None] & routes.goes_on[None, None, None]


def advanced(belief: Belief, chances: Chances, routes: Routes | None) -> Belief:
    """The belief at the next row."""
    flow = belief[..., None, :] * jnp.broadcast_to(chances, (*belief.shape[:-3], *chances.shape))
    if routes is None:
        return short_sum(flow[..., 0, :, :], axis=-3)[..., None, :]
    stays = _spread(_stays(routes, len(chances)), flow)
    kept, entered = jnp.where(stays, flow, 0).sum(-2), jnp.where(stays, 0, flow).sum((-4, -3))
    moved = jnp.where(_spread(routes.moves, kept), kept, 0)
    return kept - moved + jnp.concatenate([entered[..., None, :], moved[..., :-1, :]], axis=-2)


def at_targets(values: Belief, routes: Routes | None) -> Float[Array, "... #source slots target n"]:
    """Values of the next row, at the end of each way out of this one."""
    entered = values[..., None, None, :, 0, :]
    if routes is None:
        return entered
    older = jnp.concatenate([values[..., 1:, :], values[..., -1:, :]], axis=-2)
    kept = jnp.where(_spread(routes.moves, values), older, values)[..., None, :]
    stays = _stays(routes, values.shape[-3])
    return jnp.where(stays[(None,) * (values.ndim - 3)], kept, entered)


def _lanes(size: int, rows: int) -> int:
    return 1 if size > _MOST_IN_LANES and is_cpu() else 1 << (rows.bit_length() // 2)


def _into_lanes(rows: Tree, lanes: int) -> Tree:
    """As steps × ... × lanes."""
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], lanes, -1), -1, 0), rows)


def _from_lanes(steps: Array) -> Array:
    return jnp.moveaxis(steps, 0, -1).reshape(*steps.shape[1:-1], -1)


def _each_state(like: Float[Array, "states slots"], lanes: int) -> Belief:
    eye = jnp.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape, 1)
    return jnp.broadcast_to(eye, (*eye.shape[:-1], lanes))


def _total(belief: Belief) -> Float[Array, "... 1 1 n"]:
    return short_sum(short_sum(belief, axis=-2), axis=-2)[..., None, None, :]


def conditioned(belief: Belief, fit: Float[Array, "states n"]) -> tuple[Belief, Array]:
    """The belief given a row's measurements, and their chance. An impossible row changes none."""
    joint = belief * _spread(fit[:, None], belief)
    total = _total(joint)
    return jnp.where(total > 0, joint / jnp.where(total > 0, total, 1), belief), total


def relative(log_fit: Float[Array, "states n"]) -> Float[Array, "states n"]:
    """How well each state fits each row, beside the best. It is zero only if it is impossible."""
    best = jax.lax.stop_gradient(log_fit.max(axis=0, keepdims=True))
    floor = 0.5 * jnp.log(jnp.finfo(log_fit.dtype).tiny)
    is_possible = log_fit > -jnp.inf
    gap = jnp.where(is_possible, log_fit, 0) - jnp.where(best > -jnp.inf, best, 0)
    return jnp.where(is_possible, jnp.exp(jnp.clip(gap, floor, 1)), 0)


def _lane_starts(first: Float[Array, "states slots"], steps: tuple) -> Belief:
    def step(summary: tuple, row: tuple) -> tuple[tuple, None]:
        belief, total = conditioned(summary[0], row[0])
        return (advanced(belief, *row[1:]), summary[1] + log_or_minus_infinity(total)), None

    def chained(belief: Array, lane: tuple) -> tuple[Array, Array]:
        ends, log_totals = lane
        logs = log_or_minus_infinity(belief).reshape(-1, 1, 1) + log_totals
        weights = jax.nn.softmax(jnp.maximum(logs, jnp.finfo(logs.dtype).min), axis=0)
        return (weights * ends).sum(axis=0), belief

    each = _each_state(first, steps[0].shape[-1])
    summaries = jax.lax.scan(step, (each, 0 * _total(each)), steps)[0]
    lanes = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), summaries)
    return jnp.moveaxis(jax.lax.scan(chained, first, lanes)[1], 0, -1)


def forward(
    first: Float[Array, "states slots"],
    log_fit: Float[Array, "states n"],
    chances: Chances,
    routes: Routes | None,
) -> Float[Array, "states slots n+1"]:
    """The chance of each state at each row and after the last, given the rows before."""

    def step(belief: Belief, row: tuple) -> tuple[Belief, Belief]:
        return advanced(conditioned(belief, row[0])[0], *row[1:]), belief

    lanes, first = _lanes(first.size, log_fit.shape[-1]), first.astype(chances.dtype)
    steps = _into_lanes((relative(log_fit), chances, routes), lanes)
    starts = first[..., None] if lanes == 1 else _lane_starts(first, steps)
    last, beliefs = jax.lax.scan(step, starts, steps)
    return jnp.concatenate([_from_lanes(beliefs), last[..., -1:]], axis=-1)


def log_chances(predicted: Belief, log_fit: Float[Array, "states n"]) -> Float[Array, " n"]:
    """Of each row, given those before it."""
    by_state = short_sum(predicted, axis=1)
    log_fit = jnp.where(by_state > 0, log_fit, -jnp.inf)
    best = jax.lax.stop_gradient(log_fit.max(axis=0))
    best = jnp.where(best == -jnp.inf, 0, best)
    return best + jnp.log(short_sum(by_state * jnp.exp(log_fit - best[None]), axis=0))


def origins(predicted: Belief, log_fit: Array, chances: Chances, routes: Routes | None) -> Chances:
    """For each way from a row to the next: its chance, given its end and the rows so far."""
    filtered = conditioned(predicted[..., :-1], relative(log_fit))[0]
    ends = at_targets(predicted[..., 1:], routes)
    return filtered[:, :, None] * chances / jnp.where(ends > 0, ends, 1)


def backward(
    last: Float[Array, "... states slots"],
    origins: Chances,
    routes: Routes | None,
    gains: Belief | None = None,
) -> Float[Array, "... states slots n+1"]:
    """Solve value[t] = gains[t] + Σ origins[t] × value[t + 1], from the last row to the first.

    From the chances of the states after the chunk, that gives their chances given all the rows.
    """

    def step(values: Belief, row: tuple) -> tuple[Belief, Belief]:
        origins, routes, gains = row
        ahead = at_targets(values, routes)
        values = short_sum(origins[(None,) * (ahead.ndim - 4)] * ahead, axis=-2)
        values = values if gains is None else values + gains
        return values, values

    def chained(values: Array, lane: tuple) -> tuple[Array, Array]:
        responses, gained = lane
        flat = values.reshape(*values.shape[:-2], -1)
        return gained + jnp.tensordot(flat, responses, 1), values

    like, last = origins[:, :, 0, 0], last.astype(origins.dtype)
    lanes = _lanes(like.size, origins.shape[-1])
    steps, ends = _into_lanes((origins, routes, gains), lanes), last[..., None]
    if lanes > 1:
        responses = jax.lax.scan(step, _each_state(like, lanes), (*steps[:2], None), reverse=True)[
            0
        ]
        gained = jnp.zeros((*last.shape, lanes), last.dtype)
        gained = gained if gains is None else jax.lax.scan(step, gained, steps, reverse=True)[0]
        summaries = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), (responses, gained))
        ends = jnp.moveaxis(jax.lax.scan(chained, last, summaries, reverse=True)[1], 0, -1)
    values = jax.lax.scan(step, ends, steps, reverse=True)[1]
    return jnp.concatenate([_from_lanes(values), last[..., None]], axis=-1)


@Kernel
def predicted(first: Array, total: Array, local: Local) -> tuple[Array, Array, Belief]:
    """The belief after the chunk, the log-likelihood so far, and all of `forward`."""
    beliefs = forward(first, *local)
    own = log_chances(beliefs[..., :-1], local.log_fit).sum(dtype=total.dtype)
    return beliefs[..., -1], total + own, beliefs


class Posterior(NamedTuple):
    """Given all the rows: the chances of each state, and of each way from a row to the next."""

    origins: Chances
    states: Belief
    ways: Chances


@Kernel
def posterior(predicted: Belief, last: Array, local: Local) -> tuple[Array, Posterior]:
    """`last` has the chances after the chunk, and the first result those at its first row."""
    own = origins(predicted, *local)
    states = backward(last, own, local.routes)
    ways = own * at_targets(states[..., 1:], local.routes)
    return states[..., 0], Posterior(own, states[..., :-1], ways)
