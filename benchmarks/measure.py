"""What the benchmarks share: timing, simulated frames, and the form of a result."""

import subprocess
import time
import warnings
from pathlib import Path

import numpy as np

import jaxbehav as jb

warnings.simplefilter("ignore", jb.JaxbehavWarning)
DT = 0.01
FIRST_RELEASE = "d078923"
ROOT = Path(__file__).resolve().parents[1]


def unpack_first_release(folder):
    Path(folder).mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, "jaxbehav"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def timed(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def in_turns(*works, repeats=3):
    """For each piece of work: the first call's time, the median of the later ones, and a result.

    They take turns, so that a drift in the machine's speed touches all alike.
    """
    times, results = np.empty((len(works), 1 + repeats)), [None] * len(works)
    for turn, which in np.ndindex(times.T.shape):
        times[which, turn], results[which] = timed(works[which])
    return list(zip(times[:, 0], np.median(times[:, 1:], axis=1), results, strict=True))


def report(work, peer, first, warm, theirs, target, accuracy):
    print(
        f"| {work} | {peer} | {first:.2f} | {warm:.2f} | {theirs:.2f} | {theirs / first:.3g} | "
        f"{theirs / warm:.3g} | {target} | {accuracy} |",
        flush=True,
    )


def require(condition, message):
    if not condition:
        raise SystemExit(f"Not at equal accuracy: {message}")


def log_rate(x, y, z):
    return 0.5 + np.sin(2 * np.pi * x) + 3 * (y - 0.5) ** 2 - 0.7 * z


def simulated_frames(intervals, seed=0, name="0"):
    """One animal whose two states end at a rate that depends on three uniform variables."""
    random = np.random.default_rng(seed)
    x, y, z = random.random((3, intervals + 1))
    flips = random.random(intervals + 1) < DT * np.exp(log_rate(x, y, z))
    state = np.r_[0, np.cumsum(flips[:-1]) % 2]
    return jb.Tracks.from_arrays(
        np.arange(intervals + 1) * DT, state, x=x, y=y, z=z, recording=name
    )


def as_arrays(tracks):
    """What a peer starts from: covariates, state and whether it switches, for each interval."""
    recording = tracks.recordings[0]
    state = recording.state[:, 0]
    covariates = np.column_stack([recording.variables[name][:-1, 0] for name in "xyz"])
    return covariates, state[:-1], state[1:] != state[:-1]
