"""The paper's seven models and 200 splits, on simulated fish: 180 segments of 10 s at 100 Hz."""

import itertools
import sys

import numpy as np
import pandas as pd
from measure import in_turns, report, require, timed

import jaxbehav as jb
from jaxbehav._keys import as_generator

SPLITS, SAMPLED, SEGMENTS, DT, RIDGE = 200, 3, 180, 0.01, 0.01
EDGES = {"speed": [0, 2, 5, 10, np.inf], "wall": [-25, -5, 0, 5, 25], "other": [-50, -8, 0, 8, 50]}
TANK = jb.Circle((0, 0), 25)
TERMS = {
    "speed": jb.Tiles("speed", EDGES["speed"]),
    "wall": jb.Tiles(jb.covariates.wall_distance(TANK, signed=True), EDGES["wall"]),
    "other": jb.Tiles(jb.covariates.neighbor_distance(signed=True), EDGES["other"]),
}


def intervals_of(tracks):
    tables = []
    for number, recording in enumerate(tracks.recordings):
        x, y, speed, heading = (recording.variables[k][:-1] for k in ("x", "y", "speed", "heading"))
        wall = np.copysign(
            np.maximum(25 - np.hypot(x, y), 1e-9), x * np.sin(heading) - y * np.cos(heading)
        )
        other = np.copysign(
            np.hypot(x - x[:, ::-1], y - y[:, ::-1]), np.sin(heading[:, ::-1] - heading)
        )
        values = {"speed": speed, "wall": wall, "other": other}
        columns = {k: np.digitize(v, EDGES[k][1:-1]).ravel() for k, v in values.items()}
        columns["segment"] = 90 * number + np.arange(x.size) // 2000
        columns |= {"source": recording.state[:-1].ravel(), "target": recording.state[1:].ravel()}
        tables.append(pd.DataFrame(columns).assign(frames=1.0))
    return pd.concat(tables, ignore_index=True)


def glum_scores(rows, is_test):
    """The held-out log-likelihood per segment of each model, in one split."""
    import glum

    scores, tested = {}, is_test[rows.segment]
    pairs = rows.query("source != target")[["source", "target"]].drop_duplicates().to_numpy()
    for names in (c for size in (1, 2, 3) for c in itertools.combinations(EDGES, size)):
        cell = np.ravel_multi_index([rows[name] for name in names], (4,) * len(names))
        score = 0.0
        for source, target in pairs:
            here, hit = (rows.source == source).to_numpy(), (rows.target == target).to_numpy()
            train, test, time = here & ~tested, here & tested, DT * rows.frames.to_numpy()
            design = pd.DataFrame({"cell": pd.Categorical(cell[train], range(4 ** len(names)))})
            model = glum.GeneralizedLinearRegressor(
                family="poisson", alpha=RIDGE / time[train].sum(), l1_ratio=0, gradient_tol=1e-6
            ).fit(design, hit[train] / DT, sample_weight=time[train])
            eta = model.intercept_ + model.coef_[cell[test]]
            score += time[test] @ (hit[test] / DT * eta - np.exp(eta))
        scores["*".join(names)] = score / is_test.sum()
    return scores


def simulated_fish(duration=900):
    start = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
    # With a step a frame, no frame holds two switches. glum cannot fit a transition seen once.
    frames = {"dt": DT, "exact_times": False, "method": "stepped", "step": DT}
    return jb.simulate(jb.examples.fish(), start, duration=duration, runs=2, key=0, **frames)


def comparison(tracks, penalty, splits=SPLITS):
    return jb.compare(jb.subsets(**TERMS), tracks, splits=splits, key=0, penalty=penalty)


if __name__ == "__main__":
    tracks, penalty = simulated_fish(), {"plain": None, "smooth": "auto"}[sys.argv[1]]
    [(first, warm, _)] = in_turns(lambda: comparison(tracks, penalty))
    random, rows = as_generator(0), intervals_of(tracks)
    splits = [random.permutation(SEGMENTS) < SEGMENTS // 4 for _ in range(SAMPLED)]
    totals = rows.groupby(list(rows.columns.drop("frames")), as_index=False).frames.sum()
    glum_scores(totals, splits[0])
    expected = comparison(tracks, None, SAMPLED).table.test
    peers = [("on the rows", rows, "100"), ("on counts by tile and segment", totals, "")]
    for name, table, target in peers[: 1 if penalty else 2]:
        seconds, scores = timed(lambda table=table: [glum_scores(table, split) for split in splits])
        gap = (pd.DataFrame(scores).mean() - expected).abs().max()
        require(gap < 0.02, f"scores differ by {gap}")
        peer, seconds = f"glum {name}, from {SAMPLED} splits", seconds * SPLITS / SAMPLED
        work = "`compare`, 7 models, 200 splits" + ", smoothed" * bool(penalty)
        accuracy = "glum does not smooth" if penalty else f"scores differ by {gap:.0e} a segment"
        report(work, peer, first, warm, seconds, target, accuracy)
