"""BORIS: its tabular and aggregated exports of events, from version 7 on.

Projects are handed to `boris_project`. In the header of an export, the user's variables stand among
the columns of BORIS, and the last part tells them apart.
"""

import copy
import re

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError
from ..options import DAY
from ..source import Source
from ..tables import cells, headers, times
from ..tables.headers import Layout, bare, key
from ..tables.sheets import FrameSheet
from ..tables.table import Table
from ..tables.variables import read_states
from . import boris_observations, boris_project
from .boris_observations import HOUR, NO_SUBJECT, Observation, watched
from .bouts import UNNAMED, Rules, ScoredBouts, idle, to_tracks
from .event_logs import paired, stated_kinds

_OF_IMAGE = {"time": "", "start": "start", "end": "stop"}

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


def detect(source: Source) -> bool:
    if (header := _header_of(source)) is None:
        return boris_project.detect(source)
    # Other tables have a behaviour and a status too.
    below = {key(cell) for row in source.head[header + 1 :] for cell in row[:200]}
    return not below or bool(below & {"start", "stop", "point", "state"})


def labels_alone(source: Source) -> str | None:
    return "a BORIS project" if boris_project.detect(source) else None


def read(source: Source, rules: Rules) -> Tracks:
    bouts = boris_project.read(source) if boris_project.detect(source) else _exported(source)
    return to_tracks(bouts, rules, source.notes)


def _exported(source: Source) -> ScoredBouts:
    if source.kind == "json":
        raise InputError("It is JSON, but lacks the ethogram and observations of a BORIS project.")
    header = _header_of(source)
    if header is None:
        raise InputError("It lacks BORIS's columns Behavior, and Status or Behavior type.")
    # BORIS 7 writes the user's variables below its own entries, so the first of a name is its own.
    about = {bare(row[0]): "".join(row[1:2]) for row in reversed(source.head[:header])}
    sheet = source.sheet
    if sheet.frame.empty if isinstance(sheet, FrameSheet) else header + 1 == len(sheet.head):
        return _without_events(source, about)
    layout = _layout_of(source, header)
    roles = ("start", "end") if "start" in layout and "end" in layout else ("time",)
    for role in ("state", "kind", *roles):
        if role not in layout:
            raise InputError(f"columns= takes away the column for {role!r}, which BORIS needs.")
    events = _events(layout, source.name)
    moments = _moments(layout, about, events, roles)
    observations = {
        str(name): _observation(layout, str(name), moments, group)
        for name, group in moments.groupby("recording", sort=False)
    }
    scored = moments["time"].to_numpy().reshape(len(roles), -1)
    start, end = (layout.table.complete(layout[roles[i]], scored[i]) for i in (0, -1))
    if "time" in roles:
        log = events.assign(kind=stated_kinds(layout, layout["kind"]), start=start)
        remedy = "Correct it; in BORIS, 'Fix unpaired events' does that."
        ends = {name: np.fmax(watched(seen).end, seen.last) for name, seen in observations.items()}
        bouts = paired(layout, log, layout["kind"], remedy, ends)
    elif (end < start).any():
        place = layout.table.place(np.argmax(end < start), layout["end"])
        raise InputError(f"{place}: this bout ends before it starts. Correct it.")
    else:
        bouts = events.assign(start=start, end=end)
    return boris_observations.as_bouts(bouts, observations, source.notes)


def _without_events(source: Source, about: dict[str, str]) -> ScoredBouts:
    length = _length(about.get("totallength") or about.get("mediaduration", ""))
    seen = Observation("", offset=_length(about.get("timeoffset", "")), length=length)
    source.notes.add("it has no events, and counts as one animal that did nothing.")
    return boris_observations.as_bouts(idle(source.name), {source.name: seen}, source.notes)


def _events(layout: Layout, name: str) -> pd.DataFrame:
    table = layout.table
    animals = table.text(layout["animal"]) if "animal" in layout else _texts(table, None)
    return pd.DataFrame(
        {
            "recording": layout.identities("recording", name),
            "animal": np.where(np.isin(animals, NO_SUBJECT), UNNAMED, animals),
            "state": table.complete(layout["state"], read_states(table, layout["state"])),
        }
    )


def _column(layout: Layout, *words: str) -> int | None:
    """The first column with one of these names."""
    return next((i for i, name in enumerate(layout.table.names) if bare(name) in words), None)


def _kinds(layout: Layout, about: dict[str, str]) -> np.ndarray:
    """The kind of observation in each row. BORIS 7 writes LIVE in place of the media's name."""
    column = _column(layout, "observationtype", "mediafile", "mediafilepath")
    if column is None:
        kind = "live" if "liveobservation" in about else "media" if "length" in layout else ""
        return np.full(len(layout.table), kind, object)
    named = {"live": "live", "liveobservation": "live"}
    named |= dict.fromkeys(("frompictures", "fromdirectoriesofimages"), "images")
    codes, texts = layout.table.distinct(column)
    return np.array([named.get(key(text), "media") for text in texts], object)[codes]


def _moments(
    layout: Layout, about: dict[str, str], events: pd.DataFrame, roles: tuple[str, ...]
) -> pd.DataFrame:
    """List each time in the file, role after role, with what its row says of the observation."""
    table, date = layout.table, _column(layout, "observationdate")
    offset, (codes, kinds) = _numbers(layout, "offset"), table.distinct(layout["kind"])
    row = np.tile(np.arange(len(table)), len(roles))
    is_point = np.array([key(kind) == "point" for kind in kinds])[codes]
    stated = {
        "recording": events["recording"].to_numpy(),
        "animal": events["animal"].to_numpy(),
        "kind": _kinds(layout, about),
        "offset": np.where(np.isnan(offset), _length(about.get("timeoffset", "")), offset),
        "length": _numbers(layout, "length"),
        "date": _texts(table, date, about.get("observationdate", "")),
        "is_point": is_point,
    }
    moments = {name: values[row] for name, values in stated.items()}
    parts = [_marks(layout, role, "images" in stated["kind"]) for role in roles]
    for name, first in parts[0].items():
        # A point event ends as it starts.
        moments[name] = np.concatenate([np.where(is_point, first, part[name]) for part in parts])
    return pd.DataFrame(moments)


def _marks(layout: Layout, role: str, has_images: bool) -> dict[str, np.ndarray]:
    """Read when each row's event happened, and in which image."""
    table = layout.table
    marks = {"time": times.read_times(table, layout[role], "s").values}
    if has_images:
        image = _column(layout, "imageindex" + _OF_IMAGE[role])
        marks["image"] = marks["time"] * np.nan if image is None else table.try_numbers(image)[0]
        marks["path"] = _texts(table, _column(layout, "imagefilepath" + _OF_IMAGE[role]))
    return marks


def _texts(table: Table, column: int | None, default: str = "") -> np.ndarray:
    return np.full(len(table), default, object) if column is None else table.text(column)


def _observation(
    layout: Layout, name: str, moments: pd.DataFrame, group: pd.DataFrame
) -> Observation:
    """What a recording's `group` of moments states. Images that lack a time get one."""
    offsets, lengths, scored = (group[column].to_numpy() for column in ("offset", "length", "time"))
    offset, length = float(np.fmax.reduce(offsets)), float(np.fmax.reduce(lengths))
    if (offsets < offset).any():
        offset_column, recording = layout.roles["offset"], layout.roles.get("recording", [])
        advice = layout.advice(recording=recording + offset_column, offset=offset_column)
        raise InputError(
            f"Recording {name!r} has several time offsets, so it holds several observations. "
            f"To tell them apart by their offsets, give {advice}."
        )
    seen = Observation(group["kind"].iloc[0], offset=offset)
    if "length" in layout and bare(layout.table.names[layout["length"]]) == "totallength":
        seen.total = length
    else:
        seen.length = length
    if seen.kind == "images":
        scored = boris_observations.image_times(group, seen, layout.table.options.fps)
        if scored is None:
            role = "start" if "start" in layout and "end" in layout else "time"
            place = layout.table.place(group.index.to_numpy()[0], layout[role])
            raise InputError(f"{place}: these images have no times. {boris_observations.UNTIMED}")
        moments.loc[group.index, "time"] = scored
    if seen.kind == "live":
        _refuse_midnight(name, np.unique(scored))
    seen.first, seen.last = float(scored.min()), float(scored.max())
    seen.time_of_day = _time_of_day(group["date"].iloc[0])
    return seen


def _refuse_midnight(name: str, moments: np.ndarray) -> None:
    if DAY - 2 * HOUR < moments[-1] < DAY and (np.diff(moments) > DAY / 2).any():
        raise InputError(
            f"Observation {name!r} seems to be timed by the clock and to pass midnight, where "
            "BORIS starts again at 0 and pairs the wrong events. Read the .boris project instead."
        )


def _time_of_day(date: str) -> float:
    clock = re.search(r"(\d\d?):(\d\d)", date)
    return int(clock[1]) * HOUR + int(clock[2]) * 60 if clock else np.nan


def _length(text: str) -> float:
    """Read seconds. "|" parts the players, the first of which times events, and ";" its media."""
    media = text.strip("|").partition("|")[0].split(";")
    total = np.array([cells.number(cells.folded(part)) for part in media], dtype=float).sum()
    return float(total) if np.isfinite(total) else np.nan


def _numbers(layout: Layout, role: str) -> np.ndarray:
    if role not in layout:
        return np.full(len(layout.table), np.nan)
    values, other = layout.table.try_numbers(layout[role])
    if other.any():
        codes, texts = layout.table.distinct(layout[role])
        values = np.where(other, np.array([_length(text) for text in texts])[codes], values)
    return values


def _times_events(words: set[str]) -> bool:
    tabular = "time" in words and bool(words & {"status", "behaviortype"})
    return "behavior" in words and (tabular or {"start", "stop", "behaviortype"} <= words)


def _header_of(source: Source) -> int | None:
    return source.header(lambda row: _times_events(set(map(bare, row[:200]))), most=None)


def _layout_of(source: Source, header: int) -> Layout:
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
