"""Adam on minibatches, stopped when the rows that were set aside are predicted no better.

The loss for each switch is minus the mean log rate at the switches, plus the mean rate over time
times the time that a switch takes. So half of a minibatch is switches, however rare they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..._devices import Kernel
from ..._model.network import Layers, Network, first_layers, summed_units
from ..._rows.chunks import taken
from .examples import Examples, Inputs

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
