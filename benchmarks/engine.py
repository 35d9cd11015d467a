"""How much of a large fit runs in kernels on the device, and how compiling grows with the rows."""

import collections
import sys
import time
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import numpy as np
from fitting import SPLINES
from measure import require, simulated_frames, timed

import jaxbehav as jb

sys.path.append(str(Path(__file__).resolve().parents[1] / "tools"))
from watch_kernels import device_path, watching  # noqa: E402


def twenty_million():
    return jb.Tracks.concat(simulated_frames(1_000_000, i, i) for i in range(20))


def share():
    """Each kernel is waited for, and the transitions take turns, so that no time counts twice."""
    seconds, tracks = collections.Counter(), twenty_million()

    def wait_for(kernel, arguments):
        began = time.perf_counter()
        result = jax.block_until_ready(kernel.jitted(*arguments))
        seconds[kernel.function.__name__] += time.perf_counter() - began
        return result

    with device_path(), mock.patch("jaxbehav._machine.cores", lambda: 1):
        jb.fit(SPLINES, simulated_frames(600_000))
        with watching(wait_for):
            total, fit = timed(lambda: jb.fit(SPLINES, tracks))
    require(fit.converged, "the fit did not converge")
    largest = ", ".join(f"`{name}` {own / total:.0%}" for name, own in seconds.most_common(3))
    print(
        f"| `fit`, 20 million intervals, 3 smoothed splines: the share in device kernels | "
        f"{seconds.total() / total:.0%} of {total:.0f} s ({largest}) | 85% |"
    )


def seconds_to_compile(prepared):
    jax.clear_caches()
    gradient = eqx.filter_jit(eqx.filter_grad(lambda model, data: data(model)))
    return timed(lambda: gradient.lower(prepared.model, prepared).compile())[0]


def compiling():
    sizes = [jb.prepare(SPLINES, tracks) for tracks in (simulated_frames(20_000), twenty_million())]
    small, large = np.median([list(map(seconds_to_compile, sizes)) for _ in range(3)], axis=0)
    print(
        "| Tracing and compiling the gradient of `prepare`: 20,000 and 20 million intervals | "
        f"{small:.2f} s and {large:.2f} s, a ratio of {large / small:.2f} | 2 |"
    )


if __name__ == "__main__":
    {"share": share, "compiling": compiling}[sys.argv[1]]()
