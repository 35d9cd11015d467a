"""Hidden states against moveHMM, msm, SciPy, and sums over all paths."""

import itertools
from unittest import mock

import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import walkers

import jaxbehav as jb
from jaxbehav import distributions as laws
from jaxbehav._inference.hmm import series, sweeps
from jaxbehav.distributions import Categorical, Gamma, Normal, VonMises

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
WALKING = {"step": Gamma(), "turn": VonMises()}


def constant(rates):
    return {pair: jb.Intercept(np.log(rate)) for pair, rate in rates.items()}


@pytest.fixture(scope="module")
def elk(public_data):
    table = pd.read_csv(public_data / "elk" / "elk_prepared.csv").rename(columns={"angle": "turn"})
    return jb.Tracks.from_dataframe(
        table.assign(time=table.groupby("ID").cumcount()), recording="ID"
    )


def elk_model(rates=None):
    rates = rates or constant({("1", "2"): 0.141877621421345, ("2", "1"): 0.217126383859839})
    emissions = {
        "step": {"1": Gamma(0.4, 0.4, 0.002), "2": Gamma(3, 4, 0.001)},
        "turn": {"1": VonMises(3, 0.6), "2": VonMises(0, 0.2)},
    }
    return jb.Model(rates, emissions=emissions, initial={"1": 0.3, "2": 0.7})


def test_the_elk_at_fixed_values_are_as_in_movehmm(elk, public_data):
    assert jb.log_likelihood(elk_model(), elk) == pytest.approx(-1901.200709511, abs=1e-8)
    ours = jb.decode(elk_model(), elk).to_dataframe()
    theirs = pd.read_csv(public_data / "elk" / "decoded_fixed_const.csv")
    assert (ours["state"].astype(int) == theirs["viterbi"]).all()
    np.testing.assert_allclose(ours["p_1"], theirs["p1"], atol=1e-8)
    known = elk.label(np.select([ours["step"] < 0.02, ours["step"] > 10], ["1", "2"], None))
    assert jb.log_likelihood(elk_model(), known) == pytest.approx(-1918.092328472, abs=1e-8)
    assert jb.decode(elk_model(), known).to_dataframe()["state"].value_counts().tolist() == [
        538,
        197,
    ]
    rates = {
        ("1", "2"): jb.Intercept(-2) + jb.Linear("dist_water", -0.5),
        ("2", "1"): jb.Intercept(-1) + jb.Linear("dist_water", 1),
    }
    assert jb.log_likelihood(elk_model(rates), elk) == pytest.approx(-1894.421168945, abs=1e-8)


@pytest.mark.long
def test_the_elk_reach_movehmm_s_optimum_and_residuals(elk, public_data):
    fit = jb.fit(jb.Model(jb.Intercept(), states=2, emissions=WALKING), elk)
    assert fit.converged and fit.log_likelihood == pytest.approx(-1892.974449692, abs=1e-3)
    np.testing.assert_allclose(fit.rates()["rate"], [0.104407, 0.236286], rtol=1e-3)
    means = fit.parameters().query("name == 'step.mean'")[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(means, [[0.373775, 0.3223, 0.4335], [3.247435, 2.537, 4.157]], 1e-3)
    theirs = pd.read_csv(public_data / "elk" / "decoded_opt_const.csv")
    assert (jb.decode(fit, elk).to_dataframe()["state"].astype(int) == theirs["viterbi"]).all()
    residuals = jb.check(fit, elk).residuals
    is_positive = elk.to_dataframe()["step"] > 0
    np.testing.assert_allclose(
        residuals["step"][is_positive], theirs["step_residual"][is_positive], atol=1e-3
    )


def test_the_elk_s_rates_run_away_far_from_water_and_the_fit_says_so(elk):
    fit = jb.fit(jb.Model(jb.Linear("dist_water"), states=2, emissions=WALKING), elk)
    assert fit.rates({"dist_water": [3.5]})["rate"].max() > 100
    assert any("too high for these measurements" in note for note in fit.notes)
    assert fit.counts()["switches"].sum() < 731


def test_steps_and_turns_are_those_of_movehmm(elk, public_data):
    tracks = jb.steps(jb.read_tracks(public_data / "elk" / "elk.csv").calibrate(scale=1e-3))
    ours, theirs = tracks.to_dataframe(), elk.to_dataframe()
    np.testing.assert_allclose(ours["step"], theirs["step"], atol=1e-9)
    np.testing.assert_allclose(np.exp(1j * ours["turn"]), np.exp(1j * theirs["turn"]), atol=1e-8)


@pytest.mark.long
def test_mislabelled_states_are_as_in_msm(public_data):
    columns = {"recording": "PTNUM", "time": "years"}
    cav = jb.read_tracks(public_data / "multistate" / "cav_alive.csv", columns=columns)
    rows = [0.9, 0.1, 0], [0.1, 0.8, 0.1], {"2": 0.1, "3": 0.9}
    seen = {"state": dict(zip("123", map(Categorical, rows), strict=True))}
    rates = constant({(1, 2): 0.15, (2, 1): 0.05, (2, 3): 0.2, (3, 2): 0.05})
    model = jb.Model(rates, emissions=seen, initial={1: 0.8, 2: 0.15, 3: 0.05})
    assert -2 * jb.log_likelihood(model, cav) == pytest.approx(2709.47227105, abs=1e-8)
    model = jb.Model(jb.Intercept(), transitions=[(1, 2), (2, 3)], emissions=seen, initial={1: 1})
    fit = jb.fit(model, cav)
    assert -2 * fit.log_likelihood == pytest.approx(2229.55339678, abs=1e-3)
    table = fit.coefficients()[["estimate", "std_error"]]
    np.testing.assert_allclose(table, [[-2.355550, 0.084245], [-1.936008, 0.144388]], atol=1e-3)


MEANS, INITIAL = np.array([0.0, 1.5, 4.0]), np.array([0.5, 0.2, 0.3])


def three_states(log_rates):
    pairs = itertools.permutations(range(3), 2)
    rates = {
        (a, b): jb.Intercept(log_rates[a, b]) + jb.Linear("u", 0.4 * (a - b)) for a, b in pairs
    }
    emissions = {"v": {state: Normal(mean, 1) for state, mean in enumerate(MEANS)}}
    return jb.Model(rates, states=[0, 1, 2], emissions=emissions, initial=dict(enumerate(INITIAL)))


def by_hand(log_rates, time, u, v):
    """The chances from each row to the next, and how well each state fits each row."""
    rates = np.exp(log_rates + 0.4 * np.subtract.outer(range(3), range(3)) * u[:-1, None, None])
    rates *= 1 - np.eye(3)
    generators = (rates - np.eye(3) * rates.sum(axis=2, keepdims=True)) * np.diff(time)[
        :, None, None
    ]
    return scipy.linalg.expm(generators), np.nan_to_num(
        scipy.stats.norm.pdf(v[:, None], MEANS), nan=1
    )


def uneven(seed, rows):
    random = np.random.default_rng(seed)
    time, (u, v) = np.cumsum(np.exp(random.normal(0, 2, rows))), random.normal(1, 1.5, (2, rows))
    v[random.random(rows) < 0.2] = np.nan
    return random.normal(-1, 1, (3, 3)), time, u, v


@hypothesis.given(st.integers(0, 10**6))
@pytest.mark.long
def test_uneven_rows_agree_with_a_sum_over_all_paths(seed):
    log_rates, time, u, v = uneven(seed, 6)
    transitions, fits = by_hand(log_rates, time, u, v)
    paths, rows = np.array(list(itertools.product(range(3), repeat=6))), np.arange(6)
    each = transitions[rows[:-1], paths[:, :-1], paths[:, 1:]].prod(axis=1)
    each *= INITIAL[paths[:, 0]] * fits[rows, paths].prod(axis=1)
    model, tracks = three_states(log_rates), jb.Tracks.from_arrays(time, u=u, v=v)
    assert jb.log_likelihood(model, tracks, max_gap=1e9) == pytest.approx(
        np.log(each.sum()), abs=1e-9
    )
    with mock.patch("jaxbehav._inference.hmm.series.STEPS_IN_A_HOLE", np.inf):
        decoded = jb.decode(model, tracks).to_dataframe()
    assert each[(paths == decoded["state"].astype(int).to_numpy()).all(axis=1)] == pytest.approx(
        each.max()
    )
    np.testing.assert_allclose(decoded["p_1"], each @ (paths == 1) / each.sum(), atol=1e-9)


@pytest.mark.long
def test_a_track_of_many_chunks_is_exact_and_so_is_its_gradient():
    log_rates, time, u, v = uneven(0, 5000)

    def plainly(log_rates):
        transitions, fits = by_hand(log_rates, time, u, v)
        belief, total = INITIAL, 0.0
        for fit, moves in zip(fits, [*transitions, np.eye(3)], strict=True):
            total += np.log(belief @ fit)
            belief = belief * fit @ moves / (belief @ fit)
        return total

    model, tracks = three_states(log_rates), jb.Tracks.from_arrays(time, u=u, v=v)
    assert jb.log_likelihood(model, tracks, max_gap=1e9) == pytest.approx(
        plainly(log_rates), abs=1e-7
    )
    prepared, nudge = jb.prepare(model, tracks, max_gap=1e9), 1e-5 * np.eye(3, k=1) * [0, 1, 0]
    with jax.enable_x64(True):
        gradient = eqx.filter_jit(eqx.filter_grad(lambda model, data: data(model)))(model, prepared)
    slope = (plainly(log_rates + nudge) - plainly(log_rates - nudge)) / 2e-5
    assert float(gradient.rates["0", "1"].parts[0].coef) == pytest.approx(slope, rel=1e-5)


def test_drawn_paths_have_the_smoothed_chances():
    log_rates, time, u, v = uneven(1, 6)
    copies = {"u": np.tile(u[:, None], 600), "v": np.tile(v[:, None], 600)}
    drawn = jb.decode(three_states(log_rates), jb.Tracks.from_arrays(time, **copies), key=0)
    recording = drawn.recordings[0]
    probability = recording.variables["p_1"][:, 0]
    error = np.sqrt(probability * (1 - probability) / 600)
    assert (np.abs((recording.state == 1).mean(axis=1) - probability) <= 4 * error + 1e-3).all()


def test_rows_from_disk_give_the_same_fit(monkeypatch):
    model = jb.Model(jb.Linear("cover"), states=2, emissions=WALKING)
    tracks = walkers.walker(4000)[0]
    kept = jb.fit(model, tracks).coefficients()
    for name in ("room_for_data", "room_for_cache"):
        monkeypatch.setattr(sweeps, name, lambda: 0)
    monkeypatch.setattr(sweeps, "_BYTES_KEPT", 1)
    pd.testing.assert_frame_equal(jb.fit(model, tracks).coefficients(), kept, rtol=1e-6)


def test_the_slots_of_dwell_follow_every_bout_closely():
    rows = np.arange(3000)
    dwell, moves = series.dwell_in_slots(1.0 * rows, rows, 0 * rows)
    for began in (0, 1, 37, 256, 1001):
        slot = 0
        for row in rows[began:]:
            assert abs(dwell[slot, row] - (row - began)) <= 0.09 * (row - began)
            slot += moves[slot, row]


CASES = [
    (Normal(1.0, 2.0), scipy.stats.norm(1, 2)),
    (laws.StudentT(1.0, 2.0, 4.0), scipy.stats.t(4, 1, 2)),
    (Gamma(3.0, 2.0, 0.0), scipy.stats.gamma(2.25, scale=4 / 3)),
    (laws.LogNormal(0.5, 0.7, 0.0), scipy.stats.lognorm(0.7, scale=np.exp(0.5))),
    (VonMises(0.0, 2.0), scipy.stats.vonmises(2.0)),
    (laws.Poisson(3.0), scipy.stats.poisson(3)),
    (Categorical([0.2, 0.5, 0.3]), scipy.stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3]))()),
]


@pytest.mark.parametrize("law, theirs", CASES, ids=[type(law).__name__ for law, _ in CASES])
def test_a_distribution_is_that_of_scipy(law, theirs):
    values = 1.0 * theirs.ppf([0.1, 0.4, 0.8])
    density = theirs.logpdf if hasattr(theirs.dist, "pdf") else theirs.logpmf
    with jax.enable_x64(True):
        np.testing.assert_allclose(law.log_density(jnp.asarray(values)), density(values))
        np.testing.assert_allclose(law.cdf(values), theirs.cdf(values))
        drawn = np.asarray(jax.jit(lambda key: law.sample(key, 4000))(jax.random.key(0)))
    np.testing.assert_allclose((drawn[:, None] <= values).mean(0), theirs.cdf(values), atol=0.032)
