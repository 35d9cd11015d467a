"""Folders, wildcards, and files in which nothing happens."""

import pytest

import jaxbehav as jb
from jaxbehav._io.describe import summed_up

TRACK = "time,x,y\n0,1,1\n0.5,2,2\n"
BORIS = "Time,Total length,Subject,Behavior,Status\n"
DEEPLABCUT = "scorer,n,n,n\nbodyparts,p,p,p\ncoords,x,y,likelihood\n0,{},1,1\n"


def names(tracks):
    return [recording.name for recording in tracks.recordings]


def test_a_file_of_point_events_counts_as_watched(write):
    files = [
        write(BORIS + "5,60,a,dig,START\n8,60,a,dig,STOP\n", "busy.csv"),
        write(BORIS + "9,40,b,call,POINT\n", "quiet.csv"),
    ]
    time = jb.read_labels(files).bouts().groupby("state", observed=True)["duration"].sum()
    assert time.to_dict() == {"dig": 3, "other": 97}


def test_a_file_without_rows_is_kept_if_its_length_is_given(write):
    header = "behavior,start,end\n"
    files = [write(header + "dig,1,2\n", "busy.csv"), write(header, "quiet.csv")]
    with pytest.warns(jb.JaxbehavWarning, match="quiet.csv: it was skipped.*give end="):
        assert names(jb.read_labels(files)) == ["busy"]
    last = jb.read_labels(files, end=30).bouts().iloc[-1]
    assert last[["recording", "state", "duration"]].tolist() == ["quiet", "other", 30]


def test_a_folder_is_read_and_what_is_left_out_is_named(write, tmp_path):
    for name in ("b.csv", "a.txt", "old/c.csv", "._a.txt", "~$b.csv", "video.mp4"):
        write(TRACK, name)
    write("animal,dose\n0,1\n", "facts.csv")
    write("", "empty.csv")
    write("time,state\n0,a\n1,b\n", "labels.csv")
    tracks = jb.read_tracks(tmp_path)
    assert names(tracks) == ["a", "b"]
    for left in ("facts.csv", "empty.csv", "'old'", "video.mp4", "labels"):
        assert left in " ".join(tracks.notes)


def test_a_bad_file_in_a_folder_is_an_error(write, tmp_path):
    write(TRACK, "a.csv")
    write(TRACK + "1,oops,3\n", "b.csv")
    with pytest.raises(jb.InputError, match="b.csv: Line 4"):
        jb.read_tracks(tmp_path)


def test_one_video_in_several_forms_counts_once(write, tmp_path):
    write(DEEPLABCUT.format(1), "vDLC_net.csv")
    write(DEEPLABCUT.format(2), "vDLC_net_filtered.csv")
    write("", "vDLC_net_filtered.h5")
    assert jb.read_tracks(tmp_path).to_dataframe()["x"].tolist() == [2]


def test_wildcards_and_folders_of_folders(write, tmp_path):
    for name in ("one/a.csv", "two/b.csv", "two/c [1].csv"):
        write(TRACK, name)
    assert names(jb.read_tracks(tmp_path)) == ["a", "b", "c [1]"]
    assert names(jb.read_tracks(str(tmp_path / "*" / "?.csv"))) == ["a", "b"]
    assert names(jb.read_tracks(tmp_path / "two" / "c [1].csv")) == ["c [1]"]
    with pytest.raises(jb.InputError, match="none matches"):
        jb.read_tracks(tmp_path / "*.h5")


def test_files_of_one_name_are_told_apart_by_their_folders(write, tmp_path):
    files = [write(TRACK, f"{folder}/tracking.txt") for folder in ("one", "two")]
    for source in (tmp_path, tmp_path / "*" / "*.txt"):
        assert names(jb.read_tracks(source)) == ["one/tracking", "two/tracking"]
    assert names(jb.read_tracks(files)) == ["tracking", "tracking (2)"]


def test_notes_that_repeat_are_summed_up():
    notes = [f"m{i}.csv: {text}" for i in range(5) for text in ("no rate.", f"{i} of 9 are lost.")]
    assert summed_up([*notes, "m1.csv: 'rest' is odd."]) == [
        "5 files ('m0.csv', 'm1.csv', 'm2.csv' and 2 more): no rate.",
        "m0.csv: 0 of 9 are lost. (4 more notes are like this one, from 'm1.csv', 'm2.csv', "
        "'m3.csv' and 1 more.)",
        "m1.csv: 'rest' is odd.",
    ]
