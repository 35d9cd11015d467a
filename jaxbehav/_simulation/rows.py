"""From the log of passes to the rows of recordings. The path is fixed before any row is read."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from .flow import polynomial
from .loop import Entry, Runs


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


def read_log(schedule: Schedule, start: Runs, entries: Entry, passes: int) -> Rows:
    """The rows after `start` that the passes cover. A pass has its frames, then its switch."""
    log = jax.tree.map(lambda array: np.asarray(array)[:passes], entries)
    times, runs = np.concatenate([np.asarray(start.time)[None], log.time]), log.time.shape[1]
    frames = schedule.frames_until(times)
    new_frames = np.diff(frames, axis=0)
    extra = schedule.exact_times * (1 + schedule.row_before_switch)
    counts = (new_frames + extra * log.switched).T.ravel()
    # A slot is one pass of one run, numbered as in the log.
    slot = np.repeat(np.arange(passes * runs).reshape(passes, runs).T.ravel(), counts)
    time, ends = log.time.take(slot), np.cumsum(counts)

    # Most rows are at the end of a pass, and only the others need its path.
    within = np.ones(len(slot), bool)
    within[ends[log.switched.T.ravel() & schedule.exact_times] - 1] = False
    within = np.flatnonzero(within)
    own = slot.take(within)
    end, first = time.take(within), (ends - counts).reshape(runs, passes).T.ravel()
    rank = within - first.take(own)
    moment = np.minimum((frames.take(own) + rank + 1) * schedule.dt, end)
    if schedule.row_before_switch:
        early = rank == new_frames.take(own)
        moment[early] = end[early] - 1e-11 * schedule.duration
    time[within] = moment
    if not schedule.exact_times:
        before_end = moment < end - 1e-12 * schedule.duration
        within, own, moment = within[before_end], own[before_end], moment[before_end]
    share = (moment - times.take(own)) / log.step.take(own)

    slot += runs
    slot[within] = own
    fields = {}
    for key, after in log.fields.items():
        line = np.empty((after.shape[1], passes + 1, runs), np.int32 if key == "state" else float)
        line[:, 0], line[:, 1:] = start.fields[key], after.swapaxes(0, 1)
        fields[key] = _at(line, slot)
        if key in log.powers:
            powers = [_at(power.swapaxes(0, 1), own) for power in log.powers[key]]
            fields[key][:, within] = polynomial(_at(line, own), powers, share)
    return Rows(np.diff(ends[passes - 1 :: passes], prepend=0), time, fields)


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
