"""The `Fit` of a model with hidden states.

The states of some tracks, by a model whose values are all known.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..._data.edits import KINEMATIC
from ..._data.recording import UNKNOWN, Recording
from ..._data.tracks import Tracks
from ..._data.wording import rounded
from ..._errors import InputError, listing, quietly, warn
from ..._keys import as_key
from ..._machine import computing
from ..._model.model import Model, rates_alone, terms_of, with_terms
from ..._model.network import networks_in
from ..._model.term import Basis, evolve
from ..._model.trainable import held_fixed, trainable_in, vector_of, with_vector
from ..._processes import ALONE
from ..._progress import progress_bar
from ..._regression.networks import with_trained_networks, without_intervals, without_networks
from ..._regression.optimizer import compiling_meanwhile
from ..._regression.posterior import Posterior
from ..._rows import totals as together
from ..._rows.binding import Bound, bind
from ..._rows.dataset import Groups, dataset_of
from ..._rows.plan import as_tracks_say, doubt_note, require_model_and_tracks, require_placed
from ..._rows.totals import IN_HOLES, Totals
from .. import fit_notes
from ..options import (
    Options,
    by_cluster,
    clusters_of,
    fitted_model,
    not_converged,
    note_on_clusters,
)
from ..result import Fit
from ..trainable import Findings, findings_of
from . import marginal, state_notes
from .likelihood import HIDDEN, passes_for
from .multistart import model_from
from .parameters import flattened, resolved
from .passes import Passes
from .series import unmeasured_note, usual_interval
from .solve import Solved, Task, better_parameters, held_at, solve, task_for, with_parameters

DECODED = "The states were decoded"


def _warn_of_interval(model: Model, tracks: Tracks) -> None:
    found = usual_interval(model, tracks.recordings[0])
    if (
        "step" in model._measured
        and model._interval
        and found
        and abs(np.log(found / model._interval)) > 0.25
    ):
        fitted = rounded(model._interval, 4)
        warn(
            f"The model was fitted to steps over {fitted}, but these are over "
            f"{rounded(found, 4)}, and follow another law. Use jb.steps(tracks, {fitted})."
        )


def _require_length_unit(model: Model, tracks: Tracks) -> None:
    units = model._length_unit, tracks.length_unit
    if None not in units and len(set(units)) > 1 and {"step", *KINEMATIC} & set(model._measured):
        raise InputError(
            f"The model was fitted to lengths in {units[0]!r}, but these tracks have {units[1]!r}. "
            "Convert them with tracks.calibrate, and then take the steps or the speed."
        )


def decoded_note(tracks: Tracks) -> list[str]:
    """For a warning, if the labels are still those of `decode`."""
    has_chances = bool(tracks.states) and {f"p_{s}" for s in tracks.states} <= {*tracks.variables}
    return [
        "The states of these tracks were decoded by a model, and are now taken as known, so the "
        "result is too sure. Give the tracks as they were before jb.decode."
    ] * (has_chances and any(note.startswith(DECODED) for note in tracks.notes))


def passes_over(
    model: Model, tracks: Tracks, max_gap: float | None, further: Sequence[Basis] = ()
) -> Passes:
    """The rows also hold what the `further` covariates read."""
    require_model_and_tracks([model], tracks)
    model = HIDDEN.completed(as_tracks_say(model, tracks, refit=False), tracks)
    require_placed(HIDDEN.terms_in(model))
    _require_length_unit(model, tracks)
    readers = [evolve(model, rates={("", ""): basis}, transitions=(("", ""),)) for basis in further]
    cutting = HIDDEN.settled(model, HIDDEN.cutting([model, *readers], tracks, max_gap))
    _warn_of_interval(model, cutting.tracks)
    for note in decoded_note(tracks) + unmeasured_note(model, cutting.tracks):
        warn(note)
    return passes_for(model, cutting)


def decoded(
    model: Model, tracks: Tracks, max_gap: float | None, key: PRNGKeyArray | None
) -> Tracks:
    passes = passes_over(model, tracks, max_gap)
    path, states = (
        passes.best_path() if key is None else passes.drawn_path(key),
        passes.model.states,
    )
    grids, names = passes.as_grids(np.vstack([path, passes.smoothed()])), [f"p_{s}" for s in states]

    def with_states(recording: Recording) -> Recording:
        state, *chances = next(grids)
        variables = {**recording.variables, **dict(zip(names, chances, strict=True))}
        return recording.replace(
            state=np.nan_to_num(state, nan=UNKNOWN).astype(np.int32), variables=variables
        )

    return tracks._map(
        with_states,
        states=states,
        variables=tuple(dict.fromkeys((*tracks.variables, *names))),
        exact_times=False,
    )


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
    notes = totals_in(solved).dropped_note(tracks.time_unit) + state_notes.on_lost(task, solved)
    notes += unmeasured_note(model, tracks) + doubt_note([flat], tracks, task.options.cluster)
    notes += fit_notes.beyond_edges(Bound(flat, task.samples))
    notes += (
        state_notes.on_values(task)
        + state_notes.on_starts(task)
        + state_notes.on_states(model, solved)
    )
    notes += state_notes.on_bouts(model, solved, task)
    columns = solved.objective.coordinates.columns
    return notes + solved.estimate.notes + fit_notes.unreplicated(columns, solved.estimate)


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
        vector, distance = better_parameters(solved, given) if len(given) else (given, 0)
        if distance < _SETTLED:
            return task, solved, []
        model = with_vector(model, vector)
    return task, solved, [f"The fit of {listing(trainable_in(model.rates))} did not converge."]  # pyright: ignore


def _joint(solved: Solved, clusters: np.ndarray | None) -> tuple[Posterior, Findings]:
    """Of all but the covariates' parameters, which are integrated out."""
    joint, columns = marginal.joint_posterior(solved), solved.objective.coordinates.columns
    if not trainable_in(columns.model.rates):
        return without_intervals(by_cluster(joint, clusters), columns), Findings([], [])
    whole = without_intervals(by_cluster(with_parameters(joint, solved), clusters), columns)
    return whole.without_the_rest(columns.size), findings_of(columns, held_at(solved), whole)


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
        totals = state_notes.totals_of(model, solved)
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
            *state_notes.on_order(task, model),
            state_notes.count_of_starts(task),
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
