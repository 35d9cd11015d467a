"""The points within intervals at which rates are evaluated. Each becomes a row.

Camera frames have one point for each interval, at its start. Exact times have the trapezoid rule,
or a finer one if a rate reads a clock, and each switch sits at the end of its interval.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.hours import DAY, TIME_OF_DAY
from .._data.recording import UNKNOWN
from .._model.animal import CLOCKS, Names, parse_memory
from .._model.memory import SINCE
from . import quadrature
from .intervals import Frames, Intervals
from .plan import Plan

# Too short for any motion: as a share of the mean step between rows, and of the whole recording.
_INSTANT, _JUMP = 1e-4, 2e-11


class Points(NamedTuple):
    """The first and last cell of each point's interval, and what the point stands for."""

    start: np.ndarray
    end: np.ndarray
    # The cell whose variables are used, and the time since the start of the interval.
    cell: np.ndarray
    elapsed: np.ndarray | None
    exposure: np.ndarray
    target: np.ndarray


def _left_limits(frames: Frames, plan: Plan, intervals: Intervals) -> np.ndarray:
    """The cell that has the values just before the end of each interval.

    Two rows an instant apart mark a jump, as from `on_entry`, and the second is already past it.
    Nor does a row serve in which a neighbour has been lost.
    """
    time = frames.recording.time
    instant = max(_INSTANT * (time[-1] - time[0]) / len(time), _JUMP * (time[-1] - time[0]))
    is_past = (plan.reads_row_before or plan.holds) | (intervals.length < instant)
    for weights in frames.weights.values():
        is_past |= np.isnan(weights[intervals.end])
    return np.where(is_past, intervals.start, intervals.end)


def _trapezoid(frames: Frames, plan: Plan, intervals: Intervals) -> Points:
    _, start, end, length, target = intervals
    following = np.minimum(np.searchsorted(start, end), len(start) - 1)
    # The end of one interval and the start of the next are one row if no state changes there.
    shared = start[following] == end
    if "state" in plan.reads.other:
        state, count = frames.recording.state, len(frames.recording.animals)
        shared &= (state[start // count] == state[end // count]).all(axis=1)
    for key in plan.reads.own & set(plan.names.variables):
        shared &= ~np.isnan(frames.fields[key][end])
    weight, own = length / 2, ~shared
    weight[following[shared]] += length[shared] / 2
    return Points(
        np.concatenate([start, start[own]]),
        np.concatenate([end, end[own]]),
        np.concatenate([start, _left_limits(frames, plan, intervals)[own]]),
        None,
        np.concatenate([weight, length[own] / 2]),
        np.concatenate([np.full_like(target, UNKNOWN), target[own]]),
    )


def _breaks(frames: Frames, plan: Plan, intervals: Intervals) -> Iterator[tuple]:
    """For each clock, its readings at the starts and its cuts, both in the tracks' unit of time."""
    start, count = intervals.start, len(frames.recording.animals)
    for clock, cuts in plan.breaks.items():
        readings = frames.fields[clock]
        if clock == TIME_OF_DAY and frames.hour:
            days = DAY * np.arange(intervals.length.max() / (DAY * frames.hour) + 2)
            yield readings[start] * frames.hour, (days[:, None] + cuts).ravel() * frames.hour
        elif clock == "dwell" and clock in plan.reads.other:
            yield from ((readings[start - start % count + own], cuts) for own in range(count))
        else:
            yield readings[start], cuts


def _with_clocks(frames: Frames, plan: Plan, intervals: Intervals) -> Points:
    _, start, end, length, target = intervals
    index, elapsed, weight = quadrature.points(
        length,
        frames.fields["dwell"][start] if "dwell" in plan.reads.own else None,
        plan.timescale,
        list(_breaks(frames, plan, intervals)),
    )
    switched = np.flatnonzero(target != UNKNOWN)
    targets = np.concatenate([np.full(len(index), UNKNOWN, target.dtype), target[switched]])
    # A switch sees the left limit: one at the very edge of a tile ends the tile before.
    hair = 1e-13 * length[switched]
    if "time" in plan.breaks:
        hair += 2 * np.spacing(np.abs(frames.fields["time"][end[switched]]))
    elapsed = np.concatenate([elapsed, np.maximum(length[switched] - hair, length[switched] / 2)])
    index, weight = np.concatenate([index, switched]), np.r_[weight, np.zeros(len(switched))]
    last = _left_limits(frames, plan, intervals)
    cell = np.where(elapsed < length[index] / 2, start[index], last[index])
    return Points(start[index], end[index], cell, elapsed, weight, targets)


def is_clock(key: str) -> bool:
    return key in (*CLOCKS, SINCE) or parse_memory(key) is not None


def gather(
    frames: Frames, names: Names, key: str, points: Points, shift: np.ndarray | int = 0
) -> np.ndarray:
    """A field at the points, of the animal `shift` places from each point's own."""
    values, moved = frames.fields[key], (lambda cell: cell + shift if np.ndim(shift) else cell)
    if key == TIME_OF_DAY and frames.hour and points.elapsed is not None:
        return (values[moved(points.start)] + points.elapsed / frames.hour) % DAY
    if key in names.variables and key not in dict(names.levels):
        return values[moved(points.cell)]
    start = moved(points.start)
    if points.elapsed is None or not is_clock(key):
        return values[start]
    if memory := parse_memory(key):
        target = frames.state[start] == names.states.index(memory[0])
        return target + (values[start] - target) * np.exp(-points.elapsed / memory[1])
    return values[start] + points.elapsed


def with_stand_ins(found: np.ndarray, field: np.ndarray, points: Points, count: int) -> np.ndarray:
    """A missing value is taken from the other end of its interval, or else from the row before."""
    for cells in (points.start, points.end, np.maximum(points.start - count, 0)):
        if (missing := np.isnan(found)).any():
            found = np.where(missing, field[cells], found)
    return found


def runs_clocks(frames: Frames, plan: Plan) -> bool:
    return frames.exact_times and (bool(frames.hour) or any(map(is_clock, plan.reads.all)))


def points_of(frames: Frames, plan: Plan, intervals: Intervals) -> Points:
    if runs_clocks(frames, plan):
        return _with_clocks(frames, plan, intervals)
    if frames.exact_times and not plan.holds:
        return _trapezoid(frames, plan, intervals)
    _, start, end, length, target = intervals
    return Points(start, end, start, None, length, target)
