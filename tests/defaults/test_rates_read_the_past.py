"""Kinematics do not look ahead, and labels made from them still do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbehav as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
FPS, FRAMES = 25, 30_000


def walker(rest=1.0, lost=0.0):
    """It walks for 1 s on average, at constant rates. Its states are the true ones."""
    random, time = np.random.default_rng(0), np.arange(FRAMES) / FPS
    edges = np.r_[0, random.exponential(np.tile([rest, 1.0], 2000)).cumsum()]
    walked = np.r_[0, (np.diff(edges) * np.tile([0, 5.0], 2000)).cumsum()]
    path = np.interp(time, edges, walked)
    x, y = 50 * np.array([np.cos(path / 50), np.sin(path / 50)])
    x, y = [x, y] + random.normal(0, 0.01, (2, FRAMES))
    x[np.repeat(random.random(FRAMES // 5) < lost, 5)] = np.nan
    state = np.where(np.searchsorted(edges, time, "right") % 2, "rest", "walk")
    return jb.Tracks.from_arrays(time, state, x=x, y=y, time_unit="s")


def z_of_speed(tracks):
    fit = jb.fit(jb.Model(jb.Linear("speed")), tracks, penalty=None)
    slopes = fit.coefficients().query("term.str.contains('speed')")
    assert len(slopes) == 2
    return (slopes.estimate / slopes.std_error).abs()


def test_speed_has_no_effect_on_constant_rates():
    assert (z_of_speed(jb.kinematics(walker())) < 3).all()
    assert (z_of_speed(jb.kinematics(walker(), causal=False)) > 10).all()


def test_nor_has_it_where_gaps_were_filled():
    tracks = jb.fill_gaps(walker(lost=0.3), max_duration=1)
    assert (z_of_speed(jb.kinematics(tracks)) < 3).all()


@pytest.mark.parametrize("fill", [False, True])
def test_no_value_changes_with_what_comes_later(fill):
    x, y = np.random.default_rng(0).normal(size=(2, 80)).cumsum(axis=1)
    x[45:50] = np.nan if fill else x[45:50]
    time, tables = np.arange(80) / FPS, []
    for shift in (0, 0.3):
        tracks = jb.Tracks.from_arrays(time, x=x + shift * (time >= 2), y=y, time_unit="s")
        tracks = jb.fill_gaps(tracks, 1) if fill else tracks
        tables.append(jb.kinematics(tracks).to_dataframe().loc[:49, "vx":])
    assert_array_equal(*tables)


def states(tracks):
    return tracks.recordings[0].state


@pytest.mark.parametrize(
    "options", [{}, {"window": 0.5}, {"max_speed": np.inf}, {"max_speed": 5.7}, {"min_speed": 1}]
)
def test_bursts_have_no_lag_even_after_a_trip_through_a_dataframe(options):
    tracks = walker(rest=30, lost=0.01)
    behind = jb.kinematics(tracks, **options)
    expected = jb.label_bursts(jb.kinematics(tracks, causal=False, **options))
    found = jb.label_bursts(jb.Tracks.from_dataframe(behind.to_dataframe()))
    assert (states(expected) > 0).sum() > 50
    assert_array_equal(states(found) > 0, states(expected) > 0)
    assert_array_equal(states(found) < 0, states(expected) < 0)
    assert_array_equal(found.to_dataframe().speed, behind.to_dataframe().speed)


def test_a_heading_of_ones_own_decides_the_sides():
    tracks = jb.kinematics(walker()).assign(heading=lambda rows: -rows.time / 1000)
    assert set(jb.label_bursts(tracks).bouts().state) == {"passive", "right"}


@pytest.mark.parametrize("order", ["kinematics first", "labels first"])
def test_nor_has_speed_an_effect_on_exact_bouts_beside_a_slow_camera(order):
    random = np.random.default_rng(0)
    edges = np.r_[0, random.exponential(2.0, 6000).cumsum()]
    walked = np.r_[0, (np.diff(edges) * (np.arange(6000) % 2)).cumsum()]
    time = np.arange(0, edges[-1], 0.1)
    x, y = random.normal(0, 0.02, (2, len(time)))
    video = jb.Tracks.from_arrays(time, x=x + np.interp(time, edges, walked), y=y, time_unit="s")
    bouts = {"state": ["rest", "walk"] * 3000, "start": edges[:-1], "end": edges[1:]}
    labels = jb.read_labels(pd.DataFrame(bouts))
    if order == "labels first":
        tracks = jb.kinematics(jb.attach_labels(video, labels), max_speed=np.inf)
    else:
        tracks = jb.attach_labels(jb.kinematics(video, max_speed=np.inf), labels)
    found = jb.fit(jb.Model(jb.Linear("speed")), tracks).coefficients().query("term == 'speed'")
    assert (np.abs(found.estimate) < 3 * found.std_error).all()
