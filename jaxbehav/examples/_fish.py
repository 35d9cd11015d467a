"""Fish that burst and coast in a round tank. The parameters are invented, not fitted."""

import numpy as np

from .. import covariates, laws
from .._data.arenas import Circle
from .._model.bases import Linear, Tiles
from .._model.model import Model
from .._model.term import Intercept, Term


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
