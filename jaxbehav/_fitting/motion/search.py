"""The search for a law's parameters: L-BFGS on the profiled loss, in whitened coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

from .objective import Objective, Profile, Shared
from .parameters import Prior

# The squared distance to the optimum, in standard errors, at which a search has converged.
_TOLERANCE = 1e-3
_MOST_ROUNDS, _STEPS_PER_ROUND, _MOST_BACKTRACKS = 40, 3, 10
_ARMIJO = 1e-4
_MOST_SUBSTEPS = 64
# The share of segments in which the solver's error may exceed its bound.
_MOST_INACCURATE = 0.01
_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)
_lbfgs_update = jax.jit(_LBFGS.update)


class Point(NamedTuple):
    """The loss at some parameters of the law, with their prior."""

    vector: Shared
    loss: float
    gradient: Shared
    profile: Profile


class Optimum(NamedTuple):
    point: Point
    covariance: Float[np.ndarray, "shared shared"]
    unidentified: Bool[np.ndarray, " shared"]
    converged: bool


def _point(
    objective: Objective, prior: Prior, vector: Shared, near: Point | None, slack: float
) -> Point:
    """`near` is an earlier point, from which the local parameters are extrapolated."""
    local = np.zeros(objective.local_prior.mean.shape)
    if near is not None:
        local = near.profile.local + near.profile.sensitivity @ (vector - near.vector)
    profile, pull = objective.profile(vector, local, slack), (vector - prior.mean) / prior.width
    loss = profile.loss.sum() + pull @ pull / 2
    return Point(vector, loss, profile.gradient.sum(axis=0) + pull / prior.width, profile)


def _first_point(objective: Objective, prior: Prior) -> Point:
    """At the prior's mean, with as many of the solver's steps as it takes to be finite."""
    point = _point(objective, prior, prior.mean, None, 1.0)
    while not np.isfinite(point.loss) and objective.substeps < _MOST_SUBSTEPS:
        objective.substeps *= 4
        point = _point(objective, prior, prior.mean, None, 1.0)
    return point


def _whitening(point: Point, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """Directions of unit curvature, and those that have none."""
    root = point.profile.root.reshape(-1, len(point.vector))
    curvature = root.T @ root + np.diag(prior.width**-2.0)
    scale = np.sqrt(np.diag(curvature))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    fixed, vectors = values > 1e-11, vectors / scale[:, None]
    return vectors[:, fixed] / np.sqrt(values[fixed]), vectors[:, ~fixed] * scale[:, None]


def _descend(objective: Objective, prior: Prior, point: Point, basis: np.ndarray) -> Point:
    """A few steps of L-BFGS, until the whitening has gone stale."""
    place = np.zeros(basis.shape[1])
    state = _LBFGS.init(place)
    for _ in range(_STEPS_PER_ROUND):
        gradient = basis.T @ point.gradient
        direction, state = _lbfgs_update(gradient, state, place)
        step = -np.asarray(direction)
        if gradient @ gradient < _TOLERANCE or not step @ gradient < 0:
            break
        step /= max(1.0, 2 * np.abs(basis @ step / prior.width).max())
        for _ in range(_MOST_BACKTRACKS):
            slack = 0.01 * float(gradient @ gradient)
            trial = _point(objective, prior, point.vector + basis @ step, point, slack)
            if trial.loss <= point.loss + _ARMIJO * step @ gradient:
                break
            step /= 3
        else:
            break
        point, place = trial, place + step
    return point


def _noise(objective: Objective, profile: Profile) -> Float[np.ndarray, " variables"]:
    """The typical misfit in each compared variable. The axes x and y share one."""
    segments, compared = objective.segments, objective.problem.compared
    variance = profile.squares / (objective.degrees / len(compared))[:, None]
    travel = np.stack([np.ptp(segments.own[name], axis=1) ** 2 for name in compared], axis=1)
    axes = np.isin(compared, ("x", "y"))
    for values in (variance, travel) if axes.any() else ():
        values[:, axes] = values[:, axes].mean(axis=1, keepdims=True)
    # The floor gives tracks without any noise a scale.
    noise = np.sqrt(np.maximum(np.median(variance, axis=0), 1e-8 * travel.mean(axis=0)))
    return np.where(noise > 0, noise, objective.noise)


def _is_inaccurate(profile: Profile, bound: Float[np.ndarray, " variables"]) -> bool:
    return (profile.solver_error > bound).any(axis=1).mean() > _MOST_INACCURATE


def _recalibrate(objective: Objective, profile: Profile) -> bool:
    """Set the noise from the misfit, and the solver's steps from the noise. True on a change."""
    noise = _noise(objective, profile)
    changed = bool(np.abs(np.log(noise / objective.noise)).max() > 0.1)
    if changed:
        objective.noise = noise
    if _is_inaccurate(profile, objective.noise) and objective.substeps < _MOST_SUBSTEPS:
        objective.substeps, changed = 2 * objective.substeps, True
    return changed


def _recenter(objective: Objective, point: Point) -> Point:
    """Move the prior of each visible start from the segment's first row to its fitted value.

    That row comes after the start, and its speed was smoothed across the switch. The prior is wide,
    but it pulls every segment the same way, which no number of segments averages out.
    """
    problem, (mean, width), local = objective.problem, objective.local_prior, point.profile.local
    shift = local * np.array([[name not in problem.defaults for name in problem.free]])
    objective.local_prior = Prior(mean + width * shift, width)
    return point._replace(profile=point.profile._replace(local=local - shift))


def _covariance(objective: Objective, prior: Prior, point: Point, basis: np.ndarray) -> np.ndarray:
    """The sandwich estimate, with the segments as independent units."""

    def gradient(move: np.ndarray) -> np.ndarray:
        return _point(objective, prior, point.vector + move, point, 10 * _TOLERANCE).gradient

    changes = [(gradient(0.2 * way) - gradient(-0.2 * way)) / 0.4 for way in basis.T]
    curvature = np.reshape(changes, basis.T.shape) @ basis
    scores = np.r_[point.profile.gradient, np.diag(1 / prior.width)] @ basis
    spread = scores @ np.linalg.pinv((curvature + curvature.T) / 2) @ basis.T
    return spread.T @ spread


def search(objective: Objective, prior: Prior, tick: Callable[[], object]) -> Optimum | None:
    """The best parameters, or None if the law cannot be solved at the prior's mean."""
    point = _first_point(objective, prior)
    if not np.isfinite(point.loss):
        return None
    converged = centered = False
    for _ in range(_MOST_ROUNDS):
        tick()
        changed = _recalibrate(objective, point.profile)
        if converged and not changed and not centered:
            point, changed, centered = _recenter(objective, point), True, True
        if changed:
            point = _point(objective, prior, point.vector, point, 0.1 * _TOLERANCE)
            converged = False
        basis = _whitening(point, prior)[0]
        if converged:
            break
        before, point = point, _descend(objective, prior, point, basis)
        converged = np.sum((_whitening(point, prior)[0].T @ point.gradient) ** 2) < 2 * _TOLERANCE
        if point is before and not converged:
            break
    return _optimum(objective, prior, point, bool(converged))


def _optimum(objective: Objective, prior: Prior, point: Point, converged: bool) -> Optimum:
    basis, flat_directions = _whitening(point, prior)
    return Optimum(
        point,
        covariance=_covariance(objective, prior, point, basis),
        unidentified=np.any(np.abs(flat_directions) > 1e-3, axis=1),
        converged=converged and not _is_inaccurate(point.profile, 10 * objective.noise),
    )
