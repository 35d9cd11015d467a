"""How like five public groups of animals their simulated autoregressions are.

JAXBEHAV_DATA=folder python benchmarks/any_species.py [--states 3] [recording ...]
It prints the table of docs/any-species.md, in about six minutes.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np

import jaxbehav as jb

DATA = Path(os.environ["JAXBEHAV_DATA"])
SIMULATED_POSITIONS = 120_000
STATISTICS = ("speed", "wall_distance", "neighbor_distance", "alignment")


def positions(path, **options):
    tracks = jb.read_tracks(path, **options)
    rows = tracks.to_dataframe()[["time", "animal", "x", "y"]]
    return jb.Tracks.from_dataframe(rows, time_unit=tracks.time_unit)


def in_a_box(tracks):
    """These files give no arena, so it is the one that holds all but a thousandth of the rows."""
    rows = tracks.to_dataframe()
    return tracks, jb.Rectangle(*(rows[axis].quantile([0.001, 0.999]) for axis in "xy"))


def in_a_circle(tracks):
    rows = tracks.to_dataframe()
    x, y = ((rows[axis].min() + rows[axis].max()) / 2 for axis in "xy")
    return tracks, jb.Circle((x, y), np.hypot(rows.x - x, rows.y - y).quantile(0.999))


def tetras():
    pixels = np.loadtxt(DATA / "tetra/raw_positions_02P1903.dat")
    times = np.arange(len(pixels)) / 25
    tracks = jb.Tracks.from_arrays(times, x=pixels[:, ::2], y=pixels[:, 1::2], time_unit="s")
    return tracks, jb.Circle((1001, 566), 480)


RECORDINGS = {
    "tetras": tetras,
    "zebrafish": lambda: in_a_box(
        positions(DATA / "zebrafish/zebrafish_video_idtracked.txt", fps=30)
    ),
    "fish": lambda: in_a_circle(positions(DATA / "idtrackerai/trajectories_with_points.npy")),
    "mice": lambda: in_a_box(positions(next(DATA.glob("mice/*filtered.csv")), fps=30)),
    "locusts": lambda: in_a_circle(positions(DATA / "trex/locusts", fps=5)),
}


def row(name, states):
    tracks, arena = RECORDINGS[name]()
    (recording,), began = tracks.recordings, time.perf_counter()
    fit = jb.fit(jb.autoregressive(states, arena=arena), jb.displacements(tracks))
    seconds = f"{time.perf_counter() - began:.0f}" + ("" if fit.converged else ", not converged")
    simulated = jb.simulate(
        fit.model,
        tracks,
        duration=np.ptp(recording.time),
        dt=np.median(np.diff(recording.time)),
        runs=max(2, SIMULATED_POSITIONS // recording.state.size),
        key=0,
    )
    result = jb.resemblance(tracks, simulated, arena=arena)
    table = result.table.loc[list(STATISTICS)]
    return [
        f"{len(recording.animals)} {name}, {len(recording.time):,} frames",
        seconds,
        f"{result.classifier_accuracy:.0%} ({result.classifier_yardstick:.0%})",
        *(f"{each.distance:.2f} ({each.yardstick:.2f})" for each in table.itertuples()),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("recordings", nargs="*", default=list(RECORDINGS))
    parser.add_argument("--states", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jb.JaxbehavWarning)
    for name in arguments.recordings:
        print("|", " | ".join(row(name, arguments.states)), "|", flush=True)
