"""Gaussians over the variables, side by side along the further axes."""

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
from ..._model.guard import is_guarding

Tree = TypeVar("Tree")
Vector = Float[Array, "variables *n"]
# After a wild point, all that was known is this much less certain, so that a lost track is found.
_SHAKEN = 4.0


class Gaussian(NamedTuple):
    mean: Vector
    covariance: Float[Array, "variables variables *n"]


def steady(values: Tree) -> Tree:
    """A fit's steps take these as given. The gradient that a user asks for is the exact one."""
    return values if is_guarding() else jax.lax.stop_gradient(values)


def as_divisor(variance: Array) -> Array:
    """Above zero, and with no gradient where its square would vanish in float32."""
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


def mapped(linear: Callable[[Vector], Vector], covariance: Array) -> Array:
    """J C Jᵀ, given the function that multiplies a vector by J."""
    on_columns = jax.vmap(linear, in_axes=1, out_axes=1)
    return on_columns(on_columns(covariance).swapaxes(0, 1))


def with_row(vector: Vector, index: int, row: Array) -> Vector:
    """Unlike `at[index].set`, it fuses with the work around it."""
    is_row = (np.arange(len(vector)) == index).reshape(-1, *[1] * (vector.ndim - 1))
    return jnp.where(is_row, row[None], vector)


def conditioned(
    prior: Gaussian,
    surprise: Vector,
    variances: Vector,
    part: Callable[[Array, int], Array] = operator.getitem,
) -> tuple[Gaussian, Array]:
    """Kalman's update, and the log density of the measurements of the first variables.

    `surprise` is each measurement minus the prior's mean, and NaN for a missing one. `part` gives
    a vector's part along one of the axes in which the errors are independent, with `variances`.
    """
    (mean, covariance), log_density = prior, jnp.zeros_like(prior.mean[0])
    for index, noise in enumerate(variances):
        is_known = ~jnp.isnan(part(surprise, index))
        left = part(jnp.where(jnp.isnan(surprise), 0, surprise), index) - part(
            mean - prior.mean, index
        )
        shared = part(covariance, index)
        variance = jnp.maximum(part(shared, index), 0) + noise
        gain, shared = computed_once((shared * (is_known / variance)[None], shared))
        mean, covariance = mean + gain * left[None], covariance - gain[:, None] * shared[None]
        log_density -= is_known * (left**2 / variance + jnp.log(2 * np.pi * variance)) / 2
    return Gaussian(mean, covariance), log_density


def variances_of(covariance: Array) -> Vector:
    return jnp.stack([covariance[index, index] for index in range(len(covariance))])


def after_wild_point(
    prior: Gaussian, surprise: Vector, reach: Vector, doubt: Vector
) -> tuple[Gaussian, Array]:
    """The point may be false, or the animal may really be there. Its density is Cauchy's.

    No variance is raised beyond `doubt`, or every later point would look wild too.
    """
    room = doubt / as_divisor(variances_of(prior.covariance))
    shaken = outer(steady(jnp.sqrt(room.clip(1, _SHAKEN)))) * prior.covariance
    is_known, count = ~jnp.isnan(surprise), len(surprise)
    surprise = jnp.where(is_known, surprise, 0)
    known = short_sum(1.0 * is_known, axis=0)
    constants = [math.lgamma((1 + n) / 2) - (1 + n) / 2 * np.log(np.pi) for n in range(count + 1)]
    log_density = sum(jnp.where(known == n, constant, 0) for n, constant in enumerate(constants))
    log_density -= short_sum(is_known * jnp.log(reach), axis=0)
    log_density -= (1 + known) / 2 * jnp.log1p(short_sum((surprise / reach) ** 2, axis=0))
    half = jnp.concatenate([surprise / 2, jnp.zeros_like(prior.mean[count:])])
    return Gaussian(prior.mean + half, shaken + outer(half)), log_density


def blend(one: Gaussian, other: Gaussian, share: Array) -> Gaussian:
    """The moments of a mixture that has this share of the other."""
    apart = other.mean - one.mean
    spread = other.covariance - one.covariance + (1 - share)[None, None] * outer(apart)
    return Gaussian(one.mean + share[None] * apart, one.covariance + share[None, None] * spread)


def centered(means: Vector, weights: Array, angle: int | None) -> tuple[Vector, Vector]:
    """The mean along the second axis, and how far each is from it. Row `angle` is on a circle."""
    if angle is not None:
        is_heaviest = weights == weights.max(axis=0, keepdims=True)
        near = jax.lax.stop_gradient(jnp.where(is_heaviest, means[angle], -jnp.inf).max(axis=0))[
            None
        ]
        means = with_row(means, angle, wrapped(near) + wrapped(means[angle] - near))
    mean = short_sum(weights[None] * means, axis=1)
    return mean, means - mean[:, None]


def merged(parts: Gaussian, weights: Array, angle: int | None) -> Gaussian:
    """The moments of a mixture along the first of the further axes."""
    mean, apart = centered(parts.mean, weights, angle)
    covariance = short_sum(weights[None, None] * (parts.covariance + outer(apart)), axis=2)
    # No measurement damps the asymmetry that rounding leaves, and it would grow without bound.
    return Gaussian(mean, (covariance + covariance.swapaxes(0, 1)) / 2)
