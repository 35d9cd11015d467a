"""Run one batch of runs to the end, a chunk of passes at a time.

Between chunks the host empties the log, sees Ctrl-C, and stops a run that cannot finish.
"""

import dataclasses
import threading
import time as clock
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._devices import spread_over_devices
from .._keys import folded
from .._model.kernels import kernel_for
from . import edges, walls
from .failures import MOST_PASSES, failure
from .flow import degree_of
from .gillespie import draw, exact_pass
from .loop import FINISHED, RUNNING, Method, Runs, Settings, run_passes
from .rows import Rows, Schedule, read_log
from .start import Start
from .stepped import SteppedPass
from .system import Fields, System

_LOG_NUMBERS = 1 << 20
_CHUNK_SECONDS = 0.25
_LEAST_PASSES, _PACE_WINDOW = 4, 4096
# Below this many animals, looking at all of them is quicker than a list.
_LIST_FROM = 40
_FIRST_ROOM = 8


class Job(NamedTuple):
    system: System
    settings: Settings
    schedule: Schedule
    stepped: bool
    key: PRNGKeyArray
    report: Callable[[float], object]
    cancelled: threading.Event
    one_core: bool = False


def first_runs(
    system: System,
    settings: Settings,
    fields: Fields,
    key: PRNGKeyArray,
    numbers: UInt32[Array, " runs"],
) -> Runs:
    """Step 1 of the paper's algorithm, with the random numbers of the first switch."""
    keys = folded(jnp.broadcast_to(key, numbers.shape), numbers)
    zero, count = jnp.zeros_like(numbers, float), jnp.zeros_like(numbers, jnp.int32)
    if (arena := system.model.arena) is not None:
        fields = fields | dict(
            zip("xy", walls.put_inside(arena, fields["x"], fields["y"]), strict=True)
        )
    threshold, lottery, _ = draw(keys, count)
    return Runs(
        fields=fields,
        time=zero,
        status=count + RUNNING,
        key=keys,
        draws=count,
        step=zero + settings.step / 16,
        threshold=threshold,
        lottery=lottery,
        pace=zero,
        scale=jnp.array([jnp.abs(fields[name]).max(axis=0) for name in system.moved]).reshape(
            -1, len(numbers)
        ),
        time_outside=jnp.zeros((len(edges.bounded_names(system)), len(numbers))),
        crowd=jnp.zeros((), jnp.int32),
    )


def _started(job: Job, starts: list[Start], numbers: list[int]) -> Runs:
    fields = {key: np.stack([s.fields[key] for s in starts], axis=1) for key in starts[0].fields}
    spread = jax.tree.map(
        lambda a: spread_over_devices(a, -1), (fields, np.array(numbers, np.uint32))
    )
    return kernel_for(first_runs, job.system)(job.settings, spread[0], job.key, spread[1])


def _first_rows(system: System, runs: Runs) -> Rows:
    fields = {key: np.asarray(runs.fields[key]) for key in ("state", *system.written)}
    fields["state"] = fields["state"].astype(np.int32)
    return Rows(np.ones(len(runs.time), int), np.zeros(len(runs.time)), fields)


def _log_capacity(system: System, runs: Runs) -> int:
    """The number of passes that the log holds."""
    per_animal = 2 + len(system.written) + degree_of(system) * len(system.moved)
    per_pass = runs.fields["state"].size * per_animal
    return int(np.clip(_LOG_NUMBERS // per_pass, _LEAST_PASSES, _PACE_WINDOW))


def _first_method(job: Job, animals: int) -> Method:
    if not job.stepped:
        return exact_pass
    listed = animals >= _LIST_FROM and 0 < job.system.reach < np.inf
    return SteppedPass(_FIRST_ROOM if listed else None)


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
        too_slow = left * self.window_passes > MOST_PASSES * gained
        self.window_start, self.window_passes = time, 0
        return too_slow


def run_batch(job: Job, starts: list[Start], numbers: list[int]) -> tuple[list[Rows], np.ndarray]:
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
        if isinstance(method, SteppedPass) and method.room and int(new.crowd) > method.room:
            # A neighbour list overflowed, so the chunk is run again with longer ones.
            method = SteppedPass(1 << int(new.crowd - 1).bit_length())
            continue
        if (column := watchdog.first_stuck(new, passes)) is not None:
            raise failure(job.system, job.settings, new, column, starts[column], numbers[column])
        chunks.append(read_log(job.schedule, job.system.moved, runs, log, passes))
        job.report(float((np.asarray(new.time) - np.asarray(runs.time)).mean()) * len(set(numbers)))
        runs, limit = new, int(np.clip(_CHUNK_SECONDS / seconds_per_pass, _LEAST_PASSES, capacity))
        if (np.asarray(runs.status) == FINISHED).all():
            break
    return chunks, np.asarray(runs.time_outside)
