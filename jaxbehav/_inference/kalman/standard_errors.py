"""The standard errors of a fit through the laws.

They come from the joint information of the unknowns and the rates' intercepts, so each allows for
the uncertainty of the other.
"""

from typing import NamedTuple

import numpy as np

from ..._regression.posterior import Posterior
from .em import MotionSolution
from .fisher_scoring import FisherInformation, error_inflation, sampled_information
from .m_step import observed_information, with_hidden_states
from .parameters import LAW
from .sweeps import FRAMES

# With this many windows for each unknown, a standard error is right to a few percent.
_WINDOWS = 24
# This is a share of each parameter. On simulated fish the friction comes out 0.1 to 0.4% too low.
_ERROR_OF_COLLAPSING = 0.002


class StandardErrors(NamedTuple):
    laws: np.ndarray
    # How many of the unknowns were really estimated.
    free: int
    rates: Posterior | None


def _joint_information(solved: MotionSolution, levels: np.ndarray) -> np.ndarray:
    """The unknowns come first, and then the intercepts, whose scores by row are in `levels`."""
    sweep, needed = solved.expected.sweep, _WINDOWS * (len(solved.unknowns) + len(levels))
    windows, course = solved.move.scores.by_window, sweep.course
    if windows.any(axis=1).sum() < needed:
        return sampled_information(sweep, solved.unknowns, needed, np.random.default_rng(1), levels)
    rows = levels[:, np.concatenate([course.rows_of(chunk) for chunk in course.chunks])]
    scores = np.hstack([windows, rows.reshape(len(levels), len(windows), FRAMES).sum(axis=2).T])
    return scores.T @ scores


def _is_free(solved: MotionSolution, is_informed: np.ndarray) -> np.ndarray:
    """Those on a bound, and those that change nothing, were not really estimated."""
    unknowns, free = solved.unknowns, is_informed.copy()
    vector = unknowns.vector_of(solved.expected.sweep.model)
    free[: len(unknowns)] &= ~np.isclose(vector, unknowns.column("lowest"), 1e-6, 0)
    free[: len(unknowns)] &= vector < unknowns.column("highest") * (1 - 1e-6)
    return free


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    size = np.sqrt(matrix.diagonal()).clip(1e-150)
    correlation = matrix / np.outer(size, size) + 1e-9 * np.eye(len(size))
    return np.linalg.inv(np.linalg.cholesky(correlation)) / size[None]


def _beside_laws(
    information: np.ndarray, intercepts: np.ndarray, joint: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Return the rates' information, less the share of the intercepts' that the laws explain."""
    levels = np.arange(len(joint) - len(intercepts), len(joint))
    laws = np.flatnonzero(free[: levels[0]])
    roots = [_inverse_root(joint[np.ix_(block, block)]) for block in (levels, laws)]
    correlations = roots[0] @ joint[np.ix_(levels, laws)] @ roots[1].T
    of_levels = information[np.ix_(intercepts, intercepts)]
    explained = information[:, intercepts] @ _inverse_root(of_levels).T @ correlations
    return information - explained @ explained.T


def _of_collapsing(solved: MotionSolution) -> np.ndarray:
    """Return the error in the laws that no amount of data removes. One state has none."""
    model, unknowns = solved.expected.sweep.model, solved.unknowns
    is_law = (unknowns.column("kind") == LAW) & bool(model.transitions)
    return _ERROR_OF_COLLAPSING * np.abs(unknowns.vector_of(model)) * is_law


def errors_of(solved: MotionSolution) -> StandardErrors:
    rates, count = solved.rates, len(solved.unknowns)
    observed = rates and observed_information(solved.expected, rates.columns)
    levels = (
        observed.levels if observed else np.zeros((0, len(solved.expected.sweep.course.layout)))
    )
    joint = _joint_information(solved, levels)
    fisher = FisherInformation(joint)
    free, posterior = _is_free(solved, fisher.is_informed), None
    if rates and observed:
        intercepts = np.unique(rates.columns.intercept)
        information = _beside_laws(observed.information, intercepts, joint, free)
        posterior = with_hidden_states(rates.estimate.posterior, information)
    inflation = error_inflation(
        solved.expected.sweep, solved.unknowns, (joint.diagonal() * free)[:count]
    )
    errors = fisher.errors(free)[:count] * inflation
    # Laws that were held short of their optimum are that much more uncertain.
    errors = np.hypot(errors, solved.move.step * solved.is_held)
    return StandardErrors(
        np.hypot(errors, _of_collapsing(solved)), int(free[:count].sum()), posterior
    )
