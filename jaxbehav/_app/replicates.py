"""The replicates of a study: what the animals are grouped in, and where each fact varies."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from .._data.facts import with_facts
from .._data.recording import UNKNOWN, Recording
from .._data.tracks import Tracks
from .._errors import quietly
from .._model.categories import Random

HOUSING = "group of animals"


@dataclasses.dataclass(frozen=True)
class Unit:
    """Something that animals share by chance. `codes` has a number for each row of `members`."""

    term: Random
    plural: str
    codes: np.ndarray

    @property
    def count(self) -> int:
        return _count(self.codes)


@dataclasses.dataclass(frozen=True)
class Replicates:
    """
    Attributes:
        tracks: With a variable for each unit that needs one.
        members: A row for each animal of each recording: recording, animal and the facts.
        units: Each gets a random effect. The coarsest comes first.
        tested: For each fact that can be tested, the units between which it varies.
        barred: For each other fact, a sentence on why not.
        allowed_for: Those of the barred facts that need a term all the same.
    """

    tracks: Tracks
    members: pd.DataFrame
    units: list[Unit]
    tested: dict[str, Unit]
    barred: dict[str, str]
    allowed_for: list[str]


def _ranges(recording: Recording, name: str) -> tuple[np.ndarray, np.ndarray]:
    values = recording.variables[name]
    return np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)


def is_fact(tracks: Tracks, name: str) -> bool:
    """Whether a variable stays the same for each animal throughout each recording."""
    ranges = (_ranges(recording, name) for recording in tracks.recordings)
    return not any((low < high).any() for low, high in ranges)


def _members(tracks: Tracks, facts: Sequence[str]) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            {"recording": r.name, "animal": r.animals} | {n: _ranges(r, n)[0] for n in facts}
        )[(r.state != UNKNOWN).any(axis=0)]
        for r in tracks.recordings
    ]
    return pd.concat(tables, ignore_index=True).dropna()


def _codes(column: Any) -> np.ndarray:
    return pd.factorize(column)[0]


def _count(codes: np.ndarray) -> int:
    return len(np.unique(codes))


def _is_within(fine: np.ndarray, coarse: np.ndarray) -> bool:
    return len(np.unique(np.c_[fine, coarse], axis=0)) == _count(fine)


def _least_replicates(fine: np.ndarray, coarse: np.ndarray) -> int:
    return int(pd.Series(fine).groupby(coarse).nunique().min())


def _housing(recording: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Animals that were ever recorded together, and the recordings that they were in."""
    together = sparse.csr_array((np.ones(len(label)), (label, recording)))
    return connected_components(together @ together.T)[1][label]


def _identities(tracks: Tracks, members: pd.DataFrame) -> Iterator[Unit]:
    """While it is in doubt whether a label is one animal, both readings are allowed for."""
    recording, label = _codes(members["recording"]), _codes(members["animal"])
    repeats = tracks.same_animals is not False and _count(label) < len(label)
    if repeats:
        yield Unit(Random("animal", same_animals=True), "animals", label)
    yield Unit(Random("recording"), "recordings", recording)
    plural = "recordings of an animal" if repeats and tracks.same_animals else "animals"
    yield Unit(Random("animal"), plural, np.arange(len(members)))
    if repeats:
        yield Unit(Random(HOUSING), "groups of animals", _housing(recording, label))


def _distinct(units: Sequence[Unit]) -> list[Unit]:
    kept: list[Unit] = []
    for unit in units:
        twins = (k for k in kept if k.count == unit.count and _is_within(k.codes, unit.codes))
        kept += [unit] if unit.count > 1 and not any(twins) else []
    return sorted(kept, key=lambda unit: unit.count)


class _Fact(NamedTuple):
    name: str
    codes: np.ndarray
    is_text: bool
    # Text, or whole numbers that several animals or recordings share.
    can_group: bool


def _relation(fine: _Fact, coarse: _Fact) -> str | None:
    """How a fact stands to another that it settles: it groups, repeats or refines it."""
    if not _is_within(fine.codes, coarse.codes):
        return None
    count = _count(coarse.codes)
    if _count(fine.codes) == count:
        if count > 3 and fine.is_text != coarse.is_text:
            return "groups" if fine.is_text else None
        return "repeats" if count == 2 or fine.is_text or coarse.is_text else None
    if fine.can_group and _least_replicates(fine.codes, coarse.codes) > 1:
        return "groups"
    return "refines" if fine.is_text else None


def _entangled(facts: Sequence[_Fact]) -> tuple[list[Unit], dict[str, str], list[str]]:
    """The facts that are units, those that are barred by another, and which of these stay."""
    units, barred, kept = {}, {}, {}
    for fine, coarse in itertools.permutations(facts, 2):
        a, b = fine.name, coarse.name
        match _relation(fine, coarse):
            case "groups":
                units[a] = Unit(Random(a), f"values of {a}", fine.codes)
                barred[a] = (
                    f"No claim is made of {a}: each of its values has one {b}, so it was taken "
                    f"for the replicates of {b}. To test it, leave {b} out of the facts."
                )
            case "repeats" if a not in units:
                kept |= {} if b in kept else {a: None}
                barred[a] = (
                    f"The design cannot tell {a} from {b}, because there is one {b} for each "
                    f"{a}. That needs replicates; or if both say the same, leave one out."
                )
            case "refines" if b not in barred:
                barred[b] = (
                    f"The design cannot tell {b} from {a}, because some {b} has only one {a}. "
                    f"That needs replicates; or to test {b} all the same, leave {a} out."
                )
    return list(units.values()), barred, [name for name in kept if name not in units]


def _facts(tracks: Tracks, members: pd.DataFrame, names: Sequence[str]) -> Iterator[_Fact]:
    for name in names:
        codes, is_text = _codes(members[name]), name in tracks.levels
        shared = not (members[name] % 1).any() and np.bincount(codes).min(initial=2) > 1
        yield _Fact(name, codes, is_text, bool(is_text or shared))


def _unreplicated(name: str, unit: Unit, in_doubt: bool) -> str:
    remedy = "That needs more of them."
    if in_doubt and (unit.term.same_animals or unit.term.name == HOUSING):
        remedy = "If one label is a different animal in each recording, give --different-animals."
    return (
        f"The design cannot tell whether {name} matters: it has only {unit.count} {unit.plural}, "
        f"one for each {name}, and these can differ by chance. {remedy}"
    )


def replicates_of(tracks: Tracks, names: Sequence[str]) -> Replicates:
    """`names` are the facts."""
    members = _members(tracks, names)
    facts = list(_facts(tracks, members, names))
    constant = [fact.name for fact in facts if _count(fact.codes) < 2]
    facts = [fact for fact in facts if fact.name not in constant]
    groupings, barred, kept = _entangled(facts)
    barred |= {name: f"No claim is made of {name}, because it never varies." for name in constant}
    units, tested = _distinct([*_identities(tracks, members), *groupings]), {}
    for fact in (fact for fact in facts if fact.name not in barred):
        unit = next(unit for unit in units if _is_within(unit.codes, fact.codes))
        if unit.count > (_count(fact.codes) if fact.is_text else 2):
            tested[fact.name] = unit
        else:
            barred[fact.name] = _unreplicated(fact.name, unit, tracks.same_animals is None)
    for unit in (unit for unit in units if unit.term.name == HOUSING):
        with quietly():
            table = members[["recording", "animal"]].assign(**{HOUSING: unit.codes})
            tracks = with_facts(tracks, table)
    # From here on, the terms say which reading of the labels they take.
    return Replicates(tracks.replace(same_animals=False), members, units, tested, barred, kept)
