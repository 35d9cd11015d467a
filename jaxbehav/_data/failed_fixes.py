import numpy as np

from .recording import FAILED_FIX, Recording, skipping_failed
from .tracks import Tracks


def _without_failed(recording: Recording) -> Recording:
    present = skipping_failed(recording).present
    if present is None:
        return recording
    variables = {name: np.where(present, v, np.nan) for name, v in recording.variables.items()}
    rows = np.flatnonzero(present.any(axis=1))
    recording = recording.replace(variables=variables).take(rows)
    return recording.replace(present=None if present[rows].all() else present[rows])


def without_failed_fixes(tracks: Tracks) -> Tracks:
    """Drop the rows of the failed fixes that have no state, as if the file never had them."""
    return tracks._map_lazily(_without_failed) if FAILED_FIX in tracks.variables else tracks
