"""What the readers of tracks share: one position from many keypoints, a clock, and `Tracks`."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.tracks import Tracks
from .._errors import InputError, listing, unknown
from . import stamps
from .keypoints import center_of
from .source import Source
from .tables import cells
from .tables.headers import key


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
    """The chosen keypoints, with NaN for a point that is incomplete or doubtful."""
    points = points.take(chosen, axis=-2).astype(float, copy=False)
    seen = np.logical_and.reduce([np.isfinite(axis) for axis in np.moveaxis(points, -1, 0)])
    if threshold := source.options.min_confidence:
        if confidence is None or not np.isfinite(confidence).any():
            raise InputError("It holds no confidence values, so leave out min_confidence=.")
        doubtful = seen & (confidence[..., chosen] < threshold)
        if doubtful.any():
            source.notes.warn(
                f"{doubtful.sum():,} of {seen.sum():,} points have a confidence below "
                f"{threshold:g} and were dropped."
            )
        seen &= ~doubtful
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
    """x, y and perhaps z from `points`, whose last axes are keypoints × coordinates.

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
                mean[cells_of_one] = center_of(flat.take(cells_of_one, axis=0))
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
    """The cells of each, in the order of time."""
    if rows is None:
        return list(np.arange(cells).reshape(frames, -1).T)
    groups = rows.groupby(["recording", "animal"], sort=False, dropna=False).indices.values()
    time = rows["time"].to_numpy()
    return [np.asarray(group)[np.argsort(time[group], kind="stable")] for group in groups]


def frame_times(
    source: Source, frames: np.ndarray, stated: float | None = None
) -> tuple[np.ndarray, str]:
    """The times of frames, and their unit. The user's frame rate wins over the file's."""
    fps = source.options.fps
    if fps and stated and abs(fps / stated - 1) > 1e-3:
        source.notes.add(f"it states {stated:g} frames a second, but fps={fps:g} was used.")
    if rate := fps or stated:
        return frames / rate, "s"
    source.notes.lacks_frame_rate()
    return frames.astype(np.float64), "frames"


def stamped_times(
    source: Source, frames: np.ndarray, seconds: np.ndarray
) -> tuple[np.ndarray, str]:
    """The times of frames that carry stamps.

    A steady rate replaces stamps that round it to 2 or 3 decimals. Uneven stamps are kept.
    """
    rate = stamps.steady_rate(frames, seconds)
    if rate and not source.options.fps:
        frames = frames + stamps.lead(frames, seconds, rate)
        if np.nanmax(np.abs(frames / rate - seconds)) > 1e-4:
            source.notes.add(f"its times are rounded, so {rate:g} frames a second replace them.")
    if rate or source.options.fps or not np.isfinite(seconds).all():
        return frame_times(source, frames, rate)
    return seconds, "s"


def note_cut_rate(source: Source, rate: float | None, tracker: str) -> None:
    """Warn of a rate that is what remains of 29.97 or its kin without the decimals."""
    if rate in (23, 29, 59, 119) and not source.options.fps:
        true = f"{(rate + 1) / 1.001:.3f}"
        source.notes.warn(
            f"its rate of {rate:g} frames a second was used, but {tracker} may have cut {true} to "
            f"a whole number. Look at the video, and give fps={true} or fps={rate:g}."
        )


def from_grid(
    source: Source,
    clock: tuple[np.ndarray, str],
    animals: Sequence[str] | None,
    variables: Mapping[str, Any],
    **attributes: Any,
) -> Tracks:
    """One recording from arrays of frames × animals."""
    names = None if animals is None else [cells.name(name) for name in animals]
    tracks = Tracks.from_arrays(clock[0], animals=names, recording=source.name, **variables)
    return tracks.replace(time_unit=clock[1], **attributes)


def from_rows(
    source: Source, clock: tuple[np.ndarray, str], columns: Mapping[str, object], **attributes: Any
) -> Tracks:
    """Recordings from the columns of a long table."""
    table = pd.DataFrame({"recording": source.name, "time": clock[0], **columns})
    return Tracks.from_dataframe(table).replace(time_unit=clock[1], **attributes)


IMAGE = {"length_unit": "px", "y_up": False}
