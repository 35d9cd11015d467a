"""Nodes: the points at which rates are evaluated.

The log-likelihood is the sum over nodes of log(rate of the switch, if any) - exposure × exit rate.
Camera frames have one node per interval, at its first row. Exact times have the trapezoid rule,
or a finer one if a rate reads a clock, and each switch sits at the end of its interval.
"""

import collections
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.recording import UNKNOWN, Recording
from .._data.tracks import Tracks
from .._model.animal import CLOCKS, Names, parse_memory
from .._model.scene import Scene
from .._progress import progress_bar
from . import neighbors, quadrature
from .intervals import Frames, Intervals, frames_of, intervals_of
from .plan import Reading, Totals

_NUMBERS_AT_ONCE = 1 << 18
# From a recording's number, the recording, and the first cell of each node's interval.
Tagger = Callable[[int, Recording, np.ndarray], Any]


class Nodes(NamedTuple):
    """Nodes of one source state. The nodes' axis is the last of every array."""

    me: dict[str, np.ndarray]
    others: dict[str, np.ndarray]
    present: np.ndarray
    exposure: np.ndarray
    target: np.ndarray
    tag: Any


class _Points(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    # The cell whose variables are used, and the time since the start of the interval.
    cell: np.ndarray
    elapsed: np.ndarray | None
    exposure: np.ndarray
    target: np.ndarray


def _trapezoid(frames: Frames, reading: Reading, intervals: Intervals) -> _Points:
    _, start, end, length, target = intervals
    follower = np.minimum(np.searchsorted(start, end), len(start) - 1)
    # The end of one interval and the start of the next are one node if no state changes there.
    shared = start[follower] == end
    if "state" in reading.reads.other:
        state, count = frames.recording.state, len(frames.recording.animals)
        shared &= (state[start // count] == state[end // count]).all(axis=1)
    for key in reading.reads.own & set(reading.names.variables):
        shared &= ~np.isnan(frames.fields[key][end])
    weight, own = length / 2, ~shared
    weight[follower[shared]] += length[shared] / 2
    return _Points(
        np.concatenate([start, start[own]]),
        np.concatenate([end, end[own]]),
        np.concatenate([start, end[own]]),
        None,
        np.concatenate([weight, length[own] / 2]),
        np.concatenate([np.full_like(target, UNKNOWN), target[own]]),
    )


def _with_clocks(frames: Frames, reading: Reading, intervals: Intervals) -> _Points:
    _, start, end, length, target = intervals
    own, time = reading.reads.own, frames.recording.time
    edges = dict(reading.breaks)
    if "time" in own:
        edges["time"] = np.union1d(edges.get("time", []), np.linspace(time[0], time[-1], 65))
    timescales = [memory[1] for key in reading.reads.all if (memory := parse_memory(key))]
    index, elapsed, weight = quadrature.points(
        length,
        frames.fields["dwell"][start] if "dwell" in own else None,
        min(timescales, default=None),
        [(frames.fields[clock][start], cuts) for clock, cuts in edges.items()],
    )
    switched = np.flatnonzero(target != UNKNOWN)
    targets = np.concatenate([np.full(len(index), UNKNOWN, target.dtype), target[switched]])
    # A switch sees the left limit: one at the very edge of a tile in dwell ends the tile before.
    elapsed = np.concatenate([elapsed, length[switched] * (1 - 1e-13)])
    index, weight = np.concatenate([index, switched]), np.r_[weight, np.zeros(len(switched))]
    cell = np.where(elapsed < length[index] / 2, start[index], end[index])
    return _Points(start[index], end[index], cell, elapsed, weight, targets)


def _is_clock(key: str) -> bool:
    return key in CLOCKS or parse_memory(key) is not None


def _gather(frames: Frames, names: Names, key: str, points: _Points, shift: Any = 0) -> np.ndarray:
    """A field at the nodes, of the animal `shift` places from each node's own."""
    values, moved = frames.fields[key], (lambda cell: cell + shift if np.ndim(shift) else cell)
    if key in names.variables and key not in dict(names.levels):
        return values[moved(points.cell)]
    start = moved(points.start)
    if points.elapsed is None or not _is_clock(key):
        return values[start]
    if memory := parse_memory(key):
        target = frames.state[start] == names.states.index(memory[0])
        return target + (values[start] - target) * np.exp(-points.elapsed / memory[1])
    return values[start] + points.elapsed


def _with_stand_ins(found: np.ndarray, field: np.ndarray, points: _Points, count: int) -> Any:
    """A missing value is taken from the other end of its interval, or else from the row before."""
    for cells in (points.start, points.end, np.maximum(points.start - count, 0)):
        if (missing := np.isnan(found)).any():
            found = np.where(missing, field[cells], found)
    return found


def _nearby(frames: Frames, reading: Reading, rows: slice) -> np.ndarray | None:
    count = len(frames.recording.animals)
    if count < neighbors.LIST_FROM or not 0 < reading.reads.reach < np.inf:
        return None
    positions = [frames.recording.variables[axis][rows] for axis in reading.names.axes]
    return neighbors.within(np.stack(positions, axis=-1), reading.reads.reach)


def _nodes(frames: Frames, reading: Reading, points: _Points, rows: slice, nearby: Any) -> Nodes:
    names, count = reading.names, len(frames.recording.animals)
    me = {key: _gather(frames, names, key, points) for key in reading.reads.own}
    for key in reading.reads.own & set(names.variables) if frames.exact_times else ():
        me[key] = _with_stand_ins(me[key], frames.fields[key], points, count)
    others, present = {}, np.zeros((1, len(points.start)), dtype=bool)
    if reading.reads.reach:
        animal = points.start % count
        if nearby is None:
            index, present = neighbors.all_others(animal, count)
        else:
            index = nearby[:, points.cell // count - rows.start, animal]
            index, present = np.maximum(index, 0), index >= 0
        shift = index - animal
        if frames.recording.present is not None:
            present = present & frames.recording.present.ravel()[points.start + shift]
        others = {key: _gather(frames, names, key, points, shift) for key in reading.reads.other}
    return Nodes(me, others, present, points.exposure, points.target, None)


def _rows_at_once(reading: Reading, count: int, refined: bool) -> int:
    listed = count >= neighbors.LIST_FROM and reading.reads.reach < np.inf
    places = 1 if not reading.reads.reach else 8 if listed else count
    return max(1, _NUMBERS_AT_ONCE // (count * places * (8 if refined else 1)))


def nodes_of(
    tracks: Tracks, reading: Reading, totals: Totals, tagger: Tagger | None = None
) -> Iterator[tuple[int, Nodes]]:
    """The source state and the nodes, in blocks of bounded size and in no set order."""
    refined = tracks.exact_times and any(map(_is_clock, reading.reads.all))
    waiting, sizes = collections.defaultdict(list), collections.Counter()

    def release(kind: tuple[int, int]) -> tuple[int, Nodes]:
        blocks, sizes[kind] = waiting.pop(kind), 0
        joined = lambda *arrays: np.concatenate(arrays, axis=-1)  # noqa: E731
        return kind[0], blocks[0] if len(blocks) == 1 else jax.tree.map(joined, *blocks)

    with progress_bar("Reading the tracks", len(tracks.recordings)) as bar:
        for number, recording in enumerate(tracks.recordings):
            frames = frames_of(recording, reading, tracks.exact_times)
            stride = _rows_at_once(reading, len(recording.animals), refined)
            for rows, found in intervals_of(frames, reading, stride, totals):
                nearby = _nearby(frames, reading, rows)
                for intervals in found:
                    source, start, end, length, target = intervals
                    if tracks.exact_times:
                        points = (_with_clocks if refined else _trapezoid)(
                            frames, reading, intervals
                        )
                    else:
                        points = _Points(start, end, start, None, length, target)
                    nodes = _nodes(frames, reading, points, rows, nearby)
                    if tagger is not None:
                        nodes = nodes._replace(tag=tagger(number, recording, points.start))
                    kind = source, len(nodes.present)
                    waiting[kind].append(nodes)
                    sizes[kind] += nodes.present.size
                    if sizes[kind] >= _NUMBERS_AT_ONCE // 4:
                        yield release(kind)
            bar.update()
        for kind in list(waiting):
            yield release(kind)


def nodes_at_rows(
    recording: Recording, reading: Reading, exact_times: bool
) -> Iterator[tuple[int, Nodes]]:
    """The state and a node for each row that has one, with no exposure. The tag is its cell."""
    frames, count = frames_of(recording, reading, exact_times), len(recording.animals)
    frames, stride = frames._replace(exact_times=False), _rows_at_once(reading, count, False)
    for first in range(0, len(recording.time), stride):
        rows = slice(first, first + stride)
        nearby, states = _nearby(frames, reading, rows), recording.state[rows].ravel()
        for source in np.unique(states[states != UNKNOWN]).tolist():
            cell = first * count + np.flatnonzero(states == source)
            points = _Points(cell, cell, cell, None, 0.0 * cell, np.full_like(cell, UNKNOWN))
            yield source, _nodes(frames, reading, points, rows, nearby)._replace(tag=cell)


def chunk_length(places: int) -> int:
    """Kernels see chunks of one length whatever the data's, so that they compile once."""
    return max(256, 16384 >> max(0, (places - 1).bit_length() - 2))


def in_chunks(tree: Any, length: int) -> Iterator[tuple[Any, int]]:
    """Equal chunks along the last axis, with their true lengths. The last repeats its end."""
    leaves, structure = jax.tree.flatten(tree)
    total = leaves[0].shape[-1]
    for first in range(0, total, length):
        used = min(length, total - first)
        cut = slice(first, first + length)
        if used < length:
            cut = np.minimum(np.arange(first, first + length), total - 1)
        yield structure.unflatten([leaf[..., cut] for leaf in leaves]), used


def scene_of(nodes: Nodes, names: Names) -> Scene:
    return Scene(nodes.me, nodes.others, nodes.present, names)  # pyright: ignore
