"""Results row by row for a hidden Markov model whose values are all known.

They are the probabilities of the states, the best path, drawn paths, and the forecast
pseudo-residuals (Zucchini, MacDonald and Langrock 2016), which say where each measurement falls in
its forecast from the rows before it.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._data.recording import Recording
from ..._data.tracks import Tracks
from ..._devices import Kernel, room_for_data, upload
from ..._errors import InputError
from ..._markov import forward_backward, paths
from ..._markov.forward_backward import Chain, Marginal, Marginals, Smoothed
from ..._model.animal import PROBABILITY
from ..._model.distribution import Distribution
from ..._model.kernels import kernel_for
from ..._model.model import Model
from ..._model.term import evolve
from ..._rows.chunks import Store, joined, taken
from ..._rows.in_time_order import rows_by_recording
from ..._rows.plan import require_fitted_levels
from ..._rows.rows import Cutting, recording_and_cell
from ...distributions import VonMises
from .parameters import distributions_of, evaluated, flattened
from .row_probabilities import first_prediction, markov_chain_of, usable
from .series import BEGINS, Series, chunks_of, series_of, usual_interval

# Rounding would send a residual past about 8 to infinity.
_LEAST_TAIL = 1e-15


@Kernel
def _forecast(predicted: Marginals, log_fit: Array) -> tuple[Array, Array, Array]:
    """Return the fields of `Forecast`, and the log-likelihood of each row."""
    predicted = predicted[..., :-1]
    filtered = forward_backward.filtered_from(predicted, log_fit)
    log_likelihoods = forward_backward.log_likelihoods(predicted, log_fit)
    return predicted.sum(axis=1), filtered.sum(axis=1), log_likelihoods


def _smoothed(first: Marginal, last: Marginal, chain: Chain) -> tuple[Marginal, Smoothed]:
    predicted = forward_backward.filter_chunk(first, np.zeros(()), chain)[2]
    return forward_backward.smooth_chunk(predicted, last, chain)


@Kernel
def _drawn(
    last: Array, kernel: Array, routes: forward_backward.Routes | None, key: PRNGKeyArray
) -> tuple[Array, Array]:
    uniform = jax.random.uniform(key, kernel.shape[-1:])
    return paths.sample_backward.function(last, kernel, routes, uniform)


class Forecast(NamedTuple):
    """The states' probabilities at each row, given the rows before it, and given that one too."""

    predicted: Float[np.ndarray, "states n"]
    filtered: Float[np.ndarray, "states n"]


class Passes:
    """Passes over whole tracks. Results leave out the padding, and the empty row before a track."""

    def __init__(self, model: Model, cutting: Cutting, length: int) -> None:
        self.model = evolve(model, motion={}, on_entry={}, arena=None, time_unit=None)
        self.cutting = dataclasses.replace(cutting.again(), tagger=recording_and_cell)
        self._store, self._real, places = Store[Series](room_for_data()), [], []
        terms = flattened(model)
        for series, used in chunks_of(series_of(model, self.cutting), length):
            require_fitted_levels(terms, series.scene)
            self._real.append((np.arange(length) < used) & (np.asarray(series.fate) != BEGINS))
            places.append(np.asarray(series.tag)[:, self._real[-1]])
            self._store.add(upload(evolve(series, tag=None)))
        if not places:
            raise InputError("These tracks have no row with a measurement or a label.")
        # Each row's recording and cell.
        self.number, self.cell = joined(places)
        self._first = first_prediction(next(self.chunks()))
        self._chain_of = kernel_for(markov_chain_of, self.model)

    def chunks(self) -> Iterator[Series]:
        return self._store.chunks(range(len(self._store)))

    def real_rows(self, by_chunk: Sequence) -> np.ndarray:
        pairs = zip(jax.device_get(by_chunk), self._real, strict=True)
        return joined([taken(rows, real) for rows, real in pairs])

    def _refuse(self, row: int) -> None:
        recording = self.cutting.tracks.recordings[int(self.number[row])]
        frame, animal = divmod(int(self.cell[row]), len(recording.animals))
        raise InputError(
            f"The model makes row {frame} of recording {recording.name!r} impossible, given those "
            f"before it: animal {recording.animals[animal]!r}, time {recording.time[frame]:.12g}. "
            "Its label or its value has no chance in any state that can be reached. Check that "
            "row, the transitions, initial=, and any chance that was given as 0."
        )

    def _chain(self, number: int) -> Chain:
        return self._chain_of(next(self._store.chunks([number])))

    @functools.cached_property
    def _forward(self) -> tuple[list[Marginal], Forecast]:
        """The prediction before each chunk and after the last, and the forecast of each row."""
        firsts, by_chunk = [jnp.asarray(self._first)], []
        for chain in map(self._chain_of, self.chunks()):
            last, _, predicted = forward_backward.filter_chunk(firsts[-1], np.zeros(()), chain)
            firsts.append(last)
            by_chunk.append(jax.device_get(_forecast(predicted, chain.log_fit)))
        predicted, filtered, log_likelihoods = self.real_rows(by_chunk)
        if not np.isfinite(log_likelihoods).all():
            self._refuse(int(np.argmin(np.isfinite(log_likelihoods))))
        return firsts, Forecast(predicted, filtered)

    def forecast(self) -> Forecast:
        return self._forward[1]

    def smoothed(self) -> Float[np.ndarray, "states n"]:
        (*firsts, last), by_chunk = self._forward[0], []
        for number, first in reversed(list(enumerate(firsts))):
            last, smoothed = _smoothed(first, last, self._chain(number))
            by_chunk.append(np.asarray(smoothed.states).sum(axis=1))
        return self.real_rows(by_chunk[::-1])

    def drawn_path(self, key: PRNGKeyArray) -> Int[np.ndarray, " n"]:
        (*firsts, last), by_chunk = self._forward[0], []
        keys = jax.random.split(key, len(firsts) + 1)
        place = jax.random.categorical(keys[-1], jnp.log(last).ravel())
        for number, first in reversed(list(enumerate(firsts))):
            chain = self._chain(number)
            kernel = _smoothed(first, last, chain)[1].backward_kernel
            place, path = _drawn(place, kernel, chain.routes, keys[number])
            by_chunk.append(np.asarray(path) // first.shape[1])
        return self.real_rows(by_chunk[::-1])

    def best_path(self) -> Int[np.ndarray, " n"]:
        """Each chunk's pointers are worked out again on the way back, to save their memory."""
        firsts, by_chunk = [jnp.log(self._forward[0][0])], []
        for chain in map(self._chain_of, self.chunks()):
            firsts.append(paths.viterbi(firsts[-1], chain)[0])
        place = jnp.argmax(firsts.pop())
        for number, first in reversed(list(enumerate(firsts))):
            place, path = paths.backtrack(place, paths.viterbi(first, self._chain(number))[1])
            by_chunk.append(np.asarray(path) // first.shape[1])
        return self.real_rows(by_chunk[::-1])

    def by_recording(self) -> Iterator[tuple[Recording, slice]]:
        recordings = self.cutting.tracks.recordings
        return zip(recordings, rows_by_recording(self.number, len(recordings)), strict=True)

    def track_numbers(self) -> Int[np.ndarray, " n"]:
        """Give each row a number that only the rows of its animal and recording share."""
        each = [self.cell[rows] % len(recording.animals) for recording, rows in self.by_recording()]
        is_new = (np.diff(np.concatenate(each), prepend=0) != 0) | (
            np.diff(self.number, prepend=0) != 0
        )
        return np.cumsum(is_new)

    def as_grids(self, values: Float[np.ndarray, "kinds n"]) -> Iterator[np.ndarray]:
        """Yield the values of each recording, as kinds × rows × animals.

        A row that was left out has the values of the one before it, if that is no longer ago than
        is usual. Otherwise it has NaN.
        """
        for recording, rows in self.by_recording():
            index = _held(recording, self.cell[rows], usual_interval(self.model, recording))
            padded = np.concatenate([values[:, rows], np.full((len(values), 1), np.nan)], axis=1)
            yield padded[:, index]

    def with_filtered_probabilities(self) -> Tracks:
        grids, states = self.as_grids(self.forecast().filtered), self.model.states
        return self.cutting.tracks._map(
            lambda recording: _with_probabilities(recording, states, next(grids))
        )


def _held(recording: Recording, cells: np.ndarray, usual: float) -> np.ndarray:
    """For each cell of the recording, find which of these stands for it, or else -1."""
    index, time, count = np.full(recording.state.shape, -1), recording.time, len(recording.animals)
    index.ravel()[cells] = np.arange(len(cells))
    # The cells of one animal are in the order of time, so the greatest so far is the latest.
    index, cell_time = np.maximum.accumulate(index, axis=0), time[cells // count]
    is_recent = time[:, None] - np.r_[cell_time, -np.inf][index] <= 1.25 * usual
    is_present = True if recording.present is None else recording.present
    return np.where(is_recent & is_present, index, -1)


def _with_probabilities(recording: Recording, states: Sequence[str], grids: Iterable) -> Recording:
    probabilities = {PROBABILITY + state: grid for state, grid in zip(states, grids, strict=True)}
    return recording.replace(variables={**recording.variables, **probabilities})


def with_equal_probabilities(tracks: Tracks) -> Tracks:
    def changed(recording: Recording) -> Recording:
        equal = np.broadcast_to(1 / len(tracks.states), recording.state.shape)
        return _with_probabilities(recording, tracks.states, [equal] * len(tracks.states))

    return tracks._map_lazily(changed)


def _at_rows(model: Model, series: Series) -> tuple[dict[str, Array], list[dict[str, Array]]]:
    distributions = evaluated([each for _, _, each in distributions_of(model)], series.scene)
    rows = lambda value: jnp.broadcast_to(value, series.fate.shape)  # noqa: E731
    return usable(model, series).values, [
        jax.tree.map(rows, distribution._parameters()) for distribution in distributions
    ]


def distributions_at_rows(
    passes: Passes,
) -> Iterator[tuple[str, np.ndarray, np.ndarray, list[Distribution]]]:
    """Yield each variable, which rows have it, its values there, and each state's distribution."""
    model, at_rows = passes.model, kernel_for(_at_rows, passes.model)
    values, parameters = passes.real_rows([at_rows(series) for series in passes.chunks()])
    distributions = list(zip(distributions_of(model), parameters, strict=True))
    for variable in model._measured:
        seen = ~np.isnan(values[variable])
        by_state = [
            distribution._with({name: rows[seen] for name, rows in at_each.items()})
            for (measured, _, distribution), at_each in distributions
            if measured == variable
        ]
        yield variable, seen, values[variable][seen], by_state


def _with_reversals_spread(below: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A turn of exactly π, as whole pixels give, is at both ends of the range. It is no outlier."""
    is_reversal = np.abs(below - 0.5) > 0.5 - 1e-9
    return np.where(is_reversal, (share - 0.5) * is_reversal.mean() % 1, below)


def pseudo_residuals(passes: Passes) -> dict[str, Float[np.ndarray, " n"]]:
    """A value with a probability mass, such as a count, is spread at random over that mass."""
    predicted, random, residuals = passes.forecast().predicted, np.random.default_rng(0), {}
    for variable, seen, values, distributions in distributions_at_rows(passes):
        share = random.random(len(values))
        ends = (
            np.array([distribution._below(values), distribution.cdf(values)])
            for distribution in distributions
        )
        below = sum(
            p[seen] * (low + share * (high - low))
            for p, (low, high) in zip(predicted, ends, strict=True)
        )
        if isinstance(distributions[0], VonMises):
            below = _with_reversals_spread(np.asarray(below), share)
        residuals[variable] = np.full(len(seen), np.nan)
        residuals[variable][seen] = scipy.special.ndtri(
            np.clip(below, _LEAST_TAIL, 1 - _LEAST_TAIL)
        )
    return residuals
