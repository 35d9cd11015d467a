import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxbehav as jb
from jaxbehav._inference.labeled import gaps

gap_log_likelihood = functools.partial(jb.log_likelihood, likelihood="gaps")

FLIP = jb.Model(jb.Intercept(), transitions=[("a", "b"), ("b", "a")])
CHAIN = [("a", "b"), ("b", "a"), ("b", "c"), ("c", "b")]


def constant(rates):
    return jb.Model({pair: jb.Intercept(np.log(rate)) for pair, rate in rates.items()})


def visits(generator, steps, animals=1, seed=0):
    """A simulated chain in the states a, b, ..., seen after each of these steps."""
    random, states = np.random.default_rng(seed), [np.zeros(animals, int)]
    limits = {step: expm(np.array(generator) * step).cumsum(axis=1) for step in set(steps)}
    for step in steps:
        states.append((random.random((animals, 1)) > limits[step][states[-1]]).sum(axis=1))
    return jb.Tracks.from_arrays(
        np.r_[0, np.cumsum(steps)], np.array(list("abc"))[np.array(states)]
    )


def test_without_motion_it_is_the_matrix_exponential_however_long_the_interval():
    rates = dict(zip(CHAIN, (0.3, 20.0, 0.7, 1e-3), strict=True))
    generator = np.array([[-0.3, 0.3, 0], [20, -20.7, 0.7], [0, 1e-3, -1e-3]])
    time, state = np.array([0, 0.01, 1, 2, 3, 4, 900, 901]), [0, 2, 1, 0, 0, 1, 2, 2]
    tracks = jb.Tracks.from_arrays(time, np.array(list("abc"))[state])
    logs = [
        np.log(expm(generator * step)[a, b])
        for step, a, b in zip(np.diff(time), state[:-1], state[1:], strict=True)
    ]
    assert gap_log_likelihood(constant(rates), tracks) == pytest.approx(sum(logs), abs=1e-9)
    with pytest.warns(jb.JaxbehavWarning, match="Dropped 896"):
        limited = gap_log_likelihood(constant(rates), tracks, max_gap=10)
    assert limited == pytest.approx(sum(logs) - logs[5], abs=1e-9)


def test_two_states_have_the_closed_form_and_its_errors():
    tracks = visits([[-0.6, 0.6], [0.9, -0.9]], [1.0] * 150, animals=20)
    state = tracks.recordings[0].state
    totals = np.array([(state[:-1] == s).sum() for s in (0, 1)])
    shares = np.array([((state[:-1] == s) & (state[1:] != s)).sum() for s in (0, 1)]) / totals

    def log_rates(p):
        return np.log(-np.log(1 - p.sum()) * p / p.sum())

    slopes = np.array([log_rates(shares + h) - log_rates(shares - h) for h in 1e-6 * np.eye(2)])
    errors = np.sqrt((shares * (1 - shares) / totals) @ (slopes / 2e-6) ** 2)
    table = jb.fit(FLIP, tracks, likelihood="gaps", penalty=None).coefficients()
    np.testing.assert_allclose(table.estimate, log_rates(shares), atol=1e-4)
    np.testing.assert_allclose(table.std_error, errors, rtol=1e-3)

    # The sandwich, from each animal's influence on the two shares.
    residuals = [((state[:-1] == s) * ((state[1:] != s) - shares[s])).sum(axis=0) for s in (0, 1)]
    influence = (np.array(residuals).T / totals) @ (slopes / 2e-6)
    clustered = jb.fit(FLIP, tracks, likelihood="gaps", cluster="animal").coefficients()
    sandwich = np.sqrt((influence**2).sum(axis=0) * 20 / 19)
    np.testing.assert_allclose(clustered.std_error, sandwich, rtol=1e-3)

    def pull(model):
        return 1e6 * (model.rates["a", "b"].parts[0].coef - 0.25) ** 2

    pulled = jb.fit(FLIP, tracks, likelihood="gaps", penalty=pull)
    assert pulled.coefficients().estimate[0] == pytest.approx(0.25, abs=1e-3)
    assert pulled.log_likelihood == pytest.approx(gap_log_likelihood(pulled.model, tracks))


def test_other_lengths_of_data_compile_nothing(monkeypatch):
    generator = [[-0.6, 0.6], [0.9, -0.9]]
    jb.fit(FLIP, visits(generator, [1.0] * 60), likelihood="gaps")
    monkeypatch.setattr(gaps, "end_probabilities", lambda *_: pytest.fail("compiled again"))
    assert jb.fit(FLIP, visits(generator, [0.5] * 1500), likelihood="gaps").converged


def test_a_change_through_another_state_is_accepted():
    generator = [[-0.8, 0.8, 0], [0.5, -1.1, 0.6], [0, 0.7, -0.7]]
    tracks, model = visits(generator, [1.0] * 400, 10), jb.Model(jb.Intercept(), transitions=CHAIN)
    with pytest.raises(jb.InputError, match="gaps"):
        jb.fit(model, tracks, likelihood="frames")
    fit = jb.fit(model, tracks)
    table = fit.coefficients()
    assert (np.abs(table.estimate - np.log([0.8, 0.5, 0.6, 0.7])) < 3.5 * table.std_error).all()
    checked = jb.check(fit, tracks)
    assert checked.p_value > 0.001
    assert len(checked.table) == 6
    with pytest.raises(jb.InputError, match="cannot reach"):
        jb.fit(jb.Model(jb.Intercept(), transitions=CHAIN[:3]), tracks, likelihood="gaps")


def test_a_rate_that_is_best_at_zero_converges_and_spares_the_others():
    tracks = jb.Tracks.from_arrays(np.arange(800.0), list("aaabbcccbb" * 80))
    with pytest.warns(jb.JaxbehavWarning, match="a → c never shows"):
        model = jb.Model(jb.Intercept(), transitions=[*CHAIN, ("a", "c")])
        full = jb.fit(model, tracks, likelihood="gaps", penalty=None)
    plain = jb.fit(jb.Model(jb.Intercept(), transitions=CHAIN), tracks, likelihood="gaps")
    assert full.converged
    assert full.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(
        full.coefficients().std_error[:4], plain.coefficients().std_error, rtol=1e-2
    )


def test_cav_matches_msm(public_data):
    table = pd.read_csv(public_data / "multistate" / "cav.csv")[["PTNUM", "years", "state"]]
    tracks = jb.Tracks.from_dataframe(table, time="years", recording="PTNUM")
    pairs = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    fit = jb.fit(jb.Model(jb.Intercept(), transitions=pairs), tracks, likelihood="gaps")
    assert fit.converged
    assert -2 * fit.log_likelihood == pytest.approx(3986.08708, abs=1e-4)
    np.testing.assert_allclose(fit.rates().rate[[0, 6]], [0.126072, 0.334388], rtol=3e-5)


class Walk(eqx.Module):
    speed: jax.Array

    def __call__(self, me):
        return {"z": self.speed - 0.3 * me.z}


@pytest.mark.long
def test_motion_neighbours_and_time_follow_the_equations_with_gradients():
    gap = jb.PairCovariate("gap", lambda me, other: jnp.tanh(other.z - me.z))
    time = np.array([0.0, 0.7, 2.0, 14.0])
    z = np.array([[0, 1], [0.4, 0.2], [1, -1], [0, 2]])
    state = np.array([[0, 1], [1, 1], [0, 0], [1, 0]])
    tracks = jb.Tracks.from_arrays(time, np.array(["a", "b"])[state], z=z)

    def reference(slope, speed):
        total = 0.0
        for row, me in np.ndindex(3, 2):

            def field(t, y, row=row, me=me):
                p, m = y[:2], y[2:]
                mean = z[row, me] + m / np.maximum(p, 1e-30)
                pull = np.tanh(np.interp(t, time, z[:, 1 - me]) - mean[0])
                rates = np.exp([slope * mean[0] + 0.5 * pull, -0.2 + 0.1 * t])
                flow = np.array([[-1, 1], [1, -1]]) * rates
                return np.r_[flow @ p, flow @ m + p * [0, speed - 0.3 * mean[1]]]

            start = np.r_[np.eye(2)[state[row, me]], 0, 0]
            end = solve_ivp(field, time[row : row + 2], start, rtol=1e-9, atol=1e-12).y[:, -1]
            total += np.log(end[state[row + 1, me]])
        return total

    rates = {
        ("a", "b"): jb.Linear("z", coef=-0.4) + jb.Linear(gap, coef=0.5),
        ("b", "a"): jb.Intercept(-0.2) + jb.Linear("time", coef=0.1),
    }
    with jax.enable_x64(True):
        model = jb.Model(rates, motion={"b": Walk(np.array(1.0))})
        value, gradient = eqx.filter_value_and_grad(gap_log_likelihood)(model, tracks)
    assert float(value) == pytest.approx(reference(-0.4, 1.0), abs=2e-3)
    slope = (reference(-0.399, 1.0) - reference(-0.401, 1.0)) / 0.002
    speed = (reference(-0.4, 1.001) - reference(-0.4, 0.999)) / 0.002
    assert float(gradient.rates["a", "b"].parts[1].coef) == pytest.approx(slope, abs=5e-3)
    assert float(gradient.motion["b"].speed) == pytest.approx(speed, abs=5e-3)


def test_a_neighbours_angle_turns_the_short_way():
    facing = jb.PairCovariate("facing", lambda me, other: jnp.cos(other.phase))
    rates = {("a", "b"): jb.Linear(facing, coef=2.0), ("b", "a"): jb.Intercept()}
    model = jb.Model(rates, motion=dict.fromkeys("ab", lambda me: {"phase": 0.5}))
    phase = 0.5 * np.arange(30.0)[:, None] + np.array([0.0, 1.0])
    state = np.random.default_rng(0).choice(["a", "b"], phase.shape)
    unwrapped, wrapped = (
        gap_log_likelihood(model, jb.Tracks.from_arrays(np.arange(30.0), state, phase=values))
        for values in (phase, phase % (2 * np.pi))
    )
    assert wrapped == pytest.approx(unwrapped, abs=1e-8)


def test_what_is_held_between_rows_is_named():
    random = np.random.default_rng(0)
    state, z = random.choice(["a", "b"], (50, 2)), random.normal(size=(50, 2))
    tracks = jb.Tracks.from_arrays(np.arange(50.0), state, z=z, mass=np.ones((50, 2)))
    term = jb.Linear("z") + jb.Linear("mass") + jb.Linear(jb.covariates.neighbors_in_state("a"))
    with pytest.warns(jb.JaxbehavWarning, match="how \"a neighbour's state\", 'z' change"):
        gap_log_likelihood(jb.Model(term), tracks)


@pytest.mark.long
def test_smoothness_is_chosen_and_missing_covariates_are_dropped():
    truth = jb.Model(
        {("a", "b"): jb.Linear("x", coef=1.0), ("b", "a"): jb.Intercept()},
    )
    start = {"state": "a", "x": np.linspace(-1.2, 1, 60)}
    tracks = jb.simulate(truth, start, duration=60, dt=0.5, key=0, exact_times=False)
    inside = jb.Covariate("inside", lambda me: jnp.where(me.x < -1, jnp.nan, me.x))
    model = jb.Model({("a", "b"): jb.Spline(inside), ("b", "a"): jb.Intercept()})
    with pytest.warns(jb.JaxbehavWarning, match="Dropped 360 .* 'inside' is NaN"):
        fit = jb.fit(model, tracks, likelihood="gaps")
    assert fit.converged
    assert 2.5 < fit.edf < 7
    rates = fit.rates({"inside": [-0.5, 0.0, 0.5]})[:3]
    errors = np.log(rates.upper / rates.rate) / 1.96
    assert (np.abs(np.log(rates.rate) - [-0.5, 0, 0.5]) < 3.5 * errors).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.JaxbehavWarning)
        assert fit.log_likelihood == pytest.approx(gap_log_likelihood(fit.model, tracks))


@pytest.mark.parametrize(
    "term, options, message",
    [
        (jb.Linear("dwell"), {}, "cannot use dwell"),
        (jb.Linear(jb.covariates.memory("a", 1.0)), {}, "cannot use memory"),
        (jb.Tiles("z", 3), {"motion": {"a": lambda me: {"z": 1.0}}}, "jb.Spline"),
        (jb.Linear("z"), {"on_entry": {"a": lambda me, key: {"z": 0.0}}}, "on_entry"),
        (jb.Linear("z"), {"motion": {"c": lambda me: {"z": 1.0}}}, "no state 'c'"),
        (jb.Intercept(), {"transitions": [*FLIP.transitions, ("h", "a")]}, "hidden state"),
    ],
)
def test_what_it_cannot_follow_is_refused(term, options, message):
    tracks = jb.Tracks.from_arrays(np.arange(8.0), list("aabbaabb"), z=np.arange(8.0))
    with pytest.raises(jb.InputError, match=message):
        jb.fit(jb.Model(term, **options), tracks, likelihood="gaps")


def test_exact_times_are_refused():
    tracks = jb.Tracks.from_arrays(np.arange(4.0), list("abab"), exact_times=True)
    with pytest.raises(jb.InputError, match="exact times"):
        jb.fit(FLIP, tracks, likelihood="gaps")
