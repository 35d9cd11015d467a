"""The problem of fitting one law: its loss before the search, and its table and notes after it.

`objective_of` finds the part that each variable plays, cuts the segments, and gives each a prior
for its starting values.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._data.edits import KINEMATIC
from .._data.tracks import Tracks
from .._errors import InputError, listing, unknown
from .._model.animal import Look, Names, Reads
from .._model.calls import defaults_of, entry_writes, law_moves
from .._model.model import Entry, Law, Model, entry_of
from .._model.term import evolve
from .._model.trainable import flat_names, parameters_of, whole_numbers
from ..laws import Burst
from .least_squares import LawEstimate, ShootingLoss
from .parametrization import NormalPrior, coding_of
from .paths import LawProblem, on_entry
from .segments import LawNeeds, Segments, cut_segments, rows_with_unseen_neighbors

_ENTRY_DRAWS = 256


def subject(states: Sequence[str]) -> str:
    """Return how a message about the law of these states begins."""
    return f"The law of motion for {listing(states)}"


class _VariableRoles(NamedTuple):
    """The part that each variable plays in the fit of one law."""

    names: Names
    moved: tuple[str, ...]
    compared: tuple[str, ...]
    # What is taken from the tracks, of the animal and of its neighbours.
    own: tuple[str, ...]
    other: tuple[str, ...]
    looks: frozenset[Look]
    # What the law reads or moves though the tracks do not show it, and which of that entry sets.
    hidden: tuple[str, ...]
    entered: set[str]
    # The hidden variables' values at the start, with those that only `on_entry` reads.
    defaults: dict[str, np.ndarray]

    @property
    def seen(self) -> list[str]:
        return [name for name in self.moved if name not in self.hidden]

    @property
    def carried(self) -> list[str]:
        """A hidden variable that entry does not set has a past that the tracks do not show."""
        return [name for name in self.hidden if name not in self.entered]


def objective_of(
    model: Model,
    tracks: Tracks,
    states: tuple[str, ...],
    variables: Sequence[str] | None,
    max_gap: float | None,
) -> tuple[ShootingLoss, int]:
    """Return the loss of the law that these states share, and how many rows lacked a neighbour."""
    _require_bouts(tracks, states)
    variables = [variables] if isinstance(variables, str) else variables
    tracks._require(*(variables or ()), purpose="fit_motion")
    law, entry = model.motion[states[0]], entry_of(model, states[0])
    law = evolve(law, draws=None, entry_speeds=None) if type(law) is Burst else law
    roles = _roles(model, tracks, states, law, variables)
    needs = _needs(roles, states, entry)
    segments = _segments(model, tracks, needs, max_gap)
    problem, local_prior = _problem(law, entry, roles, segments)
    # The search replaces this first guess of the noise.
    travel = [np.ptp(segments.own[name], axis=1).mean() or 1.0 for name in roles.compared]
    objective = ShootingLoss(problem, segments, local_prior, noise=0.1 * np.array(travel))
    return objective, rows_with_unseen_neighbors(tracks, needs, max_gap)


def _require_bouts(tracks: Tracks, states: tuple[str, ...]) -> None:
    if not set(states) & set(tracks.states):
        hint = "" if tracks.states else " Label the tracks first."
        missing = unknown("state", states[0], tracks.states)
        raise InputError(f"{subject(states)} has no bouts. {missing}{hint}")


def _names(model: Model, tracks: Tracks, law: Law) -> tuple[Names, dict[str, np.ndarray]]:
    """Return all that the law may name, and the hidden variables of every law with their values."""
    defaults = {k: np.array(v, float) for k, v in defaults_of(*model.motion.values(), law).items()}
    states = tuple(dict.fromkeys((*tracks.states, *model.states)))
    variables = tuple(dict.fromkeys((*tracks.variables, *defaults)))
    return Names(states, variables, tuple(tracks.levels.items())), defaults


def _roles(
    model: Model, tracks: Tracks, states: tuple[str, ...], law: Law, chosen: Sequence[str] | None
) -> _VariableRoles:
    names, defaults = _names(model, tracks, law)
    what, reads = subject(states), Reads()
    moved = sorted(law_moves(law, what, names, reads))
    hidden = sorted({*reads.own, *moved} & set(defaults))
    entered = _set_on_entry(model, law, states[0], names, reads) if hidden else set()
    for name in sorted(reads.other & set(defaults)):
        raise InputError(f"{what} reads a neighbour's hidden {name!r}, so it cannot be fitted.")
    # By now `reads` also holds what `on_entry` reads.
    used = sorted({*reads.own, *moved})
    return _VariableRoles(
        names=names,
        moved=tuple(moved),
        compared=_compared([name for name in moved if name not in hidden], chosen, what),
        own=tuple(name for name in used if name not in defaults),
        other=tuple(sorted(reads.other or ({"state"} if reads.reach else ()))),
        looks=frozenset(reads.looks),
        hidden=tuple(hidden),
        entered=entered & set(hidden),
        defaults={name: defaults[name] for name in used if name in defaults},
    )


def _set_on_entry(model: Model, law: Law, state: str, names: Names, reads: Reads) -> set[str]:
    """Return the variables that entering the state sets. What it reads is added to `reads`."""
    entered: set[str] = set()
    for fn in (getattr(law, "on_entry", None), entry_of(model, state)):
        if fn is not None:
            entered |= entry_writes(fn, state, names, reads)
    return entered


def _compared(moved: list[str], chosen: Sequence[str] | None, what: str) -> tuple[str, ...]:
    if chosen is not None:
        moved = [name for name in moved if name in chosen]
    elif {"x", "y"} <= set(moved):
        # These were smoothed across the switches, which would bias every parameter.
        moved = [name for name in moved if name not in KINEMATIC]
    if not moved:
        among = "the tracks" if chosen is None else f"variables={listing(chosen)}"
        raise InputError(f"{what} moves none of the variables of {among}, so it cannot be fitted.")
    return tuple(moved)


def _needs(roles: _VariableRoles, states: tuple[str, ...], entry: Entry | None) -> LawNeeds:
    # A segment must have more values than starts to fit.
    starts = len(roles.seen) + len(roles.carried) + (entry is not None)
    least_rows = starts // len(roles.compared) + 1
    return LawNeeds(states, roles.own, roles.other, bool(roles.entered), least_rows, roles.looks)


def _segments(model: Model, tracks: Tracks, needs: LawNeeds, max_gap: float | None) -> Segments:
    segments = cut_segments(tracks, needs, model.arena, max_gap)
    if segments is None:
        raise InputError(
            f"{subject(needs.states)} needs bouts of {needs.least_rows} or more rows with "
            f"{listing(needs.own)}, and there is none. Use more data, or a higher frame rate."
        )
    return segments


def _problem(
    law: Law, entry: Entry | None, roles: _VariableRoles, segments: Segments
) -> tuple[LawProblem, NormalPrior]:
    """Return the problem, and the prior of each segment's free starts."""
    coding = coding_of(law, segments)
    problem = LawProblem(
        coding, entry, roles.defaults, roles.names, roles.moved, roles.compared, (), ()
    )
    starts = _free_starts(problem, law, roles, segments)
    anchored = tuple(name for name in roles.hidden if name not in starts)
    mean, width = (np.array(column).T for column in zip(*starts.values(), strict=True))
    prior = NormalPrior(mean, np.tile(width, (len(mean), 1)))
    return dataclasses.replace(problem, free=tuple(starts), anchored=anchored), prior


def _free_starts(
    problem: LawProblem, law: Law, roles: _VariableRoles, segments: Segments
) -> dict[str, tuple[np.ndarray, float]]:
    """Return for each variable whose start is fitted its prior's mean by segment, and its width."""
    count, starts = len(segments.steps), {}
    for name in roles.seen:
        starts[name] = segments.own[name][:, 0], np.std(segments.own[name]) or 1.0
    for name in roles.carried:
        default = roles.defaults[name]
        starts[name] = np.full(count, default), max(abs(float(default)), 1.0)
    # What entry draws at random is unknown too. A `Burst` without its draws is not random.
    if roles.entered and (type(law) is not Burst or problem.entry is not None):
        for name, draws in _entry_draws(problem, law, segments).items():
            if name in roles.hidden and np.ptp(draws) > 0:
                starts[name] = np.full(count, draws.mean()), draws.std()
    return starts


def _entry_draws(problem: LawProblem, law: Law, segments: Segments) -> dict[str, np.ndarray]:
    """Draw what entry sets in the first segment, under many keys."""
    own, others = jax.tree.map(lambda values: values[0, 0], (segments.own, segments.others))

    def draw(seed: Array) -> dict[str, Array]:
        fields, key = own | problem.defaults, jax.random.key(seed)
        return on_entry(problem, law, fields, others, segments.present[0], key)

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(np.arange(_ENTRY_DRAWS)))


def notes_on_data(
    law: Law, segments: Segments, tracks: Tracks, states: Sequence[str], unseen: int
) -> list[str]:
    what, notes = subject(states), []
    if whole := whole_numbers(law):
        notes.append(
            f"{what} has whole numbers, which are not fitted: {listing(whole)}. Write them as "
            "floats to fit them, or as eqx.field(static=True) to hold them."
        )
    lost, total = _incomplete_rows(tracks, states, list(segments.own))
    if lost:
        notes.append(f"{what}: dropped {lost:,} of {total:,} rows, where a variable is missing.")
    if unseen:
        notes.append(f"{what}: dropped {unseen:,} of {total:,} rows, where a neighbour is unseen.")
    return notes


def _incomplete_rows(tracks: Tracks, states: Sequence[str], names: list[str]) -> tuple[int, int]:
    """Count the rows in these states that lack one of these variables, and all of their rows."""
    codes = [tracks.states.index(state) for state in states if state in tracks.states]
    lost = total = 0
    for recording in tracks.recordings:
        here = np.isin(recording.state, codes)
        read = [recording.variables[name] for name in names if name in recording.variables]
        lost += (here & np.isnan(read).any(axis=0)).sum()
        total += here.sum()
    return lost, total


def _flat(law: Law) -> Float[Array, " parameters"]:
    return jnp.concatenate([jnp.ravel(value) for value in parameters_of(law).values()])


def estimates(law: Law, objective: ShootingLoss, optimum: LawEstimate) -> pd.DataFrame:
    """Return the rows of `MotionFit.table` for one state. The errors are by the delta method."""
    coding, point = objective.problem.coding, optimum.point
    jacobian = np.asarray(jax.jit(jax.jacfwd(lambda v: _flat(coding.law(v))))(point.vector))
    error = np.sqrt(np.diag(jacobian @ optimum.covariance @ jacobian.T))
    rows = objective.segments.real.sum()
    return pd.DataFrame(
        dict(
            parameter=flat_names(law),
            estimate=np.asarray(_flat(law)),
            std_error=np.where(optimum.unidentified, np.inf, error),
            rows=rows,
            misfit=np.sqrt(point.profile.squares.mean(axis=1).sum() / rows),
        )
    )


def notes_on_estimate(law: Law, optimum: LawEstimate, states: Sequence[str]) -> list[str]:
    what, notes = subject(states), []
    if optimum.unidentified.any():
        loose = listing(np.array(flat_names(law))[optimum.unidentified].tolist())
        notes.append(f"{what} has parameters that these tracks do not fix: {loose}.")
    if not optimum.converged:
        notes.append(f"{what} did not converge. Try other starting values, or a simpler law.")
    return notes
