"""What a fit expected at each row of some tracks, next to what happened there."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..._data.recording import Recording, gap_limit
from ..._data.tracks import Tracks
from ..._errors import InputError
from ..._model.animal import Names, Reads
from ..._model.bases import Linear
from ..._model.design import rate_and_log_derivative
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
from ..likelihood import Likelihood
from ..method import Along, SwitchResiduals, Trials, View
from .frames import FrameLikelihood


class _Places:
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


class _Checked(NamedTuple):
    """A fitted model, with the likelihood that says what it expects."""

    model: Model
    posteriors: tuple[Posterior, ...]
    likelihood: Likelihood
    longest_step: float | None


def _dataset_along(fit: _Checked, tracks: Tracks, extra: Sequence[Basis]) -> Dataset:
    """The rows that the fit saw, with these further covariates, where they have a value."""
    likelihood, max_gap = fit.likelihood, fit.longest_step
    cutting = likelihood.cutting([fit.model], tracks, max_gap, _Places(tracks, max_gap))
    if tracks.exact_times and "dwell" in cutting.plan.reads.own:
        extra = [*extra, Linear("dwell")]
    # The further covariates are only looked at, so the likelihood need not accept them.
    further = [Model(basis) for basis in extra]

    def add_reads(model: Model, names: Names, reads: Reads) -> None:
        (likelihood if model is fit.model else FrameLikelihood()).add_reads(model, names, reads)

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


def _poisson_trials(fit: _Checked, data: Dataset, pair: Transition, rows: Chunk) -> Trials:
    model, (owner, mirror) = fit.model, owner_of(fit.model, pair)
    posterior, exposure = posterior_of(fit.posteriors, owner), np.asarray(rows.exposure)
    columns = Columns(model, posterior.owners, posterior.shift)
    values = values_at(model.rates[owner], data, rows, mirror)
    design = design_rows(columns, owner, values, len(exposure))
    rate, derivative = rate_and_log_derivative(model.link, design @ columns.given())
    jacobian = sparse.diags_array(rate * exposure * derivative) @ design
    fixed = columns.given() * ~columns.spread([is_random(slot.part) for slot in columns.slots])
    typical = rate_and_log_derivative(model.link, design @ fixed)[0] * exposure
    observed = 1.0 * np.asarray(rows.switches)[data.names.states.index(pair[1])]
    return Trials(pair, rows, observed, rate * exposure, posterior, jacobian, typical)


def _general_trials(
    fit: _Checked, data: Dataset, by_pair: dict[Transition, Chunk]
) -> Iterator[Trials]:
    """A switch is a change of state from one row to the next, by whatever route."""
    for posterior in fit.posteriors:
        columns = Columns(fit.model, posterior.owners, posterior.shift)
        objective, coef = fit.likelihood.objective(columns, data, True), columns.given()[None]
        assert isinstance(objective, RowObjective)
        objective.refine(coef)
        expectations = functools.cache(functools.partial(objective.expectations, coef))
        for pair, rows in by_pair.items():
            if (
                pair in fit.model.transitions
                and owner_of(fit.model, pair)[0] not in posterior.owners
            ):
                continue
            tag, expected, jacobian = expectations(pair[1])
            _, in_rows, in_tags = np.intersect1d(rows.tag[0], tag[0], return_indices=True)  # pyright: ignore
            observed = 1.0 * np.asarray(rows.switches)[data.names.states.index(pair[1]), in_rows]
            yield Trials(
                pair,
                taken(rows, in_rows),
                observed,
                expected[in_tags],
                posterior,
                jacobian[:, in_tags].T,
            )


def _trials_of(fit: _Checked, data: Dataset) -> list[Trials]:
    """One for each transition that has time in its source state, and each change that was seen."""
    likelihood = fit.likelihood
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
    return [t for t in _general_trials(fit, data, by_pair) if len(t.observed)]


def _was_fitted_to(fit: _Checked, data: Dataset) -> bool:
    """Whether these tracks have the very exposure that the fit saw."""
    states = data.names.states
    for posterior in fit.posteriors:
        for owner, span in Columns(fit.model, posterior.owners).of.items():
            pairs = [p for p in fit.model.transitions if owner_of(fit.model, p)[0] == owner]
            exposure = sum(data.totals.exposure[states.index(a)] for a, _ in pairs)
            switches = sum(data.totals.switches[states.index(a), states.index(b)] for a, b in pairs)
            fitted = posterior.exposure[span.start], posterior.switches[span.start]
            if not np.allclose((exposure, switches), fitted, rtol=1e-6):
                return False
    return True


def _view(fit: _Checked, tracks: Tracks, bases: list[Basis | None], extra: list[Basis]) -> View:
    data = _dataset_along(fit, tracks, extra)
    return View(data, _trials_of(fit, data), bases)


def switch_residuals(
    likelihood: Likelihood,
    model: Model,
    posteriors: Sequence[Posterior],
    tracks: Tracks,
    max_gap: float | None,
    along: Along,
) -> SwitchResiduals:
    plan_cutting([model], tracks, None)
    # With exact times no switch is missed, so the rates alone say how many to expect.
    expecting = FrameLikelihood() if tracks.exact_times else likelihood
    fit = _Checked(model, tuple(posteriors), expecting, likelihood.longest_step(max_gap))
    main = _view(fit, tracks, [None, *along.in_model], [])
    if not main.trials:
        notes = main.data.totals.dropped_note(tracks.time_unit)
        raise InputError(" ".join(["These tracks have no time that the model covers.", *notes]))
    views = [main, *(_view(fit, tracks, [basis], [basis]) for basis in along.further)]
    return SwitchResiduals(views, _was_fitted_to(fit, main.data), expecting.is_poisson)
