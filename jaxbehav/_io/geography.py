"""Longitude and latitude: finding them in a table, and projecting them to metres."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._errors import InputError
from .fixes import off_the_globe
from .tables.headers import Layout, split_unit, words

_NAMES = {"longitude": {"lon", "long", "lng", "longitude"}, "latitude": {"lat", "latitude"}}
_BESIDE = {"gps", "location", "decimal", "deg", "degrees", "dd", "wgs", "84", "pos", "fix", "argos"}
# Lengthwise and lateral motion are abbreviated in the same way.
_MOTION = {"v", "vel", "velocity", "speed", "acc", "accel", "acceleration", "force", "delta"}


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
    if 2 * off_the_globe(longitude, latitude).sum() > np.isfinite(longitude + latitude).sum():
        problem = f"{table.names[east[0]]!r} and {table.names[north[0]]!r} do not hold degrees"
        if "longitude" in layout or "x" not in layout:
            raise InputError(
                f"The columns {problem} of longitude and latitude. Convert or exchange them, or "
                "if they are on a plane, name them with columns={'x': ..., 'y': ...}."
            )
        table.notes.add(f"the columns {problem}, so they were not projected.", loud=True)
        return None
    return east, north


def look_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether x and y cover a small patch of the globe, far from zero, in very fine steps."""
    seen = np.isfinite(x + y)
    x, y = x[seen], y[seen]
    if len(x) < 3 or off_the_globe(x, y).any():
        return False
    is_small = 0 < max(np.ptp(x), np.ptp(y)) < 0.1 * np.hypot(x, y).min()
    return bool(is_small and (np.abs(x - x.round(2)) > 1e-9).any())
