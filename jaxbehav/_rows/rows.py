"""The rows of the regression: an animal among its neighbours, an exposure, and perhaps a switch.

`rows_of` cuts each recording into intervals, places the points of the quadrature in them, and
gathers the scene at each point.
"""

import collections
import dataclasses
from collections.abc import Callable, Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from .._data.recording import TIME_OF_DAY, UNKNOWN, Recording, next_rows
from .._data.tracks import Tracks
from .._model.animal import Scene
from .._processes import ALONE, Processes
from .._progress import progress_bar
from . import neighbors
from .chunks import joined
from .intervals import Frames, frames_of, intervals_of
from .plan import Plan
from .quadrature import Points, cuts_in, gather, points_of, runs_clocks, with_stand_ins
from .totals import Totals

# `_add_moments` samples this many cells of all the recordings, and at least that many of each.
_CELLS_SAMPLED, _LEAST_SAMPLED = 100_000, 2000

NUMBERS_AT_ONCE = 1 << 18

# It gives each row a tag, such as its cluster: from a recording's number, the recording, and the
# first cell of each row's interval.
Tagger = Callable[[int, Recording, np.ndarray], np.ndarray]


def recording_and_cell(number: int, recording: Recording, cell: np.ndarray) -> np.ndarray:
    return np.stack([np.full_like(cell, number), cell])


class AbstractRows(eqx.Module):
    """What the engine needs of any likelihood's rows. Their axis is the last of every array."""

    scene: eqx.AbstractVar[Scene]
    exposure: eqx.AbstractVar[Float[Array, " n"]]
    tag: eqx.AbstractVar[Int[Array, "... n"] | None]


class Rows(AbstractRows):
    """Rows of one source state. `switches` counts those to each state, and may be fractional."""

    source: str = eqx.field(static=True)
    scene: Scene
    exposure: Float[Array, " n"]
    switches: Shaped[Array, "states n"]
    tag: Int[Array, "... n"] | None


@dataclasses.dataclass
class Cutting:
    """One pass over some tracks. Cutting them adds to `totals` and to `notes`."""

    tracks: Tracks
    plan: Plan
    tagger: Tagger | None = None
    processes: Processes = ALONE
    totals: Totals = dataclasses.field(default_factory=Totals)
    notes: list[str] = dataclasses.field(default_factory=list)

    def again(self) -> "Cutting":
        return Cutting(self.tracks, self.plan, self.tagger, self.processes)

    def tags(self, number: int, recording: Recording, cell: np.ndarray) -> np.ndarray | None:
        return None if self.tagger is None else self.tagger(number, recording, cell)


def nearby_in(frames: Frames, plan: Plan, stretch: slice) -> np.ndarray | None:
    """In a large group, list who is within reach of whom, as k × frames × animals."""
    count = len(frames.recording.animals)
    if count < neighbors.LIST_FROM or not 0 < plan.reads.reach < np.inf:
        return None
    positions = [frames.recording.variables[axis][stretch] for axis in plan.names.axes]
    return neighbors.within(np.stack(positions, axis=-1), plan.reads.reach)


def scene_at(
    frames: Frames, plan: Plan, points: Points, stretch: slice, nearby: np.ndarray | None
) -> Scene:
    names, count = plan.names, len(frames.recording.animals)
    me = {key: gather(frames, names, key, points) for key in plan.reads.own}
    for key in plan.reads.own & set(names.variables) if frames.exact_times else ():
        me[key] = with_stand_ins(me[key], frames.fields[key], points, count)
    if not plan.reads.reach:
        return Scene(me, {}, np.zeros((1, len(points.start)), dtype=bool), names)  # pyright: ignore
    me |= {key: weights[points.cell] for key, weights in frames.weights.items()}
    animal = points.start % count
    if nearby is None:
        index, present = neighbors.all_others(animal, count)
    else:
        index = nearby[:, points.cell // count - stretch.start, animal]
        index, present = np.maximum(index, 0), index >= 0
    shift = index - animal
    if frames.recording.present is not None:
        present = present & frames.recording.present.ravel()[points.start + shift]
    others = {key: gather(frames, names, key, points, shift) for key in plan.reads.other}
    return Scene(me, others, present, names)  # pyright: ignore


def _rows(source: int, scene: Scene, points: Points, tag: np.ndarray | None) -> Rows:
    states = scene.names.states
    switches = np.arange(len(states), dtype=points.target.dtype)[:, None] == points.target
    return Rows(states[source], scene, points.exposure, switches, tag)  # pyright: ignore


def _frames_at_once(frames: Frames, plan: Plan) -> int:
    animals = len(frames.recording.animals)
    listed = animals >= neighbors.LIST_FROM and plan.reads.reach < np.inf
    places = 1 if not plan.reads.reach else 8 if listed else animals
    points = 8 if runs_clocks(frames, plan) else 1
    return max(1, NUMBERS_AT_ONCE // (animals * places * points))


def _is_on_or_off(values: np.ndarray) -> bool:
    """A few rows may have been interpolated."""
    return bool(np.isin(values, (values.min(), values.max())).mean() > 0.95)


def _add_moments(
    recording: Recording, recordings: int, frames: Frames, plan: Plan, totals: Totals
) -> None:
    """Measure whether rows with exact times lie close enough to follow the variables that are read.

    Between two rows a variable is taken to go straight. If the rows stand at the switches, as in
    scored bouts, that ties its value to the outcome. The error is small only if it changes little
    in a bout. A variable that is on or off does not go straight at all, so its rows must be close
    in any case.

    It adds to `Totals.moments`, from each animal's recorded rows, before any are filled in.
    """
    keys = plan.reads.all & set(plan.names.variables) - ({TIME_OF_DAY} if frames.hour else set())
    time, state = recording.time, recording.state
    if not keys or len(time) < 2:
        return
    stride = min(state.size // max(_CELLS_SAMPLED // recordings, _LEAST_SAMPLED) + 1, len(time))
    rows = np.arange(0, len(time) - stride + 1, stride)
    rows += np.random.default_rng(0).integers(stride, size=len(rows))
    after = next_rows(recording)[rows]
    length, source = time[after] - time[rows, None], state[rows]
    target = np.take_along_axis(state, after, axis=0)
    usable = (np.minimum(source, target) != UNKNOWN) & (length <= frames.longest_step)
    usable &= length > 0
    if not usable.any():
        return
    rate = ((source != target)[usable].sum() + 1) / length[usable].sum()
    # An interval matters as far as it is likely to have a switch at both ends.
    between_switches = np.minimum(rate * length, 1) ** 2
    for key in keys:
        values = recording.variables[key]
        first, last = values[rows], np.take_along_axis(values, after, axis=0)
        leap = (last - first) ** 2
        known = usable & np.isfinite(leap)
        if known.any() and _is_on_or_off(first[known]):
            # A leap errs in the first order of the spacing, and a smooth change in the second.
            leap *= 1 + 3 * between_switches
        else:
            leap *= between_switches
        if key in plan.codes:
            # A category holds until its next row, which is right if that row is there for it.
            leap *= source != target
        integrands = 1, (first + last) / 2, (first**2 + last**2) / 2, leap / 2
        for order, integrand in enumerate(integrands):
            sums = np.bincount(source[known], (stride * length * integrand)[known])
            for code, total in enumerate(sums.tolist()):
                totals.moments[key, code, order] += total


def _rows_in(cutting: Cutting, number: int, recording: Recording) -> Iterator[Rows]:
    plan, exact_times = cutting.plan, cutting.tracks.exact_times
    frames = frames_of(recording, plan, exact_times)
    if exact_times:
        recordings = len(cutting.tracks.recordings)
        _add_moments(recording, recordings, frames, plan, cutting.totals)
        plan = dataclasses.replace(plan, breaks=cuts_in(frames, plan))
    stride = _frames_at_once(frames, plan)
    for stretch, by_source in intervals_of(frames, plan, stride, cutting.totals):
        nearby = nearby_in(frames, plan, stretch)
        for intervals in by_source:
            points = points_of(frames, plan, intervals)
            scene = scene_at(frames, plan, points, stretch, nearby)
            tag = cutting.tags(number, recording, points.start)
            yield _rows(intervals.source, scene, points, tag)


def rows_of(cutting: Cutting) -> Iterator[Rows]:
    """Yield all the rows, on the host, in blocks of bounded size and in no set order."""
    waiting, sizes = collections.defaultdict(list), collections.Counter()
    with progress_bar("Reading the tracks", len(cutting.tracks.recordings)) as bar:
        for number, recording in enumerate(cutting.tracks.recordings):
            for rows in _rows_in(cutting, number, recording):
                kind = rows.source, len(rows.scene.present)
                waiting[kind].append(rows)
                sizes[kind] += rows.scene.present.size
                if sizes[kind] >= NUMBERS_AT_ONCE // 4:
                    del sizes[kind]
                    yield joined(waiting.pop(kind))
            bar.update()
        yield from map(joined, waiting.values())


def rows_along(recording: Recording, plan: Plan, exact_times: bool) -> Iterator[Rows]:
    """Yield a row for each cell that has a state, with no exposure. Its tag is the cell."""
    frames = frames_of(recording, plan, exact_times)._replace(exact_times=False)
    count, stride = len(recording.animals), _frames_at_once(frames, plan)
    for first in range(0, len(recording.time), stride):
        stretch = slice(first, first + stride)
        nearby, states = nearby_in(frames, plan, stretch), recording.state[stretch].ravel()
        for source in np.unique(states[states != UNKNOWN]).tolist():
            cell = first * count + np.flatnonzero(states == source)
            points = Points(cell, cell, cell, None, 0.0 * cell, np.full_like(cell, UNKNOWN))
            yield _rows(source, scene_at(frames, plan, points, stretch, nearby), points, cell)
