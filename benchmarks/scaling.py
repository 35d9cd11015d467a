"""Data larger than memory, and large groups."""

import functools
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from measure import in_turns, require, simulated_frames, timed

import jaxbehav as jb

PER_FILE = 1_000_000


def stream(folder, files, verb):
    """Print the seconds and the peak memory of one call, in a process of its own."""
    tracks = jb.Tracks.concat(
        jb.load(Path(folder, f"{i}.jaxbehav"), lazy=True) for i in range(int(files))
    )
    if verb == "fit":
        model = jb.Model(sum(jb.Spline(name, 20) for name in "xyz"))
        jb.fit(model, simulated_frames(50_000))
        seconds, fit = timed(lambda: jb.fit(model, tracks))
        require(fit.converged, "the fit did not converge")
    else:
        models = jb.subsets(**{name: jb.Tiles(name, 4, range=(0, 1)) for name in "xyz"})
        jb.compare(models, simulated_frames(50_000), key=0)
        seconds, _ = timed(lambda: jb.compare(models, tracks, segment=1000, key=0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024))


def large_data():
    with tempfile.TemporaryDirectory() as folder:
        for i in range(100):
            jb.save(Path(folder, f"{i}.jaxbehav"), simulated_frames(PER_FILE, i, i))
        for verb, what in (("fit", "3 smoothed splines"), ("compare", "7 tiled models")):
            commands = ([sys.executable, __file__, folder, files, verb] for files in ("10", "100"))
            (small, _), (large, peak) = (
                map(float, subprocess.check_output(c).split()) for c in commands
            )
            print(
                f"| `{verb}` from disk, {what}: 10 and 100 million intervals | {small:.1f} s and "
                f"{large:.1f} s; peak memory {peak:.2f} GB | {large / small:.1f} | 12; 2 GB |",
                flush=True,
            )


def swimming(animals):
    """The call that simulates them."""
    radius = np.sqrt(animals / np.pi)
    turn = jb.PairCovariate(
        "turn", lambda me, other: jnp.sin(other.heading - me.heading), cutoff=1.5
    )

    def swim(rate):
        return lambda me: {"x": jnp.cos(me.heading), "y": jnp.sin(me.heading), "heading": rate}

    model = jb.Model(
        {
            ("straight", "left"): jb.Linear(turn, coef=0.1),
            ("straight", "right"): jb.Linear(turn, coef=-0.1),
            ("left", "straight"): jb.Intercept(1.0),
            ("right", "straight"): jb.Intercept(1.0),
        },
        motion={"straight": swim(0.0), "left": swim(2.0), "right": swim(-2.0)},
        arena=jb.Circle((0, 0), radius),
    )
    share, angle, heading = np.random.default_rng(0).random((3, animals))
    place = radius * np.sqrt(share) * np.exp(2j * np.pi * angle)
    start = {"state": "straight", "x": place.real, "y": place.imag, "heading": 2 * np.pi * heading}
    options = {"duration": 20, "dt": 0.02, "key": 0, "exact_times": False}
    return functools.partial(jb.simulate, model, start, method="stepped", step=0.02, **options)


def school(animals):
    simulate = swimming(animals)
    model, tracks = simulate.args[0], simulate()
    return simulate, lambda: jb.fit(model, tracks)


def large_groups():
    for verb, *works in zip(("simulate", "fit"), school(100), school(1000), strict=True):
        (_, small, _), (_, large, _) = in_turns(*works, repeats=2)
        print(
            f"| `{verb}`: 100 and 1,000 interacting animals at one density | {small:.2f} s and "
            f"{large:.2f} s | {large / small:.1f} | 15 |",
            flush=True,
        )


if __name__ == "__main__":
    cases = {"groups": large_groups, "data": large_data}
    cases[sys.argv[1]]() if sys.argv[1] in cases else stream(*sys.argv[1:])
