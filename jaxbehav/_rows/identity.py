"""Whether one label in several recordings is one animal."""

import collections
from collections.abc import Iterable
from typing import Any

import jax

from .._data.tracks import Tracks
from .._errors import listing
from .._model.categories import ANIMAL, CategoricalBasis
from .._model.entry_terms import entry_terms, with_entry_terms
from .._model.model import Model, bases_of
from .._model.term import Basis, Part, evolve


def _is_by_animal(basis: Basis) -> bool:
    return isinstance(basis, CategoricalBasis) and basis.field == ANIMAL


def _by_label(part: Any, refit: bool) -> Any:
    if not isinstance(part, Part) or not any(map(_is_by_animal, part.factors)):
        return part
    levels = (level for b in part.factors if _is_by_animal(b) for level in b.levels or ())  # pyright: ignore
    # Levels such as "recording/label" come from a fit that took the animals for different ones.
    stale = any("/" in level for level in levels)
    if stale and not refit:
        return part
    changes = {"same_animals": True} | ({"levels": None} if stale else {})
    part = part.with_factors(
        tuple(evolve(b, **changes) if _is_by_animal(b) else b for b in part.factors)
    )
    return evolve(part, coef=None) if stale else part


def with_levels_by_label(item: Any, tracks: Tracks, refit: bool = True) -> Any:
    """Give a model or a term a level for each label, if the tracks have the same animals."""
    if not getattr(tracks, "same_animals", None):
        return item
    if isinstance(item, Model):
        terms = item.rates, item.emissions, entry_terms(item)
        rates, emissions, entries = with_levels_by_label(terms, tracks, refit)
        return with_entry_terms(evolve(item, rates=rates, emissions=emissions), entries)
    return jax.tree.map(
        lambda part: _by_label(part, refit), item, is_leaf=lambda node: isinstance(node, Part)
    )


def repeated_labels(tracks: Tracks) -> list[str]:
    counts = collections.Counter(animal for r in tracks.recordings for animal in r.animals)
    return [label for label, count in counts.items() if count > 1]


def identity_note(models: Iterable[Model], tracks: Tracks, by: Any) -> list[str]:
    """Warn if the models, or the grouping `by`, count animals whose identity is not stated."""
    counts_animals = by == ANIMAL or any(_is_by_animal(b) for m in models for b in bases_of(m))
    if tracks.same_animals is not None or not counts_animals:
        return []
    if not (repeated := repeated_labels(tracks)):
        return []
    return [
        f"The label(s) {listing(repeated, 3)} occur in several recordings, and were taken for a "
        "different animal in each. If they are the same animals, the intervals are too narrow. "
        "Say which, with tracks.replace(same_animals=True) or same_animals=False."
    ]
