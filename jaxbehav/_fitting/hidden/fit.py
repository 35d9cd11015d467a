"""The `Fit` of a model with hidden states."""

from ..._data.tracks import Tracks
from ..._errors import warn
from ..._likelihoods.hidden.likelihood import HIDDEN
from ..._likelihoods.hidden.series import unmeasured_note
from ..._likelihoods.hidden.terms import flattened
from ..._machine import computing
from ..._model.model import Model, terms_of
from ..._progress import progress_bar
from ..._rows import together
from ..._rows.binding import Bound
from ..._rows.groups import Groups
from ..._rows.identity import doubt_note
from ..._rows.totals import IN_HOLES, Totals
from .. import cautions as general_cautions
from ..optimizer import compiling_meanwhile
from ..options import (
    Options,
    by_cluster,
    clusters_of,
    fitted_model,
    not_converged,
    note_on_clusters,
)
from ..result import Fit
from . import cautions, marginal
from .problem import model_from
from .solve import Solved, Task, solve, task_for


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
    notes += cautions.on_bouts(model, cautions.totals_of(model, solved), task)
    columns = solved.objective.coordinates.columns
    return notes + solved.estimate.notes + general_cautions.unreplicated(columns, solved.estimate)


def fit_hidden(model: Model, tracks: Tracks, options: Options) -> Fit:
    groups = None if options.cluster is None else Groups(options.cluster)
    with computing(), compiling_meanwhile(1), progress_bar("Fitting", None) as bar:
        task = task_for([model], tracks, options, groups, bar.update)
        solved = solve(task, bar.update)
        model, clusters = _model(solved), clusters_of(options.cluster, solved.cutting)
        joint = by_cluster(marginal.joint_posterior(solved), clusters)
        parameters = marginal.parameters_table(model, joint, solved)
        posteriors, stuck = marginal.of_rates(joint, solved), not_converged(solved.estimate)
        notes = _notes(task, solved, model) + note_on_clusters(options.cluster, clusters) + stuck
        totals = cautions.totals_of(model, solved)
        log_likelihood = solved.objective.log_likelihood(solved.estimate.coef[None])[0]
    for note in notes:
        warn(note)
    others = joint.freedom[sum(len(own.free) for own in posteriors) :].sum()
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
