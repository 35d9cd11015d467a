"""The loss of a law's parameters, by multiple shooting.

Each segment has local parameters, its starting values, beside the shared ones of the law.
Gauss–Newton steps profile the local ones out. They are counted in widths of their prior, from its
mean.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .parameters import Prior
from .paths import Problem, misfits
from .segments import Segments

_CHUNK = 64
# A segment's misfit has Student's t law, so that a missed switch or a tracking error weighs little.
_DEGREES = 4.0
# A path or a derivative beyond this has run away.
_LARGEST = 1e60

Shared = Float[np.ndarray, " shared"]
Local = Float[np.ndarray, "segments local"]
_Indices = Int[np.ndarray, " segments"]


class Profile(NamedTuple):
    """For each segment, the loss and its derivatives at the local parameters that were reached."""

    local: Local
    loss: Float[np.ndarray, " segments"]
    # The next Gauss–Newton step, and twice the fall in the loss that it promises.
    step: Local
    decrement: Float[np.ndarray, " segments"]
    # How the best local parameters change with the shared ones.
    sensitivity: Float[np.ndarray, "segments local shared"]
    # In the shared parameters, with the local ones following. `root.T @ root` is the curvature.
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
class Objective:
    """The loss of all segments. `noise` is the scale of the misfit in each compared variable."""

    problem: Problem
    segments: Segments
    local_prior: Prior
    noise: Float[np.ndarray, " variables"]
    substeps: int = 1

    @property
    def degrees(self) -> Int[np.ndarray, " segments"]:
        """For each segment, the number of values less the number of starts."""
        return self.segments.real.sum(axis=1) * len(self.noise) - len(self.problem.free)

    def profile(self, shared: Shared, local: Local, slack: float, passes: int = 30) -> Profile:
        """Each segment at its best local parameters, to within about `slack` in the loss."""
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

    def misfits(self, shared: Shared, local: Local) -> Float[np.ndarray, "segments rows variables"]:
        """They are zero in the padding."""
        found = np.zeros((*self.segments.real.shape, len(self.noise)))
        for own in np.split(np.arange(len(local)), range(_CHUNK, len(local), _CHUNK)):
            misfit = self._linearized(shared, local[own], own).misfit
            found[own, : misfit.shape[1]] = misfit
        return found

    def _at(self, shared: Shared, local: Local, which: _Indices) -> Profile:
        cuts = [slice(first, first + _CHUNK) for first in range(0, len(which), _CHUNK)]
        chunks = [self._chunk(shared, local[cut], which[cut]) for cut in cuts]
        return Profile(*map(np.concatenate, zip(*chunks, strict=True)))

    def _chunk(self, shared: Shared, local: Local, which: _Indices) -> Profile:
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

    def _linearized(self, shared: Shared, local: Local, which: _Indices) -> _Linearized:
        starts = self.local_prior.mean[which] + self.local_prior.width[which] * local
        vectors = np.c_[np.tile(shared, (len(which), 1)), starts]
        # Every chunk has the same length, so that the kernel compiles once.
        padding = np.resize(np.arange(len(which)), _CHUNK)
        segments = jax.tree.map(lambda values: values[which[padding]], self.segments)
        found = misfits(self.problem, vectors[padding], segments, np.array(self.substeps))
        jacobian, (misfit, error) = jax.tree.map(lambda a: np.asarray(a)[: len(which)], found)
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
    """Each segment's deviance, and the factors of its misfit in reweighted least squares."""
    total, power = (squares / noise**2).sum(axis=1), _DEGREES + degrees
    weights = np.sqrt(power / (_DEGREES + total))[:, None, None] / noise
    return power * np.log1p(total / _DEGREES), weights


def _triangular(
    linear: _Linearized,
    weights: Float[np.ndarray, "segments 1 variables"],
    local: Local,
    width: Local,
) -> Float[np.ndarray, "segments columns columns"]:
    """The R of the QR decomposition of each segment's least-squares problem, with its prior.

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
