"""How often the report makes a false claim, and how often it finds a true effect.

python benchmarks/false_findings.py [--sets 40] [--only NAME ...] [--seed 0]

Each data set of `studies.py` is read from its files, and goes through `jb.analyze` with the options
that the command would take. A claim is false if its variable has no effect, or
has none on the transition that is named. Where a shared cue makes animals switch together, a claim
on the neighbours is false unless its sentence names that cause too.
"""

import argparse
import collections
import multiprocessing
import tempfile
import time
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from studies import STUDIES

import jaxbehav as jb

# A report on swimmers takes minutes, so that design runs only when it is named.
USUAL = [name for name in STUDIES if name != "fish_through_laws"]


def analysis_of(argv):
    parser = argparse.ArgumentParser()
    for name in ("file", "--labels", "--facts", "--time-unit", "--states", "--variables"):
        parser.add_argument(name)
    parser.add_argument("--y-up", action="store_const", const=True)
    parser.add_argument("--different-animals", dest="same", action="store_const", const=False)
    args = parser.parse_args(list(map(str, argv)))
    has_positions = Path(args.file).is_file() and "x" in pd.read_csv(args.file, nrows=0)
    with warnings.catch_warnings(action="ignore"):
        read = jb.read_tracks if has_positions else jb.read_labels
        tracks = read(args.file, time_unit=args.time_unit)
        tracks = tracks.replace(y_up=args.y_up, same_animals=args.same)
        if args.labels:
            tracks = jb.attach_labels(jb.kinematics(tracks), jb.read_labels(args.labels))
        measured = tracks.variables
        if args.facts:
            tracks = jb.attach_facts(tracks, args.facts)
        facts = [name for name in tracks.variables if name not in measured]
        states = args.states or "auto"
        return jb.analyze(tracks, facts=facts, variables=args.variables, states=states)


class Verdict(NamedTuple):
    false_claims: list[str]
    found: bool
    # The first ratio of the true cause, whether it was claimed or not.
    ratio: float


def judge(name, number, seed=0):
    study = STUDIES[name]
    random = np.random.default_rng([seed, zlib.crc32(name.encode()), number])
    with tempfile.TemporaryDirectory() as folder:
        result = analysis_of(study.write(random, Path(folder)))
    assert result.fit.converged, f"{name} {number} did not converge"
    rows, findings = result.contrasts, result.findings.set_index("variable")
    sentences = findings["sentence"]
    assert set(findings.query("claimed").index) == set(rows.query("claimed")["variable"])
    # Of two states, the report counts the neighbours in the rarer one.
    mirrored = rows["variable"] == "neighbors in rest"
    named = rows["variable"].mask(mirrored, "neighbors in walk")
    # Hidden states are named by the report, and the first is the slowest.
    at_source = rows["source"] == (
        result.tracks.states[0] if result.fit.model.emissions else study.source
    )
    causal = at_source & (named == study.cause)
    names_cue = rows["variable"].map(lambda variable: "shared cue" in sentences[variable])
    together = at_source & (named == "neighbors in walk") & names_cue & study.has_shared_cue
    return Verdict(
        sorted(set(rows["variable"][rows["claimed"] & ~causal & ~together])),
        bool((rows["claimed"] & causal & ((rows["ratio"] > 1) ^ mirrored)).any()),
        next(iter(rows["ratio"][causal]), np.nan),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=40)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=USUAL)
    parser.add_argument("--seed", type=int, default=0)
    options, wrong = parser.parse_args(), 0
    print(f"{'design':22} {'false':>7} {'found':>7} {'ratio':>6} {'seconds':>8}  falsely claimed")
    # A worker is replaced now and then, since the programs that it compiled stay in memory.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=60) as pool:
        for name in options.only:
            began, tasks = time.time(), [(name, n, options.seed) for n in range(options.sets)]
            false, found, ratios = zip(*pool.starmap(judge, tasks, chunksize=1), strict=True)
            count, which = sum(map(bool, false)), collections.Counter(sum(false, []))
            power, size = "", ""
            if STUDIES[name].cause:
                power, size = f"{sum(found)}/{options.sets}", f"{np.median(ratios):.2f}"
            row = f"{name:22} {f'{count}/{options.sets}':>7} {power:>7} {size:>6}"
            print(row, f"{time.time() - began:8.0f} ", dict(which) or "", flush=True)
            wrong += count
    total = options.sets * len(options.only)
    print(f"{wrong} of {total} reports ({wrong / total:.1%}) made a false claim.")


if __name__ == "__main__":
    main()
