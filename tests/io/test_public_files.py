"""Every public sample, against a reading with pandas, NumPy, h5py or xarray alone."""

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxbehav as jb


def check(tracks, animals, points):
    """`points` is rows × animals × 2."""
    (recording,) = tracks.recordings
    assert recording.animals == tuple(map(str, animals))
    found = np.stack([recording.variables[axis] for axis in "xy"], axis=-1)
    assert found.shape == points.shape
    assert_allclose(found, points, rtol=1e-12)


def from_long(table, frame, animal, x, y):
    wide = table.pivot(index=frame, columns=animal, values=[x, y])
    return wide[x].columns, np.stack([wide[x], wide[y]], axis=-1)


def test_bare_columns(public_data):
    paths = sorted(public_data.glob("tetra/*.dat"))
    assert len(paths) == 3
    for path in paths:
        check(jb.read_tracks(path, format="xy"), "01", np.loadtxt(path).reshape(-1, 2, 2))


def test_zebrafish(public_data):
    path = public_data / "zebrafish/zebrafish_video_idtracked.txt"
    check(jb.read_tracks(path), "12345", np.loadtxt(path, skiprows=1).reshape(-1, 5, 3)[..., :2])
    path = public_data / "zebrafish/zebrafish_video_tracked.csv"
    check(jb.read_tracks(path), *from_long(pd.read_csv(path), "frame", "id", "pos_x", "pos_y"))


def test_deeplabcut(public_data):
    paths = [*public_data.glob("deeplabcut/test*"), *public_data.glob("mice/*DLC*")]
    assert len(paths) == 6
    for path in paths:
        many = "madlc" in path.name or "filtered" in path.name
        if path.suffix == ".h5":
            with pd.HDFStore(path, "r") as store:
                frame = store[store.keys()[0]]
        else:
            frame = pd.read_csv(path, header=list(range(3 + many)), index_col=0)
        animals = frame.columns.unique(1) if many else ["0"]
        points = frame.to_numpy().reshape(len(frame), len(animals), -1, 3)[..., :2]
        for place, part in enumerate(frame.columns.unique(-2)):
            own = points[:, :, place]
            check(jb.read_tracks(path, keypoint=part), animals, np.where(own == 0, np.nan, own))


def test_sleap(public_data):
    paths = sorted(public_data.glob("sleap/*.analysis.*"))
    assert len(paths) == 5
    for path in paths:
        if path.suffix == ".h5":
            with h5py.File(path) as file:
                animals = [name.decode() for name in file["track_names"]] or ["0"]
                node = file["node_names"][-1].decode()
                expected = animals, file["tracks"][:, :, -1].transpose(2, 0, 1)
        else:
            table = pd.read_csv(path, dtype={"track": str}).fillna({"track": "0"})
            node = table.filter(like=".x").columns[-1].removesuffix(".x")
            expected = from_long(table, "frame_idx", "track", f"{node}.x", f"{node}.y")
        check(jb.read_tracks(path, keypoint=node), *expected)


def test_idtrackerai(public_data):
    folder = public_data / "idtrackerai"
    with h5py.File(folder / "trajectories.h5") as file:
        check(jb.read_tracks(folder / "trajectories.h5"), range(1, 9), file["trajectories"][()])
    values = np.loadtxt(folder / "trajectories_csv/trajectories.csv", delimiter=",", skiprows=1)
    tracks = jb.read_tracks(folder / "trajectories_csv")
    check(tracks, range(1, 9), values[:, 1:].reshape(-1, 8, 2))
    assert_allclose(tracks.recordings[0].time, np.arange(508) / 28)
    path = folder / "trajectories_with_points.npy"
    points = np.load(path, allow_pickle=True).item()["trajectories"]
    check(tracks := jb.read_tracks(path), range(1, 16), points)
    assert tracks.recordings[0].time[32] == 1


def test_trex(public_data):
    files = [np.load(path) for path in sorted(public_data.glob("trex/locusts/*.npz"))]
    points = np.array([[file["X#wcentroid"], file["Y#wcentroid"]] for file in files], float)
    tracks = jb.read_tracks(public_data / "trex/locusts", fps=5)
    check(tracks, range(5), np.where(np.isinf(points), np.nan, points).transpose(2, 0, 1))
    assert tracks.recordings[0].time[5] == 1
    table = pd.read_csv(path := public_data / "trex/beetle.csv")
    points = table[["X#wcentroid (cm)", "Y#wcentroid (cm)"]].to_numpy()
    check(jb.read_tracks(path), "0", points[:, None])


def test_ethovision(public_data):
    path = public_data / "ethovision/Example_import_file.xlsx"
    tracks = jb.read_tracks(path)
    with path.open("rb") as file:
        sheet = openpyxl.load_workbook(file, read_only=True).active
        assert len(tracks.recordings[0].time) == sheet.max_row - 36
        rows = np.array(list(sheet.iter_rows(37, 236, max_col=4, values_only=True)))
    check(tracks.select(end=rows[-1, 0]), ["Subject 1"], rows[:, None, 2:])


def test_trackmate(public_data):
    (path,) = public_data.glob("trackmate/*.csv")
    table = (
        pd.read_csv(path, skiprows=[1, 2, 3]).dropna(subset="TRACK_ID").astype({"TRACK_ID": int})
    )
    check(jb.read_tracks(path), *from_long(table, "FRAME", "TRACK_ID", "POSITION_X", "POSITION_Y"))


def test_movement(public_data):
    (path,) = public_data.glob("movement/*.nc")
    dataset = xr.load_dataset(path, engine="h5netcdf")
    points = dataset["position"].mean("keypoints").transpose("time", "individuals", "space")
    for source in (path, dataset):
        check(jb.read_tracks(source), ["adult", "juvenile"], points.to_numpy())


def test_multistate_tables(public_data):
    for name, patient, time in (("bos", "ptnum", "time"), ("cav", "PTNUM", "years")):
        table = pd.read_csv(path := public_data / f"multistate/{name}.csv")
        found = jb.read_tracks(path, columns={"recording": patient, "time": time}).to_dataframe()
        assert found["recording"].tolist() == table[patient].astype(str).tolist()
        assert found["state"].tolist() == table["state"].astype(str).tolist()
        assert_allclose(found["time"], table[time])
    table = pd.read_csv(path := public_data / "multistate/bosms3.csv").drop_duplicates(
        ["id", "from"]
    )
    labels = jb.read_labels(path, columns={"recording": "id", "state": "from"})
    assert labels.bouts()["duration"].sum() == pytest.approx(table["years"].sum())


def covered(starts, ends):
    """The length of the union of some intervals."""
    order = np.argsort(starts.to_numpy())
    starts, ends = starts.to_numpy()[order], ends.to_numpy()[order]
    reached = np.r_[-np.inf, np.maximum.accumulate(ends)[:-1]]
    return np.clip(ends - np.maximum(starts, reached), 0, None).sum()


def check_bouts(labels, table, keys):
    """Each animal is labelled for as long as its rows say."""
    expected = {key: covered(own["start"], own["end"]) for key, own in table.groupby(keys)}
    found = labels.bouts().query("state != 'other'").groupby(keys)["duration"].sum().to_dict()
    assert found == pytest.approx(expected, abs=0.002)


def test_boris(public_data):
    paths = [*public_data.glob("boris/*tabular*"), *public_data.glob("mice/*reencode*")]
    assert len(paths) == 4
    for path in paths:
        skip = [line[:5].strip(",\t") for line in path.read_text(encoding="utf-8").splitlines()]
        skip = len(skip) - 1 - skip[::-1].index("Time")
        rows = pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",", skiprows=skip)
        starts, stops = rows.query("Status == 'START'"), rows.query("Status == 'STOP'")
        table = starts.assign(
            animal=starts["Subject"], start=starts["Time"], end=stops["Time"].array
        )
        check_bouts(jb.read_labels(path), table, "animal")
    (path,) = public_data.glob("boris/*aggregated*")
    names = {"Subject": "animal", "Start (s)": "start", "Stop (s)": "end"}
    table = pd.read_csv(path, sep="\t").rename(columns=names).replace("No focal subject", "subject")
    check_bouts(jb.read_labels(path), table, "animal")


def test_bout_tables(public_data):
    path = public_data / "bout_tables/AllEPMLables.csv"
    names = {"file": "recording", "from": "start", "to": "end"}
    check_bouts(jb.read_labels(path), pd.read_csv(path, sep=";").rename(columns=names), "recording")
    paths = sorted(public_data.glob("ant_grooming/*.csv"))
    columns = {"recording": 0, "start": 2, "duration": 3, "animal": 4, "state": 7}
    table = pd.concat(pd.read_csv(path, header=None) for path in paths)
    table = table.rename(columns={number: name for name, number in columns.items()})
    table = table.assign(start=table["start"] / 15, end=(table["start"] + table["duration"]) / 15)
    check_bouts(jb.read_labels(paths, fps=15, columns=columns), table, ["recording", "animal"])


def test_the_mice_go_from_two_files_to_a_fit(public_data):
    (poses,), (boris,) = (public_data.glob(f"mice/*122642{end}*") for end in ("DLC", "_reencode"))
    tracks = jb.kinematics(jb.read_tracks(poses, fps=30))
    tracks = jb.attach_labels(tracks, jb.read_labels(boris))
    fit = jb.fit(jb.Model(jb.Linear(jb.covariates.neighbor_distance())), tracks)
    assert fit.converged
    assert tracks.events()["time"].tolist()[:3] == [29.85, 34.725, 41.95]
    slopes = fit.coefficients().query("term != 'intercept'").set_index("source")["estimate"]
    assert slopes["other"] < 0
    constant = jb.fit(jb.Model(jb.Intercept()), tracks, penalty=None).coefficients()
    assert np.exp(constant.set_index("source")["estimate"]["interact"]) == pytest.approx(
        10 / 22.096
    )
