from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbehav as jb
from jaxbehav._shooting.segments import LawNeeds, cut_segments

SWITCHING = {("rest", "go"): jb.Intercept(coef=0.0), ("go", "rest"): jb.Intercept(coef=0.0)}


class Relax(eqx.Module):
    rate: float
    goal: float

    def __call__(self, me):
        return {"z": self.rate * (self.goal - me.z)}


class Follow(eqx.Module):
    pull: float

    def __call__(self, me):
        return {"z": self.pull * me.sum_others(lambda me, other: other.z - me.z)}


class Redundant(eqx.Module):
    rate: float
    unused: float

    def __call__(self, me):
        return {"z": self.rate * (3 - me.z)}


def relaxing(noise=0.0, scale=1.0):
    """Sixty bouts of z = 3 + (z0 - 3) exp(-1.5 t), each followed by a row of rest."""
    random = np.random.default_rng(0)
    z = 3 + random.normal(0, 2, (60, 1)) * np.exp(-1.5 * np.arange(11) * 0.1)
    z = scale * (z + random.normal(0, noise, z.shape))
    return jb.Tracks.from_arrays(
        np.arange(660) * 0.1, np.tile(["go"] * 10 + ["rest"], 60), z=z.ravel()
    )


def fitted(law, tracks, **options):
    return jb.fit_motion(jb.Model(SWITCHING, motion={"go": law}), tracks, **options)


@pytest.mark.parametrize("scale", [1.0, 1000.0])
def test_a_closed_form_comes_back_in_any_units(scale):
    result = fitted(Relax(0.2, 0.0), relaxing(scale=scale))
    assert result.converged
    np.testing.assert_allclose(result.table.estimate, [1.5, 3 * scale], rtol=1e-3)
    assert result.model.motion["go"].rate.dtype == np.float64
    assert "goal" in repr(result) and "goal" in result._repr_html_()


def test_a_whole_number_is_fitted_if_declared_a_float_and_else_named():
    np.testing.assert_allclose(fitted(Relax(1, 0), relaxing()).table.estimate, [1.5, 3], rtol=1e-3)

    class Undeclared(eqx.Module):
        rate: float
        goal: object

        __call__ = Relax.__call__

    with pytest.warns(jb.JaxbehavWarning, match="not fitted: 'goal'"):
        fitted(Undeclared(1.0, 3), relaxing())


def test_the_misfit_is_the_noise_that_the_starts_leave():
    misfit = fitted(Relax(0.2, 0.0), relaxing(noise=0.05)).table.misfit
    np.testing.assert_allclose(misfit, 0.05 * np.sqrt(0.9), rtol=4 / np.sqrt(2 * 540))


def test_dropped_rows_and_missing_neighbours_are_reported():
    time = np.arange(100) * 0.02
    z = np.exp(-0.8 * time[:, None]) * np.array([[-1, 1]])
    z[75:, 1] = np.nan
    pair = jb.Tracks.from_arrays(time, np.full(z.shape, "go"), z=z)
    with pytest.warns(jb.JaxbehavWarning):
        result = fitted(Follow(0.1), pair)
    dropped, unseen = result.notes[:2]
    assert "25 of 200 rows, where a variable" in dropped
    assert "25 of 200 rows, where a neighbour" in unseen
    assert result.table.rows.item() == 150


def test_estimates_and_errors_match_least_squares():
    from scipy.optimize import curve_fit

    tracks = relaxing(noise=0.05)
    z, time = tracks.recordings[0].variables["z"].reshape(60, 11)[:, :10], np.arange(10) * 0.1

    def curve(_, rate, goal, *starts):
        return (goal + (np.array(starts)[:, None] - goal) * np.exp(-rate * time)).ravel()

    best, covariance = curve_fit(curve, np.zeros(600), z.ravel(), [1, 1, *z[:, 0]])
    table, error = fitted(Relax(0.2, 0.0), tracks).table, np.sqrt(np.diag(covariance))[:2]
    assert (np.abs(table.estimate - best[:2]) < error).all()
    np.testing.assert_allclose(table.std_error, error, rtol=0.35)


def test_missing_rows_and_an_outlier_do_no_harm():
    table = relaxing().to_dataframe()
    table.loc[[5, 100], "z"] = np.nan
    table.loc[300, "z"] += 50
    result = fitted(Relax(1.0, 1.0), jb.Tracks.from_dataframe(table))
    np.testing.assert_allclose(result.table.estimate, [1.5, 3], rtol=1e-3)


def test_a_law_that_reads_neighbors_in_groups_of_two_sizes():
    time = np.arange(100) * 0.02
    parts = []
    for start in ([-1.0, 2.0], [0.0, 1.0, 5.0]):
        # Each animal nears the mean at the rate pull × group size.
        z = np.mean(start) + (start - np.mean(start)) * np.exp(-0.4 * len(start) * time[:, None])
        parts.append(jb.Tracks.from_arrays(time, np.full(z.shape, "go"), z=z))
    result = fitted(Follow(0.0), jb.Tracks.concat(parts))
    assert result.converged
    np.testing.assert_allclose(result.table.estimate, 0.4, rtol=1e-3)


def test_a_parameter_that_the_data_do_not_fix_is_named():
    with pytest.warns(jb.JaxbehavWarning, match="do not fix: 'unused'"):
        table = fitted(Redundant(1.0, 7.0), relaxing(0.01)).table
    assert table.estimate[1] == 7 and table.std_error[1] == np.inf
    assert abs(table.estimate[0] - 1.5) < 4 * table.std_error[0]


def test_what_cannot_be_fitted_is_refused():
    tracks = relaxing()
    with pytest.raises(jb.InputError, match="No law of motion has a parameter"):
        fitted(lambda me: {"z": 1.0}, tracks)
    with pytest.raises(jb.InputError, match="jb.kinematics"):
        fitted(jb.laws.Coast(), tracks)
    with pytest.raises(jb.InputError, match="no bouts"):
        fitted(Relax(1.0, 1.0), tracks.label({"go": "walk"}))
    with pytest.raises(jb.InputError, match="2 or more rows"):
        jb.fit_motion(jb.Model(SWITCHING, motion={"rest": Relax(1.0, 1.0)}), tracks)
    with pytest.raises(jb.InputError, match="runs away"):
        fitted(Relax(-1e4, 1.0), tracks)


@pytest.mark.parametrize("options", [dict(k2=-1), dict(turn=np.nan), dict(draws=np.ones((3, 4)))])
def test_bad_parameters_of_a_burst(options):
    with pytest.raises(jb.InputError, match=next(iter(options))):
        jb.laws.Burst(**options)


@pytest.fixture(scope="module")
def filmed():
    """Simulated fish at 100 fps, with tracking noise of 0.2 mm."""
    start = dict(state="passive", x=[-3, 3], y=0, speed=5, heading=[1, 2])
    tracks = jb.simulate(jb.examples.fish(), start, duration=100, dt=0.01, key=0, exact_times=False)
    table, random = tracks.to_dataframe(), np.random.default_rng(0)
    table = table[["time", "animal", "state", "x", "y"]]
    table[["x", "y"]] += random.normal(0, 0.02, (len(table), 2))
    return jb.kinematics(jb.Tracks.from_dataframe(table, time_unit="s"))


@pytest.mark.long
def test_the_fish_laws_come_back_from_noisy_positions(filmed):
    model = jb.examples.fish()
    wrong = jb.laws.burst_and_coast(friction=9, k0=1, k1=1, k2=1, turn=2, turn_rate=1)
    result = jb.fit_motion(model.with_motion(wrong), filmed, per_burst=True)
    truth = np.array([2, 40, 8, 0.4, 0.7, 15, 40, 8, 0.4, -0.7, 15])
    assert result.converged
    assert (np.abs(result.table.estimate - truth) < 4 * result.table.std_error).all()
    assert (result.table.std_error < 0.2 * np.abs(truth)).all()
    draws = result.model.motion["left"].draws
    assert len(draws) > 100 and (draws[:, [0, 2, 4]] > 0).all()
    np.testing.assert_allclose(np.median(draws[:, 3]), 0.7, rtol=0.1)
    assert eqx.tree_equal(jax.tree.leaves(result.model.rates), jax.tree.leaves(model.rates))


def test_the_smoothed_speed_does_not_pull_the_fit(filmed):
    short = filmed.select(end=40)
    table = short.to_dataframe()
    slower = jb.Tracks.from_dataframe(table.assign(speed=table.speed - 3), time_unit="s")
    model = jb.Model(jb.Intercept(), motion={"left": jb.laws.Burst()})
    one, two = (jb.fit_motion(model, tracks, per_burst=False).table for tracks in (short, slower))
    assert (np.abs(one.estimate - two.estimate) < one.std_error / 4).all()


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_no_segment_spans_a_head_on_bounce(noise):
    random, time = np.random.default_rng(0), np.arange(20) * 0.01
    bounce = random.uniform(0.08, 0.12, 200)
    x, y = random.normal(0, noise, (2, 20, 200))
    x += 25 - 5 * np.abs(time[:, None] - bounce)
    clock = np.tile(time[:, None], 200)
    tracks = jb.Tracks.from_arrays(time, np.full(x.shape, "go"), x=x, y=y, late=clock - bounce)
    needs = LawNeeds(("go",), ("late", "x", "y"), (), False, 2)
    late = cut_segments(tracks, needs, jb.Circle((0, 0), 25), None).own["late"]
    assert len(late) >= 400 and (late[:, 0] * late[:, -1] > 0).all()


class Steer(eqx.Module):
    """Relaxes to a goal that is hidden, and drawn at random on entry."""

    rate: float

    @property
    def defaults(self):
        return {"goal": 0.0}

    def on_entry(self, me, key):
        return {"goal": 3 * jax.random.normal(key)}

    def __call__(self, me):
        return {"z": self.rate * (me.goal - me.z)}


def test_a_hidden_variable_that_entry_draws_at_random():
    result = fitted(Steer(0.5), relaxing())
    np.testing.assert_allclose(result.table.estimate, 1.5, rtol=1e-3)


def test_the_same_laws_in_pixels_and_frames(filmed):
    short = filmed.select(end=40)
    table = short.to_dataframe()[["time", "animal", "state", "x", "y"]]
    table = table.assign(time=(100 * table.time).round(), x=20 * table.x + 1e3, y=20 * table.y)
    pixels = jb.kinematics(jb.Tracks.from_dataframe(table), window=8)
    model = jb.Model(jb.Intercept(), motion=jb.laws.burst_and_coast())
    one, two = (jb.fit_motion(model, tracks) for tracks in (short, pixels))
    units = np.array([100, *[500, 100, 20, 1, 100] * 2])
    assert (np.abs(one.table.estimate - units * two.table.estimate) < one.table.std_error / 5).all()
    assert one.model.motion["left"].draws is None


def test_a_burst_follows_its_closed_form():
    from scipy.integrate import solve_ivp

    rates = {("passive", "left"): jb.Intercept(coef=12.0), ("left", "passive"): jb.Intercept(-30.0)}
    model = jb.Model(rates, motion={"left": jb.laws.Burst(turn=0.5)})
    start = dict(state="passive", x=0, y=0, speed=2, heading=1)
    table = jb.simulate(
        model, start, duration=0.3, dt=0.05, key=0, exact_times=False
    ).to_dataframe()
    speed = solve_ivp(
        lambda _, v: 40 + 8 * v - 0.4 * v**2, (0, 0.31), [2], t_eval=table.time, rtol=1e-9
    )
    np.testing.assert_allclose(table.speed, speed.y[0], rtol=2e-3)
    np.testing.assert_allclose(table.heading, 1.5 - 0.5 * np.exp(-15 * table.time), rtol=2e-3)


def test_a_burst_is_drawn_among_those_of_a_like_speed():
    law = jb.laws.Burst(draws=np.arange(200.0)[:, None] * np.ones(5), entry_speeds=np.arange(200))
    keys = jax.random.split(jax.random.key(0), 400)
    for speed, rows in ((100.0, range(90, 110)), (-5.0, range(20)), (999.0, range(180, 200))):
        drawn = jax.vmap(lambda key, s=speed: law.on_entry(SimpleNamespace(speed=s), key))(keys)
        assert set(np.asarray(drawn["burst_k0"])) == set(rows)


def test_the_example_fish_can_be_labelled_again(filmed):
    truth, labeled = (t.recordings[0].state for t in (filmed, jb.label_bursts(filmed)))
    assert jb.label_bursts(filmed).states == ("passive", "left", "right")
    names = np.array(filmed.states)[truth], np.array(["passive", "left", "right"])[labeled]
    assert (names[0] == names[1]).mean() > 0.9


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
@pytest.mark.long
def test_fitted_tetras_swim_in_their_tank(public_data, tmp_path):
    tracks = jb.read_tracks(public_data / "tetra/raw_positions_02P1903.dat", format="xy", fps=25)
    tracks = tracks.calibrate(center=(1001, 566), scale=25 / 480, flip_y=True)
    tracks, tank = jb.label_bursts(jb.kinematics(tracks)), jb.Circle((0, 0), 25)
    rates = jb.fit(jb.Model(jb.Tiles("speed", [0, 2, 5, 10, np.inf])), tracks).model
    result = jb.fit_motion(rates.with_motion(jb.laws.burst_and_coast(), arena=tank), tracks)
    assert result.converged and "one by one" in repr(result)
    jb.save(tmp_path / "fish.npz", result.model)
    fish = jb.load(tmp_path / "fish.npz")
    np.testing.assert_array_equal(fish.motion["left"].draws, result.model.motion["left"].draws)
    simulated = jb.simulate(fish, tracks, duration=400, dt=0.04, key=0)
    table = simulated.to_dataframe()
    assert np.hypot(table.x, table.y).max() <= 25 and table.speed.between(-1e-3, 100).all()
    assert jb.resemblance(tracks, simulated).table.distance["speed"] < 0.7
