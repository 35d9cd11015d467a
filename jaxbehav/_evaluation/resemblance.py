"""`resemblance`: how closely simulated animals move like the real ones.

Six statistics are compared by their Wasserstein distances. A classifier two-sample test then asks
how well short stretches of real track can be told from simulated ones.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import scipy.spatial
import scipy.special
from jaxtyping import Float

from .._data.arenas import Arena, wall_depth
from .._data.bursts import default_gain, turns
from .._data.edits import has_displacements
from .._data.kinematics import kinematics
from .._data.recording import UNKNOWN, Recording, filled, gap_limit, usual_step
from .._data.stretches import stretches
from .._data.tracks import Tracks, centered
from .._data.wording import speed_unit
from .._display import Result
from .._errors import InputError, listing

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
_FRAMES, _LEAST_STRETCHES = 24, 40
_MOST_STRETCHES, _FOLDS, _RIDGE = 4000, 4, 30.0
_QUANTILES = (0.1, 0.5, 0.9)


class WeightedValues(NamedTuple):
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
        classifier_yardstick: The same for the first half of the real recordings against the second.
    """

    table: pd.DataFrame
    real: Mapping[str, WeightedValues]
    simulated: Mapping[str, WeightedValues]
    notes: tuple[str, ...]
    classifier_accuracy: float = np.nan
    classifier_yardstick: float = np.nan

    def _summary(self) -> tuple[str, pd.DataFrame]:
        headline = "Simulated against real: a distance of 0 is a match"
        if np.isfinite(self.classifier_accuracy):
            headline += f". A classifier is right {self.classifier_accuracy:.0%} of the time"
        if np.isfinite(self.classifier_yardstick):
            headline += f", and {self.classifier_yardstick:.0%} between the real halves"
        return headline, self.table


def resemblance(real: Tracks, simulated: Tracks, *, arena: Arena | None = None) -> Resemblance:
    """Compare the distributions of six statistics, leaving out those that the tracks cannot give.

    They are the speed, the duration of whole bouts of any state, the turn over each left or right
    bout, the distance to the wall of `arena`, the distance to the nearest neighbour, and alignment:
    the cosine of the angle between the two headings. A resting animal's heading is noise, so
    alignment counts only while both are faster than half of `label_bursts`' default `min_gain`.

    Positions are enough. If either side has no speed, or has `displacements`, both get their speed
    and heading from `kinematics`.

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
    real, simulated = map(centered, _with_like_speeds(real, simulated))
    least_speed = _least_speed(real)
    samples = [_statistics(tracks, arena, least_speed) for tracks in (real, simulated)]
    real_halves = _halves(real)
    halves = [_statistics(half, arena, least_speed) for half in real_halves]
    length, time = real.length_unit or "length units", real.time_unit or "time units"
    units = (speed_unit(real.length_unit, real.time_unit), time, "rad", length, length, "")
    rows, notes = {}, []
    for name, unit in zip(_NEEDS, units, strict=True):
        if not all(name in sample for sample in samples):
            side = "simulated" if name in samples[0] else "real"
            notes.append(f"{name} is left out: it needs {_NEEDS[name]} in the {side} tracks.")
            continue
        seen, made = (sample[name] for sample in samples)
        mean, made_mean = (np.average(s.values, weights=s.weights) for s in (seen, made))
        sd = np.sqrt(np.average((seen.values - mean) ** 2, weights=seen.weights))
        sd, apart = sd if sd > 1e-12 * abs(mean) else np.nan, _apart(seen, made)
        parts = [half[name] for half in halves if name in half]
        yardstick = _apart(*parts) / sd if len(parts) == 2 else np.nan
        rows[name] = (unit, mean, made_mean, apart, apart / sd, yardstick)
    if not rows:
        raise InputError("These tracks give nothing to compare. " + " ".join(notes))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="statistic"), _COLUMNS)
    seen, made = ({name: sample[name] for name in rows} for sample in samples)
    accuracy = _classifier_accuracy(real, simulated, arena)
    of_halves = (
        _classifier_accuracy(real_halves[0], real_halves[1], arena) if real_halves else np.nan
    )
    return Resemblance(table, seen, made, tuple(notes), accuracy, of_halves)


def _with_like_speeds(*both: Tracks) -> tuple[Tracks, ...]:
    """Where one side has no speed, or only that of single rows, both get theirs from positions."""
    is_planar = all({"x", "y"} <= set(t.variables) - set(t.levels) for t in both)
    if not is_planar or all(
        "speed" in t.variables and not has_displacements(t.recordings, t.variables) for t in both
    ):
        return both
    return tuple(map(kinematics, both))


def _apart(one: WeightedValues, other: WeightedValues) -> float:
    return scipy.stats.wasserstein_distance(one.values, other.values, one.weights, other.weights)


def _halves(tracks: Tracks) -> list[Tracks]:
    """The first half of each recording, and the second."""
    long = [recording for recording in tracks.recordings if len(recording.time) > 3]
    middles = [len(recording.time) // 2 for recording in long]
    cuts = [slice(middle) for middle in middles], [slice(middle, None) for middle in middles]
    halves = (
        tuple(r.take(cut) for r, cut in zip(long, half_cuts, strict=True)) for half_cuts in cuts
    )
    return [tracks.replace(recordings=half) for half in halves if half]


def _least_speed(tracks: Tracks) -> float:
    if "speed" not in tracks.variables:
        return 0.0
    grids = [(r, r.variables["speed"]) for r in tracks.recordings]
    lines = [stretches(r, np.isfinite(grid), tracks.exact_times, None) for r, grid in grids]
    speeds = [line.take(grid) for line, (_, grid) in zip(lines, grids, strict=True)]
    return default_gain(lines, speeds) / 2 if any(map(len, speeds)) else 0.0


def _statistics(
    tracks: Tracks, arena: Arena | None, least_speed: float
) -> dict[str, WeightedValues]:
    bouts = tracks.bouts()
    measured: dict[str, list] = {name: [] for name in _NEEDS}
    measured["bout_duration"].append((bouts["duration"].to_numpy()[bouts["complete"]], 1.0))
    for recording in tracks.recordings:
        recording = filled(recording, tracks.levels) if tracks.exact_times else recording
        for name, values, weights in _measures(tracks, recording, arena, least_speed):
            measured[name].append((values, weights))
    samples = {}
    for name, parts in measured.items():
        flat = [[array.ravel() for array in np.broadcast_arrays(*part)] for part in parts]
        values, weights = np.concatenate([np.empty((2, 0)), *flat], axis=1)
        keep = np.isfinite(values) & (weights > 0)
        if keep.any():
            samples[name] = WeightedValues(values[keep], weights[keep])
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


class _Stretches(NamedTuple):
    """They are in the order of time. A neighbour is the nearest animal as the stretch begins."""

    focal: Float[np.ndarray, "n frames axes"]
    neighbor: Float[np.ndarray, "n frames axes"]


def _resampled(recording: Recording, axes: list[str], step: float, longest: float) -> np.ndarray:
    """Positions at even times, as time × animals × axes. They are NaN within a hole."""
    time, places = recording.time, np.stack([recording.variables[a] for a in axes], axis=-1)
    count = min(int((time[-1] - time[0]) / step + 1.001), 20 * len(time))
    times = time[0] + step * np.arange(count)
    before = (np.searchsorted(time, times + 1e-3 * step) - 1).clip(0, len(time) - 2)
    gap = np.diff(time)[before]
    share = ((times - time[before]) / np.where(gap > 0, gap, 1))[:, None, None]
    between = np.where(gap > longest, np.nan, 1)[:, None, None] * share
    return np.where(
        share < 0.01, places[before], places[before] * (1 - share) + places[before + 1] * between
    )


def _cut(tracks: Tracks, axes: list[str], step: float) -> Iterator[_Stretches]:
    every = 1 + sum(r.state.size for r in tracks.recordings) // (_FRAMES * _MOST_STRETCHES)
    for recording in (r for r in tracks.recordings if len(r.time) > _FRAMES):
        recording = filled(recording, tracks.levels) if tracks.exact_times else recording
        places = _resampled(recording, axes, step, gap_limit(recording, tracks.exact_times, None))
        for first in range(0, len(places) - _FRAMES + 1, _FRAMES * every):
            paths = places[first : first + _FRAMES].swapaxes(0, 1)
            paths = paths[np.isfinite(paths).all(axis=(1, 2))]
            if len(paths) > 1:
                _, nearest = scipy.spatial.KDTree(paths[:, 0]).query(paths[:, 0], k=2)
                yield _Stretches(paths, paths[np.asarray(nearest)[:, 1]])
            else:
                yield _Stretches(paths, np.nan * paths)


def _all_stretches(tracks: Tracks, axes: list[str], step: float) -> _Stretches:
    nothing = np.empty((0, _FRAMES, len(axes)))
    pieces = zip((nothing, nothing), *_cut(tracks, axes, step), strict=True)
    return _Stretches(*map(np.concatenate, pieces))


def _jitter(paths: np.ndarray) -> np.ndarray:
    """The jitter across the direction of travel and along it, from third differences."""
    rough, stride = np.diff(paths, 3, axis=1), paths[:, 3:] - paths[:, :-3]
    along = _length(rough) * np.abs(_cosine(rough, stride))
    across, is_moving = np.sqrt(np.abs(_length(rough) ** 2 - along**2)), _length(stride)
    return np.median(np.stack([across, along])[:, is_moving >= np.median(is_moving)], axis=1)


def _as_noisy(made: _Stretches, jitter: np.ndarray) -> _Stretches:
    """Add the tracking noise that raises their jitter to this: any way, then lengthwise."""
    paths, random = np.stack(made), np.random.default_rng(0)
    ahead = np.gradient(paths, axis=2)
    ahead /= np.maximum(_length(ahead), 1e-300)[..., None]
    kinds = random.normal(size=paths.shape), ahead * random.normal(size=(*paths.shape[:-1], 1))
    for kind in range(paths.shape[-1] == 1, 2):
        low, high = 0.0, jitter[kind]
        for _ in range(12):
            middle = (low + high) / 2
            is_rougher = _jitter(paths[0] + middle * kinds[kind][0])[kind] > jitter[kind]
            low, high = (low, middle) if is_rougher else (middle, high)
        paths = paths + low * kinds[kind]
    return _Stretches(*paths)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _cosine(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return (one * other).sum(axis=-1) / np.maximum(_length(one) * _length(other), 1e-300)


def _features(stretches: _Stretches, arena: Arena | None) -> np.ndarray:
    """None of them depends on where the origin is or on which way the axes point."""
    focal, neighbor = stretches
    steps, strides = np.diff(focal, axis=1), focal[:, 3:] - focal[:, :-3]
    speeds, travel = _length(strides), focal[:, -1] - focal[:, 0]
    turns = _cosine(strides[:, 3:], strides[:, :-3])
    each = speeds, speeds[:, 3:] - speeds[:, :-3], _length(np.diff(steps, axis=1)), turns
    features = [row for values in each for row in np.quantile(values, _QUANTILES, axis=1)]
    features.append(_length(travel) / np.maximum(_length(steps).sum(axis=1), 1e-300))
    if arena is not None and focal.shape[-1] > 1:
        features.append(wall_depth(arena, focal[:, 0, 0], focal[:, 0, 1]))
    apart, its_travel = _length(neighbor - focal), neighbor[:, -1] - neighbor[:, 0]
    features += [apart[:, 0], apart[:, -1] - apart[:, 0], _length(its_travel)]
    return np.stack([*features, _cosine(travel, its_travel)], axis=1)


def _design(features: np.ndarray) -> np.ndarray:
    """Each feature's normal score and all their products. A missing one counts as the median."""
    ranks = scipy.stats.rankdata(features, axis=0, nan_policy="omit")
    scores = np.nan_to_num(scipy.special.ndtri(ranks / (np.isfinite(ranks).sum(axis=0) + 1)))
    pairs = itertools.combinations_with_replacement(scores.T, 2)
    return np.column_stack([10 + 0 * scores[:, 0], 3 * scores, *(a * b for a, b in pairs)])


def _trained(design: np.ndarray, is_real: np.ndarray) -> np.ndarray:
    """Logistic regression with a ridge, in which the two kinds weigh the same."""
    counts = np.where(is_real, is_real.sum(), (~is_real).sum())
    weights, coef = counts.min() / counts, np.zeros(design.shape[1])
    for _ in range(12):
        probability = scipy.special.expit(design @ coef)
        gradient = design.T @ (weights * (is_real - probability)) - _RIDGE * coef
        information = (design.T * weights * probability * (1 - probability)) @ design
        coef += np.linalg.solve(information + _RIDGE * np.eye(len(coef)), gradient)
    return coef


def _classifier_accuracy(real: Tracks, simulated: Tracks, arena: Arena | None) -> float:
    """Test on each quarter of the time, after training on the rest. NaN for too few stretches."""
    axes = [axis for axis in "xyz" if axis in real.variables and axis in simulated.variables]
    recordings = [*real.recordings, *(() if simulated.exact_times else simulated.recordings)]
    step = np.fmax.reduce([np.nan, *(usual_step(recording) for recording in recordings)])
    if not axes or not step > 0:
        return np.nan
    seen, made = (_all_stretches(tracks, axes, float(step)) for tracks in (real, simulated))
    sizes = len(seen.focal), len(made.focal)
    if min(sizes) < _LEAST_STRETCHES:
        return np.nan
    made = _as_noisy(made, _jitter(seen.focal))
    design = _design(np.concatenate([_features(each, arena) for each in (seen, made)]))
    is_real, is_right = np.arange(sum(sizes)) < sizes[0], np.zeros(sum(sizes), bool)
    folds = np.concatenate([np.arange(size) * _FOLDS // size for size in sizes])
    for tested in (folds == fold for fold in range(_FOLDS)):
        said_real = design[tested] @ _trained(design[~tested], is_real[~tested]) > 0
        is_right[tested] = said_real == is_real[tested]
    return float(is_right[is_real].mean() + is_right[~is_real].mean()) / 2
