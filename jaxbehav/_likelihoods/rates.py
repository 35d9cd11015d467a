"""A model's rates at some rows, for the likelihoods to build on."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model import design
from .._model.model import Model, owner_of, terms_of
from .._model.scene import Scene
from .._rows.rows import Rows


def has_covariates(model: Model, scene: Scene) -> Bool[Array, " n"]:
    """Whether each of the animal's own covariates has a value, in every transition."""
    count = scene.present.shape[1]
    values = (design.values_of(term, scene) for term in terms_of(model).values())
    missing = [design.is_missing(own, count) for own in ({}, *values)]
    return ~jnp.stack(missing).any(axis=0)


def predictors_of(model: Model, rows: Rows) -> dict[int, Float[Array, " n"]]:
    """The linear predictor of each way out of the rows' state, by the number of its target."""
    predictors = {}
    for source, target in model.transitions:
        if source == rows.source:
            owner, mirror = owner_of(model, (source, target))
            values = design.values_of(model.rates[owner], rows.scene, mirror)
            eta = design.predictor(model.rates[owner], values, len(rows.exposure))
            predictors[rows.scene.names.states.index(target)] = eta.astype(rows.exposure.dtype)
    return predictors


def rates_of(model: Model, rows: Rows) -> Float[Array, "states n"]:
    """The rate of switching to each state, in the order of `rows.switches`. Zero if forbidden."""
    rates = [jnp.zeros_like(rows.exposure)] * len(rows.switches)
    for target, eta in predictors_of(model, rows).items():
        rates[target] = design.rate(model.link, eta)
    return jnp.stack(rates)
