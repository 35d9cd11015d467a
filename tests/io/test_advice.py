"""Each refusal of a guess offers a `columns=`, and pasting it gives the right tracks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reading import FRAMES, advice_in, walk

import jaxbehav as jb

PATHS = np.array([walk(seed, 400)[:, 1] + 200 * (seed // 2) for seed in range(4)])


def tidy(count=2, **columns):
    """Animals one after another, on one clock unless the columns say otherwise."""
    x, y = PATHS[:count].reshape(-1, 2).T
    return pd.DataFrame({"time": np.tile(np.arange(400) / 4, count), "x": x, "y": y} | columns)


def pasted(table, refusal, choice, reader=jb.read_tracks, **arguments):
    with pytest.raises(jb.InputError, match=refusal) as error:
        reader(table, **arguments)
    return reader(table, **arguments | {"columns": advice_in(error.value)[choice]})


def x_by_recording(tracks):
    return [recording.variables["x"].T for recording in tracks.recordings]


def test_arenas():
    table = tidy(4, animal=np.repeat(list("pqrs"), 400), Becken=np.repeat(["A", "B"], 800))
    assert_allclose(x_by_recording(pasted(table, "region", 0)), PATHS[..., 0].reshape(2, 2, -1))
    assert_allclose(x_by_recording(pasted(table, "region", 1)), [PATHS[..., 0]])


def test_animals_on_two_clocks():
    table = tidy(Tier=np.repeat(["u", "v"], 400))
    table["time"] += 0.07 * (table["Tier"] == "v")
    for choice in (0, 1):
        tracks = pasted(table, "come from several", choice)
        assert_allclose(x_by_recording(tracks), PATHS[:2, None, :, 0])
    assert len(pasted(table, "come from several", 2).recordings[0].time) == 800
    assert len(pasted(table.drop(columns="Tier"), "starts again", 0).recordings[0].time) == 800


def test_a_column_of_body_parts():
    x, y = walk(0).reshape(-1, 2).T
    table = pd.DataFrame({"time": np.repeat(np.arange(FRAMES) / 4, 3), "x": x, "y": y})
    tracks = pasted(table.assign(Punkt=["nose", "back", "tail"] * FRAMES), "repeats the time", 2)
    assert_allclose(x_by_recording(tracks), [[walk(0)[..., 0].mean(axis=1)]])


@pytest.mark.parametrize(("choice", "step"), [(0, 0.2), (2, 0.1)])
def test_a_counter_of_an_unknown_name(choice, step):
    table = tidy(1, Bild=2 * np.arange(400) + 2 * (np.arange(400) > 300)).drop(columns="time")
    tracks = pasted(table, "counts up", choice, fps=10)
    assert np.median(np.diff(tracks.recordings[0].time)) == pytest.approx(step)


def test_places_without_times_and_metres_called_degrees():
    places = pd.DataFrame({"lon": [8, 8.01, 8.01], "lat": [0, 0, 0.01]})
    moves = pasted(places, "no column of time", 0).to_dataframe()[["x", "y"]].diff()
    assert_allclose(moves[1:], [[1113.2, 0], [0, 1105.7]], atol=0.1)
    metres = pd.DataFrame({"time": [0, 1], "lon": [5e5, 6e5], "lat": 4e6})
    assert_allclose(x_by_recording(pasted(metres, "do not hold degrees", 0)), [[[5e5, 6e5]]])


def test_bouts_that_pass_for_frames():
    table = pd.DataFrame({"time": [4, 9, 10.5, 30, 32], "Dauer": [5, 1.5, 19.5, 2, 11]})
    labels = pasted(table.assign(behavior=list("ababa")), "how long", 0, jb.read_labels)
    assert_allclose(labels.bouts().query("state != 'other'")["duration"], table["Dauer"])


def test_epochs_that_have_only_a_start():
    table = pd.DataFrame({"start": 30 * np.arange(6), "behavior": list("aabbba")})
    switches = pasted(table, "the end or the duration", -1, jb.read_labels).events()
    assert switches["target"].tolist() == ["b", "a"]
    assert np.diff(switches["time"]).tolist() == [90]
