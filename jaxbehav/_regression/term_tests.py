"""A test of a whole term: are all its coefficients zero?

It uses what the data alone say of the term, with the other terms and their penalties as fitted.
The term's own smoothness plays no part, because that was chosen from the same switches.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.sparse as sparse

from .._model.trainable import trainable_in
from .columns import Slot, is_random
from .penalties import family_of
from .posterior import LEAST_FREEDOM, Posterior, satterthwaite

MOST_TESTED = 1500
# As a share of a direction's own information. Below it, the other terms span that direction.
_SPANNED = 1e-8
_LEAST_WIGGLES = 3
_MOST_SHARED = 0.9


class TermTest(NamedTuple):
    p_value: float
    # The degrees of freedom of the error.
    freedom: float


class _Directions(NamedTuple):
    """Ways in which the term can differ from zero. If it does not, `z` is standard normal."""

    z: np.ndarray
    weights: np.ndarray
    # Directions × columns: how each `z` responds to the gradient of the log-likelihood.
    influence: np.ndarray


def _smoothness_weights(roughness: np.ndarray) -> np.ndarray:
    """The shares that a smoother of fixed, modest freedom would keep of each direction."""
    roughness = np.where(roughness > 1e-10 * roughness.max(), roughness / roughness.max(), 0.0)
    goal = max(_LEAST_WIGGLES, np.sqrt(len(roughness)), np.count_nonzero(roughness == 0) + 1)
    if goal >= len(roughness):
        return np.ones(len(roughness))

    def kept(log_weight: float) -> np.ndarray:
        return 1 / (1 + np.exp(log_weight) * roughness)

    return kept(scipy.optimize.brentq(lambda w: kept(w).sum() - goal, -30, 60))


def _weighted_axes(
    posterior: Posterior, slot: Slot, axes: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The axes turned so that each has a weight of its own in the test, the greatest first."""
    own, free = slot.columns, posterior.free[slot.columns]
    if is_random(slot.part):
        weights, turn = np.linalg.eigh((information @ axes).T @ (information @ axes))
        return axes @ turn[:, ::-1], weights[::-1] / weights[-1]
    family = family_of(slot.part, own, slot.intercept, smooth=True)
    if family is None or not sparse.triu(posterior.penalty[own, own], 1).count_nonzero():
        return axes, np.ones(axes.shape[1])
    penalty = sum((matrix.toarray() for matrix in family.matrices[:-1]), np.zeros((len(free),) * 2))
    roughness, turn = np.linalg.eigh(axes.T @ penalty[np.ix_(free, free)] @ axes)
    if not roughness[-1] > 0:
        return axes, np.ones(axes.shape[1])
    return axes @ turn, _smoothness_weights(roughness)


def _directions(posterior: Posterior, slot: Slot, coef: np.ndarray) -> _Directions | None:
    own = np.arange(slot.columns.start, slot.columns.stop)[posterior.free[slot.columns]]
    others = posterior.factor_without(own)
    rows = (posterior.precision[own] - posterior.penalty[own]).toarray()
    overlap = others.whiten(rows)
    information = rows[:, own] - overlap @ overlap.T
    size = rows[:, own].diagonal()
    size = np.sqrt(np.where(size > 1e-9 * size.max(initial=0), size, np.inf))
    values, axes = np.linalg.eigh(information / np.outer(size, size))
    if not (told := values > _SPANNED).any():
        return None
    axes = axes[:, told] / np.sqrt(values[told]) / size[:, None]
    axes, weights = _weighted_axes(posterior, slot, axes, information)
    slope = posterior.penalty @ coef if posterior.slope is None else posterior.slope
    influence = -others.unwhiten(axes.T @ overlap)
    influence[:, own] = axes.T
    return _Directions((information @ coef[own] + slope[own]) @ axes, weights, influence)


def weighted_tail(statistic: float, weights: np.ndarray, freedom: float) -> float:
    """The chance that Σ weight z² over χ²/freedom exceeds the statistic, by a saddlepoint."""
    freedom = min(freedom, 1e9)
    if np.ptp(weights) < 1e-6 or statistic < 1e-9:
        return float(scipy.stats.f.sf(statistic / weights.sum(), len(weights), freedom))
    scales, counts = np.r_[weights, -statistic / freedom], np.r_[np.ones(len(weights)), freedom]
    low, high = 0.5 / scales[-1] * (1 - 1e-12), 0.5 / weights.max() * (1 - 1e-12)
    at: Any = scipy.optimize.brentq(
        lambda s: (counts * scales / (1 - 2 * s * scales)).sum(), low, high, maxiter=500
    )
    root = np.sign(at) * np.sqrt(max((counts * np.log1p(-2 * at * scales)).sum(), 0))
    if abs(root) < 1e-3:
        return weighted_tail(1.01 * statistic, weights, freedom)
    standard = at * np.sqrt((2 * counts * (scales / (1 - 2 * at * scales)) ** 2).sum())
    return float(scipy.stats.norm.sf(root + np.log(standard / root) / root))


def _clustered(posterior: Posterior, found: _Directions, slot: Slot, freedom: float) -> TermTest:
    """Hotelling's test. Few clusters can tell the spread of only a few directions."""
    assert posterior.scores is not None
    clusters, count = len(posterior.scores), len(found.z)
    if np.ptp(found.weights) > 1e-6:
        count = int(np.clip(round(found.weights.sum()), 1, max(1, (clusters - 1) // 3)))
        # Round a circle the waves come in pairs, and half of a pair is blind to one phase.
        if getattr(slot.part, "period", None) and count < min(len(found.z), clusters // 2):
            count += count % 2
    if count > clusters - 2:
        return TermTest(np.nan, 0.0)
    z, influence = found.z[:count], found.influence[:count].copy()
    shares = (posterior.scores - posterior.scores.mean(axis=0)) @ influence.T
    influence[:, slot.columns] = 0
    spread = shares.T @ shares * clusters / (clusters - 1)
    spread += influence @ posterior.penalty @ influence.T
    statistic = z @ np.linalg.pinv(spread) @ z * (clusters - count) / (count * (clusters - 1))
    freedom = min(freedom, clusters - count)
    return TermTest(float(scipy.stats.f.sf(statistic, count, freedom)), freedom)


def _apart_from_variances(z: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Take out the information that the random terms' variances share with the term.

    More spread between animals and a rate that rises with dwell, for one, can offset each other.
    """
    lost, axes = np.linalg.eigh(shared)
    return axes @ (np.sqrt(1 - lost.clip(0, _MOST_SHARED)) * (z @ axes))


def _is_separated(posterior: Posterior, slot: Slot) -> bool:
    """Whether a level that should have had switches had none, and its rate sank out of sight."""
    own, first = slot.columns, slot.intercept
    expected = posterior.exposure[own] * posterior.switches[first] / posterior.exposure[first]
    fitted = (posterior.precision.diagonal() - posterior.penalty.diagonal())[own]
    sunk = fitted < 0.1 * posterior.precision[first, first] / posterior.switches[first]
    return slot.part.is_discrete and bool((sunk & (expected >= 5)).any())


def term_test(posterior: Posterior, slot: Slot, coef: np.ndarray) -> TermTest:
    """`coef` holds the posterior's centred coefficients. The p-value is NaN if there is no test."""
    # Without an effect, a covariate's parameters would be free to match chance.
    testable = slot.part.factors and slot.part.size <= MOST_TESTED and not trainable_in(slot.part)
    if posterior.uncalibrated is not None and posterior.uncalibrated[slot.intercept]:
        testable = False
    if not testable or not posterior.switches[slot.intercept] or _is_separated(posterior, slot):
        return TermTest(np.nan, np.nan)
    if (found := _directions(posterior, slot, coef)) is None:
        return TermTest(np.nan, np.nan)
    by_others = found.influence.copy()
    by_others[:, slot.columns] = 0
    slopes = found.weights @ posterior.variance_slopes(by_others) / found.weights.sum()
    freedom = float(satterthwaite(np.ones(1), posterior.variance_of_variance(slopes[None]))[0])
    if freedom < LEAST_FREEDOM:
        return TermTest(np.nan, freedom)
    shared = posterior.shared_with_variances(by_others, coef)
    found = found._replace(z=_apart_from_variances(found.z, shared))
    p_value = weighted_tail(float(found.weights @ found.z**2), found.weights, freedom)
    if posterior.scores is None or is_random(slot.part):
        return TermTest(p_value, freedom)
    clustered = _clustered(posterior, found, slot, freedom)
    if posterior.never_narrower and not clustered.p_value > p_value:
        return TermTest(p_value, freedom)
    return clustered
