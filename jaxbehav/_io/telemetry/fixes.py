"""The fixes of a tag as rows of a long table, with the error of each under one set of names."""

import re

import numpy as np
import pandas as pd

from ..._data.recording import FAILED_FIX
from ..._errors import listing
from ..options import DAY, Notes
from ..programs import Program
from ..tables.headers import Layout, bare, key, split_unit
from ..tables.table import Table
from ..tables.variables import variable_name
from .projection import METRES_IN_DEGREE, off_the_globe

_ANIMAL = ["recording", "animal"]
_HEMISPHERE = re.compile("ew|ns|.*(hemi|lon|lat).*")
# Two GPS fixes of one animal at one time lie within this many metres.
_SAME_PLACE = 250

_ARGOS_CLASS = "argos_class"
# The names that tables have for each, best first, without a leading "GPS" or "Argos".
_MEASURES = {
    "error_radius": "errorradius horizontalerror horizontalaccuracy eobshorizontalaccuracyestimate "
    "locationerrornumerical positionerror 3derror",
    "error_major": "errormajor smaj semimajor semimajoraxis errorsemimajoraxis",
    "error_minor": "errorminor smin semiminor semiminoraxis errorsemiminoraxis",
    "error_angle": "errorangle eor ellipseorientation errorellipseorientation orientation",
    "hdop": "hdop horizontaldilution dop pdop positionaldilution",
}
_CLASS_NAMES = "class lc locationclass locclass locationquality locquality quality"
# Best first. G is a GPS fix, and Z is one that Argos found implausible.
_CLASSES = ("G", "3", "2", "1", "0", "A", "B", "Z")
_CLASS_OF = {name: name for name in _CLASSES} | {"-1": "A", "-2": "B", "-3": "Z", "-9": "Z"}


def with_other_axes(layout: Layout) -> Layout:
    """Rename an x, y and z that are not the position, such as an accelerometer's."""
    table, names = layout.table, list(layout.table.names)
    columns = [c for c in layout.unused() if variable_name(table, c) in ("x", "y", "z")]
    if not columns:
        return layout
    for column in columns:
        names[column] = f"original_{variable_name(table, column)}"
    table.notes.add(
        f"the columns {listing(table.names[c] for c in columns)} are not the position, and are "
        f"called {listing(names[c] for c in columns)}."
    )
    return layout.with_names(names)


def as_fixes(
    layout: Layout, frame: pd.DataFrame, program: Program, in_degrees: bool
) -> pd.DataFrame:
    """The long table of places on a map. Its index still counts the rows of the table."""
    if not {"x", "y"} <= set(frame.columns):
        return frame
    if in_degrees:
        frame = _on_the_globe(layout, frame)
    frame = _with_errors(layout, _without_heading(layout.table.notes, frame, program))
    repeated = frame.duplicated([*_ANIMAL, "time"], keep=False)
    if repeated.any():
        ranked = _best_first(frame[repeated])
        if _are_one_animal(layout, frame, ranked, program, in_degrees):
            frame = _thinned(layout, frame, ranked)
    return _with_failures(layout, frame)


def _without_heading(notes: Notes, frame: pd.DataFrame, program: Program) -> pd.DataFrame:
    """The name means radians from the x axis, which in a user's own table it may hold."""
    if "heading" not in frame:
        return frame
    angles = pd.Series(pd.to_numeric(frame["heading"], errors="coerce")).dropna()
    if program.needs_guesses and (angles.abs() <= 2 * np.pi).all() and (angles % 1).any():
        return frame
    name = "tag_heading"
    while name in frame:
        name += "_"
    notes.add(f"its heading is called {name!r}, as 'heading' means radians from the x axis.")
    return frame.rename(columns={"heading": name})


def _are_one_animal(
    layout: Layout, frame: pd.DataFrame, ranked: pd.DataFrame, program: Program, in_degrees: bool
) -> bool:
    """Whether the rows at one time are tries at one fix, and not several animals or times."""
    best = ranked.groupby([*_ANIMAL, "time"])[["x", "y"]].transform("first")
    east, north = ranked["x"] - best["x"], ranked["y"] - best["y"]
    if in_degrees:
        east *= np.cos(np.radians(best["y"]))
    apart = pd.Series(np.hypot(east, north)) * (METRES_IN_DEGREE if in_degrees else 1)
    rivals = ranked[apart > 0]
    if rivals.empty:
        return True
    is_argos = _ARGOS_CLASS in frame
    is_near = is_argos or apart[apart > 0].median() < _SAME_PLACE
    is_sporadic = is_argos or not _in_a_run(frame, rivals)
    if not program.needs_guesses:
        return bool(is_near or ("animal" in layout and is_sporadic))
    is_rare = 3 * len(rivals) <= len(frame) - len(ranked) / 2
    has_hours = (frame["time"] % DAY != 0).any()
    return bool((is_near or "animal" in layout) and is_sporadic and is_rare and has_hours)


def _in_a_run(frame: pd.DataFrame, rivals: pd.DataFrame) -> bool:
    """Whether three times running have rivals, as when a second animal is tracked for a while."""
    times = frame.groupby([*_ANIMAL, "time"]).ngroup()
    contested = np.unique(times[rivals.index])
    return bool((contested[2:] - contested[:-2] == 2).any())


def _thinned(layout: Layout, frame: pd.DataFrame, ranked: pd.DataFrame) -> pd.DataFrame:
    worse = ranked.index[ranked.duplicated([*_ANIMAL, "time"])]
    first = layout.table.line(worse.to_numpy().min() % len(layout.table))
    layout.table.notes.warn(
        f"{len(worse):,} of {len(frame):,} rows repeat the time of a fix that is no worse by its "
        f"stated error, and were dropped. The first is {first.lower()}."
    )
    return frame.drop(index=worse)


def _with_failures(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """Mark the rows that have no position. A tag that has never had one has no date yet."""
    failed = frame["x"].isna() | frame["y"].isna()
    if not failed.any():
        return frame
    times = frame["time"].mask(failed).groupby([frame[name] for name in _ANIMAL])
    stray = frame["time"] < times.transform("min") - 365 * DAY
    if stray.any():
        layout.table.notes.warn(
            f"{stray.sum():,} failed fixes are dated over a year before the first position, as by "
            "a clock that was not yet set, and were dropped."
        )
    layout.table.notes.add(f"rows without a position count as failed fixes: {FAILED_FIX!r} is 1.")
    return frame.assign(**{FAILED_FIX: failed.astype(float)})[~stray]


def _on_the_globe(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """Tags fill in places off the globe, or (0, 0). That is real only if others are near it."""
    east = _signed(layout, frame["x"].to_numpy(), "E", "W")
    north = _signed(layout, frame["y"].to_numpy(), "N", "S")
    distance = np.hypot(east, north)
    failed = off_the_globe(east, north)
    if not ((distance > 0) & (distance < 5)).any():
        failed |= distance == 0
    if failed.any():
        layout.table.notes.warn(
            f"{failed.sum():,} positions at (0, 0) or off the globe are missing."
        )
    return frame.assign(x=np.where(failed, np.nan, east), y=np.where(failed, np.nan, north))


def _signed(layout: Layout, degrees: np.ndarray, plus: str, minus: str) -> np.ndarray:
    """The degrees, made negative in the rows where a column beside them says W or S."""
    table = layout.table
    if len(degrees) < len(table) or (degrees < 0).any():
        return degrees
    for column in reversed(layout.unused()):
        if table.is_parsed(column) or not _HEMISPHERE.fullmatch(key(table.names[column])):
            continue
        if set(table.labels(column)[1]) - {plus, ""} == {minus}:
            return np.where(np.resize(table.text(column) == minus, len(degrees)), -degrees, degrees)
    return degrees


def _with_errors(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with the errors that their columns hold. A failed fix has none."""
    errors: dict[str, np.ndarray] = {}
    columns: dict[str, list[str]] = {}
    for measure, spellings in _MEASURES.items():
        if measure == "error_angle" and "error_major" not in errors:
            continue
        for name in _called(list(frame.columns), spellings):
            values = _measured(frame[name], name, may_be_zero=measure == "error_angle")
            if not np.isnan(values).all():
                better = errors.get(measure, values)
                errors[measure] = np.where(np.isnan(better), values, better)
                columns.setdefault(measure, []).append(name)
    table, placed = layout.table, frame["x"].notna().to_numpy()
    # In a wide table, one column of classes cannot be about every animal.
    for name in _called(table.names, _CLASS_NAMES) if len(frame) == len(table) else ():
        if (classes := _classes(table, name, "error_major" in errors)) is not None:
            errors[_ARGOS_CLASS], columns[_ARGOS_CLASS] = classes, [name]
            _warn_of_classes(table.notes, classes[placed])
            frame = _with_text(table, frame, table.names.index(name))
            break
    if errors:
        summary = "; ".join(f"{measure} = {listing(names)}" for measure, names in columns.items())
        table.notes.add(f"errors of the fixes: {summary}.")
    return frame.assign(**{name: np.where(placed, errors[name], np.nan) for name in errors})


def _called(names: list[str], spellings: str) -> list[str]:
    """The names that have one of these spellings, in their order."""
    plain = {name: re.sub("^(gps|argos)", "", bare(name)) for name in names}
    return [name for spelling in spellings.split() for name in plain if plain[name] == spelling]


def _measured(column: pd.Series, name: str, may_be_zero: bool) -> np.ndarray:
    """Read an error, in metres if it is a length. Tags write 0 for one that they do not know."""
    values = np.asarray(pd.to_numeric(column, errors="coerce"), float)
    if split_unit(name)[1] == "km":
        values = 1000 * values
    return values if may_be_zero else np.where(values > 0, values, np.nan)


def _classes(table: Table, name: str, has_ellipse: bool) -> np.ndarray | None:
    """A column as Argos classes, if it is those. "lc" is also short for land cover."""
    codes, written = table.labels(table.names.index(name))
    written = [text.upper().removeprefix("LC").removeprefix("L") for text in written]
    labels = set(written) - {"", "NA"}
    has_letters = labels & {"A", "B", "Z"} and all(n in _CLASSES or n.isdecimal() for n in labels)
    is_stated = has_ellipse or "argos" in key(name) or key(name).startswith("loc")
    # Only a satellite's classes start from 0 and end at 3.
    is_stated = is_stated or (key(name) == "lc" and "0" in labels and labels <= set("0123"))
    if not (has_letters or (is_stated and labels & _CLASS_OF.keys())):
        return None
    classes = np.array([_CLASS_OF.get(text, np.nan) for text in written], object)[codes]
    for sensor in _called(table.names, "type loctype sensortype"):
        classes[["gps" in text.lower() for text in table.text(table.names.index(sensor))]] = "G"
    return classes


def _with_text(table: Table, frame: pd.DataFrame, column: int) -> pd.DataFrame:
    """Classes are text even with few letters, so that a batch agrees. Codes like -1 are not."""
    name = variable_name(table, column)
    if name not in frame or frame[name].dtype.kind != "f" or (frame[name] < 0).any():
        return frame
    return frame.assign(**{name: table.text(column)})


def _warn_of_classes(notes: Notes, classes: np.ndarray) -> None:
    if invalid := (classes == "Z").sum():
        notes.warn(f"fixes of class Z failed Argos's checks, but were kept ({invalid:,} in all).")
    if (classes == "G").any() and not set(classes).isdisjoint(_CLASSES[1:]):
        notes.warn(
            f"it has both GPS and Argos fixes, whose errors differ greatly. {_ARGOS_CLASS!r} "
            "tells them apart, with G for GPS."
        )


def _best_first(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows in the order of their errors. Failed fixes come last, and equals stay in order."""
    ranks: list[pd.Series] = [frame["x"].isna() | frame["y"].isna()]
    if _ARGOS_CLASS in frame:
        ranks.append(frame[_ARGOS_CLASS].map(dict(zip(_CLASSES, range(8), strict=True))))
    ranks += [frame[name] for name in ("error_radius", "error_major", "hdop") if name in frame]
    numbers = [np.asarray(pd.to_numeric(rank, errors="coerce"), float) for rank in ranks]
    return frame.iloc[np.lexsort(numbers[::-1])]
