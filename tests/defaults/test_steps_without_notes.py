"""Tracks mean the same without their notes, which a trip through a DataFrame loses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbehav as jb
from jaxbehav.distributions import Gamma


@pytest.fixture(scope="module")
def filmed():
    """Bouts of 2 s at 10 fps, of which some frames are lost. Also the true states."""
    random = np.random.default_rng(0)
    walks = np.repeat(random.random(100) < 0.5, 20)
    x, y = np.r_[0, walks[:-1]].cumsum() + random.normal(0, 0.05, (2, 2000))
    x[random.random(2000) < 0.01] = np.nan
    return jb.Tracks.from_arrays(np.arange(2000) / 10, x=x, y=y, time_unit="s"), walks


def after_a_trip(tracks, without=()):
    return jb.Tracks.from_dataframe(tracks.to_dataframe().drop(columns=[*without]), time_unit="s")


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
@pytest.mark.parametrize("without", [(), ("x", "y")])
def test_decode_gives_the_same_states(filmed, without):
    tracks = jb.steps(filmed[0], 0.5)
    steps = {"rest": Gamma(mean=0.1, sd=0.1), "walk": Gamma(mean=7.0, sd=2.0)}
    rates = dict.fromkeys([("rest", "walk"), ("walk", "rest")], jb.Intercept(-1.4))
    model = jb.Model(rates, emissions={"step": steps})
    one, two = (
        jb.decode(model, own).to_dataframe() for own in (tracks, after_a_trip(tracks, without))
    )
    assert_array_equal(one.state, two.state)
    assert_allclose(one.p_walk, two.p_walk)
    assert ((two.state == "walk") == filmed[1]).mean() > 0.95


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
@pytest.mark.parametrize("interval", [None, 0.5])
def test_calibrate_converts_them_and_steps_replaces_them(filmed, interval):
    tracks = after_a_trip(jb.steps(filmed[0], interval))
    before, after = tracks.to_dataframe(), tracks.calibrate(scale=3, flip_y=True).to_dataframe()
    assert_allclose(after[["step", "turn"]], before[["step", "turn"]] * [3, -1])
    assert jb.steps(tracks, 1.0).variables == tracks.variables


def test_namesakes_in_a_file_are_left_alone():
    time = np.arange(9.0)
    tracks = jb.Tracks.from_arrays(time, x=2 * time, y=0 * time, step=time, turn=time % 2)
    assert_array_equal(tracks.calibrate(scale=3).to_dataframe().step, time)
    assert_array_equal(jb.steps(tracks).to_dataframe().original_step, time)


def test_dated_labels_find_their_place_without_notes(tmp_path):
    times = pd.date_range("2024-05-01 06:00", periods=9, freq="s")
    tracks = jb.read_tracks(pd.DataFrame({"time": times, "x": range(9), "y": 0}))
    labels = jb.read_labels(pd.DataFrame({"state": "go", "start": times[[3]], "end": times[[5]]}))
    jb.save(tmp_path / "labels", labels.replace(notes=()))
    with pytest.warns(jb.JaxbehavWarning, match="unknown in the rest"):
        both = jb.attach_labels(tracks.replace(notes=()), jb.load(tmp_path / "labels"))
    assert both.bouts().start.tolist() == [3]
