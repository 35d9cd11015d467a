"""`fit_motion`: the parameters of the laws of motion, from the bouts of labelled tracks."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing, require_positive, warn
from ..._model.model import Model, check_time_unit
from ..._model.term import evolve
from ..._progress import progress_bar
from ...laws import Burst
from ..display import Result
from .bursts import misses, with_draws
from .parameters import (
    Coding,
    parameters_of,
    top_speed,
    whole_numbers,
    with_floats,
    with_parameters,
)
from .pieces import Pieces
from .search import Optimum, search
from .setup import objective_of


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

    Args:
        variables: The variables whose paths are compared. By default, all that the law moves,
            except those that `kinematics` derives if the law moves x and y as well.
        per_burst: Also fit the five parameters of each single burst of a `laws.Burst`. On entry
            the simulator then draws one of the bursts that began at a like speed. By default this
            is done if the single law misses the typical burst's rise in speed by more than half.
        max_gap: The longest step that is not a hole. The default is ten usual steps.
    """
    if not isinstance(model, Model) or not isinstance(tracks, Tracks):
        raise InputError("fit_motion takes a Model, such as fit.model, and then Tracks.")
    check_time_unit(model, tracks.time_unit)
    if max_gap is not None:
        require_positive("max_gap", max_gap)
    laws = {id(law): with_floats(law) for law in model.motion.values()}
    model = evolve(model, motion={state: laws[id(law)] for state, law in model.motion.items()})
    groups: dict[tuple[int, int], list[str]] = {}
    for state, law in model.motion.items():
        if parameters_of(law):
            groups.setdefault((id(law), id(model.on_entry.get(state))), []).append(state)
    if not groups:
        raise InputError(
            "No law of motion has a parameter to fit. Add laws with model.with_motion(...), such "
            "as jb.laws.burst_and_coast(), or equinox modules with fields that are floats."
        )
    if per_burst and not any(type(law) is Burst for law in model.motion.values()):
        raise InputError("per_burst=True needs a jb.laws.Burst among the model's laws.")
    motion, tables, bursts, notes, converged = dict(model.motion), [], [], [], True
    with jax.enable_x64(True), progress_bar("Fitting the laws", None) as bar:
        for states in groups.values():
            what = f"The law of motion for {listing(states)}"
            objective = objective_of(model, tracks, tuple(states), variables, max_gap)
            coding = objective.problem.coding
            notes += _left_out(what, model.motion[states[0]], objective.pieces, tracks, states)
            optimum = search(objective, coding.guess(objective.pieces), bar.update)
            if optimum is None:
                raise InputError(
                    f"{what} gives NaN or runs away along some bouts. Start its parameters nearer "
                    "to their true values, and mind a neighbour that may be missing."
                )
            law = coding.law(jnp.asarray(optimum.point.vector))
            law = with_parameters(law, (np.array(v, float) for v in parameters_of(law).values()))
            table = _table(coding, law, optimum, what, notes)
            rows, squares = objective.pieces.real.sum(), optimum.point.settled.squares
            misfit = np.sqrt(squares.mean(axis=1).sum() / rows)
            tables += [table.assign(state=s, rows=rows, misfit=misfit) for s in states]
            if type(law) is Burst:
                bursts.append((states, law, objective))
            motion |= dict.fromkeys(states, law)
            if not optimum.converged:
                converged = False
                notes.append(
                    f"{what} did not converge. Try other starting values, or a simpler law."
                )
        motion |= _drawing(bursts, per_burst, notes)
    for note in notes:
        warn(note)
    columns = ["state", "parameter", "estimate", "std_error", "rows", "misfit"]
    fitted = evolve(model, motion=motion, time_unit=model.time_unit or tracks.time_unit)
    return MotionFit(
        fitted,
        pd.concat(tables, ignore_index=True).reindex(columns=columns),
        converged,
        tuple(notes),
    )


def _left_out(what: str, law: Any, pieces: Pieces, tracks: Tracks, states: list[str]) -> list[str]:
    notes = []
    if whole := [name for name in whole_numbers(law) if not name.startswith("defaults")]:
        notes.append(
            f"{what} has whole numbers, which are not fitted: {listing(whole)}. Write them as "
            "floats to fit them, or as eqx.field(static=True) to hold them."
        )
    codes, lost, total = [tracks.states.index(s) for s in states if s in tracks.states], 0, 0
    for recording in tracks.recordings:
        here = np.isin(recording.state, codes)
        read = [recording.variables[name] for name in pieces.own if name in recording.variables]
        lost, total = lost + (here & np.isnan(read).any(axis=0)).sum(), total + here.sum()
    if lost:
        notes.append(f"{what}: dropped {lost:,} of {total:,} rows, where a variable is missing.")
    places = pieces.real[..., None] & pieces.present[:, None]
    unseen = [np.isnan(values[:, 1:]) & places for values in pieces.others.values()]
    if share := np.any(unseen, axis=0).sum() / max(places.sum(), 1):
        notes.append(
            f"{what}: a neighbour is missing {100 * share:.2g}% of the time, and is then left out "
            "of the sums. If it still acted on the animal, the parameters are biased."
        )
    return notes


def _drawing(bursts: list[tuple], per_burst: bool | None, notes: list[str]) -> dict[str, Burst]:
    """The laws that are to draw their parameters on entry."""
    if per_burst is None and bursts:
        errors = [misses(law, objective.pieces) for _, law, objective in bursts]
        per_burst = bool(np.median(np.concatenate(errors)) > 0.5)
    laws = {}
    for states, law, objective in bursts:
        if per_burst:
            laws |= dict.fromkeys(states, with_draws(law, objective))
        elif top_speed(law) > 5 * objective.pieces.own["speed"].max():
            notes.append(
                f"The bursts of {listing(states)} level off only at a speed of "
                f"{top_speed(law):.3g}, far above any that was seen. Try per_burst=True."
            )
    return laws


def _table(coding: Coding, law: Any, optimum: Optimum, what: str, notes: list[str]) -> pd.DataFrame:
    def flat(law: Any) -> Any:
        return jnp.concatenate([jnp.ravel(value) for value in parameters_of(law).values()])

    names = [
        name + (str(list(index)) if index else "")
        for name, value in parameters_of(law).items()
        for index in np.ndindex(np.shape(value))
    ]
    jacobian = np.asarray(jax.jit(jax.jacfwd(lambda v: flat(coding.law(v))))(optimum.point.vector))
    error = np.sqrt(np.diag(jacobian @ optimum.covariance @ jacobian.T))
    unfixed = (np.abs(optimum.unfixed) > 1e-3).any(axis=1)
    if unfixed.any():
        loose = listing(np.array(names)[unfixed].tolist())
        notes.append(f"{what} has parameters that these tracks do not fix: {loose}.")
    error = np.where(unfixed, np.inf, error)
    return pd.DataFrame(dict(parameter=names, estimate=np.asarray(flat(law)), std_error=error))
