"""What a hidden Markov model says of each row: its transition and emission probabilities.

The chain runs in continuous time, so an interval of length dt has the transition probabilities
exp(Q dt). The generator Q comes from the covariates of the interval's first row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._data.recording import UNKNOWN
from ..._markov.arrays import short_sum
from ..._markov.forward_backward import Chain, Routes, Transitions
from ..._markov.matrix_exponential import Matrices, expm, expm_gradient, mean_survival
from ..._model import design
from ..._model.animal import Scene
from ..._model.distribution import Distribution
from ..._model.model import Model
from ..._model.term import evolve
from ..._regression.autodiff import has_covariates
from .parameters import distributions_of, evaluated, initial_of, lacks_covariate, rate_predictors
from .series import BEGINS, FOLLOWS, FORGOTTEN, STAYS, Series, Timing

Predictors = Float[Array, "transitions slots n"]
# Far more switches than this in one interval leave the same probabilities.
_MOST_EXPECTED = 1e12
# Missing measurements get this value, which is in every built-in distribution's range.
_STAND_IN = 1.0


class Graph(NamedTuple):
    """How many states there are, the transitions between their numbers, and the link."""

    states: int
    pairs: tuple[tuple[int, int], ...]
    link: str


def graph_of(model: Model) -> Graph:
    number = model.states.index
    pairs = tuple((number(source), number(target)) for source, target in model.transitions)
    return Graph(len(model.states), pairs, model.link)


def _rates_times_dt(graph: Graph, etas: Predictors, timing: Timing) -> Transitions:
    etas = jnp.where((timing.fate == FOLLOWS)[None, None], etas, 0)
    rates = design.rate(graph.link, jnp.minimum(etas, 80.0) if graph.link == "exp" else etas)
    expected = jnp.minimum(rates * timing.exposure[None, None], _MOST_EXPECTED)
    place = np.full((graph.states, graph.states), len(etas))
    for number, pair in enumerate(graph.pairs):
        place[pair] = number
    return jnp.pad(expected, ((0, 1), (0, 0), (0, 0)))[place].swapaxes(1, 2)


def _exponential(
    expected: Transitions, exponentiate: Callable[[Matrices], Matrices]
) -> Transitions:
    """Return exp(Q dt) from the entries off its diagonal. Two states have a closed form."""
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


def transitions_of(
    graph: Graph,
    etas: Predictors,
    initial: Float[Array, "states #slots #n"],
    timing: Timing,
    exponentiate: Callable[[Matrices], Matrices] = expm,
) -> Transitions:
    """Where the state is forgotten, the result is 1, which has no gradient, until `with_shares`."""
    transitions = _exponential(_rates_times_dt(graph, etas, timing), exponentiate)
    fate = timing.fate[None, None, None]
    transitions = jnp.where(fate == BEGINS, initial.swapaxes(0, 1)[None], transitions)
    return jnp.where(fate == FORGOTTEN, 1.0, transitions)


def transitions_in(model: Model, scene: Scene, dwell: Array | None, timing: Timing) -> Transitions:
    etas = [jnp.broadcast_to(eta, timing.shape) for eta in rate_predictors(model, scene, dwell)]
    initial = jnp.stack([initial_of(model)[state] for state in model.states])[:, None, None]
    etas = jnp.stack(etas) if etas else jnp.zeros((0, *timing.shape))
    return transitions_of(graph_of(model), etas, initial, timing)


def shares_of(model: Model) -> list:
    """Return each state's share of the time. The shares are equal until the model is fitted."""
    shares = model._shares or dict.fromkeys(model.states, np.array(1 / len(model.states)))
    return [shares[state] for state in model.states]


def with_shares(transitions: Transitions, shares: list, timing: Timing) -> Transitions:
    """Draw a forgotten state from the shares. Equal odds would pull a rare state to the others."""
    fixed = jax.lax.stop_gradient(jnp.stack(shares).astype(transitions.dtype))[None, None, :, None]
    return jnp.where(timing.fate[None, None, None] == FORGOTTEN, fixed, transitions)


def or_one(transitions: Transitions) -> Transitions:
    """Put 1 for a probability that is too small to divide by. Its transition is never taken."""
    return jnp.where(transitions > jnp.finfo(transitions.dtype).tiny ** 0.4, transitions, 1)


def switches_and_time(
    graph: Graph, etas: Predictors, timing: Timing, transitions: Transitions, pairs: Transitions
) -> tuple[Transitions, Float[Array, "states slots n"]]:
    """Expect both within each interval, given the probability of each of the `pairs` of its ends.

    A long one can hold many switches, whatever its ends. Both come from the gradient by Q.
    """
    exposure, eye = timing.exposure[None, None], jnp.eye(graph.states, dtype=pairs.dtype)[..., None]
    if pairs.shape[1] > 1:
        return pairs * (exposure[None] > 0), short_sum(pairs, axis=2) * exposure
    expected = _rates_times_dt(graph, etas, timing)[:, 0]
    generator = expected - eye * short_sum(expected, axis=1)[:, None]
    gradient = expm_gradient(generator, (pairs / or_one(transitions))[:, 0])
    return (expected * gradient)[:, None], short_sum(eye * gradient, axis=1)[:, None] * exposure


def routes_of(timing: Timing) -> Routes | None:
    if timing.moves is None:
        return None
    follows = timing.fate == FOLLOWS
    return Routes(timing.moves & follows[None], follows | (timing.fate == STAYS))


def log_density(distribution: Distribution, value: Float[Array, " n"]) -> Float[Array, " n"]:
    """A missing measurement has a log density of zero."""
    is_missing = jnp.isnan(value)
    stand_in = jnp.nan_to_num(value[jnp.argmin(is_missing)], nan=_STAND_IN)
    logs = distribution.log_density(jnp.where(is_missing, stand_in, value))
    return jnp.where(is_missing, 0, logs).astype(value.dtype)


def with_labels(log_fit: Float[Array, "states n"], timing: Timing) -> Float[Array, "states n"]:
    """A known state makes the others impossible."""
    is_other = jnp.arange(len(log_fit))[:, None] != timing.known[None]
    return jnp.where(is_other & (timing.known != UNKNOWN)[None], -jnp.inf, log_fit)


def usable(model: Model, series: Series) -> Series:
    """Leave out the intervals and the measurements for which a covariate has no value."""
    is_lost = (series.fate == FOLLOWS) & ~has_covariates(model, series.scene)
    values = {
        name: jnp.where(lacks_covariate(model, name, series.scene), jnp.nan, measured)
        for name, measured in series.values.items()
    }
    fate, exposure = jnp.where(is_lost, FORGOTTEN, series.fate), series.exposure * ~is_lost
    return evolve(series, fate=fate, exposure=exposure, values=values)


def first_prediction(
    series: Series, dtype: type | np.dtype = float
) -> Float[np.ndarray, "states slots"]:
    """Start the forward algorithm. The row that begins a track replaces this, so any would do."""
    slots = 1 if series.dwell is None else series.dwell.shape[-2]
    predicted = np.zeros((len(series.scene.names.states), slots), dtype)
    predicted[:, 0] = 1 / len(predicted)
    return predicted


def markov_chain_of(model: Model, series: Series) -> Chain:
    series = usable(model, series)
    variables, states, distributions = zip(*distributions_of(model), strict=True)
    log_fit: list = [0] * len(model.states)
    each = zip(variables, states, evaluated(distributions, series.scene), strict=True)
    for variable, state, distribution in each:
        log_fit[model.states.index(state)] += log_density(distribution, series.values[variable])
    timing = series.timing
    transitions = transitions_in(model, series.scene, series.dwell, timing)
    transitions = with_shares(transitions, shares_of(model), timing)
    return Chain(with_labels(jnp.stack(log_fit), timing), transitions, routes_of(timing))
