"""A GPU beside the CPU of the same machine, and beside peers. It needs no install of jaxbehav.

python benchmarks/gpu.py [--small] [--only ROW ...] [--minutes 8] [--whole]

Each side of a row has a new process, and no compilation cache. A row gets its times only if its
result agrees with the CPU's. The report on the tetras takes minutes and needs JAXBEHAV_DATA, so
it runs only with `--only tetras`. All other data are simulated.

To save time the CPU does a tenth of the largest rows, and its time is scaled up. That counts its
fixed costs ten times, so take a ratio that you mean to publish with `--whole`.
"""

import argparse
import contextlib
import multiprocessing
import os
import platform
import resource
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

import jax  # noqa: E402
import numpy as np  # noqa: E402
import psutil  # noqa: E402
from gpu_rows import MONTE_CARLO, ROWS  # noqa: E402
from measure import timed  # noqa: E402

from jaxbehav._machine import cores  # noqa: E402

HEADER = (
    "Work",
    "First call, s",
    "Warm, s",
    "CPU, warm, s",
    "CPU over ours",
    "Peer",
    "Peak GB: device, host",
    "Off the CPU, in errors",
)
# The jobs of this process, by size.
_jobs = {}


def _start(on_cpu):
    """Only the table goes to the standard output."""
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    jax.config.update("jax_enable_compilation_cache", False)
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")


def _run(row, size, data):
    if size not in _jobs:
        _jobs[size] = row.job(data if row.data else size)
    seconds, result = timed(_jobs[size].work)
    return seconds, _jobs[size].answer(result)


def _peak_memory():
    statistics = [device.memory_stats() or {} for device in jax.local_devices()]
    device = sum(own.get("peak_bytes_in_use", np.nan) for own in statistics)
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    host *= 1 if sys.platform == "darwin" else 1024
    return f"{device / 1e9:.2f}, {host / 1e9:.2f}".replace("nan", "not told")


def _devices():
    return jax.default_backend(), [device.device_kind for device in jax.local_devices()]


class Side:
    """A process that works on the CPU or on JAX's default device, until a deadline."""

    def __init__(self, on_cpu, deadline):
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (on_cpu,))
        self.process = psutil.Process(self.pool.submit(os.getpid).result())
        self.deadline = deadline

    def begin(self, function, *arguments):
        """It gives a function that waits for the result."""
        future = self.pool.submit(function, *arguments)
        return lambda: future.result(self.deadline - time.monotonic())

    def ask(self, function, *arguments):
        return self.begin(function, *arguments)()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.pool.shutdown()


def checked_distance(found, expected, tolerance):
    """The largest difference, in the CPU's standard errors. One that only a side has is too far."""
    differences = (found.estimate - expected.estimate).abs()
    if differences.empty:
        raise ValueError("There is nothing to check against the CPU.")
    distances = (differences / expected.std_error).where(differences != 0, 0).fillna(np.inf)
    if distances.max() > tolerance:
        raise ValueError(
            f"Estimate {distances.idxmax()!r} is {distances.max():.3g} errors off the CPU's, and "
            f"{tolerance:.3g} is allowed."
        )
    return distances.max()


def explained(error):
    if isinstance(error, TimeoutError):
        return "Out of time. Run it alone, with --only."
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}".splitlines()[0]


def peer_cell(row, size, device, warm):
    if row.peer is None:
        return ""
    try:
        name, seconds = device.ask(row.peer, size)
    except ModuleNotFoundError as error:
        return f"Skipped: {error.name} is not installed."
    except (Exception, SystemExit) as error:
        return f"The peer failed. {explained(error)}"
    return f"{name}: {seconds:.3g} s, {seconds / warm:.3g} times ours"


def cells_in_turns(row, size, device, cpu):
    data, part = cpu.ask(row.data, size) if row.data else None, size // row.parts
    _, expected = cpu.ask(_run, row, part, data)
    first, found = device.ask(_run, row, size, data)
    if part < size:
        checked_distance(found, expected, MONTE_CARLO)
        _, found = device.ask(_run, row, part, data)
    distance = checked_distance(found, expected, row.tolerance)
    warm, _ = device.ask(_run, row, size, data)
    on_cpu = row.parts * cpu.ask(_run, row, part, data)[0]
    scaled = f", from 1/{row.parts}" if part < size else ""
    times = f"{first:.2f}", f"{warm:.2f}", f"{on_cpu:.2f}{scaled}", f"{on_cpu / warm:.3g}"
    memory = device.ask(_peak_memory)
    return *times, peer_cell(row, size, device, warm), memory, f"{distance:.2g}"


def cells_side_by_side(row, size, device, cpu):
    waits = [side.begin(_run, row, size, None) for side in (device, cpu)]
    (first, found), (on_cpu, expected) = (wait() for wait in waits)
    distance = checked_distance(found, expected, row.tolerance)
    times = f"{first:.2f}", "", f"{on_cpu:.2f}, a first call beside ours", f"{on_cpu / first:.3g}"
    return *times, "", device.ask(_peak_memory), f"{distance:.2g}"


def print_row(*cells):
    print(f"| {' | '.join(cells)} |" + " |" * (len(HEADER) - len(cells)), flush=True)


def run_row(row, size, seconds):
    """Print it, and tell whether it worked."""
    deadline = time.monotonic() + seconds
    cells_of = cells_side_by_side if row.takes_minutes else cells_in_turns
    try:
        with Side(False, deadline) as device, Side(True, deadline) as cpu:
            print_row(row.title.format(size), *cells_of(row, size, device, cpu))
    except (Exception, SystemExit) as error:
        print_row(row.title.format(size), f"FAILED. {explained(error)}")
        return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--small", action="store_true", help="tiny sizes, to try the script on a CPU")
    add("--only", nargs="+", action="extend", choices=ROWS, metavar="ROW", help=", ".join(ROWS))
    add("--minutes", type=float, default=8, help="the limit for all the rows together (8)")
    add("--whole", action="store_true", help="give the CPU all of each row, and not a part")
    arguments = parser.parse_args()
    deadline = time.monotonic() + 60 * arguments.minutes
    with Side(False, deadline) as device:
        backend, kinds = device.ask(_devices)
    if backend == "cpu" and not arguments.small:
        parser.error("JAX finds no GPU. Add --small to try the rows on the CPU.")
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{versions}, {cores()} cores, and the device {', '.join(kinds)}\n")
    print_row(*HEADER)
    print_row(*["---"] * len(HEADER))
    names = arguments.only or [name for name, row in ROWS.items() if not row.takes_minutes]
    worked = []
    for number, name in enumerate(names, 1):
        # A row that hangs leaves half of the time to those after it.
        seconds = (deadline - time.monotonic()) / (1 if number == len(names) else 2)
        row = ROWS[name]._replace(parts=1) if arguments.whole else ROWS[name]
        worked.append(run_row(row, row.small if arguments.small else row.size, seconds))
    if others := [name for name in ROWS if name not in names]:
        print(f"\nNot run: --only {' '.join(others)}")
    return not all(worked)


if __name__ == "__main__":
    sys.exit(main())
