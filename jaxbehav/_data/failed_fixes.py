"""A failed fix keeps its time, but is no break in the record: the next fix follows the last."""

from typing import TYPE_CHECKING

import numpy as np

from .recording import UNKNOWN, Recording

if TYPE_CHECKING:
    from .tracks import Tracks

FAILED_FIX = "failed_fix"


def skipping_failed(recording: Recording, *, keep_labeled: bool = True) -> Recording:
    """The same rows, with each animal absent where its fix failed and was not filled in."""
    variables = recording.variables
    if FAILED_FIX not in variables or "x" not in variables:
        return recording
    kept = (variables[FAILED_FIX] != 1) | np.isfinite(variables["x"])
    if keep_labeled:
        kept |= recording.state != UNKNOWN
    if recording.present is not None:
        kept &= recording.present
    return recording.replace(present=kept) if kept.any() else recording


def _without_failed(recording: Recording) -> Recording:
    present = skipping_failed(recording).present
    if present is None:
        return recording
    variables = {name: np.where(present, v, np.nan) for name, v in recording.variables.items()}
    rows = np.flatnonzero(present.any(axis=1))
    recording = recording.replace(variables=variables).take(rows)
    return recording.replace(present=None if present[rows].all() else present[rows])


def without_failed_fixes(tracks: "Tracks") -> "Tracks":
    """The tracks as if the file had no rows for the failed fixes that have no state."""
    return tracks._map_lazily(_without_failed) if FAILED_FIX in tracks.variables else tracks
