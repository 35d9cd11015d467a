"""Fit a law's parameters by multiple shooting, with no constraint that the segments join.

Each segment has local parameters, its starting values, beside the shared ones of the law.
Gauss–Newton steps profile the local ones out. They are counted in standard deviations of their
prior, from its mean. `search` then runs L-BFGS on the profiled loss, in whitened coordinates.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float, Int

from .parametrization import NormalPrior
from .paths import LawProblem, misfits
from .segments import Segments

_CHUNK = 64
# A segment's misfit has Student's t distribution, so that a missed switch or a tracking error
# weighs little.
_DEGREES = 4.0
# A path or a derivative beyond this has run away.
_LARGEST = 1e60

# The squared distance to the optimum, in standard errors, at which a search has converged.
_TOLERANCE = 1e-3
_MOST_ROUNDS, _STEPS_PER_ROUND, _MOST_BACKTRACKS = 40, 3, 10
_ARMIJO = 1e-4
_MOST_SUBSTEPS = 64
# The share of segments in which the solver's error may exceed its bound.
_MOST_INACCURATE = 0.01
_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)
_lbfgs_update = jax.jit(_LBFGS.update)

SharedVector = Float[np.ndarray, " shared"]
LocalVectors = Float[np.ndarray, "segments local"]
_Indices = Int[np.ndarray, " segments"]


class Profile(NamedTuple):
    """For each segment, the loss and its derivatives at the local parameters that were reached."""

    local: LocalVectors
    loss: Float[np.ndarray, " segments"]
    # The next Gauss–Newton step, and twice the fall in the loss that it promises.
    step: LocalVectors
    decrement: Float[np.ndarray, " segments"]
    # How the best local parameters change with the shared ones.
    sensitivity: Float[np.ndarray, "segments local shared"]
    # These are by the shared parameters, with the local ones following. `root.T @ root` is the
    # Gauss–Newton Hessian.
    gradient: Float[np.ndarray, "segments shared"]
    root: Float[np.ndarray, "segments shared+1 shared"]
    squares: Float[np.ndarray, "segments variables"]
    solver_error: Float[np.ndarray, "segments variables"]


class _Linearized(NamedTuple):
    """The misfit and its Jacobian. Both are zero in a segment that could not be solved."""

    misfit: Float[np.ndarray, "segments rows variables"]
    jacobian: Float[np.ndarray, "segments rows variables shared+local"]
    solver_error: Float[np.ndarray, "segments variables"]
    solved: Bool[np.ndarray, " segments"]


@dataclasses.dataclass
class ShootingLoss:
    """The loss of all segments. `noise` is the scale of the misfit in each compared variable."""

    problem: LawProblem
    segments: Segments
    local_prior: NormalPrior
    noise: Float[np.ndarray, " variables"]
    substeps: int = 1

    @property
    def degrees(self) -> Int[np.ndarray, " segments"]:
        """Each segment's degrees of freedom: the number of values less the number of starts."""
        return self.segments.real.sum(axis=1) * len(self.noise) - len(self.problem.free)

    def profile(
        self, shared: SharedVector, local: LocalVectors, slack: float, passes: int = 30
    ) -> Profile:
        """Bring each segment to its best local parameters, to about `slack` in the loss."""
        best, damping = self._at(shared, local, np.arange(len(local))), np.ones(len(local))
        for _ in range(passes):
            which = np.flatnonzero(best.decrement * damping > slack / len(damping) ** 0.5)
            if not which.size:
                break
            step = best.step[which] / np.maximum(np.abs(best.step[which]).max(axis=1), 1)[:, None]
            trial = self._at(shared, best.local[which] + damping[which, None] * step, which)
            better = trial.loss < best.loss[which]
            for kept, tried in zip(best, trial, strict=True):
                kept[which[better]] = tried[better]
            damping[which] = np.where(better, np.minimum(2 * damping[which], 1), damping[which] / 4)
        return best

    def misfits(
        self, shared: SharedVector, local: LocalVectors
    ) -> Float[np.ndarray, "segments rows variables"]:
        """Return path minus data. It is zero in the padding."""
        result = np.zeros((*self.segments.real.shape, len(self.noise)))
        for which in np.split(np.arange(len(local)), range(_CHUNK, len(local), _CHUNK)):
            misfit = self._linearized(shared, local[which], which).misfit
            result[which, : misfit.shape[1]] = misfit
        return result

    def _at(self, shared: SharedVector, local: LocalVectors, which: _Indices) -> Profile:
        cuts = [slice(first, first + _CHUNK) for first in range(0, len(which), _CHUNK)]
        chunks = [self._chunk(shared, local[cut], which[cut]) for cut in cuts]
        return Profile(*map(np.concatenate, zip(*chunks, strict=True)))

    def _chunk(self, shared: SharedVector, local: LocalVectors, which: _Indices) -> Profile:
        linear = self._linearized(shared, local, which)
        squares = (linear.misfit**2).sum(axis=1)
        deviance, weights = _student_t(squares, self.noise, self.degrees[which])
        loss = (deviance + (local**2).sum(axis=1)) / 2
        upper = _triangular(linear, weights, local, self.local_prior.width[which])
        count = local.shape[1]
        moves = -np.linalg.solve(upper[:, :count, :count], upper[:, :count, count:])
        root, residual = upper[:, count:, count:-1], upper[:, count:, -1:]
        return Profile(
            local=local,
            loss=np.where(linear.solved, loss, np.inf),
            step=moves[..., -1],
            decrement=(upper[:, :count, -1] ** 2).sum(axis=1),
            sensitivity=moves[..., :-1],
            gradient=(root * residual).sum(axis=1),
            root=root,
            squares=squares,
            solver_error=np.where(linear.solved[:, None], linear.solver_error, np.inf),
        )

    def _linearized(
        self, shared: SharedVector, local: LocalVectors, which: _Indices
    ) -> _Linearized:
        starts = self.local_prior.mean[which] + self.local_prior.width[which] * local
        vectors = np.c_[np.tile(shared, (len(which), 1)), starts]
        # Every chunk has the same length, so that the kernel compiles once.
        padding = np.resize(np.arange(len(which)), _CHUNK)
        segments = jax.tree.map(lambda values: values[which[padding]], self.segments)
        solved = misfits(self.problem, vectors[padding], segments, np.array(self.substeps))
        jacobian, (misfit, error) = jax.tree.map(lambda a: np.asarray(a)[: len(which)], solved)
        rows = segments.real.sum(axis=1).max()
        return _without_runaways(misfit[:, :rows], jacobian[:, :rows], error)


def _without_runaways(misfit: np.ndarray, jacobian: np.ndarray, error: np.ndarray) -> _Linearized:
    solved = (np.abs(jacobian).max(axis=(1, 2, 3)) + np.abs(misfit).max(axis=(1, 2))) < _LARGEST
    misfit = np.where(solved[:, None, None], misfit, 0.0)
    jacobian = np.where(solved[:, None, None, None], jacobian, 0.0)
    return _Linearized(misfit, jacobian, error, solved)


def _student_t(
    squares: Float[np.ndarray, "segments variables"],
    noise: Float[np.ndarray, " variables"],
    degrees: Int[np.ndarray, " segments"],
) -> tuple[Float[np.ndarray, " segments"], Float[np.ndarray, "segments 1 variables"]]:
    """Return each segment's deviance, and the weights of its misfit in reweighted least squares."""
    total, power = (squares / noise**2).sum(axis=1), _DEGREES + degrees
    weights = np.sqrt(power / (_DEGREES + total))[:, None, None] / noise
    return power * np.log1p(total / _DEGREES), weights


def _triangular(
    linear: _Linearized,
    weights: Float[np.ndarray, "segments 1 variables"],
    local: LocalVectors,
    width: LocalVectors,
) -> Float[np.ndarray, "segments columns columns"]:
    """Return the R of the QR decomposition of each segment's least squares, with its prior.

    The columns are local parameters, shared ones, misfit. In that order, the lower right block is
    the problem that is left once the local parameters are eliminated.
    """
    segments, count = local.shape
    shared = linear.jacobian.shape[-1] - count
    rows = np.concatenate([linear.jacobian, linear.misfit[..., None]], axis=-1) * weights[..., None]
    rows = rows.reshape(segments, -1, rows.shape[-1])
    data = [rows[..., shared:-1] * width[:, None], rows[..., :shared], rows[..., -1:]]
    prior = [
        np.tile(np.eye(count), (segments, 1, 1)),
        np.zeros((segments, count, shared)),
        local[..., None],
    ]
    # These make R square even for a segment with few rows.
    zeros = [np.zeros((segments, shared + 1, count + shared + 1))]
    return np.asarray(np.linalg.qr(np.block([data, prior, zeros]), mode="r"))


class ProfilePoint(NamedTuple):
    """The loss at some parameters of the law, with their prior."""

    vector: SharedVector
    loss: float
    gradient: SharedVector
    profile: Profile


class LawEstimate(NamedTuple):
    point: ProfilePoint
    covariance: Float[np.ndarray, "shared shared"]
    unidentified: Bool[np.ndarray, " shared"]
    converged: bool


def _point(
    objective: ShootingLoss,
    prior: NormalPrior,
    vector: SharedVector,
    near: ProfilePoint | None,
    slack: float,
) -> ProfilePoint:
    """`near` is an earlier point, from which the local parameters are extrapolated."""
    local = np.zeros(objective.local_prior.mean.shape)
    if near is not None:
        local = near.profile.local + near.profile.sensitivity @ (vector - near.vector)
    profile = objective.profile(vector, local, slack)
    standardized = (vector - prior.mean) / prior.width
    loss = profile.loss.sum() + standardized @ standardized / 2
    gradient = profile.gradient.sum(axis=0) + standardized / prior.width
    return ProfilePoint(vector, loss, gradient, profile)


def _first_point(objective: ShootingLoss, prior: NormalPrior) -> ProfilePoint:
    """Start at the prior's mean, with as many of the solver's steps as it takes to be finite."""
    point = _point(objective, prior, prior.mean, None, 1.0)
    while not np.isfinite(point.loss) and objective.substeps < _MOST_SUBSTEPS:
        objective.substeps *= 4
        point = _point(objective, prior, prior.mean, None, 1.0)
    return point


def _whitening(point: ProfilePoint, prior: NormalPrior) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis in which the Hessian is the identity, and the directions where it is zero."""
    root = point.profile.root.reshape(-1, len(point.vector))
    hessian = root.T @ root + np.diag(prior.width**-2.0)
    scale = np.sqrt(np.diag(hessian))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    fixed, vectors = values > 1e-11, vectors / scale[:, None]
    return vectors[:, fixed] / np.sqrt(values[fixed]), vectors[:, ~fixed] * scale[:, None]


def _lbfgs_steps(
    objective: ShootingLoss, prior: NormalPrior, point: ProfilePoint, basis: np.ndarray
) -> ProfilePoint:
    """Take a few steps of L-BFGS, each backtracking until Armijo's condition holds."""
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


def _noise(objective: ShootingLoss, profile: Profile) -> Float[np.ndarray, " variables"]:
    """Return the typical misfit in each compared variable. The axes x and y share one."""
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


def _recalibrate(objective: ShootingLoss, profile: Profile) -> bool:
    """Set the noise from the misfit, and the solver's steps from the noise. True on a change."""
    noise = _noise(objective, profile)
    changed = bool(np.abs(np.log(noise / objective.noise)).max() > 0.1)
    if changed:
        objective.noise = noise
    if _is_inaccurate(profile, objective.noise) and objective.substeps < _MOST_SUBSTEPS:
        objective.substeps, changed = 2 * objective.substeps, True
    return changed


def _recenter(objective: ShootingLoss, point: ProfilePoint) -> ProfilePoint:
    """Move the prior of each visible start from the segment's first row to its fitted value.

    That row comes after the start, and its speed was smoothed across the switch. The prior is wide,
    but it pulls every segment the same way, which no number of segments averages out.
    """
    problem, (mean, width), local = objective.problem, objective.local_prior, point.profile.local
    shift = local * np.array([[name not in problem.defaults for name in problem.free]])
    objective.local_prior = NormalPrior(mean + width * shift, width)
    return point._replace(profile=point.profile._replace(local=local - shift))


def _sandwich(
    objective: ShootingLoss, prior: NormalPrior, point: ProfilePoint, basis: np.ndarray
) -> np.ndarray:
    """Return the sandwich covariance, with the segments as independent units."""

    def gradient(move: np.ndarray) -> np.ndarray:
        return _point(objective, prior, point.vector + move, point, 10 * _TOLERANCE).gradient

    changes = [(gradient(0.2 * way) - gradient(-0.2 * way)) / 0.4 for way in basis.T]
    hessian = np.reshape(changes, basis.T.shape) @ basis
    scores = np.r_[point.profile.gradient, np.diag(1 / prior.width)] @ basis
    influence = scores @ np.linalg.pinv((hessian + hessian.T) / 2) @ basis.T
    return influence.T @ influence


def search(
    objective: ShootingLoss, prior: NormalPrior, tick: Callable[[], object]
) -> LawEstimate | None:
    """Return the best parameters, or None if the law cannot be solved at the prior's mean."""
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
        before, point = point, _lbfgs_steps(objective, prior, point, basis)
        converged = np.sum((_whitening(point, prior)[0].T @ point.gradient) ** 2) < 2 * _TOLERANCE
        if point is before and not converged:
            break
    return _optimum(objective, prior, point, bool(converged))


def _optimum(
    objective: ShootingLoss, prior: NormalPrior, point: ProfilePoint, converged: bool
) -> LawEstimate:
    basis, flat_directions = _whitening(point, prior)
    return LawEstimate(
        point,
        covariance=_sandwich(objective, prior, point, basis),
        unidentified=np.any(np.abs(flat_directions) > 1e-3, axis=1),
        converged=converged and not _is_inaccurate(point.profile, 10 * objective.noise),
    )
