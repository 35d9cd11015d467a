import numpy as np
import pandas as pd
import pytest
from builders import random_frames, table
from hypothesis import given
from hypothesis import strategies as st

import jaxbehav as jb


@given(st.randoms(use_true_random=False))
def test_rows_in_any_order_give_the_same_tracks(random):
    rows = random_frames(0, 12, 3).to_dataframe().drop(index=[4, 20]).reset_index(drop=True)
    shuffled = rows.iloc[random.sample(range(len(rows)), len(rows))]
    pd.testing.assert_frame_equal(jb.Tracks.from_dataframe(shuffled).to_dataframe(), rows)


def test_a_duplicate_row_is_named():
    with pytest.raises(jb.InputError, match=r"'tank'.*'fry'.*time 1\.5"):
        table(time=[0, 1.5, 1.5], animal="fry", recording="tank", state="a")


def test_state_names_are_strings_however_they_came():
    assert table(time=[0, 1, 2], state=[1, 2, np.nan]).states == ("1", "2")
    assert table(time=[0, 1], state=["NA", "x"]).states == ("NA", "x")


def test_no_switch_spans_a_hole_or_an_unknown_state():
    tracks = table(time=[0, 1, 2, 50, 51, 52, 53], state=["a", "b", "b", "a", "a", None, "b"])
    assert tracks.events()[["time", "source", "target"]].values.tolist() == [[1, "a", "b"]]
    assert tracks.events(max_gap=100).time.tolist() == [1, 50]


def test_bouts_say_whether_both_ends_were_seen():
    bouts = table(time=range(6), state=list("aabbba")).bouts()
    assert bouts[["start", "end", "complete"]].values.tolist() == [
        [0, 2, False],
        [2, 5, True],
        [5, 5, False],
    ]


def test_an_animal_that_is_never_detected_is_named():
    with pytest.warns(jb.JaxbehavWarning, match="ghost"):
        table(time=[0, 1, 0, 1], animal=["a", "a", "ghost", "ghost"], x=[0, 1, np.nan, np.nan])


def test_concat_matches_states_and_levels_by_name():
    first = table(time=[0, 1], state=["walk", "rest"], kind=["p", "q"])
    second = table(time=[0, 1], state=["fly", "walk"], kind=["q", "r"])
    rows = jb.Tracks.concat([first, second]).to_dataframe()
    assert rows.state.tolist() == ["walk", "rest", "fly", "walk"]
    assert rows.kind.tolist() == ["p", "q", "q", "r"]
    assert rows.recording.nunique() == 2


def test_mixed_time_units_are_refused():
    tracks = random_frames(0, 200)
    seconds, frames = (tracks.replace(time_unit=unit) for unit in ("s", "frames"))
    with pytest.raises(jb.InputError, match="time_unit"):
        jb.Tracks.concat([seconds, frames])
    with pytest.raises(jb.InputError, match="fps"):
        jb.log_likelihood(jb.fit(jb.Model(jb.Intercept()), seconds).model, frames)


def test_calibrate_converts_positions_and_mirrors_headings():
    tracks = table(time=[0], x=[12.0], y=[24.0], speed=[4.0], heading=[0.5])
    row = tracks.calibrate(center=(10, 20), scale=0.5, flip_y=True).to_dataframe().iloc[0]
    assert row[["x", "y", "speed", "heading"]].tolist() == [1, -2, 2, -0.5]


def test_a_rule_leaves_missing_rows_unknown_and_merges_short_bouts():
    tracks = table(time=range(9), x=[0, 0, 5, 0, 0, np.nan, 5, 5, 5])
    labelled = tracks.label(lambda d: np.where(d.x > 1, "b", "a"), min_duration=2)
    assert labelled.to_dataframe().state.fillna("?").tolist() == list("aaaaa?bbb")


def states_of(tracks):
    return "".join(tracks.to_dataframe().state.fillna("?"))


def test_a_least_duration_holds_by_state_and_a_bout_cut_short_is_unknown():
    tracks = table(time=range(14), letter=list("ffmmffmfffmfff")[:13] + ["m"])
    rule = lambda d: d.letter  # noqa: E731
    assert states_of(tracks.label(rule, min_duration={"f": 3})) == "??mmmmmfffmmmm"
    assert states_of(tracks.label(rule, min_duration=3)) == "???????ffffff?"
    assert "in 6 of 14 rows" in tracks.label(rule, min_duration={"f": 3}).notes[-1]
    with pytest.warns(jb.JaxbehavWarning, match="no state 'g'"):
        tracks.label(rule, min_duration={"g": 3})


def test_a_short_bout_after_a_skipped_frame_is_merged_too():
    time, animal = [0, 1, 3, 4, 5, *range(6)], list("aaaaabbbbbb")
    tracks = table(time=time, animal=animal, letter=list("mmfmmmmmmmm"))
    assert set(states_of(tracks.label(lambda d: d.letter, min_duration=2))) == {"m"}


def test_a_rule_never_labels_missing_rows_in_silence():
    tracks = table(time=range(3), x=[0, np.nan, 5])
    assert states_of(tracks.label(lambda d: np.where(d.copy().x > 1, "b", "a"))) == "a?b"
    with pytest.warns(jb.JaxbehavWarning, match="1 rows got a state though they lack one of 'x'"):
        tracks.label(np.where(tracks.to_dataframe().x > 1, "b", "a"))
    with pytest.raises(jb.InputError, match="not the text"):
        tracks.label("x > 1")


def test_animals_are_selected_by_label_or_by_recording_and_label():
    rows = {"recording": list("rrrss"), "animal": list("abbab"), "time": [0, 1, 2, 0, 0]}
    tracks = table(**rows, x=range(5)).replace(y_up=False)
    assert tracks.select(animals="b").to_dataframe().x.tolist() == [1, 2, 4]
    one = tracks.select(animals=[("r", "b")])
    assert [r.time.tolist() for r in one.recordings] == [[1, 2]] and one.y_up is False
    with pytest.raises(jb.InputError, match="no animal 'c'"):
        tracks.select(animals=["a", "c"])


def test_keypoints_are_calibrated_given_a_speed_and_saved(tmp_path):
    time = np.arange(9.0)
    tracks = table(time=time, x=0.0, y=0.0, nose_x=3 * time, nose_y=4 * time, vel_x=1.0)
    tracks = jb.kinematics(tracks.replace(keypoints=("nose",)))
    jb.save(tmp_path / "a", tracks)
    row = jb.load(tmp_path / "a").calibrate(center=(1, 1), scale=2, flip_y=True).to_dataframe()
    np.testing.assert_allclose(
        row.loc[2, ["nose_x", "nose_y", "nose_speed", "vel_x"]].tolist(), [10, -14, 10, 1]
    )


def test_thin_keeps_every_nth_frame_and_refuses_other_spacings():
    tracks = random_frames(0, 10)
    np.testing.assert_allclose(tracks.thin(0.3).recordings[0].time, [0, 0.3, 0.6, 0.9])
    with pytest.raises(jb.InputError, match="multiple"):
        tracks.thin(0.25)


def test_tracks_do_not_share_memory_with_their_source():
    x = np.zeros(3)
    tracks = jb.Tracks.from_arrays(np.arange(3), x=x)
    x[0] = 9
    assert tracks.to_dataframe().x.tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="read-only"):
        tracks.recordings[0].variables["x"][0] = 1


ELL = [(0, 0), (4, 0), (4, 2), (2, 2), (2, 4), (0, 4)]


@pytest.mark.parametrize(
    ("arena", "point", "wall"),
    [
        (jb.Circle((1, 1), 2), (1, 2.5), (0.5, 0, 1)),
        (jb.Circle((1, 1), 2), (4, 1), (-1, 1, 0)),
        (jb.Ring((0, 0), 1, 3), (1.5, 0), (0.5, -1, 0)),
        (jb.Rectangle((0, 4), (0, 2)), (2, 0.25), (0.25, 0, -1)),
        (jb.Polygon(ELL), (3, 2.5), (-0.5, 0, 1)),
        (jb.Polygon(ELL[::-1]), (1.7, 1.6), (0.5, 0.6, 0.8)),
        (jb.Polygon(ELL[::-1]), (1, 0), (0, 0, -1)),
    ],
)
def test_arenas_give_the_distance_and_the_outward_normal(arena, point, wall):
    np.testing.assert_allclose(arena.wall(*map(float, point)), wall, atol=1e-6)
