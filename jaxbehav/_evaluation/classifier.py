"""How well short stretches of real track can be told from simulated ones."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import scipy.spatial
import scipy.special
from jaxtyping import Float

from .._data.arenas import Arena
from .._data.containment import wall_depth
from .._data.recording import Recording, filled, gap_limit, usual_step
from .._data.tracks import Tracks

FRAMES, LEAST_STRETCHES = 24, 40
_MOST_STRETCHES, _FOLDS, _RIDGE = 4000, 4, 30.0
_QUANTILES = (0.1, 0.5, 0.9)


class _Stretches(NamedTuple):
    """In the order of time. A neighbour is the nearest animal as the stretch begins."""

    own: Float[np.ndarray, "n frames axes"]
    neighbor: Float[np.ndarray, "n frames axes"]


def _resampled(recording: Recording, axes: list[str], step: float, longest: float) -> np.ndarray:
    """Positions at even times, as time × animals × axes. They are NaN within a hole."""
    time, found = recording.time, np.stack([recording.variables[a] for a in axes], axis=-1)
    count = min(int((time[-1] - time[0]) / step + 1.001), 20 * len(time))
    times = time[0] + step * np.arange(count)
    before = (np.searchsorted(time, times + 1e-3 * step) - 1).clip(0, len(time) - 2)
    gap = np.diff(time)[before]
    share = ((times - time[before]) / np.where(gap > 0, gap, 1))[:, None, None]
    between = np.where(gap > longest, np.nan, 1)[:, None, None] * share
    return np.where(
        share < 0.01, found[before], found[before] * (1 - share) + found[before + 1] * between
    )


def _cut(tracks: Tracks, axes: list[str], step: float) -> Iterator[_Stretches]:
    every = 1 + sum(r.state.size for r in tracks.recordings) // (FRAMES * _MOST_STRETCHES)
    for recording in (own for own in tracks.recordings if len(own.time) > FRAMES):
        recording = filled(recording, tracks.levels) if tracks.exact_times else recording
        places = _resampled(recording, axes, step, gap_limit(recording, tracks.exact_times, None))
        for first in range(0, len(places) - FRAMES + 1, FRAMES * every):
            paths = places[first : first + FRAMES].swapaxes(0, 1)
            paths = paths[np.isfinite(paths).all(axis=(1, 2))]
            if len(paths) > 1:
                _, nearest = scipy.spatial.KDTree(paths[:, 0]).query(paths[:, 0], k=2)
                yield _Stretches(paths, paths[np.asarray(nearest)[:, 1]])
            else:
                yield _Stretches(paths, np.nan * paths)


def _stretches(tracks: Tracks, axes: list[str], step: float) -> _Stretches:
    nothing = np.empty((0, FRAMES, len(axes)))
    found = zip((nothing, nothing), *_cut(tracks, axes, step), strict=True)
    return _Stretches(*map(np.concatenate, found))


def _jitter(paths: np.ndarray) -> np.ndarray:
    """Across the direction of travel and along it, from third differences while moving."""
    rough, stride = np.diff(paths, 3, axis=1), paths[:, 3:] - paths[:, :-3]
    along = _length(rough) * np.abs(_cosine(rough, stride))
    across, is_moving = np.sqrt(np.abs(_length(rough) ** 2 - along**2)), _length(stride)
    return np.median(np.stack([across, along])[:, is_moving >= np.median(is_moving)], axis=1)


def _as_noisy(made: _Stretches, jitter: np.ndarray) -> _Stretches:
    """With the tracking noise that raises their jitter to this: any way, then lengthwise."""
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
    own, neighbor = stretches
    steps, strides = np.diff(own, axis=1), own[:, 3:] - own[:, :-3]
    speeds, travel = _length(strides), own[:, -1] - own[:, 0]
    turns = _cosine(strides[:, 3:], strides[:, :-3])
    each = speeds, speeds[:, 3:] - speeds[:, :-3], _length(np.diff(steps, axis=1)), turns
    found = [row for values in each for row in np.quantile(values, _QUANTILES, axis=1)]
    found.append(_length(travel) / np.maximum(_length(steps).sum(axis=1), 1e-300))
    if arena is not None and own.shape[-1] > 1:
        found.append(wall_depth(arena, own[:, 0, 0], own[:, 0, 1]))
    apart, its_travel = _length(neighbor - own), neighbor[:, -1] - neighbor[:, 0]
    found += [apart[:, 0], apart[:, -1] - apart[:, 0], _length(its_travel)]
    return np.stack([*found, _cosine(travel, its_travel)], axis=1)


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
        chance = scipy.special.expit(design @ coef)
        slope = design.T @ (weights * (is_real - chance)) - _RIDGE * coef
        curvature = (design.T * weights * chance * (1 - chance)) @ design
        coef += np.linalg.solve(curvature + _RIDGE * np.eye(len(coef)), slope)
    return coef


def classifier_accuracy(real: Tracks, simulated: Tracks, arena: Arena | None) -> float:
    """On each quarter of the time, after training on the rest. NaN for too few stretches."""
    axes = [axis for axis in "xyz" if axis in real.variables and axis in simulated.variables]
    recordings = [*real.recordings, *(() if simulated.exact_times else simulated.recordings)]
    step = np.fmax.reduce([np.nan, *(usual_step(recording) for recording in recordings)])
    if not axes or not step > 0:
        return np.nan
    seen, made = (_stretches(tracks, axes, float(step)) for tracks in (real, simulated))
    sizes = len(seen.own), len(made.own)
    if min(sizes) < LEAST_STRETCHES:
        return np.nan
    made = _as_noisy(made, _jitter(seen.own))
    design = _design(np.concatenate([_features(own, arena) for own in (seen, made)]))
    is_real, is_right = np.arange(sum(sizes)) < sizes[0], np.zeros(sum(sizes), bool)
    folds = np.concatenate([np.arange(size) * _FOLDS // size for size in sizes])
    for tested in (folds == fold for fold in range(_FOLDS)):
        said_real = design[tested] @ _trained(design[~tested], is_real[~tested]) > 0
        is_right[tested] = said_real == is_real[tested]
    return float(is_right[is_real].mean() + is_right[~is_real].mean()) / 2
