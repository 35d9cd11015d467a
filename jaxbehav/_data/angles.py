"""Angles, in NumPy and in JAX alike."""

import math
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    from jax import Array

_Angles = TypeVar("_Angles", np.ndarray, "Array")


def wrap_angle(angle: _Angles) -> _Angles:
    """The same direction, from -π up to π."""
    return (angle + math.pi) % (2 * math.pi) - math.pi
