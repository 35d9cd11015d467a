"""Small operations on arrays, in the forms that XLA fuses and differentiates well."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Tree = TypeVar("Tree")


def short_sum(array: Array, axis: int) -> Array:
    """A few additions fuse with the work around them, where a reduction would not."""
    if array.shape[axis] > 8:
        return array.sum(axis=axis)
    return functools.reduce(jnp.add, jnp.unstack(array, axis=axis))


def log_or_minus_infinity(probability: Array) -> Array:
    """The logarithm, with a gradient that stays finite at zero."""
    is_positive = probability > 0
    return jnp.where(is_positive, jnp.log(jnp.where(is_positive, probability, 1.0)), -jnp.inf)


def into_lanes(rows: Tree, lanes: int) -> Tree:
    """Cut the last axis into equal lanes, as steps × ... × lanes, for one scan over them all."""
    return jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], lanes, -1), -1, 0), rows)


def from_lanes(steps: Tree) -> Tree:
    """Undo `into_lanes`."""

    def rows(array: Array) -> Array:
        array = jnp.moveaxis(array, 0, -1)
        return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])

    return jax.tree.map(rows, steps)
