"""`jb.autoregressive`, on walkers that NumPy simulates by other laws, and on real locusts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbehav as jb

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")]
TANK = jb.Circle((0, 0), 60)


def pair(attraction, rows=4000):
    """They walk and pause, and turn from the wall, and perhaps towards each other."""
    random, path = np.random.default_rng(0), np.empty((rows, 2), complex)
    place, heading, speed, walks = np.array([-3, 3 + 0j]), np.zeros(2), np.ones(2), np.ones(2, bool)
    for row in range(rows):
        walks ^= random.random(2) < 0.03
        speed = np.abs(0.7 * speed + 0.3 * walks + random.normal(0, 0.02 + 0.1 * walks))
        steering = attraction * np.sin(np.angle(place[::-1] - place) - heading)
        steering += np.exp((np.abs(place) - 55) / 5) * np.sin(heading - np.angle(place))
        heading = heading + speed * (steering + random.normal(0, 0.2, 2))
        place = place + speed * np.exp(1j * heading)
        path[row] = place = place * np.minimum(1, 60 / np.abs(place))
    path = path + random.normal(0, 0.02, (rows, 2, 2)) @ [1, 1j]
    return jb.Tracks.from_arrays(range(rows), x=path.real, y=path.imag, y_up=True)


def apart(tracks):
    paths = [r.variables["x"] + 1j * r.variables["y"] for r in tracks.recordings]
    return np.median([np.abs(path[:, 0] - path[:, 1]) for path in paths])


def fitted(tracks, states=2, arena=TANK):
    return jb.fit(jb.autoregressive(states, arena=arena), jb.displacements(tracks))


@pytest.fixture(scope="module")
def companions():
    return (tracks := pair(attraction=0.15)), fitted(tracks)


def test_companions_stay_together_in_the_tank_and_strangers_do_not(companions):
    strangers = pair(attraction=0.0)
    assert apart(strangers) > 3 * apart(companions[0])
    for tracks, fit in (companions, (strangers, fitted(strangers))):
        assert fit.converged
        made = jb.simulate(fit.model, tracks, duration=4000, dt=1, runs=3, key=0)
        assert 2 / 3 < apart(made) / apart(tracks) < 3 / 2
        rows = made.to_dataframe()
        assert np.hypot(rows.x, rows.y).max() <= 60
        assert jb.resemblance(tracks, made, arena=TANK).table.distance["speed"] < 0.2


def test_a_saved_fit_finds_the_mirror_image_as_likely(companions, tmp_path):
    tracks, fit = companions
    jb.save(tmp_path / "fit.jaxbehav", fit)
    model = jb.load(tmp_path / "fit.jaxbehav").model
    assert jb.log_likelihood(model, tracks.calibrate(flip_y=True)) == pytest.approx(
        fit.log_likelihood, rel=1e-9
    )


def test_the_unit_of_length_and_rounding_change_no_estimate(companions):
    tracks, fit = companions
    random = np.random.default_rng(0)
    nudged = tracks.assign(x=lambda rows: rows.x + 1e-9 * random.normal(size=len(rows)))
    again = fitted(nudged.calibrate(scale=25.4), arena=jb.Circle((0, 0), 60 * 25.4))
    ours, theirs = fit.coefficients(), again.coefficients()
    assert (np.abs(ours.estimate - theirs.estimate) < 0.05 * ours.std_error).all()


def test_a_lone_animal_on_a_line_keeps_its_home_range():
    random, place, velocity, path = np.random.default_rng(0), 0.0, 0.0, []
    for noise in random.normal(size=4000):
        velocity += -0.2 * velocity - 0.01 * place + noise
        path.append(500 + (place := place + velocity))
    tracks = jb.Tracks.from_arrays(range(4000), z=path)
    fit = fitted(tracks, states=1, arena=None)
    assert list(fit.model.emissions) == ["forward"]
    assert "nearest" not in repr(fit.model)
    z = jb.simulate(fit.model, tracks, duration=8000, dt=1, key=0).to_dataframe().z
    # A walk without the pull would stray by 450 in this time.
    assert_allclose([z.mean() - 500, z.std()], [0, np.std(path)], atol=0.25 * np.std(path))


def test_animals_in_space_keep_their_depth_beside_a_recording_of_one():
    random, depth = np.random.default_rng(0), np.zeros((2000, 2))
    for row in range(1, 2000):
        depth[row] = 0.95 * depth[row - 1] + random.normal(0, 0.3, 2)
    both = pair(attraction=0.15, rows=2000).assign(z=depth.ravel() - 10)
    fit = fitted(tracks := jb.Tracks.concat([both, both.select(animals=0)]), states=1)
    # The lone animal's rows count too, but for the first few of each track.
    assert jb.check(fit, both.select(animals=0)).residuals.forward.count() > 1990
    start = {"x": [0, 2, 4], "y": 0, "z": -10}
    z = jb.simulate(fit.model, start, duration=4000, dt=1, key=0).to_dataframe().z
    seen = tracks.to_dataframe().z
    assert_allclose([z.mean(), z.std()], [seen.mean(), seen.std()], atol=0.25 * seen.std())


def test_a_still_neighbour_or_a_newcomer_costs_the_others_no_row():
    rows = pair(attraction=0.15, rows=600).to_dataframe()[["time", "animal", "x", "y"]]
    rows = rows[(rows.animal == "0") | (rows.time >= 300)]
    still = rows[rows.animal == "0"].assign(animal="still", x=0.0, y=0.0)
    tracks = jb.Tracks.from_dataframe(pd.concat([rows, still]))
    residuals = jb.check(fitted(tracks, states=1), tracks).residuals
    # Three rows have no past, and the last has no displacement.
    assert residuals.query("animal == '0'").forward.count() == 600 - 4


def test_animals_that_are_never_seen_together_are_no_neighbours():
    rows = pair(attraction=0.15, rows=600).to_dataframe()[["time", "animal", "x", "y"]]
    tracks = jb.Tracks.from_dataframe(rows.assign(time=rows.time + 0.5 * (rows.animal == "1")))
    with pytest.warns(jb.JaxbehavWarning, match="common_clock="):
        assert "nearest" not in repr(fitted(tracks, states=1).model)


def test_held_out_time_prefers_two_states_where_there_are_two(companions):
    models = {str(count): jb.autoregressive(count, arena=TANK) for count in (1, 2)}
    tracks = jb.displacements(companions[0])
    assert jb.compare(models, tracks, splits=2, key=0).table.index[0] == "2"


def test_real_locusts_move_again(public_data):
    locusts = jb.read_tracks(public_data / "trex" / "locusts", fps=5)
    rows = locusts.to_dataframe()[["time", "animal", "x", "y"]]
    x, y = ((rows[axis].min() + rows[axis].max()) / 2 for axis in "xy")
    arena = jb.Circle((x, y), np.hypot(rows.x - x, rows.y - y).quantile(0.999))
    fit = fitted(locusts := jb.Tracks.from_dataframe(rows), states=3, arena=arena)
    made = jb.simulate(fit.model, locusts, duration=570, dt=0.2, runs=4, key=0)
    result = jb.resemblance(locusts, made, arena=arena)
    assert result.classifier_accuracy < 0.65
    assert result.table.distance["speed"] < 0.35
