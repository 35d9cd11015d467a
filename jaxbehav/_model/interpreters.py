"""Two interpreters, which run a user's function again from its jaxpr.

`guarded` keeps a missing value out of the gradients. A NaN that is masked afterwards still spoils
a gradient, as zero times NaN is NaN. So within `guarding`, the function's arithmetic passes no
gradient wherever an operand is missing.

`with_choices` finds where a function may leap or turn back, by recording the choices that it
makes. Between two arguments for which it makes the same choices, it hides no pulse.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, Int

Result = TypeVar("Result")
_ARITHMETIC = ("add", "sub", "mul", "div", "rem", "pow", "atan2")
# For these an infinite operand is an ordinary bound.
_BOUNDS = ("min", "max")
_is_guarding = contextvars.ContextVar("guarding", default=False)


def _applied(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _interpreted(
    program: ClosedJaxpr, arguments: list[Any], results_of: Callable[[JaxprEqn, list[Any]], list]
) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *arguments), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = results_of(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


@contextlib.contextmanager
def guarding(is_on: bool = True) -> Iterator[None]:
    """Turn the guard on, to trace a kernel that may be differentiated by more than coefficients."""
    token = _is_guarding.set(is_on)
    try:
        yield
    finally:
        _is_guarding.reset(token)


def is_guarding() -> bool:
    return _is_guarding.get()


def _is_user_function(node: Any) -> bool:
    module = getattr(node, "__module__", None) or ""
    return callable(node) and not module.startswith("jaxbehav.")


def holds_user_function(tree: Any) -> bool:
    return any(map(_is_user_function, jax.tree.leaves(tree, is_leaf=_is_user_function)))


def _is_live(operand: Any) -> bool:
    return isinstance(operand, Tracer) and jnp.issubdtype(operand.dtype, jnp.floating)


def _passing(where: Array, operand: Any) -> Any:
    """The same value, with a gradient only there."""
    if not _is_live(operand):
        return operand
    return jnp.where(where, operand, jax.lax.stop_gradient(operand))


def _matrix_product(equation: JaxprEqn, operands: list[Any]) -> Array:
    plain = jax.lax.stop_gradient(_applied(equation, operands)[0])
    (filled,) = _applied(equation, [jnp.where(jnp.isfinite(a), a, 0) for a in operands])
    return jnp.where(jnp.isfinite(plain), filled, plain)


def _results(counts: Array | bool, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, is_live = equation.primitive.name, any(map(_is_live, operands))
    if name == "jit":
        return _interpreted(equation.params["jaxpr"], operands, functools.partial(_results, counts))
    if is_live and name == "dot_general":
        return [_matrix_product(equation, operands)]
    if is_live and name in (*_ARITHMETIC, *_BOUNDS):
        first, second = (~jnp.isnan(a) if name in _BOUNDS else jnp.isfinite(a) for a in operands)
        operands = [_passing(first & second & counts, operand) for operand in operands]
    return _applied(equation, operands)


def pending(function: Any, call: Callable[[], Result]) -> Callable[[Array | bool], Result]:
    """Make a `call` of the function. Its result is had by saying whether it counts at all."""
    if not (is_guarding() and holds_user_function(function)):
        result = call()
        return lambda _: result
    program, shapes = jax.make_jaxpr(call, return_shape=True)()
    rebuilt = jax.tree.structure(shapes).unflatten
    return lambda counts: rebuilt(_interpreted(program, [], functools.partial(_results, counts)))


def guarded(function: Callable[..., Result], *arguments: Any) -> Result:
    return pending(function, lambda: function(*arguments))(True)


def with_choices(call: Callable[[], Array]) -> tuple[Array, list[Array]]:
    """The result, and all the comparisons, turns and whole numbers that led to it."""
    choices = []

    def watched(equation: Any, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name == "jit":
            return _interpreted(equation.params["jaxpr"], operands, watched)
        results = _applied(equation, operands)
        if name == "rem":
            choices.append(jnp.trunc(operands[0] / operands[1]))
        elif name in ("abs", "square", "integer_pow"):
            choices.append(operands[0] < 0)
        elif name in ("sin", "cos"):
            choices.append(jnp.floor(operands[0] / (np.pi / 2)))
        elif name in ("floor", "ceil", "round", "sign"):
            choices.extend(results)
        else:
            choices.extend(
                a for a in results if not jnp.issubdtype(jnp.result_type(a), jnp.inexact)
            )
        return results

    return _interpreted(jax.make_jaxpr(call)(), [], watched)[0], choices


def digest(choices: list[Array]) -> Int[Array, ""]:
    """One number that changes whenever any of the choices does."""
    whole = jnp.concatenate([jnp.ravel(choice).astype(int) for choice in (0, *choices)])
    return (whole * np.random.default_rng(0).integers(1, 1 << 30, len(whole))).sum()
