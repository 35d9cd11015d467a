"""Which columns give the position. Degrees beat x and y that are not a projection of them."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ..._data.figures import rounded
from ..._errors import InputError
from ..coordinates import ON_MAP, VOCABULARY
from ..tables import wide
from ..tables.clock import clock_column
from ..tables.headers import Layout, Roles, bare
from ..telemetry import geography
from ..telemetry.geography import METRES_IN_DEGREE, off_the_globe
from .rivals import Candidate, choose
from .steps import places_of, series_of, steps_of

_DEGREES, _PLANE = 1, 0
# In m/s. Few animals keep up the first, and none the second.
_CRUISING, _FASTEST = 25, 50
_ENOUGH_ROWS = 5000


def with_plane(layout: Layout) -> tuple[Layout, bool]:
    """With the best columns for x and y, and whether those hold longitude and latitude."""
    if "longitude" in layout or layout.asked & {"x", "y"}:
        degrees = geography.stated_degrees(layout)
    else:
        layout, degrees = _best(layout)
    if degrees and geography.hold_degrees(layout, degrees):
        layout = _with_axes(layout, {"x": degrees["longitude"], "y": degrees["latitude"]})
        return dataclasses.replace(layout, outdoors=True), True
    if any(bare(layout.table.names[c]) in ON_MAP["x"].split() for c in layout.roles.get("x", ())):
        _require_one_zone(layout)
        return dataclasses.replace(layout, outdoors=True), False
    return layout, False


def _best(layout: Layout) -> tuple[Layout, Roles | None]:
    """The layout with its best plane, and the columns of degrees if they beat that."""
    planes = _planes(layout)
    degrees = _best_degrees(layout, must_move=bool(planes))
    if not planes or (len(planes) == 1 and not degrees):
        return layout, degrees and degrees.roles
    if not degrees and "x" not in layout:
        return layout, None
    candidates = [Candidate(roles, (_PLANE,), _places(layout, roles)) for roles in planes]
    if degrees:
        # Several pairs of a wide table are no one plane.
        candidates = candidates if "x" in layout or len(planes) == 1 else []
        candidates.append(Candidate(degrees.roles, (_DEGREES,), _flattened(degrees.reading)))
        layout = dataclasses.replace(layout, outdoors=True)
    best = choose(layout, "the position", candidates, _are_alike).roles
    if "longitude" in best:
        return layout, best
    return _with_axes(layout, best) if "x" in layout else layout, None


def _planes(layout: Layout) -> list[Roles]:
    if "x" in layout and "y" in layout:
        east, north = (layout.named(VOCABULARY[axis]) for axis in "xy")
        return [{"x": [x], "y": [y]} for x, y in zip(east, north, strict=False)]
    return [{"x": [owner["x"]], "y": [owner["y"]]} for owner in wide.owners(layout).values()]


def _best_degrees(layout: Layout, must_move: bool) -> Candidate | None:
    """A site's own coordinates may stand in every row, and so beat nothing."""
    candidates = []
    for roles, is_plain in geography.degree_pairs(layout, layout.unused(), not must_move):
        places = _places(layout, roles)
        places[off_the_globe(np.real(places), np.imag(places))] = np.nan
        seen = np.isfinite(places)
        moves = bool((np.abs(steps_of(places[seen], layout.series()[seen])) > 0).any())
        if moves or not must_move:
            candidates.append(Candidate(roles, (moves, is_plain), places))
    if not candidates:
        return None
    each = {role: [c.roles[role][0] for c in candidates] for role in ("longitude", "latitude")}
    as_animals = f" If each pair is an animal, give {layout.advice(**each)}."
    return choose(layout, "the position", candidates, _are_equal, as_animals)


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


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether the other path is the one, but for a shift, a turn, a mirror and a scale."""
    both = np.isfinite(one + other)
    if both.sum() < 3:
        return False
    one, other = one[both] - one[both].mean(), other[both] - other[both].mean()
    if not one.any() or not other.any():
        return not one.any() and not other.any()
    steps = np.diff(np.unique(np.imag(one)))
    # Rounded degrees stand still while the plane moves on.
    is_rounded = steps.size and len(pd.unique(one)) < len(pd.unique(other))
    slack = 0.1 * np.abs(one).max() + (steps.min() if is_rounded else 0)
    for path in (other, other.conj()):
        scale = np.vdot(path, one) / np.vdot(path, path)
        # A copy of the degrees is no projection of them.
        if np.abs(one - scale * path).max() <= slack and abs(scale) < METRES_IN_DEGREE / 10:
            return True
    return False


def _require_one_zone(layout: Layout) -> None:
    table = layout.table
    names = (name for column in layout.named("zone utmzone") for name in set(table.text(column)))
    zones = {match[1] for name in names if (match := re.fullmatch(r"(\d\d?) ?[A-Z]?", name))}
    if len(zones) > 1 and "x" not in layout.asked:
        raise InputError(
            "Its eastings and northings are in several UTM zones, so they are not on one plane. "
            "Convert them to one zone, or to longitude and latitude."
        )


def require_no_degrees(layout: Layout, frame: pd.DataFrame) -> None:
    """Refuse x and y without a unit that, as degrees, would be an animal's path too."""
    if not {"x", "y"} <= layout.roles.keys() or "x" in layout.asked or layout.units[layout["x"]]:
        return
    axes = {axis: frame[axis].to_numpy() for axis in "xy"}
    orders = [(a, b) for a, b in ("xy", "yx") if not off_the_globe(axes[a], axes[b]).any()]
    places = frame[["x", "y"]].head(_ENOUGH_ROWS).dropna().to_numpy()
    if not orders or np.allclose(places, places.round(1), rtol=0, atol=1e-9):
        return
    step, speed = _usual_step(frame)
    # A plane's origin is often near the path, and that of the globe is far out at sea.
    is_off_origin = np.hypot(*places[places.any(axis=1)].T).min() > 2 * max(step, 1)
    if is_off_origin and METRES_IN_DEGREE * speed < _CRUISING:
        east, north = (layout.roles[axis] for axis in orders[0])
        raise InputError(
            "Its x and y may be degrees. If they are longitude and latitude, give "
            f"{layout.advice(longitude=east, latitude=north)}. If they are on a plane, give "
            f"{layout.advice(x=layout.roles['x'], y=layout.roles['y'])}."
        )


def require_seconds(layout: Layout, frame: pd.DataFrame) -> None:
    """Refuse numbers that were taken for seconds, if no animal crosses the globe so fast."""
    frame = frame.assign(x=frame["x"] * np.cos(np.radians(frame["y"])))
    if (speed := METRES_IN_DEGREE * _usual_step(frame)[1]) > _FASTEST:
        raise InputError(
            f"If {layout.table.names[clock_column(layout)]!r} were in seconds, the animals would "
            f"move at {rounded(speed)} m/s. Give its unit, as in time_unit='h' or time_unit='d', "
            "or name the true time with columns=. If it only counts the fixes, give "
            "time_unit='frames'."
        )


def _usual_step(frame: pd.DataFrame) -> tuple[float, float]:
    """The median length and speed of the first steps that move."""
    fixes = frame.head(_ENOUGH_ROWS).dropna(subset=["x", "y"]).sort_values("time", kind="stable")
    series = series_of(fixes)
    length, lapse = (
        np.abs(steps_of(places_of(fixes), series)),
        steps_of(fixes["time"].to_numpy(), series),
    )
    if not (moves := (length > 0) & (lapse > 0)).any():
        return np.nan, np.nan
    return float(np.median(length[moves])), float(np.median(length[moves] / lapse[moves]))
