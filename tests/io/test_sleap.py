"""SLEAP's projects and exports: videos, proofreading and untracked instances."""

import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
import sleap_io as sio
from numpy.testing import assert_allclose, assert_array_equal
from reading import NAN, cast, read_quietly, times, warns, x_of

import jaxbehav as jb

SLEAP = "track,frame_idx,instance.score,n.x,n.y,n.score"


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ((r"C:\v\one.mp4", "/v/two.avi"), ["one", "two"]),
        (("a/v.mp4", "b/v.mp4"), ["a/v.mp4", "b/v.mp4"]),
        ((0, 1), ["data/0", "data/1"]),
    ],
)
def test_sleap_csv_has_a_recording_for_each_video(write, paths, names):
    rows = [f"m,{t},1,{10 * v + t},0,1,{path}" for v, path in enumerate(paths) for t in (0, 1)]
    header = SLEAP + (",video_idx" if paths[0] == 0 else ",video_path")
    tracks = jb.read_tracks(write("\n".join([header, *rows])))
    assert list(cast(tracks)) == names
    assert_array_equal(x_of(tracks, 1), [[10, 11]])
    assert list(cast(jb.read_tracks(write("\n".join([header, *rows[:2]]))))) == ["data"]


def test_sleap_csv_that_hides_its_videos(write):
    text = SLEAP + "\na,0,1,1,1,1\na,1,1,1,1,1\nb,0,1,1,1,1\nb,1,1,1,1,1"
    with warns("Line 4.*no column names the video"):
        jb.read_tracks(write(text))
    with pytest.raises(jb.InputError, match="'a' has several instances in frame 0.*videos"):
        jb.read_tracks(write(text.replace("b,", "a,")))


@pytest.mark.parametrize("track", ["m", ""])
@pytest.mark.parametrize("step", [1, -1])
def test_sleap_csv_prefers_the_persons_instance(write, track, step):
    rows = [f"{track},0,0.9,1,0,0.9", *[f"{track},1,,22,0,", f"{track},1,0.9,2,0,0.9"][::step]]
    assert_array_equal(x_of(jb.read_tracks(write("\n".join([SLEAP, *rows])))), [[1, 22]])


def test_sleap_csv_of_several_untracked_animals_is_refused(write):
    with pytest.raises(jb.InputError, match="Run tracking"):
        jb.read_tracks(write(SLEAP + "\n,0,,5,0,\n,0,1,1,0,1\n,0,1,90,0,1"))


def analysis_h5(path, x, names, score=NAN, **attributes):
    """`x` is frames × slots. The second node is 4 to the right of the first."""
    x = np.array(x, float)[..., None] + [0, 4]
    with h5py.File(path, "w") as file:
        file["tracks"] = np.stack([x, 0 * x], axis=-1).transpose(1, 3, 2, 0)
        file["node_names"], file["track_names"] = [b"a", b"b"], np.array(names, "S")
        file["tracking_scores"] = np.full(x.shape[1::-1], score)
        file.attrs.update(attributes)
    return path


def test_sleap_h5_without_tracks_is_told_from_one_with_them(tmp_path):
    path, slots = tmp_path / "a.h5", ["track_0", "track_1"]
    steady, swapping = [[0, 50], [1, 51], [2, 52]], [[0, 50], [51, 1], [2, 52]]
    for x, names, about in (
        (steady, slots, {"sleap_io_version": "1"}),
        (swapping, slots, {}),
        ([[0], [51], [2]], [], {}),
    ):
        with warns("untracked"):
            jb.read_tracks(analysis_h5(path, x, names, **about))
    for x, names, score in (
        (swapping, slots, 0.8),
        (swapping, ["male", "female"], NAN),
        ([[0, 50], [NAN, 51], [2, 52]], slots, NAN),
        ([[0], [1], [2]], [], NAN),
    ):
        read_quietly(analysis_h5(path, x, names, score, sleap_io_version="1"), fps=1)


def project(path, instances, videos=("v.mp4",), tracks="ab", version=1.2, **backend):
    """An instance is (video, frame, track, x, score), and a person's has the score None.

    Its tail is at x, and its nose at x + 4 and hidden if x is 7.
    """
    point = [("x", "f8"), ("y", "f8"), ("visible", "?")]
    stored, rows, frames = ([], []), [], {}
    for video, frame, track, x, score in sorted(instances, key=lambda i: i[:2]):
        kind = int(score is not None)
        start = len(stored[kind])
        stored[kind].extend(p + (score,) * kind for p in ((x, 1, True), (x + 4, 1, x != 7)))
        frames.setdefault((video, frame), []).append(len(rows))
        rows.append((kind, 0, track, start, start + 2))
    graph = {"nodes": [{"id": 1}, {"id": 0}], "links": [], "graph": {"name": "mouse"}}
    about = {"nodes": [{"name": "nose"}, {"name": "tail"}]}
    about["skeletons"] = [{"nx_graph": graph} if version > 1.1 else graph]
    with h5py.File(path, "w") as file:
        file.create_group("metadata").attrs.update(
            format_id=version, json=np.bytes_(json.dumps(about))
        )
        file["videos_json"] = np.array(
            [json.dumps({"backend": {"filename": name, **backend}}) for name in videos], "S"
        )
        file["tracks_json"] = np.array([json.dumps([0, name]) for name in tracks], "S")
        file["points"] = np.array(stored[0], point)
        file["pred_points"] = np.array(stored[1], [*point, ("score", "f8")])
        fields = ("instance_type", "skeleton", "track", "point_id_start", "point_id_end")
        file["instances"] = np.array(rows, [(name, "i8") for name in fields])
        fields = ("video", "frame_idx", "instance_id_start", "instance_id_end")
        file["frames"] = np.array(
            [(*where, own[0], own[-1] + 1) for where, own in frames.items()][::-1],
            [(name, "u8") for name in fields],
        )
    return path


def test_sleap_project(tmp_path):
    first = [(0, 0, 0, 1, 0.9), (0, 0, 1, 50, 0.2), (0, 2, 0, 20, None), (0, 2, 0, 2, 0.9)]
    others = [(0, 2, 1, 7, None), (0, 2, -1, 99, 0.9), (2, 4, -1, 30, 0.9)]
    path = project(tmp_path / "p.slp", first + others, ("one.mp4", "no.mp4", "two.mp4"), fps=2)
    with warns("1 instances have no track"), warns("'no.mp4' have no instances"):
        tracks = jb.read_tracks(path)
    assert cast(tracks) == {"one": ("a", "b"), "two": ("0",)}
    assert_array_equal(x_of(tracks), [[3, 22], [52, NAN]])
    assert_array_equal(times(tracks), [0, 1])
    assert (tracks.time_unit, tracks.length_unit, tracks.y_up) == ("s", "px", False)
    noses = jb.read_tracks(path, format="sleap", keypoint="nose", min_confidence=0.5)
    assert_array_equal(x_of(noses), [[5, 24], [NAN, NAN]])


@pytest.mark.parametrize(("version", "by_hand"), [(1.0, 9.5), (1.1, 10), (2.4, 10)])
def test_sleap_project_formats(tmp_path, version, by_hand):
    path = project(tmp_path / "p.slp", [(0, 0, 0, 10, None), (0, 1, 0, 10, 1)], version=version)
    tracks = jb.read_tracks(path, keypoint="tail")
    assert cast(tracks) == {"p": ("a",)}
    assert_array_equal(x_of(tracks), [[by_hand, 10]])


def test_sleap_project_with_doubtful_identities(tmp_path):
    path, pair = tmp_path / "p.slp", [(0, 0, -1, 1, 1), (0, 0, -1, 50, 1)]
    with pytest.raises(jb.InputError, match="Run tracking"):
        jb.read_tracks(project(path, pair))
    with warns("'u' have several instances"):
        tracks = jb.read_tracks(project(path, [*pair, (1, 0, 0, 1, 1)], ("u", "v")))
    assert cast(tracks) == {"v": ("a",)}
    with warns("'a' has several instances in frame 0"):
        tracks = jb.read_tracks(project(path, [(0, t // 2, 0, t, 1) for t in range(3)]))
    assert_array_equal(x_of(tracks), [[4]])
    twins = project(path, [(0, 0, 0, 1, 1), (0, 0, 1, 50, 1)], tracks="aa")
    assert cast(jb.read_tracks(twins)) == {"p": ("a", "a (2)")}


def test_sleap_project_with_stored_frames_keeps_its_video_numbers(tmp_path):
    path = project(tmp_path / "p.slp", [(5, 3, 0, 1, 1)], ["."], dataset="video5/video")
    assert_array_equal(times(jb.read_tracks(path)), [3])


def test_sleap_projects_that_are_refused(tmp_path):
    path, one = tmp_path / "p.slp", [(0, 0, 0, 1, 1)]
    for instances, version, message in (
        (one, 3.0, "Export Analysis"),
        ([], 1.2, "without instances"),
        ([(0, 0, 2, 1, 1)], 1.2, "tracks do not fit"),
        ([(1, 0, 0, 1, 1)], 1.2, "videos do not fit"),
    ):
        with pytest.raises(jb.InputError, match=message):
            jb.read_tracks(project(path, instances, version=version))
    with h5py.File(project(path, one), "r+") as file:
        del file["pred_points"]
        file["pred_points"] = h5py.ExternalLink(project(tmp_path / "q.slp", one), "pred_points")
    with pytest.raises(jb.InputError, match="link"):
        jb.read_tracks(path)


BODY = sio.Skeleton(["tail", "nose"])


def video(name="v.mp4", fps=4.0):
    about = {"filename": name, "fps": fps, "shape": [12, 99, 99, 1]}
    return sio.Video(name, open_backend=False, backend_metadata=about)


def pose(x, track=None, identity=None):
    instance = sio.PredictedInstance.from_numpy(
        np.array([[x - 1, 3], [x + 1, 3]]), BODY, np.ones(2), 1.0, track
    )
    instance.identity = identity
    return instance


def saved(path, film, frames=(), kind="instances", **parts):
    """A project that sleap-io wrote, with a list of instances or centroids for each frame."""
    frames = [sio.LabeledFrame(film, t, **{kind: list(each)}) for t, each in enumerate(frames)]
    sio.save_slp(sio.Labels(frames, **{"videos": [film]} | parts), str(path), verbose=False)
    return path


def test_sleap_identities_join_tracks(tmp_path):
    a, b, c, d = map(sio.Track, "abcd")
    ida, jo = sio.Identity("Ida"), sio.Identity("Jo")
    frames = [
        [pose(1, a, ida), pose(70, b, jo), pose(30, d)],
        [pose(2, a), pose(71, b, jo), pose(31, d)],
        [pose(3, c, ida), pose(72, None, jo), pose(32, d)],
    ]
    tracks = read_quietly(saved(tmp_path / "p.slp", video(), frames, identities=[ida, jo]))
    assert cast(tracks) == {"p": ("Ida", "Jo", "d")}
    assert_array_equal(x_of(tracks), [[1, 2, 3], [70, 71, 72], [30, 31, 32]])


def test_sleap_identities_undo_a_swap_of_tracks(tmp_path):
    a, b, ida, jo = sio.Track("a"), sio.Track("b"), sio.Identity("Ida"), sio.Identity("Jo")
    frames = [
        [pose(1, a, ida), pose(70, b, jo)],
        [pose(2, a), pose(71, b, jo)],
        [pose(72, a, jo), pose(3, b, ida)],
    ]
    with warns("1 instances have no track"):
        tracks = jb.read_tracks(saved(tmp_path / "p.slp", video(), frames, identities=[ida, jo]))
    assert_array_equal(x_of(tracks), [[1, NAN, 3], [70, 71, 72]])


def test_sleap_centroids(tmp_path):
    a, b = sio.Track("a"), sio.Track("b")
    frames = [
        [sio.PredictedCentroid(x=x + t, y=2, track=who, score=s) for x, who, s in each]
        for t, each in enumerate([[(5, a, 0.9), (40, b, 0.1)]] * 3)
    ]
    frames[1].append(sio.UserCentroid(x=9, y=2, track=a))
    path = saved(tmp_path / "p.slp", video(), frames, "centroids", tracks=[a, b])
    tracks = read_quietly(path)
    assert (cast(tracks), tracks.variables) == ({"p": ("a", "b")}, ("x", "y"))
    assert_array_equal(x_of(tracks), [[5, 9, 7], [40, 41, 42]])
    assert_array_equal(times(tracks), [0, 0.25, 0.5])
    assert_array_equal(x_of(jb.read_tracks(path, min_confidence=0.5)), [[5, 9, 7], [NAN] * 3])


def test_sleap_centroids_in_space_with_identities(tmp_path):
    ida = sio.Identity("Ida")
    frames = [[sio.UserCentroid(x=t, y=2, z=7 + t, identity=ida)] for t in range(2)]
    tracks = read_quietly(saved(tmp_path / "p.slp", video(), frames, "centroids", identities=[ida]))
    assert cast(tracks) == {"p": ("Ida",)}
    assert_array_equal(tracks.recordings[0].variables["z"], [[7], [8]])


def test_sleap_project_without_sleap_io_says_what_to_install(tmp_path, monkeypatch):
    path = project(tmp_path / "p.slp", [(0, 0, 0, 1, 1)])
    monkeypatch.setitem(sys.modules, "sleap_io.io", None)
    with pytest.raises(jb.InputError, match="pip install sleap-io"):
        jb.read_tracks(path)


def test_sleap_project_opens_nothing_that_it_names(tmp_path):
    (film := tmp_path / "film.mp4").write_bytes(b"no film")
    path = project(tmp_path / "p.slp", [(0, 0, 0, 1, 1)], [str(film)], fps=2)
    program = (
        "import sys, jaxbehav as jb; seen = []\n"
        "sys.addaudithook(lambda event, about: seen.append(f'{event} {about!r:.999}'))\n"
        "jb.read_tracks(sys.argv[1])\n"
        "uses = [s for s in list(seen) if s.startswith(('open', 'subprocess', 'socket.conn'))]\n"
        "print(any('p.slp' in s for s in uses), any('film.mp4' in s for s in uses))\n"
        "print('jax' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    assert printed.split() == ["True", "False", "False"]


@pytest.mark.parametrize("harm", ["link", "storage", "size", "heap"])
def test_what_sleap_io_reads_is_checked_first(tmp_path, harm):
    ida = sio.Identity("Ida")
    path = saved(tmp_path / "p.slp", video(), [[pose(1, None, ida)]], identities=[ida])
    (other := tmp_path / "other").write_bytes(path.read_bytes())
    with h5py.File(path, "r+") as file:
        if harm != "heap":
            del file["identity/name"]
        if harm == "link":
            file["identity/name"] = h5py.ExternalLink(other, "identity/name")
        if harm == "storage":
            file.create_dataset("identity/name", (1,), "S3", external=[(other, 1, 3)])
        if harm == "size":
            file.create_dataset("identity/name", (10**7,), "S3", chunks=True)
    if harm == "heap":
        data = path.read_bytes()
        path.write_bytes(data.replace(b"\x19\x01\x01\x00", b"\x19\x0f\x01\x00"))
    message = {
        "link": "a link",
        "storage": "other files",
        "size": "expand",
        "heap": "is damaged, or is",
    }
    with pytest.raises(jb.InputError, match=message[harm]):
        jb.read_tracks(path)


def bouts_of(labels):
    bouts = labels.bouts().query("state != 'other'")
    return bouts[["animal", "state", "start", "end"]].to_numpy().tolist()


def test_sleap_events_are_labels_of_the_tracked_animals(tmp_path):
    film, a, b, ida = video(), sio.Track("a"), sio.Track("b"), sio.Identity("Ida")
    events = [
        sio.UserEvent("dig", film, 2, 4, subject=a),
        sio.PredictedEvent("dig", film, 1, 9, subject=ida),
        sio.PredictedEvent("sniff", film, 6, 6, subject=b, target=a),
        sio.UserEvent("light", film, 0, 11),
    ]
    frames = [[pose(t, a, ida), pose(50, b)] for t in range(12)]
    path = saved(tmp_path / "p.slp", film, frames, identities=[ida], events=events)
    with warns("'light'.* no subject"), warns("1 predicted events were dropped"):
        labels = jb.read_labels(path)
    expected = [["Ida", "dig", 0.5, 1.25], ["b", "sniff", 1.5, 1.75]]
    assert bouts_of(labels) == expected
    assert times(labels)[-1] == 3
    assert bouts_of(jb.attach_labels(jb.read_tracks(path), labels)) == expected


def test_sleap_events_without_poses(tmp_path):
    one, two = video("one.mp4", 2), video("two.mp4", 10)
    events = [sio.UserEvent("dig", one, 1, 2), sio.UserEvent("dig", two, 1, 2)]
    path = saved(tmp_path / "p.slp", one, videos=[one, two], events=events)
    labels = jb.read_labels(path)
    assert cast(labels) == {"one": ("subject",), "two": ("subject",)}
    assert_allclose([bout[2:] for bout in bouts_of(labels)], [[0.5, 1.5], [0.1, 0.3]])
    with pytest.raises(jb.InputError, match="read_labels"):
        jb.read_tracks(path)
