"""Longitude and latitude: finding them in a table, and projecting them to metres."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError, warn
from .tables.headers import Layout, key, split_unit, words

# The unit of x and y between a reader and `projected`.
DEGREES = "degrees"
_NAMES = {"longitude": {"lon", "long", "lng", "longitude"}, "latitude": {"lat", "latitude"}}
_BESIDE = {"gps", "location", "decimal", "deg", "degrees", "dd", "wgs", "84", "pos", "fix", "argos"}
# Lengthwise and lateral motion are abbreviated in the same way.
_MOTION = {"v", "vel", "velocity", "speed", "acc", "accel", "acceleration", "force", "delta"}
_TOLERANCE = 0.005


def _named(layout: Layout, role: str, columns: Sequence[int]) -> list[int]:
    """The columns with a role's name. "lat" is also short for latency, and for lateral."""

    def says(name: str) -> bool:
        found = {word[0].lower() for word in words(split_unit(name)[0])} - _BESIDE
        found = {word.removeprefix("gps").removesuffix("dd") for word in found}
        return role in found or (bool(found) and found <= _NAMES[role])

    found = [column for column in columns if says(layout.table.names[column])]
    plain = [c for c in found if layout.table.names[c].lower() in _NAMES[role]]
    return layout.roles.get(role) or plain or found


def _in_pairs(layout: Layout, columns: Sequence[int]) -> tuple[list[int], list[int]]:
    """Columns whose names differ only in saying longitude or latitude, as lon_a and lat_a do."""
    east, north = {}, {}
    for column in columns:
        name = [word[0].lower() for word in words(split_unit(layout.table.names[column])[0])]
        for found, spellings in zip((east, north), _NAMES.values(), strict=True):
            rest = tuple(word for word in name if word not in spellings)
            if len(rest) < len(name) and _MOTION.isdisjoint(rest):
                found[rest] = column
    shared = [rest for rest in east if rest in north]
    return [east[rest] for rest in shared], [north[rest] for rest in shared]


def are_the_positions(layout: Layout, planes: list[tuple[int, int]]) -> bool:
    """Whether unused degrees move, and none of these pairs of columns moves in step with them."""
    east, north = (_named(layout, role, layout.unused()) for role in _NAMES)
    if not east or not north:
        return False

    def steps(columns: tuple[int, int], stretch: float | np.ndarray = 1.0) -> pd.Series:
        x, y = (
            pd.Series(layout.table.try_numbers(c)[0]).groupby(layout.series()).diff()
            for c in columns
        )
        return pd.Series(np.hypot(x * stretch, y))

    latitude = layout.table.try_numbers(north[0])[0]
    on_globe = steps((east[0], north[0]), np.cos(np.radians(latitude)))
    moved = (on_globe > 0) & (np.abs(latitude) <= 90)
    ratios = [(steps(plane) / on_globe)[moved].dropna() for plane in planes]
    return bool(moved.any()) and not any(r.quantile(0.8) < 1.3 * r.quantile(0.2) for r in ratios)


def hemisphere_signs(layout: Layout) -> tuple[float | np.ndarray, float | np.ndarray]:
    """For longitude and latitude, -1 in the rows where a column beside them says W or S."""
    signs: list[float | np.ndarray] = [1.0, 1.0]
    for column in layout.unused():
        if re.fullmatch("ew|ns|.*(hemi|lon|lat).*", key(layout.table.names[column])):
            letters = layout.table.text(column)
            for axis, (plus, minus) in enumerate(("EW", "NS")):
                if set(letters) <= {plus, minus, ""} and minus in letters:
                    signs[axis] = np.where(letters == minus, -1.0, 1.0)
    return signs[0], signs[1]


def degree_columns(layout: Layout, among: Sequence[int]) -> tuple[list[int], list[int]] | None:
    """The columns of longitude and latitude, if their values bear their names out."""
    east, north = (_named(layout, role, among) for role in _NAMES)
    if not east or not north:
        east, north = _in_pairs(layout, among)
    if not east:
        return None
    table = layout.table
    if len(east) != len(north) or (len(east) > 1 and not layout.asked & {"longitude", "x"}):
        names = {"longitude": east, "latitude": north}
        names = {role: [table.names[column] for column in found] for role, found in names.items()}
        first = {role: found[0] for role, found in names.items()}
        raise InputError(
            f"It has several columns of longitude or latitude. Choose two, as in columns={first}. "
            f"If each pair is an animal, give columns={names}."
        )
    longitude, latitude = (np.concatenate([table.numbers(c) for c in cs]) for cs in (east, north))
    if 2 * _off_the_globe(longitude, latitude).sum() > np.isfinite(longitude + latitude).sum():
        problem = f"{table.names[east[0]]!r} and {table.names[north[0]]!r} do not hold degrees"
        if "longitude" in layout or "x" not in layout:
            raise InputError(
                f"The columns {problem} of longitude and latitude. Convert or exchange them, or "
                "if they are on a plane, name them with columns={'x': ..., 'y': ...}."
            )
        table.notes.add(f"the columns {problem}, so they were not projected.", loud=True)
        return None
    return east, north


def _off_the_globe(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return (longitude < -180) | (longitude > 360) | (np.abs(latitude) > 90)


def failed_fixes(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The fill values that tags write: places off the globe, and (0, 0) if the rest is far away."""
    zero = (longitude == 0) & (latitude == 0)
    near_zero = (np.hypot(longitude, latitude) < 5) & ~zero
    return _off_the_globe(longitude, latitude) | (zero & ~near_zero.any())


def look_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether x and y cover a small patch of the globe, far from zero, in very fine steps."""
    seen = np.isfinite(x + y)
    x, y = x[seen], y[seen]
    if len(x) < 3 or _off_the_globe(x, y).any():
        return False
    is_small = 0 < max(np.ptp(x), np.ptp(y)) < 0.1 * np.hypot(x, y).min()
    return bool(is_small and (np.abs(x - x.round(2)) > 1e-9).any())


def projected(tracks: Tracks, projection: str | None) -> Tracks:
    """The tracks in metres. All recordings share a plane, unless that would distort their paths."""
    if tracks.length_unit != DEGREES:
        if projection is not None:
            raise InputError(
                "projection= is for longitude and latitude, and none were found. Name them with "
                "columns={'longitude': ..., 'latitude': ...}."
            )
        return tracks
    plane = projection or _plane_about(tracks.recordings)
    flat = [_on_plane(recording, plane) for recording in tracks.recordings]
    error = max(map(_distortion, tracks.recordings, flat))
    notes = [f"Longitude and latitude were projected to metres by {plane!r}."]
    if error > _TOLERANCE and projection is None and len(flat) > 1:
        planes = [_plane_about([recording]) for recording in tracks.recordings]
        flat = list(map(_on_plane, tracks.recordings, planes))
        error = max(map(_distortion, tracks.recordings, flat))
        notes = [
            f"Recording {recording.name!r} was projected to metres by {own!r}."
            for recording, own in zip(flat, planes, strict=True)
        ]
        notes.append(
            "The recordings lie too far apart for one projection, so their x and y cannot be "
            "compared. For one plane, give projection=."
        )
        warn(notes[-1])
    if error > _TOLERANCE:
        notes.append(
            f"The projection changes the length of a path by {error:.1%}. Analyse smaller regions "
            "one at a time, or give a projection= that suits the route."
        )
        warn(notes[-1])
    return tracks.replace(
        recordings=tuple(flat), length_unit="m", y_up=True, notes=(*tracks.notes, *notes)
    )


def _plane_about(recordings: Sequence[Recording]) -> str:
    """The azimuthal equidistant plane about the mean direction, which knows no date line."""
    east, north = (
        np.radians(np.concatenate([r.variables[axis].ravel() for r in recordings])) for axis in "xy"
    )
    x, y, z = np.nansum(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1
    )
    longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return f"+proj=aeqd +lat_0={latitude:.3f} +lon_0={longitude:.3f} +datum=WGS84 +units=m"


def _on_plane(recording: Recording, plane: str) -> Recording:
    from pyproj import CRS, Proj
    from pyproj.exceptions import CRSError

    project = None
    with contextlib.suppress(CRSError):
        if (target := CRS.from_user_input(plane)).is_projected:
            project = Proj(target, preserve_units=False)
    if project is None:
        raise InputError(f"projection={plane!r} is not a map projection, such as 'EPSG:32618'.")
    east, north = recording.variables["x"], recording.variables["y"]
    flat = np.array(project(east, north))
    if not np.isfinite(flat[:, np.isfinite(east + north)]).all():
        raise InputError(f"Some positions lie outside projection={plane!r}. Choose another.")
    x, y = np.where(np.isfinite(flat), flat, np.nan)
    return recording.replace(variables={**recording.variables, "x": x, "y": y})


def _distortion(globe: Recording, flat: Recording) -> float:
    """The largest relative error in the length of an animal's path."""
    import pyproj

    errors = [0.0]
    for animal in range(len(globe.animals)):
        seen = np.isfinite(flat.variables["x"][:, animal])
        east, north, x, y = (r.variables[a][seen, animal] for r in (globe, flat) for a in "xy")
        if len(x) > 1 and (true := pyproj.Geod(ellps="WGS84").line_length(east, north)):
            errors.append(abs(np.hypot(np.diff(x), np.diff(y)).sum() / true - 1))
    return max(errors)
