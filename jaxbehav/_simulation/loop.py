"""The loop that repeats a method's pass, the log that it keeps, and the rows read from that log.

All runs advance in one flat `while_loop`. It logs the path of each pass, and the host then reads
the rows of the recordings off the log. So the path is fixed before any row is read.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from .._machine import compiler_options, once, quick_to_compile
from .._model.kernels import kernel
from .motion import StepPath, degree_of, polynomial
from .system import Fields, System

RUNNING, FINISHED, BAD_MOTION, BAD_RATE = range(4)
# With so few in all the runs, a pass is too short to gain from threads or from better code.
_FEW_ANIMALS = 32
# As shares of the duration: how long before a switch the row of the old values lies, and how near
# to the end of a pass a frame counts as at its end.
_BEFORE_SWITCH, _ROUNDING = 1e-11, 1e-12


class RunSettings(NamedTuple):
    duration: Float[Array, ""]
    step: Float[Array, ""]
    tolerance: Float[Array, ""]


class Runs(NamedTuple):
    """Everything that a batch of runs needs in order to go on."""

    fields: Fields
    time: Float[Array, " runs"]
    status: Int[Array, " runs"]
    key: Key[Array, " runs"]
    draws: Int[Array, " runs"]
    step: Float[Array, " runs"]
    # `threshold` is what is left of the paper's r1, the integral of the total rate until the next
    # switch. `choice` is its r2, a uniform number that picks the switch.
    threshold: Float[Array, " runs"]
    choice: Float[Array, " runs"]
    # About the group's total rate. It only guides the length of the step.
    total_rate: Float[Array, " runs"]
    # The largest size of each moved variable so far, which makes the tolerance free of units.
    scale: Float[Array, "moved runs"]
    time_outside: Float[Array, "names runs"]
    # The most neighbours that a list has had to hold.
    most_neighbors: Int[Array, ""]


class LogEntry(NamedTuple):
    """One pass: the path that it took, and where it ended."""

    powers: Float[Array, "degree moved animals runs"] | None
    step: Float[Array, " runs"]
    time: Float[Array, " runs"]
    switched: Bool[Array, " runs"]
    fields: Fields


Method = Callable[[System, RunSettings, Runs], tuple[Runs, StepPath]]


def _log_entry(system: System, before: Runs, after: Runs, path: StepPath) -> LogEntry:
    switched = (after.fields["state"] != before.fields["state"]).any(axis=0)
    fields = {key: after.fields[key] for key in ("state", *system.written)}
    return LogEntry(path.powers, path.step, after.time, switched, fields)


def _empty_log(system: System, runs: Runs, capacity: int) -> LogEntry:
    """Room for `capacity` entries, along a new first axis."""
    like = runs.fields["state"]
    blank = LogEntry(
        jnp.zeros((degree_of(system), len(system.moved), *like.shape)) if system.moved else None,
        runs.time,
        runs.time,
        runs.time > 0,
        dict.fromkeys(("state", *system.written), like),
    )
    return jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), blank)


def _logged(log: LogEntry, entry: LogEntry, index: Int[Array, ""]) -> LogEntry:
    return jax.tree.map(
        lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, index, 0), log, entry
    )


def loop(
    method: Method,
    system: System,
    settings: RunSettings,
    runs: Runs,
    limit: ArrayLike,
    capacity: int,
) -> tuple[Runs, LogEntry, Array]:
    """Up to `limit` passes, or until every run has finished or one has failed."""

    def body(carry: tuple[Runs, LogEntry, Array]) -> tuple[Runs, LogEntry, Array]:
        runs, log, count = carry
        new, path = method(system, settings, runs)
        return new, _logged(log, _log_entry(system, runs, new, path), count), count + 1

    def goes_on(carry: tuple[Runs, LogEntry, Array]) -> Array:
        runs, _, count = carry
        return (count < limit) & (runs.status.min() == RUNNING) & (runs.status.max() <= FINISHED)

    log = _empty_log(system, runs, capacity)
    return jax.lax.while_loop(goes_on, body, (runs, log, jnp.zeros((), jnp.int32)))


@once
def _jitted(one_core: bool, is_small: bool) -> Callable[..., tuple[Runs, LogEntry, Array]]:
    options = compiler_options(one_core or is_small)
    return kernel(loop, compiler_options=options | quick_to_compile() if is_small else options)


def run_passes(
    one_core: bool,
    method: Method,
    system: System,
    settings: RunSettings,
    runs: Runs,
    limit: ArrayLike,
    capacity: int,
) -> tuple[Runs, LogEntry, Array]:
    """`loop`, compiled for one core or for all."""
    is_small = runs.fields["state"].size <= _FEW_ANIMALS
    return _jitted(one_core, is_small)(method, system, settings, runs, limit, capacity)


class Schedule(NamedTuple):
    """The times at which a run has rows."""

    dt: float
    duration: float
    exact_times: bool
    # With on_entry, a row just before each switch keeps the values that led to it.
    row_before_switch: bool

    def frames_until(self, time: np.ndarray) -> np.ndarray:
        count = np.floor(time / self.dt + 1e-9).astype(np.int64)
        return count - ((count * self.dt > time) & (time < self.duration))


class RunRows(NamedTuple):
    """The rows of all runs, run after run. Each field is animals × rows."""

    counts: np.ndarray
    time: np.ndarray
    fields: dict[str, np.ndarray]


class _RowSlots(NamedTuple):
    """Where the rows lie in the log. A slot is one pass of one run, numbered as in the log."""

    counts: Int[np.ndarray, " runs"]
    time: Float[np.ndarray, " rows"]
    slot: Int[np.ndarray, " rows"]
    # Most rows are at the end of a pass. Only these others need its path, at a share of its step.
    inside: Int[np.ndarray, " inside"]
    share: Float[np.ndarray, " inside"]


def read_log(
    schedule: Schedule, moved: tuple[str, ...], start: Runs, entries: LogEntry, passes: int
) -> RunRows:
    """The rows after `start` that the passes cover."""
    log = jax.tree.map(lambda array: np.asarray(array)[:passes], entries)
    places = _place_rows(schedule, start, log)
    return RunRows(places.counts, places.time, _fill_fields(places, moved, start, log))


def _place_rows(schedule: Schedule, start: Runs, log: LogEntry) -> _RowSlots:
    """A pass has its frames, then the rows of its switch."""
    times = np.concatenate([np.asarray(start.time)[None], log.time])
    frames = schedule.frames_until(times)
    switch_rows = schedule.exact_times * (1 + schedule.row_before_switch) * np.asarray(log.switched)
    counts = np.diff(frames, axis=0) + switch_rows
    slot, inside, rank = _number_rows(counts, switch_rows > 0)
    time, inside_slot = np.asarray(log.time).take(slot), slot.take(inside)
    end = time.take(inside)
    time[inside] = _times_inside(schedule, frames, inside_slot, rank, end)
    if not schedule.exact_times:
        before_end = time.take(inside) < end - _ROUNDING * schedule.duration
        inside, inside_slot = inside[before_end], inside_slot[before_end]
    share = (time.take(inside) - times.take(inside_slot)) / np.asarray(log.step).take(inside_slot)
    return _RowSlots(counts.sum(axis=0), time, slot, inside, share)


def _number_rows(
    counts: Int[np.ndarray, "passes runs"], ends_in_switch: Bool[np.ndarray, "passes runs"]
) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " inside"], Int[np.ndarray, " inside"]]:
    """Each row's slot, the rows that are not a switch, and the rank of those within their pass."""
    passes, runs = counts.shape
    run_by_run = counts.T.ravel()
    slot = np.repeat(np.arange(passes * runs).reshape(passes, runs).T.ravel(), run_by_run)
    ends = np.cumsum(run_by_run)
    is_inside = np.ones(len(slot), bool)
    is_inside[ends[ends_in_switch.T.ravel()] - 1] = False
    inside = np.flatnonzero(is_inside)
    first = (ends - run_by_run).reshape(runs, passes).T.ravel()
    return slot, inside, inside - first.take(slot.take(inside))


def _times_inside(
    schedule: Schedule,
    frames: Int[np.ndarray, "passes+1 runs"],
    slot: Int[np.ndarray, " inside"],
    rank: Int[np.ndarray, " inside"],
    end: Float[np.ndarray, " inside"],
) -> Float[np.ndarray, " inside"]:
    """The times of the frames, and of the row just before a switch."""
    time = np.minimum((frames.take(slot) + rank + 1) * schedule.dt, end)
    if schedule.row_before_switch:
        after_frames = rank == np.diff(frames, axis=0).take(slot)
        time[after_frames] = end[after_frames] - _BEFORE_SWITCH * schedule.duration
    return time


def _fill_fields(
    places: _RowSlots, moved: tuple[str, ...], start: Runs, log: LogEntry
) -> dict[str, np.ndarray]:
    """A row takes the values at the end of its pass, or those at its start moved along its path."""
    passes, runs = log.time.shape
    inside_slot = places.slot.take(places.inside)
    # The history begins with `start`, so there a slot holds the values from before its pass.
    source = places.slot + runs
    source[places.inside] = inside_slot
    fields = {}
    for key, after in log.fields.items():
        dtype = np.int32 if key == "state" else float
        history = np.empty((after.shape[1], passes + 1, runs), dtype)
        history[:, 0], history[:, 1:] = start.fields[key], after.swapaxes(0, 1)
        fields[key] = _at(history, source)
        if log.powers is not None and key in moved:
            by_degree = np.moveaxis(np.asarray(log.powers)[:, :, moved.index(key)], 0, 2)
            powers = np.stack([_at(power, inside_slot) for power in by_degree])
            fields[key][:, places.inside] = polynomial(
                _at(history, inside_slot), powers, places.share
            )
    return fields


def _at(array: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Pick these slots from animals × passes × runs, which gives animals × slots."""
    return array.reshape(len(array), -1).take(slots, axis=1, mode="clip")


def by_run(chunks: list[RunRows]) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """The times of each run, and its fields as rows × animals."""
    bounds = [np.r_[0, np.cumsum(chunk.counts)].tolist() for chunk in chunks]
    for run in range(len(chunks[0].counts)):
        cuts = [(chunk, slice(b[run], b[run + 1])) for chunk, b in zip(chunks, bounds, strict=True)]
        time = np.concatenate([chunk.time[cut] for chunk, cut in cuts])
        fields = {
            key: np.concatenate([chunk.fields[key][:, cut] for chunk, cut in cuts], axis=1).T
            for key in chunks[0].fields
        }
        yield _rising(time), fields


def _rising(time: np.ndarray) -> np.ndarray:
    """Rows that rounding has put at one time are moved apart by the least possible amount."""
    if (time[1:] > time[:-1]).all():
        return time
    # Positive floats are ordered like the integers that share their bits.
    steps = np.arange(len(time))
    bits = np.maximum(time, 0.0).view(np.int64)
    return (np.maximum.accumulate(bits - steps) + steps).view(np.float64)
