"""Longitude and latitude: the columns of a table that are named so."""

from collections.abc import Sequence

import numpy as np

from ..._errors import InputError
from ..tables.headers import Layout, Roles, lower_words, split_unit

METRES_IN_DEGREE = 111_200
_NAMES = {"longitude": {"lon", "long", "lng", "longitude"}, "latitude": {"lat", "latitude"}}
_BESIDE = {"gps", "argos", "location", "pos", "fix", "x", "y"}
_BESIDE |= {"decimal", "deg", "degrees", "dd", "wgs", "84"}
# Lengthwise and lateral motion are abbreviated in the same way.
_MOTION = {"v", "vel", "velocity", "speed", "acc", "accel", "acceleration", "force", "delta"}


def off_the_globe(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return (longitude < -180) | (longitude > 360) | (np.abs(latitude) > 90)


def _named(layout: Layout, role: str, columns: Sequence[int]) -> list[int]:
    """The columns with a role's name. "lat" is also short for latency, and for lateral."""

    def says(name: str) -> bool:
        rest = set(lower_words(split_unit(name)[0])) - _BESIDE
        rest = {word.removeprefix("gps").removesuffix("dd") for word in rest}
        return role in rest or (bool(rest) and rest <= _NAMES[role])

    return [column for column in columns if says(layout.table.names[column])]


def _in_pairs(layout: Layout, columns: Sequence[int]) -> tuple[list[int], list[int]]:
    """Columns whose names differ only in saying longitude or latitude, as lon_a and lat_a do."""
    east, north = {}, {}
    for column in columns:
        name = lower_words(split_unit(layout.table.names[column])[0])
        for side, spellings in zip((east, north), _NAMES.values(), strict=True):
            rest = tuple(word for word in name if word not in spellings)
            if len(rest) < len(name) and _MOTION.isdisjoint(rest):
                side[rest] = column
    shared = [rest for rest in east if rest in north]
    return [east[rest] for rest in shared], [north[rest] for rest in shared]


def degree_pairs(layout: Layout, columns: Sequence[int]) -> list[tuple[Roles, int]]:
    """The pairs whose names say longitude and latitude, each with how plainly, from 2 down to 0.

    Names like "mu.lon" are the least plain.
    """
    east, north = (_named(layout, role, columns) for role in _NAMES)
    matched = dict(zip(*_in_pairs(layout, columns), strict=True))
    named = dict(zip(east, north, strict=True)) if len(east) == len(north) else {}
    pairs = []
    for one, other in (named | matched).items():
        name = split_unit(layout.table.names[one])[0].lower()
        plainness = 2 if name in _NAMES["longitude"] else int(one in east)
        pairs.append(({"longitude": [one], "latitude": [other]}, plainness))
    return pairs


def stated_degrees(layout: Layout) -> Roles | None:
    """The columns of degrees that the user or a program named, perhaps as x and y."""
    if "longitude" in layout:
        north = layout.roles.get("latitude") or _named(layout, "latitude", layout.unused())[:1]
        if len(north) != len(layout.roles["longitude"]):
            raise InputError("columns= must give as many columns of latitude as of longitude.")
        return {"longitude": layout.roles["longitude"], "latitude": north}
    axes = [*layout.roles.get("x", ()), *layout.roles.get("y", ())]
    if pairs := degree_pairs(layout, axes):
        return {role: [roles[role][0] for roles, _ in pairs] for role in _NAMES}
    return None


def hold_degrees(layout: Layout, degrees: Roles) -> bool:
    """Whether the values bear the names out. Only columns given as x and y may fail to."""
    table, east, north = layout.table, degrees["longitude"], degrees["latitude"]
    longitude, latitude = (np.concatenate([table.numbers(c) for c in cs]) for cs in (east, north))
    if 2 * off_the_globe(longitude, latitude).sum() <= np.isfinite(longitude + latitude).sum():
        return True
    problem = f"{table.names[east[0]]!r} and {table.names[north[0]]!r} do not hold degrees"
    if "longitude" in layout or "x" not in layout:
        raise InputError(
            f"The columns {problem} of longitude and latitude. Convert or exchange them, or "
            f"if they are on a plane, give {layout.advice(x=east, y=north)}."
        )
    table.notes.warn(f"the columns {problem}, so they were not projected.")
    return False
