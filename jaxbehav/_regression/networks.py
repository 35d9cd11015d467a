"""A model with its networks trained, on what its other terms leave out.

Adam on minibatches, stopped when the rows that were set aside are predicted no better.

The loss for each switch is minus the mean log rate at the switches, plus the mean rate over time
times the time that a switch takes. So half of a minibatch is switches, however rare they are.

The rows that a transition's networks learn from, on the host.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sparse
from jaxtyping import Array, Bool, Float, Int

from .._devices import Kernel
from .._machine import in_threads
from .._model.design import rate_and_slope
from .._model.model import Model, Transition, sharers, terms_of, with_terms
from .._model.network import Layers, Network, first_layers, networks_in, summed_units
from .._model.term import Sum, evolve
from .._progress import progress_bar
from .._rows.binding import Bound
from .._rows.chunks import joined, taken
from .._rows.dataset import Chunk, Dataset, joined_chunks
from .columns import Columns
from .estimate import Settings, estimate
from .poisson import regression_of
from .posterior import Posterior
from .prediction import design_rows
from .sparse_design import values_at

# Of the rows with a switch, and of those without. A pair covariate takes a share of the second.
_MOST_SWITCHES, _MOST_ROWS, _FEWEST_ROWS = 100_000, 400_000, 30_000
# Rows that are close in time are alike, so whole stretches are set aside: one in five.
_STRETCHES, _EVERY = 60, 5


class Inputs(NamedTuple):
    """Of one network."""

    values: Float[np.ndarray | Array, "inputs places n"]
    present: Bool[np.ndarray | Array, "places n"]


class Examples(NamedTuple):
    inputs: list[Inputs]
    exposure: Float[np.ndarray, " n"]
    switches: Float[np.ndarray, " n"]
    group: Int[np.ndarray, " n"]
    is_set_aside: Bool[np.ndarray, " n"]


def _sampled(data: Dataset, pair: Transition) -> Chunk | None:
    """With weights in their exposure and switches, so that they stand for all the rows."""
    random, target = np.random.default_rng(0), data.names.states.index(pair[1])
    switches = data.totals.switches[data.names.states.index(pair[0]), target]
    places = max((entry.places for entry in data.entries(pair[0])), default=1)
    wanted = max(_MOST_ROWS // places, _FEWEST_ROWS), _MOST_SWITCHES
    chances = np.minimum(np.divide(wanted, np.maximum([data.count(pair[0]), switches], 1)), 1)
    found = []
    for chunk in data.on_host(pair[0]):
        chance = np.where(chunk.switches[target] > 0, chances[1], chances[0])
        own = chunk._replace(
            exposure=chunk.exposure / chance, switches=chunk.switches[target] / chance
        )
        found.append(taken(own, random.random(len(chance)) < chance))
    return joined_chunks(found) if found else None


def _inputs(network: Network, values: dict[str, np.ndarray]) -> Inputs:
    standard, present = network.standardized([values[own.key] for own in network.inputs])  # pyright: ignore
    return Inputs(np.asarray(standard, np.float32), np.asarray(present))


def _with_places(inputs: Inputs, places: int) -> Inputs:
    padding = (0, places - len(inputs.present)), (0, 0)
    return Inputs(np.pad(inputs.values, ((0, 0), *padding)), np.pad(inputs.present, padding))


def _joined(found: list[Examples]) -> Examples:
    """One state may have been seen in larger groups than another."""
    places = np.max([[len(inputs.present) for inputs in own.inputs] for own in found], axis=0)
    return joined(
        [own._replace(inputs=list(map(_with_places, own.inputs, places))) for own in found]
    )


def examples_of(
    networks: list[Network], others: Columns, owner: Transition, data: Dataset
) -> tuple[Examples, sparse.csr_array] | None:
    """Also the design of the transition's `others` terms. It is None if there are no rows."""
    found, designs, term = [], [], others.model.rates[owner]
    for pair, mirror in sharers(others.model, owner):
        if (rows := _sampled(data, pair)) is None:
            continue
        count = len(rows.exposure)
        inputs = [_inputs(own, values_at(own, data, rows, mirror)) for own in networks]
        is_set_aside = np.arange(count) * _STRETCHES // count % _EVERY == _EVERY // 2
        group = np.zeros(count, int) if rows.tag is None else rows.tag
        found.append(Examples(inputs, rows.exposure, rows.switches, group, is_set_aside))  # pyright: ignore
        designs.append(design_rows(others, owner, values_at(term, data, rows, mirror), count))
    return (_joined(found), sparse.csr_array(sparse.vstack(designs))) if found else None


_BATCH, _STEPS_IN_A_ROUND, _JUDGED_ON = 128, 64, 8192
_PATIENCE, _MOST_ROUNDS = 12, 300
_OPTIMIZER = optax.adam(1e-2)
# What is judged and kept is a running mean of the weights, which has less of Adam's noise.
_MEAN_KEEPS = 0.98
_HIGHEST_PREDICTOR = 20.0
# A gain in the log-likelihood of the rows set aside that is worth further training.
_LEAST_GAIN = 0.5


class _Weights(NamedTuple):
    hidden: list[Layers]
    last: list[Float[Array, " width"]]
    level: Float[Array, ""]


class _Batch(NamedTuple):
    """Moments of switches and then as many moments of time, along the last axis."""

    inputs: list[Inputs]
    # The switches that the other terms expect, as a share of those seen.
    expected: Float[Array, ""]


class _Progress(NamedTuple):
    weights: _Weights
    mean: _Weights
    state: optax.OptState


def _loss(weights: _Weights, batch: _Batch) -> Float[Array, ""]:
    each = zip(weights.hidden, weights.last, batch.inputs, strict=True)
    eta = weights.level + sum(
        last @ summed_units(layers, *map(jnp.asarray, own)) for layers, last, own in each
    )
    at_switches, in_time = jnp.split(eta, 2)
    rates = jnp.exp(jnp.minimum(in_time, _HIGHEST_PREDICTOR))
    return batch.expected * rates.mean() - at_switches.mean()


@Kernel
def _round(
    progress: _Progress, batches: _Batch, judged: _Batch, pull: Array
) -> tuple[_Progress, Array]:
    """Each weight has a standard normal prior, whose `pull` is one over the number of switches."""

    def step(progress: _Progress, batch: _Batch) -> tuple[_Progress, None]:
        gradient = jax.grad(_loss)(progress.weights, batch)
        gradient = optax.tree.add_scale(gradient, pull, progress.weights._replace(level=0.0))
        change, state = _OPTIMIZER.update(gradient, progress.state, progress.weights)
        weights = optax.apply_updates(progress.weights, change)
        mean = optax.incremental_update(weights, progress.mean, 1 - _MEAN_KEEPS)
        return _Progress(weights, mean, state), None  # pyright: ignore

    progress, _ = jax.lax.scan(step, progress, batches)
    return progress, _loss(progress.mean, judged)


class _Pool:
    """Draws rows in proportion to their switches, or to the switches expected of them."""

    def __init__(self, examples: Examples, expected: np.ndarray, weight: np.ndarray) -> None:
        self.inputs, self.random = examples.inputs, np.random.default_rng(0)
        self.totals = [np.cumsum(own * weight) for own in (examples.switches, expected)]

    @property
    def switches(self) -> float:
        return float(self.totals[0][-1])

    @property
    def is_empty(self) -> bool:
        return not all(total[-1] > 0 for total in self.totals)

    def _drawn(self, total: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Evenly spaced along the total, so that no row is missed by chance."""
        count = int(np.prod(shape))
        marks = (np.arange(count) + self.random.random(count)) * total[-1] / count
        return self.random.permutation(np.searchsorted(total, marks)).reshape(shape)

    def batches(self, count: int, half: int) -> _Batch:
        """Along a first axis."""
        index = np.hstack([self._drawn(total, (count, half)) for total in self.totals])
        inputs = jax.tree.map(lambda own: np.moveaxis(own, -2, 0), taken(self.inputs, index))
        share = self.totals[1][-1] / self.switches
        return _Batch(inputs, np.full(count, share, np.float32))  # pyright: ignore


def _first_weights(networks: list[Network]) -> _Weights:
    hidden = [first_layers(len(own.inputs), own.size, len(own.layers)) for own in networks]
    weights = _Weights(hidden, [np.zeros(own.size) for own in networks], np.zeros(()))  # pyright: ignore
    return jax.tree.map(lambda own: own.astype(np.float32), weights)


def learned_layers(
    networks: list[Network],
    examples: Examples,
    expected: Float[np.ndarray, " n"],
    weight: Float[np.ndarray, " n"],
    report: Callable[[], object],
) -> list[Layers]:
    """For what the `expected` switches leave out. Rows count by their `weight`.

    It begins afresh, as the layers of an earlier fit may have seen the rows that are now held out.
    """
    aside, best = examples.is_set_aside, _first_weights(networks)
    training, judging = (_Pool(examples, expected, weight * own) for own in (~aside, aside))
    if not (training.is_empty or judging.is_empty):
        best = _trained(best, training, judging, report)
    return jax.tree.map(lambda own: np.asarray(own, np.float64), best.hidden)


def _trained(
    first: _Weights, training: _Pool, judging: _Pool, report: Callable[[], object]
) -> _Weights:
    judged = jax.tree.map(lambda own: own[0], judging.batches(1, _JUDGED_ON))
    progress = _Progress(first, first, _OPTIMIZER.init(first))
    best, least, best_round = first, float(judged.expected), 0
    for number in range(1, _MOST_ROUNDS + 1):
        progress, loss = _round(
            progress,
            training.batches(_STEPS_IN_A_ROUND, _BATCH),
            judged,
            np.float32(1 / training.switches),
        )
        report()
        if loss < least - _LEAST_GAIN / judging.switches:
            best, least, best_round = progress.mean, float(loss), number
        if number - best_round >= max(_PATIENCE, best_round // 2):
            break
    return best


NETWORK_NOTE = (
    "A transition that has a Network gets no intervals or p-values, and the fit no AIC, as these "
    "would leave out all that the hidden layers learned. Judge it on held-out time."
)


def without_networks(model: Model) -> Model:
    terms = terms_of(model).items()
    return with_terms(model, {o: Sum(tuple(p for p in t.parts if p.is_product)) for o, t in terms})


class Lesson:
    """What the networks of one transition can learn from a dataset. Its rows count as frames."""

    def __init__(self, bound: Bound, owner: Transition, data: Dataset) -> None:
        self.owner, self.term = owner, bound.model.rates[owner]
        self.networks = networks_in(self.term)
        self.others = Columns(without_networks(bound.model), (owner,)).centered(bound.samples)
        self.objective = regression_of(self.others, data)
        self.found = examples_of(self.networks, self.others, owner, data)

    def learned(
        self, coef: np.ndarray, weights: np.ndarray | None, report: Callable[[], object]
    ) -> Sum:
        """The transition's term. `coef` is that of the `others`, and `weights` are the groups'."""
        if self.found is None:
            return self.term
        examples, design = self.found
        expected = examples.exposure * rate_and_slope(self.others.model.link, design @ coef)[0]
        weight = np.ones(len(expected)) if weights is None else weights[examples.group]
        layers = iter(learned_layers(self.networks, examples, expected, weight, report))
        return Sum(
            tuple(
                evolve(part, layers=next(layers), coef=None) if isinstance(part, Network) else part
                for part in self.term.parts
            )
        )


def owners_of_networks(model: Model) -> list[Transition]:
    return [owner for owner, term in terms_of(model).items() if networks_in(term)]


def with_trained_networks(bound: Bound, data: Dataset) -> Bound:
    def trained(owner: Transition, report: Callable[[], object]) -> Sum:
        lesson = Lesson(bound, owner, data)
        others = estimate(lesson.others, lesson.objective, Settings())
        return lesson.learned(others.coef, None, report)

    if not (owners := owners_of_networks(bound.model)):
        return bound
    with progress_bar("Training", None) as bar:
        terms = in_threads(trained, owners, bar.update, together=False)
    return bound._replace(model=with_terms(bound.model, dict(zip(owners, terms, strict=True))))


def without_intervals(posterior: Posterior, columns: Columns) -> Posterior:
    """For a transition that has a network, and the parameters that may follow these columns."""
    owners = owners_of_networks(columns.model)
    marked = columns.spread([slot.owner in owners for slot in columns.slots])
    if not marked.any():
        return posterior
    marked = np.pad(marked, (0, len(posterior.free) - columns.size), constant_values=True)
    return dataclasses.replace(posterior, uncalibrated=marked)
