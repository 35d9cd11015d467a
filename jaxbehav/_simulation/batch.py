"""Run a simulation in batches of runs, each a chunk of passes at a time.

Between chunks the host empties the log, sees Ctrl-C, and stops a run that cannot finish. The error
then says why, in the user's terms.
"""

import collections
import dataclasses
import math
import threading
import time as clock
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._data.arenas import Arena, wall_depth
from .._data.recording import DAY, TIME_OF_DAY, Recording
from .._data.wording import rounded
from .._devices import spread_over_devices
from .._errors import SimulationError, warn
from .._keys import folded
from .._machine import awaited, cores
from .._model.kernels import kernel_for
from . import edges
from .gillespie import draw, exact_pass
from .loop import (
    BAD_MOTION,
    FINISHED,
    RUNNING,
    Method,
    RunRows,
    Runs,
    RunSettings,
    Schedule,
    by_run,
    read_log,
    run_passes,
)
from .motion import HAIR, bounce, degree_of, put_inside, velocity
from .start import RunStart
from .stepped import SteppedPass
from .system import CHANGED_BY_WALLS, Fields, System

_LOG_NUMBERS = 1 << 20
_CHUNK_SECONDS = 0.25
_LEAST_PASSES, _PACE_WINDOW = 4, 4096
# Below this many animals, looking at all of them is quicker than a list.
_LIST_FROM = 40
_FIRST_LIST_CAPACITY = 8
# A run that would need more passes than this is given up.
_MOST_PASSES = 1e8
_BATCH_BYTES = 1.5e8
_INSIDE_CHUNK = 1 << 14
_bounce: Callable[..., Fields] = eqx.filter_jit(bounce)


class Job(NamedTuple):
    """What all the batches of one call of `simulate` share."""

    system: System
    settings: RunSettings
    schedule: Schedule
    stepped: bool
    key: PRNGKeyArray
    report: Callable[[float], object]
    cancelled: threading.Event
    one_core: bool = False


def recordings_of(job: Job, starts: dict[int, RunStart], notes: list[str]) -> Iterator[Recording]:
    """Simulate these runs. Each core takes a batch, or each batch is split between the devices."""
    workers = cores() if jax.default_backend() == "cpu" and jax.local_device_count() == 1 else 1
    batches = collections.deque(_batches(job, starts, workers))
    job = job._replace(one_core=workers > 1 and len(batches) >= workers)
    pending, outside = collections.deque(), 0.0
    with ThreadPoolExecutor(workers) as pool:
        try:
            while batches or pending:
                while batches and len(pending) <= workers:
                    pending.append(pool.submit(_batch_recordings, job, starts, batches.popleft()))
                recordings, time_outside = awaited(pending.popleft())
                outside += time_outside
                yield from recordings.values()
        finally:
            job.cancelled.set()
    shares = np.atleast_1d(outside) / (len(starts) * job.schedule.duration)
    _note_time_outside(job.system, shares, notes)


def bytes_per_animal(system: System, schedule: Schedule) -> float:
    return (schedule.duration / schedule.dt + 1) * (12 + 8 * len(system.written))


def _batches(job: Job, starts: dict[int, RunStart], workers: int) -> list[list[int]]:
    """The numbers of the runs of each batch. Batches of one group size share a length."""
    by_size = collections.defaultdict(list)
    for number, start in starts.items():
        by_size[len(start.animals)].append(number)
    batches, size = [], bytes_per_animal(job.system, job.schedule)
    for animals, numbers in by_size.items():
        most = (1024 if jax.default_backend() == "cpu" else 131072) // animals**2
        most = max(1, min(most, int(_BATCH_BYTES / (size * animals))))
        count = math.ceil(len(numbers) / most)
        if len(numbers) * animals >= 8 * workers:
            count = workers * math.ceil(count / workers)
        devices = jax.local_device_count()
        length = devices * math.ceil(len(numbers) / count / devices)
        for first in range(0, len(numbers), length):
            batch = numbers[first : first + length]
            batches.append(batch + batch[-1:] * (length - len(batch)))
    return sorted(batches)


def _note_time_outside(system: System, shares: np.ndarray, notes: list[str]) -> None:
    for name, share in zip(edges.bounded_names(system), shares, strict=True):
        if share > 0:
            notes.append(
                f"For {rounded(100 * share, 2)}% of the simulated time, {name!r} was outside the "
                "range that its term was made or fitted for. There a Linear term goes on straight, "
                "and the others hold their end value."
            )
            if share >= 0.01:
                warn(notes[-1])


def _batch_recordings(
    job: Job, starts: dict[int, RunStart], numbers: list[int]
) -> tuple[dict[int, Recording], np.ndarray]:
    with jax.enable_x64(True):
        chunks, outside = _run_batch(job, [starts[number] for number in numbers], numbers)
        if (arena := job.system.model.arena) is not None:
            for chunk in chunks[1:]:
                _keep_inside(arena, chunk.fields)
    recordings = {}
    for number, (time, fields) in zip(numbers, by_run(chunks), strict=True):
        start, shape = starts[number], fields["state"].shape
        variables = {
            name: fields[name] if name in fields else np.broadcast_to(start.fields[name], shape)
            for name in job.system.names.variables
        }
        if hour := job.system.names.hour:
            variables[TIME_OF_DAY] = (start.fields[TIME_OF_DAY] + time[:, None] / hour) % DAY
        recordings[number] = Recording(str(number), time, start.animals, fields["state"], variables)
    return recordings, outside[:, : len(recordings)].sum(axis=1)


def _keep_inside(arena: Arena, fields: dict[str, np.ndarray]) -> None:
    """Within a step, the path of a sliding animal or of the stepped method crosses the wall."""
    flat = {name: fields[name].ravel() for name in CHANGED_BY_WALLS if name in fields}
    touching = np.flatnonzero(wall_depth(arena, flat["x"], flat["y"]) < HAIR * arena.size)
    for first in range(0, len(touching), _INSIDE_CHUNK):
        cut = touching[first : first + _INSIDE_CHUNK]
        padded = {name: np.resize(values[cut], _INSIDE_CHUNK) for name, values in flat.items()}
        for name, inside in _bounce(arena, padded, 0.0).items():
            flat[name][cut] = np.asarray(inside)[: len(cut)]


def _run_batch(
    job: Job, starts: list[RunStart], numbers: list[int]
) -> tuple[list[RunRows], np.ndarray]:
    """The rows of these runs, and the time that each spent outside each fitted range."""
    runs = _started(job, starts, numbers)
    chunks = [_first_rows(job.system, runs)]
    method = _first_method(job, len(starts[0].animals))
    limit, capacity = _LEAST_PASSES, _log_capacity(job.system, runs)
    watchdog = _Watchdog(job, np.zeros(len(starts)))
    while not job.cancelled.is_set():
        began = clock.perf_counter()
        new, log, passes = run_passes(
            job.one_core, method, job.system, job.settings, runs, np.int32(limit), capacity
        )
        passes = int(passes)
        seconds_per_pass = (clock.perf_counter() - began) / passes
        if (
            isinstance(method, SteppedPass)
            and method.capacity
            and int(new.most_neighbors) > method.capacity
        ):
            # A neighbour list overflowed, so the chunk is run again with longer ones.
            method = SteppedPass(1 << int(new.most_neighbors - 1).bit_length())
            continue
        if (column := watchdog.first_stuck(new, passes)) is not None:
            raise _failure(job.system, job.settings, new, column, starts[column], numbers[column])
        chunks.append(read_log(job.schedule, job.system.moved, runs, log, passes))
        job.report(float((np.asarray(new.time) - np.asarray(runs.time)).mean()) * len(set(numbers)))
        runs, limit = new, int(np.clip(_CHUNK_SECONDS / seconds_per_pass, _LEAST_PASSES, capacity))
        if (np.asarray(runs.status) == FINISHED).all():
            break
    return chunks, np.asarray(runs.time_outside)


def first_runs(
    system: System,
    settings: RunSettings,
    fields: Fields,
    key: PRNGKeyArray,
    numbers: UInt32[Array, " runs"],
) -> Runs:
    """Step 1 of the paper's algorithm, with the random numbers of the first switch."""
    keys = folded(jnp.broadcast_to(key, numbers.shape), numbers)
    zero, count = jnp.zeros_like(numbers, float), jnp.zeros_like(numbers, jnp.int32)
    if (arena := system.model.arena) is not None:
        fields = fields | dict(zip("xy", put_inside(arena, fields["x"], fields["y"]), strict=True))
    threshold, choice, _ = draw(keys, count)
    return Runs(
        fields=fields,
        time=zero,
        status=count + RUNNING,
        key=keys,
        draws=count,
        step=zero + settings.step / 16,
        threshold=threshold,
        choice=choice,
        total_rate=zero,
        scale=jnp.array([jnp.abs(fields[name]).max(axis=0) for name in system.moved]).reshape(
            -1, len(numbers)
        ),
        time_outside=jnp.zeros((len(edges.bounded_names(system)), len(numbers))),
        most_neighbors=jnp.zeros((), jnp.int32),
    )


def _started(job: Job, starts: list[RunStart], numbers: list[int]) -> Runs:
    fields = {key: np.stack([s.fields[key] for s in starts], axis=1) for key in starts[0].fields}
    sharded = jax.tree.map(
        lambda a: spread_over_devices(a, -1), (fields, np.array(numbers, np.uint32))
    )
    return kernel_for(first_runs, job.system)(job.settings, sharded[0], job.key, sharded[1])


def _first_rows(system: System, runs: Runs) -> RunRows:
    fields = {key: np.asarray(runs.fields[key]) for key in ("state", *system.written)}
    fields["state"] = fields["state"].astype(np.int32)
    return RunRows(np.ones(len(runs.time), int), np.zeros(len(runs.time)), fields)


def _log_capacity(system: System, runs: Runs) -> int:
    """The number of passes that the log holds."""
    per_animal = 2 + len(system.written) + degree_of(system) * len(system.moved)
    per_pass = runs.fields["state"].size * per_animal
    return int(np.clip(_LOG_NUMBERS // per_pass, _LEAST_PASSES, _PACE_WINDOW))


def _first_method(job: Job, animals: int) -> Method:
    if not job.stepped:
        return exact_pass
    listed = animals >= _LIST_FROM and 0 < job.system.reach < np.inf
    return SteppedPass(_FIRST_LIST_CAPACITY if listed else None)


@dataclasses.dataclass
class _Watchdog:
    """Finds the runs that have failed, or that advance too slowly ever to finish."""

    job: Job
    window_start: Float[np.ndarray, " runs"]
    window_passes: int = 0

    def first_stuck(self, runs: Runs, passes: int) -> int | None:
        """The column of the first such run, after a chunk of this many passes."""
        stuck = self._stuck(runs, passes)
        return int(np.argmax(stuck)) if stuck.any() else None

    def _stuck(self, runs: Runs, passes: int) -> Bool[np.ndarray, " runs"]:
        failed = np.asarray(runs.status) > FINISHED
        self.window_passes += passes
        if failed.any() or self.job.stepped or self.window_passes < _PACE_WINDOW:
            return failed
        time = np.asarray(runs.time)
        left, gained = self.job.schedule.duration - time, time - self.window_start
        too_slow = left * self.window_passes > _MOST_PASSES * gained
        self.window_start, self.window_passes = time, 0
        return too_slow


def _failure(
    system: System, settings: RunSettings, runs: Runs, column: int, start: RunStart, number: int
) -> SimulationError:
    """The error for the run in this column of the batch."""
    status = int(runs.status[column])
    fields = {key: value[:, column : column + 1] for key, value in runs.fields.items()}
    # What has gone wrong shows a moment later, where the last step tried to go.
    moment = 2 * max(float(runs.step[column]), 1e-12 * float(settings.duration))
    if status == RUNNING:
        animal, cause = _too_slow(system, fields)
    elif status == BAD_MOTION:
        animal, cause = _bad_motion(system, fields, _later(system, fields, moment))
    else:
        animal, cause = _bad_rate(system, _later(system, fields, moment))
    values = ", ".join(f"{k}={float(fields[k][animal, 0]):.6g}" for k in system.names.variables)
    return SimulationError(
        f"Run {number} stopped at time {float(runs.time[column]):.6g}: for animal "
        f"{start.animals[animal]!r} ({values}), {cause}."
    )


def _later(system: System, fields: Fields, moment: float) -> Fields:
    moved = {key: fields[key] + moment * move for key, move in velocity(system, fields).items()}
    clocks = {key: fields[key] + moment for key in ("time", "dwell") if key in fields}
    return fields | moved | clocks


def _largest(sizes: np.ndarray) -> tuple[int, int, float]:
    """The row, the animal and the size of the largest entry. NaN counts as infinite."""
    sizes = np.where(np.isnan(sizes), np.inf, sizes)
    row, animal = np.unravel_index(np.argmax(sizes), sizes.shape)
    return int(row), int(animal), float(sizes[row, animal])


def _largest_rate(system: System, fields: Fields) -> tuple[int, str, float]:
    """The animal that has the largest rate, and the name and size of that rate."""
    rates = system.rates(fields["state"], system.covariates(fields))
    slot, animal, size = _largest(np.array(rates)[..., 0])
    source, states = int(fields["state"][animal, 0]), system.names.states
    return animal, f"the rate of {states[source]} → {states[system.exits[source, slot]]}", size


def _too_slow(system: System, fields: Fields) -> tuple[int, str]:
    animal, rate, size = _largest_rate(system, fields)
    return animal, (
        f"the run would need more than {_MOST_PASSES:.0e} further steps; {rate} is "
        f"{size:.3g}. Either a rate explodes, or a law is stiff or flips back and "
        "forth. If the model is as meant, use more runs of a shorter duration"
    )


def _bad_rate(system: System, fields: Fields) -> tuple[int, str]:
    animal, rate, _ = _largest_rate(system, fields)
    return animal, f"{rate} is NaN or infinite. Check its covariates and coefficients"


def _bad_motion(system: System, fields: Fields, later: Fields) -> tuple[int, str]:
    before, after = velocity(system, fields), velocity(system, later)
    speeds = np.array([np.abs(before[key]) + np.abs(after[key]) for key in system.moved])
    row, animal, _ = _largest(speeds[..., 0])
    state = system.names.states[int(fields["state"][animal, 0])]
    return animal, f"the law of motion for {state!r} makes {system.moved[row]!r} NaN or infinite"
