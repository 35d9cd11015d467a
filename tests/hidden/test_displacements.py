"""Displacements in an animal's own frame, and small autoregressions of them, against NumPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxbehav as jb
from jaxbehav._data.displacements import gait_of
from jaxbehav.distributions import Displacement

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")


def wandering(seed, rows=60, animals=2):
    """Positions as complex numbers, in rows × animals."""
    random = np.random.default_rng(seed)
    direction = np.cumsum(random.normal(0, 0.6, (rows, animals)), axis=0)
    return np.cumsum(random.gamma(2, size=(rows, animals)) * np.exp(1j * direction), axis=0)


def tracks_of(path, **more):
    return jb.Tracks.from_arrays(np.arange(len(path)) / 2, x=path.real, y=path.imag, **more)


def variables(tracks):
    return tracks.recordings[0].variables


def trailer(path, stride, longest):
    """The heading at each row, as a complex number of length one."""
    moves = np.diff(path, axis=0)
    moves = moves * np.minimum(1, longest / np.abs(moves))
    headings = [np.nan * moves[0], moves[0] / np.abs(moves[0])]
    for move in moves[1:]:
        pulled = stride * headings[-1] + move
        headings.append(pulled / np.abs(pulled))
    return np.array(headings)


@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_parts_are_the_next_move_as_a_trailer_sees_it(seed, animals):
    path = wandering(seed, animals=animals)
    made = variables(jb.displacements(tracks_of(path)))
    heading = trailer(path, *gait_of(tracks_of(path))[:2])
    assert_allclose(np.exp(1j * made["heading"][1:]), heading[1:], atol=1e-9)
    moves = (made["forward"] + 1j * made["sideways"])[1:-1]
    assert_allclose(moves, np.diff(path, axis=0)[1:] / heading[1:-1], atol=1e-9)
    assert_allclose(made["speed"][1:], 2 * np.abs(np.diff(path, axis=0)))
    assert np.isnan([made["forward"][[0, -1]], made["heading"][[0, 0]]]).all()


def test_long_tracks_go_on_across_the_blocks_in_which_they_are_worked_out():
    path = wandering(0, rows=3000, animals=3)
    made = variables(jb.displacements(tracks_of(path)))
    heading = trailer(path, *gait_of(tracks_of(path))[:2])
    assert_allclose(np.exp(1j * made["heading"][1:]), heading[1:], atol=1e-7)


def test_the_heading_holds_while_a_resting_animal_jitters():
    random = np.random.default_rng(0)
    path = np.minimum(np.arange(600.0), 100) * 1j + random.normal(0, 0.01, (600, 2)) @ [1, 1j]
    heading = variables(jb.displacements(tracks_of(path)))["heading"]
    assert np.abs(heading[100:] - np.pi / 2).max() < 0.2
    assert np.ptp(np.angle(np.diff(path[100:]))) > 6


@given(st.integers(0, 1000), st.floats(0.01, 100), st.booleans())
def test_calibrating_before_or_after_is_the_same(seed, scale, flip_y):
    tracks, options = tracks_of(wandering(seed)), dict(center=(3, 4), scale=scale, flip_y=flip_y)
    before = variables(jb.displacements(tracks.calibrate(**options)))
    after = variables(jb.displacements(tracks).calibrate(**options))
    for name in ("forward", "sideways", "speed", "heading"):
        assert_allclose(before[name], after[name], atol=1e-7 * max(scale, 1))


def test_a_lost_position_leaves_no_displacement_across_it():
    path = wandering(0, animals=1)
    path[20] = np.nan
    with pytest.warns(jb.JaxbehavWarning, match="3.4% of the time has none"):
        made = variables(jb.displacements(tracks_of(path)))
    assert np.flatnonzero(np.isnan(made["forward"])).tolist() == [0, 19, 20, 59]
    assert made["heading"][21] == pytest.approx(made["heading"][19])


def test_a_line_has_one_part_and_space_has_three():
    line = jb.displacements(jb.Tracks.from_arrays(range(5), z=[0, 1, 3, 2, 0]))
    assert line.variables == ("z", "forward", "speed", "heading")
    assert_allclose(variables(line)["forward"][:, 0], [np.nan, 2, -1, 2, np.nan])
    path, z = wandering(0), wandering(1).real
    space = variables(jb.displacements(tracks_of(path, z=z)))
    assert_allclose(space["upward"][1:-1], np.diff(z, axis=0)[1:])
    assert_allclose(
        np.hypot(space["forward"], space["sideways"])[1:-1], np.abs(np.diff(path.T)).T[1:]
    )


def test_a_column_of_the_same_name_is_kept_and_our_own_is_not():
    path = wandering(0)
    once = jb.displacements(tracks_of(path, forward=np.ones(path.shape)))
    assert (variables(once)["original_forward"] == 1).all()
    assert jb.displacements(once).variables == once.variables


@pytest.mark.parametrize(
    ("columns", "cause"),
    [({"light": [1, 2, 3]}, "needs 'x'"), ({"x": list("abc")}, "text"), ({"x": [1] * 3}, "moves")],
)
def test_tracks_without_movement_are_refused(columns, cause):
    with pytest.raises(jb.InputError, match=cause):
        jb.displacements(jb.Tracks.from_arrays(range(3), **columns))


def test_the_likelihood_is_that_of_the_forward_algorithm_in_numpy():
    path, slopes, sds = wandering(0, 200, 1), (0.9, 0.3), (0.5, 1.5)
    by_state = list(zip("ab", slopes, sds, strict=True))
    model = jb.Model(
        {("a", "b"): jb.Intercept(-1.0), ("b", "a"): jb.Intercept(0.2)},
        emissions={
            part: {s: Displacement(jb.Linear(f"{part}_1", k), sd, 4.0) for s, k, sd in by_state}
            for part in ("forward", "sideways")
        },
    )
    stride, longest, _ = gait_of(tracks_of(path))
    heading, moves = trailer(path, stride, longest)[1:-1, 0], np.diff(path[:, 0])
    last = (moves * np.minimum(1, longest / np.abs(moves)))[:-1] / heading
    rates = np.exp([-1.0, 0.2])[:, None] * [[-1, 1], [1, -1]]
    # The first row has no heading, and so no measurement.
    belief, expected = np.full(2, 0.5) @ scipy.linalg.expm(rates / 2), 0.0
    for move, before in zip(moves[1:] / heading, last, strict=True):
        for part in (np.real, np.imag):
            scale = np.hypot(sds, stride / 100)
            moved = scipy.stats.t.pdf(part(move), 4, np.multiply(slopes, part(before)), scale)
            belief = belief * (
                0.999 * moved + 0.001 * scipy.stats.cauchy.pdf(part(move), 0, longest)
            )
        expected += np.log(belief.sum())
        belief = belief / belief.sum() @ scipy.linalg.expm(rates / 2)
    assert jb.log_likelihood(model, tracks_of(path)) == pytest.approx(expected, rel=1e-9)


@pytest.fixture(scope="module")
def circling():
    """A walker that keeps 0.7 of its forward move and drifts left, and a fit that is odd."""
    random, place, heading, last, path = np.random.default_rng(0), 0j, 1 + 0j, 1.0, []
    for noise in random.standard_t(6, (3000, 2)):
        move = heading * (0.3 + 0.7 * np.real(last / heading) + 0.1 * noise[0])
        last = move + heading * 1j * (0.02 + 0.05 * noise[1])
        heading, place = (heading + last) / abs(heading + last), place + last
        path.append(place)
    path = np.array(path)
    # The tracker jumps away for one frame, three times.
    path[[500, 1500, 2500]] += 40
    emissions = {
        "forward": Displacement(mean=jb.Linear("forward_1")),
        "sideways": Displacement(mean=jb.Linear("sideways_1"), odd=True),
    }
    tracks = jb.displacements(tracks_of(path, length_unit="cm"))
    return tracks, jb.fit(jb.Model(jb.Intercept(), states=1, emissions=emissions), tracks)


def test_a_fit_finds_the_law_through_jumps_and_favours_no_side(circling):
    tracks, fit = circling
    table = fit.parameters().set_index("name")
    for name, truth in {"forward.mean.forward_1": 0.7, "forward.sd": 0.1}.items():
        assert abs(table.estimate[name] - truth) < 3 * table.std_error[name] < 0.1 * truth
    assert table.estimate["sideways.mean.intercept"] == 0
    assert np.nanmedian(variables(tracks)["sideways"]) > 0.015


def test_simulated_animals_move_by_their_displacements_and_never_jump(circling):
    tracks, fit = circling
    made = variables(jb.simulate(fit.model, tracks, duration=1500, dt=0.5, key=0))
    assert set(made) == {"x", "y", "forward", "sideways", "speed", "heading"}
    moves = (made["forward"] + 1j * made["sideways"]) * np.exp(1j * made["heading"])
    assert_allclose(np.diff(made["x"] + 1j * made["y"], axis=0), moves[:-1], atol=1e-9)
    assert made["forward"].mean() == pytest.approx(1, abs=0.05)
    assert made["speed"].max() < 2 * 2.5
    assert abs(made["sideways"].mean()) < 0.005


def test_a_start_may_give_a_speed(circling):
    start = {"x": np.zeros(200), "y": 0, "heading": 0, "speed": np.repeat([0, 2.0], 100)}
    made = variables(jb.simulate(circling[1].model, start, duration=1, dt=0.5, key=0))
    assert_allclose(made["x"][1].reshape(2, -1).mean(axis=1), [0.3, 1.0], atol=0.1)


def test_an_axis_along_which_nothing_moves_is_named():
    path = wandering(0)
    for z, cause in ((0.0, "moves along z"), (np.nan, "'z' is missing in every row")):
        with pytest.raises(jb.InputError, match=cause):
            jb.fit(jb.autoregressive(), tracks_of(path, z=np.full(path.shape, z)))


def test_a_fit_reads_other_tracks_with_its_own_stride(circling):
    tracks, fit = circling
    rows = tracks.to_dataframe()[["time", "x", "y"]]
    fast = rows.assign(x=10 * rows.x, y=10 * rows.y, recording="fast")
    both = jb.Tracks.concat(map(jb.Tracks.from_dataframe, (rows, fast)))
    alone = jb.log_likelihood(fit.model, both.select("fast"))
    together = jb.log_likelihood(fit.model, jb.displacements(both))
    assert together - alone == pytest.approx(fit.log_likelihood)


def test_a_displacement_that_was_made_missing_is_not_fitted(circling):
    tracks, fit = circling
    masked = tracks.assign(
        forward=lambda rows: rows.forward.where(rows.time < 100),
        sideways=lambda rows: rows.sideways.where(rows.time < 100),
    )
    expected = jb.log_likelihood(fit.model, tracks.select(end=100))
    assert jb.log_likelihood(fit.model, masked) == pytest.approx(expected)


def test_another_frame_rate_unit_or_dimension_is_refused(circling):
    tracks, fit = circling
    with pytest.raises(jb.InputError, match="0.5 apart, but these are 1 apart"):
        jb.decode(fit, tracks.thin(1.0))
    slow = tracks.thin(1.0)
    with pytest.raises(jb.InputError, match=r"those of recording '0 \(2\)' are 1 apart"):
        jb.displacements(jb.Tracks.concat([tracks, slow]))
    with pytest.raises(jb.InputError, match="in 'cm', but these tracks have 'mm'"):
        jb.simulate(fit.model, tracks.replace(length_unit="mm"), duration=10, dt=0.5, key=0)
    with pytest.raises(jb.InputError, match="Give dt=0.5"):
        jb.simulate(fit.model, tracks, duration=10, dt=1.0, key=0)
    with pytest.raises(jb.InputError, match="2 dimension"):
        jb.decode(fit, tracks.assign(z=1.0))
    with pytest.raises(jb.InputError, match="2 dimension"):
        jb.simulate(fit.model, {"x": 0, "y": 0, "z": 0}, duration=10, dt=0.5, key=0)


def test_resemblance_needs_only_positions_and_has_a_yardstick_for_its_classifier():
    steady, other = (wandering(seed, 8000, animals=1) for seed in (0, 1))
    alike = jb.resemblance(tracks_of(steady), jb.displacements(tracks_of(other)))
    assert alike.table.distance["speed"] < 0.1
    # There are 332 stretches, so the standard error of an accuracy is under 0.03.
    assert abs(alike.classifier_yardstick - 0.5) < 0.09
    changing = np.cumsum(np.diff(steady, axis=0) * np.repeat([1, 3], [4000, 3999])[:, None], axis=0)
    assert jb.resemblance(tracks_of(changing), tracks_of(other)).classifier_yardstick > 0.9
