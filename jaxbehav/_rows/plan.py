"""What models read from tracks, and a totals of the time that could be used."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from .._data.arenas import Arena
from .._data.containment import require_inside
from .._data.long_table import as_name
from .._data.tracks import Tracks
from .._errors import InputError, listing, require_positive, unknown
from .._model.animal import CLOCKS, Names, Reads
from .._model.bases import Tiles
from .._model.calls import rate_reads
from .._model.categories import IDENTITIES, Categorical, Factor, identities
from .._model.covariate import Variable
from .._model.model import Model, Transition, bases_of, check_time_unit
from .._model.term import Basis

IN_HOLES, UNLABELED = "in holes longer than max_gap", "with an unknown state"
SHORT = 4


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to turn tracks into the points at which rates are evaluated."""

    names: Names
    reads: Reads
    max_gap: float | None
    # The edges of tiles in "dwell" or "time".
    breaks: Mapping[str, np.ndarray]

    @functools.cached_property
    def codes(self) -> dict[str, dict[str, int]]:
        """For each variable that holds text, and each identity, the code of each level."""
        return {key: {name: i for i, name in enumerate(found)} for key, found in self.names.levels}


def require_model_and_tracks(models: Sequence[Any], tracks: Any) -> None:
    for model in models:
        if not isinstance(model, Model):
            hint = "fit.model" if hasattr(model, "model") else "jb.Model(term)"
            raise InputError(f"Expected a Model, such as {hint}, not a {type(model).__name__}.")
    if not isinstance(tracks, Tracks):
        raise InputError(
            f"Expected Tracks, not a {type(tracks).__name__}. "
            "Use jb.Tracks.from_dataframe or jb.read_tracks."
        )
    if not tracks.states:
        raise InputError(
            "These tracks have no states. Set them with jb.label_bursts, tracks.label or "
            "jb.attach_labels."
        )


def require_known_levels(basis: Factor, found: Iterable[str]) -> None:
    for name in set(found) - set(basis.levels or ()):
        problem = unknown("level", name, basis.levels or ())
        raise InputError(
            f"{basis!r} cannot score these tracks. {problem} jb.Random allows new ones."
        )


def level_names(basis: Categorical, names: Names, raw: np.ndarray) -> list[str]:
    known = dict(names.levels).get(basis.field)
    return [as_name(value) if known is None else known[int(value)] for value in raw]


def require_fitted_levels(model: Model, names: Names, fields: Mapping[str, np.ndarray]) -> None:
    for basis in bases_of(model):
        if isinstance(basis, Factor) and basis.field in fields:
            raw = np.unique(fields[basis.field])
            require_known_levels(basis, level_names(basis, names, raw[~np.isnan(raw)]))


def _check_arenas(bases: list[Basis], tracks: Tracks) -> None:
    """An arena in other units than the tracks would give plausible numbers that mean nothing."""
    is_arena = lambda node: isinstance(node, Arena)  # noqa: E731
    leaves = jax.tree.leaves([basis.covariate for basis in bases], is_leaf=is_arena)
    for arena in set(filter(is_arena, leaves)):
        require_inside(arena, tracks)


def names_for(models: Sequence[Model], tracks: Tracks) -> Names:
    require_model_and_tracks(models, tracks)
    levels = dict(tracks.levels)
    fields = {b.field for model in models for b in bases_of(model) if isinstance(b, Categorical)}
    for field in fields & set(IDENTITIES):
        labels = (identities(r.name, r.animals)[field] for r in tracks.recordings)
        levels[field] = tuple(dict.fromkeys(label for group in labels for label in group))
    states = dict.fromkeys((*tracks.states, *(s for model in models for s in model.states)))
    return Names(tuple(states), tracks.variables, tuple(sorted(levels.items())))


def plan_cutting(models: Sequence[Model], tracks: Tracks, max_gap: float | None) -> Reading:
    """Check the models against the tracks. All the models will see the same intervals."""
    names, reads = names_for(models, tracks), Reads()
    bases = [basis for model in models for basis in bases_of(model)]
    for model in models:
        check_time_unit(model, tracks.time_unit)
        rate_reads(model, names, reads)
    _check_arenas(bases, tracks)
    breaks = {}
    for basis in bases:
        fn = basis.covariate.fn
        tiled = isinstance(basis, Tiles) and basis.is_placed and not basis.period
        if tiled and isinstance(fn, Variable) and fn.name in CLOCKS:
            breaks[fn.name] = np.union1d(breaks.get(fn.name, []), basis.edges[1:-1])  # pyright: ignore
    max_gap = None if max_gap is None else require_positive("max_gap", max_gap)
    return Reading(names, reads, max_gap, breaks)


@dataclasses.dataclass
class Totals:
    """Counters of the time in each state, the switches, and the time dropped for each reason."""

    exposure: Any = dataclasses.field(default_factory=Counter)
    switches: Counter[tuple[int, int]] = dataclasses.field(default_factory=Counter)
    examples: dict[tuple[int, int], list[str]] = dataclasses.field(default_factory=dict)
    dropped: Any = dataclasses.field(default_factory=Counter)
    # For camera frames: the bouts by state and by the frames that they lasted, up to SHORT + 1.
    short_bouts: Counter[tuple[int, int]] = dataclasses.field(default_factory=Counter)

    def transitions(self, names: Names) -> list[Transition]:
        return [(names.states[a], names.states[b]) for a, b in sorted(self.switches)]

    def by_name(self, names: Names) -> dict[str | Transition, float]:
        """The time in each state, and the switches of each transition."""
        states = names.states
        found: dict[Any, float] = {states[code]: time for code, time in self.exposure.items()}
        return found | {(states[a], states[b]): count for (a, b), count in self.switches.items()}

    def drop_where_nan(self, time: Any) -> None:
        """Count the time that a kernel lost. Under jit that is not known yet."""
        if not isinstance(time, Tracer):
            self.dropped["where a covariate is NaN"] += float(time)

    def shares_dropped(self) -> dict[str, float]:
        total = sum(self.dropped.values()) + sum(self.exposure.values())
        return {reason: time / total for reason, time in self.dropped.items() if time > 0}

    def dropped_note(self, unit: str | None) -> list[str]:
        reasons = {reason: time for reason, time in self.dropped.items() if time > 0}
        if not reasons:
            return []
        lost, unit = sum(reasons.values()), unit or "time units"
        share = sum(self.shares_dropped().values())
        details = "; ".join(f"{time:.6g} {reason}" for reason, time in reasons.items())
        return [f"Dropped {lost:.6g} {unit} of animal time ({100 * share:.3g}%): {details}."]

    def require_allowed(self, model: Model, tracks: Tracks, names: Names) -> None:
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
