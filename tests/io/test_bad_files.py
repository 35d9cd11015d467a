"""No file runs code or exhausts the memory, and a damaged one gets our own error."""

import contextlib
import gzip
import io
import pickle
import random
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import jaxbehav as jb
from jaxbehav._io import limits, pickles


class MakesFile:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_pickles_run_nothing(tmp_path):
    trap = MakesFile(tmp_path / "ran")
    np.save(tmp_path / "a.npy", {"trajectories": np.zeros((2, 1, 2)), "other": trap})
    np.savez(tmp_path / "a.npz", X=np.array([trap]), Y=[1.0], frame=[0])
    (tmp_path / "a.pickle").write_bytes(pickle.dumps(trap))
    columns = pd.MultiIndex.from_product([["s"], ["nose"], ["x", "y"]])
    pd.DataFrame([[1.0, 2.0]], columns=columns).to_hdf(tmp_path / "a.h5", key="df", format="table")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["df/table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(trap, 0))
    for name in ("a.npy", "a.npz", "a.pickle", "a.h5"):
        with pytest.raises(jb.InputError, match="allow-list"):
            jb.read_tracks(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_hdf5_does_not_reach_into_other_files(tmp_path):
    (tmp_path / "private").write_bytes(bytes(32))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("trajectories", (2, 1, 2), "f8", external=str(tmp_path / "private"))
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["trajectories"] = h5py.ExternalLink("a.h5", "trajectories")
    for name, message in (("a.h5", "other files"), ("b.h5", "link")):
        with pytest.raises(jb.InputError, match=message):
            jb.read_tracks(tmp_path / name)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, megabytes in members.items():
            with archive.open(name, "w") as file:
                for _ in range(megabytes):
                    file.write(bytes(1_000_000))


def huge_h5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("trajectories", (10**9, 100, 2), "f8", compression="gzip")


def huge_mat(path):
    body = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(1000))
    path.write_bytes(b"MATLAB 5".ljust(126) + b"IM" + struct.pack("<II", 15, len(body)) + body)


def sparse_workbook(path):
    book = openpyxl.Workbook()
    for row in range(1, 500):
        book.active.cell(row, 16_384, 1)
    book.save(path)


def sparse_file(path):
    with path.open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)


OVERSIZED = {
    "npz": lambda path: zipped(path, {"X.npy": 260}),
    "xlsx": lambda path: zipped(path, {"xl/workbook.xml": 20}),
    "gzip": lambda path: path.write_bytes(gzip.compress(bytes(10**6)) * 5000),
    "h5": huge_h5,
    "mat": huge_mat,
    "workbook": sparse_workbook,
    "ragged": lambda path: path.write_text("t,x,y" + ",c" * 10_000 + "\n" + "1,2,3\n" * 100_000),
    "columns": lambda path: path.write_text("x," * 30_000 + "y\n1,2\n"),
    "file": sparse_file,
}


@pytest.mark.parametrize("kind", OVERSIZED)
def test_limits_hold_before_the_memory_is_taken(tmp_path, kind):
    OVERSIZED[kind](tmp_path / "big")
    with pytest.raises(jb.InputError, match="limit"):
        jb.read_tracks(tmp_path / "big")


def test_parquet_that_expands_enormously(tmp_path, monkeypatch):
    pd.DataFrame({"x": np.zeros(10**6), "y": 0.0}).to_parquet(tmp_path / "a")
    monkeypatch.setattr(limits, "MAX_BYTES", 10**7)
    with pytest.raises(jb.InputError, match="expand"):
        jb.read_tracks(tmp_path / "a")


def test_memory_grows_like_the_rows(write):
    def peak(rows):
        path = write("frame,id,x,y\n" + "".join(f"{i // 2},{i % 2},1.5,2\n" for i in range(rows)))
        tracemalloc.start()
        jb.read_tracks(path)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(50_000) < 12 * peak(5_000)


TRACKS = [
    "time,animal,x,y,state\n0,a,1.5,2,rest\n0,b,3,4,walk\n0.5,a,5,6,walk\n",
    "date;time;x1;y1;x2;y2\n01.02.2024;10:00:00;1,5;2;3;4\n01.02.2024;10:00:01;1.000,5;2;3;4\n",
    "t,keypoint,x,y\n2024-01-01 10:00:00,nose,1,2\n2024-01-01 10:00:00,tail,1,2\n",
    "scorer,s,s,s\nindividuals,a,a,a\nbodyparts,n,n,n\ncoords,x,y,likelihood\n0,1,2,1\n1,3,4,1\n",
    "track,frame_idx,n.x,n.y,n.score\na,0,1,2,1\nb,0,3,4,1\n",
    "X1\tY1\tProbId1\t\n1\t2\tNaN\n3\t4\t1\n",
    "frame,X#wcentroid (cm),Y#wcentroid (cm),missing,time\n0,1,2,0,0\n1,inf,inf,1,0.033\n",
    "Number of header lines:;4\nSubject name;a\nTrial time;X center;Y center\ns;cm;cm\n0;1;2\n",
    "TRACK_ID,POSITION_X,POSITION_Y,POSITION_T,FRAME\n,(um),(um),(sec),\n0,1,2,0,0\n0,1,2,0.1,1\n",
    "event-id,visible,timestamp,location-long,location-lat,individual-local-identifier\n"
    "1,true,2020-01-01 00:00:00,8,50,a\n2,true,2020-01-01 01:00:00,8.1,50,a\n"
    "3,false,2020-01-02 00:00:00,9,51,b\n",
    "date,time,id,lon,lat,x,y\n2020-01-01,10:00:00,a,8,50,1,2\n2020-01-01,11:00:00,a,8.1,50,3,1\n"
    "2020-01-02,10:00:09,b,9,51,4,4\n",
    "Time,Centre position X,Centre position Y,On\n"
    "0:00:00.0,1,2,0\n0:00:00.1,2,2,0\n0:00:00.1,,,1\n",
    "Frame;Time;X_Arena0_Ind0;Y_Arena0_Ind0;X_Arena1_Ind0;Y_Arena1_Ind0\n0;0;1;2;3;4\n1;0.03;2;2;3;5\n",
    "Time (sec),Arena,Track,Pos. X,Pos. Y,Label\n0,1,1,2,3,1\n0.1,1,1,2,4,0\n0,2,1,5,5,1\n",
    "n,who,label,x,y\n1,a,0,1,2\n2,a,1,2,2\n3,a,1,2,3\n4,a,0,3,3\n5,a,0,4,3\n",
    "t,p_x,p_y,q_x,q_y,state,w\n0,1,2,30,4,a,7\n1,2,2,30,9,a,9\n3,3,2,33,4,b,8\n",
]
LABELS = [
    "animal,behavior,start,end\na,eat,0.5,2\na,run,1,3\nb,eat,0,4\n",
    "state,start_frame,duration\neat,0,10\nrun,10,5\n",
    "Time,Total length,Subject,Behavior,Status\n1,9,a,eat,START\n2,9,a,eat,STOP\n3,9,a,go,POINT\n",
    "Subject,Behavior,Behavior type,Start (s),Stop (s)\na,eat,STATE,1,2\na,go,POINT,3,3\n",
    "frame,eat,run\n0,1,0\n1,1,1\n2,0,0\n",
    "time,subject,behavior,event\n1,a,eat,start\n2,a,go,point\n3,a,eat,stop\n4,b,eat,start\n",
    "time,event,day\n1,eat start,1\n2,eat stop,1\n4,eat start,2\n7,eat stop,2\n",
    ",background,eat\n0,1,0\n1,-1,-1\n2,0,1\n",
    "Video,Event,from,to,secs2\nv,eat,0,9,1\nv,eat,20,24,0.5\nv,run,30,31,0.2\n",
]
PIECES = [
    *',;\t\n\r" .:-/#x0',
    "",
    "NA",
    "1e999",
    "1e308",
    "9" * 30,
    "é",
    "\0",
    "True",
    "time",
    "1:2",
]


def mutated(text, rng):
    data = bytearray(text.encode() if isinstance(text, str) else text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice(PIECES).encode() if rng.random() < 0.8 else rng.randbytes(1)
        data[at : at + rng.choice([0, 1, 1, 2, 8, 1000 * (rng.random() < 0.2)])] = piece
    return bytes(data)


@pytest.mark.parametrize("text", TRACKS + LABELS, ids=range(len(TRACKS + LABELS)))
def test_damaged_text_gives_only_our_errors(write, text):
    read, rng = jb.read_tracks if text in TRACKS else jb.read_labels, random.Random(0)
    assert read(write(text)).recordings
    for _ in range(60):
        with contextlib.suppress(jb.InputError):
            read(write(mutated(text, rng)))


def test_damaged_binary_files_give_only_our_errors(write):
    content, rng = {"trajectories": np.ones((2, 1, 2)), "frames_per_second": 3}, random.Random(0)
    for save in (np.save, scipy.io.savemat):
        save(stream := io.BytesIO(), content)
        for _ in range(200):
            with contextlib.suppress(jb.InputError):
                jb.read_tracks(write(mutated(stream.getvalue(), rng)))
    for protocol in range(6):
        for _ in range(300):
            with contextlib.suppress(jb.InputError):
                data = mutated(pickle.dumps(content["trajectories"], protocol), rng)
                pickles.as_array(pickles.unpickle(data))
