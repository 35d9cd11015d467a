"""The report's steps: too long to be the tracker's jitter, and free of its jumps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.kinematics import jumps_in
from .._data.recording import Recording
from .._data.steps import TOLERANCE, steps, usual_lag
from .._data.tracks import Tracks
from .._data.wording import rounded
from .._errors import InputError, quietly

_ROWS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
# In seconds. Over less time, one step is too much like the last, whatever the state.
_SHORTEST = 0.2
# In seconds. Positions that are this far apart are fixes, and no video.
SPARSE = 60.0
# The longest tenth of the steps must be this many times the jitter.
_CLEAR = 10.0
_LEAST_STEPS, _LEAST_COVERED, _MOST_CELLS = 200, 0.5, 500_000


class StepTime(NamedTuple):
    """`jitter` is the length that a short step has with no movement. `why` is a sentence."""

    interval: float
    jitter: float
    why: str


class _Trial(NamedTuple):
    interval: float
    lengths: np.ndarray
    # By recording, the time that has a step.
    covered: np.ndarray

    def clears(self, jitter: float) -> bool:
        return bool(np.quantile(self.lengths, 0.9) >= _CLEAR * jitter)


def _excerpt(tracks: Tracks) -> Tracks:
    cells = _MOST_CELLS // len(tracks.recordings)
    return tracks._map(lambda r: r.take(slice(max(cells // len(r.animals), 2000))))


def _trials(tracks: Tracks) -> Iterator[_Trial]:
    usual = usual_lag(tracks)
    for rows in _ROWS:
        try:
            with quietly():
                found = steps(tracks, rows * usual).recordings
        except InputError:
            return
        each = [own[~np.isnan(own)] for own in (r.variables["step"] for r in found)]
        counts = np.array([len(own) for own in each])
        if counts.sum() < _LEAST_STEPS and rows > 2:
            return
        yield _Trial(rows * usual, np.concatenate(each), rows * usual * counts)


def _jitter(trials: list[_Trial]) -> float:
    """Short steps grow with their time if the animal moves. What is left at no time is jitter."""
    if len(trials) < 2:
        return 0.0
    one, two = (np.quantile(trial.lengths, 0.25) ** 2 for trial in trials[:2])
    return float(np.sqrt(max(2 * one - two, 0)))


def in_words(time: float, unit: str | None) -> str:
    for least, name, seconds in (
        ((7200, "hours", 3600), (120, "minutes", 60)) if unit == "s" else ()
    ):
        if time >= least:
            return f"{rounded(time / seconds)} {name}"
    return "1 frame" if (time, unit) == (1, "frames") else f"{rounded(time)} {unit or 'time units'}"


def step_time(tracks: Tracks) -> StepTime:
    trials = list(_trials(_excerpt(tracks)))
    jitter, most = _jitter(trials), np.max([trial.covered for trial in trials], axis=0)
    demands = {
        "it is the shortest time at which the fixes of all the animals give steps": lambda trial: (
            most[trial.covered < _LEAST_COVERED * most].sum() <= 0.05 * most.sum()
        ),
        "over less time, each step is too much like the last": lambda trial: (
            tracks.time_unit != "s" or trial.interval > 0.9 * _SHORTEST
        ),
        f"over less time, too much of a step is jitter, of about {rounded(jitter, 2)} "
        f"{tracks.length_unit}": lambda trial: trial.clears(jitter),
    }
    reason = "that is the usual time between positions, and they are well clear of any jitter"
    for words, is_met in demands.items():
        met = list(filter(is_met, trials))
        if not met:
            trials, reason = trials[-1:], f"{words}; a longer time would leave too few steps"
        else:
            trials, reason = met, reason if met[0] is trials[0] else words
    span = in_words(trials[0].interval, tracks.time_unit)
    return StepTime(trials[0].interval, jitter, f"Each step spans {span}, because {reason}.")


def without_jumps(tracks: Tracks, interval: float, max_speed: float | None) -> tuple[Tracks, str]:
    """Without the steps that hold a jump of the tracker, and a sentence if there were any.

    Between sparse fixes one long step is mostly real, so there only `max_speed` makes a jump.
    """
    if max_speed is None and (tracks.time_unit != "s" or interval >= SPARSE):
        return tracks, ""

    def masked(recording: Recording) -> Recording:
        step, turn = (recording.variables[name].copy() for name in ("step", "turn"))
        for animal, end in zip(*jumps_in(recording, max_speed), strict=True):
            near = end + interval * np.array([-1 - TOLERANCE, 0, 0.99])
            first, last, last_turn = np.searchsorted(recording.time, near)
            step[first:last, animal], turn[first:last_turn, animal] = np.nan, np.nan
        return recording.replace(variables={**recording.variables, "step": step, "turn": turn})

    kept = tracks._map(masked)
    before, after = (
        sum(int(np.isfinite(r.variables["step"]).sum()) for r in own.recordings)
        for own in (tracks, kept)
    )
    return kept, f" {before - after:,} step(s) at tracking jumps were left out." * (after < before)
