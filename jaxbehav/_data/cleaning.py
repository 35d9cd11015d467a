"""Filling short gaps and flagging impossible jumps. Neither happens unless it is asked for."""

from collections.abc import Iterator

import numpy as np

from .._errors import require_positive, warn
from .edits import KINEMATIC
from .recording import Recording, axes_in, filled, presence, usual_step
from .stretches import Stretches
from .tracks import Tracks
from .velocities import FILLED, find_jumps, step_speeds
from .wording import rounded, speed_unit


def _seen(recording: Recording, axes: list[str]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each animal, the rows in which it has a position, and those positions."""
    for animal in range(len(recording.animals)):
        points = np.stack([recording.variables[axis][:, animal] for axis in axes], axis=1)
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        if len(rows) > 1:
            yield animal, rows, points[rows]


def _axes(tracks: Tracks, purpose: str) -> list[str]:
    axes = axes_in(tracks.variables)
    tracks._require(*(axes or ["x"]), purpose=purpose)
    return axes


def fill_gaps(tracks: Tracks, max_duration: float) -> Tracks:
    """Fill gaps in the positions by straight lines, if they last no longer than `max_duration`.

    `max_duration` is in the tracks' unit of time: three missing frames at 25 fps last 0.12 s. A
    longer gap is left whole, and nothing is extrapolated. Call it before `kinematics`.

    The variable `filled` is 1 in those rows, and else 0. Their positions look ahead, to the end of
    the gap, so `kinematics` gives them the speed and heading that were last seen.

    Examples:
        >>> tracks = jb.Tracks.from_arrays([0, 1, 2], x=[0, float("nan"), 4], y=[0, 0, 0])
        >>> jb.fill_gaps(tracks, max_duration=2).to_dataframe().x.tolist()
        [0.0, 2.0, 4.0]
    """
    max_duration, axes = require_positive("max_duration", max_duration), _axes(tracks, "fill_gaps")
    recordings, count = [], 0
    for recording in tracks.recordings:
        time, step = recording.time, usual_step(recording)
        variables = {axis: recording.variables[axis].copy() for axis in axes}
        added = np.zeros(recording.state.shape, bool)
        for animal, rows, points in _seen(recording, axes):
            # The slack lets times that were rounded to milliseconds pass.
            short = np.diff(time[rows]) - step <= max_duration + 0.05 * step
            lost = np.setdiff1d(np.arange(rows[0], rows[-1]), rows, assume_unique=True)
            lost = lost[short[np.searchsorted(rows, lost) - 1]]
            added[lost, animal] = True
            for axis, values in zip(axes, points.T, strict=True):
                variables[axis][lost, animal] = np.interp(time[lost], time[rows], values)
        count += added.sum()
        if recording.present is not None:
            new, whole = added & ~recording.present, filled(recording, tracks.levels)
            present = recording.present | new
            recording = recording.replace(
                state=np.where(new, whole.state, recording.state),
                variables={
                    n: np.where(new, whole.variables[n], v) for n, v in recording.variables.items()
                },
                present=None if present.all() else present,
            )
        earlier = recording.variables.get(FILLED, 0) == 1
        variables[FILLED] = np.where(presence(recording), added | earlier, np.nan)
        recordings.append(recording.replace(variables={**recording.variables, **variables}))
    unit = tracks.time_unit or "time units"
    note = f"{count:,} positions were filled in, in gaps of up to {max_duration:g} {unit}."
    return tracks.replace(
        recordings=tuple(recordings),
        variables=tuple(dict.fromkeys((*tracks.variables, FILLED))),
        notes=(*tracks.notes, note),
    )


def flag_jumps(tracks: Tracks, *, max_speed: float | None = None, mask: bool = False) -> Tracks:
    """Add the variable `jump`, which is 1 where an animal arrives impossibly fast, and else 0.

    Exchanged identities show as jumps of two animals at once. They are never repaired.

    Args:
        tracks: Tracks with positions.
        max_speed: The highest possible speed, in the tracks' units. By default a jump is a step
            over three times as fast as those around it, and twice the recording's 95th percentile.
        mask: Make the position missing at each jump, so that no fit uses the step.

    Examples:
        >>> tracks = jb.Tracks.from_arrays(range(4), x=[0, 1, 50, 51], y=[0, 0, 0, 0])
        >>> jb.flag_jumps(tracks, max_speed=10).to_dataframe().jump.tolist()
        [0.0, 0.0, 1.0, 0.0]
    """
    axes = _axes(tracks, "flag_jumps")
    given = None if max_speed is None else require_positive("max_speed", max_speed)
    recordings, speeds, count, together = [], [], 0, 0
    for recording in tracks.recordings:
        grids = [recording.variables[axis] for axis in axes]
        # Unlike kinematics, this also judges the step across a gap.
        animal, row = np.nonzero(np.isfinite(grids).all(axis=0).T)
        line = Stretches(row, animal, recording.time[row], animal, recording.state.shape)
        speed = step_speeds(line, np.array([line.take(grid) for grid in grids]))
        is_jump = find_jumps(line, speed, given)
        jump = line.spread(np.r_[False, is_jump][: len(row)], False)
        speeds += speed[is_jump].tolist()
        count, together = count + jump.sum(), together + (jump.sum(axis=1) > 1).sum()
        variables = dict(recording.variables)
        for name in (*axes, *KINEMATIC) if mask else ():
            if name in variables:
                variables[name] = np.where(jump, np.nan, variables[name])
        variables["jump"] = np.where(presence(recording), jump, np.nan)
        recordings.append(recording.replace(variables=variables))
    notes = ()
    if count:
        unit = speed_unit(tracks.length_unit, tracks.time_unit)
        note = f"{count:,} steps are jumps, of {rounded(min(speeds), 4)} {unit} or more, and were "
        note += "masked." if mask else "flagged; mask=True removes them."
        if together:
            note += f" At {together:,} times several animals jump, so identities may be exchanged."
        warn(note)
        notes = (note,)
    return tracks.replace(
        recordings=tuple(recordings),
        variables=tuple(dict.fromkeys((*tracks.variables, "jump"))),
        notes=(*tracks.notes, *notes),
    )
