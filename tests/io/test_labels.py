"""Labels and their rules, attaching them, and facts."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxbehav as jb


def table(*rows, columns=("state", "start", "end")):
    return pd.DataFrame(rows, columns=columns)


def spans(tracks):
    return [tuple(row) for row in tracks.bouts()[["state", "start", "end"]].to_numpy()]


def line(time, **more):
    return jb.Tracks.from_arrays(time, x=2 * np.asarray(time, float), time_unit="s", **more)


TABULAR = """Observation id,obs,,,,
Time offset (s),0.0,,,,
Time,Total length,Subject,Behavior,Comment,Status
1.5,20.0,,walk,,START
3.999,20.0,,walk,,STOP
4.0,20.0,,eat,,START
5.0,20.0,,call,,POINT
6.25,20.0,,eat,,STOP
"""
TABULAR_8 = "Observation id,Media duration (s),Subject,Behavior,Behavior type,Time\n" + "".join(
    f"obs,8.0;12.0,No focal subject,{row[3]},{row[5]},{row[0]}\n"
    for row in (text.split(",") for text in TABULAR.splitlines()[3:])
)
AGGREGATED = """Observation id\tTotal length\tSubject\tBehavior\tBehavior type\tStart (s)\tStop (s)
obs\t20\tNo focal subject\twalk\tSTATE\t1.5\t3.999
obs\t20\tNo focal subject\teat\tSTATE\t4.0\t6.25
obs\t20\tNo focal subject\tcall\tPOINT\t5.0\tNA
"""


@pytest.mark.parametrize("text", [TABULAR, TABULAR_8, AGGREGATED])
def test_boris(write, text):
    with pytest.warns(jb.JaxbehavWarning, match="1 point events"):
        labels = jb.read_labels(write(text))
    assert labels.exact_times and labels.time_unit == "s"
    expected = [("other", 0, 1.5), ("walk", 1.5, 4), ("eat", 4, 6.25), ("other", 6.25, 20)]
    assert spans(labels) == expected


def test_boris_unpaired_events(write):
    with pytest.warns(jb.JaxbehavWarning, match="no STOP"):
        labels = jb.read_labels(write(TABULAR.replace("6.25,20.0,,eat,,STOP\n", "")))
    assert spans(labels)[-1] == ("eat", 4, 20)
    with pytest.raises(jb.InputError, match="Line 4.*stops without having started"):
        jb.read_labels(write(TABULAR.replace("walk,,START", "walk,,STOP")))


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("behavior,start,end\na,0.5,1\nb,1,2.5\n", {}),
        ("Label,Onset (ms),Duration\na,500,500\nb,1000,1500\n", {}),
        ("type;from;to\na;0:00:00,5;0:00:01\nb;0:00:01;0:00:02,5\n", {}),
        ("state,time,duration\na,0.5,0.5\nb,1,1.5\n", {"fps": 10}),
        ("state,start_frame,end_frame\na,5,10\nb,10,25\n", {"fps": 10}),
        ("state,start_frame,end_frame\na,5,9\nb,10,24\n", {"fps": 10}),
        ("state,start,duration\na,5,5\nb,10,15\n", {"fps": 10}),
        ("state,start_frame,duration (s)\na,5,0.5\nb,10,1.5\n", {"fps": 10}),
        ("a,0.5,1\nb,1,2.5\n", {"columns": ["state", "start", "end"]}),
        ("a,0.5,1\nb,1,2.5\n", {"columns": {"state": 0, "start": 1, "end": 2}}),
        ("w,p,q\nb,1,2.5\na,0.5,1\n", {"columns": {"state": "w", "start": "p", "end": "q"}}),
    ],
)
def test_bout_tables(write, text, arguments):
    labels = jb.read_labels(write(text), **arguments)
    assert spans(labels) == [("other", 0, 0.5), ("a", 0.5, 1), ("b", 1, 2.5)]
    assert len(labels.events()) == 2


def test_a_rounded_sum_leaves_no_sliver():
    bouts = table(("a", 0.1, 0.7), ("b", 0.8, 1), columns=("state", "start", "duration"))
    assert 0.1 + 0.7 < 0.8
    assert [state for state, _, _ in spans(jb.read_labels(bouts))] == ["other", "a", "b"]


@pytest.mark.parametrize(
    ("overlaps", "expected"),
    [
        ("latest", [("a", 0, 2), ("b", 2, 3), ("a", 3, 5)]),
        (["a", "b"], [("a", 0, 5)]),
        ("combine", [("a", 0, 2), ("a+b", 2, 3), ("a", 3, 5)]),
        ("unknown", [("a", 0, 2), ("a", 3, 5)]),
    ],
)
def test_overlaps(overlaps, expected):
    assert spans(jb.read_labels(table(("a", 0, 5), ("b", 2, 3)), overlaps=overlaps)) == expected


@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 20), st.integers(1, 9)), min_size=1)
)
def test_the_latest_bout_wins_at_every_moment(bouts):
    labels = jb.read_labels(table(*[(s, t, t + d) for s, t, d in bouts]))
    for state, start, end in spans(labels):
        for time in np.arange(start, end) + 0.5:
            active = sorted((-t, d, s) for s, t, d in bouts if t < time < t + d)
            assert state == (active[0][2] if active else "other")


def test_ignore_start_and_end():
    bouts = table(("mark", 0, 1), ("a", 2, 5))
    labels = jb.read_labels(bouts, ignore=["mark"], unlabeled="idle", start=1, end=9)
    assert spans(labels) == [("idle", 1, 2), ("a", 2, 5), ("idle", 5, 9)]
    with pytest.raises(jb.InputError, match="Row 0.*ends before it starts"):
        jb.read_labels(table(("a", 2, 1)))


def test_a_bout_that_ends_in_unknown_time_keeps_its_exposure():
    bouts = table(("a", 1, 3), ("b", 3, 4), ("a", 4, 9), ("b", 12, 14))
    labels = jb.read_labels(bouts, unlabeled=None, end=20)
    model = jb.Model(
        {("a", "b"): jb.Intercept(coef=np.log(0.5)), ("b", "a"): jb.Intercept(coef=0.0)}
    )
    expected = np.log(0.5) - 0.5 * 7 - 1.0 * 3
    for tracks in (labels, jb.attach_labels(line(np.arange(0, 20, 0.7)), labels)):
        assert float(jb.log_likelihood(model, tracks)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "frame,behavior\n0,a\n1,a\n2,\n3,NA\n",
        "label\na\na\n\nNA\n",
        "frame,a,NA\n0,1,0\n1,1,0\n2,0,0\n3,0,1\n",
    ],
)
def test_a_label_for_each_frame(write, text):
    labels = jb.read_labels(write(text), fps=10)
    assert not labels.exact_times
    tracks = jb.attach_labels(line(np.arange(5) / 10), labels)
    assert tracks.to_dataframe()["state"].fillna("?").tolist() == ["a", "a", "other", "NA", "?"]
    assert not tracks.exact_times


def test_attached_bouts_keep_their_times_and_positions_are_interpolated():
    labels = jb.read_labels(table(("a", 0.31, 0.33), ("b", 0.7, 1.234)), end=2)
    tracks = jb.attach_labels(line(np.arange(21) * 0.1), labels)
    assert spans(tracks) == spans(labels)
    (recording,) = tracks.recordings
    assert len(recording.time) == 24
    assert_allclose(recording.variables["x"][:, 0], 2 * recording.time)


def test_a_hole_in_the_frames_stays_a_hole():
    labels = jb.read_labels(table(("a", 0, 25), ("b", 25, 51)))
    tracks = jb.attach_labels(line([0, 1, 2, 50, 51]), labels)
    assert tracks.events().empty
    model = jb.Model({("a", "b"): jb.Intercept(coef=0.0), ("b", "a"): jb.Intercept(coef=0.0)})
    assert float(jb.log_likelihood(model, tracks)) == pytest.approx(-3)


def test_a_heading_is_held_between_frames():
    tracks = line([0, 1], heading=[3.0, -3.0])
    tracks = jb.attach_labels(tracks, jb.read_labels(table(("a", 0.25, 1))))
    assert tracks.to_dataframe()["heading"][1] == 3


def test_animals_are_matched_by_name_or_refused():
    pair = jb.Tracks.from_arrays(range(5), x=np.zeros((5, 2)), time_unit="s")
    labels = jb.read_labels(table(("a", 1, 4)))
    with pytest.raises(jb.InputError, match="animals="):
        jb.attach_labels(pair, labels)
    with pytest.warns(jb.JaxbehavWarning, match="'0' got no labels"):
        tracks = jb.attach_labels(pair, labels, animals={"subject": "1"})
    assert set(tracks.bouts()["animal"]) == {"1"}


def test_recordings_are_matched_to_the_names_that_trackers_give():
    tracks = jb.Tracks.concat(line(range(5), recording=f"{v}DLC_net") for v in ("v1", "v10"))
    bouts = table(("v10", "b", 0, 4), ("v1", "a", 0, 4), columns=("video", "state", "start", "end"))
    found = jb.attach_labels(tracks, jb.read_labels(bouts)).bouts()
    assert found[["recording", "state"]].to_numpy().tolist() == [
        ["v1DLC_net", "a"],
        ["v10DLC_net", "b"],
    ]


def test_clocks_must_agree(write):
    labels = jb.read_labels(table(("a", 100, 104)), start=100)
    with pytest.raises(jb.InputError, match="share no time"):
        jb.attach_labels(line(range(5)), labels)
    assert spans(jb.attach_labels(line(range(5)), labels, offset=-100)) == [("a", 0, 4)]
    with pytest.raises(jb.InputError, match="fps="):
        jb.attach_labels(line(range(5)).replace(time_unit="frames"), labels)
    dated = jb.read_labels(table(("a", "2024-01-01 10:00:02", "2024-01-01 10:00:03")))
    rows = "".join(f"2024-01-01 10:00:0{second},1,1\n" for second in range(6))
    tracks = jb.read_tracks(write("time,x,y\n" + rows))
    assert spans(jb.attach_labels(tracks, dated))[0] == ("a", 2, 3)
    with pytest.raises(jb.InputError, match="offset="):
        jb.attach_labels(line(range(5)), dated)


def test_facts_work_in_factor(write):
    rows = [("NA", "on", t, t + 1) for t in (1, 3, 5, 7)] + [("b", "on", 2, 3), ("b", "on", 6, 7)]
    labels = jb.read_labels(table(*rows, columns=("animal", "state", "start", "end")), end=10)
    facts = write("Animal;Treatment;Mass\nNA;drug;1,5\nb;sham;2\nc;unused;3\n")
    tracks = jb.attach_facts(labels, facts)
    assert tracks.levels == {"treatment": ("drug", "sham")}
    assert_array_equal(tracks.recordings[0].variables["mass"][0], [1.5, 2])
    fit = jb.fit(jb.Model(jb.Factor("treatment")), tracks, penalty=None)
    rates = fit.rates({"treatment": ["drug", "sham"]}).query("source == 'other'")
    assert_allclose(rates["rate"], [4 / 6, 2 / 8], rtol=1e-5)


def test_facts_that_conflict_or_are_lacking():
    tracks = jb.Tracks.concat(line(range(3), recording=name) for name in "12")
    with pytest.warns(jb.JaxbehavWarning, match="no row for '2'"):
        found = jb.attach_facts(tracks, pd.DataFrame({"recording": [1], "Heat": [20]}))
    assert_array_equal(found.to_dataframe()["Heat"], [20] * 3 + [np.nan] * 3)
    with pytest.raises(jb.InputError, match="different facts"):
        jb.attach_facts(tracks, pd.DataFrame({"recording": [1, 1], "heat": [20, 21]}))
    with pytest.raises(jb.InputError, match="No row matches"):
        jb.attach_facts(tracks, pd.DataFrame({"recording": [3], "heat": [20]}))


def test_facts_that_are_spelt_in_two_ways_or_match_nothing_are_named():
    tracks = jb.Tracks.concat(line(range(3), recording=name) for name in ("R1", "R2", "R3"))
    facts = pd.DataFrame({"recording": ["R1", "R2", "r3"], "drug": ["Vehicle", "vehicle", "x"]})
    with pytest.warns(jb.JaxbehavWarning) as said:
        jb.attach_facts(tracks, facts)
    unmatched, spelling = (str(warning.message) for warning in said)
    assert "no row for 'R3'" in unmatched and "'r3' match nothing" in unmatched
    assert "'Vehicle'" in spelling and "'vehicle'" in spelling and "different groups" in spelling


def test_minus_one_in_a_list_of_switches_is_unknown_time():
    rows = (0, "walk"), (3, "-1"), (7, "rest"), (8, "walk"), (12, "rest")
    labels = jb.read_labels(table(*rows, columns=("time", "state")), format="events")
    assert spans(labels) == [("walk", 0, 3), ("rest", 7, 8), ("walk", 8, 12)]


def test_minus_one_between_a_start_and_a_stop_is_unknown_time():
    rows = (0, "walk", "start"), (3, "walk", "stop"), (3, "-1", "start"), (7, "-1", "stop")
    labels = jb.read_labels(table(*rows, columns=("time", "state", "what")), end=9)
    assert spans(labels) == [("walk", 0, 3), ("other", 7, 9)]


@pytest.mark.parametrize("date", ["UTC_Date", "day"])
@pytest.mark.parametrize("kind", ["bouts", "events"])
def test_times_of_day_keep_their_date(date, kind):
    days = ["2023-03-09", "2023-03-10"]
    rows = pd.DataFrame({date: days, "state": "dig", "start": ["06:00:00", "07:00:00"]})
    rows["stop"] = ["06:00:40", "07:00:20"]
    if kind == "events":
        rows = rows.melt([date, "state"], var_name="what", value_name="time")
    labels = jb.read_labels(rows, unlabeled=None)
    assert spans(labels) == [("dig", 21_600, 21_640), ("dig", 111_600, 111_620)]
    assert labels.exact_times
    assert labels.origins == ("2023-03-09T00:00:00",)


@pytest.mark.parametrize(
    ("names", "rows"),
    [
        (("deed", "start", "end"), [("dig", 1, 2), ("dig", 5, 9)]),
        (("state", "t0", "end"), [("dig", 1, 2), ("dig", 5, 9)]),
        (
            ("state", "time", "edge"),
            [("dig", 1, "u"), ("dig", 2, "d"), ("dig", 5, "u"), ("dig", 9, "d"), ("dig", 9, "u")],
        ),
    ],
)
def test_advised_columns_can_be_pasted_and_keep_those_given(names, rows):
    scored = table(*rows, columns=names).assign(ring="B7")
    with pytest.raises(jb.InputError) as refusal:
        jb.read_labels(scored, columns={"animal": "ring"})
    advised = ast.literal_eval(re.findall(r"columns=(\{.*?\})", str(refusal.value))[0])
    labels = jb.read_labels(scored, columns=advised, unlabeled=None)
    assert labels.recordings[0].animals == ("B7",)
    assert spans(labels) == [("dig", 1, 2), ("dig", 5, 9)]


def test_a_day_does_not_replace_a_time_of_another_name():
    rows = {"day": ["2023-03-09"] * 2 + ["2023-03-10"] * 2, "state": ["dig", "hop"] * 2}
    rows["UTC_Time"] = ["06:00:00", "06:05:00", "07:00:00", "07:01:00"]
    labels = jb.read_labels(pd.DataFrame(rows), format="events")
    assert labels.bouts()["duration"].tolist() == [300, 89_700, 60]


def test_seconds_that_start_again_each_day_are_refused():
    rows = pd.DataFrame({"state": ["dig", "hop"] * 3, "start": [0, 10, 20] * 2, "duration": 5})
    with pytest.raises(jb.InputError, match="'day' tells apart"):
        jb.read_labels(rows.assign(day=["2023-03-09"] * 3 + ["2023-03-10"] * 3))


def test_a_date_that_became_a_spreadsheets_number_still_counts():
    rows = {"UTC_Date": [45001, 45002], "state": "dig", "start": ["06:00:00", "07:00:00"]}
    labels = jb.read_labels(pd.DataFrame(rows).assign(duration=20), unlabeled=None)
    assert spans(labels) == [("dig", 21_600, 21_620), ("dig", 111_600, 111_620)]


@pytest.mark.parametrize(
    "header", ["behavior,start,duration", "Stage,Start Time,Duration", "Stage,Start Time,Epoch"]
)
def test_bouts_and_epochs_run_on_through_midnight(write, header):
    rows = "a,23:58:00,60\nb,23:59:00,60\nc,00:00:00,60\na,00:01:00,60\n"
    switches = jb.read_labels(write(f"{header}\n{rows}")).events()
    assert switches["target"].tolist() == ["b", "c", "a"]
    assert np.diff(switches["time"]).tolist() == [60, 60]
