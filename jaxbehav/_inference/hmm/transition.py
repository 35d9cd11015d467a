"""The chance of each state at the next row, given the state at this one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import design
from ..._model.design import short_sum
from ..._model.model import Model
from .series import BEGINS, FOLLOWS, FORGOTTEN, Timing

Matrices = Float[Array, "states states n"]
Chances = Float[Array, "source slots target n"]
# With at most this many switches expected, the series is exact to rounding.
_SHORT, _TERMS = 0.125, 10
# Far more switches than this in one interval leave the same chances.
_MOST_EXPECTED = 1e12


def product(left: Matrices, right: Matrices) -> Matrices:
    return short_sum(left[:, :, None] * right[None], axis=1)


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


def mean_survival(expected: Array) -> Array:
    """(1 - exp(-x)) / x, with sound derivatives near zero."""
    is_small = expected < 0.01
    small, large = jnp.where(is_small, expected, 0), jnp.where(is_small, 1, expected)
    series = sum((-small) ** power / math.factorial(power + 1) for power in range(7))
    return jnp.where(is_small, series, -jnp.expm1(-large) / large)


class Graph(NamedTuple):
    """How many states there are, the transitions between their numbers, and the link."""

    states: int
    pairs: tuple[tuple[int, int], ...]
    link: str


def graph_of(model: Model) -> Graph:
    number = model.states.index
    pairs = tuple((number(source), number(target)) for source, target in model.transitions)
    return Graph(len(model.states), pairs, model.link)


def _expected(graph: Graph, etas: Float[Array, "transitions slots n"], timing: Timing) -> Chances:
    """The rates times the length of the interval."""
    etas = jnp.where((timing.fate == FOLLOWS)[None, None], etas, 0)
    rates = design.rate(graph.link, jnp.minimum(etas, 80.0) if graph.link == "exp" else etas)
    expected = jnp.minimum(rates * timing.exposure[None, None], _MOST_EXPECTED)
    place = np.full((graph.states, graph.states), len(etas))
    for number, pair in enumerate(graph.pairs):
        place[pair] = number
    return jnp.pad(expected, ((0, 1), (0, 0), (0, 0)))[place].swapaxes(1, 2)


def _by_rates(expected: Chances, exponentiate: Callable[[Matrices], Matrices]) -> Chances:
    count, slots = expected.shape[:2]
    eye = jnp.eye(count, dtype=expected.dtype)[:, None, :, None]
    leaving = short_sum(expected, axis=2)[:, :, None]
    if slots > 1:
        # A second switch would need a dwell of its own, so there is at most one.
        return eye * jnp.exp(-leaving) + expected * mean_survival(leaving)
    if count > 2:
        return exponentiate((expected - eye * leaving)[:, 0])[:, None]
    both = short_sum(leaving, axis=0)[None]
    arriving = short_sum(expected, axis=0)[None]
    return eye * jnp.exp(-both) + arriving * mean_survival(both)


def chances_of(
    graph: Graph,
    etas: Float[Array, "transitions slots n"],
    initial: Float[Array, "states #slots #n"],
    timing: Timing,
    exponentiate: Callable[[Matrices], Matrices] = reversible_exponential,
) -> Chances:
    """expm(Q dt), with Q from the covariates of the interval's first row.

    Where the state is forgotten it is 1, which has no slope, until `with_shares`.
    """
    chances = _by_rates(_expected(graph, etas, timing), exponentiate)
    fate = timing.fate[None, None, None]
    chances = jnp.where(fate == BEGINS, initial.swapaxes(0, 1)[None], chances)
    return jnp.where(fate == FORGOTTEN, 1.0, chances)


def shares_of(model: Model) -> list:
    """They are equal until the model is fitted."""
    shares = model._shares or dict.fromkeys(model.states, np.array(1 / len(model.states)))
    return [shares[state] for state in model.states]


def with_shares(chances: Chances, shares: list, timing: Timing) -> Chances:
    """Where the state is forgotten. Equal chances would pull a rare state toward a common one."""
    given = jax.lax.stop_gradient(jnp.stack(shares).astype(chances.dtype))[None, None, :, None]
    return jnp.where(timing.fate[None, None, None] == FORGOTTEN, given, chances)


def or_one(chances: Chances) -> Chances:
    """With 1 for a chance that is too small to divide by. Its way is never taken."""
    return jnp.where(chances > jnp.finfo(chances.dtype).tiny ** 0.4, chances, 1)


def switches_and_time(
    graph: Graph,
    etas: Float[Array, "transitions slots n"],
    timing: Timing,
    chances: Chances,
    ways: Chances,
) -> tuple[Chances, Float[Array, "states slots n"]]:
    """Expected within each interval, given the chance of each of the `ways` through it.

    A long one can hold many switches, whatever its ends. Both are slopes by the generator.
    """
    exposure, eye = timing.exposure[None, None], jnp.eye(graph.states, dtype=ways.dtype)[..., None]
    if ways.shape[1] > 1:
        return ways * (exposure[None] > 0), short_sum(ways, axis=2) * exposure
    expected = _expected(graph, etas, timing)[:, 0]
    generator = expected - eye * short_sum(expected, axis=1)[:, None]
    weights = ways / or_one(chances)
    (slopes,) = _pulled_back(generator, weights[:, 0])
    return (expected * slopes)[:, None], short_sum(eye * slopes, axis=1)[:, None] * exposure
