"""The fixes of a tag, as rows of a long table."""

import re

import numpy as np
import pandas as pd

from .programs import Program
from .source import Source
from .tables.headers import Layout, key


def as_fixes(
    source: Source, layout: Layout, frame: pd.DataFrame, program: Program, in_degrees: bool
) -> pd.DataFrame:
    """The long table of places on a map. Its index still counts the rows of the table."""
    return _on_the_globe(source, layout, frame) if in_degrees else frame


def _on_the_globe(source: Source, layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    for axis, sign in zip("xy", hemisphere_signs(layout), strict=True):
        if len(frame) >= np.size(sign) and not (frame[axis] < 0).any():
            frame[axis] *= np.resize(sign, len(frame))
    failed = failed_fixes(frame["x"].to_numpy(), frame["y"].to_numpy())
    if failed.any():
        source.notes.add(
            f"{failed.sum():,} positions at (0, 0) or off the globe are missing.", loud=True
        )
    return frame.assign(x=frame["x"].mask(failed), y=frame["y"].mask(failed))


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


def off_the_globe(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return (longitude < -180) | (longitude > 360) | (np.abs(latitude) > 90)


def failed_fixes(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The fill values that tags write: places off the globe, and (0, 0) if the rest is far away."""
    zero = (longitude == 0) & (latitude == 0)
    near_zero = (np.hypot(longitude, latitude) < 5) & ~zero
    return off_the_globe(longitude, latitude) | (zero & ~near_zero.any())
