"""One engine for all likelihoods: its options, its plugs, and its work on the device."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy
import statsmodels.api as sm
import two_devices
import watch_kernels
from builders import GAP, intervals, random_frames, two_states

import jaxbehav as jb
from jaxbehav._inference.labeled.frames import FrameLikelihood
from jaxbehav._inference.likelihood import Likelihood
from jaxbehav._inference.method import method_named
from jaxbehav._inference.support import Feature
from jaxbehav._keys import as_generator
from jaxbehav._model.term import evolve
from jaxbehav._rows.rows import rows_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
ROOT = Path(__file__).parents[2]
LINE = jb.Model(jb.Linear("x"))


def on_two_devices(*arguments):
    result = subprocess.run(
        [sys.executable, two_devices.__file__, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT / "tools")},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def example_under(heading):
    guide = (ROOT / "CONTRIBUTING.md").read_text("utf-8").partition(heading)[2]
    source = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)[0]
    assert len(source.splitlines()) < 60
    return source


def regression(rows, response, link, family):
    model = sm.GLM(response, sm.add_constant(rows.x), family(link), offset=np.log(rows.dt))
    return model.fit(method="newton", tol=1e-12)


@pytest.mark.long
def test_the_likelihood_that_contributing_adds_is_a_cloglog_regression(tmp_path):
    (tmp_path / "first_switch.py").write_text(example_under("## Add a likelihood"), "utf-8")
    found = on_two_devices("plug", tmp_path)

    by_source = intervals(random_frames(0, 4000, 2, dt=0.3, slope=0.5)).groupby("state")
    link, family = sm.families.links.CLogLog(), sm.families.Binomial
    peers = [regression(rows, 1.0 * (rows.target != a), link, family) for a, rows in by_source]
    estimates, errors = (np.concatenate([getattr(p, n) for p in peers]) for n in ("params", "bse"))
    for precision, slack in (("float64", 1e-5), ("float32", 1e-3)):
        assert found[precision]["converged"]
        assert (np.abs(found[precision]["estimate"] - estimates) < slack * errors).all()
        np.testing.assert_allclose(found[precision]["std_error"], errors, rtol=10 * slack)
    assert found["float32"]["estimate"] != found["float64"]["estimate"]
    assert found["float64"]["best"] == "x" and found["float64"]["check"] > 0.001


DISCRETE = {"likelihood": "discrete time"}


def normal_states(count, rates=None):
    emissions = {"y": jb.distributions.Normal()}
    return jb.Model(rates or jb.Intercept(), states=count, emissions=emissions)


@pytest.fixture(scope="module")
def discrete():
    """The method that CONTRIBUTING.md adds, and a chain in discrete time with rows 0.5 apart."""
    names = {}
    exec(example_under("## Add a method with hidden states"), names)
    random, path = np.random.default_rng(0), [0]
    for draw in random.random(599):
        path.append(path[-1] ^ (draw < (0.1, 0.25)[path[-1]]))
    y = random.normal(np.array([0.0, 3.0])[path], np.array([1.0, 0.7])[path])
    # The class lives as long as `names` does.
    yield y, jb.Tracks.from_arrays(0.5 * np.arange(600), y=y)


def forward(y, initial, stay, leave, low, high, low_variance, high_variance):
    """The log-likelihood, and each row's predicted probabilities. A NaN is a missing value."""
    matrix, means = np.array([[stay, 1 - stay], [leave, 1 - leave]]), np.array([low, high])
    density = scipy.stats.norm.pdf(y[:, None], means, np.sqrt([low_variance, high_variance]))
    total, predicted = 0.0, [initial]
    for row in np.nan_to_num(density, nan=1.0):
        total += np.log(predicted[-1] @ row)
        predicted.append(predicted[-1] * row / (predicted[-1] @ row) @ matrix)
    return total, np.array(predicted[:-1])


@pytest.mark.long
def test_the_method_that_contributing_adds_is_a_markov_switching_regression(discrete):
    y, tracks = discrete
    fit = jb.fit(normal_states(2), tracks, **DISCRETE)
    assert fit.converged and fit.likelihood == "discrete time"
    initial = np.array([fit.model.initial[state] for state in "12"])
    start = [0.9, 0.25, 0, 3, 1, 0.5]
    peer = sm.tsa.MarkovRegression(y, 2, switching_variance=True).fit(start, disp=False)

    def best_for(values):
        bounds = [(0.01, 0.99)] * 2 + [(None, None)] * 2 + [(0.05, None)] * 2
        options = {"bounds": bounds, "tol": 1e-13}
        return scipy.optimize.minimize(lambda p: -forward(values, initial, *p)[0], start, **options)

    best, odds = best_for(y), 0.5 * fit.rates().rate.to_numpy()
    table = fit.parameters().set_index(["name", "state"]).sort_index()
    means, sds = table.loc["y.mean"], table.loc["y.sd"]
    estimates = np.r_[1 / (1 + odds[0]), odds[1] / (1 + odds[1]), means.estimate, sds.estimate**2]
    np.testing.assert_allclose(estimates, best.x, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    # statsmodels starts from the stationary distribution, which changes one row in 600.
    assert (np.abs(estimates - peer.params) < 0.1 * peer.bse).all()
    switching = fit.coefficients().std_error * odds / (1 + odds) ** 2
    errors = np.r_[switching, means.std_error, 2 * sds.estimate * sds.std_error]
    np.testing.assert_allclose(errors, peer.bse, rtol=0.02)

    decoded = jb.decode(fit, tracks).to_dataframe()
    smoothed = peer.model.smooth(estimates).smoothed_marginal_probabilities[:, 1]
    np.testing.assert_allclose(decoded.p_2[20:], smoothed[20:], atol=1e-8)
    is_clear = np.abs(smoothed - 0.5) > 0.4
    assert ((decoded.state == "2") == (smoothed > 0.5))[is_clear].all() and is_clear.mean() > 0.8

    check = jb.check(fit, tracks, along="time")
    below = scipy.stats.norm.cdf(y[:, None], estimates[2:4], np.sqrt(estimates[4:]))
    expected = scipy.stats.norm.ppf((forward(y, initial, *estimates)[1] * below).sum(axis=1))
    np.testing.assert_allclose(check.residuals.y, expected, atol=1e-8)
    assert check.p_value > 0.01

    models = {"two": normal_states(2), "one": normal_states(1)}
    ranking = jb.compare(models, tracks, segment=50, splits=2, key=0, **DISCRETE)
    random, scores = as_generator(0), []
    for _ in range(2):
        is_test = np.repeat(random.permutation(6) < 2, 100)
        trained = best_for(np.where(is_test, np.nan, y)).x
        scores.append(forward(np.where(is_test, y, np.nan), initial, *trained)[0] / 2)
    assert ranking.best == "two"
    assert ranking.table.test["two"] == pytest.approx(np.mean(scores), abs=1e-2)


def test_a_new_method_refuses_what_it_does_not_support(discrete):
    tracks = discrete[1]
    for call, feature in (
        (lambda: jb.fit(normal_states(2, jb.Linear("time")), tracks, **DISCRETE), "covariates"),
        (lambda: jb.fit(normal_states(2), tracks, cluster="animal", **DISCRETE), "cluster="),
        (lambda: jb.prepare(normal_states(2), tracks, **DISCRETE), "prepare"),
    ):
        with pytest.raises(jb.InputError, match=f"does not support {feature}"):
            call()


def test_the_manual_has_the_table_of_what_each_likelihood_supports():
    page = (ROOT / "docs/fitting.md").read_text("utf-8").partition("## What each likelihood")[2]
    lines = [line.split("|")[1:-1] for line in page.splitlines() if line.startswith("|")]
    (_, *names), _, *rows = [[cell.strip() for cell in line] for line in lines]
    supports = [method_named(name.strip('`"')).supports for name in names]
    assert len(supports) == 4
    assert [[row[0].lower(), *row[1:]] for row in rows] == [
        [feature.value, *("yes" if feature in each else "no" for each in supports)]
        for feature in Feature
    ]


@pytest.mark.long
def test_no_row_crosses_between_host_and_device_after_the_upload():
    bytes_per_row = on_two_devices("traffic")
    # The count can fail: SciPy's curvature fetches every row of the design.
    assert bytes_per_row.pop("host")["down"] > 50
    for ways in bytes_per_row.values():
        # A row's smallest array has a byte for it. Each chunk is sent only a few numbers.
        assert ways["up"] < 0.5 and ways["down"] < 0.5


class Plain(Likelihood):
    """The frame likelihood without its fast objective."""

    name: ClassVar[str] = "plain frames"

    def log_likelihood(self, model, rows):
        return FrameLikelihood().log_likelihood(model, rows)


class Doubtful(FrameLikelihood):
    """Switches and exposures count by the variable w, as in a round of EM."""

    name: ClassVar[str] = "doubtful"

    def add_reads(self, model, names, reads):
        super().add_reads(model, names, reads)
        reads.own.add("w")

    def counted(self, cutting):
        for rows in rows_of(cutting):
            w = rows.scene.me["w"]
            yield evolve(rows, switches=rows.switches * w, exposure=rows.exposure * w**2)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("tiled", [False, True])
def test_switches_and_exposures_may_be_fractional(tiled):
    tracks = random_frames(1, 3000).assign(w=lambda rows: 0.2 + rows.time % 0.7)
    tracks = tracks.assign(x=lambda rows: 1.0 * (rows.x > 0)) if tiled else tracks
    model = jb.Model(jb.Factor("x")) if tiled else LINE
    fit = jb.fit(model, tracks, likelihood="doubtful", penalty=None)
    rows = intervals(tracks).query("state == 'a'").eval("dt = dt * w**2")
    log = sm.families.links.Log()
    peer = regression(rows, rows.w * (rows.target != "a"), log, sm.families.Poisson)
    rates = fit.rates({"x": [0.0, 1.0]}).query("source == 'a'").rate
    np.testing.assert_allclose(np.log(rates), np.cumsum(peer.params), atol=1e-6)
    assert jb.log_likelihood(fit.model, tracks, likelihood="doubtful") == pytest.approx(
        fit.log_likelihood
    )


@pytest.mark.long
def test_automatic_differentiation_gives_the_answers_of_the_regression():
    tracks = jb.Tracks.concat(random_frames(i, 400, 2, i) for i in range(5))
    model = jb.Model(jb.Spline("x", 5) + jb.Linear(GAP))
    fits = [
        jb.fit(model, tracks, cluster="recording", likelihood=n) for n in ("frames", Plain.name)
    ]
    expected, found = (fit.rates({"x": [-1, 0, 1], "gap": 0.5}) for fit in fits)
    pd.testing.assert_frame_equal(found, expected, rtol=2e-3)
    options = {"splits": 3, "key": 0, "penalty": None}
    expected, found = (
        jb.compare({"m": model}, tracks, likelihood=name, **options).table
        for name in ("frames", Plain.name)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3)


@pytest.fixture(scope="module")
def visits():
    start = {"state": "stop", "z": 0.0}
    ants = jb.examples.ants()
    rates = {pair: sum(term.parts[:2]) for pair, term in ants.rates.items()}
    truth = jb.Model(rates, motion=ants.motion)
    tracks = jb.simulate(truth, start, duration=400, dt=0.5, runs=2, key=0, exact_times=False)
    model = jb.Model(jb.Linear("z"), transitions=truth.transitions, motion=truth.motion)
    return model, tracks, jb.fit(model, tracks, likelihood="gaps", penalty=None).coefficients()


@pytest.mark.parametrize(
    "options",
    [{"precision": "float32"}, {"optimizer": optax.sgd(0.1), "penalty": lambda model: 0.0}],
    ids=["float32", "minibatches with a penalty"],
)
@pytest.mark.long
def test_the_gap_likelihood_takes_the_options_of_the_engine(visits, options):
    model, tracks, expected = visits
    fit = jb.fit(model, tracks, likelihood="gaps", **{"penalty": None} | options)
    miss = np.abs(fit.coefficients().estimate - expected.estimate)
    assert fit.converged
    assert (miss <= 2e-3 * expected.std_error).all() and miss.max() > 0


@pytest.mark.long
def test_compare_scores_held_out_gaps_as_a_fit_to_the_other_recordings_does():
    parts = [random_frames(i, 500, 1, i, dt=0.2, slope=0.5) for i in range(4)]
    models = {"x": LINE, "time": jb.Model(jb.Linear("time"))}
    options = {"by": "recording", "splits": 2, "key": 0, "penalty": None, "likelihood": "gaps"}
    table = jb.compare(models, jb.Tracks.concat(parts), **options).table
    random, scores = as_generator(0), []
    for _ in range(2):
        held_out = int(np.argmin(random.permutation(4)))
        others = jb.Tracks.concat(part for i, part in enumerate(parts) if i != held_out)
        fit = jb.fit(LINE, others, likelihood="gaps")
        scores.append(jb.log_likelihood(fit.model, parts[held_out], likelihood="gaps"))
    assert table.index[0] == "x"
    assert table.test["x"] == pytest.approx(np.mean(scores), abs=0.01)


SPLINES = jb.Spline("x", 6) + jb.Linear(GAP)
CURVATURES = {
    "scattered": (SPLINES, {}),
    "multiplied": (jb.Bumps("x", 14), {}),
    "cells": (jb.Tiles("x", 5) + jb.Tiles(GAP, 3), {}),
    "sparse": (SPLINES, {"_regression.objective": 3, "_regression.posterior": 3}),
}


@pytest.mark.parametrize("kind", CURVATURES)
def test_the_curvature_on_the_device_is_that_on_the_host(kind, monkeypatch):
    term, dense_up_to = CURVATURES[kind]
    for module, size in dense_up_to.items():
        monkeypatch.setattr(f"jaxbehav.{module}.DENSE_UP_TO", size)
    tracks, model = random_frames(2, 3000, 2), jb.Model(term, link="softplus")

    def answers():
        found = [jb.fit(model, tracks).covariance()]
        if not dense_up_to:
            found.append(jb.compare({"m": model}, tracks, splits=6, key=0).table)
        return found

    on_host = answers()
    with watch_kernels.device_path():
        for found, expected in zip(answers(), on_host, strict=True):
            pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.long
def test_every_kernel_lowers_for_cuda_without_callbacks(visits, monkeypatch):
    lowered = {}

    def lower(kernel, arguments):
        name = watch_kernels.name_of(kernel)
        # diffeqsolve reports bad arguments by a callback, which only a real GPU can lower.
        if name not in lowered and not name.endswith("gaps._outcome"):
            traced = kernel.jitted.trace(*arguments)
            lowered[name] = traced.lower(lowering_platforms=("cuda",)).as_text()
        return kernel.jitted(*arguments)

    tracks = random_frames(2, 3000, 2).assign(u=lambda rows: rows.time % 3 // 1)
    root = jb.Covariate("root", lambda me: jax.numpy.sqrt(me.x + 3))
    declared = {watch_kernels.name_of(kernel) for kernel in watch_kernels.declared_kernels()}
    monkeypatch.setattr("jaxbehav._regression.estimate._THIN_FROM", 1000)
    with watch_kernels.device_path(), watch_kernels.watching(lower):
        jb.fit(jb.Model(SPLINES + jb.Linear(root) + jb.Factor("u")), tracks, cluster="animal")
        jb.compare({"m": jb.Model(SPLINES)}, tracks, splits=6, key=0, penalty=None)
        jb.check(jb.fit(LINE, tracks, likelihood=Plain.name, cluster="animal"), tracks)
        jb.fit(*visits[:2], likelihood="gaps", cluster="recording")
        recent = jb.covariates.memory("a", 1.0, trainable=True)
        jb.fit(two_states(jb.Linear(recent), jb.Network("x", width=2)), tracks.select(end=30))
        hidden = jb.Model(jb.Intercept(), states=2, emissions={"x": jb.distributions.Normal()})
        blank = tracks.select(end=5).label(lambda rows: [None] * len(rows))
        inferred = jb.fit(hidden, blank, cluster="animal")
        assert all(jb.decode(inferred, blank, key).states == ("1", "2") for key in (None, 0))
        noise = jb.Noise(tracking={"x": 1.0})
        moving = two_states(jb.Intercept(0.0), motion={"a": lambda me: {"x": 1.0}}, noise=noise)
        assert all(jb.decode(moving, blank, key).states == ("a", "b") for key in (None, 0))
        monkeypatch.setattr("jaxbehav._regression.objective.DENSE_UP_TO", 3)
        monkeypatch.setattr("jaxbehav._regression.posterior.DENSE_UP_TO", 3)
        jb.fit(jb.Model(jb.Tiles("x", 5)), tracks)
    assert declared <= set(lowered) and len(lowered) > len(declared)
    assert not [name for name, text in lowered.items() if "callback" in text]
