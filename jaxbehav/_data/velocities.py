"""Velocities of one recording, from local polynomial fits to its positions.

This is a Savitzky-Golay filter for uneven times, whose window stops at every break in the record.
A causal window gives values that lag. Labelling may look ahead, so `without_lag` finds that window
from the values, which also works after a trip through a DataFrame, and centres it on each row.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .recording import Recording, axes_in, skipping_failed, usual_step
from .stretches import Stretches, stretches

FILLED = "filled"
# By default a jump is this many times as fast as a quantile of all steps, and as those nearby.
_TIMES_FAST, _FAST_QUANTILE, _TIMES_NEARBY = 2.0, 0.95, 3.0
# Whole pixels give ties, which rounding must not decide.
_MARGIN = 1 + 1e-6
_CELLS_TRIED, _LONGEST_WINDOW = 100, 1000


@dataclasses.dataclass(frozen=True)
class Smoothing:
    """The arguments of `kinematics`, and what it needs to know about the tracks."""

    keypoints: Sequence[str]
    exact_times: bool
    max_gap: float | None
    window: float = 0.0
    causal: bool = True
    min_speed: float = 0.0
    max_speed: float | None = None

    def reach(self, step: float) -> float:
        """Give the time from a row to the edge of its window, if rows are `step` apart."""
        # The quarter step keeps jitter in the times from changing the rows of a window.
        return (self.window if self.causal else self.window / 2) + step / 4


def slopes(
    line: Stretches, values: np.ndarray, reach: float, causal: bool, straight: bool = False
) -> np.ndarray:
    """The time derivative of `values` (columns × cells), from a local least-squares fit.

    The fit takes the cells of the stretch within `reach`, and always the adjacent ones. It is a
    parabola, or a straight line if `causal` or `straight`. A cell with no partner gets NaN.
    """
    count = len(line.time)
    powers, moments = np.zeros((5, count)), np.zeros((3, *values.shape))
    powers[0] = 1
    for offset in range(1, count):
        lag = line.time[offset:] - line.time[:-offset]
        inside = line.number[offset:] == line.number[:-offset]
        if offset > 1:
            inside &= lag <= reach
        if not inside.any():
            break
        # Differences from the cell's own value make the slope of a still animal exactly zero.
        change = np.where(inside, values[:, offset:] - values[:, :-offset], 0.0)
        sides = [(slice(offset, None), -1.0)] + ([] if causal else [(slice(-offset), 1.0)])
        for cells, sign in sides:
            term = inside.astype(float)
            for power in range(5):
                powers[power, cells] += term
                if power < 3:
                    moments[power, :, cells] += sign * term * change
                term = term * (sign * lag)
    mean = powers / powers[0]
    var1, cov, var2 = mean[2] - mean[1] ** 2, mean[3] - mean[1] * mean[2], mean[4] - mean[2] ** 2
    with1, with2 = ((moments[k] - mean[k] * moments[0]) / powers[0] for k in (1, 2))
    determinant = var1 * var2 - cov**2
    # At the end of a stretch a parabola would be several times as noisy as a line.
    inner = (np.r_[False, line.joined] & np.r_[line.joined, False])[:count]
    curved = inner & (determinant > 1e-4 * var1 * var2) & (not (causal or straight))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(curved, (with1 * var2 - with2 * cov) / determinant, with1 / var1)


def positions_of(
    recording: Recording, axes: list[str], exact_times: bool, max_gap: float | None
) -> tuple[Stretches, np.ndarray]:
    grids = [recording.variables[name] for name in axes]
    fixes = skipping_failed(recording, keep_labeled=False)
    line = stretches(fixes, np.isfinite(np.sum(grids, axis=0)), exact_times, max_gap)
    return line, np.array([line.take(grid) for grid in grids])


def step_speeds(line: Stretches, position: np.ndarray) -> np.ndarray:
    """The speed from each cell to the next, or NaN at a break. `position` is axes × cells."""
    length, joined = np.linalg.norm(np.diff(position, axis=1), axis=0), line.joined
    return np.where(joined, length / np.where(joined, np.diff(line.time), 1.0), np.nan)


def find_jumps(
    line: Stretches, speed: np.ndarray, max_speed: float | None, causal: bool = False
) -> np.ndarray:
    """Mark the steps that are jumps. Without `max_speed`, a sustained sprint is spared."""
    if max_speed is not None:
        return speed > max_speed
    if not (speed > 0).any():
        return np.zeros(len(speed), bool)
    jump = speed > _TIMES_FAST * _MARGIN * np.quantile(speed[speed > 0], _FAST_QUANTILE)
    suspects = np.flatnonzero(jump)
    around = suspects[:, None] + (np.arange(-4, 1) if causal else np.arange(-2, 3))
    around = np.clip(around, 0, len(speed) - 1)
    same = line.number[around] == line.number[suspects, None]
    if suspects.size:
        usual = np.nanmedian(np.where(same, speed[around], np.nan), axis=1)
        jump[suspects] = speed[suspects] > _TIMES_NEARBY * _MARGIN * usual
    return jump


def step_between_fixes(recording: Recording) -> float:
    return usual_step(skipping_failed(recording, keep_labeled=False))


def kinematic_variables(
    recording: Recording, smoothing: Smoothing, step: float
) -> tuple[dict[str, np.ndarray], list[tuple[int, float]]]:
    """The new variables, and the animal and the time of each tracking jump."""
    axes, reach, causal = axes_in(recording.variables), smoothing.reach(step), smoothing.causal
    line, position = positions_of(recording, axes, smoothing.exact_times, smoothing.max_gap)
    jump = find_jumps(line, step_speeds(line, position), smoothing.max_speed, causal)
    variables = _motion(line.cut(jump), position, jump, reach, causal, smoothing.min_speed)
    if causal and FILLED in recording.variables:
        variables = _held_while_filled(variables, line, recording.variables[FILLED])
    variables |= _keypoint_speeds(recording, smoothing, reach)
    return variables, [(line.animal[i], line.time[i + 1]) for i in np.flatnonzero(jump)]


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
    recording: Recording, smoothing: Smoothing, reach: float
) -> dict[str, np.ndarray]:
    speeds = {}
    for keypoint in smoothing.keypoints:
        axes = [f"{keypoint}_{axis}" for axis in axes_in(recording.variables)]
        axes = [axis for axis in axes if axis in recording.variables]
        line, position = positions_of(recording, axes, smoothing.exact_times, smoothing.max_gap)
        speed = np.linalg.norm(slopes(line, position, reach, smoothing.causal), axis=0)
        speeds[f"{keypoint}_speed"] = line.spread(speed, np.nan)
    return speeds


def without_lag(recording: Recording, smoothing: Smoothing) -> Recording:
    """Centre each window on its row. The window and the limits of speed are found from the data."""
    line, position = positions_of(
        recording, axes_in(recording.variables), smoothing.exact_times, smoothing.max_gap
    )
    speed = line.take(recording.variables["speed"])
    window = _causal_window(line, position, speed)
    if window is None:
        return recording
    smoothing = dataclasses.replace(
        smoothing,
        window=window,
        min_speed=_min_speed(recording, line, speed),
        max_speed=_max_speed(line, position, speed),
    )
    step = step_between_fixes(recording)
    lagging, _ = kinematic_variables(recording, dataclasses.replace(smoothing, causal=True), step)
    centered, _ = kinematic_variables(recording, dataclasses.replace(smoothing, causal=False), step)
    # The user may have put a variable of their own in the place of one, such as a head's heading.
    variables = dict(recording.variables)
    for name in lagging.keys() & variables.keys():
        values = variables[name]
        telling = np.isfinite(values) & (values != 0)
        if 2 * np.isclose(values, lagging[name], rtol=1e-4)[telling].sum() > telling.sum():
            variables[name] = centered[name]
    return recording.replace(variables=variables)


def _causal_window(line: Stretches, position: np.ndarray, speed: np.ndarray) -> float | None:
    """The time over which a line through the earlier positions has this speed, if there is one."""
    # A steady speed would suit any window.
    change = np.abs(np.diff(speed))
    cells = 1 + np.flatnonzero(line.joined & (change > 1e-6 * speed[1:]))
    cells, starts, windows = cells[:: 1 + len(cells) // _CELLS_TRIED], line.first, []
    for cell in cells.tolist():
        earlier = np.arange(cell, max(int(starts[cell]), cell - _LONGEST_WINDOW) - 1, -1)
        lag = line.time[cell] - line.time[earlier]
        misses = np.abs(
            _speeds_by_window(lag, position[:, earlier] - position[:, [cell]]) - speed[cell]
        )
        if misses.min() < 1e-4 * change[cell - 1]:
            windows.append(lag[1 + misses.argmin()])
    # A window is cut short at the start of a stretch.
    return float(np.quantile(windows, 0.9)) if 2 * len(windows) > len(cells) else None


def _speeds_by_window(time: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Give the speed of the least-squares line through the first 2, 3, ... positions."""
    mean = time.cumsum() / np.arange(1, len(time) + 1)
    covariance = (time * position).cumsum(axis=1) - mean * position.cumsum(axis=1)
    time_variance = (time**2).cumsum() - mean * time.cumsum()
    return np.linalg.norm(covariance, axis=0)[1:] / time_variance[1:]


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
