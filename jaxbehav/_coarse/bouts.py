"""The tumbles of a recording, as seen from outside: when each began and ended, at which angle."""

from typing import NamedTuple

import numpy as np

from .._data.recording import UNKNOWN, Recording, gap_limit, presence
from .._data.tracks import Tracks
from .._errors import InputError, unknown


class Bouts(NamedTuple):
    """`end` is the time of the row that shows the next state, or else of the bout's last row."""

    animal: np.ndarray
    start: np.ndarray
    end: np.ndarray
    ended: np.ndarray
    entry_angle: np.ndarray
    exit_angle: np.ndarray


def state_code(tracks: Tracks, state: str, variable: str) -> int:
    if not isinstance(tracks, Tracks):
        raise InputError(f"Expected Tracks, not a {type(tracks).__name__}.")
    if state not in tracks.states:
        raise InputError(
            f"{unknown('state', state, tracks.states)} Name the tumble with state=, or merge "
            f'states into it: tracks.label({{"left": "{state}", "right": "{state}"}}).'
        )
    tracks._require(variable, purpose="A tumble")
    if variable in tracks.levels:
        raise InputError(f"{variable!r} holds text, but a tumble turns an angle in radians.")
    return tracks.states.index(state)


def bouts_of(recording: Recording, code: int, variable: str, exact_times: bool) -> Bouts:
    """In order of animal, then time. An angle that was not seen is NaN."""
    animal, row = np.nonzero(presence(recording).T)
    time, state = recording.time[row], recording.state[row, animal]
    angle = recording.variables[variable][row, animal]
    joined = (animal[1:] == animal[:-1]) & (state[1:] != UNKNOWN) & (state[:-1] != UNKNOWN)
    joined &= np.diff(time) <= gap_limit(recording, exact_times, None)
    inside = state == code
    goes_on = joined & inside[1:] & inside[:-1]
    first = np.flatnonzero(inside & np.r_[True, ~goes_on])
    last = np.flatnonzero(inside & np.r_[~goes_on, True])
    entered, ended = np.r_[False, joined][first], np.r_[joined, False][last]
    # The first frame of a tumble has already turned, so the frame before it is the better witness.
    before = np.where(entered, angle[first - 1], np.nan)
    entry = np.where(np.isnan(angle[first]), before, angle[first]) if exact_times else before
    after = last + ended
    return Bouts(
        animal[first], time[first], time[after], ended, entry, np.where(ended, angle[after], np.nan)
    )
