"""Columns such as x1, y1 or nose_x, nose_y, whose names hold an animal or a keypoint."""

import re

from ..._errors import InputError
from .headers import Layout, key, lower_words, split_unit

_PATTERNS = (
    r"(?i)(?P<axis>[xyz])[ _.-]?(?P<owner>\d+)",
    r"(?i)(?P<owner>.+)[ _.-](?P<axis>[xyz])",
    r"(?i)(?P<axis>[xyz])[ _.-](?P<owner>.+)",
    r"(?i)(?P<owner>.*\d)(?P<axis>[xyz])",
    r"(?P<owner>.*[a-z])(?P<axis>[XYZ])",
    r"(?P<axis>[xyz])(?P<owner>[A-Z][a-z].*)",
)
# "v", "a" and "d" are not among them, since they name animals as often as derivatives.
_NOT_POSITIONS = {"vel", "velocity", "speed", "acc", "accel", "acceleration", "delta", "magnetic"}
_CONFIDENCE = ("likelihood", "confidence", "score", "p", "prob", "probability")


def owners(layout: Layout, pattern: str | None = None) -> dict[str, dict[str, int]]:
    """For each name that has an x and a y column, its columns by what they hold.

    A program's own `pattern` for such names replaces the usual ones.
    """
    patterns = _PATTERNS if pattern is None else (f"(?i){pattern}",)
    spellings, points = {}, {}
    for column in layout.unused():
        name = split_unit(layout.table.names[column])[0][:200]
        if pattern is None and "x" not in layout:
            name = re.sub("(?i)northing", "Y", re.sub("(?i)easting", "X", name))
        if match := next(filter(None, (re.fullmatch(p, name) for p in patterns)), None):
            owner = key(match["owner"])
            spellings.setdefault(owner, match["owner"].strip())
            if points.setdefault(owner, {}).setdefault(match["axis"].lower(), column) != column:
                raise InputError(f"More than one column is called {name!r}. Rename them.")
    points = {
        owner: fields
        for owner, fields in points.items()
        if {"x", "y"} <= fields.keys() and _NOT_POSITIONS.isdisjoint(lower_words(spellings[owner]))
    }
    # A program's other columns keep their names, as a zone may be called like a point.
    if pattern is None and points:
        _add_other_fields(layout, points)
    return {spellings[owner]: fields for owner, fields in points.items()}


def _add_other_fields(layout: Layout, points: dict[str, dict[str, int]]) -> None:
    """Give each point the columns that are named after it, such as nose_score."""
    taken = {column for fields in points.values() for column in fields.values()}
    for column in sorted(set(layout.unused()) - taken):
        name = layout.table.names[column][:200]
        for cut in re.finditer(r"[ _.-]|(?<=\D)(?=\d+$)", name):
            before, after = name[: cut.start()], name[cut.end() :]
            owner, field = (before, after) if key(before) in points else (after, before)
            if key(owner) in points and key(field):
                field = "confidence" if key(field) in _CONFIDENCE else field.strip().lower()
                points[key(owner)].setdefault(field, column)
                break
