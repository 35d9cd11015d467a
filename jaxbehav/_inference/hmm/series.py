"""The rows of a hidden Markov model: each animal's in the order of time, and all end to end.

For rates that read `dwell`, a state is split into slots by the row at which its bout began. Each of
the last 12 rows has a slot of its own. Older ones merge in pairs, on a fixed schedule, so that a
slot's middle is within 8% of the true dwell, and errors do not add up. The last slot holds all
bouts of over about 3,000 rows.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._data.recording import FOCAL, UNKNOWN, Recording
from ..._data.steps import STEPS_IN_A_HOLE, has_spaced_steps
from ..._data.tracks import Tracks
from ..._errors import listing
from ..._model.animal import PREVIOUS, Reads, Scene
from ..._model.distribution import LABELS
from ..._model.model import Model, terms_of
from ..._model.term import evolve
from ..._rows.chunks import Filled, in_chunks
from ..._rows.in_time_order import in_time_order
from ..._rows.intervals import Frames, frames_of
from ..._rows.neighbors import room_for
from ..._rows.quadrature import Points
from ..._rows.rows import NUMBERS_AT_ONCE, AbstractRows, Cutting, nearby_in, scene_at
from ..._rows.totals import IN_HOLES, STALE, missing
from ..choice import goes_stale
from ..labeled.gaps import NO_LIMIT
from .measurements import MEASURED
from .parameters import reads_of

_SLOTS_A_WIDTH, _WIDTHS = 6, 9
SLOTS = _SLOTS_A_WIDTH * (_WIDTHS + 1)
# What becomes of the state between a row and the next. It follows the rates; or it is drawn from
# `initial`; or it is forgotten, and drawn from the states' shares; or it stays as it is.
FOLLOWS, BEGINS, FORGOTTEN, STAYS = range(4)


def _first_rows(row: Int[np.ndarray, " n"]) -> Int[np.ndarray, "slots n"]:
    """Find the earliest row of each slot, youngest first. A rounder number stays one for longer."""
    firsts = []
    for width in 2 ** np.arange(_WIDTHS):
        period, count = (
            (width, 2 * _SLOTS_A_WIDTH)
            if width == 2 ** (_WIDTHS - 1)
            else (2 * width, _SLOTS_A_WIDTH)
        )
        firsts.append(row - (row - width) % period - period * np.arange(count)[:, None])
    return -np.sort(-np.concatenate(firsts), axis=0)


def dwell_in_slots(
    time: Float[np.ndarray, " rows"], row: Int[np.ndarray, " n"], first: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "slots n"], Bool[np.ndarray, "slots n"]]:
    """Return the dwell in each slot at these rows, and whether it moves up at the next row.

    `first` is the first row of each one's track.
    """
    earliest, following = _first_rows(row - first), _first_rows(row - first + 1)
    latest = np.concatenate([(row - first)[None], earliest[:-1] - 1])
    began = sum(time[first + np.maximum(end, 0)] for end in (earliest, latest)) / 2
    moves = following[:-1] > latest[:-1]
    return time[row] - began, np.concatenate([moves, np.zeros_like(moves[:1])])


class Timing(NamedTuple):
    """The part of a `Series` that is alike in all models."""

    exposure: Float[Array, " n"]
    known: Int[Array, " n"]
    fate: Int[Array, " n"]
    moves: Bool[Array, "slots n"] | None

    @property
    def shape(self) -> tuple[int, int]:
        """Slots × rows."""
        return 1 if self.moves is None else len(self.moves), len(self.fate)


class Series(AbstractRows):
    """A row has measurements and then an interval. Before each track is an empty one."""

    scene: Scene
    exposure: Float[Array, " n"]
    tag: Int[Array, "... n"] | None
    values: dict[str, Float[Array, " n"]]
    known: Int[Array, " n"]
    fate: Int[Array, " n"]
    # These come from `dwell_in_slots`, if the rates read dwell.
    dwell: Float[Array, "slots n"] | None
    moves: Bool[Array, "slots n"] | None

    @property
    def timing(self) -> Timing:
        return Timing(self.exposure, self.known, self.fate, self.moves)


class _Timeline(NamedTuple):
    """The rows of one recording. `first` is the place of the row at which their dwell starts."""

    cell: np.ndarray
    time: np.ndarray
    exposure: np.ndarray
    fate: np.ndarray
    first: np.ndarray | None


def lags_of(model: Model, recording: Recording) -> np.ndarray:
    """Return the times between an animal's values of `step`, or else of the first measurement."""
    variable = min(model._measured, key=lambda name: (name != "step", name == LABELS))
    measured = in_time_order(recording, ~np.isnan(recording.variables[MEASURED + variable]))
    return measured.elapsed[~measured.is_first]


def usual_interval(model: Model, recording: Recording) -> float:
    lags = lags_of(model, recording)
    return float(np.median(lags)) if len(lags) else 0.0


def _read_by_rates(model: Model, cutting: Cutting) -> Reads:
    reads = Reads()
    for of_term in (reads_of(term, cutting.plan.names) for term in terms_of(model).values()):
        reads.own |= of_term.own
        reads.other |= of_term.other
    return reads


def _longest_held(model: Model, cutting: Cutting, recording: Recording, reads: Reads) -> float:
    """Find the longest interval through which covariates may be held, if no max_gap was given."""
    if cutting.plan.max_gap != NO_LIMIT or not goes_stale(reads.all, recording):
        return np.inf
    return STEPS_IN_A_HOLE * usual_interval(model, recording) or np.inf


def _is_measured(model: Model, recording: Recording) -> Bool[np.ndarray, "rows animals"]:
    """A label counts as a measurement."""
    is_measured = recording.state != UNKNOWN
    for variable in model._measured:
        is_measured |= ~np.isnan(recording.variables[MEASURED + variable])
    return is_measured


def unmeasured_note(model: Model, tracks: Tracks) -> list[str]:
    animals = []
    for recording in tracks.recordings:
        is_left_out = ~_is_measured(model, recording).any(axis=0)
        if FOCAL in recording.variables:
            is_left_out &= (recording.variables[FOCAL] == 1).any(axis=0)
        for animal in np.array(recording.animals)[is_left_out].tolist():
            is_ambiguous = len(tracks.recordings) > 1 and animal != recording.name
            animals.append(f"{animal} of {recording.name}" if is_ambiguous else animal)
    if not animals:
        return []
    return [
        f"{len(animals):,} animal(s) have no value of {' or '.join(map(repr, model._measured))}, "
        f"so they were left out, and get no state: {listing(animals, 4)}."
    ]


def _kept(
    model: Model, recording: Recording, lacking: dict[str, np.ndarray], is_spaced: bool
) -> np.ndarray:
    """An empty row is as good as absent if it lacks a covariate, or lies within a step."""
    kept, is_measured = np.full(recording.state.size, not is_spaced), _is_measured(model, recording)
    for lacks in lacking.values():
        kept &= ~lacks
    kept = (kept.reshape(is_measured.shape) & is_measured.any(axis=0)) | is_measured
    return kept if recording.present is None else kept & recording.present


def _timeline(
    cutting: Cutting,
    frames: Frames,
    kept: np.ndarray,
    lacking: dict[str, np.ndarray],
    longest_held: float,
) -> _Timeline:
    cell, time, is_first, elapsed = in_time_order(frames.recording, kept)
    # A row's interval comes after it, so an animal's last row has none.
    exposure, is_last = np.roll(elapsed, -1), np.roll(is_first, -1)
    fate = np.where(is_last, np.int8(STAYS), np.int8(FOLLOWS))
    faults = {IN_HOLES: exposure > frames.longest_step, STALE: exposure > longest_held}
    faults |= {missing(name): lacks[cell] for name, lacks in lacking.items()}
    for reason, fault in faults.items():
        fault &= fate == FOLLOWS
        cutting.totals.dropped[reason] += float(exposure[fault].sum())
        exposure[fault], fate[fault] = 0.0, FORGOTTEN
    cutting.totals.exposure[0] += float(exposure.sum())
    starts = np.flatnonzero(is_first)
    cell = np.insert(cell, starts, cell[starts])
    time = np.insert(time, starts, time[starts])
    return _Timeline(
        cell, time, np.insert(exposure, starts, 0), np.insert(fate, starts, BEGINS), None
    )


def _with_first_rows(timeline: _Timeline) -> _Timeline:
    is_first = np.r_[True, timeline.fate[:-1] != FOLLOWS]
    return timeline._replace(first=np.maximum.accumulate(is_first * np.arange(len(is_first))))


def _compacted(scene: Scene) -> Scene:
    """Of hundreds of short tracks, few are there at any one time."""
    places = room_for(int(scene.present.sum(axis=0).max()))
    if places >= len(scene.present):
        return scene
    order = np.argsort(~scene.present, axis=0, kind="stable")[:places]
    others = {key: np.take_along_axis(values, order, 0) for key, values in scene.others.items()}  # pyright: ignore
    return evolve(scene, others=others, present=np.take_along_axis(scene.present, order, 0))  # pyright: ignore


def _series(
    model: Model,
    cutting: Cutting,
    frames: Frames,
    timeline: _Timeline,
    rows: slice,
    nearby: np.ndarray | None,
) -> Series:
    cell, fate, variables = timeline.cell[rows], timeline.fate[rows], frames.recording.variables
    points = Points(cell, cell, cell, None, timeline.exposure[rows], cell)
    scene, is_empty = scene_at(frames, cutting.plan, points, slice(0, None), nearby), fate == BEGINS
    values = {
        name: np.where(is_empty, np.nan, variables[MEASURED + name].ravel()[cell])
        for name in model._measured
    }
    scene, dwell, moves = _compacted(scene), None, None
    if timeline.first is not None:
        dwell, moves = dwell_in_slots(
            timeline.time, np.arange(len(cell)) + rows.start, timeline.first[rows]
        )
        scene = evolve(scene, me=scene.me | {"dwell": dwell[SLOTS // 4]})
    known = np.where(is_empty, UNKNOWN, frames.state[cell]).astype(np.int8)
    return Series(scene, points.exposure, cell, values, known, fate, dwell, moves)  # pyright: ignore


def reads_dwell(model: Model, cutting: Cutting) -> bool:
    """The plan says whether any rival does, which saves tracing the terms."""
    each = (reads_of(term, cutting.plan.names) for term in terms_of(model).values())
    return "dwell" in cutting.plan.reads.own and any("dwell" in reads.own for reads in each)


def _series_in(
    model: Model, cutting: Cutting, recording: Recording, read: Reads, has_slots: bool
) -> Iterator[Series]:
    """The rows are tagged with their cells."""
    frames = frames_of(recording, cutting.plan, exact_times=False)
    lacking = {
        key.removeprefix(PREVIOUS): np.isnan(frames.fields[key])
        for key in sorted(read.own)
        if key.removeprefix(PREVIOUS) in cutting.plan.names.variables
    }
    kept = _kept(model, recording, lacking, has_spaced_steps(recording))
    timeline = _timeline(
        cutting, frames, kept, lacking, _longest_held(model, cutting, recording, read)
    )
    timeline = _with_first_rows(timeline) if has_slots else timeline
    nearby = nearby_in(frames, cutting.plan, slice(0, None))
    places = 1 if not cutting.plan.reads.reach else len(recording.animals)
    places = (places if nearby is None else len(nearby)) + (SLOTS if has_slots else 0)
    for first in range(0, len(timeline.cell), stride := 1 + NUMBERS_AT_ONCE // places):
        yield _series(model, cutting, frames, timeline, slice(first, first + stride), nearby)


def _with_places(series: Series, places: int) -> Series:
    scene = series.scene
    if len(scene.present) == places:
        return series
    padding = (0, places - len(scene.present)), (0, 0)
    others = {key: np.pad(values, padding, mode="edge") for key, values in scene.others.items()}
    return evolve(
        series, scene=evolve(scene, others=others, present=np.pad(scene.present, padding))
    )


def series_of(model: Model, cutting: Cutting, rivals: Model | None = None) -> Iterator[Series]:
    """Yield blocks in order, on the host. An interval must have what the rates of `rivals` read.

    The places for neighbours never become fewer, so that the blocks of one kind follow each other.
    """
    plan, places, has_slots = cutting.plan, 1, reads_dwell(model, cutting)
    reads = dataclasses.replace(plan.reads, own=plan.reads.own - {"dwell"})
    without_dwell = dataclasses.replace(cutting, plan=dataclasses.replace(plan, reads=reads))
    read = _read_by_rates(rivals or model, cutting)
    for number, recording in enumerate(cutting.tracks.recordings):
        for series in _series_in(model, without_dwell, recording, read, has_slots):
            if "dwell" in plan.reads.own and not has_slots:
                me = series.scene.me | {"dwell": series.exposure}
                series = evolve(series, scene=evolve(series.scene, me=me))
            places = max(places, len(series.scene.present))
            tag = cutting.tags(number, recording, np.asarray(series.tag))
            yield _with_places(evolve(series, tag=tag), places)


def _padded(filled: Filled[Series]) -> Filled[Series]:
    """The padding measures nothing, and leaves the state as it is."""
    series, used = filled
    if used < len(series.fate):
        series.exposure[used:], series.fate[used:], series.known[used:] = 0, STAYS, UNKNOWN
        for values in series.values.values():
            values[used:] = np.nan
    return filled


def chunks_of(blocks: Iterator[Series], length: int) -> Iterator[Filled[Series]]:
    for _, alike in itertools.groupby(blocks, lambda series: len(series.scene.present)):
        yield from map(_padded, in_chunks(alike, length))
