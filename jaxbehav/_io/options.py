"""What the user said about a file, and what a reader has to say back."""

import codecs
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._errors import InputError, require_positive, unknown, warn
from .._notes import Kind, Note, about_file, reworded

DAY = 86400.0
# In seconds. It is in 1985, and no count of seconds or frames from a start comes near it.
EARLIEST_UNIX = 5e8
_UNIT_NAMES = {
    1e-6: ("us", "μs", "microseconds"),
    1e-3: ("ms", "msec", "millis", "millisecond", "milliseconds"),
    1.0: ("s", "sec", "secs", "second", "seconds"),
    60.0: ("min", "mins", "minute", "minutes"),
    3600.0: ("h", "hr", "hrs", "hour", "hours"),
    DAY: ("d", "day", "days"),
}
SECONDS_IN = {name: seconds for seconds, names in _UNIT_NAMES.items() for name in names}
FRAME_UNITS = ("frame", "frames")
LENGTH_UNITS = {
    **dict.fromkeys(("px", "pixel", "pixels"), "px"),
    **dict.fromkeys(("um", "μm", "micron", "microns"), "µm"),
    **{unit: unit for unit in ("nm", "mm", "cm", "m", "km", "inch")},
    **{
        prefix + metre: unit
        for prefix, unit in {"micro": "µm", "milli": "mm", "centi": "cm", "": "m"}.items()
        for metre in ("meter", "meters", "metre", "metres")
    },
}
# These have no fixed length in seconds, so times keep them.
CALENDAR_UNITS = ("weeks", "months", "years")
IN_MEMORY = "DataFrame"
# It follows the verb "read" in advice, which must be right in Python and on the command line.
AS_LABELS = "as labels (by read_labels, or --labels on the command line)"
# A column's name, or its number from 0.
Column = str | int
# From each role to its columns, or the other way round. Mapping's keys cannot be a union.
Columns = Mapping[Any, Column | list[str] | list[int] | tuple[Column, ...] | None]
# For each order of day, month and year that suits a column, its first and last date.
DateSpans = dict[str, tuple[pd.Timestamp, pd.Timestamp]]


@dataclasses.dataclass(frozen=True)
class ReadingOptions:
    """The arguments that the readers share, validated once.

    `wrong_orders` is no argument. It holds the orders of day, month and year that the other
    files of a batch rule out.
    """

    fps: float | None = None
    keypoint: str | Sequence[str] | None = None
    min_confidence: float | None = None
    columns: Columns | Sequence[str] | None = None
    time_unit: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    keep_keypoints: Sequence[str] = ()
    points: str | None = None
    projection: str | None = None
    common_clock: float | None = None
    wrong_orders: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if self.common_clock is True:
            raise InputError("common_clock is the time between its ticks, as in common_clock=600.")
        if isinstance(self.keep_keypoints, str):
            object.__setattr__(self, "keep_keypoints", (self.keep_keypoints,))
        if not isinstance(self.keep_keypoints, list | tuple):
            raise InputError(
                f"keep_keypoints must be a list of names, not {self.keep_keypoints!r}."
            )
        for name in ("fps", "common_clock"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, require_positive(name, value))
        if self.points not in (None, "animals", "keypoints"):
            raise InputError(f"points must be 'animals' or 'keypoints', not {self.points!r}.")
        if self.min_confidence not in (None, 0):
            threshold = require_positive("min_confidence", self.min_confidence)
            object.__setattr__(self, "min_confidence", threshold)
        if not isinstance(self.columns, Mapping | list | tuple | None):
            raise InputError(
                "columns must be a dict such as {'x': 'pos_a'}, or a list of names for a table "
                f"without a header, but it is {self.columns!r}."
            )
        if self.time_unit not in (None, *SECONDS_IN, *FRAME_UNITS, *CALENDAR_UNITS):
            units = ("frames", "us", "ms", "s", "min", "h", "d", *CALENDAR_UNITS)
            raise InputError(unknown("time_unit", self.time_unit, units))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', but it is {self.decimal!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise InputError(
                f"encoding={self.encoding!r} is unknown. Give a name such as 'cp1252' or 'gbk'."
            ) from None


class Notes:
    """What was assumed or dropped in one file. Its lines end up in `Tracks.notes`."""

    def __init__(self, label: str, *, is_file: bool = True) -> None:
        self.label, self.is_file = label, is_file
        self.lines: list[str] = []
        self.origins: tuple[str, ...] = ()
        # What each column of dates allows, and what is to be said if the batch settles nothing.
        self.date_spans: list[tuple[tuple[str, ...], DateSpans]] = []
        self.date_ambiguities: list[str] = []
        # From a date that was read in one of several orders, to the date in each of them.
        self.open_origins: dict[pd.Timestamp | None, dict[str, Any]] = {}

    def add(self, text: str, *, loud: bool = False) -> None:
        if self.is_file:
            line = about_file(self.label, text)
        else:
            line = reworded(text, f"{self.label}: {text}")
        if line not in self.lines:
            self.lines.append(line)
            if loud:
                warn(line)

    def warn(self, text: str) -> None:
        self.add(text, loud=True)

    def counts_from(self, *dates: str) -> None:
        self.origins = tuple(dict.fromkeys((*self.origins, *dates)))
        remedy = ". Say which with time_format=." if len(dates) > 1 else ""
        text = f"time zero is {' or '.join(dates)}{remedy}"
        self.add(Note(text, Kind.TIME_ZERO, dates=list(dates)))

    def lacks_frame_rate(self) -> None:
        self.warn("no frame rate was found, so times are frames. Give fps= for seconds.")
