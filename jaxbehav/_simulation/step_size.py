"""Step-size control for the exact method: which step to try, and whether to accept it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import hazard
from .edges import Edge
from .loop import Runs, Settings

# As a share of the duration. A step this short is taken whatever its error.
_SHORTEST_STEP = 1e-14
# In shortest steps. A feature of a rate that is narrower than this is not searched for.
FINEST_DETAIL = 1e4
# Looking far past the likely time of the switch only risks a rejected step. So a step covers the
# expected wait with a margin, plus a share of the proposed step, lest it shrink with the wait.
_WAIT_MARGIN, _SHARE_OF_PROPOSAL = 1.3, 0.1
# Factors from one step's length to the next.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH, _GROWTH_IF_COARSE = 0.85, 0.1, 5.0, 0.3
_MOTION_ORDER, _HAZARD_ORDER = 5, hazard.ORDER - 1
_LEAST_ERROR = 1e-12


class Errors(NamedTuple):
    """A step's estimated errors, as multiples of the tolerance."""

    motion: Float[Array, " runs"]
    hazard: Float[Array, " runs"]
    # Whether a narrow feature of a rate could lie unseen between the quadrature nodes.
    too_coarse: Bool[Array, " runs"]
    motion_is_exact: bool

    @property
    def finite(self) -> Bool[Array, " runs"]:
        return jnp.isfinite(self.motion) & jnp.isfinite(self.hazard)

    @property
    def tolerable(self) -> Bool[Array, " runs"]:
        return (self.motion <= 1) & (self.hazard <= 1) & ~self.too_coarse


class Trial(NamedTuple):
    """A step that was tried. `is_shortest` says that no shorter one could be."""

    step: Float[Array, " runs"]
    errors: Errors
    is_shortest: Bool[Array, " runs"]
    accepted: Bool[Array, " runs"]


def shortest(settings: Settings) -> Float[Array, ""]:
    return _SHORTEST_STEP * settings.duration


def to_try(settings: Settings, runs: Runs) -> Float[Array, " runs"]:
    enough = runs.step * _SHARE_OF_PROPOSAL + _WAIT_MARGIN * runs.threshold / runs.pace
    return jnp.minimum(jnp.fmin(runs.step, enough), settings.duration - runs.time)


def _growth(error: Float[Array, " runs"], order: int) -> Float[Array, " runs"]:
    factor = _SAFETY * jnp.exp(-jnp.log(jnp.maximum(error, _LEAST_ERROR)) / order)
    factor = jnp.clip(factor, _LEAST_GROWTH, _MOST_GROWTH)
    return jnp.where(jnp.isfinite(error), factor, _LEAST_GROWTH)


def propose(
    settings: Settings, runs: Runs, trial: Trial, edge: Edge, switches: Bool[Array, " runs"]
) -> Float[Array, " runs"]:
    """The length of the next step."""
    step, errors, accepted = trial.step, trial.errors, trial.accepted
    by_motion = _MOST_GROWTH if errors.motion_is_exact else _growth(errors.motion, _MOTION_ORDER)
    most = jnp.where(errors.too_coarse, _GROWTH_IF_COARSE, _MOST_GROWTH)
    by_hazard = jnp.minimum(_growth(errors.hazard, _HAZARD_ORDER), most)
    # A step cut short by an edge says little about how long the next one may be.
    by_hazard = jnp.maximum(edge.before * by_hazard, accepted & (edge.after < 1))
    proposal = step * jnp.minimum(by_hazard, by_motion)
    # Nor does a step before a switch: an easy stretch is often followed by a hard one.
    proposal = jnp.where(switches, jnp.minimum(proposal, step), proposal)
    # Nor does one that `to_try` had shortened.
    proposal = jnp.where(accepted & (step < runs.step), jnp.maximum(proposal, runs.step), proposal)
    return jnp.clip(proposal, shortest(settings), settings.step)
