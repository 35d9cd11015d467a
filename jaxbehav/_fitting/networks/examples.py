"""The rows that a transition's networks learn from, on the host."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Bool, Float, Int

from ..._likelihoods.columns import Columns
from ..._likelihoods.poisson.matrices import values_at
from ..._model.model import Transition, sharers
from ..._model.network import Network
from ..._rows.chunks import joined, taken
from ..._rows.dataset import Chunk, Dataset, joined_chunks
from ..predict import design_rows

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
