"""The steps of a fit on one chunk, each a small kernel, so that models share what is compiled.

Each rate and each parameter is a channel, whose predictor is a dense design times its own run of
the coefficients. The gradient is the expectation of that with known states (Fisher's identity). The
curvature is its expectation too, less the variance of that gradient over the paths (Louis 1982).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._devices import kernel_with
from ..._markov.arrays import short_sum
from ..._markov.forward_backward import Chain, Routes, Smoothed, Transitions, at_targets, backward
from ..._markov.matrix_exponential import expm_forward_mode
from ..._model import design
from ..._model.distribution import Distribution, from_link
from ..._model.model import Model, terms_of
from ..._model.scene import Scene
from ..._model.term import Part, Term
from .parameters import BySlot, scene_for
from .row_probabilities import log_density, routes_of, with_labels
from .series import BEGINS, Timing
from .transition import (
    Graph,
    chances_of,
    or_one,
    switches_and_time,
    with_shares,
)

Vector = Float[Array, " size"]
Design = Float[Array, "columns #slots #n"]
Start = Float[Array, "... states slots"]
# For each transition and then each state's first chance.
Moving = Float[Array, "channels slots n"]
# The most switches that are counted from one measurement to the next.
MOST_COUNTED = 2.0


class Layout(NamedTuple):
    """After the transitions come the channels of each law, and then the first chances."""

    graph: Graph
    # For each distribution, its state and its number of parameters.
    laws: tuple[tuple[int, int], ...]

    def split(self, by_channel: Sequence) -> tuple[list, list[list]]:
        """Into those that move the state, and those of each law."""
        ends = np.cumsum([len(self.graph.pairs), *(count for _, count in self.laws)]).tolist()
        laws = [list(by_channel[a:b]) for a, b in zip(ends, ends[1:], strict=False)]
        return [*by_channel[: ends[0]], *by_channel[ends[-1] :]], laws

    def joined(self, moving: Sequence | Array, laws: Sequence[Sequence | Array]) -> list:
        count = len(self.graph.pairs)
        return [*moving[:count], *(own for law in laws for own in law), *moving[count:]]


def _by_each(function: Callable[..., Array]) -> Callable[..., Array]:
    """The derivative by each argument, on a new first axis. Each row has its own."""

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
    own = scene_for(part, scene, dwell)
    columns, heights = design.design(
        part, design.values_of(part, own, mirror), own.present.shape[1]
    )
    is_own = jnp.arange(part.size)[:, None, None] == columns[None]
    dense = short_sum(jnp.where(is_own, heights[None], 0), axis=1)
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
    layout: Layout, coef: Vector, designs: list[Design], timing: Timing
) -> tuple[Moving, list[list[BySlot]]]:
    runs = jnp.split(coef.astype(timing.exposure.dtype), np.cumsum(list(map(len, designs)))[:-1])
    etas = [short_sum(run[:, None, None] * own, 0) for run, own in zip(runs, designs, strict=True)]
    moving, laws = layout.split(etas)
    return jnp.stack([jnp.broadcast_to(eta, timing.shape) for eta in moving]), laws


def measured(
    law: Distribution, order: int, etas: list[BySlot], value: Array, weight: Array
) -> list[Array]:
    """The weighted log density at each row, and its derivatives by the predictors up to `order`."""

    def log_fit(*etas: BySlot) -> Float[Array, "1 n"]:
        pairs = zip(law._parameters(), etas, strict=True)
        at_rows = law._with({name: from_link(law._link(name), eta[0]) for name, eta in pairs})
        return jnp.where(weight > 0, log_density(at_rows, value) * weight, 0)[None]

    found, derivative = [log_fit(*etas)], log_fit
    for _ in range(order):
        derivative = _by_each(derivative)
        # A value that is impossible in this state has no derivative, and will get no weight.
        found.append(jnp.nan_to_num(derivative(*etas), posinf=0, neginf=0))
    return found


def _chances(graph: Graph, timing: Timing, moving: Moving, **options: Callable) -> Transitions:
    count = len(graph.pairs)
    initial = jax.nn.softmax(moving[count:], axis=0)
    return chances_of(graph, moving[:count], initial, timing, **options)


@kernel_with(static=(0,))
def chain_of(
    layout: Layout, moving: Moving, fits: list[Array], timing: Timing, weight: Array, shares: list
) -> Chain:
    pairs = list(zip(layout.laws, fits, strict=True))
    by_state = [sum(fit for (own, _), fit in pairs if own == s) for s in range(layout.graph.states)]
    log_fit = jnp.concatenate(by_state)
    log_fit = jnp.where(weight[None] > 0, with_labels(log_fit, timing), log_fit)
    chances = with_shares(_chances(layout.graph, timing, moving), shares, timing)
    return Chain(log_fit, chances, routes_of(timing))


def _log_chances(graph: Graph, timing: Timing, moving: Moving, **options: Callable) -> Transitions:
    return jnp.log(or_one(_chances(graph, timing, moving, **options)))


@kernel_with(static=(0,))
def expected_slopes(graph: Graph, timing: Timing, moving: Moving, ways: Transitions) -> Moving:
    """Of the expected log chance of the ways that were taken."""
    return jax.vjp(functools.partial(_log_chances, graph, timing), moving)[1](ways)[0]


@kernel_with(static=(0,))
def slopes_and_bends(
    graph: Graph, timing: Timing, moving: Moving, ways: Transitions
) -> tuple[
    Float[Array, "channels source slots target n"], Float[Array, "channels channels slots n"]
]:
    """The slopes of each way's log chance, and the derivatives of `expected_slopes`."""
    logs = functools.partial(_log_chances, graph, timing, exponentiate=expm_forward_mode)

    def expected(moving: Moving) -> Moving:
        return expected_slopes.function(graph, timing, moving, ways)

    def along(direction: Array) -> tuple[Array, Array]:
        step = jnp.broadcast_to(direction[:, None, None], moving.shape)
        return jax.jvp(logs, (moving,), (step,))[1], jax.jvp(expected, (moving,), (step,))[1]

    return jax.lax.map(along, jnp.eye(len(moving), dtype=moving.dtype))


def _of_state(smoothed: Smoothed, state: int) -> Float[Array, "1 n"]:
    return short_sum(smoothed.states[state], axis=0)[None]


def _expected(layout: Layout, smoothed: Smoothed, by_law: Sequence[Array]) -> list[Array]:
    pairs = zip(layout.laws, by_law, strict=True)
    return [own * jnp.broadcast_to(_of_state(smoothed, s), own.shape) for (s, _), own in pairs]


def _along_columns(designs: Sequence[Design], values: Sequence[BySlot]) -> Float[Array, "size n"]:
    pairs = zip(designs, values, strict=True)
    return jnp.concatenate([short_sum(own * value[None], axis=1) for own, value in pairs])


class Slopes(NamedTuple):
    """All that the gradient of a chunk is made of."""

    designs: list[Design]
    smoothed: Smoothed
    moving: Moving
    laws: list[Float[Array, "parameters 1 n"]]

    def by_row(self, layout: Layout) -> Float[Array, "size n"]:
        slopes = layout.joined(self.moving, _expected(layout, self.smoothed, self.laws))
        return _along_columns(self.designs, slopes)


@kernel_with(static=(0,))
def add_gradient(layout: Layout, total: Vector, slopes: Slopes) -> Vector:
    return total + slopes.by_row(layout).sum(axis=1, dtype=total.dtype)


@kernel_with(static=(0,))
def add_scores(
    layout: Layout, total: Float[Array, "groups size"], slopes: Slopes, group: Int[Array, " n"]
) -> Array:
    return total.at[group].add(slopes.by_row(layout).T)


def _rows_by_state(smoothed: Smoothed, values: Sequence[Array]) -> Float[Array, "states n"]:
    """The rows that have a measurement, shared out among the states."""
    return short_sum(smoothed.states, axis=1) * ~jnp.isnan(jnp.stack(values)).all(0, keepdims=True)


class RoughSums(NamedTuple):
    gradient: Vector
    # Of each row's gradient with itself, which is a cheap stand-in for the curvature.
    products: Float[Array, "size size"]
    rows: Float[Array, " states"]
    tracks: Float[Array, ""]


@kernel_with(static=(0,))
def add_rough_sums(
    layout: Layout, total: RoughSums, slopes: Slopes, timing: Timing, values: list[Array]
) -> RoughSums:
    by_row, rows = slopes.by_row(layout), _rows_by_state(slopes.smoothed, values).sum(axis=1)
    own = RoughSums(by_row.sum(axis=1), by_row @ by_row.T, rows, (timing.fate == BEGINS).sum())
    return jax.tree.map(jnp.add, total, own)


@kernel_with(static=(0,))
def slopes_of_ways(
    layout: Layout, designs: list[Design], moving: Array, laws: list[Array]
) -> Float[Array, "size source slots target n"]:
    """By each column, that of the log chance of a row's measurements and of a way out of it."""
    is_own = np.eye(layout.graph.states, dtype=moving.dtype)[:, None, :, None, None, None]
    measuring = [
        jnp.broadcast_to(is_own[state] * own[:, None, None], (len(own), *moving.shape[1:]))
        for (state, _), own in zip(layout.laws, laws, strict=True)
    ]
    pairs = zip(designs, layout.joined(moving, measuring), strict=True)
    return jnp.concatenate([own[:, None, :, None] * slope[None] for own, slope in pairs])


@kernel_with()
def lost_information(
    slopes: Float[Array, "size source slots target n"],
    smoothed: Smoothed,
    routes: Routes | None,
    so_far: tuple[Start, Vector, Float[Array, "size size"]],
) -> tuple[Start, Vector, Float[Array, "size size"]]:
    """Add to the gradient, and to a matrix that with its transpose is the gradient's variance.

    First in `so_far` is what lies `ahead`: by state, its chance times the slope of all later rows.
    """
    (ahead, gradient, half), ways, size = so_far, smoothed.pairs[None], len(slopes)
    means = short_sum(short_sum(short_sum(ways * slopes, axis=3), axis=2), axis=1)
    slopes -= means[:, None, None, None]
    ahead = backward(ahead, smoothed.backward_kernel, routes, short_sum(ways * slopes, axis=3))
    partners = ways * slopes / 2 + smoothed.backward_kernel[None] * at_targets(
        ahead[..., 1:], routes
    )
    half += slopes.reshape(size, -1) @ partners.reshape(size, -1).T
    return ahead[..., 0], gradient + means.sum(axis=1, dtype=gradient.dtype), half


def _block(designs: Sequence[Design], bends: Float[Array, "channels channels slots n"]) -> Array:
    """From second derivatives by some channels' predictors to those by their columns."""
    if all(own.size == 1 for own in designs):
        return bends.sum(axis=(2, 3))
    full = [
        jnp.broadcast_to(own, (len(own), *bends.shape[2:])).reshape(len(own), -1) for own in designs
    ]
    channel = np.repeat(np.arange(len(full)), list(map(len, full)))
    whole, bends = jnp.concatenate(full), bends.reshape(*bends.shape[:2], -1)
    return jnp.concatenate(
        [own @ (whole * bend[channel]).T for own, bend in zip(full, bends, strict=True)]
    )


@kernel_with(static=(0,))
def add_known_information(
    layout: Layout,
    total: Array,
    designs: list[Design],
    smoothed: Smoothed,
    moving: Array,
    laws: list[Array],
) -> Float[Array, "size size"]:
    """The expected information, had the states been seen."""
    (of_moving, of_laws), count = layout.split(designs), len(layout.graph.pairs)
    blocks = [_block(of_moving[:count], moving[:count, :count])]
    blocks += map(_block, of_laws, _expected(layout, smoothed, laws))
    blocks.append(_block(of_moving[count:], moving[count:, count:]))
    return total - jax.scipy.linalg.block_diag(*blocks)


class Limit(NamedTuple):
    """On the switches that are counted, which a rate that runs away in a few rows would swamp."""

    switches: float
    interval: float


def limit_for(model: Model) -> Limit:
    can_run_away = any(term.bases for term in terms_of(model).values())
    return Limit(MOST_COUNTED if can_run_away else np.inf, model._interval or np.inf)


@kernel_with(static=(0,))
def by_transition(
    graph: Graph,
    timing: Timing,
    moving: Moving,
    chances: Transitions,
    ways: Transitions,
    limit: Limit,
) -> tuple[Float[Array, "2 transitions slots n"], Float[Array, ""]]:
    """The expected switches in each interval, and the time in their source.

    Last comes the time in which the limit was reached.
    """
    switches, time = switches_and_time(graph, moving[: len(graph.pairs)], timing, chances, ways)
    most = limit.switches * jnp.maximum(timing.exposure / limit.interval, 1)
    excess = switches.sum(axis=(0, 1, 2)) / most
    switches /= jnp.maximum(excess, 1)[None, None, None]
    source, target = np.array(graph.pairs, int).reshape(-1, 2).T
    return jnp.stack([switches[source, :, target], time[source]]), timing.exposure @ (excess > 1)


@kernel_with(static=(0,))
def add_totals(
    layout: Layout,
    total: Array,
    designs: list[Design],
    smoothed: Smoothed,
    of_transitions: Float[Array, "2 transitions slots n"],
    values: list[Array],
) -> Float[Array, "2 size"]:
    """By column, the switches and the time. For a parameter, both count rows."""
    rows = list(_rows_by_state(smoothed, values)[:, None])
    laws = [[rows[state]] * count for state, count in layout.laws]
    each = (_along_columns(designs, layout.joined([*own, *rows], laws)) for own in of_transitions)
    return total + jnp.stack([own.sum(axis=1, dtype=total.dtype) for own in each])
