"""Estimate the parameters of trainable covariates, along with the coefficients.

The parameters are the last columns of a `TrainableObjective`, which differentiates the rows through
the covariates, so `estimate` serves unchanged. Their intervals come from the profile likelihood.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float

from .._devices import Kernel
from .._errors import InputError, listing
from .._model.interpreters import guarding
from .._model.memory import BoutHistory, recalled
from .._model.model import Model, Transition, terms_of
from .._model.trainable import (
    TRAINABLE,
    TrainableParameter,
    parameters_in,
    trainable_in,
    vector_of,
    whole_numbers,
    with_floats,
    with_vector,
)
from .._regression.autodiff import (
    RowGradients,
    RowLikelihood,
    RowObjective,
    Vector,
    Weighted,
    has_covariates,
)
from .._regression.columns import Columns
from .._regression.estimate import Settings, estimate
from .._regression.objective import Coef, Matrix, Objective, as_matrix
from .._regression.optimizer import Minimized
from .._regression.poisson import regression_of
from .._regression.posterior import Posterior, covariance, uncertainty
from .._regression.profile_likelihood import FixedPenaltyObjective, profile_interval
from .._rows.dataset import Dataset
from .._rows.memory_bouts import with_bouts
from .._rows.rows import AbstractRows
from .likelihood import Likelihood

_MOST_PARAMETERS = 100
# The Hessian is costly, and a state that is seldom seen would fill a longer one with padding.
_LONGEST_CHUNK = 2048

# Below this ratio of an effect to its error, the shape of the effect is mostly chance.
_CLEAR = 4.0
# A profile that reaches this many times as far as the Wald interval is far from a parabola.
_SKEWED = 2.0
_MOST_PROFILED = 10
# Only rounding ends a profile that is this far out, in the logarithm of a timescale.
_BOUNDLESS = 25.0


class _TrainableLoss(NamedTuple):
    """A likelihood as a function of the centred coefficients, and then the parameters."""

    likelihood: RowLikelihood
    model: Model
    owners: tuple[Transition, ...]
    shift: np.ndarray
    bouts: BoutHistory | None

    def each(self, coef: Vector, chunk: Weighted) -> Float[Array, " n"]:
        return self.apart(coef[: len(self.shift)], coef[len(self.shift) :], chunk)

    def apart(self, coef: Vector, parameters: Vector, chunk: Weighted) -> Float[Array, " n"]:
        columns = Columns(with_vector(self.model, parameters), self.owners, self.shift)
        model, scene = columns.with_coef(coef), chunk.rows.scene
        with guarding():
            model = recalled(model, self.bouts, scene.names.states)
            each = self.likelihood.log_likelihood(model, chunk.rows)
            # A parameter must not gain by making the covariate of an awkward row NaN.
            return chunk.times(jnp.where(has_covariates(model, scene), each, -jnp.inf))

    def loss(self, coef: Vector, chunk: Weighted) -> Float[Array, ""]:
        return -self.each(coef, chunk).sum()


def _row_gradients_backwards(
    function: _TrainableLoss, coef: Vector, chunk: Weighted
) -> RowGradients:
    """Differentiate row by row, as a solver of differential equations has no forward mode."""

    def of_row(row: Weighted) -> Vector:
        return -jax.grad(function.loss)(coef, jax.tree.map(lambda array: array[..., None], row))

    return jax.vmap(of_row, in_axes=-1, out_axes=1)(chunk)


def _add_hessian(
    function: _TrainableLoss, count: int, total: Array, coef: Vector, chunk: Weighted
) -> Array:
    """Work in blocks, so that the coefficients' derivatives never pass through the covariates."""

    def loss(coefficients: Vector, parameters: Vector) -> Array:
        return function.apart(coefficients, parameters, chunk).sum()

    at = coef[:-count], coef[-count:]
    across, corner = jax.jacfwd(jax.grad(loss, (0, 1)), 1)(*at)
    return total - jnp.block([[jax.hessian(loss)(*at), across], [across.T, corner]])


@Kernel
def _add_products(total: Array, gradients: RowGradients) -> Array:
    return total + gradients @ gradients.T


class TrainableObjective(RowObjective):
    """Its last columns are the parameters. It starts from `first`."""

    tolerance, steps = 1e-9, 10

    def __init__(
        self, likelihood: Likelihood, columns: Columns, data: Dataset, first: np.ndarray
    ) -> None:
        self.first, self.count = first, len(vector_of(columns.model))
        if self.count > _MOST_PARAMETERS:
            raise InputError(
                f"Trainable covariates may have up to {_MOST_PARAMETERS} parameters, and these "
                f"have {self.count:,}. Use jb.Network, or train them with jb.prepare and optax."
            )
        super().__init__(likelihood, columns, data)

    def _prepare(self) -> None:
        likelihood, plain = self.likelihood, self.columns.without_parameters()
        self._cutting, bouts = with_bouts(plain.model, self._cutting, likelihood.add_reads)
        # Their values come with the coefficients, and as floats they would compile anew.
        blank = with_vector(self.model, np.zeros(self.count))
        self._function = _TrainableLoss(likelihood, blank, plain.owners, plain.shift, bouts)
        self.model = recalled(self.model, bouts, self.data.names.states)

    def _length(self, rows: AbstractRows) -> int:
        return min(super()._length(rows), _LONGEST_CHUNK)

    def _hessian_adder(self) -> Callable[[Array, Vector, Weighted], Array]:
        return self._kernel(_add_hessian, self.count)

    def _row_gradients(self) -> Callable[[Vector, Weighted], RowGradients]:
        if self.likelihood.follows_motion:
            return self._kernel(_row_gradients_backwards)
        return super()._row_gradients()

    def information_of_design(self, coef: Coef) -> Matrix:
        """Sum the outer products of the rows' gradients.

        The Hessian would hide a parameter that a coefficient can replace.
        """
        gradients = self._row_gradients()

        def add(total: Array, coef: Vector, chunk: Weighted) -> Array:
            return _add_products(total, gradients(coef, chunk))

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
        is_coefficient = np.arange(self.size) < self.columns.of[TRAINABLE].start
        return super().can_be_empty(coef) & is_coefficient


def parts_to_estimate(likelihood: Likelihood, model: Model) -> list[tuple[Transition, ...]]:
    """A covariate's parameters tie all the transitions together."""
    if trainable_in(model.rates):
        return [(*terms_of(model), TRAINABLE)]
    return likelihood.independent_parts(model)


def objective_for(
    likelihood: Likelihood, columns: Columns, data: Dataset, is_penalized: bool
) -> Objective:
    """Parameters start at their given values, and coefficients at the best for those."""
    if TRAINABLE not in columns.owners:
        return likelihood.objective(columns, data, is_penalized)
    plain = columns.without_parameters()
    # A term that has shrunk away would give its parameters no gradient.
    first = estimate(plain, likelihood.objective(plain, data, True), Settings(select=False))
    return TrainableObjective(
        likelihood, columns, data, np.r_[first.coef, vector_of(columns.model)]
    )


def with_given_signs(objective: Minimized, coef: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the parameters, with the given sign for one whose sign does not matter."""
    first, loss = len(coef) - len(given), objective.loss(coef[None])[0][0]
    for column in first + np.flatnonzero(coef[first:] * given < 0):
        turned = np.where(np.arange(len(coef)) == column, -coef, coef)
        if abs(objective.loss(turned[None])[0][0] - loss) < 1e-6:
            coef = turned
    return coef[first:]


class ParameterReport(NamedTuple):
    """The rows of the trainable parameters in `Fit.parameters`, and the notes on them."""

    rows: list[tuple]
    notes: list[str]


def _effect_z(columns: Columns, posterior: Posterior, coef: np.ndarray, covariate: str) -> float:
    """Return a rough Wald z for all the covariate's terms, as if its parameters were known."""
    posterior = posterior.given_the_rest(columns.size)
    reads_it = columns.spread([covariate in trainable_in(slot.part) for slot in columns.slots])
    tested = np.flatnonzero(reads_it & posterior.free)
    clustered = covariance([(posterior, sparse.csr_array(np.eye(columns.size)[tested]))])
    # Few clusters cannot tell the covariance of many coefficients.
    plain = posterior.factor.whiten(np.eye(columns.size)[tested])
    statistic = coef[tested] @ np.linalg.lstsq(plain @ plain.T, coef[tested])[0]
    statistic /= max(np.trace(clustered) / max((plain**2).sum(), 1e-300), 1)
    return float(np.sqrt(max(statistic - posterior.dof[tested].sum() + 1, 0)))


def _notes_on_covariates(columns: Columns, posterior: Posterior, coef: np.ndarray) -> list[str]:
    notes = []
    for name, covariate in trainable_in(columns.model.rates).items():
        if whole := whole_numbers(with_floats(covariate.fn)):
            notes.append(f"In {name!r}, {listing(whole)} is a whole number, and was not estimated.")
        if _effect_z(columns, posterior, coef, name) < _CLEAR:
            notes.append(
                f"The effect of {name!r} is too weak to tell its parameters. They were free to "
                "match chance, so an interval or a p-value is no evidence of that effect. Judge it "
                "on held-out time."
            )
    return notes


def _notes_on_interval(name: str, value: float, ends: np.ndarray, margin: float) -> list[str]:
    if np.isnan(margin):
        return [
            f"The data cannot tell {name!r}, so it stays as it was given. It has no slope, as in a "
            "threshold, or a coefficient does the same job."
        ]
    if np.abs(ends - value).max() < _SKEWED * margin:
        return []
    return [
        f"The data leave {name!r} loose. Its own interval allows for that, but those of the "
        "coefficients are rough."
    ]


def _row(parameter: TrainableParameter, value: float, error: float, ends: np.ndarray) -> tuple:
    if parameter.is_logarithm:
        ends = np.where(np.abs(ends - value) > _BOUNDLESS, np.copysign(np.inf, ends - value), ends)
        value, error, ends = np.exp(value), np.exp(value) * error, np.exp(ends)
    return None, parameter.name, value, error, *ends


def parameter_report(
    columns: Columns, held: FixedPenaltyObjective, posterior: Posterior
) -> ParameterReport:
    """The posterior has these columns, and then one for each parameter."""
    parameters, size = parameters_in(columns.model), len(posterior.free)
    wald = uncertainty([(posterior, sparse.csr_array(np.eye(size)[columns.size :]))])
    findings = ParameterReport([], _notes_on_covariates(columns, posterior, held.center))
    each = zip(parameters, range(columns.size, size), wald.error, wald.margin, strict=True)
    for parameter, column, error, margin in each:
        value = held.center[column]
        error, margin = (error, margin) if posterior.free[column] else (np.nan, np.nan)
        ends = value + margin * np.array([-1, 1])
        if np.isfinite(margin) and len(parameters) <= _MOST_PROFILED:
            ends = profile_interval(held, posterior, column, margin)
        findings.rows.append(_row(parameter, value, error, ends))
        if posterior.uncalibrated is None or not posterior.free[column]:
            findings.notes.extend(_notes_on_interval(parameter.name, value, ends, margin))
    return findings
