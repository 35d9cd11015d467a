from collections.abc import Container

import numpy as np

from .._errors import InputError
from .edits import SPACED_STEP, has_steps
from .recording import Recording, presence
from .tracks import Tracks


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
    return bool(between_steps.min() > SPACED_STEP * usual)


def require_past_steps(tracks: Tracks, read: Container[str], previous: str) -> None:
    """Refuse a rate that reads a step under way. `previous` begins the key of a last value."""
    for name in ("step", "turn"):
        reads_ahead = name in read
        if previous + name in read:
            reads_ahead |= any(map(has_spaced_steps, tracks.recordings))
        if reads_ahead and has_steps(tracks.recordings, tracks.variables):
            raise InputError(
                f"A rate reads {name!r}, which is measured up to a later position, and so shows "
                "the switch that the rate is to predict. Use 'speed' or 'angular_velocity' from "
                "jb.kinematics(tracks), which read only the past."
            )
