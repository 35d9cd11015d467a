"""The paper's bacteria, which run and tumble up a gradient along x."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.animal import Animal
from .._model.bases import Linear
from .._model.covariate import Covariate
from .._model.model import Model
from .._model.term import Floats, Intercept


class _Run(eqx.Module):
    speed: Floats

    def __call__(self, me: Animal) -> dict[str, Floats]:
        return {"x": self.speed * jnp.cos(me.heading), "y": self.speed * jnp.sin(me.heading)}


class _Turn(eqx.Module):
    angular_speed: Floats

    def __call__(self, me: Animal) -> dict[str, Floats]:
        return {"heading": self.angular_speed}


class _Downhill(eqx.Module):
    def __call__(self, me: Animal) -> Array:
        return 1 - jnp.cos(me.heading)


def bacteria() -> Model:
    """Bacteria that run at speed 2, or turn left or right on the spot at 1 radian a unit of time.

    Every rate is 0.3, except that a run ends up to e⁶ times sooner when it leads down the gradient.

    Examples:
        >>> jb.examples.bacteria().states
        ('run', 'left', 'right')
    """
    base = Intercept(math.log(0.3))
    tumble = base + Linear(Covariate("downhill", _Downhill()), coef=3.0)
    return Model(
        {
            ("run", "left"): tumble,
            ("run", "right"): tumble,
            ("left", "run"): base,
            ("left", "right"): base,
            ("right", "run"): base,
            ("right", "left"): base,
        },
        motion={
            "run": _Run(np.array(2.0)),
            "left": _Turn(np.array(1.0)),
            "right": _Turn(np.array(-1.0)),
        },
    )
