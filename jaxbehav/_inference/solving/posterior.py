"""The uncertainty of fitted coefficients."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
import scipy.stats

from ..._model.model import Transition
from .cholesky import DENSE_UP_TO, Factor, factorize

_ROWS_AT_ONCE, _MOST_PROFILED = 1024, 3000


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """What is known of the columns of some transitions. Each array has an entry per column."""

    leaders: tuple[Transition, ...]
    shift: np.ndarray
    band: np.ndarray
    free: np.ndarray
    # The curvature plus the penalty, and the penalty alone.
    precision: sparse.csr_array
    penalty: sparse.csr_array
    freedom: np.ndarray
    switches: np.ndarray
    exposure: np.ndarray
    # For a visited tile without a switch, the number that the model expects. Zero for the others.
    expected_in_empty: np.ndarray
    # Each cluster's share of the gradient, for clustered errors.
    scores: np.ndarray | None

    @functools.cached_property
    def factor(self) -> Factor:
        dense = len(self.free) <= DENSE_UP_TO
        return factorize(
            self.precision.toarray()[None] if dense else self.precision, self.free, self.band
        )


def standard_errors(combinations: Sequence[tuple[Posterior, Any]]) -> np.ndarray:
    """The errors of sums of coefficients, given as sparse rows over each posterior's columns."""
    variances = []
    for first in range(0, combinations[0][1].shape[0], _ROWS_AT_ONCE):
        variance, influence = 0.0, 0.0
        for posterior, rows in combinations:
            white = posterior.factor.whiten(rows[first : first + _ROWS_AT_ONCE].toarray())
            if posterior.scores is None:
                variance += (white**2).sum(axis=1)
            else:
                solved = posterior.factor.unwhiten(white)
                variance += ((solved @ posterior.penalty) * solved).sum(axis=1)
                influence += solved @ (posterior.scores - posterior.scores.mean(axis=0)).T
        if isinstance(influence, np.ndarray):
            clusters = influence.shape[1]
            variance += (influence**2).sum(axis=1) * clusters / (clusters - 1)
        variances.append(variance)
    return np.sqrt(np.maximum(np.concatenate([*variances, []]), 0))


def reference_distribution(posterior: Posterior) -> Any:
    """Student's t for clustered errors, as there are often few clusters. Otherwise the normal."""
    return (
        scipy.stats.norm if posterior.scores is None else scipy.stats.t(len(posterior.scores) - 1)
    )


def spread_interval(
    posterior: Posterior, own: slice, coef: np.ndarray, sd: float
) -> tuple[float, float]:
    """The 95% profile interval of a random term's sd, by Laplace's approximation.

    Other weights are held. It is NaN for a term that is smoothed too, or is very large.
    """
    size, penalty = len(coef), posterior.penalty[own, own]
    if size > _MOST_PROFILED or (penalty - sparse.diags_array(penalty.diagonal())).count_nonzero():
        return np.nan, np.nan
    white = posterior.factor.whiten(np.eye(size, len(posterior.free), own.start))
    variances, axes = np.linalg.eigh(white @ white.T)
    if not variances[0] > 0:
        return np.nan, np.nan
    # What the data alone say of the effects: a precision and a pull along each axis.
    precision, pull = np.maximum(1 / variances - sd**-2, 0), coef @ axes / variances
    grid = np.r_[0, np.geomspace(1e-3, 1e3, 4000)] * max(sd, np.sqrt(1 / (precision.max() + 1e-2)))
    shrink = 1 + np.outer(grid**2, precision)
    profile = (np.outer(grid**2, pull**2) / shrink - np.log(shrink)).sum(axis=1)
    inside = np.flatnonzero(profile >= profile.max() - scipy.stats.chi2.ppf(0.95, 1))
    return grid[inside[0]], grid[inside[-1]] if inside[-1] < len(grid) - 1 else np.inf
