"""Whether positions are degrees and times are seconds, by the speeds that this would give."""

import numpy as np
import pandas as pd

from ..._data.wording import rounded
from ..._errors import InputError
from ..coordinates import Groups
from ..options import LENGTH_UNITS
from ..tables.clock import clock_column
from ..tables.headers import Layout
from ..telemetry.geography import METRES_IN_DEGREE, off_the_globe
from .steps import places_of, series_of, steps_of

# In m/s. Few animals keep up the first, and none the second.
_CRUISING, _FASTEST = 25, 50
_ENOUGH_ROWS = 5000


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
    return speed < limit and is_off_origin(places, step / METRES_IN_DEGREE)


def is_off_origin(places: np.ndarray, step: float = 0) -> bool:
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
