"""What a model says of each row by itself: how well each state fits, and where each leads."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._data.recording import UNKNOWN
from ..._markov.forward_backward import Chain, Routes, Transitions
from ..._model.distribution import Distribution
from ..._model.model import Model
from ..._model.scene import Scene
from ..._model.term import evolve
from ..._regression.autodiff import has_covariates
from .parameters import evaluated, initial_of, lacks_covariate, rate_predictors
from .series import FOLLOWS, FORGOTTEN, STAYS, Series, Timing
from .transition import chances_of, graph_of, shares_of, with_shares

# Missing measurements get this value, which is in every built-in distribution's range.
_STAND_IN = 1.0


def usable(model: Model, series: Series) -> Series:
    """Without the intervals and the measurements for which a covariate has no value."""
    is_lost = (series.fate == FOLLOWS) & ~has_covariates(model, series.scene)
    values = {
        name: jnp.where(lacks_covariate(model, name, series.scene), jnp.nan, own)
        for name, own in series.values.items()
    }
    fate, exposure = jnp.where(is_lost, FORGOTTEN, series.fate), series.exposure * ~is_lost
    return evolve(series, fate=fate, exposure=exposure, values=values)


def first_belief(
    series: Series, dtype: type | np.dtype = float
) -> Float[np.ndarray, "states slots"]:
    """The row that begins a track replaces it, so any would do."""
    slots = 1 if series.dwell is None else series.dwell.shape[-2]
    belief = np.zeros((len(series.scene.names.states), slots), dtype)
    belief[:, 0] = 1 / len(belief)
    return belief


def routes_of(timing: Timing) -> Routes | None:
    if timing.moves is None:
        return None
    follows = timing.fate == FOLLOWS
    return Routes(timing.moves & follows[None], follows | (timing.fate == STAYS))


def chances_in(model: Model, scene: Scene, dwell: Array | None, timing: Timing) -> Transitions:
    etas = [jnp.broadcast_to(eta, timing.shape) for eta in rate_predictors(model, scene, dwell)]
    initial = jnp.stack([initial_of(model)[state] for state in model.states])[:, None, None]
    etas = jnp.stack(etas) if etas else jnp.zeros((0, *timing.shape))
    return chances_of(graph_of(model), etas, initial, timing)


def log_density(distribution: Distribution, value: Float[Array, " n"]) -> Float[Array, " n"]:
    """Zero where the measurement is missing."""
    is_missing = jnp.isnan(value)
    stand_in = jnp.nan_to_num(value[jnp.argmin(is_missing)], nan=_STAND_IN)
    found = distribution.log_density(jnp.where(is_missing, stand_in, value))
    return jnp.where(is_missing, 0, found).astype(value.dtype)


def with_labels(log_fit: Float[Array, "states n"], timing: Timing) -> Float[Array, "states n"]:
    is_other = jnp.arange(len(log_fit))[:, None] != timing.known[None]
    return jnp.where(is_other & (timing.known != UNKNOWN)[None], -jnp.inf, log_fit)


def local_of(model: Model, series: Series) -> Chain:
    series, fits = usable(model, series), []
    for state in model.states:
        laws = {v: evaluated(model.emissions[v][state], series.scene) for v in model._measured}
        fits.append(sum(log_density(law, series.values[v]) for v, law in laws.items()))
    chances = chances_in(model, series.scene, series.dwell, series.timing)
    chances = with_shares(chances, shares_of(model), series.timing)
    return Chain(with_labels(jnp.stack(fits), series.timing), chances, routes_of(series.timing))
