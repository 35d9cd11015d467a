"""The plan of how to cut tracks into rows: what some models read, checked against the tracks.

Each covariate is run on abstract values to learn which fields it reads.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import numpy as np
from jax.core import Tracer

from .._data.arenas import Arena, require_inside
from .._data.long_table import as_name
from .._data.recording import TIME_OF_DAY
from .._data.steps import require_past_steps
from .._data.tracks import Tracks
from .._errors import InputError, require_positive, unknown
from .._model.animal import CLOCKS, PREVIOUS, Names, Reads, Scene, parse_memory
from .._model.bases import Linear, Tiles
from .._model.calls import basis_reads, rate_reads
from .._model.categories import IDENTITIES, CategoricalBasis, Factor, identities
from .._model.covariate import NamedVariable, are_alike
from .._model.model import Model, bases_of, check_time_unit, is_hidden
from .._model.term import Basis, evolve


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to cut tracks into rows."""

    names: Names
    reads: Reads
    max_gap: float | None
    # The edges of tiles in "dwell" or "time".
    breaks: Mapping[str, np.ndarray]
    # The shortest of the memories. It is infinite if theirs are not known.
    timescale: float | None = None
    # By recording, the number of its first bout, if memories are recalled from those.
    first_bouts: Mapping[str, int] = dataclasses.field(default_factory=dict)
    # With exact times, whether the end of an interval reads the variables of its first row.
    reads_row_before: bool = False
    # Whether exact times were made from camera frames, and keep their rules. Besides reading the
    # row before, they have one point for each interval, and no stand-in for a missing value.
    from_frames: bool = False
    # With exact times, the bases that follow a clock in a way that only probing them can tell.
    probed: tuple[Basis, ...] = ()
    time_unit: str | None = None

    @functools.cached_property
    def codes(self) -> dict[str, dict[str, int]]:
        """For each variable that holds text, and each identity, the code of each level."""
        return {
            key: {name: i for i, name in enumerate(levels)} for key, levels in self.names.levels
        }


def require_model_and_tracks(
    models: Sequence[object], tracks: object, needs_labels: bool = True
) -> None:
    for model in models:
        if not isinstance(model, Model):
            hint = "fit.model" if hasattr(model, "model") else "jb.Model(term)"
            raise InputError(f"Expected a Model, such as {hint}, not a {type(model).__name__}.")
    if not isinstance(tracks, Tracks):
        raise InputError(
            f"Expected Tracks, not a {type(tracks).__name__}. "
            "Use jb.Tracks.from_dataframe or jb.read_tracks."
        )
    if needs_labels and not tracks.states and not any(map(is_hidden, models)):
        raise InputError(
            "These tracks have no states. Set them with jb.label_bursts, tracks.label or "
            "jb.attach_labels. Or have them inferred, by giving the model emissions=, or laws of "
            'motion and likelihood="motion".'
        )


def require_placed(model: Model) -> None:
    for basis in (basis for basis in bases_of(model) if not basis.is_placed):
        raise InputError(
            f"{basis!r} has no edges, range= or levels= yet. Fit the model, and give the fit."
        )


def require_known_levels(basis: Factor, levels: Iterable[str]) -> None:
    for name in set(levels) - set(basis.levels or ()):
        problem = unknown("level", name, basis.levels or ())
        raise InputError(
            f"{basis!r} cannot score these tracks. {problem} jb.Random allows new ones."
        )


def level_names(basis: CategoricalBasis, names: Names, raw: np.ndarray) -> list[str]:
    known = dict(names.levels).get(basis.field)
    return [as_name(value) if known is None else known[int(value)] for value in raw]


def require_fitted_levels(model: Model, scene: Scene) -> None:
    """Refuse a scene, on the host, that has a level for which a `Factor` has no coefficient."""
    for basis in bases_of(model):
        if isinstance(basis, Factor) and basis.field in scene.me:
            raw = np.unique(scene.me[basis.field])
            require_known_levels(basis, level_names(basis, scene.names, raw[~np.isnan(raw)]))


def _check_arenas(bases: list[Basis], tracks: Tracks) -> None:
    """An arena in other units than the tracks would give plausible numbers that mean nothing."""
    is_arena = lambda leaf: isinstance(leaf, Arena)  # noqa: E731
    leaves = jax.tree.leaves([basis.covariate for basis in bases], is_leaf=is_arena)
    for arena in set(filter(is_arena, leaves)):
        require_inside(arena, tracks)


def names_for(models: Sequence[Model], tracks: Tracks) -> Names:
    require_model_and_tracks(models, tracks)
    levels = dict(tracks.levels)
    fields = {
        b.field for model in models for b in bases_of(model) if isinstance(b, CategoricalBasis)
    }
    for field in fields & set(IDENTITIES):
        labels = (identities(r.name, r.animals)[field] for r in tracks.recordings)
        levels[field] = tuple(dict.fromkeys(label for group in labels for label in group))
    states = dict.fromkeys((*tracks.states, *(s for model in models for s in model.states)))
    hidden = any(map(is_hidden, models))
    return Names(
        models[0].states if hidden else tuple(states),
        tracks.variables,
        tuple(sorted(levels.items())),
        hidden,
    )


def is_tiled_clock(basis: Basis) -> bool:
    """Whether it makes a rate leap between two rows, at a known moment."""
    fn, is_tiled = basis.covariate.fn, isinstance(basis, Tiles) and not basis.period
    return is_tiled and basis.is_placed and isinstance(fn, NamedVariable) and fn.name in CLOCKS


def clock_edges(bases: Iterable[Basis]) -> dict[str, np.ndarray]:
    """Return the inner edges of the tiles in "dwell" or "time", by clock."""
    edges = {}
    for basis in filter(is_tiled_clock, bases):
        clock, tile_edges = basis.covariate.fn.name, basis.edges  # pyright: ignore
        if isinstance(tile_edges, Tracer):
            raise InputError(
                f"With exact times, the edges of {basis!r} decide how the tracks are cut, and "
                "under jit or grad they are not known. Call jb.prepare(model, tracks) first."
            )
        edges[clock] = np.union1d(edges.get(clock, []), tile_edges[1:-1])
    return edges


def _to_probe(bases: list[Basis], names: Names) -> tuple[Basis, ...]:
    """Return the bases to probe, each stripped to what decides where it leaps.

    That is its covariate, and any tiles or period.
    """
    probed = []
    for basis in bases:
        fn, period = basis.covariate.fn, getattr(basis, "period", None)
        is_tiled = isinstance(basis, Tiles) and basis.is_placed
        if not isinstance(fn, NamedVariable):
            is_needed = not basis_reads(basis, names).all.isdisjoint((*CLOCKS, TIME_OF_DAY))
        else:
            is_needed = is_tiled if fn.name == TIME_OF_DAY else fn.name in CLOCKS and period
        bare = evolve(basis, coef=None) if is_tiled or period else Linear(basis.covariate)
        if is_needed and not any(are_alike(bare, known) for known in probed):
            probed.append(bare)
    return tuple(probed)


def plan_cutting(
    models: Sequence[Model],
    tracks: Tracks,
    max_gap: float | None,
    add_reads: Callable[[Model, Names, Reads], object] = rate_reads,
    names: Names | None = None,
) -> Plan:
    """Check the models against the tracks. All the models will see the same intervals."""
    names, reads = names or names_for(models, tracks), Reads()
    bases = [basis for model in models for basis in bases_of(model)]
    for model in models:
        check_time_unit(model, tracks.time_unit)
        add_reads(model, names, reads)
    _check_arenas(bases, tracks)
    if not names.hidden:
        require_past_steps(tracks, reads.all, PREVIOUS)
    max_gap = None if max_gap is None else require_positive("max_gap", max_gap)
    timescales = [memory[1] for key in reads.all if (memory := parse_memory(key))]
    plan = Plan(
        names,
        reads,
        max_gap,
        breaks={},
        timescale=min(timescales, default=None),
        reads_row_before=tracks.from_frames,
        from_frames=tracks.from_frames,
        time_unit=tracks.time_unit,
    )
    if not tracks.exact_times or reads.all.isdisjoint((*CLOCKS, TIME_OF_DAY)):
        return plan
    return dataclasses.replace(plan, breaks=clock_edges(bases), probed=_to_probe(bases, names))
