"""idtracker.ai's wide and tidy tables, as the fields that its other files hold."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from ..._data.long_table import encode
from ..._errors import InputError, listing
from .. import arrays, limits
from ..source import Source, opened
from ..tables import containers, headers, rows
from ..tables.decoding import decode
from ..tables.headers import key
from ..tables.table import Table
from .idtrackerai_files import STEMS

_TIDY = ["frame", "time", "individual", "x", "y", "probability"]
_CLOCKS = ("seconds", "time")
# With one animal, the writer takes x and y for two animals of one number each.
_ONE_ANIMAL = ["trajectories1", "trajectories2"]
_ROLES = " ".join((headers.CLOCK | headers.IDENTITIES | headers.STATE).values()).split()


def _its_columns(row: list[str]) -> list[str]:
    """The columns that idtracker.ai writes, in its order and without a wide table's clock."""
    names = set(map(key, row))
    count = sum(bool(re.fullmatch(r"x\d+", name)) for name in names)
    pairs = [f"{axis}{number + 1}" for number in range(count) for axis in "xy"]
    return next((form for form in (_TIDY, _ONE_ANIMAL, pairs) if names >= set(form)), [])


def _added_columns(row: list[str]) -> list[int]:
    written = {*_its_columns(row), *_CLOCKS, ""}
    return [column for column, name in enumerate(row) if key(name) not in written]


def detect(source: Source) -> bool:
    if source.options.columns is not None or (header := source.header(_its_columns)) is None:
        return False
    names = source.head[header]
    # Any table may have these columns, so the file's name has to agree.
    named = source.name.lower().removesuffix("_tidy") in STEMS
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


def content(source: Source) -> dict[str, Any]:
    header = source.header(_its_columns)
    if header is None:
        raise InputError("It lacks idtracker.ai's columns x1, y1, x2, y2 and so on.")
    names = source.head[header]
    table, written = _table(source, header), _its_columns(names)
    added = rows.other_variables(table, _added_columns(names))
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
    table = source.sheet.table(names, header + 1)
    # Without a clock, an empty row still counts as a frame.
    return table.without_empty_rows() if any(key(name) in _CLOCKS for name in names) else table


def _numbers(table: Table, names: list[str]) -> np.ndarray:
    places = {key(name): column for column, name in enumerate(table.names)}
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
    places = {key(name): column for column, name in enumerate(table.names)}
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
        spread = np.full((len(frames), len(individuals), *values.shape[1:]), np.nan, values.dtype)
        spread[row, column] = values
        return spread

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
    stored = containers.parquet_attribute(source.path, b"idtrackerai_attributes")
    if stored is None and beside.is_file():
        limits.check_size(beside.stat().st_size)
        stored = beside.read_bytes()
    try:
        stated = {} if stored is None else json.loads(decode(stored, None, source.notes))
        return {field: stated.get(field) for field in ("frames_per_second", "identities_labels")}
    except (ValueError, AttributeError, RecursionError) as error:
        raise InputError(
            f"Its attributes, which a CSV file has in the {name} beside it, are damaged "
            f"({error}). Export it again."
        ) from None
