"""The bouts of some states, cut into padded pieces for `fit_motion`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._data.arenas import Arena
from ..._data.containment import wall_depth
from ..._data.recording import UNKNOWN, Recording, filled, gap_limit
from ..._data.stretches import Stretches, stretches
from ..._data.tracks import Tracks
from ..._model.animal import parse_memory
from ..._model.scene import other_animals
from ..._rows.history import memory

# A law is an approximation, and its error grows along a bout. So a long bout is cut up, and each
# piece gets a start of its own. The cap is higher where only a bout's first piece can be used.
_MOST_ROWS, _MOST_ANCHORED_ROWS = 32, 64


class Pieces(NamedTuple):
    """Point 0 of a piece is when it is taken to begin. Its rows follow, padded with the last."""

    steps: np.ndarray  # pieces × rows: the time from each point to the next
    real: np.ndarray  # pieces × rows: not padding
    own: dict[str, np.ndarray]  # pieces × points
    others: dict[str, np.ndarray]  # pieces × points × neighbours
    present: np.ndarray  # pieces × neighbours
    around: dict[str, np.ndarray]  # pieces × 2: `own` in the rows just before and just after


class Needs(NamedTuple):
    """What one law needs of the tracks."""

    states: tuple[str, ...]
    own: tuple[str, ...]
    other: tuple[str, ...]
    anchored: bool  # A piece must begin with its bout, because entry sets a hidden variable.
    least_rows: int


def _dwell(recording: Recording, exact_times: bool, max_gap: float | None) -> np.ndarray:
    """The time since each switch, which frames place halfway between two rows. NaN if unseen."""
    line = stretches(recording, recording.state != UNKNOWN, exact_times, max_gap)
    if not len(line.time):
        return np.full(line.shape, np.nan)
    switched = np.r_[False, line.joined & (np.diff(line.take(recording.state)) != 0)]
    switched |= exact_times & np.r_[True, ~line.joined]
    lag = 0.0 if exact_times else np.r_[0, np.diff(line.time)] / 2
    return line.spread(line.time - line.held(line.time - lag, switched), np.nan)


def _jitter(recording: Recording) -> float:
    """The noise in a position, from third differences, which a smooth path hardly has."""
    rough = np.abs([np.diff(recording.variables[axis], 3, axis=0) for axis in "xy"])
    rough = rough[np.isfinite(rough)]
    return float(np.median(rough)) / (0.6745 * 20**0.5) if rough.size else 0.0


def _at_wall(line: Stretches, recording: Recording, arena: Arena) -> np.ndarray:
    """The steps in which the animal may have bounced, which no law describes."""
    x, y = (line.take(recording.variables[axis]) for axis in "xy")
    depth = np.abs(wall_depth(arena, x, y))
    # A head-on bounce ends near where it began, so the steps on either side count as well.
    reach = np.pad(np.where(line.joined, np.hypot(np.diff(x), np.diff(y)), 0.0), 1)
    reach = np.max([reach[:-2], reach[1:-1], reach[2:]], axis=0)
    margin = 6 * _jitter(recording) + 1e-9 * reach  # For noise, and for rounding.
    return depth[1:] + depth[:-1] < reach + margin


def _spans(
    line: Stretches, state: np.ndarray, entered: np.ndarray, needs: Needs
) -> tuple[np.ndarray, np.ndarray]:
    """The first cell and the length of each piece."""
    line = line.cut(np.diff(state) != 0)
    place = np.arange(len(state)) - line.first
    most = _MOST_ANCHORED_ROWS if needs.anchored else _MOST_ROWS
    first = np.flatnonzero((place == 0) & entered if needs.anchored else place % most == 0)
    length = np.minimum(np.searchsorted(line.number, line.number[first], "right") - first, most)
    return first[length >= needs.least_rows], length[length >= needs.least_rows]


def cut_pieces(
    tracks: Tracks, needs: Needs, arena: Arena | None, max_gap: float | None
) -> Pieces | None:
    """The pieces of all recordings, or None if there is none."""
    codes = [tracks.states.index(state) for state in needs.states if state in tracks.states]
    found = []
    for recording in tracks.recordings:
        recording = filled(recording, tracks.levels) if tracks.exact_times else recording
        state = np.where(recording.state == UNKNOWN, np.nan, recording.state)
        time = np.broadcast_to(recording.time[:, None], state.shape)
        dwell = _dwell(recording, tracks.exact_times, max_gap)
        fields = {**recording.variables, "state": state, "time": time, "dwell": dwell}
        for key in {*needs.own, *needs.other}:
            if (asked := parse_memory(key)) is not None:
                code = (*tracks.states, asked[0]).index(asked[0])
                limit = gap_limit(recording, tracks.exact_times, max_gap)
                fields[key] = memory(recording, code, asked[1], limit)
        usable = np.isin(recording.state, codes)
        for name in needs.own:
            usable &= np.isfinite(fields[name])
        line = stretches(recording, usable, tracks.exact_times, max_gap)
        if len(line.time) < needs.least_rows:
            continue
        if arena is not None and {"x", "y"} <= set(needs.own):
            line = line.cut(_at_wall(line, recording, arena))
        before = np.r_[recording.state[:1], recording.state[:-1]]
        entered = line.take(np.isfinite(dwell) & (before != recording.state) & (before != UNKNOWN))
        first, length = _spans(line, line.take(state), entered, needs)
        if first.size:
            lead = line.take(dwell)[first] if needs.anchored else np.zeros(len(first))
            found.append((fields, line, first, length, lead))
    if not found:
        return None
    rows = _MOST_ANCHORED_ROWS if needs.anchored else _MOST_ROWS
    places = max(max(part[1].shape[1] for part in found) - 1, 1) if needs.other else 1
    return _joined([_gather(needs, rows, places, *part) for part in found])


def _gather(
    needs: Needs,
    rows: int,
    places: int,
    fields: dict[str, np.ndarray],
    line: Stretches,
    first: np.ndarray,
    length: np.ndarray,
    lead: np.ndarray,
) -> Pieces:
    cells = first[:, None] + np.clip(np.arange(-1, rows), 0, length[:, None] - 1)
    row, animal, count = line.row[cells], line.animal[first], line.shape[1]
    steps = np.diff(line.time[cells], axis=1)
    steps[:, 0] = lead
    neighbors = other_animals(count).T[animal][:, np.arange(places) % max(count - 1, 1)]
    own = {name: fields[name][row, animal[:, None]] for name in needs.own}
    others = {name: fields[name][row[..., None], neighbors[:, None]] for name in needs.other}
    outer = np.clip(row[:, [0, -1]] + np.array([[-1, 1]]), 0, line.shape[0] - 1)
    near = np.abs(fields["time"][outer, 0] - line.time[cells[:, [0, -1]]]) <= 3 * steps.max()
    around = {name: np.where(near, fields[name][outer, animal[:, None]], np.nan) for name in own}
    around = {name: np.where(np.isnan(v), own[name][:, [0, -1]], v) for name, v in around.items()}
    for clock in own.keys() & {"time", "dwell"}:
        own[clock][:, 0] -= lead
    if "heading" in own:
        own["heading"] = np.unwrap(own["heading"], axis=1)
    if "heading" in others:
        known = np.isfinite(others["heading"])
        unwrapped = np.unwrap(np.where(known, others["heading"], 0.0), axis=1)
        others["heading"] = np.where(known, unwrapped, np.nan)
    present = np.broadcast_to(np.arange(places) < count - 1, (len(first), places))
    return Pieces(steps, np.arange(rows) < length[:, None], own, others, present, around)


def _joined(parts: Sequence[Pieces]) -> Pieces:
    """In order of length, so that pieces which are solved together end together."""
    order = np.argsort(np.concatenate([part.real.sum(axis=1) for part in parts]), kind="stable")
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[order], *parts)
