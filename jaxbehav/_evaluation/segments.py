"""How long the segments are that `compare` holds out, if the user does not say."""

import numpy as np

from .._data.recording import Recording, usual_step
from .._data.tracks import Tracks
from .._processes import ALONE, Processes

# With hidden states, the first rows of a segment are scored without knowing the state before.
_LEAST_ROWS = 20
_FEWEST, _MOST, _IN_A_RECORDING = 12, 400, 8


def _interval(recording: Recording, exact_times: bool) -> float:
    """Between two measurements. Steps may each span several rows."""
    if "step" in recording.variables:
        recording = recording.replace(present=~np.isnan(recording.variables["step"]))
    elif exact_times:
        return 0.0
    return float(np.nan_to_num(usual_step(recording)))


def default_segment(tracks: Tracks, processes: Processes = ALONE) -> float:
    """10 units of time, or 250 frames, but at least 20 measurements.

    It is longer if that would give over 400 segments and over 8 in a recording, and shorter if it
    would give fewer than 12.
    """
    each = [(r.time[-1] - r.time[0], _interval(r, tracks.exact_times)) for r in tracks.recordings]
    durations, intervals = processes.joined(np.reshape(each, (-1, 2))).T
    usual = 250.0 if tracks.time_unit == "frames" else 10.0
    not_too_many = min(durations.sum() / _MOST, np.median(durations) / _IN_A_RECORDING)
    length = max(usual, _LEAST_ROWS * np.median(intervals), not_too_many)
    return float(f"{min(length, durations.sum() / _FEWEST):.2g}") or usual
