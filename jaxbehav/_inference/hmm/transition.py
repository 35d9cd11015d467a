"""The chance of each state at the next row, given the state at this one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._markov.arrays import short_sum
from ..._markov.forward_backward import Transitions
from ..._markov.matrix_exponential import Matrices, expm, expm_gradient, mean_survival
from ..._model import design
from ..._model.model import Model
from .series import BEGINS, FOLLOWS, FORGOTTEN, Timing

# Far more switches than this in one interval leave the same chances.
_MOST_EXPECTED = 1e12


class Graph(NamedTuple):
    """How many states there are, the transitions between their numbers, and the link."""

    states: int
    pairs: tuple[tuple[int, int], ...]
    link: str


def graph_of(model: Model) -> Graph:
    number = model.states.index
    pairs = tuple((number(source), number(target)) for source, target in model.transitions)
    return Graph(len(model.states), pairs, model.link)


def _expected(
    graph: Graph, etas: Float[Array, "transitions slots n"], timing: Timing
) -> Transitions:
    """The rates times the length of the interval."""
    etas = jnp.where((timing.fate == FOLLOWS)[None, None], etas, 0)
    rates = design.rate(graph.link, jnp.minimum(etas, 80.0) if graph.link == "exp" else etas)
    expected = jnp.minimum(rates * timing.exposure[None, None], _MOST_EXPECTED)
    place = np.full((graph.states, graph.states), len(etas))
    for number, pair in enumerate(graph.pairs):
        place[pair] = number
    return jnp.pad(expected, ((0, 1), (0, 0), (0, 0)))[place].swapaxes(1, 2)


def _by_rates(expected: Transitions, exponentiate: Callable[[Matrices], Matrices]) -> Transitions:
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
    exponentiate: Callable[[Matrices], Matrices] = expm,
) -> Transitions:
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


def with_shares(chances: Transitions, shares: list, timing: Timing) -> Transitions:
    """Where the state is forgotten. Equal chances would pull a rare state toward a common one."""
    given = jax.lax.stop_gradient(jnp.stack(shares).astype(chances.dtype))[None, None, :, None]
    return jnp.where(timing.fate[None, None, None] == FORGOTTEN, given, chances)


def or_one(chances: Transitions) -> Transitions:
    """With 1 for a chance that is too small to divide by. Its way is never taken."""
    return jnp.where(chances > jnp.finfo(chances.dtype).tiny ** 0.4, chances, 1)


def switches_and_time(
    graph: Graph,
    etas: Float[Array, "transitions slots n"],
    timing: Timing,
    chances: Transitions,
    ways: Transitions,
) -> tuple[Transitions, Float[Array, "states slots n"]]:
    """Expected within each interval, given the chance of each of the `ways` through it.

    A long one can hold many switches, whatever its ends. Both are slopes by the generator.
    """
    exposure, eye = timing.exposure[None, None], jnp.eye(graph.states, dtype=ways.dtype)[..., None]
    if ways.shape[1] > 1:
        return ways * (exposure[None] > 0), short_sum(ways, axis=2) * exposure
    expected = _expected(graph, etas, timing)[:, 0]
    generator = expected - eye * short_sum(expected, axis=1)[:, None]
    weights = ways / or_one(chances)
    slopes = expm_gradient(generator, weights[:, 0])
    return (expected * slopes)[:, None], short_sum(eye * slopes, axis=1)[:, None] * exposure
