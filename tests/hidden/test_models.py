"""What a model with hidden states can hold, and what can be done with its fit."""

import hidden_calibration
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.stats
import walkers

import jaxbehav as jb
from jaxbehav.distributions import Distribution, Gamma, LogNormal, Normal, VonMises

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
WALKING = {"step": Gamma(), "turn": VonMises()}
COVER = jb.Model(jb.Linear("cover"), states=2, emissions=WALKING)


def assert_near(table, truth):
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all(), table


@pytest.mark.long
def test_errors_match_the_spread_of_the_estimates():
    table = pd.concat(
        hidden_calibration.one_set(hidden_calibration.two_states, n) for n in range(15)
    )
    z = (table["estimate"] - table["truth"]) / table["std_error"]
    low, high = scipy.stats.chi2.ppf([0.001, 0.999], len(z) / 2) / (len(z) / 2)
    assert table["converged"].all() and low < (z**2).mean() < high


def test_a_neighbor_s_hidden_state_is_read_by_its_chances():
    fit, truth = hidden_calibration.neighbors_hidden(np.random.default_rng(0))
    assert_near(fit.coefficients(), truth)
    assert fit.terms()["p_value"][1] < 0.001 < fit.terms()["p_value"][3]


def test_switches_are_counted_in_long_gaps_too():
    """At the optimum, a constant rate is its expected switches over its source's expected time."""
    tracks, state = walkers.walker(6000)
    tracks = jb.Tracks.from_dataframe(tracks.to_dataframe().query("time % 100 < 40"))
    fit = jb.fit(jb.Model(jb.Intercept(), states=2, emissions=WALKING), tracks)
    counts = fit.counts()
    np.testing.assert_allclose(counts["switches"] / counts["exposure"], fit.rates()["rate"], 1e-3)
    assert counts["exposure"].sum() == pytest.approx(5939)
    seen = np.count_nonzero(np.diff(state))
    assert counts["switches"].sum() == pytest.approx(seen, rel=3.5 / np.sqrt(0.4 * seen))
    time = jb.plot.chances(jb.decode(fit, tracks)).axes[0].collections[-1].get_paths()[0]
    assert not time.contains_point((70, 0.999)) and time.contains_point((30.5, 1 - 1e-12))
    plt.close("all")


def test_one_state_has_no_rates_and_a_reversal_is_no_outlier():
    random = np.random.default_rng(0)
    x, y = np.cumsum(random.integers(-3, 4, (2, 900)), axis=1)
    tracks = jb.steps(jb.Tracks.from_arrays(np.arange(900.0), x=x, y=y))
    fit = jb.fit(jb.Model(jb.Intercept(), states=1, emissions={"turn": VonMises()}), tracks)
    assert (tracks.to_dataframe()["turn"] == np.pi).sum() > 20
    assert jb.check(fit, tracks).residuals["turn"].abs().max() < scipy.stats.norm.isf(1e-3 / 1800)
    with pytest.raises(jb.InputError, match="one state"):
        fit.rates()


@pytest.mark.long
def test_rates_can_read_dwell():
    """Rests are Weibull of shape 2, so their rate is proportional to dwell."""
    random = np.random.default_rng(0)
    ends = np.cumsum(np.column_stack([25 * random.weibull(2, 80), random.exponential(10, 80)]))
    time = np.arange(int(ends[-1]), dtype=float)
    tracks = jb.Tracks.from_arrays(
        time, **walkers.measured(random, np.searchsorted(ends, time) % 2)
    )
    log_dwell = jb.Covariate("log_dwell", lambda me: jnp.log(me.dwell + 1))
    fit = jb.fit(jb.Model(jb.Linear(log_dwell), states=2, emissions=WALKING), tracks)
    assert_near(fit.coefficients(), [np.log(2 / 25**2), 1, np.log(0.1), 0])
    assert fit.terms()["p_value"][1] < 0.001
    bouts = np.diff(ends, prepend=0).reshape(-1, 2).mean(axis=0)
    counts, budget = fit.counts(), fit.budget()
    np.testing.assert_allclose(budget["bout"], counts["exposure"] / counts["switches"], rtol=0.015)
    assert ((budget["bout_lower"] < bouts) & (bouts < budget["bout_upper"])).all()


def test_a_parameter_can_have_autoregression_and_random_effects():
    random, rows = np.random.default_rng(0), 300
    state = np.column_stack(
        [walkers.two_states(random, np.full((2, rows), -2.5)) for _ in range(10)]
    )
    offsets, v = random.normal(0, 300, 10), np.zeros(state.shape)
    for row in range(rows):
        v[row] = 4000.0 * state[row] + offsets + 0.3 * v[row - 1] + random.normal(0, 500, 10)
    mean = jb.Linear(jb.covariates.previous("v")) + jb.Random("animal")
    model = jb.Model(jb.Intercept(), states=2, emissions={"v": Normal(mean)})
    table = jb.fit(model, jb.Tracks.from_arrays(np.arange(rows) * 1.0, v=v)).parameters()
    assert_near(table.query("name == 'v.mean.previous_v'"), 0.3)
    assert_near(table.query("name == 'v.mean.intercept'"), [0, 4000])
    assert_near(table.query("name == 'v.sd'"), 500)
    spread = table.query("name == 'v.mean.animal.sd'")
    assert ((spread["lower"] < offsets.std()) & (spread["upper"] > offsets.std())).all()


class Exponential(Distribution):
    mean: object = None
    links = {"mean": "log"}

    def log_density(self, value):
        return -value / self.mean - jnp.log(self.mean)


def test_a_user_s_own_distribution_is_fitted_and_saved(tmp_path):
    random = np.random.default_rng(0)
    state = walkers.two_states(random, np.full((2, 1000), -3.0))
    tracks = jb.Tracks.from_arrays(np.arange(1000.0), v=random.exponential(1 + 9.0 * state))
    fit = jb.fit(jb.Model(jb.Intercept(), states=2, emissions={"v": Exponential()}), tracks)
    assert_near(fit.parameters().query("name == 'v.mean'"), [1, 10])
    jb.save(tmp_path / "fit", fit)
    loaded = jb.load(tmp_path / "fit", functions={"Exponential": Exponential(1.0)})
    assert loaded.parameters().equals(fit.parameters())
    assert jb.log_likelihood(loaded.model, tracks) == pytest.approx(fit.log_likelihood)


@pytest.mark.long
def test_the_engine_s_options_apply():
    tracks = jb.Tracks.concat(walkers.walker(250, n, str(n))[0] for n in range(12))
    plain = jb.fit(COVER, tracks).coefficients()
    for options in ({"precision": "float32"}, {"optimizer": optax.adam(0.05)}):
        other = jb.fit(COVER, tracks, **options).coefficients()
        pd.testing.assert_frame_equal(other, plain, atol=2e-3)
    clustered = jb.fit(COVER, tracks, cluster="recording").coefficients()
    assert (clustered["std_error"] / plain["std_error"]).between(0.4, 1.8).all()
    pulled = jb.fit(COVER, tracks, penalty=lambda m: 1e4 * m.rates["1", "2"].parts[1].coef ** 2)
    assert abs(pulled.coefficients()["estimate"][1]) < 0.01 < -plain["estimate"][1]


def test_a_covariate_wins_on_held_out_rows_only_where_it_matters():
    tracks = walkers.walker(3000)[0]
    models = {"cover": COVER}
    assert (
        jb.compare(models, tracks, segment=100, splits=6, key=0).differences()["lower"].item() > 0
    )
    useless = tracks.assign(cover=lambda rows: np.roll(rows.cover, 1000))
    assert (
        jb.compare(models, useless, segment=100, splits=6, key=0).differences()["lower"].item() < 0
    )


@pytest.mark.long
def test_simulated_walkers_make_paths_whose_fit_is_the_model(tmp_path):
    box = jb.Rectangle((0, 4000), (0, 4000))
    emissions = {
        "step": {"1": Gamma(0.4, 0.35), "2": Gamma(2, 1.2)},
        "turn": {"1": VonMises(3, 0.6), "2": VonMises(0, 1.5)},
    }
    rates = {
        ("1", "2"): jb.Intercept(-2) + jb.Linear("cover", -0.5),
        ("2", "1"): jb.Intercept(-1.5),
    }
    start = {"x": 2000, "y": 2000, "cover": [-1, 0, 1]}
    made = jb.simulate(
        jb.Model(rates, emissions=emissions, arena=box), start, duration=1100, dt=1, key=0
    )
    drawn, tracks = made.to_dataframe(), jb.steps(made.label([None] * 3303))
    for name in ("step", "turn"):
        np.testing.assert_allclose(tracks.to_dataframe()[name][3:-3], drawn[name][3:-3], atol=1e-6)
    fit = jb.fit(COVER, tracks)
    assert_near(fit.coefficients(), [-2, -0.5, -1.5, 0])
    assert_near(fit.parameters().query("name == 'step.mean'"), [0.4, 2])
    result = jb.check(fit, tracks)
    assert result.p_value > 0.001
    with pytest.raises(jb.InputError, match="Give dt=1,"):
        jb.simulate(fit.model, start, duration=10, dt=0.1, key=0)
    jb.save(tmp_path / "check", result)
    assert jb.load(tmp_path / "check").residuals.equals(result.residuals)
    assert (
        len(jb.plot.check(result).axes) == 4
        and len(jb.plot.chances(jb.decode(fit, tracks)).axes) == 3
    )
    step, total = jb.plot.emissions(fit, tracks).axes[0].lines[-1].get_data()
    assert np.trapezoid(total, np.log10(step)) == pytest.approx(1, abs=0.02)
    plt.close("all")


def test_a_model_with_laws_of_motion_is_measured_along_its_path():
    emissions = {
        "v": {"up": Normal(jb.Intercept(1) + jb.Linear("z", 2), 0.5), "down": Normal(-3, 1)}
    }
    motion = {"up": lambda me: {"z": 1 - me.z}, "down": lambda me: {"z": -1 - me.z}}
    model = jb.Model(jb.Intercept(-1), emissions=emissions, motion=motion)
    rows = jb.simulate(model, {"state": "up", "z": 0}, duration=500, dt=0.5, key=0).to_dataframe()
    z = np.where(rows["state"] == "up", (rows["v"] - 1 - 2 * rows["z"]) / 0.5, rows["v"] + 3)
    assert rows["z"].min() < -0.9 and scipy.stats.kstest(z, "norm").pvalue > 0.001


def test_a_fifth_of_the_labels_finds_the_mouse_s_freezing(public_data):
    head = jb.read_tracks(
        public_data / "freezing" / "mouse.csv", keypoint=["nose", "l_ear", "r_ear"]
    )
    tracks, truth = (
        jb.kinematics(head, window=0.5, causal=False, max_speed=np.inf),
        head.to_dataframe()["freezing"] == 1,
    )
    tracks = tracks.label(np.where(truth.index < 720, np.where(truth, "freeze", "move"), None))
    fit = jb.fit(jb.Model(jb.Intercept(), emissions={"speed": LogNormal()}), tracks)
    decoded = jb.decode(fit, tracks)
    assert ((decoded.to_dataframe()["state"] == "freeze") == truth)[720:].mean() >= 0.85
    assert 13.5 <= (decoded.bouts()["state"] == "freeze").sum() <= 40.5


def test_steps_tell_the_time_that_they_span_if_the_frames_do_not_allow_the_one_asked():
    tracks = jb.Tracks.from_arrays(np.arange(100) / 5, x=range(100), y=[0] * 100, time_unit="s")
    assert "each spans 0.4 s" in jb.steps(tracks, 0.4).notes[0]
    longer = jb.steps(tracks, 0.5)
    assert "span 0.6 s on average" in longer.notes[0] and longer.to_dataframe().step.min() == 3
