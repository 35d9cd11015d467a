"""What changes between two rows for the gap likelihood, and the models that it must refuse."""

import dataclasses

from ..._errors import listing
from ..._model.animal import Names, Reads, parse_memory
from ..._model.calls import basis_reads, entry_reads, motion_reads, rate_reads
from ..._model.model import Model, bases_of
from ..._model.term import evolve

GAPS = 'likelihood="gaps"'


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
            return (
                f"{GAPS} cannot use {key.partition('|')[0]}: if switches can be missed, the rows "
                "no longer tell an animal's past. Leave it out."
            )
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
