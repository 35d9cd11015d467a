"""A damaged binary file gives tracks or our own error, soon and in little memory."""

import contextlib
import io
import json
import random
import re
import time
import tracemalloc
import zipfile

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import jaxbehav as jb
from jaxbehav._io import limits

POSE = np.random.default_rng(0).uniform(1, 99, (4, 2, 3, 2))
TABLE = pd.DataFrame({"time": [0, 0.5, 1], "animal": "a", "x": 1.5, "y": 2, "state": list("uvu")})
EXTREMES = (-1, 0, 3, 2**31 - 1, 2**32, 2**62, 1e300, np.nan)


def hdf5(path, **members):
    with h5py.File(path, "w") as file:
        for name, values in members.items():
            packed = "gzip" if getattr(values, "ndim", 0) > 2 else None
            file.create_dataset(name.replace("__", "/"), data=values, compression=packed)


def deeplabcut(path, layout):
    levels = [["net"], ["a", "b"], ["n", "h", "t"], ["x", "y"]]
    table = pd.DataFrame(POSE.reshape(4, -1), columns=pd.MultiIndex.from_product(levels))
    table.to_hdf(path, key="df_with_missing", format=layout)


def sleap(path):
    names = {"node_names": np.array(["n", "h", "t"], "S"), "track_names": ["track_0", "track_1"]}
    hdf5(path, tracks=POSE, tracking_scores=np.ones((4, 2)), **names)
    with h5py.File(path, "r+") as file:
        file["tracks"].attrs["dims"] = json.dumps(["frame", "track", "node", "xy"])


def records(fields, *rows):
    return np.array(list(rows), [(name, "i8") for name in fields.split()])


def sleap_project(path):
    hdf5(
        path,
        frames=records("video frame_idx instance_id_start instance_id_end", (0, 7, 0, 2)),
        instances=records(
            "instance_type skeleton track point_id_start point_id_end",
            (0, 0, 0, 0, 1),
            (1, 0, 1, 0, 1),
        ),
        points=records("x y visible", (1, 2, 1)),
        pred_points=records("x y visible score", (3, 4, 1, 1)),
        videos_json=np.array(['{"backend": {"filename": "v.mp4", "fps": 30}}'], "S"),
        tracks_json=np.array(['[0, "a"]', '[0, "b"]'], "S"),
    )
    graph = {"nodes": [{"id": 0}], "links": [], "graph": {"name": "fly"}}
    about = {"nodes": [{"name": "n"}], "skeletons": [graph]}
    with h5py.File(path, "r+") as file:
        file.create_group("metadata").attrs.update(format_id=1.2, json=np.bytes_(json.dumps(about)))


def nwb(path):
    series = {f"processing__b__pose__{n}__data": POSE[:, 0, i] for i, n in enumerate("nht")}
    hdf5(path, processing__b__pose__n__timestamps=np.arange(4) / 2, **series)
    with h5py.File(path, "r+") as file:
        file.attrs["nwb_version"], pose = "2.7.0", file["processing/b/pose"]
        pose["h/timestamps"] = h5py.SoftLink(pose["n/timestamps"].name)
        pose["t/starting_time"] = 0.0
        pose["t/starting_time"].attrs["rate"] = 2.0
        for name in "nht":
            pose[name].attrs["neurodata_type"] = "PoseEstimationSeries"


def idtrackerai(path):
    hdf5(path, trajectories=POSE[:, :, 0])
    with h5py.File(path, "r+") as file:
        file.attrs.update(frames_per_second=25, identities_labels=["a", "b"])


def moseq(path):
    hdf5(path, a__syllable=[1, 1, 2, 0], a__centroid=POSE[:, 0, 0], a__heading=np.zeros(4))


def netcdf(path, engine):
    xr.Dataset(
        {"position": (("time", "individuals", "keypoints", "space"), POSE)},
        {"time": np.arange(4) / 2, "individuals": ["a", "b"], "space": ["x", "y"]},
        {"fps": 2.0, "time_unit": "seconds"},
    ).to_netcdf(path, engine=engine)


def npz(path):
    fields = {"frame": np.arange(4), "time": np.arange(4) / 25, "missing": np.zeros(4)}
    fields |= {"X": POSE[:, 0, 0, 0], "Y": POSE[:, 0, 0, 1], "id": [0], "frame_rate": [25]}
    with path.open("wb") as file:
        np.savez_compressed(file, **fields)


def xlsx(path):
    with path.open("wb") as file:
        TABLE.to_excel(file, index=False, engine="openpyxl")


def changed_bytes(path, rng):
    data = bytearray(path.read_bytes())
    # Most of a small HDF5 file is padding.
    filled = np.flatnonzero(data).tolist()
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.choice(filled) + rng.choice([0, 0, 1, 3])
        piece = rng.choice([rng.randbytes(1), b"\0", b"\xff", b"\xff\xff\xff\x7f", bytes(8)])
        data[at : at + len(piece)] = piece
    path.write_bytes(data)


def cut_short(path, rng):
    data = path.read_bytes()
    path.write_bytes(data[: rng.randrange(len(data))])


def odd_array(values, rng):
    values = np.array(values, ndmin=1)
    if rng.random() < 0.4 and values.size and values.dtype.kind in "iufV":
        part = values[rng.choice(values.dtype.names)] if values.dtype.names else values
        with np.errstate(all="ignore"):
            part.flat[rng.randrange(part.size)] = np.array(rng.choice(EXTREMES)).astype(part.dtype)
        return values
    shapes = [values[:0], values[:1], values[1:], values.T, values.ravel(), values[..., None]]
    kinds = [np.zeros(values.shape, kind) for kind in ("S2", "?", "c8", "i1", "f2", "i4,f4")]
    return rng.choice(
        [*shapes, *kinds, np.concatenate([values] * 2), np.array(rng.choice(EXTREMES))]
    )


def portable_attributes(item):
    """Without lists of references, or PyTables' bit fields, which h5py cannot always read."""
    return {
        key: item.attrs[key]
        for key in item.attrs
        if "_LIST" not in key and item.attrs.get_id(key).get_type().get_class() != h5py.h5t.BITFIELD
    }


def changed_hdf5(path, rng):
    with h5py.File(path, "r+") as file:
        file.visit((names := []).append)
        name, choice = rng.choice(names), rng.random()
        item = rng.choice([file, file[name], file[name]])
        if choice < 0.3 and item.attrs:
            odd = [*EXTREMES, "", "[1]", "{}", b"(l.", np.zeros((2, 2))]
            item.attrs[rng.choice(list(item.attrs))] = rng.choice(odd)
            return
        values = file[name][()] if isinstance(file[name], h5py.Dataset) else [0]
        about = portable_attributes(file[name])
        del file[name]
        if choice < 0.8:
            file[name] = odd_array(values, rng)
            file[name].attrs.update(about)
        elif choice < 0.87:
            shape = (rng.choice([10**9, 10**15]), *np.shape(values)[1:])
            file.create_dataset(name, shape, np.asarray(values).dtype, chunks=True)
        elif choice < 0.94:
            file.create_group(name)


def changed_member(change):
    def damage(path, rng):
        with zipfile.ZipFile(path) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = rng.choice([*members, *[name for name in members if "sheet1" in name] * 8])
        members[name] = change(members[name], rng)
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                if data:
                    archive.writestr(name, data)

    return damage


def odd_markup(data, rng):
    found = rng.choice(list(re.finditer(rb'(?<==")[^"]*|(?<=>)[^<]+|</?\w+>|$', data)))
    odd = [*EXTREMES, "", "A0", "XFD1048576", "A99999999999", "A1:ZZZ9999999", "s", "d", "&e;", "<"]
    rest = data[found.end() :] if rng.random() < 0.9 else b""
    return data[: found.start()] + str(rng.choice(odd)).encode() + rest


def odd_npy(data, rng):
    if rng.random() < 0.2:
        return rng.choice(
            [b"", data[:-5], re.sub(rb"\(\d,\), } {12}", b"(9999999999999,), }", data)]
        )
    np.save(stream := io.BytesIO(), odd_array(np.load(io.BytesIO(data)), rng))
    return stream.getvalue()


def changed_parquet(path, rng):
    table = pq.read_table(path)
    odd = [[None] * 3, [[1], [], None], [{"a": 1}] * 3, [b"\xff"] * 3, [rng.choice(EXTREMES)] * 3]
    odd += [pa.array([0, 1, 2**62], kind) for kind in (pa.timestamp("ms"), pa.duration("s"))]
    column, name = rng.randrange(5), rng.choice(table.column_names)
    name = name if rng.random() < 0.2 else table.column_names[column]
    pq.write_table(table.set_column(column, name, [rng.choice(odd)]), path)


def changed_netcdf3(path, rng):
    """Its header is a run of 4-byte counts, types and offsets."""
    data, at = bytearray(path.read_bytes()), 4 * rng.randrange(1, 110)
    data[at : at + 4] = rng.choice([0, 1, 2, 5, 6, 10**6, 2**28, 2**31 - 1, 2**32 - 1]).to_bytes(4)
    path.write_bytes(data)


FILES = {
    "deeplabcut fixed": (lambda path: deeplabcut(path, "fixed"), changed_hdf5),
    "deeplabcut table": (lambda path: deeplabcut(path, "table"), changed_hdf5),
    "sleap": (sleap, changed_hdf5),
    "sleap project": (sleap_project, changed_hdf5),
    "nwb": (nwb, changed_hdf5),
    "idtrackerai": (idtrackerai, changed_hdf5),
    "moseq": (moseq, changed_hdf5),
    "netcdf4": (lambda path: netcdf(path, "h5netcdf"), changed_hdf5),
    "netcdf3": (lambda path: netcdf(path, "scipy"), changed_netcdf3),
    "npz": (npz, changed_member(odd_npy)),
    "xlsx": (xlsx, changed_member(odd_markup)),
    "parquet": (TABLE.to_parquet, changed_parquet),
}


def damage(path, kind, seed):
    structural = FILES[kind][1]
    harms = (changed_bytes, structural, changed_bytes, structural, cut_short)
    harms[seed % len(harms)](path, random.Random(seed))


def check_reading(path):
    """Whether the file was read. Anything but that or a refusal fails."""
    start, tracks = time.process_time(), None
    tracemalloc.start()
    try:
        with contextlib.suppress(jb.InputError):
            tracks = jb.read_tracks(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < limits.SMALL_ARRAYS
    assert time.process_time() - start < 10
    for recording in tracks.recordings if tracks else ():
        assert np.isfinite(recording.time).all() and (np.diff(recording.time) > 0).all()
    return tracks is not None


@pytest.mark.parametrize("kind", FILES)
def test_damage_gives_tracks_or_our_error(tmp_path, kind):
    FILES[kind][0](path := tmp_path / "a")
    whole, read = path.read_bytes(), []
    assert jb.read_tracks(path).recordings
    for seed in range(30):
        path.write_bytes(whole)
        damage(path, kind, seed)
        read.append(check_reading(path))
    assert not all(read)


def test_hdf5_heap_that_would_be_walked_for_ever(tmp_path):
    idtrackerai(path := tmp_path / "a")
    data = bytearray(path.read_bytes())
    first = data.index(b"GCOL") + 16
    data[first : first + 16] = bytes(16)
    path.write_bytes(data)
    with pytest.raises(jb.InputError, match="'identities_labels' is damaged"):
        jb.read_tracks(path)


def test_hdf5_text_that_claims_to_be_gigabytes_long(tmp_path):
    idtrackerai(path := tmp_path / "a")
    data = path.read_bytes()
    heap = data.index(b"GCOL").to_bytes(8, "little")
    path.write_bytes(data.replace(b"\1\0\0\0" + heap, b"\1\0\0\x40" + heap))
    with pytest.raises(jb.InputError, match="'identities_labels' is damaged"):
        jb.read_tracks(path)


def test_hdf5_text_of_a_kind_that_would_crash_the_process(tmp_path):
    idtrackerai(path := tmp_path / "a")
    path.write_bytes(path.read_bytes().replace(b"\x19\x01\x01\x00", b"\x19\x0f\x01\x00"))
    with pytest.raises(jb.InputError, match="'identities_labels' is damaged"):
        jb.read_tracks(path)


def test_hdf5_record_whose_float_would_overwrite_memory(tmp_path):
    sleap_project(path := tmp_path / "a")
    with h5py.File(path, "r+") as file:
        del file["pred_points"]
        file["pred_points"] = np.ones(
            1, [("x", "f8"), ("y", "f8"), ("score", "f4"), ("visible", "i8")]
        )
    # The last byte is the bias of a single-precision exponent.
    path.write_bytes(path.read_bytes().replace(b"\x17\x08\x00\x17\x7f", b"\x17\x08\x00\x17\xff"))
    with pytest.raises(jb.InputError, match="'pred_points' is damaged"):
        jb.read_tracks(path)
