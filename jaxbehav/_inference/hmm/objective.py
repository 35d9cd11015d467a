"""The loss of a hidden Markov model, with its gradient and Hessian, for the optimiser."""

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
from ..._regression.objective import (
    Coef,
    Gradient,
    Matrix,
    Objective,
    as_matrix,
    made_convex,
    one_at_a_time,
)
from .coordinates import Coordinates
from .derivatives import RoughSums
from .sweeps import Channels, Chunks, ForwardSweep

MOST_COEFFICIENTS, _THINNED_ROWS = 2000, 8192
# With this much of many rows in the sample, its Hessian saves whole sweeps.
_LEAST_SHARE = 0.025
# A row costs about as much as this many of a regression.
_COST = 6
# Levenberg's damping. Rounding would else send a parameter that no row informs anywhere at all,
# and now and then onto a single value.
_DAMPING = 1e-12
Result = TypeVar("Result")


class Information(NamedTuple):
    """The complete and the observed information, and the totals, by the optimised columns."""

    complete: np.ndarray
    observed: np.ndarray
    switches: np.ndarray
    exposure: np.ndarray
    saturated: float


def made_positive(information: Information, flip: bool) -> np.ndarray:
    """Return the observed information, with each negative eigenvalue flipped, or else made 0."""
    complete = information.complete
    # In a state that never has some measurement, the observed information can be -1e50 times the
    # complete one. Such a column is scaled by the larger, or its rounding would drown the others.
    downwards = -information.observed.diagonal()
    complete = complete + np.diag(np.maximum(downwards - complete.diagonal(), 0))
    size = np.sqrt(np.where(complete.diagonal() > 0, complete.diagonal(), 1.0))
    scaled = complete / np.outer(size, size) + 1e-9 * np.eye(len(size))
    cholesky = scipy.linalg.cholesky(scaled, lower=True)
    whiten = functools.partial(scipy.linalg.solve_triangular, cholesky, lower=True)
    shares, axes = np.linalg.eigh(whiten(whiten(information.observed / np.outer(size, size)).T))
    raised = np.maximum(np.abs(shares) if flip else shares, 1e-10) - shares
    axes = size[:, None] * (cholesky @ axes[:, raised > 0])
    return information.observed + (axes * raised[raised > 0]) @ axes.T


class HiddenObjective(Objective):
    """Minus the log-likelihood, which starts from `first`. The tags number `groups` groups."""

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
        self.first, self.groups, self.held = first, groups, coordinates.held
        self.rows = _COST * int(chunks.total(chunks.rows))
        self._channels = Channels(coordinates.model, coordinates.shift, chunks.dtype)
        self._thinned: Self | None = None
        self._by_member: list[Array | None] = [None]
        self._kept: dict[str, tuple] = {}

    def _remembered(
        self, name: str, coef: np.ndarray, member: int, find: Callable[[], Result]
    ) -> Result:
        """Keep the last result of each kind, since the optimiser asks for several at one point."""
        key = coef.tobytes(), member
        if self._kept.get(name, (None,))[0] != key:
            self._kept.pop(name, None)
            self._kept[name] = key, find()
        return cast(Result, self._kept[name][1])

    def _sweep(self, coef: np.ndarray, member: int = 0) -> ForwardSweep:
        def sweep() -> ForwardSweep:
            of_channels = self.coordinates.of_channels(coef)
            return ForwardSweep(self._channels, self.chunks, of_channels, self._by_member[member])

        return self._remembered("sweep", coef, member, sweep)

    def log_likelihood(self, coef: Coef) -> Float[np.ndarray, " batch"]:
        return np.array(
            [self._sweep(point, member).log_likelihood for member, point in enumerate(coef)]
        )

    def _score(self, coef: np.ndarray, member: int) -> np.ndarray:
        """Differentiate the log-likelihood by the channels' columns."""
        return self._remembered("score", coef, member, self._sweep(coef, member).gradient)

    def _loss(self, coef: np.ndarray, member: int) -> tuple[float, np.ndarray]:
        value, of_barrier, _ = self.coordinates.barrier(coef)
        value -= self._sweep(coef, member).log_likelihood
        gradient = of_barrier - self.coordinates.gradient(coef, self._score(coef, member))
        is_sound = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_sound else (np.inf, np.zeros(self.size))

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        values, gradients = zip(*map(self._loss, coef, range(len(coef))), strict=True)
        return np.array(values), np.array(gradients)

    def _information(self, coef: np.ndarray, member: int) -> Information:
        sums, coordinates = self._sweep(coef, member).sums(), self.coordinates
        complete = coordinates.hessian(coef, sums.complete, -sums.gradient)
        complete = (complete + complete.T) / 2 + coordinates.barrier(coef)[2]
        observed = np.nan_to_num(
            complete - coordinates.hessian(coef, sums.missing, None), posinf=0, neginf=0
        )
        totals = map(coordinates.gathered, (sums.switches, sums.exposure))
        return Information(made_convex(complete), observed, *totals, saturated=sums.saturated)

    def information(self, coef: np.ndarray, member: int = 0) -> Information:
        return self._remembered(
            "information", coef, member, lambda: self._information(coef, member)
        )

    def _each_information(self, coef: Coef) -> list[Information]:
        return [self.information(point, member) for member, point in enumerate(coef)]

    def hessian(self, coef: Coef) -> Matrix:
        each = [made_positive(one, flip=True) for one in self._each_information(coef)]
        is_intercept = self.coordinates.columns.intercept == np.arange(self.size)
        return as_matrix(np.array(each) + np.diag(_DAMPING * is_intercept))

    def information_of_design(self, coef: Coef) -> Matrix:
        owner = self.coordinates.columns.intercept
        complete = self.information(coef[0]).complete
        return as_matrix((complete * np.equal.outer(owner, owner))[None])

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        """Both are expectations over the paths, at `coef`, or else roughly at the start."""
        if coef is None:
            return self.thinned(0, 0).totals(self.start())
        each = self._each_information(coef)
        return np.array([one.switches for one in each]), np.array([one.exposure for one in each])

    def scores(self, coef: Coef) -> np.ndarray:
        scores = self.coordinates.gradient(coef[0], self._sweep(coef[0]).scores(self.groups))
        return self.chunks.processes.joined(scores)

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        """No switch is seen, so there is none to count."""
        return {}

    def afresh(self) -> Self:
        """Make a copy that remembers nothing, and so can work in another thread."""
        other = copy.copy(self)
        other._kept, other._thinned = {}, None
        return other

    def weighted(self, weights: np.ndarray) -> Self:
        """A row of weight zero has its measurements hidden, and the chain runs on through it."""
        other = self.afresh()
        other.rows, other._by_member = 0, [send(padded(by_group)) for by_group in weights.T]
        return other

    def thinned(self, rows: int, switches: float) -> Self:
        """It is always the same sample, which has at least 200 rows for each coefficient."""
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
        """A probability of zero has no gradient, so the optimiser can rest there at a saddle."""
        second = self.information(coef[0]).observed.diagonal()
        nudged = self.coordinates.off_saddles(coef[0], second)
        if (nudged == coef[0]).all():
            return False
        self.first, self.rows = nudged, 0
        return True

    def minibatches(self) -> tuple[int, Iterator[Gradient]]:
        """Each chunk forgets the state before it, which the exact gradient then makes up for."""

        def gradient(numbers: list[int], coef: Coef) -> Coef:
            coordinates, point = self.coordinates, coef[0]
            chunks = self.chunks.only(numbers)
            score = ForwardSweep(
                self._channels, chunks, coordinates.of_channels(point), None
            ).gradient()
            return (coordinates.barrier(point)[1] - coordinates.gradient(point, score))[None]

        numbers = self.chunks.numbers
        run = one_at_a_time(lambda: numbers, len(numbers))
        count = max(self.chunks.processes.share(len(numbers)))
        return count, (functools.partial(gradient, batch) for batch in run)

    def start(self) -> Coef:
        return np.tile(self.first, (len(self._by_member), 1))

    def can_be_empty(self, coef: Coef) -> np.ndarray:
        return np.zeros(self.size, bool)


class RoughObjective(HiddenObjective):
    """A quicker loss for trying starts. Its Hessian is the outer product of the rows' scores."""

    def _rough_sums(self, coef: np.ndarray) -> RoughSums:
        return self._remembered("rough", coef, 0, self._sweep(coef).rough_sums)

    def _score(self, coef: np.ndarray, member: int) -> np.ndarray:
        return np.asarray(self._rough_sums(coef).gradient)

    def rows_by_state(self, coef: np.ndarray) -> dict[str, float]:
        return dict(
            zip(self.coordinates.model.states, self._rough_sums(coef).rows.tolist(), strict=True)
        )

    def hessian(self, coef: Coef) -> Matrix:
        """The root of a probability has an information of 2 to 4 for each trial, at any value."""
        coordinates, sums = self.coordinates, self._rough_sums(coef[0])
        rows, trials = self.rows_by_state(coef[0]), np.zeros(self.size)
        for owner, span in coordinates.columns.of.items():
            if (place := coordinates.places.get(owner)) is not None:
                trials[span] = rows[place.state] if place.variable else sums.tracks
        is_probability = coordinates.is_root | coordinates.is_angle
        matrix = coordinates.hessian(coef[0], np.nan_to_num(sums.products), None)
        matrix = matrix * np.outer(~is_probability, ~is_probability) + np.diag(
            2 * trials * is_probability + 0.1
        )
        return (matrix + coordinates.barrier(coef[0])[2])[None]
