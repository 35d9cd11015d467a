"""Sweeps over all the chunks of a fit: one forward, and then any that go back."""

import copy
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._devices import padded_size, room_for_cache, room_for_data, send, upload
from ..._markov.forward_backward import Chain, Smoothed, filter_chunk, smooth_chunk
from ..._model.kernels import kernel_for
from ..._model.model import Model, owner_of
from ..._model.term import Sum, evolve
from ..._processes import Processes
from ..._rows.chunks import Filled, Store
from . import kernels
from .kernels import Design, Layout, Moving, RoughSums, Slopes
from .parameters import distributions_of, flattened
from .row_probabilities import first_belief, usable
from .series import Series
from .transition import graph_of, shares_of

_CHUNKS_IN_FLIGHT, _BYTES_KEPT = 4, 40e6


def _as_usable(model: Model, dtype: type, series: Series) -> tuple[Series, Array]:
    """Also what was lost: the time, and the number of each measurement."""
    kept = usable(model, series)
    lost = (jnp.isnan(kept.values[v]) & ~jnp.isnan(series.values[v]) for v in model._measured)
    lost = jnp.stack([(series.exposure - kept.exposure).sum(), *(own.sum() for own in lost)])
    values = {name: own.astype(dtype) for name, own in kept.values.items()}
    return evolve(kept, exposure=kept.exposure.astype(dtype), values=values), lost


class Chunks:
    """The rows on the device, in order. What lacks a covariate of any of the rivals is masked."""

    def __init__(
        self,
        chunks: Iterable[Filled[Series]],
        rivals: Sequence[Model],
        dtype: type,
        processes: Processes,
    ) -> None:
        self.store, self.processes, self.dtype = Store[Series](room_for_data()), processes, dtype
        self.rows, self.numbers, self.weight = 0, [], 1.0
        lost, masks = (
            np.zeros(1 + len(rivals[0]._measured)),
            [kernel_for(_as_usable, own, dtype) for own in rivals],
        )
        for series, used in chunks:
            series, self.rows = upload(series), self.rows + used
            for mask in masks:
                series, own = mask(series)
                lost += np.asarray(own)
            self.numbers.append(self.store.add(series))
        self.lost = processes.total(lost)

    def __getitem__(self, number: int) -> Series:
        return next(self.store.chunks([number]))

    def only(self, numbers: list[int]) -> "Chunks":
        """Each has the `weight` of those that it stands for."""
        other = copy.copy(self)
        other.numbers, other.weight = numbers, len(self.numbers) / max(len(numbers), 1)
        return other

    def total(self, own: ArrayLike) -> np.ndarray:
        return self.processes.total(self.weight * np.asarray(own))


class Channels:
    """The kernels of one model. Channels whose designs are equal get one between them."""

    def __init__(self, model: Model, shift: np.ndarray, dtype: type) -> None:
        flat, laws = flattened(model), list(distributions_of(model))
        counts = tuple(
            (model.states.index(state), len(law._parameters())) for _, state, law in laws
        )
        self.layout, self.dtype = Layout(graph_of(model), counts), dtype
        self.limit, self.shares = kernels.limit_for(model), list(map(jnp.asarray, shares_of(model)))
        self.variables = [variable for variable, _, _ in laws]
        blank = [law._with(dict.fromkeys(law._parameters())) for _, _, law in laws]
        self.laws = [
            [kernel_for(kernels.measured, law, order) for law in blank] for order in range(3)
        ]
        self._outlines, self._which, first = [], [], 0
        for owner, mirror in (owner_of(flat, key) for key in flat.transitions):
            term = Sum(tuple(evolve(part, coef=None) for part in flat.rates[owner].parts))
            size = sum(part.size for part in term.parts)
            self._which.append(self._number_of((term, mirror, shift[first : first + size])))
            first += size
        self._makers = [kernel_for(kernels.design_of, *own, dtype) for own in self._outlines]
        self._designs: dict[int, list[Design]] = {}
        self._room, self._one = room_for_cache() / 5, jnp.asarray(np.ones((1, 1, 1), dtype))

    def _number_of(self, outline: tuple) -> int:
        alike = (i for i, own in enumerate(self._outlines) if eqx.tree_equal(own, outline))
        if (number := next(alike, None)) is None:
            self._outlines.append(outline)
        return len(self._outlines) - 1 if number is None else number

    def designs(self, number: int, series: Series) -> list[Design]:
        """They are kept while there is room."""
        if (found := self._designs.get(number)) is None:
            pairs = zip(self._makers, self._outlines, strict=True)
            found = [
                make(series.scene, series.dwell) if own[0].bases else self._one
                for make, own in pairs
            ]
            self._room -= sum(design.nbytes for design in found)
            if self._room > 0:
                self._designs[number] = found
        return [found[which] for which in self._which]


class _Chunk(NamedTuple):
    """At some coefficients. `laws` has each one's log density, and then its derivatives."""

    series: Series
    designs: list[Design]
    moving: Moving
    laws: list[list[Array]]
    chain: Chain

    @property
    def values(self) -> list[Array]:
        return list(self.series.values.values())


class Sums(NamedTuple):
    gradient: np.ndarray
    with_known_states: Float[np.ndarray, "size size"]
    # What is lost of that, because the states are hidden.
    lost: Float[np.ndarray, "size size"]
    switches: np.ndarray
    exposure: np.ndarray
    # The time in which the switches are too many to count.
    blurred: float


def _pause(count: int, latest: Array) -> None:
    """It bounds the chunks that are under way, and lets Ctrl-C through."""
    if (count + 1) % _CHUNKS_IN_FLIGHT == 0:
        latest.block_until_ready()


def _weights(factors: Array, tag: Array) -> Array:
    return factors[tag]


class Sweep:
    """The forward sweep is made at once. `factors` weigh the measurements of each group of rows."""

    def __init__(
        self, channels: Channels, chunks: Chunks, coef: np.ndarray, factors: Array | None
    ) -> None:
        self.channels, self.chunks, self.layout = channels, chunks, channels.layout
        self.coef, self.factors, self.size = send(coef), factors, len(coef)
        # By chunk, while there is room. Otherwise only the belief at its first row is kept.
        self._kept: dict[int, _Chunk] = {}
        self._beliefs, self._last, total, size = [], None, np.zeros(()), 0
        for count, number in enumerate(chunks.numbers):
            is_kept = count * size < _BYTES_KEPT
            chunk = self._chunk(number, order=int(is_kept))
            first = first_belief(chunk.series, chunks.dtype) if self._last is None else self._last
            self._last, total, predicted = filter_chunk(first, total, chunk.chain)
            size = size or sum(leaf.nbytes for leaf in jax.tree.leaves(chunk))
            self._kept |= {number: chunk} if is_kept else {}
            self._beliefs.append(
                predicted if count * predicted.nbytes < room_for_cache() / 5 else first
            )
            _pause(count, total)
        self.log_likelihood = float(chunks.total(np.asarray(total)))

    def _weight(self, series: Series) -> Array | np.ndarray:
        if self.factors is None:
            return _ones(len(series.fate), self.chunks.dtype)
        return kernel_for(_weights)(self.factors, series.tag)

    def _chunk(self, number: int, order: int) -> _Chunk:
        series = self.chunks[number]
        designs, weight, timing = (
            self.channels.designs(number, series),
            self._weight(series),
            series.timing,
        )
        moving, etas = kernels.predictors(self.layout, self.coef, designs, timing)
        each = zip(self.channels.laws[order], etas, self.channels.variables, strict=True)
        laws = [measured(own, series.values[variable], weight) for measured, own, variable in each]
        fits, shares = [law[0] for law in laws], self.channels.shares
        chain = kernels.chain_of(self.layout, moving, fits, timing, weight, shares)
        return _Chunk(series, designs, moving, laws, chain)

    def _backwards(self, order: int) -> Iterator[tuple[_Chunk, Smoothed]]:
        last, pairs = self._last, list(zip(self.chunks.numbers, self._beliefs, strict=True))
        for count, (number, belief) in enumerate(reversed(pairs)):
            chunk = (order == 1 and self._kept.get(number)) or self._chunk(number, order)
            if belief.ndim == 2:
                belief = filter_chunk(belief, np.zeros(()), chunk.chain)[2]
            last, smoothed = smooth_chunk(belief, last, chunk.chain)
            yield chunk, smoothed
            _pause(count, last)

    def _slopes(self) -> Iterator[tuple[_Chunk, Slopes]]:
        for chunk, smoothed in self._backwards(order=1) if np.isfinite(self.log_likelihood) else ():
            given = self.layout.graph, chunk.series.timing, chunk.moving, smoothed.pairs
            laws = [law[1] for law in chunk.laws]
            yield chunk, Slopes(chunk.designs, smoothed, kernels.expected_slopes(*given), laws)

    def gradient(self) -> np.ndarray:
        total = np.zeros(self.size)
        for _, slopes in self._slopes():
            total = kernels.add_gradient(self.layout, total, slopes)
        return self.chunks.total(np.asarray(total))

    def scores(self, groups: int) -> Float[np.ndarray, "groups size"]:
        """Of this process's groups."""
        total = np.zeros((padded_size(groups), self.size))
        for chunk, slopes in self._slopes():
            total = kernels.add_scores(self.layout, total, slopes, chunk.series.tag)
        return np.asarray(total)[:groups]

    def rough_sums(self) -> RoughSums:
        shapes = self.size, (self.size, self.size), self.layout.graph.states, ()
        total = RoughSums(*map(np.zeros, shapes))  # pyright: ignore
        for chunk, slopes in self._slopes():
            total = kernels.add_rough_sums(
                self.layout, total, slopes, chunk.series.timing, chunk.values
            )
        return RoughSums(*map(self.chunks.total, total))  # pyright: ignore

    def sums(self) -> Sums:
        layout, size, limit, blurred = self.layout, self.size, self.channels.limit, 0.0
        known, totals = np.zeros((size, size)), np.zeros((2, size))
        ahead = np.zeros((size, *np.shape(self._last)), self.chunks.dtype)  # pyright: ignore
        lost = ahead, np.zeros(size), np.zeros_like(known)
        for chunk, smoothed in self._backwards(order=2):
            given, designs = (layout.graph, chunk.series.timing, chunk.moving), chunk.designs
            _, first, second = map(list, zip(*chunk.laws, strict=True))
            slopes, bends = kernels.slopes_and_bends(*given, smoothed.pairs)
            slopes = kernels.slopes_of_ways(layout, designs, slopes, first)
            lost = kernels.lost_information(slopes, smoothed, chunk.chain.routes, lost)
            known = kernels.add_known_information(layout, known, designs, smoothed, bends, second)
            own, time = kernels.by_transition(
                *given, chunk.chain.transitions, smoothed.pairs, limit
            )
            totals = kernels.add_totals(layout, totals, designs, smoothed, own, chunk.values)
            # These are the largest arrays, so few chunks may be under way.
            known.block_until_ready()
            blurred += float(time)
        gradient, known, half, totals = map(self.chunks.total, (lost[1], known, lost[2], totals))
        (switches, exposure), blurred = totals, float(self.chunks.total(blurred))
        return Sums(gradient, known, half + half.T, switches, exposure, blurred)


@functools.cache
def _ones(count: int, dtype: type) -> Array | np.ndarray:
    return upload(np.ones(count, dtype))
