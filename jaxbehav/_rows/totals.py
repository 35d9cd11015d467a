"""The totals of a pass over tracks: exposure, switches, and the time that was dropped.

They give the note on dropped time, and show whether a model can be fitted to the tracks at all.
Under `jax.distributed` each process holds its own recordings, so the processes merge their totals
and agree on their names.
"""

import dataclasses
from collections import Counter
from typing import TypeVar

from .._data.recording import loaders_of
from .._data.tracks import Tracks
from .._data.wording import rounded
from .._errors import InputError, listing, unknown
from .._model.animal import Names
from .._model.calls import basis_reads
from .._model.model import Model, Transition, owner_of
from .._notes import Kind, Note
from .._processes import Processes

# The reasons for dropping time, with `missing` and `is_nan` below. They are keys in saved fits.
IN_HOLES = "in holes longer than max_gap"
UNLABELED = "with an unknown state"
UNSEEN = "with a neighbour unseen"
START_UNSEEN = "in bouts whose start was not seen"
STALE = "in gaps across which the covariates are not known"
ANY_COVARIATE_NAN = "where a covariate is NaN"
MEASUREMENT_COVARIATE_MISSING = "where a measurement's covariate is missing"

# Bouts of up to this many frames are counted by their length, to detect labels that flicker.
SHORT = 4
# The share of a variable's variance that may be lost between rows, however many the switches.
_UNRESOLVED = 0.2
# Fewer switches than this cannot show what is lost.
_FEW_SWITCHES = 10

Key = TypeVar("Key")


def missing(variable: str) -> str:
    """The reason for dropping time in which a variable of the tracks has no value."""
    return f"with {variable!r} missing"


def is_nan(covariate: str) -> str:
    """The reason for dropping time in which a covariate comes out as NaN."""
    return f"where {covariate!r} is NaN"


class Sums(dict[Key, float]):
    """A `Counter` of floats."""

    def __missing__(self, key: Key) -> float:
        return 0.0


@dataclasses.dataclass
class Totals:
    """The time in each state, the switches, and the time dropped for each reason."""

    exposure: Sums[int] = dataclasses.field(default_factory=Sums)
    switches: Counter[tuple[int, int]] = dataclasses.field(default_factory=Counter)
    examples: dict[tuple[int, int], list[str]] = dataclasses.field(default_factory=dict)
    dropped: Sums[str] = dataclasses.field(default_factory=Sums)
    # For camera frames: the bouts by state and by the frames that they lasted, up to SHORT + 1.
    short_bouts: Counter[tuple[int, int]] = dataclasses.field(default_factory=Counter)
    # The time in which the seen neighbours of a crowd stood for a few unseen ones.
    partly_seen: float = 0.0
    # For exact times, by variable, state and order: the integrals over time of 1, the variable, its
    # square, and half its squared change from row to row, weighted by the harm that that does.
    moments: Sums[tuple[str, int, int]] = dataclasses.field(default_factory=Sums)

    def add(self, other: "Totals") -> None:
        for code, time in other.exposure.items():
            self.exposure[code] += time
        for reason, time in other.dropped.items():
            self.dropped[reason] += time
        for key, moment in other.moments.items():
            self.moments[key] += moment
        self.switches.update(other.switches)
        self.short_bouts.update(other.short_bouts)
        self.partly_seen += other.partly_seen
        self.examples = other.examples | self.examples

    def transitions(self, names: Names) -> list[Transition]:
        return [(names.states[a], names.states[b]) for a, b in sorted(self.switches)]

    def by_name(self, names: Names) -> dict[str | Transition, float]:
        """The time in each state, and the switches of each transition."""
        states = names.states
        times = {states[code]: time for code, time in self.exposure.items()}
        return times | {(states[a], states[b]): count for (a, b), count in self.switches.items()}

    def shares_dropped(self) -> dict[str, float]:
        total = sum(self.dropped.values()) + sum(self.exposure.values())
        return {reason: time / total for reason, time in self.dropped.items() if time > 0}

    def dropped_note(self, unit: str | None) -> list[str]:
        notes = []
        if self.partly_seen:
            notes.append(
                f"In {100 * self.partly_seen / sum(self.exposure.values()):.3g}% of the time used, "
                "under a tenth of an animal's neighbours were unseen, and the seen stood for them."
            )
        reasons = {reason: time for reason, time in self.dropped.items() if time > 0}
        if not reasons:
            return notes
        lost, unit = sum(reasons.values()), unit or "time units"
        share = sum(self.shares_dropped().values())
        details = "; ".join(f"{rounded(time, 6)} {reason}" for reason, time in reasons.items())
        note = f"Dropped {rounded(lost, 6)} {unit} of animal time ({100 * share:.3g}%): {details}."
        if UNSEEN in reasons:
            note += (
                " To keep more, bridge short losses with jb.fill_gaps, give the covariate a "
                "cutoff=, or leave out an animal that is seldom seen with tracks.select."
            )
        return [Note(note, Kind.DROPPED), *notes]

    def _require_resolved(self, model: Model, names: Names) -> None:
        """What is lost between the rows must be small, or small beside the sampling error."""
        for key, code in sorted({key[:2] for key in self.moments}):
            time, total, squares, lost = (self.moments[key, code, order] for order in range(4))
            switches = sum(n for (source, _), n in self.switches.items() if source == code)
            if not lost or switches < _FEW_SWITCHES:
                continue
            allowed = max(_UNRESOLVED, 2 / switches**0.5) * (squares - total**2 / time)
            if lost > allowed and key in _read_in(names.states[code], model, names):
                raise InputError(
                    f"{key!r} is known only at the rows, and in {names.states[code]!r} they stand "
                    "too far apart to show its course. If it follows the clock, write it as a "
                    'covariate, as in jb.Covariate("tone", lambda me: me.time % 60 < 2), or '
                    "jnp.interp(me.time, times, values) for a log. If it was measured densely, put "
                    "the bouts on those rows with jb.attach_labels. If it changes only at its "
                    "rows, add a row with the old value an instant before each. In a simulation, "
                    "lower dt."
                )

    def require_allowed(self, model: Model, tracks: Tracks, names: Names) -> None:
        self._require_resolved(model, names)
        for (a, b), count in sorted(self.switches.items()):
            source, target = names.states[a], names.states[b]
            if (source, target) in model.transitions:
                continue
            for state in (s for s in model.states if s not in tracks.states):
                if {source, target} - set(model.states):
                    problem = unknown("state", state, tracks.states)
                    raise InputError(f"The model names a state that the tracks lack. {problem}")
            raise InputError(
                f"The data show {source} → {target} {count} time(s), which the model forbids: "
                f"{'; '.join(self.examples[a, b])}. Add this transition to the model. Or, if a "
                'state between the two was missed between rows, fit with likelihood="gaps".'
            )

    def require_switches(self, tracks: Tracks, names: Names) -> None:
        if not self.switches:
            unit = tracks.time_unit or "time units"
            states = listing(names.states[state] for state in self.exposure)
            raise InputError(
                f"There are no switches to fit, in an exposure of {sum(self.exposure.values()):.6g}"
                f" {unit} (states seen: {states}). Check the labels. "
                + " ".join(self.dropped_note(tracks.time_unit))
            )


def _read_in(source: str, model: Model, names: Names) -> set[str]:
    """Return the fields that the rates out of a state read."""
    owners = (owner_of(model, pair)[0] for pair in model.transitions if pair[0] == source)
    bases = (basis for owner in owners for basis in model.rates[owner].bases)
    return {key for basis in bases for key in basis_reads(basis, names).all}


def with_common_names(tracks: Tracks, processes: Processes) -> Tracks:
    """Give the tracks the states, variables and levels of all the processes."""
    if processes.size == 1 or not isinstance(tracks, Tracks):
        return tracks
    fields = (
        "states",
        "variables",
        "levels",
        "exact_times",
        "time_unit",
        "length_unit",
        "y_up",
        "keypoints",
        "same_animals",
        "from_frames",
        "shows_every_switch",
    )
    outlines = processes.share({field: getattr(tracks, field) for field in fields})
    names = Counter(
        name for held in processes.share(list(loaders_of(tracks.recordings))) for name in held
    )
    if repeated := [name for name, count in names.items() if count > 1]:
        raise InputError(
            f"More than one process holds the recording {listing(repeated)}, which would count it "
            "twice. Give each process its own files, and each recording its own name."
        )
    return Tracks.concat([*(Tracks((), **outline) for outline in outlines), tracks])


def _as_lists(totals: Totals) -> list:
    counters = totals.exposure, totals.switches, totals.examples, totals.dropped, totals.short_bouts
    return [*(list(counter.items()) for counter in (*counters, totals.moments)), totals.partly_seen]


def _from_lists(lists: list) -> Totals:
    exposure, switches, examples, dropped, short_bouts, moments, partly_seen = lists
    return Totals(
        Sums(exposure),
        Counter({tuple(pair): count for pair, count in switches}),
        {tuple(pair): places for pair, places in examples},
        Sums(dropped),
        Counter({tuple(key): count for key, count in short_bouts}),
        partly_seen,
        Sums({tuple(key): moment for key, moment in moments}),
    )


def merged(totals: Totals, processes: Processes) -> Totals:
    """Add up the totals of all the processes."""
    if processes.size == 1:
        return totals
    total = Totals()
    for lists in processes.share(_as_lists(totals)):
        total.add(_from_lists(lists))
    return total
