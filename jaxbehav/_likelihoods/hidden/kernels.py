"""The work of a fit on one chunk: the likelihood, its gradient, and its exact curvature.

Each rate and each parameter is a channel, whose predictor is a dense design times its own run of
the coefficients. The gradient is the expectation of that with known states (Fisher's identity). The
curvature is its expectation too, less the variance of that gradient over the paths (Louis 1982).
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import design
from ..._model.distribution import Distribution, from_link
from ..._model.model import Model, owner_of
from ..._model.term import Part, Term
from . import chain
from .rows import Local, log_density, routes_of, with_labels
from .series import BEGINS, Series
from .terms import BySlot, Place, scene_for
from .transition import Chances, chances_of, exponential

Vector = Float[Array, " size"]
Design = Float[Array, "columns #slots #n"]
Start = Float[Array, "... states slots"]


class Channels(eqx.Module):
    """The transitions in order, and then the `places`. `shift` centres their columns."""

    flat: Model
    like: Model
    places: tuple[Place, ...] = eqx.field(static=True)
    shift: np.ndarray

    def terms(self) -> list[tuple[Term, tuple[str, ...]]]:
        """Each with the covariates to mirror."""
        keys = *self.like.transitions, *(place.owner for place in self.places)
        return [(self.flat.rates[o], m) for o, m in (owner_of(self.flat, key) for key in keys)]

    def runs(self) -> list[slice]:
        sizes = [sum(part.size for part in term.parts) for term, _ in self.terms()]
        return [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(sizes).tolist()])]

    def numbers(self, variable: str | None, state: str | None = None) -> list[int]:
        """Of the channels of one distribution, or with no variable those of the first chances."""
        places = enumerate(self.places, len(self.like.transitions))
        return [i for i, p in places if p.variable == variable and state in (None, p.state)]

    @property
    def moving(self) -> list[int]:
        """The channels on which the chances of the next state depend."""
        return [*range(len(self.like.transitions)), *self.numbers(None)]


def _design_of_part(part: Part, series: Series, mirror: tuple[str, ...]) -> Design:
    if not part.factors:
        return jnp.ones((1, 1, 1))
    scene = scene_for(part, series.scene, series.dwell)
    count = scene.present.shape[1]
    columns, heights = design.design(part, design.values_of(part, scene, mirror), count)
    is_own = jnp.arange(part.size)[:, None, None] == columns[None]
    dense = design.short_sum(jnp.where(is_own, heights[None], 0), axis=1)
    return dense.reshape(part.size, -1, len(series.exposure))


def _designs(channels: Channels, series: Series) -> list[Design]:
    designs = []
    for (term, mirror), run in zip(channels.terms(), channels.runs(), strict=True):
        parts = [_design_of_part(part, series, mirror) for part in term.parts]
        shape = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
        whole = jnp.concatenate([jnp.broadcast_to(part, (len(part), *shape)) for part in parts])
        designs.append((whole - channels.shift[run, None, None]).astype(series.exposure.dtype))
    return designs


class _Chunk(NamedTuple):
    """A chunk at some coefficients. A row's measurements count by its `weight`."""

    channels: Channels
    series: Series
    weight: Float[Array, " n"]
    designs: list[Design]
    etas: list[BySlot]

    def law(self, variable: str, state: str, etas: Sequence[BySlot]) -> Distribution:
        law = self.channels.like.emissions[variable][state]
        pairs = zip(law._parameters(), etas, strict=True)
        return law._with({name: from_link(law._link(name), eta[0]) for name, eta in pairs})

    def measuring(self, variable: str, state: str) -> tuple[Callable, list[int]]:
        """The log density as a function of its channels' predictors, and those channels."""

        def log_fit(*etas: BySlot) -> Float[Array, "1 n"]:
            found = log_density(self.law(variable, state, etas), self.series.values[variable])
            return jnp.where(self.weight > 0, found * self.weight, 0)[None]

        return log_fit, self.channels.numbers(variable, state)

    def chances(self, *etas: BySlot, **options: Callable) -> Chances:
        """As a function of the predictors of the `moving` channels."""
        count = len(self.channels.like.transitions)
        initial = jax.nn.softmax(jnp.stack([eta.ravel()[0] for eta in etas[count:]]))
        return chances_of(self.channels.like, etas[:count], initial, self.series, **options)

    def at(self, numbers: Sequence[int]) -> list[BySlot]:
        return [self.etas[number] for number in numbers]

    def local(self) -> Local:
        like, fits = self.channels.like, []
        for state in like.states:
            laws = (self.measuring(variable, state) for variable in like._measured)
            fits.append(sum(log_fit(*self.at(numbers)) for log_fit, numbers in laws))
        log_fit = jnp.concatenate(fits)
        log_fit = jnp.where(self.weight[None] > 0, with_labels(log_fit, self.series), log_fit)
        chances = self.chances(*self.at(self.channels.moving))
        return Local(log_fit, chances, routes_of(self.series))


def _chunk(channels: Channels, coef: Vector, series: Series, weight: Array) -> _Chunk:
    designs, coef = _designs(channels, series), coef.astype(series.exposure.dtype)
    etas = [
        design.short_sum(coef[run, None, None] * own, axis=0)
        for run, own in zip(channels.runs(), designs, strict=True)
    ]
    return _Chunk(channels, series, weight.astype(coef.dtype), designs, etas)


def _by_each(function: Callable[..., Array]) -> Callable[..., Array]:
    """The derivative by each argument, on a new first axis. Rows do not mix, so each has its own."""

    def derivatives(*etas: Array) -> Array:
        def along(direction: Array) -> Array:
            steps = tuple(jnp.full_like(eta, direction[i]) for i, eta in enumerate(etas))
            return jax.jvp(function, etas, steps)[1]

        return jax.vmap(along)(jnp.eye(len(etas)))

    return derivatives


def _times(chance: Array, values: Array) -> Array:
    """What cannot happen adds nothing, though its derivatives may not be finite."""
    chance = jnp.broadcast_to(chance, values.shape)
    return jnp.where(chance > 0, chance * values, 0)


def predict(
    channels: Channels, coef: Vector, so_far: tuple[Start, Array], series: Series, weight: Array
) -> tuple[tuple[Start, Array], chain.Belief]:
    """It carries on the belief and the log-likelihood, and gives the belief at each row."""
    local = _chunk(channels, coef, series, weight).local()
    predicted = chain.forward(so_far[0], *local)
    total = chain.log_chances(predicted[..., :-1], local.log_fit).sum(dtype=so_far[1].dtype)
    return (predicted[..., -1], so_far[1] + total), predicted


class _Posterior(NamedTuple):
    """Given all the rows: the chances of each state, and of each way from a row to the next."""

    local: Local
    origins: Chances
    states: Float[Array, "states slots n+1"]
    ways: Chances

    def of(self, state: int) -> Float[Array, "1 n"]:
        return design.short_sum(self.states[state, :, :-1], axis=0)[None]


def _posterior(chunk: _Chunk, predicted: chain.Belief, last: Start) -> _Posterior:
    local = chunk.local()
    origins = chain.origins(predicted, *local)
    states = chain.backward(last, origins, local.routes)
    return _Posterior(
        local, origins, states, origins * chain.at_targets(states[..., 1:], local.routes)
    )


def _expected_slopes(chunk: _Chunk, posterior: _Posterior) -> Callable[..., tuple[Array, ...]]:
    """By each moving channel, the slope of the expected log chance of the ways that were taken."""
    shape, ways = posterior.ways.shape[1::2], posterior.ways

    def slopes(*etas: BySlot) -> tuple[Array, ...]:
        count = len(chunk.channels.like.transitions)
        etas = (*(jnp.broadcast_to(eta, shape) for eta in etas[:count]), *etas[count:])
        chances, pulled_back = jax.vjp(chunk.chances, *etas)
        return pulled_back(_times(ways, 1 / jnp.where(ways > 0, chances, 1)))

    return slopes


def _laws(channels: Channels) -> list[tuple[str, str, int]]:
    states = list(enumerate(channels.like.states))
    return [
        (variable, state, code) for variable in channels.like._measured for code, state in states
    ]


def _row_slopes(chunk: _Chunk, posterior: _Posterior) -> list[BySlot]:
    """Of the log-likelihood, by each channel's predictor."""
    moving = chunk.channels.moving
    slopes = dict(zip(moving, _expected_slopes(chunk, posterior)(*chunk.at(moving)), strict=True))
    for variable, state, code in _laws(chunk.channels):
        log_fit, numbers = chunk.measuring(variable, state)
        own = _times(posterior.of(code), _by_each(log_fit)(*chunk.at(numbers)))
        slopes |= dict(zip(numbers, own, strict=True))
    return [slopes[number] for number in sorted(slopes)]


def _along_columns(designs: Sequence[Design], values: Sequence[BySlot]) -> Vector:
    pairs = zip(designs, values, strict=True)
    return jnp.concatenate([(x * own[None]).sum(axis=(1, 2), dtype=float) for x, own in pairs])


def add_gradient(
    channels: Channels,
    coef: Vector,
    so_far: tuple[Start, Vector],
    series: Series,
    weight: Array,
    predicted: chain.Belief,
) -> tuple[Start, Vector]:
    """The chunks come last first. It carries back the chances of the states, and the total."""
    chunk = _chunk(channels, coef, series, weight)
    posterior = _posterior(chunk, predicted, so_far[0])
    gradient = _along_columns(chunk.designs, _row_slopes(chunk, posterior))
    return posterior.states[..., 0], so_far[1] + gradient


def _rows_by_state(chunk: _Chunk, posterior: _Posterior) -> Float[Array, "states n"]:
    """The rows that count and have a measurement, shared out among the states."""
    is_measured = ~jnp.isnan(jnp.stack(list(chunk.series.values.values()))).all(axis=0)
    return design.short_sum(posterior.states[..., :-1], axis=1) * (chunk.weight * is_measured)[None]


class RoughSums(NamedTuple):
    gradient: Vector
    # Of each row's gradient with itself, which is a cheap stand-in for the curvature.
    products: Float[Array, "size size"]
    rows: Float[Array, " states"]
    tracks: Float[Array, ""]


def add_rough_sums(
    channels: Channels,
    coef: Vector,
    so_far: tuple[Start, RoughSums],
    series: Series,
    weight: Array,
    predicted: chain.Belief,
) -> tuple[Start, RoughSums]:
    """`add_gradient` with more, for a model that has no covariates."""
    chunk = _chunk(channels, coef, series, weight)
    posterior = _posterior(chunk, predicted, so_far[0])
    each = (
        jnp.broadcast_to(own[0] * (own.size / len(weight)), weight.shape)
        for own in _row_slopes(chunk, posterior)
    )
    slopes, rows = jnp.stack(list(each)), _rows_by_state(chunk, posterior).sum(axis=1)
    own = RoughSums(slopes.sum(axis=1), slopes @ slopes.T, rows, (series.fate == BEGINS).sum())
    return posterior.states[..., 0], jax.tree.map(jnp.add, so_far[1], own)


def _slopes_of_ways(chunk: _Chunk, ways: Chances) -> Float[Array, "size source slots target n"]:
    """By each column, that of the log chance of a row's measurements and of a way out of it."""
    channels, slopes = chunk.channels, {}

    def log_chances(*etas: BySlot) -> Chances:
        chances = chunk.chances(*etas, exponentiate=exponential)
        return jnp.log(jnp.where(chances > 0, chances, 1))

    moving = _by_each(log_chances)(*chunk.at(channels.moving))
    slopes |= dict(zip(channels.moving, jnp.where(ways[None] > 0, moving, 0), strict=True))
    for variable, state, code in _laws(channels):
        log_fit, numbers = chunk.measuring(variable, state)
        found = _by_each(log_fit)(*chunk.at(numbers))
        is_own = np.eye(len(ways), dtype=ways.dtype)[code, :, None, None, None]
        for number, own in zip(numbers, jnp.where(jnp.isfinite(found), found, 0), strict=True):
            slopes[number] = jnp.broadcast_to(is_own * own[None, None], ways.shape)
    return jnp.concatenate(
        [own[:, None, :, None] * slopes[number][None] for number, own in enumerate(chunk.designs)]
    )


def add_scores(
    channels: Channels,
    coef: Vector,
    so_far: tuple[Start, Float[Array, "groups size"]],
    series: Series,
    weight: Array,
    predicted: chain.Belief,
) -> tuple[Start, Array]:
    """`add_gradient`, for each group of rows."""
    chunk = _chunk(channels, coef, series, weight)
    posterior = _posterior(chunk, predicted, so_far[0])
    by_row = (posterior.ways[None] * _slopes_of_ways(chunk, posterior.ways)).sum(axis=(1, 2, 3))
    return posterior.states[..., 0], so_far[1].at[series.tag].add(by_row.T)


def _block(
    chunk: _Chunk, numbers: Sequence[int], bends: Sequence[Float[Array, "channels #slots #n"]]
) -> Float[Array, "columns columns"]:
    """From second derivatives by some channels' predictors to those by their columns."""
    shape = jnp.broadcast_shapes(*(own.shape[1:] for own in bends))
    designs = [chunk.designs[number] for number in numbers]
    whole = jnp.concatenate([jnp.broadcast_to(x, (len(x), *shape)) for x in designs])
    channel = np.repeat(np.arange(len(designs)), [len(x) for x in designs])
    rows = []
    for own, bend in zip(designs, bends, strict=True):
        weighted = whole * jnp.broadcast_to(bend, (len(bend), *shape))[channel]
        rows.append(
            jnp.tensordot(jnp.broadcast_to(own, (len(own), *shape)), weighted, ((1, 2),) * 2)
        )
    return jnp.concatenate(rows)


def _with_known_states(chunk: _Chunk, posterior: _Posterior) -> Float[Array, "size size"]:
    """The expected information, had the states been seen."""
    channels, blocks = chunk.channels, []
    count, moving = len(channels.like.transitions), channels.moving
    bends = _by_each(_expected_slopes(chunk, posterior))(*chunk.at(moving))
    for own in filter(None, (slice(count) if count else None, slice(count, None))):
        blocks.append((moving[own], [bend[own] for bend in bends[own]]))
    for variable, state, code in _laws(channels):
        log_fit, numbers = chunk.measuring(variable, state)
        bend = _by_each(_by_each(log_fit))(*chunk.at(numbers))
        blocks.append((numbers, list(_times(posterior.of(code), bend))))
    blocks.sort(key=lambda block: block[0][0])
    return -jax.scipy.linalg.block_diag(*(_block(chunk, *block) for block in blocks))


class Sums(NamedTuple):
    """By column, with the switches between rows and the time in the state that they belong to."""

    gradient: Vector
    with_known_states: Float[Array, "size size"]
    # What is lost of that because the states are hidden. Its transpose is the other half.
    half_of_lost: Float[Array, "size size"]
    switches: Vector
    exposure: Vector


def _totals(chunk: _Chunk, posterior: _Posterior) -> tuple[Vector, Vector]:
    """A parameter's are both the number of rows in its state."""
    like, time = chunk.channels.like, chunk.series.exposure[None]
    pairs = [tuple(map(like.states.index, pair)) for pair in like.transitions]
    switches = [posterior.ways[a, :, b] * (time > 0) for a, b in pairs]
    exposure = [posterior.states[a, :, :-1] * time for a, _ in pairs]
    by_state = _rows_by_state(chunk, posterior)
    rows = [by_state[like.states.index(place.state), None] for place in chunk.channels.places]
    switches, exposure = (
        [own * chunk.weight[None] for own in each] for each in (switches, exposure)
    )
    return _along_columns(chunk.designs, switches + rows), _along_columns(
        chunk.designs, exposure + rows
    )


def add_curvature(
    channels: Channels,
    coef: Vector,
    so_far: tuple[tuple[Start, Start], Sums],
    series: Series,
    weight: Array,
    predicted: chain.Belief,
) -> tuple[tuple[Start, Start], Sums]:
    """It also carries back `ahead`: by state, its chance times the mean slope of all later rows."""
    (last, last_ahead), chunk = so_far[0], _chunk(channels, coef, series, weight)
    posterior = _posterior(chunk, predicted, last)
    ways, routes = posterior.ways[None], posterior.local.routes
    slopes = _slopes_of_ways(chunk, posterior.ways)
    means = design.short_sum(design.short_sum(design.short_sum(ways * slopes, 3), 2), 1)
    slopes -= means[:, None, None, None]
    gains = design.short_sum(ways * slopes, axis=3)
    ahead = chain.backward(last_ahead, posterior.origins, routes, gains)
    later = posterior.origins[None] * chain.at_targets(ahead[..., 1:], routes)
    half = slopes.reshape(len(coef), -1) @ (ways * slopes / 2 + later).reshape(len(coef), -1).T
    gradient = means.sum(axis=1, dtype=float)
    own = Sums(gradient, _with_known_states(chunk, posterior), half, *_totals(chunk, posterior))
    return (posterior.states[..., 0], ahead[..., 0]), jax.tree.map(jnp.add, so_far[1], own)
