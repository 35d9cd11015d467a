"""The fixes of a tag, as rows of a long table."""

import re

import numpy as np
import pandas as pd

from .._data.edits import KINEMATIC
from .._data.failed_fixes import FAILED_FIX
from .fix_errors import ARGOS_CLASS, best_first, with_errors
from .programs import Program
from .source import Source
from .tables.headers import Layout, key

_ANIMAL = ["recording", "animal"]
_DAY, _YEAR, _METRES_IN_A_DEGREE = 86400, 365 * 86400, 111_000
# Two GPS fixes of one animal at one time lie within this many metres.
_SAME_PLACE = 250


def as_fixes(
    source: Source, layout: Layout, frame: pd.DataFrame, program: Program, in_degrees: bool
) -> pd.DataFrame:
    """The long table of places on a map. Its index still counts the rows of the table."""
    if not {"x", "y"} <= set(frame.columns):
        return frame
    if in_degrees:
        frame = _on_the_globe(source, layout, frame)
    frame = with_errors(layout, _without_heading(source, frame))
    repeated = frame.duplicated([*_ANIMAL, "time"], keep=False)
    if repeated.any():
        ranked = best_first(frame[repeated])
        if _are_one_animal(layout, frame, ranked, program, in_degrees):
            frame = _thinned(source, layout, frame, ranked)
    return _with_failures(source, frame)


def _without_heading(source: Source, frame: pd.DataFrame) -> pd.DataFrame:
    """The name means radians from the x axis, as it does in a table that `kinematics` made."""
    if "heading" not in frame or set(KINEMATIC) - {"vz"} <= set(frame.columns):
        return frame
    name = "tag_heading"
    while name in frame:
        name += "_"
    source.notes.add(f"its heading is called {name!r}, as 'heading' means radians from the x axis.")
    return frame.rename(columns={"heading": name})


def _are_one_animal(
    layout: Layout, frame: pd.DataFrame, ranked: pd.DataFrame, program: Program, in_degrees: bool
) -> bool:
    """Whether the rows at one time are tries at one fix, and not several animals or times."""
    best = ranked.groupby([*_ANIMAL, "time"])[["x", "y"]].transform("first")
    east, north = ranked["x"] - best["x"], ranked["y"] - best["y"]
    if in_degrees:
        east *= np.cos(np.radians(best["y"]))
    apart = pd.Series(np.hypot(east, north)) * (_METRES_IN_A_DEGREE if in_degrees else 1)
    rivals = ranked[apart > 0]
    if rivals.empty:
        return True
    is_argos = ARGOS_CLASS in frame
    is_near = is_argos or apart[apart > 0].median() < _SAME_PLACE
    is_sporadic = is_argos or not _in_a_run(frame, rivals)
    if not program.needs_guesses:
        return bool(is_near or ("animal" in layout and is_sporadic))
    is_rare = 3 * len(rivals) <= len(frame) - len(ranked) / 2
    has_hours = (frame["time"] % _DAY != 0).any()
    return bool((is_near or "animal" in layout) and is_sporadic and is_rare and has_hours)


def _in_a_run(frame: pd.DataFrame, rivals: pd.DataFrame) -> bool:
    """Whether three times running have rivals, as when a second animal is tracked for a while."""
    times = frame.groupby([*_ANIMAL, "time"]).ngroup()
    contested = np.unique(times[rivals.index])
    return bool((contested[2:] - contested[:-2] == 2).any())


def _thinned(
    source: Source, layout: Layout, frame: pd.DataFrame, ranked: pd.DataFrame
) -> pd.DataFrame:
    worse = ranked.index[ranked.duplicated([*_ANIMAL, "time"])]
    first = layout.table.rows[worse.to_numpy().min() % len(layout.table)]
    source.notes.warn(
        f"{len(worse):,} of {len(frame):,} rows repeat the time of a better or equal fix, and were "
        f"dropped. The first is {layout.table.locate(int(first)).lower()}."
    )
    return frame.drop(index=worse)


def _with_failures(source: Source, frame: pd.DataFrame) -> pd.DataFrame:
    """With the rows marked that have no position. A tag that has never had one has no date yet."""
    failed = frame["x"].isna() | frame["y"].isna()
    if not failed.any():
        return frame
    times = frame["time"].mask(failed).groupby([frame[name] for name in _ANIMAL])
    stray = frame["time"] < times.transform("min") - _YEAR
    if stray.any():
        source.notes.warn(
            f"{stray.sum():,} failed fixes are dated over a year before the first position, as by "
            "a clock that was not yet set, and were dropped."
        )
    frame = frame.assign(**{FAILED_FIX: failed.astype(float)})[~stray]
    source.notes.add(
        f"{(failed & ~stray).sum():,} of {len(frame):,} fixes failed. They are rows without a "
        f"position, in which {FAILED_FIX!r} is 1."
    )
    return frame


def _on_the_globe(source: Source, layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    for axis, sign in zip("xy", hemisphere_signs(layout), strict=True):
        if len(frame) >= np.size(sign) and not (frame[axis] < 0).any():
            frame[axis] *= np.resize(sign, len(frame))
    failed = failed_fixes(frame["x"].to_numpy(), frame["y"].to_numpy())
    if failed.any():
        source.notes.warn(f"{failed.sum():,} positions at (0, 0) or off the globe are missing.")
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
