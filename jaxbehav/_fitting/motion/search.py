"""The search for a law's parameters.

Each piece has unknowns of its own, its starting values. Gauss–Newton steps settle those for given
parameters, and L-BFGS moves the parameters, in coordinates whitened by the curvature that is left.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from .parameters import Guess
from .paths import Problem, misfits
from .pieces import Pieces

_CHUNK = 64
# A piece's misfit has Student's t law, so that a missed switch or a tracking error weighs little.
_DEGREES = 4.0
# The squared distance to the optimum, in standard errors, at which a search has converged.
_TOLERANCE = 1e-3
_LBFGS = optax.scale_by_lbfgs(scale_init_precond=False)
_lbfgs_update = jax.jit(_LBFGS.update)


class Settled(NamedTuple):
    """For each piece, at its own unknowns."""

    unknowns: np.ndarray
    loss: np.ndarray
    step: np.ndarray
    follow: np.ndarray  # How the best unknowns change with the shared parameters.
    decrement: np.ndarray
    gradient: np.ndarray  # In the shared parameters, with the unknowns following them.
    root: np.ndarray  # root.T @ root is the curvature in them.
    squares: np.ndarray
    solver_error: np.ndarray


@dataclasses.dataclass
class Objective:
    """The loss of all pieces. `own` is the prior of each piece's unknowns, pieces × unknowns."""

    problem: Problem
    pieces: Pieces
    own: Guess
    noise: np.ndarray
    substeps: int = 1

    @property
    def degrees(self) -> np.ndarray:
        """For each piece, the number of values less the number of starts."""
        return self.pieces.real.sum(axis=1) * len(self.noise) - len(self.problem.free)

    def _chunk(self, shared: np.ndarray, unknowns: np.ndarray, which: np.ndarray) -> Settled:
        count, size, width = len(which), len(shared), self.own.width[which]
        vectors = np.c_[np.tile(shared, (count, 1)), self.own.mean[which] + width * unknowns]
        padding = np.resize(np.arange(count), _CHUNK)
        pieces = jax.tree.map(lambda values: values[which[padding]], self.pieces)
        found = misfits(self.problem, vectors[padding], pieces, np.array(self.substeps))
        jacobian, (misfit, error) = jax.tree.map(lambda values: np.asarray(values)[:count], found)
        rows = pieces.real.sum(axis=1).max()
        jacobian, misfit = jacobian[:, :rows], misfit[:, :rows]
        good = (np.abs(jacobian).max(axis=(1, 2, 3)) + np.abs(misfit).max(axis=(1, 2))) < 1e60
        misfit = np.where(good[:, None, None], misfit, 0.0)
        jacobian = np.where(good[:, None, None, None], jacobian, 0.0)
        squares, weight = (misfit**2).sum(axis=1), _DEGREES + self.degrees[which]
        total = (squares / self.noise**2).sum(axis=1)
        loss = (weight * np.log1p(total / _DEGREES) + (unknowns**2).sum(axis=1)) / 2
        scale = np.sqrt(weight / (_DEGREES + total))[:, None, None] / self.noise
        system = np.concatenate([jacobian, misfit[..., None]], axis=-1) * scale[..., None]
        system = system.reshape(count, -1, system.shape[-1])
        # With the columns in the order unknowns, parameters, misfit, one QR gives all the rest.
        own = unknowns.shape[1]
        data = [system[..., size:-1] * width[:, None], system[..., :size], system[..., -1:]]
        prior = [
            np.tile(np.eye(own), (count, 1, 1)),
            np.zeros((count, own, size)),
            unknowns[..., None],
        ]
        square = [np.zeros((count, size + 1, own + size + 1))]
        upper = np.asarray(np.linalg.qr(np.block([data, prior, square]), mode="r"))
        moves = -np.linalg.solve(upper[:, :own, :own], upper[:, :own, own:])
        follow, step = moves[..., :-1], moves[..., -1]
        root, rest = upper[:, own:, own:-1], upper[:, own:, -1:]
        decrement = (upper[:, :own, -1] ** 2).sum(axis=1)
        loss, error = np.where(good, loss, np.inf), np.where(good[:, None], error, np.inf)
        gradient = (root * rest).sum(axis=1)
        return Settled(unknowns, loss, step, follow, decrement, gradient, root, squares, error)

    def _at(self, shared: np.ndarray, unknowns: np.ndarray, which: np.ndarray) -> Settled:
        cuts = [slice(first, first + _CHUNK) for first in range(0, len(which), _CHUNK)]
        chunks = [self._chunk(shared, unknowns[cut], which[cut]) for cut in cuts]
        return Settled(*map(np.concatenate, zip(*chunks, strict=True)))

    def settle(
        self, shared: np.ndarray, unknowns: np.ndarray, slack: float, passes: int = 30
    ) -> Settled:
        """Each piece at the unknowns that suit it best, to within about `slack` in the loss."""
        best, reach = self._at(shared, unknowns, np.arange(len(unknowns))), np.ones(len(unknowns))
        for _ in range(passes):
            which = np.flatnonzero(best.decrement * reach > slack / len(reach) ** 0.5)
            if not which.size:
                break
            step = best.step[which] / np.maximum(np.abs(best.step[which]).max(axis=1), 1)[:, None]
            trial = self._at(shared, best.unknowns[which] + reach[which, None] * step, which)
            better = trial.loss < best.loss[which]
            for kept, tried in zip(best, trial, strict=True):
                kept[which[better]] = tried[better]
            reach[which] = np.where(better, np.minimum(2 * reach[which], 1), reach[which] / 4)
        return best


class Point(NamedTuple):
    vector: np.ndarray
    loss: float
    gradient: np.ndarray
    settled: Settled


class Optimum(NamedTuple):
    point: Point
    covariance: np.ndarray
    unfixed: np.ndarray  # Columns: the directions that the data do not fix.
    converged: bool


def _point(
    objective: Objective, prior: Guess, vector: np.ndarray, near: Point | None, slack: float
) -> Point:
    unknowns = np.zeros(objective.own.mean.shape)
    if near is not None:
        unknowns = near.settled.unknowns + near.settled.follow @ (vector - near.vector)
    settled, pull = objective.settle(vector, unknowns, slack), (vector - prior.mean) / prior.width
    loss = settled.loss.sum() + pull @ pull / 2
    return Point(vector, loss, settled.gradient.sum(axis=0) + pull / prior.width, settled)


def _whitening(point: Point, prior: Guess) -> tuple[np.ndarray, np.ndarray]:
    """Directions of unit curvature, and those that have none."""
    root = point.settled.root.reshape(-1, len(point.vector))
    curvature = root.T @ root + np.diag(prior.width**-2.0)
    scale = np.sqrt(np.diag(curvature))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(curvature / np.outer(scale, scale))
    fixed, vectors = values > 1e-11, vectors / scale[:, None]
    return vectors[:, fixed] / np.sqrt(values[fixed]), vectors[:, ~fixed] * scale[:, None]


def _descend(objective: Objective, prior: Guess, point: Point, basis: np.ndarray) -> Point:
    """A few steps of L-BFGS, until the whitening has gone stale."""
    place = np.zeros(basis.shape[1])
    state = _LBFGS.init(place)
    for _ in range(3):
        gradient = basis.T @ point.gradient
        direction, state = _lbfgs_update(gradient, state, place)
        step = -np.asarray(direction)
        if gradient @ gradient < _TOLERANCE or not step @ gradient < 0:
            break
        step /= max(1.0, 2 * np.abs(basis @ step / prior.width).max())
        for _ in range(10):
            slack = 0.01 * float(gradient @ gradient)
            trial = _point(objective, prior, point.vector + basis @ step, point, slack)
            if trial.loss <= point.loss + 1e-4 * step @ gradient:
                break
            step /= 3
        else:
            break
        point, place = trial, place + step
    return point


def _recalibrate(objective: Objective, settled: Settled) -> bool:
    """Set the noise from the misfit, and the solver's steps from the noise. True on a change."""
    pieces, compared = objective.pieces, objective.problem.compared
    variance = settled.squares / (objective.degrees / len(compared))[:, None]
    travel = np.stack([np.ptp(pieces.own[name], axis=1) ** 2 for name in compared], axis=1)
    axes = np.isin(compared, ("x", "y"))
    for values in (variance, travel) if axes.any() else ():
        values[:, axes] = values[:, axes].mean(axis=1, keepdims=True)
    # The floor gives tracks without any noise a scale.
    noise = np.sqrt(np.maximum(np.median(variance, axis=0), 1e-8 * travel.mean(axis=0)))
    noise = np.where(noise > 0, noise, objective.noise)
    changed = bool(np.abs(np.log(noise / objective.noise)).max() > 0.1)
    if changed:
        objective.noise = noise
    rough = (settled.solver_error > objective.noise).any(axis=1).mean() > 0.01
    if rough and objective.substeps < 64:
        objective.substeps, changed = 2 * objective.substeps, True
    return changed


def _recenter(objective: Objective, point: Point) -> Point:
    """Move the prior of each visible start from the piece's first row to its fitted value.

    That row comes after the start, and its speed was smoothed across the switch. The prior is wide,
    but it pulls every piece the same way, which no number of pieces averages out.
    """
    problem, (mean, width), unknowns = objective.problem, objective.own, point.settled.unknowns
    shift = unknowns * np.array([[name not in problem.defaults for name in problem.free]])
    objective.own = Guess(mean + width * shift, width)
    return point._replace(settled=point.settled._replace(unknowns=unknowns - shift))


def _covariance(objective: Objective, prior: Guess, point: Point, basis: np.ndarray) -> np.ndarray:
    """The sandwich estimate, with the pieces as independent units."""

    def gradient(move: np.ndarray) -> np.ndarray:
        return _point(objective, prior, point.vector + move, point, 10 * _TOLERANCE).gradient

    changes = [(gradient(0.2 * way) - gradient(-0.2 * way)) / 0.4 for way in basis.T]
    curvature = np.reshape(changes, basis.T.shape) @ basis
    scores = np.r_[point.settled.gradient, np.diag(1 / prior.width)] @ basis
    spread = scores @ np.linalg.pinv((curvature + curvature.T) / 2) @ basis.T
    return spread.T @ spread


def search(objective: Objective, prior: Guess, tick: Callable[[], object]) -> Optimum | None:
    """The best parameters, or None if the law cannot be solved from the guess."""
    point = _point(objective, prior, prior.mean, None, 1.0)
    while not np.isfinite(point.loss) and objective.substeps < 64:
        objective.substeps *= 4
        point = _point(objective, prior, prior.mean, None, 1.0)
    if not np.isfinite(point.loss):
        return None
    converged = centered = False
    for _ in range(40):
        tick()
        changed = _recalibrate(objective, point.settled)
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
    basis, unfixed = _whitening(point, prior)
    accurate = (point.settled.solver_error > 10 * objective.noise).any(axis=1).mean() <= 0.01
    covariance = _covariance(objective, prior, point, basis)
    return Optimum(point, covariance, unfixed, bool(converged and accurate))
