"""`Space`: the variables that the filter follows, and which of them the tracks measure."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._data.edits import KINEMATIC
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..._model.animal import Animal, Names, Probe, Reads, parse_memory
from ..._model.calls import defaults_of, entries_of
from ..._model.draws import Draws
from ..._model.model import Entry, Model
from ..._model.noise import shaken
from ..._model.scene import trace

MOTION = 'likelihood="motion"'
POSITIONS = ("x", "y", "z")
# The chance that the start of the present bout was seen, so that its dwell is known.
TIMED = "timed|"
_MOST_VARIABLES, _MOST_STATES = 12, 8


@dataclasses.dataclass(frozen=True)
class Space:
    """The measured variables come first. `clocks` follow from the path of the states alone."""

    variables: tuple[str, ...]
    measured: int
    clocks: tuple[str, ...] = ("dwell", TIMED)

    @property
    def hidden(self) -> tuple[str, ...]:
        return self.variables[self.measured :]

    @property
    def steers(self) -> bool:
        """Whether the animals move in a plane, along a heading that is not measured."""
        return {"x", "y"} <= set(self.variables[: self.measured]) and "heading" in self.hidden

    def index(self, variable: str) -> int:
        return self.variables.index(variable)

    def with_memories(self, reads: Reads) -> "Space":
        memories = sorted(key for key in reads.all if parse_memory(key))
        return dataclasses.replace(self, clocks=("dwell", TIMED, *memories))


class _Anything(tuple):
    """Variables that include any name, so that a law can be asked which ones it uses."""

    def __contains__(self, name: object) -> bool:
        return True


def _used_by(function: Any, what: str, names: Names, reads: Reads) -> list[str]:
    """The variables that a law or an entry gives. What it reads is added to `reads`."""

    def given(me: Animal) -> dict:
        result = function(me)
        return dict.fromkeys(result, 0.0) if isinstance(result, Mapping) else {}

    return list(trace(given, what, names, reads))


def _changed(model: Model, tracks: Tracks, reads: Reads) -> list[str]:
    axes = tuple(axis for axis in POSITIONS if axis in tracks.variables)
    names = _OpenNames(model.states, _Anything(), tuple(tracks.levels.items()), known_axes=axes)
    changed = list(shaken(model.noise))
    for state, law in model.motion.items():
        changed += _used_by(law, f"The law of motion for {state!r}", names, reads)
    for state, entries in entries_of(model).items():
        for entry in entries:
            call = lambda me, entry=entry: entry(me, jax.random.key(0))  # noqa: E731
            is_drawn, what = isinstance(entry, Draws), f"on_entry for {state!r}"
            changed += entry.distributions if is_drawn else _used_by(call, what, names, reads)  # pyright: ignore
    return changed


@dataclasses.dataclass(frozen=True)
class _OpenNames(Names):
    known_axes: tuple[str, ...] = ()

    @property
    def axes(self) -> tuple[str, ...]:
        return self.known_axes


def space_of(model: Model, tracks: Tracks) -> Space:
    """What the laws change is measured if the tracks have it, unless it is made from positions."""
    reads, defaults = Reads(), defaults_of(*model.motion.values())
    changed = set(_changed(model, tracks, reads))
    has_positions = bool(changed & set(POSITIONS) & set(tracks.variables))
    derived = set(KINEMATIC) if has_positions else set()
    changed |= reads.own & derived | set(defaults) - set(tracks.variables)
    measured = sorted(changed & set(tracks.variables) - derived - set(defaults))
    if not measured:
        raise InputError(
            f"{MOTION} needs laws that move a variable of the tracks. These tracks have "
            f"{listing(tracks.variables)}, and the model moves {listing(sorted(changed)) or 'none'}"
            ". Give the model motion=, such as jb.laws.burst_and_coast()."
        )
    for name in set(measured) & set(tracks.levels):
        raise InputError(f"A law moves {name!r}, but in these tracks it holds text, not numbers.")
    if len(changed) > _MOST_VARIABLES or len(model.states) > _MOST_STATES:
        raise InputError(
            f"{MOTION} follows up to {_MOST_VARIABLES} variables in {_MOST_STATES} states. This "
            f"model has {len(changed)} in {len(model.states)}."
        )
    return Space((*measured, *sorted(changed - set(measured))), len(measured))


def is_random(entry: Entry, names: Names) -> bool:
    """Whether an `on_entry` function uses its key."""

    def call(value: Any, present: Any) -> Any:
        return entry(Animal(Probe(value), names, Probe(value), present), jax.random.key(0))

    return "random_bits" in str(jax.make_jaxpr(call)(np.zeros(()), np.ones(1, bool)))
