"""idtracker.ai: H5, NPY, pickle, the folder of CSV files, and tidy CSV or Parquet.

A table is first turned into the fields that the other files hold. The last part finds the file of
a session that has its final trajectories.
"""

import dataclasses
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._data.long_table import encode
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import arrays, frame_rates, hdf5, limits, pickles, positions
from ..options import ReadingOptions
from ..source import Report, Source, data_files, opened, report_left_out
from ..tables import headers, unpacking, variables
from ..tables.headers import columns_by_key, key
from ..tables.table import Table
from ..tables.unpacking import decode_text
from .idtracker import position_of

_FIELDS = ("trajectories", "id_probabilities", "frames_per_second", "identities_labels")

_TIDY = ["frame", "time", "individual", "x", "y", "probability"]
_CLOCKS = ("seconds", "time")
# With one animal, the writer takes x and y for two animals of one number each.
_ONE_ANIMAL = ["trajectories1", "trajectories2"]
_ROLES = " ".join((headers.CLOCK | headers.IDENTITIES | headers.STATE).values()).split()

# The most corrected come first. Version 6 writes over "trajectories" at each validation.
_STEMS = (
    "trajectories",
    "validated",
    "trajectories_validated",
    "without_gaps",
    "trajectories_wo_gaps",
    "with_gaps",
    "trajectories_wo_identification",
)
# In version 4 and early 5, "trajectories" is the file with gaps.
_OLD_STEMS = (*_STEMS[1:5], _STEMS[0], *_STEMS[5:])
_ENDINGS = (
    ".h5",
    ".hdf5",
    ".npy",
    ".csv",
    "_csv/trajectories.csv",
    "_tidy.csv",
    ".parquet",
    ".pickle",
)
_SINCE_VERSION_6 = (".h5", ".hdf5", "_tidy.csv", ".parquet", ".pickle")
_OWN = re.compile(
    f"({'|'.join(_STEMS)})(_tidy|\\..+)?|id_probabilities|areas|video_object|blobs_.+"
)


def detect(source: Source) -> bool:
    if source.kind == "hdf5":
        return "trajectories" in source.content
    if source.kind == "table":
        return _detect_table(source)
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
        rate = rate or frame_rates.steady_rate(frames, seconds)
    elif seconds is not None:
        rate = rate or frame_rates.steady_rate(frames, seconds) or _rate_across_cuts(seconds)
        # The stamps are rounded to ms, but they show where rows were cut out by hand.
        if rate and rate <= 500 and np.isfinite(seconds).all():
            frames = np.round(seconds * rate)
    if rate is None and seconds is not None:
        return frame_rates.stamped_times(source, frames, seconds)
    frame_rates.note_cut_rate(source, rate, "idtracker.ai")
    return frame_rates.frame_times(source, frames, rate)


def _rate_across_cuts(seconds: np.ndarray) -> float | None:
    seconds = np.unique(seconds[np.isfinite(seconds)])
    if len(steps := np.diff(seconds)) < 2:
        return None
    with np.errstate(all="ignore"):
        counts = np.round(steps / steps[steps <= 1.5 * steps.min()].mean())
    # If most rows do not follow each other, the stamps are simply uneven.
    if np.median(counts) != 1:
        return None
    return frame_rates.steady_rate(np.r_[0, np.cumsum(counts)], seconds)


def _name(source: Source) -> str:
    """Every session calls its file "trajectories", so the session's folder names the recording."""
    folders = [folder.name for folder in source.path.absolute().parents][:3]
    return next((name for name in folders if re.match("session_.", name)), source.name)


def _content(source: Source) -> dict[str, Any]:
    if source.kind == "hdf5":
        file = source.content
        stated = {name: hdf5.read_attribute(file, name) for name in _FIELDS[2:]}
        return stated | {name: hdf5.read_array(file, name) for name in _FIELDS[:2]}
    if source.kind == "table":
        return _table_content(source)
    with source.path.open("rb") as file:
        stored = arrays.read_npy(file) if source.kind == "npy" else pickles.unpickle(file.read())
    if isinstance(stored, dict):
        return {name: pickles.as_array(stored.get(name)) for name in _FIELDS}
    return {"trajectories": pickles.as_array(stored)}


def _its_columns(row: list[str]) -> list[str]:
    """The columns that idtracker.ai writes, in its order and without a wide table's clock."""
    names = set(map(key, row))
    count = sum(bool(re.fullmatch(r"x\d+", name)) for name in names)
    pairs = [f"{axis}{number + 1}" for number in range(count) for axis in "xy"]
    return next((form for form in (_TIDY, _ONE_ANIMAL, pairs) if names >= set(form)), [])


def _added_columns(row: list[str]) -> list[int]:
    written = {*_its_columns(row), *_CLOCKS, ""}
    return [column for column, name in enumerate(row) if key(name) not in written]


def _detect_table(source: Source) -> bool:
    if source.options.columns is not None or (header := source.header(_its_columns)) is None:
        return False
    names = source.head[header]
    # Any table may have these columns, so the file's name has to agree.
    named = source.name.lower().removesuffix("_tidy") in _STEMS
    if not (named or _its_columns(names) == _ONE_ANIMAL):
        return False
    added = [key(names[column]) for column in _added_columns(names)]
    if any(name in (*_ROLES, "z") or name[-1].isdigit() for name in added):
        return False
    return not added or _has_three_decimals(names, source.head[header + 1 :])


def _has_three_decimals(names: list[str], body: list[list[str]]) -> bool:
    """The writer's way with positions, which shows its table even with columns added."""
    columns = [i for i, name in enumerate(names) if key(name) in ("x", "x1", _ONE_ANIMAL[0])]
    xs = [row[i] for row in body for i in columns if i < len(row)]
    return bool(xs) and all(re.fullmatch(r"\d+[.,]\d{3}|nan", cell) for cell in xs)


def _table_content(source: Source) -> dict[str, Any]:
    header = source.header(_its_columns)
    if header is None:
        raise InputError("It lacks idtracker.ai's columns x1, y1, x2, y2 and so on.")
    names = source.head[header]
    table, written = _table(source, header), _its_columns(names)
    added = variables.other_variables(table, _added_columns(names))
    if written == _TIDY:
        return _from_tidy(table, _attributes(source, "attributes_tidy.json"), added)
    points = _numbers(table, written).reshape(len(table), -1, 2)
    clock = [name for name in map(key, names) if name in _CLOCKS][:1]
    return _attributes(source, "attributes.json") | {
        "trajectories": points,
        "seconds": _numbers(table, clock)[:, 0] if clock else None,
        "id_probabilities": _probabilities(source) if source.options.min_confidence else None,
        "variables": {n: np.repeat(v[:, None], points.shape[1], axis=1) for n, v in added.items()},
    }


def _table(source: Source, header: int) -> Table:
    names = source.head[header]
    table = source.table_below(header)
    # Without a clock, an empty row still counts as a frame.
    return table.without_empty_rows() if any(key(name) in _CLOCKS for name in names) else table


def _numbers(table: Table, names: list[str]) -> np.ndarray:
    places = columns_by_key(table.names)
    return np.stack([table.numbers(places[name]) for name in names], axis=1)


def _probabilities(source: Source) -> np.ndarray | None:
    path = source.path.parent / "id_probabilities.csv"
    if not (source.path.name and path.is_file()):
        return None
    with opened(path, source.options) as (other, *_):
        names = [key(name) for row in other.head[:1] for name in row if key(name) not in _CLOCKS]
        if not names:
            raise InputError("It holds no probabilities. Export the session again.")
        return _numbers(_table(other, 0), names)


def _from_tidy(table: Table, stated: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    places = columns_by_key(table.names)
    frame = table.complete(places["frame"], table.numbers(places["frame"]))
    frames, row = np.unique(frame, return_inverse=True)
    who = table.complete(places["individual"], table.text(places["individual"]))
    column, individuals = encode(who, sort=True)
    twice = pd.Series(row * len(individuals) + column).duplicated().to_numpy()
    if twice.any():
        raise InputError(
            f"{table.place(int(np.argmax(twice)), places['individual'])}: this individual appears "
            "twice in one frame. Keep one session in a file, with one row for each."
        )
    each = 8 * len(table.names)
    limits.check_expansion(each * len(frames) * len(individuals), each * len(table))

    def grid(values: np.ndarray) -> np.ndarray:
        filled = np.full((len(frames), len(individuals), *values.shape[1:]), np.nan, values.dtype)
        filled[row, column] = values
        return filled

    values = grid(_numbers(table, ["x", "y", "probability", "time"]))
    seconds = np.fmax.reduce(values[..., 3], axis=1)
    labels = stated.get("identities_labels")
    if isinstance(labels, list) and set(individuals) <= set(map(str, range(len(labels)))):
        labels = arrays.texts([labels[int(number)] for number in individuals])
        table.notes.add(f"in the session, {listing(individuals)} are called {listing(labels)}.")
    return stated | {
        "trajectories": values[..., :2],
        "id_probabilities": values[..., 2],
        "identities_labels": list(individuals),
        "frames": frames,
        # Without a frame rate, the writer repeats the frame numbers as times.
        "seconds": None if np.array_equal(frames, seconds) else seconds,
        "variables": {name: grid(cells) for name, cells in added.items()},
    }


def _attributes(source: Source, name: str) -> dict[str, Any]:
    """The frame rate and the labels, from a Parquet file itself or from the JSON beside a table."""
    if not source.path.name:
        return {}
    beside = source.path.with_name(name)
    stored = unpacking.parquet_attribute(source.path, b"idtrackerai_attributes")
    if stored is None and beside.is_file():
        limits.check_size(beside.stat().st_size)
        stored = beside.read_bytes()
    try:
        stated = {} if stored is None else json.loads(decode_text(stored, None, source.notes))
        return {field: stated.get(field) for field in ("frames_per_second", "identities_labels")}
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"Its attributes, which a CSV file has in the {name} beside it, are damaged "
            f"({error}). Export it again."
        ) from None


def files_in(folder: Path, report: Report) -> list[Path]:
    """The one file to read in a session's folder or one below it, or none for another folder."""
    for stem in _stems(folder):
        places = dict.fromkeys((folder, folder / "trajectories", folder / stem))
        paths = [place / f"{stem}{ending}" for place in places for ending in _ENDINGS]
        if (path := _readable([path for path in paths if path.is_file()])) is None:
            continue
        near = [p for place in dict.fromkeys((folder, path.parent)) for p in data_files(place)]
        others = [other for other in near if not _OWN.fullmatch(other.stem)]
        # Any table may be called trajectories.csv, so it takes more to show a session.
        plain = path.name == f"{stem}.csv" and not path.with_name("attributes.json").is_file()
        if plain and any(p != path and p.stem not in ("id_probabilities", "areas") for p in near):
            return []
        report_left_out(report, folder, "idtracker.ai", others)
        return [path]
    return []


def _stems(folder: Path) -> tuple[str, ...]:
    places = (folder, folder / "trajectories")
    if any((p / f"trajectories{end}").is_file() for p in places for end in _SINCE_VERSION_6):
        return _STEMS
    marks = ("trajectories_wo_gaps*", "trajectories_validated*", "video_object.npy")
    return _OLD_STEMS if any(any(p.glob(mark)) for p in places for mark in marks) else _STEMS


def _readable(paths: list[Path]) -> Path | None:
    """The first of these copies that is idtracker.ai's, or else one whose error has to be shown."""
    damaged = None
    for path in paths:
        try:
            with opened(path, ReadingOptions()) as (source, *_):
                if detect(source):
                    return path
        except InputError:
            damaged = damaged or path
    return damaged
