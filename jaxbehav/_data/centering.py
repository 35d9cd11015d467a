"""Kinematics without their lag, for work that may look ahead, as labelling does.

How they were made is found from the values, which also holds after a trip through a DataFrame.
"""

import functools

import numpy as np

from .._errors import quietly
from .jumps import find_jumps, step_speeds
from .kinematics import kinematics, positions_of
from .recording import Recording
from .stretches import Stretches
from .tracks import Tracks

_CELLS_TRIED, _LONGEST_WINDOW = 100, 1000


def centered(tracks: Tracks, max_gap: float | None = None) -> Tracks:
    """With each window of `kinematics` about its row. What was made otherwise stays as it is."""
    if not {"x", "y", "speed"} <= set(tracks.variables) - set(tracks.levels):
        return tracks
    return tracks._map(lambda recording: _centered(recording, tracks, max_gap))


def _centered(recording: Recording, tracks: Tracks, max_gap: float | None) -> Recording:
    axes = [axis for axis in "xyz" if axis in tracks.variables]
    line, position = positions_of(recording, axes, tracks.exact_times, max_gap)
    speed = line.take(recording.variables["speed"])
    window = _window_behind(line, position, speed)
    if window is None:
        return recording
    redone = functools.partial(
        kinematics,
        tracks.replace(recordings=(recording,)),
        window=window,
        min_speed=_min_speed(recording, line, speed),
        max_speed=_max_speed(line, position, speed),
        max_gap=max_gap,
    )
    with quietly():
        behind, about = (redone(causal=own).recordings[0].variables for own in (True, False))
    # The user may have put a variable of their own in the place of one, such as a head's heading.
    variables = dict(recording.variables)
    for name, own in recording.variables.items():
        telling = np.isfinite(own) & (own != 0)
        if 2 * np.isclose(own, behind[name], rtol=1e-4)[telling].sum() > telling.sum():
            variables[name] = about[name]
    return recording.replace(variables=variables)


def _window_behind(line: Stretches, position: np.ndarray, speed: np.ndarray) -> float | None:
    """The time over which a line through the earlier positions has this speed, if there is one."""
    # A steady speed would suit any window.
    change = np.abs(np.diff(speed))
    cells = 1 + np.flatnonzero(line.joined & (change > 1e-6 * speed[1:]))
    cells, starts, windows = cells[:: 1 + len(cells) // _CELLS_TRIED], line.first, []
    for cell in cells.tolist():
        earlier = np.arange(cell, max(int(starts[cell]), cell - _LONGEST_WINDOW) - 1, -1)
        lag = line.time[cell] - line.time[earlier]
        misses = np.abs(_speeds(lag, position[:, earlier] - position[:, [cell]]) - speed[cell])
        if misses.min() < 1e-4 * change[cell - 1]:
            windows.append(lag[1 + misses.argmin()])
    # A window is cut short at the start of a stretch.
    return float(np.quantile(windows, 0.9)) if 2 * len(windows) > len(cells) else None


def _speeds(time: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Of the least-squares line through the first two positions, the first three, and so on."""
    mean = time.cumsum() / np.arange(1, len(time) + 1)
    together = (time * position).cumsum(axis=1) - mean * position.cumsum(axis=1)
    spread = (time**2).cumsum() - mean * time.cumsum()
    return np.linalg.norm(together, axis=0)[1:] / spread[1:]


def _min_speed(recording: Recording, line: Stretches, speed: np.ndarray) -> float:
    """The speed up to which the heading never changes."""
    if "heading" not in recording.variables:
        return 0.0
    heading = line.take(recording.variables["heading"])
    changes = line.joined & np.isfinite(heading + speed)[1:] & (np.diff(heading) != 0)
    if not changes.any():
        return 0.0
    return float(speed[speed < speed[1:][changes].min()].max(initial=0))


def _max_speed(line: Stretches, position: np.ndarray, speed: np.ndarray) -> float | None:
    """The limit that parts the steps with a speed from those without, unless the default does."""
    steps, is_trusted = step_speeds(line, position), np.isfinite(speed[1:])
    fastest = np.max(steps[line.joined & is_trusted])
    is_jump = line.joined & ~is_trusted
    by_default = np.array_equal(is_jump, find_jumps(line, steps, None, causal=True))
    return None if by_default or (steps[is_jump] <= fastest).any() else float(fastest)
