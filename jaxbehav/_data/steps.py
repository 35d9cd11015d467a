"""`steps`: the length of each step and the turn before it, from positions."""

from collections.abc import Container

import numpy as np

from .._errors import InputError, require_positive, warn
from .._notes import Kind, Note, without_kind
from .angles import wrap_angle
from .edits import SPACED_STEP, has_steps
from .recording import Recording, presence
from .stretches import paths_of
from .tracks import Tracks, with_originals
from .wording import rounded

# A step may last this share more or less than it should. GPS fixes are seldom on time.
TOLERANCE = 0.2
# A variable is held at its value from one step to the next, which would not do for any longer.
STEPS_IN_A_HOLE = 3.5
# A mean step that is off by more than this share is given its own time in the notes.
_AS_ASKED = 0.03
_SPACED = "The rows within a step have none, and share its hidden state."
_LAGS_SAMPLED = 100_000


def usual_lag(tracks: Tracks) -> float:
    """The median time from one position of an animal to its next, over all the recordings."""
    lags = np.concatenate([np.diff(p.time) for r in tracks.recordings for p in paths_of(r)])
    if not len(lags):
        raise InputError("No animal has two positions, so there are no steps.")
    return float(np.quantile(lags[:: 1 + len(lags) // _LAGS_SAMPLED], 0.5, method="lower"))


def _ends(time: np.ndarray, interval: float) -> np.ndarray:
    """Find for each position the one that is nearest to `interval` later, or -1 if none is near."""
    goal = time + interval
    after = np.minimum(np.searchsorted(time, goal), len(time) - 1)
    # The nudge settles a tie the same way, however the times were rounded.
    nearest = after - (goal - time[after - 1] < time[after] - goal - 1e-6 * interval) * (after > 0)
    return np.where(np.abs(time[nearest] - goal) <= TOLERANCE * interval * 1.001, nearest, -1)


def _chained(ends: np.ndarray) -> np.ndarray:
    """Find where the steps begin. Each begins where the last ended, so that no two overlap."""
    if (ends <= np.arange(1, len(ends) + 1)).all():
        return np.flatnonzero(ends >= 0)
    starts, at, following = [], 0, ends.tolist()
    while at < len(following):
        if following[at] >= 0:
            starts.append(at)
        at = max(following[at], at + 1)
    return np.array(starts, dtype=int)


def _with_steps(recording: Recording, interval: float) -> tuple[Recording, np.ndarray]:
    """Add the steps. Also return their number, the time that they cover, and the whole time."""
    (step, turn), times = np.full((2, *recording.state.shape), np.nan), np.zeros(3)
    for animal, rows, time, position in (p for p in paths_of(recording) if len(p.rows) > 1):
        ends = _ends(time, interval)
        first = _chained(ends)
        move = position[:, ends[first]] - position[:, first]
        heading = np.where(move[:2].any(axis=0), np.arctan2(move[1], move[0]), np.nan)
        follows = first[1:] == ends[first[:-1]]
        step[rows[first], animal] = np.linalg.norm(move, axis=0)
        turn[rows[first[1:]], animal] = np.where(follows, -wrap_angle(-np.diff(heading)), np.nan)
        times += len(first), (time[ends[first]] - time[first]).sum(), time[-1] - time[0]
    return recording.replace(variables={**recording.variables, "step": step, "turn": turn}), times


def _in_words(time: float, unit: str | None) -> str:
    span = f"{rounded(time, 4)} {unit or 'time units'}"
    return span.removesuffix("s") if span in ("1 frames", "1 time units") else span


def _note_on_span(asked: float, mean: float, unit: str | None) -> str:
    if abs(mean / asked - 1) <= _AS_ASKED:
        return f"Steps: each spans {_in_words(asked, unit)}."
    return (
        f"Steps: they span {_in_words(mean, unit)} on average, which is as near to "
        f"{_in_words(asked, unit)} as the times of the positions allow."
    )


def _notes(tracks: Tracks, interval: float, is_spaced: bool, times: np.ndarray) -> list[Note]:
    count, spanned, whole = times
    span, covered = _in_words(interval, tracks.time_unit), spanned / whole
    if not covered:
        raise InputError(
            f"No two positions are {span} apart, give or take {TOLERANCE:.0%}. The usual time "
            f"between them is {rounded(usual_lag(tracks), 4)}. Give a multiple of that as "
            "interval=."
        )
    on_span = _note_on_span(interval, spanned / count, tracks.time_unit)
    notes = [Note(f"{on_span} {_SPACED}" if is_spaced else on_span, Kind.STEPS)]
    if covered < 1 - 1e-9 and (not is_spaced or covered < 0.95):
        lost = rounded(100 * (1 - covered), 2)
        text = (
            f"Steps: {lost}% of the time has no step, as it lacks two "
            f"positions that are {span} apart, give or take {TOLERANCE:.0%}. A step over another "
            "time follows another law, and nothing is interpolated. jb.steps can take another "
            "interval."
        )
        notes.append(Note(text, Kind.STEPS_LOST, percent=float(lost)))
        warn(notes[-1])
    return notes


def steps(tracks: Tracks, interval: float | None = None) -> Tracks:
    """Add `step`, the distance from a row to the next, and `turn`, the angle turned at the row.

    Turns are in radians, and anticlockwise is positive if y points up. A step of zero leaves the
    turns at both of its ends missing. Nothing is interpolated: where no position comes within 20%
    of the usual time after a row, it has no step.

    Args:
        interval: The time that a step spans, if not that between rows. Choose it so that a slow
            animal moves farther than the tracker's jitter. Steps do not overlap, so the rows
            within one stay, but have no step of their own.

    Examples:
        >>> tracks = jb.Tracks.from_arrays(range(4), x=[0, 2, 2, 1], y=[0, 0, 3, 3])
        >>> jb.steps(tracks).to_dataframe()[["step", "turn"]].round(2)
           step  turn
        0   2.0   NaN
        1   3.0  1.57
        2   1.0  1.57
        3   NaN   NaN
    """
    if not isinstance(tracks, Tracks):
        raise InputError(f"steps takes Tracks, not a {type(tracks).__name__}.")
    tracks._require("x", "y", purpose="steps")
    for name in set("xyz") & set(tracks.levels):
        raise InputError(f"steps needs numbers in {name!r}, but it holds text.")
    if not has_steps(tracks.recordings, tracks.variables):
        tracks = with_originals(tracks, ("step", "turn"))
    usual = usual_lag(tracks)
    interval = usual if interval is None else require_positive("interval", interval)
    recordings, times = zip(*(_with_steps(r, interval) for r in tracks.recordings), strict=True)
    notes = _notes(tracks, interval, interval > SPACED_STEP * usual, np.sum(times, axis=0))
    return tracks.replace(
        recordings=recordings,
        variables=tuple(dict.fromkeys((*tracks.variables, "step", "turn"))),
        notes=(*without_kind(tracks.notes, Kind.STEPS, Kind.STEPS_LOST), *notes),
    )


def _lags(recording: Recording, chosen: np.ndarray) -> np.ndarray:
    """The times from each of these cells to the same animal's next."""
    animal, row = np.nonzero(chosen.T)
    return np.diff(recording.time[row])[np.diff(animal) == 0]


def has_spaced_steps(recording: Recording) -> bool:
    """Whether the steps span several rows each, so that no two follow as closely as the rows do."""
    variables = recording.variables
    steps = variables.get("step", variables.get("turn"))
    if steps is None or not len(between_steps := _lags(recording, np.isfinite(steps))):
        return False
    seen = presence(recording)
    if "x" in variables:
        seen = np.isfinite(variables["x"]) | np.isfinite(steps)
    usual = np.quantile(_lags(recording, seen), 0.5, method="lower")
    return bool(between_steps.min() > SPACED_STEP * usual)


def require_past_steps(tracks: Tracks, read: Container[str], previous: str) -> None:
    """Refuse a rate that reads a step under way. `previous` begins the key of a last value."""
    for name in ("step", "turn"):
        reads_ahead = name in read
        if previous + name in read:
            reads_ahead |= any(map(has_spaced_steps, tracks.recordings))
        if reads_ahead and has_steps(tracks.recordings, tracks.variables):
            raise InputError(
                f"A rate reads {name!r}, which is measured up to a later position, and so shows "
                "the switch that the rate is to predict. Use 'speed' or 'angular_velocity' from "
                "jb.kinematics(tracks), which read only the past."
            )
