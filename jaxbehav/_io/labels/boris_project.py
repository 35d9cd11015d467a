"""BORIS's project files, which hold the ethogram and every observation as JSON."""

import dataclasses
import math
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..options import DAY, Notes
from ..source import Source
from ..tables import cells, variables
from . import boris_observations
from .boris_observations import NO_SUBJECT, UNTIMED, Observation
from .bouts import UNNAMED, ScoredBouts

_KINDS = {"MEDIA": "media", "VIDEO": "media", "AUDIO": "media", "LIVE": "live", "IMAGES": "images"}
_Kind = TypeVar("_Kind")
_JSON_NAMES = {dict: "a table of named entries", list: "a list", str: "text"}
_LONGEST = 1e11


@dataclasses.dataclass
class _Event:
    animal: str
    state: str
    modifiers: str
    time: float = math.nan


class _Bout(NamedTuple):
    animal: str
    state: str
    start: float
    end: float


def detect(source: Source) -> bool:
    content = source.content if source.kind == "json" else None
    return isinstance(content, dict) and "behaviors_conf" in content and "observations" in content


def read(source: Source) -> ScoredBouts:
    project, notes = source.content, source.notes
    is_state = _ethogram(project)
    observations, bouts, untimed = {}, {}, []
    for name, entry in _observations(project).items():
        try:
            if scored := _observation(entry, is_state, source.options.fps):
                observations[name], bouts[name] = scored
            else:
                untimed.append(name)
        except InputError as error:
            raise InputError(f"Observation {name!r}: {error}") from None
    if not bouts:
        raise InputError(f"Its observations are of images without times. {UNTIMED}")
    if untimed:
        remark = f"its images have no times, so it was left out. {UNTIMED}"
        notes.warn(f"observation {listing(untimed)}: {remark}")
    table = _table(bouts, notes)
    _note_absent_subjects(project, bouts, notes)
    variables.note_lookalikes(notes, table["state"], "states")
    return boris_observations.as_bouts(table, observations, notes)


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


def _number(value: object) -> float:
    """Give NaN for what is no number, or too large to be a time."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return math.nan
    return float(value) if abs(value) < _LONGEST else math.nan


def _seconds(value: object, what: str) -> float:
    if math.isnan(number := _number(value)):
        raise _damaged(what, value, "a number of seconds")
    return round(number, 3)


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
    entries = {}
    for title, entry in _typed(project["observations"], dict, "The observations").items():
        name = _name(title, "An observation's id")
        if not name or name in entries:
            raise InputError(
                f"The observation id {title!r} is empty or repeated. Rename it in BORIS."
            )
        entries[name] = _typed(entry, dict, f"Observation {name!r}")
    if not entries:
        raise InputError("It is a BORIS project without observations. Read one that has some.")
    return entries


def _observation(
    entry: dict, is_state: dict[str, bool], fps: float | None
) -> tuple[Observation, list[_Bout]] | None:
    """What is stated of an observation, and its bouts. None if it has no times."""
    kind = _KINDS.get(_typed(entry.get("type"), str, "Its type"))
    if kind is None:
        raise _damaged("Its type", entry["type"], "MEDIA, LIVE or IMAGES")
    listed = _typed(entry.get("events"), list, "Its events")
    for number, event in enumerate(listed, 1):
        if not isinstance(event, list) or len(event) < (6 if kind == "images" else 4):
            raise _damaged(f"Event {number}", event, "a list of time, subject, behaviour and more")
    events = [_event(event, f"event {number}") for number, event in enumerate(listed, 1)]
    seen, times = Observation(kind), [event[0] for event in listed]
    if kind == "images" and listed:
        times = boris_observations.image_times(_images(listed, events, is_state), seen, fps)
        if times is None:
            return None
    for number, time in enumerate(times):
        events[number].time = _seconds(time, f"The time of event {number + 1}")
    if kind == "live" and entry.get("start_from_current_time"):
        _pass_midnight(events, seen.remarks)
    events.sort(key=lambda event: event.time)
    if events:
        seen.first, seen.last = events[0].time, events[-1].time
    _add_clock(seen, entry)
    seen.interval = _interval(entry, seen)
    end = float(np.fmax(boris_observations.watched(seen).end, seen.last))
    return seen, _within(_toggled(events, is_state, end, seen.remarks), seen)


def _images(listed: list[list], events: list[_Event], is_state: dict[str, bool]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "time": [_number(event[0]) for event in listed],
            "image": [_number(event[5]) for event in listed],
            "path": [_name(str(event[6]), "An image") if event[6:] else "" for event in listed],
            "animal": [event.animal for event in events],
            "is_point": [not is_state.get(event.state) for event in events],
        }
    )


def _event(event: list, what: str) -> _Event:
    animal = _name(event[1], f"The subject of {what}")
    state = _name(event[2], f"The behaviour of {what}")
    if not state:
        raise _damaged(f"The behaviour of {what}", state, "a name")
    modifiers = _name(event[3], f"The modifiers of {what}")
    return _Event(UNNAMED if animal in NO_SUBJECT else animal, state, modifiers)


def _pass_midnight(events: list[_Event], remarks: list[str]) -> None:
    """BORIS's time of day starts again at 0, which puts the end of a night before its start."""
    times = np.sort([event.time for event in events])
    gaps = np.diff(times)
    if not (gaps > DAY / 2).any():
        return
    remarks.append("its clock seems to pass midnight, so the early times count as the next day.")
    morning = times[np.argmax(gaps)]
    for event in events:
        if event.time <= morning:
            event.time = round(event.time + DAY, 3)


def _add_clock(seen: Observation, entry: dict) -> None:
    """Fill in what the observation's times count from, and how long its media are."""
    if entry.get("scan_sampling_time") or entry.get("media_scan_sampling_duration"):
        seen.remarks.append(
            "it was scan sampled, so its times are those of scans, not of switches."
        )
    clocks = entry.get("start_from_current_time"), entry.get("start_from_current_epoch_time")
    seen.by_clock = seen.kind == "live" and any(clocks)
    seen.offset = _seconds(entry.get("time offset") or 0, "Its time offset")
    if seen.kind != "media":
        return
    media = _first_player(entry)
    if entry.get("media_creation_date_as_offset"):
        created = _of_media(entry, "media_creation_time", media)
        if len(created) != 1 or math.isnan(created[0]):
            seen.by_clock = True
            seen.remarks.append(
                "its times are dates, and any pause between its media counts as watched."
            )
            return
        seen.offset += created[0]
    seen.length = sum(_of_media(entry, "length", media)) if media else math.nan
    if math.isnan(seen.length):
        seen.remarks.append("the length of its media is not stated, so it ends at its last event.")


def _first_player(entry: dict) -> list[str]:
    """The media whose clock times the events. Other players only follow it."""
    players = entry.get("file") or {}
    if isinstance(players, list):
        players = {"1": players[:1]}
    media = _typed(players, dict, "Its media").get("1")
    return [_typed(name, str, "A media file") for name in _typed(media or [], list, "Its media")]


def _of_media(entry: dict, field: str, media: list[str]) -> list[float]:
    """A number for each of the media, and NaN where BORIS could not find it."""
    info = _typed(entry.get("media_info", {}), dict, "Its media_info")
    known = _typed(info.get(field, {}), dict, f"The {field} of its media")
    numbers = [_seconds(known.get(name) or 0, f"The {field} of {name!r}") for name in media]
    return [value if value > 0 else math.nan for value in numbers]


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
    for event in events:
        time, animal, state = event.time, event.animal, event.state
        who = animal, state, event.modifiers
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


def _within(bouts: list[_Bout], seen: Observation) -> list[_Bout]:
    low, high = seen.interval
    if not any(bout.start < low or bout.end > high for bout in bouts):
        return bouts
    seen.remarks.append("events outside the time interval set in BORIS were cut or dropped.")
    return [
        _Bout(bout.animal, "", math.nan, math.nan)
        if bout.end < low or bout.start > high
        else bout._replace(start=max(bout.start, low), end=min(bout.end, high))
        for bout in bouts
    ]


def _table(bouts: dict[str, list[_Bout]], notes: Notes) -> pd.DataFrame:
    animals = {bout.animal for scored in bouts.values() for bout in scored}
    idle = _Bout(animals.pop() if len(animals) == 1 else UNNAMED, "", math.nan, math.nan)
    if quiet := [name for name, scored in bouts.items() if not scored]:
        notes.warn(
            f"observation {listing(quiet)}: it has no events, and counts as one animal, "
            f"{idle.animal!r}, that did nothing. If it was never scored, that makes the rates too "
            "low: leave it out with select(recordings=...)."
        )
    records = [(name, *bout) for name, scored in bouts.items() for bout in scored or [idle]]
    return pd.DataFrame(records, columns=pd.Index(["recording", *_Bout._fields]))


def _note_absent_subjects(project: dict, bouts: dict[str, list[_Bout]], notes: Notes) -> None:
    entries = _typed(project.get("subjects_conf") or {}, dict, "The subjects").values()
    listed = {_name(e.get("name"), "A subject's name") for e in entries if isinstance(e, dict)}
    if any(not listed <= {bout.animal for bout in scored} for scored in bouts.values()):
        notes.add(
            "a project does not say which subjects were in an observation, so only those with an "
            "event in it count as watched. To count one that did nothing, give it a point event."
        )
