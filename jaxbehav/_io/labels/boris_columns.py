"""The header of a BORIS export, in which the user's variables stand among BORIS's own columns."""

import copy

from ..source import Source
from ..tables import cells, headers
from ..tables.headers import Layout, bare

_BEFORE_VARIABLES = {
    "recording": "observationid",
    "length": "totallength mediaduration totalduration observationduration",
    "offset": "timeoffset",
}
_AFTER_VARIABLES = {
    "animal": "subject",
    "state": "behavior",
    "time": "time",
    "start": "start",
    "end": "stop",
    "kind": "status behaviortype",
}
_VOCABULARY = _BEFORE_VARIABLES | _AFTER_VARIABLES
_TABULAR_END = [
    "Behavior type",
    "Time",
    "Media file name",
    "Image index",
    "Image file path",
    "Comment",
]


def _times_events(words: set[str]) -> bool:
    tabular = "time" in words and bool(words & {"status", "behaviortype"})
    return "behavior" in words and (tabular or {"start", "stop", "behaviortype"} <= words)


def header_of(source: Source) -> int | None:
    return source.header(lambda row: _times_events(set(map(bare, row[:200]))), most=None)


def layout_of(source: Source, header: int) -> Layout:
    sheet = copy.copy(source.sheet)
    names, below = sheet.head[header], sheet.head[header + 1 :]
    names = _restored(names, below[0]) if below else names
    asked = [
        name
        for columns in headers.requests(source.options, _VOCABULARY).values()
        for name in columns
    ]
    variables = _variables(list(map(bare, names)))
    names = [
        f"variable {name}"
        if i in variables and (name not in asked or names.count(name) > 1)
        else name
        for i, name in enumerate(names)
    ]
    sheet.head = [*sheet.head[:header], names, *below]
    return headers.find_layout(sheet, source.options, _VOCABULARY, header).without_empty_rows()


def _restored(names: list[str], row: list[str]) -> list[str]:
    """A tabular header with a name for each column.

    From version 8 on, BORIS writes a name only once. A variable called Time thus takes the name
    from BORIS's fixed column, and the later names no longer stand above their cells.
    """
    kinds = [
        column
        for column, cell in enumerate(row[:-1])
        if cell in ("START", "STOP", "POINT")
        and cells.number(cells.folded(row[column + 1])) is not None
    ]
    if not kinds or not {"Observation id", "FPS", *_TABULAR_END} <= set(names):
        return names
    modifiers = [name for name in names if name.startswith("Modifier #")]
    fixed = ["Subject", "Behavior", "Behavioral category", *modifiers, *_TABULAR_END]
    subject = kinds[-1] - fixed.index("Behavior type")
    lacking = subject + len(fixed) - len(names)
    # Columns that a person has moved or added leave no name lacking.
    shortened = lacking > 0 and subject > names.index("FPS") and names[-1] in fixed
    if not shortened or any(names.count(name) > 1 for name in fixed):
        return names
    shifted = names[kinds[-1] : kinds[-1] + 2] != fixed[-6:-4] or set(names[:subject]) & set(fixed)
    return [*(names + [""] * lacking)[:subject], *fixed] if shifted else names


def _variables(words: list[str]) -> set[int]:
    """The user's variables that are named like a column of BORIS's. They end before Subject."""
    behavior = max(i for i, name in enumerate(words) if name == "behavior")
    end = max((i for i in range(behavior) if words[i] == "subject"), default=behavior)
    if not _times_events(set(words[end:])):
        return set()
    before, after = (" ".join(v.values()).split() for v in (_BEFORE_VARIABLES, _AFTER_VARIABLES))
    fps = words.index("fps") if "fps" in words and words[0] == "observationid" else end
    return {
        i
        for i, name in enumerate(words[:end])
        if name in after or (name in before and (i > fps or words.index(name) < i))
    }
