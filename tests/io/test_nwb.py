"""NWB files that pynwb, ndx-pose and sleap-io write."""

import datetime

import h5py
import numpy as np
import pynwb
import pytest
import sleap_io as sio
from ndx_pose import (
    MultiCameraPoseEstimation,
    PoseEstimation,
    PoseEstimationSeries,
    Skeleton,
    Skeletons,
)
from numpy.testing import assert_allclose, assert_array_equal
from reading import NAN, cast, read_quietly, times, warns, x_of

import jaxbehav as jb

STAMPS = np.array([2.0, 2.1, 2.25, 2.3])


def estimate(name, x, prefix="", about=None, **series):
    """The tail is 1 before x, and the nose 1 after it. It links to the tail's stamps."""
    members = []
    for part, shift in (("tail", -1), ("nose", 1)):
        clock = {} if "rate" in series else {"timestamps": members[0] if members else STAMPS}
        members.append(
            PoseEstimationSeries(
                name=prefix + part,
                data=np.c_[np.arange(4.0) + x + shift, np.full(4, 5)],
                confidence=np.array([1, 0.2, 1, 1]),
                reference_frame="The top left corner.",
                **clock | series,
            )
        )
    return PoseEstimation(name=name, pose_estimation_series=members, **about or {})


def saved(path, *containers, subject=None):
    start = datetime.datetime(2022, 2, 3, tzinfo=datetime.UTC)
    file = pynwb.NWBFile("A test.", "1", start)
    if subject:
        file.subject = pynwb.file.Subject(subject_id=subject)
    file.create_processing_module("behavior", "Poses.").add(list(containers))
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def test_one_animal(tmp_path):
    path = saved(tmp_path / "day.nwb", estimate("PoseEstimation", 10), subject="R7")
    tracks = read_quietly(path)
    assert cast(tracks) == {"day": ("R7",)}
    assert_array_equal(x_of(tracks), [[10, 11, 12, 13]])
    assert_array_equal(times(tracks), STAMPS)
    assert (tracks.time_unit, tracks.length_unit, tracks.y_up) == ("s", "px", False)
    noses = jb.read_tracks(path, format="nwb", keypoint="nose", min_confidence=0.5)
    assert_array_equal(x_of(noses), [[11, NAN, 13, 14]])
    with warns("fps= was not used"):
        assert_array_equal(times(jb.read_tracks(path, fps=5)), STAMPS)


def test_two_animals_with_a_rate_and_a_scale(tmp_path):
    series = {"rate": 20.0, "starting_time": 1.0, "unit": "cm", "conversion": 0.5, "offset": 3.0}
    pair = estimate("doe", 10, **series), estimate("buck", 50, **series)
    tracks = read_quietly(path := saved(tmp_path / "a.nwb", *pair))
    assert cast(tracks) == {"a": ("buck", "doe")}
    assert_array_equal(x_of(tracks), [[28, 28.5, 29, 29.5], [8, 8.5, 9, 9.5]])
    assert_allclose(times(tracks), [1, 1.05, 1.1, 1.15])
    assert (tracks.length_unit, tracks.y_up) == ("cm", None)
    assert_allclose(times(jb.read_tracks(path, fps=10)), [2, 2.1, 2.2, 2.3])


def test_keypoints_that_begin_with_their_animal(tmp_path):
    bodies = [Skeleton(name=f"Skeleton_{n}", nodes=["tail", "nose"]) for n in ("Ida", "Jo")]
    one = estimate("First", 10, "ida_", {"skeleton": bodies[0]})
    two = estimate("Second", 50, "jo_", {"skeleton": bodies[1]})
    path = saved(tmp_path / "a.nwb", Skeletons(skeletons=bodies), one, two)
    tracks = read_quietly(path, keypoint="nose")
    assert cast(tracks) == {"a": ("ida", "jo")}
    assert_array_equal(x_of(tracks)[:, 0], [11, 51])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("by", ["name", "video", "clock"])
def test_views_are_not_neighbours(tmp_path, by):
    names = ("LeftCamera", "RightCamera") if by == "name" else ("a", "b")
    views = [
        estimate(
            name,
            40 * n,
            about={"original_videos": [f"{n}.mp4"]} if by == "video" else None,
            rate=10.0,
            starting_time=0.04 * n if by == "clock" else 0.0,
        )
        for n, name in enumerate(names)
    ]
    with warns("views of one scene"):
        tracks = jb.read_tracks(saved(tmp_path / "s.nwb", *views))
    assert cast(tracks) == {f"s/behavior/{name}": (name,) for name in names}


def test_a_pose_in_space_wins_over_its_views(tmp_path):
    head = PoseEstimationSeries(
        name="head",
        data=np.arange(12.0).reshape(4, 3),
        unit="meters",
        reference_frame="The cage.",
        timestamps=STAMPS,
    )
    views = [estimate("left", 10), estimate("right", 50)]
    whole = MultiCameraPoseEstimation(
        name="rat", pose_estimation_series=[head], pose_estimations=views
    )
    tracks = read_quietly(saved(tmp_path / "a.nwb", whole))
    assert (cast(tracks), tracks.length_unit) == ({"a": ("rat",)}, "m")
    assert_array_equal(tracks.recordings[0].variables["z"][:, 0], [2, 5, 8, 11])


def test_two_estimates_of_one_animal(tmp_path):
    path = saved(tmp_path / "a.nwb", estimate("raw", 10), estimate("smooth", 10.1))
    with pytest.raises(jb.InputError, match="points='animals'.*select"):
        jb.read_tracks(path)
    tracks = jb.read_tracks(path, points="animals").select(animals="raw")
    assert_array_equal(x_of(tracks), [[10, 11, 12, 13]])


def test_sleaps_export_counts_frames_and_leaves_out_lost_points(tmp_path):
    body, film = sio.Skeleton(["tail", "nose"], name="fly"), sio.Video("v.mp4", open_backend=False)
    tracks = {10: sio.Track("a"), 50: sio.Track("b"), 90: None}
    frames = []
    for t in range(5):
        points = {x: np.array([[x + t - 1, 3], [x + t + 1, 3]], float) for x in tracks}
        points[10][1] = NAN if t == 1 else points[10][1]
        poses = [
            sio.PredictedInstance.from_numpy(points[x], body, np.ones(2), 1.0, track)
            for x, track in tracks.items()
            if (x, t) != (50, 3)
        ]
        frames.append(sio.LabeledFrame(film, t, poses))
    sio.save_nwb(sio.Labels(frames), path := tmp_path / "a.nwb", nwb_format="predictions")
    with warns("no frame rate"), warns("no track"):
        assert jb.read_tracks(path).time_unit == "frames"
    noses = jb.read_tracks(path, fps=10, keypoint="nose")
    assert cast(noses) == {"a": ("a", "b")}
    assert_array_equal(x_of(noses), [[11, NAN, 13, 14, 15], [51, 52, 53, NAN, 55]])
    assert_allclose(times(noses), np.arange(5) / 10)


def test_files_that_are_refused(tmp_path):
    with pytest.raises(jb.InputError, match="without a PoseEstimation"):
        jb.read_tracks(saved(tmp_path / "none.nwb"))
    other = saved(tmp_path / "other.nwb", estimate("a", 1))
    stamps = "/processing/behavior/a/nose/timestamps"
    for replacement, message in (
        (h5py.ExternalLink(other, stamps), "is a link"),
        (h5py.SoftLink("/outside" + stamps), "is a link"),
        (STAMPS[:3], "lacks a rising time"),
        (STAMPS + 0.04, "differ in their clocks"),
    ):
        with h5py.File(path := saved(tmp_path / "a.nwb", estimate("a", 1)), "r+") as file:
            del file[stamps]
            file[stamps], file["outside"] = replacement, h5py.ExternalLink(other, "/")
        with pytest.raises(jb.InputError, match=message):
            jb.read_tracks(path)
