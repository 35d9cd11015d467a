"""Find the tumbles in tracks, and spread the time in each over the angles that it may have had.

Each row inside a tumble takes a quantile of the angle's density at that moment. The quantiles
follow the golden ratio, which covers them evenly. The likelihood's sum over rows is then a
quadrature of its integral over time and angle, for any term.
"""

from typing import NamedTuple

import numpy as np

from .._data.recording import UNKNOWN, Recording, filled, gap_limit, presence
from .._data.tracks import Tracks
from .._keys import evenly_spread
from .._machine import require_memory
from .telegraph import TurnQuantiles

_ADDED_ROWS = 16
# One more row, this far through a tumble, keeps the exit's own angle from getting any exposure.
_NEARLY = 1 - 1e-6
# A switch reads a row that lies an instant before it, so a last one there has the exit's angle.
_CLOSING = 1 - 5e-7


class TumbleBouts(NamedTuple):
    """Tumbles as seen from outside: when each began and ended, and at which angles.

    `end` is the time of the row that shows the next state, or else of the bout's last row.
    """

    animal: np.ndarray
    start: np.ndarray
    end: np.ndarray
    ended: np.ndarray
    entry_angle: np.ndarray
    exit_angle: np.ndarray


def bouts_of(recording: Recording, code: int, variable: str, exact_times: bool) -> TumbleBouts:
    """The tumbles, in order of animal and then of time. An angle that was not seen is NaN."""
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
    return TumbleBouts(
        animal[first], time[first], time[after], ended, entry, np.where(ended, angle[after], np.nan)
    )


def _with_rows_inside(
    recording: Recording, bouts: TumbleBouts, tracks: Tracks, offset: int
) -> Recording:
    start, end = bouts.start[:, None], bouts.end[:, None]
    shift = (offset + np.arange(len(start))[:, None]) * np.sqrt(2) % 1
    progress = np.minimum((np.arange(_ADDED_ROWS + 1) + shift) / _ADDED_ROWS, _NEARLY)
    progress = np.c_[progress, np.where(bouts.ended, _CLOSING, _NEARLY)]
    added = np.clip(start + (end - start) * progress, start, np.nextafter(end, start))
    time, count = np.union1d(recording.time, added), len(recording.animals)
    require_memory(
        len(time) * count * (60 + 24 * len(recording.variables)),
        f"Spreading the tumbles of recording {recording.name!r}",
        "If its animals do not interact, give each a recording of its own.",
    )
    rows = np.searchsorted(recording.time, time, side="right") - 1
    longer = recording.take(rows)
    present = np.repeat((longer.time == time)[:, None], count, axis=1)
    present &= True if longer.present is None else longer.present
    return filled(longer.replace(time=time, present=present), tracks.levels)


class _Inside(NamedTuple):
    """The rows inside the tumbles, each with its bout, its animal and the time since its start."""

    row: np.ndarray
    bout: np.ndarray
    animal: np.ndarray
    elapsed: np.ndarray


def _inside(recording: Recording, bouts: TumbleBouts) -> _Inside:
    time = recording.time
    first, end = np.searchsorted(time, bouts.start), np.searchsorted(time, bouts.end)
    lengths = end - first + ~bouts.ended
    bout = np.repeat(np.arange(len(first)), lengths)
    row = first[bout] + np.arange(len(bout)) - (np.cumsum(lengths) - lengths)[bout]
    if recording.present is not None:
        kept = recording.present[row, bouts.animal[bout]]
        bout, row = bout[kept], row[kept]
    return _Inside(row, bout, bouts.animal[bout], time[row] - bouts.start[bout])


def _with_entry_angles(recording: Recording, bouts: TumbleBouts, variable: str) -> Recording:
    angles = recording.variables[variable].copy()
    angles[np.searchsorted(recording.time, bouts.start), bouts.animal] = bouts.entry_angle
    return recording.replace(variables={**recording.variables, variable: angles})


def _with_unseen_filled(recording: Recording, bouts: TumbleBouts, tracks: Tracks) -> Recording:
    """Within a tumble, a missing value runs straight from its entry to its exit."""
    row, bout, animal, elapsed = _inside(recording, bouts)
    first, end = (np.searchsorted(recording.time, time[bout]) for time in (bouts.start, bouts.end))
    progress = elapsed / np.where(bouts.end > bouts.start, bouts.end - bouts.start, 1.0)[bout]
    variables = {name: values.copy() for name, values in recording.variables.items()}
    for name, values in variables.items():
        entry, exit = values[first, animal], values[end, animal]
        entry = np.where(np.isnan(entry), exit, entry)
        exit = entry if name in tracks.levels else np.where(np.isnan(exit), entry, exit)
        seen = values[row, animal]
        values[row, animal] = np.where(np.isnan(seen), entry + progress * (exit - entry), seen)
    return recording.replace(variables=variables)


def _with_angles_spread(
    recording: Recording,
    bouts: TumbleBouts,
    exact_times: bool,
    variable: str,
    turns: TurnQuantiles,
    offset: int,
) -> tuple[Recording, int]:
    """`offset` counts the rows spread so far. A tumble's last row gets the exit's angle."""
    row, bout, animal, elapsed = _inside(recording, bouts)
    # A switch between frames takes the covariates of the frame before it.
    closing = np.r_[bout[1:] != bout[:-1], True][: len(bout)] & bouts.ended[bout]
    counted = ~(closing & exact_times)
    share = evenly_spread(offset + np.cumsum(counted) - 1)
    angle = bouts.entry_angle[bout] + turns.quantile(share, elapsed)
    angles = recording.variables[variable].copy()
    angles[row, animal] = np.where(closing & ~np.isnan(angle), bouts.exit_angle[bout], angle)
    with_angles = recording.replace(variables={**recording.variables, variable: angles})
    return with_angles, offset + int(counted.sum())


def spread_recordings(
    tracks: Tracks, all_bouts: list[TumbleBouts], variable: str, rate: float, speed: float
) -> list[Recording]:
    turns = TurnQuantiles(rate, speed, max((b.end - b.start).max(initial=0.0) for b in all_bouts))
    seen = np.concatenate([r.variables[variable].ravel() for r in tracks.recordings])
    seen = seen[~np.isnan(seen)]
    # Angles that came wrapped go back into the same turn.
    low = next((a for a in (-np.pi, 0) if ((seen >= a) & (seen <= a + 2 * np.pi)).all()), None)
    recordings, offset = [], 0
    for recording, bouts in zip(tracks.recordings, all_bouts, strict=True):
        if len(bouts.start):
            recording = _with_unseen_filled(recording, bouts, tracks)
            if tracks.exact_times:
                # The new rows are interpolated from those that are there, so these come first.
                recording = _with_entry_angles(recording, bouts, variable)
                recording = _with_rows_inside(recording, bouts, tracks, offset)
                recording = _with_unseen_filled(recording, bouts, tracks)
            recording, offset = _with_angles_spread(
                recording, bouts, tracks.exact_times, variable, turns, offset
            )
            if low is not None:
                angle = recording.variables[variable]
                beyond = (angle < low) | (angle > low + 2 * np.pi)
                angle = np.where(beyond, (angle - low) % (2 * np.pi) + low, angle)
                recording = recording.replace(variables={**recording.variables, variable: angle})
        recordings.append(recording)
    return recordings
