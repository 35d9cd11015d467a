"""All that the loader does for the files of earlier releases.

Those files have only the text of their notes. This is the one place that reads a note's words,
and it knows the words as they were written then.
"""

import dataclasses
import re
from typing import Any

import numpy as np

from .._notes import Kind, Note, about_file, of_kind

_PATTERNS = {
    Kind.BURSTS: r"^Bursts: ",
    Kind.TIME_ZERO: r"time zero is (?P<dates>\S*\d(?: or \S*\d)*)",
    Kind.COMMON_CLOCK: r"^Common clock: ",
    Kind.DECODED: r"^The states were decoded",
    Kind.KINEMATICS: r"^Kinematics: (?:speed and heading (?P<window>use the last|are smoothed))?",
    Kind.SPELLING: r"which count as different groups",
    Kind.STEPS_LOST: r"^Steps: (?P<percent>[\d.]+)% of the time",
    Kind.STEPS: r"^Steps: ",
    Kind.DROPPED: r"^Dropped ",
    Kind.UNIDENTIFIED: r"is collinear with|The design cannot tell",
    Kind.HIDDEN_STATES: r"starts reached the best optimum|are exactly 0|are in the rising order",
}
_FILE_PREFIX = r"([^:]+\.\w{2,8}(?:, sheet [^:]+)?): (.*)"
# These fields were plain numbers, which JAX would not differentiate.
_NOW_ARRAYS = {
    "covariates.Memory": "timescale",
    "ants.Walk": "velocity",
    "bacteria.Run": "speed",
    "bacteria.Turn": "angular_speed",
}
_ADDED_TO_TRACKS = {
    "notes": [],
    "keypoints": [],
    "same_animals": None,
    "from_frames": False,
    "shows_every_switch": False,
}


def note_from_words(text: str) -> str:
    """The note with the kind and the data that it would be given today."""
    if prefixed := re.match(_FILE_PREFIX, text, re.DOTALL):
        return about_file(prefixed[1], note_from_words(prefixed[2]))
    data: dict[str, Any] = {}
    if recording := re.search(r"[Rr]ecording '([^']*)'", text):
        data["recording"] = recording[1]
    for kind, pattern in _PATTERNS.items():
        if match := re.search(pattern, text):
            if kind is Kind.TIME_ZERO:
                data["dates"] = match["dates"].split(" or ")
            if kind is Kind.KINEMATICS and match["window"]:
                data["causal"] = match["window"] == "use the last"
            if kind is Kind.STEPS_LOST:
                data["percent"] = float(match["percent"])
            return Note(text, kind, **data)
    return Note(text, **data) if data else text


def upgraded_tracks(content: dict[str, Any]) -> dict[str, Any]:
    """The header's content for tracks, with the keys that later releases added."""
    content = _ADDED_TO_TRACKS | content
    if "origins" not in content:
        notes = of_kind(map(note_from_words, content["notes"]), Kind.TIME_ZERO)
        dates = (date for note in notes for date in note.data["dates"])
        content["origins"] = list(dict.fromkeys(dates))
    return content


def _first_release_totals(model: Any, posteriors: Any) -> dict | None:
    """The time and the switches of a fit. None if transitions share terms, and so their sums."""
    if sum(len(posterior.owners) for posterior in posteriors) < len(model.transitions):
        return None
    totals = {}
    for posterior in posteriors:
        first = 0
        for owner in posterior.owners:
            totals |= {owner: posterior.switches[first], owner[0]: posterior.exposure[first]}
            first += sum(part.size for part in model.rates[owner].parts)
    return totals


def upgraded_attributes(name: str, cls: type, attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a saved class. Those that later releases added take their defaults."""
    if issubclass(cls, tuple):
        defaults = getattr(cls, "_field_defaults", {})
    else:
        fields = dataclasses.fields(cls)
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
    if name == "result.Fit" and "_totals" not in attributes:
        defaults["_totals"] = _first_release_totals(attributes["model"], attributes["_posteriors"])
    attributes = defaults | attributes
    if name in _NOW_ARRAYS:
        attributes[_NOW_ARRAYS[name]] = np.asarray(attributes[_NOW_ARRAYS[name]], float)
    return attributes
