"""From SLEAP's instances, as projects and CSV files list them, to a recording for each video."""

import collections
from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import positions
from ..source import Source


class Video(NamedTuple):
    """What is stated of a video. Its length is in frames."""

    path: str
    rate: float | None = None
    length: float = np.nan


class Instances(NamedTuple):
    """Poses, each of one animal in one frame.

    Attributes:
        rows: The video's number, the frame, the animal or "", and whether it was placed by_hand.
        points: Instances × nodes × axes.
        videos: Those that have instances, by number.
    """

    rows: pd.DataFrame
    points: np.ndarray
    scores: np.ndarray
    nodes: list[str]
    videos: Mapping[int, Video]


def as_tracks(source: Source, instances: Instances) -> Tracks:
    rows, points, scores, nodes, videos = instances
    names = recording_names(source, videos)
    seen = np.asarray(np.isfinite(points).any(axis=(1, 2)))
    rows = _identified(source, rows.assign(seen=seen), names)
    if count := (replaced := are_corrected(rows, "frame")).sum():
        source.notes.add(f"{count:,} predicted instances gave way to those that a person placed.")
        rows = rows.loc[~replaced]
    rows = _without_doubles(source, rows).sort_values("video", kind="stable")
    kept = rows.index.to_numpy()
    whose = rows.rename(columns={"video": "recording", "frame": "time"})
    position = positions.one_position(source, points[kept], scores[kept], nodes, rows=whose)
    clock = video_times(source, videos, rows["video"], rows["frame"].to_numpy())
    columns = {"recording": rows["video"].map(names), "animal": rows["animal"], **position}
    return positions.from_rows(source, clock, columns, **positions.IMAGE)


def video_times(
    source: Source, videos: Mapping[int, Video], video: pd.Series, frames: np.ndarray
) -> tuple[np.ndarray, str]:
    """The times of frames, each at the rate of its video if all the videos state one."""
    times, unit = np.empty(frames.shape), ""
    all_stated = all(stated.rate for stated in videos.values())
    for rows in video.groupby(video).indices.values():
        rate = videos[video.iloc[rows[0]]].rate if all_stated else None
        times[rows], unit = positions.frame_times(source, frames[rows], rate)
    return times, unit


def recording_names(source: Source, videos: Mapping[int, Video]) -> dict[int, str]:
    """The file's name for one video, and otherwise as much of each path as tells them apart."""
    if len(videos) == 1:
        return dict.fromkeys(videos, source.name)
    paths = [video.path for video in videos.values()]
    stems = [PureWindowsPath(path).stem for path in paths]
    stem_count, path_count = collections.Counter(stems), collections.Counter(paths)
    names = []
    for number, (stem, path) in enumerate(zip(stems, paths, strict=True)):
        if path.isdecimal():
            names.append(f"{source.name}/{path}")
        elif stem and stem_count[stem] == 1:
            names.append(stem)
        else:
            names.append(path if stem and path_count[path] == 1 else f"{source.name}/video{number}")
    return dict(zip(videos, names, strict=True))


def are_corrected(rows: pd.DataFrame, what: str) -> pd.Series:
    """The predictions for which a person gave the same frame, or state, of the same animal."""
    if not rows["by_hand"].any():
        return rows["by_hand"]
    return rows.groupby(["video", "animal", what])["by_hand"].transform("any") & ~rows["by_hand"]


def _identified(source: Source, rows: pd.DataFrame, names: dict[int, str]) -> pd.DataFrame:
    """The instances whose animal is known: by their track, or as the only one in their video."""
    loose = rows["animal"] == ""
    if not loose.any():
        return rows
    untracked = ~rows["video"].isin(rows.loc[~loose, "video"])
    crowded = rows.loc[untracked & rows.duplicated(["video", "frame", "by_hand"])]
    mixed = rows["video"].isin(crowded["video"])
    if mixed.all():
        raise InputError(
            f"It has several instances in frame {crowded['frame'].iloc[0]:.0f} and no tracks, so "
            "the animals cannot be told apart. Run tracking in SLEAP, and save or export again."
        )
    if mixed.any():
        source.notes.warn(
            f"the videos {listing(crowded['video'].map(names).unique())} have several instances in "
            "a frame and no tracks, and were dropped. Run tracking on them in SLEAP."
        )
    if count := (loose & ~untracked & rows["seen"]).sum():
        source.notes.warn(f"{count:,} instances have no track and were dropped.")
    rows = rows.assign(animal=rows["animal"].mask(untracked, "0"))
    return rows.loc[~mixed & (untracked | ~loose)]


def _without_doubles(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    double = rows.duplicated(["video", "frame", "animal"], keep=False)
    if not double.any():
        return rows
    first = rows.loc[double].iloc[0]
    where = f"the track {first['animal']!r} has several instances in frame {first['frame']:.0f}"
    # In a table, they may as well belong to videos that it does not name.
    if source.kind == "table" or double.all():
        raise InputError(
            f"In it, {where}. Delete the extra ones in SLEAP. If they are from several videos, "
            "export each on its own, or read the .slp project."
        )
    source.notes.warn(
        f"{where}. All {double.sum():,} such instances were dropped; keep one of each in SLEAP."
    )
    return rows.loc[~double]
