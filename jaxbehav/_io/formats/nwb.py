"""The poses of ndx-pose in an NWB file. pynwb follows links to other files, so h5py reads them."""

import dataclasses
import itertools
import os
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import arrays, frame_rates, hdf5, limits, positions
from ..options import FRAME_UNITS, LENGTH_UNITS, SECONDS_IN
from ..positions import extent_of
from ..source import Source
from ..tables import cells
from ..tables.headers import OtherTable

if TYPE_CHECKING:
    import h5py


@dataclasses.dataclass(frozen=True)
class _Pose:
    """One animal's keypoints, in one view.

    Attributes:
        path: Its group in the file.
        scene: What the animals that were filmed together have in common.
        points: Times × keypoints × coordinates.
    """

    path: str
    animal: str
    scene: tuple[str, ...]
    keypoints: list[str]
    time: np.ndarray
    points: np.ndarray
    confidence: np.ndarray
    unit: str | None


def detect(source: Source) -> bool:
    return source.kind == "hdf5" and "nwb_version" in source.content.attrs


def read(source: Source) -> Tracks:
    if not detect(source):
        raise InputError("It is not an NWB file. Leave out format= to detect it.")
    groups = list(_estimates(source.content, set()))
    if not groups:
        raise OtherTable(
            "It is NWB without a PoseEstimation of ndx-pose. Export the positions as a table."
        )
    stored = sum(_size(series) for _, members in groups for series in members.values())
    limits.check_expansion(stored, source.path.stat().st_size)
    poses = [_pose(source, group, members) for group, members in groups]
    if len(units := {pose.unit for pose in poses}) > 1:
        raise InputError(f"Its poses mix the units {listing(sorted(map(str, units)))}. Use one.")
    table = pd.concat(
        _rows(source, name, scene) for name, scene in _scenes(source, _tracked(source, poses))
    )
    clock, unit = _clock(source, table.pop("time").to_numpy()), units.pop()
    columns = {str(name): column.to_numpy() for name, column in table.items()}
    y_up = False if unit == "px" else None
    return positions.from_rows(source, clock, columns, length_unit=unit, y_up=y_up)


def _estimates(group: Any, seen: set) -> Iterator[tuple["h5py.Group", dict[str, "h5py.Group"]]]:
    """The groups that hold keypoints, with those. The views below a pose in 3D are left out."""
    members = {name: member for name, member in hdf5.subgroups(group) if member not in seen}
    seen.update(members.values())
    series = {
        name: member
        for name, member in members.items()
        if arrays.text(hdf5.read_attribute(member, "neurodata_type")) == "PoseEstimationSeries"
    }
    if series:
        yield group, series
        return
    for member in members.values():
        yield from _estimates(member, seen)


def _size(series: "h5py.Group") -> int:
    return 8 * hdf5.member(*hdf5.resolve(series, "data")).size


def _numbers(group: "h5py.Group", name: str) -> np.ndarray:
    values = hdf5.read_array(*hdf5.resolve(group, name))
    return arrays.floats(values, f"{group.name}/{name}")


def _texts(group: "h5py.Group", name: str) -> list[str]:
    values = hdf5.read_array(*hdf5.resolve(group, name))
    return [] if values is None else arrays.texts(values)


def _series(series: "h5py.Group") -> tuple[np.ndarray, np.ndarray, str]:
    """A keypoint's times, its coordinates with the confidence as a last one, and their unit."""
    points, data = _numbers(series, "data"), hdf5.member(*hdf5.resolve(series, "data"))
    # DeepLabCut's code for a lost point survives the conversion.
    points[(points == -1).all(axis=1)] = np.nan
    scale = float(hdf5.read_attribute(data, "conversion", 1))
    points = points * scale + float(hdf5.read_attribute(data, "offset", 0))
    if "timestamps" in series:
        time = _numbers(series, "timestamps")
    else:
        start = _numbers(series, "starting_time").item()
        rate = arrays.frame_rate(hdf5.read_attribute(series["starting_time"], "rate"))
        time = start + np.arange(len(points)) / (rate or np.nan)
    if time.shape != points.shape[:1] or not (np.diff(time) > 0).all() or np.isnan(time).any():
        raise InputError(f"Its {series.name!r} lacks a rising time for each point. Correct that.")
    confidence = _numbers(series, "confidence") if "confidence" in series else time * np.nan
    unit = arrays.text(hdf5.read_attribute(data, "unit", "pixels")).lower()
    return time, np.column_stack([points, confidence]), unit


def _pose(source: Source, group: Any, members: dict[str, "h5py.Group"]) -> _Pose:
    times, series, units = zip(*map(_series, members.values()), strict=True)
    time = _shared_clock(list(times))
    width = series[0].shape[1]
    if time is None or len(set(units)) > 1 or any(s.shape[1] != width for s in series):
        raise InputError(
            f"The keypoints of its {group.name!r} differ in their clocks, units or axes. Write "
            "them alike, or read the tracker's own file."
        )
    limits.check_expansion(8 * len(time) * len(series) * width, source.path.stat().st_size)
    values = np.full((len(time), len(series), width), np.nan)
    for column, (stamped, keypoint) in enumerate(zip(times, series, strict=True)):
        values[_ticks(time, stamped), column] = keypoint
    animal, keypoints = _names(group, list(members))
    points, confidence, unit = values[..., :-1], values[..., -1], LENGTH_UNITS.get(units[0])
    return _Pose(group.name, animal, _scene(group), keypoints, time, points, confidence, unit)


def _shared_clock(times: list[np.ndarray]) -> np.ndarray | None:
    """The frames of which each series has some, since SLEAP leaves out what it did not see."""
    every = np.unique(np.concatenate(times))
    steps = [np.median(np.diff(time)) for time in times if len(time) > 1]
    if not steps:
        return every
    # A rate in single precision gives slightly other times than the stamps of the same frames.
    clock = every[np.diff(every, prepend=-np.inf) > 0.02 * min(steps)]
    return clock if np.median(np.diff(clock)) > 0.75 * min(steps) else None


def _ticks(clock: np.ndarray, time: np.ndarray) -> np.ndarray:
    return np.searchsorted(clock, time, side="right") - 1


def _names(group: Any, keypoints: list[str]) -> tuple[str, list[str]]:
    """The animal and its keypoints. DeepLabCut's converters put its name before each of them."""
    name = group.name.rpartition("/")[2]
    subject = "".join(_texts(group.file, "general/subject/subject_id"))
    prefix = os.path.commonprefix(keypoints).rpartition("_")[0]
    if prefix and prefix.lower() in " ".join([name, subject, *hdf5.link_targets(group)]).lower():
        return prefix, [keypoint.removeprefix(f"{prefix}_") for keypoint in keypoints]
    if name == "PoseEstimation" and subject:
        return subject, keypoints
    return name.removeprefix("track="), keypoints


def _scene(group: Any) -> tuple[str, ...]:
    folder, _, name = group.name.rpartition("/")
    links = hdf5.link_targets(group)
    videos = _texts(group, "original_videos") or [
        target for target in links if target.startswith("/acquisition/")
    ]
    cameras = [target for target in links if target.startswith("/general/devices/")]
    view = name if re.search(r"(Cam|View|(^|[\W_])(cam|view))(era)?(?![a-z])", name) else ""
    return folder, view, *(videos or cameras)


def _tracked(source: Source, poses: list[_Pose]) -> list[_Pose]:
    """SLEAP gathers the instances without a track as if they were one more animal."""
    tracked = {pose.scene for pose in poses if pose.animal != "untracked"}
    kept = [pose for pose in poses if pose.animal != "untracked" or pose.scene not in tracked]
    if len(kept) < len(poses):
        source.notes.warn("the instances that have no track were dropped.")
    return kept


def _scenes(source: Source, poses: list[_Pose]) -> list[tuple[str, list[_Pose]]]:
    """The recordings. Animals are neighbours if they share a module, a video and a clock."""
    by_scene: dict[tuple[str, ...], list[_Pose]] = {}
    for pose in poses:
        by_scene.setdefault(pose.scene, []).append(pose)
    scenes = []
    for scene in by_scene.values():
        together = _shared_clock([pose.time for pose in scene]) is not None
        scenes += [scene] if together else [[pose] for pose in scene]
    if len(scenes) == 1:
        return [(source.name, scenes[0])]
    paths = [scene[0].path for scene in scenes]
    modules = [path.rpartition("/")[0] for path in paths]
    paths = modules if len(set(modules)) == len(scenes) else paths
    names = [f"{source.name}/{path.split('/', 2)[-1]}" for path in paths]
    source.notes.warn(
        f"its poses differ in module, video, camera or clock, so they are the recordings "
        f"{listing(names)}. If those are views of one scene, keep one with select(recordings=)."
    )
    return list(zip(names, scenes, strict=True))


def _rows(source: Source, recording: str, scene: list[_Pose]) -> pd.DataFrame:
    clock = _shared_clock([pose.time for pose in scene])
    assert clock is not None
    is_unique = len({pose.animal for pose in scene}) == len(scene)
    tables = []
    for pose in scene:
        variables = positions.one_position(
            source, pose.points[:, None], pose.confidence[:, None], pose.keypoints
        )
        animal = cells.name(pose.animal if is_unique else pose.path.rpartition("/")[2])
        about = {"recording": recording, "time": clock[_ticks(clock, pose.time)], "animal": animal}
        tables.append(pd.DataFrame(about | {name: v[:, 0] for name, v in variables.items()}))
    if source.options.points != "animals":
        _require_distinct(scene, tables)
    return pd.concat(tables)


def _require_distinct(scene: list[_Pose], tables: list[pd.DataFrame]) -> None:
    """A file may hold one animal twice, as raw and as filtered, or from two trackers."""
    estimates = [
        (pose, table.set_index("time")[["x", "y"]], pd.Series(extent_of(pose.points)).median())
        for pose, table in zip(scene, tables, strict=True)
        if "/track=" not in pose.path
    ]
    for (one, here, extent), (other, there, _) in itertools.combinations(estimates, 2):
        if (here - there).abs().max(axis=1).median() <= extent / 4:
            raise InputError(
                f"Its {one.path!r} and {other.path!r} lie on each other, like two estimates of "
                "one animal. Give points='animals', and keep one of them with select(animals=)."
            )


def _clock(source: Source, time: np.ndarray) -> tuple[np.ndarray, str]:
    """NWB's times are seconds, but converters that know no frame rate write the frames' numbers."""
    unit, steps = source.options.time_unit, np.diff(np.unique(time))
    if unit in SECONDS_IN:
        return time * SECONDS_IN[unit], "s"
    if unit in FRAME_UNITS or (not (time % 1).any() and (steps == 1).any()):
        return frame_rates.frame_times(source, time)
    if not steps.size:
        return time, "s"
    rough = np.median(steps)
    frames = np.r_[0, np.round(steps / rough).cumsum()][np.unique(time, return_inverse=True)[1]]
    rate = frame_rates.steady_rate(frames, time - time.min())
    frame_rates.note_cut_rate(source, rate, "its converter")
    if source.options.fps and rate:
        return frame_rates.frame_times(source, frames + time.min() * rate, rate)
    if source.options.fps:
        source.notes.warn("its times are uneven stamps, so fps= was not used.")
    return time, "s"
