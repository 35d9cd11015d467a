"""A SLEAP project (.slp), through sleap-io. The videos that it names are never opened.

sleap-io's own `Labels` take ten times as long to give their points, so its tables are joined here.
"""

import collections
import json
import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .. import arrays, limits
from ..options import AS_LABELS
from ..source import Source
from ..tables import cells
from .sleap_instances import Instances, Video

if TYPE_CHECKING:
    import h5py

# The video, frame, track, identity and by_hand of each, and the nodes, points and scores.
_Detections = tuple[pd.DataFrame, list[str], np.ndarray, np.ndarray]
_BY_HAND, _PREDICTED = 0, 1
# All that sleap-io is asked to read. It checks nothing, so these are checked first.
_MEMBERS = (
    *("metadata", "tracks_json", "identity", "frames", "instances", "points", "pred_points"),
    *("centroids", "events", "event_types"),
)


def is_project(file: "h5py.File") -> bool:
    return "metadata" in file and ("videos_json" in file or "instances" in file)


def has_poses(source: Source) -> bool:
    return "centroids" in source.content or bool(_count(source.content, "instances"))


def _count(group: "h5py.Group", name: str) -> int:
    return len(arrays.h5_item(group, name) or ())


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
        arrays.check_h5_members(source.content, _MEMBERS)
        stated = arrays.h5_attribute(source.content["metadata"], "format_id", 1.0)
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
    for number, text in enumerate(arrays.texts(arrays.h5_array(file, "videos_json"))):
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


def instances(source: Source) -> Instances:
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
    if _count(file, "instances"):
        if "centroids" in file:
            more = _count(file["centroids"], "x") > _count(file, "instances")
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
    nodes, values = _points(project, table)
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


def _points(project: Project, table: np.ndarray) -> tuple[list[str], np.ndarray]:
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
    numbers = _owners(rows, len(project.tracks)) if project.identities else rows["track"].to_numpy()
    paired = rows["video"].to_numpy() * (len(names) + 1) + numbers + 1
    codes, pairs = pd.factorize(paired, sort=True)
    labels, seen = [], collections.Counter()
    for video, number in (divmod(int(pair), len(names) + 1) for pair in pairs):
        name = names[number - 1] if number else ""
        seen[video, name] += 1
        labels.append(name if seen[video, name] == 1 else f"{name} ({seen[video, name]})")
    return np.array(labels, dtype=object)[codes]


def _owners(rows: pd.DataFrame, tracks: int) -> np.ndarray:
    """Each row's place among the tracks and then the identities, or -1.

    A row without an identity takes that of its track. If the track has several, it is unknown.
    """
    identity = rows["identity"].where(rows["identity"] >= 0)
    of_track = identity.where(rows["track"] >= 0).groupby([rows["video"], rows["track"]])
    lowest, highest = of_track.transform("min"), of_track.transform("max")
    identity = identity.fillna(lowest.where(lowest == highest))
    return (tracks + identity).fillna(rows["track"].where(lowest.isna(), -1)).to_numpy(int)
