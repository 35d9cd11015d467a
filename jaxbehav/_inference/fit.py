"""`fit`: from a model and tracks to a `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optax
import pandas as pd

from .._data.tracks import Tracks
from .._errors import warn
from .._machine import computing, in_threads
from .._model.kernels import BY_PREPARE, require_untraced
from .._model.model import Model, Transition, bases_of, is_hidden, terms_of
from .._model.network import networks_in
from .._model.trainable import trainable_in, vector_of, with_vector
from .._processes import processes_for
from .._progress import progress_bar
from .._regression.columns import Columns
from .._regression.estimate import Estimate, estimate
from .._regression.networks import NETWORK_NOTE, with_trained_networks, without_intervals
from .._regression.objective import Objective
from .._regression.optimizer import compiling_meanwhile
from .._regression.penalties import OwnPenalty, Penalty
from .._regression.posterior import Posterior
from .._regression.profile_likelihood import Held
from .._rows.binding import Bound, bind
from .._rows.dataset import Dataset, Groups
from .._rows.plan import as_tracks_say, doubt_note
from . import fit_notes
from .choice import choose
from .hmm.method import decoded_note, fit_hidden
from .kalman.likelihood import THROUGH_LAWS
from .kalman.method import fit_through_laws
from .labeled.entry_values import with_seen_draws
from .likelihood import Likelihood, likelihood_named
from .options import (
    PRECISIONS,
    Options,
    by_cluster,
    check_options,
    clusters_of,
    fitted_model,
    not_converged,
    note_on_clusters,
    require_learnable,
    settings_of,
)
from .result import PARAMETER_COLUMNS, Fit
from .trainable import Findings, findings_of, objective_for, parts_to_estimate, with_given_signs


class _Task(NamedTuple):
    """The data, read for a model. Rows are tagged with their clusters, or else their animals."""

    options: Options
    likelihood: Likelihood
    data: Dataset
    # The covariates that would take the credit for differences between animals.
    misleading: list[str]


class _Solved(NamedTuple):
    columns: Columns
    objective: Objective
    estimate: Estimate
    # By transition, how far the animals differ beyond what its terms allow.
    spreads: dict[Transition, float]


def _read(model: Model, tracks: Tracks, options: Options) -> _Task:
    likelihood, processes = likelihood_named(options.likelihood), processes_for(options.distributed)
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
    return _Task(options, likelihood, data, misleading)


def _solve(
    task: _Task, bound: Bound, owners: tuple[Transition, ...], report: Callable[[], object]
) -> _Solved:
    options, model = task.options, bound.model
    columns = Columns(model, owners).centered(bound.samples)
    objective = objective_for(task.likelihood, columns, task.data, options.penalty is not None)
    result = estimate(columns, objective, settings_of(options)._replace(report=report))
    terms = {owner: term for owner, term in terms_of(model).items() if owner in owners}
    suspect = [o for o, t in terms.items() if any(b.name in task.misleading for b in t.bases)]
    totals = objective.group_totals(result.coef[None]) if suspect else {}
    tests = len(model.transitions)
    spreads = {o: fit_notes.unexplained_spread(totals[o][0], totals[o][1], tests) for o in suspect}
    return _Solved(columns, objective, result, {owner: sd for owner, sd in spreads.items() if sd})


def _bound(model: Model, task: _Task) -> Bound:
    """With its networks trained."""
    data, bound = task.data, bind(model, task.data)
    task.likelihood.require_possible(bound.model, data.tracks, data.names, data.totals)
    return with_trained_networks(bound, data)


def _solve_all(task: _Task, bound: Bound) -> list[_Solved]:
    """A user's penalty may couple all the transitions."""
    parts = parts_to_estimate(task.likelihood, bound.model)
    if callable(task.options.penalty) and len(parts) > 1:
        parts = [tuple(terms_of(bound.model))]
    with progress_bar("Fitting", None) as bar:
        solve = functools.partial(_solve, task, bound)
        return in_threads(solve, parts, bar.update, task.options.distributed)


def _notes_on_data(task: _Task, model: Model, bound: Bound) -> list[str]:
    data = task.data
    notes = data.totals.dropped_note(data.tracks.time_unit)
    notes += doubt_note([model], data.tracks, task.options.cluster)
    notes += [] if model.transitions else fit_notes.likely_missed_bouts(data)
    notes += fit_notes.beyond_edges(bound) + fit_notes.flicker(data.totals, data.names)
    if task.likelihood.sees_every_switch:
        notes += fit_notes.unseen_transitions(bound.model, data.totals, data.names)
    return notes


def _differences(task: _Task, solved: list[_Solved]) -> list[str]:
    spreads = {owner: spread for own in solved for owner, spread in own.spreads.items()}
    return [fit_notes.differences_note(spreads, task.misleading)] if spreads else []


def _notes_on_fit(task: _Task, model: Model, solved: list[_Solved]) -> list[str]:
    notes = []
    for columns, _, result, _ in solved:
        notes += result.notes + fit_notes.unreplicated(columns, result)
    notes += _differences(task, solved)
    if task.likelihood.sees_every_switch:
        # The dataset has the covariates as they were read.
        as_read = with_vector(model, vector_of(solved[0].columns.model)) if solved else model
        notes += fit_notes.coarse_frames(as_read, task.data)
    return list(dict.fromkeys(notes))


def note_on_differences(model: Model, tracks: Tracks, options: Options) -> list[str]:
    """What `fit` would say of animals that differ, without the rest of its work."""
    task = _read(model, tracks, options)
    return _differences(task, _solve_all(task, _bound(model, task)))


def with_estimated_parameters(model: Model, tracks: Tracks, options: Options) -> Model:
    """Knots and ranges that are then placed suit the trainable covariates as they come out."""
    if not isinstance(model, Model) or not trainable_in(model.rates):
        return model
    task = _read(model, tracks, options._replace(look_for_differences=False, cluster=None))
    ((columns, objective, result, _),) = _solve_all(task, _bound(model, task))
    return with_vector(model, with_given_signs(objective, result.coef, vector_of(model)))


def fit_with(model: Model, tracks: Tracks, options: Options) -> Fit:
    model = as_tracks_say(model, tracks)
    require_learnable(model, options)
    if options.likelihood == THROUGH_LAWS.name:
        return fit_through_laws(model, tracks, options)
    if is_hidden(model):
        return fit_hidden(model, tracks, options)
    return with_seen_draws(_fit_to_labels(model, tracks, options), tracks, options)


def _posterior(solved: _Solved, clusters: np.ndarray | None) -> Posterior:
    clustered = by_cluster(solved.estimate.posterior, clusters)
    return without_intervals(clustered, solved.columns.without_parameters())


def _findings(solved: list[_Solved], posteriors: list[Posterior]) -> Findings:
    if not solved or not solved[0].columns.parameters:
        return Findings([], [])
    ((columns, objective, result, _),), (posterior,) = solved, posteriors
    held = Held(objective, result.coef, np.asarray(posterior.slope), posterior.penalty)
    return findings_of(columns.without_parameters(), held, posterior)


def _fit_to_labels(model: Model, tracks: Tracks, options: Options) -> Fit:
    with computing(), compiling_meanwhile(1):
        model = with_estimated_parameters(model, tracks, options)
        task = _read(model, tracks, options)
        data, clusters = task.data, clusters_of(options.cluster, task.data.cutting)
        bound = _bound(model, task)
        solved, fitted = _solve_all(task, bound), bound.model
        for own in solved:
            fitted = fitted_model(fitted, own.columns, own.estimate)
        results = [own.estimate for own in solved]
        posteriors = [_posterior(own, clusters) for own in solved]
        rows, notes = _findings(solved, posteriors)
        notes = _notes_on_data(task, model, bound) + _notes_on_fit(task, fitted, solved) + notes
    stuck = [note for result in results for note in not_converged(result)]
    notes += note_on_clusters(options.cluster, clusters) + stuck
    for note in notes:
        warn(note)
    return Fit(
        model=fitted,
        log_likelihood=sum(result.log_likelihood for result in results),
        converged=not stuck,
        notes=tuple(notes),
        length_unit=tracks.length_unit,
        likelihood=options.likelihood,
        max_gap=options.max_gap,
        _posteriors=tuple(posteriors),
        _samples=bound.samples,
        _states=data.names.states,
        _dropped=data.totals.shares_dropped(),
        _totals=data.totals.by_name(data.names),
        _parameters=pd.DataFrame(rows, columns=pd.Index(PARAMETER_COLUMNS)) if rows else None,
    )


def fit(
    model: Model,
    tracks: Tracks,
    *,
    penalty: str | Penalty | None = "auto",
    likelihood: str | None = None,
    cluster: str | None = None,
    max_gap: float | None = None,
    precision: str = "float64",
    optimizer: optax.GradientTransformation | None = None,
    distributed: bool = False,
) -> Fit:
    """Fit the rates of switching, and with hidden states the distributions too.

    A model with `emissions` needs no starting values. It has a likelihood of its own, which allows
    for any number of switches between rows, as "gaps" does. The distributions of `on_entry` are
    fitted too: to the first row of each bout, or with "motion" to the movement that follows.
    So are the parameters of trainable covariates, and the layers of a `Network`.

    Args:
        penalty: "auto" picks each term's smoothness by marginal likelihood. None is plain maximum
            likelihood. A function of the model, written with jax.numpy, is subtracted from the
            log-likelihood. `Random` terms have their variances estimated in every case.
        likelihood: "frames" assumes at most one switch between rows. "gaps" allows for any
            number, and follows the model's laws of motion between the rows. "motion" needs only
            positions. It infers the states from the model's laws, and fits those and the noise too.
            By default it is "frames", or "gaps" where whole bouts fall between the rows, as with
            scans. Bouts whose times lie on so coarse a grid count as scans.
        cluster: "animal" or "recording", for errors that allow for dependence within each.
            `tracks.same_animals` says whether an animal can be in several recordings.
        max_gap: A longer step between rows is a hole, and adds nothing. By default, ten times the
            usual step for camera frames, and no limit for exact times or with likelihood="gaps".
            For scans and hidden states it is 3.5 usual steps if a covariate changes, and else none.
        precision: "float32" works on each row in float32, and still sums in float64.
        optimizer: An optax optimiser to run on minibatches, in place of L-BFGS.
        distributed: Pool the tracks that the processes of `jax.distributed` each hold.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> fit = jb.fit(jb.Model(jb.Linear("z")), tracks)
        >>> fit.rates({"z": 0}).query("source == 'stop'").round(2)
           z source target  rate  lower  upper
        0  0   stop     up  0.48   0.44   0.52
        1  0   stop   down  0.46   0.42   0.50
    """
    require_untraced("fit", model, BY_PREPARE)
    processes = processes_for(distributed)
    likelihood, tracks, max_gap, why = choose(likelihood, [model], tracks, max_gap, processes)
    options = Options(penalty, likelihood, cluster, max_gap, precision, optimizer, distributed)
    check_options(options)
    fitted, notes = fit_with(model, tracks, options), decoded_note(tracks)
    for note in notes:
        warn(note)
    notes = (*notes, *fitted.notes, *why, *[NETWORK_NOTE] * bool(networks_in(fitted.model.rates)))
    own_penalty = OwnPenalty(penalty) if callable(penalty) else None
    return dataclasses.replace(fitted, notes=notes, _penalty=own_penalty)
