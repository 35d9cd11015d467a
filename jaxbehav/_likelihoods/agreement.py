"""Whether rows that were prepared for one model will serve another."""

import dataclasses
from collections.abc import Mapping
from typing import NoReturn

import jax
from jax.core import Tracer

from .._errors import InputError, listing
from .._model.animal import Names, Reads
from .._model.bases import Tiles
from .._model.categories import Factor
from .._model.model import Model, Transition, bases_of, check_time_unit, terms_of, with_terms
from .._model.term import Basis, Part, Sum, evolve
from .._rows.binding import with_transitions
from .._rows.plan import clock_edges, is_tiled_clock
from .._rows.rows import Cutting
from .interface import Likelihood


@dataclasses.dataclass(frozen=True)
class Needs:
    """What decided how the tracks were cut, and what was checked against them."""

    names: Names
    own: frozenset[str]
    other: frozenset[str]
    reach: float
    transitions: frozenset[Transition]
    # The levels that each `Factor` has, by its key.
    levels: frozenset[tuple[str, str]]
    # With exact times, the edges of tiles in each clock, at which intervals were cut.
    breaks: frozenset[tuple[str, float]] | None
    time_unit: str | None


def _levels(model: Model) -> frozenset[tuple[str, str]]:
    factors = (basis for basis in bases_of(model) if isinstance(basis, Factor))
    return frozenset((basis.key, level) for basis in factors for level in basis.levels or ())


def _breaks(edges: Mapping) -> frozenset[tuple[str, float]]:
    return frozenset((clock, float(edge)) for clock, own in edges.items() for edge in own)


def needs_of(model: Model, cutting: Cutting) -> Needs:
    plan, tracks = cutting.plan, cutting.tracks
    return Needs(
        plan.names,
        frozenset(plan.reads.own),
        frozenset(plan.reads.other),
        plan.reads.reach,
        frozenset(model.transitions),
        _levels(model),
        _breaks(plan.breaks) if tracks.exact_times else None,
        tracks.time_unit,
    )


def refuse(problem: str) -> NoReturn:
    raise InputError(
        f"These tracks were prepared for another model: this one {problem}. Start from "
        "prepared.model, or call jb.prepare with this one."
    )


def _is_like(basis: Basis, other: Basis) -> bool:
    same_size = 0 in basis.axis or isinstance(basis, Tiles) or basis.axis == other.axis
    return type(basis) is type(other) and basis.name == other.name and same_size


def _given(basis: Basis) -> dict[str, object]:
    """The fields that the user set, apart from those that the data may overrule."""
    fields = vars(basis).items()
    return {k: v for k, v in fields if v is not None and k not in ("count", "same_animals")}


def _placed_like(part: Part, known: tuple[Part, ...], place: int) -> Part:
    if all(basis.is_placed for basis in part.factors):
        return part
    twin = known[place].factors if place < len(known) else ()
    if len(twin) != len(part.factors) or not all(map(_is_like, part.factors, twin)):
        refuse(f"leaves {part!r} without its edges, range= or levels=")
    pairs = zip(part.factors, twin, strict=True)
    factors = (b if b.is_placed else evolve(own, **_given(b)) for b, own in pairs)
    return part.with_factors(tuple(factors)).with_coef(part.coef)


def placed_like(model: Model, prepared: Model) -> Model:
    """With whatever it leaves open taken from the same place in the prepared model."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, such as prepared.model, not a {type(model).__name__}.")
    model, known, terms = (
        with_transitions(model, list(prepared.transitions)),
        terms_of(prepared),
        {},
    )
    for owner, term in terms_of(model).items():
        twins = known[owner].parts if owner in known else ()
        terms[owner] = Sum(tuple(_placed_like(p, twins, i) for i, p in enumerate(term.parts)))
    return with_terms(model, terms)


def _require_levels(model: Model, needs: Needs) -> None:
    """A level that a `Factor` lacks would silently count as no effect."""
    for basis in (basis for basis in bases_of(model) if isinstance(basis, Factor)):
        needed = {level for key, level in needs.levels if key == basis.key}
        if not needed or needed - set(basis.levels or ()):
            refuse(f"has other levels in {basis!r}")


def _require_breaks(model: Model, needs: Needs) -> None:
    clocks = [basis for basis in bases_of(model) if is_tiled_clock(basis)]
    # Traced edges cannot be looked at, and are taken on trust.
    known = [b for b in clocks if not any(isinstance(a, Tracer) for a in jax.tree.leaves(b.edges))]  # pyright: ignore
    if needs.breaks is not None and _breaks(clock_edges(known)) - needs.breaks:
        refuse("has other edges in its tiles of dwell or time")


def reads_of(likelihood: Likelihood, model: Model, needs: Needs) -> Reads:
    likelihood.add_reads(model, needs.names, reads := Reads())
    return reads


def require_served(model: Model, reads: Reads, needs: Needs) -> None:
    check_time_unit(model, needs.time_unit)
    if set(model.transitions) != needs.transitions:
        refuse("has other transitions")
    if lacking := (reads.own - needs.own) | (reads.other - needs.other):
        refuse(f"also reads {listing(sorted(lacking))}")
    if reads.reach > needs.reach:
        refuse("reads neighbours that are farther away")
    _require_levels(model, needs)
    _require_breaks(model, needs)
