"""SLEAP: projects, analysis H5 in any order of axes, and analysis CSV."""

import json
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import arrays, positions
from ..keypoints import extent_of
from ..source import Source
from ..tables import cells
from ..tables.headers import key
from ..tables.table import Table
from . import sleap_project
from .sleap_instances import Instances, Video, as_tracks

if TYPE_CHECKING:
    import h5py

_WANTED = ("frame", "track", "node", "xy")
_MATLAB = ("track", "xy", "node", "frame")
_UNTRANSPOSED = ("frame", "node", "xy", "track")
_VIDEO_COLUMNS = ("videopath", "video", "videoidx")


def _is_header(row: list[str]) -> bool:
    return {"track", "frameidx"} <= set(map(key, row)) and any(map(_is_x, row))


def _is_x(name: str) -> bool:
    return name.lower().endswith(".x")


def detect(source: Source) -> bool:
    if source.kind == "hdf5":
        file = source.content
        return sleap_project.is_project(file) or ("tracks" in file and "node_names" in file)
    return source.header(_is_header) is not None


def read(source: Source) -> Tracks:
    if source.kind != "hdf5":
        return as_tracks(source, _read_table(source))
    if sleap_project.is_project(source.content):
        return as_tracks(source, sleap_project.instances(source))
    return _read_h5(source)


def _stated_axes(dataset: "h5py.HLObject") -> tuple[str, ...] | None:
    stated = arrays.h5_attribute(dataset, "dims")
    if stated is None:
        return None
    return tuple(json.loads(stated) if isinstance(stated, str | bytes) else arrays.texts(stated))


def _axes(file: "h5py.File", shape: tuple[int, ...], nodes: int, tracks: int) -> tuple[str, ...]:
    if stated := _stated_axes(file["tracks"]):
        return stated
    orders = [_MATLAB, _UNTRANSPOSED, _WANTED]
    if not arrays.h5_attribute(file, "transpose", True):
        orders = [_UNTRANSPOSED, _WANTED, _MATLAB]
    for order in orders:
        size = dict(zip(order, shape, strict=True))
        if size["xy"] in (2, 3) and size["node"] == nodes and tracks in (0, size["track"]):
            return order
    raise InputError(f"Its tracks have the shape {shape}, which does not fit {nodes} nodes.")


def _read_h5(source: Source) -> Tracks:
    file = source.content
    points = arrays.floats(arrays.h5_array(file, "tracks"), "tracks")
    nodes = arrays.texts(arrays.h5_array(file, "node_names"))
    names = arrays.texts(arrays.h5_array(file, "track_names")) if "track_names" in file else []
    order = _axes(file, points.shape, len(nodes), len(names))
    points = points.transpose([order.index(axis) for axis in _WANTED])
    scores = arrays.h5_array(file, "point_scores") if source.options.min_confidence else None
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
    clock = positions.frame_times(source, np.arange(len(points)))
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
    scores = arrays.h5_array(file, "tracking_scores")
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
    table = source.sheet.table(source.head[header], header + 1).without_empty_rows()
    keys = {key(name): column for column, name in enumerate(table.names)}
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
