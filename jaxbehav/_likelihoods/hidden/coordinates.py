"""The coordinates in which a model with hidden states is optimised.

A chance is the square of its coordinate. One of zero is then an optimum like any other, which is
quickly reached, and leaves the other intervals as they should be. A parameter in the user's units
is measured in those of its variable's spread. A barrier keeps a state from shrinking to one value.
"""

import collections
import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.model import Model, Transition, owner_of
from ..._model.term import Term, evolve, flat_coef
from ..columns import Columns
from .terms import Place, flattened, parameters_of

Vector = Float[np.ndarray, " size"]
_LEAST_ROOT, _GREATEST_LOGIT = 1e-12, 30.0
# A chance that starts at zero would stay there.
_LEAST_START = 1e-4
_IMAGINED = 0.1


class Scales(NamedTuple):
    """What the measurements say of the parameters, by their owners."""

    units: Mapping[Transition, float]
    limits: Mapping[Transition, tuple[float, float]]
    rows: int


def free_model(model: Model, fixed: frozenset[Place]) -> Model:
    """The flat model without the parameters that keep their values."""
    flat, dropped = flattened(model), {place.owner for place in fixed}
    return evolve(flat, transitions=tuple(key for key in flat.transitions if key not in dropped))


def _groups(model: Model, columns: Columns) -> list[list[int]]:
    """The columns of each set of chances that sum to one, if all of those are numbers."""
    groups = collections.defaultdict(list)
    for place, value in parameters_of(model).items():
        if place.link == "odds":
            groups[place.variable, place.variable and place.state].append((place.owner, value))
    return [
        [columns.of[owner].start for owner, _ in group if owner in columns.of]
        for group in groups.values()
        if not any(isinstance(value, Term) for _, value in group)
    ]


class Coordinates:
    """From `columns`, which lack the fixed parameters, to the columns of the channels."""

    def __init__(self, model: Model, columns: Columns, scales: Scales) -> None:
        self.model, self.columns, self.stiffness = model, columns, 10.0 * scales.rows
        self.places = {place.owner: place for place in parameters_of(model)}
        self.unit = columns.spread([scales.units.get(slot.owner, 1.0) for slot in columns.slots])
        self.groups = [group for group in _groups(model, columns) if group]
        self.is_root = np.isin(np.arange(columns.size), sum(self.groups, []))
        self.is_angle = np.zeros(columns.size, bool)
        self.low, self.high = np.full(columns.size, -np.inf), np.full(columns.size, np.inf)
        for place, value in parameters_of(model).items():
            if own := columns.of.get(place.owner):
                self.is_angle[own.start] = place.link == "logit" and not isinstance(value, Term)
        for owner in scales.limits.keys() & columns.of.keys():
            first = columns.of[owner].start
            self.low[first], self.high[first] = scales.limits[owner]
        self.source, self.fixed = self._sources()
        self.imagined = 0.0

    def _sources(self) -> tuple[np.ndarray, np.ndarray]:
        """For each column of the channels, its own among ours or else -1; and its fixed value."""
        flat, source, fixed = self.columns.model, [], []
        for key in (*self.model.transitions, *self.places):
            owner = owner_of(flat, key)[0]
            own = self.columns.of.get(owner)
            source += range(own.start, own.stop) if own else [-1]
            fixed.append(flat_coef(flat.rates[owner]))
        return np.array(source), np.concatenate(fixed)

    @property
    def shift(self) -> Vector:
        """Of the channels' columns."""
        return np.where(self.source < 0, 0.0, self.columns.shift[self.source])

    def _roots(self, coef: Vector) -> tuple[Vector, Vector]:
        """Of each chance, and of its complement."""
        roots = (
            np.where(self.is_angle, np.sin(coef), coef),
            np.where(self.is_angle, np.cos(coef), 1),
        )
        return tuple(np.copysign(np.maximum(abs(own), _LEAST_ROOT), own) for own in roots)  # pyright: ignore

    def linked(self, coef: Vector) -> Vector:
        """On the scale of each link, in the user's units."""
        logit = 2 * np.log(np.abs(np.divide(*self._roots(coef))))
        is_chance = self.is_root | self.is_angle
        return np.where(is_chance, np.minimum(logit, _GREATEST_LOGIT), coef * self.unit)

    def unlinked(self, linked: Vector) -> Vector:
        """As a start, so no chance is quite 0 or 1."""
        root = np.exp(np.clip(linked, np.log(_LEAST_START), -np.log(_LEAST_START)) / 2)
        coef = np.where(
            self.is_angle, np.arctan(root), np.where(self.is_root, root, linked / self.unit)
        )
        for group in self.groups:
            coef[group] /= np.linalg.norm(coef[group])
        return np.clip(coef, self.low, self.high)

    def of_channels(self, coef: Vector) -> Vector:
        return np.where(self.source < 0, self.fixed, self.linked(coef)[self.source])

    def _derivatives(self, coef: Vector) -> tuple[Vector, Vector]:
        """The first and the second of `linked`."""
        root, other = self._roots(coef)
        is_chance, product = self.is_root | self.is_angle, root * other
        second = -2 * np.where(self.is_angle, other**2 - root**2, 1) / product**2
        return np.where(is_chance, 2 / product, self.unit), np.where(is_chance, second, 0)

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Along the last axis, from the channels' columns to ours."""
        total = np.zeros((*values.shape[:-1], self.columns.size))
        np.add.at(total.T, self.source[self.source >= 0], values.T[self.source >= 0])
        return total

    def gradient(self, coef: Vector, of_channels: np.ndarray) -> np.ndarray:
        return self.gathered(of_channels) * self._derivatives(coef)[0]

    def curvature(
        self, coef: Vector, of_channels: np.ndarray, gradient: Vector | None
    ) -> np.ndarray:
        """With the `gradient` by the channels' columns, it allows for the bend of `linked` too."""
        first, second = self._derivatives(coef)
        matrix = self.gathered(self.gathered(of_channels).T) * np.outer(first, first)
        return matrix if gradient is None else matrix + np.diag(second * self.gathered(gradient))

    def off_saddles(self, coef: Vector, bend: Vector) -> Vector:
        """Move each chance that is near 0 or 1, if the loss bends down there."""
        root, other = self._roots(coef)
        is_stuck = (self.is_root | self.is_angle) & (np.abs(root * other) < 1e-3) & (bend < -1e-3)
        return coef + is_stuck * _LEAST_START**0.5

    def off_zero(self, coef: Vector) -> Vector:
        """As a start for other data."""
        return self.off_saddles(coef, np.full(len(coef), -1.0))

    def keeping_chances(self) -> "Coordinates":
        """Each chance gets a small part of an event, so that no held-out row is impossible."""
        other = copy.copy(self)
        other.imagined = _IMAGINED
        return other

    def _imagined_events(self, coef: Vector) -> tuple[float, Vector, Vector]:
        """Minus their log-likelihood, with its first and second derivatives."""
        (root, other), weight = self._roots(coef), self.imagined * (self.is_root | self.is_angle)
        slope = np.where(self.is_angle, other / root - root / other, 1 / root - root)
        bend = 1 / root**2 + np.where(self.is_angle, 1 / other**2, 1)
        value = np.log((root * other) ** 2) - np.where(self.is_root, root**2, 0)
        return -float(weight @ value), -2 * weight * slope, 2 * weight * bend

    def beyond(self, coef: Vector) -> Vector:
        return coef - np.clip(coef, self.low, self.high)

    def barrier(self, coef: Vector) -> tuple[float, Vector, np.ndarray]:
        """With its gradient and curvature. It also holds each set of roots to a length of one."""
        excess = self.beyond(coef)
        value, gradient, bend = self._imagined_events(coef)
        value += self.stiffness * excess @ excess / 2
        gradient += self.stiffness * excess
        curvature = np.diag(bend + self.stiffness * (excess != 0))
        for group in self.groups:
            length = np.linalg.norm(coef[group])
            direction = coef[group] / length
            value += 2 * (length - 1) ** 2
            gradient[group] += 4 * (length - 1) * direction
            curvature[np.ix_(group, group)] += 4 * np.outer(direction, direction)
        return float(value), gradient, curvature
