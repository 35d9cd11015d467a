"""The `Fit` of a model with hidden states."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import listing, quietly, warn
from ..._keys import as_key
from ..._likelihoods.hidden.likelihood import HIDDEN
from ..._likelihoods.hidden.series import unmeasured_note
from ..._likelihoods.hidden.states import resolved
from ..._likelihoods.hidden.terms import flattened
from ..._machine import computing
from ..._model.model import Model, rates_alone, terms_of, with_terms
from ..._model.network import networks_in
from ..._model.trainable import held_fixed, trainable_in, vector_of, with_vector
from ..._processes import ALONE
from ..._progress import progress_bar
from ..._rows import together
from ..._rows.binding import Bound, bind
from ..._rows.dataset import dataset_of
from ..._rows.groups import Groups
from ..._rows.identity import doubt_note
from ..._rows.totals import IN_HOLES, Totals
from .. import cautions as general_cautions
from ..networks.lessons import with_trained_networks, without_intervals, without_networks
from ..optimizer import compiling_meanwhile
from ..options import (
    Options,
    by_cluster,
    clusters_of,
    fitted_model,
    not_converged,
    note_on_clusters,
)
from ..posterior import Posterior
from ..result import Fit
from ..trainable import Findings, findings_of
from . import cautions, marginal, trainable
from .decoding import decoded
from .problem import model_from
from .solve import Solved, Task, solve, task_for

# The parameters of covariates have settled if they move by less than this, in standard errors.
_SETTLED, _MOST_TURNS = 0.02, 6


def _model(solved: Solved) -> Model:
    coordinates, result = solved.objective.coordinates, solved.estimate
    spreads = {first: sd * coordinates.unit[first] for first, sd in result.spreads.items()}
    result = result._replace(coef=coordinates.linked(result.coef), spreads=spreads)
    return model_from(
        coordinates, fitted_model(coordinates.columns.model, coordinates.columns, result)
    )


def totals_in(solved: Solved) -> Totals:
    totals = together.merged(solved.cutting.totals, solved.cutting.processes)
    merged, lost = Totals(), solved.objective.chunks.lost[0]
    merged.add(totals)
    merged.dropped["where a covariate is NaN"] += lost
    merged.exposure[0] -= lost
    return merged


def _shares_dropped(task: Task, solved: Solved) -> dict[str, float]:
    """Measurements that were left out count too, as far as no interval stands for them."""
    shares = totals_in(solved).shares_dropped()
    counted = sum(share for cause, share in shares.items() if cause != IN_HOLES)
    further = float(solved.objective.chunks.lost[1:].max()) / task.sample.rows - counted
    return shares | ({"where a measurement's covariate is missing": further} if further > 0 else {})


def _notes(task: Task, solved: Solved, model: Model) -> list[str]:
    tracks, flat = task.cutting.tracks, flattened(model)
    notes = totals_in(solved).dropped_note(tracks.time_unit) + cautions.on_lost(task, solved)
    notes += unmeasured_note(model, tracks) + doubt_note([flat], tracks, task.options.cluster)
    notes += general_cautions.beyond_edges(Bound(flat, task.samples))
    notes += cautions.on_values(task) + cautions.on_starts(task) + cautions.on_states(model, solved)
    notes += cautions.on_bouts(model, solved, task)
    columns = solved.objective.coordinates.columns
    return notes + solved.estimate.notes + general_cautions.unreplicated(columns, solved.estimate)


def _with_trained_networks(model: Model, tracks: Tracks, options: Options) -> Model:
    """They learn from a path of the states, drawn from a fit without them."""
    model = resolved(model, tracks, ALONE)
    with quietly():
        plain = fit_hidden(held_fixed(without_networks(model)), tracks, options)
        labeled = decoded(plain.model, tracks, options.max_gap, as_key(0))
    data = dataset_of(rates_alone(model), labeled, HIDDEN.longest_step(options.max_gap))
    return with_terms(
        model, terms_of(with_trained_networks(bind(rates_alone(model), data), data).model)
    )


def _settled(
    model: Model, tracks: Tracks, options: Options, report: Callable[[], object]
) -> tuple[Task, Solved, list[str]]:
    """A fit, and then better parameters for its covariates, in turn until they stay."""
    given, groups = vector_of(model), None if options.cluster is None else Groups(options.cluster)
    for _ in range(_MOST_TURNS):
        solved = solve(task := task_for([model], tracks, options, groups, report), report)
        vector, distance = trainable.better_parameters(solved, given) if len(given) else (given, 0)
        if distance < _SETTLED:
            return task, solved, []
        model = with_vector(model, vector)
    return task, solved, [f"The fit of {listing(trainable_in(model.rates))} did not converge."]  # pyright: ignore


def _joint(solved: Solved, clusters: np.ndarray | None) -> tuple[Posterior, Findings]:
    """Of all but the covariates' parameters, which are integrated out."""
    joint, columns = marginal.joint_posterior(solved), solved.objective.coordinates.columns
    if not trainable_in(columns.model.rates):
        return without_intervals(by_cluster(joint, clusters), columns), Findings([], [])
    whole = without_intervals(
        by_cluster(trainable.with_parameters(joint, solved), clusters), columns
    )
    return whole.without_the_rest(columns.size), findings_of(
        columns, trainable.held_at(solved), whole
    )


def _parameters(model: Model, joint: Posterior, solved: Solved, rows: list[tuple]) -> pd.DataFrame:
    table = marginal.parameters_table(model, joint, solved)
    return (
        pd.DataFrame([*map(tuple, table.to_numpy()), *rows], columns=table.columns)
        if rows
        else table
    )


def fit_hidden(model: Model, tracks: Tracks, options: Options) -> Fit:
    with computing(), compiling_meanwhile(1), progress_bar("Fitting", None) as bar:
        if networks_in(model.rates):
            model = _with_trained_networks(model, tracks, options)
        task, solved, stuck = _settled(model, tracks, options, bar.update)
        model, clusters = _model(solved), clusters_of(options.cluster, solved.cutting)
        joint, found = _joint(solved, clusters)
        parameters = _parameters(model, joint, solved, found.rows)
        posteriors, stuck = marginal.of_rates(joint, solved), stuck + not_converged(solved.estimate)
        notes = _notes(task, solved, model) + found.notes
        notes += note_on_clusters(options.cluster, clusters) + stuck
        totals = cautions.totals_of(model, solved)
        log_likelihood = solved.objective.log_likelihood(solved.estimate.coef[None])[0]
    for note in notes:
        warn(note)
    others = joint.freedom[sum(len(own.free) for own in posteriors) :].sum() + len(found.rows)
    return Fit(
        model=model,
        log_likelihood=float(log_likelihood),
        converged=not stuck,
        notes=(
            *notes,
            *cautions.on_order(task, model),
            cautions.count_of_starts(task),
        ),
        length_unit=tracks.length_unit,
        likelihood=HIDDEN.name,
        max_gap=options.max_gap,
        _posteriors=tuple(posteriors),
        _samples={owner: task.samples[owner] for owner in terms_of(model)},
        _states=model.states,
        _dropped=_shares_dropped(task, solved),
        _totals=totals,
        _parameters=parameters,
        _other_freedom=float(others) - len(solved.objective.coordinates.groups),
    )
