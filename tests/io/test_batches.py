"""Folders, wildcards, and files in which nothing happens."""

import pandas as pd
import pytest
from reading import cast
from rivals import COUNTER, WHEN, route

import jaxbehav as jb
from jaxbehav._io.describe import summed_up
from jaxbehav._notes import about_file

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
    notes = [
        about_file(f"m{i}.csv", text)
        for i in range(5)
        for text in ("no rate.", f"{i} of 9 are lost.")
    ]
    assert summed_up([*notes, about_file("m1.csv", "'rest' is odd.")]) == [
        "5 files ('m0.csv', 'm1.csv', 'm2.csv' and 2 more): no rate.",
        "m0.csv: 0 of 9 are lost. (4 more notes are like this one, from 'm1.csv', 'm2.csv', "
        "'m3.csv' and 1 more.)",
        "m1.csv: 'rest' is odd.",
    ]


ANIMALTA = "Frame;Time;X_Arena0_Ind0;Y_Arena0_Ind0\n0;0.0;{};1\n"
TOXTRAC = "Time (sec)\tArena\tTrack\tPos. X (mm)\tPos. Y (mm)\tLabel\n0\t1\t1\t{}\t1\t1\n"
SIMBA = ",Nose_x,Nose_y,Nose_p\n0,{},1,1\n"
FROZEN = "Time (sec)\tArena\tTrack\tAvg. Pos. X (mm)\tAvg. Pos. Y (mm)\n0\t1\t1\t9\t9\n"
PROJECTS = {
    "AnimalTA": {
        "corrected_coordinates/a_Corrected.csv": ANIMALTA.format(1),
        "coordinates/a_Coordinates.csv": ANIMALTA.format(9),
        "coordinates/b_Coordinates.csv": ANIMALTA.format(2),
        "TMP_portion/b_TMP_portion_Coordinates.csv": ANIMALTA.format(9),
        "Results/Detailed_data/b/Arena_0Ind0.csv": "Time;X;Y;Moving\n0;9;1;0\n",
    },
    "ToxTrac": {
        "Tracking_RealSpace_1.txt": TOXTRAC.format(1),
        "Tracking_RealSpace_2.txt": TOXTRAC.format(2),
        "Tracking_RealSpace.txt": TOXTRAC.format(9),
        "Tracking_0.txt": "0\t0\t1\t9\t9\t1\n",
        "FrozenEvents_1.txt": FROZEN,
    },
    "SimBA": {
        "csv/outlier_corrected_movement_location/a.csv": SIMBA.format(2),
        "csv/input_csv/a.csv": DEEPLABCUT.format(9),
        "csv/input_csv/b.csv": DEEPLABCUT.format(1),
    },
}


@pytest.mark.parametrize("pattern", ["", "**/*.*"])
@pytest.mark.parametrize("program", PROJECTS)
def test_a_project_gives_the_best_form_of_each_recording(write, tmp_path, program, pattern):
    for name, text in PROJECTS[program].items():
        write(text, name)
    with pytest.warns(jb.JaxbehavWarning, match="not its copies"):
        tracks = jb.read_tracks(tmp_path / pattern)
    assert sorted(tracks.to_dataframe()["x"]) == [1, 2]


def test_labels_win_over_the_predictions_for_their_video(write, tmp_path):
    files = [
        write(",background,dig\n0,1,0\n1,0,1\n", f"{name}.csv")
        for name in ("a/a_labels", "a/a_predictions", "b/b_predictions")
    ]
    assert names(jb.read_labels(tmp_path)) == ["a_labels", "b_predictions"]
    assert len(jb.read_labels(files).recordings) == 3


def test_names_alone_make_no_file_a_copy(write, tmp_path):
    write("behavior,start,end\ndig,1,2\n", "a_labels.csv")
    write(TRACK, "a_predictions.csv")
    assert names(jb.read_tracks(tmp_path)) == ["a_predictions"]


def test_tables_of_sites_and_of_facts_in_a_folder_are_skipped(write):
    table = pd.DataFrame({"time": WHEN, **route(), "behaviour": COUNTER // 9 % 2})
    folder = write(table.to_csv(index=False), "study/fixes.csv").parent
    write("site,lat,lon\nnest,44,-120\nlake,44.2,-120.1\n", "study/sites.csv")
    write("animal,type,born\na,wild,2020-01-05\nb,tame,2021-03-09\n", "study/facts.csv")
    for reader in (jb.read_tracks, jb.read_labels):
        assert list(cast(reader(folder))) == ["fixes"]
