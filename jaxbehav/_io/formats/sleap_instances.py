"""From SLEAP's instances, as projects and CSV files list them, to a recording for each video."""

import collections
import dataclasses
from pathlib import PureWindowsPath

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import positions
from ..source import Source


@dataclasses.dataclass(frozen=True)
class Instances:
    """Poses, each of one animal in one frame.

    Attributes:
        video: For each instance, its video's place in `paths`.
        track: Its track's name, or "" for none.
        by_hand: Whether a person placed it.
        points: Instances × nodes × 2.
        rates: The frame rate of each video, if all are stated.
    """

    video: np.ndarray
    frame: np.ndarray
    track: np.ndarray
    by_hand: np.ndarray
    points: np.ndarray
    scores: np.ndarray
    nodes: list[str]
    paths: list[str]
    rates: list[float] | None = None


def as_tracks(source: Source, instances: Instances) -> Tracks:
    rows = pd.DataFrame(
        {name: getattr(instances, name) for name in ("video", "frame", "track", "by_hand")}
    )
    names = recording_names(source, instances.paths)
    rows["seen"] = np.asarray(np.isfinite(instances.points).any(axis=(1, 2)))
    rows = _identified(source, rows, names)
    rows = _without_doubles(source, _proofread(source, rows))
    rows = rows.sort_values("video", kind="stable")
    kept = rows.index.to_numpy()
    video, frames = instances.video[kept], instances.frame[kept]
    whose = pd.DataFrame({"recording": video, "animal": rows["track"].to_numpy(), "time": frames})
    found = positions.one_position(
        source, instances.points[kept], instances.scores[kept], instances.nodes, rows=whose
    )
    times, unit = np.empty(len(kept)), ""
    for own in pd.Series(video).groupby(video).indices.values():
        rate = instances.rates[video[own[0]]] if instances.rates else None
        times[own], unit = positions.frame_times(source, frames[own], rate)
    columns = {"recording": names[video], "animal": rows["track"].to_numpy(), **found}
    return positions.from_rows(source, (times, unit), columns, **positions.IMAGE)


def recording_names(source: Source, paths: list[str]) -> np.ndarray:
    """The file's name for one video, and otherwise as much of each path as tells them apart."""
    if len(paths) == 1:
        return np.array([source.name], dtype=object)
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
    return np.array(names, dtype=object)


def _identified(source: Source, rows: pd.DataFrame, names: np.ndarray) -> pd.DataFrame:
    """The instances whose animal is known: by their track, or as the only one in their video."""
    loose = rows["track"] == ""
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
        source.notes.add(
            f"the videos {listing(names[crowded['video'].unique()])} have several instances in a "
            "frame and no tracks, and were dropped. Run tracking on them in SLEAP.",
            loud=True,
        )
    if count := (loose & ~untracked & rows["seen"]).sum():
        source.notes.add(f"{count:,} instances have no track and were dropped.", loud=True)
    rows = rows.assign(track=rows["track"].mask(untracked, "0"))
    return rows.loc[~mixed & (untracked | ~loose)]


def _proofread(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    """Without the predictions that a person has corrected."""
    if not rows["by_hand"].any():
        return rows
    corrected = rows.groupby(["video", "frame", "track"])["by_hand"].transform("any")
    replaced = corrected & ~rows["by_hand"]
    if count := replaced.sum():
        source.notes.add(f"{count:,} predicted instances gave way to those that a person placed.")
    return rows.loc[~replaced]


def _without_doubles(source: Source, rows: pd.DataFrame) -> pd.DataFrame:
    double = rows.duplicated(["video", "frame", "track"], keep=False)
    if not double.any():
        return rows
    first = rows.loc[double].iloc[0]
    where = f"the track {first['track']!r} has several instances in frame {first['frame']:.0f}"
    # In a table, they may as well belong to videos that it does not name.
    if source.kind == "table" or double.all():
        raise InputError(
            f"In it, {where}. Delete the extra ones in SLEAP. If they are from several videos, "
            "export each on its own, or read the .slp project."
        )
    source.notes.add(
        f"{where}. All {double.sum():,} such instances were dropped; keep one of each in SLEAP.",
        loud=True,
    )
    return rows.loc[~double]
