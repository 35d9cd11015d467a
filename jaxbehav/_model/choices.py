"""Where a user's function may leap or turn back, found by watching the choices that it makes.

Between two arguments for which it makes the same choices, it hides no pulse.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .guard import bound, evaluated


def with_choices(call: Callable[[], Array]) -> tuple[Array, list[Array]]:
    """The result, and all the comparisons, turns and whole numbers that led to it."""
    choices = []

    def watched(equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name == "jit":
            return evaluated(equation.params["jaxpr"], operands, watched)
        found = bound(equation, operands)
        found = found if equation.primitive.multiple_results else [found]
        if name == "rem":
            choices.append(jnp.trunc(operands[0] / operands[1]))
        elif name in ("abs", "square", "integer_pow"):
            choices.append(operands[0] < 0)
        elif name in ("sin", "cos"):
            choices.append(jnp.floor(operands[0] / (np.pi / 2)))
        elif name in ("floor", "ceil", "round", "sign"):
            choices.extend(found)
        else:
            choices.extend(a for a in found if not jnp.issubdtype(jnp.result_type(a), jnp.inexact))
        return found

    return evaluated(jax.make_jaxpr(call)(), [], watched)[0], choices


def digest(choices: list[Array]) -> Int[Array, ""]:
    """One number that changes whenever any of the choices does."""
    whole = jnp.concatenate([jnp.ravel(own).astype(int) for own in (0, *choices)])
    return (whole * np.random.default_rng(0).integers(1, 1 << 30, len(whole))).sum()
