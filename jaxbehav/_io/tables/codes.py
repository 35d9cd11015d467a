"""Numbers that loggers and people write for a missing value, such as -99 and -9999."""

import numpy as np
import pandas as pd

from ..options import Notes

_NINES = [float("9" * count + end) for count in range(2, 8) for end in ("", ".9", ".99", ".999")]
# The others are the ends of a 16-bit integer.
_CODES = np.array([*_NINES, *np.negative(_NINES), -32768, -32767, 32767, 65535])
_NEAREST = 10


def missing_codes(values: np.ndarray) -> list[float]:
    """The usual codes that this column holds, and that stand far from all its other values."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    is_usual = np.isin(values, _CODES[np.clip(_CODES, low, high) == _CODES])
    if not is_usual.any():
        return []
    others = pd.unique(values[~is_usual & ~np.isnan(values)])
    return [code for code in np.unique(values[is_usual]).tolist() if _stands_apart(code, others)]


def _stands_apart(code: float, others: np.ndarray) -> bool:
    """The gap must be wide beside the code itself, and beside the spread of the nearest values."""
    distances = np.abs(others - code)
    if distances.min(initial=np.inf) < abs(code) / 4:
        return False
    # Among a few levels, such as a lamp's 0 and 99, a positive number is most often one more.
    if code > 0 and len(others) < _NEAREST:
        return False
    nearest = np.sort(distances)[:_NEAREST]
    return not nearest.size or bool(nearest[0] > 2 * np.ptp(nearest))


def without_far_origin(notes: Notes, frame: pd.DataFrame) -> pd.DataFrame:
    """(0, 0) is a code for missing if it is far from all other places, as it is on a map."""
    places = frame["x"].to_numpy() + 1j * frame["y"].to_numpy()
    if not (is_origin := places == 0).any():
        return frame
    distance = np.abs(places[~is_origin & np.isfinite(places)])
    if len(distance) < 3 or distance.min() < 2 * np.ptp(distance) or not np.ptp(distance):
        return frame
    notes.warn(f"{is_origin.sum():,} positions at (0, 0), far off, are missing.")
    return frame.assign(x=frame["x"].mask(is_origin), y=frame["y"].mask(is_origin))
