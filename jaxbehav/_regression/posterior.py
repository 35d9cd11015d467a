"""The uncertainty of fitted coefficients, by Laplace's approximation to their posterior.

The covariance is the inverse of the precision A, which is the information plus the penalty S. With
clusters it is the sandwich A⁻¹ (M + S) A⁻¹, where M is the empirical covariance of the clusters'
scores (Liang and Zeger 1986). The variances of random terms are estimates too, so intervals use
Student's t with Satterthwaite's degrees of freedom.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.linalg
import scipy.sparse as sparse

from .._model.model import Transition
from .._model.trainable import TRAINABLE
from .cholesky import Cholesky, factorize
from .objective import DENSE_UP_TO

_ROWS_AT_ONCE, _MOST_PROFILED = 1024, 3000
# With fewer degrees of freedom, the design holds no replicate that could tell an error.
LEAST_DOF = 0.5
# The fields of a `Posterior` that have an entry for each column.
_BY_COLUMN = (
    *("shift", "free", "dof", "switches", "exposure", "expected_in_empty"),
    *("scores", "gradient", "uncalibrated"),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """What is known of the columns of some transitions. Each array has an entry per column."""

    owners: tuple[Transition, ...]
    shift: np.ndarray
    band: np.ndarray
    free: np.ndarray
    # The information plus the penalty, and the penalty alone.
    precision: sparse.csr_array
    penalty: sparse.csr_array
    # The effective degrees of freedom.
    dof: np.ndarray
    switches: np.ndarray
    exposure: np.ndarray
    # For a visited tile without a switch, the number that the model expects. Zero for the others.
    expected_in_empty: np.ndarray
    # Each cluster's share of the gradient, for clustered errors.
    scores: np.ndarray | None

    # The gradient of the log-likelihood at the estimate.
    gradient: np.ndarray | None = None
    # The first column of each random term, and the one after its last.
    random_terms: tuple[tuple[int, int], ...] = ()
    # The columns of transitions that have a network, for which the information tells no error.
    uncalibrated: np.ndarray | None = None
    # Whether the model's own errors stand wherever they are wider than the clustered ones.
    never_narrower: bool = False

    def given_the_rest(self, size: int) -> "Posterior":
        """Return the posterior of the first columns, as if the others were known."""
        kept = slice(size)
        arrays = {name: getattr(self, name) for name in _BY_COLUMN}
        return dataclasses.replace(
            self,
            owners=tuple(owner for owner in self.owners if owner != TRAINABLE),
            random_terms=tuple(term for term in self.random_terms if term[1] <= size),
            precision=self.precision[kept, kept],
            penalty=self.penalty[kept, kept],
            **{name: array[..., kept] for name, array in arrays.items() if array is not None},
        )

    def without_the_rest(self, size: int) -> "Posterior":
        """Return the posterior of the first columns, with the others integrated out."""
        first, others = self.given_the_rest(size), self.factor_without(np.arange(size))
        overlap, scores = others.whiten(self.precision[:size].toarray()), self.scores
        return dataclasses.replace(
            first,
            precision=sparse.csr_array(first.precision - overlap @ overlap.T),
            scores=None if scores is None else first.scores - others.whiten(scores) @ overlap.T,
        )

    @functools.cached_property
    def factor(self) -> Cholesky:
        return self.factor_without([])

    def factor_without(self, columns: Any) -> Cholesky:
        free, dense = self.free.copy(), len(self.free) <= DENSE_UP_TO
        free[columns] = False
        matrix = self.precision.toarray()[None] if dense else self.precision
        return factorize(matrix, free, self.band)

    @property
    def _estimated(self) -> list[slice]:
        """The random terms whose variance is uncertain. That of thousands of levels is not."""
        return [slice(a, b) for a, b in self.random_terms if b - a <= _MOST_PROFILED]

    @functools.cached_property
    def _log_variance_covariance(self) -> np.ndarray:
        """The covariance of the random terms' log variances, from REML's expected information."""
        terms = self._estimated
        index = np.concatenate([np.arange(term.start, term.stop) for term in terms])
        white = self.factor.whiten(1.0 * np.equal.outer(index, np.arange(len(self.free))))
        shrunk = white @ (self.penalty[index][:, index] @ white).T
        smoother = np.diag(1.0 * self.free[index]) - shrunk
        starts = np.searchsorted(index, [term.start for term in terms])
        products = smoother * smoother.T
        information = np.add.reduceat(np.add.reduceat(products, starts), starts, axis=1) / 2
        size = np.sqrt(np.maximum(information.diagonal(), 1e-20))
        correlation = information / np.outer(size, size)
        np.fill_diagonal(correlation, 1.0)
        return np.linalg.pinv(correlation, 1e-6, hermitian=True) / np.outer(size, size)

    def variance_gradients(self, solved: np.ndarray) -> np.ndarray:
        """Differentiate each estimate's variance by each random term's log variance.

        `solved` is A⁻¹ times the rows that define the estimates.
        """
        gradients = [
            ((solved[:, term] @ self.penalty[term, term]) * solved[:, term]).sum(axis=1)
            for term in self._estimated
        ]
        return np.reshape(gradients, (len(gradients), len(solved))).T

    def variance_of_variance(self, gradients: np.ndarray) -> np.ndarray:
        if not gradients.shape[1]:
            return np.zeros(len(gradients))
        return ((gradients @ self._log_variance_covariance) * gradients).sum(axis=1)

    def shared_with_variances(self, solved: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Return the covariance that estimates take on from the error in the random variances."""
        if not self._estimated:
            return np.zeros((len(solved),) * 2)
        derivatives = [
            solved[:, term] @ (self.penalty[term, term] @ coef[term]) for term in self._estimated
        ]
        return np.transpose(derivatives) @ self._log_variance_covariance @ np.array(derivatives)

    def is_for_population(self, rows: np.ndarray) -> np.ndarray:
        """Tell by row and random term whether the row is about none of its levels."""
        untouched = [~rows[:, term].any(axis=1) for term in self._estimated]
        return np.reshape(untouched, (len(untouched), len(rows))).T.astype(bool)


class Uncertainty(NamedTuple):
    """Standard errors, and the degrees of freedom of Student's t for each."""

    error: np.ndarray
    dof: np.ndarray

    @property
    def margin(self) -> np.ndarray:
        """Half the width of a 95% interval."""
        # The quantile is slow, and long tables share a few values.
        distinct, inverse = np.unique(self.dof.round(3), return_inverse=True)
        quantile = scipy.special.stdtrit(np.maximum(distinct, LEAST_DOF), 0.975)[inverse]
        return np.where(self.dof < LEAST_DOF, np.inf, quantile * self.error)

    def p_value(self, estimate: np.ndarray) -> np.ndarray:
        dof = np.where(self.dof < LEAST_DOF, np.nan, self.dof)
        return 2 * scipy.special.stdtr(dof, -np.abs(estimate) / np.maximum(self.error, 1e-9))


def satterthwaite(variance: np.ndarray, its_variance: np.ndarray) -> np.ndarray:
    """Return the degrees of freedom of an estimated variance. Very many count as infinite."""
    is_uncertain = (its_variance > 2e-5 * variance**2) & (variance > 1e-18)
    return np.divide(
        2 * variance**2, its_variance, out=np.full(len(variance), np.inf), where=is_uncertain
    )


def _uncertainty_of(
    combinations: Sequence[tuple[Posterior, np.ndarray]], averaged: bool
) -> Uncertainty:
    variance, its_variance, unclustered, influence = np.zeros((4, len(combinations[0][1])))
    scores = combinations[0][0].scores
    influence = influence[:, None]
    for posterior, rows in combinations:
        white = posterior.factor.whiten(rows)
        variance += (white**2).sum(axis=1)
        if scores is None and not posterior.random_terms:
            continue
        solved = posterior.factor.unwhiten(white)
        is_uncertain = averaged | posterior.is_for_population(rows)
        gradients = posterior.variance_gradients(solved) * is_uncertain
        its_variance += posterior.variance_of_variance(gradients)
        if posterior.scores is not None:
            unclustered += ((solved @ posterior.penalty) * solved).sum(axis=1)
            influence = influence + solved @ (posterior.scores - posterior.scores.mean(axis=0)).T
    dof = satterthwaite(variance, its_variance)
    if scores is not None:
        by_model = Uncertainty(np.sqrt(np.maximum(variance, 0)), dof)
        variance = unclustered + (influence**2).sum(axis=1) * len(scores) / (len(scores) - 1)
        dof = np.minimum(dof, len(scores) - 1)
        if combinations[0][0].never_narrower:
            by_sandwich = Uncertainty(np.sqrt(np.maximum(variance, 0)), dof)
            stands = by_model.margin >= by_sandwich.margin
            variance = np.where(stands, by_model.error**2, variance)
            dof = np.where(stands, by_model.dof, dof)
    for posterior, rows in combinations:
        if posterior.uncalibrated is not None:
            variance[rows[:, posterior.uncalibrated].any(axis=1)] = np.nan
    return Uncertainty(np.sqrt(np.maximum(variance, 0)), dof)


def uncertainty(
    combinations: Sequence[tuple[Posterior, Any]], averaged: bool = False
) -> Uncertainty:
    """Return the errors of sums of coefficients, given as sparse rows over posteriors' columns.

    For a level of a random term its variance counts as known, unless the rows are `averaged` over
    the levels.
    """
    chunks = [
        _uncertainty_of(
            [(p, rows[at : at + _ROWS_AT_ONCE].toarray()) for p, rows in combinations], averaged
        )
        for at in range(0, combinations[0][1].shape[0], _ROWS_AT_ONCE)
    ]
    return Uncertainty(*np.concatenate([*chunks, np.empty((2, 0))], axis=1))


def covariance(combinations: Sequence[tuple[Posterior, Any]]) -> np.ndarray:
    """Return the covariance of the rows of all the combinations, one after another."""
    blocks, influences = [], []
    for posterior, rows in combinations:
        white = posterior.factor.whiten(rows.toarray())
        if (scores := posterior.scores) is None:
            blocks.append(white @ white.T)
            continue
        solved = posterior.factor.unwhiten(white)
        blocks.append(solved @ posterior.penalty @ solved.T)
        influences.append(solved @ (scores - scores.mean(axis=0)).T / np.sqrt(1 - 1 / len(scores)))
    total = np.asarray(scipy.linalg.block_diag(*blocks))
    return total + np.vstack(influences) @ np.vstack(influences).T if influences else total


def sd_interval(
    posterior: Posterior, columns: slice, coef: np.ndarray, sd: float
) -> tuple[float, float]:
    """Return the 95% profile interval of a random term's sd, by Laplace's approximation.

    Other weights are held. It is NaN for a term that is smoothed too, or is very large.
    """
    size, penalty = len(coef), posterior.penalty[columns, columns]
    if size > _MOST_PROFILED or (penalty - sparse.diags_array(penalty.diagonal())).count_nonzero():
        return np.nan, np.nan
    white = posterior.factor.whiten(np.eye(size, len(posterior.free), columns.start))
    variances, axes = np.linalg.eigh(white @ white.T)
    if not variances[0] > 0:
        return np.nan, np.nan
    # What the data alone say of the effects: a precision and a score along each axis.
    precision, score = np.maximum(1 / variances - sd**-2, 0), coef @ axes / variances
    grid = np.r_[0, np.geomspace(1e-3, 1e3, 4000)] * max(sd, np.sqrt(1 / (precision.max() + 1e-2)))
    shrink = 1 + np.outer(grid**2, precision)
    profile = (np.outer(grid**2, score**2) / shrink - np.log(shrink)).sum(axis=1)
    inside = np.flatnonzero(profile >= profile.max() - scipy.special.chdtri(1, 0.05))
    return grid[inside[0]], grid[inside[-1]] if inside[-1] < len(grid) - 1 else np.inf
