"""Score tests of observed minus expected switches, for one transition along one covariate.

The rows are sorted into narrow bins that each expect about as many switches. The residuals of the
bins are projected on a few slow cosines, as in Neyman's smooth test, and their covariance allows
for the coefficients having been estimated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import scipy.sparse as sparse

from .._inference.method import Trials
from .._model.categories import CategoricalBasis
from .._model.term import Basis
from .._rows.dataset import Dataset
from .._rows.plan import level_names

_NARROW_BINS = 48
_MOST_WAVES, _SWITCHES_PER_WAVE, _MOST_LEVELS = 4, 15, 400
# A direction is tested if its variance is that of this many switches, and this share of its own.
_LEAST_VARIANCE, _LEAST_SHARE = 5.0, 0.05
_MOST_SHOWN, _SWITCHES_SHOWN, _MOST_LEVELS_SHOWN = 12, 10, 400
# Bins × groups: how much each bin counts in each.
Grouping = sparse.csr_array | np.ndarray


class _Bins(NamedTuple):
    """`share` is rows × bins: how much of a row's expected count falls in each bin."""

    share: sparse.csr_array
    observed: np.ndarray
    low: np.ndarray
    high: np.ndarray
    # Whether a row is cut among bins, rather than counted whole in each that it touches.
    cut: bool = False


def _counted(
    trials: Trials, value: np.ndarray, bin_of: Callable[[np.ndarray], np.ndarray], count: int
) -> _Bins:
    """A row counts once for each neighbour that has a value."""
    value = np.atleast_2d(value)
    known = ~np.isnan(value)
    row, value = np.nonzero(known)[1], value[known]
    index, shape = bin_of(value), (len(trials.expected), count)
    share = sparse.csr_array((np.ones(len(row)), (row, index)), shape=shape)
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, index, value)
    np.maximum.at(high, index, value)
    used = np.flatnonzero(low <= high)
    return _Bins(share[:, used], (trials.observed @ share)[used], low[used], high[used])


def _by_level(trials: Trials, value: np.ndarray) -> _Bins:
    levels = np.unique(value)
    return _counted(trials, value, lambda v: np.searchsorted(levels, v), len(levels))


def _by_value(trials: Trials, value: np.ndarray) -> _Bins:
    known = ~np.isnan(value)
    weight, edges = np.broadcast_to(trials.expected, value.shape)[known], np.empty(0)
    if weight.sum() > 0:
        shares = np.arange(1, _NARROW_BINS) / _NARROW_BINS
        edges = np.unique(np.quantile(value[known], shares, weights=weight, method="inverted_cdf"))
        # A value that many rows share gets a bin to itself, whatever its rounding.
        blur = 1e-9 * (edges[-1] - edges[0] if np.isfinite(edges).all() else 0.0)
        tied = np.diff(np.quantile(value[known], shares, weights=weight, method="inverted_cdf"))
        below = edges - blur - np.spacing(np.abs(edges)) if (tied <= blur).any() else []
        edges = np.union1d(edges + blur, np.nan_to_num(below))
    return _counted(trials, value, lambda v: np.searchsorted(edges, v), len(edges) + 1)


def _by_rescaled_time(trials: Trials, exact_times: bool) -> _Bins:
    """Bin by the number of these switches that the model has expected since the bout began.

    That number is known before the switch, so a bout that is cut short still counts without bias.
    It leaves out the random effects, which are fitted to the few bouts of each level.
    """
    expected = trials.expected if trials.typical is None else trials.typical
    bout = np.asarray(trials.rows.tag)[1]
    first = np.flatnonzero(np.r_[True, bout[1:] != bout[:-1]])
    before = np.cumsum(expected) - expected
    start = np.maximum(before - np.repeat(before[first], np.diff(np.r_[first, len(bout)])), 0)
    if not exact_times:
        return _by_value(trials, start)
    # Rescaled time runs on within a row, which may be a whole bout.
    totals = np.sort(np.add.reduceat(expected, first))
    reached = np.cumsum(totals) + totals * np.arange(len(totals))[::-1]
    edges = np.interp(np.linspace(0, reached[-1], _NARROW_BINS + 1), [0, *reached], [0, *totals])
    end = start + expected
    lowest, highest = (np.searchsorted(edges[1:-1], at) for at in (start, end))
    counts = highest - lowest + 1
    row = np.repeat(np.arange(len(counts)), counts)
    index = highest[row] - (np.cumsum(counts)[row] - 1 - np.arange(len(row)))
    overlap = np.minimum(end[row], edges[index + 1]) - np.maximum(start[row], edges[index])
    share = np.divide(overlap, expected[row], out=np.ones(len(row)), where=counts[row] > 1)
    share = sparse.csr_array((share.clip(0, 1), (row, index)), shape=(len(counts), _NARROW_BINS))
    observed = np.bincount(highest, trials.observed, _NARROW_BINS)
    return _Bins(share, observed, edges[:-1], edges[1:], cut=True)


class Sampling(NamedTuple):
    """What the variance of the residuals depends on, besides their bins."""

    # Whether a row holds at most one switch, which varies less than a Poisson count.
    binary: bool
    # Whether the coefficients were fitted to these very switches.
    in_sample: bool
    # All the trials of the posterior, if a Poisson likelihood was fitted to binary rows.
    as_poisson: Sequence[Trials]


def _dispersion(probability: np.ndarray) -> np.ndarray:
    """The variance of a binary row over its mean."""
    return np.maximum(1 - probability, 0.05)


def _covariance(trials: Trials, bins: _Bins, groups: Grouping, sampling: Sampling) -> np.ndarray:
    """The covariance of the residuals summed by `groups`.

    Fitting takes variance out of the residuals of its own data, and adds some to those of others.
    """
    share, expected = sparse.csr_array(bins.share @ groups), trials.expected
    dispersion = _dispersion(expected) if sampling.binary else np.ones_like(expected)
    if bins.cut:
        if_known = groups.T @ sparse.diags_array(expected @ bins.share) @ groups
    else:
        if_known = share.T @ sparse.diags_array(expected * dispersion) @ share
    if_known, factor = _dense(if_known), trials.posterior.factor
    jacobian = _dense(share.T @ trials.jacobian)
    solved = factor.unwhiten(factor.whiten(jacobian))
    absorbed = solved @ jacobian.T
    if not sampling.in_sample:
        return if_known + absorbed
    if not sampling.as_poisson:
        return if_known - absorbed
    shared = solved @ _dense(share.T @ sparse.diags_array(dispersion) @ trials.jacobian).T
    total = if_known - shared - shared.T + absorbed
    for other in sampling.as_poisson:
        weight = (1 - _dispersion(other.expected)) / np.maximum(other.expected, 1e-300)
        total -= solved @ (
            other.jacobian.T @ sparse.diags_array(weight) @ other.jacobian @ solved.T
        )
    return total


def _dense(matrix: Grouping) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _waves(expected: np.ndarray, switches: float) -> np.ndarray:
    """A constant and a few slow cosines of the rank. Misfit is seldom rough."""
    rank = (np.cumsum(expected) - expected / 2) / max(expected.sum(), 1e-300)
    count = int(np.clip(switches // _SWITCHES_PER_WAVE, 1, _MOST_WAVES))
    order = np.arange(count + 1)
    return np.cos(np.pi * np.outer(rank, order)) * np.where(order, np.sqrt(2), 1.0)


def _pooled(expected: np.ndarray, most: int, least: float) -> np.ndarray:
    """A group for each bin. Adjacent bins join until each group expects its share, and `least`."""
    goal = max(least, expected.sum() / most * 0.9)
    group, number, held = np.zeros(len(expected), dtype=int), 0, 0.0
    for index, (count, left) in enumerate(
        zip(expected, expected[::-1].cumsum()[::-1], strict=True)
    ):
        if held >= goal and left >= goal / 2:
            number, held = number + 1, 0.0
        group[index], held = number, held + count
    return group


def _shown_groups(expected: np.ndarray, levels: bool) -> np.ndarray:
    if levels:
        return np.arange(len(expected))
    return _pooled(expected, _MOST_SHOWN, _SWITCHES_SHOWN)


def _indicators(group: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


def _score_test(
    trials: Trials, bins: _Bins, levels: bool, sampling: Sampling
) -> tuple[float, int, float]:
    """The chi-squared statistic, its degrees of freedom and its p-value: NaN without any."""
    expected, switches = trials.expected @ bins.share, trials.expected.sum()
    if levels:
        groups = _indicators(np.arange(len(expected)))
        if len(expected) > _MOST_LEVELS or np.median(expected) < 2 * _LEAST_VARIANCE:
            groups = _indicators(_pooled(expected, _MOST_LEVELS, 2 * _LEAST_VARIANCE))
        whole = expected @ groups
    else:
        groups = _waves(expected, switches)
        whole = np.full(groups.shape[1], expected.sum())
    scale = np.sqrt(np.maximum(whole, 1e-12))
    scaled = _covariance(trials, bins, groups, sampling) / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(scaled)
    residual = vectors.T @ ((bins.observed - expected) @ groups / scale)
    kept = (values > _LEAST_SHARE) & (values * (whole @ vectors**2) > _LEAST_VARIANCE)
    statistic, df = float((residual[kept] ** 2 / values[kept]).sum()), int(kept.sum())
    return statistic, df, float(scipy.stats.chi2.sf(statistic, df)) if df else np.nan


def _counts(
    trials: Trials, bins: _Bins, sampling: Sampling, levels: list[str] | None
) -> pd.DataFrame:
    narrow = trials.expected @ bins.share
    group = _shown_groups(narrow, levels is not None)
    groups = _indicators(group)
    expected, first = narrow @ groups, np.flatnonzero(np.diff(group, prepend=-1))
    variance = expected
    if len(first) <= _MOST_LEVELS_SHOWN:
        variance = _covariance(trials, bins, groups, sampling).diagonal().clip(0)
    margin = scipy.stats.norm.ppf(0.975) * np.sqrt(variance)
    columns = {"observed": bins.observed @ groups, "expected": expected}
    columns |= {"lower": np.maximum(expected - margin, 0), "upper": expected + margin}
    if levels is not None:
        return pd.DataFrame({"level": levels} | columns)
    last = np.r_[first[1:], len(group)] - 1
    # The bounds of the middle narrow bins, which far outliers do not drag along.
    center = (bins.high[(first + last) // 2] + bins.low[(first + last + 1) // 2]) / 2
    bounds = {"low": bins.low[first], "high": bins.high[last], "center": center}
    return pd.DataFrame(bounds | columns)


def tested_along(
    trials: Trials, data: Dataset, basis: Basis | None, sampling: Sampling
) -> tuple[tuple[float, int, float], pd.DataFrame] | None:
    """The test and its counts, along a covariate or else rescaled time. None if it has no value."""
    levels = None
    if basis is None:
        bins = _by_rescaled_time(trials, exact_times=not sampling.binary)
    elif isinstance(basis, CategoricalBasis):
        bins = _by_level(trials, np.asarray(trials.rows.values[data.index(basis)]))
        levels = level_names(basis, data.names, bins.low)
    else:
        bins = _by_value(trials, np.asarray(trials.rows.values[data.index(basis)]))
    if not len(bins.observed):
        return None
    return _score_test(trials, bins, levels is not None, sampling), _counts(
        trials, bins, sampling, levels
    )
