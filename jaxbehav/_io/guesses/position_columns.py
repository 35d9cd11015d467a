"""Which columns give the position, and whether they hold degrees.

Longitude and latitude are found by their names, and beat an x and y that are not a projection of
them. The speeds that would follow show whether positions are degrees and times are seconds.
"""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._data.wording import rounded
from ..._errors import InputError
from ..coordinates import ON_MAP, VOCABULARY, Groups
from ..options import LENGTH_UNITS
from ..tables import headers
from ..tables.headers import Layout, Roles, bare, key, lower_words, split_unit
from ..tables.times import clock_column
from ..telemetry.projection import METRES_IN_DEGREE, off_the_globe
from .evidence import ColumnCandidate, choose, places_of, series_of, steps_of

_WHAT = "the position"
_DEGREES, _PLANE = 1, 0
# The share of a path's range by which two planes may differ.
_LIKENESS = 0.05
# Metres, kilometres and feet.
_MAP_UNITS = (1, 1000, 0.3048)
_LEAST_EASTING = 100_000
_ZONE = re.compile("(gps)?(utm)?zone(no|nr|num|number)?|epsg")

_DEGREE_NAMES = {"longitude": {"lon", "long", "lng", "longitude"}, "latitude": {"lat", "latitude"}}
_BESIDE = {"gps", "argos", "location", "pos", "fix", "x", "y"}
_BESIDE |= {"decimal", "deg", "degrees", "dd", "wgs", "84"}
# Lengthwise and lateral motion are abbreviated in the same way.
_MOTION = {"v", "vel", "velocity", "speed", "acc", "accel", "acceleration", "force", "delta"}

# In m/s. Few animals keep up the first, and none the second.
_CRUISING, _FASTEST = 25, 50
_ENOUGH_ROWS = 5000


def with_plane(layout: Layout) -> tuple[Layout, bool]:
    """Choose the best columns for x and y, and tell whether they hold longitude and latitude."""
    if "longitude" in layout or layout.asked & {"x", "y"}:
        degrees = _stated_degrees(layout)
    else:
        layout, degrees = _best(layout)
    if degrees and _hold_degrees(layout, degrees):
        layout = _with_axes(layout, {"x": degrees["longitude"], "y": degrees["latitude"]})
        return dataclasses.replace(layout, outdoors=True), True
    if "x" not in layout.asked and _has_zones(layout):
        raise InputError(
            "Its eastings and northings are in several UTM zones, so they are not on one plane. "
            "Convert them to one zone, or to longitude and latitude."
        )
    is_easting = any(_is_named_easting(layout, column) for column in layout.roles.get("x", ()))
    return dataclasses.replace(layout, outdoors=layout.outdoors or is_easting), False


def _best(layout: Layout) -> tuple[Layout, Roles | None]:
    """The layout with its best plane, and the columns of degrees if they beat that."""
    planes = _planes(layout)
    degrees = _best_degrees(layout, has_plane=bool(planes))
    if "x" in layout and len(planes) > 1 and not degrees:
        candidates = [ColumnCandidate(roles, (_PLANE,), _places(layout, roles)) for roles in planes]
        return _with_axes(layout, choose(layout, _WHAT, candidates, _are_alike).roles), None
    if not degrees:
        return layout, None
    # Several pairs of a wide table are no one plane, and nor are the eastings of several zones.
    planes = planes if "x" in layout or len(planes) == 1 else []
    planes = [roles for roles in planes if not _spans_zones(layout, roles["x"][0])]
    candidates = [ColumnCandidate(roles, (_PLANE,), _places(layout, roles)) for roles in planes]
    rank = _DEGREES if degrees.rank[0] else _PLANE
    candidates.append(ColumnCandidate(degrees.roles, (rank,), _flattened(degrees.reading)))
    best = choose(layout, _WHAT, candidates, _is_projection).roles
    layout = dataclasses.replace(layout, outdoors=True)
    if "longitude" in best:
        return layout, best
    return _with_axes(layout, best) if "x" in layout else layout, None


def _planes(layout: Layout) -> list[Roles]:
    if "x" in layout and "y" in layout:
        east, north = (layout.named(VOCABULARY[axis]) for axis in "xy")
        return [{"x": [x], "y": [y]} for x, y in zip(east, north, strict=False)]
    return [
        {"x": [owner["x"]], "y": [owner["y"]]} for owner in headers.wide_points(layout).values()
    ]


def _best_degrees(layout: Layout, has_plane: bool) -> ColumnCandidate | None:
    """Degrees that move come first, as a site's own may stand in every row."""
    candidates = []
    for roles, plainness in _degree_pairs(layout, layout.unused()):
        places = _places(layout, roles)
        is_empty = np.isnan(places).all()
        places[off_the_globe(np.real(places), np.imag(places))] = np.nan
        seen = np.isfinite(places)
        moves = bool((np.abs(steps_of(places[seen], layout.series()[seen])) > 0).any())
        # "long" and "lat" may be a body's axes. A logger at rest still has its accelerometer's z.
        is_rival = (plainness or _is_off_origin(places)) if moves else plainness and "z" in layout
        if is_rival or not has_plane:
            candidates.append(ColumnCandidate(roles, (moves, not is_empty, plainness), places))
    if not candidates:
        return None
    each = {role: [c.roles[role][0] for c in candidates] for role in ("longitude", "latitude")}
    as_animals = f" If each pair is an animal, give {layout.advice(**each)}."
    return choose(layout, _WHAT, candidates, _are_equal, as_animals)


def _with_axes(layout: Layout, axes: Roles) -> Layout:
    """A z belongs with the x and y that lost, as an accelerometer's does."""
    if "x" in layout and axes["x"] != layout.roles["x"] and "z" not in layout.asked:
        layout = layout.with_roles(z=None)
    return layout.with_roles(**axes)


def _places(layout: Layout, roles: Roles) -> np.ndarray:
    return layout.table.places(*(columns[0] for columns in roles.values()))


def _flattened(degrees: np.ndarray) -> np.ndarray:
    """Project to metres on the sinusoidal map, which is near enough to any that a study uses."""
    first = degrees[np.argmax(np.isfinite(degrees))]
    east = (np.real(degrees - first) + 180) % 360 - 180
    north = np.imag(degrees)
    return METRES_IN_DEGREE * (east * np.cos(np.radians(north)) + 1j * north)


def _are_equal(one: np.ndarray, other: np.ndarray) -> bool:
    return np.allclose(one, other, rtol=0, atol=1e-4, equal_nan=True)


def _centred(one: np.ndarray, other: np.ndarray) -> list[np.ndarray]:
    """The places that both paths have, about their means, if there are enough to compare."""
    both = np.isfinite(one + other)
    return [path[both] - path[both].mean() for path in (one, other)] if both.sum() > 2 else []


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two planes hold one path, as pixels and centimetres do."""
    if not (paths := _centred(one, other)):
        return False
    one, axes = paths[0], np.c_[np.real(paths[1]), np.imag(paths[1])]
    fitted = axes @ np.linalg.lstsq(axes, one)[0]
    return bool(np.abs(one - fitted).max() <= _LIKENESS * np.abs(one).max())


def _is_projection(metres: np.ndarray, plane: np.ndarray) -> bool:
    """Whether a plane in a map's unit has the path, but for a shift, a turn and a mirror."""
    # A failed fix has (0, 0) for its degrees, and the plane may have that place's projection.
    is_lost = np.isnan(metres) & np.isfinite(plane)
    if not (paths := _centred(metres, plane)) or 0 < is_lost.mean() < 0.5:
        return False
    metres, plane = paths
    steps = np.diff(np.unique(np.imag(metres)))
    # Rounded degrees stand still while the plane moves on.
    is_rounded = steps.size and len(pd.unique(metres)) < len(pd.unique(plane))
    slack = _LIKENESS * np.abs(metres).max() + (steps.min() if is_rounded else 0)
    turned = [path * np.exp(1j * np.angle(np.vdot(path, metres))) for path in (plane, plane.conj())]
    return any(
        np.abs(metres - unit * path).max() <= slack for path in turned for unit in _MAP_UNITS
    )


def _has_zones(layout: Layout) -> bool:
    """Whether the plane that is to be read lies in several UTM zones."""
    if not _zone_columns(layout):
        return False
    planes = [layout.roles] if "x" in layout else _planes(layout)
    return any(_spans_zones(layout, roles["x"][0]) for roles in planes)


def _zone_columns(layout: Layout) -> list[int]:
    return [c for c in layout.free() if _ZONE.fullmatch(key(layout.table.names[c]))]


def _spans_zones(layout: Layout, east: int) -> bool:
    """Whether these are eastings in several UTM zones. An arena may have zones too."""
    table = layout.table
    names = (name for column in _zone_columns(layout) for name in table.labels(column)[1])
    zones = {match[1] for name in names if (match := re.fullmatch(r"\D*(\d+)\D*", name))}
    if len(zones) < 2:
        return False
    if _is_named_easting(layout, east):
        return True
    return bool(np.nanmedian(table.try_numbers(east)[0]) > _LEAST_EASTING)


def _is_named_easting(layout: Layout, column: int) -> bool:
    return bare(layout.table.names[column]) in ON_MAP["x"].split()


def _columns_named(layout: Layout, role: str, columns: Sequence[int]) -> list[int]:
    """The columns with a role's name. "lat" is also short for latency, and for lateral."""

    def says(name: str) -> bool:
        rest = set(lower_words(split_unit(name)[0])) - _BESIDE
        rest = {word.removeprefix("gps").removesuffix("dd") for word in rest}
        return role in rest or (bool(rest) and rest <= _DEGREE_NAMES[role])

    return [column for column in columns if says(layout.table.names[column])]


def _in_pairs(layout: Layout, columns: Sequence[int]) -> tuple[list[int], list[int]]:
    """Pair the columns whose names differ only in longitude or latitude, as lon_a and lat_a do."""
    east, north = {}, {}
    for column in columns:
        name = lower_words(split_unit(layout.table.names[column])[0])
        for side, spellings in zip((east, north), _DEGREE_NAMES.values(), strict=True):
            rest = tuple(word for word in name if word not in spellings)
            if len(rest) < len(name) and _MOTION.isdisjoint(rest):
                side[rest] = column
    shared = [rest for rest in east if rest in north]
    return [east[rest] for rest in shared], [north[rest] for rest in shared]


def _degree_pairs(layout: Layout, columns: Sequence[int]) -> list[tuple[Roles, int]]:
    """The pairs whose names say longitude and latitude, each with how plainly, from 2 down to 0.

    Names like "mu.lon" are the least plain.
    """
    east, north = (_columns_named(layout, role, columns) for role in _DEGREE_NAMES)
    matched = dict(zip(*_in_pairs(layout, columns), strict=True))
    named = dict(zip(east, north, strict=True)) if len(east) == len(north) else {}
    pairs = []
    for one, other in (named | matched).items():
        name = split_unit(layout.table.names[one])[0].lower()
        plainness = 2 if name in _DEGREE_NAMES["longitude"] else int(one in east)
        pairs.append(({"longitude": [one], "latitude": [other]}, plainness))
    return pairs


def _stated_degrees(layout: Layout) -> Roles | None:
    """The columns of degrees that the user or a program named, perhaps as x and y."""
    if "longitude" in layout:
        north = (
            layout.roles.get("latitude") or _columns_named(layout, "latitude", layout.unused())[:1]
        )
        if len(north) != len(layout.roles["longitude"]):
            raise InputError("columns= must give as many columns of latitude as of longitude.")
        return {"longitude": layout.roles["longitude"], "latitude": north}
    axes = [*layout.roles.get("x", ()), *layout.roles.get("y", ())]
    if pairs := _degree_pairs(layout, axes):
        return {role: [roles[role][0] for roles, _ in pairs] for role in _DEGREE_NAMES}
    return None


def _hold_degrees(layout: Layout, degrees: Roles) -> bool:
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


def require_no_degrees(layout: Layout, groups: Groups, frame: pd.DataFrame, is_dated: bool) -> None:
    """Refuse x and y without a unit of length that, as degrees, would be an animal's path too."""
    columns = {axis: [fields[axis] for fields in groups.values()] for axis in "xy"}
    is_body = len({part for _, part in groups}) > 1
    if is_body or "x" in layout.asked or layout.units[columns["x"][0]] in LENGTH_UNITS:
        return
    frame = frame.head(_ENOUGH_ROWS)
    # Without dates a lab is likelier, so only the five decimals of a GPS raise a doubt.
    places = frame[["x", "y"]].dropna().to_numpy()
    if np.allclose(places, places.round(1 if is_dated else 4), rtol=0, atol=1e-9):
        return
    for east, north in ("xy", "yx"):
        if _may_be_degrees(frame.rename(columns={east: "x", north: "y"})):
            raise InputError(
                "Its x and y may be degrees. If they are longitude and latitude, give "
                f"{layout.advice(longitude=columns[east], latitude=columns[north])}. If they are "
                f"on a plane, give {layout.advice(**columns)}."
            )


def _may_be_degrees(frame: pd.DataFrame) -> bool:
    places = places_of(frame)
    places = places[np.isfinite(places) & (places != 0)]
    if off_the_globe(np.real(places), np.imag(places)).any():
        return False
    step, speed = _usual_step(frame)
    # A bird keeps up its best speed for minutes, and not for hours.
    limit = _FASTEST if step < METRES_IN_DEGREE / 10 else _CRUISING
    return speed < limit and _is_off_origin(places, step / METRES_IN_DEGREE)


def _is_off_origin(places: np.ndarray, step: float = 0) -> bool:
    """A plane's origin is often near the path, and that of the globe is far out at sea."""
    return bool(np.nanmin(np.abs(places)) > 2 * max(step, 1))


def require_seconds(layout: Layout, frame: pd.DataFrame) -> None:
    """Refuse numbers that were taken for seconds, if no animal crosses the globe so fast."""
    if (speed := _usual_step(frame.head(_ENOUGH_ROWS))[1]) > _FASTEST:
        raise InputError(
            f"If {layout.table.names[clock_column(layout)]!r} were in seconds, the animals would "
            f"move at {rounded(speed)} m/s. Give its unit, as in time_unit='h' or time_unit='d', "
            "or name the true time with columns=. If it only counts the fixes, give "
            "time_unit='frames'."
        )


def _usual_step(degrees: pd.DataFrame) -> tuple[float, float]:
    """The median length in metres of the steps that move, and their median speed."""
    fixes = degrees.dropna(subset=["x", "y"]).sort_values("time", kind="stable")
    series = series_of(fixes)
    steps, lapse = steps_of(places_of(fixes), series), steps_of(fixes["time"].to_numpy(), series)
    east = np.real(steps) * np.cos(np.radians(fixes["y"].to_numpy()))
    length = METRES_IN_DEGREE * np.hypot(east, np.imag(steps))
    if not (moves := (length > 0) & (lapse > 0)).any():
        return np.nan, np.nan
    return float(np.median(length[moves])), float(np.median(length[moves] / lapse[moves]))
