"""The test of a whole term: are all its coefficients zero?

It is a score test, in the quadratic approximation at the estimate. It uses the term's efficient
score and information, with the other terms and their penalties as fitted. The term's smoothing
parameter plays no part, because that was chosen from the same switches.

The statistic is a weighted sum of squared standard normal scores. The weights favour the smooth
directions of a smooth term, and are those of the variance-component test for a random term. With
clusters, Hotelling's T² takes its place.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.sparse as sparse

from .._model.trainable import trainable_in
from .columns import Slot, is_random
from .penalties import family_of
from .posterior import LEAST_DOF, Posterior, satterthwaite

MOST_TESTED = 1500
# The other terms span a direction of which they leave less than this share of the information.
_SPANNED = 1e-8
_LEAST_WIGGLES = 3
_MOST_SHARED = 0.9


class TermTest(NamedTuple):
    p_value: float
    # The degrees of freedom of the error.
    dof: float


class _Directions(NamedTuple):
    """Ways in which the term can differ from zero. If it does not, `z` is standard normal."""

    z: np.ndarray
    weights: np.ndarray
    # Directions × columns: how each `z` responds to the gradient of the log-likelihood.
    influence: np.ndarray


def _smoothness_weights(roughness: np.ndarray) -> np.ndarray:
    """Return the share of each direction that a smoother of fixed, modest flexibility keeps."""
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
    """Rotate the axes so that each has a weight of its own in the test, the greatest first."""
    span, free = slot.columns, posterior.free[slot.columns]
    if is_random(slot.part):
        weights, turn = np.linalg.eigh((information @ axes).T @ (information @ axes))
        return axes @ turn[:, ::-1], weights[::-1] / weights[-1]
    family = family_of(slot.part, span, slot.intercept, smooth=True)
    if family is None or not sparse.triu(posterior.penalty[span, span], 1).count_nonzero():
        return axes, np.ones(axes.shape[1])
    penalty = sum((matrix.toarray() for matrix in family.matrices[:-1]), np.zeros((len(free),) * 2))
    roughness, turn = np.linalg.eigh(axes.T @ penalty[np.ix_(free, free)] @ axes)
    if not roughness[-1] > 0:
        return axes, np.ones(axes.shape[1])
    return axes @ turn, _smoothness_weights(roughness)


def _directions(posterior: Posterior, slot: Slot, coef: np.ndarray) -> _Directions | None:
    tested = np.arange(slot.columns.start, slot.columns.stop)[posterior.free[slot.columns]]
    others = posterior.factor_without(tested)
    rows = (posterior.precision[tested] - posterior.penalty[tested]).toarray()
    overlap = others.whiten(rows)
    information = rows[:, tested] - overlap @ overlap.T
    size = rows[:, tested].diagonal()
    size = np.sqrt(np.where(size > 1e-9 * size.max(initial=0), size, np.inf))
    values, axes = np.linalg.eigh(information / np.outer(size, size))
    if not (is_informed := values > _SPANNED).any():
        return None
    axes = axes[:, is_informed] / np.sqrt(values[is_informed]) / size[:, None]
    axes, weights = _weighted_axes(posterior, slot, axes, information)
    gradient = posterior.penalty @ coef if posterior.gradient is None else posterior.gradient
    influence = -others.unwhiten(axes.T @ overlap)
    influence[:, tested] = axes.T
    return _Directions((information @ coef[tested] + gradient[tested]) @ axes, weights, influence)


def weighted_tail(statistic: float, weights: np.ndarray, dof: float) -> float:
    """Return the probability that Σ weight z² over χ²/dof exceeds the statistic.

    With equal weights that is an F distribution. Otherwise it is the saddlepoint approximation for
    a quadratic form in normal variables (Kuonen 1999).
    """
    dof = min(dof, 1e9)
    if np.ptp(weights) < 1e-6 or statistic < 1e-9:
        return float(scipy.stats.f.sf(statistic / weights.sum(), len(weights), dof))
    scales, counts = np.r_[weights, -statistic / dof], np.r_[np.ones(len(weights)), dof]
    low, high = 0.5 / scales[-1] * (1 - 1e-12), 0.5 / weights.max() * (1 - 1e-12)
    saddle: Any = scipy.optimize.brentq(
        lambda s: (counts * scales / (1 - 2 * s * scales)).sum(), low, high, maxiter=500
    )
    root = np.sign(saddle) * np.sqrt(max((counts * np.log1p(-2 * saddle * scales)).sum(), 0))
    if abs(root) < 1e-3:
        return weighted_tail(1.01 * statistic, weights, dof)
    standard = saddle * np.sqrt((2 * counts * (scales / (1 - 2 * saddle * scales)) ** 2).sum())
    return float(scipy.stats.norm.sf(root + np.log(standard / root) / root))


def _hotelling(posterior: Posterior, directions: _Directions, slot: Slot, dof: float) -> TermTest:
    """Test against the sandwich covariance. Few clusters can tell it in only a few directions."""
    assert posterior.scores is not None
    clusters, count = len(posterior.scores), len(directions.z)
    if np.ptp(directions.weights) > 1e-6:
        count = int(np.clip(round(directions.weights.sum()), 1, max(1, (clusters - 1) // 3)))
        # Round a circle the waves come in pairs, and half of a pair is blind to one phase.
        if getattr(slot.part, "period", None) and count < min(len(directions.z), clusters // 2):
            count += count % 2
    if count > clusters - 2:
        return TermTest(np.nan, 0.0)
    z, influence = directions.z[:count], directions.influence[:count].copy()
    shares = (posterior.scores - posterior.scores.mean(axis=0)) @ influence.T
    influence[:, slot.columns] = 0
    sandwich = shares.T @ shares * clusters / (clusters - 1)
    sandwich += influence @ posterior.penalty @ influence.T
    statistic = z @ np.linalg.pinv(sandwich) @ z * (clusters - count) / (count * (clusters - 1))
    dof = min(dof, clusters - count)
    return TermTest(float(scipy.stats.f.sf(statistic, count, dof)), dof)


def _apart_from_variances(z: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Take out the information that the random terms' variances share with the term.

    More variance between animals and a rate that rises with dwell, for one, can offset each other.
    """
    lost, axes = np.linalg.eigh(shared)
    return axes @ (np.sqrt(1 - lost.clip(0, _MOST_SHARED)) * (z @ axes))


def _is_separated(posterior: Posterior, slot: Slot) -> bool:
    """Whether a level that should have had switches had none, and its rate sank out of sight."""
    span, first = slot.columns, slot.intercept
    expected = posterior.exposure[span] * posterior.switches[first] / posterior.exposure[first]
    fitted = (posterior.precision.diagonal() - posterior.penalty.diagonal())[span]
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
    if (directions := _directions(posterior, slot, coef)) is None:
        return TermTest(np.nan, np.nan)
    by_others = directions.influence.copy()
    by_others[:, slot.columns] = 0
    weights = directions.weights
    gradients = weights @ posterior.variance_gradients(by_others) / weights.sum()
    dof = float(satterthwaite(np.ones(1), posterior.variance_of_variance(gradients[None]))[0])
    if dof < LEAST_DOF:
        return TermTest(np.nan, dof)
    shared = posterior.shared_with_variances(by_others, coef)
    directions = directions._replace(z=_apart_from_variances(directions.z, shared))
    p_value = weighted_tail(float(weights @ directions.z**2), weights, dof)
    if posterior.scores is None or is_random(slot.part):
        return TermTest(p_value, dof)
    clustered = _hotelling(posterior, directions, slot, dof)
    if posterior.never_narrower and not clustered.p_value > p_value:
        return TermTest(p_value, dof)
    return clustered
