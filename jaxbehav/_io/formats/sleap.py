"""SLEAP: analysis H5 in any order of axes, analysis CSV, and projects (.slp).

Projects and CSV files list instances, which the first part turns into a recording for each video.
A project is read through sleap-io, and the videos that it names are never opened. sleap-io's
`Labels` take ten times as long to give their points, so its tables are joined here.
"""

import collections
import json
import re
from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import arrays, frame_rates, hdf5, limits, positions
from ..options import AS_LABELS
from ..positions import extent_of
from ..source import Source
from ..tables import cells
from ..tables.headers import columns_by_key, key
from ..tables.table import Table

if TYPE_CHECKING:
    import h5py

_WANTED = ("frame", "track", "node", "xy")
_MATLAB = ("track", "xy", "node", "frame")
_UNTRANSPOSED = ("frame", "node", "xy", "track")
_VIDEO_COLUMNS = ("videopath", "video", "videoidx")

# The video, frame, track, identity and by_hand of each, and the nodes, points and scores.
_Detections = tuple[pd.DataFrame, list[str], np.ndarray, np.ndarray]
_BY_HAND, _PREDICTED = 0, 1
# All that sleap-io is asked to read. It checks nothing, so these are checked first.
_MEMBERS = (
    *("metadata", "tracks_json", "identity", "frames", "instances", "points", "pred_points"),
    *("centroids", "events", "event_types"),
)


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


def _tracks_of_instances(source: Source, instances: Instances) -> Tracks:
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
        times[rows], unit = frame_rates.frame_times(source, frames[rows], rate)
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


def _is_header(row: list[str]) -> bool:
    return {"track", "frameidx"} <= set(map(key, row)) and any(map(_is_x, row))


def _is_x(name: str) -> bool:
    return name.lower().endswith(".x")


def detect(source: Source) -> bool:
    if source.kind == "hdf5":
        file = source.content
        return is_project(file) or ("tracks" in file and "node_names" in file)
    return source.header(_is_header) is not None


def read(source: Source) -> Tracks:
    if source.kind != "hdf5":
        return _tracks_of_instances(source, _read_table(source))
    if is_project(source.content):
        return _tracks_of_instances(source, _read_project(source))
    return _read_h5(source)


def _stated_axes(dataset: "h5py.HLObject") -> tuple[str, ...] | None:
    stated = hdf5.read_attribute(dataset, "dims")
    if stated is None:
        return None
    return tuple(json.loads(stated) if isinstance(stated, str | bytes) else arrays.texts(stated))


def _axes(file: "h5py.File", shape: tuple[int, ...], nodes: int, tracks: int) -> tuple[str, ...]:
    if stated := _stated_axes(file["tracks"]):
        return stated
    orders = [_MATLAB, _UNTRANSPOSED, _WANTED]
    if not hdf5.read_attribute(file, "transpose", True):
        orders = [_UNTRANSPOSED, _WANTED, _MATLAB]
    for order in orders:
        size = dict(zip(order, shape, strict=True))
        if size["xy"] in (2, 3) and size["node"] == nodes and tracks in (0, size["track"]):
            return order
    raise InputError(f"Its tracks have the shape {shape}, which does not fit {nodes} nodes.")


def _read_h5(source: Source) -> Tracks:
    file = source.content
    points = arrays.floats(hdf5.read_array(file, "tracks"), "tracks")
    nodes = arrays.texts(hdf5.read_array(file, "node_names"))
    names = arrays.texts(hdf5.read_array(file, "track_names")) if "track_names" in file else []
    order = _axes(file, points.shape, len(nodes), len(names))
    points = points.transpose([order.index(axis) for axis in _WANTED])
    scores = hdf5.read_array(file, "point_scores") if source.options.min_confidence else None
    if scores is not None:
        order = _stated_axes(file["point_scores"]) or tuple(a for a in order if a != "xy")
        scores = arrays.floats(scores, "point_scores")
        scores = scores.transpose([order.index(axis) for axis in _WANTED[:3]])
    position = positions.one_position(source, points, scores, nodes)
    if _seems_untracked(file, points, names):
        source.notes.warn(
            "it seems to be untracked, so an animal here is only a place in each frame's list of "
            "instances, and may be another individual in the next frame. Unless it was tracked or "
            "shows one animal, run tracking in SLEAP and export again."
        )
    clock = frame_rates.frame_times(source, np.arange(len(points)))
    animals = [name or str(index) for index, name in enumerate(names)] or None
    return positions.from_grid(source, clock, animals, position, **positions.IMAGE)


def _seems_untracked(file: "h5py.File", points: np.ndarray, names: list[str]) -> bool:
    """An export without tracks does not say so, and its slots are named as tracks would be."""
    slots = points.shape[1]
    if slots == 1:
        return names in ([], ["track_0"]) and _hops(points)
    if not names:
        return True
    filled = np.asarray(np.isfinite(points).any(axis=(2, 3)))
    if names != [f"track_{n}" for n in range(slots)] or (filled[:, 1:] & ~filled[:, :-1]).any():
        return False
    scores = hdf5.read_array(file, "tracking_scores")
    if scores is not None and np.nan_to_num(arrays.floats(scores, "tracking_scores")).any():
        return False
    # Only sleap-io makes up such names.
    return "sleap_io_version" in file.attrs or _hops(points)


def _hops(points: np.ndarray) -> bool:
    """Whether more than one step in fifty moves every node by over twice the body's extent."""
    with np.errstate(over="ignore", invalid="ignore"):
        extent = extent_of(points)
        steps = np.fmin.reduce(np.abs(np.diff(points, axis=0)).max(axis=-1), axis=2)
        if not (extent > 0).any():
            return False
        return bool(50 * (steps > 2 * np.median(extent[extent > 0])).sum() > (steps >= 0).sum())


def _read_table(source: Source) -> Instances:
    header = source.header(_is_header)
    if header is None:
        raise InputError("It lacks SLEAP's columns track, frame_idx and NODE.x.")
    table = source.table_below(header).without_empty_rows()
    keys = columns_by_key(table.names)
    places = {cells.folded(name): column for column, name in enumerate(table.names)}
    nodes = [name[:-2] for name in table.names if _is_x(name)]

    def stacked(field: str) -> np.ndarray:
        columns = [places.get(cells.folded(f"{node}.{field}")) for node in nodes]
        if field == "y" and None in columns:
            raise InputError(f"The node {nodes[columns.index(None)]!r} has an x column but no y.")
        nothing = np.full(len(table), np.nan)
        return np.stack([nothing if c is None else table.numbers(c) for c in columns], axis=-1)

    frames = table.complete(keys["frameidx"], table.numbers(keys["frameidx"]))
    scores = stacked("score")
    # What a person placed has no score.
    overall = keys.get("instancescore", keys.get("score"))
    by_hand = np.asarray(np.isnan(scores).all(axis=1))
    if overall is not None:
        by_hand &= ~(table.numbers(overall) > 0)
    video = next((keys[name] for name in _VIDEO_COLUMNS if name in keys), None)
    if video is None:
        videos, paths = np.zeros(len(table), int), [""]
        _note_restart(table, keys["frameidx"], frames)
    else:
        videos, paths = pd.factorize(table.text(video))
    tracks = table.text(keys["track"])
    tracks[np.isin(tracks, ["nan", "NaN", "#N/A"])] = ""
    points = np.stack([stacked("x"), stacked("y")], axis=-1)
    rows = pd.DataFrame({"video": videos, "frame": frames, "animal": tracks, "by_hand": by_hand})
    return Instances(rows, points, scores, nodes, dict(enumerate(map(Video, paths))))


def _note_restart(table: Table, column: int, frames: np.ndarray) -> None:
    """sleap-io writes the videos of a project one below the other, without naming them."""
    back = np.flatnonzero(np.diff(frames) < 0)
    if back.size and (np.diff(frames) > 0).any():
        table.notes.warn(
            f"{table.place(int(back[0]) + 1, column)} goes back, and no column names the video. "
            "All rows were read as one video. If they are several, read the .slp project instead."
        )


def is_project(file: "h5py.File") -> bool:
    return "metadata" in file and ("videos_json" in file or "instances" in file)


def has_poses(source: Source) -> bool:
    return "centroids" in source.content or bool(_count_in(source.content, "instances"))


def _count_in(group: "h5py.Group", name: str) -> int:
    return len(hdf5.member(group, name) or ())


class Project:
    """The parts of a project that its poses and its events share.

    Attributes:
        slp: sleap-io's readers of the file's parts.
        videos: What the project states about each video, by the number that its frames use.
    """

    def __init__(self, source: Source) -> None:
        try:
            from sleap_io.io import slp
        except ImportError:
            raise InputError(
                "A SLEAP project needs sleap-io: pip install sleap-io. Or in SLEAP, choose "
                "File > Export Analysis HDF5, and read that file."
            ) from None
        self.source, self.path, self.slp = source, str(source.path), slp
        hdf5.check_members(source.content, _MEMBERS)
        stated = hdf5.read_attribute(source.content["metadata"], "format_id", 1.0)
        self.version = float(np.ravel(stated)[0])
        if not self.version < 3:
            raise InputError(
                f"It is a SLEAP project of format {self.version:g}, and jaxbehav reads those "
                "before 3. In SLEAP, choose File > Export Analysis HDF5."
            )
        self.tracks = slp.read_tracks(self.path)
        self.identities = slp.read_identities(self.path)
        self.videos = _videos(source.content)

    def table(self, name: str) -> np.ndarray:
        return self.slp.read_hdf5_dataset(self.path, name)

    def videos_of(self, rows: pd.DataFrame) -> dict[int, Video]:
        used = sorted(rows["video"].unique())
        if not set(used) <= self.videos.keys():
            raise _damaged("videos")
        return {number: self.videos[number] for number in used}

    def identity_of(self, count: int, owner_type: int) -> np.ndarray:
        """The number of the identity of each instance or centroid, or -1."""
        numbers = np.full(count, -1)
        if self.identities and "links" in self.source.content["identity"]:
            links = self.table("identity/links")
            links = links[links["owner_type"] == owner_type]
            owners = _whole(links["owner_id"], count, "identities")
            numbers[owners] = _whole(links["identity_idx"], len(self.identities), "identities")
        return numbers


def _videos(file: "h5py.File") -> dict[int, Video]:
    """sleap-io would follow the names in these records, so it does not get them."""
    videos = {}
    for number, text in enumerate(arrays.texts(hdf5.read_array(file, "videos_json"))):
        video = json.loads(text)
        backend, original = video["backend"], video.get("source_video") or video
        path = original.get("backend", {}).get("filename") or original.get("filename") or ""
        # Frames that are stored in the project keep the number of the video that they came from.
        stored = re.fullmatch(r"video(\d+)/video", str(backend.get("dataset")))
        videos[int(stored[1]) if stored else number] = Video(
            path=str(path[0] if isinstance(path, list) else path),
            rate=arrays.frame_rate(backend.get("fps")),
            length=(backend.get("shape") or [np.nan])[0],
        )
    return videos


def _read_project(source: Source) -> Instances:
    project = Project(source)
    rows, nodes, points, scores = detections(project)
    videos = project.videos_of(rows)
    if empty := [video.path for number, video in project.videos.items() if number not in videos]:
        source.notes.warn(f"the videos {listing(empty)} have no instances.")
    if (rows["identity"] >= 0).any():
        source.notes.add("its animals are its identities, which may span several tracks.")
    return Instances(rows.assign(animal=animal_names(project, rows)), points, scores, nodes, videos)


def detections(project: Project) -> _Detections:
    file = project.source.content
    if _count_in(file, "instances"):
        if "centroids" in file:
            more = _count_in(file["centroids"], "x") > _count_in(file, "instances")
            project.source.notes.add("its poses were read, and its centroids were not.", loud=more)
        return _poses(project)
    if "centroids" in file:
        return _centroids(project)
    advice = f"Read its events {AS_LABELS}." if "events" in file else "Run inference in SLEAP."
    raise InputError(f"It is a SLEAP project without instances. {advice}")


def _damaged(what: str) -> InputError:
    return InputError(f"Its {what} do not fit the rest of the project. Save it again in SLEAP.")


def _whole(values: np.ndarray, end: int, what: str, start: int = 0) -> np.ndarray:
    values = arrays.floats(values, what)
    if not ((values >= start) & (values < end) & (values == np.round(values))).all():
        raise _damaged(what)
    return values.astype(np.int64)


def _centroids(project: Project) -> _Detections:
    centroids = project.slp.read_centroids(project.path, [], project.tracks)
    numbers = {track: number for number, track in enumerate(project.tracks)}
    rows = pd.DataFrame(
        [(v, frame, numbers.get(c.track, -1), not c.is_predicted) for c, v, frame in centroids],
        columns=["video", "frame", "track", "by_hand"],
    )
    rows["frame"] = _whole(rows["frame"].to_numpy(), 2**53, "frame numbers")
    rows["identity"] = project.identity_of(len(rows), project.slp.OWNER_CENTROID)
    values = np.array([[(c.x, c.y, c.z, getattr(c, "score", None))] for c, *_ in centroids], float)
    return rows, ["centroid"], values[..., :3], values[..., 3]


def _poses(project: Project) -> _Detections:
    frames, table = project.table("frames"), project.table("instances")
    frame = _frame_of(frames, len(table))
    by_hand = _whole(table["instance_type"], 2, "instances") == _BY_HAND
    rows = {
        "video": _whole(frames["video"], 2**32, "videos")[frame],
        "frame": _whole(frames["frame_idx"], 2**53, "frame numbers")[frame],
        "track": _whole(table["track"], len(project.tracks), "tracks", start=-1),
        "by_hand": by_hand,
        "identity": project.identity_of(len(table), project.slp.OWNER_INSTANCE),
    }
    nodes, values = _node_coordinates(project, table)
    if project.version < 1.1 and by_hand.any():
        values[by_hand, :, :2] -= 0.5
        project.source.notes.add(
            "its old format counts a person's points from the corner of a pixel, so they were "
            "moved by half a pixel, as SLEAP does."
        )
    return pd.DataFrame(rows), nodes, values[..., :2], values[..., 2]


def _frame_of(frames: np.ndarray, count: int) -> np.ndarray:
    """For each instance, the row of the frame that lists it."""
    start, end = (_whole(frames[f"instance_id_{e}"], count + 1, "frames") for e in ("start", "end"))
    order = np.lexsort((end, start))
    order = order[start[order] != end[order]]
    if not np.array_equal(np.r_[start[order], count], np.r_[0, end[order]]):
        raise _damaged("frames")
    return np.repeat(order, (end - start)[order])


def _node_coordinates(project: Project, table: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The nodes, and the x, y and score of each in each instance. A hidden point is missing."""
    skeletons = [skeleton.node_names for skeleton in project.slp.read_skeletons(project.path)]
    skeleton = _whole(table["skeleton"], len(skeletons), "skeletons")
    used = np.unique(skeleton)
    nodes = list(dict.fromkeys(node for number in used for node in skeletons[number]))
    limits.check_columns(len(used) * len(nodes))
    limits.check_expansion(24 * len(table) * len(nodes), project.source.path.stat().st_size)
    places = {node: place for place, node in enumerate(nodes)}
    values = np.full((len(table), len(nodes), 3), np.nan)
    for kind, name, fields in (
        (_BY_HAND, "points", ("x", "y")),
        (_PREDICTED, "pred_points", ("x", "y", "score")),
    ):
        if not (of_kind := table["instance_type"] == kind).any():
            continue
        stored = project.table(name)
        points = np.stack([arrays.floats(stored[field], name) for field in fields], axis=-1)
        points[~(stored["visible"] > 0)] = np.nan
        for number in used:
            rows = np.flatnonzero(of_kind & (skeleton == number))
            columns = np.array([places[node] for node in skeletons[number]], dtype=int)
            start = _whole(table["point_id_start"][rows], len(stored) - len(columns) + 1, name)
            if (table["point_id_end"][rows] != start + len(columns)).any():
                raise _damaged(name)
            at = start[:, None] + np.arange(len(columns))
            values[rows[:, None], columns, : len(fields)] = points.take(at, axis=0)
    return nodes, values


def animal_names(project: Project, rows: pd.DataFrame) -> np.ndarray:
    """The animal of each row with a video, a track and an identity, or "" if it is not known.

    Two animals of one name in one video are told apart by a count.
    """
    owners = [*project.tracks, *project.identities]
    names = [cells.name(str(owner.name)) or str(number) for number, owner in enumerate(owners)]
    numbers = (
        _track_or_identity(rows, len(project.tracks))
        if project.identities
        else rows["track"].to_numpy()
    )
    paired = rows["video"].to_numpy() * (len(names) + 1) + numbers + 1
    codes, pairs = pd.factorize(paired, sort=True)
    labels, seen = [], collections.Counter()
    for video, number in (divmod(int(pair), len(names) + 1) for pair in pairs):
        name = names[number - 1] if number else ""
        seen[video, name] += 1
        labels.append(name if seen[video, name] == 1 else f"{name} ({seen[video, name]})")
    return np.array(labels, dtype=object)[codes]


def _track_or_identity(rows: pd.DataFrame, tracks: int) -> np.ndarray:
    """Find each row's place among the tracks and then the identities, or -1.

    A row without an identity takes that of its track. If the track has several, it is unknown.
    """
    identity = rows["identity"].where(rows["identity"] >= 0)
    of_track = identity.where(rows["track"] >= 0).groupby([rows["video"], rows["track"]])
    lowest, highest = of_track.transform("min"), of_track.transform("max")
    identity = identity.fillna(lowest.where(lowest == highest))
    return (tracks + identity).fillna(rows["track"].where(lowest.isna(), -1)).to_numpy(int)
