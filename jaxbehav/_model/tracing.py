"""Whether a call is inside one of JAX's transformations, and what to say if it cannot be."""

from collections.abc import Callable

import jax
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

from .._errors import InputError
from .animal import Reads

BY_PREPARE = "jb.prepare gives a log-likelihood that can."
BY_EXPECTATION = "jb.expectation gives the mean of an outcome, and its gradient."


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_transforming() -> bool:
    with eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def closes_over_tracer(reads: Callable[[], Reads]) -> bool:
    """Finding what the functions read traces them, so it is done only where it can matter."""
    return is_transforming() and reads().closes_over_tracer


def refusal(verb: str, remedy: str) -> InputError:
    return InputError(f"jb.{verb} gives tables, so it cannot run under jit, vmap or grad. {remedy}")


def require_untraced(verb: str, arguments: object, remedy: str) -> None:
    if is_traced(arguments):
        raise refusal(verb, remedy)
