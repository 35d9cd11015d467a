"""Which hidden state gets which name. The likelihood is often the same for any naming."""

import itertools

import numpy as np
import scipy

from ..._likelihoods.hidden.states import renamed
from ..._likelihoods.hidden.terms import Place, parameters_of, with_parameters
from ..._model.distribution import from_link
from ..._model.emissions import LABELS
from ..._model.model import Model, Shared, terms_of, with_terms
from ..._model.term import Intercept, Sum, Term, evolve
from ...distributions import VonMises


def without_covariates(model: Model) -> Model:
    """Each term is cut down to its intercept. A parameter that had one has no value."""
    rates = {o: Sum((Intercept(term.parts[0].coef),)) for o, term in terms_of(model).items()}
    rates |= {p: Shared(r.transition) for p, r in model.rates.items() if isinstance(r, Shared)}
    blank = {place: None for place, v in parameters_of(model).items() if isinstance(v, Term)}
    return with_parameters(with_terms(model, rates), blank)


def ordering_variable(model: Model) -> str:
    """The first one, unless that is an angle, whose means have no order."""
    is_angle = {v: isinstance(own[model.states[0]], VonMises) for v, own in model.emissions.items()}
    return min(model._measured, key=is_angle.__getitem__)


def centers(model: Model) -> np.ndarray:
    """Of the ordering variable in each state, by a term's intercept. NaN where it is not given."""
    found = []
    for law in (model.emissions[ordering_variable(model)][state] for state in model.states):
        values = {
            name: from_link(law._link(name), own.parts[0].coef) if isinstance(own, Term) else own
            for name, own in law._parameters().items()
        }
        found.append(
            law._with({n: np.nan if v is None else v for n, v in values.items()})._center()
        )
    return np.array(found)


def _outline(model: Model, fixed: frozenset[Place]) -> tuple:
    """All of a model that the fit cannot change, in a form that tells two namings apart."""

    def shape(value: object) -> object:
        return repr(value) if isinstance(value, Term) else getattr(value, "transition", None)

    laws = {(v, s): type(law) for v, own in model.emissions.items() for s, law in own.items()}
    values = {p: float(v) if p in fixed else shape(v) for p, v in parameters_of(model).items()}
    return {pair: shape(rate) for pair, rate in model.rates.items()}, laws, values


class Naming:
    """States that labels name keep their names. The others take the order of the means that were
    given, or else the rising one, as far as the model treats them alike.
    """

    def __init__(self, given: Model, fixed: frozenset[Place], labeled: set[int]) -> None:
        self.states, self.fixed = given.states, fixed
        self.loose = [code for code in range(len(self.states)) if code not in labeled]
        wished = centers(without_covariates(given))[self.loose]
        is_given = not np.isnan(wished).any() and len(set(wished)) == len(wished)
        self.places = np.array(self.loose, int)[np.argsort(wished) if is_given else slice(None)]

    def _by_labels(self, model: Model) -> dict[str, str] | None:
        """If the labels are measurements, each state is named after the one that it mostly gets."""
        if LABELS not in model._measured:
            return None
        laws = (without_covariates(model).emissions[LABELS][state] for state in self.states)
        chances = [[float(law._parameters().get(s) or 0) for s in self.states] for law in laws]
        if not np.any(chances):
            return None
        best = scipy.optimize.linear_sum_assignment(chances, maximize=True)[1]
        return {state: self.states[code] for state, code in zip(self.states, best, strict=True)}

    def wished(self, model: Model) -> dict[str, str]:
        if names := self._by_labels(model):
            return names
        rising = np.array(self.loose, int)[np.argsort(centers(model)[self.loose], kind="stable")]
        moved = {self.states[a]: self.states[b] for a, b in zip(rising, self.places, strict=True)}
        return {state: moved.get(state, state) for state in self.states}

    def is_in_order(self, model: Model) -> bool:
        return all(old == new for old, new in self.wished(model).items())

    def is_by_size(self, model: Model) -> bool:
        """Whether nothing but the rising order gave the states their names."""
        is_free = len(self.states) > 1 and self.places.tolist() == list(range(len(self.states)))
        return is_free and not self._by_labels(model) and self.is_in_order(model)

    def allows(self, model: Model, names: dict[str, str]) -> bool:
        return _outline(renamed(model, names), self.fixed) == _outline(model, self.fixed)

    def telling_swaps(self, model: Model, codes: list[int]) -> list[tuple[int, int]]:
        """The pairs of these states that the model treats differently, as a chain does."""
        same = dict(zip(self.states, self.states, strict=True))
        return [
            (a, b)
            for a, b in itertools.combinations(codes, 2)
            if not self.allows(
                model, same | {self.states[a]: self.states[b], self.states[b]: self.states[a]}
            )
        ]

    def applied(self, model: Model) -> Model:
        """The states' values change places. Their laws of motion stay with their names."""
        names = self.wished(model)
        if not self.allows(model, names):
            return model
        return evolve(renamed(model, names), motion=model.motion, on_entry=model.on_entry)

    def of_division(self, division: np.ndarray) -> np.ndarray:
        """One that is in the rising order, in the order that was wished for."""
        numbers = np.r_[np.arange(len(self.states)), -1]
        numbers[self.loose] = self.places
        return numbers[division]
