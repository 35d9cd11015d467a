"""The objective of a model with hidden states: a sweep forward over the chunks, and one back."""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from ..._devices import padded, padded_size, room_for_cache, room_for_data, send, upload
from ..._errors import InputError
from ..._model.kernels import kernel_for
from ..._model.model import Model, Transition, terms_of
from ..._model.term import evolve
from ..._processes import Processes
from ..._rows.chunks import Filled
from ..._rows.store import Store
from ..general import without_coefficients
from ..objective import Coef, Gradient, Matrix, Objective, as_matrix, made_convex, one_at_a_time
from . import kernels
from .coordinates import Coordinates
from .kernels import RoughSums, Sums
from .rows import first_belief, usable
from .series import Series
from .terms import flattened, parameters_of, with_parameters

MOST_COEFFICIENTS, _THINNED_ROWS = 2000, 12_000
_CHUNKS_IN_FLIGHT, _COST = 8, 6


def _without_values(model: Model) -> Model:
    """So that the kernels compile once, whatever the user gave."""
    model = evolve(model, motion={}, on_entry={}, arena=None, time_unit=None, _interval=None)
    blank = with_parameters(model, dict.fromkeys(parameters_of(model)))
    return without_coefficients(blank, terms_of(model))


def _as_usable(model: Model, dtype: type, series: Series) -> tuple[Series, Array]:
    """Also what was lost: the time, and the number of each measurement."""
    kept = usable(model, series)
    lost = [
        (jnp.isnan(kept.values[v]) & ~jnp.isnan(series.values[v])).sum() for v in model._measured
    ]
    lost = jnp.stack([(series.exposure - kept.exposure).sum(), *lost])
    values = {name: own.astype(dtype) for name, own in kept.values.items()}
    return evolve(kept, exposure=kept.exposure.astype(dtype), values=values), lost


class Chunks:
    """The rows on the device, in order. Those that lack a covariate of some rival are masked."""

    def __init__(
        self,
        chunks: Iterable[Filled[Series]],
        rivals: Sequence[Model],
        dtype: type,
        processes: Processes,
    ) -> None:
        self.store, self.processes, self.dtype = Store[Series](room_for_data()), processes, dtype
        self.lost = np.zeros(1 + len(rivals[0]._measured))
        masks = [kernel_for(_as_usable, rival, dtype) for rival in rivals]
        self.rows, self._numbers, self.weight = 0, [], 1.0
        for series, used in chunks:
            series, self.rows = upload(series), self.rows + used
            for mask in masks:
                series, lost = mask(series)
                self.lost += np.asarray(lost)
            self._numbers.append(self.store.add(series))
        self.lost = processes.total(self.lost)

    def __len__(self) -> int:
        return len(self._numbers)

    def forwards(self) -> Iterator[Series]:
        return self.store.chunks(self._numbers)

    def backwards(self) -> Iterator[Series]:
        return (next(self.store.chunks([number])) for number in reversed(self._numbers))

    def some(self, share: float) -> "Chunks":
        """Evenly spaced, each with the `weight` of those that it stands for."""
        other, count = copy.copy(self), int(np.ceil(share * len(self)))
        other._numbers = [self._numbers[n * len(self) // count] for n in range(count)]
        other.weight = len(self) / count if count else 1.0
        return other

    def total(self, own: np.ndarray) -> np.ndarray:
        return self.processes.total(self.weight * np.asarray(own))


def _weights(factors: Array, tag: Array) -> Array:
    return factors[tag]


class _Swept(NamedTuple):
    """After the forward sweep. For each chunk, the beliefs at its rows, or else at its first."""

    coef: Array
    log_likelihood: float
    last: Array
    beliefs: list[Array]


class Information(NamedTuple):
    """In our columns."""

    with_known_states: np.ndarray
    observed: np.ndarray
    switches: np.ndarray
    exposure: np.ndarray


def made_positive(information: Information, flip: bool) -> np.ndarray:
    """The observed information, where it is negative turned over if `flip`, and else taken as none."""
    complete = information.with_known_states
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

    tolerance = 1e-9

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
            self.tolerance, self.noise = 1e-7, 1e-6
        self.first, self.groups = first, groups
        # A row costs about as much as this many of a regression.
        self.rows = _COST * int(chunks.processes.total(np.array(chunks.rows)))
        like = _without_values(coordinates.model)
        self._channels = coordinates.channels(_without_values(flattened(coordinates.model)), like)
        self._kernel = functools.cache(lambda function: kernel_for(function, self._channels))
        self._thinned: Self | None = None
        self._by_member: list[Array | None] = [None]
        self._kept: dict[str, tuple] = {}
        self._ones = functools.cache(lambda count: upload(np.ones(count)))

    def _with_weight(self, series: Series, member: int) -> tuple[Series, Array]:
        factors = self._by_member[member]
        weight = (
            self._ones(len(series.fate))
            if factors is None
            else kernel_for(_weights)(factors, series.tag)
        )
        return evolve(series, tag=None), weight

    def _remembered(self, name: str, key: tuple, find: Callable) -> object:
        """The last result of each kind, since the engine asks for several at one point."""
        if self._kept.get(name, (None,))[0] != key:
            self._kept.pop(name, None)
            self._kept[name] = key, find()
        return self._kept[name][1]

    def _sweep(self, coef: np.ndarray, member: int, chunks: Iterable[Series]) -> _Swept:
        own, predict = send(self.coordinates.of_channels(coef)), self._kernel(kernels.predict)
        so_far, beliefs, room = None, [], room_for_cache() / 2
        for number, series in enumerate(chunks, 1):
            first = so_far or (self._first_belief(series), np.zeros(()))
            so_far, predicted = predict(own, first, *self._with_weight(series, member))
            room -= predicted.nbytes
            beliefs.append(predicted if room > 0 else first[0])
            if number % _CHUNKS_IN_FLIGHT == 0:
                jax.block_until_ready(so_far)
        last, total = so_far or (None, 0.0)
        return _Swept(own, float(total), last, beliefs)  # pyright: ignore

    def _first_belief(self, series: Series) -> Array:
        return self._remembered("first", (), lambda: first_belief(series).astype(self.chunks.dtype))  # pyright: ignore

    def _swept(self, coef: np.ndarray, member: int) -> _Swept:
        sweep = lambda: self._sweep(coef, member, self.chunks.forwards())  # noqa: E731
        return self._remembered("swept", (coef.tobytes(), member), sweep)  # pyright: ignore

    def _back(
        self, add: Callable, so_far: tuple, swept: _Swept, member: int, chunks: Iterable[Series]
    ) -> object:
        pairs = zip(chunks, reversed(swept.beliefs), strict=True)
        for number, (tagged, belief) in enumerate(pairs, 1):
            series, weight = self._with_weight(tagged, member)
            if belief.ndim == 2:
                first = belief, np.zeros(())
                belief = self._kernel(kernels.predict)(swept.coef, first, series, weight)[1]
            series = tagged if add is kernels.add_scores else series
            so_far = self._kernel(add)(swept.coef, so_far, series, weight, belief)
            if number % _CHUNKS_IN_FLIGHT == 0:
                jax.block_until_ready(so_far)
        return jax.tree.map(np.asarray, so_far[1])

    def _gradient(self, swept: _Swept, member: int, chunks: Iterable[Series]) -> np.ndarray:
        zero = np.zeros(len(swept.coef))
        if not np.isfinite(swept.log_likelihood):
            return zero
        return self._back(kernels.add_gradient, (swept.last, zero), swept, member, chunks)  # pyright: ignore

    def log_likelihood(self, coef: Coef) -> Float[np.ndarray, " batch"]:
        own = [self._swept(own, member).log_likelihood for member, own in enumerate(coef)]
        return self.chunks.total(np.array(own))

    def _slope(self, coef: np.ndarray, member: int) -> np.ndarray:
        """Of the log-likelihood, by the channels' columns."""
        swept = self._swept(coef, member)
        return self.chunks.total(self._gradient(swept, member, self.chunks.backwards()))

    def _loss(self, coef: np.ndarray, member: int) -> tuple[float, np.ndarray]:
        value, slope, _ = self.coordinates.barrier(coef)
        value -= float(self.chunks.total(np.array(self._swept(coef, member).log_likelihood)))
        gradient = slope - self.coordinates.gradient(coef, self._slope(coef, member))
        is_sound = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient) if is_sound else (np.inf, np.zeros(self.size))

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        values, gradients = zip(*map(self._loss, coef, range(len(coef))), strict=True)
        return np.array(values), np.array(gradients)

    def _sums(self, coef: np.ndarray, member: int) -> Sums:
        swept = self._swept(coef, member)
        vector, matrix = np.zeros(len(swept.coef)), np.zeros((len(swept.coef),) * 2)
        sums = Sums(vector, matrix, matrix, vector, vector)
        if swept.beliefs:
            carried = swept.last, np.zeros((len(vector), *swept.last.shape), self.chunks.dtype)
            add, chunks = kernels.add_curvature, self.chunks.backwards()
            sums = self._back(add, (carried, sums), swept, member, chunks)
        return Sums(*(np.nan_to_num(self.chunks.total(own), posinf=0, neginf=0) for own in sums))  # pyright: ignore

    def _information(self, coef: np.ndarray, member: int) -> Information:
        sums, coordinates = self._sums(coef, member), self.coordinates
        complete = coordinates.curvature(coef, sums.with_known_states, -sums.gradient)  # pyright: ignore
        complete = (complete + complete.T) / 2 + coordinates.barrier(coef)[2]
        lost = coordinates.curvature(coef, sums.half_of_lost + sums.half_of_lost.T, None)  # pyright: ignore
        totals = (coordinates.gathered(np.asarray(own)) for own in (sums.switches, sums.exposure))
        return Information(made_convex(complete.copy()), complete - lost, *totals)

    def information(self, coef: np.ndarray, member: int = 0) -> Information:
        find = lambda: self._information(coef, member)  # noqa: E731
        return self._remembered("information", (coef.tobytes(), member), find)  # pyright: ignore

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
        swept = self._swept(coef[0], 0)
        so_far = swept.last, np.zeros((padded_size(self.groups), len(swept.coef)))
        total = self._back(kernels.add_scores, so_far, swept, 0, self.chunks.backwards())
        own = self.coordinates.gradient(coef[0], total[: self.groups])  # pyright: ignore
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
        share = _COST * max(_THINNED_ROWS, 200 * self.size) / max(self.rows, 1)
        if share > 0.4:
            return self
        if self._thinned is None:
            self._thinned = self.afresh()
            self._thinned.chunks, self._thinned.rows = self.chunks.some(share), 0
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

        def gradient(chunks: list[Series], coef: Coef) -> Coef:
            own = self._gradient(self._sweep(coef[0], 0, chunks), 0, chunks)
            total = self.chunks.total(len(self.chunks) * own)
            return (
                self.coordinates.barrier(coef[0])[1] - self.coordinates.gradient(coef[0], total)
            )[None]

        run = one_at_a_time(self.chunks.forwards, len(self.chunks))
        count = max(self.chunks.processes.share(len(self.chunks)))
        return count, (functools.partial(gradient, chunks) for chunks in run)

    def start(self) -> Coef:
        return np.tile(self.first, (len(self._by_member), 1))

    def can_be_empty(self, coef: Coef) -> np.ndarray:
        return np.zeros(self.size, bool)


class RoughObjective(HiddenObjective):
    """For trying starts on a model without covariates. Its curvature comes with its gradient."""

    def _rough_sums(self, coef: np.ndarray) -> RoughSums:
        def find() -> RoughSums:
            swept, states = self._swept(coef, 0), len(self.coordinates.model.states)
            size = len(swept.coef)
            sums = RoughSums(*map(np.zeros, (size, (size, size), states, ())))  # pyright: ignore
            if np.isfinite(swept.log_likelihood):
                add, chunks = kernels.add_rough_sums, self.chunks.backwards()
                sums = self._back(add, (swept.last, sums), swept, 0, chunks)
            return RoughSums(*map(self.chunks.total, sums))  # pyright: ignore

        return self._remembered("rough", (coef.tobytes(),), find)  # pyright: ignore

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
