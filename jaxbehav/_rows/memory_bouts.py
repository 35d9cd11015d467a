"""The bouts from which a memory of any timescale is worked out on the device."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._data.recording import UNKNOWN
from .._devices import padded
from .._errors import InputError
from .._model.animal import Names, Reads, parse_memory
from .._model.memory import BoutHistory, Recall, memories_in, with_each
from .._model.model import Model
from . import intervals
from .intervals import as_read
from .rows import Cutting

# Float32 counts no further.
_MOST_BOUTS = 1 << 24
_NO_BOUT = BoutHistory(state=UNKNOWN, length=0.0, is_last=True)


def _without_memories(keys: set[str]) -> set[str]:
    return {key for key in keys if not parse_memory(key)}


def as_if_recalled(model: Model, names: Names) -> Model:
    """Return a model that reads the same fields as the `recalled` one."""
    blank = Recall(np.ones(()), np.zeros(2), np.zeros(2))  # pyright: ignore
    return with_each(lambda memory: blank if memory.state in names.states else memory, model)


def with_bouts(
    model: Model, cutting: Cutting, add_reads: Callable[[Model, Names, Reads], object]
) -> tuple[Cutting, BoutHistory | None]:
    """Return the cutting and the bouts for the `recalled` model. Without a memory it needs none."""
    if not (memories_in(model.rates) and cutting.tracks.recordings):
        return cutting, None
    plan, tracks = cutting.plan, cutting.tracks
    tables, firsts, count = [], {}, 0
    for recording in tracks.recordings:
        tables.append(intervals.bouts(*as_read(recording, plan, tracks.exact_times))[0])
        firsts[recording.name], count = count, count + len(tables[-1].state)
    if count > _MOST_BOUTS:
        raise InputError(
            f"A memory's timescale can be varied over up to {_MOST_BOUTS:,} bouts, and these "
            f"tracks have {count:,}. Take fewer tracks."
        )
    own, other = map(_without_memories, (plan.reads.own, plan.reads.other))
    reads = Reads(own, other, plan.reads.reach)
    add_reads(as_if_recalled(model, plan.names), plan.names, reads)
    plan = dataclasses.replace(plan, reads=reads, first_bouts=firsts)
    fields = zip(*tables, _NO_BOUT, strict=True)
    bouts = BoutHistory(*(padded(np.concatenate(pieces), fill) for *pieces, fill in fields))
    return dataclasses.replace(cutting, plan=plan), bouts
