"""How likely a switch was within the frames in which one happened."""

import functools
import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from ..._devices import accumulated, kernel_with, padded, send
from ..._model.model import Model, Transition, owner_of
from ..._model.term import flat_coef
from ..._rows.dataset import Chunk, Dataset
from ..._rows.summaries import BINS, Column, Histogram, with_column
from .design import Block, Design
from .kernels import Members, expected_and_slope

# The first chunks that hold a switch are enough to tell.
_SWITCHES_LOOKED_AT, _CHUNKS_LOOKED_AT = 4096, 16
_LARGEST_CHANCE = 32.0


class _Exit:
    """One way out of a state."""

    def __init__(self, model: Model, pair: Transition, data: Dataset) -> None:
        owner, _ = owner_of(model, pair)
        coef = flat_coef(model.rates[owner])
        self.pair, self.design = pair, Design(model, owner, data, 0 * coef)
        self.members = Members(send(padded(coef[:, None])), None)

    def seen_in(self, chunk: Chunk) -> tuple[Members, Block]:
        own = self.design.own_part(chunk._replace(tag=None))
        return self.members, self.design.block(self.pair, own)


@kernel_with(static=(0,))
def _add_chances(link: str, histogram: Histogram, exits: list[tuple[Members, Block]]) -> Histogram:
    """Each row's expected exits, weighted by those seen."""
    expected = sum(expected_and_slope(link, members, block)[0][:, 0] for members, block in exits)
    seen = jnp.stack([block.switches for _, block in exits]).sum(axis=0)
    axis = jnp.array([1.0, 0.0, BINS / _LARGEST_CHANCE])
    return with_column(histogram, axis, Column(jnp.asarray(expected), seen > 0, seen))


def _first_with_switches(data: Dataset, source: str) -> Iterator[Chunk]:
    """All of one shape, so that they compile one kernel."""
    entries, seen = data.entries(source), 0
    places = next((entry.places for entry in entries if len(entry.switched)), None)
    pairs = zip(entries, data.chunks(source), strict=True)
    suitable = (pair for pair in pairs if len(pair[0].switched) and pair[0].places == places)
    for entry, chunk in itertools.islice(suitable, _CHUNKS_LOOKED_AT):
        yield chunk
        if (seen := seen + len(entry.switched)) >= _SWITCHES_LOOKED_AT:
            return


def typical_exit_chance(model: Model, source: str, data: Dataset) -> float:
    """The median over switches of the exit rate times the frame's length. Zero without any."""
    exits = [_Exit(model, pair, data) for pair in model.transitions if pair[0] == source]
    chunks = ([way.seen_in(chunk) for way in exits] for chunk in _first_with_switches(data, source))
    add = functools.partial(_add_chances, model.link)
    histogram = accumulated(add, Histogram.empty(), chunks).pooled(data.processes)
    return float(histogram.quantiles(np.array(0.5))) if histogram.weight.any() else 0.0
