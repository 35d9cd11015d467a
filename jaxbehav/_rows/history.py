"""Fields that depend on an animal's past: dwell, fading memory and last values, at every row."""

import numpy as np

from .._data.recording import UNKNOWN, Recording, next_rows
from .._model.memory import Bouts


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
    return np.where(seen & (state != UNKNOWN), time[:, None] - time[start], np.nan)


def _seen_steps(recording: Recording, longest_step: float) -> np.ndarray:
    """From each row to the next, as rows × animals. A memory stands still while unseen."""
    step = np.diff(recording.time)[:, None]
    return np.where((recording.state[:-1] != UNKNOWN) & (step <= longest_step), step, 0.0)


def bouts(recording: Recording, longest_step: float) -> tuple[Bouts, np.ndarray, np.ndarray]:
    """Animal after animal. Also each cell's bout, and the time that was seen since its start."""
    state, steps = recording.state.T, _seen_steps(recording, longest_step).T
    begins, steps = np.ones(state.shape, bool), np.pad(steps, ((0, 0), (0, 1)))
    begins[:, 1:] = state[:, 1:] != state[:, :-1]
    number, clock = begins.cumsum().reshape(state.shape) - 1, steps.cumsum(axis=1) - steps
    length = np.bincount(number.ravel(), steps.ravel())
    found = Bouts(state[begins], length, np.isin(np.arange(len(length)), number[:, -1]))
    since = clock - clock[begins][number]
    return found, *(np.where(state == UNKNOWN, np.nan, own).T for own in (number, since))  # pyright: ignore


def memory(recording: Recording, state: int, timescale: float, longest_step: float) -> np.ndarray:
    """The fading share of time in a state. It starts at 0."""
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
