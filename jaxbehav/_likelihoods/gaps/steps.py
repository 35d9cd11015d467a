"""How many steps of integration each interval needs. The search stays on the device."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._devices import Kernel, kernel_with, spread
from ..._model.term import evolve
from ..._rows.chunks import taken
from ..general import Weighted
from .chances import MOST_STEPS, TOLERANCE
from .intervals import Gaps


class Errors(NamedTuple):
    """What the steps left in the intervals' log-likelihoods, before they were made finer."""

    largest: Float[Array, ""]
    total: Float[Array, ""]
    # How many intervals have reached `MOST_STEPS`.
    unsettled: Int[Array, ""]


class _Search(NamedTuple):
    steps: Int[Array, " n"]
    # Each interval's log-likelihood: with the steps it had, with the most so far, and just now.
    first: Float[Array, " n"]
    latest: Float[Array, " n"]
    found: Float[Array, " n"]
    # Whether it is waiting to be tried with twice its steps.
    is_rough: Bool[Array, " n"]


@Kernel
def _start(window: Weighted) -> _Search:
    zeros = jnp.zeros_like(window.weight)
    return _Search(window.rows.steps, zeros, zeros, zeros, zeros > 0)  # pyright: ignore


def _is_new(window: Weighted, count: Array) -> Bool[Array, " n"]:
    return (window.rows.steps == count) & (window.weight > 0) & (count < MOST_STEPS)  # pyright: ignore


@Kernel
def _advance(window: Weighted, search: _Search, count: Array) -> tuple[_Search, Array, Array]:
    """Take in what `count` steps gave. Then list who is due for twice as many, and their number."""
    steps, first, latest, found, was_rough = search
    is_new = _is_new(window, count)
    is_rough = was_rough & ~(jnp.abs(found - latest) <= TOLERANCE) & ~jnp.isnan(found)
    search = _Search(
        jnp.where(is_rough, count, steps),
        jnp.where(is_new, found, first),
        jnp.where(is_new | was_rough, found, latest),
        found,
        is_new | (is_rough & (count < MOST_STEPS)),
    )
    is_due = search.is_rough | _is_new(window, jnp.maximum(2 * count, 1))
    return search, jnp.flatnonzero(is_due, size=len(is_due)), is_due.sum()


@kernel_with(static=(4,))
def _pick(gaps: Gaps, due: Array, first: int, count: int, length: int) -> tuple[Gaps, Array]:
    index = jax.lax.dynamic_slice_in_dim(due, first, length)
    return evolve(taken(gaps, index), steps=jnp.full(length, count, gaps.steps.dtype)), index


@Kernel
def _record(search: _Search, index: Array, chance: Array) -> _Search:
    return search._replace(found=search.found.at[index].set(jnp.log(chance)))


@Kernel
def _finish(window: Weighted, search: _Search) -> tuple[Weighted, Errors]:
    """A chunk takes as many steps as its hardest interval, so those with many go together."""
    error = jnp.nan_to_num(jnp.abs(search.latest - search.first), posinf=1.0)
    steps = jnp.where(window.weight > 0, search.steps, 1)
    order = jnp.argsort(-steps * (window.weight > 0))
    errors = Errors(error.max(), error.sum(), (steps >= MOST_STEPS).sum())
    return taken(window._replace(rows=evolve(window.rows, steps=steps)), order), errors


def refined(
    window: Weighted, length: int, chance_of: Callable[[Gaps], Array]
) -> tuple[Weighted, Errors]:
    """Double each interval's steps until that changes nothing. Chunks have this `length`."""
    bare = window._replace(tag=None)
    search, count = _start(bare), 0
    while True:
        search, due, number = _advance(bare, search, count)
        if (count := max(2 * count, 1)) > MOST_STEPS:
            finer, errors = _finish(window, search)
            return spread(finer), errors
        for first in range(0, int(number), length):
            gaps, index = _pick(window.rows, due, first, count, length)
            search = _record(search, index, chance_of(spread(gaps)))
