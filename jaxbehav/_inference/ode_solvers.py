"""diffrax solvers of order four whose stages are one small loop, which any derivative passes."""

import abc
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

STAGES_PER_STEP = 6


class _FixedStep(diffrax.AbstractSolver):
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    @abc.abstractmethod
    def end(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> PyTree:
        """Return the value at `t1`."""

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1 = self.end(terms, t0, t1, y0, args)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class StrongStability(_FixedStep):
    """Ketcheson's (2008) ten-stage method, which preserves strong stability: SSPRK(10,4).

    It is a mean of Euler steps, so a probability stays positive, and a conditional mean stays among
    the possible values.
    """

    def end(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Array:
        small = terms.contr(t0, t1) / STAGES_PER_STEP

        def stage(carry: tuple, row: Array) -> tuple:
            (y, total), (when, back, weight) = carry, row
            y = y + terms.vf_prod(t0 + when * small, y, args, small)
            return (back * y0 + (1 - back) * y, total + weight * y), None

        table = np.zeros((10, 3))
        table[:, 0], table[4, 1:], table[9, 2] = [0, 1, 2, 3, 4, 2, 3, 4, 5, 6], (0.6, 0.36), 0.6
        return jax.lax.scan(stage, (y0, 0.04 * y0), jnp.asarray(table, y0.dtype))[0][1]


class RungeKutta(_FixedStep):
    """The classical Runge-Kutta method of four stages."""

    def end(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> PyTree:
        step = terms.contr(t0, t1)

        def stage(carry: tuple, row: Array) -> tuple:
            (y, total), (when, ahead, weight) = carry, row
            rise = terms.vf_prod(t0 + when * step, y, args, step)
            y = jax.tree.map(lambda start, rise: start + ahead * rise, y0, rise)
            return (y, jax.tree.map(lambda sum, rise: sum + weight * rise, total, rise)), None

        table = np.array(
            [[0, 1 / 2, 1 / 6], [1 / 2, 1 / 2, 1 / 3], [1 / 2, 1, 1 / 3], [1, 0, 1 / 6]]
        )
        return jax.lax.scan(stage, (y0, y0), jnp.asarray(table, step.dtype))[0][1]
