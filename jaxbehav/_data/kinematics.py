"""Kinematics without their lag, for work that may look ahead, as labelling does.

How they were made is found from the values, which also holds after a trip through a DataFrame.

`kinematics`: velocity, speed, heading and their changes, from positions.
"""

import functools

import numpy as np

from .._errors import InputError, quietly, require_positive, warn
from .._notes import Kind, Note, without_kind
from .cleaning import FILLED, find_jumps, step_speeds
from .edits import KINEMATIC, with_originals
from .failed_fixes import skipping_failed
from .recording import Recording, Stretches, slopes, stretches, usual_step
from .tracks import Tracks
from .wording import rounded

_SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}


def kinematics(
    tracks: Tracks,
    *,
    window: float | None = None,
    causal: bool = True,
    min_speed: float = 0.0,
    max_speed: float | None = None,
    max_gap: float | None = None,
) -> Tracks:
    """Add `vx`, `vy` (and `vz`), `speed`, `heading`, `acceleration` and `angular_velocity`.

    The velocity is the slope of a line fitted to the positions in a window that ends at each row,
    so it lags by half a window, and a rate that reads it cannot see the switch coming. Labelling
    rules, `fit_motion` and `resemblance` centre the same window on the row.

    The window never crosses a hole, a tracking jump or a missing position, other than a tag's
    failed fix. `heading` is in radians from the x axis towards the y axis. The last two are the
    rates of change of speed and heading. Each of `tracks.keypoints` gets NAME_speed, in which jumps
    are not sought. A variable that had one of these names before is kept as original_NAME.

    Args:
        tracks: Tracks with `x` and `y`, and optionally `z`.
        window: The time from the first row of the window to its last. The default is 5 frames at
            25 fps, 9 at 100 fps, 3 below 15 fps, and 5 if the time unit is not known.
        causal: False fits a parabola to a window about the row. The values then have no lag, but
            look ahead, which suits a plot or a measurement of a hidden state, and no rate.
        min_speed: At or below this speed the heading keeps its last value. It is NaN until the
            animal first moves.
        max_speed: A faster step is a tracking jump, and gets NaN. By default a jump is a step over
            three times as fast as those around it, and twice the recording's 95th percentile.
            `float("inf")` trusts every step.
        max_gap: The longest step that is not a hole. The default is ten usual steps.

    Examples:
        >>> tracks = jb.Tracks.from_arrays(range(5), x=[0, 3, 6, 9, 12], y=[0, 4, 8, 12, 16])
        >>> jb.kinematics(tracks).to_dataframe().speed.round(2).tolist()
        [nan, 5.0, 5.0, 5.0, 5.0]
    """
    axes = _axes_of(tracks)
    _check_limits(window, max_gap, min_speed, max_speed)
    names = [name for name in KINEMATIC if name != "vz" or "z" in axes]
    # Only an earlier call leaves all of them.
    if not set(names) <= set(tracks.variables):
        tracks = with_originals(tracks, names)
    recordings, reaches, jumps = [], [], []
    for recording in tracks.recordings:
        step = usual_step(skipping_failed(recording, keep_labeled=False))
        span = window or _default_window(step, tracks.time_unit)
        # The quarter step keeps jitter in the times from changing the rows of a window.
        reach = (span if causal else span / 2) + step / 4
        line, position = positions_of(recording, axes, tracks.exact_times, max_gap)
        jump = find_jumps(line, step_speeds(line, position), max_speed, causal)
        jumps += [(recording, line.animal[i], line.time[i + 1]) for i in np.flatnonzero(jump)]
        added = _motion(line.cut(jump), position, jump, reach, causal, min_speed)
        if causal and FILLED in recording.variables:
            added = _held_while_filled(added, line, recording.variables[FILLED])
        added |= _keypoint_speeds(tracks, recording, axes, reach, causal, max_gap)
        recordings.append(recording.replace(variables={**recording.variables, **added}))
        if np.isfinite(step):
            reaches.append(max(reach // step, 1) * step)
    notes = without_kind(tracks.notes, Kind.KINEMATICS)
    if reaches:
        notes.append(_note_on_window(max(reaches), causal, tracks.time_unit or "time units"))
    if jumps:
        notes.append(_note_on_jumps(jumps))
        warn(notes[-1])
    variables = tuple(dict.fromkeys((*tracks.variables, *recordings[0].variables)))
    return tracks.replace(recordings=tuple(recordings), variables=variables, notes=tuple(notes))


def _axes_of(tracks: Tracks) -> list[str]:
    tracks._require("x", "y", purpose="kinematics")
    axes = [name for name in ("x", "y", "z") if name in tracks.variables]
    for name in set(axes) & set(tracks.levels):
        raise InputError(f"kinematics needs numbers in {name!r}, but it holds text.")
    return axes


def _check_limits(
    window: float | None, max_gap: float | None, min_speed: float, max_speed: float | None
) -> None:
    for name, value in dict(window=window, max_gap=max_gap, min_speed=min_speed or None).items():
        if value is not None:
            require_positive(name, value)
    if max_speed not in (None, np.inf):
        require_positive("max_speed", max_speed)


def _held_while_filled(
    motion: dict[str, np.ndarray], line: Stretches, filled: np.ndarray
) -> dict[str, np.ndarray]:
    """A position that was filled in shows where the animal is going to be, so it is not used."""
    was_seen = line.take(filled) != 1
    return {
        name: line.spread(line.held(line.take(grid), was_seen), np.nan)
        for name, grid in motion.items()
    }


def _keypoint_speeds(
    tracks: Tracks,
    recording: Recording,
    axes: list[str],
    reach: float,
    causal: bool,
    max_gap: float | None,
) -> dict[str, np.ndarray]:
    speeds = {}
    for keypoint in tracks.keypoints:
        own = [name for axis in axes if (name := f"{keypoint}_{axis}") in tracks.variables]
        line, position = positions_of(recording, own, tracks.exact_times, max_gap)
        speed = np.linalg.norm(slopes(line, position, reach, causal), axis=0)
        speeds[f"{keypoint}_speed"] = line.spread(speed, np.nan)
    return speeds


def _default_window(step: float, time_unit: str | None) -> float:
    if time_unit not in _SECONDS or not np.isfinite(step):
        return 4 * step
    # More frames a second buy both less noise and a shorter window.
    fps = 1 / (step * _SECONDS[time_unit])
    return 2 * max(1, round(0.4 * fps**0.5)) * step


def positions_of(
    recording: Recording, axes: list[str], exact_times: bool, max_gap: float | None
) -> tuple[Stretches, np.ndarray]:
    grids = [recording.variables[name] for name in axes]
    fixes = skipping_failed(recording, keep_labeled=False)
    line = stretches(fixes, np.isfinite(np.sum(grids, axis=0)), exact_times, max_gap)
    return line, np.array([line.take(grid) for grid in grids])


def jumps_in(recording: Recording, max_speed: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The animal of each jump between frames, and the time at which it ends."""
    axes = [axis for axis in "xyz" if axis in recording.variables]
    line, position = positions_of(recording, axes, False, None)
    ends = np.flatnonzero(find_jumps(line, step_speeds(line, position), max_speed)) + 1
    return line.animal[ends], line.time[ends]


def _note_on_jumps(jumps: list[tuple[Recording, int, float]]) -> Note:
    recording, animal, time = jumps[0]
    text = (
        f"Kinematics: {len(jumps):,} step(s) look like tracking jumps, and have no speed. The "
        f"first is animal {recording.animals[animal]!r} of recording {recording.name!r} at time "
        f"{time:.10g}. Give max_speed= to choose what counts as a jump."
    )
    return Note(text, Kind.KINEMATICS, recording=recording.name)


def _motion(
    line: Stretches,
    position: np.ndarray,
    jump: np.ndarray,
    reach: float,
    causal: bool,
    min_speed: float,
) -> dict[str, np.ndarray]:
    velocity = slopes(line, position, reach, causal)
    speed = np.linalg.norm(velocity, axis=0)
    planar = np.hypot(velocity[0], velocity[1])
    # Steps that cancel within a window leave a speed of rounding error, in no real direction.
    path = np.cumsum(np.abs(np.diff(position[:2], prepend=position[:2, :1])).sum(axis=0))
    rounding = 1e-7 * np.abs(slopes(line, path[None], reach, causal, straight=True)[0])
    heading = line.held(np.arctan2(velocity[1], velocity[0]), planar > min_speed + rounding)
    values = dict(zip(("vx", "vy", "vz"), velocity, strict=False))
    values |= dict(speed=speed, heading=heading)
    turned = np.where(np.isnan(heading), np.nan, np.unwrap(np.nan_to_num(heading)))
    changes = slopes(line, np.stack([speed, turned]), 0.0, causal)
    values["acceleration"], values["angular_velocity"] = changes
    lost = (np.r_[False, jump] | np.r_[jump & (not causal), False])[: len(speed)]
    return {name: line.spread(np.where(lost, np.nan, v), np.nan) for name, v in values.items()}


def _note_on_window(reach: float, causal: bool, unit: str) -> Note:
    span = f"{rounded(reach)} {unit}"
    if causal:
        text = f"use the last {span}, and no later row."
    else:
        text = f"are smoothed, and look up to {span} ahead; "
        text += "their rates of change look one row further."
    return Note(f"Kinematics: speed and heading {text}", Kind.KINEMATICS)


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
