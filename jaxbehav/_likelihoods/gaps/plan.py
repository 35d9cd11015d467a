"""What changes between two rows for the gap likelihood, and the models that it must refuse."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ..._data.tracks import Tracks
from ..._errors import InputError, listing, unknown
from ..._model.animal import Names, Reads, parse_memory
from ..._model.calls import basis_reads, entry_reads, motion_reads
from ..._model.model import Model, bases_of
from ..._model.term import evolve
from ..._rows.plan import Reading, Totals, plan_cutting

# A max_gap that no step exceeds.
NO_LIMIT = 1e300
_GAPS = 'likelihood="gaps"'


@dataclasses.dataclass(frozen=True)
class Flow:
    """What changes within an interval: own variables, those of neighbours, and the clock."""

    names: Names
    own: tuple[str, ...]
    other: tuple[str, ...]
    timed: bool

    @property
    def is_still(self) -> bool:
        return not (self.own or self.other or self.timed)


class Plan(NamedTuple):
    flow: Flow
    reading: Reading
    notes: list[str]


def gap_limit_of(likelihood: str, max_gap: float | None) -> float | None:
    """The longest step that a likelihood does not take for a hole. None leaves it to the tracks."""
    return NO_LIMIT if likelihood == "gaps" and max_gap is None else max_gap


def _refuse_history(reads: Reads) -> None:
    for key in sorted(reads.all):
        if key == "dwell" or parse_memory(key):
            raise InputError(
                f"{_GAPS} cannot use {key.partition('|')[0]}: if switches can be missed, the rows "
                'no longer tell an animal\'s past. Leave it out, or use likelihood="frames".'
            )


def _refuse_steps(model: Model, names: Names, moved: set[str]) -> None:
    for basis in (basis for basis in bases_of(model) if basis.is_discrete):
        reads = basis_reads(basis, names)
        if reads.own & moved:
            raise InputError(
                f"{_GAPS} cannot use {basis!r}, because the laws move {listing(reads.own & moved)} "
                "and it follows only the mean path, which misjudges the edges of tiles. Use "
                "jb.Spline or jb.Bumps for this covariate."
            )


def plan_gaps(model: Model, tracks: Tracks, max_gap: float | None) -> Plan:
    reading = plan_cutting([model], tracks, gap_limit_of("gaps", max_gap))
    if tracks.exact_times:
        raise InputError(
            f"{_GAPS} is for camera frames or visits, but these tracks have exact times, so no "
            "switch was missed. Leave it out, or take frames with tracks.thin(dt)."
        )
    for state in () if model.transitions else (*model.motion, *model.on_entry):
        if state not in tracks.states:
            problem = unknown("state", state, tracks.states)
            raise InputError(f"motion or on_entry names a state that the tracks lack. {problem}")
    names, reads, notes = reading.names, reading.reads, []
    with_laws = Reads(set(reads.own), set(reads.other), reads.reach)
    moved = set(motion_reads(model, names, with_laws))
    # Laws matter only if a rate reads something that they move.
    reads, moved = (with_laws, moved) if moved & reads.all else (reads, set())
    _refuse_history(reads)
    _refuse_steps(model, names, moved)
    # A model that takes its transitions from the data may enter any state.
    entering = evolve(model, transitions=model.transitions or tuple((s, s) for s in names.states))
    if jumps := set(entry_reads(entering, names, Reads())) & reads.all:
        raise InputError(
            f"{_GAPS} cannot follow on_entry, which sets {listing(sorted(jumps))}. Fit the model "
            'without it, or use likelihood="frames".'
        )
    if model.arena is not None and moved & reads.all & {"x", "y", "heading", "vx", "vy"}:
        notes.append(f"{_GAPS} ignores the walls between rows, so it is rough for animals at one.")
    own, other = (tuple(sorted(moved & keys)) for keys in (reads.own, reads.other))
    flow = Flow(names, own, other, "time" in reads.all)
    return Plan(flow, dataclasses.replace(reading, reads=reads), notes)


def require_reachable(model: Model, tracks: Tracks, names: Names, totals: Totals) -> None:
    allowed = np.zeros((len(names.states),) * 2)
    for source, target in model.transitions:
        allowed[names.states.index(source), names.states.index(target)] = 1
    jumps = shortest_path(allowed)
    for (a, b), count in sorted(totals.switches.items()):
        if np.isinf(jumps[a, b]):
            lacking = [state for state in model.states if state not in tracks.states]
            hint = f" The tracks lack the model's {listing(lacking)}." if lacking else ""
            raise InputError(
                f"The data show {names.states[a]} → {names.states[b]} {count} time(s), which the "
                f"model cannot reach even through other states: {'; '.join(totals.examples[a, b])}. "
                f"Add a transition.{hint}"
            )
