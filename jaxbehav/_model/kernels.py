"""Jitted kernels that hold a user's functions or arrays, and never serve a stale copy of them.

JAX keeps what a function read from outside when it was first traced. It also remembers the
precision in which it first met a NumPy array, and then uses that in the other precision too.

The last functions tell whether a call is itself being traced, and refuse it where it cannot be.
"""

import functools
import gc
import hashlib
import re
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import Literal, get_opaque_trace_state
from jaxtyping import Array

from .._devices import Kernel, send, with_full_products
from .._errors import InputError
from .._machine import once
from .animal import Animal, Names, Probe, Reads
from .interpreters import guarding, holds_user_function
from .memory import is_memory, with_plain_timescale

Result = TypeVar("Result")
_ADDRESS = re.compile(r"0x[0-9a-f]+")
# What each function computed when it was last seen, by its outline, the names and the precision.
_digests: dict[Any, bytes] = {}
# For each function that reads arrays from outside, whether it was last traced in float64.
_precisions: dict[Any, bool] = {}
# It rises whenever a function has changed, and is part of every kernel's key.
_revision = 0
BY_PREPARE = "jb.prepare gives a log-likelihood that can."
BY_EXPECTATION = "jb.expectation gives the mean of an outcome, and its gradient."


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`eqx.filter_jit`, for a function of a model or its parts."""

    def revised(_: int, *arguments: Any) -> Any:
        return function(*arguments)

    revised.__name__ = function.__name__
    jitted = eqx.filter_jit(with_full_products(revised), **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted(_revision, *_as_kernels_take(arguments))

    return call


@once
def _jitted(function: Callable[..., Any], scatters: bool) -> Callable[..., Any]:
    def run(outline: tuple, arrays: list[Array | None], *arguments: Any) -> Any:
        _, structure, others = outline
        leaves = [other if a is None else a for a, other in zip(arrays, others, strict=True)]
        return function(*structure.unflatten(leaves), *arguments)

    run.__name__, run.__module__ = function.__name__, function.__module__
    return Kernel(run, static=(0,), donated=(2,) if scatters else (), scatters=scatters)


def kernel_for(
    function: Callable[..., Result], *fixed: Any, scatters: bool = False
) -> Callable[..., Result]:
    """`kernel(function)` with its first arguments fixed, for a loop over many chunks.

    Those are taken apart and sent to the device once. The remaining ones must be arrays. If it
    `scatters`, it adds rows into the first of them, whose memory the result takes.
    """
    leaves, structure = jax.tree.flatten(_as_kernels_take(fixed))
    arrays = send([leaf if eqx.is_array(leaf) else None for leaf in leaves])
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return functools.partial(_jitted(function, scatters), (_revision, structure, others), arrays)


def _as_new(node: Any) -> Any:
    if is_memory(node):
        return with_plain_timescale(node)
    return node.view() if type(node) is np.ndarray else node


def _as_kernels_take(tree: Any) -> Any:
    return jax.tree.map(_as_new, tree, is_leaf=is_memory)


def _digest(traced: Any) -> bytes:
    """A hash of a jaxpr with its constants. Its text alone leaves arrays out."""
    digest = hashlib.sha256(_ADDRESS.sub("", str(traced)).encode())
    literals = (v.val for e in traced.jaxpr.eqns for v in e.invars if isinstance(v, Literal))
    for value in (*traced.consts, *literals):
        if not isinstance(value, Tracer):
            is_key = eqx.is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.digest()


def watch(function: Any, call: Callable[[Any, Animal], Any], names: Names) -> bool:
    """Have the kernels traced again if `call(function, me)` is no longer what it was.

    The function's own arrays are arguments of the kernels, so a change in them does not count.
    The result tells whether it closes over a tracer, which no kernel may keep.
    """
    global _revision
    if not holds_user_function(function):
        return False
    function = _as_kernels_take(function)
    arrays, rest = eqx.partition(function, eqx.is_array)
    leaves, structure = jax.tree.flatten(function)
    outline = structure, *((a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves)
    double = jax.dtypes.canonicalize_dtype(float) == np.float64
    if _precisions.get(outline, double) != double:
        # Only once no compiled code holds the arrays does JAX forget their precision.
        jax.clear_caches()
        gc.collect()

    def run(arrays: Any, value: Any, present: Any) -> Any:
        return call(eqx.combine(arrays, rest), Animal(Probe(value), names, Probe(value), present))

    with guarding(False):
        traced = jax.make_jaxpr(run)(arrays, np.zeros(()), np.ones(1, bool))
    if any(isinstance(value, Tracer) for value in traced.consts):
        return True
    if any(isinstance(value, np.ndarray) and value.dtype.kind == "f" for value in traced.consts):
        _precisions[outline] = double
    key, digest = (outline, names, double), _digest(traced)
    if _digests.setdefault(key, digest) != digest:
        _digests[key] = digest
        _revision += 1
    return False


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
