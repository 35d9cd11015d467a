import html
import inspect
import os
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from command import empty_page, prepared, read

import jaxbehav as jb
from jaxbehav._cli import arguments
from jaxbehav._cli.command import main
from jaxbehav._cli.flags import in_options
from jaxbehav._report import folder as output

ODD = ["<script>", "=1+1", "$x_$ &amp; {{ 1 }}"]


def words(folder):
    source = (folder / "report.html").read_text(encoding="utf-8")
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", source)).split())


@pytest.fixture
def circling(tmp_path):
    """An animal that goes round (100, 200) with a rising angle, in surges."""
    time = np.arange(500) / 25
    angle = 0.5 * time + 0.06 * np.sin(2 * np.pi * time)
    table = {"time": time, "x": 100 + 40 * np.cos(angle), "y": 200 + 40 * np.sin(angle)}
    pd.DataFrame(table).to_csv(tmp_path / "circling.csv", index=False)
    return tmp_path / "circling.csv"


@pytest.mark.long
def test_labels_alone_with_awkward_names(tmp_path):
    random, rows = np.random.default_rng(0), []
    for recording in range(10):
        ends = np.cumsum(random.exponential(2.0, 30)).round(3)
        states = np.array(ODD)[np.arange(30) % 3]
        rows += zip([f"r{recording}"] * 30, states, np.r_[0, ends[:-1]], ends, strict=True)
    table = pd.DataFrame(rows, columns=["recording", "behavior", "start", "end"])
    table.to_csv(tmp_path / "bouts.csv", index=False)
    out = tmp_path / "out"
    assert main(["analyze", str(tmp_path / "bouts.csv"), "--out", str(out), "--traceback"]) == 0

    source, text = (out / "report.html").read_text(encoding="utf-8"), words(out)
    assert "<script" not in source and all(state in text for state in ODD)
    assert not re.search(r'(src|href)="(?!data:|#|\w+\.(csv|jaxbehav)")', source)
    assert "No clear effect was found of time already spent" in text
    assert "Neighbours were not tested" in text and "The built-in laws of motion are for" in text
    counts = pd.read_csv(out / "counts.csv").query("term == 'intercept'")
    assert set(counts["source"]) == {"<script>", "'=1+1", ODD[2]}
    assert counts["switches"].sum() == 290
    assert counts["exposure"].sum() == pytest.approx((table["end"] - table["start"]).sum())
    rates = jb.load(out / "fit.jaxbehav").rates({"dwell": 1.0})
    assert set(rates["source"]) == set(ODD) and rates["rate"].between(0.3, 0.8).all()


@pytest.mark.long
def test_bursts_from_the_rule_allow_no_claim_of_speed_or_dwell(tmp_path):
    argv = ["demo", "--out", str(tmp_path), "--splits", "10", "--no-simulation", "--traceback"]
    assert main([*argv, "--states", "bursts"]) == 0
    text = words(tmp_path)
    for claim in (
        "These fish are simulated",
        "No claim is made of time already spent in the state",
        "turn to align with their neighbour",
        "turn away from a near wall",
        "turn towards their nearest neighbour",
        "Skipped. --no-simulation",
    ):
        assert claim in text
    claims = pd.read_csv(tmp_path / "contrasts.csv").query("claimed")
    assert set(claims["source"]) == {"passive"} and not {"speed", "dwell"} & {*claims["variable"]}
    # The fish are symmetric, so each turn has half of the bursts, to within 4 standard errors.
    curves = pd.read_csv(tmp_path / "rates.csv").query("variable == 'neighbor_distance'")
    left, right = curves.groupby("target")["rate"].median()
    assert abs(np.log(left / right)) < 4 * np.sqrt(2 / 400) + 0.1


@pytest.mark.parametrize(
    ("arena", "depth"),
    [
        ("circle:100,200,50", 5),
        ("ring:100,200,36,50", 2),
        ("rectangle:150,260,40,150", 5),
        ("polygon:30,150,146,150,146,300,30,280", 3),
    ],
)
def test_arenas_follow_the_tracks_through_flip_and_scale(circling, arena, depth):
    options = "--y-down", "--scale", 0.5, "--unit", "cm", "--states", "bursts"
    data = prepared(circling, "--arena", arena, *options)
    original = arguments.arena(arena)
    raw, table = pd.read_csv(circling), data.tracks.to_dataframe()
    found = np.asarray(data.arena.wall(table.x.to_numpy(), table.y.to_numpy())[0])
    assert found[0] == pytest.approx(depth, abs=1e-3)
    expected = np.asarray(original.wall(raw.x.to_numpy(), raw.y.to_numpy())[0]) / 2
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_the_direction_of_y_decides_left_and_right(circling):
    for flag, side in (("--y-up", "left"), ("--y-down", "right")):
        events = prepared(circling, flag, "--states", "bursts").tracks.events()
        assert set(events["target"]) == {side, "passive"}
    assert "with --y-down" in in_options(read(circling).provenance.orientation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--arena", "circle:0,0,25"], "outside the arena"),
        (["--arena", "circle:0,0,30"], "Give --arena in the same units as these positions"),
        (["--scale", "2"], "needs --unit"),
        (["--offset", "2"], "--offset has no use here"),
        (["--variables", "sped", "--states", "bursts"], "Did you mean 'speed'"),
        (["--min-gain", "1e6"], "nothing to fit"),
        (["--labels", "absent.csv"], "absent.csv"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(circling, capsys, options, message):
    out = circling.parent / "out"
    assert main(["analyze", str(circling), "--out", str(out), *options]) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("error:") == 1 and "fault" not in error
    assert not out.exists()


@pytest.mark.parametrize("arena", ["circle:1,2", "square:1", "circle:0,0,-1", "polygon:0,0,1,1"])
def test_a_malformed_arena(arena, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["analyze", "a.csv", "--out", "out", "--arena", arena])
    assert "--arena" in capsys.readouterr().err


def test_only_an_unchanged_earlier_report_is_replaced(tmp_path):
    def write(files):
        output.write(tmp_path, files | {"report.html": empty_page(files)})

    (tmp_path / "notes.txt").write_text("mine")
    write({"rates.csv": b"1", "motion.csv": b"1"})
    write({"rates.csv": b"2"})
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", "rates.csv", "report.html"}
    for name in ("bouts.csv", "rates.csv"):
        (tmp_path / name).write_text("mine")
        with pytest.raises(jb.InputError, match=f"{name} is in the way"):
            write({name: b"3"})
        assert (tmp_path / name).read_text() == "mine"
        (tmp_path / name).unlink()
    with pytest.raises(jb.InputError, match="is a file"):
        output.require_free(tmp_path / "notes.txt" / "out")


def test_messages_name_options():
    message = "Give fps= or time_unit=. As in columns={'animal': 'tag', 'x': 'e'}, overlaps='a'."
    expected = "Give --fps or --time-unit. As in --columns animal=tag,x=e, --overlaps 'a'."
    assert in_options(message) == expected


def pasted(advice):
    """The arguments that a shell makes of the library's advice. It is put into flags twice."""
    flags = in_options(in_options(advice))
    return arguments.parser().parse_args(["info", "a.csv", *shlex.split(flags)])


@pytest.mark.skipif(os.name == "nt", reason="Windows quotes in another way.")
@pytest.mark.parametrize(
    "columns",
    [
        {"date": ["year", "month", "day"], "time": ["hour", "minute"]},
        {"recording": None, "time": 0},
        {"start": "from", "end": "to"},
        {"time": "GMT Time", "x": "X (cm)", "y": "Latitude [°]"},
        {"animal": "the animal's $name", "x": 'size "x" {mm}', "y": "a\\b"},
        {"animal": "site, tag", "x": "a: b=c"},
        {"animal": "None", "x": "#2", "y": " y", "z": "z\xa0mm"},
        ["time", "x pos", "y"],
    ],
)
def test_advised_columns_can_be_pasted_into_a_shell(columns):
    assert pasted(f"columns={columns!r}").columns == columns


def test_other_advice_can_be_pasted_too():
    args = pasted("keypoint=['left ear', 'nose'] inclusive_end=False start=-5 time_format='%d %b'")
    assert (args.keypoint, args.inclusive_end) == (["left ear", "nose"], False)
    assert (args.start, args.time_format) == (-5, "%d %b")
    assert in_options("columns={'x': ..., 'y': 'b'}") == "--columns x=...,y=b"


def test_advised_columns_add_to_those_that_were_given():
    args = pasted("--columns x=east,animal=tag columns={'animal': None, 'time': 't'}")
    assert args.columns == {"x": "east", "animal": None, "time": "t"}


@pytest.mark.skipif(os.name == "nt", reason="Windows quotes in another way.")
def test_a_column_with_an_awkward_name_can_be_named(tmp_path, capsys):
    rows = "".join(f"2024-03-{day} 06:00,{day},1\n" for day in range(13, 20))
    (tmp_path / "a.csv").write_text('"Seen at [local, 24 h]",x,y\n' + rows)
    argv = ["info", str(tmp_path / "a.csv"), "--columns", "time=None"]
    assert main(argv) == 0 and "6 frames" in capsys.readouterr().out
    advice = in_options("columns={'time': 'Seen at [local, 24 h]'}")
    assert main([*argv, *shlex.split(advice)]) == 0
    assert "13 Mar 2024 06:00 to 19 Mar 2024 06:00" in capsys.readouterr().out


def test_warnings_about_the_labels_advise_their_own_flags(circling):
    labels = circling.with_name("labels.csv")
    labels.write_text("state\n" + "rest\nwalk\n" * 250)
    with pytest.warns(jb.JaxbehavWarning, match="name it with --label-columns time="):
        notes = read(circling, "--labels", labels, "--fps", 25).tracks.notes
    assert any("--label-columns time=" in note for note in notes)


@pytest.mark.long
def test_facts_are_tested_with_a_random_effect(tmp_path, capsys):
    """Simulated bouts. The drug makes rests a third as long, and the cage does nothing."""
    random, rows = np.random.default_rng(0), []
    for recording in range(12):
        means = np.tile([2 / 3 if recording % 2 else 2.0, 1.0], 25)
        ends = np.cumsum(random.exponential(means) + 0.001).round(4)
        starts = np.r_[0, ends[:-1]]
        rows += zip([f"r{recording}"] * 50, ["rest", "walk"] * 25, starts, ends, strict=True)
    bouts, facts, out = tmp_path / "bouts.csv", tmp_path / "facts.csv", tmp_path / "out"
    pd.DataFrame(rows, columns=["recording", "behavior", "start", "end"]).to_csv(bouts, index=False)
    table = {"recording": [f"r{n}" for n in range(12)], "treatment": ["control", "drug"] * 6}
    cage = "<script>cage &amp; {{ 1 }}"
    pd.DataFrame(table | {cage: np.arange(12) // 4}).to_csv(facts, index=False)
    argv = [bouts, "--facts", facts, "--out", out, "--splits", 10, "--traceback"]
    assert main(["analyze", *map(str, argv)]) == 0

    text = words(out)
    found, terminal = pd.read_csv(out / "findings.csv"), " ".join(capsys.readouterr().out.split())
    assert found.columns.tolist() == ["variable", "claimed", "sentence", "affects"]
    assert dict(found.values[:, :2]) == {"treatment": True, cage: False, "dwell": False}
    assert all(sentence in text and sentence in terminal for sentence in found["sentence"])
    assert re.search(r"12 recordings: .* \S+ times as high \(95% interval", found["sentence"][0])
    budget = pd.read_csv(out / "budget.csv").query("fact == 'treatment' and state == 'rest'")
    true = np.array([2 / 3, 0.4])
    assert (np.abs(budget["share"] - true) < 2 * (budget["share_upper"] - budget["share"])).all()
    assert "By treatment" in text
    row = pd.read_csv(out / "contrasts.csv").query("variable == 'treatment' and source == 'rest'")
    assert row["lower"].item() < 3 < row["upper"].item()


def test_a_report_on_too_few_switches_claims_no_test(tmp_path):
    table = {"behavior": ["rest, alone", "walk"] * 4, "start": range(8), "end": range(1, 9)}
    pd.DataFrame(table).to_csv(tmp_path / "bouts.csv", index=False)
    out = tmp_path / "out"
    assert main(["analyze", str(tmp_path / "bouts.csv"), "--out", str(out), "--traceback"]) == 0
    text = words(out)
    assert "No variable could be tested" in text and "the states rest, alone; and walk" in text
    assert "Each curve" not in text and not len(pd.read_csv(out / "findings.csv"))


@pytest.mark.long
def test_much_dropped_data_comes_first_and_each_warning_is_spelt_out(tmp_path, capsys):
    random = np.random.default_rng(0)
    state = np.array(["a", "b"], object)[np.cumsum(random.random(3000) < 0.4) % 2]
    state[1000:2000] = None
    pd.DataFrame({"time": np.arange(3000), "state": state}).to_csv(tmp_path / "t.csv", index=False)
    argv = [tmp_path / "t.csv", "--out", tmp_path / "out", "--unlabeled", "none", "--splits", 10]
    assert main(["analyze", *map(str, argv), "--traceback"]) == 0
    for text in (" ".join(capsys.readouterr().out.split()), words(tmp_path / "out")):
        assert text.index("33% of the animals' time") < text.index("What the data support")
        assert "whole bouts fall between the scans" in text and "gave a warning" not in text


def test_fish_get_bursts_unasked_and_other_animals_only_if_asked(public_data, monkeypatch):
    monkeypatch.setattr("jaxbehav._analysis.swimmers.MOST_CELLS", 100)
    (mice,) = (public_data / "mice").glob("*DLC*")
    assert prepared(mice, "--states", "bursts").bursts
    for fish in ("tetra/raw_positions_02P1903.dat", "zebrafish/zebrafish_video_tracked.csv"):
        study = prepared(public_data / fish, *["--format", "xy"] * ("tetra" in fish))
        assert study.bursts and "give --states laws" in in_options(study.labeling)


def test_the_command_has_every_option_of_the_readers():
    args = vars(arguments.parser().parse_args(["analyze", "a", "--out", "x"]))
    for reader in (jb.read_tracks, jb.read_labels):
        assert set(inspect.signature(reader).parameters) - {"source"} <= args.keys()


def test_a_folder_of_tracks_with_their_labels_and_facts(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.txt").write_text("t,east,north\n0,1,1\n1,2,2\n2,3,3\n")
        (tmp_path / f"{name}.csv").write_text("what,from,to\ndig,500,1000\n")
    (tmp_path / "facts.tsv").write_text("clip\tdose\na\t1,500\nb\t2,500\n")
    reading = ["--columns", "x=east,y=#2", "--labels", tmp_path / "?.csv"]
    reading += ["--label-columns", "state=what", "--label-time-unit", "ms"]
    reading += ["--facts", tmp_path / "facts.tsv", "--facts-columns", "recording=clip"]
    with pytest.raises(jb.InputError, match="--facts-decimal"):
        prepared(tmp_path / "*.txt", *reading)
    tracks = prepared(tmp_path / "*.txt", *reading, "--facts-decimal", ",").tracks
    assert tracks.bouts().query("state == 'dig'")["start"].tolist() == [0.5, 0.5]
    assert set(tracks.to_dataframe()["dose"]) == {1.5, 2.5}


def test_a_folder_is_reported_with_its_warnings_summed_up(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    for number in range(5):
        rows = "".join(f"{i},{i + number},0\n" for i in range(30))
        (tmp_path / "in" / f"{number}.txt").write_text("frame,x,y\n" + rows)
    assert main(["analyze", str(tmp_path / "in"), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr()
    assert "5 recordings" in printed.out
    for text in (printed.err, words(tmp_path / "out")):
        assert text.count("no frame rate was found") == 1 and "5 files ('0.txt'" in text


def test_what_is_quoted_from_a_file_is_not_turned_into_options():
    message = """runs/fps=30/a.txt: the file's row is 'v encoding="8" end=3'. Give encoding=."""
    assert in_options(message) == message.replace("encoding=.", "--encoding.")
