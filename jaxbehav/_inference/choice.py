"""Which likelihood serves when none is named: "frames", unless they miss too much.

Frames miss too much if whole bouts fall between them, or if a covariate of time changes between
them, as a brief tone does. Then "gaps" serves, across gaps in which no covariate goes stale.
"""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from .._data.recording import Recording, gap_limit, usual_step
from .._data.steps import STEPS_IN_A_HOLE
from .._data.tracks import Tracks
from .._errors import InputError
from .._model.animal import CLOCKS, PREVIOUS, PROBABILITY, Names
from .._model.bases import Linear
from .._model.calls import basis_reads
from .._model.categories import CategoricalBasis
from .._model.covariate import NamedVariable
from .._model.kernels import is_traced, is_transforming
from .._model.model import Model, bases_of, is_hidden
from .._model.term import Basis
from .._processes import ALONE, Processes
from .._rows.plan import names_for, require_model_and_tracks
from .._rows.quadrature import values_in_time
from .._rows.totals import with_common_names
from .labeled.gap_rows import flow_of, obstacle_to_gaps
from .method import method_named
from .scans import as_frames, complete_bouts, rows_of_animal, some_of

# An effect is weakened by about the share of its covariate's variance that the frames miss.
_MISSED = 0.1
_FRAMES_SAMPLED = 20_000
# If this share of a state's bouts show in one row only, about half as many show in none.
_COARSE = 1 / 8
_LEVEL = 0.01
_LARGEST_GROUP = 30
_BOUTS_MISSED = "The rows are so far apart that whole bouts fall between them"


class Choice(NamedTuple):
    likelihood: str
    # The tracks as that likelihood reads them.
    tracks: Tracks
    max_gap: float | None
    notes: tuple[str, ...] = ()


def goes_stale(keys: Collection[str], recording: Recording) -> bool:
    """Whether any of these fields ever changes for one animal.

    The two ends of a gap cannot tell: the light is the same before a night and after it.
    """
    for key in (key.removeprefix(PREVIOUS) for key in keys):
        if key in (*CLOCKS, "state") or key.startswith(PROBABILITY):
            return True
        values = recording.variables.get(key)
        if values is not None and (np.fmax.reduce(values) > np.fmin.reduce(values)).any():
            return True
    return False


def _computed_bases(models: Sequence[Model]) -> list[Basis]:
    """The bases whose covariate is worked out, and is no plain variable."""
    bases = (basis for model in models for basis in bases_of(model))
    numeric = (b for b in bases if not (b.is_pair or isinstance(b, CategoricalBasis)))
    return list(
        {b.key: b for b in numeric if not isinstance(b.covariate.fn, NamedVariable)}.values()
    )


def _intervals(recordings: Sequence[Recording]) -> Iterator[np.ndarray]:
    for recording in recordings:
        steps = np.diff(recording.time)
        rows = np.flatnonzero(steps <= gap_limit(recording, False, None))
        if len(rows) > (count := _FRAMES_SAMPLED // len(recordings)):
            rows = np.random.default_rng(0).choice(rows, count)
        yield np.stack([recording.time[rows], steps[rows]])


def _missed_by_frames(
    bases: Sequence[Basis], names: Names, recordings: Sequence[Recording], processes: Processes
) -> str | None:
    """The name of a covariate of time whose value at a frame does not stand for the interval."""
    for basis in (basis for basis in bases if not is_traced(basis.covariate)):
        reads = basis_reads(basis, names)
        if reads.all != {"time"} or reads.reach or reads.closes_over_tracer:
            continue
        start, step = (processes.joined(row) for row in np.hstack(list(_intervals(recordings))))
        within = start + step * np.random.default_rng(0).random(len(step))
        plain = Linear(basis.covariate)
        held, true = (values_in_time(plain, names, time) for time in (start, within))
        if len(step) and np.mean((true - held) ** 2) > 2 * _MISSED * np.var(true):
            return basis.name
    return None


def _brief_bouts(recording: Recording, states: int) -> np.ndarray:
    """By state, how many bouts show in a single row, and how many there are.

    Single rows among long bouts are mistakes of the labels, which say nothing of missed bouts.
    """
    brief, bouts, rows = np.zeros((3, states))
    for animal in range(len(recording.animals)):
        state = recording.state[rows_of_animal(recording, animal), animal]
        first, after = complete_bouts(state)
        brief += np.bincount(state[first], after - first == 1, states)
        bouts += np.bincount(state[first], minlength=states)
        rows += np.bincount(state[first], after - first, states)
    return np.stack([brief * (bouts > _COARSE * rows), bouts])


def _is_coarse(frames: Tracks, processes: Processes) -> bool:
    """Whether more of some state's bouts show in a single row than `_COARSE` would explain."""
    counts = np.zeros((2, len(frames.states)))
    for recording in some_of(frames.recordings):
        counts += _brief_bouts(recording, len(frames.states))
    brief, bouts = processes.total(counts)
    brief, bouts = brief[brief > 0], bouts[brief > 0]
    return bool((scipy.special.betainc(brief, bouts - brief + 1, _COARSE) < _LEVEL).any())


def as_scans(tracks: Tracks, processes: Processes = ALONE) -> Tracks | None:
    """The tracks as frames, if those are too coarse for the frame likelihood."""
    if tracks.shows_every_switch:
        return None
    frames = as_frames(tracks, processes)
    if frames is None or not _is_coarse(with_common_names(frames, processes), processes):
        return None
    return frames


def _longest_held(
    models: Sequence[Model], scans: Tracks, names: Names, processes: Processes
) -> float | None:
    """The longest interval to use, if some covariate changes and no law says how."""
    held = set()
    for flow, reads in (flow_of(model, names) for model in models):
        held |= (reads.own - {*flow.own, "state"} | reads.other - {*flow.other}) - {"time"}
    steps = [usual_step(r) for r in some_of(scans.recordings) if goes_stale(held, r)]
    steps = processes.joined(np.array(steps))
    return STEPS_IN_A_HOLE * float(np.nanmax(steps)) if np.isfinite(steps).any() else None


def _too_coarse(
    models: Sequence[Model], tracks: Tracks, processes: Processes
) -> tuple[Tracks, str] | None:
    """The tracks as frames, and what those miss."""
    if (scans := as_scans(tracks, processes)) is tracks:
        return tracks, _BOUTS_MISSED
    if scans is not None:
        return scans, f"The bouts' times lie on a grid, so they count as scans. {_BOUTS_MISSED}"
    if tracks.exact_times or not (bases := _computed_bases(models)):
        return None
    names = names_for(models, with_common_names(tracks, processes))
    if name := _missed_by_frames(bases, names, some_of(tracks.recordings), processes):
        return tracks, f"The rows are so far apart that {name!r} changes much between them"
    return None


def _obstacle(model: Model, names: Names, group: int) -> str | None:
    if group > _LARGEST_GROUP and flow_of(model, names)[0].other:
        return (
            f'likelihood="gaps" would follow every pair of these {group} animals along its laws, '
            "which can take hours. Name it if you can wait, or fit the rates without the laws."
        )
    return obstacle_to_gaps(model, names)


def _by_default(
    models: Sequence[Model],
    tracks: Tracks,
    max_gap: float | None,
    processes: Processes,
    estimates: bool,
) -> Choice:
    if (coarse := _too_coarse(models, tracks, processes)) is None:
        return Choice("frames", tracks, max_gap)
    scans, reason = coarse
    names = names_for(models, with_common_names(scans, processes))
    group = max(processes.share(max(len(r.animals) for r in some_of(scans.recordings))))
    for obstacle in filter(None, (_obstacle(model, names, group) for model in models)):
        if not estimates:
            return Choice("frames", tracks, max_gap)
        raise InputError(
            f"{reason}, so the frames alone would give wrong rates. {obstacle} If nothing can have "
            'been missed, say so with likelihood="frames".'
        )
    if max_gap is None:
        max_gap = _longest_held(models, scans, names, processes)
    note = f'{reason}. likelihood="gaps" was used, which allows for that.'
    return Choice("gaps", scans, max_gap, (note,))


def choose(
    named: str | None,
    models: Sequence[Model],
    tracks: Tracks,
    max_gap: float | None,
    processes: Processes = ALONE,
    estimates: bool = True,
) -> Choice:
    """The likelihood that was named, or else the one that suits the tracks.

    A call that `estimates` nothing may score any model, by the only likelihood that can.
    """
    if named is not None:
        return Choice(named, method_named(named).as_read(tracks, processes), max_gap)
    tracks = method_named("frames").as_read(tracks)
    if not isinstance(tracks, Tracks) or any(map(is_hidden, models)):
        # `method_for` gives a model with emissions its own method in place of this.
        return Choice("frames", tracks, max_gap)
    require_model_and_tracks(models, tracks, needs_labels=False)
    # Tracing a user's function in another precision than the fit's would clear JAX's caches.
    with contextlib.nullcontext() if is_transforming() else jax.enable_x64(True):
        return _by_default(models, tracks, max_gap, processes, estimates)
