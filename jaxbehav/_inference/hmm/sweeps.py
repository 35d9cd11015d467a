"""The forward-backward algorithm over all the chunks of a fit, which sums their derivatives."""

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
from .derivatives import (
    ChainEtas,
    ChannelLayout,
    Design,
    RoughSums,
    ScoreParts,
    add_complete_information,
    add_gradient,
    add_missing_information,
    add_rough_sums,
    add_scores,
    add_totals,
    by_transition,
    chain_of,
    design_of,
    emission_derivatives,
    expected_scores,
    predictors,
    switch_limit_for,
    transition_derivatives,
)
from .parameters import distributions_of, flattened
from .row_probabilities import first_prediction, graph_of, shares_of, usable
from .series import Series

_CHUNKS_IN_FLIGHT, _BYTES_KEPT = 4, 40e6


def _as_usable(model: Model, dtype: type, series: Series) -> tuple[Series, Array]:
    """Also return what was lost: the time, and the number of each measurement."""
    kept = usable(model, series)
    masks = (jnp.isnan(kept.values[v]) & ~jnp.isnan(series.values[v]) for v in model._measured)
    lost = jnp.stack([(series.exposure - kept.exposure).sum(), *(mask.sum() for mask in masks)])
    values = {name: measured.astype(dtype) for name, measured in kept.values.items()}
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
        lost = np.zeros(1 + len(rivals[0]._measured))
        masks = [kernel_for(_as_usable, rival, dtype) for rival in rivals]
        for series, used in chunks:
            series, self.rows = upload(series), self.rows + used
            for mask in masks:
                series, masked = mask(series)
                lost += np.asarray(masked)
            self.numbers.append(self.store.add(series))
        self.lost = processes.total(lost)

    def __getitem__(self, number: int) -> Series:
        return next(self.store.chunks([number]))

    def only(self, numbers: list[int]) -> "Chunks":
        """Keep these chunks, each with the `weight` of those that it stands for."""
        other = copy.copy(self)
        other.numbers, other.weight = numbers, len(self.numbers) / max(len(numbers), 1)
        return other

    def total(self, in_this_process: ArrayLike) -> np.ndarray:
        return self.processes.total(self.weight * np.asarray(in_this_process))


class Channels:
    """The kernels of one model. Channels whose designs are equal get one between them."""

    def __init__(self, model: Model, shift: np.ndarray, dtype: type) -> None:
        flat, emissions = flattened(model), list(distributions_of(model))
        counts = tuple((model.states.index(s), len(d._parameters())) for _, s, d in emissions)
        self.layout, self.dtype = ChannelLayout(graph_of(model), counts), dtype
        self.limit = switch_limit_for(model)
        self.shares = list(map(jnp.asarray, shares_of(model)))
        self.variables = [variable for variable, _, _ in emissions]
        blank = [d._with(dict.fromkeys(d._parameters())) for _, _, d in emissions]
        self.emissions = [
            [kernel_for(emission_derivatives, d, order) for d in blank] for order in range(3)
        ]
        self._outlines, self._which, first = [], [], 0
        for owner, mirror in (owner_of(flat, key) for key in flat.transitions):
            term = Sum(tuple(evolve(part, coef=None) for part in flat.rates[owner].parts))
            size = sum(part.size for part in term.parts)
            self._which.append(self._number_of((term, mirror, shift[first : first + size])))
            first += size
        self._makers = [kernel_for(design_of, *outline, dtype) for outline in self._outlines]
        self._designs: dict[int, list[Design]] = {}
        self._room, self._one = room_for_cache() / 5, jnp.asarray(np.ones((1, 1, 1), dtype))

    def _number_of(self, outline: tuple) -> int:
        alike = (i for i, other in enumerate(self._outlines) if eqx.tree_equal(other, outline))
        if (number := next(alike, None)) is None:
            self._outlines.append(outline)
        return len(self._outlines) - 1 if number is None else number

    def designs(self, number: int, series: Series) -> list[Design]:
        """A chunk's designs are kept while there is room."""
        if (distinct := self._designs.get(number)) is None:
            pairs = zip(self._makers, self._outlines, strict=True)
            distinct = [
                make(series.scene, series.dwell) if outline[0].bases else self._one
                for make, outline in pairs
            ]
            self._room -= sum(design.nbytes for design in distinct)
            if self._room > 0:
                self._designs[number] = distinct
        return [distinct[which] for which in self._which]


class _Evaluated(NamedTuple):
    """A chunk at some coefficients. `emissions` has each log density, and then its derivatives."""

    series: Series
    designs: list[Design]
    etas_of_chain: ChainEtas
    emissions: list[list[Array]]
    chain: Chain

    @property
    def values(self) -> list[Array]:
        return list(self.series.values.values())


class InformationSums(NamedTuple):
    """The observed information is the `complete` one less the `missing` one."""

    gradient: np.ndarray
    complete: Float[np.ndarray, "size size"]
    missing: Float[np.ndarray, "size size"]
    switches: np.ndarray
    exposure: np.ndarray
    # This is the time in which the switches are too many to count.
    saturated: float


def _pause(count: int, latest: Array) -> None:
    """Bound the chunks that are under way, and let Ctrl-C through."""
    if (count + 1) % _CHUNKS_IN_FLIGHT == 0:
        latest.block_until_ready()


def _weights(factors: Array, tag: Array) -> Array:
    return factors[tag]


class ForwardSweep:
    """Making one runs the forward pass. `factors` weigh the measurements of each group of rows."""

    def __init__(
        self, channels: Channels, chunks: Chunks, coef: np.ndarray, factors: Array | None
    ) -> None:
        self.channels, self.chunks, self.layout = channels, chunks, channels.layout
        self.coef, self.factors, self.size = send(coef), factors, len(coef)
        # Chunks are kept while there is room. Of the others only the first prediction is.
        self._kept: dict[int, _Evaluated] = {}
        self._predicted, self._last, total, size = [], None, np.zeros(()), 0
        for count, number in enumerate(chunks.numbers):
            is_kept = count * size < _BYTES_KEPT
            chunk = self._chunk(number, order=int(is_kept))
            first = (
                first_prediction(chunk.series, chunks.dtype) if self._last is None else self._last
            )
            self._last, total, predicted = filter_chunk(first, total, chunk.chain)
            size = size or sum(leaf.nbytes for leaf in jax.tree.leaves(chunk))
            if is_kept:
                self._kept[number] = chunk
            self._predicted.append(
                predicted if count * predicted.nbytes < room_for_cache() / 5 else first
            )
            _pause(count, total)
        self.log_likelihood = float(chunks.total(np.asarray(total)))

    def _weight(self, series: Series) -> Array | np.ndarray:
        if self.factors is None:
            return _ones(len(series.fate), self.chunks.dtype)
        return kernel_for(_weights)(self.factors, series.tag)

    def _chunk(self, number: int, order: int) -> _Evaluated:
        series, channels = self.chunks[number], self.channels
        designs, weight = channels.designs(number, series), self._weight(series)
        of_chain, of_emissions = predictors(self.layout, self.coef, designs, series.timing)
        each = zip(channels.emissions[order], of_emissions, channels.variables, strict=True)
        emissions = [
            kernel(etas, series.values[variable], weight) for kernel, etas, variable in each
        ]
        log_fits = [emission[0] for emission in emissions]
        chain = chain_of(self.layout, of_chain, log_fits, series.timing, weight, channels.shares)
        return _Evaluated(series, designs, of_chain, emissions, chain)

    def _backwards(self, order: int) -> Iterator[tuple[_Evaluated, Smoothed]]:
        last, pairs = self._last, list(zip(self.chunks.numbers, self._predicted, strict=True))
        for count, (number, predicted) in enumerate(reversed(pairs)):
            chunk = (order == 1 and self._kept.get(number)) or self._chunk(number, order)
            if predicted.ndim == 2:
                predicted = filter_chunk(predicted, np.zeros(()), chunk.chain)[2]
            last, smoothed = smooth_chunk(predicted, last, chunk.chain)
            yield chunk, smoothed
            _pause(count, last)

    def _score_parts(self) -> Iterator[tuple[_Evaluated, ScoreParts]]:
        if not np.isfinite(self.log_likelihood):
            return
        for chunk, smoothed in self._backwards(order=1):
            given = self.layout.graph, chunk.series.timing, chunk.etas_of_chain, smoothed.pairs
            of_chain = expected_scores(*given)
            of_emissions = [emission[1] for emission in chunk.emissions]
            yield chunk, ScoreParts(chunk.designs, smoothed, of_chain, of_emissions)

    def gradient(self) -> np.ndarray:
        total = np.zeros(self.size)
        for _, parts in self._score_parts():
            total = add_gradient(self.layout, total, parts)
        return self.chunks.total(np.asarray(total))

    def scores(self, groups: int) -> Float[np.ndarray, "groups size"]:
        """Return the gradient of each group of this process."""
        total = np.zeros((padded_size(groups), self.size))
        for chunk, parts in self._score_parts():
            total = add_scores(self.layout, total, parts, chunk.series.tag)
        return np.asarray(total)[:groups]

    def rough_sums(self) -> RoughSums:
        shapes = self.size, (self.size, self.size), self.layout.graph.states, ()
        total = RoughSums(*map(np.zeros, shapes))  # pyright: ignore
        for chunk, parts in self._score_parts():
            total = add_rough_sums(self.layout, total, parts, chunk.series.timing, chunk.values)
        return RoughSums(*map(self.chunks.total, total))  # pyright: ignore

    def sums(self) -> InformationSums:
        layout, size, limit, saturated = self.layout, self.size, self.channels.limit, 0.0
        complete, totals = np.zeros((size, size)), np.zeros((2, size))
        ahead = np.zeros((size, *np.shape(self._last)), self.chunks.dtype)  # pyright: ignore
        missing = ahead, np.zeros(size), np.zeros_like(complete)
        for chunk, smoothed in self._backwards(order=2):
            given, designs = (layout.graph, chunk.series.timing, chunk.etas_of_chain), chunk.designs
            _, first, second = map(list, zip(*chunk.emissions, strict=True))
            scores, hessians = transition_derivatives(*given, smoothed.pairs)
            missing = add_missing_information(
                layout, missing, designs, smoothed, chunk.chain.routes, scores, first
            )
            complete = add_complete_information(
                layout, complete, designs, smoothed, hessians, second
            )
            counts, time = by_transition(*given, chunk.chain.transitions, smoothed.pairs, limit)
            totals = add_totals(layout, totals, designs, smoothed, counts, chunk.values)
            # These are the largest arrays, so few chunks may be under way.
            complete.block_until_ready()
            saturated += float(time)
        gradient, complete, half, totals = map(
            self.chunks.total, (missing[1], complete, missing[2], totals)
        )
        (switches, exposure), saturated = totals, float(self.chunks.total(saturated))
        return InformationSums(gradient, complete, half + half.T, switches, exposure, saturated)


@functools.cache
def _ones(count: int, dtype: type) -> Array | np.ndarray:
    return upload(np.ones(count, dtype))
