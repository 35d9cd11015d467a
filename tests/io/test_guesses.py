"""In a table of unknown origin, what a name suggests is checked against the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import FRAMES, read_quietly, walk

import jaxbehav as jb


def wide(points):
    table = {f"{n}_{axis}": p[:, i] for n, p in points.items() for i, axis in enumerate("xy")}
    return pd.DataFrame({"time": np.arange(len(next(iter(table.values())))) / 4, **table})


def long(points, column="animal"):
    parts = (wide({"p": p}).assign(**{column: name}) for name, p in points.items())
    return pd.concat(parts, ignore_index=True).rename(columns={"p_x": "x", "p_y": "y"})


def x_of(tracks):
    (recording,) = tracks.recordings
    return recording.variables["x"]


def body(names, seed=0):
    return dict(zip(names, walk(seed).transpose(1, 0, 2), strict=False))


@pytest.mark.parametrize("names", [("Kopf", "Mitte", "Schwanz"), "123", ("red", "green", "blue")])
def test_points_that_move_together_are_one_body(names):
    with pytest.warns(jb.JaxbehavWarning, match="one body"):
        tracks = jb.read_tracks(wide(body(names)))
    assert_allclose(x_of(tracks)[:, 0], walk(0)[..., 0].mean(axis=1))
    assert x_of(jb.read_tracks(wide(body(names)), points="animals")).shape == (FRAMES, 3)


@pytest.mark.parametrize("name", ["{part}_{animal}", "{animal}_{part}"])
@pytest.mark.parametrize("parts", [("nose", "back", "tail"), ("Kopf", "Mitte", "Schwanz")])
def test_two_bodies_are_two_animals(name, parts):
    points = {}
    for seed, animal in enumerate(("Al", "Bo")):
        points |= body([name.format(part=part, animal=animal) for part in parts], seed)
    tracks = jb.read_tracks(wide(points))
    assert tracks.recordings[0].animals == ("Al", "Bo")
    assert_allclose(x_of(tracks)[:, 1], walk(1)[..., 0].mean(axis=1))


def test_animals_that_walk_in_tandem_are_kept_if_their_names_say_so():
    with pytest.warns(jb.JaxbehavWarning, match="always move together, but were read as animals"):
        assert x_of(jb.read_tracks(wide(body(("male", "female"))))).shape == (FRAMES, 2)


def test_an_object_is_not_averaged_into_the_animal():
    table = wide(body(("nose", "tail")) | {"food": np.full((FRAMES, 2), 50.0)})
    with pytest.raises(jb.InputError, match="'food' do not move together.*keypoint="):
        jb.read_tracks(table)
    assert_array_equal(x_of(jb.read_tracks(table, keypoint="nose"))[:, 0], walk(0)[:, 0, 0])


def test_a_column_of_points():
    mean = walk(0)[..., 0].mean(axis=1)
    assert_allclose(x_of(jb.read_tracks(long(body(("nose", "back", "tail")), "id")))[:, 0], mean)
    unknown = long(body(("Kopf", "Mitte", "Ende")), "id")
    with pytest.raises(jb.InputError, match="move together.*points='keypoints'"):
        jb.read_tracks(unknown)
    assert_allclose(x_of(jb.read_tracks(unknown, points="keypoints"))[:, 0], mean)
    mice = long(body(("a_nose", "a_tail")) | body(("b_nose", "b_tail"), 1), "bodypart")
    with pytest.raises(jb.InputError, match="belong to the animals 'a', 'b'"):
        jb.read_tracks(mice)


def test_a_single_animal_project_of_deeplabcut_may_hold_two_or_the_arena(write):
    def read(points):
        table = wide(points).drop(columns="time")
        levels = [("net", *name.rsplit("_", 1)) for name in table]
        table.columns = pd.MultiIndex.from_tuples(levels, names=["scorer", "bodyparts", "coords"])
        return jb.read_tracks(write(table.to_csv()))

    two = read(body(("Nose_1", "Tail_1")) | body(("Nose_2", "Tail_2"), 1))
    assert_allclose(x_of(two)[:, 1], walk(1)[:, :2, 0].mean(axis=1))
    with pytest.warns(jb.JaxbehavWarning, match="'corner' do not move together"):
        read(body(("nose", "tail")) | {"corner": np.zeros((FRAMES, 2)) + 1})


PAIR = {"u": walk(2)[:, 1], "v": walk(3)[:, 1]}


@pytest.mark.parametrize("order", [["Tier", "time"], ["time", "Tier"]])
def test_a_counter_that_restarts_or_repeats_means_several_animals(order):
    table = long(PAIR, "Tier").sort_values(order)
    table = table.assign(Bild=(4 * table.pop("time")).astype(int))
    with pytest.raises(jb.InputError, match="'Bild' counts up"):
        jb.read_tracks(table)
    named = jb.read_tracks(table, columns={"frame": "Bild", "animal": "Tier"})
    assert_array_equal(x_of(named)[:, 1], PAIR["v"][:, 0])


@pytest.mark.parametrize("kept", [["Tier", "x", "y"], ["x", "y"], ["Tier", "state"]])
def test_animals_whose_times_never_coincide_are_not_merged(kept):
    table = long(PAIR, "Tier").assign(state="rest")
    table["time"] += 0.07 * (table["Tier"] == "v")
    with pytest.raises(jb.InputError, match="several|another animal"):
        jb.read_tracks(table[["time", *kept]])


def test_rows_in_any_order_and_columns_that_come_and_go_are_one_animal():
    table = long({"u": walk(4, 400)[:, 1]}).drop(columns="animal")
    table = table.assign(zone=np.where(table.x > 50, "east", "west"), odd=table.index % 2)
    table = table.assign(trial_type=table.index // 100, lost=1 * (table.index % 17 == 3))
    table.loc[table["lost"] == 1, ["x", "y"]] = 0.0
    for rows in (
        table,
        table.sample(frac=1, random_state=0),
        table.sort_values("zone"),
        table[::-1],
    ):
        assert_array_equal(x_of(jb.read_tracks(rows))[:, 0], table["x"])


def test_arenas_are_recordings():
    table = long({name: walk(i, 400)[:, 1] + 200 * (i // 2) for i, name in enumerate("pqrs")})
    place = np.where(table["x"] > 150, "B", "A")
    tracks = jb.read_tracks(table.assign(Tank=place))
    assert [r.animals for r in tracks.recordings] == [("p", "q"), ("r", "s")]
    with pytest.raises(jb.InputError, match="columns={'recording': 'Becken'}"):
        jb.read_tracks(table.assign(Becken=place))
    with pytest.warns(jb.JaxbehavWarning, match="2 separate regions"):
        jb.read_tracks(table)
    assert (
        len(jb.read_tracks(table.assign(Tank=place), columns={"recording": None}).recordings) == 1
    )


def test_a_sex_or_a_chamber_that_is_visited_is_no_recording():
    table = long({name: walk(i, 400)[:, 1] for i, name in enumerate("pqrs")})
    table = table.assign(sex=table["animal"].isin(["p", "q"]), chamber=table["x"] > 50)
    assert x_of(jb.read_tracks(table)).shape == (400, 4)


BOUTS = pd.DataFrame(
    {"start": [4, 9, 10.5, 30, 32], "length": [5, 1.5, 19.5, 2, 11], "behavior": list("ababa")}
).assign(end=lambda table: table["start"] + table["length"])


@pytest.mark.parametrize(
    ("names", "remedy"),
    [
        ({"start": "seen_at", "length": "Duration"}, {"start": "seen_at"}),
        ({"start": "time", "length": "Dauer"}, {"start": "time", "duration": "Dauer"}),
        ({"start": "time", "end": "bis"}, {"start": "time", "end": "bis"}),
        ({"start": "von", "end": "bis"}, {"start": "von", "end": "bis"}),
    ],
)
def test_bouts_are_not_frames(names, remedy):
    table = BOUTS[["behavior", *names]].rename(columns=names)
    for read in (jb.read_labels, jb.read_tracks):
        with pytest.raises(jb.InputError, match="columns=|read_labels"):
            read(table)
    found = jb.read_labels(table, columns=remedy, unlabeled=None).bouts()
    assert_array_equal(found["duration"], BOUTS["length"])


@pytest.mark.parametrize("clock", [{}, {"time": [0, 30, 34, 41, 72, 84]}])
def test_bouts_that_repeat_a_behaviour_are_not_frames(clock):
    table = pd.DataFrame({"behavior": list("abbaac"), "lasted": [30, 4, 7, 31, 12, 9], **clock})
    with pytest.raises(jb.InputError, match="bouts"):
        jb.read_labels(table)


def sparse_bouts(count=12):
    random = np.random.default_rng(0)
    start = np.cumsum(20 + random.exponential(50, count))
    names = random.choice(["groom", "rear", "dig"], count)
    return pd.DataFrame({"time": start, "behavior": names, "secs": random.uniform(1, 6, count)})


def test_rare_bouts_are_not_frames():
    table = sparse_bouts()
    with pytest.raises(jb.InputError, match="'duration': 'secs'"):
        jb.read_labels(table)
    with pytest.warns(jb.JaxbehavWarning, match="'duration': 'kesto'"):
        jb.read_labels(table.rename(columns={"secs": "kesto"}))
    bouts = jb.read_labels(table, columns={"start": "time", "duration": "secs"}).bouts()
    assert_allclose(bouts.query("state != 'other'")["duration"], table["secs"])


def test_one_key_that_starts_and_stops_is_not_frames():
    bouts = sparse_bouts()
    log = pd.concat([bouts, bouts.assign(time=bouts["time"] + bouts["secs"])])
    log = log.sort_values("time")[["time", "behavior"]]
    with pytest.raises(jb.InputError, match="pairs of rows"):
        jb.read_labels(log)
    assert len(jb.read_labels(log, columns={"duration": None}).recordings[0].time) == 24
    one_dropped = pd.DataFrame({"time": np.r_[0:4, 5:11], "state": list("aabbaabbaa")})
    assert len(jb.read_labels(one_dropped).events()) == 4


def test_groups_do_not_become_neighbours_in_silence():
    table = long({name: walk(i, 400)[:, 1] for i, name in enumerate("pqrs")})
    table = table.assign(pair=table["animal"].isin(["p", "q"]), state="swim")
    for read in (jb.read_tracks, jb.read_labels):
        with pytest.warns(jb.JaxbehavWarning, match="'pair' divides the animals"):
            read(table)
    assert len(read_quietly(table, columns={"recording": "pair"}).recordings) == 2
    assert len(read_quietly(table, columns={"recording": None}).recordings) == 1


def test_panel_data_with_small_covariates_are_frames():
    random, who = np.random.default_rng(0), np.repeat(np.arange(30), 5)
    table = pd.DataFrame({"recording": who, "time": np.cumsum(random.uniform(1, 3, 150))})
    table = table.assign(state=random.integers(1, 3, 150), sex=who % 2, score=random.random(150))
    assert jb.read_tracks(table).variables == ("sex", "score")


def test_a_date_is_not_ignored_beside_a_time_of_day():
    days, hours = ["2024-05-01", "2024-05-03"], ["12:00:00", "06:00:00"]
    for date, time in (("UTC_Date", "Time"), ("Date", "UTC_Time")):
        table = pd.DataFrame({date: days, time: hours, "x": 1.0, "y": 1.0})
        for columns in (None, {"time": time}, {"date": date}, {"date": date, "time": time}):
            tracks = jb.read_tracks(table, columns=columns)
            assert tracks.to_dataframe()["time_of_day"].tolist() == [12, 6]


def test_a_step_between_frames_is_no_duration():
    time = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 40))
    table = pd.DataFrame(
        {"time": time, "dt": np.diff(time, append=50), "state": np.arange(40) // 8}
    )
    assert len(jb.read_tracks(table).events()) == 4


def test_bouts_of_several_animals_are_not_one_animals():
    table = pd.concat([BOUTS.assign(Tier="u"), BOUTS.assign(Tier="v", start=BOUTS["start"] + 0.5)])
    with pytest.raises(jb.InputError, match="columns={'animal': 'Tier'}"):
        jb.read_labels(table.drop(columns="length"))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("activity", lambda table: table["x"] / 7),
        ("label", lambda table: "spot" + table.index.astype(str)),
        ("label", lambda table: table["animal"].map({"u": "wasp", "v": "bee"})),
        ("label", lambda table: 1 * table["x"].notna()),
    ],
)
def test_what_is_not_a_state(name, values):
    table = long(PAIR)
    table.loc[::9, ["x", "y"]] = np.nan
    table[name] = values(table)
    with pytest.warns(jb.JaxbehavWarning, match="not taken for the state"):
        assert jb.read_tracks(table).states == ()
    assert jb.read_tracks(table, columns={"state": name}).states


@pytest.mark.parametrize(
    ("name", "times", "arguments", "unit", "step"),
    [
        ("timestamp", 45300.3125 + np.arange(6) / 2, {}, "d", 43200),
        ("time", 45300 + (7 + 8 * np.arange(6)) / 24, {}, "d", 28800),
        ("datenum", 739000.25 + np.arange(6) / 4, {"columns": {"time": "datenum"}}, "d", 21600),
        ("time", np.round(np.arange(7) * 1000 / 30), {}, "ms", 1 / 30),
        ("time", np.arange(6) * 40, {"fps": 25}, "ms", 0.04),
    ],
)
def test_a_doubtful_unit_of_time_is_refused(name, times, arguments, unit, step):
    table = pd.DataFrame({name: times, "x": 1.0, "y": 1.0})
    with pytest.raises(jb.InputError, match="time_unit="):
        jb.read_tracks(table, **arguments)
    time = jb.read_tracks(table, time_unit=unit, **arguments).recordings[0].time
    assert np.diff(time).mean() == pytest.approx(step)


def test_coarsely_rounded_times_follow_the_frames():
    table = pd.DataFrame({"frame": np.arange(50), "x": 1.0, "y": 1.0})
    for decimals, expected in ((2, table["frame"] / 30), (3, (table["frame"] / 30).round(3))):
        tracks = jb.read_tracks(table.assign(time=(table["frame"] / 30).round(decimals)))
        assert_array_equal(tracks.recordings[0].time, expected)


def test_seconds_of_the_day_and_a_unit_as_a_name():
    table = pd.DataFrame({"timestamp": 45300 + np.arange(6) / 25, "x": 1.0, "y": 1.0})
    assert_array_equal(jb.read_tracks(table).recordings[0].time, table["timestamp"])
    table = pd.DataFrame({"hours": [0, 2], "x": 1.0, "y": 1.0})
    assert_array_equal(
        jb.read_tracks(table, columns={"time": "hours"}).recordings[0].time, [0, 7200]
    )
