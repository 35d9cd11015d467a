"""What this machine has: cores and memory."""

import contextlib
import ctypes
import functools
import importlib
import itertools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from ._errors import InputError

Item = TypeVar("Item")
# Each thread holds a design of its own in memory.
_MOST_THREADS = 4
_SECONDS_BETWEEN_LOOKS = 0.25
# The bytes that are allowed where the system does not tell what it has.
_MOST_MEMORY = 64e9


@functools.cache
def _thread_pools() -> ThreadpoolController:
    # The controller sees only the libraries that are loaded, and SciPy has a BLAS of its own.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


def once(make: Callable[..., Item]) -> Callable[..., Item]:
    """`functools.cache`, but threads that ask together get one result, and so compile it once."""
    lock, cached = threading.Lock(), functools.cache(make)

    @functools.wraps(make)
    def get(*arguments: Hashable) -> Item:
        with lock:
            return cached(*arguments)

    return get


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Float64, and BLAS on one thread: on our small matrices, its threads only wait and spin."""
    with jax.enable_x64(True), _thread_pools().limit(limits=1, user_api="blas"):
        yield


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """XLA drops options as it pleases, and ours change only the speed."""
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile(options)
    except (RuntimeError, ValueError):
        return {}
    return options


@functools.cache
def compiler_options(one_core: bool) -> dict[str, Any]:
    """Wide vectors, and for work that has one core to itself, no helper threads to wait for."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if one_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_enable_concurrency_optimized_scheduler"] = False
        options["xla_cpu_multi_thread_eigen"] = False
    return accepted(options)


@functools.cache
def quick_to_compile() -> dict[str, Any]:
    """XLA's older emitters take half the time. Their code is slower in long loops and scatters."""
    if jax.default_backend() != "cpu":
        return {}
    pieces = accepted({"xla_cpu_parallel_codegen_split_count": min(cores(), 4)})
    return pieces | accepted({"xla_cpu_use_fusion_emitters": False})


def awaited(future: Future[Item]) -> Item:
    """Its result. One unbroken wait would sleep through a Ctrl-C that lands on another thread."""
    while not future.done():
        wait([future], _SECONDS_BETWEEN_LOOKS)
    return future.result()


def in_threads(
    work: Callable[[Any, Callable[..., None]], Any],
    items: Sequence[Any],
    report: Callable[..., Any],
    together: bool,
) -> list[Any]:
    """`work(item, report)` for each item. After Ctrl-C or an error, each stops at its next report.

    Work that is shared with other devices or processes must keep its order, so it gets no threads.
    """
    if together or jax.local_device_count() > 1 or len(items) < 2:
        return [work(item, report) for item in items]
    cancelled = threading.Event()

    def report_or_stop(*progress: Any) -> None:
        if cancelled.is_set():
            raise CancelledError
        report(*progress)

    def run(item: Any) -> Any:
        with jax.enable_x64(True):
            return work(item, report_or_stop)

    pool = ThreadPoolExecutor(min(cores(), _MOST_THREADS))
    try:
        return [awaited(future) for future in [pool.submit(run, item) for item in items]]
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def one_ahead(items: Iterable[Item]) -> Iterator[Item]:
    """The items, with the next one made in another thread while the present one is worked on."""
    remaining = iter(items)

    def following() -> list[Item]:
        with jax.enable_x64(True):
            return list(itertools.islice(remaining, 1))

    with ThreadPoolExecutor(1) as maker:
        coming = maker.submit(following)
        while present := coming.result():
            coming = maker.submit(following)
            yield present.pop()


def in_background(work: Callable[[], Any]) -> Callable[[], Any]:
    """Start `work`, and give a function that waits for its result. It never holds up an exit."""
    if jax.local_device_count() > 1:
        return functools.cache(work)
    future: Future = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return functools.partial(awaited, future)


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _posix_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * max(os.sysconf("SC_PHYS_PAGES"), 0)


def _windows_memory() -> int:
    status = _MemoryStatus(dwLength=ctypes.sizeof(_MemoryStatus))
    ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))  # pyright: ignore
    return status.ullTotalPhys


def memory() -> float:
    """Bytes of physical memory, or infinity where the system does not tell."""
    for ask in (_posix_memory, _windows_memory):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if (size := ask()) > 0:
                return float(size)
    return float("inf")


def require_memory(size: float, what: str, remedy: str) -> None:
    have = memory()
    known = have < float("inf")
    if size > (0.7 * have if known else _MOST_MEMORY):
        machine = f", and this machine has {have / 1e9:,.1f} GB" if known else ""
        raise InputError(f"{what} needs about {size / 1e9:,.1f} GB of memory{machine}. {remedy}")
