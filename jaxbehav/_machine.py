"""This machine's cores and memory, the compiler's options for it, and work in threads."""

import contextlib
import functools
import importlib
import itertools
import math
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, TypeVar

import jax
import psutil
from threadpoolctl import ThreadpoolController

from ._errors import InputError

# Each thread holds a design of its own in memory.
_MOST_THREADS = 4
_SECONDS_BETWEEN_LOOKS = 0.25
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEBIBYTE = 1 << 20
# One piece of work leaves the rest of the memory to the data and to everything else.
_USABLE_SHARE = 0.7

Item = TypeVar("Item")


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
    """Use float64, and one thread of BLAS: on our small matrices, more only wait and spin."""
    with jax.enable_x64(True), _thread_pools().limit(limits=1, user_api="blas"):
        yield


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Our options are for XLA's CPU. It drops them as it pleases, and they change only speed."""
    if not is_cpu():
        return {}
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile(options)
    except (RuntimeError, ValueError):
        return {}
    return options


@functools.cache
def compiler_options(one_core: bool) -> dict[str, Any]:
    """Ask for wide vectors, and for no extra threads in work that has one core to itself."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if one_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_enable_concurrency_optimized_scheduler"] = False
        options["xla_cpu_multi_thread_eigen"] = False
    return accepted(options)


@functools.cache
def quick_to_compile() -> dict[str, Any]:
    """XLA's older emitters take half the time. Their code is slower in long loops and scatters."""
    pieces = accepted({"xla_cpu_parallel_codegen_split_count": min(cores(), 4)})
    return pieces | accepted({"xla_cpu_use_fusion_emitters": False})


def awaited(future: Future[Item]) -> Item:
    """Wait for a result. One unbroken wait would sleep through a Ctrl-C on another thread."""
    while not future.done():
        wait([future], _SECONDS_BETWEEN_LOOKS)
    return future.result()


def in_threads(
    work: Callable[[Any, Callable[..., None]], Any],
    items: Sequence[Any],
    report: Callable[..., Any],
    together: bool,
) -> list[Any]:
    """Run `work(item, report)` for each item. After Ctrl-C or an error, each stops at its report.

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
    """Yield the items, with the next made in another thread while the present one is worked on."""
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


def _cgroup_limits() -> Iterator[float]:
    """Linux limits a container or a job by its control group, and by each group above that."""
    for line in _text_of(_OWN_CGROUPS).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, file = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, file = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            yield _number_in(_text_of(root / folder / file))


def _slurm_limits() -> Iterator[float]:
    """Some clusters make no control group, and end the job that they find above these."""

    def setting(name: str) -> float:
        return _number_in(os.environ.get(name, ""))

    yield _MEBIBYTE * setting("SLURM_MEM_PER_NODE")
    yield _MEBIBYTE * setting("SLURM_MEM_PER_CPU") * setting("SLURM_CPUS_ON_NODE")


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _number_in(limit: str) -> float:
    """Nothing, zero and "max" all mean that there is no limit."""
    if limit.strip().isdecimal() and int(limit) > 0:
        return float(limit)
    return math.inf


@functools.cache
def host_memory() -> float:
    """Return the bytes that this process may use: the machine's, or its container's or job's."""
    return min(psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits())


def device_memory() -> float | None:
    """Return the bytes that JAX may use on all of this process's accelerators, if they tell."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in jax.local_devices()]
    return sum(limits) if all(limits) and not is_cpu() else None


def require_memory(size: float, what: str, remedy: str, on_device: float = 0.0) -> None:
    """`size` is in bytes on the host, and `on_device` is what an accelerator must hold at once."""
    needs = [(size, host_memory(), "this process")]
    if on_device and (limit := device_memory()):
        needs.append((on_device, limit, "JAX on the device"))
    for need, limit, user in needs:
        if need > _USABLE_SHARE * limit:
            raise InputError(
                f"{what} needs about {need / 1e9:,.1f} GB of memory, and {user} may use "
                f"{limit / 1e9:,.1f} GB in all. {remedy}"
            )
