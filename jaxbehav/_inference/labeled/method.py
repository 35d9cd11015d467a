"""`Labeled`: the method for tracks whose states are known, on any row-by-row `Likelihood`.

A fit reads the rows, places the terms, and estimates each independent set of transitions by
penalised maximum likelihood. The draws of `on_entry` are then regressed by themselves.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import quietly
from ..._machine import computing, in_threads
from ..._model.categories import ANIMAL, CategoricalBasis
from ..._model.model import Model, Transition, bases_of, terms_of
from ..._model.trainable import trainable_in, vector_of, with_vector
from ..._notes import reworded
from ..._processes import ALONE, Processes, processes_for
from ..._progress import progress_bar
from ..._regression.columns import Columns
from ..._regression.estimate import Estimate, estimate
from ..._regression.networks import with_trained_networks, without_intervals
from ..._regression.objective import Objective
from ..._regression.optimizer import compiling_meanwhile
from ..._regression.posterior import Posterior
from ..._regression.profile_likelihood import FixedPenaltyObjective
from ..._rows.binding import Bound, bind
from ..._rows.dataset import Dataset, Groups
from ..._rows.identity import identity_note
from .. import fit_notes
from ..likelihood import IndependentRows, Likelihood, named_likelihoods
from ..method import Along, Estimated, HeldOut, Holdout, Method, SwitchResiduals
from ..options import (
    PRECISIONS,
    Options,
    by_cluster,
    clusters_of,
    fitted_model,
    not_converged,
    note_on_clusters,
    settings_of,
)
from ..scans import as_frames
from ..trainable import (
    ParameterReport,
    objective_for,
    parameter_report,
    parts_to_estimate,
    with_given_signs,
)
from .entry_values import observed_in_all, unseen_note, with_observed_draws
from .frames import FrameLikelihood
from .held_out import Splits, constant_rates, held_out_scores, summary_of, with_draws
from .residuals import switch_residuals


class _CutData(NamedTuple):
    """The data, read for a model. Rows are tagged with their clusters, or else their animals."""

    options: Options
    likelihood: Likelihood
    data: Dataset
    # The covariates that would take the credit for differences between animals.
    misleading: list[str]


class _SolvedPart(NamedTuple):
    columns: Columns
    objective: Objective
    estimate: Estimate
    # By transition, the standard deviation between animals beyond what its terms allow.
    sds: dict[Transition, float]


def _planned_and_cut(
    likelihood: Likelihood, model: Model, tracks: Tracks, options: Options
) -> _CutData:
    processes = processes_for(options.distributed)
    cutting = likelihood.cutting([model], tracks, options.max_gap, None, processes)
    misleading = []
    if options.look_for_differences:
        misleading = fit_notes.misleading_covariates(bases_of(model), cutting.plan.names)
        # Clusters allow for the replicates of a fact, and one process sees only some of them.
        if options.cluster is None and not options.distributed:
            misleading += fit_notes.unreplicated_facts(
                list(bases_of(model)), cutting.plan.names, tracks
            )
    by = "animal" if misleading else options.cluster
    cutting.tagger = None if by is None else Groups(by)
    data = likelihood.dataset([model], cutting, PRECISIONS[options.precision])
    data.totals.require_switches(data.tracks, data.names)
    return _CutData(options, likelihood, data, misleading)


def _solve(
    cut: _CutData, bound: Bound, owners: tuple[Transition, ...], report: Callable[[], object]
) -> _SolvedPart:
    options, model = cut.options, bound.model
    columns = Columns(model, owners).centered(bound.samples)
    objective = objective_for(cut.likelihood, columns, cut.data, options.penalty is not None)
    result = estimate(columns, objective, settings_of(options)._replace(report=report))
    terms = {owner: term for owner, term in terms_of(model).items() if owner in owners}
    suspect = [o for o, t in terms.items() if any(b.name in cut.misleading for b in t.bases)]
    totals = objective.group_totals(result.coef[None]) if suspect else {}
    tests = len(model.transitions)
    sds = {o: fit_notes.unexplained_sd(totals[o][0], totals[o][1], tests) for o in suspect}
    return _SolvedPart(columns, objective, result, {owner: sd for owner, sd in sds.items() if sd})


def _bound(likelihood: Likelihood, model: Model, data: Dataset) -> Bound:
    bound = bind(model, data)
    likelihood.require_possible(bound.model, data.tracks, data.names, data.totals)
    return bound


def _bound_and_trained(model: Model, cut: _CutData) -> Bound:
    return with_trained_networks(_bound(cut.likelihood, model, cut.data), cut.data)


def _solve_all(cut: _CutData, bound: Bound) -> list[_SolvedPart]:
    """Solve each independent part. A user's penalty may couple all the transitions."""
    parts = parts_to_estimate(cut.likelihood, bound.model)
    if callable(cut.options.penalty) and len(parts) > 1:
        parts = [tuple(terms_of(bound.model))]
    with progress_bar("Fitting", None) as bar:
        solve = functools.partial(_solve, cut, bound)
        return in_threads(solve, parts, bar.update, cut.options.distributed)


def _notes_on_data(cut: _CutData, model: Model, bound: Bound) -> list[str]:
    data = cut.data
    notes = data.totals.dropped_note(data.tracks.time_unit)
    notes += identity_note([model], data.tracks, cut.options.cluster)
    notes += [] if model.transitions else fit_notes.likely_missed_bouts(data)
    notes += fit_notes.beyond_edges(bound) + fit_notes.flicker(data.totals, data.names)
    if cut.likelihood.sees_every_switch:
        notes += fit_notes.unseen_transitions(bound.model, data.totals, data.names)
    return notes


def _differences(cut: _CutData, solved: list[_SolvedPart]) -> list[str]:
    sds = {owner: sd for part in solved for owner, sd in part.sds.items()}
    return [fit_notes.differences_note(sds, cut.misleading)] if sds else []


def _notes_on_fit(cut: _CutData, model: Model, solved: list[_SolvedPart]) -> list[str]:
    notes = []
    for columns, _, result, _ in solved:
        notes += result.notes + fit_notes.unreplicated(columns, result)
    notes += _differences(cut, solved)
    if cut.likelihood.sees_every_switch:
        # The dataset has the covariates as they were read.
        as_read = with_vector(model, vector_of(solved[0].columns.model)) if solved else model
        notes += fit_notes.coarse_frames(as_read, cut.data)
    return list(dict.fromkeys(notes))


def _with_estimated_parameters(
    likelihood: Likelihood, model: Model, tracks: Tracks, options: Options
) -> Model:
    """Knots and ranges that are then placed suit the trainable covariates as they come out."""
    if not isinstance(model, Model) or not trainable_in(model.rates):
        return model
    options = options._replace(look_for_differences=False, cluster=None)
    cut = _planned_and_cut(likelihood, model, tracks, options)
    ((columns, objective, result, _),) = _solve_all(cut, _bound_and_trained(model, cut))
    return with_vector(model, with_given_signs(objective, result.coef, vector_of(model)))


def _posterior(solved: _SolvedPart, clusters: np.ndarray | None) -> Posterior:
    clustered = by_cluster(solved.estimate.posterior, clusters)
    return without_intervals(clustered, solved.columns.without_parameters())


def _parameter_report(solved: list[_SolvedPart], posteriors: list[Posterior]) -> ParameterReport:
    if not solved or not solved[0].columns.parameters:
        return ParameterReport([], [])
    ((columns, objective, result, _),), (posterior,) = solved, posteriors
    held = FixedPenaltyObjective(
        objective, result.coef, np.asarray(posterior.gradient), posterior.penalty
    )
    return parameter_report(columns.without_parameters(), held, posterior)


def _fit_rates(likelihood: Likelihood, model: Model, tracks: Tracks, options: Options) -> Estimated:
    with computing(), compiling_meanwhile(1):
        model = _with_estimated_parameters(likelihood, model, tracks, options)
        cut = _planned_and_cut(likelihood, model, tracks, options)
        data, clusters = cut.data, clusters_of(options.cluster, cut.data.cutting)
        bound = _bound_and_trained(model, cut)
        solved, fitted = _solve_all(cut, bound), bound.model
        for part in solved:
            fitted = fitted_model(fitted, part.columns, part.estimate)
        results = [part.estimate for part in solved]
        posteriors = [_posterior(part, clusters) for part in solved]
        rows, on_parameters = _parameter_report(solved, posteriors)
        notes = _notes_on_data(cut, model, bound) + _notes_on_fit(cut, fitted, solved)
        notes += on_parameters
    stuck = [note for result in results for note in not_converged(result)]
    notes += note_on_clusters(options.cluster, clusters) + stuck
    return Estimated(
        model=fitted,
        log_likelihood=sum(result.log_likelihood for result in results),
        converged=not stuck,
        posteriors=posteriors,
        samples=bound.samples,
        notes=notes,
        states=data.names.states,
        dropped=data.totals.shares_dropped(),
        totals=data.totals.by_name(data.names),
        parameters=rows,
    )


def _note_on_best(
    likelihood: Likelihood, best: Model, tracks: Tracks, data: Dataset, options: Options
) -> list[str]:
    """What a fit of the best model says of animals that differ, if they could have misled it."""
    bases = bases_of(best)
    identities = {basis.name for basis in bases if isinstance(basis, CategoricalBasis)}
    is_alone = len(tracks.recordings) == 1 and len(tracks.recordings[0].animals) == 1
    if ANIMAL in identities or (is_alone and not options.distributed):
        return []
    if not fit_notes.misleading_covariates(bases, data.names):
        return []
    with quietly():
        cut = _planned_and_cut(likelihood, best, tracks, options)
        notes = _differences(cut, _solve_all(cut, _bound_and_trained(best, cut)))
    return [reworded(note, f"{note} Give the terms as baseline=.") for note in notes]


class Labeled(Method):
    """There is one for each `Likelihood` that has a name."""

    def __init__(self, by_row: Likelihood) -> None:
        self.by_row, self.track_likelihood = by_row, IndependentRows(by_row)
        self.name, self.supports = by_row.name, by_row.supports
        self.is_plain_regression = type(by_row) is FrameLikelihood

    @classmethod
    def offered(cls) -> dict[str, Method]:
        return {name: cls(by_row) for name, by_row in named_likelihoods().items()}

    def as_read(self, tracks: Tracks, processes: Processes = ALONE) -> Tracks:
        tracks = super().as_read(tracks)
        if self.by_row.reads_scans and isinstance(tracks, Tracks):
            return as_frames(tracks, processes) or tracks
        return tracks

    def labeled(self, model: Model, tracks: Tracks, max_gap: float | None) -> tuple[Model, Tracks]:
        return model, self.as_read(tracks)

    def fit(self, model: Model, tracks: Tracks, options: Options) -> Estimated:
        return with_observed_draws(_fit_rates(self.by_row, model, tracks, options), tracks, options)

    def reference(self, models: Mapping[str, Model]) -> Model:
        return constant_rates(models, self.by_row.sees_every_switch)

    def held_out(
        self,
        models: Mapping[str, Model],
        reference: Model,
        tracks: Tracks,
        holdout: Holdout,
        options: Options,
    ) -> HeldOut:
        likelihood, processes = self.by_row, processes_for(options.distributed)
        rivals = [
            _with_estimated_parameters(likelihood, model, tracks, options)
            for model in (*models.values(), reference)
        ]
        cutting = likelihood.cutting(rivals, tracks, options.max_gap, holdout.groups, processes)
        data = likelihood.dataset(rivals, cutting)
        data.totals.require_switches(data.tracks, data.names)
        draws = observed_in_all(rivals, tracks, holdout.groups, options)
        splits = Splits(likelihood, data, *holdout.drawn(data.cutting), options.penalty == "auto")
        bounds = [_bound(likelihood, model, data) for model in rivals]
        scores, notes = held_out_scores(splits, bounds)
        scores = with_draws(scores, splits, draws)
        notes += [note for each in draws for note in each.notes] + unseen_note(rivals[0], tracks)
        best = rivals[int(np.argmax(scores.test.mean(axis=1)))]
        notes += _note_on_best(likelihood, best, tracks, data, options._replace(penalty="auto"))
        notes += identity_note(rivals, tracks, holdout.groups.by)
        return summary_of(models, reference, scores, splits, notes)

    def residuals(
        self,
        model: Model,
        posteriors: Sequence[Posterior],
        tracks: Tracks,
        max_gap: float | None,
        along: Along,
    ) -> SwitchResiduals:
        tracks = self.as_read(tracks)
        return switch_residuals(self.by_row, model, posteriors, tracks, max_gap, along)
