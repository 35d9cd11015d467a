"""Whole paths of the states: the most probable one (Viterbi 1967), and draws given all the rows.

A path runs through places. A place is a state and a slot, numbered as state × slots + slot. Each
function takes one chunk of rows, and its first result is what the next call starts from.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._devices import Kernel
from .forward_backward import Chain, Marginal, Routes, Transitions, at_targets

Place = Int[Array, ""]
Path = Int[Array, " n"]
# For each place at the next row, the best place to have come from.
Pointers = Int[Array, "n places"]


def _by_row(rows: tuple) -> tuple:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0)[..., None], rows)


def _best_sources(scores: Transitions, routes: Routes | None) -> tuple[Array, Array]:
    """Return the best score that leads to each place, and the first place that it comes from."""
    if routes is None:
        return scores.max(axis=0).ravel(), scores.argmax(axis=0).ravel()
    states, slots = scores.shape[:2]
    count = states * slots
    ends = at_targets(jnp.arange(count).reshape(states, slots, 1), routes)
    ends, scores = jnp.broadcast_to(ends, scores.shape).ravel(), scores.ravel()
    best = jnp.full(count, -jnp.inf).at[ends].max(scores)
    sources = jnp.where(scores == best[ends], jnp.arange(len(ends)) // states, count)
    return best, jnp.full(count, count - 1).at[ends].min(sources)


@Kernel
def viterbi(first: Marginal, chain: Chain) -> tuple[Marginal, Pointers]:
    """`first` has the log probability of the best path into each place, up to a constant."""

    def step(best: Marginal, row: tuple) -> tuple[Marginal, Array]:
        log_fit, log_transitions, routes = row
        scores = (best + log_fit)[:, :, None, None] + log_transitions
        best, sources = _best_sources(scores, routes)
        return (best - best.max()).reshape(first.shape), sources.astype(jnp.int16)

    log_fit, transitions, routes = chain
    return jax.lax.scan(step, first, _by_row((log_fit, jnp.log(transitions), routes)))


@Kernel
def backtrack(last: Place, pointers: Pointers) -> tuple[Place, Path]:
    """Follow the pointers back from the place that the path has just after the chunk."""

    def step(place: Place, sources: Array) -> tuple[Place, Place]:
        return sources[place].astype(place.dtype), sources[place]

    return jax.lax.scan(step, last, pointers, reverse=True)


@Kernel
def sample_backward(
    last: Place, backward_kernel: Transitions, routes: Routes | None, uniform: Float[Array, " n"]
) -> tuple[Place, Path]:
    """Draw each place given the next. This is the second half of forward filtering, backward
    sampling (Chib 1996). Each row inverts its distribution at one `uniform` number.
    """
    states, slots = backward_kernel.shape[:2]

    def step(place: Place, row: tuple) -> tuple[Place, Place]:
        kernel, routes, uniform = row
        is_there = (jnp.arange(states * slots) == place).reshape(states, slots, 1)
        probabilities = jnp.where(at_targets(is_there, routes), kernel, 0).sum(axis=2).ravel()
        below = jnp.cumsum(probabilities)
        place = jnp.argmax((below >= uniform[0] * below[-1]) & (probabilities > 0))
        return place, place

    return jax.lax.scan(step, last, _by_row((backward_kernel, routes, uniform)), reverse=True)
