"""All that `sample` draws: the fit's columns, the emissions, and the random terms' spreads."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import InputError
from ..._likelihoods.columns import Columns
from ..._likelihoods.hidden.terms import Place, parameters_of, with_parameters
from ..._model.categories import Random
from ..._model.distribution import from_link, to_link
from ..._model.model import Model, Transition, is_hidden, with_terms
from ..._model.term import Sum, Term
from ..options import with_spread
from ..result import Fit

Vector = Float[Array, " size"] | np.ndarray
# Past this many coefficients, a factorisation for each spread that is tried would be too slow.
MOST_WITH_SPREADS = 500


class Spread(NamedTuple):
    """A random term: its transition, its place among that one's parts, and its columns."""

    owner: Transition
    part: int
    first: int
    end: int


class Unknowns(eqx.Module):
    """The vector has each posterior's columns, and then `places` on the scale of their links."""

    model: Model
    shifts: list[np.ndarray]
    owners: tuple[tuple[Transition, ...], ...] = eqx.field(static=True)
    places: tuple[Place, ...] = eqx.field(static=True)
    spreads: tuple[Spread, ...] = eqx.field(static=True)

    @property
    def columns(self) -> list[tuple[Columns, slice]]:
        found, first = [], 0
        for owners, shift in zip(self.owners, self.shifts, strict=True):
            found.append((Columns(self.model, owners, shift), slice(first, first + len(shift))))
            first += len(shift)
        return found

    def estimate(self) -> np.ndarray:
        values = parameters_of(self.model) if self.places else {}
        linked = [to_link(place.link, values[place]) for place in self.places]
        return np.concatenate([*(columns.given() for columns, _ in self.columns), linked])

    def estimated_spreads(self) -> np.ndarray:
        parts = (self.model.rates[own.owner].parts[own.part] for own in self.spreads)
        return np.array([next(b.sd for b in p.factors if isinstance(b, Random)) for p in parts])

    def model_at(self, vector: Vector, spreads: Vector | None = None) -> Model:
        model, xp = self.model, np if isinstance(vector, np.ndarray) else jnp
        for columns, own in self.columns:
            model = columns.with_coef(vector[own], model)
        linked = zip(self.places, vector[len(vector) - len(self.places) :], strict=True)
        if self.places:
            values = {place: xp.asarray(from_link(place.link, eta)) for place, eta in linked}
            model = with_parameters(model, values)
        for own, sd in zip(self.spreads, () if spreads is None else spreads, strict=False):
            parts = list(model.rates[own.owner].parts)
            parts[own.part] = with_spread(parts[own.part], float(sd))
            model = with_terms(model, {own.owner: Sum(tuple(parts))})
        return model


def _places(fit: Fit) -> tuple[Place, ...]:
    """Those of the measurements. Chances, and what the fit found at a bound, keep their values."""
    if not is_hidden(fit.model):
        return ()
    table, found = fit.parameters().dropna(subset="std_error"), []
    told = set(zip(table["state"], table["name"], strict=True))
    for place, value in parameters_of(fit.model).items():
        if isinstance(value, Term) or (place.variable and place.link == "odds"):
            raise InputError(
                f"jb.sample takes distributions whose parameters are plain numbers, and no "
                f"Categorical, so it cannot sample {place.owner[1]!r}. Use jb.prepare in NumPyro."
            )
        if place.owner in told and place.link not in ("odds", "logit"):
            found.append(place)
    return tuple(found)


def _spreads(fit: Fit) -> tuple[Spread, ...]:
    """Of the random terms that are not smoothed too."""
    found, first = [], 0
    for posterior in fit._posteriors:
        slots = Columns(fit.model, posterior.owners).slots
        for owner in posterior.owners:
            for number, (_, _, own, _) in enumerate(s for s in slots if s.owner == owner):
                penalty = posterior.penalty[own, own]
                is_plain = penalty.count_nonzero() <= own.stop - own.start
                if (own.start, own.stop) in posterior.random_terms and is_plain:
                    found.append(Spread(owner, number, first + own.start, first + own.stop))
        first += len(posterior.free)
    return tuple(found) if first <= MOST_WITH_SPREADS else ()


def unknowns_of(fit: Fit) -> Unknowns:
    shifts = [posterior.shift for posterior in fit._posteriors]
    owners = tuple(posterior.owners for posterior in fit._posteriors)
    return Unknowns(fit.model, shifts, owners, _places(fit), _spreads(fit))
