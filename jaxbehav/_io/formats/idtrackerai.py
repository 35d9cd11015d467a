"""idtracker.ai: H5, NPY, pickle, the folder of CSV files, and tidy CSV or Parquet."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._data.tracks import Tracks
from .. import arrays, pickles, positions, stamps
from ..source import Source
from . import idtrackerai_files, idtrackerai_tables
from .idtracker import position_of
from .siblings import Report

_FIELDS = ("trajectories", "id_probabilities", "frames_per_second", "identities_labels")


def files_in(folder: Path, report: Report) -> list[Path]:
    """The one file to read in a session folder, or in its folder of trajectories."""
    return idtrackerai_files.final_file(folder, detect, report)


def detect(source: Source) -> bool:
    if source.kind == "hdf5":
        return "trajectories" in source.content
    if source.kind == "table":
        return idtrackerai_tables.detect(source)
    return source.kind in ("npy", "pickle")


def read(source: Source) -> Tracks:
    content = _content(source)
    points = arrays.floats(content.get("trajectories"), "trajectories")
    position = position_of(source, points, content.get("id_probabilities"))
    position |= content.get("variables", {})
    clock = _clock(source, content, len(points))
    labels = content.get("identities_labels")
    animals = arrays.texts(labels) if isinstance(labels, list | np.ndarray) else []
    if len(set(filter(None, animals))) != points.shape[1]:
        animals = [str(number + 1) for number in range(points.shape[1])]
    named = dataclasses.replace(source, name=_name(source))
    return positions.from_grid(named, clock, animals, position, **positions.IMAGE)


def _clock(source: Source, content: dict[str, Any], count: int) -> tuple[np.ndarray, str]:
    rate = arrays.frame_rate(content.get("frames_per_second"))
    frames, seconds = content.get("frames", np.arange(count)), content.get("seconds")
    if seconds is not None and "frames" in content:
        rate = rate or stamps.steady_rate(frames, seconds)
    elif seconds is not None:
        rate = rate or stamps.steady_rate(frames, seconds) or _rate_across_cuts(seconds)
        # The stamps are rounded to ms, but they show where rows were cut out by hand.
        if rate and rate <= 500 and np.isfinite(seconds).all():
            frames = np.round(seconds * rate)
    if rate is None and seconds is not None:
        return positions.stamped_times(source, frames, seconds)
    positions.note_cut_rate(source, rate, "idtracker.ai")
    return positions.frame_times(source, frames, rate)


def _rate_across_cuts(seconds: np.ndarray) -> float | None:
    seconds = np.unique(seconds[np.isfinite(seconds)])
    if len(steps := np.diff(seconds)) < 2:
        return None
    with np.errstate(all="ignore"):
        counts = np.round(steps / steps[steps <= 1.5 * steps.min()].mean())
    # If most rows do not follow each other, the stamps are simply uneven.
    if np.median(counts) != 1:
        return None
    return stamps.steady_rate(np.r_[0, np.cumsum(counts)], seconds)


def _name(source: Source) -> str:
    """Every session calls its file "trajectories", so the session's folder names the recording."""
    folders = [folder.name for folder in source.path.absolute().parents][:3]
    return next((name for name in folders if re.match("session_.", name)), source.name)


def _content(source: Source) -> dict[str, Any]:
    if source.kind == "hdf5":
        file = source.content
        stated = {name: arrays.h5_attribute(file, name) for name in _FIELDS[2:]}
        return stated | {name: arrays.h5_array(file, name) for name in _FIELDS[:2]}
    if source.kind == "table":
        return idtrackerai_tables.content(source)
    with source.path.open("rb") as file:
        stored = arrays.read_npy(file) if source.kind == "npy" else pickles.unpickle(file.read())
    if isinstance(stored, dict):
        return {name: pickles.as_array(stored.get(name)) for name in _FIELDS}
    return {"trajectories": pickles.as_array(stored)}
