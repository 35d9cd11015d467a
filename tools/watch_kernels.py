"""Stand between the fitting engine and its kernels, for tests and benchmarks."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from types import ModuleType
from unittest import mock

from jaxbehav._devices import Kernel
from jaxbehav._inference.likelihood import import_package


def _modules() -> list[ModuleType]:
    import_package()
    return [module for name, module in sys.modules.items() if name.startswith("jaxbehav.")]


def name_of(kernel: Kernel) -> str:
    return f"{kernel.function.__module__}.{kernel.function.__name__}"


def declared_kernels() -> list[Kernel]:
    """Those that are globals of a module. `kernel_for` makes others as it goes."""
    return [v for module in _modules() for v in vars(module).values() if isinstance(v, Kernel)]


def watching(visit: Callable[[Kernel, tuple], object]) -> AbstractContextManager:
    """Every call of a kernel becomes `visit(kernel, arguments)`, which runs `kernel.jitted`."""
    return mock.patch.object(Kernel, "__call__", lambda kernel, *given: visit(kernel, given))


def device_path() -> AbstractContextManager:
    """Take none of the short cuts that a lone CPU allows, just as a GPU would not."""
    stack = ExitStack()
    for module in _modules():
        if hasattr(module, "is_the_host"):
            stack.enter_context(mock.patch.object(module, "is_the_host", lambda: False))
    return stack
