"""The rows of gpu.py. Each imports what it needs, so that a missing package costs only that row."""

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from measure import simulated_frames, timed

import jaxbehav as jb

# In standard errors: of an estimate from the same data, and of a difference between two samples.
SAME_DATA, MONTE_CARLO = 0.01, 4 * np.sqrt(2)


class Job(NamedTuple):
    """Only `work` is timed. `answer` turns its result into a table of estimate and std_error."""

    work: Callable
    answer: Callable


class Row(NamedTuple):
    """`job` takes a size, or else what `data` makes of that size on the CPU, for both sides."""

    title: str
    job: Callable
    size: int
    small: int
    tolerance: float = SAME_DATA
    data: Callable | None = None
    # The CPU does one part in so many, which the check uses, and its time is scaled up.
    parts: int = 1
    # It takes the size, and gives its name and its seconds for that size.
    peer: Callable | None = None
    # It runs only when it is named, just once, and at the same time as on the CPU.
    takes_minutes: bool = False


def table_of(estimate, std_error):
    return pd.DataFrame({"estimate": estimate, "std_error": std_error})


def mean_of(values):
    """Along the first axis."""
    values = np.reshape(values, (len(values), -1))
    return table_of(values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values)))


def require_converged(fit):
    if not fit.converged:
        raise RuntimeError("The fit did not converge.")


def estimates(fit):
    require_converged(fit)
    # A single first row tells the initial state, however many follow.
    others = fit.parameters().query("name != 'initial'")
    table = pd.concat([fit.coefficients(), others], ignore_index=True)
    return table.query("0 < std_error < inf")[["estimate", "std_error"]].astype(float)


def splines(intervals, precision):
    from fitting import SPLINES

    tracks = jb.Tracks.concat(simulated_frames(intervals // 10, i, i) for i in range(10))

    def log_rates(fit):
        require_converged(fit)
        rates = fit.rates(dict(zip("xyz", np.random.default_rng(0).random((3, 100)), strict=True)))
        return table_of(np.log(rates.rate), np.log(rates.upper / rates.rate) / 1.96)

    return Job(lambda: jb.fit(SPLINES, tracks, precision=precision), log_rates)


def labelled_fish(seconds):
    from comparing import simulated_fish

    return simulated_fish(seconds)


def compare(tracks):
    from comparing import comparison

    def scores(result):
        return table_of(result.table.test, result.table.test_se)

    # The full size has the paper's 200 splits.
    splits = max(round(tracks.recordings[0].time[-1] * 200 / 900), 2)
    return Job(lambda: comparison(tracks, "auto", splits), scores)


def hidden(rows):
    from hidden import walker, with_errors

    tracks = walker(rows)[0]
    return Job(lambda: with_errors(tracks)[0], estimates)


def dynamax(rows):
    """Its filter takes one row after another, so all the rows would take hours."""
    import dynamax  # noqa: F401
    from hidden import on_dynamax, walker, with_errors

    few = min(rows // 10, 5000)
    tracks = walker(few)[0]
    optimum = with_errors(tracks)[0].log_likelihood
    (work := on_dynamax(tracks, optimum))()
    seconds, found = timed(work)
    if abs(optimum + found.fun) > 0.011:
        raise RuntimeError(f"Its log-likelihood is {optimum + found.fun:.3g} below ours.")
    return f"dynamax, from {few:,} rows", seconds * rows / few


def filmed_fish(seconds):
    from through_laws import PAIR, filmed

    return filmed(jb.examples.fish(), PAIR, seconds, 25, key=0)[1]


def motion(tracks):
    from through_laws import unknown

    model = unknown(jb.examples.fish())
    return Job(lambda: jb.fit(model, tracks, likelihood="motion", penalty=None), estimates)


def ants(runs):
    model, start = jb.examples.ants(), {"state": "stop", "z": [0.0, 0.0]}

    def switches(tracks):
        return mean_of([len(recording.time) - 501 for recording in tracks.recordings])

    return Job(lambda: jb.simulate(model, start, duration=500, dt=1, runs=runs, key=0), switches)


def numba(runs):
    from simulating import checked, with_numba

    with_numba(2)
    seconds, counts = timed(lambda: with_numba(runs))
    checked(counts)
    return "Numba thinning", seconds


def stepped(animals):
    from scaling import swimming

    def switches(tracks):
        return mean_of(np.count_nonzero(np.diff(tracks.recordings[0].state, axis=0), axis=0))

    return Job(swimming(animals), switches)


def gradient(duration):
    from differentiable import spread

    slope = jax.grad(lambda parameters, key: spread(parameters, key, duration))
    slopes = jax.jit(jax.vmap(slope, (None, 0)))
    return Job(lambda: np.asarray(slopes(np.full(50, -0.5), np.arange(16))), mean_of)


def tetras(seconds):
    from cold import TETRA_FILE

    if "JAXBEHAV_DATA" not in os.environ:
        raise FileNotFoundError(f"Set JAXBEHAV_DATA to the folder that holds {TETRA_FILE}.")
    frames = Path(os.environ["JAXBEHAV_DATA"], TETRA_FILE).read_text().splitlines(keepends=True)
    is_whole = 25 * seconds >= len(frames)

    def findings():
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "tetras.dat")
            file.write_text("".join(frames[: 25 * seconds]))
            pair = jb.read_tracks(file, format="xy", fps=25).replace(y_up=False)
            pair = pair.calibrate(center=(1001, 566), scale=25 / 480, flip_y=True, length_unit="cm")
            states = "auto" if is_whole else "bursts"
            result = jb.analyze(pair, arena=jb.Circle((0, 0), 25), states=states)
            result.save(Path(folder, "report"), splits=40 if is_whole else 10, simulation=is_whole)
            return result.findings.set_index("variable")

    return Job(findings, lambda table: table_of(table.claimed.astype(float), 1.0))


ROWS = {
    "splines": Row(
        "`fit`, {:,} intervals, 3 smoothed splines",
        functools.partial(splines, precision="float64"),
        size=100_000_000,
        small=100_000,
        parts=10,
    ),
    "float32": Row(
        "`fit`, {:,} intervals, 3 smoothed splines, in float32",
        functools.partial(splines, precision="float32"),
        size=100_000_000,
        small=100_000,
        parts=10,
    ),
    "compare": Row(
        "`compare`, 7 smoothed models, {:,} s of two pairs of fish",
        compare,
        size=900,
        small=40,
        data=labelled_fish,
    ),
    "hidden": Row(
        "Hidden states, {:,} rows", hidden, size=10_000_000, small=5000, parts=10, peer=dynamax
    ),
    "ants": Row(
        "`simulate`, {:,} pairs of ants",
        ants,
        size=100_000,
        small=100,
        tolerance=MONTE_CARLO,
        parts=10,
        peer=numba,
    ),
    "stepped": Row(
        "`simulate`, {:,} animals by the stepped method",
        stepped,
        size=10_000,
        small=200,
        tolerance=MONTE_CARLO,
        parts=10,
    ),
    "gradient": Row(
        "16 gradients of `expectation` by 50 parameters, for a duration of {:,}",
        gradient,
        size=100,
        small=1,
        tolerance=MONTE_CARLO,
    ),
    "motion": Row(
        '`likelihood="motion"`, {:,} s of a pair of fish',
        motion,
        size=200,
        small=30,
        data=filmed_fish,
    ),
    "tetras": Row(
        "The report on {:,} s of real tetras", tetras, size=400, small=40, takes_minutes=True
    ),
}
