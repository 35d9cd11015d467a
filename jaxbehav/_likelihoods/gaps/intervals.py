"""The intervals of the gap likelihood: all of the first row, and the state at the next."""

import collections
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._data.recording import UNKNOWN
from ..._data.tracks import Tracks
from ..._errors import listing
from ..._rows.intervals import Frames, Intervals, frames_of, intervals_of
from ..._rows.neighbors import all_others
from ..._rows.plan import Totals
from ..._rows.rows import Tagger
from .plan import Plan


class Gaps(NamedTuple):
    """The intervals' axis is the last of every array."""

    me: dict[str, Any]
    others: dict[str, Any]
    # How far each neighbour's moving variables have changed by the end.
    changes: dict[str, Any]
    present: Any
    length: Any
    source: Any
    end: Any
    tag: Any


def gaps_at_once(gaps: Gaps) -> int:
    """Chunks have one length whatever the data's, so that kernels compile once."""
    return max(128, 1024 // len(gaps.present))


def _gaps(frames: Frames, plan: Plan, intervals: Intervals, held: set[str]) -> Gaps:
    source, start, end, length, target = intervals
    reads, fields, count = plan.reading.reads, frames.fields, len(frames.recording.animals)
    me, others, changes = {key: fields[key][start] for key in reads.own}, {}, {}
    present = np.zeros((1, len(start)), dtype=bool)
    for key in reads.own - {*plan.flow.own, "time", "state"}:
        held.update([key] if (np.abs(fields[key][end] - me[key]) > 0).any() else [])
    if reads.reach:
        index, present = all_others(start % count, count)
        shift = index - start % count
        if frames.recording.present is not None:
            present = present & frames.recording.present.ravel()[start + shift]
        for key in reads.other:
            others[key] = fields[key][start + shift]
            change = np.nan_to_num(fields[key][end + shift] - others[key]) * present
            if key in (*plan.flow.other, "time"):
                changes[key] = change
            elif change.any():
                held.add("a neighbour's state" if key == "state" else key)
    sources = np.full(len(start), source, dtype=np.int32)
    ends = np.where(target == UNKNOWN, source, target).astype(np.int32)
    return Gaps(me, others, changes, present, length, sources, ends, None)


def _unwrap(name: str, groups: list[Gaps]) -> None:
    """A neighbour's angle turns the short way round. An angle keeps to one period, and leaps."""
    values = np.concatenate([gaps.others[name].ravel() for gaps in groups])
    span = np.fmax.reduce(values) - np.fmin.reduce(values)
    leap = max(np.abs(gaps.changes[name]).max() for gaps in groups)
    for period in (2 * np.pi, 360.0):
        if span <= 1.01 * period and leap > (0.5 if name == "heading" else 0.75) * period:
            for gaps in groups:
                gaps.changes[name] -= period * np.round(gaps.changes[name] / period)
            return


def gaps_of(
    tracks: Tracks, plan: Plan, totals: Totals, tagger: Tagger | None = None
) -> tuple[list[Gaps], list[str]]:
    """The intervals, in a group for each number of places for neighbours, and notes on them."""
    held, by_places = set(), collections.defaultdict(list)
    for number, recording in enumerate(tracks.recordings):
        frames = frames_of(recording, plan.reading, False)
        for _, found in intervals_of(frames, plan.reading, len(recording.time), totals):
            for intervals in found:
                gaps = _gaps(frames, plan, intervals, held)
                if tagger is not None:
                    gaps = gaps._replace(tag=tagger(number, recording, intervals.start))
                by_places[len(gaps.present)].append(gaps)
    joined = lambda *arrays: np.concatenate(arrays, axis=-1)  # noqa: E731
    groups = [jax.tree.map(joined, *parts) for parts in by_places.values()]
    for name in plan.flow.other if groups else ():
        _unwrap(name, groups)
    note = (
        f"No law of motion says how {listing(sorted(held))} change(s) between rows, so "
        'likelihood="gaps" holds the value of the first row. The bias from that remains.'
    )
    return groups, plan.notes + [note] * bool(held)
