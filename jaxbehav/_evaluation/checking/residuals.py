"""Observed minus expected counts in bins: their covariance under the model, and a test of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from .bins import Bins
from .trials import Trials

_MOST_WAVES, _SWITCHES_PER_WAVE, _MOST_LEVELS = 4, 15, 400
# A direction is tested if its variance is that of this many switches, and this share of its own.
_LEAST_VARIANCE, _LEAST_SHARE = 5.0, 0.05
_MOST_SHOWN, _SWITCHES_SHOWN = 12, 10
# Bins × groups: how much each bin counts in each.
Grouping = sparse.csr_array | np.ndarray


class Noise(NamedTuple):
    """What the spread of the residuals depends on, besides their bins."""

    # Whether a row holds at most one switch, which is less spread than a Poisson count.
    binary: bool
    # Whether the coefficients were fitted to these very switches.
    in_sample: bool
    # All the trials of the posterior, if a Poisson likelihood was fitted to binary rows.
    as_poisson: Sequence[Trials]


def _spread(chance: np.ndarray) -> np.ndarray:
    """The variance of a binary row over its mean."""
    return np.maximum(1 - chance, 0.05)


def covariance(trials: Trials, bins: Bins, groups: Grouping, noise: Noise) -> np.ndarray:
    """Of the residuals summed by `groups`.

    Fitting takes variance out of the residuals of its own data, and adds some to those of others.
    """
    share, expected = sparse.csr_array(bins.share @ groups), trials.expected
    spread = _spread(expected) if noise.binary else np.ones_like(expected)
    if bins.cut:
        own = groups.T @ sparse.diags_array(expected @ bins.share) @ groups
    else:
        own = share.T @ sparse.diags_array(expected * spread) @ share
    own, factor = _dense(own), trials.posterior.factor
    slopes = _dense(share.T @ trials.slopes)
    solved = factor.unwhiten(factor.whiten(slopes))
    absorbed = solved @ slopes.T
    if not noise.in_sample:
        return own + absorbed
    if not noise.as_poisson:
        return own - absorbed
    shared = solved @ _dense(share.T @ sparse.diags_array(spread) @ trials.slopes).T
    total = own - shared - shared.T + absorbed
    for other in noise.as_poisson:
        weight = (1 - _spread(other.expected)) / np.maximum(other.expected, 1e-300)
        total -= solved @ (other.slopes.T @ sparse.diags_array(weight) @ other.slopes @ solved.T)
    return total


def _dense(matrix: Grouping) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def waves(expected: np.ndarray, switches: float) -> np.ndarray:
    """A constant and a few slow cosines of the rank. Misfit is seldom rough."""
    rank = (np.cumsum(expected) - expected / 2) / max(expected.sum(), 1e-300)
    count = int(np.clip(switches // _SWITCHES_PER_WAVE, 1, _MOST_WAVES))
    order = np.arange(count + 1)
    return np.cos(np.pi * np.outer(rank, order)) * np.where(order, np.sqrt(2), 1.0)


def pooled(expected: np.ndarray, most: int, least: float) -> np.ndarray:
    """A group for each bin. Adjacent bins join until each group expects its share, and `least`."""
    goal = max(least, expected.sum() / most * 0.9)
    group, number, held = np.zeros(len(expected), dtype=int), 0, 0.0
    for index, (own, left) in enumerate(zip(expected, expected[::-1].cumsum()[::-1], strict=True)):
        if held >= goal and left >= goal / 2:
            number, held = number + 1, 0.0
        group[index], held = number, held + own
    return group


def shown_groups(expected: np.ndarray, levels: bool) -> np.ndarray:
    if levels:
        return np.arange(len(expected))
    return pooled(expected, _MOST_SHOWN, _SWITCHES_SHOWN)


def indicators(group: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


def score_test(trials: Trials, bins: Bins, levels: bool, noise: Noise) -> tuple[float, int, float]:
    """The chi-squared statistic, its degrees of freedom and its p-value: NaN without any."""
    expected, switches = trials.expected @ bins.share, trials.expected.sum()
    if levels:
        groups = indicators(np.arange(len(expected)))
        if len(expected) > _MOST_LEVELS or np.median(expected) < 2 * _LEAST_VARIANCE:
            groups = indicators(pooled(expected, _MOST_LEVELS, 2 * _LEAST_VARIANCE))
        whole = expected @ groups
    else:
        groups = waves(expected, switches)
        whole = np.full(groups.shape[1], expected.sum())
    scale = np.sqrt(np.maximum(whole, 1e-12))
    spread = covariance(trials, bins, groups, noise) / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(spread)
    residual = vectors.T @ ((bins.observed - expected) @ groups / scale)
    kept = (values > _LEAST_SHARE) & (values * (whole @ vectors**2) > _LEAST_VARIANCE)
    statistic, freedom = float((residual[kept] ** 2 / values[kept]).sum()), int(kept.sum())
    return statistic, freedom, float(scipy.stats.chi2.sf(statistic, freedom)) if freedom else np.nan


def simes(p_values: ArrayLike) -> float:
    """One p-value for many tests, which stays valid when they agree with each other."""
    ranked = np.sort(np.asarray(p_values, dtype=float))
    ranked = ranked[~np.isnan(ranked)]
    ranks = np.arange(1, len(ranked) + 1)
    return float((ranked * len(ranked) / ranks).min()) if len(ranked) else np.nan
