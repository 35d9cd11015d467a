"""The report's findings on the real grooming ants, and on dishes of ants that never met.

python benchmarks/regrouped_ants.py [--sets 7]

Each made-up dish takes one ant from each real one. All are cut to the first 90 minutes.
"""

import argparse
import multiprocessing

import numpy as np
import pandas as pd

import jaxbehav as jb


def findings(seed, end=5400):
    """A seed of None leaves the ants in their own dishes."""
    ants = jb.datasets.grooming_ants()
    facts = ants.to_dataframe().drop_duplicates(["recording", "animal"])
    bouts = ants.bouts().merge(facts[["recording", "animal", "treatment"]]).query("start < @end")
    dish, color = (pd.factorize(bouts[name])[0] for name in ("recording", "animal"))
    bouts = bouts.assign(animal=bouts["recording"] + " " + bouts["animal"], behavior=bouts["state"])
    bouts["end"] = bouts["end"].clip(upper=end)
    if seed is not None:
        places = np.random.default_rng(seed).permuted(np.tile(np.arange(6), (6, 1)), axis=1)
        bouts["recording"] = places[dish, color]
    labels = jb.read_labels(
        bouts[["recording", "animal", "behavior", "start", "end"]], time_unit="s"
    )
    labels = jb.attach_facts(labels, bouts[["animal", "treatment"]].drop_duplicates())
    return jb.analyze(labels, facts=["treatment"]).findings


def social_claims(table):
    return table["sentence"][
        table["claimed"] & table["variable"].str.contains("neighbors")
    ].tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=7)
    with multiprocessing.get_context("spawn").Pool() as pool:
        real, *regrouped = pool.map(findings, [None, *range(parser.parse_args().sets)], 1)
    print("The real dishes:", *real["sentence"], sep="\n- ")
    claims = [claims for claims in map(social_claims, regrouped) if claims]
    print(f"{len(claims)} of {len(regrouped)} regroupings gave a social claim.", *claims, sep="\n")


if __name__ == "__main__":
    main()
