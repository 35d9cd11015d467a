"""Bouts that were written down from scans, turned back into the scans."""

import math
from collections.abc import Sequence

import numpy as np

from .._data.recording import TIME_OF_DAY, UNKNOWN, Recording, hour_in, hours_at, usual_step
from .._data.tracks import Tracks
from .._processes import Processes

# How far a time may be from the grid, as a share of its step.
_SLACK = 0.2
# The share of the bouts that must lie on it. The others may span a pause in the scans.
_MOST = 0.9
# The probability with which bouts may lie so close to a grid by chance.
_BY_CHANCE = 1e-6
_LEAST_BOUTS, _LEAST_RUN = 10, 5
_RECORDINGS_LOOKED_AT = 50


def some_of(recordings: Sequence[Recording]) -> Sequence[Recording]:
    """A few recordings tell as much as all, which may be on disk."""
    return recordings[:: max(1, math.ceil(len(recordings) / _RECORDINGS_LOOKED_AT))]


def rows_of_animal(recording: Recording, animal: int) -> np.ndarray | slice:
    return slice(None) if recording.present is None else recording.present[:, animal]


def complete_bouts(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each bout that a switch began and ended, and the row after its last."""
    changes = np.flatnonzero(state[1:] != state[:-1]) + 1
    is_switch = (state[changes - 1] != UNKNOWN) & (state[changes] != UNKNOWN)
    is_complete = is_switch[:-1] & is_switch[1:]
    return changes[:-1][is_complete], changes[1:][is_complete]


def _durations_in(recording: Recording) -> np.ndarray:
    """The lengths of the complete bouts of all its animals."""
    durations = [np.empty(0)]
    for animal in range(len(recording.animals)):
        rows = rows_of_animal(recording, animal)
        time, (first, after) = recording.time[rows], complete_bouts(recording.state[rows, animal])
        durations.append(time[after] - time[first])
    return np.concatenate(durations)


def _is_grid(durations: np.ndarray, step: float) -> bool:
    multiples = np.round(durations / step)
    offset = np.quantile(np.abs(durations / step - multiples), _MOST)
    is_close = offset <= _SLACK and (2 * offset) ** (_MOST * len(durations)) < _BY_CHANCE
    # Stereotyped bouts may also lie near a few multiples, but scans leave none of the first out.
    return bool(is_close and np.isin([1, 2, 3], multiples).all())


def _grid_step(durations: np.ndarray) -> float | None:
    """The length of the shortest bouts, if most of the others are multiples of it."""
    if len(durations) < _LEAST_BOUTS:
        return None
    # A bout that a pause cut short may be shorter than any other.
    for step in np.quantile(durations, [0, 0.05]):
        # The times may be rounded, so longer and longer bouts make the step more exact.
        for most in (1.5, 10.5, np.inf):
            multiples = np.round(durations / step)
            used = (durations < most * step) & (np.abs(durations / step - multiples) < 2 * _SLACK)
            step = durations[used].sum() / multiples[used].sum() if multiples[used].any() else step
        if _is_grid(durations, step):
            return float(step)
    return None


def _scans(time: np.ndarray, state: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The times at which one animal was looked at, and its states then."""
    first = np.flatnonzero(np.r_[True, state[1:] != state[:-1]])
    start, end, state = time[first], np.r_[time[first[1:]], time[-1]], state[first]
    is_known, steps = state != UNKNOWN, (end - start) / step
    is_switch = is_known[:-1] & is_known[1:]
    # Only a switch is sure to lie on the grid, so a bout that no switch began is counted back.
    counts_back = np.r_[True, ~is_switch] & np.r_[is_switch, False]
    whole = np.floor(steps + _SLACK)
    start = np.where(counts_back, np.maximum(end - whole * step, start), start)
    counts = np.where(counts_back, whole, np.ceil(steps - _SLACK))
    counts[-1] = whole[-1] + 1
    counts = np.where(is_known, counts, 1).astype(int)
    bout = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(bout)) - (np.cumsum(counts) - counts)[bout]
    return start[bout] + number * step, state[bout]


def _changes_seldom(values: np.ndarray) -> bool:
    """Whether it keeps each value for many rows, and so hides no brief change between two."""
    values = values[~np.isnan(values)]
    runs = np.diff(np.r_[0, np.flatnonzero(np.diff(values)) + 1, len(values)])
    return len(runs) == 1 or np.quantile(runs, 0.25) >= _LEAST_RUN


def _values_at(scans: np.ndarray, time: np.ndarray, values: np.ndarray, step: float) -> np.ndarray:
    """Each scan takes a value from since the scan before, or an older one if it is steady."""
    before = np.searchsorted(time, scans + _SLACK * step, side="right") - 1
    is_known = scans - time[before] < (1 - _SLACK) * step
    if _changes_seldom(values):
        is_known |= values[before] == values[np.minimum(before + 1, len(time) - 1)]
    return np.where(is_known, values[before], np.nan)


def _scanned(recording: Recording, step: float, time_unit: str | None) -> Recording:
    """The recording with a row for each scan. The animals may be scanned at different moments."""
    rows = [rows_of_animal(recording, animal) for animal in range(len(recording.animals))]
    scans = {
        animal: _scans(recording.time[seen], recording.state[seen, animal], step)
        for animal, seen in enumerate(rows)
        if recording.time[seen].size
    }
    times = np.unique(np.concatenate([time for time, _ in scans.values()]))
    times = times[np.diff(times, prepend=-np.inf) > _SLACK * step]
    shape = len(times), len(rows)
    state, present = np.full(shape, UNKNOWN, recording.state.dtype), np.zeros(shape, bool)
    variables = {name: np.full(shape, np.nan) for name in recording.variables}
    for animal, (time, states) in scans.items():
        cells, seen = (np.searchsorted(times, time, side="right") - 1, animal), rows[animal]
        state[cells], present[cells] = states, True
        for name, values in recording.variables.items():
            variables[name][cells] = _values_at(
                time, recording.time[seen], values[seen, animal], step
            )
    if hour := hour_in(recording, time_unit):
        variables[TIME_OF_DAY] = np.where(present, hours_at(recording, hour, times), np.nan)
    return recording.replace(
        time=times, state=state, variables=variables, present=None if present.all() else present
    )


def _on_their_grid(tracks: Tracks, processes: Processes) -> Tracks | None:
    """The tracks with a frame for each scan, if the lengths of all their bouts lie on a grid."""
    durations = [_durations_in(recording) for recording in some_of(tracks.recordings)]
    common = _grid_step(processes.joined(np.concatenate([np.empty(0), *durations])))
    if common is None:
        has_grids = all(map(_grid_step, durations))
        if not all(processes.share(has_grids)):
            return None
    # The recordings may have been scanned at different intervals.
    each = {r.name: _grid_step(_durations_in(r)) or common for r in tracks.recordings}
    steps = {name: step for name, step in each.items() if step}
    if not all(processes.share(len(steps) == len(each))):
        return None
    return tracks._map(lambda r: _scanned(r, steps[r.name], tracks.time_unit), exact_times=False)


def _repeats_scans(frames: Tracks, processes: Processes) -> bool:
    """Whether each label stands in several frames, as when scans were attached to a video."""
    recordings = some_of(frames.recordings)
    lengths = [_durations_in(recording) / usual_step(recording) for recording in recordings]
    return (_grid_step(processes.joined(np.concatenate([np.empty(0), *lengths]))) or 0) > 1.5


def as_frames(tracks: Tracks, processes: Processes) -> Tracks | None:
    """The tracks with one row for each look at the animals. None if their bouts lie on no grid."""
    if tracks.exact_times or _repeats_scans(tracks, processes):
        return _on_their_grid(tracks, processes)
    return tracks
