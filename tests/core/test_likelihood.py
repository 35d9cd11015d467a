import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from builders import GAP, intervals, random_frames, table, two_states
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jaxbehav as jb

SLOPED = two_states(jb.Intercept(-1.0) + jb.Linear("x", coef=0.5), jb.Intercept(0.3))
PAIRED = two_states(jb.Linear("x", coef=0.5) + jb.Linear(GAP, coef=0.2))


def leaving_a(x):
    return np.exp(-1 + 0.5 * np.asarray(x))


def test_bos_matches_msm(public_data):
    rows = pd.read_csv(public_data / "multistate/bos.csv")
    tracks = jb.Tracks.from_dataframe(rows, recording="ptnum", exact_times=True)
    pairs = (1, 2), (1, 5), (2, 3), (2, 5), (3, 4), (3, 5), (4, 5)
    rates = 0.01, 0.002, 0.07, 0.01, 0.07, 0.02, 0.03
    model = jb.Model({p: jb.Intercept(np.log(rate)) for p, rate in zip(pairs, rates, strict=True)})
    assert -2 * jb.log_likelihood(model, tracks) == pytest.approx(3057.85781916437, abs=1e-8)
    fit = jb.fit(model, tracks)
    assert -2 * fit.log_likelihood == pytest.approx(3025.47316457, abs=1e-7)
    first = fit.rates().iloc[0][["rate", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(first, [0.0155948, 0.0128561, 0.0189170], rtol=1e-5)


def test_bosms3_matches_flexsurv(public_data):
    bouts = pd.read_csv(public_data / "multistate/bosms3.csv")
    starts = bouts[["id", "Tstart", "from"]].set_axis(["id", "time", "state"], axis=1)
    ends = bouts.sort_values("status").groupby(["id", "from"], as_index=False).last()
    ends = ends.assign(time=ends.Tstop, state=ends["to"].where(ends.status == 1, ends["from"]))
    rows = pd.concat([starts, ends[["id", "time", "state"]]]).drop_duplicates()
    tracks = jb.Tracks.from_dataframe(rows, recording="id", exact_times=True)
    weibull = jb.Linear(jb.Covariate("log dwell", lambda me: jnp.log(me.dwell)))
    assert jb.fit(jb.Model(jb.Intercept()), tracks).aic == pytest.approx(1099.29, abs=0.006)
    assert jb.fit(jb.Model(weibull), tracks, penalty=None).aic == pytest.approx(1091.12, abs=0.006)


def test_frames_use_the_first_row_and_the_true_spacing():
    tracks = table(time=[0, 1, 3, 3.5], x=[0.0, 1, 2, 3], state=list("aabb"))
    expected = np.log(leaving_a(1)) - leaving_a([0, 1]) @ [1, 2] - np.exp(0.3) * 0.5
    assert jb.log_likelihood(SLOPED, tracks) == pytest.approx(expected, abs=1e-12)


def test_exact_times_use_the_trapezoid_and_the_values_at_the_switch():
    tracks = table(True, time=[0, 1, 3, 3.5], x=[0.0, 1, 2, 3], state=list("aabb"))
    expected = np.log(leaving_a(2)) - leaving_a([0, 1, 2]) @ [0.5, 1.5, 1] - np.exp(0.3) * 0.5
    assert jb.log_likelihood(SLOPED, tracks) == pytest.approx(expected, abs=1e-12)


def test_exact_times_see_the_neighbours_states_just_before_a_switch():
    model = two_states(jb.Linear(jb.covariates.neighbors_in_state("b"), coef=0.7))
    # Each animal has rows at its own switches only, and both switch at time 3.
    tracks = table(True, animal=list("pppqqqq"), time=[0, 3, 4, 0, 1, 3, 4], state=list("abbabaa"))
    p, q = 0.7 - (1 + 2 * np.exp(0.7)) - 1, -1 - 2 - np.exp(0.7)
    assert jb.log_likelihood(model, tracks) == pytest.approx(p + q, abs=1e-12)


@pytest.mark.parametrize("clock", [jb.Intercept(0.0), jb.Linear("dwell", coef=0.0)])
def test_a_switch_reads_the_value_from_before_on_entry(clock):
    model = jb.Model(
        {("a", "b"): jb.Linear("x", coef=0.8) + clock}, on_entry={"b": lambda me, key: {"x": -3.0}}
    )
    tracks = jb.simulate(model, {"state": "a", "x": 0.5}, duration=100, dt=10, key=0)
    [wait] = tracks.events().time
    for seen in (tracks, tracks.select(end=20)):
        assert jb.log_likelihood(model, seen) == pytest.approx(0.4 - wait * np.exp(0.4))


@pytest.mark.parametrize("shape", [0.4, 1.0, 2.5])
def test_a_weibull_rate_is_integrated_over_a_whole_bout(shape):
    log_dwell = jb.Covariate("log dwell", lambda me: jnp.log(me.dwell))
    model = jb.Model(
        {("a", "b"): jb.Intercept(np.log(shape)) + jb.Linear(log_dwell, coef=shape - 1)}
    )
    tracks = table(True, time=[5, 8, 9], state=list("abb"))
    expected = np.log(shape * 3 ** (shape - 1)) - 3**shape
    assert jb.log_likelihood(model, tracks) == pytest.approx(expected, rel=2e-5)


def test_tiles_in_dwell_cut_a_bout_at_their_edges():
    model = jb.Model({("a", "b"): jb.Tiles("dwell", [0, 0.7, 2, np.inf], coef=[0.0, 1.0, -1.0])})
    expected = -1 - (0.7 + 1.3 * np.e + 1 / np.e)
    tracks = table(True, time=[5, 8], state=list("ab"))
    assert jb.log_likelihood(model, tracks) == pytest.approx(expected, abs=1e-12)


def test_memory_fades_between_rows():
    model = two_states(jb.Linear(jb.covariates.memory("b", 2.0), coef=1.5))
    tracks = table(True, time=[0, 1, 3, 4, 10], state=list("abaab"))
    eta = lambda t: 1.5 * (1 - np.exp(-1)) * np.exp(-(t - 3) / 2)  # noqa: E731
    expected = -1 - 2 + eta(10) - integrate.quad(lambda t: np.exp(eta(t)), 3, 10)[0]
    assert jb.log_likelihood(model, tracks) == pytest.approx(expected, rel=1e-5)


def test_in_frames_a_bout_without_a_seen_start_has_no_dwell():
    model = two_states(jb.Linear("dwell", coef=0.5))
    with pytest.warns(jb.JaxbehavWarning, match="2 in bouts whose start was not seen"):
        score = jb.log_likelihood(model, table(time=range(6), state=list("bbaaab")))
    assert score == pytest.approx(1 - np.exp([0, 0.5, 1]).sum(), abs=1e-12)


def test_intervals_that_start_at_a_missing_value_are_dropped_and_reported():
    tracks = table(time=range(4), x=[0, 1, np.nan, 3], state=list("aabb"))
    with pytest.warns(jb.JaxbehavWarning, match=r"Dropped 1 .*'x' missing"):
        found = jb.log_likelihood(SLOPED, tracks)
    assert found == pytest.approx(-leaving_a(0) - leaving_a(1) + np.log(leaving_a(1)))


def test_a_comparison_with_a_missing_value_is_missing_too():
    model = two_states(jb.Linear(jb.Covariate("high", lambda me: me.x > 0), coef=1.0))
    with pytest.warns(jb.JaxbehavWarning, match="Dropped 1 "):
        assert jb.log_likelihood(model, table(time=[0, 1], x=np.array([np.nan, 1]), state="a")) == 0


def test_a_hole_has_no_exposure_and_no_switch():
    tracks = table(time=[0, 1, 2, 50, 51], x=0.0, state=list("aaabb"))
    with pytest.warns(jb.JaxbehavWarning, match="48 in holes"):
        score = jb.log_likelihood(SLOPED, tracks)
    assert score == pytest.approx(-2 * leaving_a(0) - np.exp(0.3))
    assert jb.log_likelihood(SLOPED, tracks, max_gap=48) == pytest.approx(
        score - 1 - 48 * leaving_a(0)
    )


@given(
    st.lists(
        st.tuples(st.sampled_from([1, 10, 37, 1000]), st.sampled_from([2, 5])),
        min_size=1,
        max_size=4,
    )
)
def test_the_likelihood_is_the_sum_of_its_recordings(shapes):
    parts = [random_frames(i, rows, animals, i) for i, (rows, animals) in enumerate(shapes)]
    whole = jb.log_likelihood(PAIRED, jb.Tracks.concat(parts))
    assert whole == pytest.approx(sum(jb.log_likelihood(PAIRED, p) for p in parts), abs=1e-8)


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
def test_a_missing_neighbour_is_left_out_and_gradients_stay_finite():
    rows = random_frames(0, 100, 3).to_dataframe()
    ghost = jb.Tracks.from_dataframe(rows.assign(x=rows.x.where(rows.animal != "2")))
    without = jb.Tracks.from_dataframe(rows[rows.animal != "2"])
    assert jb.log_likelihood(PAIRED, ghost) == pytest.approx(jb.log_likelihood(PAIRED, without))
    gradient = eqx.filter_grad(jb.log_likelihood)(PAIRED, ghost)
    assert np.isfinite(jax.tree.leaves(gradient)).all()


def test_unix_timestamps_give_the_same_answer():
    rows = random_frames(0, 500, 2, dt=0.125).to_dataframe()
    early, late = (jb.Tracks.from_dataframe(rows.assign(time=rows.time + t)) for t in (0, 1.7e9))
    assert jb.log_likelihood(PAIRED, late) == jb.log_likelihood(PAIRED, early)
    fits = [jb.fit(jb.Model(jb.Linear("time")), t).coefficients() for t in (early, late)]
    pd.testing.assert_frame_equal(*(f[f.term == "time"] for f in fits), rtol=1e-6)


def test_the_gradient_is_the_score_under_jit_and_without():
    tracks = random_frames(0, 300)
    rows = intervals(tracks).query("state == 'a'")
    score = (rows.x * ((rows.target == "b") - leaving_a(rows.x) * rows.dt)).sum()
    gradient = eqx.filter_grad(jb.log_likelihood)
    for function in (gradient, eqx.filter_jit(gradient)):
        assert function(SLOPED, tracks).rates["a", "b"].parts[1].coef == pytest.approx(
            score, rel=1e-4
        )
    assert jax.jit(lambda: jb.log_likelihood(SLOPED, tracks))() == pytest.approx(
        jb.log_likelihood(SLOPED, tracks)
    )


def test_a_forbidden_transition_is_an_error_with_its_rows():
    tracks = table(time=[0, 1, 2], state=list("aba"), recording="r")
    with pytest.raises(jb.InputError, match=r"b → a.*'r'.*time 2.*gaps"):
        jb.log_likelihood(jb.Model({("a", "b"): jb.Intercept()}), tracks)


def test_the_softplus_link():
    model = two_states(jb.Intercept(2.0), link="softplus")
    rate = np.log1p(np.exp(2))
    assert jb.log_likelihood(model, table(time=[0, 3], state=list("ab"))) == pytest.approx(
        np.log(rate) - 3 * rate
    )


@pytest.mark.parametrize(
    ("covariate", "value"),
    [
        (jb.covariates.wall_distance(jb.Circle((-15, 0), 20), signed=True), 1.0),
        (jb.covariates.wall_distance(jb.Rectangle((2, 9), (-9, 9)), signed=True), -2.0),
        (jb.covariates.neighbor_distance(), 2 + 5),
        (jb.covariates.neighbor_distance(signed=True), 2 - 5),
        (jb.covariates.neighbor_distance(cutoff=3), 2),
        (jb.covariates.relative_heading(), 0.5 - 0.2),
        (jb.covariates.nearest(jb.covariates.bearing()), np.pi / 2),
        (jb.covariates.bearing(), np.pi / 2 + 0),
        (jb.covariates.neighbors_in_state("c"), 2),
        (jb.covariates.neighbors_in_state("c", cutoff=3), 1),
    ],
)
def test_built_in_covariates(covariate, value):
    # The focal animal is at (4, 0) and heads along y, with a neighbour to its left and one ahead.
    place = {"x": [4, 2, 4], "y": [0, 0, 5], "heading": np.pi / 2 + np.array([0, 0.5, -0.2])}
    tracks = jb.Tracks.from_arrays(
        [0, 1], [list("acc")] * 2, **{k: [v, v] for k, v in place.items()}
    )
    model = jb.Model({("a", "b"): jb.Linear(covariate, coef=1.0)})
    assert np.log(-jb.log_likelihood(model, tracks)) == pytest.approx(value)


def test_a_tiled_pair_term_is_summed_over_the_neighbours():
    tracks = jb.Tracks.from_arrays([0, 1], [list("accc")] * 2, x=[[0, -1, 1, 2]] * 2)
    model = jb.Model({("a", "b"): jb.Tiles(GAP, [-9, 0, 9], coef=[0.1, 0.4])})
    assert jb.log_likelihood(model, tracks) == pytest.approx(-np.exp(0.1 + 2 * 0.4))
