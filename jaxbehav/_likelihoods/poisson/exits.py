"""How likely a switch was within the frames in which one happened."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._devices import accumulated, padded
from ..._model.model import Model, Transition, owner_of
from ..._model.term import flat_coef
from ..._rows.dataset import Chunk, Dataset
from ..._rows.summaries import BINS, Column, Histogram, add_to_histogram
from . import kernels
from .design import Design
from .kernels import Members

# The first chunks that hold a switch are enough to tell.
_SWITCHES_LOOKED_AT, _CHUNKS_LOOKED_AT = 4096, 16
_LARGEST_CHANCE = 32.0


class _Exit:
    """One way out of a state."""

    def __init__(self, model: Model, pair: Transition, data: Dataset) -> None:
        owner, _ = owner_of(model, pair)
        coef = flat_coef(model.rates[owner])
        self.pair, self.link, self.design = pair, model.link, Design(model, owner, data, 0 * coef)
        self.members = Members(jax.device_put(padded(coef[:, None])), None)

    def counts(self, chunk: Chunk) -> Float[Array, "2 n"]:
        block = self.design.block(self.pair, self.design.own_part(chunk._replace(tag=None)))
        return kernels.counts(self.link, self.members, block)


@jax.jit
def _chances(counts: list[Float[Array, "2 n"]], chunk: Chunk) -> Column:
    """Each row's expected exits, weighted by those seen."""
    seen, expected = sum(counts[1:], counts[0])
    return Column(expected, chunk.real, seen)


def _first_with_switches(data: Dataset, source: str) -> Iterator[Chunk]:
    pairs, seen = zip(data.entries(source), data.chunks(source), strict=True), 0
    with_switches = (pair for pair in pairs if len(pair[0].switched))
    for entry, chunk in itertools.islice(with_switches, _CHUNKS_LOOKED_AT):
        yield chunk
        if (seen := seen + len(entry.switched)) >= _SWITCHES_LOOKED_AT:
            return


def typical_exit_chance(model: Model, source: str, data: Dataset) -> float:
    """The median over switches of the exit rate times the frame's length. Zero without any."""
    exits = [_Exit(model, pair, data) for pair in model.transitions if pair[0] == source]
    columns = (
        _chances([way.counts(chunk) for way in exits], chunk._replace(values=[], tag=None))
        for chunk in _first_with_switches(data, source)
    )
    add = functools.partial(add_to_histogram, np.array([1.0, 0.0, BINS / _LARGEST_CHANCE]))
    histogram = accumulated(add, Histogram.empty(), columns).pooled(data.processes)
    return float(histogram.quantiles(np.array(0.5))) if histogram.weight.any() else 0.0
