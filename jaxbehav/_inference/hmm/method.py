"""`HiddenMethod`: a hidden Markov model in continuous time, for models that have `emissions`.

It is fitted by direct maximisation of the forward algorithm's likelihood, decoded by Viterbi's
algorithm, and checked by forecast pseudo-residuals (Zucchini, MacDonald and Langrock, 2016).
"""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from ..._data.edits import KINEMATIC
from ..._data.recording import UNKNOWN, Recording
from ..._data.tracks import Tracks
from ..._data.wording import rounded
from ..._errors import InputError, listing, quietly, warn
from ..._keys import as_key
from ..._machine import computing
from ..._model.animal import Reads
from ..._model.calls import basis_reads
from ..._model.kernels import kernel_for
from ..._model.model import Model, rates_alone, terms_of, with_terms
from ..._model.network import networks_in
from ..._model.term import Basis, evolve
from ..._model.trainable import held_fixed, trainable_in, vector_of, with_vector
from ..._processes import ALONE
from ..._progress import progress_bar
from ..._regression.networks import with_trained_networks, without_intervals, without_networks
from ..._regression.optimizer import compiling_meanwhile
from ..._regression.posterior import Posterior
from ..._rows.binding import Bound, bind
from ..._rows.dataset import Groups, dataset_of
from ..._rows.identity import identity_note, with_levels_by_label
from ..._rows.plan import require_model_and_tracks, require_placed
from ..._rows.rows import Cutting
from ..._rows.totals import IN_HOLES, MEASUREMENT_COVARIATE_MISSING, Totals
from .. import fit_notes, support
from ..method import (
    Along,
    Estimated,
    HeldOut,
    Holdout,
    Method,
    Mixture,
    PseudoResiduals,
    decoded_note,
)
from ..options import (
    Options,
    by_cluster,
    clusters_of,
    fitted_model,
    not_converged,
    note_on_clusters,
)
from ..trainable import ParameterReport, parameter_report
from . import marginal, state_notes
from .coordinates import model_from
from .decoding import Passes, distributions_at_rows, pseudo_residuals
from .held_out import cross_validated, with_constant_rates
from .likelihood import HIDDEN, passes_for, totals_less
from .measurements import resolved
from .parameters import flattened
from .series import Series, unmeasured_note, usual_interval
from .solve import (
    HiddenSolution,
    HiddenTask,
    better_parameters,
    held_at,
    solve,
    task_for,
    with_trainable_columns,
)

# The parameters of covariates have settled if they move by less than this, in standard errors.
_SETTLED, _MOST_TURNS = 0.02, 6


def _model(solved: HiddenSolution) -> Model:
    coordinates, result = solved.objective.coordinates, solved.estimate
    spreads = {first: sd * coordinates.unit[first] for first, sd in result.random_sds.items()}
    result = result._replace(coef=coordinates.linked(result.coef), random_sds=spreads)
    return model_from(
        coordinates, fitted_model(coordinates.columns.model, coordinates.columns, result)
    )


def _totals(solved: HiddenSolution) -> Totals:
    return totals_less(solved.cutting, solved.objective.chunks.lost[0])


def _shares_dropped(task: HiddenTask, solved: HiddenSolution) -> dict[str, float]:
    """Measurements that were left out count too, as far as no interval stands for them."""
    shares = _totals(solved).shares_dropped()
    counted = sum(share for cause, share in shares.items() if cause != IN_HOLES)
    further = float(solved.objective.chunks.lost[1:].max()) / task.sample.rows - counted
    return shares | ({MEASUREMENT_COVARIATE_MISSING: further} if further > 0 else {})


def _notes(task: HiddenTask, solved: HiddenSolution, model: Model) -> list[str]:
    tracks, flat = task.cutting.tracks, flattened(model)
    notes = _totals(solved).dropped_note(tracks.time_unit) + state_notes.on_lost(task, solved)
    notes += unmeasured_note(model, tracks) + identity_note([flat], tracks, task.options.cluster)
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
    """The networks learn from a path of the states, drawn from a fit without them."""
    model = resolved(model, tracks, ALONE)
    with quietly():
        plain = _estimated(held_fixed(without_networks(model)), tracks, options)
        labeled = HiddenMethod().states(plain.model, tracks, options.max_gap, as_key(0))
    data = dataset_of(rates_alone(model), labeled, HIDDEN.longest_step(options.max_gap))
    return with_terms(
        model, terms_of(with_trained_networks(bind(rates_alone(model), data), data).model)
    )


def _settled(
    model: Model, tracks: Tracks, options: Options, report: Callable[[], object]
) -> tuple[HiddenTask, HiddenSolution, list[str]]:
    """A fit, and then better parameters for its covariates, in turn until they stay."""
    given, groups = vector_of(model), None if options.cluster is None else Groups(options.cluster)
    for _ in range(_MOST_TURNS):
        solved = solve(task := task_for([model], tracks, options, groups, report), report)
        vector, distance = better_parameters(solved, given) if len(given) else (given, 0)
        if distance < _SETTLED:
            return task, solved, []
        model = with_vector(model, vector)
    return task, solved, [f"The fit of {listing(trainable_in(model.rates))} did not converge."]  # pyright: ignore


def _joint(
    solved: HiddenSolution, clusters: np.ndarray | None
) -> tuple[Posterior, ParameterReport]:
    """The posterior of all but the covariates' parameters, which are integrated out."""
    joint, columns = marginal.joint_posterior(solved), solved.objective.coordinates.columns
    if not trainable_in(columns.model.rates):
        return without_intervals(by_cluster(joint, clusters), columns), ParameterReport([], [])
    whole = without_intervals(by_cluster(with_trainable_columns(joint, solved), clusters), columns)
    return whole.without_the_rest(columns.size), parameter_report(columns, held_at(solved), whole)


def _estimated(model: Model, tracks: Tracks, options: Options) -> Estimated:
    with computing(), compiling_meanwhile(1), progress_bar("Fitting", None) as bar:
        if networks_in(model.rates):
            model = _with_trained_networks(model, tracks, options)
        task, solved, stuck = _settled(model, tracks, options, bar.update)
        model, clusters = _model(solved), clusters_of(options.cluster, solved.cutting)
        joint, learned = _joint(solved, clusters)
        table = marginal.rows_of_parameters(model, joint, solved)
        posteriors, stuck = marginal.of_rates(joint, solved), stuck + not_converged(solved.estimate)
        notes = _notes(task, solved, model) + learned.notes
        notes += note_on_clusters(options.cluster, clusters) + stuck
        totals = state_notes.totals_of(model, solved)
        log_likelihood = solved.objective.log_likelihood(solved.estimate.coef[None])[0]
    others = joint.dof[sum(len(each.free) for each in posteriors) :].sum() + len(learned.rows)
    return Estimated(
        model=model,
        log_likelihood=float(log_likelihood),
        converged=not stuck,
        posteriors=posteriors,
        samples={owner: task.samples[owner] for owner in terms_of(model)},
        notes=notes,
        remarks=[*state_notes.on_order(task, model), state_notes.count_of_starts(task)],
        states=model.states,
        dropped=_shares_dropped(task, solved),
        totals=totals,
        parameters=[*table, *learned.rows],
        other_edf=float(others) - len(solved.objective.coordinates.groups),
    )


def _warn_of_interval(model: Model, tracks: Tracks) -> None:
    interval = usual_interval(model, tracks.recordings[0])
    if (
        "step" in model._measured
        and model._interval
        and interval
        and abs(np.log(interval / model._interval)) > 0.25
    ):
        fitted = rounded(model._interval, 4)
        warn(
            f"The model was fitted to steps over {fitted}, but these are over "
            f"{rounded(interval, 4)}, and follow another law. Use jb.steps(tracks, {fitted})."
        )


def _require_length_unit(model: Model, tracks: Tracks) -> None:
    units = model._length_unit, tracks.length_unit
    if None not in units and len(set(units)) > 1 and {"step", *KINEMATIC} & set(model._measured):
        raise InputError(
            f"The model was fitted to lengths in {units[0]!r}, but these tracks have {units[1]!r}. "
            "Convert them with tracks.calibrate, and then take the steps or the speed."
        )


def model_and_cutting(
    model: Model, tracks: Tracks, max_gap: float | None, further: Sequence[Basis] = ()
) -> tuple[Model, Cutting]:
    """Check a model whose values are known. The rows also hold what `further` covariates read."""
    require_model_and_tracks([model], tracks)
    model = HIDDEN.completed(with_levels_by_label(model, tracks, refit=False), tracks)
    require_placed(HIDDEN.terms_in(model))
    _require_length_unit(model, tracks)
    readers = [evolve(model, rates={("", ""): basis}, transitions=(("", ""),)) for basis in further]
    cutting = HIDDEN.settled(model, HIDDEN.cutting([model, *readers], tracks, max_gap))
    _warn_of_interval(model, cutting.tracks)
    for note in decoded_note(tracks) + unmeasured_note(model, cutting.tracks):
        warn(note)
    return model, cutting


def _with_states(passes: Passes, tracks: Tracks, key: PRNGKeyArray | None) -> Tracks:
    path = passes.best_path() if key is None else passes.drawn_path(key)
    grids = passes.as_grids(np.vstack([path, passes.smoothed()]))
    names = [f"p_{state}" for state in passes.model.states]

    def with_states(recording: Recording) -> Recording:
        state, *probabilities = next(grids)
        variables = {**recording.variables, **dict(zip(names, probabilities, strict=True))}
        return recording.replace(
            state=np.nan_to_num(state, nan=UNKNOWN).astype(np.int32), variables=variables
        )

    return tracks._map(
        with_states,
        states=passes.model.states,
        variables=tuple(dict.fromkeys((*tracks.variables, *names))),
        exact_times=False,
    )


def _values(basis: Basis, series: Series) -> Array:
    """A pair covariate gives its least value."""
    values = series.scene.map(basis.read)
    return values if values.ndim == 1 else jnp.nanmin(values, axis=0)


def _before(passes: Passes, basis: Basis, track: np.ndarray) -> np.ndarray:
    """A covariate at the row before, as that of a row itself may be made of its measurement."""
    read = kernel_for(_values, basis)
    values = passes.real_rows([read(series) for series in passes.chunks()])
    return np.where(np.diff(track, prepend=-1) == 0, np.roll(values, 1), np.nan)


def _places(passes: Passes) -> pd.DataFrame:
    tables = []
    for recording, rows in passes.by_recording():
        row, animal = np.divmod(passes.cell[rows], len(recording.animals))
        labels = np.array(recording.animals, dtype=object)[animal]
        tables.append(
            pd.DataFrame(
                {"recording": recording.name, "time": recording.time[row], "animal": labels}
            )
        )
    return pd.concat(tables, ignore_index=True)


def _residuals(passes: Passes, bases: Sequence[Basis]) -> PseudoResiduals:
    each = pseudo_residuals(passes).items()
    residuals = {variable: values for variable, values in each if np.isfinite(values).sum() > 1}
    if not residuals:
        raise InputError("These tracks have too few measurements to check the model on.")
    cutting, track, remarks = passes.cutting, passes.track_numbers(), []
    readable = [b for b in bases if "dwell" not in basis_reads(b, cutting.plan.names, Reads()).own]
    if len(readable) < len(bases):
        remarks.append(
            "Nothing was tested along dwell, which is hidden. The autocorrelation shows it."
        )
    covariates = [(basis, _before(passes, basis, track)) for basis in readable]
    notes = cutting.totals.dropped_note(cutting.tracks.time_unit)
    return PseudoResiduals(residuals, _places(passes), track, covariates, notes, remarks)


class HiddenMethod(Method):
    name = "hidden"
    supports = support.HIDDEN
    track_likelihood = HIDDEN

    def fit(self, model: Model, tracks: Tracks, options: Options) -> Estimated:
        return _estimated(model, tracks, options)

    def passes(
        self, model: Model, tracks: Tracks, max_gap: float | None, further: Sequence[Basis] = ()
    ) -> Passes:
        """The results row by row, on which `states`, `mixtures` and `residuals` rest."""
        return passes_for(*model_and_cutting(model, tracks, max_gap, further))

    def states(
        self, model: Model, tracks: Tracks, max_gap: float | None, key: PRNGKeyArray | None
    ) -> Tracks:
        return _with_states(self.passes(model, tracks, max_gap), tracks, key)

    def mixtures(self, model: Model, tracks: Tracks, max_gap: float | None) -> list[Mixture]:
        passes = self.passes(model, tracks, max_gap)
        states, smoothed = passes.model.states, passes.smoothed()
        return [
            Mixture(variable, values, dict(zip(states, each, strict=True)), smoothed[:, is_seen])
            for variable, is_seen, values, each in distributions_at_rows(passes)
        ]

    def reference(self, models: Mapping[str, Model]) -> Model:
        return with_constant_rates(models)

    def held_out(
        self,
        models: Mapping[str, Model],
        reference: Model,
        tracks: Tracks,
        holdout: Holdout,
        options: Options,
    ) -> HeldOut:
        return cross_validated(models, reference, tracks, holdout, options)

    def residuals(
        self,
        model: Model,
        posteriors: Sequence[Posterior],
        tracks: Tracks,
        max_gap: float | None,
        along: Along,
    ) -> PseudoResiduals:
        bases = [*along.in_model, *along.further]
        return _residuals(self.passes(model, self.as_read(tracks), max_gap, bases), bases)
