"""`Objective`: minus a log-likelihood, as a function of one vector of coefficients.

It is all that the optimiser and the posterior know of a likelihood.
"""

import abc
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from jaxtyping import Bool, Float

from .._model.model import Transition

Tree = TypeVar("Tree")
# A fit is a batch of one. `compare` has a member for each split.
Coef = Float[np.ndarray, "batch size"]
Gradient = Callable[[Coef], Coef]
# An array of batch × size × size, or one sparse matrix if the size is over `DENSE_UP_TO`.
Matrix = Any
DENSE_UP_TO = 700


class Objective(abc.ABC):
    """Each method is a pass over the rows of all processes. Only its sums reach the host."""

    size: int
    # How many rows a pass costs. With many, `estimate` starts from `thinned`.
    rows: int = 0
    # Whether the rows were merged by tile, so that a pass costs next to nothing.
    is_tiled: bool = False
    # If not, it depends on how finely something is integrated, which `refine` decides.
    is_exact: bool = True
    # The squared distance to the optimum that is close enough, in standard errors.
    tolerance: float = 1e-12
    # The relative rounding error of the loss.
    noise: float = 1e-13
    # The steps of L-BFGS before the information is worth computing afresh.
    steps: int = 6
    # The columns that stay where they start, whatever the data.
    held: np.ndarray | np.bool_ = np.False_

    @abc.abstractmethod
    def loss(self, coef: Coef) -> tuple[Float[np.ndarray, " batch"], Coef]:
        """Return the value for each member, and its gradient."""

    @abc.abstractmethod
    def hessian(self, coef: Coef) -> Matrix:
        """Return the Hessian, observed or expected, made positive semidefinite: the information."""

    @abc.abstractmethod
    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        """Sum by column the switches, and the exposure or, given `coef`, the switches expected."""

    @abc.abstractmethod
    def scores(self, coef: Coef) -> Float[np.ndarray, "groups size"]:
        """Return each group's share of the log-likelihood's gradient, in a batch of one."""

    @abc.abstractmethod
    def group_totals(self, coef: Coef) -> dict[Transition, Float[np.ndarray, "2 groups"]]:
        """Return each group's switches, and those expected of it, in a batch of one."""

    @abc.abstractmethod
    def weighted(self, weights: Float[np.ndarray, "groups batch"]) -> "Objective":
        """Return a batch with a member for each weighting of the groups."""

    @abc.abstractmethod
    def thinned(self, rows: int, switches: float) -> "Objective":
        """Return the objective of a weighted sample of about this many rows."""

    @abc.abstractmethod
    def minibatches(self) -> tuple[int, Iterator[Gradient]]:
        """Return how many make a pass, and an endless run of estimates of the whole gradient."""

    def start(self) -> Coef | None:
        """Return where to begin, if constant rates will not do."""
        return None

    def information_of_design(self, coef: Coef) -> Matrix:
        """Return an information matrix that is singular only where the columns are collinear."""
        return self.hessian(coef)

    def can_be_empty(self, coef: Coef) -> Bool[np.ndarray, " size"]:
        """Mark the columns that a lack of switches would send to minus infinity."""
        return np.ones(self.size, dtype=bool)

    def first_approximation(self, start: Coef) -> "Objective":
        """Return what to minimise before anything is known of the answer."""
        return self

    def refine(self, coef: Coef) -> bool:
        """Become exact enough at these coefficients, and tell whether that changed anything."""
        return False

    def notes(self) -> list[str]:
        return []


def as_matrix(dense: Float[np.ndarray, "batch size size"]) -> Matrix:
    return dense if dense.shape[-1] <= DENSE_UP_TO else sparse.csr_array(dense[0])


def as_dense(matrix: Matrix) -> Float[np.ndarray, "batch size size"]:
    return matrix.toarray()[None] if sparse.issparse(matrix) else matrix


def made_convex(hessian: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size size"]:
    """Make a Hessian positive semidefinite, by taking the absolute values of its eigenvalues."""
    hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
    touched = np.flatnonzero(hessian.any(axis=0))
    # Columns in very different units would drown each other in rounding.
    units = np.sqrt(np.abs(hessian.diagonal()[touched]))
    units = np.outer(*[np.where(units > 0, units, 1.0)] * 2)
    values, vectors = np.linalg.eigh(hessian[np.ix_(touched, touched)] / units)
    if (values < -1e-10 * np.abs(values).max(initial=0)).any():
        hessian[np.ix_(touched, touched)] = units * ((vectors * np.abs(values)) @ vectors.T)
    return hessian


def one_at_a_time(chunks: Callable[[], Iterable[Tree]], count: int) -> Iterator[list[Tree]]:
    """Cycle through the `count` chunks. A process that has none must still take part."""
    while count:
        yield from ([chunk] for chunk in chunks())
    yield from itertools.repeat([])


class SideBySide(Objective):
    """Independent objectives as one, over all their columns."""

    def __init__(self, parts: Sequence[Objective]) -> None:
        self.parts, self.size = parts, sum(part.size for part in parts)
        self.tolerance, self.noise = parts[0].tolerance, parts[0].noise

    def _split(self, coef: Coef) -> list[Coef]:
        return np.split(coef, np.cumsum([part.size for part in self.parts])[:-1], axis=1)

    def _each(self, coef: Coef) -> Iterator[tuple[Objective, Coef]]:
        return zip(self.parts, self._split(coef), strict=True)

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        losses = [part.loss(piece) for part, piece in self._each(coef)]
        values, gradients = zip(*losses, strict=True)
        return np.sum(values, axis=0), np.concatenate(gradients, axis=1)

    def hessian(self, coef: Coef) -> Matrix:
        blocks = [as_dense(part.hessian(piece)) for part, piece in self._each(coef)]
        members = zip(*blocks, strict=True)
        return as_matrix(np.array([scipy.linalg.block_diag(*member) for member in members]))

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        split = [None] * len(self.parts) if coef is None else self._split(coef)
        by_part = [part.totals(piece) for part, piece in zip(self.parts, split, strict=True)]
        switches, exposure = np.concatenate(by_part, axis=-1)
        return switches, exposure

    def scores(self, coef: Coef) -> np.ndarray:
        return np.concatenate([part.scores(piece) for part, piece in self._each(coef)], axis=1)

    def group_totals(self, coef: Coef) -> dict[Transition, np.ndarray]:
        totals = {}
        for part, piece in self._each(coef):
            totals |= part.group_totals(piece)
        return totals

    def weighted(self, weights: np.ndarray) -> Objective:
        return SideBySide([part.weighted(weights) for part in self.parts])

    def thinned(self, rows: int, switches: float) -> Objective:
        return SideBySide([part.thinned(rows, switches) for part in self.parts])

    def _joined_gradient(self, gradients: Sequence[Gradient], coef: Coef) -> Coef:
        pairs = zip(gradients, self._split(coef), strict=True)
        return np.concatenate([gradient(piece) for gradient, piece in pairs], axis=1)

    def minibatches(self) -> tuple[int, Iterator[Gradient]]:
        counts, runs = zip(*(part.minibatches() for part in self.parts), strict=True)
        steps = zip(*runs, strict=True)
        return max(counts), (functools.partial(self._joined_gradient, step) for step in steps)
