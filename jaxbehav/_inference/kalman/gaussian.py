"""Gaussians side by side along further axes: Kalman's update, and the collapse of a mixture.

The symbols are those of Särkkä (2013): the mean m and covariance P, the measurement matrix H and
noise R, the innovation v with its variance S, and the gain K.
"""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._markov.arrays import short_sum
from ..._model.interpreters import is_guarding

Tree = TypeVar("Tree")
Vector = Float[Array, "variables *n"]
# After an outlier, variances grow by up to this factor, so that a lost track is found again.
_INFLATION = 4.0


class Gaussian(NamedTuple):
    mean: Vector
    covariance: Float[Array, "variables variables *n"]


def held_constant(values: Tree) -> Tree:
    """A fit's steps take these as given. The gradient that a user asks for is the exact one."""
    return values if is_guarding() else jax.lax.stop_gradient(values)


def as_divisor(variance: Array) -> Array:
    """Keep it above zero, with no gradient where its square would vanish in float32."""
    return jnp.where(
        variance > 1e-15, variance, jax.lax.stop_gradient(jnp.maximum(variance, 1e-30))
    )


def outer(vector: Vector) -> Array:
    vector = computed_once(vector)
    return vector[:, None] * vector[None]


def diagonal(variances: Vector) -> Array:
    eye = np.eye(len(variances), dtype=bool).reshape(
        len(variances), -1, *[1] * (variances.ndim - 1)
    )
    return jnp.where(eye, variances[None], 0)


def wrapped(angle: Array) -> Array:
    return angle - 2 * np.pi * jnp.round(angle / (2 * np.pi))


def computed_once(small: Tree) -> Tree:
    """XLA would work a cosine out again for each entry of a covariance that it multiplies."""
    floats, rest = eqx.partition(small, eqx.is_inexact_array)
    return eqx.combine(jax.lax.optimization_barrier(floats), rest)


def linearized(function: Callable[[Vector], Vector], at: Vector) -> tuple[Vector, Callable]:
    return computed_once(jax.linearize(function, at))


def propagated(linear: Callable[[Vector], Vector], covariance: Array) -> Array:
    """Return J P Jᵀ, given the function that multiplies a vector by the Jacobian J."""
    on_columns = jax.vmap(linear, in_axes=1, out_axes=1)
    return on_columns(on_columns(covariance).swapaxes(0, 1))


def with_row(vector: Vector, index: int, row: Array) -> Vector:
    """Unlike `at[index].set`, it fuses with the work around it."""
    is_row = (np.arange(len(vector)) == index).reshape(-1, *[1] * (vector.ndim - 1))
    return jnp.where(is_row, row[None], vector)


def kalman_update(
    prior: Gaussian,
    innovation: Vector,
    R: Vector,
    H: Callable[[Array, int], Array] = operator.getitem,
) -> tuple[Gaussian, Array]:
    """Condition on measurements of the first variables, and return their log density too.

    The errors are independent along some axes, with the variances `R`, so the measurements are
    taken one at a time. `H(vector, i)` is a vector's part along axis i. The `innovation` is each
    measurement less the prior mean, and NaN for a missing one.
    """
    (m, P), log_density = prior, jnp.zeros_like(prior.mean[0])
    for i, r in enumerate(R):
        is_known = ~jnp.isnan(H(innovation, i))
        v = H(jnp.where(jnp.isnan(innovation), 0, innovation), i) - H(m - prior.mean, i)
        HP = H(P, i)
        S = jnp.maximum(H(HP, i), 0) + r
        K, HP = computed_once((HP * (is_known / S)[None], HP))
        m = m + K * v[None]
        P = P - K[:, None] * HP[None]
        log_density -= is_known * (v**2 / S + jnp.log(2 * np.pi * S)) / 2
    return Gaussian(m, P), log_density


def variances_of(covariance: Array) -> Vector:
    return jnp.stack([covariance[index, index] for index in range(len(covariance))])


def outlier_update(
    prior: Gaussian, innovation: Vector, scale: Vector, most_variance: Vector
) -> tuple[Gaussian, Array]:
    """Update on a point that may be false, or where the animal may really be.

    Its density is a multivariate Cauchy. No variance is raised beyond `most_variance`, or every
    later point would look like an outlier too.
    """
    room = most_variance / as_divisor(variances_of(prior.covariance))
    inflated = outer(held_constant(jnp.sqrt(room.clip(1, _INFLATION)))) * prior.covariance
    is_known, count = ~jnp.isnan(innovation), len(innovation)
    innovation = jnp.where(is_known, innovation, 0)
    known = short_sum(1.0 * is_known, axis=0)
    constants = [math.lgamma((1 + n) / 2) - (1 + n) / 2 * np.log(np.pi) for n in range(count + 1)]
    log_density = sum(jnp.where(known == n, constant, 0) for n, constant in enumerate(constants))
    log_density -= short_sum(is_known * jnp.log(scale), axis=0)
    log_density -= (1 + known) / 2 * jnp.log1p(short_sum((innovation / scale) ** 2, axis=0))
    half = jnp.concatenate([innovation / 2, jnp.zeros_like(prior.mean[count:])])
    return Gaussian(prior.mean + half, inflated + outer(half)), log_density


def collapse_two(one: Gaussian, other: Gaussian, share: Array) -> Gaussian:
    """Match the moments of a mixture that has this share of the other."""
    apart = other.mean - one.mean
    change = other.covariance - one.covariance + (1 - share)[None, None] * outer(apart)
    return Gaussian(one.mean + share[None] * apart, one.covariance + share[None, None] * change)


def centered(means: Vector, weights: Array, angle: int | None) -> tuple[Vector, Vector]:
    """Return the mean along the second axis, and each one's deviation. Row `angle` is circular."""
    if angle is not None:
        is_heaviest = weights == weights.max(axis=0, keepdims=True)
        near = jax.lax.stop_gradient(jnp.where(is_heaviest, means[angle], -jnp.inf).max(axis=0))[
            None
        ]
        means = with_row(means, angle, wrapped(near) + wrapped(means[angle] - near))
    mean = short_sum(weights[None] * means, axis=1)
    return mean, means - mean[:, None]


def collapse(parts: Gaussian, weights: Array, angle: int | None) -> Gaussian:
    """Match the moments of a mixture along the first of the further axes."""
    mean, apart = centered(parts.mean, weights, angle)
    covariance = short_sum(weights[None, None] * (parts.covariance + outer(apart)), axis=2)
    # No measurement damps the asymmetry that rounding leaves, and it would grow without bound.
    return Gaussian(mean, (covariance + covariance.swapaxes(0, 1)) / 2)
