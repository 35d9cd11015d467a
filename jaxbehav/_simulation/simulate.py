"""`simulate`: from a model and a start to tracks."""

import math
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import eval_context
from numpy.typing import ArrayLike

from .._data import saved_tracks
from .._data.archive import Reader, writing
from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError, require_count, require_positive, unknown
from .._keys import KeyLike, as_key
from .._machine import require_memory
from .._model.categories import LABEL
from .._model.entry_terms import with_lasting_bouts
from .._model.kernels import BY_EXPECTATION, require_untraced
from .._model.model import Model, is_hidden, noisy_variables, rates_alone
from .._processes import processes_for
from .._progress import progress_bar
from .batch import Job, bytes_per_animal, recordings_of
from .hidden_states import HiddenJob, simulate_hidden, with_measurements
from .loop import RunSettings, Schedule
from .start import RunStart, system_and_starts, warn_of_mistakes
from .system import System

_METHODS = ("exact", "stepped")
_STEPS_A_ROW = 8
# It is folded into the key, and is no run's number.
_MEASURING = 2**31 - 1


def _checked_step(method: str, step: float | None, duration: float) -> float:
    if method not in _METHODS:
        raise InputError(unknown("method", method, _METHODS))
    if method == "stepped" and step is None:
        raise InputError('method="stepped" needs step=, well below the shortest usual bout.')
    return duration / 100 if step is None else require_positive("step", step)


def _step_for_noise(model: Model, dt: float) -> float:
    """A whole part of `dt`, and short beside the frames that the noise was fitted to."""
    return dt / (_STEPS_A_ROW * max(math.ceil(dt / (model._interval or dt) - 1e-6), 1))


def _starts_of_process(starts: list[RunStart], distributed: bool) -> dict[int, RunStart]:
    """The runs of this process, by their numbers."""
    processes = processes_for(distributed)
    require_count("runs", len(starts), processes.size)
    return dict(list(enumerate(starts))[processes.rank :: processes.size])


def _require_room(
    system: System, schedule: Schedule, starts: dict[int, RunStart], runs: int, streamed: bool
) -> None:
    sizes = [len(start.animals) for start in starts.values()]
    require_memory(
        bytes_per_animal(system, schedule) * (2 * max(sizes) + (0 if streamed else sum(sizes))),
        f"Keeping {runs:,} run(s) of {schedule.duration / schedule.dt + 1:,.0f} rows",
        "Raise dt, or stream many shorter runs to a file with out=.",
    )


def _empty_tracks(
    system: System, schedule: Schedule, start: Mapping[str, object] | Tracks
) -> Tracks:
    """All that the result holds besides its recordings and notes."""
    given = start if isinstance(start, Tracks) else Tracks((), (), ())
    return Tracks(
        recordings=(),
        states=system.names.states,
        variables=system.names.variables,
        levels={k: v for k, v in system.names.levels if k in system.names.variables},
        exact_times=schedule.exact_times,
        time_unit=given.time_unit or system.model.time_unit,
        length_unit=given.length_unit,
        y_up=given.y_up,
        same_animals=LABEL in dict(system.names.levels),
    )


def _stored(
    tracks: Tracks,
    recordings: Iterable[Recording],
    notes: Sequence[str],
    out: str | os.PathLike | None,
) -> Tracks:
    """`tracks` with the runs, in memory or in the file `out`. The notes grow as the runs come."""
    if out is None:
        in_order = tuple(sorted(recordings, key=lambda recording: int(recording.name)))
        return tracks.replace(recordings=in_order, notes=tuple(notes))
    with writing(out) as writer:
        entries = saved_tracks.write_recordings(writer, iter(recordings))
        entries.sort(key=lambda entry: int(entry["name"]))
        saved_tracks.write_header(writer, tracks.replace(notes=tuple(notes)), entries)
    return saved_tracks.read_stored(Reader(out), lazy=True)


def simulate(
    model: Model,
    start: Mapping[str, ArrayLike] | Tracks,
    *,
    duration: float,
    dt: float,
    runs: int = 1,
    key: KeyLike,
    exact_times: bool = True,
    method: str = "exact",
    step: float | None = None,
    tolerance: float = 1e-6,
    out: str | os.PathLike | None = None,
    distributed: bool = False,
) -> Tracks:
    """Simulate a group of animals from time 0, with a recording for each run.

    The variable `time_of_day` runs on from its start, in hours.

    A model with hidden states draws its measurements at each row, and gives no exact times. If they
    are `step` and `turn`, they make the path, and `dt` is the time of a step.

    A model with noise in its motion is always stepped, by default 8 times a row or a fitted frame.
    The tracker's noise is not added.

    Args:
        start: A dict of "state" and the variables, each a scalar, a value per animal, or runs ×
            animals. Or tracks: the runs take turns at each recording's first complete row.
        dt: The time between rows. It has no effect on the path.
        key: A JAX key or a whole number.
        exact_times: Add a row at each switch, and one just before it if `on_entry` is in use.
        method: "exact" is Gillespie's algorithm. "stepped" lets any number of animals switch at
            the end of each `step`. It suits large groups, and its error is proportional to `step`.
        step: The step of the stepped method, or the longest of the exact one (duration / 100).
        tolerance: The exact method's bound on each step's estimated error: absolute in the
            integral of the rates, and relative in each variable.
        out: A file to stream the runs to. The tracks then read from it as needed.
        distributed: Share the runs between the processes of `jax.distributed`. Each gets the
            recordings of its own runs.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> tracks.events()[["time", "animal", "source", "target"]].head(3).round(2)
           time animal source target
        0  0.02      0   stop     up
        1  0.61      1   stop     up
        2  0.76      0     up   down
    """
    require_untraced("simulate", (model, start, duration, dt, key, step), BY_EXPECTATION)
    duration, dt = require_positive("duration", duration), require_positive("dt", dt)
    runs, tolerance = require_count("runs", runs), require_positive("tolerance", tolerance)
    if isinstance(model, Model) and noisy_variables(model.noise) and method in _METHODS:
        method, step = "stepped", _step_for_noise(model, dt) if step is None else step
    step = _checked_step(method, step, duration)
    require_memory(runs * 1e3, f"Starting {runs:,} runs", "Simulate fewer at a time.")
    with jax.enable_x64(True), eval_context():
        key = as_key(key)
        if is_hidden(model) and (model.motion or model.on_entry):
            options: dict[str, Any] = dict(duration=duration, dt=dt, runs=runs, key=key, step=step)
            options |= dict(method=method, tolerance=tolerance, distributed=distributed)
            moved = simulate(rates_alone(model), start, exact_times=False, **options)
            made = with_measurements(model, moved, jax.random.fold_in(key, _MEASURING))
            return _stored(made, made.recordings, made.notes, out)
        if is_hidden(model):
            hidden_job = HiddenJob(duration, dt, key, processes_for(distributed))
            made = simulate_hidden(model, start, runs, hidden_job)
            return _stored(made, made.recordings, made.notes, out)
        system, starts = system_and_starts(with_lasting_bouts(model), start, runs, key)
        notes = warn_of_mistakes(system, starts)
    starts = _starts_of_process(starts, distributed)
    schedule = Schedule(dt, duration, bool(exact_times), bool(exact_times and system.entered))
    _require_room(system, schedule, starts, runs, streamed=out is not None)
    with progress_bar("Simulating", len(starts) * duration) as bar:
        job = Job(
            system,
            RunSettings(*(np.array(value) for value in (duration, step, tolerance))),  # pyright: ignore
            schedule,
            method == "stepped",
            key,
            bar.update,
            threading.Event(),
        )
        sees_all = schedule.exact_times or (method == "stepped" and dt <= step)
        outline = _empty_tracks(system, schedule, start).replace(shows_every_switch=sees_all)
        return _stored(outline, recordings_of(job, starts, notes), notes, out)
