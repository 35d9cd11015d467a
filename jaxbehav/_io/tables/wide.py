"""Columns such as x1, y1 or nose_x, nose_y, whose names hold an animal or a keypoint."""

import re

from ..._errors import InputError
from .headers import Layout, key, split_unit

_PATTERNS = (
    r"(?i)(?P<axis>[xyz])[ _.-]?(?P<owner>\d+)",
    r"(?i)(?P<owner>.+)[ _.-](?P<axis>[xyz])",
    r"(?i)(?P<axis>[xyz])[ _.-](?P<owner>.+)",
    r"(?i)(?P<owner>.*\d)(?P<axis>[xyz])",
    r"(?P<owner>.*[a-z])(?P<axis>[XYZ])",
    r"(?P<axis>[xyz])(?P<owner>[A-Z][a-z].*)",
)
_NOT_POSITIONS = re.compile(r"(?i)v|vel|velocity|speed|a|acc|accel|acceleration|d|delta")
_CONFIDENCE = ("likelihood", "confidence", "score", "p", "prob", "probability")


def owners(layout: Layout, pattern: str | None = None) -> dict[str, dict[str, int]]:
    """For each name that has an x and a y column, its columns by what they hold.

    A program's own `pattern` for such names replaces the usual ones.
    """
    patterns = _PATTERNS if pattern is None else (f"(?i){pattern}",)
    names, found = layout.table.names, {}
    for column in layout.unused():
        name = split_unit(names[column])[0][:200]
        if pattern is None and "x" not in layout:
            name = re.sub("(?i)northing", "Y", re.sub("(?i)easting", "X", name))
        if match := next(filter(None, (re.fullmatch(p, name) for p in patterns)), None):
            owner = found.setdefault(key(match["owner"]), (match["owner"].strip(), {}))
            if owner[1].setdefault(match["axis"].lower(), column) != column:
                raise InputError(f"More than one column is called {name!r}. Rename them.")
    found = {k: owner for k, owner in found.items() if {"x", "y"} <= owner[1].keys()}
    # "a" and "d" are names of animals as often as they are derivatives.
    found = {k: o for k, o in found.items() if len(k) == 1 or not _NOT_POSITIONS.fullmatch(k)}
    if pattern is not None:
        # A program's other columns keep their names, as a zone may be called like a point.
        return dict(found.values())
    taken = {column for _, fields in found.values() for column in fields.values()}
    for column in sorted(set(layout.unused()) - taken):
        name = names[column][:200]
        for cut in re.finditer(r"[ _.-]|(?<=\D)(?=\d+$)", name):
            before, after = name[: cut.start()], name[cut.end() :]
            owner, field = (before, after) if key(before) in found else (after, before)
            if key(owner) in found and key(field):
                field = "confidence" if key(field) in _CONFIDENCE else field.strip().lower()
                found[key(owner)][1].setdefault(field, column)
                break
    return dict(found.values())
