"""Each fix's own error, under one set of names."""

import re

import numpy as np
import pandas as pd

from ..._errors import listing
from ..options import Notes
from ..tables.headers import Layout, bare, key, split_unit
from ..tables.rows import variable_name
from ..tables.table import Table

ARGOS_CLASS = "argos_class"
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


def with_errors(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with the errors that their columns hold. A failed fix has none."""
    errors: dict[str, np.ndarray] = {}
    origins: dict[str, list[str]] = {}
    for measure, spellings in _MEASURES.items():
        if measure == "error_angle" and "error_major" not in errors:
            continue
        for name in _called(list(frame.columns), spellings):
            values = _measured(frame[name], name, may_be_zero=measure == "error_angle")
            if not np.isnan(values).all():
                better = errors.get(measure, values)
                errors[measure] = np.where(np.isnan(better), values, better)
                origins.setdefault(measure, []).append(name)
    table, placed = layout.table, frame["x"].notna().to_numpy()
    # In a wide table, one column of classes cannot be about every animal.
    for name in _called(table.names, _CLASS_NAMES) if len(frame) == len(table) else ():
        if (classes := _classes(table, name, "error_major" in errors)) is not None:
            errors[ARGOS_CLASS], origins[ARGOS_CLASS] = classes, [name]
            _doubt_classes(table.notes, classes[placed])
            frame = _with_text(table, frame, table.names.index(name))
            break
    if errors:
        told = "; ".join(f"{measure} = {listing(names)}" for measure, names in origins.items())
        table.notes.add(f"errors of the fixes: {told}.")
    return frame.assign(**{name: np.where(placed, errors[name], np.nan) for name in errors})


def _called(names: list[str], spellings: str) -> list[str]:
    """The names that have one of these spellings, in their order."""
    plain = {name: re.sub("^(gps|argos)", "", bare(name)) for name in names}
    return [name for spelling in spellings.split() for name in plain if plain[name] == spelling]


def _measured(column: pd.Series, name: str, may_be_zero: bool) -> np.ndarray:
    """In metres, if it is a length. Tags write 0 for an error that they do not know."""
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


def _doubt_classes(notes: Notes, classes: np.ndarray) -> None:
    if invalid := (classes == "Z").sum():
        notes.warn(f"fixes of class Z failed Argos's checks, but were kept ({invalid:,} in all).")
    if (classes == "G").any() and not set(classes).isdisjoint(_CLASSES[1:]):
        notes.warn(
            f"it has both GPS and Argos fixes, whose errors differ greatly. {ARGOS_CLASS!r} "
            "tells them apart, with G for GPS."
        )


def best_first(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows in the order of their errors. Failed fixes come last, and equals stay in order."""
    ranks: list[pd.Series] = [frame["x"].isna() | frame["y"].isna()]
    if ARGOS_CLASS in frame:
        ranks.append(frame[ARGOS_CLASS].map(dict(zip(_CLASSES, range(8), strict=True))))
    ranks += [frame[name] for name in ("error_radius", "error_major", "hdop") if name in frame]
    numbers = [np.asarray(pd.to_numeric(rank, errors="coerce"), float) for rank in ranks]
    return frame.iloc[np.lexsort(numbers[::-1])]
