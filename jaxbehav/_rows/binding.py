"""Bind a model to data: find its transitions, and place its edges, knots and levels."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._model.bases import Linear, Tiles
from .._model.categories import IDENTITIES, Categorical
from .._model.model import Model, Transition, sharers, terms_of, with_terms
from .._model.term import Basis, Sample, evolve, placed
from . import summaries
from .dataset import Dataset
from .plan import level_names
from .summaries import Use


class Bound(NamedTuple):
    """A model with nothing left open, and what the data showed of each of its covariates."""

    model: Model
    samples: dict[Transition, dict[str, Sample]]


def _levels(data: Dataset, basis: Categorical) -> Sample:
    raw = summaries.distinct_values(data, basis, data.names.states)
    summaries.require_few_levels(basis, raw)
    coded = dict(data.names.levels).get(basis.field)
    if coded is None:
        everywhere = np.unique(data.processes.joined(raw))
        return Sample(np.zeros(2), tuple(level_names(basis, data.names, everywhere)))
    shared = data.processes.share(level_names(basis, data.names, raw))
    seen = dict.fromkeys(name for own in shared for name in own)
    order = seen if basis.field in IDENTITIES else dict.fromkeys((*coded, *seen))
    return Sample(np.zeros(2), tuple(name for name in order if name in seen))


def _sample(data: Dataset, basis: Basis, uses: list[Use]) -> Sample:
    """Of the covariate in these states, or in all of them if it has no value in these."""
    index = data.index(basis)
    if isinstance(basis, Categorical):
        return summaries.remembered(data, ("all levels", index), lambda: _levels(data, basis))
    key = "quantiles", index, tuple(uses), isinstance(basis, Linear), basis.is_placed
    if found := summaries.remembered(data, key, lambda: summaries.quantiles(data, basis, uses)):
        return found
    everywhere = [(state, 1.0) for state in data.names.states]
    if uses == everywhere:
        raise InputError(
            f"{basis!r} has no value anywhere in these tracks. A pair covariate needs "
            "recordings with two or more animals, within its cutoff."
        )
    return _sample(data, basis, everywhere)


def _uses(model: Model, owner: Transition, basis: Basis) -> list[Use]:
    shared = sharers(model, owner)
    return sorted(
        {(source, -1.0 if basis.key in mirror else 1.0) for (source, _), mirror in shared}
    )


def _sample_to_place_on(data: Dataset, basis: Basis, uses: list[Use]) -> Sample:
    """Smooth terms are placed on the time in their source state; tiles and levels on all of it."""
    own = _sample(data, basis, uses)
    is_constant = own.quantiles[0] == own.quantiles[-1]
    if basis.is_placed or not (isinstance(basis, Tiles) or is_constant):
        return own
    signs = sorted({sign for _, sign in uses})
    return _sample(data, basis, [(state, sign) for sign in signs for state in data.names.states])


def with_transitions(model: Model, transitions: list[Transition]) -> Model:
    if isinstance(model.rates, Mapping):
        return model
    rates = dict.fromkeys(transitions, model.rates)
    return evolve(model, rates=rates, transitions=tuple(rates))


def bind(model: Model, data: Dataset) -> Bound:
    model = with_transitions(model, data.totals.transitions(data.names))
    terms, samples = {}, {}
    for owner, term in terms_of(model).items():
        uses = {basis.key: _uses(model, owner, basis) for basis in term.bases}
        samples[owner] = {b.key: _sample(data, b, uses[b.key]) for b in term.bases}
        terms[owner] = placed(term, lambda b, uses=uses: _sample_to_place_on(data, b, uses[b.key]))
    unit = data.tracks.time_unit or model.time_unit
    return Bound(evolve(with_terms(model, terms), time_unit=unit), samples)
