"""What estimation needs of a link, besides the rate itself."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Numbers = TypeVar("Numbers", np.ndarray, Array)
_LARGEST_PREDICTOR = 300


def rate_and_slope(link: str, eta: Numbers) -> tuple[Numbers, Numbers]:
    """The rate, and the derivative of its logarithm. NumPy arrays stay on the host."""
    xp = jnp if isinstance(eta, Array) else np
    if link == "exp":
        return xp.exp(xp.minimum(eta, _LARGEST_PREDICTOR)), xp.ones(())  # pyright: ignore
    rate = xp.logaddexp(0, xp.maximum(eta, -_LARGEST_PREDICTOR))
    return rate, -xp.expm1(-rate) / rate  # pyright: ignore


def inverse_link(link: str, rate: np.ndarray) -> np.ndarray:
    return np.log(rate) if link == "exp" else rate + np.log(-np.expm1(-rate))
