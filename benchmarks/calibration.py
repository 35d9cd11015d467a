"""How often intervals cover the truth and tests reject, over many simulated data sets.

python benchmarks/calibration.py [--sets 200] [--only NAME ...]

Each study gives a row for each data set: the share of its intervals that cover, or whether its
test rejects at the 5% level. The tests run the same studies on fewer sets.
"""

import argparse
import time
import warnings

import answers
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxbehav as jb

LEVEL, Z = 0.05, 1.959964
MOTION = {"up": lambda me: {"z": 1.0}, "down": lambda me: {"z": -1.0}}
UP, DOWN = ("down", "up"), ("up", "down")
NEAR = jb.PairCovariate("near", lambda me, other: jnp.exp(-((other.z - me.z) ** 2)))
WAVE = jb.Covariate("wave", lambda me: jnp.sin(2 * me.z))
AGE = jb.Covariate("age", lambda me: jnp.tanh(me.dwell))


def walkers(*further, intercept=-0.7):
    """Animals that walk up and down a line, and tend to turn back towards z = 0."""
    rates = {
        pair: sum(further, jb.Intercept(intercept) + jb.Linear("z", coef=slope))
        for pair, slope in ((DOWN, 0.7), (UP, -0.7))
    }
    return jb.Model(rates, motion=MOTION)


def data_sets(truth, sets, *, runs, duration, key, animals=1, dt=0.1, exact_times=True):
    start = {"state": "up", "z": [0.0] * animals}
    tracks = jb.simulate(
        truth, start, duration=duration, dt=dt, runs=sets * runs, key=key, exact_times=exact_times
    )
    return (tracks.select(range(first, first + runs)) for first in range(0, sets * runs, runs))


def fitted(term, tracks, **options):
    return jb.fit(jb.Model(term, transitions=[DOWN, UP], motion=MOTION), tracks, **options)


def covered(fit, true):
    table = fit.coefficients()
    return (np.abs(table.estimate - true) < Z * table.std_error).mean()


def rejects(result):
    assert not np.isnan(result.p_value)
    return result.p_value <= LEVEL


def linear(sets):
    truth, model = walkers(jb.Linear(NEAR, coef=0.7)), jb.Linear("z") + jb.Linear(NEAR)
    for key, tracks in enumerate(data_sets(truth, sets, runs=2, duration=200, animals=2, key=1)):
        fit, frames = fitted(model, tracks), tracks.thin(0.1)
        yield {
            "covers: linear coefficients": covered(fit, [-0.7, 0.7, 0.7, -0.7, -0.7, 0.7]),
            "size: check, exact times": rejects(jb.check(fit, tracks)),
            "size: check, frames": rejects(jb.check(fitted(model, frames), frames)),
            "power: interaction": rejects(jb.interaction_test(fit, tracks, surrogates=39, key=key)),
        }


def smooth(sets):
    truth, z = walkers(jb.Linear(WAVE, coef=0.7)), np.linspace(-1.5, 1.5, 31)
    true = np.exp(-0.7 + np.r_[0.7 * z, -0.7 * z] + np.tile(0.7 * np.sin(2 * z), 2))
    for tracks in data_sets(truth, sets, runs=2, duration=800, key=2, dt=0.2):
        fit = fitted(jb.Spline("z"), tracks)
        rates = fit.rates({"z": z})
        yield {
            "covers: smooth curve": ((rates.lower < true) & (true < rates.upper)).mean(),
            "size: check, smooth": rejects(jb.check(fit, tracks)),
            "power: check, misshapen": rejects(jb.check(fitted(jb.Linear("z"), tracks), tracks)),
        }


def dwell(sets):
    truth = walkers(jb.Linear(AGE, coef=1.5), intercept=-1.5)
    for tracks in data_sets(truth, sets, runs=1, duration=1000, key=3, exact_times=False):
        yield {"power: check, dwell": rejects(jb.check(fitted(jb.Linear("z"), tracks), tracks))}


def short(sets):
    """Most bouts are cut short by the end of their recording."""
    for tracks in data_sets(walkers(), sets, runs=100, duration=3, key=4):
        lacking = jb.check(fitted(jb.Intercept(), tracks), tracks, along="z")
        yield {
            "size: check, short": rejects(jb.check(fitted(jb.Linear("z"), tracks), tracks)),
            "power: check, missing": rejects(lacking),
        }


def independent(sets):
    model = jb.Model(jb.Linear("z") + jb.Linear(NEAR))
    for key, tracks in enumerate(data_sets(walkers(), sets, runs=8, duration=50, animals=2, key=5)):
        yield {
            f"size: interaction, {against}": rejects(
                jb.interaction_test(model, tracks, against=against, surrogates=39, key=key)
            )
            for against in ("shifts", "recordings")
        }


def clustered(sets):
    """Animals differ in the effect of z, and the fitted model does not know it."""
    own = jb.Covariate("own", lambda me: me.bias * me.z)
    truth, runs = walkers(jb.Linear(own, coef=1.0)), 30
    bias = np.random.default_rng(6).choice([-0.4, 0.4], (sets * runs, 1))
    start = {"state": "up", "z": 0.0, "bias": bias}
    everything = jb.simulate(truth, start, duration=100, dt=0.25, runs=sets * runs, key=6)
    # The target is what this model gives for the whole population.
    true = fitted(jb.Linear("z"), everything).rates({"z": [-1, 1]}).rate
    for first in range(0, sets * runs, runs):
        tracks, row = everything.select(range(first, first + runs)), {}
        for name, cluster in (("clustered", "animal"), ("not clustered", None)):
            rates = fitted(jb.Linear("z"), tracks, cluster=cluster).rates({"z": [-1, 1]})
            row[f"covers: unlike animals, {name}"] = (
                rates.lower.lt(true) & rates.upper.gt(true)
            ).mean()
        yield row


def gaps(sets):
    frames = {"dt": 0.8, "exact_times": False}
    for tracks in data_sets(walkers(), sets, runs=1, duration=800, key=7, **frames):
        fit = fitted(jb.Linear("z"), tracks, likelihood="gaps")
        yield {
            "covers: gap likelihood": covered(fit, [-0.7, 0.7, -0.7, -0.7]),
            "size: check, gap likelihood": rejects(jb.check(fit, tracks)),
        }


STUDIES = {
    f.__name__: f
    for f in (linear, smooth, dwell, short, independent, clustered, gaps, *answers.STUDIES)
}


def run(name, sets):
    """The mean of each figure over the data sets, with its standard error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.JaxbehavWarning)
        rows = pd.DataFrame(STUDIES[name](sets)).astype(float)
    return pd.DataFrame({"share": rows.mean(), "std_error": rows.sem()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    for name in options.only:
        began = time.process_time()
        for figure, (share, error) in run(name, options.sets).iterrows():
            print(f"{figure:46} {100 * share:5.1f}% ± {100 * error:.1f}")
        print(f"  ({name}: {time.process_time() - began:.0f} CPU seconds)", flush=True)


if __name__ == "__main__":
    main()
