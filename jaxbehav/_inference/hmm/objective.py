"""The objective of a model with hidden states: a sweep forward over the chunks, and one back.

The coordinates in which a model with hidden states is optimised.

A chance is the square of its coordinate. One of zero is then an optimum like any other, which is
quickly reached, and leaves the other intervals as they should be. A parameter in the user's units
is measured in those of its variable's spread. A barrier keeps a state from shrinking to one value.
"""

import collections
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self, TypeVar, cast

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._devices import padded, send
from ..._errors import InputError
from ..._model.model import Model, Transition, owner_of
from ..._model.term import Term, evolve, flat_coef
from ..._regression.columns import Columns
from ..._regression.objective import (
    Coef,
    Gradient,
    Matrix,
    Objective,
    as_matrix,
    made_convex,
    one_at_a_time,
)
from .kernels import RoughSums
from .parameters import Place, flattened, parameters_of
from .sweeps import Channels, Chunks, Sweep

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


MOST_COEFFICIENTS, _THINNED_ROWS = 2000, 8192
# With this much of many rows in the sample, its curvature saves whole sweeps.
_LEAST_SHARE = 0.025
# A row costs about as much as this many of a regression.
_COST = 6
Found = TypeVar("Found")


class Information(NamedTuple):
    """In our columns."""

    with_known_states: np.ndarray
    observed: np.ndarray
    switches: np.ndarray
    exposure: np.ndarray
    blurred: float


def made_positive(information: Information, flip: bool) -> np.ndarray:
    """The observed information. Where negative, it is turned over if `flip`, and else is none."""
    complete = information.with_known_states
    # In a state that never has some measurement, the bend downwards can be 1e50 times the one
    # upwards. Such a column is measured by the larger, or its rounding would drown all the others.
    downwards = -information.observed.diagonal()
    complete = complete + np.diag(np.maximum(downwards - complete.diagonal(), 0))
    size = np.sqrt(np.where(complete.diagonal() > 0, complete.diagonal(), 1.0))
    scaled = complete / np.outer(size, size) + 1e-9 * np.eye(len(size))
    root = scipy.linalg.cholesky(scaled, lower=True)
    whiten = functools.partial(scipy.linalg.solve_triangular, root, lower=True)
    shares, axes = np.linalg.eigh(whiten(whiten(information.observed / np.outer(size, size)).T))
    raised = np.maximum(np.abs(shares) if flip else shares, 1e-10) - shares
    axes = size[:, None] * (root @ axes[:, raised > 0])
    return information.observed + (axes * raised[raised > 0]) @ axes.T


class HiddenObjective(Objective):
    """It starts from `first`. `groups` is how many the rows' tags number."""

    tolerance, steps = 1e-7, 15

    def __init__(
        self, coordinates: Coordinates, chunks: Chunks, first: np.ndarray, groups: int = 1
    ) -> None:
        self.coordinates, self.chunks, self.size = coordinates, chunks, coordinates.columns.size
        if self.size > MOST_COEFFICIENTS:
            raise InputError(
                f"A model with hidden states takes up to {MOST_COEFFICIENTS:,} coefficients, and "
                f"this one has {self.size:,}. Use fewer."
            )
        if chunks.dtype is np.float32:
            self.tolerance, self.noise = 5e-7, 1e-6
        self.first, self.groups = first, groups
        self.rows = _COST * int(chunks.total(chunks.rows))
        self._channels = Channels(coordinates.model, coordinates.shift, chunks.dtype)
        self._thinned: Self | None = None
        self._by_member: list[Array | None] = [None]
        self._kept: dict[str, tuple] = {}

    def _remembered(
        self, name: str, coef: np.ndarray, member: int, find: Callable[[], Found]
    ) -> Found:
        """The last result of each kind, since the engine asks for several at one point."""
        key = coef.tobytes(), member
        if self._kept.get(name, (None,))[0] != key:
            self._kept.pop(name, None)
            self._kept[name] = key, find()
        return cast(Found, self._kept[name][1])

    def _sweep(self, coef: np.ndarray, member: int = 0) -> Sweep:
        def sweep() -> Sweep:
            own = self.coordinates.of_channels(coef)
            return Sweep(self._channels, self.chunks, own, self._by_member[member])

        return self._remembered("sweep", coef, member, sweep)

    def log_likelihood(self, coef: Coef) -> Float[np.ndarray, " batch"]:
        return np.array(
            [self._sweep(own, member).log_likelihood for member, own in enumerate(coef)]
        )

    def _slope(self, coef: np.ndarray, member: int) -> np.ndarray:
        """Of the log-likelihood, by the channels' columns."""
        return self._remembered("slope", coef, member, self._sweep(coef, member).gradient)

    def _loss(self, coef: np.ndarray, member: int) -> tuple[float, np.ndarray]:
        value, slope, _ = self.coordinates.barrier(coef)
        value -= self._sweep(coef, member).log_likelihood
        gradient = slope - self.coordinates.gradient(coef, self._slope(coef, member))
        is_sound = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_sound else (np.inf, np.zeros(self.size))

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        values, gradients = zip(*map(self._loss, coef, range(len(coef))), strict=True)
        return np.array(values), np.array(gradients)

    def _information(self, coef: np.ndarray, member: int) -> Information:
        sums, coordinates = self._sweep(coef, member).sums(), self.coordinates
        known = coordinates.curvature(coef, sums.with_known_states, -sums.gradient)
        known = (known + known.T) / 2 + coordinates.barrier(coef)[2]
        observed = np.nan_to_num(
            known - coordinates.curvature(coef, sums.lost, None), posinf=0, neginf=0
        )
        totals = map(coordinates.gathered, (sums.switches, sums.exposure))
        return Information(made_convex(known), observed, *totals, blurred=sums.blurred)

    def information(self, coef: np.ndarray, member: int = 0) -> Information:
        return self._remembered(
            "information", coef, member, lambda: self._information(coef, member)
        )

    def _each_information(self, coef: Coef) -> list[Information]:
        return [self.information(own, member) for member, own in enumerate(coef)]

    def curvature(self, coef: Coef) -> Matrix:
        each = self._each_information(coef)
        return as_matrix(np.array([made_positive(own, flip=True) for own in each]))

    def information_of_design(self, coef: Coef) -> Matrix:
        owner = self.coordinates.columns.intercept
        own = self.information(coef[0]).with_known_states
        return as_matrix((own * np.equal.outer(owner, owner))[None])

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        """Both are expectations over the paths, at `coef`, or else roughly at the start."""
        if coef is None:
            return self.thinned(0, 0).totals(self.start())
        each = self._each_information(coef)
        return np.array([own.switches for own in each]), np.array([own.exposure for own in each])

    def scores(self, coef: Coef) -> np.ndarray:
        own = self.coordinates.gradient(coef[0], self._sweep(coef[0]).scores(self.groups))
        return self.chunks.processes.joined(own)

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        """No switch is seen, so there is none to count."""
        return {}

    def afresh(self) -> Self:
        """A copy that remembers nothing, and so can work in another thread."""
        other = copy.copy(self)
        other._kept, other._thinned = {}, None
        return other

    def weighted(self, weights: np.ndarray) -> Self:
        """A row of weight zero has its measurements hidden, and the chain runs on through it."""
        other = self.afresh()
        other.rows, other._by_member = 0, [send(padded(own)) for own in weights.T]
        return other

    def thinned(self, rows: int, switches: float) -> Self:
        """Always the same sample, which has at least 200 rows for each coefficient."""
        share = max(_COST * max(_THINNED_ROWS, 200 * self.size) / max(self.rows, 1), _LEAST_SHARE)
        if share > 0.4:
            return self
        if self._thinned is None:
            numbers = self.chunks.numbers
            count = int(np.ceil(share * len(numbers)))
            chosen = self.chunks.only([numbers[n * len(numbers) // count] for n in range(count)])
            self._thinned = self.afresh()
            self._thinned.chunks, self._thinned.rows = chosen, 0
        return self._thinned

    def refine(self, coef: Coef) -> bool:
        """A chance of zero has no slope, so the optimiser can rest there though more is better."""
        bend = self.information(coef[0]).observed.diagonal()
        nudged = self.coordinates.off_saddles(coef[0], bend)
        if (nudged == coef[0]).all():
            return False
        self.first, self.rows = nudged, 0
        return True

    def minibatches(self) -> tuple[int, Iterator[Gradient]]:
        """Each chunk forgets the state before it, which the exact gradient then makes up for."""

        def gradient(numbers: list[int], coef: Coef) -> Coef:
            own = self.coordinates.of_channels(coef[0])
            slope = Sweep(self._channels, self.chunks.only(numbers), own, None).gradient()
            return (
                self.coordinates.barrier(coef[0])[1] - self.coordinates.gradient(coef[0], slope)
            )[None]

        numbers = self.chunks.numbers
        run = one_at_a_time(lambda: numbers, len(numbers))
        count = max(self.chunks.processes.share(len(numbers)))
        return count, (functools.partial(gradient, own) for own in run)

    def start(self) -> Coef:
        return np.tile(self.first, (len(self._by_member), 1))

    def can_be_empty(self, coef: Coef) -> np.ndarray:
        return np.zeros(self.size, bool)


class RoughObjective(HiddenObjective):
    """For trying starts on a model without covariates. Its curvature comes with its gradient."""

    def _rough_sums(self, coef: np.ndarray) -> RoughSums:
        return self._remembered("rough", coef, 0, self._sweep(coef).rough_sums)

    def _slope(self, coef: np.ndarray, member: int) -> np.ndarray:
        return np.asarray(self._rough_sums(coef).gradient)

    def rows_by_state(self, coef: np.ndarray) -> dict[str, float]:
        return dict(
            zip(self.coordinates.model.states, self._rough_sums(coef).rows.tolist(), strict=True)
        )

    def curvature(self, coef: Coef) -> Matrix:
        """The root of a chance has from 2 to 4 for each trial, whatever its value."""
        coordinates, sums = self.coordinates, self._rough_sums(coef[0])
        rows, trials = self.rows_by_state(coef[0]), np.zeros(self.size)
        for owner, own in coordinates.columns.of.items():
            if (place := coordinates.places.get(owner)) is not None:
                trials[own] = rows[place.state] if place.variable else sums.tracks
        is_chance = coordinates.is_root | coordinates.is_angle
        matrix = coordinates.curvature(coef[0], np.nan_to_num(sums.products), None)
        matrix = matrix * np.outer(~is_chance, ~is_chance) + np.diag(2 * trials * is_chance + 0.1)
        return (matrix + coordinates.barrier(coef[0])[2])[None]
