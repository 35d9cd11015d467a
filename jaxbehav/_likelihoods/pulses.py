"""Covariates of time that change between two camera frames, such as a brief tone."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._data.recording import Recording, gap_limit
from .._model.animal import Names
from .._model.bases import Linear
from .._model.calls import basis_reads
from .._model.categories import Categorical
from .._model.covariate import Variable
from .._model.model import Model, bases_of
from .._model.term import Basis
from .._model.tracing import is_traced
from .._processes import Processes
from .._rows.cuts import values_in_time

# An effect is weakened by about the share of its covariate's variance that the frames miss.
_MISSED = 0.1
_FRAMES_SAMPLED = 20_000


def functions_in(models: Sequence[Model]) -> list[Basis]:
    """The bases whose covariate is worked out, and is no plain variable."""
    bases = (basis for model in models for basis in bases_of(model))
    own = (b for b in bases if not (b.is_pair or isinstance(b, Categorical)))
    return list({b.key: b for b in own if not isinstance(b.covariate.fn, Variable)}.values())


def _intervals(recordings: Sequence[Recording]) -> Iterator[np.ndarray]:
    for recording in recordings:
        steps = np.diff(recording.time)
        rows = np.flatnonzero(steps <= gap_limit(recording, False, None))
        if len(rows) > (count := _FRAMES_SAMPLED // len(recordings)):
            rows = np.random.default_rng(0).choice(rows, count)
        yield np.stack([recording.time[rows], steps[rows]])


def missed_by_frames(
    bases: Sequence[Basis], names: Names, recordings: Sequence[Recording], processes: Processes
) -> str | None:
    """The name of a covariate of time whose value at a frame does not stand for the interval."""
    for basis in (basis for basis in bases if not is_traced(basis.covariate)):
        reads = basis_reads(basis, names)
        if reads.all != {"time"} or reads.reach or reads.closes_over_tracer:
            continue
        start, step = (processes.joined(own) for own in np.hstack(list(_intervals(recordings))))
        within = start + step * np.random.default_rng(0).random(len(step))
        plain = Linear(basis.covariate)
        held, true = (values_in_time(plain, names, time) for time in (start, within))
        if len(step) and np.mean((true - held) ** 2) > 2 * _MISSED * np.var(true):
            return basis.name
    return None
