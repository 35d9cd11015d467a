"""`Network`, on frames whose true rates are known."""

import numpy as np
import pandas as pd
import pytest
from builders import GAP, frames_at, rates_of, two_states

import jaxbehav as jb
from jaxbehav.distributions import Normal

MODELS = {
    "network": jb.Model(jb.Network("x", "y")),
    "splines": jb.Model(jb.Spline("x") + jb.Spline("y")),
}
GRID = dict(zip("xy", np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 2000)), strict=True))


def product(x, y):
    return np.sin(x) * np.cos(y)


def frames(log_rate, rows, seed=0, dt=0.04):
    x, y = np.random.default_rng([seed, 1]).uniform(-np.pi, np.pi, (2, rows, 1))
    return frames_at(seed, dt * np.exp(log_rate(x, y)), dt, x=x, y=y)


def rms_error(fit, log_rate):
    rates = fit.rates(GRID)
    return np.sqrt(np.mean((np.log(rates.rate) - log_rate(rates.x, rates.y)) ** 2))


@pytest.fixture(scope="module")
def trained():
    tracks = frames(product, 200_000)
    return tracks, jb.fit(MODELS["network"], tracks)


@pytest.mark.long
def test_it_learns_a_product_and_beats_two_splines(trained):
    tracks, fit = trained
    assert rms_error(fit, product) < 0.2
    assert jb.compare(MODELS, tracks, splits=4, key=0).differences("splines").lower["network"] > 0


@pytest.mark.long
def test_it_is_no_better_where_the_truth_is_additive():
    tracks = frames(lambda x, y: (np.sin(x) + np.cos(y)) / 2, 200_000)
    gain = jb.compare(MODELS, tracks, splits=4, key=0).differences("splines").loc["network"]
    assert gain.bits_per_event < gain.std_error and gain.bits_per_event > -0.02


def test_it_learns_nothing_from_noise():
    """Its error is about that of a constant rate, from 200 switches."""
    fit = jb.fit(MODELS["network"], frames(lambda x, y: 0 * x, 10_000))
    assert rms_error(fit, lambda x, y: 0 * x) < 3 / np.sqrt(200)


def test_it_claims_no_intervals_but_other_transitions_keep_theirs():
    tracks = frames(product, 10_000)
    fit = jb.fit(
        two_states(jb.Network("x", "y") + jb.Linear("x"), jb.Linear("x")), tracks, penalty=None
    )
    for table, columns in (
        (fit.rates({"x": 1, "y": 0}), ["lower", "upper"]),
        (fit.predict(tracks), ["lower", "upper"]),
        (fit.coefficients(), ["std_error"]),
        (fit.terms().query("term != 'intercept'"), ["p_value"]),
        (fit.contrast({"x": 1, "y": 0}, {"x": 0}), ["lower", "p_value"]),
    ):
        assert table[columns].isna().eq(table.source == "a", axis=0).all(axis=None)
    assert np.isnan(fit.aic) and fit.budget({"x": 1, "y": 0}).share_lower.isna().all()
    assert "no intervals" in repr(fit) and "nan" not in repr(fit)
    assert "hidden layers" in jb.check(fit, tracks).notes[-1]
    with pytest.raises(jb.InputError, match="too sure"):
        jb.sample(fit, tracks, key=0)


def test_it_is_saved_plotted_and_simulated(trained, tmp_path):
    tracks, fit = trained
    jb.save(tmp_path / "fit", fit)
    loaded = jb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.rates(GRID), fit.rates(GRID))
    assert jb.log_likelihood(loaded.model, tracks) == pytest.approx(fit.log_likelihood)
    assert jb.plot.rates(loaded).axes and jb.plot.rates(loaded, "x", average_over=tracks).axes
    start = {"state": "a", "x": 1.5, "y": 0.0}
    bouts = (
        jb.simulate(loaded.model, start, duration=2000, dt=100, key=0).bouts().query("state == 'a'")
    )
    rate = rates_of(fit, {"x": 1.5, "y": 0}).rate[0]
    assert bouts.duration.mean() * rate == pytest.approx(1, abs=4 / np.sqrt(len(bouts)))


def test_a_pair_covariate_is_summed_over_neighbours_and_mirrored():
    x = np.random.default_rng(0).uniform(-2, 2, (20_000, 3))
    x[::7, 2] = np.nan
    gaps = np.stack([np.roll(x, shift, axis=1) - x for shift in (1, 2)])
    effect = np.nansum(0.7 * np.sin(2 * gaps), axis=0)
    random, state, states = np.random.default_rng(1), np.zeros(3, bool), []
    for row_effect in effect:
        states.append(np.where(state, "b", "a"))
        state = state ^ (random.random(3) < 0.05 * np.exp(np.where(state, -row_effect, row_effect)))
    tracks = jb.Tracks.from_arrays(np.arange(len(x)) / 10, np.array(states), x=x)
    model = two_states(jb.Network(GAP, width=16), jb.Shared(("a", "b"), mirror="gap"))
    with pytest.warns(jb.JaxbehavWarning, match="Dropped"):
        rates = jb.fit(model, tracks).rates({"gap": np.linspace(-2.5, 2.5, 50)})
    truth = np.log(0.5) + np.where(rates.source == "a", 0.7, -0.7) * np.sin(2 * rates.gap)
    assert np.sqrt(np.mean((np.log(rates.rate) - truth) ** 2)) < 0.15


@pytest.mark.long
def test_it_serves_hidden_states():
    rows = frames(product, 50_000, dt=0.05).to_dataframe()
    rows["seen"] = 4 * (rows.pop("state") == "b") + np.random.default_rng(0).normal(size=len(rows))
    model = jb.Model(jb.Network("x", "y", width=16), states=2, emissions={"seen": Normal()})
    fit = jb.fit(model, jb.Tracks.from_dataframe(rows))
    # No sum of two curves could do better than 0.5.
    assert rms_error(fit, product) < 0.3 and fit.rates(GRID).lower.isna().all()


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        (lambda: jb.Network(), "one or more"),
        (lambda: jb.Network("x", "x"), "different"),
        (lambda: jb.Network("x", width=1000), "up to 256"),
        (lambda: jb.Network("x") * jb.Linear("y"), "further input"),
        (
            lambda: jb.simulate(
                two_states(jb.Network("x")), {"state": "a", "x": 0}, duration=1, dt=1, key=0
            ),
            "Fit the model",
        ),
    ],
)
def test_mistakes_are_named(call, problem):
    with pytest.raises(jb.InputError, match=problem):
        call()
