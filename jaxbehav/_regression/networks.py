"""Train the hidden layers of a model's networks, on what its other terms leave out.

Adam (Kingma and Ba 2015) runs on minibatches, and stops early when the rows that were set aside for
validation are predicted no better. The last layer is then a term like any other.

The loss for each switch is minus the mean log rate at the switches, plus the mean rate over time
times the time that a switch takes. So half of a minibatch is switches, however rare they are.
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
from .._model.design import rate_and_log_derivative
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

# The most rows to train on, with a switch and without. Neighbours take a share of the second.
_MOST_SWITCHES, _MOST_ROWS, _FEWEST_ROWS = 100_000, 400_000, 30_000
# Rows that are close in time are alike, so whole stretches are set aside: one in five.
_STRETCHES, _EVERY = 60, 5

_BATCH, _STEPS_IN_A_ROUND, _VALIDATION_ROWS = 128, 64, 8192
_PATIENCE, _MOST_ROUNDS = 12, 300
_OPTIMIZER = optax.adam(1e-2)
# What is validated and kept is a running mean of the weights, which has less of Adam's noise.
_MEAN_KEEPS = 0.98
_HIGHEST_PREDICTOR = 20.0
# A gain in the log-likelihood of the rows set aside that is worth further training.
_LEAST_GAIN = 0.5

NETWORK_NOTE = (
    "A transition that has a Network gets no intervals or p-values, and the fit no AIC, as these "
    "would leave out all that the hidden layers learned. Judge it on held-out time."
)


class Inputs(NamedTuple):
    """The standardised inputs of one network."""

    values: Float[np.ndarray | Array, "inputs places n"]
    present: Bool[np.ndarray | Array, "places n"]


class Examples(NamedTuple):
    """The rows that a transition's networks are trained and validated on, on the host."""

    inputs: list[Inputs]
    exposure: Float[np.ndarray, " n"]
    switches: Float[np.ndarray, " n"]
    group: Int[np.ndarray, " n"]
    is_set_aside: Bool[np.ndarray, " n"]


def _sampled(data: Dataset, pair: Transition) -> Chunk | None:
    """Sample rows, with weights in their exposure and switches so that they stand for all."""
    random, target = np.random.default_rng(0), data.names.states.index(pair[1])
    switches = data.totals.switches[data.names.states.index(pair[0]), target]
    places = max((record.places for record in data.entries(pair[0])), default=1)
    wanted = max(_MOST_ROWS // places, _FEWEST_ROWS), _MOST_SWITCHES
    probabilities = np.minimum(np.divide(wanted, np.maximum([data.count(pair[0]), switches], 1)), 1)
    chunks = []
    for chunk in data.on_host(pair[0]):
        probability = np.where(chunk.switches[target] > 0, probabilities[1], probabilities[0])
        weighted = chunk._replace(
            exposure=chunk.exposure / probability, switches=chunk.switches[target] / probability
        )
        chunks.append(taken(weighted, random.random(len(probability)) < probability))
    return joined_chunks(chunks) if chunks else None


def _inputs(network: Network, values: dict[str, np.ndarray]) -> Inputs:
    standard, present = network.standardized([values[basis.key] for basis in network.inputs])  # pyright: ignore
    return Inputs(np.asarray(standard, np.float32), np.asarray(present))


def _with_places(inputs: Inputs, places: int) -> Inputs:
    padding = (0, places - len(inputs.present)), (0, 0)
    return Inputs(np.pad(inputs.values, ((0, 0), *padding)), np.pad(inputs.present, padding))


def _joined(parts: list[Examples]) -> Examples:
    """One state may have been seen in larger groups than another."""
    places = np.max([[len(inputs.present) for inputs in part.inputs] for part in parts], axis=0)
    return joined(
        [part._replace(inputs=list(map(_with_places, part.inputs, places))) for part in parts]
    )


def _examples_of(
    networks: list[Network], others: Columns, owner: Transition, data: Dataset
) -> tuple[Examples, sparse.csr_array] | None:
    """Return the examples and the design of the `others` terms, or None if there are no rows."""
    parts, designs, term = [], [], others.model.rates[owner]
    for pair, mirror in sharers(others.model, owner):
        if (rows := _sampled(data, pair)) is None:
            continue
        count = len(rows.exposure)
        inputs = [_inputs(network, values_at(network, data, rows, mirror)) for network in networks]
        is_set_aside = np.arange(count) * _STRETCHES // count % _EVERY == _EVERY // 2
        group = np.zeros(count, int) if rows.tag is None else rows.tag
        parts.append(Examples(inputs, rows.exposure, rows.switches, group, is_set_aside))  # pyright: ignore
        designs.append(design_rows(others, owner, values_at(term, data, rows, mirror), count))
    return (_joined(parts), sparse.csr_array(sparse.vstack(designs))) if parts else None


class _NetworkWeights(NamedTuple):
    hidden: list[Layers]
    last: list[Float[Array, " width"]]
    level: Float[Array, ""]


class _Minibatch(NamedTuple):
    """Moments of switches and then as many moments of time, along the last axis."""

    inputs: list[Inputs]
    # The switches that the other terms expect, as a share of those seen.
    expected: Float[Array, ""]


class _TrainingState(NamedTuple):
    weights: _NetworkWeights
    mean: _NetworkWeights
    state: optax.OptState


def _loss(weights: _NetworkWeights, batch: _Minibatch) -> Float[Array, ""]:
    each = zip(weights.hidden, weights.last, batch.inputs, strict=True)
    eta = weights.level + sum(
        last @ summed_units(layers, *map(jnp.asarray, inputs)) for layers, last, inputs in each
    )
    at_switches, in_time = jnp.split(eta, 2)
    rates = jnp.exp(jnp.minimum(in_time, _HIGHEST_PREDICTOR))
    return batch.expected * rates.mean() - at_switches.mean()


@Kernel
def _round(
    progress: _TrainingState, batches: _Minibatch, validation: _Minibatch, decay: Array
) -> tuple[_TrainingState, Array]:
    """Each weight has a standard normal prior, so `decay` is one over the number of switches."""

    def step(progress: _TrainingState, batch: _Minibatch) -> tuple[_TrainingState, None]:
        gradient = jax.grad(_loss)(progress.weights, batch)
        gradient = optax.tree.add_scale(gradient, decay, progress.weights._replace(level=0.0))
        change, state = _OPTIMIZER.update(gradient, progress.state, progress.weights)
        weights = optax.apply_updates(progress.weights, change)
        mean = optax.incremental_update(weights, progress.mean, 1 - _MEAN_KEEPS)
        return _TrainingState(weights, mean, state), None  # pyright: ignore

    progress, _ = jax.lax.scan(step, progress, batches)
    return progress, _loss(progress.mean, validation)


class _Sampler:
    """It draws rows in proportion to their switches, or to the switches expected of them."""

    def __init__(self, examples: Examples, expected: np.ndarray, weight: np.ndarray) -> None:
        self.inputs, self.random = examples.inputs, np.random.default_rng(0)
        self.totals = [np.cumsum(counts * weight) for counts in (examples.switches, expected)]

    @property
    def switches(self) -> float:
        return float(self.totals[0][-1])

    @property
    def is_empty(self) -> bool:
        return not all(total[-1] > 0 for total in self.totals)

    def _drawn(self, total: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Draw one row from each equal stratum of the total, so that none is missed by chance."""
        count = int(np.prod(shape))
        marks = (np.arange(count) + self.random.random(count)) * total[-1] / count
        return self.random.permutation(np.searchsorted(total, marks)).reshape(shape)

    def batches(self, count: int, half: int) -> _Minibatch:
        """Stack minibatches along a first axis."""
        index = np.hstack([self._drawn(total, (count, half)) for total in self.totals])
        inputs = jax.tree.map(lambda array: np.moveaxis(array, -2, 0), taken(self.inputs, index))
        share = self.totals[1][-1] / self.switches
        return _Minibatch(inputs, np.full(count, share, np.float32))  # pyright: ignore


def _first_weights(networks: list[Network]) -> _NetworkWeights:
    hidden = [first_layers(len(net.inputs), net.size, len(net.layers)) for net in networks]
    weights = _NetworkWeights(hidden, [np.zeros(net.size) for net in networks], np.zeros(()))  # pyright: ignore
    return jax.tree.map(lambda array: array.astype(np.float32), weights)


def _trained_layers(
    networks: list[Network],
    examples: Examples,
    expected: Float[np.ndarray, " n"],
    weight: Float[np.ndarray, " n"],
    report: Callable[[], object],
) -> list[Layers]:
    """Train on what the `expected` switches leave out. Rows count by their `weight`.

    It begins afresh, as the layers of an earlier fit may have seen the rows that are now held out.
    """
    aside, best = examples.is_set_aside, _first_weights(networks)
    training, validation = (_Sampler(examples, expected, weight * part) for part in (~aside, aside))
    if not (training.is_empty or validation.is_empty):
        best = _trained(best, training, validation, report)
    return jax.tree.map(lambda array: np.asarray(array, np.float64), best.hidden)


def _trained(
    first: _NetworkWeights, training: _Sampler, validation: _Sampler, report: Callable[[], object]
) -> _NetworkWeights:
    held_out = jax.tree.map(lambda array: array[0], validation.batches(1, _VALIDATION_ROWS))
    progress = _TrainingState(first, first, _OPTIMIZER.init(first))
    best, least, best_round = first, float(held_out.expected), 0
    for number in range(1, _MOST_ROUNDS + 1):
        progress, loss = _round(
            progress,
            training.batches(_STEPS_IN_A_ROUND, _BATCH),
            held_out,
            np.float32(1 / training.switches),
        )
        report()
        if loss < least - _LEAST_GAIN / validation.switches:
            best, least, best_round = progress.mean, float(loss), number
        if number - best_round >= max(_PATIENCE, best_round // 2):
            break
    return best


def without_networks(model: Model) -> Model:
    terms = terms_of(model).items()
    return with_terms(model, {o: Sum(tuple(p for p in t.parts if p.is_product)) for o, t in terms})


class NetworkTraining:
    """The training of one transition's networks on a dataset. Its rows count as frames."""

    def __init__(self, bound: Bound, owner: Transition, data: Dataset) -> None:
        self.owner, self.term = owner, bound.model.rates[owner]
        self.networks = networks_in(self.term)
        self.others = Columns(without_networks(bound.model), (owner,)).centered(bound.samples)
        self.objective = regression_of(self.others, data)
        self.examples = _examples_of(self.networks, self.others, owner, data)

    def trained(
        self, coef: np.ndarray, weights: np.ndarray | None, report: Callable[[], object]
    ) -> Sum:
        """Return the trained term. `coef` is that of the `others`. `weights` are the groups'."""
        if self.examples is None:
            return self.term
        examples, design = self.examples
        expected = (
            examples.exposure * rate_and_log_derivative(self.others.model.link, design @ coef)[0]
        )
        weight = np.ones(len(expected)) if weights is None else weights[examples.group]
        layers = iter(_trained_layers(self.networks, examples, expected, weight, report))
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
        training = NetworkTraining(bound, owner, data)
        others = estimate(training.others, training.objective, Settings())
        return training.trained(others.coef, None, report)

    if not (owners := owners_of_networks(bound.model)):
        return bound
    with progress_bar("Training", None) as bar:
        terms = in_threads(trained, owners, bar.update, together=False)
    return bound._replace(model=with_terms(bound.model, dict(zip(owners, terms, strict=True))))


def without_intervals(posterior: Posterior, columns: Columns) -> Posterior:
    """Mark as uncalibrated the transitions that have a network, and any trainable parameters."""
    owners = owners_of_networks(columns.model)
    marked = columns.spread([slot.owner in owners for slot in columns.slots])
    if not marked.any():
        return posterior
    marked = np.pad(marked, (0, len(posterior.free) - columns.size), constant_values=True)
    return dataclasses.replace(posterior, uncalibrated=marked)
