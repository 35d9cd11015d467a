"""Programs that are known by their column names, and logs of events."""

import ast

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import NAN, cast, read_quietly, times, warns, x_of

import jaxbehav as jb
from jaxbehav._io.describe import describe


def columns(tracks, *names):
    return tracks.to_dataframe()[list(names)].to_numpy().tolist()


def bouts(labels):
    table = labels.bouts().query("state != 'other'")
    return table[["state", "start", "end"]].to_numpy().tolist()


def test_anymaze_has_one_animal_with_three_keypoints(write):
    header = ",".join(f"{p} position {a}" for p in ("Head", "Centre", "Tail") for a in "XY")
    path = write(f"Time,{header},In nest\n0:00:00.0,9,1,5,1,4,1,0\n0:00:00.5,11,1,7,1,6,1,1\n")
    tracks = jb.read_tracks(path)
    assert columns(tracks, "animal", "time", "x", "in nest") == [["0", 0, 5, 0], ["0", 0.5, 7, 1]]
    assert tracks.y_up is False
    assert columns(jb.read_tracks(path, keypoint="head"), "x") == [[9], [11]]


def test_anymaze_event_rows_join_their_frame(write):
    header = "Time,Centre position X,Centre position Y,Shock\n"
    tracks = jb.read_tracks(write(header + "0,1,5,0\n0.2,2,5,0\n0.2,,,1\n0.4,3,5,1\n"))
    assert columns(tracks, "time", "x", "shock") == [[0, 1, 0], [0.2, 2, 1], [0.4, 3, 1]]
    with pytest.raises(jb.InputError, match="duplicate"):
        jb.read_tracks(write(header + "0,1,5,0\n0.2,2,5,0\n0,8,8,0\n0.2,9,9,0\n"))


@pytest.mark.parametrize("name", ["{part}_{n}", "Animal_{n}_{part}", "{part}{n}"])
def test_simba_has_a_mouse_for_each_number(write, name):
    points = [name.format(part=part, n=n) for n in (1, 2) for part in ("Nose", "Lat_left")]
    header = "".join(f",{point}_{field}" for point in points for field in "xyp")
    rows = "0,3,0,1,1,0,1,73,9,1,71,9,1,0.2,0\n1,5,0,1,3,0,1,63,9,1,61,9,1,0.9,1\n"
    path = write(f"{header},Probability_Chase,Chase\n{rows}")
    assert_array_equal(jb.read_tracks(path).recordings[0].variables["x"], [[2, 72], [4, 62]])
    assert columns(jb.read_labels(path), "state") == [["other"], ["Chase"]]


def test_animalta_has_a_recording_for_each_arena_and_rounds_its_times(write):
    names = ("Arena0_Ind0", "Arena0_Ind1", "Arena1_Ind0")
    text = "Frame;Time" + "".join(f";X_{name};Y_{name}" for name in names) + "\n"
    text += "".join(f"{i};{i / 30:.2f};1;1;2;2;NA;NA\n".replace("NA", str(i), i) for i in range(40))
    first, second = jb.read_tracks(write(text)).recordings
    assert (first.animals, second.animals) == (names[:2], names[2:])
    assert_array_equal(first.time, np.arange(40) / 30)
    long = "Frame;Time;Arena;Ind;X;Y\n0;0;0;0;1;1\n0;0;0;1;2;2\n0;0;1;0;3;3\n"
    assert [r.animals for r in jb.read_tracks(write(long)).recordings] == [("0", "1"), ("0",)]


def test_toxtrac_labels_are_not_states(write):
    header = "Time (sec)\tArena\tTrack\tPos. X (mm)\tPos. Y (mm)\tLabel\n"
    tracks = jb.read_tracks(
        write(header + "0\t1\t1\t4\t5\t1\n0.1\t1\t1\t5\t5\t0\n0\t2\t1\t7\t5\t1\n")
    )
    assert tracks.states == () and tracks.length_unit == "mm"
    assert columns(tracks, "recording", "x") == [["data/1", 4], ["data/1", 5], ["data/2", 7]]


def test_fasttrack(write):
    text = "xHead yHead tHead xBody yBody tBody imageNumber id\n"
    text += "".join(f"0 0 0 {10 * a + i} 1 0 {i} {a}\n" for i in (4, 5, 7) for a in (0, 1))
    (recording,) = jb.read_tracks(write(text.replace(" ", "\t")), fps=2).recordings
    assert_array_equal(recording.time, [2, 2.5, 3.5])
    assert_array_equal(recording.variables["x"], [[4, 14], [5, 15], [7, 17]])


def test_moseq_keeps_its_own_heading_through_kinematics(write):
    text = "syllable,centroid x,centroid y,heading\n4,0,0,0.7\n4,1,0,0.8\n9,2,0,0.9\n"
    tracks = jb.kinematics(jb.kinematics(jb.read_tracks(write(text), fps=1)), causal=False)
    assert columns(tracks, "state", "heading", "original_heading") == [
        ["4", 0, 0.7],
        ["4", 0, 0.8],
        ["9", 0, 0.9],
    ]
    assert "own 'heading' were kept as 'original_heading'" in " ".join(tracks.notes)
    assert "original_speed" not in tracks.variables


BOUTS = [["dig", 1, 3], ["rear", 4, 4.5], ["dig", 7, 9]]
LOGS = {
    "EthoVision": ("Trial time,Subject,Behavior,Event", "{t},a,{state},state {kind}"),
    "Observer": (
        "Date_dmy,Time_Relative_sf,Observation,Subject,Behavior,Event_Type",
        "01-02-2024,{t},one,a,{state},State {kind}",
    ),
    "any column": ("time,behavior,Was", "{t},{state},{kind}"),
    "words under a state's name": ("time,what,event", "{t},{state},{kind}"),
    "on and off": ("seconds,action,switch", "{t},{state},{switch}"),
    "one cell": ("time,event", "{t},{state}_{kind}"),
    "word first": ("time,event", "{t},{kind} {state}"),
}


def log(header, row, found=BOUTS):
    rows = [
        row.format(t=t, state=state, kind=kind, switch=switch, number=number)
        for state, *ends in found
        for t, kind, switch, number in zip(
            ends, ("start", "stop"), ("ON", "OFF"), "10", strict=True
        )
    ]
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize("form", LOGS)
def test_a_stop_ends_its_bout(write, form):
    path = write(log(*LOGS[form]))
    labels = jb.read_labels(path)
    assert bouts(labels) == BOUTS and labels.exact_times
    assert "labels, in the format 'events'" in describe(path)


def test_a_log_is_not_read_as_frames(write):
    with pytest.raises(jb.InputError, match="as labels .by read_labels"):
        jb.read_tracks(write(log(*LOGS["any column"])))


def test_unknown_words_for_start_and_stop_must_be_named(write):
    path = write(log("time,behavior,flag", "{t},{state},{number}"))
    with pytest.raises(jb.InputError, match="columns={'event': 'flag'}"):
        jb.read_labels(path)
    assert bouts(jb.read_labels(path, columns={"event": "flag"})) == BOUTS


def test_a_light_that_goes_on_and_off_is_no_log(write):
    rows = "".join(f"{t},{'ab'[t // 5 % 2]},{('on', 'off')[t // 7 % 2]}\n" for t in range(30))
    assert jb.read_tracks(write("time,state,light\n" + rows)).variables == ("light",)


def test_scans_with_a_column_that_alternates_are_no_log(write):
    rows = "".join(f"{60 * i},{'aabb'[i % 4]},{('on', 'off')[i % 2]}\n" for i in range(8))
    assert not jb.read_labels(write("time,behavior,light\n" + rows)).exact_times


def test_a_log_of_levels_or_with_blanks_for_points(write):
    levels = write("time,behavior,status\n0,dig,0\n1,dig,1\n3,dig,0\n")
    assert bouts(jb.read_labels(levels, columns={"event": "status"})) == BOUTS[:1]
    blanks = write("time,behavior,edge\n3,dig,stop\n1,dig,start\n2,peck,\n2.2,peck,\n")
    assert bouts(jb.read_labels(blanks)) == BOUTS[:1]


@pytest.mark.parametrize(("form", "row"), [("any column", "5,call,point"), ("one cell", "5,call")])
def test_a_quiet_log_does_not_stop_a_batch(write, form, row):
    files = [write(log(*LOGS[form]), "a.csv"), write(f"{LOGS[form][0]}\n{row}\n", "b.csv")]
    last = jb.read_labels(files).bouts().iloc[-1]
    assert last[["recording", "state", "duration"]].tolist() == ["b", "other", 5]


def test_a_table_with_a_programs_names_keeps_its_recordings(write):
    path = write("time,trial,center_position_x,center_position_y\n0,a,1,1\n0,b,2,2\n")
    assert len(jb.read_tracks(path).recordings) == 2


def test_unpaired_events(write):
    text = "time,behavior,event\n1,a,start\n2,a,start\n2,a,stop\n3,b,start\n5,a,stop\n"
    with pytest.warns(jb.JaxbehavWarning, match="1 bout.* no STOP"):
        assert bouts(jb.read_labels(write(text), format="events", columns={"event": "event"})) == [
            ["a", 1, 3],
            ["b", 3, 5],
        ]
    with pytest.raises(jb.InputError, match="Line 2.*stops without having started"):
        jb.read_labels(write("time,behavior,event\n0.5,a,stop\n1,a,start\n2,a,stop\n"))


def test_observer_with_starts_and_durations_only(write):
    text = "Time_Relative_sf;Duration_sf;Observation;Behavior;Event_Type\n"
    text += "1,0;2,0;o;dig;State start\n3,5;0;o;call;State point\n4;0,5;o;rear;State start\n"
    assert bouts(jb.read_labels(write(text))) == BOUTS[:2]


def test_a_log_of_switches(write):
    path = write("time,state\n0,a\n2,b\n2.5,a\n70,b\n71,a\n75,b\n")
    with pytest.warns(jb.JaxbehavWarning, match="format='events'"):
        jb.read_labels(path)
    assert bouts(jb.read_labels(path, format="events"))[2] == ["a", 2.5, 70]


def test_ethovision_scoring_beside_its_track(tmp_path):
    book, about = openpyxl.Workbook(), [["Number of header lines:", 4], ["Arena name", "Arena 1"]]
    track = [["Subject name", "a"], ["Trial time", "X center", "Y center"], ["s", "cm", "cm"]]
    scoring = [row.split(",") for row in log(*LOGS["EthoVision"]).splitlines()]
    sheets = {
        "Track": track + [[t, t, 0] for t in range(10)],
        "Manual Scoring": scoring,
        "Hardware": [["Trial time", "Device", "Value"], [1, "Light", 1], [5, "Light", 0]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in about + rows:
            sheet.append(row)
    book.save(path := tmp_path / "trial.xlsx")
    tracks = jb.read_tracks(path)
    assert columns(tracks, "x") == [[t] for t in range(10)]
    assert all(title in " ".join(tracks.notes) for title in ("Manual Scoring", "Hardware"))
    labels = jb.read_labels(path)
    assert labels.recordings[0].name == tracks.recordings[0].name
    assert bouts(jb.attach_labels(tracks, labels)) == BOUTS
    assert "tracks, in the format 'ethovision'" in describe(path)


@pytest.mark.parametrize("header", ["Event,Start_frame,End_frame,Bout_time", "state,from,to,secs2"])
def test_a_length_shows_that_the_end_frame_is_included(write, header):
    text = f"{header}\nrun,5,12,0.4\nrun,30,30,0.05\nrun,50,53,0.2\n"
    assert_allclose(jb.read_labels(write(text), fps=20).bouts()["duration"][1::2], [0.4, 0.05, 0.2])


def test_a_length_shows_that_the_end_frame_is_not_included(write):
    text = "state,from,to,secs2\nrun,5,12,0.35\nrun,13,15,0.1\nrun,16,20,0.2\n"
    assert_allclose(jb.read_labels(write(text), fps=20).bouts()["duration"][1::2], [0.35, 0.1, 0.2])


@pytest.mark.parametrize("names", ["background,action,stop", "idle,peck,hop"])
def test_indicators_need_no_frame_column(write, names):
    text = f",{names}\n0,1,0,0\n1,0,1,0\n2,-1,-1,-1\n3,0,0,1\n4,0,0,1\n"
    a, b, c = names.split(",")
    state = jb.read_labels(write(text)).to_dataframe()["state"]
    assert state.dropna().tolist() == [a, b, c, c] and pd.isna(state[2])


def test_a_table_of_zeros_and_ones_is_labels_to_the_command(write):
    text = describe(write("time,hop,peck\n0,0,0\n1,1,0\n2,1,0\n3,0,1\n4,0,0\n"))
    assert "labels" in text and "'hop': 1 bout, 2 s" in text


def test_xml_is_named_for_what_it_is(write):
    with pytest.raises(jb.InputError, match="TrackMate's XML.*Spots"):
        jb.read_tracks(write('<?xml version="1.0"?>\n<TrackMate version="7">\n', "a.xml"))


def time_in(labels):
    return labels.bouts().groupby("state", observed=True)["duration"].sum().round(9).to_dict()


def simba(points, xs, more="", first=""):
    """A header and rows in which point number k stands at x + 10 k, or at (0, 0) for None."""
    header = first + "".join(f",{point}_{field}" for point in points for field in "xyp") + more
    cells = (["0,0,0" if x is None else f"{x + 10 * k},7,1" for k, x in enumerate(r)] for r in xs)
    return [header, *(f"{frame}," + ",".join(row) for frame, row in enumerate(cells))]


@pytest.mark.parametrize("points", [("Nose", "Center", "Tail_base"), ("beak", "back", "tail")])
def test_simba_puts_a_lost_point_at_the_origin(write, points):
    xs = [[50] * 3, [None, 53, 53], [None] * 3, [59] * 3]
    tracks = jb.read_tracks(write("\n".join(simba(points, xs))), fps=10)
    assert_allclose(x_of(tracks), [[60, 63, np.nan, 69]])
    assert "4 undetected points" in " ".join(tracks.notes)


@pytest.mark.parametrize(
    "levels", [(), ("scorer", "bodyparts", "coords"), ("scorer", "bodypart", "coords"), ("",) * 3]
)
def test_simba_with_named_animals_before_and_after_import(write, levels):
    points = ["Ada_Nose_1", "Ada_Tail_base_1", "Kit_Nose_2", "Kit_Tail_base_2"]
    lines = simba(points, [[5, 5, 80, 80], [6, 6, 70, 70]], first="".join(levels[2:]))
    above = [level + ",IMPORTED_POSE" * 12 for level in levels[:2]]
    tracks = jb.read_tracks(write("\n".join(above + lines)))
    assert cast(tracks) == {"data": ("Ada", "Kit")}
    assert_allclose(x_of(tracks), [[10, 11], [105, 95]])
    assert_allclose(x_of(jb.read_tracks(write("\n".join(lines)), keypoint="Nose"))[:, 0], [5, 100])
    assert (tracks.y_up, tracks.length_unit, tracks.variables) == (False, "px", ("x", "y"))


@pytest.mark.parametrize(
    "features",
    [
        ["Low_prob_detections_0.75"],
        ["Low_prob_detections_0.75", "Nest Animal_1 Nose in zone"],
        [*(f"Feature_{i}" for i in range(1200)), "Probability_Dig"],
    ],
)
def test_simba_has_its_behaviours_after_the_features(write, features):
    header, *rows = simba(["Nose"], [[1]] * 5, "," + ",".join([*features, "Dig"]))
    rows = [row + ",1" * len(features) + f",{dig}" for row, dig in zip(rows, "01110", strict=True)]
    labels = jb.read_labels(write("\n".join([header, *rows])), fps=10)
    assert time_in(labels) == {"Dig": 0.3, "other": 0.1}


def test_simba_features_alone_hold_no_behaviour(write):
    header, *rows = simba(["Nose"], [[1]] * 2, ",Low_prob_detections_0.75")
    with pytest.raises(jb.InputError, match="No column for the behaviour"):
        jb.read_labels(write(f"{header}\n{rows[0]},0\n{rows[1]},1\n"))


@pytest.mark.parametrize("fps", [None, 20])
@pytest.mark.parametrize(
    "header",
    [
        "Video,Event,Start_time,End Time,Start_frame,End_frame,Bout_time",
        "VIDEO,EVENT,START TIME,END TIME,START FRAME,END FRAME,BOUT TIME (S)",
    ],
)
def test_simba_bouts_from_videos_of_two_rates(write, header, fps):
    path = write(f"{header}\na,dig,1.0,3.0,20,59,2.0\nb,dig,2.0,7.0,120,419,5.0\n")
    assert bouts(jb.read_labels(path, fps=fps)) == [["dig", 1, 3], ["dig", 2, 7]]


@pytest.mark.parametrize("fps", [None, 20])
def test_simbas_older_bouts_keep_their_first_and_last_frames(write, fps):
    spans = [("dig", 20, 29), ("dig", 60, 60), ("lick", 61, 79)]
    rows = [f"{s},{(a + 1) / 20},{b / 20},{a},{b},{(b - a + 1) / 20}\n" for s, a, b in spans]
    path = write("Event,Start_time,End Time,Start_frame,End_frame,Bout_time\n" + "".join(rows))
    assert time_in(jb.read_labels(path, fps=fps)) == {"dig": 0.55, "lick": 0.95, "other": 2.5}


@pytest.mark.parametrize(
    "header", [",n,pos_x,pos_y,turn_p,a,b,c", ",time,nose1a_x,nose1a_y,nose1a_p,b_x,b_y,b_p"]
)
def test_a_table_with_row_numbers_is_not_simbas(write, header):
    path = write(f"{header}\n0,0,0,0,1,0,0,1\n1,1,2,3,1,7,9,1\n")
    tracks = jb.read_tracks(path, points="keypoints")
    assert (tracks.y_up, x_of(tracks)[0, 0]) == (None, 0)


def test_animalta_videos_of_one_name_are_called_after_their_folders(write, tmp_path):
    for name in ("sham/v/Arena_0Ind0", "sham/v/Arena_0Ind1", "drug/v/Arena_0Ind0"):
        write("Time;X;Y;Speed\n0.0;1;2;0\n0.5;2;2;2\n", f"{name}.csv")
    expected = {"drug/v_Arena_0": ("Ind0",), "sham/v_Arena_0": ("Ind0", "Ind1")}
    assert cast(jb.read_tracks(tmp_path)) == expected


def test_days_in_an_arena_are_not_animaltas_animals(write, tmp_path):
    for day in (1, 2):
        write("time,x,y,speed\n0,1,2,0\n0.5,2,2,2\n", f"Arena_3day{day}.csv")
    assert list(cast(jb.read_tracks(tmp_path))) == ["Arena_3day1", "Arena_3day2"]


def test_animalta_head_and_tail_are_one_animal(write):
    names = ("Arena0_Ind0_Head", "Arena0_Ind0_Tail", "Arena1_Ind0", "Arena1_Ind1")
    header = "Frame;Time" + "".join(f";X_{name};Y_{name}" for name in names)
    path = write(f"{header}\n0;0.0;8;1;4;1;50;1;70;1\n1;0.04;9;1;5;1;51;1;71;1\n")
    tracks = jb.read_tracks(path)
    assert cast(tracks) == {"data/Arena0": ("Arena0_Ind0",), "data/Arena1": names[2:]}
    assert_array_equal(x_of(tracks), [[6, 7]])
    assert_array_equal(x_of(tracks, 1), [[50, 51], [70, 71]])
    assert_array_equal(x_of(jb.read_tracks(path, keypoint="head")), [[8, 9]])
    assert jb.read_tracks(path, points="animals").recordings[0].animals == names[:2]


@pytest.mark.parametrize("axes", ["X;Y", "X_Smoothed;Y_Smoothed"])
def test_animalta_details_have_a_file_for_each_animal(write, tmp_path, axes):
    for x, name in enumerate(["1/Arena_0Ind0", "1/Arena_0Pip", "1/Arena_1Ind0", "2/Arena_0Ind0"]):
        rows = "".join(f"{i / 30:.2f};{x};{i};1\n" for i in range(20))
        write(f"Time;{axes};Moving\n{rows}", f"{name}.csv")
    tracks = jb.read_tracks(tmp_path)
    assert cast(tracks) == {
        "1_Arena_0": ("Ind0", "Pip"),
        "1_Arena_1": ("Ind0",),
        "2_Arena_0": ("Ind0",),
    }
    assert_array_equal(x_of(tracks)[:, 0], [0, 1])
    assert_array_equal(times(tracks), np.arange(20) / 30)


TOXTRAC = "Time (sec)\tArena\tTrack\tPos. X (mm)\tPos. Y (mm)\tLabel\n"


@pytest.mark.parametrize(
    ("rate", "first", "fps"),
    [
        (30, 45000, None),
        (30, 45000, 30),
        (60, 59800, 60),
        (8, 79000, None),
        (80, 90000, None),
        (30000 / 1001, 29000, None),
    ],
)
def test_toxtrac_writes_six_digits_of_time(write, rate, first, fps):
    frames = np.delete(np.arange(first, first + 2000), [5, *range(100, 400)])
    path = write(TOXTRAC + "".join(f"{i / rate:g}\t1\t1\t{i - first}\t5\t1\n" for i in frames))
    table = read_quietly(path, fps=fps).to_dataframe().dropna(subset="x")
    assert_allclose(table["time"], frames / rate, rtol=1e-12)


def test_toxtrac_after_10_000_s_is_read_from_its_frame_numbers(write):
    frames = range(250_000, 250_009)
    with pytest.raises(jb.InputError, match="Line 3.*six digits") as refusal:
        jb.read_tracks(write(TOXTRAC + "".join(f"{i / 25:g}\t1\t1\t4\t5\t1\n" for i in frames)))
    advice = ast.literal_eval(str(refusal.value).partition("columns=")[2].rstrip("."))
    pixels = write("".join(f"{i}\t0\t1\t4\t5\t1\n" for i in frames))
    assert_allclose(times(jb.read_tracks(pixels, fps=25, columns=advice)), np.array(frames) / 25)


def test_toxtrac_asks_for_a_rate_that_its_times_hide(write):
    frames = np.array([i for i in range(90_000, 90_200) if i % 7])
    path = write(TOXTRAC + "".join(f"{i / 90:g}\t1\t1\t4\t5\t1\n" for i in frames))
    with warns("too coarse for speeds"):
        jb.read_tracks(path)
    assert_allclose(times(read_quietly(path, fps=90)), frames / 90, rtol=1e-12)


def test_toxtrac_keeps_uneven_times(write):
    stamps = [0, 0.04, 0.061, 0.125, 0.14, 0.2, 0.213]
    path = write(TOXTRAC + "".join(f"{t}\t1\t1\t4\t5\t1\n" for t in stamps))
    assert_array_equal(times(jb.read_tracks(path)), stamps)


def test_toxtrac_says_which_positions_were_not_seen(write):
    path = write(TOXTRAC + "".join(f"{i}\t1\t1\t{i}\t5\t{c}\n" for i, c in enumerate("13102")))
    with warns("3 of 5 positions were not seen.*min_confidence=1"):
        jb.read_tracks(path)
    assert_array_equal(x_of(jb.read_tracks(path, min_confidence=1)), [[0, NAN, 2, NAN, NAN]])


@pytest.mark.parametrize("points", [["Centre"], ["Head", "Centre", "Tail"]])
def test_anymaze_zones_may_be_called_like_a_point(write, points):
    header = "".join(f",{point} position {axis}" for point in points for axis in "XY")
    rows = "".join(f"{t}{',4,4' * len(points)},{t},{5 + t}\n" for t in (0, 1))
    tracks = read_quietly(write(f"Time{header},In Centre,Centre distance\n{rows}"))
    assert columns(tracks, "in centre", "centre distance") == [[0, 5], [1, 6]]


OBSERVER = "Time_Relative_sf;Duration_sf;Observation;Event_Log;Subject;Behavior;Event_Type\n"


def observer(log, subject, state, start, end):
    row = f"o;{log};{subject};{state};State"
    return f"{start};{end - start};{row} start\n{end};0;{row} stop\n"


def test_observer_logs_of_the_same_time_are_recordings(write):
    path = write(OBSERVER + observer("L1", "a", "dig", 0, 4) + observer("L2", "a", "dig", 1, 6))
    with warns("same time more than once"):
        labels = jb.read_labels(path)
    assert cast(labels) == {"o/L1": ("a",), "o/L2": ("a",)}
    assert bouts(labels) == [["dig", 0, 4], ["dig", 1, 6]]


@pytest.mark.parametrize("second", [("b", "dig", 1, 6), ("a", "dig", 5, 6)])
def test_observer_logs_of_other_animals_or_times_stay_together(write, second):
    path = write(OBSERVER + observer("L1", "a", "dig", 0, 4) + observer("L2", *second))
    assert list(cast(jb.read_labels(path))) == ["o"]


@pytest.mark.parametrize("marker", ["", "bell"])
@pytest.mark.parametrize("stop", ["3;0;o;L;a;dig;State stop\n", ""])
def test_a_point_without_a_subject_invents_no_animal(write, marker, stop):
    path = write(f"{OBSERVER}1;2;o;L;a;dig;State start\n{stop}5;0;o;L;;{marker};Point\n")
    labels = jb.read_labels(path)
    assert cast(labels) == {"o": ("a",)} and time_in(labels) == {"dig": 2, "other": 3}


@pytest.mark.parametrize(("last", "note"), [("-1.0", "never labelled"), ("0", "not labelled in 2")])
def test_deepethogram_with_a_behaviour_that_was_added_later(write, last, note):
    with warns(f"'hop' was {note}"):
        jb.read_labels(write(f",background,peck,hop\n0,1,0,-1\n1,0,1,-1\n2,0,1,{last}\n"), fps=1)


def test_simbas_bouts_with_clock_times_go_by_their_frames(write):
    header = "Video,Event,Start_time,End Time,Start_frame,End_frame,Bout_time\n"
    labels = jb.read_labels(write(header + "a,dig,00:00:02,00:00:03,23,38,1.6\n"), fps=10)
    assert labels.bouts().query("state == 'dig'")["duration"].tolist() == pytest.approx([1.6])
