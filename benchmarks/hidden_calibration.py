"""How often intervals cover the truth when the states are hidden, on simulated walkers.

python benchmarks/hidden_calibration.py [--sets 200] [--only NAME ...]

Each row is a rate's coefficient: its true value, the mean estimate, the estimates' spread, their
mean standard error, and the share of 95% intervals that hold the truth.
"""

import argparse
import multiprocessing
import warnings
import zlib

import numpy as np
import pandas as pd
import walkers

import jaxbehav as jb
from jaxbehav.distributions import Categorical, Gamma, VonMises

EMISSIONS = {"step": Gamma(), "turn": VonMises()}
# Source × target: the log rates, and what a neighbour in the second state adds.
TWO, CONTAGION = np.array([[0, -2.6], [-2.0, 0]]), np.array([[0, 1.0], [0, 0]])
MOVING = jb.Linear(jb.covariates.neighbors_in_state("2"))


def in_order(*tables):
    """As `coefficients` has them, from tables of source × target."""
    return np.stack(tables, axis=-1)[~np.eye(len(tables[0]), dtype=bool)].ravel()


def two_states(random):
    """3,000 rows of one animal, with one covariate."""
    tracks = walkers.walker(3000, random)[0]
    model = jb.Model(jb.Linear("cover"), states=2, emissions=EMISSIONS)
    return jb.fit(model, tracks), [-2.0, -0.5, -1.5, 0.8]


def three_states(random):
    """8 pairs of 400 rows, whose six rates read the neighbour's distance."""
    model = jb.Model(jb.Linear(jb.covariates.neighbor_distance()), states=3, emissions=EMISSIONS)
    return jb.fit(model, walkers.three_in_pairs(random)), in_order(walkers.THREE, walkers.SLOPES)


def flipped_labels(random):
    """3,000 labelled rows in bouts of about 6, of which 2% are wrong. Nothing else is measured."""
    tracks, state = walkers.walker(3000, random)
    seen = state ^ (random.random(len(state)) < 0.02)
    model = jb.Model(jb.Linear("cover"), emissions={"state": Categorical()})
    return jb.fit(model, tracks.label(seen + 1)), [-2.0, -0.5, -1.5, 0.8]


def contagious(random):
    def log_rates(_, neighbor):
        return TWO + CONTAGION * neighbor[:, None, None]

    return walkers.pairs(random, 4, 500, log_rates, 2)


def neighbors_hidden(random):
    """4 pairs of 500 rows. A moving neighbour makes an animal start e times as often."""
    model = jb.Model(MOVING, states=2, emissions=EMISSIONS)
    return jb.fit(model, contagious(random)[0]), in_order(TWO, CONTAGION)


def neighbors_known(random):
    """The same, but each animal is told its neighbour's true state. Its own stays hidden."""
    tracks, path = contagious(random)
    others = np.concatenate([path[:, [2 * pair + 1, 2 * pair]].ravel() for pair in range(4)])
    model = jb.Model(jb.Linear("moving"), states=2, emissions=EMISSIONS)
    return jb.fit(model, tracks.assign(moving=1.0 * others)), in_order(TWO, CONTAGION)


DESIGNS = (
    two_states,
    three_states,
    flipped_labels,
    neighbors_hidden,
    neighbors_known,
)


def one_set(design, number):
    # The two designs with neighbours get the same data.
    random = np.random.default_rng([zlib.crc32(design.__name__.split("_")[0].encode()), number])
    with warnings.catch_warnings(action="ignore", category=jb.JaxbehavWarning):
        fit, truth = design(random)
    table = fit.coefficients().assign(truth=truth, converged=fit.converged)
    return table.assign(covers=(table.estimate - table.truth).abs() <= 1.96 * table.std_error)


def summary(design, sets):
    with multiprocessing.get_context("spawn").Pool() as pool:
        table = pd.concat(pool.starmap(one_set, [(design, n) for n in range(sets)], chunksize=1))
    by_coefficient = table.groupby(["source", "target", "term"], sort=False).agg(
        truth=("truth", "first"),
        estimate=("estimate", "mean"),
        spread=("estimate", "std"),
        std_error=("std_error", "mean"),
        covers=("covers", "mean"),
    )
    return by_coefficient, table["converged"].mean()


def main():
    names = {design.__name__: design for design in DESIGNS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=names, default=list(names))
    options = parser.parse_args()
    for name in options.only:
        table, converged = summary(names[name], options.sets)
        print(f"\n{name}: {table.covers.mean():.1%} cover, and {converged:.1%} converged")
        print(table.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
