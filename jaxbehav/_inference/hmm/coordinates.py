"""The coordinates in which a hidden Markov model is optimised, from the model and back to it.

A probability is the square of its coordinate, or of its sine if it stands alone. A probability of
zero is then an optimum like any other, which is quickly reached, and leaves the other intervals as
they should be. A parameter in the user's units is measured in the standard deviation of its
variable. A barrier keeps a state from shrinking to one value.
"""

import collections
import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._data.angles import wrap_angle
from ..._model.model import Model, Transition, owner_of, terms_of, with_terms
from ..._model.term import CovariateSample, Sum, Term, evolve, flat_coef, with_flat_coef
from ..._regression.columns import Columns
from .parameters import Place, flattened, parameters_of, unflattened, with_parameters

Vector = Float[np.ndarray, " size"]
_LEAST_ROOT, _GREATEST_LOGIT = 1e-12, 30.0
# A probability that starts at zero would stay there.
_LEAST_START = 1e-4
_PSEUDOCOUNT = 0.1
# The direction in which a parameter makes its distribution narrower.
_NARROWER = {"sd": -1, "concentration": 1}


class ParameterScales(NamedTuple):
    """What the measurements say of the parameters, by their owners."""

    units: Mapping[Transition, float]
    limits: Mapping[Transition, tuple[float, float]]
    rows: int


def free_model(model: Model, fixed: frozenset[Place]) -> Model:
    """Flatten the model, without the parameters that keep their values."""
    flat, dropped = flattened(model), {place.owner for place in fixed}
    return evolve(flat, transitions=tuple(key for key in flat.transitions if key not in dropped))


def _simplexes(model: Model, columns: Columns) -> list[list[int]]:
    """List the columns of each set of probabilities that sum to one, if all are numbers."""
    simplexes = collections.defaultdict(list)
    for place, value in parameters_of(model).items():
        if place.link == "odds":
            simplexes[place.variable, place.variable and place.state].append((place.owner, value))
    return [
        [columns.of[owner].start for owner, _ in simplex if owner in columns.of]
        for simplex in simplexes.values()
        if not any(isinstance(value, Term) for _, value in simplex)
    ]


def _without_intercept(model: Model) -> set[Transition]:
    return {
        place.owner
        for place in parameters_of(model)
        if place.variable
        and model.emissions[place.variable][place.state]._lacks_intercept(place.name)
    }


class Coordinates:
    """The map from `columns`, which lack the fixed parameters, to the columns of the channels.

    `groups` has the columns of each set of probabilities that sum to one, and `held` marks the
    intercepts that stay at zero.
    """

    def __init__(self, model: Model, columns: Columns, scales: ParameterScales) -> None:
        self.model, self.columns, self.stiffness = model, columns, 10.0 * scales.rows
        self.places = {place.owner: place for place in parameters_of(model)}
        self.unit = columns.spread([scales.units.get(slot.owner, 1.0) for slot in columns.slots])
        self.groups = [simplex for simplex in _simplexes(model, columns) if simplex]
        self.is_root = np.isin(np.arange(columns.size), sum(self.groups, []))
        self.is_angle = np.zeros(columns.size, bool)
        self.low, self.high = np.full(columns.size, -np.inf), np.full(columns.size, np.inf)
        for place, value in parameters_of(model).items():
            if span := columns.of.get(place.owner):
                self.is_angle[span.start] = place.link == "logit" and not isinstance(value, Term)
        for owner in scales.limits.keys() & columns.of.keys():
            first = columns.of[owner].start
            self.low[first], self.high[first] = scales.limits[owner]
        self.held = np.zeros(columns.size, bool)
        for owner in _without_intercept(model) & columns.of.keys():
            self.held[columns.of[owner].start] = True
        self.source, self.fixed = self._sources()
        self.pseudocount = 0.0

    def _sources(self) -> tuple[np.ndarray, np.ndarray]:
        """For each column of the channels, find its place in `columns` or -1, and its value."""
        flat, source, fixed = self.columns.model, [], []
        for key in (*self.model.transitions, *self.places):
            owner = owner_of(flat, key)[0]
            span = self.columns.of.get(owner)
            source += range(span.start, span.stop) if span else [-1]
            fixed.append(flat_coef(flat.rates[owner]))
        return np.array(source), np.concatenate(fixed)

    @property
    def shift(self) -> Vector:
        """The centring of the channels' columns."""
        return np.where(self.source < 0, 0.0, self.columns.shift[self.source])

    def _roots(self, coef: Vector) -> tuple[Vector, Vector]:
        """Return the square root of each probability, and that of its complement."""
        roots = (
            np.where(self.is_angle, np.sin(coef), coef),
            np.where(self.is_angle, np.cos(coef), 1),
        )
        return tuple(np.copysign(np.maximum(abs(root), _LEAST_ROOT), root) for root in roots)  # pyright: ignore

    def linked(self, coef: Vector) -> Vector:
        """Put the coefficients on the scale of each link, in the user's units."""
        logit = 2 * np.log(np.abs(np.divide(*self._roots(coef))))
        is_probability = self.is_root | self.is_angle
        return np.where(is_probability, np.minimum(logit, _GREATEST_LOGIT), coef * self.unit)

    def unlinked(self, linked: Vector) -> Vector:
        """Invert `linked` for a start, so that no probability is quite 0 or 1."""
        root = np.exp(np.clip(linked, np.log(_LEAST_START), -np.log(_LEAST_START)) / 2)
        coef = np.where(
            self.is_angle, np.arctan(root), np.where(self.is_root, root, linked / self.unit)
        )
        for simplex in self.groups:
            coef[simplex] /= np.linalg.norm(coef[simplex])
        return np.where(self.held, 0.0, np.clip(coef, self.low, self.high))

    def of_channels(self, coef: Vector) -> Vector:
        return np.where(self.source < 0, self.fixed, self.linked(coef)[self.source])

    def _derivatives(self, coef: Vector) -> tuple[Vector, Vector]:
        """Return the first and the second derivative of `linked`."""
        root, other = self._roots(coef)
        is_probability, product = self.is_root | self.is_angle, root * other
        second = -2 * np.where(self.is_angle, other**2 - root**2, 1) / product**2
        return np.where(is_probability, 2 / product, self.unit), np.where(is_probability, second, 0)

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Add up the last axis, from the channels' columns into `columns`."""
        total = np.zeros((*values.shape[:-1], self.columns.size))
        np.add.at(total.T, self.source[self.source >= 0], values.T[self.source >= 0])
        return total

    def gradient(self, coef: Vector, of_channels: np.ndarray) -> np.ndarray:
        return self.gathered(of_channels) * self._derivatives(coef)[0]

    def hessian(self, coef: Vector, of_channels: np.ndarray, gradient: Vector | None) -> np.ndarray:
        """With the `gradient` by the channels, it takes in the second derivative of `linked`."""
        first, second = self._derivatives(coef)
        matrix = self.gathered(self.gathered(of_channels).T) * np.outer(first, first)
        return matrix if gradient is None else matrix + np.diag(second * self.gathered(gradient))

    def off_saddles(self, coef: Vector, second: Vector) -> Vector:
        """Move each probability that is near 0 or 1, if the loss is concave there."""
        root, other = self._roots(coef)
        is_stuck = (self.is_root | self.is_angle) & (np.abs(root * other) < 1e-3) & (second < -1e-3)
        return coef + is_stuck * _LEAST_START**0.5

    def off_zero(self, coef: Vector) -> Vector:
        """Move each probability that is near 0 or 1, as a start for other data."""
        return self.off_saddles(coef, np.full(len(coef), -1.0))

    def with_pseudocounts(self) -> "Coordinates":
        """Give each probability a pseudocount, so that no held-out row is impossible."""
        other = copy.copy(self)
        other.pseudocount = _PSEUDOCOUNT
        return other

    def _pseudocounts(self, coef: Vector) -> tuple[float, Vector, Vector]:
        """Return minus their log-likelihood, with its first and second derivatives."""
        (root, other), weight = self._roots(coef), self.pseudocount * (self.is_root | self.is_angle)
        first = np.where(self.is_angle, other / root - root / other, 1 / root - root)
        second = 1 / root**2 + np.where(self.is_angle, 1 / other**2, 1)
        value = np.log((root * other) ** 2) - np.where(self.is_root, root**2, 0)
        return -float(weight @ value), -2 * weight * first, 2 * weight * second

    def beyond(self, coef: Vector) -> Vector:
        return coef - np.clip(coef, self.low, self.high)

    def barrier(self, coef: Vector) -> tuple[float, Vector, np.ndarray]:
        """Return its value, gradient and Hessian. It also holds each set of roots to length one."""
        excess = self.beyond(coef)
        value, gradient, second = self._pseudocounts(coef)
        value += self.stiffness * excess @ excess / 2
        gradient += self.stiffness * excess
        hessian = np.diag(second + self.stiffness * (excess != 0))
        for simplex in self.groups:
            length = np.linalg.norm(coef[simplex])
            direction = coef[simplex] / length
            value += 2 * (length - 1) ** 2
            gradient[simplex] += 4 * (length - 1) * direction
            hessian[np.ix_(simplex, simplex)] += 4 * np.outer(direction, direction)
        return float(value), gradient, hessian


def collapsed(coordinates: Coordinates, coef: np.ndarray) -> list[Place]:
    """List the parameters that would make a state narrower than the data can show."""
    excess, places = coordinates.beyond(coef), []
    for owner, place in coordinates.places.items():
        span, side = coordinates.columns.of.get(owner), _NARROWER.get(place.name, 0)
        if span and side * excess[span.start] > 0:
            places.append(place)
    return places


def fixed_places(model: Model, zeros: Mapping[str, int]) -> frozenset[Place]:
    """Find the parameters that keep their values.

    Those are `initial` if it was given, a level's probability of 0, a mass at zero if no value is
    zero, and the reference of a `Categorical` that has terms.
    """
    values, fixed = parameters_of(model), set()
    lack_reference = {place[:2] for place, value in values.items() if isinstance(value, Term)}
    for place, value in values.items():
        if place.variable is None:
            if model.initial is not None or len(model.states) == 1:
                fixed.add(place)
        elif place.link == "odds" and isinstance(value, np.ndarray):
            if value == 0 or place[:2] in lack_reference:
                fixed.add(place)
            if value > 0:
                lack_reference.discard(place[:2])
        elif place.name == "zero" and place.link == "logit" and not zeros[place.variable]:
            fixed.add(place)
    return frozenset(fixed)


def with_no_zeros(model: Model, fixed: frozenset[Place]) -> Model:
    return with_parameters(model, {p: np.zeros(()) for p in fixed if p.link == "logit"})


def coordinates_of(
    model: Model,
    fixed: frozenset[Place],
    scales: ParameterScales,
    samples: Mapping[Transition, Mapping[str, CovariateSample]] | None = None,
) -> Coordinates:
    """The model is placed. Its columns have no coefficients, which would be in other units."""
    flat = free_model(model, fixed)
    bare = {
        o: with_flat_coef(t, np.zeros(sum(p.size for p in t.parts)))
        for o, t in terms_of(flat).items()
    }
    columns = Columns(with_terms(flat, bare), tuple(bare))
    if samples is not None:
        columns = columns.centered(samples)
        for owner in _without_intercept(model) & columns.of.keys():
            columns.shift[columns.of[owner]] = 0.0
    return Coordinates(model, columns, scales)


def _with_coef_of(some: Term, whole: Term) -> Term:
    known = {part.formula: part.coef for part in some.parts}
    return Sum(tuple(evolve(part, coef=known.get(part.formula)) for part in whole.parts))


def start_at(coordinates: Coordinates, model: Model) -> np.ndarray:
    """`model` has the same terms, or only some of their parts. The others start at zero."""
    columns, flat = coordinates.columns, flattened(model)
    if Columns(flat, columns.owners).size != columns.size:
        terms = {o: _with_coef_of(flat.rates[o], columns.model.rates[o]) for o in columns.owners}
        flat = with_terms(columns.model, terms)
    return coordinates.unlinked(Columns(flat, columns.owners, columns.shift).given())


def normalized(model: Model) -> Model:
    """Make probabilities sum to one, and put a mean angle between -π and π."""
    values, totals = parameters_of(model), {}
    group = lambda place: (place.variable, place.variable and place.state)  # noqa: E731
    for place, value in values.items():
        number = np.nan if isinstance(value, Term) else value
        totals[group(place)] = totals.get(group(place), 0.0) + number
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
