"""BORIS's project files, which hold the ethogram and every observation as JSON."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..options import Notes
from ..source import Source
from ..tables import cells, rows
from . import boris_watched
from .boris_watched import DAY, NO_SUBJECT, Observation, Watched
from .bouts import UNNAMED, Bouts

_KINDS = {"MEDIA": "media", "VIDEO": "media", "AUDIO": "media", "LIVE": "live", "IMAGES": "images"}
_Kind = TypeVar("_Kind")
_JSON_NAMES = {dict: "a table of named entries", list: "a list", str: "text"}
_LONGEST = 1e11
UNTIMED = (
    "Give fps=, the images per second, or in BORIS give the observation a time lapse or EXIF dates."
)


class _Event(NamedTuple):
    time: float
    animal: str
    state: str
    modifiers: str


class _Bout(NamedTuple):
    animal: str
    state: str
    start: float
    end: float


def detect(source: Source) -> bool:
    content = source.content if source.kind == "json" else None
    return isinstance(content, dict) and "behaviors_conf" in content and "observations" in content


def read(source: Source) -> Bouts:
    project, notes = source.content, source.notes
    is_state = _ethogram(project)
    observations, spans, bouts = {}, {}, {}
    remarks: dict[str, list[str]] = {}
    for name, entry in _observations(project).items():
        said: list[str] = []
        try:
            if found := _observation(entry, is_state, source.options.fps, said):
                observations[name], spans[name], bouts[name] = found
        except InputError as error:
            raise InputError(f"Observation {name!r}: {error}") from None
        for remark in said:
            remarks.setdefault(remark, []).append(name)
    if not bouts:
        raise InputError(f"Its observations are of images without times. {UNTIMED}")
    for remark, names in remarks.items():
        notes.add(f"observation {listing(names)}: {remark}", loud=True)
    table = _table(bouts, notes)
    _note_absent_subjects(project, bouts, notes)
    rows.note_lookalikes(notes, table["state"], "states")
    boris_watched.note_offsets(observations, notes)
    return boris_watched.as_bouts(table, spans, notes)


def _damaged(what: str, value: object, expected: str) -> InputError:
    shown = _JSON_NAMES[type(value)] if isinstance(value, dict | list) else ascii(value)[:60]
    return InputError(
        f"{what} should be {expected}, but is {'missing' if value is None else shown}. Correct it "
        "in BORIS, or restore the project from a copy."
    )


def _typed(value: object, kind: type[_Kind], what: str) -> _Kind:
    if not isinstance(value, kind):
        raise _damaged(what, value, _JSON_NAMES[kind])
    return value


def _name(value: object, what: str) -> str:
    # JSON can spell half of a character, which nothing could print or save.
    return cells.name(_typed(value, str, what).encode(errors="replace").decode())


def _seconds(value: object, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < _LONGEST:
        raise _damaged(what, value, "a number of seconds")
    return round(float(value), 3)


def _ethogram(project: dict) -> dict[str, bool]:
    """For each behaviour, whether it is a state and not a point event."""
    is_state = {}
    for entry in _typed(project["behaviors_conf"], dict, "The ethogram").values():
        code = _name(_typed(entry, dict, "A behaviour").get("code"), "A behaviour's code")
        what = f"The type of the behaviour {code!r}"
        kind = _name(entry.get("type"), what).lower()
        if not kind.startswith(("state", "point")):
            raise _damaged(what, kind, "'State event' or 'Point event'")
        is_state[code] = kind.startswith("state")
    return is_state


def _observations(project: dict) -> dict[str, dict]:
    found = {}
    for title, entry in _typed(project["observations"], dict, "The observations").items():
        name = _name(title, "An observation's id")
        if not name or name in found:
            raise InputError(
                f"The observation id {title!r} is empty or repeated. Rename it in BORIS."
            )
        found[name] = _typed(entry, dict, f"Observation {name!r}")
    if not found:
        raise InputError("It is a BORIS project without observations. Read one that has some.")
    return found


def _observation(
    entry: dict, is_state: dict[str, bool], fps: float | None, remarks: list[str]
) -> tuple[Observation, Watched, list[_Bout]] | None:
    """What is stated of an observation, its time watched and its bouts. None if it has no times."""
    kind = _KINDS.get(_typed(entry.get("type"), str, "Its type"))
    if kind is None:
        raise _damaged("Its type", entry["type"], "MEDIA, LIVE or IMAGES")
    listed = _typed(entry.get("events"), list, "Its events")
    for number, event in enumerate(listed, 1):
        if not isinstance(event, list) or len(event) < (6 if kind == "images" else 4):
            raise _damaged(f"Event {number}", event, "a list of time, subject, behaviour and more")
    if kind == "images" and listed and all(_is_untimed(event[0]) for event in listed):
        if not fps:
            remarks.append(f"its images have no times, so it was left out. {UNTIMED}")
            return None
        remarks.append(f"its images have no times, so they were timed by fps={fps:g}.")
        listed = [[_seconds(e[5], "An image's index") / fps, *e[1:]] for e in listed]
    events = [_event(event, f"event {number}") for number, event in enumerate(listed, 1)]
    if kind == "live" and entry.get("start_from_current_time"):
        events = _past_midnight(events, remarks)
    events.sort(key=lambda event: event.time)
    if entry.get("scan_sampling_time") or entry.get("media_scan_sampling_duration"):
        remarks.append("it was scan sampled, so its times are those of scans, not of switches.")
    seen = _stated(entry, kind, events, remarks)
    span = boris_watched.watched(seen)
    low, high = _interval(entry, seen)
    if low > -math.inf:
        span = Watched(float(np.fmax(low, span.start)), span.end, span.doubt * (high == math.inf))
    if high < math.inf:
        span = span._replace(end=float(np.fmin(high, span.end)))
    bouts = _toggled(events, is_state, float(np.fmax(span.end, seen.last)), remarks)
    return seen, span, _within(bouts, low, high, remarks)


def _is_untimed(time: object) -> bool:
    return time in (None, "NA", 0) or time != time


def _event(event: list, what: str) -> _Event:
    time = _seconds(event[0], f"The time of {what}")
    animal = _name(event[1], f"The subject of {what}")
    state = _name(event[2], f"The behaviour of {what}")
    if not state:
        raise _damaged(f"The behaviour of {what}", state, "a name")
    modifiers = _name(event[3], f"The modifiers of {what}")
    return _Event(time, UNNAMED if animal in NO_SUBJECT else animal, state, modifiers)


def _past_midnight(events: list[_Event], remarks: list[str]) -> list[_Event]:
    """BORIS's time of day starts again at 0, which puts the end of a night before its start."""
    times = np.sort([event.time for event in events])
    gaps = np.diff(times)
    if not (gaps > DAY / 2).any():
        return events
    remarks.append("its clock seems to pass midnight, so the early times count as the next day.")
    morning = times[np.argmax(gaps)]
    return [e._replace(time=round(e.time + DAY, 3)) if e.time <= morning else e for e in events]


def _stated(entry: dict, kind: str, events: list[_Event], remarks: list[str]) -> Observation:
    first, last = (events[0].time, events[-1].time) if events else (math.nan, math.nan)
    offset = _seconds(entry.get("time offset") or 0, "Its time offset")
    if kind != "media":
        clocks = entry.get("start_from_current_time"), entry.get("start_from_current_epoch_time")
        return Observation(kind, first, last, offset, by_clock=kind == "live" and any(clocks))
    media = _first_player(entry)
    length = sum(_of_media(entry, "length", media)) if media else math.nan
    if entry.get("media_creation_date_as_offset"):
        created = _of_media(entry, "media_creation_time", media)
        if len(created) != 1 or math.isnan(created[0]):
            remarks.append(
                "its times are dates, and any pause between its media counts as watched."
            )
            return Observation(kind, first, last, offset, by_clock=True)
        offset += created[0]
    if math.isnan(length):
        remarks.append("the length of its media is not stated, so it ends at its last event.")
    return Observation(kind, first, last, offset, length, by_clock=False)


def _first_player(entry: dict) -> list[str]:
    """The media whose clock times the events. Other players only follow it."""
    players = entry.get("file") or {}
    media = (
        players[:1] if isinstance(players, list) else _typed(players, dict, "Its media").get("1")
    )
    return [_typed(name, str, "A media file") for name in _typed(media or [], list, "Its media")]


def _of_media(entry: dict, field: str, media: list[str]) -> list[float]:
    """A number for each of the media, and NaN where BORIS could not find it."""
    info = _typed(entry.get("media_info", {}), dict, "Its media_info")
    known = _typed(info.get(field, {}), dict, f"The {field} of its media")
    found = [_seconds(known.get(name) or 0, f"The {field} of {name!r}") for name in media]
    return [value if value > 0 else math.nan for value in found]


def _interval(entry: dict, seen: Observation) -> tuple[float, float]:
    """The times that the observation is limited to. BORIS writes 0 for no limit."""
    what, limits = "Its time interval", entry.get("observation time interval") or [0, 0]
    if len(_typed(limits, list, what)) != 2:
        raise _damaged(what, limits, "a start and an end")
    low, high = (_seconds(limit or 0, what) for limit in limits)
    if low >= (high or math.inf) or low >= seen.length:
        raise InputError(f"{what}, {low:g} to {high:g} s, holds no time. Correct it in BORIS.")
    return (
        round(low + seen.zero, 3) if low else -math.inf,
        round(high + seen.zero, 3) if high else math.inf,
    )


def _toggled(
    events: list[_Event], is_state: dict[str, bool], end: float, remarks: list[str]
) -> list[_Bout]:
    """A project has no START or STOP: events of one subject, state and modifiers take turns."""
    running: dict[tuple, float] = {}
    bouts = []
    for time, animal, state, modifiers in events:
        who = animal, state, modifiers
        if not is_state.get(state):
            bouts.append(_Bout(animal, state, time, time))
        elif who in running:
            bouts.append(_Bout(animal, state, running.pop(who), time))
        else:
            running[who] = time
    if strange := sorted({event.state for event in events} - is_state.keys()):
        remarks.append(
            f"the ethogram lacks {listing(strange)}, so these count as point events. If they are "
            "states, add them to it in BORIS."
        )
    if running:
        remarks.append(
            f"a bout of {listing(sorted({who[1] for who in running}))} has a START and no STOP, "
            "and runs to the end. If it is an earlier event that is missing, bouts and pauses are "
            "swapped from there on: check it in BORIS."
        )
    return bouts + [_Bout(who[0], who[1], start, end) for who, start in running.items()]


def _within(bouts: list[_Bout], low: float, high: float, remarks: list[str]) -> list[_Bout]:
    if any(bout.start < low or bout.end > high for bout in bouts):
        remarks.append("events outside the time interval that is set in BORIS were cut or dropped.")
    return [
        _Bout(bout.animal, "", math.nan, math.nan)
        if bout.end < low or bout.start > high
        else bout._replace(start=max(bout.start, low), end=min(bout.end, high))
        for bout in bouts
    ]


def _table(bouts: dict[str, list[_Bout]], notes: Notes) -> pd.DataFrame:
    animals = {bout.animal for own in bouts.values() for bout in own}
    idle = _Bout(animals.pop() if len(animals) == 1 else UNNAMED, "", math.nan, math.nan)
    if quiet := [name for name, own in bouts.items() if not own]:
        notes.add(
            f"observation {listing(quiet)}: it has no events, and counts as one animal, "
            f"{idle.animal!r}, that did nothing. If it was never scored, that makes the rates too "
            "low: leave it out with select(recordings=...).",
            loud=True,
        )
    found = [(name, *bout) for name, own in bouts.items() for bout in own or [idle]]
    return pd.DataFrame(found, columns=pd.Index(["recording", *_Bout._fields]))


def _note_absent_subjects(project: dict, bouts: dict[str, list[_Bout]], notes: Notes) -> None:
    entries = _typed(project.get("subjects_conf") or {}, dict, "The subjects").values()
    listed = {_name(e.get("name"), "A subject's name") for e in entries if isinstance(e, dict)}
    if any(not listed <= {bout.animal for bout in own} for own in bouts.values()):
        notes.add(
            "a project does not say which subjects were in an observation, so only those with an "
            "event in it count as watched. To count one that did nothing, give it a point event."
        )
