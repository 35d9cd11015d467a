"""`kinematics`: velocity, speed, heading and their changes. `velocities` has the arithmetic."""

import numpy as np

from .._errors import InputError, require_positive, warn
from .._notes import Kind, Note, of_kind, without_kind
from .edits import KINEMATIC
from .recording import Recording, axes_in
from .tracks import Tracks, with_originals
from .velocities import (
    Smoothing,
    find_jumps,
    kinematic_variables,
    positions_of,
    step_between_fixes,
    step_speeds,
)
from .wording import rounded

_SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}


def kinematics(
    tracks: Tracks,
    *,
    window: float | None = None,
    causal: bool = True,
    min_speed: float = 0.0,
    max_speed: float | None = None,
    max_gap: float | None = None,
) -> Tracks:
    """Add `vx`, `vy` (and `vz`), `speed`, `heading`, `acceleration` and `angular_velocity`.

    The velocity is the slope of a line fitted to the positions in a window that ends at each row,
    so it lags by half a window, and a rate that reads it cannot see the switch coming. Labelling
    rules, `fit_motion` and `resemblance` centre the same window on the row.

    The window never crosses a hole, a tracking jump or a missing position, other than a tag's
    failed fix. `heading` is in radians from the x axis towards the y axis. The last two are the
    rates of change of speed and heading. Each of `tracks.keypoints` gets NAME_speed, in which jumps
    are not sought. A variable that had one of these names before is kept as original_NAME.

    Args:
        tracks: Tracks with `x` and `y`, and optionally `z`.
        window: The time from the first row of the window to its last. The default is 5 frames at
            25 fps, 9 at 100 fps, 3 below 15 fps, and 5 if the time unit is not known.
        causal: False fits a parabola to a window about the row. The values then have no lag, but
            look ahead, which suits a plot or a measurement of a hidden state, and no rate.
        min_speed: At or below this speed the heading keeps its last value. It is NaN until the
            animal first moves.
        max_speed: A faster step is a tracking jump, and gets NaN. By default a jump is a step over
            three times as fast as those around it, and twice the recording's 95th percentile.
            `float("inf")` trusts every step.
        max_gap: The longest step that is not a hole. The default is ten usual steps.

    Examples:
        >>> tracks = jb.Tracks.from_arrays(range(5), x=[0, 3, 6, 9, 12], y=[0, 4, 8, 12, 16])
        >>> jb.kinematics(tracks).to_dataframe().speed.round(2).tolist()
        [nan, 5.0, 5.0, 5.0, 5.0]
    """
    axes = _axes_of(tracks)
    _check_limits(window, max_gap, min_speed, max_speed)
    names = [name for name in KINEMATIC if name != "vz" or "z" in axes]
    # Only an earlier call leaves all of them.
    if not set(names) <= set(tracks.variables):
        tracks = with_originals(tracks, names)
    recordings, reaches, jumps = [], [], []
    for recording in tracks.recordings:
        step = step_between_fixes(recording)
        smoothing = Smoothing(
            tracks.keypoints,
            tracks.exact_times,
            max_gap,
            window=window or _default_window(step, tracks.time_unit),
            causal=causal,
            min_speed=min_speed,
            max_speed=max_speed,
        )
        added, its_jumps = kinematic_variables(recording, smoothing, step)
        jumps += [(recording, animal, time) for animal, time in its_jumps]
        recordings.append(recording.replace(variables={**recording.variables, **added}))
        if np.isfinite(step):
            reaches.append(max(smoothing.reach(step) // step, 1) * step)
    notes = without_kind(tracks.notes, Kind.KINEMATICS)
    if reaches:
        notes.append(_note_on_window(max(reaches), causal, tracks.time_unit or "time units"))
    if jumps:
        notes.append(_note_on_jumps(jumps))
        warn(notes[-1])
    variables = tuple(dict.fromkeys((*tracks.variables, *recordings[0].variables)))
    return tracks.replace(recordings=tuple(recordings), variables=variables, notes=tuple(notes))


def _axes_of(tracks: Tracks) -> list[str]:
    tracks._require("x", "y", purpose="kinematics")
    axes = axes_in(tracks.variables)
    for name in set(axes) & set(tracks.levels):
        raise InputError(f"kinematics needs numbers in {name!r}, but it holds text.")
    return axes


def _check_limits(
    window: float | None, max_gap: float | None, min_speed: float, max_speed: float | None
) -> None:
    for name, value in dict(window=window, max_gap=max_gap, min_speed=min_speed or None).items():
        if value is not None:
            require_positive(name, value)
    if max_speed not in (None, np.inf):
        require_positive("max_speed", max_speed)


def _default_window(step: float, time_unit: str | None) -> float:
    if time_unit not in _SECONDS or not np.isfinite(step):
        return 4 * step
    # More frames a second buy both less noise and a shorter window.
    fps = 1 / (step * _SECONDS[time_unit])
    return 2 * max(1, round(0.4 * fps**0.5)) * step


def jumps_in(recording: Recording, max_speed: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The animal of each jump between frames, and the time at which it ends."""
    axes = axes_in(recording.variables)
    line, position = positions_of(recording, axes, False, None)
    ends = np.flatnonzero(find_jumps(line, step_speeds(line, position), max_speed)) + 1
    return line.animal[ends], line.time[ends]


def _note_on_jumps(jumps: list[tuple[Recording, int, float]]) -> Note:
    recording, animal, time = jumps[0]
    text = (
        f"Kinematics: {len(jumps):,} step(s) look like tracking jumps, and have no speed. The "
        f"first is animal {recording.animals[animal]!r} of recording {recording.name!r} at time "
        f"{time:.10g}. Give max_speed= to choose what counts as a jump."
    )
    return Note(text, Kind.KINEMATICS, recording=recording.name)


def _note_on_window(reach: float, causal: bool, unit: str) -> Note:
    span = f"{rounded(reach)} {unit}"
    if causal:
        text = f"use the last {span}, and no later row."
    else:
        text = f"are smoothed, and look up to {span} ahead; "
        text += "their rates of change look one row further."
    return Note(f"Kinematics: speed and heading {text}", Kind.KINEMATICS, causal=causal)


def has_causal_kinematics(tracks: Tracks) -> bool:
    """Whether `kinematics` gave the tracks variables that read no later row."""
    is_causal = any(note.data.get("causal") for note in of_kind(tracks.notes, Kind.KINEMATICS))
    return is_causal and {"speed", "heading"} <= set(tracks.variables)
