"""The objective of a model whose covariates have parameters to estimate."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._devices import Kernel
from .._errors import InputError
from .._model.guard import guarding
from .._model.memory import Bouts, recalled
from .._model.model import Model, Transition
from .._model.trainable import TRAINABLE, vector_of, with_vector
from .._rows.bouts import with_bouts
from .._rows.dataset import Dataset
from .._rows.rows import AbstractRows
from .columns import Columns
from .general import RowObjective, Slopes, Vector, Weighted
from .objective import Coef, Matrix, Objective, as_matrix
from .poisson.regression import regression_of
from .rates import has_covariates

if TYPE_CHECKING:
    from .interface import Likelihood

MOST_PARAMETERS = 100
# The curvature is costly, and a state that is seldom seen would fill a longer one with padding.
_LONGEST_CHUNK = 2048


class _Function(NamedTuple):
    """A likelihood as a function of the centred coefficients, and then the parameters."""

    likelihood: "Likelihood"
    model: Model
    owners: tuple[Transition, ...]
    shift: np.ndarray
    bouts: Bouts | None

    def each(self, coef: Vector, chunk: Weighted) -> Float[Array, " n"]:
        return self.apart(coef[: len(self.shift)], coef[len(self.shift) :], chunk)

    def apart(self, coef: Vector, parameters: Vector, chunk: Weighted) -> Float[Array, " n"]:
        model = Columns(with_vector(self.model, parameters), self.owners, self.shift).with_coef(
            coef
        )
        scene = chunk.rows.scene
        with guarding():
            model = recalled(model, self.bouts, scene.names.states)
            found = self.likelihood.log_likelihood(model, chunk.rows)
            # A parameter must not gain by making the covariate of an awkward row NaN.
            return chunk.times(jnp.where(has_covariates(model, scene), found, -jnp.inf))

    def loss(self, coef: Vector, chunk: Weighted) -> Float[Array, ""]:
        return -self.each(coef, chunk).sum()


def _slopes_backwards(function: _Function, coef: Vector, chunk: Weighted) -> Slopes:
    """Row by row, as a solver of differential equations has no forward derivative."""

    def of_row(row: Weighted) -> Vector:
        return -jax.grad(function.loss)(coef, jax.tree.map(lambda own: own[..., None], row))

    return jax.vmap(of_row, in_axes=-1, out_axes=1)(chunk)


def _add_curvature(
    function: _Function, count: int, total: Array, coef: Vector, chunk: Weighted
) -> Array:
    """In blocks, so that the many coefficients' derivatives never pass through the covariates."""

    def loss(own: Vector, parameters: Vector) -> Array:
        return function.apart(own, parameters, chunk).sum()

    at = coef[:-count], coef[-count:]
    across, corner = jax.jacfwd(jax.grad(loss, (0, 1)), 1)(*at)
    return total - jnp.block([[jax.hessian(loss)(*at), across], [across.T, corner]])


@Kernel
def _add_products(total: Array, slopes: Slopes) -> Array:
    return total + slopes @ slopes.T


class TrainableObjective(RowObjective):
    """Its last columns are the parameters. It starts from `first`."""

    tolerance, steps = 1e-9, 10

    def __init__(
        self, likelihood: "Likelihood", columns: Columns, data: Dataset, first: np.ndarray
    ) -> None:
        self.first, self.count = first, len(vector_of(columns.model))
        if self.count > MOST_PARAMETERS:
            raise InputError(
                f"Trainable covariates may have up to {MOST_PARAMETERS} parameters, and these have "
                f"{self.count:,}. Use jb.Network, or train them with jb.prepare and optax."
            )
        super().__init__(likelihood, columns, data)

    def _prepare(self) -> None:
        likelihood, plain = self.likelihood, self.columns.without_parameters()
        self._cutting, bouts = with_bouts(plain.model, self._cutting, likelihood.add_reads)
        # Their values come with the coefficients, and as floats they would compile anew.
        blank = with_vector(self.model, np.zeros(self.count))
        self._function = _Function(likelihood, blank, plain.owners, plain.shift, bouts)
        self.model = recalled(self.model, bouts, self.data.names.states)

    def _length(self, rows: AbstractRows) -> int:
        return min(super()._length(rows), _LONGEST_CHUNK)

    def _curvature_adder(self) -> Callable[[Array, Vector, Weighted], Array]:
        return self._kernel(_add_curvature, self.count)

    def _slopes(self) -> Callable[[Vector, Weighted], Slopes]:
        if self.likelihood.follows_motion:
            return self._kernel(_slopes_backwards)
        return super()._slopes()

    def information_of_design(self, coef: Coef) -> Matrix:
        """From the rows' slopes. The curvature hides a parameter that a coefficient can replace."""
        slopes = self._slopes()

        def add(total: Array, coef: Vector, chunk: Weighted) -> Array:
            return _add_products(total, slopes(coef, chunk))

        return as_matrix(self._sums(add, np.zeros((self.size, self.size)), coef))

    @functools.cached_property
    def frames(self) -> Objective:
        return regression_of(self.columns.without_parameters(), self.data)

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        """A parameter has no switches of its own, and is never short of time."""
        switches, exposure = self.frames.totals(None if coef is None else coef[:, : -self.count])
        padding = (0, 0), (0, self.count)
        return np.pad(switches, padding), np.pad(exposure, padding, constant_values=1)

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        return super().group_totals(coef[:, : -self.count])

    def start(self) -> Coef:
        return np.tile(self.first, (len(self._by_member), 1))

    def can_be_empty(self, coef: Coef) -> np.ndarray:
        return super().can_be_empty(coef) & (
            np.arange(self.size) < self.columns.of[TRAINABLE].start
        )
