"""Which columns give the position. Degrees beat x and y that are not a projection of them."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..coordinates import ON_MAP, VOCABULARY
from ..tables import wide
from ..tables.headers import Layout, Roles, bare, key
from ..telemetry import geography
from ..telemetry.geography import METRES_IN_DEGREE, off_the_globe
from .rivals import Candidate, choose
from .speeds import is_off_origin
from .steps import steps_of

_WHAT = "the position"
_DEGREES, _PLANE = 1, 0
# The share of a path's range by which two planes may differ.
_LIKENESS = 0.05
# Metres, kilometres and feet.
_MAP_UNITS = (1, 1000, 0.3048)
_LEAST_EASTING = 100_000
_ZONE = re.compile("(gps)?(utm)?zone(no|nr|num|number)?|epsg")


def with_plane(layout: Layout) -> tuple[Layout, bool]:
    """With the best columns for x and y, and whether those hold longitude and latitude."""
    if "longitude" in layout or layout.asked & {"x", "y"}:
        degrees = geography.stated_degrees(layout)
    else:
        layout, degrees = _best(layout)
    if degrees and geography.hold_degrees(layout, degrees):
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
        candidates = [Candidate(roles, (_PLANE,), _places(layout, roles)) for roles in planes]
        return _with_axes(layout, choose(layout, _WHAT, candidates, _are_alike).roles), None
    if not degrees:
        return layout, None
    # Several pairs of a wide table are no one plane, and nor are the eastings of several zones.
    planes = planes if "x" in layout or len(planes) == 1 else []
    planes = [roles for roles in planes if not _spans_zones(layout, roles["x"][0])]
    candidates = [Candidate(roles, (_PLANE,), _places(layout, roles)) for roles in planes]
    rank = _DEGREES if degrees.rank[0] else _PLANE
    candidates.append(Candidate(degrees.roles, (rank,), _flattened(degrees.reading)))
    best = choose(layout, _WHAT, candidates, _is_projection).roles
    layout = dataclasses.replace(layout, outdoors=True)
    if "longitude" in best:
        return layout, best
    return _with_axes(layout, best) if "x" in layout else layout, None


def _planes(layout: Layout) -> list[Roles]:
    if "x" in layout and "y" in layout:
        east, north = (layout.named(VOCABULARY[axis]) for axis in "xy")
        return [{"x": [x], "y": [y]} for x, y in zip(east, north, strict=False)]
    return [{"x": [owner["x"]], "y": [owner["y"]]} for owner in wide.owners(layout).values()]


def _best_degrees(layout: Layout, has_plane: bool) -> Candidate | None:
    """Degrees that move come first, as a site's own may stand in every row."""
    candidates = []
    for roles, plainness in geography.degree_pairs(layout, layout.unused()):
        places = _places(layout, roles)
        is_empty = np.isnan(places).all()
        places[off_the_globe(np.real(places), np.imag(places))] = np.nan
        seen = np.isfinite(places)
        moves = bool((np.abs(steps_of(places[seen], layout.series()[seen])) > 0).any())
        # "long" and "lat" may be a body's axes. A logger at rest still has its accelerometer's z.
        is_rival = (plainness or is_off_origin(places)) if moves else plainness and "z" in layout
        if is_rival or not has_plane:
            candidates.append(Candidate(roles, (moves, not is_empty, plainness), places))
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
    """Metres on a sinusoidal projection, which is near enough to any other that a study uses."""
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
