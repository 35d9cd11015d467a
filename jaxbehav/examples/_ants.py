"""The paper's ants on a line."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.animal import Animal
from .._model.bases import Linear
from .._model.covariate import PairCovariate
from .._model.model import Model
from .._model.term import Floats, Intercept

_ANT_STATES = ("stop", "up", "down")


class _Walk(eqx.Module):
    velocity: Floats

    def __call__(self, me: Animal) -> dict[str, Floats]:
        return {"z": self.velocity}


class _Closeness(eqx.Module):
    def __call__(self, me: Animal, other: Animal) -> Array:
        return jnp.exp(-((other.z - me.z) ** 2))


def ants(*, interaction: float = 0.5) -> Model:
    """Ants that stop, or walk up or down the line `z` at unit speed, in a group of any size.

    They tend to turn back towards z = 0. Each neighbour adds `interaction` × exp(-Δz²) to every
    log rate.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> tracks.states
        ('stop', 'up', 'down')
    """
    near = Linear(PairCovariate("near", _Closeness()), coef=interaction)
    leaving = {
        "stop": Intercept(math.log(0.4)) + Linear("z", coef=0.0) + near,
        "up": Intercept(math.log(0.25)) + Linear("z", coef=0.7) + near,
        "down": Intercept(math.log(0.25)) + Linear("z", coef=-0.7) + near,
    }
    return Model(
        {(a, b): leaving[a] for a in _ANT_STATES for b in _ANT_STATES if a != b},
        motion={"up": _Walk(np.array(1.0)), "down": _Walk(np.array(-1.0))},
    )
