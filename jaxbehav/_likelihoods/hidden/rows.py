"""What a model says of each row by itself: how well each state fits, and where each leads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._data.recording import UNKNOWN
from ..._model.distribution import Distribution
from ..._model.model import Model
from ..._model.term import evolve
from ..rates import has_covariates
from .chain import Routes
from .series import FOLLOWS, FORGOTTEN, STAYS, Series
from .terms import evaluated, initial_of, lacks_covariate, rate_predictors
from .transition import Chances, chances_of

# Missing measurements get this value, which is in every built-in distribution's range.
_STAND_IN = 1.0


class Local(NamedTuple):
    log_fit: Float[Array, "states n"]
    chances: Chances
    routes: Routes | None


def usable(model: Model, series: Series) -> Series:
    """Without the intervals and the measurements for which a covariate has no value."""
    is_lost = (series.fate == FOLLOWS) & ~has_covariates(model, series.scene)
    values = {
        name: jnp.where(lacks_covariate(model, name, series.scene), jnp.nan, own)
        for name, own in series.values.items()
    }
    fate, exposure = jnp.where(is_lost, FORGOTTEN, series.fate), series.exposure * ~is_lost
    return evolve(series, fate=fate, exposure=exposure, values=values)


def first_belief(series: Series) -> Float[Array, "states slots"]:
    states = len(series.scene.names.states)
    slots = 1 if series.dwell is None else series.dwell.shape[-2]
    return jnp.zeros((states, slots)).at[:, 0].set(1 / states)


def routes_of(series: Series) -> Routes | None:
    if series.moves is None:
        return None
    follows = series.fate == FOLLOWS
    return Routes(series.moves & follows[None], follows | (series.fate == STAYS))


def log_density(distribution: Distribution, value: Float[Array, " n"]) -> Float[Array, " n"]:
    """Zero where the measurement is missing."""
    is_missing = jnp.isnan(value)
    stand_in = jnp.nan_to_num(value[jnp.argmin(is_missing)], nan=_STAND_IN)
    found = distribution.log_density(jnp.where(is_missing, stand_in, value))
    return jnp.where(is_missing, 0, found).astype(value.dtype)


def with_labels(log_fit: Float[Array, "states n"], series: Series) -> Float[Array, "states n"]:
    is_other = jnp.arange(len(log_fit))[:, None] != series.known[None]
    return jnp.where(is_other & (series.known != UNKNOWN)[None], -jnp.inf, log_fit)


def local_of(model: Model, series: Series) -> Local:
    series, fits = usable(model, series), []
    for state in model.states:
        laws = {v: evaluated(model.emissions[v][state], series.scene) for v in model._measured}
        fits.append(sum(log_density(law, series.values[v]) for v, law in laws.items()))
    initial = jnp.stack([initial_of(model)[state] for state in model.states])
    predictors = rate_predictors(model, series.scene, series.dwell)
    chances = chances_of(model, predictors, initial, series)
    return Local(with_labels(jnp.stack(fits), series), chances, routes_of(series))
