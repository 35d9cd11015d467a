"""A model with hidden states as a vector of columns, and back."""

from collections.abc import Mapping

import numpy as np

from ..._data.angles import wrap_angle
from ..._likelihoods.columns import Columns
from ..._likelihoods.hidden.coordinates import Coordinates, Scales, free_model
from ..._likelihoods.hidden.terms import (
    Place,
    flattened,
    parameters_of,
    unflattened,
    with_parameters,
)
from ..._model.model import Model, Transition, terms_of, with_terms
from ..._model.term import Sample, Term, with_flat_coef


def fixed_places(model: Model, zeros: Mapping[str, int]) -> frozenset[Place]:
    """The parameters that keep their values.

    Those are `initial` if it was given, a level's chance of 0, a mass at zero if no value is zero,
    and the reference of a `Categorical` that has terms.
    """
    values, fixed = parameters_of(model), set()
    with_terms = {place[:2] for place, value in values.items() if isinstance(value, Term)}
    for place, value in values.items():
        if place.variable is None:
            fixed |= {place} if model.initial is not None or len(model.states) == 1 else set()
        elif place.link == "odds" and isinstance(value, np.ndarray):
            fixed |= {place} if value == 0 or place[:2] in with_terms else set()
            with_terms -= {place[:2]} if value > 0 else set()
        elif place.name == "zero" and place.link == "logit" and not zeros[place.variable]:
            fixed.add(place)
    return frozenset(fixed)


def with_no_zeros(model: Model, fixed: frozenset[Place]) -> Model:
    return with_parameters(model, {p: np.zeros(()) for p in fixed if p.link == "logit"})


def coordinates_of(
    model: Model,
    fixed: frozenset[Place],
    scales: Scales,
    samples: Mapping[Transition, Mapping[str, Sample]] | None = None,
) -> Coordinates:
    """The model is placed. Its columns have no coefficients, which would be in other units."""
    flat = free_model(model, fixed)
    bare = {
        o: with_flat_coef(t, np.zeros(sum(p.size for p in t.parts)))
        for o, t in terms_of(flat).items()
    }
    columns = Columns(with_terms(flat, bare), tuple(bare))
    return Coordinates(model, columns if samples is None else columns.centered(samples), scales)


def start_at(coordinates: Coordinates, model: Model) -> np.ndarray:
    """`model` has the same terms, or only their intercepts. Those hold at the usual covariates."""
    columns, flat = coordinates.columns, flattened(model)
    given = Columns(flat, columns.owners)
    if given.size == columns.size:
        return coordinates.unlinked(Columns(flat, columns.owners, columns.shift).given())
    linked = np.zeros(columns.size)
    linked[np.unique(columns.intercept)] = given.given()[np.unique(given.intercept)]
    return coordinates.unlinked(linked)


def normalized(model: Model) -> Model:
    """Chances sum to one, and a mean angle lies between -π and π."""
    values, totals = parameters_of(model), {}
    group = lambda place: (place.variable, place.variable and place.state)  # noqa: E731
    for place, value in values.items():
        own = np.nan if isinstance(value, Term) else value
        totals[group(place)] = totals.get(group(place), 0.0) + own
    changed = {}
    for place, value in ((p, v) for p, v in values.items() if not isinstance(v, Term)):
        if place.link == "odds" and not np.isnan(totals[group(place)]):
            changed[place] = np.asarray(value / totals[group(place)])
        elif place.link == "angle":
            changed[place] = np.asarray(wrap_angle(value))
    return with_parameters(model, changed)


def model_from(coordinates: Coordinates, flat: Model) -> Model:
    return normalized(unflattened(flat, coordinates.model))


def model_at(coordinates: Coordinates, coef: np.ndarray) -> Model:
    return model_from(coordinates, coordinates.columns.with_coef(coordinates.linked(coef)))
