"""Covariates whose own parameters are estimated."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from builders import Near, frames_at, intervals, random_frames, two_states
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import jaxbehav as jb
from jaxbehav.distributions import Normal

Z = scipy.stats.norm.ppf(0.975)


def pairs(seed, strength=2.0, rows=2000, recording="0", level=0.0):
    x = 2 * np.random.default_rng([seed, 1]).normal(size=(rows, 2))
    probability = 0.04 * np.exp(level + strength * np.exp(-np.abs(x - x[:, ::-1])))
    return frames_at(seed, probability, recording=recording, x=x)


def learning(start=3.0, **options):
    return jb.Model(jb.Linear(jb.PairCovariate("near", Near(start), trainable=True)), **options)


class ByHand:
    """The likelihood of `learning` in NumPy, by two intercepts, two slopes and the range."""

    def __init__(self, tracks):
        rows = self.rows = intervals(tracks)
        self.gap = (2 * rows.x - rows.groupby(["recording", "time"]).x.transform("sum")).abs()

    def log_rates(self, at):
        first = 2 * (self.rows.state == "b").to_numpy()
        return at[first] + at[first + 1] * np.exp(-self.gap.to_numpy() / at[4])

    def each(self, at):
        eta, rows = self.log_rates(at), self.rows
        return ((rows.state != rows.target) * eta - rows.dt * np.exp(eta)).to_numpy()

    def best(self, held=None):
        def loss(at):
            return -self.each(np.r_[at[:4], held or at[4]]).sum()

        return scipy.optimize.minimize(loss, [-1, 2, -1, 2, 1], tol=1e-6)

    def covariance(self, at):
        return np.linalg.inv(-approx_hess(at, lambda at: self.each(at).sum()))


@pytest.fixture(scope="module")
def trained():
    tracks = jb.Tracks.concat([pairs(n, rows=250, recording=str(n)) for n in range(12)])
    return tracks, jb.fit(learning(), tracks, penalty=None), ByHand(tracks)


def test_estimates_errors_and_the_profile_match_scipy(trained):
    _, fit, by_hand = trained
    best, (row,) = by_hand.best(), fit.parameters().itertuples()
    assert (row.name, fit.edf, fit.converged, fit.notes) == ("near.range", 5, True, ())
    assert fit.log_likelihood == pytest.approx(-best.fun)
    table, errors = fit.coefficients(), np.sqrt(by_hand.covariance(best.x).diagonal())
    assert [*table.estimate, row.estimate] == pytest.approx(best.x, rel=1e-4)
    assert [*table.std_error, row.std_error] == pytest.approx(errors, rel=1e-3)
    for end in (row.lower, row.upper):
        assert np.sqrt(2 * (by_hand.best(end).fun - best.fun)) == pytest.approx(Z, abs=0.015)
    assert fit.terms().p_value.isna().all()


def test_rates_along_tracks_carry_the_uncertainty_in_the_covariate(trained):
    tracks, fit, by_hand = trained
    at = by_hand.best().x
    slopes = approx_fprime(at, by_hand.log_rates, centered=True)
    expected = by_hand.rows.assign(
        error=np.sqrt((slopes @ by_hand.covariance(at) * slopes).sum(axis=1))
    )
    both = fit.predict(tracks).merge(expected, on=["recording", "time", "animal"])
    assert np.log(both.upper / both.rate).to_numpy() == pytest.approx(Z * both.error, rel=2e-3)


def test_clustered_errors_match_the_sandwich(trained):
    tracks, _, by_hand = trained
    fit, at = jb.fit(learning(), tracks, penalty=None, cluster="recording"), by_hand.best().x
    scores = pd.DataFrame(approx_fprime(at, by_hand.each, centered=True))
    influence = scores.groupby(by_hand.rows.recording.to_numpy()).sum() @ by_hand.covariance(at)
    errors = [*fit.coefficients().std_error, *fit.parameters().std_error]
    assert errors == pytest.approx(np.sqrt((influence**2).sum() * 12 / 11), rel=2e-3)


def test_a_fit_is_checked_saved_and_plotted(trained, tmp_path):
    tracks, fit, _ = trained
    assert jb.check(fit, tracks).p_value > 0.01
    jb.save(tmp_path / "fit", fit)
    loaded = jb.load(tmp_path / "fit", functions={"near": Near(9.0)})
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())
    pd.testing.assert_frame_equal(loaded.predict(tracks), fit.predict(tracks))
    assert jb.plot.rates(loaded, average_over=tracks).axes
    assert loaded.budget({"near": 0.5}).share_upper.notna().all()


def test_without_trainable_it_stays_fixed(trained):
    fit = jb.fit(jb.Model(jb.Linear(jb.PairCovariate("near", Near(3.0)))), trained[0])
    assert fit.parameters().empty and fit.model.rates["a", "b"].parts[1].covariate.fn.range == 3


def test_the_unit_the_start_and_the_sign_do_not_matter(trained):
    tracks, fit, _ = trained
    in_pixels = jb.Tracks.from_dataframe(tracks.to_dataframe().eval("x = 1000 * x"))
    for start in (100, 20_000.0):
        again = jb.fit(learning(start), in_pixels, penalty=None).parameters()
        assert again.estimate[0] == pytest.approx(1000 * fit.parameters().estimate[0], rel=1e-4)

    class Even(Near):
        def __call__(self, me, other):
            return jnp.exp(-((me.distance(other) / self.range) ** 2))

    even = jb.Model(jb.Linear(jb.PairCovariate("near", Even(30.0), trainable=True)))
    assert jb.fit(even, tracks).parameters().lower[0] > 0


def remembering(timescale, coefs=(None, None), **options):
    own = jb.covariates.memory("a", timescale, **options)
    other = jb.covariates.neighbor_memory("a", 2 * timescale, **options)
    return two_states(
        jb.Intercept(-2.0) + jb.Linear(own, coefs[0]),
        jb.Intercept(-2.0) + jb.Linear(other, coefs[1]),
    )


@pytest.mark.parametrize("exact_times", [True, False])
def test_timescales_are_recovered(exact_times):
    start, dt = {"state": ["a", "b"]}, 1.0 if exact_times else 0.1
    tracks = jb.simulate(
        remembering(2.0, (2.5, 3.0)), start, duration=1500, dt=dt, key=0, exact_times=exact_times
    )
    fit = jb.fit(remembering(0.5, trainable=True), tracks)
    table = fit.parameters()
    assert list(table.name) == ["memory.timescale", "neighbor_memory.timescale"]
    assert (np.abs(np.log(table.estimate / [2, 4])) < 3.5 * table.std_error / table.estimate).all()
    assert (table.std_error < 0.4 * table.estimate).all()
    assert jb.log_likelihood(fit.model, tracks) == pytest.approx(fit.log_likelihood)


@pytest.mark.long
def test_the_intervals_of_a_range_cover():
    table = pd.concat(jb.fit(learning(), pairs(seed)).parameters() for seed in range(100, 130))
    assert ((table.lower < 1) & (table.upper > 1)).sum() >= scipy.stats.binom.ppf(0.001, 30, 0.95)
    assert table.estimate.std() == pytest.approx(table.std_error.mean(), rel=4 / np.sqrt(60))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_no_effect_is_claimed_for_animals_that_only_differ():
    levels = np.random.default_rng(0).normal(0, 0.5, 6)
    tracks = jb.Tracks.concat([pairs(n, 0, 400, str(n), level) for n, level in enumerate(levels)])
    fit = jb.fit(jb.Model(learning().rates + jb.Random("recording")), tracks)
    assert any("too weak to tell" in note for note in fit.notes)
    compared = jb.compare(
        {"near": learning()}, tracks, baseline=jb.Random("recording"), splits=4, key=0
    )
    assert compared.differences().lower["near"] < 0


def test_compare_learns_the_range_in_each_split(trained):
    fixed = jb.Model(jb.Linear(jb.PairCovariate("near", Near(0.05))))
    compared = jb.compare(
        {"learned": learning(0.05), "fixed": fixed}, trained[0], segment=5, splits=8, key=0
    )
    assert compared.differences("fixed").lower["learned"] > 0
    best = jb.Model(jb.Linear(jb.PairCovariate("near", Near(trained[1].parameters().estimate[0]))))
    table = jb.compare(
        {"learned": learning(), "best": best}, trained[0], segment=5, splits=8, key=0
    ).table
    # The range that suits all the data has seen what is held out.
    assert (
        table.train["learned"] > table.train["best"] and table.test["learned"] < table.test["best"]
    )


def assert_is_the_optimum(fit, tracks, likelihood):
    """By the likelihoods of fits that hold the range at the estimate and at its interval's ends."""
    (row,) = fit.parameters().query("name == 'near.range'").itertuples()
    assert row.lower < 1 < row.upper < 3
    for held, z in ((row.estimate, 0), (row.lower, Z), (row.upper, Z)):
        term = jb.Linear(jb.PairCovariate("near", Near(np.array(held))))
        model = jb.Model(term, states=fit.model.states, emissions=fit.model.emissions)
        lost = (
            fit.log_likelihood
            - jb.fit(model, tracks, likelihood=likelihood, penalty=None).log_likelihood
        )
        assert 2 * lost == pytest.approx(z**2, abs=0.05)


@pytest.mark.filterwarnings("ignore:No law of motion")
@pytest.mark.long
def test_the_gap_likelihood_learns_it_too():
    tracks = pairs(0, 1.5)
    assert_is_the_optimum(
        jb.fit(learning(), tracks, likelihood="gaps", penalty=None), tracks, "gaps"
    )


@pytest.mark.long
def test_hidden_states_learn_it_too():
    rows = pairs(0, 1.5).to_dataframe()
    rows["seen"] = 3 * (rows.pop("state") == "b") + np.random.default_rng(0).normal(size=len(rows))
    tracks = jb.Tracks.from_dataframe(rows)
    fit = jb.fit(learning(states=2, emissions={"seen": Normal()}), tracks, penalty=None)
    assert_is_the_optimum(fit, tracks, "frames")
    assert fit.converged and fit.edf == pytest.approx(4 + 4 + 1 + 1)


class Scaled(eqx.Module):
    gain: float
    threshold: float

    def __call__(self, me):
        return self.gain * me.x + (me.x > self.threshold)


def test_a_parameter_that_the_data_cannot_tell_is_named():
    class Redundant(Scaled):
        def __call__(self, me):
            return self.gain * (me.x + (me.x > self.threshold))

    model = jb.Model(jb.Linear(jb.Covariate("scaled", Redundant(2.0, 0.5), trainable=True)))
    with pytest.warns(jb.JaxbehavWarning, match="cannot tell") as caught:
        table = jb.fit(model, random_frames(0, 2000)).parameters()
    assert sum("cannot tell" in str(note.message) for note in caught) == 2
    assert list(table.estimate) == [2, 0.5] and table.lower.isna().all()


SCALED = jb.Covariate("scaled", Scaled(2.0, 0.5), trainable=True)


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        (lambda _: jb.Covariate("x", lambda me: me.x, trainable=True), "equinox module"),
        (lambda tracks: jb.fit(jb.Model(jb.Tiles(SCALED, 3)), tracks), "changes in steps"),
        (
            lambda tracks: jb.fit(two_states(learning(1.0).rates, learning(2.0).rates), tracks),
            "Two different trainable",
        ),
        (
            lambda tracks: jb.fit(
                two_states(jb.Intercept(), on_entry={"a": {"x": Normal(jb.Linear(SCALED))}}), tracks
            ),
            "only in the rates",
        ),
        (lambda tracks: jb.fit(learning(), tracks, likelihood="motion"), "cannot learn 'near'"),
        (lambda tracks: jb.interaction_test(learning(), tracks, key=0), "would favour them"),
    ],
)
def test_what_would_not_be_learned_is_refused(call, problem):
    with pytest.raises(jb.InputError, match=problem):
        call(pairs(0, rows=200))
