"""`resemblance`: how closely simulated animals move like the real ones."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from .._data.arenas import Arena
from .._data.bursts import default_gain, turns
from .._data.containment import wall_depth
from .._data.kinematics import centered
from .._data.recording import UNKNOWN, Recording, filled, gap_limit, stretches
from .._data.tracks import Tracks
from .._data.wording import speed_unit
from .._display import Result
from .._errors import InputError, listing
from .classifier import classifier_accuracy

_NEEDS = {
    "speed": "the variable speed",
    "bout_duration": "bouts that were seen whole",
    "turn_angle": "speed, heading and whole bouts of left or right",
    "wall_distance": "x, y and an arena",
    "neighbor_distance": "positions of two or more animals",
    "alignment": "speed and heading of two or more moving animals",
}
_COLUMNS = pd.Index(["unit", "real_mean", "simulated_mean", "wasserstein", "distance", "yardstick"])
_MOST_PAIRS = 5_000_000


class Sample(NamedTuple):
    values: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Resemblance(Result):
    """The result of `resemblance`.

    Attributes:
        table: For each statistic, its `unit`, its `real_mean` and `simulated_mean`, the
            `wasserstein` distance between the two distributions in that unit, and `distance`, which
            is that divided by the real standard deviation. Zero is a perfect match. `yardstick` is
            the same distance between the first and the second half of the real recordings.
        real: For each statistic, the real values and their weights.
        simulated: The same for the simulated animals.
        notes: The statistics that were left out, and why.
        classifier_accuracy: How often a classifier tells a real stretch of 24 frames from a
            simulated one, on time that it was not trained on. 0.5 is chance, and 1 is always. It
            is NaN without positions, or with under 40 such stretches.
    """

    table: pd.DataFrame
    real: Mapping[str, Sample]
    simulated: Mapping[str, Sample]
    notes: tuple[str, ...]
    classifier_accuracy: float = np.nan

    def _summary(self) -> tuple[str, pd.DataFrame]:
        headline = "Simulated against real: a distance of 0 is a match"
        if np.isfinite(self.classifier_accuracy):
            headline += f". A classifier is right {self.classifier_accuracy:.0%} of the time"
        return headline, self.table


def resemblance(real: Tracks, simulated: Tracks, *, arena: Arena | None = None) -> Resemblance:
    """Compare the distributions of six statistics, leaving out those that the tracks cannot give.

    They are the speed, the duration of whole bouts of any state, the turn over each left or right
    bout, the distance to the wall of `arena`, the distance to the nearest neighbour, and alignment:
    the cosine of the angle between the two headings. A resting animal's heading is noise, so
    alignment counts only while both are faster than half of `label_bursts`' default `min_gain`.

    The classifier sees positions alone, and the simulated ones get the real ones' tracking noise.

    Examples:
        >>> pair = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
        >>> fish = jb.simulate(jb.examples.fish(), pair, duration=60, dt=0.04, key=0)
        >>> result = jb.resemblance(fish.select(end=30), fish.select(start=30))
        >>> distances = result.table["distance"]
    """
    if not isinstance(real, Tracks) or not isinstance(simulated, Tracks):
        raise InputError("resemblance takes two Tracks: the real ones, then the simulated ones.")
    if arena is not None and not isinstance(arena, Arena):
        raise InputError(f"arena must be a Circle, Rectangle, Polygon or Ring, not {arena!r}.")
    for field in ("time_unit", "length_unit", "y_up"):
        both = getattr(real, field), getattr(simulated, field)
        if None not in both and both[0] != both[1]:
            raise InputError(f"The tracks differ in {field}: {listing(both)}. Convert one of them.")
    real, simulated = centered(real), centered(simulated)
    least_speed = _least_speed(real)
    samples = [_statistics(tracks, arena, least_speed) for tracks in (real, simulated)]
    halves = [_statistics(half, arena, least_speed) for half in _halves(real)]
    length, time = real.length_unit or "length units", real.time_unit or "time units"
    units = (speed_unit(real.length_unit, real.time_unit), time, "rad", length, length, "")
    rows, notes = {}, []
    for name, unit in zip(_NEEDS, units, strict=True):
        if not all(name in found for found in samples):
            side = "simulated" if name in samples[0] else "real"
            notes.append(f"{name} is left out: it needs {_NEEDS[name]} in the {side} tracks.")
            continue
        seen, made = (found[name] for found in samples)
        mean, made_mean = (np.average(s.values, weights=s.weights) for s in (seen, made))
        spread = np.sqrt(np.average((seen.values - mean) ** 2, weights=seen.weights))
        spread, apart = spread if spread > 1e-12 * abs(mean) else np.nan, _apart(seen, made)
        parts = [half[name] for half in halves if name in half]
        yardstick = _apart(*parts) / spread if len(parts) == 2 else np.nan
        rows[name] = (unit, mean, made_mean, apart, apart / spread, yardstick)
    if not rows:
        raise InputError("These tracks give nothing to compare. " + " ".join(notes))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="statistic"), _COLUMNS)
    seen, made = ({name: found[name] for name in rows} for found in samples)
    return Resemblance(table, seen, made, tuple(notes), classifier_accuracy(real, simulated, arena))


def _apart(one: Sample, other: Sample) -> float:
    return scipy.stats.wasserstein_distance(one.values, other.values, one.weights, other.weights)


def _halves(tracks: Tracks) -> list[Tracks]:
    """The first half of each recording, and the second."""
    long = [recording for recording in tracks.recordings if len(recording.time) > 3]
    middles = [len(recording.time) // 2 for recording in long]
    cuts = [slice(middle) for middle in middles], [slice(middle, None) for middle in middles]
    halves = (tuple(r.take(cut) for r, cut in zip(long, own, strict=True)) for own in cuts)
    return [tracks.replace(recordings=half) for half in halves if half]


def _least_speed(tracks: Tracks) -> float:
    if "speed" not in tracks.variables:
        return 0.0
    grids = [(r, r.variables["speed"]) for r in tracks.recordings]
    lines = [stretches(r, np.isfinite(grid), tracks.exact_times, None) for r, grid in grids]
    speeds = [line.take(grid) for line, (_, grid) in zip(lines, grids, strict=True)]
    return default_gain(lines, speeds) / 2 if any(map(len, speeds)) else 0.0


def _statistics(tracks: Tracks, arena: Arena | None, least_speed: float) -> dict[str, Sample]:
    bouts = tracks.bouts()
    found: dict[str, list] = {name: [] for name in _NEEDS}
    found["bout_duration"].append((bouts["duration"].to_numpy()[bouts["complete"]], 1.0))
    for recording in tracks.recordings:
        recording = filled(recording, tracks.levels) if tracks.exact_times else recording
        for name, values, weights in _measures(tracks, recording, arena, least_speed):
            found[name].append((values, weights))
    samples = {}
    for name, parts in found.items():
        flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
        values, weights = np.concatenate([np.empty((2, 0)), *flat], axis=1)
        keep = np.isfinite(values) & (weights > 0)
        if keep.any():
            samples[name] = Sample(values[keep], weights[keep])
    return samples


def _measures(
    tracks: Tracks, recording: Recording, arena: Arena | None, least_speed: float
) -> Iterator[tuple]:
    """Each statistic's values. A row weighs as much as the time about it."""
    variables, steps = recording.variables, np.diff(recording.time)
    steps = np.where(steps <= gap_limit(recording, tracks.exact_times, None), steps, 0.0)
    weights = (np.r_[0, steps] + np.r_[steps, 0])[:, None] / 2
    heading = None
    if "speed" in variables:
        yield "speed", variables["speed"], weights
        if "heading" in variables:
            moving = variables["speed"] > least_speed
            heading = np.where(moving, variables["heading"], np.nan)
            yield "turn_angle", _turn_angles(tracks, recording, moving), 1.0
    if arena is not None and {"x", "y"} <= set(variables):
        yield "wall_distance", wall_depth(arena, variables["x"], variables["y"]), weights
    axes, count = [variables[name] for name in "xyz" if name in variables], len(recording.animals)
    if axes and count > 1:
        stride = 1 + len(weights) * count**2 // _MOST_PAIRS
        rows = slice(None, None, stride)
        squared = np.sum([(axis[rows, :, None] - axis[rows, None]) ** 2 for axis in axes], axis=0)
        squared[np.isnan(squared) | np.eye(count, dtype=bool)] = np.inf
        distance, weights = np.sqrt(squared.min(axis=2)), stride * weights[rows]
        yield "neighbor_distance", distance, weights
        if heading is not None:
            angle = np.take_along_axis(heading[rows], squared.argmin(axis=2), 1) - heading[rows]
            yield "alignment", np.where(np.isfinite(distance), np.cos(angle), np.nan), weights


def _turn_angles(tracks: Tracks, recording: Recording, moving: np.ndarray) -> np.ndarray:
    line = stretches(recording, recording.state != UNKNOWN, tracks.exact_times, None)
    state = line.take(recording.state)
    switches = np.flatnonzero(line.joined & (np.diff(state) != 0))
    first, last = switches[:-1] + 1, switches[1:]
    sides = [code for code, name in enumerate(tracks.states) if name in ("left", "right")]
    whole = (line.number[first] == line.number[last]) & np.isin(state[first], sides)
    if not whole.any():
        return np.zeros(0)
    heading = line.take(recording.variables["heading"])
    return turns(line, heading, line.take(moving), first[whole], last[whole])
