"""`sample`, against exact posteriors."""

import pickle
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from builders import Near, frames_at, random_frames, table, two_states

import jaxbehav as jb
from jaxbehav.distributions import Normal

# Three bouts of a in 4 units of time, and two ends of b in 6.
FEW = table(exact_times=True, time=[0, 1, 2, 4, 7, 8, 10], state=list("abababb"))


def assert_follows(draws, size, distribution):
    """At five quantiles, within four errors for this many effective draws."""
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    below = (draws[:, None] < distribution.ppf(shares)).mean(axis=0)
    assert (np.abs(below - shares) < 4 * np.sqrt(shares * (1 - shares) / size)).all()


def gamma_prior(model):
    """A shape of 2 and a rate of 3, for each rate, as a density of its logarithm."""
    return sum(
        3 * jnp.exp(term.parts[0].coef) - 2 * term.parts[0].coef for term in model.rates.values()
    )


@pytest.mark.parametrize(("penalty", "shape", "rate"), [("auto", 0, 0), (gamma_prior, 2, 3)])
def test_a_constant_rate_has_its_gamma_posterior(penalty, shape, rate):
    samples = jb.sample(
        jb.fit(jb.Model(jb.Intercept()), FEW, penalty=penalty), FEW, draws=8000, key=0
    )
    draws, rates = samples.to_arviz().posterior, samples.rates()
    assert len(samples) == 8000 and samples.r_hat < 1.01 and samples.divergences < 8
    for row, (name, switches, time) in enumerate([("a → b", 3, 4), ("b → a", 2, 6)]):
        distribution = scipy.stats.gamma(switches + shape, scale=1 / (time + rate))
        rate_draws = np.exp(np.ravel(draws[f"{name}: intercept"]))
        assert_follows(rate_draws, samples.table.ess[row], distribution)
        assert list(rates.loc[row, ["lower", "rate", "upper"]]) == pytest.approx(
            np.quantile(rate_draws, [0.025, 0.5, 0.975]), rel=1e-3
        )


def assert_like_wald(samples, fitted, slack=0.1):
    """The slack, in standard errors, is for the skew that is left with this much data."""
    error = fitted.std_error.to_numpy()
    noise = 4 / np.sqrt(samples.ess.to_numpy())
    assert (
        np.abs(samples.estimate.to_numpy() - fitted.estimate.to_numpy()) < (noise + slack) * error
    ).all()
    assert (np.abs(samples.std_error.to_numpy() / error - 1) < noise + slack / 2).all()


@pytest.fixture(scope="module")
def much():
    x = np.random.default_rng(0).normal(size=(8000, 2)) * 2
    tracks = frames_at(1, 0.04 * np.exp(2.5 * np.exp(-np.abs(x - x[:, ::-1])) + 0.1 * x), x=x + 50)
    near = jb.PairCovariate("near", Near(2.0), trainable=True)
    term = jb.Linear("x") + jb.Linear(near)
    fit = jb.fit(two_states(term, jb.Shared(("a", "b"))), tracks)
    return tracks, fit, jb.sample(fit, tracks, key=0)


def test_with_much_data_it_has_the_wald_intervals(much):
    _, fit, samples = much
    assert list(samples.table.term) == ["intercept", "x", "near", "near.range"]
    assert_like_wald(samples.table[:3], fit.coefficients())
    assert_like_wald(samples.table[3:], fit.parameters(), slack=0.4)
    at = {"x": [49, 51], "near": 0.5}
    ours, wald = (np.log(result.rates(at)[["lower", "upper"]]) for result in (samples, fit))
    error = (wald.upper - wald.lower).to_numpy()[:, None] / 3.92
    # The end of a 95% interval has 2.7 times the error of a mean.
    assert (np.abs(ours - wald) < (4 * 2.7 / np.sqrt(samples.table.ess.min()) + 0.1) * error).all(
        axis=None
    )


def test_draws_are_models_that_can_be_simulated_and_saved(much, tmp_path):
    tracks, _, samples = much
    ranges = [
        samples.model(i).rates["a", "b"].parts[2].covariate.fn.range for i in range(len(samples))
    ]
    assert np.mean(ranges) == pytest.approx(samples.table.estimate[3])
    start = {"state": "a", "x": [0.0, 1.0]}
    assert len(jb.simulate(samples.model(7), start, duration=50, dt=1, key=0).events())
    jb.save(tmp_path / "file", samples)
    loaded = jb.load(tmp_path / "file", functions={"near": Near(1.0)})
    pd.testing.assert_frame_equal(loaded.table, samples.table)
    assert jb.log_likelihood(loaded.model(7), tracks) == jb.log_likelihood(samples.model(7), tracks)
    with pytest.raises(jb.InputError, match="1,000 draws"):
        samples.model(1000)


@pytest.mark.long
def test_the_spread_of_few_animals_is_drawn_too():
    """Against a grid over the intercept and the spread, with each animal integrated out."""
    tracks = frames_at(0, np.full((600, 1), 0.03) * np.exp([-0.5, 0.0, 0.1, 0.6]))
    fit = jb.fit(two_states(jb.Random("animal"), jb.Shared(("a", "b"))), tracks)
    samples = jb.sample(fit, tracks, draws=3000, key=0)
    counts = tracks.events().groupby("animal").size().to_numpy()
    level, spread = np.meshgrid(np.linspace(-5, 3, 201), np.linspace(0.01, 5, 250), indexing="ij")
    etas = np.linspace(-3, 1, 401)
    each = scipy.stats.poisson.pmf(counts, 59.9 * np.exp(etas)[:, None])
    mass = np.array(
        [
            (scipy.stats.norm.pdf(etas, a[:, None], b[:, None]) @ each).prod(axis=1)
            for a, b in zip(level, spread, strict=True)
        ]
    )
    mass *= scipy.stats.halfnorm.pdf(spread, scale=2)
    draws = samples.to_arviz().posterior
    for name, row, axis, grid in (("intercept", 0, 1, level[:, 0]), ("animal.sd", 5, 0, spread[0])):
        edges = np.r_[grid, 2 * grid[-1] - grid[-2]] - (grid[1] - grid[0]) / 2
        law = scipy.stats.rv_histogram((mass.sum(axis=axis), edges), density=False)
        assert_follows(np.ravel(draws[f"a → b: {name}"]), samples.table.ess[row], law)


@pytest.mark.long
def test_hidden_states_have_their_distributions_drawn_too():
    truth = two_states(
        jb.Intercept(-2.0),
        jb.Intercept(-1.5),
        emissions={"y": {"a": Normal(0.0, 1.0), "b": Normal(3.0, 1.0)}},
    )
    tracks = jb.simulate(truth, {"state": "a"}, duration=1000, dt=1, key=0)
    tracks = jb.Tracks.from_dataframe(tracks.to_dataframe().drop(columns="state"))
    fit = jb.fit(jb.Model(jb.Intercept(), states=2, emissions={"y": Normal()}), tracks)
    samples = jb.sample(fit, tracks, draws=400, key=0).table
    assert_like_wald(samples[:2], fit.coefficients(), slack=0.2)
    assert_like_wald(samples[2:], fit.parameters().query("name != 'initial'"), slack=0.2)


def test_a_posterior_that_is_not_the_fits_is_refused():
    fit = jb.fit(jb.Model(jb.Intercept()), FEW, penalty=gamma_prior)
    with pytest.raises(jb.InputError, match="penalty of your own loses"):
        jb.sample(pickle.loads(pickle.dumps(fit)), FEW, key=0)
    with pytest.raises(jb.InputError, match="tracks that it was fitted to"):
        jb.sample(jb.fit(jb.Model(jb.Intercept()), FEW), random_frames(0, 500), key=0)


def test_without_blackjax_it_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(jb.InputError, match="pip install blackjax"):
        jb.sample(jb.fit(jb.Model(jb.Intercept()), FEW), FEW, key=0)
