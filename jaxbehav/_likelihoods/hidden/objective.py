"""The objective of a model with hidden states: a sweep forward over the chunks, and one back."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self, TypeVar, cast

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._devices import padded, send
from ..._errors import InputError
from ..._model.model import Transition
from ..objective import Coef, Gradient, Matrix, Objective, as_matrix, made_convex, one_at_a_time
from .coordinates import Coordinates
from .kernels import RoughSums
from .sweeps import Channels, Chunks, Sweep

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
