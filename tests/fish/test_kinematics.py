import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import savgol_filter

import jaxbehav as jb


def moved(time, x, y, unit="s", **options):
    tracks = jb.Tracks.from_arrays(time, x=np.array(x, float), y=np.array(y, float), time_unit=unit)
    return jb.kinematics(tracks, **{"causal": False} | options).to_dataframe()


@pytest.mark.parametrize(("fps", "frames"), [(5, 3), (25, 5), (100, 9)])
def test_even_frames_match_savitzky_golay(fps, frames):
    x, y = np.random.default_rng(0).normal(size=(2, 60)).cumsum(axis=1)
    table = moved(np.arange(60) / fps, x, y)
    expected = savgol_filter(x, frames, 2, deriv=1, delta=1 / fps)
    inner = slice(frames // 2, -(frames // 2))
    np.testing.assert_allclose(table.vx[inner], expected[inner], atol=1e-9)


@given(st.integers(0, 1000))
def test_constant_acceleration_is_exact_on_uneven_frames(seed):
    time = 1 + np.random.default_rng(seed).uniform(0.03, 0.05, 40).cumsum()
    table = moved(time, 3 * time**2, 4 * time**2)
    np.testing.assert_allclose(table.speed[1:-1], 10 * time[1:-1], rtol=1e-8)
    np.testing.assert_allclose(table.acceleration[2:-2], 10, rtol=1e-6)
    np.testing.assert_allclose(table.heading, np.arctan2(4, 3), rtol=1e-8)


def test_three_dimensions():
    time = np.arange(9.0)
    table = jb.kinematics(
        jb.Tracks.from_arrays(time, x=time, y=2 * time, z=2 * time), causal=False
    ).to_dataframe()
    np.testing.assert_allclose(table[["vz", "speed"]], [[2, 3]] * 9)


def test_smoothing_crosses_neither_a_missing_value_nor_a_hole():
    table = moved(range(8), [0, 1, 2, np.nan, 50, 53, np.nan, 9], np.zeros(8))
    np.testing.assert_allclose(table.vx, [1, 1, 1, np.nan, 3, 3, np.nan, np.nan])
    table = moved([0, 1, 2, 50, 51], [0, 1, 2, 0, 2], np.zeros(5), window=200)
    np.testing.assert_allclose(table.vx, [1, 1, 1, 2, 2])


def test_animals_on_different_clocks():
    time = np.arange(10) / 2
    rows = pd.DataFrame(dict(time=time, animal=["a", "b"] * 5, x=time * ([1, 3] * 5), y=0.0))
    table = jb.kinematics(jb.Tracks.from_dataframe(rows), causal=False).to_dataframe()
    np.testing.assert_allclose(table.speed, [1, 3] * 5)


def test_one_row_and_a_lost_animal_break_nothing():
    assert moved([0], [1], [1]).speed.isna().all()
    with pytest.warns(jb.JaxbehavWarning, match="never"):
        table = moved(range(3), [[0, np.nan], [1, np.nan], [2, np.nan]], [[0, np.nan]] * 3)
    np.testing.assert_allclose(table.speed, [1, np.nan] * 3)


def test_heading_is_held_while_still():
    y = np.r_[np.arange(5), np.full(10, 4)] * 0.1 + 1000
    table = moved(range(15), np.full(15, 7.3), y)
    np.testing.assert_allclose(table.heading, np.pi / 2)
    assert (table.speed[8:] == 0).all() and np.isfinite(table.acceleration).all()
    jitter = np.r_[np.zeros(8), np.random.default_rng(0).normal(0, 1e-4, 7)]
    table = moved(range(15), jitter, y, min_speed=0.01)
    np.testing.assert_allclose(table.heading, np.pi / 2)


@pytest.mark.parametrize(("causal", "rows_ahead"), [(True, 0), (False, 2)])
def test_how_far_the_values_look_ahead(causal, rows_ahead):
    time = np.arange(80) / 25
    x, y = np.random.default_rng(1).normal(size=(2, 80)).cumsum(axis=1)
    one, two = (moved(time, x + shift * (time >= 2), y, causal=causal) for shift in (0, 0.3))
    changed = (one.select_dtypes(float) - two.select_dtypes(float)).abs()
    first = (changed > 1e-12).idxmax()
    assert first.speed == first.heading == 50 - rows_ahead
    assert first.acceleration == (50 if causal else 47)


def test_the_note_gives_the_look_ahead_once():
    time = np.arange(20) / 25
    tracks = jb.kinematics(
        jb.kinematics(jb.Tracks.from_arrays(time, x=time, y=time, time_unit="s")), causal=False
    )
    assert len(tracks.notes) == 1 and "0.08 s ahead" in tracks.notes[0]


def test_a_jump_is_reported_and_spoils_no_other_row():
    time = np.arange(100.0)
    with pytest.warns(jb.JaxbehavWarning, match="1 step.*jump.*time 50"):
        table = moved(time, time + 30 * (time >= 50), 0 * time)
    np.testing.assert_allclose(table.speed, np.where(np.isin(time, [49, 50]), np.nan, 1))
    assert moved(time, time + 30 * (time >= 50), 0 * time, max_speed=np.inf).speed.max() > 5


def test_unix_times():
    x, y = np.random.default_rng(2).normal(size=(2, 50)).cumsum(axis=1)
    one, two = (moved(start + np.arange(50) / 25, x, y) for start in (0, 1.7e9))
    np.testing.assert_allclose(one.speed, two.speed, rtol=1e-3)


@pytest.mark.parametrize("name", ["window", "min_speed", "max_speed", "max_gap"])
def test_bad_options(name):
    with pytest.raises(jb.InputError, match=name):
        moved(range(3), range(3), range(3), **{name: -1})


def test_angular_velocity_passes_through_the_wrap_and_mirrors():
    time = np.arange(200) * 0.04
    tracks = jb.Tracks.from_arrays(time, x=np.cos(2 * time), y=np.sin(2 * time))
    tracks = jb.kinematics(tracks, causal=False)
    for sign, own in ((1, tracks), (-1, tracks.calibrate(scale=3, flip_y=True))):
        np.testing.assert_allclose(own.to_dataframe().angular_velocity[3:-3], 2 * sign)


def test_a_lone_position_does_not_spoil_the_stretch_beside_it():
    x = np.array([0, np.nan, 2, 3, 4, 5])
    rows = jb.kinematics(jb.Tracks.from_arrays(range(6), x=x, y=0 * x), causal=False).to_dataframe()
    np.testing.assert_allclose(rows.acceleration[2:], 0, atol=1e-12)
