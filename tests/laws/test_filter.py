"""likelihood="motion" for laws other than a fish's."""

import dataclasses
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxbehav as jb
from jaxbehav._inference.kalman.method import as_it_was_known, sweep_over
from jaxbehav._inference.kalman.parameters import unknowns_of
from jaxbehav._inference.kalman.series import Scales
from jaxbehav._inference.kalman.state_space import Space

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
DT, DRIFT = 0.05, np.array([[-0.5, 1.0, 0.0], [-1.0, -0.2, 0.0], [0.3, 0.0, -1.0]])


class Linear(eqx.Module):
    matrix: np.ndarray

    def __call__(self, me):
        return {
            a: sum(self.matrix[i, j] * me[b] for j, b in enumerate("xyz"))
            for i, a in enumerate("xyz")
        }


class Pull(eqx.Module):
    k: float

    def __call__(self, me):
        return {"x": -self.k * me.x}


class Walk(eqx.Module):
    velocity: float

    def __call__(self, me):
        return {"z": self.velocity}


def discretised(drift, variances):
    """Van Loan's exact transition and its noise."""
    size = len(drift)
    both = scipy.linalg.expm(DT * np.block([[-drift, np.diag(variances)], [0 * drift, drift.T]]))
    return both[size:, size:].T, both[size:, size:].T @ both[:size, size:]


def test_one_linear_law_gives_the_kalman_filter_of_statsmodels():
    motion, tracking = np.array([0.4, 0.2, 0.7]), np.array([0.05, 0.1, 0.08])
    transition, noise = discretised(DRIFT, motion**2)
    random, path = np.random.default_rng(0), [np.ones(3)]
    for kick in random.multivariate_normal(np.zeros(3), noise, 1499):
        path.append(transition @ path[-1] + kick)
    seen = np.array(path) + tracking * random.normal(size=(1500, 3))
    seen[100:104], seen[700, 1] = np.nan, np.nan
    other = KalmanFilter(3, 3, design=np.eye(3), obs_cov=np.diag(tracking**2), selection=np.eye(3))
    other["transition"], other["state_cov"] = transition, noise
    other.bind(np.ascontiguousarray(seen[1:]))
    # The first measurement is taken as given.
    other.initialize_known(
        transition @ seen[0], transition @ np.diag(tracking**2) @ transition.T + noise
    )
    sizes = jb.Noise(
        tracking=dict(zip("xyz", tracking, strict=True)),
        motion={"only": dict(zip("xyz", motion, strict=True))},
    )
    model = jb.Model(jb.Intercept(), motion={"only": Linear(DRIFT)}, noise=sizes)
    tracks = jb.Tracks.from_arrays(DT * np.arange(1500), **dict(zip("xyz", seen.T, strict=True)))
    value = jb.log_likelihood(model, tracks, likelihood="motion")
    assert float(value) == pytest.approx(other.loglike(), abs=1e-3)


def pulled(k, seed, rows=20_000):
    """An Ornstein–Uhlenbeck walk with noise 1, drawn exactly."""
    random, keep = np.random.default_rng(seed), np.exp(-k * DT)
    kicks = random.normal(size=rows) * np.sqrt((1 - keep**2) / (2 * k))
    x = scipy.signal.lfilter([1], [1, -keep], kicks)
    return jb.Tracks.from_arrays(DT * np.arange(rows), np.full(rows, "walk"), x=x)


@pytest.mark.parametrize("k", [0.5, 2.0])
@pytest.mark.long
def test_fit_motion_allows_for_noise_in_the_motion(k):
    model = jb.Model(jb.Intercept(), motion={"walk": Pull(1.0)})
    with pytest.warns(jb.JaxbehavWarning, match="fitted with noise in the motion"):
        fit = jb.fit_motion(model, pulled(k, seed=1))
    estimate, error = fit.table.loc[0, ["estimate", "std_error"]]
    assert abs(estimate - k) < 3 * error
    assert error == pytest.approx(np.sqrt(2 * k / 1000), rel=0.25)
    assert fit.model.noise.motion["walk"]["x"] == pytest.approx(1, abs=0.03)


class Affine(eqx.Module):
    push: float
    k: float

    def __call__(self, me):
        return {"x": self.push - self.k * me.x}


def test_a_fit_follows_a_narrow_ridge_to_its_top():
    """Far from x = 0 the two parameters are all but the same, and the start is 28 errors away."""
    walk = pulled(2.0, seed=0).recordings[0]
    tracks = jb.Tracks.from_arrays(walk.time, x=200 + walk.variables["x"])
    fit = jb.fit(
        jb.Model(jb.Intercept(), motion={"walk": Affine(40.0, 0.2)}), tracks, likelihood="motion"
    )
    table = fit.parameters().set_index("name")
    assert fit.converged and abs(table.estimate["k"] - 2) < 3 * np.sqrt(2 * 2 / 1000)


def test_noise_in_the_motion_is_simulated():
    noise = jb.Noise(motion={"walk": {"x": 0.6}})
    model = jb.Model(jb.Intercept(), motion={"walk": Pull(2.0)}, noise=noise)
    start = {"state": "walk", "x": np.zeros(4000)}
    x = jb.simulate(model, start, duration=3, dt=0.1, key=0).recordings[0].variables["x"][-1]
    assert x.var() == pytest.approx(0.6**2 / 4, rel=4 * np.sqrt(2 / 4000))


def ants_to_fit(term):
    pairs = jb.examples.ants().transitions
    return jb.Model(dict.fromkeys(pairs, term), motion={"up": Walk(0.6), "down": Walk(-1.5)})


@pytest.fixture(scope="module")
def ants():
    """The true tracks, and the positions as a poor tracker gives them: lost at times, or wild."""
    start = {"state": "stop", "z": [-1.0, 0.0, 1.0]}
    true = jb.simulate(jb.examples.ants(), start, duration=1000, dt=0.1, key=0, exact_times=False)
    random, z = np.random.default_rng(0), true.recordings[0].variables["z"]
    seen = z + 0.02 * random.normal(size=z.shape)
    seen += (random.random(z.shape) < 0.003) * random.normal(size=z.shape)
    seen[random.random(z.shape) < 0.02] = np.nan
    return true, jb.Tracks.from_arrays(true.recordings[0].time, z=seen)


@pytest.fixture(scope="module")
def fitted(ants):
    near = jb.examples.ants().rates["up", "stop"].parts[2].covariate
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = ants_to_fit(jb.Linear("z") + jb.Linear(near))
        return jb.fit(model, ants[1], likelihood="motion", penalty=None)


def states_of(tracks):
    return np.array([*tracks.states, ""])[tracks.recordings[0].state]


def test_the_ants_laws_noise_and_rates_come_from_positions_alone(fitted):
    table = fitted.parameters().fillna({"state": ""}).set_index(["state", "name"])
    truth = {("up", "velocity"): 1, ("down", "velocity"): -1, ("", "z.tracking_noise"): 0.02}
    for name, value in truth.items():
        assert table.estimate[name] == pytest.approx(value, rel=0.03)
    assert 0.001 < table.estimate["", "wild"] < 0.006
    true, estimates = jb.examples.ants(), fitted.coefficients()
    coef = [part.coef for pair in true.transitions for part in true.rates[pair].parts]
    assert (
        fitted.converged
        and (abs(estimates.estimate - np.ravel(coef)) < 3.5 * estimates.std_error).all()
    )


def test_decode_gives_states_chances_and_positions_without_noise(ants, fitted, tmp_path):
    jb.save(
        tmp_path / "fit.jaxbehav", dataclasses.replace(fitted, model=fitted.model.with_motion({}))
    )
    true, decoded = ants[0], jb.decode(fitted, ants[1])
    own = decoded.recordings[0].variables
    assert (states_of(decoded) == states_of(true)).mean() > 0.97
    assert np.nanmean(own["p_up"]) == pytest.approx((states_of(true) == "up").mean(), abs=0.005)
    assert np.nanmedian(abs(own["z"] - true.recordings[0].variables["z"])) < 0.4 * 0.02
    saved = jb.load(tmp_path / "fit.jaxbehav")
    assert eqx.tree_equal(saved.model.noise, fitted.model.noise)
    assert saved.parameters().equals(fitted.parameters())


@pytest.mark.long
def test_decode_places_a_switch_that_takes_several_frames_to_show():
    """A step is a third of the noise. The filter's own weights would put the switches late."""
    model = jb.examples.ants()
    start = {"state": "stop", "z": [-1.0, 0.0, 1.0]}
    true = jb.simulate(model, start, duration=100, dt=0.01, key=0, exact_times=False)
    noise = jb.Noise(tracking={"z": 0.03})
    seen = noise.added_to(true, key=0).label(lambda rows: [None] * len(rows))
    model = model.with_motion(model.motion, noise=noise)
    decoded = jb.decode(model, seen)
    with jax.enable_x64(True):
        merged = as_it_was_known(sweep_over(model, seen, None), seen)
    wrong, without = ((states_of(own) != states_of(true)).mean() for own in (decoded, merged))
    assert wrong < 0.75 * without
    probability, is_up = decoded.recordings[0].variables["p_up"], states_of(true) == "up"
    assert is_up[probability > 0.9].mean() > 0.9 and is_up[probability < 0.1].mean() < 0.1


def test_known_labels_are_kept_even_if_the_positions_disagree(ants, fitted):
    seen, labels = ants[1].recordings[0], np.full((10_001, 3), None)
    rows = np.flatnonzero(states_of(ants[0])[:, 0] == "up")[100:2000:200]
    labels[rows, 0] = "stop"
    decoded = jb.decode(fitted, jb.Tracks.from_arrays(seen.time, labels, z=seen.variables["z"]))
    assert set(states_of(decoded)[rows, 0]) == {"stop"}


def test_the_other_verbs_take_the_fit(ants, fitted):
    assert jb.check(fitted, ants[1], along="dwell").p_value > 0.001
    assert jb.interaction_test(fitted, ants[1], surrogates=19, key=0).p_value == 0.05
    rates = fitted.predict(ants[1]).query("source == 'stop'")["rate"]
    assert rates.min() == pytest.approx(0.4, rel=0.2)


@pytest.mark.long
def test_compare_finds_the_term_that_matters_and_not_one_that_does_not(ants):
    terms = {"z": jb.Linear("z"), "z+time": jb.Linear("z") + jb.Spline("time", 5)}
    models = {name: ants_to_fit(term) for name, term in terms.items()}
    comparison = jb.compare(models, ants[1], likelihood="motion", splits=30, key=0)
    assert comparison.differences().loc["z", "lower"] > 0
    assert comparison.differences("z").loc["z+time", "lower"] < 0
    models["other"] = models["z"].with_motion({"up": Walk(1.0)})
    with pytest.raises(jb.InputError, match="same laws"):
        jb.compare(models, ants[1], likelihood="motion", key=0)


@pytest.mark.long
def test_the_gradient_by_a_law_is_that_of_finite_differences():
    tracks = pulled(1.0, seed=0, rows=300)
    noise = jb.Noise(tracking={"x": 0.05}, motion={"walk": {"x": 1.0}})

    def score(k):
        model = jb.Model(jb.Intercept(), motion={"walk": Pull(k)}, noise=noise)
        return jb.log_likelihood(model, tracks, likelihood="motion")

    with jax.enable_x64(True):
        assert jax.grad(score)(2.0) == pytest.approx((score(2.01) - score(1.99)) / 0.02, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jb.Model(jb.Intercept()), "Give the model motion="),
        (jb.Model(jb.Intercept(), motion={"up": Walk(1.0)}), "move a variable of the tracks"),
        (jb.Model({("a", "b"): jb.Intercept()}, motion={"a": Pull(1.0)}), "label that the model"),
    ],
)
def test_what_cannot_be_followed_is_refused(model, message):
    with pytest.raises(jb.InputError, match=message):
        jb.fit(model, pulled(1.0, seed=0, rows=50), likelihood="motion")


def test_a_step_that_would_make_kicks_into_brakes_is_mirrored():
    def swimmer(thrust):
        draws = {"left": {"burst_k0": jb.distributions.Normal(thrust, 5.0)}}
        laws, noise = jb.laws.burst_and_coast(k0=None), jb.Noise(tracking={"x": 0.1, "y": 0.1})
        return jb.examples.fish().with_motion(laws, on_entry=draws, noise=noise)

    space, model = Space(("x", "y", "burst_k0", "burst_turn", "heading", "speed"), 2), swimmer(30.0)
    unknowns = unknowns_of(model, model, space, Scales(0.04, np.ones(2), np.ones(2)))
    assert unknowns.facing_like(swimmer(-40.0), model).on_entry["left"]["burst_k0"].mean == 40


def test_a_step_that_would_turn_left_bursts_to_the_right_is_mirrored():
    laws, noise = jb.laws.burst_and_coast(), jb.Noise(tracking={"x": 0.1, "y": 0.1})
    model = jb.examples.fish().with_motion(laws, noise=noise)
    space = Space(("x", "y", "burst_turn", "heading", "speed"), 2)
    unknowns = unknowns_of(model, model, space, Scales(0.04, np.ones(2), np.ones(2)))
    swapped = {"passive": jb.laws.Coast(3.0), "left": laws["right"], "right": laws["left"]}
    motion = unknowns.facing_like(model.with_motion(swapped), model).motion
    assert (motion["left"].turn, motion["right"].turn, motion["passive"].friction) == (0.7, -0.7, 3)
