"""A user's `key` as a JAX key, and shares that are spread without one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ._errors import InputError

# A whole number, or a JAX key of either style.
KeyLike = int | np.integer | jax.Array | np.ndarray


def as_key(key: KeyLike) -> jax.Array:
    """A threefry key, from a whole number or from a JAX key of either style."""
    if isinstance(key, int | np.integer):
        words = [(int(key) >> 32) & 0xFFFFFFFF, int(key) & 0xFFFFFFFF]
    elif isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
    else:
        words = key
    words = words if isinstance(words, Tracer) else np.asarray(words)
    if isinstance(words, Tracer) and not words.ndim:
        words = jnp.stack([0 * words, words])
    if words.ndim != 1 or len(words) < 2 or words.dtype.kind not in "iu":
        raise InputError(f"key must be a whole number or one JAX key, but it is {key!r}.")
    return jax.random.wrap_key_data(jnp.asarray(words[-2:].astype(np.uint32)), impl="threefry2x32")


def as_generator(key: KeyLike) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def evenly_spread(numbers: np.ndarray | int) -> np.ndarray:
    """A share for each number, by the golden ratio. Any run of them covers 0 to 1 evenly."""
    return np.asarray(numbers) * ((5**0.5 - 1) / 2) % 1
