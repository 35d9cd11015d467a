"""From the log of passes to the rows of recordings. The path is fixed before any row is read."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .flow import polynomial
from .loop import Entry, Runs

# As shares of the duration: how long before a switch the row of the old values lies, and how near
# to the end of a pass a frame counts as at its end.
_BEFORE_SWITCH, _ROUNDING = 1e-11, 1e-12


class Schedule(NamedTuple):
    dt: float
    duration: float
    exact_times: bool
    # With on_entry, a row just before each switch keeps the values that led to it.
    row_before_switch: bool

    def frames_until(self, time: np.ndarray) -> np.ndarray:
        count = np.floor(time / self.dt + 1e-9).astype(np.int64)
        return count - ((count * self.dt > time) & (time < self.duration))


class Rows(NamedTuple):
    """The rows of all runs, run after run. Each field is animals × rows."""

    counts: np.ndarray
    time: np.ndarray
    fields: dict[str, np.ndarray]


class _Places(NamedTuple):
    """Where the rows lie in the log. A slot is one pass of one run, numbered as in the log."""

    counts: Int[np.ndarray, " runs"]
    time: Float[np.ndarray, " rows"]
    slot: Int[np.ndarray, " rows"]
    # Most rows are at the end of a pass. Only these others need its path, at a share of its step.
    inside: Int[np.ndarray, " inside"]
    share: Float[np.ndarray, " inside"]


def read_log(
    schedule: Schedule, moved: tuple[str, ...], start: Runs, entries: Entry, passes: int
) -> Rows:
    """The rows after `start` that the passes cover."""
    log = jax.tree.map(lambda array: np.asarray(array)[:passes], entries)
    places = _place_rows(schedule, start, log)
    return Rows(places.counts, places.time, _fill_fields(places, moved, start, log))


def _place_rows(schedule: Schedule, start: Runs, log: Entry) -> _Places:
    """A pass has its frames, then the rows of its switch."""
    times = np.concatenate([np.asarray(start.time)[None], log.time])
    frames = schedule.frames_until(times)
    switch_rows = schedule.exact_times * (1 + schedule.row_before_switch) * np.asarray(log.switched)
    counts = np.diff(frames, axis=0) + switch_rows
    slot, inside, rank = _number_rows(counts, switch_rows > 0)
    time, own = np.asarray(log.time).take(slot), slot.take(inside)
    end = time.take(inside)
    time[inside] = _times_inside(schedule, frames, own, rank, end)
    if not schedule.exact_times:
        before_end = time.take(inside) < end - _ROUNDING * schedule.duration
        inside, own = inside[before_end], own[before_end]
    share = (time.take(inside) - times.take(own)) / np.asarray(log.step).take(own)
    return _Places(counts.sum(axis=0), time, slot, inside, share)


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
    places: _Places, moved: tuple[str, ...], start: Runs, log: Entry
) -> dict[str, np.ndarray]:
    """A row takes the values at the end of its pass, or those at its start moved along its path."""
    passes, runs = log.time.shape
    own = places.slot.take(places.inside)
    # The history begins with `start`, so there a slot holds the values from before its pass.
    source = places.slot + runs
    source[places.inside] = own
    fields = {}
    for key, after in log.fields.items():
        dtype = np.int32 if key == "state" else float
        history = np.empty((after.shape[1], passes + 1, runs), dtype)
        history[:, 0], history[:, 1:] = start.fields[key], after.swapaxes(0, 1)
        fields[key] = _at(history, source)
        if log.powers is not None and key in moved:
            by_degree = np.moveaxis(np.asarray(log.powers)[:, :, moved.index(key)], 0, 2)
            powers = np.stack([_at(power, own) for power in by_degree])
            fields[key][:, places.inside] = polynomial(_at(history, own), powers, places.share)
    return fields


def _at(array: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """From animals × passes × runs to animals × slots."""
    return array.reshape(len(array), -1).take(slots, axis=1, mode="clip")


def by_run(chunks: list[Rows]) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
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
