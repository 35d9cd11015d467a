"""Tests of terms, covariance, predictions and budgets, against statsmodels and closed forms."""

import hypothesis
import hypothesis.strategies as st
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from answers import bouts
from builders import GAP, intervals, random_frames, rates_of, table, two_states

import jaxbehav as jb
from jaxbehav._regression.term_tests import weighted_tail


@pytest.fixture(scope="module")
def tracks():
    parts = [random_frames(n, 400, animals=2, recording=str(n), slope=0.2) for n in range(12)]
    rows = jb.Tracks.concat(parts)
    return rows.assign(x=lambda d: d.x + 5, kind=lambda d: np.resize(list("pqrqr"), len(d)))


def poisson(tracks, formula, source="a", **options):
    rows = intervals(tracks).query("state == @source").eval("switched = 1 * (target != state)")
    if "cov_type" in options:
        options["cov_kwds"] = {"groups": rows.recording.astype(int), "use_correction": False}
    return smf.glm(formula, rows, family=sm.families.Poisson(), exposure=rows.dt).fit(**options)


def test_terms_and_covariance_match_statsmodels(tracks):
    fit = jb.fit(jb.Model(jb.Factor("kind") + jb.Linear("x")), tracks, penalty=None)
    peer = poisson(tracks, "switched ~ kind + x")
    wald = peer.wald_test_terms(scalar=True).table["pvalue"]
    np.testing.assert_allclose(fit.terms()["p_value"][:3], [np.nan, *wald[1:]], rtol=1e-4)
    found = fit.covariance()
    assert found.index.tolist() == list(fit.coefficients().iloc[:, :4].itertuples(index=False))
    np.testing.assert_allclose(found.iloc[[0, 2, 3, 4], [0, 2, 3, 4]], peer.cov_params(), rtol=1e-5)
    assert not found.iloc[:5, 5:].to_numpy().any()


def test_clustered_covariance_joins_the_transitions(tracks):
    fit = jb.fit(jb.Model(jb.Linear("x")), tracks, penalty=None, cluster="recording")
    peer, found = poisson(tracks, "switched ~ x", cov_type="cluster"), fit.covariance().to_numpy()
    np.testing.assert_allclose(found[:2, :2], peer.cov_params() * 12 / 11, rtol=1e-5)
    across = fit.contrast({"x": 0}, transitions=(("a", "b"), ("b", "a")))
    error = np.log(across["upper"] / across["ratio"]).item() / scipy.stats.t.ppf(0.975, 11)
    assert error**2 == pytest.approx(found[0, 0] + found[2, 2] - 2 * found[0, 2])
    p_value = fit.contrast({"x": 1}, {"x": 0})["p_value"][0]
    assert fit.terms()["p_value"][1] == pytest.approx(p_value)


def test_a_smooth_term_is_tested_even_where_it_shrank_away():
    noise = np.random.default_rng(1).normal(size=6000)
    tracks = random_frames(0, 6000).assign(noise=noise)
    found = jb.fit(jb.Model(jb.Spline("x") + jb.Spline("noise")), tracks).terms()
    assert (found.query("term == 'x'")["p_value"] < 1e-10).all()
    assert found.query("term == 'noise'")["p_value"].between(0.001, 0.999).all()


@pytest.mark.parametrize("penalty", ["auto", None])
def test_a_level_without_any_switch_is_not_passed_as_no_effect(penalty):
    tracks = bouts(np.random.default_rng(0), np.array([[1.0, 1], [1e-9, 1]]), 100, t=["c", "d"])
    fit = jb.fit(two_states(jb.Factor("t")), tracks, penalty=penalty)
    assert np.isnan(fit.terms()["p_value"][1])


@hypothesis.given(st.floats(0.05, 0.9), st.floats(0.5, 30))
def test_the_tail_of_a_weighted_sum_matches_its_closed_form(weight, statistic):
    """Two chi-squares of two degrees each are exponential."""
    exact = (np.exp(-statistic / 2) - weight * np.exp(-statistic / 2 / weight)) / (1 - weight)
    found = weighted_tail(statistic, np.array([1, 1, weight, weight]), np.inf)
    assert found == pytest.approx(exact, rel=0.06)


def test_predictions_follow_the_rows(tracks):
    fit = jb.fit(jb.Model(jb.Factor("kind") + jb.Linear("x")), tracks, penalty=None)
    found, rows = fit.predict(tracks), tracks.to_dataframe()
    assert found.columns.tolist()[3:] == ["source", "target", "rate", "lower", "upper"]
    pd.testing.assert_frame_equal(found.iloc[:, :3], rows.iloc[:, :3])
    peer = poisson(tracks, "switched ~ kind + x").get_prediction(rows[rows.state == "a"])
    expected = peer.summary_frame()[["mean", "mean_ci_lower", "mean_ci_upper"]]
    np.testing.assert_allclose(found.query("source == 'a'").iloc[:, 5:], expected, rtol=1e-5)


@pytest.mark.parametrize("exact_times", [False, True])
def test_five_rows_give_five_predictions_and_a_new_animal_is_typical(tracks, exact_times):
    model = jb.Model(jb.Linear("x") + jb.Random("recording") + jb.Linear(GAP))
    fit, x = jb.fit(model, tracks), [4.0, 5, np.nan, 6, 7]
    new = table(exact_times, time=range(5), x=x, state="a", recording="new")
    expected = rates_of(fit, {"x": x, "gap": 0}).iloc[:, -3:]
    np.testing.assert_allclose(fit.predict(new).iloc[:, -3:], expected)
    pair = jb.Tracks.from_arrays([0.0], [["a", "b"]], x=[[4.0, 6.0]], recording="3")
    expected = rates_of(fit, {"x": 4, "gap": 2, "recording": "3"})["rate"][0]
    assert fit.predict(pair)["rate"][0] == pytest.approx(expected)


def test_the_budget_of_two_states_has_a_closed_form():
    fit = jb.fit(jb.Model(jb.Intercept()), bouts(np.random.default_rng(0), np.array([[1, 3]]), 200))
    (n, m), rates, found = fit.counts()["switches"], fit.rates(), fit.budget()
    ends = [f"{name}{end}" for name in ("share", "bout") for end in ("", "_lower", "_upper")]
    assert found.columns.tolist() == ["state", *ends]
    np.testing.assert_allclose(found[ends[3:]], 1 / rates[["rate", "upper", "lower"]])
    odds = np.log(rates["rate"][1] / rates["rate"][0]) + np.array([0, -1.96, 1.96]) * np.sqrt(
        1 / n + 1 / m
    )
    np.testing.assert_allclose(
        found.loc[0, ends[:3]].astype(float), scipy.special.expit(odds), 1e-4
    )


def test_the_budget_of_a_cycle_and_of_an_end():
    random = np.random.default_rng(0)
    time = np.cumsum(random.exponential(np.resize([4.0, 1, 2], 300)))
    state, halves = np.resize(list("abc"), 300), np.repeat([0.0, 1], 150)
    cycle = table(True, time=time, state=state, x=halves, recording=halves)
    fit = jb.fit(jb.Model(jb.Linear("x")), cycle)
    found = fit.budget({"x": [0.0, 1.0]})
    means = 1 / fit.rates({"x": 1.0})["rate"]
    assert found["x"].tolist() == [0, 0, 0, 1, 1, 1]
    np.testing.assert_allclose(found["share"][3:], means / means.sum())
    with pytest.raises(jb.InputError, match="needs a column 'x'"):
        fit.budget()
    ends = table(True, time=[0, 1, 0, 3.0], state=list("abac"), recording=[0, 0, 1, 1])
    found = jb.fit(jb.Model(jb.Intercept()), ends).budget()
    assert found["share"].isna().all()
    np.testing.assert_allclose(found["bout"], [2, np.inf, np.inf])


def test_a_falling_line_in_dwell_is_not_followed_for_ever():
    tracks = bouts(np.random.default_rng(0), np.array([[0.5, 1]]), 500, shape=0.8)
    fit = jb.fit(two_states(jb.Linear("dwell")), tracks)
    lengths = tracks.bouts().query("state == 'a'")["duration"]
    assert fit.coefficients()["estimate"][1] < 0
    assert abs(fit.budget()["bout"][0] - lengths.mean()) < lengths.sem()


def test_the_budget_follows_dwell_through_the_bout():
    tracks = bouts(np.random.default_rng(0), np.array([[0.5, 1]]), 500, shape=0.7)
    age = jb.Covariate("log age", lambda me: jnp.log(me.dwell))
    fit = jb.fit(two_states(jb.Linear(age)), tracks)
    level, slope, _ = fit.coefficients()["estimate"]
    shape = slope + 1
    mean = (shape / np.exp(level)) ** (1 / shape) * scipy.special.gamma(1 + 1 / shape)
    assert fit.budget()["bout"][0] == pytest.approx(mean, rel=5e-3)
    assert fit.budget({"log age": 0})["bout"][0] == pytest.approx(np.exp(-level))


def twice_a_day(seed, peak, size):
    """Twelve recordings that differ, whose rates have two peaks a day."""
    random, hour, parts = np.random.default_rng(seed), np.arange(960) / 4 % 24, []
    for name in "abcdefghijkl":
        log_rate = 0.2 * random.normal() + size * np.cos(np.pi * (hour - peak) / 6)
        state = np.r_[0, np.cumsum(random.random(960) < 0.05 * np.exp(log_rate))[:-1] % 2]
        parts.append(jb.Tracks.from_arrays(np.arange(960), state, hour=hour, recording=name))
    model = jb.Model(jb.Spline("hour", 6, range=(0, 24), period=24))
    terms = jb.fit(model, jb.Tracks.concat(parts), cluster="recording").terms()
    return terms.query("term == 'hour'").p_value.to_numpy()


def test_a_clustered_test_sees_two_peaks_a_day_at_any_phase_and_keeps_its_level():
    assert max(twice_a_day(0, peak, 1.0).max() for peak in (0, 1.5, 3, 4.5)) < 0.01
    null = np.concatenate([twice_a_day(seed, 0, 0.0) for seed in range(30)])
    assert np.mean(null < 0.1) < 0.1 + 3 * (0.1 * 0.9 / len(null)) ** 0.5
