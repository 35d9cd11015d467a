"""The figures of docs/differentiable.md, on simulated data.

python benchmarks/differentiable.py [--sets 100] [coverage] [chance] [network] [variance]
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measure import timed

import jaxbehav as jb

PAIR = {"state": "stop", "z": [0.0, 0.0]}
BOTH_WAYS = [("rest", "walk"), ("walk", "rest")]


class Near(eqx.Module):
    range: float

    def __call__(self, me, other):
        return jnp.exp(-(((other.z - me.z) / self.range) ** 2))


def in_sets(tracks, sets):
    runs = len(tracks.recordings) // sets
    return (tracks.select(range(first, first + runs)) for first in range(0, sets * runs, runs))


def range_fits(sets, interaction, key):
    """The paper's ants, whose range is 1. The search starts at 2.5."""
    truth = jb.examples.ants(interaction=interaction)
    tracks = jb.simulate(truth, PAIR, duration=500, dt=0.1, runs=4 * sets, key=key)
    model = jb.Model(
        jb.Linear("z") + jb.Linear(jb.PairCovariate("near", Near(2.5), trainable=True))
    )
    return (jb.fit(model, own) for own in in_sets(tracks, sets))


def timescale_fits(sets, strength, key):
    """Eight animals that differ, on camera. Their timescale is 3, and the search starts at 1."""

    def model(memory, coef=None, sd=None):
        rate = jb.Intercept(-1.5) + jb.Linear(memory, coef) + jb.Random("animal", sd=sd)
        return jb.Model({BOTH_WAYS[0]: rate, BOTH_WAYS[1]: jb.Intercept(-1.0)})

    truth = model(jb.covariates.memory("rest", 3.0), strength, 0.4)
    start, options = {"state": ["rest"] * 8}, {"duration": 600, "dt": 0.1, "exact_times": False}
    tracks = jb.simulate(truth, start, runs=sets, key=key, **options)
    learning = model(jb.covariates.memory("rest", 1.0, trainable=True))
    return (jb.fit(learning, own) for own in in_sets(tracks, sets))


def coverage(sets):
    print("| Parameter | Truth | Median estimate | Covered | Converged | Median time, s |")
    studies = (
        ("range", 1.0, range_fits(sets, 0.5, 1)),
        ("timescale", 3.0, timescale_fits(sets, 2.0, 2)),
    )
    for name, truth, fits in studies:
        times, fits = zip(*(timed(fits.__next__) for _ in range(sets)), strict=True)
        table = pd.concat(fit.parameters() for fit in fits)
        covered = ((table.lower < truth) & (truth < table.upper)).sum()
        print(
            f"| {name} | {truth} | {table.estimate.median():.3f} | {covered} of {sets} | "
            f"{sum(fit.converged for fit in fits)} | {np.median(times):.1f} |",
            flush=True,
        )


def chance(sets):
    """Where the covariate has no effect at all."""
    print(
        "| No effect of | Notes that it is too weak | The first coefficient is 1.96 errors from 0 |"
    )
    for name, fits in (
        ("near", range_fits(sets, 0.0, 3)),
        ("memory", timescale_fits(sets, 0.0, 4)),
    ):
        noted = significant = 0
        for fit in fits:
            noted += any("too weak" in note for note in fit.notes)
            first = fit.coefficients().query("term == @name").iloc[0]
            significant += abs(first.estimate) > 1.96 * first.std_error
        print(f"| {name} | {noted} of {sets} | {significant} of {sets} |", flush=True)


def network(_):
    truths = {
        "sin x cos y": lambda x, y: np.sin(x) * np.cos(y),
        "(sin x + cos y) / 2": lambda x, y: (np.sin(x) + np.cos(y)) / 2,
        "0": lambda x, y: 0 * x,
    }
    models = {
        "network": jb.Model(jb.Network("x", "y")),
        "splines": jb.Model(jb.Spline("x") + jb.Spline("y")),
    }
    random = np.random.default_rng(1)
    grid = dict(zip("xy", random.uniform(-np.pi, np.pi, (2, 5000)), strict=True))
    print("| Log rate | RMS error | Of splines | Gain, bits a switch | Fit, s | Compare, s |")
    for name, truth in truths.items():
        x, y = random.uniform(-np.pi, np.pi, (2, 200_000))
        flips = random.random(len(x)) < 0.04 * np.exp(truth(x, y))
        tracks = jb.Tracks.from_arrays(
            0.04 * np.arange(len(x)), np.roll(flips, 1).cumsum() % 2, x=x, y=y
        )
        (seconds, ours), theirs = (
            timed(lambda t=tracks: jb.fit(models["network"], t)),
            jb.fit(models["splines"], tracks),
        )
        errors = [np.log(r.rate) - truth(r.x, r.y) for r in (ours.rates(grid), theirs.rates(grid))]
        longer, compared = timed(lambda t=tracks: jb.compare(models, t, splits=20, key=0))
        gain = compared.differences("splines").loc["network"]
        print(
            f"| {name} | {' | '.join(f'{np.sqrt(np.mean(own**2)):.3f}' for own in errors)} | "
            f"{gain.bits_per_event:.4f} ± {gain.std_error:.4f} | {seconds:.0f} | {longer:.0f} |",
            flush=True,
        )


def spread(parameters, key, duration):
    """The mean z² of an animal that turns back towards 0. Each turn has half of the parameters."""
    if len(parameters) == 2:
        down, up = (jb.Intercept(own) for own in parameters)
    else:
        down, up = (jb.Spline("z", range=(-4, 4), coef=own) for own in parameters.reshape(2, -1))
    rates = {("up", "down"): down + jb.Linear("z", 0.7), ("down", "up"): up + jb.Linear("z", -0.7)}
    model = jb.Model(rates, motion={"up": lambda me: {"z": 1.0}, "down": lambda me: {"z": -1.0}})
    start = {"state": "up", "z": 0.0}
    return jb.expectation(
        model, lambda me: me.z**2, start, duration=duration, step=0.05, runs=512, key=key
    )


def repeated(estimator, repeats):
    """The estimates for many keys, and the time of one."""
    estimator(0).block_until_ready()
    times, found = zip(
        *(timed(lambda k=key: np.asarray(estimator(k))) for key in range(repeats)), strict=True
    )
    return np.array(found), np.median(times)


def variances(count, duration, repeats=40):
    """Of the score function, and of central differences with each step: variance, time, bias."""
    at = jnp.full(count, -0.5)

    @jax.jit
    def differences(key, step):
        nudges = step * jnp.concatenate([jnp.eye(count), -jnp.eye(count)])
        values = jax.lax.map(lambda nudge: spread(at + nudge, key, duration), nudges)
        return (values[:count] - values[count:]) / (2 * step)

    ours, seconds = repeated(jax.jit(lambda key: jax.grad(spread)(at, key, duration)), 10 * repeats)
    size, found = (ours.mean(axis=0) ** 2).sum(), []
    for step in (0.03, 0.3):
        theirs, longer = repeated(lambda key, step=step: differences(key, step), repeats)
        found.append(theirs.var(axis=0, ddof=1).sum() * longer / seconds / size)
    return ours.var(axis=0, ddof=1).sum() / size, seconds, *found


def variance(_):
    print("| Parameters | Duration | Score function | Its time, s | Differences of 0.03 | Of 0.3 |")
    for count, duration in ((2, 10), (2, 100), (50, 10), (50, 100)):
        ours, seconds, *theirs = variances(count, duration, 10 if count * duration > 1000 else 40)
        print(
            f"| {count} | {duration} | {ours:.2g} | {seconds:.2f} | "
            + " | ".join(f"{own:.2g} ({own / ours:.2g} times)" for own in theirs)
            + " |",
            flush=True,
        )


STUDIES = {study.__name__: study for study in (coverage, chance, network, variance)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    arguments = parser.parse_args()
    for name in arguments.studies:
        STUDIES[name](arguments.sets)
