"""Each format, from a small file that is written here."""

import json
import pickle

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxbehav as jb
from jaxbehav._io.describe import describe
from jaxbehav._io.formats import FORMATS

# Frames × animals × keypoints × coordinates, with all four lengths different.
POSE = np.random.default_rng(0).uniform(10, 500, (5, 3, 4, 2)).round(2)
SCORE = np.random.default_rng(1).uniform(0.1, 1, (5, 3, 4)).round(2)
POINT = POSE[:, :, 0]
ANIMALS, PARTS = ["a", "b", "NA"], ["nose", "neck", "hip", "tail"]


def xy(tracks, animals=None):
    (recording,) = tracks.recordings
    points = np.stack([recording.variables[axis] for axis in "xy"], axis=-1)
    return points if animals is None else points[:, [recording.animals.index(a) for a in animals]]


def check_pose(path, animals=ANIMALS, **arguments):
    assert_allclose(xy(jb.read_tracks(path, **arguments), animals), POSE.mean(axis=2))
    assert_allclose(xy(jb.read_tracks(path, keypoint="hip"), animals), POSE[:, :, 2])
    both = jb.read_tracks(path, keypoint=["nose", "neck"])
    assert_allclose(xy(both, animals), POSE[:, :, :2].mean(axis=2))
    with pytest.warns(jb.JaxbehavWarning, match="confidence below 0.5"):
        sure = jb.read_tracks(path, keypoint="hip", min_confidence=0.5)
    assert_allclose(xy(sure, animals), np.where(SCORE[:, :, 2:3] < 0.5, np.nan, POSE[:, :, 2]))
    (kept,) = jb.read_tracks(path, keypoint="hip", keep_keypoints=["tail"]).recordings
    order = [kept.animals.index(animal) for animal in animals]
    assert_allclose(kept.variables["tail_y"][:, order], POSE[:, :, 3, 1])
    with pytest.raises(jb.InputError, match="Did you mean 'tail'"):
        jb.read_tracks(path, keypoint="tial")


def deeplabcut_frame():
    names = ["scorer", "individuals", "bodyparts", "coords"]
    levels = [["net"], ANIMALS, PARTS, ["x", "y", "likelihood"]]
    values = np.concatenate([POSE, SCORE[..., None]], axis=-1).reshape(5, -1)
    return pd.DataFrame(values, columns=pd.MultiIndex.from_product(levels, names=names))


SAVERS = {
    "csv": lambda frame, path: frame.to_csv(path),
    "semicolons.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=","),
    "xlsx": lambda frame, path: frame.to_excel(path),
    "fixed.h5": lambda frame, path: frame.to_hdf(path, key="df_with_missing"),
    "table.h5": lambda frame, path: frame.to_hdf(path, key="df_with_missing", format="table"),
}


@pytest.mark.parametrize("kind", SAVERS)
def test_deeplabcut(tmp_path, kind):
    path, frame = tmp_path / f"many.{kind}", deeplabcut_frame()
    for axis in ("x", "y", "likelihood"):
        frame["net", "single", "corner", axis] = 1.0
    SAVERS[kind](frame, path)
    check_pose(path)
    assert jb.read_tracks(path).recordings[0].animals == tuple(ANIMALS)
    one = tmp_path / f"one.{kind}"
    SAVERS[kind](frame.xs("b", axis=1, level="individuals").set_axis(range(10, 15)), one)
    tracks = jb.read_tracks(one, fps=10)
    assert_allclose(xy(tracks)[:, 0], POSE[:, 1].mean(axis=1))
    assert_allclose(tracks.recordings[0].time, [1, 1.1, 1.2, 1.3, 1.4])
    assert (tracks.time_unit, tracks.length_unit, tracks.y_up) == ("s", "px", False)


def test_deeplabcut_zero_means_undetected(tmp_path):
    frame = deeplabcut_frame()
    frame.iloc[1, :3] = 0.0
    frame.to_csv(tmp_path / "a.csv")
    found = xy(jb.read_tracks(tmp_path / "a.csv", keypoint=frame.columns[0][-2]))
    assert_allclose(found[:2, 0], [POSE[0, 0, 0], [np.nan, np.nan]])


@pytest.mark.parametrize("order", [(1, 3, 2, 0), (0, 2, 3, 1), (0, 1, 2, 3), "stated"])
def test_sleap_h5_in_any_order_of_axes(tmp_path, order):
    axes = (2, 0, 3, 1) if order == "stated" else order
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["tracks"] = POSE.transpose(axes)
        file["point_scores"] = SCORE.transpose([axis for axis in axes if axis != 3])
        file["node_names"], file["track_names"] = np.array(PARTS, "S"), np.array(ANIMALS, "S")
        if order == "stated":
            file["tracks"].attrs["dims"] = json.dumps(["node", "frame", "xy", "track"])
    check_pose(tmp_path / "a.h5")


def test_sleap_csv(tmp_path):
    table = pd.DataFrame({"track": ANIMALS * 5, "frame_idx": np.repeat(range(5), 3)})
    for p, part in enumerate(PARTS):
        table[f"{part}.score"] = SCORE[:, :, p].ravel()
        table[[f"{part}.x", f"{part}.y"]] = POSE[:, :, p].reshape(-1, 2)
    pd.concat([table, table[:1].assign(track="")]).to_csv(tmp_path / "a.csv", index=False)
    check_pose(tmp_path / "a.csv")
    assert "1 instances have no track" in " ".join(jb.read_tracks(tmp_path / "a.csv").notes)


def movement_dataset(plural):
    keypoint, individual = (name + "s" * plural for name in ("keypoint", "individual"))
    return xr.Dataset(
        {
            "position": (("time", "space", keypoint, individual), POSE.transpose(0, 3, 2, 1)),
            "confidence": (("time", keypoint, individual), SCORE.transpose(0, 2, 1)),
        },
        {"time": np.arange(5) / 20, "space": ["x", "y"], keypoint: PARTS, individual: ANIMALS},
        {"fps": 20.0, "time_unit": "seconds"},
    )


@pytest.mark.parametrize("plural", [True, False])
@pytest.mark.parametrize("engine", [None, "h5netcdf", "scipy"])
def test_movement(tmp_path, plural, engine):
    source = movement_dataset(plural)
    if engine:
        source.to_netcdf(tmp_path / "a.nc", engine=engine)
        source = tmp_path / "a.nc"
    check_pose(source)
    assert_allclose(jb.read_tracks(source).recordings[0].time, np.arange(5) / 20)
    assert_allclose(jb.read_tracks(source, fps=5).recordings[0].time, np.arange(5) / 5)


@pytest.mark.parametrize("engine", [None, "h5netcdf", "scipy"])
@pytest.mark.parametrize("start", [pd.Timestamp("2023-08-09 21:30:00"), pd.Timedelta(0)])
def test_movement_states_its_units(tmp_path, engine, start):
    time = start + pd.to_timedelta(np.arange(5) * 50, "ms")
    source = movement_dataset(False).assign_coords(time=time)
    source["position"].attrs["space_unit"] = "mm"
    if engine:
        source.to_netcdf(tmp_path / "a.nc", engine=engine)
        source = tmp_path / "a.nc"
    tracks = jb.read_tracks(source)
    assert_allclose(tracks.recordings[0].time, np.arange(5) / 20)
    assert (tracks.time_unit, tracks.length_unit) == ("s", "mm")
    assert tracks.origins == ((start.isoformat(),) if isinstance(start, pd.Timestamp) else ())


def test_movement_boxes_in_frames():
    dataset = movement_dataset(False).isel(keypoint=0, drop=True).assign_coords(time=range(5))
    dataset.attrs = {"time_unit": "frames"}
    tracks = jb.read_tracks(dataset)
    assert tracks.time_unit == "frames"
    assert_array_equal(xy(tracks), POINT)


@pytest.mark.parametrize("kind", ["h5", "npy", "csv", *range(6)])
def test_idtrackerai(tmp_path, kind):
    folder = tmp_path / "session_tank1" / "trajectories"
    folder.mkdir(parents=True)
    about = {"frames_per_second": 28, "identities_labels": ANIMALS}
    content = about | {"trajectories": POINT, "id_probabilities": SCORE[:, :, :1]}
    source = folder.parent
    if kind == "h5":
        with h5py.File(folder / "trajectories.h5", "w") as file:
            file.attrs.update(about)
            file["trajectories"], file["id_probabilities"] = POINT, SCORE[:, :, :1]
    elif kind == "npy":
        np.save(folder / "trajectories.npy", content | {"frames_per_second": np.float64(28)})
    elif kind == "csv":
        (folder := folder / "trajectories_csv").mkdir()
        (folder / "attributes.json").write_text(json.dumps(about))
        headers = {"trajectories": "time,x1,y1,x2,y2,x3,y3", "id_probabilities": "time,p1,p2,p3"}
        for name, header in headers.items():
            values = np.c_[np.arange(5) / 28, content[name].reshape(5, -1)]
            np.savetxt(folder / f"{name}.csv", values, "%.3f", ",", header=header, comments="")
    else:
        source = folder / "trajectories.npy"
        with source.open("wb") as file:
            header = {"descr": "|O", "fortran_order": False, "shape": ()}
            np.lib.format.write_array_header_1_0(file, header)
            content["trajectories"] = np.asfortranarray(POINT.astype(">f8"))
            pickle.dump(np.array(content), file, protocol=kind)
    tracks = jb.read_tracks(source)
    assert tracks.recordings[0].name == "session_tank1"
    assert_array_equal(xy(tracks, ANIMALS), POINT)
    assert_array_equal(tracks.recordings[0].time, np.arange(5) / 28)
    sure = jb.read_tracks(source, min_confidence=0.5)
    assert_array_equal(np.isnan(xy(sure)[..., 0]), SCORE[:, :, 0] < 0.5)


@pytest.mark.parametrize("kind", ["txt", "mat", "compressed", "v7.3"])
def test_idtracker(tmp_path, kind):
    path, content = tmp_path / "a.mat", {"trajectories": POINT, "probtrajectories": SCORE[..., 0]}
    if kind == "txt":
        header = "".join(f"X{n}\tY{n}\tProbId{n}\t" for n in (1, 2, 3))
        values = np.concatenate([POINT, SCORE[..., :1]], axis=-1).reshape(5, -1)
        np.savetxt(path := tmp_path / "a.txt", values, "%g", "\t", header=header, comments="")
    elif kind == "v7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, values in content.items():
                file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = b"double"
        path.write_bytes(b"MATLAB 7.3" + path.read_bytes()[10:])
    else:
        scipy.io.savemat(path, {"s": {"a": 1}} | content, do_compression=kind == "compressed")
    tracks = jb.read_tracks(path)
    assert tracks.time_unit == "frames"
    assert_array_equal(xy(tracks, "123"), POINT)
    sure = jb.read_tracks(path, min_confidence=0.5)
    assert_array_equal(np.isnan(xy(sure)[..., 0]), SCORE[:, :, 0] < 0.5)


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_trex_files_of_one_video_are_one_recording(tmp_path, suffix):
    centre = POINT.copy()
    centre[3, 1] = np.inf
    for video in ("one", "two"):
        for a in range(3):
            fields = {"frame": np.arange(5.0), "time": (np.arange(5) / 30).round(3)}
            for axis, name in enumerate("XY"):
                fields |= {f"{name}#wcentroid": centre[:, a, axis], name: POSE[:, a, 1, axis]}
            fields = {name: values[a == 2 :] for name, values in fields.items()}
            path = tmp_path / f"{video}_fish{a}.{suffix}"
            np.savez(path, **fields) if suffix == "npz" else pd.DataFrame(fields).to_csv(path)
    tracks = jb.read_tracks(tmp_path)
    assert [recording.name for recording in tracks.recordings] == ["one", "two"]
    centre[3, 1] = centre[0, 2] = np.nan
    assert_array_equal(xy(tracks.select("two"), "012"), centre)
    assert_array_equal(tracks.recordings[0].time, np.arange(5) / 30)
    head = jb.read_tracks(sorted(tmp_path.glob("one*")), keypoint="head", fps=5)
    assert_array_equal(xy(head)[1:], POSE[1:, :, 1])
    assert head.recordings[0].time[-1] == 0.8


def ethovision_rows(animal):
    rows = [["Number of header lines:", "7"], ["Trial name", "Trial 1"], ["Arena name", "Arena 1"]]
    rows += [["Subject name", f"Subject {animal}"], [" "]]
    rows += [["Trial time", "Recording time", "X center", "Y center", "X nose", "Y nose", "Area"]]
    rows += [["s", "s", "cm", "cm", "cm", "cm", "cm²"]]
    rows += [[t / 25, t / 25, *POSE[t, animal, :2].ravel().tolist(), t] for t in range(5)]
    rows[-1][2:4] = "-", "-"
    return rows


@pytest.mark.parametrize("kind", ["xlsx", "txt"])
def test_ethovision(write, tmp_path, kind):
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for animal in range(3):
            sheet = book.create_sheet(f"Track-Arena 1-Subject {animal}")
            for row in ethovision_rows(animal):
                sheet.append(row)
        book.save(source := tmp_path / "trial.xlsx")
    else:
        source = []
        for animal in range(3):
            lines = (";".join(f'"{cell}"' for cell in row) + ";" for row in ethovision_rows(animal))
            source.append(write("\r\n".join(lines).encode("utf-16"), f"T-Subject {animal}.txt"))
    tracks = jb.read_tracks(source, columns={"area": "Area"})
    assert_array_equal(xy(tracks)[:4], POINT[:4])
    assert np.isnan(xy(tracks)[4]).all()
    assert_array_equal(tracks.recordings[0].variables["area"][:, 0], range(5))
    assert (tracks.length_unit, tracks.y_up) == ("cm", True)
    assert_array_equal(xy(jb.read_tracks(source, keypoint="nose")), POSE[:, :, 1])


@pytest.mark.parametrize(
    ("title", "columns"),
    [
        ("Hardware-Arena 1", ["Device", "Command/Signal", "Name", "Value"]),
        ("Sheet2", ["Device", "Command/Signal", "Name", "Value"]),
        ("Trial Control-Arena 1", ["Rule", "Action", "Name", "Event"]),
    ],
)
def test_ethovision_log_beside_the_tracks(tmp_path, title, columns):
    log = [["Number of header lines:", "4"], ["Arena name", "Arena 1"]]
    log += [["Trial time", "Recording time", *columns], ["s", "s"]]
    log += [[t, t, "Lamp", "command", name, 1] for t in (0, 0.1) for name in ("On", "Is on", "On")]
    book = openpyxl.Workbook()
    for name, rows in ((title, log), ("Track-Arena 1-Subject 0", ethovision_rows(0))):
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "trial.xlsx")
    with pytest.warns(jb.JaxbehavWarning, match=f"{title}' was skipped.*log of hardware"):
        tracks = jb.read_tracks(path)
    assert_array_equal(xy(tracks)[:4, 0], POINT[:4, 0])


def test_json_records_are_a_table(write):
    records = [{"time": t / 2, "id": "a", "x": t, "y": None if t == 1 else 4} for t in range(3)]
    tracks = jb.read_tracks(write(json.dumps(records, indent=1), "a.json"))
    assert_array_equal(xy(tracks)[:, 0], [[0, 4], [np.nan] * 2, [2, 4]])
    with pytest.raises(jb.InputError, match="'x' holds lists"):
        jb.read_tracks(write('[{"time": 0, "x": [1, 2]}]', "a.json"))


@pytest.mark.parametrize(
    "rows", ["", "Label,Track ID,X,Y,Z,T,Frame\n" * 2 + ",,(µm),(µm),,(sec),\n"]
)
def test_trackmate(write, rows):
    header = "LABEL,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
    spots = "a,0,1,2,0,1.5,3\nb,,9,9,0,0,0\nc,0,3,4,0,0,0\nd,7,5,6,0,0.5,1\n"
    with pytest.warns(jb.JaxbehavWarning, match="1 spots belong to no track"):
        tracks = jb.read_tracks(write(header + rows + spots))
    found = tracks.to_dataframe()[["time", "animal", "x", "y"]].to_numpy().tolist()
    assert found == [[0, "0", 3, 4], [0.5, "7", 5, 6], [1.5, "0", 1, 2]]
    assert tracks.variables == ("x", "y")
    assert tracks.length_unit == ("µm" if rows else None)


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";"])
def test_xy_keeps_a_frame_without_positions(write, delimiter):
    gap = "nan nan nan nan" if delimiter == " " else "   "
    text = f"1 2 3 4\n{gap}\n5.5 6 7 8\n".replace(" ", delimiter)
    tracks = jb.read_tracks(write(text), format="xy", fps=2)
    assert_array_equal(xy(tracks)[:, :, 0], [[1, 3], [np.nan, np.nan], [5.5, 7]])
    assert_array_equal(tracks.recordings[0].time, [0, 0.5, 1])
    with pytest.raises(jb.InputError, match="format='xy'"):
        jb.read_tracks(write(text))


def test_recordings_are_named_after_files_and_units_must_agree(write):
    first, second = write("time,x,y\n0,1,2\n", "a.csv"), write("frame,x,y\n0,1,2\n", "b.csv")
    assert [r.name for r in jb.read_tracks([first, second], fps=1).recordings] == ["a", "b"]
    with pytest.raises(jb.InputError, match="time_unit.*fps"):
        jb.read_tracks([first, second])
    with pytest.raises(jb.InputError, match="length_unit"):
        jb.read_tracks([write(f"t,x ({u}),y ({u})\n0,1,2\n", f"{u}.csv") for u in ("cm", "mm")])


@pytest.mark.parametrize("format", FORMATS)
def test_the_wrong_format_is_a_clear_error(write, tmp_path, format):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["other"] = [1.0]
    for source in (write("p,q\nu,v\n"), write("", "empty.csv"), tmp_path / "other.h5"):
        with pytest.raises(jb.InputError, match=source.name):
            jb.read_tracks(source, format=format)


def test_describe_tells_tracks_from_labels(write, tmp_path):
    deeplabcut_frame().to_csv(tmp_path / "a.csv")
    text = describe(tmp_path / "a.csv", fps=10)
    for part in ("tracks, in the format 'deeplabcut'", "animals: 3", "'nose'", "10 frames a sec"):
        assert part in text
    text = describe(write("behavior,start,end\ngro\x1bom,1,3.5\n"))
    assert "labels, in the format 'bouts'" in text
    assert "1 bout, 2.5 s" in text and "\x1b" not in text
