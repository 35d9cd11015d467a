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


@jax.jit
def folded(keys: jax.Array, numbers: jax.Array) -> jax.Array:
    """`jax.random.fold_in` of each key and number: twenty rounds of Threefry.

    On a CPU, JAX runs the rounds as a loop, which costs more than they do in a simulator's pass.
    """
    first, second = jnp.unstack(jax.random.key_data(keys), axis=-1)
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    a, b = first, second + numbers.astype(jnp.uint32)
    for turn in range(1, 6):
        for bits in map(np.uint32, (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24)):
            a = jax.lax.add(a, b)
            rotated = jax.lax.shift_left(b, bits), jax.lax.shift_right_logical(b, 32 - bits)
            b = jax.lax.bitwise_xor(a, jax.lax.bitwise_or(*rotated))
        a, b = a + schedule[turn % 3], b + schedule[(turn + 1) % 3] + np.uint32(turn)
    words = jax.lax.optimization_barrier(jnp.stack([a, b], axis=-1))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def as_generator(key: KeyLike) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def evenly_spread(numbers: np.ndarray | int) -> np.ndarray:
    """A share for each number, by the golden ratio. Any run of them covers 0 to 1 evenly."""
    return np.asarray(numbers) * ((5**0.5 - 1) / 2) % 1
