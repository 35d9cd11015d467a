"""Print the tables of docs/performance.md. Run it on a machine that is otherwise idle.

--disk adds the fits of 100 million intervals: about 8 minutes, and 8 GB of temporary files.
--release adds the same work beside the first release, which it takes from git.
With JAXBEHAV_DATA set, it also times the report on the tetras.
"""

import os
import platform
import subprocess
import sys
from pathlib import Path

import jax

SPEED = (
    "Work",
    "Peer",
    "First call, s",
    "Warm, s",
    "Peer, s",
    "Ratio, first",
    "Ratio, warm",
    "Target",
    "Accuracy",
)
RELEASE = ("Work", "First call, s", "Release, s", "Ratio", "Warm, s", "Release, s", "Ratio")
COLD = ("Work", "Peer", "Ours, s", "Peer, s", "Ours over the peer", "At most")
TABLES = {
    COLD: ["cold"] + ["cold tetras"] * ("JAXBEHAV_DATA" in os.environ),
    SPEED: [
        "simulating",
        "fish_pair",
        "fitting splines",
        "fitting smooth",
        "fitting tiles",
        "comparing plain",
        "comparing smooth",
        "fitting again",
        "hidden speed",
    ],
    ("Work", "Measured", "Ratio", "Limit"): [
        "scaling groups",
        "hidden rows",
        "through_laws scaling",
    ]
    + ["scaling data"] * ("--disk" in sys.argv),
    ("Work", "Measured", "Target"): ["engine share", "engine compiling"],
    RELEASE: ["release"] * ("--release" in sys.argv),
}

if __name__ == "__main__":
    machine = f"{os.cpu_count()} cores, {jax.default_backend()}"
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {machine}")
    failed = False
    for header, cases in TABLES.items():
        if not cases:
            continue
        print(f"\n| {' | '.join(header)} |\n" + "| --- " * len(header) + "|", flush=True)
        for script, *arguments in map(str.split, cases):
            path = Path(__file__).with_name(f"{script}.py")
            failed |= bool(subprocess.run([sys.executable, path, *arguments]).returncode)
    sys.exit(failed)
