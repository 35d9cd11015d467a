"""The usable intervals of a recording, each from one row of an animal to its next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._data.recording import UNKNOWN, Recording, filled, gap_limit, next_rows
from ..._model.animal import parse_memory
from ..._model.categories import IDENTITIES, identities
from . import history
from .plan import Reading, Tally

_EXAMPLES = 3


class Frames(NamedTuple):
    """A recording with every field that is read, flat over its cells (row × animals + animal)."""

    recording: Recording
    state: np.ndarray
    fields: dict[str, np.ndarray]
    longest_step: float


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
    return Frames(recording, recording.state.ravel(), flat, longest)


def _count_switches(frames: Frames, intervals: Intervals, tally: Tally) -> None:
    switched = np.flatnonzero(intervals.target != UNKNOWN)
    targets, recording = intervals.target[switched], frames.recording
    for target, count in enumerate(np.bincount(targets).tolist()):
        if not count:
            continue
        tally.switches[intervals.source, target] += count
        examples = tally.examples.setdefault((intervals.source, target), [])
        if len(examples) < _EXAMPLES:
            for cell in intervals.end[switched[targets == target]][: _EXAMPLES - len(examples)]:
                row, animal = divmod(int(cell), len(recording.animals))
                examples.append(
                    f"recording {recording.name!r}, animal {recording.animals[animal]!r}, "
                    f"time {recording.time[row]:.12g}"
                )


def intervals_of(
    frames: Frames, reading: Reading, rows_at_once: int, tally: Tally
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
            "in holes longer than max_gap": length > frames.longest_step,
            "with an unknown state": np.minimum(source, target) == UNKNOWN,
        }
        for key in sorted(reading.reads.own, key=lambda key: (key == "dwell", key)):
            values = frames.fields[key]
            if key == "dwell":
                faults["in bouts whose start was not seen"] = np.isnan(values[here])
            elif key in reading.names.variables:
                faults[f"with {key!r} missing"] = np.isnan(values[here]) | np.isnan(values[there])
        usable = length > 0
        for reason, fault in faults.items():
            if fault.any():
                tally.dropped[reason] += float(length[usable & fault].sum())
                usable &= ~fault
        found = []
        for state in range(len(reading.names.states)):
            index = np.flatnonzero(usable & (source == state))
            if index.size:
                start, ends_in = index + here.start, target[index]
                end = start + count if isinstance(there, slice) else there[index]
                ends_in[ends_in == state] = UNKNOWN
                found.append(Intervals(state, start, end, length[index], ends_in))
                tally.exposure[state] += float(found[-1].length.sum())
                _count_switches(frames, found[-1], tally)
        yield slice(first, last + 1), found
