"""What trackers write that is easy to misread: identities, clocks, units and the choice of file."""

import json
import pickle

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import NAN, cast, read_quietly, times, warns, x_of

import jaxbehav as jb
from jaxbehav._io import frame_rates
from jaxbehav._io.formats import idtrackerai, trex
from jaxbehav._io.options import Notes, ReadingOptions
from jaxbehav._io.source import Source


def stamped(frames, seconds):
    source = Source("table", "a", None, None, ReadingOptions(), Notes("a"))
    return frame_rates.stamped_times(source, np.asarray(frames, float), np.asarray(seconds))[0]


@pytest.mark.parametrize("decimals", [2, 3])
@pytest.mark.parametrize("rate", [7.5, 24, 30, 30 / 1.001, 60, 120, 240, 14.237])
@pytest.mark.parametrize("first", [0, 1])
def test_rounded_stamps_give_their_rate(rate, decimals, first):
    frames = np.delete(np.arange(6000), [5, 6, 700])
    found = stamped(frames + first, (frames / rate).round(decimals))
    assert_allclose(found, frames / rate, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    "seconds",
    [
        [0, 0.04, 0.08, 1.08, 1.12],
        [0, 0.03, 0.08, 0.1, 0.13],
        [0.02, 0.04, 0.08, 0.12, 0.16],
        [0, 0.035, 0.065, 0.102, 0.133],
        [0, 0.07, 0.14, 0.21, 0.28],
    ],
)
def test_true_stamps_are_kept(seconds):
    assert_allclose(stamped(range(5), seconds), seconds, atol=1e-4)


def test_a_brief_visitor_gets_the_rate_of_the_other_animals():
    for frames in ([7], [100], [100, 101], [2, 3, 4]):
        exact = np.array(frames) / 30
        assert_array_equal(stamped(frames, exact.round(2)), exact)


def trex_file(path, time=(0, 0.04, 0.08), **fields):
    frames = np.arange(len(time), dtype=float)
    columns = {"frame": frames, "time": time, "X#wcentroid": 3 * frames, "Y#wcentroid": frames}
    if path.suffix == ".csv":
        pd.DataFrame(columns | fields).to_csv(path, index=False, float_format="%.2f")
    else:
        np.savez(path, **columns, **{name: np.ravel(value) for name, value in fields.items()})
    return path


@pytest.mark.parametrize("suffix", ["npz", "csv"])
@pytest.mark.parametrize(
    ("identities", "expected"),
    [
        ({"nest_ant0": 0, "nest_ant1": 1}, {"nest": ("0", "1")}),
        ({"t_ann": 0, "t_bo": 1, "t_id2": 2}, {"t": ("2", "ann", "bo")}),
        ({"t_f1": 0, "t_m1": 1}, {"t": ("f1", "m1")}),
        (
            {"a_1_ant0": 0, "a_1_ant1": 1, "a_2_ant0": 0, "a_2_ant1": 1},
            {"a_1": ("0", "1"), "a_2": ("0", "1")},
        ),
        (
            {"t_ann": 0, "t_bo": 1, "t_2_ann": 0, "t_2_bo": 1},
            {"t": ("ann", "bo"), "t_2": ("ann", "bo")},
        ),
        ({"a_trial0": 0, "a_trial1": 0}, {"a_trial0": ("0",), "a_trial1": ("0",)}),
        ({"day_1": 0, "day_2": 0}, {"day_1": ("0",), "day_2": ("0",)}),
        ({"a_1_ant0": 0, "a_2_ant0": 0}, {"a_1_ant0": ("0",), "a_2_ant0": ("0",)}),
    ],
)
def test_trex_files_are_grouped_by_video(tmp_path, suffix, identities, expected):
    paths = [
        trex_file(tmp_path / f"{name}.{suffix}", **({"id": number} if suffix == "npz" else {}))
        for name, number in identities.items()
    ]
    assert cast(jb.read_tracks(tmp_path)) == cast(jb.read_tracks(paths)) == expected


def test_trex_identities_settle_what_names_cannot(tmp_path):
    for number, name in enumerate(("a_big_male", "a_small_male")):
        trex_file(tmp_path / f"{name}.npz", id=number)
    for name in ("b_monday", "b_friday"):
        trex_file(tmp_path / f"{name}.npz", id=0)
    expected = {"a": ("big_male", "small_male"), "b_friday": ("0",), "b_monday": ("0",)}
    assert cast(jb.read_tracks(tmp_path)) == expected
    with warns("by its name, it is the animal 'monday'"):
        jb.read_tracks([trex_file(tmp_path / f"c_{day}.csv") for day in ("monday", "friday")])


def test_trex_folder(tmp_path, write):
    wanted = [trex_file(tmp_path / name) for name in ("a_id0.npz", "b_id0.csv")]
    trex_file(tmp_path / "a_id0.csv")
    np.savez(tmp_path / "a_posture_id0.npz", frames=[0])
    write(b"\0\5\26\7", "._a_id0.npz")
    write("animal,mass\n0,1\n", "masses.csv")
    assert trex.files_in(tmp_path, (notes := []).append) == wanted
    assert "without 'masses.csv'." in notes[0]
    write(wanted[0].read_bytes()[:200], "a_id1.npz")
    with pytest.raises(jb.InputError, match="a_id1.npz.*damaged"):
        jb.read_tracks(tmp_path)


@pytest.mark.parametrize(
    ("names", "header"),
    [
        (["tank_fish1.csv", "tank_fish2.csv", "mouse1.csv"], "time,x,y"),
        (["trajectories.csv"], "time,x,y"),
        (["trajectories.csv", "day2.csv"], "time,x1,y1"),
        (["trajectories/validated.csv", "trajectories/with_gaps.csv"], "time,x1,y1"),
    ],
)
def test_ordinary_tables_are_no_trackers_folder(tmp_path, write, names, header):
    for name in names:
        write(f"{header}\n0,1,2\n", name)
    assert trex.files_in(tmp_path, print) == idtrackerai.files_in(tmp_path, print) == []


@pytest.mark.parametrize("rate", [30, 60, 120])
def test_trex_rounded_times(tmp_path, rate):
    path = trex_file(tmp_path / "a_id0.csv", np.arange(31) / rate)
    assert_array_equal(times(jb.read_tracks(path)), np.arange(31) / rate)
    pd.read_csv(path).drop(columns="frame").to_csv(path, index=False)
    assert_array_equal(times(jb.read_tracks(path)), np.arange(31) / rate)


def test_trex_true_stamps(tmp_path):
    uneven = np.array([0, 0.008, 0.012, 1.004])
    path = trex_file(tmp_path / "a_id0.npz", uneven, frame_rate=25)
    assert_array_equal(times(jb.read_tracks(path)), uneven)
    assert_array_equal(times(jb.read_tracks(path, fps=1)), range(4))
    path = trex_file(tmp_path / "a_id0.csv", uneven, timestamp=uneven * 1e6)
    assert_allclose(times(jb.read_tracks(path)), uneven)
    with pytest.raises(jb.InputError, match="same for two frames. Give fps="):
        jb.read_tracks(trex_file(path, uneven))


@pytest.mark.parametrize(
    ("name", "fields", "unit"),
    [
        ("a.npz", {"cm_per_pixel": 1}, "px"),
        ("a.npz", {"cm_per_pixel": 0.1}, "cm"),
        ("a.npz", {}, None),
        ("a.csv", {}, None),
        ("a.csv", {"midline_length": 96, "segment_length": 4}, "px"),
        ("a.csv", {"midline_length": 96, "segment_length": 0.08}, "cm"),
        ("a.csv", {"poseX0": [0, 300, 600]}, "cm"),
    ],
)
def test_trex_unit_of_length(tmp_path, name, fields, unit):
    assert jb.read_tracks(trex_file(tmp_path / name, **fields)).length_unit == unit


def test_trex_unit_from_the_files_beside_it(tmp_path):
    trex_file(tmp_path / "a_id0.npz", cm_per_pixel=1)
    assert jb.read_tracks(trex_file(tmp_path / "a_id0.csv")).length_unit == "px"
    pair = [
        trex_file(tmp_path / f"b_id{number}.csv", midline_length=length, segment_length=0.08)
        for number, length in enumerate((96, np.inf))
    ]
    assert jb.read_tracks(pair).length_unit == "cm"


def session_file(path, x=1.0, rate=25):
    path.parent.mkdir(parents=True, exist_ok=True)
    content = {"trajectories": np.full((3, 2, 2), x), "frames_per_second": rate}
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["trajectories"] = content["trajectories"]
    elif path.suffix == ".npy":
        np.save(path, content)
    else:
        path.write_bytes(pickle.dumps(content))
    return path


@pytest.mark.parametrize("rate", [23, 29, 59])
def test_rates_that_were_cut_to_whole_numbers(tmp_path, rate):
    seconds = np.arange(100) / rate
    for path in (
        session_file(tmp_path / "a.npy", rate=rate),
        trex_file(tmp_path / "b.npz", seconds, frame_rate=rate, cm_per_pixel=1),
        trex_file(tmp_path / "b.csv", seconds),
    ):
        with warns(f"fps={rate}[.]9"):
            assert times(jb.read_tracks(path))[1] == 1 / rate
        read_quietly(path, fps=rate)
    read_quietly(session_file(tmp_path / "a.npy", rate=rate + 1))


@pytest.mark.parametrize(
    "names",
    [
        ["../trajectories_wo_gaps/trajectories_wo_gaps.npy", "trajectories.npy"],
        ["validated.npy", "../trajectories_wo_gaps/trajectories_wo_gaps.npy", "trajectories.npy"],
        ["trajectories_wo_gaps.npy", "trajectories.npy"],
        ["validated.npy", "without_gaps.npy", "with_gaps.npy"],
        ["without_gaps.npy", "with_gaps.npy"],
        ["trajectories.npy", "validated.npy"],
        ["trajectories.pickle", "validated.npy"],
        ["trajectories.h5", "../trajectories_wo_gaps/trajectories_wo_gaps.npy"],
    ],
)
def test_idtrackerai_session_gives_its_final_file(tmp_path, names):
    (folder := tmp_path / "session_a" / "trajectories").mkdir(parents=True)
    for rank, name in enumerate(names):
        session_file(folder / name, rank)
    tracks = read_quietly(folder.parent, fps=1)
    assert cast(tracks) == {"session_a": ("1", "2")}
    assert not x_of(tracks).any()


def test_idtrackerai_folder_reports_what_it_leaves_out(tmp_path, write):
    session_file(tmp_path / "trajectories.npy")
    write("time,x,y\n0,1,2\n", "day2.csv")
    with warns("without 'day2.csv'"):
        jb.read_tracks(tmp_path)


def test_idtrackerai_csv_of_one_animal(tmp_path, write):
    text = "time,trajectories1,trajectories2\n0.000,10.000,20.000\n0.040,11.000,20.000\n"
    write(text, "session_a/trajectories/trajectories_csv/trajectories.csv")
    tracks = jb.read_tracks(tmp_path / "session_a")
    assert_array_equal(x_of(tracks), [[10, 11]])
    assert tracks.length_unit == "px"


@pytest.mark.parametrize("kind", ["csv", "bare csv", "parquet"])
def test_idtrackerai_tidy(tmp_path, kind):
    (folder := tmp_path / "session_a" / "trajectories").mkdir(parents=True)
    frames, about = np.repeat(range(5), 2), {"identities_labels": ["p", "q"]}
    table = pd.DataFrame({"frame": frames, "time": frames / 30, "individual": [0, 1] * 5})
    table = table.assign(x=np.arange(10.0), y=0.0, probability=[0.9, 0.1] * 5)
    table.to_pickle(folder / "trajectories.pickle")
    with pytest.raises(jb.InputError, match="Export the tracks as CSV"):
        jb.read_tracks(folder.parent)
    if kind == "parquet":
        stated = {"idtrackerai_attributes": json.dumps(about)}
        stored = pa.Table.from_pandas(table).replace_schema_metadata(stated)
        pq.write_table(stored, folder / "trajectories.parquet")
    else:
        table.to_csv(folder / "trajectories_tidy.csv", index=False, float_format="%.3f")
    if kind == "csv":
        (folder / "attributes_tidy.json").write_text(json.dumps(about))
    tracks = jb.read_tracks(folder.parent, min_confidence=0.5)
    assert cast(tracks) == {"session_a": ("0", "1")}
    assert_array_equal(x_of(tracks), [[0, 2, 4, 6, 8], [NAN] * 5])
    assert_array_equal(times(tracks), np.arange(5) / 30)
    assert (tracks.length_unit, tracks.y_up) == ("px", False)


EDITS = {
    "a title": lambda table: "Tank 3\n\n" + table.to_csv(index=False),
    "reversed columns": lambda table: table.iloc[:, ::-1].to_csv(index=False),
    "an added column": lambda table: table.assign(remark="fine").to_csv(index=False),
}


@pytest.mark.parametrize("edit", EDITS)
def test_edited_idtrackerai_csv_keeps_its_clock(write, edit):
    frames = np.delete(np.arange(30), [4, 5])
    table = pd.DataFrame({"time": frames / 28, "x1": frames, "y1": 0, "x2": 50, "y2": 0})
    tracks = jb.read_tracks(write(EDITS[edit](table.map("{:.3f}".format)), "trajectories.csv"))
    assert_array_equal(times(tracks), frames / 28)
    assert_array_equal(x_of(tracks)[0], frames)
    assert ("remark" in tracks.variables) == (edit == "an added column")


@pytest.mark.parametrize("header", ["X1,Y1,ProbId1", "x1,y1"])
def test_dashes_below_a_header_are_no_frame(write, header):
    with warns("dashes"):
        tracks = jb.read_tracks(write(f"{header}\n-,-\n1,2\n3,4\n", "trajectories.csv"))
    assert_array_equal(x_of(tracks), [[1, 3]])
    tracks = jb.read_tracks(write(f"{header}\n-,-\n1,2\n-,-\n3,4\n", "trajectories.csv"))
    assert_array_equal(x_of(tracks), [[NAN, 1, NAN, 3]])


TRACKMATE = "TRACK_ID,POSITION_X,POSITION_Y,POSITION_T,FRAME\n,(um),(um),(sec),\n"


@pytest.mark.parametrize("mark", ["ø", "Ã¸", "?", "None"])
def test_trackmate_loose_spots(write, mark):
    with warns("1 spots belong to no track"):
        tracks = jb.read_tracks(write(TRACKMATE + f"0,1,1,0,0\n{mark},9,9,0,0\n0,2,1,0.5,1\n"))
    assert cast(tracks) == {"data": ("0",)}


def test_trackmate_without_a_frame_interval(write):
    path = write(TRACKMATE + "0,1,1,0,0\n0,2,1,1,1\n")
    with warns("POSITION_T equals FRAME"):
        jb.read_tracks(path)
    assert_array_equal(times(read_quietly(path, fps=4)), [0, 0.25])


def deeplabcut_file(path, rows, coords=("x", "y", "likelihood")):
    names = ["scorer", "bodyparts", "coords"]
    columns = pd.MultiIndex.from_product([["net"], ["nose"], coords], names=names)
    table = pd.DataFrame(rows, columns=columns, dtype=float)
    table.to_csv(path) if path.suffix == ".csv" else table.to_hdf(path, key="df_with_missing")
    return path


@pytest.mark.parametrize("name", ["a.csv", "a.h5"])
def test_deeplabcut_padding_and_second_outputs(tmp_path, name):
    path = deeplabcut_file(tmp_path / name, [[0, 0, 0.9], [-1, -1, 0.9], [-1, 5, 0.9]])
    with warns("2 undetected points"):
        assert_array_equal(x_of(jb.read_tracks(path)), [[NAN, NAN, -1]])
    assert_array_equal(x_of(jb.read_tracks(deeplabcut_file(path, [[0, 0, 0.9]]))), [[0]])
    coords = ["x", "y", "likelihood", "x2", "y2", "likelihood2"]
    with warns("'x2', 'y2' are further candidates"):
        tracks = jb.read_tracks(deeplabcut_file(path, [[1, 2, 1, 7, 8, 1]], coords))
    assert_array_equal(x_of(tracks), [[1]])


def test_deeplabcut_from_right_to_left_keeps_the_order_of_animals(write):
    lines = ["individuals,b,b,a,a", "bodyparts,n,n,n,n", "coords,x,y,x,y", "0,1,2,3,4"]
    tracks = jb.read_tracks(write("\n".join(",".join(s.split(",")[::-1]) for s in lines)))
    assert cast(tracks) == {"data": ("b", "a")}
    assert_array_equal(x_of(tracks), [[1], [3]])


def read_moseq(path, **groups):
    with h5py.File(path, "w") as file:
        for name, fields in groups.items():
            for field, values in fields.items():
                file[f"{name}/{field}"] = values
    return jb.read_tracks(path, fps=2)


def test_moseq(tmp_path):
    one = {"syllable": [10, 10, 2], "centroid": [[1, 2], [3, 4], [5, 6]], "heading": [0, 1, -3]}
    two = {"syllables": [5], "syllables_reindexed": [0], "centroid": [[7, 8]], "heading": [2]}
    with warns("'notes' hold no syllables"):
        tracks = read_moseq(tmp_path / "results.h5", one=one, two=two, notes={"a": [1]})
    table = tracks.to_dataframe()[["recording", "time", "state", "x", "y", "heading"]]
    assert table.to_numpy().tolist() == [
        ["one", 0, "10", 1, 2, 0],
        ["one", 0.5, "10", 3, 4, 1],
        ["one", 1, "2", 5, 6, -3],
        ["two", 0, "0", 7, 8, 2],
    ]
    assert tracks.states == ("0", "2", "10")
    assert (tracks.time_unit, tracks.length_unit, tracks.y_up) == ("s", None, None)
    with pytest.raises(jb.InputError, match="'one/heading' has the shape"):
        read_moseq(tmp_path / "results.h5", one=one | {"heading": [0]})
