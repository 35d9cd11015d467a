"""`label_bursts`: the states passive, left and right of a burst-and-coast swimmer."""

import numpy as np

from .._errors import InputError, require_positive, warn
from .._notes import Kind, Note, without_kind
from .recording import UNKNOWN
from .stretches import Stretches, stretches
from .tracks import Tracks, centered
from .velocities import slopes
from .wording import rounded, speed_unit

_STATES = ("passive", "left", "right")
# Smoothing gives a burst long, shallow flanks. They are passive below this share of its peak
# acceleration.
_FLANK = 0.2


def label_bursts(
    tracks: Tracks,
    *,
    min_gain: float | None = None,
    min_duration: float = 0.0,
    max_gap: float | None = None,
) -> Tracks:
    """Set the states to "passive", "left" and "right", from `speed` and `heading`.

    A burst is an unbroken rise in speed. It is left if the heading turns anticlockwise over it
    with y up (clockwise if `tracks.y_up` is False), and right otherwise. All else is passive, so
    two bursts never touch. The state is unknown where the speed is missing, as it is at a tracking
    jump. A label depends on the whole of its burst, so labels look ahead: they come from the
    window of `kinematics` centred on each row. The variables stay as they are.

    Args:
        tracks: The result of `kinematics`.
        min_gain: The least gain in speed. The default is 15% of the 95th percentile of the speed,
            or five times its noise if that is more, over all the recordings together.
        min_duration: The least duration of a burst.
        max_gap: The longest step that is not a hole. The default is ten usual steps.

    Examples:
        >>> pair = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
        >>> fish = jb.simulate(jb.examples.fish(), pair, duration=60, dt=0.04, key=0)
        >>> jb.label_bursts(jb.kinematics(fish.thin(0.04))).states
        ('passive', 'left', 'right')
    """
    tracks._require("speed", "heading", purpose="label_bursts")
    for name, value in dict(min_gain=min_gain, max_gap=max_gap).items():
        if value is not None:
            require_positive(name, value)
    if min_duration != 0:
        require_positive("min_duration", min_duration)
    smooth = centered(tracks, max_gap).recordings
    lines = [
        stretches(r, np.isfinite(r.variables["speed"]), tracks.exact_times, max_gap) for r in smooth
    ]
    speeds = [line.take(r.variables["speed"]) for r, line in zip(smooth, lines, strict=True)]
    if not any(line.joined.any() for line in lines):
        raise InputError(
            "label_bursts needs a speed in two rows running, and there is none. Check that the "
            "positions are not all missing."
        )
    gain = min_gain or default_gain(lines, speeds)
    side = -1.0 if tracks.y_up is False else 1.0
    recordings, count = [], 0
    for recording, smoothed, line, speed in zip(
        tracks.recordings, smooth, lines, speeds, strict=True
    ):
        first, last = _bursts(line, speed / gain, min_duration)
        heading = line.take(smoothed.variables["heading"])
        turn = side * turns(line, heading, speed > gain / 2 * (1 + 1e-6), first, last)
        kind = np.where(np.isnan(turn), UNKNOWN, np.where(turn >= -1e-9, 1, 2))
        edges = np.zeros(len(speed) + 1, dtype=np.int32)
        edges[first] += kind
        edges[last + 1] -= kind
        state = np.cumsum(edges[:-1], dtype=np.int32)
        recordings.append(recording.replace(state=line.spread(state, UNKNOWN)))
        count += len(first)
    unit = speed_unit(tracks.length_unit, tracks.time_unit)
    note = f"Bursts: {count:,} rises in speed of at least {rounded(gain)} {unit} were labelled."
    if not count:
        warn(
            f"No rise in speed reaches {rounded(gain)} {unit}, so all is passive. Give a lower "
            "min_gain=."
        )
    notes = (*without_kind(tracks.notes, Kind.BURSTS), Note(note, Kind.BURSTS))
    return tracks.replace(recordings=tuple(recordings), states=_STATES, notes=notes)


def default_gain(lines: list[Stretches], speeds: list[np.ndarray]) -> float:
    """The least gain of a burst, in the units of the data."""
    # For any window, the second difference of a smoothed speed is about as large as its noise.
    second_differences = np.concatenate(
        [
            np.abs(np.diff(speed, 2))[line.number[2:] == line.number[:-2]]
            for line, speed in zip(lines, speeds, strict=True)
        ]
    )
    noise = 1.48 * np.median(second_differences) if second_differences.size else 0.0
    speed = np.concatenate(speeds)
    return float(max(0.15 * np.quantile(speed, 0.95), 5 * noise, 1e-3 * speed.max())) or 1.0


def _bursts(
    line: Stretches, speed: np.ndarray, min_duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last cell of each burst. `speed` is in units of the least gain."""
    joined = line.joined
    if not joined.any():
        return np.zeros(0, int), np.zeros(0, int)
    # The margins keep rounding from deciding ties, which whole pixels make common.
    slope = slopes(line, speed[None], 0.0, causal=False, straight=True)[0]
    rising = slope > 1e-5 / np.median(np.diff(line.time)[joined])
    goes_on = joined & rising[1:] & rising[:-1]
    first = np.flatnonzero(rising & np.r_[True, ~goes_on])
    last = np.flatnonzero(rising & np.r_[~goes_on, True])
    before, after = first - np.r_[False, joined][first], last + np.r_[joined, False][last]
    gain = np.maximum(speed[last], speed[after]) - np.minimum(speed[first], speed[before])
    first, last = first[gain >= 1 - 1e-5], last[gain >= 1 - 1e-5]
    for index, (start, end) in enumerate(zip(first, last + 1, strict=True)):
        steep = np.flatnonzero(slope[start:end] > _FLANK * (1 + 1e-4) * slope[start:end].max())
        first[index], last[index] = start + steep[0], start + steep[-1]
    duration = line.time[last + np.r_[joined, False][last]] - line.time[first]
    long = duration >= min_duration * (1 - 1e-5)
    return first[long], last[long]


def turns(
    line: Stretches, heading: np.ndarray, moving: np.ndarray, first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """The change of heading over each burst, from −π to π.

    The heading of a resting animal is noise, so a turn starts from the last one seen `moving`.
    """
    joined = line.joined
    before, after = first - np.r_[False, joined][first], last + np.r_[joined, False][last]
    start = line.held(heading, moving & np.isfinite(heading))[before]
    for cells in (before, first, np.minimum(first + 1, last)):
        start = np.where(np.isnan(start), heading[cells], start)
    return np.pi - (np.pi - 1e-9 - heading[after] + start) % (2 * np.pi) - 1e-9
