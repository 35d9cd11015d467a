"""Stand between the fitting engine and its jitted kernels, for tests and benchmarks."""

import contextlib
import sys
from unittest import mock

import jax
from jax.core import Tracer

from jaxbehav._likelihoods.interface import likelihood_named
from jaxbehav._likelihoods.poisson import curvature
from jaxbehav._model import kernels

ENGINE = tuple(f"jaxbehav.{name}" for name in ("_devices", "_rows", "_likelihoods", "_fitting.opt"))


def name_of(kernel):
    return f"{kernel.__module__}.{kernel.__name__}"


def declared_kernels():
    """The module, the name there, and the kernel, wherever `jax.jit` made a global of the engine."""
    likelihood_named("frames")
    modules = [module for name, module in sys.modules.items() if name.startswith(ENGINE)]
    return [
        (module, name, value)
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, jax.stages.Wrapped)
    ]


@contextlib.contextmanager
def watching(visit):
    """Every call of a kernel from the host becomes `visit(kernel, arguments)`."""

    def watched(kernel):
        def call(*arguments):
            is_nested = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(arguments))
            return kernel(*arguments) if is_nested else visit(kernel, arguments)

        return call

    jitted = kernels._jitted
    with contextlib.ExitStack() as stack:
        for module, name, kernel in declared_kernels():
            stack.enter_context(mock.patch.object(module, name, watched(kernel)))
        stack.enter_context(mock.patch.object(kernels, "_jitted", lambda *a: watched(jitted(*a))))
        yield


def device_path():
    """Take the path that a GPU takes, whatever the device."""
    return mock.patch.object(curvature, "is_faster_on_host", lambda *_: False)
