"""A fading memory of a state, whose timescale is a leaf of the model.

A memory is a field with its timescale in its key, so most kernels get that as a plain float. Where
it is traced, the memory is `numbered` and carried along in time, or is `recalled` from the bouts.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .animal import Animal, memory_key, parse_memory
from .term import Floats, evolve

Tree = TypeVar("Tree")
# The number of the animal's present bout, and the time that it has been seen in it.
BOUT, SINCE = "bout|", "since|"


class Memory(eqx.Module):
    """The function behind `memory` and `neighbor_memory`."""

    state: str = eqx.field(static=True)
    timescale: Floats
    number: int | None = eqx.field(static=True, default=None)

    @property
    def numbered_key(self) -> str:
        return memory_key(self.state, float("inf"), self.number)

    def __call__(self, me: Animal, other: Animal | None = None) -> Array:
        animal = me if other is None else other
        if self.number is None:
            return animal.memory(self.state, cast(float, self.timescale))
        animal._state_code(self.state)
        return animal._read(self.numbered_key)


def is_memory(node: object) -> bool:
    return isinstance(node, Memory)


def with_each(change: Callable[[Memory], Any], tree: Tree) -> Tree:
    return jax.tree.map(lambda n: change(n) if is_memory(n) else n, tree, is_leaf=is_memory)


def memories_in(tree: object) -> list[Memory]:
    return list(filter(is_memory, jax.tree.leaves(tree, is_leaf=is_memory)))


def with_plain_timescale(memory: Memory) -> Memory:
    if isinstance(memory.timescale, Tracer) or memory.number is not None:
        return memory
    return evolve(memory, timescale=float(memory.timescale))


def numbered(tree: Tree) -> Tree:
    """Each memory reads a field of its own, whatever its timescale."""
    numbers = itertools.count()
    return with_each(lambda memory: evolve(memory, number=next(numbers)), tree)


def unnumbered(tree: Tree) -> Tree:
    return with_each(lambda memory: evolve(memory, number=None), tree)


def timescales_in(tree: object) -> dict[str, ArrayLike]:
    """The timescales of the numbered memories, by their keys."""
    return {m.numbered_key: m.timescale for m in memories_in(tree) if m.number is not None}


def faded(
    key: str, value: Array, goal: Array, elapsed: Array, timescales: Mapping[str, ArrayLike]
) -> Array:
    """A memory after some time, in which the animal was in its state if `goal` is true."""
    timescale = timescales.get(key, parse_memory(key)[1])  # pyright: ignore
    return goal + (value - goal) * jnp.exp(-elapsed / timescale)


class BoutHistory(NamedTuple):
    """All the bouts of all the animals, end to end. Unseen time has no length."""

    state: Int[ArrayLike, " bouts"]
    length: Float[ArrayLike, " bouts"]
    # Whether the animal's track ends with it.
    is_last: Bool[ArrayLike, " bouts"]


def _at_each_start(bouts: BoutHistory, goal: Array, timescale: ArrayLike) -> Float[Array, " bouts"]:
    """Solve m' = kept m + gained for all bouts at once, by composing ever longer stretches."""

    def doubled(so_far: tuple, stretch: Array) -> tuple[tuple, None]:
        (kept, gained), (before, earlier) = so_far, (jnp.roll(a, stretch) for a in so_far)
        return (kept * before, gained + kept * earlier), None

    # Nothing is kept past the end of a track, so nothing rolls round from the last bouts.
    lost = -jnp.expm1(-jnp.asarray(bouts.length, float) / timescale)
    first = tuple(jnp.where(bouts.is_last, 0, a) for a in (1 - lost, lost * goal))
    stretches = 2 ** jnp.arange((len(goal) - 1).bit_length())
    return jnp.roll(jax.lax.scan(doubled, first, stretches)[0][1], 1)


class Recall(eqx.Module):
    """A `Memory` that works its value out, from the one that it had when the bout began."""

    timescale: Floats
    goal: Float[Array, " bouts"]
    start: Float[Array, " bouts"]

    def __call__(self, me: Animal, other: Animal | None = None) -> Array:
        animal = me if other is None else other
        bout = jnp.nan_to_num(animal._read(BOUT)).astype(jnp.int32)
        goal, start = jnp.asarray(self.goal)[bout], jnp.asarray(self.start)[bout]
        return goal + (start - goal) * jnp.exp(-animal._read(SINCE) / self.timescale)


def recalled(tree: Tree, bouts: BoutHistory | None, states: tuple[str, ...]) -> Tree:
    """The tree with a `Recall` in place of each memory. Without `bouts` it stays as it was."""
    if bouts is None:
        return tree

    def recall(memory: Memory) -> Recall | Memory:
        if memory.state not in states:
            return memory
        goal = jnp.asarray(bouts.state == states.index(memory.state), float)
        return Recall(memory.timescale, goal, _at_each_start(bouts, goal, memory.timescale))

    return with_each(recall, tree)
