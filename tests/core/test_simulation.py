import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxbehav as jb
from jaxbehav._keys import as_key, folded
from jaxbehav._simulation import batch

PAIR = {"state": "stop", "z": [0.0, 0.0]}


def assert_mean(samples, expected, expected_error=0.0):
    error = np.hypot(stats.sem(samples), expected_error)
    assert abs(np.mean(samples) - expected) < 4 * error


def switches_per_run(tracks):
    return np.array([(np.diff(r.state, axis=0) != 0).sum() for r in tracks.recordings])


def one_way(term, law=lambda me: {"z": 1.0}, **options):
    return jb.Model({("a", "b"): term}, motion={"a": law}, **options)


def test_one_ant_has_the_stationary_values():
    start = {"state": "stop", "z": 0.0}
    tracks = jb.simulate(jb.examples.ants(), start, duration=550, dt=0.5, runs=200, key=0)
    tracks = tracks.select(start=50)
    assert_mean(switches_per_run(tracks) / 500, 0.731802)
    frames = tracks.thin(0.5).recordings
    assert_mean([(r.state == tracks.states.index("stop")).mean() for r in frames], 0.304918)
    assert_mean([(r.variables["z"] ** 2).mean() for r in frames], 1.639489)


def test_two_ants_make_the_reference_number_of_switches():
    tracks = jb.simulate(jb.examples.ants(), PAIR, duration=500, dt=50, runs=500, key=0)
    assert_mean(switches_per_run(tracks), 862.2, 0.3)


EDGES, LOG_RATES = np.array([0, 0.5, 0.6, 2, 50]), np.array([-1, 1.5, -3, 0.5])
TILED = np.r_[0, np.cumsum(np.exp(LOG_RATES) * np.diff(EDGES))]
LOG_DWELL = jb.Covariate("log dwell", lambda me: jnp.log(me.dwell))
FADED = jb.Covariate("faded", lambda me: jnp.log1p(-me.memory("a", 2.0)))
HAZARDS = {
    "memory": (jb.Linear(FADED, coef=-1.0), lambda t: 2 * np.expm1(t / 2)),
    "constant": (jb.Intercept(np.log(2)), lambda t: 2 * t),
    "smooth": (jb.Linear("z", coef=0.8), lambda t: np.expm1(0.8 * t) / 0.8),
    "tiled": (jb.Tiles("z", EDGES, coef=LOG_RATES), lambda t: np.interp(t, EDGES, TILED)),
    "weibull": (jb.Intercept(np.log(1.4)) + jb.Linear(LOG_DWELL, coef=-0.3), lambda t: 2 * t**0.7),
}


@pytest.mark.parametrize("name", HAZARDS)
def test_waiting_times_follow_the_hazard(name):
    term, cumulative = HAZARDS[name]
    start, options = {"state": "a", "z": 0.0}, {"duration": 30, "dt": 30, "runs": 2000, "key": 1}
    times = jb.simulate(one_way(term), start, **options).events().time.to_numpy()
    assert stats.kstest(cumulative(times), "expon").pvalue > 1e-3
    # One key draws the same hazards for every model, so the error of each time can be seen.
    drawn = jb.simulate(one_way(jb.Intercept(0.0)), start, **options).events().time
    np.testing.assert_allclose(cumulative(times), drawn, atol=2e-5)


@pytest.mark.parametrize(
    "term",
    [
        jb.Tiles("z", [0, 37, 37.001, 100], coef=[-np.inf, np.log(7e4), -np.inf]),
        jb.Tiles(
            jb.Covariate("offset", lambda me: jnp.abs(me.z - 37.3)),
            [0, 0.0005, 100],
            coef=[np.log(7e4), -np.inf],
        ),
    ],
    ids=["crossed", "touched and left"],
)
def test_a_narrow_tile_crossed_at_speed(term):
    model = one_way(term, lambda me: {"z": 100.0})
    tracks = jb.simulate(model, {"state": "a", "z": 0.0}, duration=1, dt=1, runs=2000, key=2)
    assert_mean(switches_per_run(tracks), 1 - np.exp(-0.7))


@pytest.mark.parametrize("animals", [3, 12])
def test_who_switches_and_to_what_follows_the_rates(animals):
    pull = jb.Linear("z", coef=1.0)
    model = jb.Model({("a", "b"): pull, ("a", "c"): jb.Intercept(np.log(2)) + pull})
    weight = np.arange(1.0, animals + 1)
    tracks = jb.simulate(
        model, {"state": "a", "z": np.log(weight)}, duration=2, dt=2, runs=1500, key=0
    )
    first = tracks.events().groupby("recording").first()
    counts = pd.crosstab(first.animal.astype(int), first.target).to_numpy().ravel()
    probabilities = np.outer(weight, [1, 2]).ravel()
    assert stats.chisquare(counts, 1500 * probabilities / probabilities.sum()).pvalue > 1e-3


@pytest.mark.long
def test_runs_differ_repeat_and_ignore_batches_and_dt(monkeypatch):
    def events(**options):
        options = {"duration": 30, "dt": 1.0, "runs": 4, "key": 3} | options
        return jb.simulate(jb.examples.ants(), PAIR, **options).events()

    first = events()
    assert first.groupby("recording").time.first().nunique() == 4
    pd.testing.assert_frame_equal(events(key=jax.random.key(3)), first, check_exact=True)
    pd.testing.assert_frame_equal(events(dt=0.037), first, check_exact=True)
    monkeypatch.setattr(batch, "_BATCH_BYTES", 1)
    pd.testing.assert_frame_equal(events(), first, rtol=1e-9)


def test_rows_come_at_each_frame_and_each_switch():
    options = {"duration": 3.0, "dt": 0.1, "key": 0}
    exact = jb.simulate(jb.examples.ants(), PAIR, **options)
    frames = jb.simulate(jb.examples.ants(), PAIR, exact_times=False, **options)
    np.testing.assert_allclose(frames.recordings[0].time, np.arange(31) / 10)
    assert len(exact.recordings[0].time) == 31 + len(exact.events())
    pd.testing.assert_frame_equal(exact.thin(0.1).to_dataframe(), frames.to_dataframe())
    assert frames.to_dataframe().z.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_a_law_that_reads_neighbours_matches_scipy_with_a_total_rate_of_zero():
    def law(me):
        pull = me.sum_others(lambda me, other: jnp.tanh(other.z - me.z))
        return {"z": me.v, "v": pull - 0.1 * me.v + jnp.sin(me.time)}

    def field(t, y):
        z, v = y.reshape(2, 3)
        return np.r_[v, np.tanh(z[None] - z[:, None]).sum(axis=1) - 0.1 * v + np.sin(t)]

    start = {"state": "a", "z": [0.0, 1.0, 3.0], "v": 0.0}
    run = jb.simulate(one_way(jb.Intercept(-np.inf), law), start, duration=10, dt=0.25, key=0)
    time, z = run.recordings[0].time, run.recordings[0].variables["z"]
    truth = integrate.solve_ivp(
        field, (0, 10), [0, 1, 3, 0, 0, 0], t_eval=time, rtol=1e-11, atol=1e-12
    )
    assert time[-1] == 10
    np.testing.assert_allclose(z, truth.y[:3].T, atol=1e-4)


def test_a_force_between_neighbours_may_be_a_vector():
    def law(me):
        apart = lambda me, other: jnp.array([other.x - me.x, other.y - me.y])  # noqa: E731
        return {"x": me.sum_others(apart)[0], "y": me.mean_others(apart)[1]}

    start = {"state": "a", "x": [-1.0, 0, 1], "y": [-1.0, 0, 1]}
    rows = jb.simulate(
        jb.Model({}, motion={"a": law}), start, duration=1, dt=1, key=0
    ).to_dataframe()
    np.testing.assert_allclose(rows[["x", "y"]].iloc[-1], np.exp([-3, -1.5]), atol=1e-5)


def test_on_entry_acts_at_the_switch_and_the_values_before_it_are_kept():
    model = one_way(
        jb.Intercept(0.0), on_entry={"b": lambda me, key: {"z": jax.random.normal(key) - me.z}}
    )
    rows = jb.simulate(
        model, {"state": "a", "z": 0.0}, duration=30, dt=30, runs=400, key=0
    ).to_dataframe()
    before = rows[rows.state == "a"].groupby("recording").last()
    after = rows[rows.state == "b"].groupby("recording").first()
    np.testing.assert_allclose(before.z, after.time, atol=1e-8)
    assert stats.kstest(after.z + before.z, "norm").pvalue > 1e-3


def swim(me):
    return {"x": jnp.cos(me.heading), "y": jnp.sin(me.heading)}


def test_a_wall_reflects_like_a_billiard_table():
    model = jb.Model({}, motion={"a": swim}, arena=jb.Rectangle((0, 2), (0, 1)))
    start = {"state": "a", "x": 0.3, "y": 0.2, "heading": 0.7}
    rows = jb.simulate(model, start, duration=20, dt=0.1, key=0).to_dataframe()
    fold = lambda free, side: side - np.abs(free % (2 * side) - side)  # noqa: E731
    np.testing.assert_allclose(rows.x, fold(0.3 + np.cos(0.7) * rows.time, 2), atol=1e-5)
    np.testing.assert_allclose(rows.y, fold(0.2 + np.sin(0.7) * rows.time, 1), atol=1e-5)


def test_a_wall_reflects_a_velocity_too():
    law = lambda me: {"x": me.vx, "y": me.vy}  # noqa: E731
    model = jb.Model({}, motion={"a": law}, arena=jb.Rectangle((0, 2), (0, 1)))
    start = {"state": "a", "x": 0.5, "y": 0.5, "vx": 1.0, "vy": 0.3}
    rows = jb.simulate(model, start, duration=2, dt=2, key=0).to_dataframe()
    np.testing.assert_allclose(
        rows[["x", "y", "vx", "vy"]].iloc[-1], [1.5, 0.9, -1, -0.3], atol=1e-5
    )


def test_an_animal_without_a_heading_slides_along_the_wall():
    model = jb.Model({}, motion={"a": lambda me: {"x": 1.0}}, arena=jb.Ring((0, 0), 1, 2))
    rows = jb.simulate(
        model, {"state": "a", "x": -1.5, "y": 0.5}, duration=20, dt=0.1, key=0
    ).to_dataframe()
    assert np.hypot(rows.x, rows.y).between(1, 2).all()
    np.testing.assert_allclose(rows[["x", "y"]].iloc[-1], [2, 0], atol=0.01)


def test_a_law_that_gives_nan_stops_with_time_animal_and_cause():
    model = one_way(jb.Intercept(-np.inf), lambda me: {"z": -1.0, "w": jnp.sqrt(me.z)})
    with pytest.raises(jb.SimulationError, match=r"time (2|1\.9999).*animal '1'.*law.*'w'"):
        jb.simulate(model, {"state": "a", "z": [9.0, 2.0], "w": 0.0}, duration=5, dt=1, key=0)


def test_a_rate_that_explodes_stops_with_time_animal_and_cause():
    rate, climb = jb.Linear("z", coef=1.0), lambda me: {"z": me.z**2}
    model = jb.Model({("a", "b"): rate, ("b", "a"): rate}, motion={"a": climb, "b": climb})
    with pytest.raises(jb.SimulationError, match=r"time 0\.9.*animal '1'.*rate of"):
        jb.simulate(model, {"state": "a", "z": [0.0, 1.0]}, duration=50, dt=1, key=0)


def test_time_outside_the_fitted_range_is_reported():
    model = one_way(jb.Spline("z", range=(0, 6), coef=[-50.0] * 5))
    with pytest.warns(jb.JaxbehavWarning, match="For 40% of the simulated time, 'z'"):
        jb.simulate(model, {"state": "a", "z": 0.0}, duration=10, dt=1, key=0)


def test_a_request_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(jb.InputError, match=r"GB.*out="):
        jb.simulate(jb.examples.ants(), PAIR, duration=1e9, dt=1e-3, runs=10, key=0)


def test_runs_start_from_each_recording_in_turn():
    parts = [
        jb.Tracks.from_arrays([0, 1], [["up"] * n] * 2, z=[[np.nan] * n, range(n)], recording=n)
        for n in (1, 3)
    ]
    tracks = jb.simulate(
        jb.examples.ants(), jb.Tracks.concat(parts), duration=1, dt=1, runs=3, key=0
    )
    assert [r.variables["z"][0].tolist() for r in tracks.recordings] == [[0], [0, 1, 2], [0]]


@pytest.mark.long
def test_the_stepped_method_converges_to_the_exact_one():
    def count(step):
        options = {"duration": 500, "dt": 1.0, "runs": 200, "key": 0}
        return switches_per_run(
            jb.simulate(jb.examples.ants(), PAIR, method="stepped", step=step, **options)
        )

    coarse, finer, fine = (count(step) for step in (0.2, 0.1, 0.01))
    assert 862.2 - coarse.mean() > 862.2 - finer.mean() > 4 * stats.sem(finer)
    # The error is of first order, so a straight line through two steps meets the exact value.
    assert_mean(fine + (fine - finer) / 9, 862.2, 0.3)


def test_a_step_takes_the_rate_at_its_middle():
    options = {"duration": 1, "dt": 1, "runs": 2000, "key": 0, "method": "stepped", "step": 1}
    tracks = jb.simulate(one_way(jb.Linear("z", coef=2.0)), {"state": "a", "z": -1.0}, **options)
    assert_mean(switches_per_run(tracks), 1 - np.exp(-np.exp(-1.0)))


@pytest.mark.long
def test_neighbour_lists_change_nothing(monkeypatch):
    near = jb.covariates.neighbor_distance(cutoff=1.5)
    push = lambda me: {"x": me.sum_others(lambda me, other: me.x - other.x, cutoff=1.0), "y": 0.3}  # noqa: E731
    rate = jb.Intercept(-0.5) + jb.Linear(near, coef=0.1)
    model = jb.Model({("a", "b"): rate, ("b", "a"): rate}, motion={"a": push})
    x, y = np.random.default_rng(0).uniform(0, 6, (2, 60))
    options = {"duration": 2, "dt": 0.1, "runs": 2, "key": 0, "method": "stepped", "step": 0.05}
    listed = jb.simulate(model, {"state": "a", "x": x, "y": y}, **options)
    score = jb.log_likelihood(model, listed)
    monkeypatch.setattr(batch, "_LIST_FROM", 100)
    monkeypatch.setattr("jaxbehav._rows.neighbors.LIST_FROM", 100)
    plain = jb.simulate(model, {"state": "a", "x": x, "y": y}, **options)
    pd.testing.assert_frame_equal(listed.to_dataframe(), plain.to_dataframe(), atol=1e-9)
    assert jb.log_likelihood(model, listed) == pytest.approx(score, rel=1e-12)


@given(st.integers(0, 2**63 - 1), st.integers(0, 2**31 - 1))
def test_the_unrolled_keys_are_those_of_jax(seed, number):
    keys, numbers = jax.random.split(as_key(seed), 3), number - jnp.arange(3)
    expected = jax.vmap(jax.random.fold_in)(keys, numbers)
    assert (jax.random.key_data(folded(keys, numbers)) == jax.random.key_data(expected)).all()


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("period", [None, 4.0])
def test_the_margin_of_a_tile_is_the_way_to_its_nearest_edge(count, period):
    edges, values = np.linspace(-2, 2, count + 1), np.linspace(-5, 5, 97)
    changes = np.r_[edges - 4, edges, edges + 4] if period else edges[1:-1]
    expected = np.abs(values[:, None] - changes[None]).min(axis=1)
    with jax.enable_x64(True):
        margins = jb.Tiles("z", edges, period=period).margin(jnp.asarray(values))
    np.testing.assert_allclose(np.asarray(margins), expected, atol=1e-12)
