"""The usable intervals of a recording, each from one row of an animal to its next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.hours import TIME_OF_DAY, hour_in, hours_at
from .._data.recording import UNKNOWN, Recording, filled, gap_limit, next_rows
from .._model.animal import PREVIOUS, parse_memory
from .._model.categories import IDENTITIES, identities
from .._model.memory import BOUT, SINCE
from . import history, unseen
from .plan import Plan
from .totals import IN_HOLES, SHORT, UNLABELED, UNSEEN, Totals

_EXAMPLES = 3


class Frames(NamedTuple):
    """A recording with every field that is read, flat over its cells (row × animals + animal)."""

    recording: Recording
    state: np.ndarray
    fields: dict[str, np.ndarray]
    longest_step: float
    exact_times: bool
    # For each look at the neighbours, how many a seen one stands for. NaN if too few are seen.
    weights: dict[str, np.ndarray]
    # The length of an hour, if `time_of_day` has to be followed and is a clock.
    hour: float | None


class Intervals(NamedTuple):
    """Intervals that start in one state. `target` is UNKNOWN where the state stays."""

    source: int
    start: np.ndarray
    end: np.ndarray
    length: np.ndarray
    target: np.ndarray


def as_read(recording: Recording, plan: Plan, exact_times: bool) -> tuple[Recording, float]:
    """Also the longest step that is no hole."""
    if exact_times:
        recording = filled(recording, dict(plan.names.levels))
    return recording, gap_limit(recording, exact_times, plan.max_gap)


def frames_of(recording: Recording, plan: Plan, exact_times: bool) -> Frames:
    fields, shape, hour = {}, recording.state.shape, None
    if TIME_OF_DAY in plan.reads.all - set(plan.codes):
        # A row that has a state and no hour, such as a scan within a bout, has it from the clock.
        given = recording.variables[TIME_OF_DAY]
        is_clocked = exact_times | (np.isnan(given) & (recording.state != UNKNOWN))
        if is_clocked.any() and (hour := hour_in(recording, plan.time_unit)):
            hours = hours_at(recording, hour, recording.time)
            fields[TIME_OF_DAY] = np.where(is_clocked, hours, given)
    recording, longest = as_read(recording, plan, exact_times)
    if BOUT in plan.reads.all:
        _, number, fields[SINCE] = history.bouts(recording, longest)
        fields[BOUT] = plan.first_bouts[recording.name] + number
    for key in plan.reads.all - {BOUT, SINCE, *fields}:
        if key in IDENTITIES:
            labels = identities(recording.name, recording.animals)[key]
            fields[key] = np.array([float(plan.codes[key][label]) for label in labels])
        elif key == "state":
            fields[key] = np.where(recording.state == UNKNOWN, np.nan, recording.state)
        elif key == "time":
            fields[key] = recording.time[:, None]
        elif key == "dwell":
            fields[key] = history.dwell(recording, exact_times, longest)
        elif memory := parse_memory(key):
            state = plan.names.states.index(memory[0])
            fields[key] = history.memory(recording, state, memory[1], longest)
        elif key.startswith(PREVIOUS):
            fields[key] = history.previous(recording, key.removeprefix(PREVIOUS))
        else:
            fields[key] = recording.variables[key]
    flat = {key: np.broadcast_to(values, shape).ravel() for key, values in fields.items()}
    looks = plan.reads.looks if plan.reads.reach else ()
    weights = {
        look.key: unseen.weights_of(look, recording, flat, plan.names.axes)
        for look in looks
        if plan.reads.other.issuperset(look.fields)
    }
    return Frames(recording, recording.state.ravel(), flat, longest, exact_times, weights, hour)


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


def _count_short_bouts(
    frames: Frames, first: np.ndarray, after: np.ndarray | None, totals: Totals
) -> None:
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


class _Steps(NamedTuple):
    """From each cell of a stretch of frames to the same animal's next, usable or not."""

    here: slice
    there: slice | np.ndarray
    length: np.ndarray


def _steps(recording: Recording, after: np.ndarray | None, first: int, last: int) -> _Steps:
    time, count = recording.time, len(recording.animals)
    here = slice(first * count, last * count)
    if after is None:
        there = slice(here.start + count, here.stop + count)
        return _Steps(here, there, np.repeat(np.diff(time[first : last + 1]), count))
    there = (after[first:last] * count + np.arange(count)).ravel()
    return _Steps(here, there, (time[after[first:last]] - time[first:last, None]).ravel())


def _has_stand_in(frames: Frames, values: np.ndarray, steps: _Steps) -> np.ndarray:
    """With exact times, whether another row can give a value that an interval's first row lacks.

    That is its last row. But the row of a switch belongs to the next state, which may be tracked
    better or worse, so for a switch the row before the first decides.
    """
    here, there, _ = steps
    before = np.arange(here.start, here.stop) - len(frames.recording.animals)
    switches = (frames.state[here] != frames.state[there]) & (before >= 0)
    return ~np.isnan(np.where(switches, values[np.maximum(before, 0)], values[there]))


def _faults(frames: Frames, plan: Plan, steps: _Steps) -> Iterator[tuple[str, np.ndarray]]:
    """Each reason to drop a step, with the steps that it applies to."""
    yield IN_HOLES, steps.length > frames.longest_step
    yield UNLABELED, np.minimum(frames.state[steps.here], frames.state[steps.there]) == UNKNOWN
    for key in sorted(plan.reads.own & set(plan.names.variables) - {"dwell"}):
        missing = np.isnan(frames.fields[key][steps.here])
        if frames.exact_times and not plan.holds and missing.any():
            missing &= ~_has_stand_in(frames, frames.fields[key], steps)
        yield f"with {key!r} missing", missing
    if "dwell" in plan.reads.own:
        yield "in bouts whose start was not seen", np.isnan(frames.fields["dwell"][steps.here])
    for weights in frames.weights.values():
        yield UNSEEN, np.isnan(weights[steps.here])


def _usable(frames: Frames, plan: Plan, steps: _Steps, totals: Totals) -> np.ndarray:
    """The steps without a fault. The time of each other one is dropped for its first fault."""
    usable = steps.length > 0
    for reason, fault in _faults(frames, plan, steps):
        if fault.any():
            totals.dropped[reason] += float(steps.length[usable & fault].sum())
            usable &= ~fault
    if frames.weights:
        in_crowd = np.any([weights[steps.here] > 1 for weights in frames.weights.values()], axis=0)
        totals.partly_seen += float(steps.length[usable & in_crowd].sum())
    return usable


def _by_source(
    frames: Frames, plan: Plan, steps: _Steps, usable: np.ndarray
) -> Iterator[Intervals]:
    here, there, length = steps
    source, target = frames.state[here], frames.state[there]
    for state in range(len(plan.names.states)):
        index = np.flatnonzero(usable & (source == state))
        if index.size:
            end = index + there.start if isinstance(there, slice) else there[index]
            ends_in = target[index]
            ends_in[ends_in == state] = UNKNOWN
            yield Intervals(state, index + here.start, end, length[index], ends_in)


def intervals_of(
    frames: Frames, plan: Plan, frames_at_once: int, totals: Totals
) -> Iterator[tuple[slice, list[Intervals]]]:
    """The intervals that start in each stretch of frames, by source state."""
    recording, final = frames.recording, len(frames.recording.time) - 1
    after = None if recording.present is None else next_rows(recording)
    for first in range(0, final, frames_at_once):
        last = min(first + frames_at_once, final)
        steps = _steps(recording, after, first, last)
        found = list(_by_source(frames, plan, steps, _usable(frames, plan, steps, totals)))
        for intervals in found:
            totals.exposure[intervals.source] += float(intervals.length.sum())
            _count_switches(frames, intervals, totals)
            if not frames.exact_times:
                entered = intervals.end[intervals.target != UNKNOWN]
                _count_short_bouts(frames, entered, after, totals)
        yield slice(first, last + 1), found
