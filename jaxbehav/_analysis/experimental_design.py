"""The design of a study: its replicates, where each fact varies, and the baseline of its models.

The baseline has the terms that every model allows for, so that no variable takes their credit.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from .._data.facts import ranges_of, with_facts
from .._data.recording import FROM_FIRST_ROW, UNKNOWN
from .._data.tracks import Tracks
from .._errors import InputError, listing, quietly
from .._model import bases
from .._model.bases import Spline, Tiles
from .._model.categories import Random
from .._model.covariate import Covariate, NamedVariable
from .._model.term import Basis, Term, evolve
from .label_artifacts import Lag
from .study import focal_only, with_marker

HOUSING = "group of animals"
_MANY_BLANKS = 0.25
DEAD_TIME = "dead time"
_KNOTS = 7
# A drift has a step for about this many switches, within limits on its steps and its columns.
_SWITCHES_A_STEP, _MOST_STEPS, _MOST_COLUMNS = 30, 10, 200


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
    """The design of a study.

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


def _members(tracks: Tracks, facts: Sequence[str]) -> pd.DataFrame:
    tables = [
        pd.DataFrame(
            {"recording": r.name, "animal": r.animals} | {n: ranges_of(r, n)[0] for n in facts}
        )[(r.state != UNKNOWN).any(axis=0)]
        for r in focal_only(tracks).recordings
    ]
    return pd.concat(tables, ignore_index=True)


def _codes(column: Any) -> np.ndarray:
    return pd.factorize(column)[0]


def _count(codes: np.ndarray) -> int:
    return len(np.unique(codes))


def _is_within(fine: np.ndarray, coarse: np.ndarray) -> bool:
    return len(np.unique(np.c_[fine, coarse], axis=0)) == _count(fine)


def _are_twins(one: np.ndarray, other: np.ndarray) -> bool:
    return _count(one) == _count(other) and _is_within(one, other)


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
        if unit.count > 1 and not any(_are_twins(unit.codes, known.codes) for known in kept):
            kept.append(unit)
    return sorted(kept, key=lambda unit: unit.count)


class _Fact(NamedTuple):
    name: str
    codes: np.ndarray
    is_text: bool
    # Text, or whole numbers that look like names.
    can_group: bool


def _relation(fine: _Fact, coarse: _Fact) -> str | None:
    """How a fact stands to another that it settles: it groups, repeats or refines it."""
    if not _is_within(fine.codes, coarse.codes):
        return None
    if _count(fine.codes) > 3 and fine.is_text and not coarse.is_text:
        return "groups"
    if (count := _count(coarse.codes)) == _count(fine.codes):
        both_text = fine.is_text and coarse.is_text
        return "repeats" if both_text or count <= 2 + (fine.is_text or coarse.is_text) else None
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


def _fact(column: pd.Series, is_text: bool, units: Sequence[Unit]) -> _Fact:
    codes = _codes(column)
    is_run = _count(codes) == np.ptp(column.to_numpy()) + 1
    is_shared = np.bincount(codes).min() > 1 and not any(_are_twins(codes, u.codes) for u in units)
    can_group = is_text or (not (column % 1).any() and (is_run or is_shared))
    return _Fact(str(column.name), codes, is_text, bool(can_group))


def _unit_of(fact: _Fact, units: Sequence[Unit]) -> Unit:
    """The coarsest within which it never varies."""
    return next(unit for unit in units if _is_within(unit.codes, fact.codes))


def _unreplicated(
    facts: Sequence[_Fact], units: Sequence[Unit], may_be_same: bool
) -> dict[str, str]:
    """A sentence for each fact that has as many coefficients as units."""
    barred = {}
    for fact, unit in ((fact, _unit_of(fact, units)) for fact in facts):
        remedy = "That needs more of them."
        if may_be_same and (unit.term.same_animals or unit.term.name == HOUSING):
            remedy = (
                "If a label is a different animal in each recording, say so with "
                "tracks.replace(same_animals=False)."
            )
        if unit.count <= (_count(fact.codes) if fact.is_text else 2):
            barred[fact.name] = (
                f"The design cannot tell whether {fact.name} matters: it has only {unit.count} "
                f"{unit.plural}, one for each {fact.name}, and these can differ by chance. {remedy}"
            )
    return barred


def _incomplete(members: pd.DataFrame, names: Sequence[str]) -> dict[str, str]:
    """A sentence for each fact whose blanks would cost a fuller one a level, or many animals."""
    barred, blanks = {}, members[list(names)].isna().mean()
    for name in names:
        fuller = [n for n in names if blanks[n] < blanks[name] and members[n].nunique() > 1]
        few = [n for n in fuller if members[n].nunique() <= len(members) / 2]
        lost = members.dropna(subset=name)[few].nunique() < members[few].nunique()
        if fuller and (blanks[name] > _MANY_BLANKS or lost.any()):
            barred[name] = (
                f"No claim is made of {name}: it is blank for {blanks[name]:.0%} of the animals, "
                "and was left out so as to keep them. To test it, fill it in."
            )
    return barred


def _with_housing(tracks: Tracks, members: pd.DataFrame, units: Sequence[Unit]) -> Tracks:
    for unit in (unit for unit in units if unit.term.name == HOUSING):
        with quietly():
            table = members[["recording", "animal"]].assign(**{HOUSING: unit.codes})
            tracks = with_facts(tracks, table)
    # From here on, the terms say which reading of the labels they take.
    return tracks.replace(same_animals=False)


def replicates_of(tracks: Tracks, names: Sequence[str]) -> Replicates:
    """`names` are the facts."""
    members, may_be_same = _members(tracks, names), tracks.same_animals is None
    barred = _incomplete(members, names)
    usable = [name for name in names if name not in barred and members[name].nunique() > 1]
    members = members.dropna(subset=usable)
    if not len(members):
        raise InputError(f"No animal has all of {listing(names)}. Fill them in, or leave some out.")
    for name in (n for n in names if n not in barred and members[n].nunique() < 2):
        barred[name] = f"No claim is made of {name}: it never varies among the animals used."
    units = _distinct(list(_identities(tracks, members)))
    facts = [_fact(members[n], n in tracks.levels, units) for n in names if n not in barred]
    barred |= _unreplicated(facts, units, may_be_same)
    groupings, entangled, kept = _entangled([fact for fact in facts if fact.name not in barred])
    units, barred = _distinct([*units, *groupings]), barred | entangled
    barred = _unreplicated(facts, units, may_be_same) | barred
    tested = {fact.name: _unit_of(fact, units) for fact in facts if fact.name not in barred}
    return Replicates(_with_housing(tracks, members, units), members, units, tested, barred, kept)


def with_levels_that_never_switch(replicates: Replicates) -> Replicates:
    """Let the bouts of a treatment that stops all switching count from their first rows.

    `dwell` drops a bout whose start was not seen, which would drop that whole level. Any other
    such bout stays out, since keeping only those that never end would fake an effect of `dwell`.
    """
    if not replicates.tested:
        return replicates
    members, events = replicates.members, replicates.tracks.events()
    switching = set(zip(events["recording"], events["animal"], strict=True))
    keys = list(zip(members["recording"], members["animal"], strict=True))
    is_still = pd.Series([key not in switching for key in keys], index=members.index)
    levels = (is_still.groupby(members[fact]) for fact in replicates.tested)
    is_lost = np.any(
        [level.transform("all") & (level.transform("size") > 1) for level in levels], 0
    )
    if not (lost := set(itertools.compress(keys, is_lost))):
        return replicates
    tracks = with_marker(
        replicates.tracks, FROM_FIRST_ROW, lambda r: [(r.name, a) in lost for a in r.animals]
    )
    return dataclasses.replace(replicates, tracks=tracks)


class Baseline(NamedTuple):
    """`drift` has the changes of the random effects over time."""

    random_effects: list[Term]
    trend: Spline
    drift: list[Term]


def from_zero(tracks: Tracks) -> Tracks:
    """Each recording on a clock that starts with it, so that they can share a trend."""
    return tracks._map(lambda recording: recording.replace(time=recording.time - recording.time[0]))


def _trend(duration: float) -> Spline:
    """Its knots are closest at the start, where animals settle in."""
    knots = duration * np.linspace(0, 1, _KNOTS) ** 1.7
    return evolve(Spline("time", _KNOTS + 2), knots=knots, pieces=bases.pieces(knots, False))


def _drift(term: Random, count: int, switches: int, duration: float) -> list[Term]:
    steps = min(max(switches // (count * _SWITCHES_A_STEP), 3), _MOST_STEPS, _MOST_COLUMNS // count)
    return [term * Tiles("time", steps, range=(0, duration))] if steps > 1 else []


def baseline_of(replicates: Replicates, switches: int, time_is_tested: bool) -> Baseline:
    """If the trend is itself the question, one or two drifts would only be its doubles."""
    tracks, animals = replicates.tracks, len(replicates.members)
    duration = max(recording.time[-1] for recording in tracks.recordings)
    recordings = replicates.members["recording"].nunique()
    least, drift = 3 if time_is_tested else 1, []
    if recordings >= least:
        drift += _drift(Random("recording"), recordings, switches, duration)
    if animals > recordings and animals >= least:
        drift += _drift(Random("animal"), animals, switches, duration)
    return Baseline([unit.term for unit in replicates.units], _trend(duration), drift)


def responses(terms: Iterable[Basis]) -> list[Term]:
    """Each recording's own response to these variables, which its animals may share."""
    steps = (term if term.is_discrete else Tiles(term.covariate, 3) for term in terms)
    return [Random("recording") * step for step in steps]


def _dead_time(durations: Any, exact_times: bool) -> float:
    """The first moments of a bout, if no bout could be seen to end in them. Otherwise 0."""
    lengths = np.unique((durations / durations.mean()).round(6)) * durations.mean()
    if len(lengths) < 2:
        return 0.0
    # In camera frames, a switch counts at the frame before it shows.
    edge = lengths[0] - (lengths[1] - lengths[0]) * (0.5 if exact_times else 1.5)
    # A shorter one moves the mean bout by under a tenth of its standard error.
    return edge if edge > 0.1 * durations.mean() / np.sqrt(len(durations)) else 0.0


def dead_times(tracks: Tracks, lag: Lag | None) -> dict[str, Tiles]:
    """By state, a term for the first moments of a bout, which would pass for an effect of dwell.

    Rounded times and a least length leave no bout so short, and a lag that varies leaves too few.
    """
    blurred = np.array([]) if lag is None else (lag.longest - lag.usual) / np.array([8, 4, 2])
    bouts: Any = tracks.bouts().query("complete")
    terms = {}
    for state, durations in bouts.groupby("state")["duration"]:
        dead = _dead_time(durations, tracks.exact_times)
        edges = np.unique([0, dead, *blurred[blurred > dead], np.inf])
        if len(edges) > 2:
            terms[state] = Tiles(Covariate(DEAD_TIME, NamedVariable("dwell")), edges)
    return terms
