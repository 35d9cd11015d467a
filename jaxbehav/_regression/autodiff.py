"""The objective of any likelihood that is a sum over rows, by automatic differentiation.

The gradient, the Hessian and the groups' scores are each a loop over chunks that adds to a total on
the device. A model's predictors and rates at some rows are here too, for likelihoods to build on.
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
from .._model.animal import Names, Reads, Scene
from .._model.kernels import kernel_for
from .._model.model import Model, Transition, owner_of, terms_of, with_terms
from .._model.term import Sum, evolve
from .._rows.chunks import Store, in_chunks, joined, sampled, taken
from .._rows.dataset import Dataset
from .._rows.rows import AbstractRows, Cutting, Rows
from .columns import Columns
from .objective import Coef, Gradient, Matrix, Objective, as_matrix, made_convex, one_at_a_time
from .poisson import regression_of

_MOST_COEFFICIENTS = 2000
# The most rows times coefficients in a chunk, which is the size of its rows' gradients.
_GRADIENTS_AT_ONCE = 1 << 20

Vector = Float[Array, " size"]
RowGradients = Float[Array, "size n"]


class RowLikelihood(Protocol):
    """What the regression needs of a likelihood that is a sum over rows."""

    name: ClassVar[str]
    sees_every_switch: ClassVar[bool]
    follows_motion: ClassVar[bool]

    def log_likelihood(self, model: Model, rows: Any) -> Float[Array, " n"]: ...

    def expected_switches(self, model: Model, rows: Rows, target: str) -> Float[Array, " n"]: ...

    def add_reads(self, model: Model, names: Names, reads: Reads) -> None: ...

    def cut(self, model: Model, cutting: Cutting) -> Iterator[Any]: ...

    def chunk_length(self, rows: AbstractRows) -> int: ...

    def needed_of(self, model: Model) -> Model: ...


def has_covariates(model: Model, scene: Scene) -> Bool[Array, " n"]:
    """Mark the rows at which each of the focal animal's covariates has a value, in every term."""
    return ~design.lacks_values(terms_of(model).values(), scene)


def predictors_of(model: Model, rows: Rows) -> dict[int, Float[Array, " n"]]:
    """Return the linear predictor of each way out of the rows' state, by its target's number."""
    predictors = {}
    for source, target in model.transitions:
        if source == rows.source:
            owner, mirror = owner_of(model, (source, target))
            values = design.values_of(model.rates[owner], rows.scene, mirror)
            eta = design.predictor(model.rates[owner], values, len(rows.exposure))
            predictors[rows.scene.names.states.index(target)] = eta.astype(rows.exposure.dtype)
    return predictors


def rates_of(model: Model, rows: Rows) -> Float[Array, "states n"]:
    """Return the rate of switching to each state, as in `rows.switches`. It is 0 if forbidden."""
    rates = [jnp.zeros_like(rows.exposure)] * len(rows.switches)
    for target, eta in predictors_of(model, rows).items():
        rates[target] = design.rate(model.link, eta)
    return jnp.stack(rates)


class Weighted(NamedTuple):
    """A chunk of rows. Padding and dropped rows have weight zero."""

    rows: AbstractRows
    weight: Float[Array, " n"]
    tag: Int[Array, "... n"] | None

    def times(self, values: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """Weight the values. Those of rows that do not count may be NaN."""
        weight = jnp.broadcast_to(self.weight, values.shape)
        return jnp.where(weight > 0, values, 0) * weight


class Expectations(NamedTuple):
    """Each row's expected switches to one state, and their gradient, on the host."""

    tag: Int[np.ndarray, "... n"]
    expected: Float[np.ndarray, " n"]
    jacobian: Float[np.ndarray, "size n"]


class _RowLoss(NamedTuple):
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


def _add_loss(function: _RowLoss, total: Array, coef: Vector, chunk: Weighted) -> Array:
    value, gradient = jax.value_and_grad(function.loss)(coef, chunk)
    return total + jnp.append(gradient, value)


def _add_hessian(function: _RowLoss, total: Array, coef: Vector, chunk: Weighted) -> Array:
    return total + jax.hessian(function.loss)(coef, chunk)


def _row_gradients(function: _RowLoss, coef: Vector, chunk: Weighted) -> RowGradients:
    return jax.jacfwd(function.each)(coef, chunk).T


def _expected(
    function: _RowLoss, target: str, coef: Vector, rows: Rows
) -> tuple[Array, RowGradients]:
    def expected(coef: Vector) -> Array:
        return function.likelihood.expected_switches(function.model_at(coef), rows, target)

    return expected(coef), jax.jacfwd(expected)(coef).T


def _weights(model: Model, rows: AbstractRows, used: int) -> Float[Array, " n"]:
    return 1.0 * ((jnp.arange(len(rows.exposure)) < used) & has_covariates(model, rows.scene))


@Kernel
def _reweighted(weight: Array, factors: Array, index: Array | None = None) -> Array:
    return weight * (factors if index is None else factors[index])


@Kernel
def _add_by_group(
    total: Float[Array, "groups size"], gradients: RowGradients, group: Array
) -> Array:
    return total.at[group].add(gradients.T)


def _without_coefficients(model: Model, owners: Iterable[Transition]) -> Model:
    """Drop the coefficients, so that kernels compile once whether or not the user gave any."""
    parts = {owner: terms_of(model)[owner].parts for owner in owners}
    bare = {
        owner: Sum(tuple(evolve(p, coef=None) for p in term_parts))
        for owner, term_parts in parts.items()
    }
    return with_terms(model, bare)


class RowObjective(Objective):
    """It cuts the dataset's tracks again, in the likelihood's own way, and keeps those rows."""

    def __init__(self, likelihood: RowLikelihood, columns: Columns, data: Dataset) -> None:
        if columns.size > _MOST_COEFFICIENTS:
            raise InputError(
                f'likelihood="{likelihood.name}" takes up to {_MOST_COEFFICIENTS:,} coefficients, '
                f"and this model has {columns.size:,}. Use fewer."
            )
        self.likelihood, self.columns, self.data = likelihood, columns, data
        self.size = columns.size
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
        """Set up the function to differentiate. It is called before the rows are cut."""
        columns = self.columns
        self._function: Any = _RowLoss(self.likelihood, self.model, columns.owners, columns.shift)

    def _blocks(self) -> Iterator[AbstractRows]:
        return self.likelihood.cut(self.columns.model, self._cutting)

    def _length(self, rows: AbstractRows) -> int:
        return min(self.likelihood.chunk_length(rows), _GRADIENTS_AT_ONCE // padded_size(self.size))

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
        """Return a kernel that adds a chunk's gradient, with its loss appended, to a total."""
        return self._kernel(_add_loss)

    def _hessian_adder(self) -> Callable[[Array, Vector, Weighted], Array]:
        return self._kernel(_add_hessian)

    def _row_gradients(self) -> Callable[[Vector, Weighted], RowGradients]:
        """Return a kernel for the gradient of each row's weighted log-likelihood."""
        return self._kernel(_row_gradients)

    def _expected(
        self, target: str
    ) -> Callable[[Vector, AbstractRows], tuple[Array, RowGradients]]:
        return self._kernel(_expected, target)

    def _sums(self, add: Callable, zero: np.ndarray, coef: Coef) -> np.ndarray:
        """Run `total = add(total, coef, chunk)` over the chunks of each member."""
        sums = []
        for member, vector in enumerate(map(send, coef)):
            step = lambda total, chunk, vector=vector: add(total, vector, chunk)  # noqa: E731
            sums.append(accumulated(step, zero, self._chunks_of(member)))
        return self.data.processes.total(np.stack(sums))

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        sums = self._sums(self._loss_adder(), np.zeros(self.size + 1), coef)
        return sums[:, -1], sums[:, :-1]

    def _hessians(self, coef: Coef) -> Float[np.ndarray, "batch size size"]:
        return self._sums(self._hessian_adder(), np.zeros((self.size, self.size)), coef)

    def hessian(self, coef: Coef) -> Matrix:
        return as_matrix(np.stack([made_convex(hessian) for hessian in self._hessians(coef)]))

    @functools.cached_property
    def frames(self) -> Objective:
        """The frame likelihood of the same columns, which counts switches and exposure."""
        return regression_of(self.columns, self.data)

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        return self.frames.totals(coef)

    def scores(self, coef: Coef) -> np.ndarray:
        vector, gradients = send(coef[0]), self._row_gradients()

        def add(total: Array, chunk: Weighted) -> Array:
            return _add_by_group(total, gradients(vector, chunk._replace(tag=None)), chunk.tag)

        zero = np.zeros((padded_size(self.data.groups), self.size))
        return self.data.processes.joined(
            accumulated(add, zero, self._chunks())[: self.data.groups]
        )

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        """Scale those of the frame likelihood, to expect as many switches as there were."""
        return {
            owner: np.stack([seen, expected * seen.sum() / (expected.sum() or 1.0)])
            for owner, (seen, expected) in self.frames.group_totals(coef).items()
        }

    def expectations(self, coef: Coef, target: str) -> Expectations:
        """Return the expected switches row by row, for `check`."""
        vector, expected, parts = send(coef[0]), self._expected(target), []
        for chunk in self._chunks():
            each = Expectations(*jax.device_get((chunk.tag, *expected(vector, chunk.rows))))
            parts.append(taken(each, np.asarray(chunk.weight) > 0))
        return joined(parts)

    def _copy(self) -> Self:
        return copy.copy(self)

    def weighted(self, weights: np.ndarray) -> Self:
        other = self._copy()
        other._by_member = [send(padded(member)) for member in weights.T]
        other.frames = self.frames.weighted(weights)
        return other

    def thinned(self, rows: int, switches: float) -> Self:
        share, random = min(1.0, rows / self.rows), np.random.default_rng(0)
        kept = ((c, np.flatnonzero(random.random(used) < share)) for c, used in self._stored())
        gathered = sampled((chunk, index, np.full(len(index), 1 / share)) for chunk, index in kept)
        other = self._copy()
        other._keep((c._replace(weight=_reweighted(c.weight, w)), used) for c, used, w in gathered)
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
