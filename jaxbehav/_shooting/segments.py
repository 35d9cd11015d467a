"""The bouts of some states, cut into padded segments for `fit_motion`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.arenas import Arena, wall_depth
from .._data.jitter import jitter
from .._data.recording import UNKNOWN, Recording, filled, gap_limit
from .._data.stretches import Stretches, stretches
from .._data.tracks import Tracks
from .._model.animal import Look, other_animals, parse_memory
from .._rows.intervals import memory
from .._rows.neighbors import weights_of

# A law is an approximation, and its error grows along a bout. So a long bout is cut up, and each
# segment gets a start of its own. The cap is higher where only a bout's first one can be used.
_MOST_ROWS, _MOST_ANCHORED_ROWS = 32, 64


class Segments(NamedTuple):
    """Point 0 of a segment is when it is taken to begin. Its rows follow, padded with the last."""

    steps: Float[np.ndarray, "segments rows"]  # The time from each point to the next.
    real: Bool[np.ndarray, "segments rows"]  # Not padding.
    own: dict[str, Float[np.ndarray, "segments points"]]
    others: dict[str, Float[np.ndarray, "segments points neighbors"]]
    present: Bool[np.ndarray, "segments neighbors"]
    around: dict[str, Float[np.ndarray, "segments 2"]]  # `own` in the rows just before and after.


class LawNeeds(NamedTuple):
    """What one law needs of the tracks."""

    states: tuple[str, ...]
    own: tuple[str, ...]
    other: tuple[str, ...]
    anchored: bool  # A segment must begin with its bout, because entry sets a hidden variable.
    least_rows: int
    looks: frozenset[Look] = frozenset()

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields that a row must have. A look's weight is missing if a neighbour is unseen."""
        return (*self.own, *sorted(look.key for look in self.looks))

    @property
    def most_rows(self) -> int:
        return _MOST_ANCHORED_ROWS if self.anchored else _MOST_ROWS


class _SegmentSpans(NamedTuple):
    """Where the segments of one recording lie along its `line`."""

    fields: dict[str, Float[np.ndarray, "time animals"]]
    line: Stretches
    first: Int[np.ndarray, " segments"]
    length: Int[np.ndarray, " segments"]
    lead: Float[np.ndarray, " segments"]  # How long before its first row each segment begins.


def _dwell(recording: Recording, exact_times: bool, max_gap: float | None) -> np.ndarray:
    """Return the time since each switch, which frames place between two rows. NaN if unseen."""
    line = stretches(recording, recording.state != UNKNOWN, exact_times, max_gap)
    if not len(line.time):
        return np.full(line.shape, np.nan)
    switched = np.r_[False, line.joined & (np.diff(line.take(recording.state)) != 0)]
    switched |= exact_times & np.r_[True, ~line.joined]
    lag = 0.0 if exact_times else np.r_[0, np.diff(line.time)] / 2
    return line.spread(line.time - line.held(line.time - lag, switched), np.nan)


def _at_wall(line: Stretches, recording: Recording, arena: Arena) -> np.ndarray:
    """Mark the steps in which the animal may have bounced, which no law describes."""
    x, y = (line.take(recording.variables[axis]) for axis in "xy")
    depth = np.abs(wall_depth(arena, x, y))
    # A head-on bounce ends near where it began, so the steps on either side count as well.
    reach = np.pad(np.where(line.joined, np.hypot(np.diff(x), np.diff(y)), 0.0), 1)
    reach = np.max([reach[:-2], reach[1:-1], reach[2:]], axis=0)
    noise = jitter(np.stack([recording.variables[axis].T for axis in "xy"]), 1 / 0.6745)
    margin = 6 * np.nan_to_num(noise) + 1e-9 * reach  # The second part is for rounding.
    return depth[1:] + depth[:-1] < reach + margin


def _spans(
    line: Stretches, state: np.ndarray, entered: np.ndarray, needs: LawNeeds
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first cell and the length of each segment."""
    line = line.cut(np.diff(state) != 0)
    place = np.arange(len(state)) - line.first
    most = needs.most_rows
    first = np.flatnonzero((place == 0) & entered if needs.anchored else place % most == 0)
    length = np.minimum(np.searchsorted(line.number, line.number[first], "right") - first, most)
    return first[length >= needs.least_rows], length[length >= needs.least_rows]


def _fields(
    recording: Recording, tracks: Tracks, needs: LawNeeds, max_gap: float | None
) -> dict[str, Float[np.ndarray, "time animals"]]:
    """Return all that a law may read: the variables, the state, the clocks and the memories."""
    state = np.where(recording.state == UNKNOWN, np.nan, recording.state)
    time = np.broadcast_to(recording.time[:, None], state.shape)
    dwell = _dwell(recording, tracks.exact_times, max_gap)
    fields = {**recording.variables, "state": state, "time": time, "dwell": dwell}
    for key in {*needs.own, *needs.other}:
        if (asked := parse_memory(key)) is not None:
            code = (*tracks.states, asked[0]).index(asked[0])
            limit = gap_limit(recording, tracks.exact_times, max_gap)
            fields[key] = memory(recording, code, asked[1], limit)
    axes = tuple(axis for axis in ("x", "y", "z") if axis in tracks.variables)
    for look in needs.looks:
        fields[look.key] = weights_of(look, recording, fields, axes).reshape(state.shape)
    return fields


def rows_with_unseen_neighbors(tracks: Tracks, needs: LawNeeds, max_gap: float | None) -> int:
    codes = [tracks.states.index(state) for state in needs.states if state in tracks.states]
    count = 0
    for recording in tracks.recordings if needs.looks else ():
        recording = filled(recording, tracks.levels) if tracks.exact_times else recording
        fields = _fields(recording, tracks, needs, max_gap)
        is_unseen = np.isnan([fields[look.key] for look in needs.looks]).any(axis=0)
        count += int((is_unseen & np.isin(recording.state, codes)).sum())
    return count


def _entries(recording: Recording, dwell: np.ndarray) -> Bool[np.ndarray, "time animals"]:
    """Mark the first row of each bout whose beginning was seen."""
    before = np.r_[recording.state[:1], recording.state[:-1]]
    return np.isfinite(dwell) & (before != recording.state) & (before != UNKNOWN)


def _cut(
    recording: Recording,
    tracks: Tracks,
    needs: LawNeeds,
    arena: Arena | None,
    max_gap: float | None,
) -> _SegmentSpans | None:
    recording = filled(recording, tracks.levels) if tracks.exact_times else recording
    fields = _fields(recording, tracks, needs, max_gap)
    codes = [tracks.states.index(state) for state in needs.states if state in tracks.states]
    usable = np.isin(recording.state, codes)
    for name in needs.fields:
        usable &= np.isfinite(fields[name])
    line = stretches(recording, usable, tracks.exact_times, max_gap)
    if len(line.time) < needs.least_rows:
        return None
    if arena is not None and {"x", "y"} <= set(needs.own):
        line = line.cut(_at_wall(line, recording, arena))
    entered = line.take(_entries(recording, fields["dwell"]))
    first, length = _spans(line, line.take(fields["state"]), entered, needs)
    if not first.size:
        return None
    lead = line.take(fields["dwell"])[first] if needs.anchored else np.zeros(len(first))
    return _SegmentSpans(fields, line, first, length, lead)


def cut_segments(
    tracks: Tracks, needs: LawNeeds, arena: Arena | None, max_gap: float | None
) -> Segments | None:
    """Return the segments of all recordings, or None if there is none."""
    cuts = [_cut(recording, tracks, needs, arena, max_gap) for recording in tracks.recordings]
    cuts = [cut for cut in cuts if cut is not None]
    if not cuts:
        return None
    most_animals = max(cut.line.shape[1] for cut in cuts)
    places = max(most_animals - 1, 1) if needs.other else 1
    return _joined([_gather(cut, needs, places) for cut in cuts])


def _gather(cut: _SegmentSpans, needs: LawNeeds, places: int) -> Segments:
    """Gather one recording's segments, with `places` for neighbours."""
    points = np.arange(-1, needs.most_rows)
    cells = cut.first[:, None] + np.clip(points, 0, cut.length[:, None] - 1)
    steps = np.diff(cut.line.time[cells], axis=1)
    steps[:, 0] = cut.lead
    row, animal = cut.line.row[cells], cut.line.animal[cut.first]
    own = {name: cut.fields[name][row, animal[:, None]] for name in needs.fields}
    around = _around(cut, cells[:, [0, -1]], own, reach=3 * steps.max())
    for clock in own.keys() & {"time", "dwell"}:
        own[clock][:, 0] -= cut.lead
    if "heading" in own:
        own["heading"] = np.unwrap(own["heading"], axis=1)
    others, present = _neighbors(cut, row, needs.other, places)
    real = np.arange(needs.most_rows) < cut.length[:, None]
    return Segments(steps, real, own, others, present, around)


def _around(
    cut: _SegmentSpans,
    ends: Int[np.ndarray, "segments 2"],
    own: dict[str, np.ndarray],
    reach: float,
) -> dict[str, Float[np.ndarray, "segments 2"]]:
    """Return the values just outside each segment, or its ends where none is within `reach`."""
    line, animal = cut.line, cut.line.animal[cut.first]
    outer = np.clip(line.row[ends] + np.array([[-1, 1]]), 0, line.shape[0] - 1)
    near = np.abs(cut.fields["time"][outer, 0] - line.time[ends]) <= reach
    around = {}
    for name, inside in own.items():
        outside = np.where(near, cut.fields[name][outer, animal[:, None]], np.nan)
        around[name] = np.where(np.isnan(outside), inside[:, [0, -1]], outside)
    return around


def _neighbors(
    cut: _SegmentSpans, row: Int[np.ndarray, "segments points"], names: tuple[str, ...], places: int
) -> tuple[dict[str, np.ndarray], Bool[np.ndarray, "segments neighbors"]]:
    """Return the values of the other animals, and which places hold one."""
    animal, count = cut.line.animal[cut.first], cut.line.shape[1]
    neighbors = other_animals(count).T[animal][:, np.arange(places) % max(count - 1, 1)]
    others = {name: cut.fields[name][row[..., None], neighbors[:, None]] for name in names}
    if "heading" in others:
        known = np.isfinite(others["heading"])
        unwrapped = np.unwrap(np.where(known, others["heading"], 0.0), axis=1)
        others["heading"] = np.where(known, unwrapped, np.nan)
    return others, np.broadcast_to(np.arange(places) < count - 1, (len(animal), places))


def _joined(parts: Sequence[Segments]) -> Segments:
    """Sort by length, so that segments which are solved together end together."""
    order = np.argsort(np.concatenate([part.real.sum(axis=1) for part in parts]), kind="stable")
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)
