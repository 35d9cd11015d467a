"""How long a hidden bout has lasted, for rates that read `dwell`.

A state is split into slots by the row at which its bout began. Each of the last 12 rows has a slot
of its own. Older ones merge in pairs, on a fixed schedule, so that a slot's middle is within 8% of
the true dwell, and errors do not add up. The last slot holds all bouts of over about 3,000 rows.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

_EACH, _WIDTHS = 6, 9
SLOTS = _EACH * (_WIDTHS + 1)


def _first_rows(row: Int[np.ndarray, " n"]) -> Int[np.ndarray, "slots n"]:
    """The earliest row of each slot, youngest first. A rounder number stays one for longer."""
    firsts = []
    for width in 2 ** np.arange(_WIDTHS):
        period, count = (width, 2 * _EACH) if width == 2 ** (_WIDTHS - 1) else (2 * width, _EACH)
        firsts.append(row - (row - width) % period - period * np.arange(count)[:, None])
    return -np.sort(-np.concatenate(firsts), axis=0)


def ages(
    time: Float[np.ndarray, " rows"], row: Int[np.ndarray, " n"], first: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "slots n"], Bool[np.ndarray, "slots n"]]:
    """At these rows, the dwell in each slot, and whether it becomes the next slot in the next row.

    `first` is the first row of each one's track.
    """
    earliest, following = _first_rows(row - first), _first_rows(row - first + 1)
    latest = np.concatenate([(row - first)[None], earliest[:-1] - 1])
    began = sum(time[first + np.maximum(end, 0)] for end in (earliest, latest)) / 2
    moves = following[:-1] > latest[:-1]
    return time[row] - began, np.concatenate([moves, np.zeros_like(moves[:1])])
