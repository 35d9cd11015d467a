"""The chance of each state at the next row, given the state at this one."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import design
from ..._model.model import Model
from .series import BEGINS, FOLLOWS, FORGOTTEN, Series
from .terms import BySlot

Matrices = Float[Array, "states states n"]
Chances = Float[Array, "source slots target n"]
# With at most this many switches expected, the series is exact to rounding.
_SHORT, _TERMS = 0.125, 10
# Far more switches than this in one interval leave the same chances.
_MOST_EXPECTED = 1e12


def product(left: Matrices, right: Matrices) -> Matrices:
    return design.short_sum(left[:, :, None] * right[None], axis=1)


def exponential(generator: Matrices) -> Matrices:
    """By a series that has no negative term, and squaring. Only forward derivatives pass it."""
    eye = jnp.eye(len(generator), dtype=generator.dtype)[..., None]
    fastest = jax.lax.stop_gradient((-generator * eye).max(axis=(0, 1)))
    halvings = jnp.ceil(jnp.log2(jnp.maximum(fastest / _SHORT, 1)))
    shifted = (generator + fastest[None, None] * eye) * (2.0**-halvings)[None, None]

    def next_term(done: Array, total: Matrices) -> Matrices:
        return eye + product(shifted, total) / (_TERMS - done)

    def squared(done: Array, chances: Matrices) -> Matrices:
        return jnp.where((done < halvings)[None, None], product(chances, chances), chances)

    total = jax.lax.fori_loop(0, _TERMS, next_term, jnp.broadcast_to(eye, generator.shape))
    total *= jnp.exp(-fastest * 2.0**-halvings)[None, None]
    return jax.lax.fori_loop(0, jnp.nan_to_num(halvings).max().astype(int), squared, total)


@jax.custom_vjp
def reversible_exponential(generator: Matrices) -> Matrices:
    return exponential(generator)


def _pulled_back(generator: Matrices, cotangent: Matrices) -> tuple[Matrices]:
    """The transpose of the exponential's derivative is its derivative at the transpose."""
    return (jax.jvp(exponential, (generator.swapaxes(0, 1),), (cotangent,))[1],)


reversible_exponential.defvjp(lambda generator: (exponential(generator), generator), _pulled_back)


def _mean_survival(expected: Array) -> Array:
    """(1 - exp(-x)) / x, with sound derivatives near zero."""
    is_small = expected < 0.01
    small, large = jnp.where(is_small, expected, 0), jnp.where(is_small, 1, expected)
    series = sum((-small) ** power / math.factorial(power + 1) for power in range(7))
    return jnp.where(is_small, series, -jnp.expm1(-large) / large)


def _expected(model: Model, predictors: Sequence[BySlot], series: Series) -> Chances:
    """The rates times the length of the interval."""
    shape = 1 if series.dwell is None else len(series.dwell), len(series.exposure)
    expected = np.full((len(model.states),) * 2, None)
    expected.fill(jnp.zeros(shape, series.exposure.dtype))
    for (source, target), eta in zip(model.transitions, predictors, strict=True):
        rate = design.rate(model.link, jnp.minimum(eta, 80.0) if model.link == "exp" else eta)
        own = jnp.minimum(
            rate.astype(series.exposure.dtype) * series.exposure[None], _MOST_EXPECTED
        )
        expected[model.states.index(source), model.states.index(target)] = jnp.broadcast_to(
            own, shape
        )
    return jnp.stack([jnp.stack(list(row), axis=1) for row in expected])


def _by_rates(expected: Chances, exponentiate: Callable[[Matrices], Matrices]) -> Chances:
    count, slots = expected.shape[:2]
    eye = jnp.eye(count, dtype=expected.dtype)[:, None, :, None]
    leaving = design.short_sum(expected, axis=2)[:, :, None]
    if slots > 1:
        # A second switch would need a dwell of its own, so there is at most one.
        return eye * jnp.exp(-leaving) + expected * _mean_survival(leaving)
    if count > 2:
        return exponentiate((expected - eye * leaving)[:, 0])[:, None]
    both = design.short_sum(leaving, axis=0)[None]
    arriving = design.short_sum(expected, axis=0)[None]
    return eye * jnp.exp(-both) + arriving * _mean_survival(both)


def chances_of(
    model: Model,
    predictors: Sequence[BySlot],
    initial: Float[Array, " states"],
    series: Series,
    exponentiate: Callable[[Matrices], Matrices] = reversible_exponential,
) -> Chances:
    """expm(Q dt), with Q from the covariates of the interval's first row."""
    follows = (series.fate == FOLLOWS)[None]
    predictors = [eta if eta.size == 1 else jnp.where(follows, eta, 0) for eta in predictors]
    chances = _by_rates(_expected(model, predictors, series), exponentiate)
    fate = series.fate[None, None, None]
    chances = jnp.where(fate == BEGINS, initial.astype(chances.dtype)[None, None, :, None], chances)
    return jnp.where(fate == FORGOTTEN, 1 / len(initial), chances)
