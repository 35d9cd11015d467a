"""The usable intervals of a recording, each from one row of an animal to its next."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._data.recording import UNKNOWN, Recording, filled, gap_limit, next_rows
from .._model.animal import parse_memory
from .._model.categories import IDENTITIES, identities
from . import history
from .plan import IN_HOLES, SHORT, UNLABELED, Reading, Totals

_EXAMPLES = 3


class Frames(NamedTuple):
    """A recording with every field that is read, flat over its cells (row × animals + animal)."""

    recording: Recording
    state: np.ndarray
    fields: dict[str, np.ndarray]
    longest_step: float
    exact_times: bool


class Intervals(NamedTuple):
    """Intervals that start in one state. `target` is UNKNOWN where the state stays."""

    source: int
    start: np.ndarray
    end: np.ndarray
    length: np.ndarray
    target: np.ndarray


def frames_of(recording: Recording, reading: Reading, exact_times: bool) -> Frames:
    if exact_times:
        recording = filled(recording, dict(reading.names.levels))
    longest, shape = gap_limit(recording, exact_times, reading.max_gap), recording.state.shape
    fields = {}
    for key in reading.reads.all:
        if key in IDENTITIES:
            labels = identities(recording.name, recording.animals)[key]
            fields[key] = np.array([float(reading.codes[key][label]) for label in labels])
        elif key == "state":
            fields[key] = np.where(recording.state == UNKNOWN, np.nan, recording.state)
        elif key == "time":
            fields[key] = recording.time[:, None]
        elif key == "dwell":
            fields[key] = history.dwell(recording, exact_times, longest)
        elif memory := parse_memory(key):
            state = reading.names.states.index(memory[0])
            fields[key] = history.memory(recording, state, memory[1], longest)
        else:
            fields[key] = recording.variables[key]
    flat = {key: np.broadcast_to(values, shape).ravel() for key, values in fields.items()}
    return Frames(recording, recording.state.ravel(), flat, longest, exact_times)


def _count_switches(frames: Frames, intervals: Intervals, totals: Totals) -> None:
    switched = np.flatnonzero(intervals.target != UNKNOWN)
    targets, recording = intervals.target[switched], frames.recording
    for target, count in enumerate(np.bincount(targets).tolist()):
        if not count:
            continue
        totals.switches[intervals.source, target] += count
        examples = totals.examples.setdefault((intervals.source, target), [])
        if len(examples) < _EXAMPLES:
            for cell in intervals.end[switched[targets == target]][: _EXAMPLES - len(examples)]:
                row, animal = divmod(int(cell), len(recording.animals))
                examples.append(
                    f"recording {recording.name!r}, animal {recording.animals[animal]!r}, "
                    f"time {recording.time[row]:.12g}"
                )


def _count_short_bouts(frames: Frames, first: np.ndarray, after: Any, totals: Totals) -> None:
    """Follow the bouts that begin in these cells for a few frames. Those cut short do not count."""
    count, rows = len(frames.recording.animals), len(frames.recording.time)
    state, (row, animal) = frames.state[first], np.divmod(first, count)
    for length in range(1, SHORT + 1):
        later = np.minimum(row + 1, rows - 1) if after is None else after[row, animal]
        then = np.where(later > row, frames.state[later * count + animal], UNKNOWN)
        ended = np.bincount(state[(then != state) & (then != UNKNOWN)]).tolist()
        totals.short_bouts.update({(code, length): n for code, n in enumerate(ended)})
        state, row, animal = (a[then == state] for a in (state, later, animal))
    totals.short_bouts.update(
        {(c, SHORT + 1): n for c, n in enumerate(np.bincount(state).tolist())}
    )


def _has_stand_in(frames: Frames, values: np.ndarray, here: slice, there: Any) -> np.ndarray:
    """With exact times, whether another row can give a value that an interval's first row lacks.

    That is its last row. But the row of a switch belongs to the next state, which may be tracked
    better or worse, so for a switch the row before the first decides.
    """
    before = np.arange(here.start, here.stop) - len(frames.recording.animals)
    switches = (frames.state[here] != frames.state[there]) & (before >= 0)
    return ~np.isnan(np.where(switches, values[np.maximum(before, 0)], values[there]))


def intervals_of(
    frames: Frames, reading: Reading, rows_at_once: int, totals: Totals
) -> Iterator[tuple[slice, list[Intervals]]]:
    """The intervals that start in each stretch of rows, by source state."""
    recording, count = frames.recording, len(frames.recording.animals)
    time = recording.time
    after = None if recording.present is None else next_rows(recording)
    for first in range(0, len(time) - 1, rows_at_once):
        last = min(first + rows_at_once, len(time) - 1)
        here = slice(first * count, last * count)
        if after is None:
            there = slice(here.start + count, here.stop + count)
            length = np.repeat(np.diff(time[first : last + 1]), count)
        else:
            there = (after[first:last] * count + np.arange(count)).ravel()
            length = (time[after[first:last]] - time[first:last, None]).ravel()
        source, target = frames.state[here], frames.state[there]
        faults = {
            IN_HOLES: length > frames.longest_step,
            UNLABELED: np.minimum(source, target) == UNKNOWN,
        }
        for key in sorted(reading.reads.own, key=lambda key: (key == "dwell", key)):
            values = frames.fields[key]
            if key == "dwell":
                faults["in bouts whose start was not seen"] = np.isnan(values[here])
            elif key in reading.names.variables:
                missing = np.isnan(values[here])
                if frames.exact_times and missing.any():
                    missing &= ~_has_stand_in(frames, values, here, there)
                faults[f"with {key!r} missing"] = missing
        usable = length > 0
        for reason, fault in faults.items():
            if fault.any():
                totals.dropped[reason] += float(length[usable & fault].sum())
                usable &= ~fault
        found = []
        for state in range(len(reading.names.states)):
            index = np.flatnonzero(usable & (source == state))
            if index.size:
                start, ends_in = index + here.start, target[index]
                end = start + count if isinstance(there, slice) else there[index]
                ends_in[ends_in == state] = UNKNOWN
                found.append(Intervals(state, start, end, length[index], ends_in))
                totals.exposure[state] += float(found[-1].length.sum())
                _count_switches(frames, found[-1], totals)
                if not frames.exact_times:
                    _count_short_bouts(frames, end[ends_in != UNKNOWN], after, totals)
        yield slice(first, last + 1), found
