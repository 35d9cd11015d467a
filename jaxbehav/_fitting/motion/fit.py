"""`fit_motion`: the parameters of the laws of motion, from the bouts of labelled tracks."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..._data.centering import centered
from ..._data.tracks import Tracks
from ..._errors import InputError, listing, require_positive, warn
from ..._model.entry_terms import require_entry_values
from ..._model.law_parameters import parameters_of, with_float_laws, with_parameters
from ..._model.model import Law, Model, check_time_unit
from ..._model.term import evolve
from ..._model.tracing import BY_PREPARE, require_untraced
from ..._progress import progress_bar
from ...laws import Burst
from ..display import Result
from . import noisy, report
from .bursts import misses, with_draws
from .objective import Objective
from .parameters import top_speed
from .search import search
from .setup import objective_of

_COLUMNS = ["state", "parameter", "estimate", "std_error", "rows", "misfit"]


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
    objective: Objective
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
    found = f"In {listing(states)} the animals stray from their paths by more than a tracker would"
    again = noisy.filtered(result.model, tracks, [fit.objective for fit in fits], max_gap)
    if again is None:
        note = (
            f"{found}, as with noise in the motion or labels that are off. These estimates can be "
            'biased, and their errors too small. jb.fit with likelihood="motion" allows for both.'
        )
        return dataclasses.replace(result, notes=(*result.notes, note))
    laws = result.model.motion | again.model.motion
    note = f"{found}, so the laws were fitted with noise in the motion, which is in model.noise."
    return MotionFit(
        evolve(result.model, motion=laws, noise=noisy.noise_of(again)),
        noisy.with_estimates_of(again, result.table),
        again.converged,
        (*result.notes, note, *["That fit did not converge."] * (not again.converged)),
    )


def _states_by_law(model: Model) -> list[tuple[str, ...]]:
    """The states that are fitted together, because they share their law and their `on_entry`."""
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
    objective: Objective,
    unseen: int,
    tick: Callable[[], object],
) -> _LawFit:
    coding = objective.problem.coding
    notes = report.left_out(model.motion[states[0]], objective.segments, tracks, states, unseen)
    optimum = search(objective, coding.prior(objective.segments), tick)
    if optimum is None:
        raise InputError(
            f"{report.subject(states)} gives NaN or runs away along some bouts. Start its "
            "parameters nearer to their true values, and mind a neighbour that may be missing."
        )
    law = coding.law(jnp.asarray(optimum.point.vector))
    law = with_parameters(law, (np.array(v, float) for v in parameters_of(law).values()))
    table = report.estimates(law, objective, optimum)
    notes += report.doubts(law, optimum, states)
    strays = noisy.strays(objective, optimum)
    return _LawFit(states, law, objective, table, optimum.converged, notes, strays)


def _with_burst_draws(
    fits: list[_LawFit], per_burst: bool | None
) -> tuple[list[_LawFit], list[str]]:
    """The fits, with bursts that draw their parameters on entry if they are to; and advice."""
    bursts = {i: cast(Burst, fit.law) for i, fit in enumerate(fits) if type(fit.law) is Burst}
    if per_burst is None and bursts:
        errors = [misses(law, fits[index].objective.segments) for index, law in bursts.items()]
        per_burst = bool(np.median(np.concatenate(errors)) > 0.5)
    fits, advice = list(fits), []
    for index, law in bursts.items():
        fit = fits[index]
        if per_burst:
            fits[index] = fit._replace(law=with_draws(law, fit.objective))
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
