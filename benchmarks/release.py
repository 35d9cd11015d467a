"""Our side of each benchmark, beside the same call in the first release.

python benchmarks/release.py [case ...] [--processes 3].
Each version runs in new processes, and they take turns.
"""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import comparing
import fitting
import jax
import numpy as np
import scaling
import simulating
from measure import ROOT, in_turns, simulated_frames, unpack_first_release

import jaxbehav as jb


def fit_of(model, intervals, penalty):
    return functools.partial(jb.fit, model, simulated_frames(intervals), penalty=penalty)


def comparison_with(penalty):
    return functools.partial(comparing.comparison, comparing.simulated_fish(), penalty)


def school_simulation(animals):
    """Making the school has compiled it already, so its first call is timed from cold again."""
    work = scaling.school(animals)[0]
    jax.clear_caches()
    return work


# Each makes its data, and gives the call to time.
CASES = {
    "simulate": ("`simulate`, two ants", lambda: simulating.ours),
    "splines": (fitting.WORK, lambda: fit_of(fitting.SPLINES, 2_000_000, None)),
    "smooth": (f"{fitting.WORK}, smoothed", lambda: fit_of(fitting.SPLINES, 2_000_000, "auto")),
    "tiles": ("`fit`, 8,000 tiles", lambda: fit_of(fitting.TILES, 10_000_000, None)),
    "compare": ("`compare`", lambda: comparison_with(None)),
    "compare-smooth": ("`compare`, smoothed", lambda: comparison_with("auto")),
    "simulate-100": ("`simulate`, 100 animals", lambda: school_simulation(100)),
    "simulate-1000": ("`simulate`, 1,000 animals", lambda: school_simulation(1000)),
    "fit-100": ("`fit`, 100 animals", lambda: scaling.school(100)[1]),
    "fit-1000": ("`fit`, 1,000 animals", lambda: scaling.school(1000)[1]),
}


def time_here(case):
    assert Path(jb.__file__).is_relative_to(os.environ["PYTHONPATH"])
    [(first, warm, _)] = in_turns(CASES[case][1]())
    print(first, warm)


def time_in(folder, case):
    command = [sys.executable, __file__, "--here", case]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
    return [float(seconds) for seconds in output.split()]


def beside_the_release(cases, processes):
    with tempfile.TemporaryDirectory() as release:
        unpack_first_release(release)
        for case in cases:
            runs = [[time_in(folder, case) for folder in (ROOT, release)] for _ in range(processes)]
            cells = (f"{a:.2f} | {b:.2f} | {b / a:.2f}" for a, b in np.median(runs, axis=0).T)
            print(f"| {CASES[case][0]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--processes", type=int, default=3)
    parser.add_argument("--here", action="store_true", help="time one case in this process")
    options = parser.parse_args()
    if options.here:
        time_here(*options.cases)
    else:
        beside_the_release(options.cases, options.processes)
