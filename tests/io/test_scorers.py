"""JWatcher's files and hypnograms, in which some state holds at every moment."""

import ast
import re

import pytest

import jaxbehav as jb
from jaxbehav._io.describe import describe

JWATCHER = """FirstLineOfData=9
#-----
# Format: Focal Data File 1.0
FocalMasterFile=C:\\work\\voles.fmf
StartTime=1700000000000
Answer.1=north field, by the gate, windy

#BEGIN DATA
"""
PRESSES = "500, f\n2500, 1\n4000, F\n4250, f\n9000, EOF\n"


def bouts(labels):
    return labels.bouts().dropna(subset="state")[["state", "start", "end"]].to_numpy().tolist()


def test_a_key_of_jwatcher_lasts_until_the_next(write):
    path = write(JWATCHER + PRESSES, "a.dat")
    with pytest.warns(jb.JaxbehavWarning, match="ignore="):
        labels = jb.read_labels(path)
    assert bouts(labels) == [["f", 0.5, 2.5], ["1", 2.5, 4], ["F", 4, 4.25], ["f", 4.25, 9]]
    assert bouts(jb.read_labels(path, ignore=["1", "F"])) == [["f", 0.5, 9]]
    assert "labels, in the format 'jwatcher'" in describe(path)
    with pytest.raises(jb.InputError, match="as labels .by read_labels"):
        jb.read_tracks(path)


def test_jwatcher_takes_its_names_from_the_master_file(write, tmp_path):
    write((JWATCHER + PRESSES).replace("\n", "\r\n"), "a.dat")
    write("Behaviour.name.f=feed\nBehaviour.name.F=flee\nModifier.name.1=near\n", "voles.fmf")
    with pytest.warns(jb.JaxbehavWarning, match="1 presses of '1' were dropped"):
        labels = jb.read_labels(tmp_path)
    assert bouts(labels) == [["feed", 0.5, 4], ["flee", 4, 4.25], ["feed", 4.25, 9]]


@pytest.mark.parametrize("line", ["100, g", "soon, g", "700, go"])
def test_a_bad_line_of_jwatcher_is_named(write, line):
    with pytest.raises(jb.InputError, match="Line 10"):
        jb.read_labels(write(f"{JWATCHER}500, f\n{line}\n900, EOF\n", "a.dat"))


def test_jwatcher_without_its_last_line(write):
    with pytest.warns(jb.JaxbehavWarning, match="no line EOF"):
        labels = jb.read_labels(write(f"{JWATCHER}0, f\n800, g\n", "a.dat"))
    assert bouts(labels) == [["f", 0, 0.8]]


STAGES = ["W", "W", "N", "n/a", "R", "R"]


@pytest.mark.parametrize(
    ("header", "row", "fps"),
    [
        ("onset\tduration\tstage", "{t}\t10\t{stage}", None),
        ("onset\tduration\tstage", "{t}\t10\t{stage}", 30),
        ("Epoch,Start,End,Sleep Stage", "{n},{t},{end},{stage}", None),
        ("Epoch #,Duration (s),Stage", "{n},10,{stage}", None),
    ],
)
def test_a_hypnogram_of_bouts(write, header, row, fps):
    rows = [row.format(n=i + 1, t=10 * i, end=10 * i + 10, stage=s) for i, s in enumerate(STAGES)]
    path = write("\n".join([header, *rows]))
    assert bouts(jb.read_labels(path, fps=fps)) == [["W", 0, 20], ["N", 20, 30], ["R", 40, 60]]
    assert "labels" in describe(path)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("epoch,stage", "{n},{stage}"),
        ("brain_state,confidence_score", "{stage},0.9"),
        ("Epoch,Time (s),Stage,Delta", "{n},{t},{stage},3.5"),
    ],
)
def test_a_hypnogram_of_epochs(write, header, row):
    rows = [row.format(n=i, t=4 * i, stage=s) for i, s in enumerate([2, 2, 3, 3, -1, 1, 1])]
    path = write("\n".join([header, *rows]))
    table = jb.read_labels(path, fps=0.25).to_dataframe().dropna(subset="state")
    assert table["time"].tolist() == [0, 4, 8, 12, 20, 24]
    assert "".join(table["state"]) == "223311"
    assert "labels" in describe(path)


def test_epochs_with_holes_do_not_give_the_times(write):
    with pytest.raises(jb.InputError, match="columns={'start': 'epoch'}"):
        jb.read_labels(path := write("epoch,duration,stage\n0,4,W\n4,4,N\n"))
    assert bouts(jb.read_labels(path, columns={"start": "epoch"})) == [["W", 0, 4], ["N", 4, 8]]


@pytest.mark.parametrize(
    ("header", "row"), [("time,label", "{t},{code}"), ("start,end,label", "{t},{end},{code}")]
)
def test_minus_one_is_unknown_and_not_the_unlabelled_state(write, header, row):
    codes = [2, 2, -1, -1, 3, 3, -1, 2, 2]
    rows = [row.format(t=t, end=t + 1, code=code) for t, code in enumerate(codes)]
    labels = jb.read_labels(write("\n".join([header, *rows])))
    assert labels.states == ("2", "3")
    assert [bout[:2] for bout in bouts(labels)] == [["2", 0], ["3", 4], ["2", 7]]


def advised(path):
    """The first `columns=` in the refusal of a file."""
    with pytest.raises(jb.InputError) as refusal:
        jb.read_labels(path)
    return ast.literal_eval(re.findall(r"columns=(\{.*?\})", str(refusal.value))[0])


@pytest.mark.parametrize(
    "text",
    [
        "frame,stage,dig,hop\n0,pupa,1,0\n1,pupa,1,0\n2,pupa,0,1\n",
        "frame,trial_type,dig,hop\n0,odour,1,0\n1,air,1,0\n2,air,0,1\n",
        "start,end,stage,deed\n0,2,pupa,dig\n2,3,pupa,hop\n",
    ],
)
def test_a_stage_or_a_trial_type_does_not_pass_for_the_behaviour(write, text):
    path = write(text)
    assert jb.read_labels(path, columns=advised(path)).states == ("dig", "hop")


def test_stages_beat_a_constant_of_a_vague_name_but_not_a_behaviour(write):
    text = "onset,duration,stage,{}\n0,5,W,{}\n5,5,N,{}\n10,5,N,{}\n"
    assert jb.read_labels(write(text.format("type", *["auto"] * 3))).states == ("N", "W")
    assert jb.read_labels(write(text.format("behavior", *["lie"] * 3))).states == ("lie",)
    with pytest.raises(jb.InputError, match="'state': 'event'.* or .*'state': 'stage'"):
        jb.read_labels(write(text.format("event", "none", "none", "spindle")))


@pytest.mark.parametrize(
    "text",
    [
        "stage,start,end\nbefore,0,60\nafter,60,90\n",
        "onset,duration,trial_type\n0,1,light\n9,1,puff\n",
        "animal,stage,born\na,adult,2022-02-20\nb,young,2022-09-14\n",
    ],
)
def test_a_protocol_beside_labels_is_skipped(write, text):
    write(text, "study/about.csv")
    folder = write("time,behavior\n0,dig\n1,dig\n2,hop\n", "study/a.csv").parent
    with pytest.warns(jb.JaxbehavWarning, match="about.csv: it was skipped"):
        assert jb.read_labels(folder).states == ("dig", "hop")


def test_a_folder_of_hypnograms(write):
    for name in "ab":
        folder = write("onset,duration,stage\n0,5,W\n5,5,N\n", f"study/{name}.csv").parent
    assert len(jb.read_labels(folder).recordings) == 2


def test_durations_without_starts_are_not_told_to_name_a_column(write):
    with pytest.raises(jb.InputError, match=r"No column for the start .*\. Add one\.$"):
        jb.read_labels(write("Stage,Duration\nW,40\nN,80\n"))
