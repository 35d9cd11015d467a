import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxbehav as jb

TANK = jb.Circle((0, 0), 25)


def pair(shift=0.0, turn=0.5, angle=0.0, animals=2):
    """Ten rows a cycle: eight passive, then two of a left turn."""
    row = np.arange(201)[:, None] + np.zeros(animals, int)
    side = np.arange(animals)
    return jb.Tracks.from_arrays(
        row[:, 0] / 10,
        np.where(row % 10 < 8, "passive", "left"),
        x=np.linspace(2, 6, 201)[:, None] * (2 * side - 1) * (1 + shift),
        y=0.0 * row,
        speed=5 + row / 100 + shift,
        heading=turn * ((row + 1) // 10) + angle * side,
        time_unit="s",
    )


def test_each_statistic_has_its_known_value():
    table = jb.resemblance(pair(), pair(shift=1.0, turn=0.8, angle=1.0), arena=TANK).table
    bout = (19 * 0.8 + 20 * 0.2) / 39
    np.testing.assert_allclose(table.real_mean, [6, bout, 0.5, 21, 8, 1])
    np.testing.assert_allclose(table.simulated_mean, [7, bout, 0.8, 17, 16, np.cos(1)])
    np.testing.assert_allclose(table.wasserstein, [1, 0, 0.3, 4, 8, 1 - np.cos(1)], atol=1e-9)
    np.testing.assert_allclose(table.distance["speed"], 12**0.5 / 2, rtol=1e-4)


def test_rows_at_switches_do_not_weigh_more():
    time = np.r_[np.linspace(0, 1, 500), np.linspace(1.01, 10, 50)]
    tracks = jb.Tracks.from_arrays(time, speed=time, exact_times=True)
    assert jb.resemblance(tracks, tracks).table.real_mean["speed"] == pytest.approx(5)


def test_one_animal_and_no_arena():
    result = jb.resemblance(pair(animals=1), pair(shift=1.0, animals=1))
    assert list(result.table.index) == ["speed", "bout_duration", "turn_angle"]
    assert len(result.notes) == 3 and "arena" in repr(result)
    figure = jb.plot.resemblance(result)
    assert [ax.get_xlabel() for ax in figure.axes][1:] == ["bout duration (s)", "turn angle (rad)"]
    plt.close(figure)


def test_mixed_units_are_refused():
    with pytest.raises(jb.InputError, match="time_unit"):
        jb.resemblance(pair(), pair().replace(time_unit="frames"))


def test_the_yardstick_sets_the_first_half_against_the_second():
    time = np.arange(2000.0)
    speed = np.where(time < 1000, 1.0, 3.0)
    tracks = jb.Tracks.from_arrays(time, speed=speed)
    table = jb.resemblance(tracks, tracks).table
    assert table.distance["speed"] == 0 and table.yardstick["speed"] == pytest.approx(2)


def wandering(seed, turn=0.3, noise=0.0, lengthwise=0.0):
    """Ten animals that differ in their speed."""
    random, shape = np.random.default_rng(seed), (2400, 10)
    ahead = np.exp(1j * np.cumsum(turn * random.normal(size=shape), axis=0) / 4)
    speed = np.linspace(1, 2, 10) * np.exp(
        0.3 * np.sin(np.arange(2400)[:, None] / 9 + np.arange(10))
    )
    path = np.cumsum(speed * ahead, axis=0) + lengthwise * ahead * random.normal(size=shape)
    path += noise * (random.normal(size=shape) + 1j * random.normal(size=shape))
    alone = (
        jb.Tracks.from_arrays(np.arange(2400.0), x=own.real, y=own.imag, recording=str(number))
        for number, own in enumerate(path.T)
    )
    tracks = [jb.kinematics(own) for own in alone]
    return tracks[0].replace(recordings=tuple(own.recordings[0] for own in tracks))


def test_the_classifier_sees_a_wrong_model_and_not_the_tracker():
    real, error = wandering(0, noise=0.1, lengthwise=0.2), 0.5 / 2000**0.5
    same, wrong = (jb.resemblance(real, wandering(1, turn)) for turn in (0.3, 0.6))
    assert same.classifier_accuracy == pytest.approx(0.5, abs=4 * error)
    assert wrong.classifier_accuracy > 0.8 and "A classifier is right" in repr(wrong)
    assert np.isnan(jb.resemblance(pair(), pair()).classifier_accuracy)
