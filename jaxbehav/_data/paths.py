"""Each animal's path, and what its `step` and `turn` are, as told by their values alone."""

from collections.abc import Container
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._errors import InputError
from .recording import Recording, presence

if TYPE_CHECKING:
    from .tracks import Tracks

# Steps are spaced if they span more than this many times the usual time between positions.
ONE_ROW = 1.5


class Path(NamedTuple):
    """The rows at which one animal has a position, and those positions as axes × rows."""

    animal: int
    rows: np.ndarray
    time: np.ndarray
    position: np.ndarray


def paths_of(recording: Recording) -> list[Path]:
    grids = [recording.variables[axis] for axis in "xyz" if axis in recording.variables]
    seen = np.isfinite(sum(grids))
    return [
        Path(animal, rows, recording.time[rows], np.array([grid[rows, animal] for grid in grids]))
        for animal, rows in enumerate(map(np.flatnonzero, seen.T))
    ]


def has_steps(tracks: "Tracks") -> bool:
    """Whether `step` and `turn` are those of the path, and no namesakes that a file had."""
    if not {"x", "y", "step", "turn"} <= set(tracks.variables):
        return False
    return any(_are_its_steps(r, path) for r in tracks.recordings for path in paths_of(r))


def _are_its_steps(recording: Recording, path: Path) -> bool:
    """Most steps reach to where the next begins. Those before a hole, or off a wall, do not."""
    step = recording.variables["step"][path.rows, path.animal]
    starts = np.flatnonzero(np.isfinite(step))
    if not len(starts):
        return False
    ends = np.r_[starts[1:], len(step) - 1]
    lags = path.time[ends] - path.time[starts]
    telling = (step[starts] > 0) & (lags <= ONE_ROW * np.quantile(lags, 0.1))
    length = np.linalg.norm(path.position[:, ends] - path.position[:, starts], axis=0)
    agree = np.isclose(step[starts], length, rtol=0.05, atol=0)
    return bool(2 * agree[telling].sum() > telling.sum())


def _lags(recording: Recording, chosen: np.ndarray) -> np.ndarray:
    """The times from each of these cells to the same animal's next."""
    animal, row = np.nonzero(chosen.T)
    return np.diff(recording.time[row])[np.diff(animal) == 0]


def has_spaced_steps(recording: Recording) -> bool:
    """Whether the steps span several rows each, so that no two follow as closely as the rows do."""
    variables = recording.variables
    steps = variables.get("step", variables.get("turn"))
    if steps is None or not len(between_steps := _lags(recording, np.isfinite(steps))):
        return False
    seen = presence(recording)
    if "x" in variables:
        seen = np.isfinite(variables["x"]) | np.isfinite(steps)
    usual = np.quantile(_lags(recording, seen), 0.5, method="lower")
    return bool(between_steps.min() > ONE_ROW * usual)


def require_past_steps(tracks: "Tracks", read: Container[str], previous: str) -> None:
    """Refuse a rate that reads a step under way. `previous` begins the key of a last value."""
    for name in ("step", "turn"):
        reads_ahead = name in read
        if previous + name in read:
            reads_ahead |= any(map(has_spaced_steps, tracks.recordings))
        if reads_ahead and has_steps(tracks):
            raise InputError(
                f"A rate reads {name!r}, which is measured up to a later position, and so shows "
                "the switch that the rate is to predict. Use 'speed' or 'angular_velocity' from "
                "jb.kinematics(tracks), which read only the past."
            )
