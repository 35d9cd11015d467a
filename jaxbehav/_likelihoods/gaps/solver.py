"""A diffrax solver that keeps chances positive."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

STAGES_PER_STEP = 6


class Positive(diffrax.AbstractSolver):
    """Ketcheson's ten-stage method of order four.

    It is a mean of Euler steps, so p stays positive and m / p stays among the possible values.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        small = terms.contr(t0, t1) / STAGES_PER_STEP

        def stage(carry: tuple, row: Array) -> tuple:
            (y, total), (when, back, weight) = carry, row
            y = y + terms.vf_prod(t0 + when * small, y, args, small)
            return (back * y0 + (1 - back) * y, total + weight * y), None

        table = np.zeros((10, 3))
        table[:, 0], table[4, 1:], table[9, 2] = [0, 1, 2, 3, 4, 2, 3, 4, 5, 6], (0.6, 0.36), 0.6
        (_, y1), _ = jax.lax.scan(stage, (y0, 0.04 * y0), jnp.asarray(table, y0.dtype))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
