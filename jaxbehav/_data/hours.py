"""`time_of_day` is a clock: it runs on between rows, and goes round at midnight."""

import numpy as np

from .recording import Recording

TIME_OF_DAY, DAY = "time_of_day", 24
# The length of an hour, by the unit of time.
HOUR_IN = {"ms": 3.6e6, "s": 3600.0, "seconds": 3600.0, "min": 60.0, "minutes": 60.0}
HOUR_IN |= {"h": 1.0, "hours": 1.0, "d": 1 / DAY, "days": 1 / DAY}


def hour_in(recording: Recording, unit: str | None) -> float | None:
    """The length of an hour, if the recording's `time_of_day` keeps pace with its time."""
    if TIME_OF_DAY not in recording.variables:
        return None
    animal, row = np.nonzero(np.isfinite(recording.variables[TIME_OF_DAY]).T)
    hours, follows = recording.variables[TIME_OF_DAY][row, animal], np.diff(animal) == 0
    steps, rises = np.diff(recording.time[row])[follows], np.diff(hours)[follows] % DAY
    if not rises.any() or hours.min() < 0 or hours.max() > DAY:
        return None
    pace = 1 / HOUR_IN[unit] if unit in HOUR_IN else float(np.median(rises / steps))
    # Summer time and rounding put a clock off a little. Any other variable is off all the way.
    off = np.abs((rises - pace * steps + DAY / 2) % DAY - DAY / 2).sum()
    return 1 / pace if off < 0.1 * np.minimum(pace * steps, DAY / 2).sum() else None


def hours_at(recording: Recording, hour: float, time: np.ndarray) -> np.ndarray:
    """Each animal's clock at these times, run on from its last reading."""
    hours = np.full((len(time), len(recording.animals)), np.nan)
    for animal, readings in enumerate(recording.variables[TIME_OF_DAY].T):
        if (rows := np.flatnonzero(np.isfinite(readings))).size:
            last = rows[np.maximum(np.searchsorted(recording.time[rows], time, "right") - 1, 0)]
            hours[:, animal] = (readings[last] + (time - recording.time[last]) / hour) % DAY
    return hours
