"""How the cost of reading a file grows with its rows. Run: python benchmarks/reading.py"""

import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxbehav as jb

RANDOM = np.random.default_rng(0)


def long_table(path, rows):
    frame, animal = np.divmod(np.arange(rows), 4)
    x, y = RANDOM.uniform(0, 900, (2, rows)).round(3)
    columns = {
        "frame": frame,
        "id": animal,
        "x": x,
        "y": y,
        "state": RANDOM.choice(["a", "b"], rows),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def fixes(path, rows):
    """A collar's table with two clocks and two identities, which the reader must judge."""
    when = pd.Timestamp("2020-01-14") + pd.to_timedelta(600 * np.arange(rows), "s")
    east, north = (RANDOM.normal(0, 1e-4, (2, rows)).cumsum(axis=1) + [[10], [50]]).round(6)
    columns = {"AnimalID": "N/A", "CollarID": 4 * np.arange(rows) // rows, "GMT Time": when}
    columns |= {"Local Time": when + pd.Timedelta("1h"), "Longitude": east, "Latitude": north}
    pd.DataFrame(columns).to_csv(path, index=False)


def deeplabcut(path, rows):
    levels = [["net"], list("ab"), list("cdefghi"), ["x", "y", "likelihood"]]
    names = ["scorer", "individuals", "bodyparts", "coords"]
    columns = pd.MultiIndex.from_product(levels, names=names)
    pd.DataFrame(RANDOM.random((rows, 42)).round(4), columns=columns).to_csv(path)


def bouts(path, rows):
    columns = {"animal": np.arange(rows) % 4, "state": RANDOM.choice(["a", "b"], rows)}
    columns |= {"start": np.arange(rows) + 0.5, "duration": RANDOM.uniform(0, 6, rows)}
    pd.DataFrame(columns).to_csv(path, index=False)


def measure(read, path):
    """The least processor time of three readings, and the peak of traced memory."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.JaxbehavWarning)
    cases = [
        (long_table, jb.read_tracks, 100_000),
        (fixes, jb.read_tracks, 10_000),
        (deeplabcut, jb.read_tracks, 10_000),
        (bouts, jb.read_labels, 10_000),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for write, read, fewest in cases:
            for rows in (fewest, 10 * fewest):
                write(path := Path(folder) / "simulated.csv", rows)
                seconds, peak = measure(read, path)
                print(f"{write.__name__:12}{rows:>10,} rows{seconds:7.2f} s{peak / 1e6:7.0f} MB")
