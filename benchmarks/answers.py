"""Studies of the tests of terms and of `budget`, for `calibration.py`. NumPy makes the data."""

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

import jaxbehav as jb

LEVEL = 0.05


def bouts(random, rates, duration, shape=1.0, **facts):
    """A recording for each row of `rates`, with exact times. State a has a Weibull law."""
    tables = []
    for number, own in enumerate(rates):
        count = int(duration * own.min()) + 30
        lengths = np.c_[random.weibull(shape, count), random.exponential(size=count)] / own
        time = np.r_[0, lengths.cumsum()]
        time = time[time < duration]
        state = np.resize(["a", "b"], len(time))
        columns = {"time": np.r_[time, duration], "state": np.r_[state, state[-1:]]}
        columns |= {name: values[number] for name, values in facts.items()}
        tables.append(pd.DataFrame(columns | {"recording": number}))
    return jb.Tracks.from_dataframe(pd.concat(tables), exact_times=True).replace(same_animals=False)


def frames(random, animals, rows, log_rate):
    """Frames 0.1 apart, with slow x and y that go together. `log_rate(x, y)` is for both ways."""
    x, y = np.cumsum(random.normal(0, 0.2, (2, rows, animals)), axis=1)
    x, y = np.sin(x), 0.7 * np.sin(x) + 0.7 * np.sin(y)
    flips = random.random((rows, animals)) < 0.1 * np.exp(log_rate(x, y))
    state = np.array(["a", "b"])[np.roll(flips, 1, axis=0).cumsum(axis=0) % 2]
    return jb.Tracks.from_arrays(0.1 * np.arange(rows), state, x=x, y=y)


def p_values(fit, term):
    found = fit.terms().query("term == @term")["p_value"]
    assert found.notna().all()
    return found


def rejected(fit, term):
    return (p_values(fit, term) <= LEVEL).mean()


def covers(budget, name, true):
    return ((budget[f"{name}_lower"] < true) & (true < budget[f"{name}_upper"])).mean()


def smooth_terms(sets):
    """12 animals that differ. x has a bent effect, and y none."""
    random, known = np.random.default_rng(11), jb.Spline("x", 8) + jb.Random("animal")
    for _ in range(sets):
        own = random.normal(-1.2, 0.5, 12)
        tracks = frames(random, 12, 1500, lambda x, y, own=own: own + 0.6 * x**2)
        fit = jb.fit(jb.Model(known + jb.Spline("y", 8)), tracks)
        clustered = jb.fit(jb.Model(known + jb.Spline("y", 8)), tracks, cluster="animal")
        yield {
            "size: a spline": rejected(fit, "y"),
            "size: a spline, clustered": rejected(clustered, "y"),
            "size: tiles": rejected(jb.fit(jb.Model(known + jb.Tiles("y", 6)), tracks), "y"),
            "size: a slope": rejected(jb.fit(jb.Model(known + jb.Linear("y")), tracks), "y"),
        }


def random_terms(sets):
    random, model = np.random.default_rng(12), jb.Model(jb.Linear("x") + jb.Random("animal"))
    for _ in range(sets):
        alike = frames(random, 12, 1000, lambda x, y: -1 + 0.5 * x)
        own = random.normal(-1, 0.5, 12)
        unlike = frames(random, 12, 1000, lambda x, y, own=own: own + 0.5 * x)
        yield {
            "size: a random term": rejected(jb.fit(model, alike), "animal"),
            "power: a random term": rejected(jb.fit(model, unlike), "animal"),
        }


def few_bouts_each(sets):
    """60 animals that differ, with about ten switches of each kind."""
    random, model = np.random.default_rng(15), jb.Model(jb.Random("animal"))
    for _ in range(sets):
        tracks = bouts(random, np.exp(random.normal(0, 0.5, (60, 2))), 20)
        aged = jb.fit(jb.Model(jb.Random("animal") + jb.Spline("dwell", 6)), tracks)
        yield {
            "size: check, random effects": jb.check(jb.fit(model, tracks), tracks).p_value <= LEVEL,
            "size: dwell, random effects": rejected(aged, "dwell"),
        }


def treatments(sets):
    """A treatment without effect, with an sd of 0.5 between recordings."""
    random, model = np.random.default_rng(13), jb.Model(jb.Factor("t") + jb.Random("recording"))
    for _ in range(sets):
        row = {}
        for each, levels in ((2, "cd"), (3, "cd"), (5, "cd"), (3, "cde")):
            given = np.repeat(list(levels), each)
            rates = np.exp(random.normal(0, 0.5, (len(given), 2)))
            tracks, name = bouts(random, rates, 200, t=given), f"{len(levels)} × {each} recordings"
            means = tracks.bouts().groupby(["recording", "state"])["duration"].mean().unstack()
            peer = scipy.stats.f_oneway(*np.split(np.log(means.to_numpy()), len(levels)))
            row[f"size: treatment, {name}"] = rejected(jb.fit(model, tracks), "t")
            row[f"size: ANOVA, {name}"] = (peer.pvalue <= LEVEL).mean()
        yield row


def budgets(sets):
    random, rates = np.random.default_rng(14), np.array([0.5, 1.5])
    for _ in range(sets):
        row, unlike = {}, rates * np.exp(random.normal(0, 0.5, (5, 2)))
        for name, term, tracks, shape in (
            ("constant rates", jb.Intercept(), bouts(random, rates[None], 300), 1),
            ("5 unlike recordings", jb.Random("recording"), bouts(random, unlike, 200), 1),
            ("Weibull bouts", jb.Spline("dwell"), bouts(random, rates[None], 600, 2.0), 2),
        ):
            budget = jb.fit(jb.Model(term), tracks).budget()
            means = np.array([scipy.special.gamma(1 + 1 / shape), 1]) / rates
            row[f"covers: share, {name}"] = covers(budget, "share", means / means.sum())
            row[f"covers: bout, {name}"] = covers(budget, "bout", means)
        yield row


STUDIES = (smooth_terms, random_terms, few_bouts_each, treatments, budgets)
