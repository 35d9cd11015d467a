"""The columns of a table that hold positions, and the one position that they give each row."""

import itertools
import re

import numpy as np
import pandas as pd

from .._errors import InputError, listing
from . import limits, positions
from .guesses import body_parts, identities
from .programs import Program
from .source import Source
from .tables import headers
from .tables.headers import Layout, bare, key, wide_points
from .tables.table import Table
from .tables.variables import read_states, read_variable

ON_MAP = {
    "x": "easting utmeasting eastings utme",
    "y": "northing utmnorthing northings utmn",
    "z": "",
}
VOCABULARY = {
    **{
        a: f"{a} pos{a} {a}pos position{a} {a}position {a}coord {a}coordinate coord{a} {ON_MAP[a]}"
        for a in "xyz"
    },
    "keypoint": "keypoint keypoints bodypart bodyparts node",
    "confidence": "confidence likelihood probability",
}
# For each animal (None if a column names it) and keypoint, the columns by what they hold.
Groups = dict[tuple[str | None, str], dict[str, int]]


def other_columns(layout: Layout, groups: Groups) -> list[int]:
    """The columns that become variables. Places on a map keep their own columns too."""
    used = {column for fields in groups.values() for column in fields.values()}
    others = [column for column in layout.unused() if column not in used]
    keep_confidence = not layout.table.options.min_confidence and "keypoint" not in layout
    if "confidence" in layout and keep_confidence:
        others.append(layout["confidence"])
    if "x" in layout and "y" in layout and not layout.asked & {"x", "longitude"}:
        name = layout.table.names[layout["x"]]
        usual = VOCABULARY["x"].removesuffix(ON_MAP["x"]).split()
        if "longitude" not in layout and not {key(name), bare(name)} & set(usual):
            others = sorted([*others, layout["x"], layout["y"]])
    return others


def groups_of(source: Source, layout: Layout, program: Program) -> Groups:
    if "x" in layout and "y" in layout:
        return _by_role(layout)
    if not (owners := wide_points(layout, program.point)):
        if program.point:
            raise InputError(
                "Its coordinates have other names than the program gives. Name them with columns=."
            )
        return {}
    if program.arena:
        return {program.owner(n, source.options.points): fields for n, fields in owners.items()}
    if program.center:
        return {(None, name): fields for name, fields in owners.items()}
    limits.check_size(16 * len(layout.table) * len(owners))
    places = [
        [layout.table.measurements(fields[axis]) for axis in "xy"] for fields in owners.values()
    ]
    places = np.array(places).transpose(2, 0, 1)
    # A point that never leaves (0, 0) is a setting, such as the corner of the image.
    is_placed = [bool((places[:, point] != 0).any()) for point in range(len(owners))]
    if any(is_placed):
        owners = dict(itertools.compress(owners.items(), is_placed))
        places = places[:, is_placed]
    if identities.names_animals(layout):
        body_parts.require_one_body(source, list(owners), places, stated=False)
        return {(None, name): fields for name, fields in owners.items()}
    return dict(
        zip(body_parts.owners_of(source, list(owners), places), owners.values(), strict=True)
    )


def _by_role(layout: Layout) -> Groups:
    axes = [axis for axis in ("x", "y", "z", "confidence") if axis in layout]
    columns = [layout.roles[axis] for axis in axes]
    if len(set(map(len, columns))) > 1:
        raise InputError(f"columns= must give as many columns for each of {listing(axes)}.")
    sets = [dict(zip(axes, each, strict=True)) for each in zip(*columns, strict=True)]
    options = layout.table.options
    if len(sets) > 1 and options.points == "keypoints":
        return {(None, str(number)): fields for number, fields in enumerate(sets)}
    if len(sets) > 1:
        return {(str(number), "centroid"): fields for number, fields in enumerate(sets)}
    if options.keypoint is None or "keypoint" in layout:
        return {(None, "centroid"): sets[0]}
    others: Groups = {(None, name): fields for name, fields in wide_points(layout).items()}
    return others | {(None, "centroid"): sets[0]}


def with_positions(
    source: Source, layout: Layout, groups: Groups, frame: pd.DataFrame, program: Program
) -> pd.DataFrame:
    """The long table with a position in each row. `frame` has a row for each row of the file."""
    table = layout.table
    animals = list(dict.fromkeys(animal for animal, _ in groups))
    keypoints = list(dict.fromkeys(part for _, part in groups))
    limits.check_size(8 * len(table) * len(animals) * (4 * len(keypoints) + frame.shape[1]))
    values = _coordinates(table, groups, animals, keypoints)
    if None not in animals:
        frame = frame.iloc[np.tile(np.arange(len(table)), len(animals))].reset_index(drop=True)
        frame["animal"] = np.repeat(np.array(animals, dtype=object), len(table))
    for field, column in _point_variables(table, groups, animals, len(keypoints) == 1).items():
        frame[field] = column
    if "keypoint" in layout and len(groups) == 1:
        frame, values, keypoints = _gathered(layout, frame, values[:, 0])
        stated = key(table.names[layout["keypoint"]]) != "node" or "keypoint" in layout.asked
        body_parts.require_one_body(source, keypoints, values, stated)
    centers = (k for k in keypoints if program.center and re.fullmatch(program.center, key(k)))
    position = positions.one_position(
        source, values[..., :-1], values[..., -1], keypoints, next(centers, None), frame
    )
    rest = [name for name in frame.columns if name not in position]
    return frame.assign(**position).loc[:, [*position, *rest]]


def _axes(groups: Groups) -> str:
    return "xyz" if all("z" in columns for columns in groups.values()) else "xy"


def _coordinates(table: Table, groups: Groups, animals: list, keypoints: list[str]) -> np.ndarray:
    """The rows of one animal after another × keypoints × the axes and then the confidence."""
    fields = [*_axes(groups), "confidence"]
    values = np.full((len(animals), len(table), len(keypoints), len(fields)), np.nan)
    for (animal, part), columns in groups.items():
        point = values[animals.index(animal), :, keypoints.index(part)]
        for place, field in enumerate(fields):
            if field in columns and (field != "confidence" or table.options.min_confidence):
                point[:, place] = table.measurements(columns[field])
    return values.reshape(-1, len(keypoints), len(fields))


def _point_variables(
    table: Table, groups: Groups, animals: list, one_point: bool
) -> dict[str, np.ndarray]:
    """The other columns that are named after a point, for one animal after another."""
    variables: dict[str, dict[str | None, np.ndarray]] = {}
    used, left_out = list(_axes(groups)), []
    if table.options.min_confidence:
        used.append("confidence")
    for (animal, _), columns in groups.items():
        for field, column in ((f, c) for f, c in columns.items() if f not in used):
            if field in headers.STATE["state"].split():
                variables.setdefault("state", {})[animal] = read_states(table, column)
            elif one_point:
                variables.setdefault(field, {})[animal] = read_variable(table, column)
            elif field != "confidence":
                left_out.append(table.names[column])
    if left_out:
        table.notes.warn(
            f"the columns {listing(left_out)} are about single keypoints, and were left out. "
            "columns={'NAME': ...} keeps one."
        )
    nothing = np.full(len(table), np.nan)
    return {
        field: np.concatenate([columns.get(animal, nothing) for animal in animals])
        for field, columns in variables.items()
    }


def _gathered(
    layout: Layout, frame: pd.DataFrame, values: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """One row for each animal and time, from a table with a row for each keypoint."""
    part, keypoints = pd.factorize(layout.identities("keypoint", ""))
    row = frame.groupby(["recording", "time", "animal"], sort=False).ngroup().to_numpy()
    twice = pd.Series(row * len(keypoints) + part).duplicated().to_numpy()
    if twice.any():
        raise InputError(
            f"{layout.table.place(np.argmax(twice), layout['keypoint'])}: this keypoint "
            "appears twice for one animal at one time. Name the column of animals with columns=."
        )
    limits.check_expansion(8 * values.shape[1] * (row.max() + 1) * len(keypoints), values.nbytes)
    places = np.full((row.max() + 1, len(keypoints), values.shape[1]), np.nan)
    places[row, part] = values
    return frame.iloc[np.unique(row, return_index=True)[1]], places, list(keypoints)
