"""How often the report makes a false claim, and how often it finds a true effect.

python benchmarks/false_findings.py [--sets 40] [--only NAME ...] [--seed 0]

Each data set of `studies.py` is read from its files as `jaxbehav analyze` reads it, and goes
through every step that bears on the findings. A claim is false if its variable has no effect, or
has none on the transition that is named.
"""

import argparse
import collections
import multiprocessing
import tempfile
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
from studies import STUDIES

from jaxbehav._app import arguments, loading
from jaxbehav._app.findings import findings_of
from jaxbehav._app.inquiry import inquire
from jaxbehav._machine import computing


def inquiry_of(argv):
    args = arguments.parser().parse_args(["analyze", *map(str, argv), "--out", "unused"])
    with warnings.catch_warnings(action="ignore"), computing():
        study = loading.load(args)
        assert study.tracks.states
        return inquire(study, args.seed, traceback=True)


def judge(name, number, seed=0):
    """The false claims of one report, and whether it found the true effect."""
    write, cause = STUDIES[name]
    random = np.random.default_rng([seed, zlib.crc32(name.encode()), number])
    with tempfile.TemporaryDirectory() as folder:
        inquiry = inquiry_of(write(random, Path(folder)))
    assert inquiry.fit.converged, f"{name} {number} did not converge"
    claims = inquiry.contrasts.query("claimed")
    assert {f.variable for f in findings_of(inquiry) if f.claimed} == set(claims["variable"])
    # Of two states, the report counts the neighbours in the rarer one.
    mirrored = claims["variable"] == "neighbors in rest"
    named = claims["variable"].mask(mirrored, "neighbors in walk")
    # Hidden states are named by the report, and the first is the slowest.
    rest = inquiry.tracks.states[0] if inquiry.study.inferred else "rest"
    true, rising = (named == cause) & (claims["source"] == rest), (claims["ratio"] > 1) ^ mirrored
    return sorted(set(claims["variable"][~true])), bool((true & rising).any())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=40)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--seed", type=int, default=0)
    options, wrong = parser.parse_args(), 0
    print(f"{'design':22} {'false':>7} {'found':>7} {'seconds':>8}  falsely claimed")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name in options.only:
            began, tasks = time.time(), [(name, n, options.seed) for n in range(options.sets)]
            false, found = zip(*pool.starmap(judge, tasks, chunksize=1), strict=True)
            count, which = sum(map(bool, false)), collections.Counter(sum(false, []))
            power = f"{sum(found)}/{options.sets}" if STUDIES[name].cause else ""
            row = f"{name:22} {f'{count}/{options.sets}':>7} {power:>7} {time.time() - began:8.0f}"
            print(row, "", dict(which) or "", flush=True)
            wrong += count
    total = options.sets * len(options.only)
    print(f"{wrong} of {total} reports ({wrong / total:.1%}) made a false claim.")


if __name__ == "__main__":
    main()
