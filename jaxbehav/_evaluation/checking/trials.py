"""What a fit expected at each row of some tracks, next to what happened there."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..._data.recording import Recording, gap_limit
from ..._data.tracks import Tracks
from ..._inference.labeled.frames import Frames
from ..._inference.likelihood import Likelihood, likelihood_named
from ..._inference.result import Fit
from ..._model.animal import Names, Reads
from ..._model.bases import Linear
from ..._model.design import rate_and_slope
from ..._model.model import Model, Transition, owner_of
from ..._model.term import Basis
from ..._regression.autodiff import RowObjective
from ..._regression.columns import Columns, is_random
from ..._regression.posterior import Posterior
from ..._regression.prediction import design_rows, posterior_of
from ..._regression.sparse_design import values_at
from ..._rows.chunks import taken
from ..._rows.dataset import Chunk, Dataset, joined_chunks
from ..._rows.plan import plan_cutting


class Places:
    """A tagger: each row's place in the order of animal and time, and that of its bout's start."""

    def __init__(self, tracks: Tracks, max_gap: float | None) -> None:
        self.firsts = np.cumsum([0] + [recording.state.size for recording in tracks.recordings])
        self.exact_times, self.max_gap = tracks.exact_times, max_gap
        self._number, self._starts = -1, np.empty(0)

    def _bout_starts(self, recording: Recording) -> np.ndarray:
        state, rows = recording.state, np.arange(len(recording.time))[:, None]
        if recording.present is not None:
            latest = np.maximum.accumulate(np.where(recording.present, rows, 0), axis=0)
            state = np.take_along_axis(state, latest, axis=0)
        longest = gap_limit(recording, self.exact_times, self.max_gap)
        new = (state[1:] != state[:-1]) | (np.diff(recording.time) > longest)[:, None]
        return np.maximum.accumulate(np.vstack([0 * state[:1], new * rows[1:]]), axis=0)

    def __call__(self, number: int, recording: Recording, cell: np.ndarray) -> np.ndarray:
        if number != self._number:
            self._number, self._starts = number, self._bout_starts(recording)
        row, animal = np.divmod(cell, len(recording.animals))
        first = self.firsts[number] + animal * len(recording.time)
        return np.stack([first + row, first + self._starts[row, animal]])


class Trials(NamedTuple):
    """The rows of one transition's source state, in order of animal and time."""

    pair: Transition
    rows: Chunk
    observed: np.ndarray
    expected: np.ndarray
    posterior: Posterior
    # The derivative of `expected` by the posterior's columns.
    slopes: sparse.csr_array | np.ndarray
    # What a typical animal would expect, if the fit has random effects.
    typical: np.ndarray | None = None


def likelihood_for(fit: Fit, tracks: Tracks) -> Likelihood:
    """With exact times no switch is missed, so the rates alone say how many to expect."""
    return Frames() if tracks.exact_times else likelihood_named(fit.likelihood)


def dataset_along(fit: Fit, tracks: Tracks, extra: Sequence[Basis]) -> Dataset:
    """The rows that the fit saw, with these further covariates, where they have a value."""
    likelihood = likelihood_for(fit, tracks)
    max_gap = likelihood_named(fit.likelihood).longest_step(fit.max_gap)
    cutting = likelihood.cutting([fit.model], tracks, max_gap, Places(tracks, max_gap))
    if tracks.exact_times and "dwell" in cutting.plan.reads.own:
        extra = [*extra, Linear("dwell")]
    # The further covariates are only looked at, so the likelihood need not accept them.
    further = [Model(basis) for basis in extra]

    def add_reads(model: Model, names: Names, reads: Reads) -> None:
        (likelihood if model is fit.model else Frames()).add_reads(model, names, reads)

    cutting.plan = plan_cutting([fit.model, *further], tracks, max_gap, add_reads)
    return likelihood.dataset([fit.model, *further], cutting)


def _ordered_rows(data: Dataset, source: str) -> Chunk | None:
    if not (chunks := list(data.on_host(source))):
        return None
    rows = joined_chunks(chunks)
    keys = [rows.switches.any(axis=0), rows.tag[0]]  # pyright: ignore
    if data.tracks.exact_times and "dwell" in data.plan.reads.own:
        # An interval then has many rows, which come in no set order.
        keys.insert(0, rows.values[data.index(Linear("dwell"))])
    return taken(rows, np.lexsort(keys))


def _poisson_trials(fit: Fit, data: Dataset, pair: Transition, rows: Chunk) -> Trials:
    model, (owner, mirror) = fit.model, owner_of(fit.model, pair)
    posterior, exposure = posterior_of(fit._posteriors, owner), np.asarray(rows.exposure)
    columns = Columns(model, posterior.owners, posterior.shift)
    values = values_at(model.rates[owner], data, rows, mirror)
    design = design_rows(columns, owner, values, len(exposure))
    rate, slope = rate_and_slope(model.link, design @ columns.given())
    slopes = sparse.diags_array(rate * exposure * slope) @ design
    fixed = columns.given() * ~columns.spread([is_random(slot.part) for slot in columns.slots])
    typical = rate_and_slope(model.link, design @ fixed)[0] * exposure
    observed = 1.0 * np.asarray(rows.switches)[data.names.states.index(pair[1])]
    return Trials(pair, rows, observed, rate * exposure, posterior, slopes, typical)


def _general_trials(
    fit: Fit, data: Dataset, by_pair: dict[Transition, Chunk], likelihood: Likelihood
) -> Iterator[Trials]:
    """A switch is a change of state from one row to the next, by whatever route."""
    for posterior in fit._posteriors:
        columns = Columns(fit.model, posterior.owners, posterior.shift)
        objective, coef = likelihood.objective(columns, data, True), columns.given()[None]
        assert isinstance(objective, RowObjective)
        objective.refine(coef)
        expectations = functools.cache(functools.partial(objective.expectations, coef))
        for pair, rows in by_pair.items():
            if (
                pair in fit.model.transitions
                and owner_of(fit.model, pair)[0] not in posterior.owners
            ):
                continue
            tag, expected, slopes = expectations(pair[1])
            _, mine, its = np.intersect1d(rows.tag[0], tag[0], return_indices=True)  # pyright: ignore
            observed = 1.0 * np.asarray(rows.switches)[data.names.states.index(pair[1]), mine]
            yield Trials(
                pair, taken(rows, mine), observed, expected[its], posterior, slopes[:, its].T
            )


def trials_of(fit: Fit, data: Dataset) -> list[Trials]:
    """For each transition that has time in its source state, and each change that was seen."""
    likelihood = likelihood_for(fit, data.tracks)
    likelihood.require_possible(fit.model, data.tracks, data.names, data.totals)
    pairs = list(dict.fromkeys((*fit.model.transitions, *data.totals.transitions(data.names))))
    by_source = {
        source: _ordered_rows(data, source) for source in dict.fromkeys(a for a, _ in pairs)
    }
    if likelihood.is_poisson:
        pairs.sort(key=lambda pair: list(by_source).index(pair[0]))
    by_pair = {pair: rows for pair in pairs if (rows := by_source[pair[0]]) is not None}
    if likelihood.is_poisson or not by_pair:
        return [_poisson_trials(fit, data, pair, rows) for pair, rows in by_pair.items()]
    return [t for t in _general_trials(fit, data, by_pair, likelihood) if len(t.observed)]
