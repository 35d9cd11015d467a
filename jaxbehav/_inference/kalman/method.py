"""`MotionMethod`: the states are inferred from positions alone, through the model's laws of motion.

A switching Kalman filter sweeps the tracks, and EM fits the laws, the noise and the terms. This
file joins those to the verbs, and has the notes on such a fit.
"""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._data.recording import UNKNOWN
from ..._data.tracks import Tracks
from ..._errors import InputError, listing, quietly
from ..._keys import as_generator
from ..._machine import computing
from ..._model.entry_terms import draws_of, with_all_terms
from ..._model.model import Model, bases_of, terms_of, with_terms
from ..._model.term import evolve
from ..._model.trainable import whole_numbers
from ..._processes import processes_for
from ..._progress import progress_bar
from ..._regression.optimizer import compiling_meanwhile
from ..._regression.posterior import Posterior
from ..._rows.dataset import Groups
from ..._rows.identity import identity_note, with_levels_by_label
from ..._rows.in_time_order import rows_by_recording
from ..._rows.plan import require_model_and_tracks, require_placed
from ..._rows.rows import Cutting
from .. import fit_notes, support
from ..fit_tables import parameter_rows
from ..labeled.entry_values import estimated_draws
from ..labeled.frames import FrameLikelihood
from ..labeled.held_out import constant_rates
from ..labeled.method import Labeled
from ..method import Along, Estimated, HeldOut, Holdout, Method, SwitchResiduals, require_rates
from ..options import Options, by_cluster, clusters_of, note_on_clusters
from . import e_step, parameters
from .em import CLOSE, MotionSolution, MotionTask, solve, with_units
from .filter import pairs_of
from .held_out import cross_validated
from .likelihood import THROUGH_LAWS, course_of, with_states
from .standard_errors import errors_of
from .state_space import Space
from .sweeps import Filtered, Sweep, followed, settled, smoothed_by_gradient

_MANY_OUTLIERS = 0.02
_FEW_ENTRIES = 5
# A bout of fewer frames than this shows next to nothing of its law.
SHORT_BOUT = 2.0
_ON_A_DRAWN_PATH = (
    "The states are hidden, so this checks the same terms, fitted to one path of the states that "
    "was drawn given the positions. It does not check the laws: jb.resemblance does."
)


def _on_convergence(solved: MotionSolution) -> list[str]:
    notes = []
    if solved.is_held and (left := solved.motion_distance) > CLOSE:
        notes.append(
            f"The search for the laws stopped gaining {left:.1f} standard errors for each "
            "parameter from where their slope points, as it does when they only approximate the "
            "animals. Their errors were widened by as much."
        )
    if not solved.distance < CLOSE:
        notes.append(
            f"The fit did not converge: its last step was still {solved.distance:.2g} standard "
            "errors for each parameter. The laws may not suit these animals, or two states may "
            "move alike. Try fewer states, or start the laws nearer to the truth."
        )
    return notes


def _on_laws(task: MotionTask, rows: list[tuple]) -> list[str]:
    notes = []
    if untold := [f"{name} in {state}" for state, name, _, error, *_ in rows if np.isinf(error)]:
        notes.append(
            f"The tracks cannot tell {', '.join(untold)}: each changes nothing, or only what other "
            "parameters can change too. Their values are arbitrary. Fix some, or leave them out."
        )
    if held := sorted({name for law in task.model.motion.values() for name in whole_numbers(law)}):
        notes.append(
            f"{listing(held)} were whole numbers, and so held fixed. Write 1.0 for 1 to fit one."
        )
    return notes


def _on_outliers(solved: MotionSolution) -> list[str]:
    noise = solved.expected.sweep.model.noise
    if not (noise and (share := float(noise.wild)) > _MANY_OUTLIERS):
        return []
    return [
        f"{share:.0%} of the frames were taken for wild points of the tracker. If it is better "
        "than that, the animals make moves that no law allows, and the model needs another state."
    ]


def frames_a_bout(model: Model, state: str, exposed: float) -> float:
    """A bout that begins with a draw is not `exposed` to any switch in its first half frame."""
    return exposed + 0.5 * (state in draws_of(model))


def _on_states(solved: MotionSolution) -> list[str]:
    sweep, totals, notes = solved.expected.sweep, solved.totals, []
    for code, state in enumerate(sweep.model.states):
        entries = sum(count for (_, target), count in totals.switches.items() if target == code)
        exits = sum(count for (source, _), count in totals.switches.items() if source == code)
        step = sweep.course.layout.scales.step
        frames = frames_a_bout(sweep.model, state, totals.exposure[code] / max(exits, 1) / step)
        if max(entries, exits) < _FEW_ENTRIES:
            notes.append(
                f"The animals were seen to enter or leave {state!r} under {_FEW_ENTRIES} times, so "
                "its rates are hardly known. Leave it out, or start its law nearer to the truth."
            )
        elif frames < SHORT_BOUT:
            notes.append(
                f"A bout of {state!r} lasts {frames:.1f} frames on average, which is too short to "
                "show its law or its rates well. It may only be soaking up the tracker's errors."
            )
    return notes


def _on_fit(task: MotionTask, solved: MotionSolution, rows: list[tuple]) -> list[str]:
    """`rows` are those of the laws and the noise in `Fit.parameters`."""
    tracks, rates = task.cutting.tracks, solved.rates
    notes = solved.totals.dropped_note(tracks.time_unit)
    notes += identity_note([with_all_terms(task.model)], tracks, task.options.cluster)
    if rates:
        notes += fit_notes.beyond_edges(rates.bound) + _on_states(solved) + rates.estimate.notes
        notes += fit_notes.unreplicated(rates.columns, rates.estimate)
    return notes + _on_laws(task, rows) + _on_outliers(solved) + _on_convergence(solved)


def _on_animals(solved: MotionSolution, misleading: list[str]) -> list[str]:
    """A note if they differ by more than the model allows. The rows are tagged by animal."""
    if not (misleading and solved.rates):
        return []
    data, bound, columns, estimate = solved.rates
    totals, sds = (
        FrameLikelihood().objective(columns, data, True).group_totals(estimate.coef[None]),
        {},
    )
    for owner, (seen, expected) in totals.items():
        if any(basis.name in misleading for basis in bound.model.rates[owner].bases):
            sds[owner] = fit_notes.unexplained_sd(seen, expected, len(totals))
    sds = {owner: sd for owner, sd in sds.items() if sd}
    return [fit_notes.differences_note(sds, misleading)] if sds else []


def sweep_over(model: Model, tracks: Tracks, max_gap: float | None) -> Sweep:
    require_model_and_tracks([model], tracks, needs_labels=False)
    model = THROUGH_LAWS.completed(with_levels_by_label(model, tracks, refit=False), tracks)
    require_placed(THROUGH_LAWS.terms_in(model))
    units = model._length_unit, tracks.length_unit
    if None not in units and units[0] != units[1]:
        raise InputError(
            f"The laws were fitted to lengths in {units[0]!r}, but these tracks have {units[1]!r}. "
            "Convert them with tracks.calibrate."
        )
    sweep = followed(course_of(model, THROUGH_LAWS.cutting([model], tracks, max_gap)), model)
    if not np.isfinite(sweep.log_likelihood):
        raise InputError("The laws give NaN or run away on these tracks. Check their units.")
    return sweep


def _with_rows(
    tracks: Tracks, sweep: Sweep, path: np.ndarray, rows: dict[str, np.ndarray]
) -> Tracks:
    """The tracks with a state and with variables for each row. A cell that has no row is blank."""
    places, recordings = sweep.course.layout.places, []
    spans = rows_by_recording(places.recording, len(tracks.recordings))
    for recording, span in zip(tracks.recordings, spans, strict=True):
        kept = span.start + np.flatnonzero(places.cell[span] >= 0)
        grids = np.full((len(rows) + 1, recording.state.size), np.nan)
        grids[:, places.cell[kept]] = [values[kept] for values in (path, *rows.values())]
        if recording.present is not None:
            grids[:, ~recording.present.ravel()] = np.nan
        state, *values = grids.reshape(-1, *recording.state.shape)
        variables = {**recording.variables, **dict(zip(rows, values, strict=True))}
        state = np.nan_to_num(state, nan=UNKNOWN).astype(np.int32)
        recordings.append(recording.replace(state=state, variables=variables))
    return tracks.replace(
        recordings=tuple(recordings),
        states=sweep.model.states,
        variables=tuple(dict.fromkeys((*tracks.variables, *rows))),
        exact_times=False,
    )


def _denoised(space: Space, means: np.ndarray) -> dict[str, np.ndarray]:
    variables = dict(zip(space.variables, means, strict=True))
    if "heading" in space.hidden:
        variables["heading"] = np.angle(np.exp(1j * variables["heading"]))
    if space.steers and "speed" in space.hidden:
        variables["speed"] = np.maximum(variables["speed"], 0)
    return variables


def _path(filtered: Filtered, key: PRNGKeyArray | None) -> np.ndarray:
    return (
        e_step.best_path(filtered)
        if key is None
        else e_step.drawn_path(filtered, as_generator(key))
    )


def labeled_by(sweep: Sweep, tracks: Tracks, key: PRNGKeyArray | None = None) -> Tracks:
    ways, means = smoothed_by_gradient(sweep)
    filtered, rows = e_step.sharpened(sweep.filtered, ways), _denoised(sweep.course.space, means)
    rows |= {
        f"p_{s}": p for s, p in zip(sweep.model.states, e_step.smoothed(filtered), strict=True)
    }
    return _with_rows(tracks, sweep, _path(filtered, key), rows)


def as_it_was_known(sweep: Sweep, tracks: Tracks, key: PRNGKeyArray | None = None) -> Tracks:
    """Tracks to regress on: each row has the variables that the rates read in the next step.

    They come from the frames up to the row, since smoothed ones would show the switch to come.
    A row has no state if the next one can be reached only through a third.
    """
    space, path, middle = sweep.course.space, _path(sweep.filtered, key), sweep.filtered.middle
    later = np.roll(np.arange(len(path)), -1)
    values = np.where(sweep.course.layout.series.first[later], np.nan, middle.mean[:, path, later])
    is_direct = np.eye(len(sweep.model.states), dtype=bool)
    for pair in pairs_of(sweep.model).each:
        is_direct[pair] = True
    path = np.where(is_direct[path, path[later]] | np.isnan(values[0]), path, UNKNOWN)
    return _with_rows(tracks, sweep, path, dict(zip(space.variables, values, strict=True)))


def _misleading(model: Model, cutting: Cutting, options: Options) -> list[str]:
    if not options.look_for_differences:
        return []
    return fit_notes.misleading_covariates(bases_of(model), cutting.plan.names)


def _draws(solved: MotionSolution, clusters: np.ndarray | None) -> Estimated | None:
    """They keep the terms of the last sweep, since the regression's last step was not taken."""
    if solved.draws is None:
        return None
    regression, now = solved.draws.regression, with_all_terms(solved.expected.sweep.model).rates
    bound = regression.bound
    flat = with_terms(bound.model, {owner: now[owner] for owner in terms_of(bound.model)})
    return estimated_draws([regression._replace(bound=bound._replace(model=flat))], [clusters])


def _edf_of_draws(draws: Estimated | None) -> float:
    """Their intercepts are among the unknowns, and count there."""
    if draws is None:
        return 0.0
    return float(sum(each.dof.sum() for each in draws.posteriors)) - len(draws.model.transitions)


def _estimated(model: Model, tracks: Tracks, options: Options) -> Estimated:
    require_model_and_tracks([model], tracks, needs_labels=False)
    model, processes = with_states(model, tracks), processes_for(options.distributed)
    with computing(), compiling_meanwhile(1), progress_bar("Fitting", None) as bar:
        cutting = THROUGH_LAWS.cutting([model], tracks, options.max_gap, None, processes)
        misleading = _misleading(model, cutting, options)
        by = "animal" if misleading else options.cluster
        cutting.tagger = None if by is None else Groups(by)
        task = MotionTask(model, cutting, options)
        solved = solve(task, bar.update)
        fitted = with_units(solved.expected.sweep, tracks)
        errors, rates = errors_of(solved), solved.rates
        clusters = clusters_of(options.cluster, cutting)
        draws = _draws(solved, clusters)
        rows = parameters.rows_of(fitted, solved.unknowns, errors.laws)
        notes = _on_fit(task, solved, rows) + _on_animals(solved, misleading)
        notes += note_on_clusters(options.cluster, clusters) + list(draws.notes if draws else ())
        rows += parameter_rows(fitted, draws) if draws else []
        log_likelihood = settled(solved.expected.sweep).log_likelihood
    order = {state: number for number, state in enumerate(model.states)}
    rows.sort(key=lambda row: order.get(row[0], len(order)))
    return Estimated(
        model=fitted,
        log_likelihood=log_likelihood,
        converged=solved.distance < CLOSE,
        posteriors=[by_cluster(errors.rates, clusters)] if errors.rates else [],
        samples=rates.bound.samples if rates else {},
        notes=list(dict.fromkeys(notes)),
        states=model.states,
        dropped=solved.totals.shares_dropped(),
        totals=solved.totals.by_name(cutting.plan.names),
        parameters=rows,
        other_edf=errors.free + _edf_of_draws(draws),
        draws=draws,
    )


class MotionMethod(Method):
    name = "motion"
    supports = support.MOTION
    track_likelihood = THROUGH_LAWS

    def fit(self, model: Model, tracks: Tracks, options: Options) -> Estimated:
        return _estimated(model, tracks, options)

    def states(
        self, model: Model, tracks: Tracks, max_gap: float | None, key: PRNGKeyArray | None
    ) -> Tracks:
        return labeled_by(sweep_over(model, tracks, max_gap), tracks, key)

    def labeled(self, model: Model, tracks: Tracks, max_gap: float | None) -> tuple[Model, Tracks]:
        return model, as_it_was_known(sweep_over(model, tracks, max_gap), tracks)

    def reference(self, models: Mapping[str, Model]) -> Model:
        reference = constant_rates(models, sees_every_switch=False)
        first = next((model for model in models.values() if isinstance(model, Model)), None)
        if first is None:
            return reference
        return evolve(reference, arena=first.arena, _named=first.states)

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
    ) -> SwitchResiduals:
        """The terms are fitted again to a path of the states that is drawn at random."""
        require_rates(model)
        frames, rates = Labeled(FrameLikelihood()), evolve(model, on_entry={}, noise=None)
        with computing(), quietly():
            drawn = as_it_was_known(sweep_over(model, tracks, max_gap), tracks, jax.random.key(0))
            options = Options(max_gap=max_gap, select=False, look_for_differences=False)
            refit = frames.fit(with_levels_by_label(rates, drawn), drawn, options)
        residuals = frames.residuals(refit.model, refit.posteriors, drawn, max_gap, along)
        return residuals._replace(remarks=[_ON_A_DRAWN_PATH])
