"""The time watched in a BORIS observation, from what is stated and where its events lie."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import listing
from ..options import Notes
from .bouts import Bouts

NO_SUBJECT = ("", "No focal subject")
HOUR = 3600.0
# When one behaviour excludes another, BORIS stops the first a millisecond before the second.
_SLACK = 0.001
# A player can run a few frames past the length that is stated for its media.
_OVERRUN = 1.0
_EPOCH = 1e8
_FROM_FIRST = (
    "so the time watched runs from the first event to the last. Give start= and end= if you know "
    "them."
)


@dataclasses.dataclass
class Observation:
    """What a file says about one observation. NaN is what it does not say.

    Attributes:
        kind: "media", "live", "images", or "" if it is not stated.
        first: The time of the first event, as `last` is of the last.
        offset: What BORIS added to each time.
        length: The length of the first player's media.
        total: BORIS 7's "Total length": the length of the media or the last time, if that is later.
        by_clock: Whether the times are times of day or dates. None if it is not stated.
        time_of_day: That of the observation's date, in seconds.
        first_image: The time of the first of its images.
        interval: The times to which a project limits it.
        unknown: Animals, each with the start and end of a time in which its state is not known.
        remarks: What the user must be told of it.
    """

    kind: str
    first: float = math.nan
    last: float = math.nan
    offset: float = math.nan
    length: float = math.nan
    total: float = math.nan
    by_clock: bool | None = None
    time_of_day: float = math.nan
    first_image: float = 0.0
    interval: tuple[float, float] = (-math.inf, math.inf)
    unknown: list[tuple[str, float, float]] = dataclasses.field(default_factory=list)
    remarks: list[str] = dataclasses.field(default_factory=list)

    @property
    def zero(self) -> float:
        """The time at which watching would begin. BORIS adds no offset to the times of images."""
        return 0.0 if math.isnan(self.offset) or self.kind == "images" else self.offset


class Watched(NamedTuple):
    """When watching began and ended, where NaN leaves that to the events, and what is in doubt."""

    start: float = math.nan
    end: float = math.nan
    doubt: str = ""


def watched(seen: Observation) -> Watched:
    (low, high), span = seen.interval, _without_interval(seen)
    if low > -math.inf:
        doubt = span.doubt if high == math.inf else ""
        span = span._replace(start=float(np.fmax(low, span.start)), doubt=doubt)
    if high < math.inf:
        span = span._replace(end=float(np.fmin(high, span.end)))
    return span


def _without_interval(seen: Observation) -> Watched:
    if seen.length > 0:
        return _of_media(seen, seen.length)
    # A total that is not the last time is the length of the media.
    if seen.total > 0 and seen.kind != "live" and not abs(seen.total - seen.last) < _SLACK:
        if seen.total > seen.last and seen.total < 2 * seen.zero:
            doubt = (
                "its Total length was taken to include the time offset. If it is the length of "
                "the media, give their sum as end=."
            )
            return Watched(seen.zero, seen.total, doubt)
        if seen.total > seen.last and math.isnan(seen.offset) and _is_late(seen, seen.total):
            doubt = (
                "it states no time offset and its events are all near the end, so the time "
                "watched, from 0, is too long if there was one. If so, give it as start=."
            )
            return Watched(0.0, seen.total, doubt)
        return _of_media(seen, seen.total)
    if seen.total > 0 and seen.kind == "media" and -_OVERRUN < seen.first - seen.offset < _EPOCH:
        doubt = (
            "its Total length is only the time of its last event, where it was taken to end. If "
            "the media went on, give end=, or read the .boris project."
        )
        return Watched(seen.offset, seen.total, doubt if seen.offset else "")
    span = _without_length(seen)
    return span._replace(end=seen.total) if seen.total > seen.last else span


def _of_media(seen: Observation, length: float) -> Watched:
    # A sum that misses the last STOP by a rounding error would add a switch.
    start, end = seen.zero, round(seen.zero + length, 6)
    # With the offset known, an overrun at the end shows only that the length is too short.
    latest = seen.last if math.isnan(seen.offset) else seen.first
    if seen.first < start - _OVERRUN or latest > end + _OVERRUN:
        cause = "it has events outside its media, as a time offset that is not stated would cause"
        return Watched(doubt=f"{cause}, {_FROM_FIRST}")
    return Watched(start, end)


def _is_late(seen: Observation, end: float) -> bool:
    """Whether the wait for the first event is longer than all that follows it."""
    return seen.first - seen.zero > max(60.0, end - seen.first)


def _without_length(seen: Observation) -> Watched:
    wait = seen.first - seen.zero
    if seen.by_clock or wait > _EPOCH:
        return Watched(doubt=f"its times are times of day or dates, {_FROM_FIRST}")
    if wait < -_OVERRUN:
        return Watched(doubt=f"it has events before its time offset, {_FROM_FIRST}")
    if seen.kind == "images":
        doubt = "the time of the last image is not stated, so it ends at its last event. Give end=."
        return Watched(seen.first_image, doubt=doubt)
    if seen.by_clock is not None:
        return Watched(seen.zero)
    late = _is_late(seen, seen.last)
    at_its_date = seen.kind == "live" and abs(wait - seen.time_of_day) < min(wait / 2, HOUR)
    if at_its_date or (late and wait > HOUR):
        return Watched(doubt=f"its times seem to be times of day or to be offset, {_FROM_FIRST}")
    may_hide_offset = math.isnan(seen.offset) and seen.kind != ""
    if late or wait > HOUR / 6 or (may_hide_offset and wait > _OVERRUN):
        doubt = (
            "the time before the first event counts as watched. If the times are times of day, "
            "or hold a time offset that is not stated, it was not: give start=."
        )
        return Watched(seen.zero, doubt=doubt)
    return Watched(seen.zero)


def _note_offsets(observations: Mapping[str, Observation], notes: Notes) -> None:
    offsets = {name: seen.zero for name, seen in observations.items() if seen.zero}
    if offsets:
        shown = [f"{offset:.13g} s in {name!r}" for name, offset in offsets.items()]
        notes.warn(
            f"its times include BORIS's time offset of {', '.join(shown[:6])}"
            f"{' and so on' if len(shown) > 6 else ''}. To line them up with the video, give "
            "attach_labels the negative of that as offset=."
        )
    if any(math.isnan(seen.offset) and seen.kind == "media" for seen in observations.values()):
        notes.add(
            "this export does not state BORIS's time offset. If there was one, read the .boris "
            "project, or give start= and end=."
        )


def as_bouts(table: pd.DataFrame, observations: Mapping[str, Observation], notes: Notes) -> Bouts:
    """The bouts with their time watched. Each remark is told once, for all that it concerns."""
    spans = {name: watched(seen) for name, seen in observations.items()}
    concerned: dict[str, list[str]] = {}
    unknown: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for name, seen in observations.items():
        for remark in filter(None, [*seen.remarks, spans[name].doubt]):
            concerned.setdefault(remark, []).append(name)
        for animal, start, end in seen.unknown:
            unknown.setdefault((name, animal), []).append((start, end))
    for remark, names in concerned.items():
        notes.warn(f"observation {listing(names)}: {remark}")
    _note_offsets(observations, notes)
    starts = {name: span.start for name, span in spans.items()}
    ends = {name: span.end for name, span in spans.items()}
    return Bouts(table, "s", False, ends, _SLACK, starts, unknown=unknown)
