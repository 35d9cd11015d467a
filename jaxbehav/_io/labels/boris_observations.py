"""An observation in BORIS, as both its exports and its projects describe it.

The time watched follows from what is stated and from where the events lie. Events may have been
scored on images, which BORIS numbers from 1.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import listing
from ..options import Notes
from .bouts import ScoredBouts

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

UNTIMED = (
    "Give fps=, the images per second, or in BORIS give the observation a time lapse or EXIF dates."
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
    """When watching began and ended, where NaN leaves that to the events, and any warning."""

    start: float = math.nan
    end: float = math.nan
    warning: str = ""


def watched(seen: Observation) -> Watched:
    (low, high), span = seen.interval, _without_interval(seen)
    if low > -math.inf:
        warning = span.warning if high == math.inf else ""
        span = span._replace(start=float(np.fmax(low, span.start)), warning=warning)
    if high < math.inf:
        span = span._replace(end=float(np.fmin(high, span.end)))
    return span


def _without_interval(seen: Observation) -> Watched:
    if seen.length > 0:
        return _of_media(seen, seen.length)
    # A total that is not the last time is the length of the media.
    if seen.total > 0 and seen.kind != "live" and not abs(seen.total - seen.last) < _SLACK:
        if seen.total > seen.last and seen.total < 2 * seen.zero:
            warning = (
                "its Total length was taken to include the time offset. If it is the length of "
                "the media, give their sum as end=."
            )
            return Watched(seen.zero, seen.total, warning)
        if seen.total > seen.last and math.isnan(seen.offset) and _is_late(seen, seen.total):
            warning = (
                "it states no time offset and its events are all near the end, so the time "
                "watched, from 0, is too long if there was one. If so, give it as start=."
            )
            return Watched(0.0, seen.total, warning)
        return _of_media(seen, seen.total)
    if seen.total > 0 and seen.kind == "media" and -_OVERRUN < seen.first - seen.offset < _EPOCH:
        warning = (
            "its Total length is only the time of its last event, where it was taken to end. If "
            "the media went on, give end=, or read the .boris project."
        )
        return Watched(seen.offset, seen.total, warning if seen.offset else "")
    span = _without_length(seen)
    return span._replace(end=seen.total) if seen.total > seen.last else span


def _of_media(seen: Observation, length: float) -> Watched:
    # A sum that misses the last STOP by a rounding error would add a switch.
    start, end = seen.zero, round(seen.zero + length, 6)
    # With the offset known, an overrun at the end shows only that the length is too short.
    latest = seen.last if math.isnan(seen.offset) else seen.first
    if seen.first < start - _OVERRUN or latest > end + _OVERRUN:
        cause = "it has events outside its media, as a time offset that is not stated would cause"
        return Watched(warning=f"{cause}, {_FROM_FIRST}")
    return Watched(start, end)


def _is_late(seen: Observation, end: float) -> bool:
    """Whether the wait for the first event is longer than all that follows it."""
    return seen.first - seen.zero > max(60.0, end - seen.first)


def _without_length(seen: Observation) -> Watched:
    wait = seen.first - seen.zero
    if seen.by_clock or wait > _EPOCH:
        return Watched(warning=f"its times are times of day or dates, {_FROM_FIRST}")
    if wait < -_OVERRUN:
        return Watched(warning=f"it has events before its time offset, {_FROM_FIRST}")
    if seen.kind == "images":
        warning = (
            "the time of the last image is not stated, so it ends at its last event. Give end=."
        )
        return Watched(seen.first_image, warning=warning)
    if seen.by_clock is not None:
        return Watched(seen.zero)
    late = _is_late(seen, seen.last)
    at_its_date = seen.kind == "live" and abs(wait - seen.time_of_day) < min(wait / 2, HOUR)
    if at_its_date or (late and wait > HOUR):
        return Watched(warning=f"its times seem to be times of day or to be offset, {_FROM_FIRST}")
    may_hide_offset = math.isnan(seen.offset) and seen.kind != ""
    if late or wait > HOUR / 6 or (may_hide_offset and wait > _OVERRUN):
        warning = (
            "the time before the first event counts as watched. If the times are times of day, "
            "or hold a time offset that is not stated, it was not: give start=."
        )
        return Watched(seen.zero, warning=warning)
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


def as_bouts(
    table: pd.DataFrame, observations: Mapping[str, Observation], notes: Notes
) -> ScoredBouts:
    """The bouts with their time watched. Each remark is told once, for all that it concerns."""
    spans = {name: watched(seen) for name, seen in observations.items()}
    concerned: dict[str, list[str]] = {}
    unknown: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for name, seen in observations.items():
        for remark in filter(None, [*seen.remarks, spans[name].warning]):
            concerned.setdefault(remark, []).append(name)
        for animal, start, end in seen.unknown:
            unknown.setdefault((name, animal), []).append((start, end))
    for remark, names in concerned.items():
        notes.warn(f"observation {listing(names)}: {remark}")
    _note_offsets(observations, notes)
    starts = {name: span.start for name, span in spans.items()}
    ends = {name: span.end for name, span in spans.items()}
    return ScoredBouts(table, "s", False, ends, _SLACK, starts, unknown=unknown)


def image_times(events: pd.DataFrame, seen: Observation, fps: float | None) -> np.ndarray | None:
    """The times of an observation's events, if any are known. What they show is added to `seen`.

    `events` has the columns time, image, path, animal and is_point.
    """
    times, image = events["time"].to_numpy(float), events["image"].to_numpy(float)
    if not np.nan_to_num(times).any():
        if not fps or np.isnan(image).all():
            return None
        seen.remarks.append(f"its images have no times, so they were timed by fps={fps:g}.")
        seen.first_image = round(1 / fps, 3)
        return np.round(image / fps, 3)
    dated = np.flatnonzero(np.isfinite(times + image))
    dated = dated[np.argsort(image[dated], kind="stable")]
    if not len(dated):
        return times
    seen.first_image = _first_image(times[dated], image[dated])
    if len(undated := events[np.isnan(times) & np.isfinite(image)]):
        _mark_unknown(undated, times[dated], image[dated], seen)
    # An interpolated time lies in unknown time, and serves only to keep the events in order.
    return np.where(np.isnan(times), np.interp(image, image[dated], times[dated]), times)


def _mark_unknown(
    undated: pd.DataFrame, times: np.ndarray, image: np.ndarray, seen: Observation
) -> None:
    bounds, names = np.r_[-np.inf, times, np.inf], []
    for number, path, animal, is_point in undated[["image", "path", "animal", "is_point"]].values:
        names.append(path or f"image {number:.0f}")
        if not is_point:
            start, end = sorted(bounds[np.searchsorted(image, number) :][:2])
            seen.unknown.append((animal, start, end))
    seen.remarks.append(
        f"BORIS found no date in {listing(dict.fromkeys(names))}. Where a bout starts or stops in "
        "such an image, the state is unknown from the dated event before it to the one after."
    )


def _first_image(times: np.ndarray, image: np.ndarray) -> float:
    """EXIF dates count from the first image, but a time lapse puts it one lapse after 0."""
    if image[0] < 1 or image[0] == image[-1] > 1:
        return 0.0
    lapse = times[-1] / image[-1]
    return round(lapse, 3) if np.allclose(times, lapse * image, rtol=0, atol=0.002) else 0.0
