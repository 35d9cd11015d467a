"""What `info` and the top of the report say was read."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from command import read

import jaxbehav as jb
from jaxbehav._cli import arguments, loading
from jaxbehav._cli.command import main
from jaxbehav._data.overview import duration, overview


@pytest.fixture
def info(capsys):
    def run(*argv):
        assert main(["info", "--traceback", *map(str, argv)]) == 0
        lines = (line.strip().partition(": ") for line in capsys.readouterr().out.splitlines())
        return {heading: phrase for heading, _, phrase in lines}

    return run


def collar(path, first, animals=("Ada",), dated=True):
    """16 fixes, 4 h and 600 m apart."""
    dates = pd.date_range(first, periods=16, freq="4h")
    clock = {"date": dates.strftime("%Y-%m-%d"), "time": dates.strftime("%H:%M:%S")}
    clock = clock if dated else {"time": 14400.0 * np.arange(16)}
    place = {"x (m)": 600.0 * np.arange(16), "y (m)": 50.0}
    tables = [pd.DataFrame({"recording": name, "animal": name} | clock | place) for name in animals]
    pd.concat(tables).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("time", "unit", "text"),
    [
        (0.04, "s", "0.04 s"),
        (102, "s", "102 s"),
        (600, "s", "10 min"),
        (3599, "s", "1 h"),
        (14400, "s", "4 h"),
        (216000, "s", "2.5 days"),
        (1, "frames", "1 frame"),
        (14999, "frames", "14,999 frames"),
        (2.5, "years", "2.5 years"),
    ],
)
def test_a_time_is_in_the_unit_that_a_person_would_choose(time, unit, text):
    assert duration(time, unit) == text


def test_a_collar(tmp_path, info):
    said = info(collar(tmp_path / "a.csv", "2024-03-05 06:00"))
    assert said["animals"].startswith("1 ('Ada')")
    assert said["dates"] == "5 Mar 2024 06:00 to 7 Mar 2024 18:00"
    assert (said["span"], said["usual step"]) == ("2.5 days", "4 h between positions")
    assert said["range"].startswith("9 by 0 km: x from 0 to 9,000 m")
    assert said["speed"].startswith("typically 150 m/h")


def test_step_and_speed_are_between_the_fixes_that_succeeded():
    x = np.where(np.arange(31) % 3, np.nan, 100.0 * np.arange(31))
    tracks = jb.Tracks.from_arrays(3600 * np.arange(31), x=x, y=0 * x)
    said = overview(tracks.replace(time_unit="s", length_unit="m"), files=1)
    assert said["usual step"] == "3 h between positions"
    assert said["positions"] == "11, and 20 rows without one"
    assert said["speed"].startswith("typically 100 m/h") and said["speed"].endswith("100 m/h")


def test_the_report_counts_failed_fixes_and_then_leaves_them_out(tmp_path):
    times = pd.date_range("2024-03-05", periods=41, freq="1h")
    longitude = np.where(np.arange(41) % 2, 8 + np.arange(41) / 1000, np.nan)
    table = {"timestamp": times, "longitude": longitude, "latitude": 64 + 0 * longitude}
    pd.DataFrame(table).to_csv(tmp_path / "a.csv", index=False)
    study = read(tmp_path)
    said = study.provenance.as_read[0].phrases
    assert said["positions"].startswith("20, and 21 rows without one")
    assert (said["span"], said["usual step"]) == ("38 h", "2 h between positions")
    assert len(study.tracks.recordings[0].time) == 20


def test_no_speed_is_given_for_animals_that_were_never_seen_twice():
    for x in ([np.nan, np.nan], [1.0, np.nan]):
        said = overview(jb.Tracks.from_arrays([0, 1], x=x, y=x), files=1)
        assert "speed" not in said and "usual step" not in said


def test_each_file_keeps_its_own_dates(tmp_path, info):
    for name, first in (("a", "03-20 06:00"), ("b", "03-05 09:00"), ("c", "03-20 12:00")):
        collar(tmp_path / f"{name}.csv", f"2024-{first}", [name])
    said = info(tmp_path)
    assert said["dates"] == "5 Mar 2024 09:00 to 23 Mar 2024 00:00"
    assert said["span"] == "2.5 days for each recording, and 7.5 days in all"
    assert "from 5 Mar 2024 09:00" in said["recording 'b'"]
    assert "from 20 Mar 2024 12:00" in said["recording 'c'"]


@pytest.mark.parametrize("dated", [True, False])
def test_no_date_is_given_that_cannot_be_tied_to_its_recording(tmp_path, info, dated):
    collar(tmp_path / "a.csv", "2024-03-05", ["Ada", "Bo"])
    collar(tmp_path / "b.csv", "2024-06-15", ["Cy"], dated)
    said = info(tmp_path)
    assert said["dates"].startswith("not known") and "2024" not in said["recording 'Cy'"]


def test_dates_with_an_offset_are_said_to_be_in_utc(tmp_path, info):
    rows = "".join(f"2024-05-01T0{hour}:00+02:00,8.{hour},64\n" for hour in (1, 5, 9))
    (tmp_path / "a.csv").write_text("timestamp,lon,lat\n" + rows)
    assert info(tmp_path / "a.csv")["dates"] == "30 Apr 2024 23:00 to 1 May 2024 07:00 UTC"
    (tmp_path / "a.csv").write_text("timestamp,lon,lat\n" + rows.replace("+02:00", ""))
    assert "UTC" not in info(tmp_path / "a.csv", "--common-clock", 14400)["dates"]


def test_frames_with_and_without_a_rate(tmp_path, info):
    (tmp_path / "a.csv").write_text(
        "frame,x,y\n" + "".join(f"{i},{3 * i},{4 * i}\n" for i in range(61))
    )
    said = info(tmp_path / "a.csv")
    assert said["span"] == "60 frames; the frame rate is not known" and "dates" not in said
    assert said["speed"].startswith("typically 5 file units/frame")
    said = info(tmp_path / "a.csv", "--fps", 30)
    assert said["span"] == "2 s" and said["usual step"].endswith("30 frames a second")
    assert said["speed"].startswith("typically 150 file units/s")


def test_labels_of_many_recordings(tmp_path, info):
    rows = "".join(f"v{i},a,dig,10,{600 + 60 * i}\n" for i in range(12))
    (tmp_path / "a.csv").write_text("recording,animal,behavior,start,end\n" + rows)
    said = info(tmp_path / "a.csv")
    assert said["animals"] == "1 in each of 12 recordings ('a')"
    assert said["span"] == "10 to 21 min for each recording, and 3.1 h in all"
    assert "and 2 more recordings" in said and not {"speed", "usual step"} & said.keys()


def test_the_report_begins_with_the_tracks_as_they_were_read(tmp_path, info):
    path = tmp_path / "a.csv"
    path.write_text("frame,id,x,y\n" + "".join(f"{i},<b>,{100 + 2 * i},7\n" for i in range(30)))
    options = "--fps", "10", "--y-down", "--scale", "0.1", "--unit", "cm"
    assert main(["analyze", str(path), *options, "--out", str(tmp_path / "out")]) == 0
    source = (tmp_path / "out" / "report.html").read_text(encoding="utf-8").partition("<nav>")[0]
    top, said = html.unescape(re.sub(r"<[^>]*>", "", source)), info(path, "--fps", 10)
    assert all(said[name] in top for name in ("animals", "span", "usual step", "range", "speed"))
    assert "x from 100 to 158" in top
    assert "lengths were multiplied by 0.1 to give cm and y was turned to point up" in top


def test_labels_of_their_own_are_described_beside_the_tracks(tmp_path):
    tracks, labels = tmp_path / "tracks.csv", tmp_path / "labels.csv"
    tracks.write_text("time,x,y\n" + "".join(f"{i},{i},0\n" for i in range(31)))
    labels.write_text("behavior,start,end\ndig,5,20\n")
    argv = ["analyze", str(tracks), "--labels", str(labels), "--out", "x"]
    as_read = loading.loaded_from(arguments.parser().parse_args(argv)).provenance.as_read
    assert [read.phrases["span"] for read in as_read] == ["30 s", "20 s"]
