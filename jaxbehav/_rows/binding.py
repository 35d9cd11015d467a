"""Bind a model to data: find its transitions, and place its edges, knots and levels.

Each covariate is summarised on the device, by its extremes and the quantiles of a fine histogram,
or by its distinct values. `bind` then places each basis on the summary of its covariate.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._devices import Kernel, accumulated, kernel_with, send
from .._errors import InputError
from .._model.bases import Linear, Tiles
from .._model.categories import IDENTITIES, CategoricalBasis
from .._model.model import Model, Transition, sharers, terms_of, with_terms
from .._model.term import Basis, CovariateSample, evolve, placed
from .._processes import Processes
from .dataset import Dataset
from .plan import level_names

BINS = 1 << 15
_SECTIONS, _ENOUGH_ROWS = 32, 150_000
_SHARES = np.linspace(0, 1, 201)
_MOST_LEVELS, _MOST_FRACTIONAL_LEVELS = 100_000, 500
# A prime, so that the bits of round numbers fall into different slots.
_SLOTS = 8191
_HUGE = np.finfo(np.float64).max

# A source state, and the sign that the covariate has there.
SignedState = tuple[str, float]
Summary = TypeVar("Summary")


class CovariateRows(NamedTuple):
    """One covariate in one chunk."""

    value: Float[Array, "*places n"]
    real: Bool[Array, " n"]
    weight: Float[Array, " n"]

    @property
    def present(self) -> Bool[Array, "*places n"]:
        return jnp.broadcast_to(self.real, self.value.shape) & ~jnp.isnan(self.value)


class Histogram(NamedTuple):
    """Each bin has its total weight, and its least value."""

    weight: Float[np.ndarray, " bins"]
    least: Float[np.ndarray, " bins"]

    @classmethod
    def empty(cls) -> "Histogram":
        return cls(np.zeros(BINS + 1), np.full(BINS + 1, np.inf))

    def pooled(self, processes: Processes) -> "Histogram":
        return Histogram(processes.total(self.weight), np.min(processes.each(self.least), axis=0))

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        below = self.weight.cumsum()
        return self.least[np.searchsorted(below, shares * below[-1] * (1 + 1e-6))]


def _covariate_rows(data: Dataset, index: int, source: str) -> Iterator[CovariateRows]:
    for chunk in data.chunks(source, [index]):
        yield CovariateRows(chunk.values[index], chunk.real, chunk.exposure)


def _remembered(data: Dataset, key: tuple, find: Callable[[], Summary]) -> Summary:
    if key not in data.summaries:
        data.summaries[key] = find()
    return cast(Summary, data.summaries[key])


@Kernel
def _widen(bounds: Float[Array, "3"], rows: CovariateRows) -> Float[Array, "3"]:
    """Update three maxima: of the finite values negated, of the finite values, and of all sizes."""
    value, finite = rows.value, rows.present & jnp.isfinite(rows.value)
    candidates = (finite, -value), (finite, value), (rows.present, jnp.abs(value))
    greatest = [jnp.where(counts, number, -jnp.inf).max() for counts, number in candidates]
    return jnp.maximum(bounds, jnp.stack(greatest))


def _extremes(data: Dataset, basis: Basis, uses: list[SignedState]) -> tuple[float, float]:
    """Return the least and the greatest finite value, or NaN if there is none."""
    index, ends = data.index(basis), [np.nan]
    for source, sign in uses:
        chunks = _covariate_rows(data, index, source)
        find = functools.partial(accumulated, _widen, np.full(3, -np.inf), chunks)
        negated_low, high, size = _remembered(data, ("extremes", index, source), find)
        if size == np.inf and isinstance(basis, Linear):
            raise InputError(
                f"{basis!r} is infinite in state {source!r}. In camera frames dwell starts "
                "at 0, so a logarithm needs an offset, such as half a frame."
            )
        if high > -np.inf:
            ends += [-sign * negated_low, sign * high]
    ends = data.processes.joined(np.array(ends))
    return np.fmin.reduce(ends), np.fmax.reduce(ends)


def with_values(histogram: Histogram, axis: Float[Array, "3"], rows: CovariateRows) -> Histogram:
    """`axis` is the values' sign, where the first bin is, and the number of bins in a unit."""
    sign, low, scale = axis
    value = sign * rows.value
    # The offset keeps round numbers away from the edges of the bins.
    place = jnp.minimum((value - low) * scale + 0.37, BINS).astype(jnp.int32)
    place = jnp.where(rows.present & jnp.isfinite(value), place, BINS + 1)
    weight = jnp.broadcast_to(rows.weight, value.shape)
    return Histogram(
        histogram.weight.at[place].add(weight, mode="drop", wrap_negative_indices=False),  # pyright: ignore
        histogram.least.at[place].min(value, mode="drop", wrap_negative_indices=False),  # pyright: ignore
    )


@kernel_with(donated=(2,))
def _add_to_histogram(
    axis: Array, count: Array, histogram: Histogram, rows: CovariateRows
) -> Histogram:
    """Add the first `count` of the chunk's `_SECTIONS` equal sections."""
    length = len(rows.real) // _SECTIONS

    def add(section: Array, histogram: Histogram) -> Histogram:
        cut = (jax.lax.dynamic_slice_in_dim(array, section * length, length, -1) for array in rows)
        return with_values(histogram, axis, CovariateRows(*cut))

    return jax.lax.fori_loop(0, count, add, histogram)


def _sections_to_read(data: Dataset, basis: Basis, uses: list[SignedState]) -> int:
    """A basis that is placed already needs its quantiles only for notes and plots."""
    rows = sum(data.count(source) for source, _ in uses)
    return min(_SECTIONS, -(-_SECTIONS * _ENOUGH_ROWS // rows)) if basis.is_placed else _SECTIONS


def _quantiles(data: Dataset, basis: Basis, uses: list[SignedState]) -> CovariateSample | None:
    """Quantiles by time, with the exact extremes. The switches play no part.

    They come from a fine histogram, so knots do not depend on the order or division of the data.
    """
    low, high = _extremes(data, basis, uses)
    if np.isnan(low):
        return None
    histogram, sections = Histogram.empty(), _sections_to_read(data, basis, uses)
    for source, sign in uses:
        axis = np.array([sign, low, BINS / (high - low or 1.0)])
        add = functools.partial(_add_to_histogram, *send((axis, np.array(sections))))
        chunks = _covariate_rows(data, data.index(basis), source)
        histogram = accumulated(add, histogram, chunks)
    inner = histogram.pooled(data.processes).quantiles(_SHARES[1:-1])
    return CovariateSample(np.clip([low, *inner, high], low, high))


@kernel_with(donated=(1,), scatters=True)
def _next_in_each_slot(
    last: Float[Array, " slots"], least: Float[Array, " slots"], rows: CovariateRows
) -> Float[Array, " slots"]:
    """Hash values into slots by their bits, and find in each the least that is above `last`."""
    value = jnp.clip(rows.value, -_HUGE, _HUGE)
    slot = jax.lax.bitcast_convert_type(value, jnp.uint64) % _SLOTS
    return least.at[slot].min(jnp.where(rows.present & (value > last[slot]), value, jnp.inf))


def _require_few_levels(basis: CategoricalBasis, values: np.ndarray) -> None:
    is_continuous = len(values) > _MOST_FRACTIONAL_LEVELS and (values % 1).any()
    if is_continuous or len(values) > _MOST_LEVELS:
        raise InputError(
            f"{basis!r} would have {len(values):,} levels or more. For a continuous covariate, use "
            "jb.Tiles or jb.Spline."
        )


def _distinct(data: Dataset, basis: CategoricalBasis, source: str) -> np.ndarray:
    values, last = np.empty(0), np.full(_SLOTS, -np.inf)
    while data.entries(source):
        add = functools.partial(_next_in_each_slot, send(last))
        chunks = _covariate_rows(data, data.index(basis), source)
        last = accumulated(add, np.full(_SLOTS, np.inf), chunks)
        if np.isinf(last).all():
            break
        values = np.union1d(values, last[np.isfinite(last)])
        _require_few_levels(basis, values)
    return np.where(np.abs(values) == _HUGE, np.copysign(np.inf, values), values)


def distinct_values(data: Dataset, basis: CategoricalBasis, sources: tuple[str, ...]) -> np.ndarray:
    """Return the raw values of a category in these states, in this process."""
    by_source = [
        _remembered(
            data,
            ("levels", data.index(basis), source),
            functools.partial(_distinct, data, basis, source),
        )
        for source in sources
    ]
    return np.unique(np.concatenate(by_source))


class Bound(NamedTuple):
    """A model with nothing left open, and what the data showed of each of its covariates."""

    model: Model
    samples: dict[Transition, dict[str, CovariateSample]]


def _levels(data: Dataset, basis: CategoricalBasis) -> CovariateSample:
    raw = distinct_values(data, basis, data.names.states)
    _require_few_levels(basis, raw)
    coded = dict(data.names.levels).get(basis.field)
    if coded is None:
        everywhere = np.unique(data.processes.joined(raw))
        return CovariateSample(np.zeros(2), tuple(level_names(basis, data.names, everywhere)))
    shared = data.processes.share(level_names(basis, data.names, raw))
    seen = dict.fromkeys(name for names in shared for name in names)
    order = seen if basis.field in IDENTITIES else dict.fromkeys((*coded, *seen))
    return CovariateSample(np.zeros(2), tuple(name for name in order if name in seen))


def _sample(data: Dataset, basis: Basis, uses: list[SignedState]) -> CovariateSample:
    """Summarise the covariate in these states, or in all of them if it has no value in these."""
    index = data.index(basis)
    if isinstance(basis, CategoricalBasis):
        return _remembered(data, ("all levels", index), lambda: _levels(data, basis))
    key = "quantiles", index, tuple(uses), isinstance(basis, Linear), basis.is_placed
    if sample := _remembered(data, key, lambda: _quantiles(data, basis, uses)):
        return sample
    everywhere = [(state, 1.0) for state in data.names.states]
    if uses == everywhere:
        raise InputError(
            f"{basis!r} has no value anywhere in these tracks. A pair covariate needs "
            "recordings with two or more animals, within its cutoff."
        )
    return _sample(data, basis, everywhere)


def _uses(model: Model, owner: Transition, basis: Basis) -> list[SignedState]:
    shared = sharers(model, owner)
    return sorted(
        {(source, -1.0 if basis.key in mirror else 1.0) for (source, _), mirror in shared}
    )


def _sample_to_place_on(data: Dataset, basis: Basis, uses: list[SignedState]) -> CovariateSample:
    """Smooth terms are placed on the time in their source state; tiles and levels on all of it."""
    in_source = _sample(data, basis, uses)
    is_constant = in_source.quantiles[0] == in_source.quantiles[-1]
    if basis.is_placed or not (isinstance(basis, Tiles) or is_constant):
        return in_source
    signs = sorted({sign for _, sign in uses})
    return _sample(data, basis, [(state, sign) for sign in signs for state in data.names.states])


def with_transitions(model: Model, transitions: list[Transition]) -> Model:
    if isinstance(model.rates, Mapping):
        return model
    rates = dict.fromkeys(transitions, model.rates)
    return evolve(model, rates=rates, transitions=tuple(rates))


def bind(model: Model, data: Dataset) -> Bound:
    """Take from the data the transitions, edges, knots and levels that the model left open."""
    model = with_transitions(model, data.totals.transitions(data.names))
    terms, samples = {}, {}
    for owner, term in terms_of(model).items():
        uses = {basis.key: _uses(model, owner, basis) for basis in term.bases}
        samples[owner] = {b.key: _sample(data, b, uses[b.key]) for b in term.bases}
        terms[owner] = placed(term, lambda b, uses=uses: _sample_to_place_on(data, b, uses[b.key]))
    unit = data.tracks.time_unit or model.time_unit
    return Bound(evolve(with_terms(model, terms), time_unit=unit), samples)
