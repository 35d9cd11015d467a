"""`fit_motion`: the parameters of the laws of motion, from the bouts of labelled tracks.

Each law is fitted by multiple shooting. A `Burst` may then have its five parameters fitted for each
single burst. Paths that ignore noise in the motion give wrong laws, so if the misfits show any, the
Kalman filter fits the laws again.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._data.angles import wrap_angle
from .._data.tracks import Tracks, centered
from .._display import Result
from .._errors import InputError, listing, quietly, require_positive, warn
from .._inference.kalman.likelihood import with_states
from .._inference.kalman.state_space import space_of
from .._inference.method import method_named
from .._inference.options import Options
from .._inference.result import Fit, fit_from
from .._model.entry_terms import require_entry_values
from .._model.kernels import BY_PREPARE, require_untraced
from .._model.model import Law, Model, Noise, check_time_unit
from .._model.term import Intercept, evolve
from .._model.trainable import parameters_of, with_float_laws, with_parameters
from .._progress import progress_bar
from ..laws import Burst
from .least_squares import LawEstimate, ShootingLoss, search
from .parametrization import NormalPrior, top_speed
from .problem import estimates, notes_on_data, notes_on_estimate, objective_of, subject
from .segments import Segments

# A burst has few rows, so its parameters stay near a first guess from its own rise and turn. These
# are the prior's widths in log k0, log gain, log top speed, turn and log turn_rate.
_WIDTHS = np.array([1.0, 0.7, 0.2, 0.2, 0.5])

# Below this share of the distance travelled, a misfit is the solver's own.
_NEGLIGIBLE = 2e-3
_LEAST_CORRELATION = 0.05

_COLUMNS = ["state", "parameter", "estimate", "std_error", "rows", "misfit"]


def _burst_errors(law: Burst, segments: Segments) -> np.ndarray:
    """Return the law's error in the speed after each burst, as a share of that burst's rise."""
    (before, after), top = segments.around["speed"].T, top_speed(law)
    # The quadratic has the roots `top` and `low`, and so a closed-form solution.
    low = law.k1 / law.k2 - top
    fade = np.exp(-law.k2 * (top - low) * segments.steps.sum(axis=1))
    reached = low + (top - low) * (before - low) / (before - low + (top - before) * fade)
    return np.abs(reached - after) / np.maximum(np.abs(after - before), 1e-9 * top)


def _prior_of_each(objective: ShootingLoss) -> NormalPrior:
    """Return each burst's prior, for its five parameters and then its starting values."""
    segments, free = objective.segments, objective.problem.free
    before, duration = segments.around["speed"][:, 0], segments.steps.sum(axis=1)
    peak = np.maximum(segments.own["speed"].max(axis=1), segments.around["speed"].max(axis=1))
    peak = np.maximum(peak, 1e-3 * peak.max() or 1.0)
    rise = np.maximum(peak - before, 0.05 * peak)
    turn = wrap_angle(np.diff(segments.around["heading"])[:, 0])
    pace = np.log(3 / duration)
    guess = np.c_[np.log(rise / duration), pace, np.log(peak + 0.1 * rise), turn, pace]
    # The fish enters a burst as it left its glide.
    start, widths = objective.local_prior.mean.copy(), objective.local_prior.width.copy()
    for name, width in (("speed", 0.1 * rise), ("heading", 0.2)):
        start[:, free.index(name)] = segments.around[name][:, 0]
        widths[:, free.index(name)] = width
    return NormalPrior(np.c_[guess, start], np.c_[np.tile(_WIDTHS, (len(guess), 1)), widths])


def _with_draws(law: Burst, objective: ShootingLoss) -> Burst:
    """Give the law a row of parameters for each burst of the objective."""
    segments, prior = objective.segments, _prior_of_each(objective)
    coding = evolve(objective.problem.coding, factored=np.array(True))
    problem = evolve(objective.problem, coding=coding)
    # No parameter is shared: all are local to their burst.
    each = ShootingLoss(problem, segments, prior, objective.noise, 2 * objective.substeps)
    profile = each.profile(np.zeros(0), np.zeros(prior.mean.shape), slack=0.01, passes=100)
    laws = jax.jit(jax.vmap(coding.law))(prior.mean + prior.width * profile.local)
    draws = np.column_stack(list(parameters_of(laws).values()))
    entry_speeds = segments.around["speed"][:, 0]
    order = np.argsort(entry_speeds, kind="stable")
    return evolve(law, draws=draws[order], entry_speeds=entry_speeds[order])


def _strays(objective: ShootingLoss, optimum: LawEstimate) -> bool:
    """Whether the data stay on one side of their paths, which a tracker's noise does not do."""
    segments, point = objective.segments, optimum.point
    misfit, pairs = objective.misfits(point.vector, point.profile.local), segments.real[:, 1:]
    for number, name in enumerate(objective.problem.compared):
        residual, travel = misfit[..., number], np.ptp(segments.own[name], axis=1).mean()
        agree = np.sign(residual[:, 1:] * residual[:, :-1])[pairs]
        is_clear = agree.size and agree.mean() > _LEAST_CORRELATION + 3 / agree.size**0.5
        if is_clear and np.median(np.abs(residual[segments.real])) > _NEGLIGIBLE * travel:
            return True
    return False


def _fit_by_filter(
    model: Model, tracks: Tracks, objectives: list[ShootingLoss], max_gap: float | None
) -> Fit | None:
    """Return None if the filter would not be fitting the same laws to the same variables."""
    if any(type(law) is Burst for law in model.motion.values()):
        return None
    laws = {state: law for state, law in model.motion.items() if state in tracks.states}
    entries = {state: entry for state, entry in model.on_entry.items() if state in tracks.states}
    plain = Model(Intercept(), motion=laws, on_entry=entries, arena=model.arena)
    problems = [objective.problem for objective in objectives]
    compared = {name for problem in problems for name in problem.compared}
    followed = {name for problem in problems for name in (*problem.moved, *problem.defaults)}
    try:
        space = space_of(with_states(plain, tracks), tracks)
        if compared - set(space.variables[: space.measured]) or set(space.hidden) - followed:
            return None
        with quietly():
            options = Options(penalty=None, max_gap=max_gap)
            estimated = method_named("motion").fit(plain, tracks, options)
        return fit_from(estimated, "motion", tracks.length_unit, max_gap)
    except InputError:
        return None


def _with_estimates_of(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    refitted = fit.parameters().set_index(["state", "name"])
    refitted = refitted.reindex(pd.MultiIndex.from_frame(table.loc[:, ["state", "parameter"]]))
    return table.assign(**{name: np.array(refitted[name]) for name in ("estimate", "std_error")})


def _noise_of(fit: Fit) -> Noise:
    """A state without a law stays still, whatever the animals did in it."""
    noise = fit.model.noise or Noise()
    motion = {state: sds for state, sds in noise.motion.items() if state in fit.model.motion}
    return evolve(noise, motion=motion)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MotionFit(Result):
    """The result of `fit_motion`.

    Attributes:
        model: The model with the fitted laws, ready to simulate.
        table: state, parameter, estimate, std_error; `rows`, the number that the fit used; and
            `misfit`, the root mean square of path minus data, in the compared variables' units.
        converged: Whether every search ended at its optimum, with the paths solved accurately.
        notes: Whatever needs care. Each was also given as a warning.
    """

    model: Model
    table: pd.DataFrame
    converged: bool
    notes: tuple[str, ...]

    def _summary(self) -> tuple[str, pd.DataFrame]:
        laws = self.model.motion.values()
        count = sum(
            len(law.draws) for law in laws if isinstance(law, Burst) and law.draws is not None
        )
        drawn = f". Simulated bursts draw from {count:,} fitted one by one" if count else ""
        state = "converged" if self.converged else "NOT converged"
        unit = f", with time in {self.model.time_unit}" if self.model.time_unit else ""
        return f"Laws of motion{unit}: {state}{drawn}", self.table


class _LawFit(NamedTuple):
    """One fitted law, and the states that share it."""

    states: tuple[str, ...]
    law: Law
    objective: ShootingLoss
    table: pd.DataFrame
    converged: bool
    notes: list[str]
    strays: bool


def fit_motion(
    model: Model,
    tracks: Tracks,
    *,
    variables: Sequence[str] | None = None,
    per_burst: bool | None = None,
    max_gap: float | None = None,
) -> MotionFit:
    """Fit the floats in each law of `model.motion`, so that its paths match the bouts of its state.

    Every bout is solved with diffrax from starting values that are fitted too, so noise in a first
    row does no harm. What a law reads but does not move, neighbours included, is taken from the
    tracks. One law object that serves several states is fitted to all of them. The rates stay as
    they are. Your own laws start from their present values, and those of `jb.laws` from the data.

    If the misfits show noise in the motion, the laws are fitted again with it, as `fit` does with
    likelihood="motion", and a note says so. With a `laws.Burst` there is only the note.

    Args:
        variables: The variables whose paths are compared. By default, all that the law moves,
            except those that `kinematics` derives if the law moves x and y as well.
        per_burst: Also fit the five parameters of each single burst of a `laws.Burst`. On entry
            the simulator then draws one of the bursts that began at a like speed. By default this
            is done if the single law misses the typical burst's rise in speed by more than half.
        max_gap: The longest step that is not a hole. The default is ten usual steps.

    Examples:
        >>> import equinox as eqx
        >>> class Walk(eqx.Module):
        ...     velocity: float
        ...     def __call__(self, me):
        ...         return {"z": self.velocity}
        >>> ants = jb.examples.ants()
        >>> tracks = jb.simulate(ants, {"state": "stop", "z": 0}, duration=100, dt=0.1, key=0)
        >>> result = jb.fit_motion(ants.with_motion({"up": Walk(0.5)}), tracks)
        >>> result.table.estimate.round(2).tolist()
        [1.0]
    """
    if not isinstance(model, Model) or not isinstance(tracks, Tracks):
        raise InputError("fit_motion takes a Model, such as fit.model, and then Tracks.")
    require_untraced("fit_motion", model, BY_PREPARE)
    check_time_unit(model, tracks.time_unit)
    if max_gap is not None:
        require_positive("max_gap", max_gap)
    _require_numbers(model)
    model, tracks = with_float_laws(model), centered(tracks, max_gap)
    groups = _states_by_law(model)
    if per_burst and not any(type(law) is Burst for law in model.motion.values()):
        raise InputError("per_burst=True needs a jb.laws.Burst among the model's laws.")
    fits = []
    with jax.enable_x64(True), progress_bar("Fitting the laws", None) as bar:
        for states in groups:
            objective, unseen = objective_of(model, tracks, states, variables, max_gap)
            fits.append(_fit_law(model, tracks, states, objective, unseen, bar.update))
        fits, advice = _with_burst_draws(fits, per_burst)
    result = _result(evolve(model, time_unit=model.time_unit or tracks.time_unit), fits, advice)
    if any(fit.strays for fit in fits):
        result = _allowing_for_noise(result, fits, tracks, max_gap)
    for note in result.notes:
        warn(note)
    return result


def _require_numbers(model: Model) -> None:
    if any(isinstance(law, Burst) and law.k0 is None for law in model.motion.values()):
        raise InputError(
            "fit_motion needs a number for a Burst's k0. To fit how it is drawn, use "
            'jb.fit(model, tracks, likelihood="motion").'
        )
    require_entry_values(model)


def _allowing_for_noise(
    result: MotionFit, fits: list[_LawFit], tracks: Tracks, max_gap: float | None
) -> MotionFit:
    states = [state for fit in fits if fit.strays for state in fit.states]
    fault = f"In {listing(states)} the animals stray from their paths by more than a tracker would"
    again = _fit_by_filter(result.model, tracks, [fit.objective for fit in fits], max_gap)
    if again is None:
        note = (
            f"{fault}, as with noise in the motion or labels that are off. These estimates can be "
            'biased, and their errors too small. jb.fit with likelihood="motion" allows for both.'
        )
        return dataclasses.replace(result, notes=(*result.notes, note))
    laws = result.model.motion | again.model.motion
    note = f"{fault}, so the laws were fitted with noise in the motion, which is in model.noise."
    notes = [*result.notes, note]
    if not again.converged:
        notes.append("That fit did not converge.")
    return MotionFit(
        evolve(result.model, motion=laws, noise=_noise_of(again)),
        _with_estimates_of(again, result.table),
        again.converged,
        tuple(notes),
    )


def _states_by_law(model: Model) -> list[tuple[str, ...]]:
    """Group the states that are fitted together, as they share their law and their `on_entry`."""
    groups: dict[tuple[int, int], list[str]] = {}
    for state, law in model.motion.items():
        if parameters_of(law):
            groups.setdefault((id(law), id(model.on_entry.get(state))), []).append(state)
    if not groups:
        raise InputError(
            "No law of motion has a parameter to fit. Add laws with model.with_motion(...), such "
            "as jb.laws.burst_and_coast(), or equinox modules with fields that are floats."
        )
    return [tuple(states) for states in groups.values()]


def _fit_law(
    model: Model,
    tracks: Tracks,
    states: tuple[str, ...],
    objective: ShootingLoss,
    unseen: int,
    tick: Callable[[], object],
) -> _LawFit:
    coding = objective.problem.coding
    notes = notes_on_data(model.motion[states[0]], objective.segments, tracks, states, unseen)
    optimum = search(objective, coding.prior(objective.segments), tick)
    if optimum is None:
        raise InputError(
            f"{subject(states)} gives NaN or runs away along some bouts. Start its "
            "parameters nearer to their true values, and mind a neighbour that may be missing."
        )
    law = coding.law(jnp.asarray(optimum.point.vector))
    law = with_parameters(law, (np.array(v, float) for v in parameters_of(law).values()))
    table = estimates(law, objective, optimum)
    notes += notes_on_estimate(law, optimum, states)
    strays = _strays(objective, optimum)
    return _LawFit(states, law, objective, table, optimum.converged, notes, strays)


def _with_burst_draws(
    fits: list[_LawFit], per_burst: bool | None
) -> tuple[list[_LawFit], list[str]]:
    """Let bursts draw their parameters on entry if they are to. Also return any advice."""
    bursts = {i: cast(Burst, fit.law) for i, fit in enumerate(fits) if type(fit.law) is Burst}
    if per_burst is None and bursts:
        errors = [
            _burst_errors(law, fits[index].objective.segments) for index, law in bursts.items()
        ]
        per_burst = bool(np.median(np.concatenate(errors)) > 0.5)
    fits, advice = list(fits), []
    for index, law in bursts.items():
        fit = fits[index]
        if per_burst:
            fits[index] = fit._replace(law=_with_draws(law, fit.objective))
        elif top_speed(law) > 5 * fit.objective.segments.own["speed"].max():
            advice.append(
                f"The bursts of {listing(fit.states)} level off only at a speed of "
                f"{top_speed(law):.3g}, far above any that was seen. Try per_burst=True."
            )
    return fits, advice


def _result(model: Model, fits: list[_LawFit], advice: list[str]) -> MotionFit:
    notes = [note for fit in fits for note in fit.notes] + advice
    laws = {state: fit.law for fit in fits for state in fit.states}
    tables = [fit.table.assign(state=state) for fit in fits for state in fit.states]
    return MotionFit(
        evolve(model, motion=model.motion | laws),
        pd.concat(tables, ignore_index=True).reindex(columns=_COLUMNS),
        all(fit.converged for fit in fits),
        tuple(notes),
    )
