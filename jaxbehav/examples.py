"""The paper's models: ants on a line, bacteria that run and tumble, and fish in a tank."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import covariates, laws
from ._data.arenas import Circle
from ._model.animal import Animal
from ._model.bases import Linear, Tiles
from ._model.covariate import Covariate, PairCovariate
from ._model.model import Model
from ._model.term import Floats, Intercept, Term

__all__ = ["ants", "bacteria", "fish"]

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


def fish() -> Model:
    """A pair of fish in a tank of radius 25 cm about the origin, in cm and s.

    The variables are `x`, `y`, `speed` and `heading`, and the states `passive`, `left` and `right`.
    A slow fish starts a burst sooner, and a fast one ends it sooner. A fish turns away from a near
    wall, towards its neighbour, and towards a near neighbour's heading.

    Examples:
        >>> pair = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
        >>> fish = jb.simulate(jb.examples.fish(), pair, duration=60, dt=0.04, key=0)
    """
    tank = Circle(center=(0, 0), radius=25)
    wall = covariates.wall_distance(tank, signed=True)
    other = covariates.neighbor_distance(signed=True)

    def start(side: float) -> Term:
        return (
            Intercept(coef=1.9)
            + Linear("speed", coef=-0.35)
            + Tiles(wall, [-25, -5, 0, 5, 25], coef=side * np.array([0, -1.5, 1.5, 0]))
            + Tiles(other, [-50, -8, 0, 8, 50], coef=side * np.array([-0.4, -0.9, 0.9, 0.4]))
            + Tiles(covariates.bearing(), [-np.pi, 0, np.pi], coef=side * np.array([-0.5, 0.5]))
        )

    end = Intercept(coef=-2.0) + Linear("speed", coef=0.27)
    rates = {
        ("passive", "left"): start(1.0),
        ("passive", "right"): start(-1.0),
        ("left", "passive"): end,
        ("right", "passive"): end,
    }
    return Model(rates, motion=laws.burst_and_coast(), arena=tank)
