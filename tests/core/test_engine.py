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
import statsmodels.api as sm
import two_devices
import watch_kernels
from builders import GAP, intervals, random_frames, two_states

import jaxbehav as jb
from jaxbehav._inference.labeled.frames import Frames
from jaxbehav._inference.likelihood import Likelihood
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


def regression(rows, response, link, family):
    model = sm.GLM(response, sm.add_constant(rows.x), family(link), offset=np.log(rows.dt))
    return model.fit(method="newton", tol=1e-12)


@pytest.mark.long
def test_the_likelihood_that_contributing_adds_is_a_cloglog_regression(tmp_path):
    guide = (ROOT / "CONTRIBUTING.md").read_text("utf-8").partition("## Add a likelihood")[2]
    source = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)[0]
    assert len(source.splitlines()) < 60
    (tmp_path / "first_switch.py").write_text(source, "utf-8")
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
        return Frames().log_likelihood(model, rows)


class Doubtful(Frames):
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
    "sparse": (SPLINES, {"_likelihoods.objective": 3, "_fitting.posterior": 3}),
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
        if name not in lowered and not name.endswith("gaps.objective._outcome"):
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
