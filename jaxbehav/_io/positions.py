"""From a tracker's keypoints to one position for each animal, and then to `Tracks`.

The mean of the keypoints must not jump when one drops out or comes back. So a lost keypoint is
carried along by the least-squares rigid motion of the others.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.tracks import Tracks
from .._errors import InputError, listing, unknown
from .source import Source
from .tables import cells
from .tables.headers import key

IMAGE = {"length_unit": "px", "y_up": False}

_FRAMES_EASED = 10
_POINTS_AT_ONCE = 50_000


def chosen_keypoints(source: Source, names: Sequence[str], default: str | None = None) -> list[int]:
    """The keypoints to average: those asked for, or the tracker's own centre, or all of them."""
    asked = source.options.keypoint
    if len(names) > 1:
        source.notes.add(f"its keypoints are {listing(names, 30)}.")
    if asked is None or (asked == "centroid" and asked not in [key(name) for name in names]):
        return list(range(len(names))) if default is None else [list(names).index(default)]
    wanted = [str(name) for name in asked] if isinstance(asked, list | tuple) else [str(asked)]
    return [_place(name, names) for name in wanted or [""]]


def _place(name: str, names: Sequence[str]) -> int:
    keys = [key(known) for known in names]
    if key(name) not in keys:
        raise InputError(unknown("keypoint", name, names))
    return list(names).index(name) if name in names else keys.index(key(name))


def _confident(
    source: Source, points: np.ndarray, confidence: np.ndarray | None, chosen: list[int]
) -> np.ndarray:
    """The chosen keypoints, with NaN for a point that is incomplete or of low confidence."""
    points = points.take(chosen, axis=-2).astype(float, copy=False)
    seen = np.logical_and.reduce([np.isfinite(axis) for axis in np.moveaxis(points, -1, 0)])
    if threshold := source.options.min_confidence:
        if confidence is None or not np.isfinite(confidence).any():
            raise InputError("It holds no confidence values, so leave out min_confidence=.")
        uncertain = seen & (confidence[..., chosen] < threshold)
        if uncertain.any():
            source.notes.warn(
                f"{uncertain.sum():,} of {seen.sum():,} points have a confidence below "
                f"{threshold:g} and were dropped."
            )
        seen &= ~uncertain
    points[~seen] = np.nan
    return points


def one_position(
    source: Source,
    points: np.ndarray,
    confidence: np.ndarray | None = None,
    keypoints: Sequence[str] = ("centroid",),
    default: str | None = None,
    rows: pd.DataFrame | None = None,
) -> dict[str, np.ndarray]:
    """Take x, y and perhaps z from `points`, whose last axes are keypoints × coordinates.

    The first axes are frames × animals. Or there is one, and `rows` has the recording, animal and
    time along it. The keypoints that are to be kept come with the position.
    """
    if points.shape[-2] != len(keypoints) or points.shape[-1] not in (2, 3) or not points.size:
        raise InputError(
            f"Expected 2 or 3 coordinates for {len(keypoints)} keypoint(s) in at least one frame, "
            f"but the positions have the shape {points.shape}."
        )
    chosen = chosen_keypoints(source, keypoints, default)
    if points.shape[-1] == 3 and np.isnan(points[..., chosen, 2]).all():
        points = points[..., :2]
    kept, axes = {}, "xyz"[: points.shape[-1]]
    if names := [str(name) for name in source.options.keep_keypoints]:
        parts = _confident(source, points, confidence, [_place(name, keypoints) for name in names])
        for (i, name), (j, axis) in itertools.product(enumerate(names), enumerate(axes)):
            kept[f"{name}_{axis}"] = parts[..., i, j]
    points = _confident(source, points, confidence, chosen)
    if len(chosen) > 1:
        position = _mean(source, points, rows)
    else:
        position = points[..., 0, :]
        if len(keypoints) > 1:
            source.notes.add(f"the position is that of {keypoints[chosen[0]]!r}.")
    if (lost := np.isnan(position[..., 0])).any():
        source.notes.add(f"{lost.sum():,} of {lost.size:,} positions are missing.")
    return {axis: position[..., index] for index, axis in enumerate(axes)} | kept


def _mean(source: Source, points: np.ndarray, rows: pd.DataFrame | None) -> np.ndarray:
    """The mean of all the keypoints, whether or not each was seen."""
    source.notes.add(f"the position is the mean of {points.shape[-2]} keypoints.")
    flat = points.reshape(-1, *points.shape[-2:])
    with np.errstate(all="ignore"):
        mean = np.einsum("nka->na", flat) / flat.shape[1]
        partial = np.isnan(mean[:, 0]) & ~np.isnan(flat[..., 0]).all(axis=1)
        for cells_of_one in _each_animal(len(points), len(flat), rows) if partial.any() else ():
            if partial[cells_of_one].any():
                mean[cells_of_one] = _center_of(flat.take(cells_of_one, axis=0))
    unplaced = partial & np.isnan(mean[:, 0])
    if placed := partial.sum() - unplaced.sum():
        source.notes.add(
            f"{placed:,} of {len(mean):,} positions lack some keypoints. Those that the animal has "
            "at other times were taken to move with the rest of its body."
        )
    if unplaced.any():
        source.notes.warn(
            f"{unplaced.sum():,} of {len(mean):,} positions were dropped, as too few keypoints "
            "were seen to place the body. To keep them, choose a keypoint= that is always seen."
        )
    return mean.reshape(*points.shape[:-2], -1)


def _each_animal(frames: int, cells: int, rows: pd.DataFrame | None) -> list[np.ndarray]:
    """List the cells of each animal, in the order of time."""
    if rows is None:
        return list(np.arange(cells).reshape(frames, -1).T)
    groups = rows.groupby(["recording", "animal"], sort=False, dropna=False).indices.values()
    time = rows["time"].to_numpy()
    return [np.asarray(group)[np.argsort(time[group], kind="stable")] for group in groups]


def from_grid(
    source: Source,
    clock: tuple[np.ndarray, str],
    animals: Sequence[str] | None,
    variables: Mapping[str, Any],
    **attributes: Any,
) -> Tracks:
    """Make one recording from arrays of frames × animals."""
    names = None if animals is None else [cells.name(name) for name in animals]
    tracks = Tracks.from_arrays(clock[0], animals=names, recording=source.name, **variables)
    return tracks.replace(time_unit=clock[1], **attributes)


def from_rows(
    source: Source, clock: tuple[np.ndarray, str], columns: Mapping[str, object], **attributes: Any
) -> Tracks:
    """Make recordings from the columns of a long table."""
    table = pd.DataFrame({"recording": source.name, "time": clock[0], **columns})
    return Tracks.from_dataframe(table).replace(time_unit=clock[1], **attributes)


def _center_of(points: np.ndarray) -> np.ndarray:
    """Average the keypoints in each frame, from frames × keypoints × axes.

    Of later frames it reads only the shape of the body when a keypoint is first seen.
    """
    seen = ~np.isnan(points[..., 0])
    if not (ever := seen.any(axis=0)).all():
        points, seen = points.compress(ever, axis=1), seen.compress(ever, axis=1)
    center = np.einsum("fka->fa", _completed(points, seen)) / seen.shape[1]
    # The posture may have changed unseen, and all that change would fall in one frame.
    changes = 1 + np.unique(np.flatnonzero(seen[1:] != seen[:-1]) // seen.shape[1])
    expected = _carried(center[changes - 1], points[changes - 1], points[changes])
    leaps = np.zeros_like(center)
    leaps[changes] = np.nan_to_num(center[changes] - expected)
    left = 1 - np.arange(1, _FRAMES_EASED) / _FRAMES_EASED
    return center - np.column_stack([np.convolve(axis, left)[: len(center)] for axis in leaps.T])


def extent_of(points: np.ndarray) -> np.ndarray:
    """The size of each pose along its longer axis."""
    return (np.fmax.reduce(points, axis=-2) - np.fmin.reduce(points, axis=-2)).max(axis=-1)


def _completed(points: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Place each keypoint in every frame. While it is lost, the others carry it along."""
    last = np.where(seen, np.arange(len(seen))[:, None], np.argmax(seen, axis=0))
    last, completed = np.maximum.accumulate(last), points.copy()
    lost = np.flatnonzero(~seen & (seen.sum(axis=1, keepdims=True) >= 2))
    for some in np.array_split(lost, 1 + len(lost) * seen.shape[1] // _POINTS_AT_ONCE):
        now, part = np.divmod(some, seen.shape[1])
        then = last[now, part]
        completed[now, part] = _carried(points[then, part], points[then], points[now])
    return completed


def _carried(place: np.ndarray, then: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Move and turn a place on the body in x and y, as the keypoints did from then to now.

    It is NaN unless two were seen both then and now, as one cannot show a turn.
    """
    both = ~np.isnan(then + now)
    count = np.einsum("nk->n", both[..., 0], dtype=float)[:, None]
    then, now = np.where(both, then, 0.0), np.where(both, now, 0.0)
    start, end = (np.einsum("nka->na", points) / count for points in (then, now))
    before = _in_plane(then) - _in_plane(start)[:, None]
    after = (_in_plane(now) - _in_plane(end)[:, None]) * both[..., 0]
    turn = np.angle(np.einsum("nk,nk->n", after, before.conj()))
    arm = place - start
    turned = _in_plane(arm) * np.exp(1j * turn)
    arm[:, 0], arm[:, 1] = turned.real, turned.imag
    return np.where(count >= 2, end + arm, np.nan)


def _in_plane(points: np.ndarray) -> np.ndarray:
    """View x and y as one complex number."""
    return np.ascontiguousarray(points[..., :2]).view(complex)[..., 0]
