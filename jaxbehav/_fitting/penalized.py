"""A user's own penalty, added to any objective."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import InputError
from .._likelihoods.columns import Columns
from .._likelihoods.objective import Coef, Gradient, Matrix, Objective, as_matrix, made_convex
from .._model.model import Model

Penalty = Callable[[Model], Float[ArrayLike, ""]]
_MOST_COEFFICIENTS = 5000


@dataclasses.dataclass(init=False, eq=False)
class OwnPenalty:
    """The one that a fit was given. Neither a file nor a pickle keeps the function."""

    # It has no annotation, and so is no field that a file would hold.
    function = None

    def __init__(self, function: Penalty | None = None) -> None:
        self.function = function

    def __reduce__(self) -> tuple:
        return OwnPenalty, ()


class Penalized:
    """It has what the optimiser asks of an objective."""

    def __init__(self, inner: Objective, columns: Columns, penalty: Penalty) -> None:
        if columns.size > _MOST_COEFFICIENTS:
            raise InputError(
                f"A penalty of one's own takes up to {_MOST_COEFFICIENTS:,} coefficients, and this "
                f'model has {columns.size:,}. Use fewer, or penalty="auto".'
            )

        def value(coef: Float[Array, " size"]) -> Float[Array, ""]:
            result = jnp.asarray(penalty(columns.with_coef(coef)), dtype=float)
            if result.ndim:
                raise InputError(
                    f"penalty(model) must give one number, not the shape {result.shape}."
                )
            return result

        self.inner = inner
        self._value, self._hessian = jax.jit(jax.value_and_grad(value)), jax.jit(jax.hessian(value))

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        (loss, gradient), (value, slope) = self.inner.loss(coef), self._value(coef[0])
        return loss + float(value), gradient + np.asarray(slope)

    def penalty_curvature(self, coef: Coef) -> Float[np.ndarray, "size size"]:
        return made_convex(np.asarray(self._hessian(coef[0])))

    def curvature(self, coef: Coef) -> Matrix:
        return self.inner.curvature(coef) + as_matrix(self.penalty_curvature(coef)[None])

    def information_of_design(self, coef: Coef) -> Matrix:
        own = as_matrix(self.penalty_curvature(coef)[None])
        return self.inner.information_of_design(coef) + own

    def can_be_empty(self, coef: Coef) -> np.ndarray:
        return self.inner.can_be_empty(coef) & (self.penalty_curvature(coef).diagonal() == 0)

    def _gradient(self, inner: Gradient, coef: Coef) -> Coef:
        return inner(coef) + np.asarray(self._value(coef[0])[1])

    def minibatches(self) -> tuple[int, Iterator[Gradient]]:
        count, run = self.inner.minibatches()
        return count, (functools.partial(self._gradient, inner) for inner in run)
