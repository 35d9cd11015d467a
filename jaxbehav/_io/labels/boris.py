"""BORIS's tabular and aggregated exports of events, from version 7 on, and its projects."""

import dataclasses
import re

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..source import Source
from ..tables import cells, rows, times
from ..tables.headers import Layout, key
from ..tables.sheets import FrameSheet
from . import boris_columns, boris_project, boris_watched
from .boris_columns import word
from .boris_watched import DAY, HOUR, NO_SUBJECT, Observation, watched
from .bouts import UNNAMED, Bouts
from .events import paired, stated_kinds

_IMAGE_INDEX = {"time": "imageindex", "start": "imageindexstart", "end": "imageindexstop"}


def detect(source: Source) -> bool:
    if (header := boris_columns.header_of(source)) is None:
        return boris_project.detect(source)
    # Other tables have a behaviour and a status too.
    below = {key(cell) for row in source.head[header + 1 :] for cell in row[:200]}
    return not below or bool(below & {"start", "stop", "point", "state"})


def read(source: Source) -> Bouts:
    if boris_project.detect(source):
        return boris_project.read(source)
    if source.kind == "json":
        raise InputError("It is JSON, but lacks the ethogram and observations of a BORIS project.")
    header = boris_columns.header_of(source)
    if header is None:
        raise InputError("It lacks BORIS's columns Behavior, and Status or Behavior type.")
    # BORIS 7 writes the user's variables below its own entries, so the first of a name is its own.
    about = {word(row[0]): "".join(row[1:2]) for row in reversed(source.head[:header])}
    sheet = source.sheet
    if sheet.frame.empty if isinstance(sheet, FrameSheet) else header + 1 == len(sheet.head):
        return _without_events(source, about)
    layout = boris_columns.layout_of(source, header)
    for role in ("state", "kind"):
        if role not in layout:
            raise InputError(f"columns= takes away the column for {role!r}, which BORIS needs.")
    events, kinds = _events(layout, source.name), _kinds(layout, about)
    aggregated = "start" in layout and "end" in layout
    if not aggregated and "time" not in layout:
        raise InputError("columns= takes away the column for 'time', which BORIS needs.")
    layout = _with_images_timed(layout, events["recording"], kinds == "images")
    start, end = _bout_times(layout) if aggregated else (_seconds(layout, "time"),) * 2
    observations = _observations(layout, about, events.assign(kind=kinds, start=start, end=end))
    spans = {name: watched(seen) for name, seen in observations.items()}
    if aggregated:
        events = events.assign(start=start, end=end)
    else:
        events = _paired(layout, events, boris_watched.ends(spans))
    boris_watched.note_offsets(observations, source.notes)
    return boris_watched.as_bouts(events, spans, source.notes)


def _without_events(source: Source, about: dict[str, str]) -> Bouts:
    length = _length(about.get("totallength") or about.get("mediaduration", ""))
    seen = Observation("", offset=_length(about.get("timeoffset", "")), length=length)
    row = {"recording": source.name, "animal": UNNAMED, "state": "", "start": np.nan, "end": np.nan}
    source.notes.add("it has no events, and counts as one animal that did nothing.")
    return boris_watched.as_bouts(pd.DataFrame([row]), {source.name: watched(seen)}, source.notes)


def _events(layout: Layout, name: str) -> pd.DataFrame:
    table = layout.table
    animals = (
        table.text(layout["animal"]) if "animal" in layout else np.full(len(table), "", object)
    )
    return pd.DataFrame(
        {
            "recording": layout.identities("recording", name),
            "animal": np.where(np.isin(animals, NO_SUBJECT), UNNAMED, animals),
            "state": table.complete(layout["state"], rows.states(table, layout["state"])),
        }
    )


def _column(layout: Layout, *words: str) -> int | None:
    """The first column with one of these names."""
    return next((i for i, name in enumerate(layout.table.names) if word(name) in words), None)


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


def _with_images_timed(layout: Layout, recordings: pd.Series, of_images: np.ndarray) -> Layout:
    """Images without a time lapse or EXIF dates have only their index, which fps= can time."""
    if not of_images.any():
        return layout
    table, fps = layout.table, layout.table.options.fps
    roles = ("start", "end") if "start" in layout and "end" in layout else ("time",)
    timed = pd.Series(np.nan_to_num(_numbers(layout, roles[-1])) != 0)
    untimed = of_images & ~timed.groupby(recordings).transform("any").to_numpy(bool)
    if not untimed.any():
        return layout
    columns = list(table.columns)
    for role in roles:
        index = _column(layout, _IMAGE_INDEX[role])
        if not fps or index is None:
            place = table.place(int(np.argmax(untimed)), layout[role])
            raise InputError(f"{place}: these images have no times. {boris_project.UNTIMED}")
        values = np.full(len(columns[index]), np.nan)
        by_index = np.round(table.try_numbers(index)[0] / fps, 3)
        values[table.rows] = np.where(untimed, by_index, _numbers(layout, role))
        columns[layout[role]] = pd.Series(values)
    table.notes.add(f"its images have no times, so they were timed by fps={fps:g}.", loud=True)
    return dataclasses.replace(layout, table=dataclasses.replace(table, columns=columns))


def _bout_times(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    table, start = layout.table, _seconds(layout, "start")
    point = np.array([key(kind) == "point" for kind in table.text(layout["kind"])])
    end = np.where(point, start, times.read_times(table, layout["end"], "s").values)
    if (table.complete(layout["end"], end) < start).any():
        place = table.place(int(np.argmax(end < start)), layout["end"])
        raise InputError(f"{place}: this bout ends before it starts. Correct it.")
    return start, end


def _observations(
    layout: Layout, about: dict[str, str], events: pd.DataFrame
) -> dict[str, Observation]:
    table, date = layout.table, _column(layout, "observationdate")
    offset = _numbers(layout, "offset")
    events = events.assign(
        offset=np.where(np.isnan(offset), _length(about.get("timeoffset", "")), offset),
        length=_numbers(layout, "length"),
        date=about.get("observationdate", "") if date is None else table.text(date),
    )
    is_total = "length" in layout and word(table.names[layout["length"]]) == "totallength"
    found = {}
    for name, own in events.groupby("recording", sort=False):
        if own["offset"].nunique() > 1:
            raise InputError(
                f"Recording {name!r} has several time offsets, so it holds several observations. "
                "Name the column that tells them apart with columns={'recording': ...}."
            )
        kind, length = own["kind"].iloc[0], float(own["length"].max())
        if kind == "live":
            _refuse_midnight(str(name), np.unique(own[["start", "end"]]))
        found[str(name)] = Observation(
            kind,
            float(own["start"].min()),
            float(own["end"].max()),
            float(own["offset"].max()),
            length=np.nan if is_total else length,
            total=length if is_total else np.nan,
            time_of_day=_time_of_day(own["date"].iloc[0]),
        )
    return found


def _refuse_midnight(name: str, moments: np.ndarray) -> None:
    if DAY - 2 * HOUR < moments[-1] < DAY and (np.diff(moments) > DAY / 2).any():
        raise InputError(
            f"Observation {name!r} seems to be timed by the clock and to pass midnight, where "
            "BORIS starts again at 0 and pairs the wrong events. Read the .boris project instead."
        )


def _time_of_day(date: str) -> float:
    clock = re.search(r"(\d\d?):(\d\d)", date)
    return int(clock[1]) * HOUR + int(clock[2]) * 60 if clock else np.nan


def _seconds(layout: Layout, role: str) -> np.ndarray:
    return layout.table.complete(
        layout[role], times.read_times(layout.table, layout[role], "s").values
    )


def _length(text: str) -> float:
    """Seconds. "|" parts the players, of which the first times the events, and ";" its media."""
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


def _paired(layout: Layout, events: pd.DataFrame, lengths: dict) -> pd.DataFrame:
    log = events.assign(kind=stated_kinds(layout, layout["kind"]), start=_seconds(layout, "time"))
    remedy = "Correct it; in BORIS, 'Fix unpaired events' does that."
    return paired(layout, log, layout["kind"], remedy, lengths)
