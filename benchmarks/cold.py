"""Whole new processes, as people first meet jaxbehav, beside `import jax` or the first release.

python benchmarks/cold.py [starting] [readme] [tetras]. The tetras need JAXBEHAV_DATA.
"""

import compileall
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import FIRST_RELEASE, ROOT, timed, unpack_first_release

TETRA_FILE = "tetra/raw_positions_02P1903.dat"
TETRA_OPTIONS = "--format xy --fps 25 --y-down --arena circle:1001,566,480 --scale 0.0520833"


def installed(folder):
    """Both versions, with their bytecode, as pip would leave them."""
    shutil.copytree(ROOT / "jaxbehav", folder / "ours" / "jaxbehav")
    unpack_first_release(folder / "release")
    compileall.compile_dir(folder, quiet=1)
    return folder / "ours", folder / "release"


def seconds(version, *arguments):
    """Each version has a home of its own, so the command's cache starts empty."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(version), "MPLBACKEND": "Agg"}
    environment |= {"XDG_CACHE_HOME": str(version / "cache"), "HOME": str(version)}
    command = [sys.executable, *arguments]
    options = {"cwd": version, "env": environment, "check": True, "capture_output": True}
    return timed(lambda: subprocess.run(command, **options))[0]


def medians(*commands, repeats):
    """They take turns, after a round that fills the disk's cache and Matplotlib's list of fonts."""
    rounds = [[seconds(*command) for command in commands] for _ in range(1 + repeats)]
    return np.median(rounds[1:], axis=0)


def row(work, peer, ours, theirs, target):
    print(f"| {work} | {peer} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} | {target} |")


def starting(ours, release):
    (ours / "walk.csv").write_text("time,x,y\n0,0,0\n1,1,0\n2,2,1\n")
    works = {
        "`jaxbehav --help`": (("-m", "jaxbehav", "--help"), 0.3),
        "`jaxbehav info`, a small table": (("-m", "jaxbehav", "info", "walk.csv"), ""),
        "`import jaxbehav`": (("-c", "import jaxbehav"), 1.3),
        "The same, and all that `fit` imports": (("-c", "from jaxbehav import fit"), ""),
    }
    commands = [(ours, *arguments) for arguments, _ in works.values()]
    peer, *times = medians((ours, "-c", "import jax"), *commands, repeats=5)
    for (work, (_, target)), time in zip(works.items(), times, strict=True):
        row(work, "`import jax`", time, peer, target)


def readme(ours, release):
    old = subprocess.check_output(["git", "show", f"{FIRST_RELEASE}:README.md"], cwd=ROOT)
    pages = (ROOT / "README.md").read_text("utf-8"), old.decode()
    scripts = [re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0] for page in pages]
    times = medians((ours, "-c", scripts[0]), (release, "-c", scripts[1]), repeats=3)
    row("The README's example, no cache", "First release", *times, 0.6)


def tetras(ours, release):
    file = Path(os.environ["JAXBEHAV_DATA"], TETRA_FILE).resolve()
    command = ["-m", "jaxbehav", "analyze", file, *TETRA_OPTIONS.split(), "--unit", "cm"]
    peer = seconds(release, *command, "--out", "report")
    for work, options in (("", []), (", `--states bursts`", ["--states", "bursts"])):
        shutil.rmtree(ours / "cache", ignore_errors=True)
        for run, target in (("first", 1.5), ("second", 0.75)):
            time = seconds(ours, *command, *options, "--out", "report")
            row(f"The tetra report{work}, {run} run", "First release", time, peer, target)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (starting, readme, tetras)}
    with tempfile.TemporaryDirectory() as folder:
        versions = installed(Path(folder))
        for name in sys.argv[1:] or ("starting", "readme"):
            cases[name](*versions)
