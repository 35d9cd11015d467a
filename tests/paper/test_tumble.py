import math

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxbehav as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbehav.JaxbehavWarning")
TURN = 2 * np.pi
HEADING = jb.Model(jb.Tiles("heading", 12, period=TURN))


def turns(gamma, omega, duration, random):
    """Net turns, drawn one reversal at a time."""
    left, side = duration.copy(), random.choice([-1.0, 1.0], len(duration))
    turn = np.zeros(len(duration))
    while left.any():
        step = np.minimum(random.exponential(1 / gamma, len(left)), left)
        turn, left, side = turn + side * omega * step, left - step, -side
    return turn


def entries_and_exits(entry, exit, duration):
    """One animal with a run of length 1 before each tumble, and no row inside a tumble."""
    time = np.cumsum(np.column_stack([np.ones_like(duration), duration]))
    state = np.tile(["tumble", "run"], len(duration))
    heading = np.column_stack([entry, exit]).ravel()
    return jb.Tracks.from_arrays(time, state, heading=heading, exact_times=True)


def tumbles(gamma, omega, count, seed, noise=0.0):
    random = np.random.default_rng(seed)
    duration, entry = random.exponential(1.0, count), random.uniform(-np.pi, np.pi, count)
    exit = entry + turns(gamma, omega, duration, random) + noise * random.normal(size=count)
    return entries_and_exits(entry, np.angle(np.exp(1j * exit)), duration)


def errors(estimated, gamma, omega):
    return (
        (estimated.reversal_rate - gamma) / estimated.reversal_rate_se,
        (estimated.angular_speed - omega) / estimated.angular_speed_se,
    )


@pytest.mark.parametrize(
    "gamma, omega, noise", [(1, 3.3, 0), (2, 1, 0), (0.3, 12, 0), (1, 0.05, 0), (1, 2, 0.3)]
)
def test_the_rate_and_the_speed_come_back(gamma, omega, noise):
    estimated = jb.fit_tumble(tumbles(gamma, omega, 5000, 0, noise))
    assert np.abs(errors(estimated, gamma, omega)).max() < 3.5
    assert estimated.reversal_rate_se < 0.1 * gamma and estimated.angular_speed_se < 0.05 * omega


def test_standard_errors_match_the_scatter():
    z = np.array([errors(jb.fit_tumble(tumbles(1, 2, 600, seed)), 1, 2) for seed in range(30)])
    assert np.abs(z.mean(axis=0)).max() < 3.5 / np.sqrt(30)
    assert np.abs(z.std(axis=0) - 1).max() < 3.5 / np.sqrt(60)


def test_tumbles_that_end_sooner_at_some_angles_are_reported():
    random = np.random.default_rng(0)
    duration, entry = random.exponential(1.0, 4000), random.uniform(-np.pi, np.pi, 4000)
    exit = entry + turns(1, 2, duration, random)
    kept = random.random(4000) < np.exp(0.5 * (np.cos(exit) - 1))
    with pytest.warns(jb.JaxbehavWarning, match="some values of 'heading'"):
        jb.fit_tumble(entries_and_exits(entry[kept], exit[kept], duration[kept]))


def test_diffusive_tumbles_are_called_loose():
    with pytest.warns(jb.JaxbehavWarning, match="say little"):
        jb.fit_tumble(tumbles(300, 15, 300, 0))


def test_missing_angles_are_reported_and_bad_tracks_refused():
    tracks = tumbles(1, 2, 1000, 0)
    holed = tracks.assign(heading=lambda table: table.heading.mask(table.index == 1))
    with pytest.warns(jb.JaxbehavWarning, match="Left out 1 of 1000"):
        jb.fit_tumble(holed)
    for bad, options, words in [
        (tracks, {"state": "spin"}, "no state 'spin'"),
        (tracks, {"variable": "angle"}, "needs 'angle'"),
        (tracks.select(end=10), {}, "At least 30"),
        (tracks.assign(heading=0.0), {}, "same angle"),
        (tracks.to_dataframe(), {}, "Expected Tracks"),
    ]:
        with pytest.raises(jb.InputError, match=words):
            jb.fit_tumble(bad, **options)
    with pytest.raises(jb.InputError, match="angular_speed"):
        jb.Tumble(1, -1)


def test_the_exposure_is_the_master_equations_density_over_time():
    tumble, count = jb.Tumble(0.8, 1.5), 3000
    tracks = entries_and_exits(np.full(count, 2.9), np.full(count, -1.0), np.full(count, 2.0))
    with pytest.warns(jb.JaxbehavWarning, match="favour one side"):
        spread = tumble.spread(tracks)
    # The heading leaps during these made-up runs, so no rate may read it there.
    rates = {
        ("tumble", "run"): jb.Tiles("heading", 12, period=TURN),
        ("run", "tumble"): jb.Intercept(),
    }
    counts = jb.fit(jb.Model(rates), spread, penalty=None).counts()
    counts = counts[(counts.source == "tumble") & (counts.term == "heading")]
    table = tumble.density((np.arange(80) + 0.5) / 40, entry=2.9, cells=240)
    tile = np.floor((table.heading + np.pi) / TURN * 12)
    exact = table.groupby(tile).probability.sum() / 40
    np.testing.assert_allclose(counts.exposure / count, exact, atol=0.005)
    assert counts.exposure.sum() == pytest.approx(2 * count)
    assert counts.switches.tolist() == [0] * 4 + [count] + [0] * 7


def test_spreading_a_group_changes_only_the_inside_of_tumbles():
    nan = np.nan
    state = [["run", "tumble"], ["tumble", "tumble"], ["tumble", "run"], ["run", "tumble"]]
    tracks = jb.Tracks.from_arrays(
        1.7e9 + np.arange(4.0),
        state,
        heading=[[7, 1], [nan, nan], [nan, 2], [8, 2]],
        x=[[0, 5], [1, nan], [nan, 5], [3, 6]],
        exact_times=True,
    )
    spread = jb.Tumble(1, 1).spread(tracks)
    pd.testing.assert_frame_equal(spread.events(), tracks.events())
    table = spread.to_dataframe().assign(time=lambda table: table.time - 1.7e9)
    first = table[table.animal == "0"]
    np.testing.assert_allclose(first.x, first.time, atol=1e-6)
    inside = first[first.state == "tumble"]
    assert (abs(inside.heading - 7) <= inside.time - 1 + 1e-9).all() and inside.heading.std() > 0.3
    assert not table.isna().any(axis=None)
    assert (first[first.state == "run"].heading.iloc[[0, -1]] == [7, 8]).all()


@pytest.fixture(scope="module")
def bacteria():
    start = {"state": "run", "x": 0, "y": 0, "heading": 0}
    return jb.simulate(jb.examples.bacteria(), start, duration=400, dt=0.1, runs=60, key=0)


@pytest.fixture(scope="module")
def merged(bacteria):
    return bacteria.label({"left": "tumble", "right": "tumble"})


def test_nothing_inside_a_tumble_is_read(merged):
    def outside(table):
        return table.heading.where((table.state == "run") | (table.state.shift() == "run"))

    blind, estimated = merged.assign(heading=outside), jb.fit_tumble(merged)
    assert estimated == jb.fit_tumble(blind)
    assert np.abs(errors(estimated, 0.3, 1)).max() < 3.5
    assert estimated.reversal_rate == pytest.approx(0.3, rel=0.1)
    assert estimated.angular_speed == pytest.approx(1, rel=0.1)
    spread, blind = (estimated.spread(tracks).recordings[0] for tracks in (merged, blind))
    np.testing.assert_allclose(spread.variables["heading"], blind.variables["heading"])


def test_two_states_give_the_run_rates_at_least_as_well_as_three(bacteria, merged):
    model, at = jb.Model(jb.Tiles("heading", 60, period=TURN)), np.linspace(-3, 3, 200)

    def misfit(tracks, factor):
        rates = jb.fit(model, tracks, penalty=None).rates({"heading": at})
        truth = np.where(rates.source == "run", factor * np.exp(3 - 3 * np.cos(rates.heading)), 1)
        return (np.log(rates.rate / (0.3 * truth)) ** 2).groupby(rates.source).mean() ** 0.5

    three, two = misfit(bacteria, 1), misfit(jb.fit_tumble(merged).spread(merged), 2)
    assert two["run"] < three["run"]
    # A tile holds about 1/60 of the exits.
    assert two["tumble"] < 1.5 * np.sqrt(60 / (len(merged.events()) / 2))


def test_camera_frames():
    random, frames, step = np.random.default_rng(0), 300_000, 0.02
    tumbling = np.cumsum(random.random(frames) < step) % 2 == 1
    side = np.cumprod(np.where(random.random(frames) < step, -1, 1))
    heading = np.cumsum(2 * step * side * tumbling)
    tracks = jb.Tracks.from_arrays(
        np.arange(frames) * step,
        np.where(tumbling, "tumble", "run"),
        heading=np.where(tumbling, np.nan, heading),
    )
    estimated = jb.fit_tumble(tracks)
    assert np.abs(errors(estimated, 1, 2)).max() < 3.5
    rates = jb.fit(HEADING, estimated.spread(tracks), penalty=None).rates({"heading": [-2, 0, 2]})
    assert (abs(np.log(rates.rate)) < 3.5 / 1.96 * np.log(rates.upper / rates.rate)).all()
    with pytest.warns(jb.JaxbehavWarning, match="frames"):
        jb.fit_tumble(tracks.thin(0.1))


def coarse_bacteria(leaving=None, **options):
    fine = jb.examples.bacteria()
    rates = {
        ("run", "tumble"): fine.rates["run", "left"] + jb.Intercept(math.log(2)),
        ("tumble", "run"): leaving or fine.rates["left", "run"],
    }
    return jb.Model(rates, motion={"run": fine.motion["run"]}, **options)


START = {"state": "tumble", "x": 0, "y": 0, "heading": 0}


def test_the_simulated_coarse_model_has_the_closed_form_drift_and_share_of_running():
    tracks = jb.Tumble(0.3, 1).simulate(
        coarse_bacteria(), START, duration=550, dt=50, runs=100, key=0
    )
    assert tracks.states == ("run", "tumble")
    late = tracks.select(start=50)
    drift = np.array([np.diff(r.variables["x"][[0, -1], 0])[0] / 500 for r in late.recordings])
    running = late.bouts().query("state == 'run'").groupby("recording").duration.sum() / 500
    norm = 2 * np.exp(3) + special.i0(3)
    for estimated, exact in [(drift, 2 * special.i1(3) / norm), (running, special.i0(3) / norm)]:
        assert abs(estimated.mean() - exact) < 3.5 * estimated.std() / 10
    assert np.abs(errors(jb.fit_tumble(tracks), 0.3, 1)).max() < 3.5
    first_turns = [np.sign(r.variables["heading"][1, 0]) for r in tracks.recordings]
    assert abs(np.mean(first_turns)) < 0.35


@pytest.mark.parametrize(
    "model, words",
    [
        (coarse_bacteria(jb.Linear("dwell", coef=1.0)), "dwell"),
        (coarse_bacteria(link="softplus"), "softplus"),
        (coarse_bacteria(on_entry={"tumble": lambda me, key: {"x": 0.0}}), "on_entry"),
        (jb.examples.bacteria(), "no state 'tumble'"),
    ],
)
def test_models_that_would_notice_a_reversal_are_refused(model, words):
    with pytest.raises(jb.InputError, match=words):
        jb.Tumble(1, 1).simulate(model, START | {"state": "run"}, duration=1, dt=1, key=0)
