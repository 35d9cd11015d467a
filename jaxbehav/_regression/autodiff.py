"""The objective of any likelihood, by automatic differentiation of its rows.

A model's rates at some rows, for the likelihoods to build on.
"""

import copy
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._devices import (
    Kernel,
    accumulated,
    padded,
    padded_size,
    room_for_cache,
    send,
    spread,
    upload,
)
from .._errors import InputError
from .._model import design
from .._model.kernels import kernel_for
from .._model.model import Model, Transition, owner_of, terms_of, with_terms
from .._model.scene import Scene
from .._model.term import Sum, evolve
from .._rows.chunks import Store, in_chunks, joined, sampled, taken
from .._rows.dataset import Dataset
from .._rows.rows import AbstractRows, Cutting, Rows
from .columns import Columns
from .objective import Coef, Gradient, Matrix, Objective, as_matrix, made_convex, one_at_a_time
from .poisson import regression_of


class RowLikelihood(Protocol):
    """What the regression needs of a likelihood that is a sum over rows."""

    name: ClassVar[str]
    sees_every_switch: ClassVar[bool]
    follows_motion: ClassVar[bool]

    def log_likelihood(self, model: Model, rows: Any) -> Float[Array, " n"]: ...

    def expected_switches(self, model: Model, rows: Rows, target: str) -> Float[Array, " n"]: ...

    def cut(self, model: Model, cutting: Cutting) -> Iterator[Any]: ...

    def chunk_length(self, rows: AbstractRows) -> int: ...

    def needed_of(self, model: Model) -> Model: ...


def has_covariates(model: Model, scene: Scene) -> Bool[Array, " n"]:
    """Whether each of the animal's own covariates has a value, in every transition."""
    count = scene.present.shape[1]
    values = (design.values_of(term, scene) for term in terms_of(model).values())
    missing = [design.is_missing(own, count) for own in ({}, *values)]
    return ~jnp.stack(missing).any(axis=0)


def predictors_of(model: Model, rows: Rows) -> dict[int, Float[Array, " n"]]:
    """The linear predictor of each way out of the rows' state, by the number of its target."""
    predictors = {}
    for source, target in model.transitions:
        if source == rows.source:
            owner, mirror = owner_of(model, (source, target))
            values = design.values_of(model.rates[owner], rows.scene, mirror)
            eta = design.predictor(model.rates[owner], values, len(rows.exposure))
            predictors[rows.scene.names.states.index(target)] = eta.astype(rows.exposure.dtype)
    return predictors


def rates_of(model: Model, rows: Rows) -> Float[Array, "states n"]:
    """The rate of switching to each state, in the order of `rows.switches`. Zero if forbidden."""
    rates = [jnp.zeros_like(rows.exposure)] * len(rows.switches)
    for target, eta in predictors_of(model, rows).items():
        rates[target] = design.rate(model.link, eta)
    return jnp.stack(rates)


_MOST_COEFFICIENTS = 2000
# Of rows times coefficients, which is the size of a chunk's slopes.
_SLOPES_AT_ONCE = 1 << 20
Vector = Float[Array, " size"]
Slopes = Float[Array, "size n"]


class Weighted(NamedTuple):
    """A chunk of rows. Padding and dropped rows have weight zero."""

    rows: AbstractRows
    weight: Float[Array, " n"]
    tag: Int[Array, "... n"] | None

    def times(self, values: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """The values, weighted. Those of rows that do not count may be NaN."""
        weight = jnp.broadcast_to(self.weight, values.shape)
        return jnp.where(weight > 0, values, 0) * weight


class Expectations(NamedTuple):
    """Of the switches to one state, on the host."""

    tag: Int[np.ndarray, "... n"]
    expected: Float[np.ndarray, " n"]
    slopes: Float[np.ndarray, "size n"]


class _Function(NamedTuple):
    """A likelihood as a function of the centred coefficients of some transitions."""

    likelihood: RowLikelihood
    model: Model
    owners: tuple[Transition, ...]
    shift: np.ndarray

    def model_at(self, coef: Vector) -> Model:
        return Columns(self.model, self.owners, self.shift).with_coef(coef)

    def each(self, coef: Vector, chunk: Weighted) -> Float[Array, " n"]:
        return chunk.times(self.likelihood.log_likelihood(self.model_at(coef), chunk.rows))

    def loss(self, coef: Vector, chunk: Weighted) -> Float[Array, ""]:
        return -self.each(coef, chunk).sum()


def _add_loss(function: _Function, total: Array, coef: Vector, chunk: Weighted) -> Array:
    value, gradient = jax.value_and_grad(function.loss)(coef, chunk)
    return total + jnp.append(gradient, value)


def _add_curvature(function: _Function, total: Array, coef: Vector, chunk: Weighted) -> Array:
    return total + jax.hessian(function.loss)(coef, chunk)


def _slopes(function: _Function, coef: Vector, chunk: Weighted) -> Slopes:
    return jax.jacfwd(function.each)(coef, chunk).T


def _expected(function: _Function, target: str, coef: Vector, rows: Rows) -> tuple[Array, Slopes]:
    def expected(coef: Vector) -> Array:
        return function.likelihood.expected_switches(function.model_at(coef), rows, target)

    return expected(coef), jax.jacfwd(expected)(coef).T


def _weights(model: Model, rows: AbstractRows, used: int) -> Float[Array, " n"]:
    return 1.0 * ((jnp.arange(len(rows.exposure)) < used) & has_covariates(model, rows.scene))


@Kernel
def _reweighted(weight: Array, factors: Array, index: Array | None = None) -> Array:
    return weight * (factors if index is None else factors[index])


@Kernel
def _add_by_group(total: Float[Array, "groups size"], slopes: Slopes, group: Array) -> Array:
    return total.at[group].add(slopes.T)


def _without_coefficients(model: Model, owners: Iterable[Transition]) -> Model:
    """So that kernels compile once, whether or not the user gave any."""
    parts = {owner: terms_of(model)[owner].parts for owner in owners}
    bare = {owner: Sum(tuple(evolve(p, coef=None) for p in own)) for owner, own in parts.items()}
    return with_terms(model, bare)


class RowObjective(Objective):
    """It cuts the dataset's tracks again, in the likelihood's own way, and keeps those rows."""

    def __init__(self, likelihood: RowLikelihood, columns: Columns, data: Dataset) -> None:
        if columns.size > _MOST_COEFFICIENTS:
            raise InputError(
                f'likelihood="{likelihood.name}" takes up to {_MOST_COEFFICIENTS:,} coefficients, '
                f"and this model has {columns.size:,}. Use fewer."
            )
        self.likelihood, self.columns, self.data, self.size = (
            likelihood,
            columns,
            data,
            columns.size,
        )
        self.model = _without_coefficients(
            likelihood.needed_of(columns.model), columns.without_parameters().owners
        )
        if data.dtype is np.float32:
            self.tolerance, self.noise = 1e-7, 1e-6
        self._cutting, self._by_member = data.cutting.again(), [None]
        self._prepare()
        self._keep(self._uploaded(in_chunks(self._blocks(), self._length)))
        self.rows = int(data.processes.total(np.array(sum(self._used))))

    def _prepare(self) -> None:
        """Before the rows are cut."""
        columns = self.columns
        self._function: Any = _Function(self.likelihood, self.model, columns.owners, columns.shift)

    def _blocks(self) -> Iterator[AbstractRows]:
        return self.likelihood.cut(self.columns.model, self._cutting)

    def _length(self, rows: AbstractRows) -> int:
        return min(self.likelihood.chunk_length(rows), _SLOPES_AT_ONCE // padded_size(self.size))

    def _uploaded(
        self, chunks: Iterable[tuple[AbstractRows, int]]
    ) -> Iterator[tuple[Weighted, int]]:
        weights = kernel_for(_weights, self.model)
        for rows, used in chunks:
            exposure = rows.exposure.astype(self.data.dtype)
            rows, tag = upload((evolve(rows, exposure=exposure, tag=None), rows.tag))
            yield Weighted(rows, spread(weights(rows, used)), tag), used

    def _keep(self, chunks: Iterable[tuple[Weighted, int]]) -> None:
        store, counts = Store[Weighted](room_for_cache()), []
        for chunk, used in chunks:
            store.add(chunk)
            counts.append(used)
        self._store, self._used = store, counts

    def _stored(self) -> Iterator[tuple[Weighted, int]]:
        return zip(self._store.chunks(range(len(self._store))), self._used, strict=True)

    def _chunks(self) -> Iterator[Weighted]:
        return (chunk for chunk, _ in self._stored())

    def _chunks_of(self, member: int) -> Iterator[Weighted]:
        factors = self._by_member[member]
        for chunk in self._chunks():
            if factors is not None:
                chunk = chunk._replace(weight=_reweighted(chunk.weight, factors, chunk.tag))
            yield chunk._replace(tag=None)

    def _kernel(self, function: Callable, *fixed: object) -> Callable:
        return kernel_for(function, self._function, *fixed)

    # A subclass may have quicker forms of these four.

    def _loss_adder(self) -> Callable[[Array, Vector, Weighted], Array]:
        """It adds a chunk's gradient, with its loss appended, to a total."""
        return self._kernel(_add_loss)

    def _curvature_adder(self) -> Callable[[Array, Vector, Weighted], Array]:
        return self._kernel(_add_curvature)

    def _slopes(self) -> Callable[[Vector, Weighted], Slopes]:
        """It gives the gradient of each row's weighted log-likelihood."""
        return self._kernel(_slopes)

    def _expected(self, target: str) -> Callable[[Vector, AbstractRows], tuple[Array, Slopes]]:
        return self._kernel(_expected, target)

    def _sums(self, add: Callable, zero: np.ndarray, coef: Coef) -> np.ndarray:
        """For each member, `total = add(total, coef, chunk)` over its chunks."""
        sums = []
        for member, own in enumerate(map(send, coef)):
            step = lambda total, chunk, own=own: add(total, own, chunk)  # noqa: E731
            sums.append(accumulated(step, zero, self._chunks_of(member)))
        return self.data.processes.total(np.stack(sums))

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        sums = self._sums(self._loss_adder(), np.zeros(self.size + 1), coef)
        return sums[:, -1], sums[:, :-1]

    def _curvatures(self, coef: Coef) -> Float[np.ndarray, "batch size size"]:
        return self._sums(self._curvature_adder(), np.zeros((self.size, self.size)), coef)

    def curvature(self, coef: Coef) -> Matrix:
        return as_matrix(np.stack([made_convex(own) for own in self._curvatures(coef)]))

    @functools.cached_property
    def frames(self) -> Objective:
        """The frame likelihood of the same columns, which counts switches and exposure."""
        return regression_of(self.columns, self.data)

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        return self.frames.totals(coef)

    def scores(self, coef: Coef) -> np.ndarray:
        own, slopes = send(coef[0]), self._slopes()

        def add(total: Array, chunk: Weighted) -> Array:
            return _add_by_group(total, slopes(own, chunk._replace(tag=None)), chunk.tag)

        zero = np.zeros((padded_size(self.data.groups), self.size))
        return self.data.processes.joined(
            accumulated(add, zero, self._chunks())[: self.data.groups]
        )

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        """Those of the frame likelihood, scaled to expect as many switches as there were."""
        return {
            owner: np.stack([seen, expected * seen.sum() / (expected.sum() or 1.0)])
            for owner, (seen, expected) in self.frames.group_totals(coef).items()
        }

    def expectations(self, coef: Coef, target: str) -> Expectations:
        """Row by row, for `check`."""
        own, expected, found = send(coef[0]), self._expected(target), []
        for chunk in self._chunks():
            each = Expectations(*jax.device_get((chunk.tag, *expected(own, chunk.rows))))
            found.append(taken(each, np.asarray(chunk.weight) > 0))
        return joined(found)

    def _copy(self) -> Self:
        return copy.copy(self)

    def weighted(self, weights: np.ndarray) -> Self:
        other = self._copy()
        other._by_member = [send(padded(own)) for own in weights.T]
        other.frames = self.frames.weighted(weights)
        return other

    def thinned(self, rows: int, switches: float) -> Self:
        share, random = min(1.0, rows / self.rows), np.random.default_rng(0)
        kept = ((c, np.flatnonzero(random.random(used) < share)) for c, used in self._stored())
        found = sampled((chunk, index, np.full(len(index), 1 / share)) for chunk, index in kept)
        other = self._copy()
        other._keep((c._replace(weight=_reweighted(c.weight, w)), used) for c, used, w in found)
        other.rows, other.frames = 0, self.frames
        return other

    def minibatches(self) -> tuple[int, Iterator[Gradient]]:
        count, add = sum(1 for _ in self._chunks_of(0)), self._loss_adder()

        def gradient(chunks: list[Weighted], coef: Coef) -> Coef:
            step = lambda total, chunk: add(total, coef[0], chunk)  # noqa: E731
            total = accumulated(step, np.zeros(self.size + 1), chunks)
            return self.data.processes.total(count * total[None, :-1])

        run = one_at_a_time(lambda: self._chunks_of(0), count)
        return max(self.data.processes.share(count)), (functools.partial(gradient, c) for c in run)

    def can_be_empty(self, coef: Coef) -> np.ndarray:
        """A switch that was never seen may still have happened, if switches can be missed."""
        return np.full(self.size, self.likelihood.sees_every_switch)

    def notes(self) -> list[str]:
        return self._cutting.notes
