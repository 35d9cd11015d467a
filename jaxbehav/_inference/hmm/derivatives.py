"""The gradient and the information of a hidden Markov model's log-likelihood, on one chunk.

Each rate and each parameter is a channel, whose predictor is a dense design X times its run of the
coefficients. The score is the expectation of the score with known states (Fisher's identity). The
observed information is the expectation of the complete information, less the missing information,
which is the variance of that score over the paths (Louis 1982).

Each step is a small kernel, so that models share what is compiled.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._devices import kernel_with
from ..._markov.arrays import short_sum
from ..._markov.forward_backward import (
    Chain,
    Marginals,
    Routes,
    Smoothed,
    Transitions,
    arrivals,
    backward,
)
from ..._markov.matrix_exponential import expm_forward_mode
from ..._model import design
from ..._model.animal import Scene
from ..._model.distribution import Distribution, from_link
from ..._model.model import Model, terms_of
from ..._model.term import Part, Term
from .parameters import BySlot, scene_for
from .row_probabilities import (
    Graph,
    log_density,
    or_one,
    routes_of,
    switches_and_time,
    transitions_of,
    with_labels,
    with_shares,
)
from .series import BEGINS, Timing

Vector = Float[Array, " size"]
Design = Float[Array, "columns #slots #n"]
# The predictors of the transitions, and then those of the initial probabilities.
ChainEtas = Float[Array, "channels slots n"]
# The most switches that are counted from one measurement to the next.
MOST_COUNTED = 2.0


class ChannelLayout(NamedTuple):
    """The transitions come first, then the emissions, and then the initial probabilities."""

    graph: Graph
    # For each emission distribution, its state and its number of parameters.
    emissions: tuple[tuple[int, int], ...]

    def split(self, by_channel: Sequence) -> tuple[list, list[list]]:
        """Separate the channels of the chain from those of each emission distribution."""
        ends = np.cumsum([len(self.graph.pairs), *(count for _, count in self.emissions)]).tolist()
        emissions = [list(by_channel[a:b]) for a, b in itertools.pairwise(ends)]
        return [*by_channel[: ends[0]], *by_channel[ends[-1] :]], emissions

    def joined(self, chain: Sequence | Array, emissions: Sequence[Sequence | Array]) -> list:
        count = len(self.graph.pairs)
        return [*chain[:count], *itertools.chain(*emissions), *chain[count:]]


def _rowwise_jacobian(function: Callable[..., Array]) -> Callable[..., Array]:
    """Differentiate by each argument, on a new first axis. The rows must be independent."""

    def derivatives(*etas: Array) -> Array:
        def along(direction: Array) -> Array:
            steps = tuple(jnp.full_like(eta, direction[i]) for i, eta in enumerate(etas))
            return jax.jvp(function, etas, steps)[1]

        return jax.vmap(along)(jnp.eye(len(etas)))

    return derivatives


def _design_of_part(
    part: Part, mirror: tuple[str, ...], scene: Scene, dwell: Array | None
) -> Design:
    if not part.factors:
        return jnp.ones((1, 1, 1))
    by_slot = scene_for(part, scene, dwell)
    columns, heights = design.design(
        part, design.values_of(part, by_slot, mirror), by_slot.present.shape[1]
    )
    is_column = jnp.arange(part.size)[:, None, None] == columns[None]
    dense = short_sum(jnp.where(is_column, heights[None], 0), axis=1)
    return dense.reshape(part.size, -1, scene.present.shape[1])


def design_of(
    term: Term,
    mirror: tuple[str, ...],
    shift: Vector,
    dtype: type,
    scene: Scene,
    dwell: Array | None,
) -> Design:
    parts = [_design_of_part(part, mirror, scene, dwell) for part in term.parts]
    shape = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
    whole = jnp.concatenate([jnp.broadcast_to(part, (len(part), *shape)) for part in parts])
    return (whole - shift[:, None, None]).astype(dtype)


@kernel_with(static=(0,))
def predictors(
    layout: ChannelLayout, coef: Vector, designs: list[Design], timing: Timing
) -> tuple[ChainEtas, list[list[BySlot]]]:
    runs = jnp.split(coef.astype(timing.exposure.dtype), np.cumsum(list(map(len, designs)))[:-1])
    etas = [short_sum(run[:, None, None] * X, 0) for run, X in zip(runs, designs, strict=True)]
    chain, emissions = layout.split(etas)
    return jnp.stack([jnp.broadcast_to(eta, timing.shape) for eta in chain]), emissions


def emission_derivatives(
    emission: Distribution, order: int, etas: list[BySlot], value: Array, weight: Array
) -> list[Array]:
    """Return the weighted log density, and its derivatives by the predictors up to `order`."""

    def log_fit(*etas: BySlot) -> Float[Array, "1 n"]:
        pairs = zip(emission._parameters(), etas, strict=True)
        at_rows = emission._with(
            {name: from_link(emission._link(name), eta[0]) for name, eta in pairs}
        )
        return jnp.where(weight > 0, log_density(at_rows, value) * weight, 0)[None]

    derivatives, derivative = [log_fit(*etas)], log_fit
    for _ in range(order):
        derivative = _rowwise_jacobian(derivative)
        # A value that is impossible in this state has no derivative, and will get no weight.
        derivatives.append(jnp.nan_to_num(derivative(*etas), posinf=0, neginf=0))
    return derivatives


def _transitions(graph: Graph, timing: Timing, etas: ChainEtas, **options: Callable) -> Transitions:
    count = len(graph.pairs)
    initial = jax.nn.softmax(etas[count:], axis=0)
    return transitions_of(graph, etas[:count], initial, timing, **options)


@kernel_with(static=(0,))
def chain_of(
    layout: ChannelLayout,
    etas: ChainEtas,
    fits: list[Array],
    timing: Timing,
    weight: Array,
    shares: list,
) -> Chain:
    by_emission = list(zip(layout.emissions, fits, strict=True))
    by_state = [
        sum(fit for (state, _), fit in by_emission if state == s)
        for s in range(layout.graph.states)
    ]
    log_fit = jnp.concatenate(by_state)
    log_fit = jnp.where(weight[None] > 0, with_labels(log_fit, timing), log_fit)
    transitions = with_shares(_transitions(layout.graph, timing, etas), shares, timing)
    return Chain(log_fit, transitions, routes_of(timing))


def _log_transitions(
    graph: Graph, timing: Timing, etas: ChainEtas, **options: Callable
) -> Transitions:
    return jnp.log(or_one(_transitions(graph, timing, etas, **options)))


@kernel_with(static=(0,))
def expected_scores(graph: Graph, timing: Timing, etas: ChainEtas, pairs: Transitions) -> ChainEtas:
    """Differentiate the expected log probability of the transitions by the chain's predictors."""
    return jax.vjp(functools.partial(_log_transitions, graph, timing), etas)[1](pairs)[0]


@kernel_with(static=(0,))
def transition_derivatives(
    graph: Graph, timing: Timing, etas: ChainEtas, pairs: Transitions
) -> tuple[
    Float[Array, "channels source slots target n"], Float[Array, "channels channels slots n"]
]:
    """Return the score of each pair of states, and the expected Hessian over the pairs."""
    logs = functools.partial(_log_transitions, graph, timing, exponentiate=expm_forward_mode)

    def expected(etas: ChainEtas) -> ChainEtas:
        return expected_scores.function(graph, timing, etas, pairs)

    def along(direction: Array) -> tuple[Array, Array]:
        step = jnp.broadcast_to(direction[:, None, None], etas.shape)
        return jax.jvp(logs, (etas,), (step,))[1], jax.jvp(expected, (etas,), (step,))[1]

    return jax.lax.map(along, jnp.eye(len(etas), dtype=etas.dtype))


def _of_state(smoothed: Smoothed, state: int) -> Float[Array, "1 n"]:
    return short_sum(smoothed.states[state], axis=0)[None]


def _expected(
    layout: ChannelLayout, smoothed: Smoothed, by_emission: Sequence[Array]
) -> list[Array]:
    paired = zip(layout.emissions, by_emission, strict=True)
    return [
        value * jnp.broadcast_to(_of_state(smoothed, s), value.shape) for (s, _), value in paired
    ]


def _along_columns(designs: Sequence[Design], values: Sequence[BySlot]) -> Float[Array, "size n"]:
    paired = zip(designs, values, strict=True)
    return jnp.concatenate([short_sum(X * value[None], axis=1) for X, value in paired])


class ScoreParts(NamedTuple):
    """All that the gradient of a chunk is made of."""

    designs: list[Design]
    smoothed: Smoothed
    chain: ChainEtas
    emissions: list[Float[Array, "parameters 1 n"]]

    def by_row(self, layout: ChannelLayout) -> Float[Array, "size n"]:
        scores = layout.joined(self.chain, _expected(layout, self.smoothed, self.emissions))
        return _along_columns(self.designs, scores)


@kernel_with(static=(0,))
def add_gradient(layout: ChannelLayout, total: Vector, parts: ScoreParts) -> Vector:
    return total + parts.by_row(layout).sum(axis=1, dtype=total.dtype)


@kernel_with(static=(0,))
def add_scores(
    layout: ChannelLayout,
    total: Float[Array, "groups size"],
    parts: ScoreParts,
    group: Int[Array, " n"],
) -> Array:
    return total.at[group].add(parts.by_row(layout).T)


def _rows_by_state(smoothed: Smoothed, values: Sequence[Array]) -> Float[Array, "states n"]:
    """Share out the rows that have a measurement among the states."""
    return short_sum(smoothed.states, axis=1) * ~jnp.isnan(jnp.stack(values)).all(0, keepdims=True)


class RoughSums(NamedTuple):
    gradient: Vector
    # The outer products of the rows' scores, which are a cheap stand-in for the information.
    products: Float[Array, "size size"]
    rows: Float[Array, " states"]
    tracks: Float[Array, ""]


@kernel_with(static=(0,))
def add_rough_sums(
    layout: ChannelLayout, total: RoughSums, parts: ScoreParts, timing: Timing, values: list[Array]
) -> RoughSums:
    by_row, rows = parts.by_row(layout), _rows_by_state(parts.smoothed, values).sum(axis=1)
    added = RoughSums(by_row.sum(axis=1), by_row @ by_row.T, rows, (timing.fate == BEGINS).sum())
    return jax.tree.map(jnp.add, total, added)


def _block(designs: Sequence[Design], hessians: Float[Array, "channels channels slots n"]) -> Array:
    """Take second derivatives by some channels' predictors to those by their columns."""
    if all(X.size == 1 for X in designs):
        return hessians.sum(axis=(2, 3))
    full = [jnp.broadcast_to(X, (len(X), *hessians.shape[2:])).reshape(len(X), -1) for X in designs]
    channel = np.repeat(np.arange(len(full)), list(map(len, full)))
    whole, hessians = jnp.concatenate(full), hessians.reshape(*hessians.shape[:2], -1)
    return jnp.concatenate(
        [X @ (whole * H[channel]).T for X, H in zip(full, hessians, strict=True)]
    )


@kernel_with(static=(0,))
def add_complete_information(
    layout: ChannelLayout,
    total: Array,
    designs: list[Design],
    smoothed: Smoothed,
    chain: Array,
    emissions: list[Array],
) -> Float[Array, "size size"]:
    """Add the information that is expected had the states been seen."""
    (of_chain, of_emissions), count = layout.split(designs), len(layout.graph.pairs)
    blocks = [_block(of_chain[:count], chain[:count, :count])]
    blocks += map(_block, of_emissions, _expected(layout, smoothed, emissions))
    blocks.append(_block(of_chain[count:], chain[count:, count:]))
    return total - jax.scipy.linalg.block_diag(*blocks)


def _products(left: Array, right: Array) -> Float[Array, "left right"]:
    return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T


def _by_column(designs: Sequence[Design], by_channel: Sequence[Array] | Array) -> Marginals:
    return jnp.concatenate([X[:, None] * v[None] for X, v in zip(designs, by_channel, strict=True)])


@kernel_with(static=(0,))
def add_missing_information(
    layout: ChannelLayout,
    so_far: tuple[Array, Vector, Float[Array, "size size"]],
    designs: list[Design],
    smoothed: Smoothed,
    routes: Routes | None,
    chain: Float[Array, "channels source slots target n"],
    emissions: list[Array],
) -> tuple[Array, Vector, Float[Array, "size size"]]:
    """Add to the gradient, and to a matrix that with its transpose is the missing information.

    A row's score varies with its state, and given that with the next state. It also goes with the
    score of all later rows, which is first in `so_far`, by state and times the state's probability.
    No array has both an axis of all the columns and one of pairs of states.
    """
    (ahead, gradient, half), (kernel, states, pairs) = so_far, smoothed
    (of_chain, of_emissions), count = layout.split(designs), len(layout.graph.pairs)
    given_state = short_sum(pairs[None] * chain, axis=3) / jnp.where(states > 0, states, 1)[None]
    is_state = np.eye(layout.graph.states, dtype=chain.dtype)[:, None, :, None, None]
    by_emission = list(zip(layout.emissions, of_emissions, emissions, strict=True))
    measuring = [is_state[state] * score[:, None] for (state, _), _, score in by_emission]
    rewards = _by_column(designs, [v * states for v in layout.joined(given_state, measuring)])
    means = short_sum(short_sum(rewards, axis=2), axis=1)
    rewards -= means[:, None, None] * states[None]
    ahead = backward(ahead, kernel, routes, rewards)

    # A measurement's score is not zero in one state only, and is the same whatever comes next.
    partners = short_sum(ahead[..., :-1] - rewards / 2, axis=2)
    emitting = [
        [_products(X * g[None], partners[:, state]) for X, g in zip(Xs, scores, strict=True)]
        for (state, _), Xs, scores in by_emission
    ]
    each = zip(of_chain, chain * kernel[None], strict=True)
    arriving = jnp.concatenate([arrivals(X[:, None, :, None] * g[None], routes) for X, g in each])
    switching = _products(_by_column(of_chain, given_state), rewards) / 2
    switching += _products(arriving, ahead[..., 1:])
    first = sum(map(len, of_chain[:count]))
    half += jnp.concatenate([switching[:first], *itertools.chain(*emitting), switching[first:]])

    deviations = chain - given_state[:, :, :, None]
    products = (pairs[None] * deviations)[:, None] * deviations[None]
    covariance = short_sum(short_sum(products, axis=4), axis=2)
    last = len(half) - len(switching) + first
    half = half.at[:first, :first].add(_block(of_chain[:count], covariance[:count, :count]) / 2)
    half = half.at[last:, last:].add(_block(of_chain[count:], covariance[count:, count:]) / 2)
    return ahead[..., 0], gradient + means.sum(axis=1, dtype=gradient.dtype), half


class SwitchLimit(NamedTuple):
    """A limit on the switches counted, which a rate that runs away in a few rows would swamp."""

    switches: float
    interval: float


def switch_limit_for(model: Model) -> SwitchLimit:
    can_run_away = any(term.bases for term in terms_of(model).values())
    return SwitchLimit(MOST_COUNTED if can_run_away else np.inf, model._interval or np.inf)


@kernel_with(static=(0,))
def by_transition(
    graph: Graph,
    timing: Timing,
    etas: ChainEtas,
    transitions: Transitions,
    pairs: Transitions,
    limit: SwitchLimit,
) -> tuple[Float[Array, "2 transitions slots n"], Float[Array, ""]]:
    """Return the expected switches in each interval, and the time in their source.

    Last comes the time in which the limit was reached.
    """
    switches, time = switches_and_time(graph, etas[: len(graph.pairs)], timing, transitions, pairs)
    most = limit.switches * jnp.maximum(timing.exposure / limit.interval, 1)
    excess = switches.sum(axis=(0, 1, 2)) / most
    switches /= jnp.maximum(excess, 1)[None, None, None]
    source, target = np.array(graph.pairs, int).reshape(-1, 2).T
    return jnp.stack([switches[source, :, target], time[source]]), timing.exposure @ (excess > 1)


@kernel_with(static=(0,))
def add_totals(
    layout: ChannelLayout,
    total: Array,
    designs: list[Design],
    smoothed: Smoothed,
    of_transitions: Float[Array, "2 transitions slots n"],
    values: list[Array],
) -> Float[Array, "2 size"]:
    """Add the switches and the time by column. For a parameter, both count rows."""
    rows = list(_rows_by_state(smoothed, values)[:, None])
    emissions = [[rows[state]] * count for state, count in layout.emissions]
    each = (
        _along_columns(designs, layout.joined([*kind, *rows], emissions)) for kind in of_transitions
    )
    return total + jnp.stack([by_row.sum(axis=1, dtype=total.dtype) for by_row in each])
