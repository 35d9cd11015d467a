"""Sort rows into narrow bins that each expect about as many switches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from .trials import Trials

NARROW_BINS = 48


class Bins(NamedTuple):
    """`share` is rows × bins: how much of a row's expected count falls in each bin."""

    share: sparse.csr_array
    observed: np.ndarray
    low: np.ndarray
    high: np.ndarray
    # Whether a row is cut among bins, rather than counted whole in each that it touches.
    cut: bool = False


def _counted(
    trials: Trials, value: np.ndarray, bin_of: Callable[[np.ndarray], np.ndarray], count: int
) -> Bins:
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
    return Bins(share[:, used], (trials.observed @ share)[used], low[used], high[used])


def by_level(trials: Trials, value: np.ndarray) -> Bins:
    levels = np.unique(value)
    return _counted(trials, value, lambda v: np.searchsorted(levels, v), len(levels))


def by_value(trials: Trials, value: np.ndarray) -> Bins:
    known = ~np.isnan(value)
    weight, edges = np.broadcast_to(trials.expected, value.shape)[known], np.empty(0)
    if weight.sum() > 0:
        shares = np.arange(1, NARROW_BINS) / NARROW_BINS
        edges = np.unique(np.quantile(value[known], shares, weights=weight, method="inverted_cdf"))
        # A value that many rows share gets a bin to itself, whatever its rounding.
        blur = 1e-9 * (edges[-1] - edges[0] if np.isfinite(edges).all() else 0.0)
        tied = np.diff(np.quantile(value[known], shares, weights=weight, method="inverted_cdf"))
        below = edges - blur - np.spacing(np.abs(edges)) if (tied <= blur).any() else []
        edges = np.union1d(edges + blur, np.nan_to_num(below))
    return _counted(trials, value, lambda v: np.searchsorted(edges, v), len(edges) + 1)


def by_rescaled_time(trials: Trials, exact_times: bool) -> Bins:
    """By the number of these switches that the model has expected since the bout began.

    That number is known before the switch, so a bout that is cut short still counts without bias.
    It leaves out the random effects, which are fitted to the few bouts of each level.
    """
    expected = trials.expected if trials.typical is None else trials.typical
    bout = np.asarray(trials.rows.tag)[1]
    first = np.flatnonzero(np.r_[True, bout[1:] != bout[:-1]])
    before = np.cumsum(expected) - expected
    start = np.maximum(before - np.repeat(before[first], np.diff(np.r_[first, len(bout)])), 0)
    if not exact_times:
        return by_value(trials, start)
    # Rescaled time runs on within a row, which may be a whole bout.
    totals = np.sort(np.add.reduceat(expected, first))
    reached = np.cumsum(totals) + totals * np.arange(len(totals))[::-1]
    edges = np.interp(np.linspace(0, reached[-1], NARROW_BINS + 1), [0, *reached], [0, *totals])
    end = start + expected
    lowest, highest = (np.searchsorted(edges[1:-1], at) for at in (start, end))
    counts = highest - lowest + 1
    row = np.repeat(np.arange(len(counts)), counts)
    index = highest[row] - (np.cumsum(counts)[row] - 1 - np.arange(len(row)))
    overlap = np.minimum(end[row], edges[index + 1]) - np.maximum(start[row], edges[index])
    share = np.divide(overlap, expected[row], out=np.ones(len(row)), where=counts[row] > 1)
    share = sparse.csr_array((share.clip(0, 1), (row, index)), shape=(len(counts), NARROW_BINS))
    observed = np.bincount(highest, trials.observed, NARROW_BINS)
    return Bins(share, observed, edges[:-1], edges[1:], cut=True)
