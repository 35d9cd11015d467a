"""`fit`: from a model and tracks to a `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import optax

from .._data.tracks import Tracks
from .._errors import warn
from .._likelihoods.columns import Columns
from .._likelihoods.interface import Likelihood, likelihood_named
from .._likelihoods.motion.likelihood import THROUGH_LAWS
from .._machine import computing, in_threads
from .._model.model import Model, Transition, bases_of, is_hidden, terms_of
from .._processes import processes_for
from .._progress import progress_bar
from .._rows.binding import Bound, bind
from .._rows.dataset import Dataset
from .._rows.groups import Groups
from .._rows.identity import as_tracks_say, doubt_note
from . import cautions, differences
from .entries.fit import with_seen_draws
from .estimate import Estimate, estimate
from .hidden.decoding import decoded_note
from .hidden.fit import fit_hidden
from .optimizer import compiling_meanwhile
from .options import (
    PRECISIONS,
    Options,
    by_cluster,
    check_options,
    clusters_of,
    fitted_model,
    not_converged,
    note_on_clusters,
    settings_of,
)
from .penalized import Penalty
from .result import Fit
from .through_laws.fit import fit_through_laws


class _Task(NamedTuple):
    """The data, read for a model. Rows are tagged with their clusters, or else their animals."""

    options: Options
    likelihood: Likelihood
    data: Dataset
    # The covariates that would take the credit for differences between animals.
    misleading: list[str]


class _Solved(NamedTuple):
    columns: Columns
    estimate: Estimate
    # By transition, how far the animals differ beyond what its terms allow.
    spreads: dict[Transition, float]


def _read(model: Model, tracks: Tracks, options: Options) -> _Task:
    likelihood, processes = likelihood_named(options.likelihood), processes_for(options.distributed)
    cutting = likelihood.cutting([model], tracks, options.max_gap, None, processes)
    misleading = []
    # Where switches are missed, an animal's count also depends on how often it was seen.
    if options.look_for_differences and likelihood.sees_every_switch:
        misleading = differences.misleading_covariates(bases_of(model), cutting.plan.names)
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
    objective = task.likelihood.objective(columns, task.data, options.penalty is not None)
    result = estimate(columns, objective, settings_of(options)._replace(report=report))
    suspect = [o for o in owners if any(b.name in task.misleading for b in model.rates[o].bases)]
    totals = objective.group_totals(result.coef[None]) if suspect else {}
    tests = len(model.transitions)
    spreads = {
        o: differences.unexplained_spread(totals[o][0], totals[o][1], tests) for o in suspect
    }
    return _Solved(columns, result, {owner: sd for owner, sd in spreads.items() if sd})


def _solve_all(task: _Task, bound: Bound) -> list[_Solved]:
    """A user's penalty may couple all the transitions."""
    parts = task.likelihood.independent_parts(bound.model)
    parts = [tuple(terms_of(bound.model))] if callable(task.options.penalty) else parts
    with progress_bar("Fitting", None) as bar:
        solve = functools.partial(_solve, task, bound)
        return in_threads(solve, parts, bar.update, task.options.distributed)


def _notes_on_data(task: _Task, model: Model, bound: Bound) -> list[str]:
    data = task.data
    notes = data.totals.dropped_note(data.tracks.time_unit)
    notes += doubt_note([model], data.tracks, task.options.cluster)
    notes += [] if model.transitions else cautions.likely_missed_bouts(data)
    notes += cautions.beyond_edges(bound) + cautions.flicker(data.totals, data.names)
    if task.likelihood.sees_every_switch:
        notes += cautions.unseen_transitions(bound.model, data.totals, data.names)
    return notes


def _differences(task: _Task, solved: list[_Solved]) -> list[str]:
    spreads = {owner: spread for own in solved for owner, spread in own.spreads.items()}
    return [differences.differences_note(spreads, task.misleading)] if spreads else []


def _notes_on_fit(task: _Task, model: Model, solved: list[_Solved]) -> list[str]:
    notes = []
    for columns, result, _ in solved:
        notes += result.notes + cautions.unreplicated(columns, result)
    notes += _differences(task, solved)
    if task.likelihood.sees_every_switch:
        notes += cautions.coarse_frames(model, task.data)
    return list(dict.fromkeys(notes))


def note_on_differences(model: Model, tracks: Tracks, options: Options) -> list[str]:
    """What `fit` would say of animals that differ, without the rest of its work."""
    task = _read(model, tracks, options)
    return _differences(task, _solve_all(task, bind(model, task.data)))


def fit_with(model: Model, tracks: Tracks, options: Options) -> Fit:
    model = as_tracks_say(model, tracks)
    if options.likelihood == THROUGH_LAWS.name:
        return fit_through_laws(model, tracks, options)
    if is_hidden(model):
        return fit_hidden(model, tracks, options)
    return with_seen_draws(_fit_to_labels(model, tracks, options), tracks, options)


def _fit_to_labels(model: Model, tracks: Tracks, options: Options) -> Fit:
    with computing(), compiling_meanwhile(1):
        task = _read(model, tracks, options)
        data, clusters = task.data, clusters_of(options.cluster, task.data.cutting)
        bound = bind(model, data)
        task.likelihood.require_possible(bound.model, data.tracks, data.names, data.totals)
        solved, fitted = _solve_all(task, bound), bound.model
        for own in solved:
            fitted = fitted_model(fitted, own.columns, own.estimate)
        notes = _notes_on_data(task, model, bound) + _notes_on_fit(task, fitted, solved)
    results = [own.estimate for own in solved]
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
        _posteriors=tuple(by_cluster(result.posterior, clusters) for result in results),
        _samples=bound.samples,
        _states=data.names.states,
        _dropped=data.totals.shares_dropped(),
        _totals=data.totals.by_name(data.names),
    )


def fit(
    model: Model,
    tracks: Tracks,
    *,
    penalty: str | Penalty | None = "auto",
    likelihood: str = "frames",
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

    Args:
        penalty: "auto" picks each term's smoothness by marginal likelihood. None is plain maximum
            likelihood. A function of the model, written with jax.numpy, is subtracted from the
            log-likelihood. `Random` terms have their variances estimated in every case.
        likelihood: "frames" assumes at most one switch between rows. "gaps" allows for any
            number, and follows the model's laws of motion between the rows. "motion" needs only
            positions. It infers the states from the model's laws, and fits those and the noise too.
        cluster: "animal" or "recording", for errors that allow for dependence within each.
            `tracks.same_animals` says whether an animal can be in several recordings.
        max_gap: A longer step between rows is a hole, and adds nothing. By default, ten times the
            usual step for camera frames, and no limit for exact times, with likelihood="gaps"
            or with hidden states.
        precision: "float32" works on each row in float32, and still sums in float64.
        optimizer: An optax optimiser to run on minibatches, in place of L-BFGS.
        distributed: Pool the tracks that the processes of `jax.distributed` each hold.
    """
    options = Options(penalty, likelihood, cluster, max_gap, precision, optimizer, distributed)
    check_options(options)
    fitted, notes = fit_with(model, tracks, options), decoded_note(tracks)
    for note in notes:
        warn(note)
    return dataclasses.replace(fitted, notes=(*notes, *fitted.notes))
