"""The total rate along one step as a polynomial: its integral, its error, and a crossing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

ORDER = 13
# Chebyshev points that include both ends, as shares of the step and on [-1, 1].
NODES = (1 - np.cos(np.pi * np.arange(ORDER) / (ORDER - 1))) / 2
_POINTS = 2 * NODES - 1


def _weights() -> np.ndarray:
    """From rates at the nodes to: the integral's powers, its values there, the last two modes."""
    modes = np.linalg.inv(chebyshev.chebvander(_POINTS, ORDER - 1))
    integral = chebyshev.chebint(modes, lbnd=-1, scl=0.5)
    to_powers = np.zeros((ORDER + 1, ORDER + 1))
    for degree in range(ORDER + 1):
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly(np.eye(degree + 1)[degree])
    at_nodes = chebyshev.chebvander(_POINTS, ORDER) @ integral
    return np.concatenate([to_powers @ integral, at_nodes, modes[-2:]])


_WEIGHTS = _weights()


class Hazard(NamedTuple):
    """The rows of `_WEIGHTS` times the rates. They stay one array, as a slice would be copied."""

    mixed: Float[Array, "2*order+3 runs"]

    @property
    def cumulative(self) -> Float[Array, "order runs"]:
        return self.mixed[ORDER + 1 : -2]

    @property
    def error(self) -> Float[Array, " runs"]:
        # The integral of Chebyshev's mode k stays within about 1 / k of the step's length.
        return (jnp.abs(self.mixed[-1]) + jnp.abs(self.mixed[-2])) / ORDER


def integrate(rates: Float[Array, "order runs"], length: Float[Array, " runs"]) -> Hazard:
    return Hazard(jnp.asarray(_WEIGHTS) @ (rates * length[None]))


def crossing(hazard: Hazard, level: Float[Array, " runs"]) -> Float[Array, " runs"]:
    """The share of the step at which the integral reaches `level`."""
    low, high = jnp.full_like(level, _POINTS[0]), jnp.full_like(level, _POINTS[1])
    below, above = jnp.zeros_like(level), hazard.cumulative[1]
    for node in range(1, ORDER - 1):
        past = hazard.cumulative[node] < level
        low, high = jnp.where(past, _POINTS[node], low), jnp.where(past, _POINTS[node + 1], high)
        below = jnp.where(past, hazard.cumulative[node], below)
        above = jnp.where(past, hazard.cumulative[node + 1], above)
    guess = low + (high - low) * jnp.clip((level - below) / (above - below), 0, 1)

    def newton(_: int, point: Array) -> Array:
        value, slope = hazard.mixed[ORDER], 0.0
        for degree in reversed(range(ORDER)):
            value, slope = value * point + hazard.mixed[degree], slope * point + value
        return jnp.where(slope > 0, jnp.clip(point - (value - level) / slope, low, high), point)

    return (jax.lax.fori_loop(0, 4, newton, guess) + 1) / 2
