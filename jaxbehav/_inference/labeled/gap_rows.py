"""The rows of the gap likelihood: all that is known at an interval's start, and its last state.

`Flow` says what changes between two rows, and `obstacle_to_gaps` which models cannot be followed.
"""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..._data.recording import UNKNOWN
from ..._errors import listing
from ..._model.animal import Names, Reads, Scene, parse_memory
from ..._model.calls import basis_reads, entry_reads, motion_reads, rate_reads
from ..._model.model import Model, bases_of
from ..._model.term import evolve
from ..._rows.intervals import Frames, Intervals, frames_of, intervals_of
from ..._rows.neighbors import all_others
from ..._rows.rows import NUMBERS_AT_ONCE, AbstractRows, Cutting
from .. import support

GAPS = 'likelihood="gaps"'
_PERIODS = (2 * np.pi, 360.0)
_CHANGED_AT_WALLS = {"x", "y", "heading", "vx", "vy"}


@dataclasses.dataclass(frozen=True)
class Flow:
    """What changes within an interval: own variables, those of neighbours, and the clock."""

    own: tuple[str, ...]
    other: tuple[str, ...]
    timed: bool

    @property
    def is_still(self) -> bool:
        return not (self.own or self.other or self.timed)


def flow_of(model: Model, names: Names) -> tuple[Flow, Reads]:
    """Laws matter only if a rate reads something that they move. Then what they read does too."""
    reads = rate_reads(model, names)
    with_laws = Reads(set(reads.own), set(reads.other), reads.reach, looks=set(reads.looks))
    moved = set(motion_reads(model, names, with_laws))
    reads, moved = (with_laws, moved) if moved & reads.all else (reads, set())
    own, other = (tuple(sorted(moved & keys)) for keys in (reads.own, reads.other))
    return Flow(own, other, "time" in reads.all), reads


def obstacle_to_gaps(model: Model, names: Names) -> str | None:
    """Why the gap likelihood cannot follow this model between rows, and the remedy."""
    flow, reads = flow_of(model, names)
    for key in sorted(reads.all):
        if key == "dwell" or parse_memory(key):
            feature = support.Feature.DWELL if key == "dwell" else support.Feature.MEMORY
            return support.GAPS.refusal(feature, key.partition("|")[0])
    for basis in (basis for basis in bases_of(model) if basis.is_discrete):
        if moved := basis_reads(basis, names).own & set(flow.own):
            return (
                f"{GAPS} cannot use {basis!r}, because the laws move {listing(moved)} and it "
                "follows only the mean path, which misjudges the edges of tiles. Use jb.Spline or "
                "jb.Bumps for this covariate."
            )
    # A model that takes its transitions from the data may enter any state.
    entering = evolve(model, transitions=model.transitions or tuple((s, s) for s in names.states))
    if reads.all and (jumps := set(entry_reads(entering, names, Reads())) & reads.all):
        return (
            f"{GAPS} cannot follow on_entry, which sets {listing(sorted(jumps))}. Fit the model "
            "without it."
        )
    return None


class Gaps(AbstractRows):
    """Intervals from any state. `exposure` is their length."""

    flow: Flow = eqx.field(static=True)
    scene: Scene
    # How far each neighbour's moving variables have changed by the end.
    changes: dict[str, Float[Array, "k n"]]
    exposure: Float[Array, " n"]
    source: Int[Array, " n"]
    end: Int[Array, " n"]
    # How many steps of integration each needs, as far as is known.
    steps: Int[Array, " n"]
    tag: Int[Array, "... n"] | None


@dataclasses.dataclass
class _GapCutter:
    flow: Flow
    reads: Reads
    names: Names
    # What changed between two rows although no law moves it.
    held: set[str] = dataclasses.field(default_factory=set)

    def _own(self, frames: Frames, intervals: Intervals) -> dict[str, np.ndarray]:
        me = {key: frames.fields[key][intervals.start] for key in self.reads.own}
        for key in self.reads.own - {*self.flow.own, "time", "state"}:
            if (np.abs(frames.fields[key][intervals.end] - me[key]) > 0).any():
                self.held.add(key)
        return me | {key: weights[intervals.start] for key, weights in frames.weights.items()}

    def _neighbors(self, frames: Frames, intervals: Intervals) -> tuple[dict, dict, np.ndarray]:
        """Their fields at the start, how those change, and which places are in use."""
        start, count, others, changes = intervals.start, len(frames.recording.animals), {}, {}
        if not self.reads.reach:
            return others, changes, np.zeros((1, len(start)), dtype=bool)
        index, present = all_others(start % count, count)
        shift = index - start % count
        if frames.recording.present is not None:
            present = present & frames.recording.present.ravel()[start + shift]
        for key in self.reads.other:
            others[key] = frames.fields[key][start + shift]
            change = (
                np.nan_to_num(frames.fields[key][intervals.end + shift] - others[key]) * present
            )
            if key in (*self.flow.other, "time"):
                changes[key] = change
            elif change.any():
                self.held.add("a neighbour's state" if key == "state" else key)
        return others, changes, present

    def _gaps(self, frames: Frames, intervals: Intervals, tag: np.ndarray | None) -> Gaps:
        others, changes, present = self._neighbors(frames, intervals)
        scene = Scene(self._own(frames, intervals), others, present, self.names)  # pyright: ignore
        source = np.full(len(intervals.start), intervals.source, np.int32)
        end = np.where(intervals.target == UNKNOWN, source, intervals.target).astype(np.int32)
        steps = np.ones_like(source)
        return Gaps(self.flow, scene, changes, intervals.length, source, end, steps, tag)  # pyright: ignore

    def blocks(self, cutting: Cutting) -> Iterator[Gaps]:
        for number, recording in enumerate(cutting.tracks.recordings):
            frames, count = frames_of(recording, cutting.plan, False), len(recording.animals)
            stride = max(1, 4 * NUMBERS_AT_ONCE // count ** (2 if self.reads.reach else 1))
            for _, by_source in intervals_of(frames, cutting.plan, stride, cutting.totals):
                for intervals in by_source:
                    tag = cutting.tags(number, recording, intervals.start)
                    yield self._gaps(frames, intervals, tag)


def _periods(cutter: _GapCutter, cutting: Cutting) -> dict[str, float]:
    """The periods of the neighbours' angles. An angle keeps to one period, and leaps."""
    names, periods = cutter.flow.other, {}
    # For each variable, the greatest of its values negated, its values, and its changes.
    extremes = np.full((len(names), 3), np.nan)
    for gaps in cutter.blocks(cutting.again()):
        for known, name in zip(extremes, names, strict=True):
            values, leaps = gaps.scene.others[name], np.abs(gaps.changes[name])
            known[:] = np.fmax(
                known, [np.fmax.reduce(a, axis=None) for a in (-values, values, leaps)]
            )
    extremes = np.fmax.reduce(cutting.processes.each(extremes))
    for name, (negated_low, high, leap) in zip(names, extremes, strict=True):
        share = 0.5 if name == "heading" else 0.75
        if fits := [p for p in _PERIODS if high + negated_low <= 1.01 * p and leap > share * p]:
            periods[name] = fits[0]
    return periods


def _turned_the_short_way(gaps: Gaps, periods: dict[str, float]) -> Gaps:
    turns = {name: p * np.round(gaps.changes[name] / p) for name, p in periods.items()}
    return evolve(gaps, changes={k: v - turns.get(k, 0.0) for k, v in gaps.changes.items()})


def _notes(model: Model, flow: Flow, held: set[str]) -> list[str]:
    notes = []
    if model.arena is not None and _CHANGED_AT_WALLS & {*flow.own, *flow.other}:
        notes.append(f"{GAPS} ignores the walls between rows, so it is rough for animals at one.")
    if held:
        notes.append(
            f"No law of motion says how {listing(sorted(held))} change(s) between rows, so "
            f"{GAPS} gives the effect of the value at the last row seen."
        )
    return notes


def gaps_of(model: Model, cutting: Cutting) -> Iterator[Gaps]:
    cutter = _GapCutter(*flow_of(model, cutting.plan.names), cutting.plan.names)
    periods = _periods(cutter, cutting) if cutter.flow.other else {}
    yield from (_turned_the_short_way(gaps, periods) for gaps in cutter.blocks(cutting))
    held = {name for names in cutting.processes.share(sorted(cutter.held)) for name in names}
    cutting.notes += _notes(model, cutter.flow, held)
