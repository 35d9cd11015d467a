"""Rows for a filter: each animal's in the order of time, and all the animals end to end."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.recording import Recording


class TimeOrder(NamedTuple):
    """Some cells of one recording. A cell is numbered as row × animals + animal."""

    cell: Int[np.ndarray, " n"]
    time: Float[np.ndarray, " n"]
    # Whether this is an animal's first cell.
    is_first: Bool[np.ndarray, " n"]
    # The time since the animal's cell before. It is 0 at the first.
    elapsed: Float[np.ndarray, " n"]


def in_time_order(recording: Recording, chosen: Bool[np.ndarray, "rows animals"]) -> TimeOrder:
    rows, animals = chosen.shape
    animal, row = np.divmod(np.flatnonzero(chosen.T), max(rows, 1))
    time, is_first = recording.time[row], np.diff(animal, prepend=-1) > 0
    elapsed = np.diff(time, prepend=0.0)
    elapsed[is_first] = 0.0
    return TimeOrder(row * animals + animal, time, is_first, elapsed)


def rows_by_recording(number: Int[np.ndarray, " n"], recordings: int) -> list[slice]:
    """Find each recording's rows, from the rising `number` of the recording that each row is in."""
    ends = np.searchsorted(number, np.arange(recordings + 1)).tolist()
    return [slice(start, end) for start, end in itertools.pairwise(ends)]
