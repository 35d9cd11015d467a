"""The usable intervals of a recording, each from one row of an animal to its next.

First come the fields that depend on an animal's past: dwell, fading memories and last values.
`frames_of` gathers every field that a plan reads, and `intervals_of` drops the steps that have a
fault, and counts the time and the switches of the others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.recording import (
    FOCAL,
    FROM_FIRST_ROW,
    TIME_OF_DAY,
    UNKNOWN,
    Recording,
    filled,
    gap_limit,
    hour_in,
    hours_at,
    next_rows,
)
from .._model.animal import PREVIOUS, parse_memory
from .._model.categories import IDENTITIES, identities
from .._model.memory import BOUT, SINCE, BoutHistory
from . import neighbors
from .plan import Plan
from .totals import IN_HOLES, SHORT, START_UNSEEN, UNLABELED, UNSEEN, Totals, missing

# A message about a forbidden transition names this many of its switches.
_EXAMPLES = 3


def dwell(recording: Recording, exact_times: bool, longest_step: float) -> np.ndarray:
    """The time since the first row of the bout.

    In camera frames it is NaN for a bout whose start was not seen. With exact times, the first
    row that shows a state is its start.
    """
    time, state, after = recording.time, recording.state, next_rows(recording)
    rows = np.arange(len(time))[:, None]
    joined = (after > rows) & (state != UNKNOWN) & (time[after] - time[:, None] <= longest_step)
    row, animal = np.nonzero(joined)
    previous = np.full(state.shape, UNKNOWN)
    previous[after[row, animal], animal] = state[row, animal]
    starts = np.where((state != previous) & (state != UNKNOWN), rows, 0)
    start = np.maximum.accumulate(starts, axis=0)
    seen = exact_times | (np.take_along_axis(previous, start, axis=0) != UNKNOWN)
    seen |= recording.variables.get(FROM_FIRST_ROW, 0) == 1
    return np.where(seen & (state != UNKNOWN), time[:, None] - time[start], np.nan)


def _seen_steps(recording: Recording, longest_step: float) -> np.ndarray:
    """Return the time from each row to the next, as rows × animals, or 0 where it was unseen."""
    step = np.diff(recording.time)[:, None]
    return np.where((recording.state[:-1] != UNKNOWN) & (step <= longest_step), step, 0.0)


def bouts(recording: Recording, longest_step: float) -> tuple[BoutHistory, np.ndarray, np.ndarray]:
    """Return the bouts, animal after animal, each cell's bout, and the time seen since it began."""
    state, steps = recording.state.T, _seen_steps(recording, longest_step).T
    begins, steps = np.ones(state.shape, bool), np.pad(steps, ((0, 0), (0, 1)))
    begins[:, 1:] = state[:, 1:] != state[:, :-1]
    number, clock = begins.cumsum().reshape(state.shape) - 1, steps.cumsum(axis=1) - steps
    length = np.bincount(number.ravel(), steps.ravel())
    table = BoutHistory(state[begins], length, np.isin(np.arange(len(length)), number[:, -1]))
    since = clock - clock[begins][number]
    number, since = (np.where(state == UNKNOWN, np.nan, field).T for field in (number, since))
    return table, number, since


def memory(recording: Recording, state: int, timescale: float, longest_step: float) -> np.ndarray:
    """Return the fading share of time in a state. It starts at 0, and stands still while unseen."""
    kept = np.exp(-_seen_steps(recording, longest_step) / timescale)
    gained = (1 - kept) * (recording.state[:-1] == state)
    # Solve m' = kept m + gained for all rows at once, by composing ever longer stretches.
    stretch = 1
    while stretch < len(kept) and kept[stretch:].max() > 1e-17:
        gained[stretch:] += kept[stretch:] * gained[:-stretch]
        kept[stretch:] = kept[stretch:] * kept[:-stretch]
        stretch *= 2
    values = np.concatenate([np.zeros((1, len(recording.animals))), gained])
    return np.where(recording.state == UNKNOWN, np.nan, values)


def previous(recording: Recording, variable: str) -> np.ndarray:
    """The last earlier value, unless it is from much longer ago than is usual for the variable."""
    values, time = recording.variables[variable], recording.time
    rows = np.where(np.isnan(values), -1, np.arange(len(time))[:, None])
    last = np.concatenate([np.full_like(rows[:1], -1), np.maximum.accumulate(rows, axis=0)[:-1]])
    lag = np.where(last >= 0, time[:, None] - time[last], np.inf)
    lags = lag[(rows >= 0) & (last >= 0)]
    limit = 1.5 * np.median(lags) if len(lags) else 0.0
    return np.where(lag <= limit, np.take_along_axis(values, last, axis=0), np.nan)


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
    """Return the recording as the plan reads it, and the longest step that is no hole."""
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
        _, number, fields[SINCE] = bouts(recording, longest)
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
            fields[key] = dwell(recording, exact_times, longest)
        elif remembered := parse_memory(key):
            state = plan.names.states.index(remembered[0])
            fields[key] = memory(recording, state, remembered[1], longest)
        elif key.startswith(PREVIOUS):
            fields[key] = previous(recording, key.removeprefix(PREVIOUS))
        else:
            fields[key] = recording.variables[key]
    flat = {key: np.broadcast_to(values, shape).ravel() for key, values in fields.items()}
    looks = plan.reads.looks if plan.reads.reach else ()
    weights = {
        look.key: neighbors.weights_of(look, recording, flat, plan.names.axes)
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
    """The steps from each cell of some frames to the same animal's next, usable or not."""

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
    """Yield each reason to drop a step, with the steps that it applies to."""
    yield IN_HOLES, steps.length > frames.longest_step
    yield UNLABELED, np.minimum(frames.state[steps.here], frames.state[steps.there]) == UNKNOWN
    for key in sorted(plan.reads.own & set(plan.names.variables) - {"dwell"}):
        lacking = np.isnan(frames.fields[key][steps.here])
        if frames.exact_times and not plan.from_frames and lacking.any():
            lacking &= ~_has_stand_in(frames, frames.fields[key], steps)
        yield missing(key), lacking
    if "dwell" in plan.reads.own:
        yield START_UNSEEN, np.isnan(frames.fields["dwell"][steps.here])
    for weights in frames.weights.values():
        yield UNSEEN, np.isnan(weights[steps.here])


def _usable(frames: Frames, plan: Plan, steps: _Steps, totals: Totals) -> np.ndarray:
    """Mark the steps without a fault. The time of each other one is dropped for its first."""
    usable = steps.length > 0
    if FOCAL in frames.recording.variables:
        usable &= frames.recording.variables[FOCAL].ravel()[steps.here] != 0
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
    """Yield the intervals that start in each stretch of frames, by source state."""
    recording, final = frames.recording, len(frames.recording.time) - 1
    after = None if recording.present is None else next_rows(recording)
    for first in range(0, final, frames_at_once):
        last = min(first + frames_at_once, final)
        steps = _steps(recording, after, first, last)
        by_source = list(_by_source(frames, plan, steps, _usable(frames, plan, steps, totals)))
        for intervals in by_source:
            totals.exposure[intervals.source] += float(intervals.length.sum())
            _count_switches(frames, intervals, totals)
            if not frames.exact_times:
                entered = intervals.end[intervals.target != UNKNOWN]
                _count_short_bouts(frames, entered, after, totals)
        yield slice(first, last + 1), by_source
