"""What `fit_motion` says of one law: its estimates, and the data that it left out."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..._data.tracks import Tracks
from ..._errors import listing
from ..._model.law_parameters import flat_names, parameters_of, whole_numbers
from ..._model.model import Law
from .objective import Objective
from .search import Optimum
from .segments import Segments


def subject(states: Sequence[str]) -> str:
    """How a message about the law of these states begins."""
    return f"The law of motion for {listing(states)}"


def left_out(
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
    """How many rows in these states lack one of these variables, and out of how many."""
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


def estimates(law: Law, objective: Objective, optimum: Optimum) -> pd.DataFrame:
    """The rows of `MotionFit.table` for one state. The errors are by the delta method."""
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


def doubts(law: Law, optimum: Optimum, states: Sequence[str]) -> list[str]:
    what, notes = subject(states), []
    if optimum.unidentified.any():
        loose = listing(np.array(flat_names(law))[optimum.unidentified].tolist())
        notes.append(f"{what} has parameters that these tracks do not fix: {loose}.")
    if not optimum.converged:
        notes.append(f"{what} did not converge. Try other starting values, or a simpler law.")
    return notes
