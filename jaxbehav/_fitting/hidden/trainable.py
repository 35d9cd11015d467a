"""The parameters of trainable covariates, in the rates of a model with hidden states."""

import copy
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float

from ..._devices import padded_size
from ..._likelihoods.hidden.likelihood import HIDDEN
from ..._likelihoods.hidden.objective import HiddenObjective
from ..._likelihoods.hidden.rows import first_belief
from ..._likelihoods.hidden.series import Series
from ..._likelihoods.objective import Coef, Matrix, as_dense, as_matrix, made_convex
from ..._model.guard import guarding
from ..._model.kernels import kernel_for
from ..._model.model import Model
from ..._model.trainable import vector_of, with_vector
from ..posterior import Posterior
from ..profile import Held
from ..trainable import with_given_signs
from .problem import model_at
from .solve import Solved

# The curvature comes from exact slopes, this share of each parameter apart.
_STEP = 1e-5
_TOLERANCE, _ROUNDS = 1e-7, 30
# A parameter is not told if the other columns leave it this share of its information.
_SPANNED = 1e-4


class _Carried(NamedTuple):
    belief: Float[Array, "states slots"]
    slopes: Float[Array, "states slots parameters"]
    scores: Float[Array, "groups parameters"]


def _add_scores(model: Model, vector: Array, carried: _Carried, series: Series) -> _Carried:
    def at(step: Array) -> tuple[tuple, Array]:
        with guarding():
            found = HIDDEN.following(
                with_vector(model, vector + step), series, carried.belief + carried.slopes @ step
            )
        return found, found[1]

    (by_row, slopes), belief = jax.jacfwd(at, has_aux=True)(jnp.zeros_like(vector))
    group = jnp.zeros(len(by_row), int) if series.tag is None else series.tag
    return _Carried(belief, slopes, carried.scores.at[group].add(by_row))


class _WithParameters:
    """A hidden objective with the parameters as further columns, for one member."""

    def __init__(self, inner: HiddenObjective) -> None:
        self.inner, self.size = inner, inner.size

    def _at(self, vector: np.ndarray) -> HiddenObjective:
        inner, coordinates = self.inner, copy.copy(self.inner.coordinates)
        coordinates.model = with_vector(coordinates.model, vector)
        return HiddenObjective(coordinates, inner.chunks, inner.first, inner.groups)

    def scores(self, coef: np.ndarray) -> Float[np.ndarray, "groups parameters"]:
        """Of the groups in this process."""
        (own, vector), chunks = np.split(coef, [self.size]), self.inner.chunks
        add = kernel_for(
            _add_scores, HIDDEN.needed_of(model_at(self.inner.coordinates, own)), vector
        )
        belief, groups = first_belief(chunks[chunks.numbers[0]]), self.inner.groups
        shapes = (*belief.shape, len(vector)), (padded_size(groups), len(vector))
        carried = _Carried(belief, *map(np.zeros, shapes))  # pyright: ignore
        for number in chunks.numbers:
            carried = add(carried, chunks[number])
        return np.asarray(carried.scores)[:groups]

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        value, gradient = self._at(coef[0, self.size :]).loss(coef[:, : self.size])
        slope = self.inner.chunks.total(self.scores(coef[0]).sum(axis=0))
        return np.where(np.isfinite(slope).all(), value, np.inf), np.c_[gradient, -slope[None]]

    def bordered(self, inner: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The curvature of the inner columns, with rows and columns for the parameters."""
        matrix = np.pad(inner, (0, len(coef) - self.size))
        for column in range(self.size, len(coef)):
            step = _STEP * (abs(coef[column]) or 1.0) * (np.arange(len(coef)) == column)
            low, high = (self.loss((coef + side * step)[None])[1][0] for side in (-1, 1))
            matrix[column] = matrix[:, column] = (high - low) / (2 * step[column])
        return made_convex(matrix)

    def curvature(self, coef: Coef) -> Matrix:
        inner = self._at(coef[0, self.size :]).curvature(coef[:, : self.size])
        return as_matrix(self.bordered(as_dense(inner)[0], coef[0])[None])


def held_at(solved: Solved) -> Held:
    """With the parameters as further columns, and the smoothness as it was chosen."""
    vector, posterior = vector_of(solved.objective.coordinates.model), solved.estimate.posterior
    penalty = sparse.block_diag([posterior.penalty, np.zeros((len(vector),) * 2)], format="csr")
    center, pull = np.r_[solved.estimate.coef, vector], np.r_[posterior.slope, 0 * vector]
    return Held(_WithParameters(solved.objective), center, pull, sparse.csr_array(penalty))


def _free(solved: Solved, curvature: np.ndarray) -> np.ndarray:
    """A parameter is held if it has no slope, or the columns before it do the same job."""
    free = np.pad(solved.estimate.posterior.free, (0, len(curvature) - solved.objective.size))
    for column in range(solved.objective.size, len(free)):
        overlap = curvature[column, free]
        spanned = overlap @ np.linalg.lstsq(curvature[np.ix_(free, free)], overlap)[0]
        free[column] = curvature[column, column] * (1 - _SPANNED) > spanned
    return free


def better_parameters(solved: Solved, given: np.ndarray) -> tuple[np.ndarray, float]:
    """Also how far they moved, in standard errors."""
    held, size = held_at(solved), solved.objective.size
    curvature = as_dense(held.curvature(held.center[None]))[0]
    bends = curvature.diagonal()
    scale = np.where(np.arange(len(bends)) < size, 1, 25) * bends / bends[0]
    found = held.minimum(held.center, _free(solved, curvature), scale, _TOLERANCE, _ROUNDS)
    gain = held.loss(held.center[None])[0][0] - found.loss[0]
    return with_given_signs(held, found.coef[0], given), float(np.sqrt(2 * max(gain, 0)))


def with_parameters(joint: Posterior, solved: Solved) -> Posterior:
    """With further columns. Its scores are by group, as those of `joint` must be."""
    held = held_at(solved)
    objective, padding = _WithParameters(solved.objective), (0, len(held.center) - len(joint.free))
    precision = objective.bordered(joint.precision.toarray(), held.center)
    free, scores = _free(solved, precision), joint.scores
    if scores is not None:
        scores = np.c_[scores, solved.cutting.processes.joined(objective.scores(held.center))]
    plain = ("shift", "switches", "exposure", "expected_in_empty", "slope")
    return dataclasses.replace(
        joint,
        free=free,
        precision=sparse.csr_array(precision),
        penalty=held.penalty,
        freedom=np.r_[joint.freedom, free[len(joint.free) :]],
        scores=scores,
        **{name: np.pad(getattr(joint, name), padding) for name in plain},
    )
