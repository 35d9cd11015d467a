"""Run one batch of runs to the end, a chunk of passes at a time.

Between chunks the host empties the log, sees Ctrl-C, and stops a run that cannot finish.
"""

import threading
import time as clock
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._devices import spread_over_devices
from .._errors import SimulationError
from .._model.kernels import kernel
from . import edges, walls
from .flow import degree_of, velocity
from .gillespie import draw, exact_pass
from .loop import BAD_MOTION, FINISHED, RUNNING, Runs, Settings, run_passes
from .rows import Rows, Schedule, read_log
from .start import Start
from .stepped import SteppedPass
from .system import System

_LOG_NUMBERS = 1 << 19
_CHUNK_SECONDS = 0.25
_MOST_PASSES, _PACE_WINDOW = 1e8, 4096
# Below this many animals, looking at all of them is quicker than a list.
_LIST_FROM = 40


class Job(NamedTuple):
    system: System
    settings: Settings
    schedule: Schedule
    stepped: bool
    key: Any
    report: Callable[[float], Any]
    cancelled: threading.Event
    one_core: bool = False


@kernel
def first_runs(system: System, settings: Settings, fields: Any, key: Any, numbers: Any) -> Runs:
    keys = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(key, numbers)
    zero, count = jnp.zeros_like(numbers, float), jnp.zeros_like(numbers, jnp.int32)
    if (arena := system.model.arena) is not None:
        fields = fields | dict(
            zip("xy", walls.put_inside(arena, fields["x"], fields["y"]), strict=True)
        )
    budget, lottery, _ = draw(keys, count)
    return Runs(
        fields=fields,
        time=zero,
        status=count + RUNNING,
        key=keys,
        draws=count,
        step=zero + settings.step / 16,
        budget=budget,
        lottery=lottery,
        pace=zero,
        scale={name: jnp.abs(fields[name]).max(axis=0) for name in system.moved},
        time_outside=jnp.zeros((len(edges.bounded_names(system)), len(numbers))),
        crowd=jnp.zeros((), jnp.int32),
    )


def _failure(job: Job, runs: Runs, column: int, start: Start, number: int) -> SimulationError:
    system, status = job.system, int(runs.status[column])
    fields = {key: value[:, column : column + 1] for key, value in runs.fields.items()}
    # What has gone wrong shows a moment later, where the last step tried to go.
    moves = velocity(system, fields)
    ahead = 2 * max(float(runs.step[column]), 1e-12 * job.schedule.duration)
    later = fields | {key: fields[key] + ahead * move for key, move in moves.items()}
    later |= {key: fields[key] + ahead for key in ("time", "dwell") if key in fields}
    if status == BAD_MOTION:
        after = velocity(system, later)
        sizes = np.array([np.abs(moves[key]) + np.abs(after[key]) for key in system.moved])[..., 0]
    else:
        sizes = np.array(
            system.rates(fields["state"], system.covariates(later if status != RUNNING else fields))
        )[..., 0]
    sizes = np.where(np.isnan(sizes), np.inf, sizes)
    which, animal = np.unravel_index(np.argmax(sizes), sizes.shape)
    source = int(fields["state"][animal, 0])
    state, states = system.names.states[source], system.names.states
    if status == BAD_MOTION:
        cause = f"the law of motion for {state!r} makes {system.moved[which]!r} NaN or infinite"
    else:
        rate = f"the rate of {state} → {states[system.exits[source, which]]}"
        cause = f"{rate} is NaN or infinite. Check its covariates and coefficients"
        if status == RUNNING:
            cause = (
                f"the run would need more than {_MOST_PASSES:.0e} further steps; {rate} is "
                f"{sizes.max():.3g}. Either a rate explodes, or a law is stiff or flips back and "
                "forth. If the model is as meant, use more runs of a shorter duration"
            )
    values = ", ".join(f"{k}={float(fields[k][animal, 0]):.6g}" for k in system.names.variables)
    return SimulationError(
        f"Run {number} stopped at time {float(runs.time[column]):.6g}: for animal "
        f"{start.animals[animal]!r} ({values}), {cause}."
    )


def run_batch(job: Job, starts: list[Start], numbers: list[int]) -> tuple[list[Rows], np.ndarray]:
    """The rows of these runs, and the time that each spent outside each fitted range."""
    system, count = job.system, len(starts[0].animals)
    fields = {key: np.stack([s.fields[key] for s in starts], axis=1) for key in starts[0].fields}
    spread = jax.tree.map(
        lambda a: spread_over_devices(a, -1), (fields, np.array(numbers, np.uint32))
    )
    runs = first_runs(system, job.settings, spread[0], job.key, spread[1])
    first = {key: np.asarray(runs.fields[key]) for key in ("state", *system.written)}
    first["state"] = first["state"].astype(np.int32)
    chunks = [Rows(np.ones(len(starts), int), np.zeros(len(starts)), first)]
    width = count * len(starts) * (1 + len(first) + degree_of(system) * len(system.moved))
    capacity = int(np.clip(_LOG_NUMBERS // width, 4, _PACE_WINDOW))
    listed = count >= _LIST_FROM and 0 < system.reach < np.inf
    method = SteppedPass(8 if listed else None) if job.stepped else exact_pass
    limit, times = 4, np.zeros(len(starts))
    window, window_start = 0, times
    while not job.cancelled.is_set():
        began = clock.perf_counter()
        new, log, passes = run_passes(
            job.one_core, method, system, job.settings, runs, np.int32(limit), capacity
        )
        passes, status = int(passes), np.asarray(new.status)
        pace = (clock.perf_counter() - began) / passes
        if isinstance(method, SteppedPass) and method.room and int(new.crowd) > method.room:
            method = SteppedPass(1 << int(new.crowd - 1).bit_length())
            continue
        window, reached = window + passes, np.asarray(new.time)
        stuck = status > FINISHED
        if window >= _PACE_WINDOW and not job.stepped and not stuck.any():
            left = job.schedule.duration - reached
            stuck = left * window > _MOST_PASSES * (reached - window_start)
            window, window_start = 0, reached
        if stuck.any():
            column = int(np.argmax(stuck))
            raise _failure(job, new, column, starts[column], numbers[column])
        chunks.append(read_log(job.schedule, runs, log, passes))
        job.report(float((reached - times).mean()) * len(set(numbers)))
        runs, times, limit = new, reached, int(np.clip(_CHUNK_SECONDS / pace, 4, capacity))
        if (status == FINISHED).all():
            break
    return chunks, np.asarray(runs.time_outside)
