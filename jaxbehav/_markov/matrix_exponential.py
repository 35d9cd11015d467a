"""exp(Q t), the transition probabilities of a chain in continuous time, for many rows at once.

A `generator` here is Q t. Both functions scale and square (Moler and Van Loan 2003). `expm` adapts
the squarings to the rates, and `expm_minus_identity` always takes the same number.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import short_sum

Matrices = Float[Array, "states states n"]
# With at most this many switches expected, a series of this many terms is exact to rounding.
_SHORT, _TERMS = 0.125, 10
_FIXED_SQUARINGS = 24


def _product(left: Matrices, right: Matrices) -> Matrices:
    return short_sum(left[:, :, None] * right[None], axis=1)


def expm_forward_mode(generator: Matrices) -> Matrices:
    """Sum the series of uniformisation, which has no negative term, and square it.

    The number of squarings depends on the rates, so only forward derivatives pass through.
    """
    eye = jnp.eye(len(generator), dtype=generator.dtype)[..., None]
    fastest = jax.lax.stop_gradient((-generator * eye).max(axis=(0, 1)))
    halvings = jnp.ceil(jnp.log2(jnp.maximum(fastest / _SHORT, 1)))
    shifted = (generator + fastest[None, None] * eye) * (2.0**-halvings)[None, None]

    def next_term(done: Array, total: Matrices) -> Matrices:
        return eye + _product(shifted, total) / (_TERMS - done)

    def squared(done: Array, power: Matrices) -> Matrices:
        return jnp.where((done < halvings)[None, None], _product(power, power), power)

    total = jax.lax.fori_loop(0, _TERMS, next_term, jnp.broadcast_to(eye, generator.shape))
    total *= jnp.exp(-fastest * 2.0**-halvings)[None, None]
    total = jax.lax.fori_loop(0, jnp.nan_to_num(halvings).max().astype(int), squared, total)
    # Each squaring doubles the rounding error in the sum of the probabilities, which must be one.
    excess = short_sum(short_sum(total, axis=0), axis=0) / len(generator)
    return total / jax.lax.stop_gradient(excess)[None, None]


def expm_gradient(generator: Matrices, cotangent: Matrices) -> Matrices:
    """The adjoint of the Fréchet derivative is the derivative at the transpose."""
    return jax.jvp(expm_forward_mode, (generator.swapaxes(0, 1),), (cotangent,))[1]


@jax.custom_vjp
def expm(generator: Matrices) -> Matrices:
    """This is `expm_forward_mode` for reverse derivatives."""
    return expm_forward_mode(generator)


expm.defvjp(
    lambda generator: (expm_forward_mode(generator), generator),
    lambda generator, cotangent: (expm_gradient(generator, cotangent),),
)


def expm_minus_identity(generator: Matrices) -> Matrices:
    """Square the difference from the identity, so that rounding stays small even in float32.

    The loop has a fixed length, so derivatives of any order and in either mode pass through.
    """
    small = generator * 2.0**-_FIXED_SQUARINGS
    # A rate beyond this is instant for all purposes.
    small /= jnp.maximum(1.0, -100 * small.min(axis=1, keepdims=True))

    # The reverse derivative of `_product` would take about three times as long as this one's.
    def product(a: Matrices, b: Matrices) -> Matrices:
        return sum((a[:, k, None] * b[None, k] for k in range(1, len(a))), a[:, :1] * b[:1])

    def squared(change: Matrices, _: None) -> tuple[Matrices, None]:
        return 2 * change + product(change, change), None

    change = small + product(small, small + product(small, small) / 3) / 2
    return jax.lax.scan(squared, change, None, _FIXED_SQUARINGS)[0]


def mean_survival(expected: Array) -> Array:
    """(1 - exp(-x)) / x, with sound derivatives near zero."""
    is_small = expected < 0.01
    small, large = jnp.where(is_small, expected, 0), jnp.where(is_small, 1, expected)
    series = sum((-small) ** power / math.factorial(power + 1) for power in range(7))
    return jnp.where(is_small, series, -jnp.expm1(-large) / large)
