"""The instances in a SLEAP project (.slp). The videos that it names are never opened."""

import collections
import json
import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from .. import arrays, limits
from ..source import Source
from ..tables import cells
from .sleap_instances import Instances

if TYPE_CHECKING:
    import h5py

_BY_HAND, _PREDICTED = 0, 1
_Columns = dict[str, np.ndarray]


def is_project(file: "h5py.File") -> bool:
    return "metadata" in file and ("videos_json" in file or "instances" in file)


def instances(source: Source) -> Instances:
    file = source.content
    about = arrays.h5_item(file, "metadata")
    version = float(np.ravel(arrays.h5_attribute(about, "format_id", 1.0))[0])
    if not version < 3:
        raise InputError(
            f"It is a SLEAP project of format {version:g}, and jaxbehav reads those before 3. "
            "In SLEAP, choose File > Export Analysis HDF5."
        )
    frames = _columns(file, "frames", "video frame_idx instance_id_start instance_id_end")
    rows = _columns(file, "instances", "instance_type skeleton track point_id_start point_id_end")
    frame, listed = _listed(frames, len(rows["track"]))
    rows = {name: values[listed] for name, values in rows.items()}
    nodes, points, scores = _poses(file, rows, _skeletons(about))
    by_hand = rows["instance_type"] == _BY_HAND
    if version < 1.1 and by_hand.any():
        points[by_hand] -= 0.5
        source.notes.add(
            "its old format counts a person's points from the corner of a pixel, so they were "
            "moved by half a pixel, as SLEAP does."
        )
    video, paths, rates = _videos(source, frames["video"][frame])
    tracks = _track_names(file, rows["track"], video)
    numbers = _whole(frames["frame_idx"][frame], 2**53, "frame numbers")
    return Instances(video, numbers, tracks, by_hand, points, scores, nodes, paths, rates)


def _damaged(what: str) -> InputError:
    return InputError(f"Its {what} do not fit the rest of the project. Save it again in SLEAP.")


def _whole(values: np.ndarray, end: int, what: str, start: int = 0) -> np.ndarray:
    if not ((values >= start) & (values < end) & (values == np.round(values))).all():
        raise _damaged(what)
    return values.astype(np.int64)


def _columns(file: "h5py.File", name: str, fields: str) -> _Columns:
    table = arrays.h5_array(file, name)
    if table is not None and table.size == 0:
        return {field: np.empty(0) for field in fields.split()}
    if table is not None and table.ndim == 2 and "field_names" in file[name].attrs:
        # SLEAP in the browser cannot write records, so it names the columns of a matrix.
        names = json.loads(arrays.text(arrays.h5_attribute(file[name], "field_names")))
        table = np.rec.fromarrays(table.T, names=names)
    if table is None or table.ndim != 1 or not set(fields.split()) <= set(table.dtype.names or ()):
        raise _damaged(name)
    return {field: arrays.floats(table[field], name) for field in fields.split()}


def _records(file: "h5py.File", name: str) -> list[Any]:
    found = arrays.h5_array(file, name)
    return [] if found is None else [json.loads(text) for text in arrays.texts(found)]


def _listed(frames: _Columns, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each instance that a frame lists, that frame's row and its own."""
    start, end = (_whole(frames[f"instance_id_{e}"], count + 1, "frames") for e in ("start", "end"))
    sizes = end - start
    if (sizes < 0).any() or sizes.sum() != count:
        raise _damaged("frames")
    if not count:
        raise InputError("It is a SLEAP project without instances. Run inference in SLEAP first.")
    frame = np.repeat(np.arange(len(sizes)), sizes)
    return frame, np.arange(count) + (start - np.cumsum(sizes) + sizes)[frame]


def _skeletons(about: "h5py.HLObject") -> list[list[str]]:
    """The nodes of each skeleton, in the order of an instance's points."""
    stored = arrays.h5_attribute(about, "json")
    stated = json.loads(stored.tobytes() if isinstance(stored, np.ndarray) else stored)
    names = {number: str(node["name"]) for number, node in enumerate(stated["nodes"])}
    graphs = [skeleton.get("nx_graph", skeleton) for skeleton in stated["skeletons"]]
    return [[names[node["id"]] for node in graph["nodes"]] for graph in graphs]


def _poses(
    file: "h5py.File", rows: _Columns, skeletons: list[list[str]]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The nodes, and each instance's points and scores. A hidden point is missing."""
    skeleton = _whole(rows["skeleton"], len(skeletons), "skeletons")
    kinds = _whole(rows["instance_type"], 2, "instances")
    used = np.unique(skeleton)
    nodes = list(dict.fromkeys(node for number in used for node in skeletons[number]))
    limits.check_columns(len(used) * len(nodes))
    limits.check_expansion(24 * len(skeleton) * len(nodes), file.id.get_filesize())
    places = {node: place for place, node in enumerate(nodes)}
    values = np.full((len(skeleton), len(nodes), 3), np.nan)
    for kind, name, fields in (
        (_BY_HAND, "points", "x y"),
        (_PREDICTED, "pred_points", "x y score"),
    ):
        if not (kinds == kind).any():
            continue
        stored = _columns(file, name, f"{fields} visible")
        visible = stored.pop("visible") > 0
        for number in used:
            own = np.flatnonzero((kinds == kind) & (skeleton == number))
            columns = np.array([places[node] for node in skeletons[number]], dtype=int)
            start = _whole(rows["point_id_start"][own], len(visible) - len(columns) + 1, name)
            if (rows["point_id_end"][own] != start + len(columns)).any():
                raise _damaged(name)
            at = start[:, None] + np.arange(len(columns))
            for axis, column in enumerate(stored.values()):
                values[own[:, None], columns, axis] = np.where(visible[at], column[at], np.nan)
    return nodes, values[..., :2], values[..., 2]


def _videos(source: Source, ids: np.ndarray) -> tuple[np.ndarray, list[str], list[float] | None]:
    """Each instance's place among the videos in use, and their paths and frame rates."""
    videos = {}
    for number, video in enumerate(_records(source.content, "videos_json")):
        # Frames that are stored in the project keep the number of the video that they came from.
        stored = re.fullmatch(r"video(\d+)/video", str(video["backend"].get("dataset")))
        videos[int(stored[1]) if stored else number] = video
    used, places = np.unique(_whole(ids, 2**32, "videos"), return_inverse=True)
    if not set(used) <= videos.keys():
        raise _damaged("videos")
    if empty := [_path(videos[number]) for number in sorted(videos.keys() - set(used))]:
        source.notes.add(f"the videos {listing(empty)} have no instances.", loud=True)
    rates = [arrays.frame_rate(videos[number]["backend"].get("fps")) for number in used]
    known = [rate for rate in rates if rate]
    return places, [_path(videos[number]) for number in used], known if known == rates else None


def _path(video: dict[str, Any]) -> str:
    original = video.get("source_video") or video
    path = original.get("backend", {}).get("filename") or original.get("filename") or ""
    return str(path[0] if isinstance(path, list) else path)


def _track_names(file: "h5py.File", numbers: np.ndarray, video: np.ndarray) -> np.ndarray:
    """Each instance's track. Two tracks of one name in one video are told apart by a count."""
    tracks = _records(file, "tracks_json")
    names = [cells.name(str(track[1])) or str(number) for number, track in enumerate(tracks)]
    numbers = _whole(numbers, len(names), "tracks", start=-1)
    codes, pairs = pd.factorize(video * (len(names) + 1) + numbers + 1, sort=True)
    labels, seen = [], collections.Counter()
    for own, number in (divmod(int(pair), len(names) + 1) for pair in pairs):
        name = names[number - 1] if number else ""
        seen[own, name] += 1
        labels.append(name if seen[own, name] == 1 else f"{name} ({seen[own, name]})")
    return np.array(labels, dtype=object)[codes]
