"""Tables as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reading import x_of

import jaxbehav as jb

LONG = "time,animal,x,y,state\n0,NA,1.5,2.25,NA\n0,Zoë,,4.5,rest\n0.5,NA,1234.5,6,rest\n"
DEEPLABCUT = "scorer,n,n,n\nbodyparts,crête,crête,crête\ncoords,x,y,likelihood\n"
DEEPLABCUT += "0,1.5,2.25,0.5\n1,,4.5,0.25\n2,1234.5,6,1\n"
BOUTS = "animal,behavior,start,end\nNA,NA,0.5,2.25\nZoë,rest,1.5,4.5\nNA,rest,6,1234.5\n"


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def in_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


RESAVED = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "windows-1252": lambda t: t.encode("cp1252"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "decomposed accents": lambda t: t.replace("ë", "e\u0308"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "thousands": lambda t: t.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted decimal commas": each_line(
        lambda line: ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(","))
    ),
    "stated separator": lambda t: "sep=|\n" + t.replace(",", "|"),
    "titles": lambda t: "Tank 3, day 2\n\nExported,2024-01-05\nTime,12:00\n,,\n" + t,
    "empty rows": lambda t: t.replace("\n", "\n\n,,,\n  \n"),
    "a space after each comma": lambda t: t.replace(",", ", "),
    "padding": lambda t: t.replace(",", " , "),
    "trailing separators": each_line(lambda line: line + ","),
    "capitals": in_header(str.upper),
    "totals": lambda t: t + "Total,,3,4\n",
    **{
        f"missing as {word}": lambda t, word=word: t.replace(",,", f",{word},")
        for word in ("NA", "NaN", "n/a", "-", "#N/A", "#DIV/0!", "NULL", "inf", " ")
    },
}


@pytest.mark.parametrize("form", RESAVED)
def test_resaved_tables_read_like_clean_ones(write, form):
    long = jb.read_tracks(write(RESAVED[form](LONG))).to_dataframe()
    assert long[["time", "animal", "state"]].to_numpy().tolist() == [
        [0, "NA", "NA"],
        [0, "Zoë", "rest"],
        [0.5, "NA", "rest"],
    ]
    assert_array_equal(long[["x", "y"]], [[1.5, 2.25], [np.nan, np.nan], [1234.5, 6]])
    pose = jb.read_tracks(write(RESAVED[form](DEEPLABCUT)), keypoint="crête").to_dataframe()
    assert_array_equal(pose[["time", "x"]], [[0, 1.5], [1, np.nan], [2, 1234.5]])
    bouts = jb.read_labels(write(RESAVED[form](BOUTS)), unlabeled=None).bouts()
    assert bouts[["animal", "state", "start", "end"]].to_numpy().tolist() == [
        ["NA", "NA", 0.5, 2.25],
        ["NA", "rest", 6, 1234.5],
        ["Zoë", "rest", 1.5, 4.5],
    ]


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "tsv"])
def test_containers(tmp_path, suffix):
    table = pd.DataFrame(
        {
            "Timestamp": pd.to_datetime(["2024-03-01 23:59:59.5", "2024-03-02 00:00:00.5"]),
            "Track ID": ["01", "01"],
            "X (mm)": [1.234, 2.345],
            "Y (mm)": [3.0, 4.0],
            "Diet": ["fed", "NA"],
        }
    )
    path = tmp_path / f"a.{suffix}"
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"Read me": ["two rows"]}).to_excel(book, sheet_name="about")
            table.to_excel(book, sheet_name="fish", startrow=2, startcol=1, index=False)
    else:
        table.to_parquet(path) if suffix == "parquet" else table.to_csv(path, sep="\t")
    tracks = jb.read_tracks(path)
    assert tracks.to_dataframe()[["time", "animal", "x", "y", "diet"]].to_numpy().tolist() == [
        [0, "01", 1.234, 3, "fed"],
        [1, "01", 2.345, 4, "NA"],
    ]
    assert (tracks.time_unit, tracks.length_unit) == ("s", "mm")


@pytest.mark.parametrize(
    ("header", "cells", "arguments", "seconds"),
    [
        ("time", ["0:00:01.5", "1:02:03"], {}, [1.5, 3723]),
        ("time", ["59:58.5", "59:59.0"], {}, [3598.5, 3599]),
        ("time", ["23:59:59", "00:00:01"], {}, [86399, 86401]),
        ("time", ["11:59:59 AM", "12:00:01 PM"], {}, [43199, 43201]),
        ("time", ["01:02", "01:03"], {"time_format": "%H:%M"}, [3720, 3780]),
        ("time", ["01:02", "01:03"], {"time_format": "%M:%S"}, [62, 63]),
        ("time", ["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00"], {}, [0, 1]),
        ("time", ["31.01.2024 23:59:59", "01.02.2024 00:00:01"], {}, [0, 2]),
        ("time", ["1/31/2024 11:59:59 PM", "2/1/2024 12:00:01 AM"], {}, [0, 2]),
        ("time", ["01/02/2024 10:00:00", "01/02/2024 10:00:05"], {}, [0, 5]),
        ("date", ["01/02/2024", "02/02/2024"], {"time_format": "%d/%m/%Y"}, [0, 86400]),
        ("time", ["10.11.12", "10.11.14"], {"time_format": "%H.%M.%S"}, [0, 2]),
        ("date", ["20240131", "20240201"], {"time_format": "%Y%m%d"}, [0, 86400]),
        ("date", ["31 Jan 2024", "1 Feb 2024"], {}, [0, 86400]),
        ("date,time", ["2024-01-01,10:00:00", "2024-01-02,10:00:00"], {}, [36000, 122400]),
        ("time_ms", ["0", "40"], {"fps": 25}, [0, 0.04]),
        ("Time [min]", ["1", "2"], {}, [60, 120]),
        ("time", ["1700000000000", "1700000000500"], {}, [1.7e9, 1.7e9 + 0.5]),
        ("time", ["1", "2"], {"fps": 4, "time_unit": "s"}, [1, 2]),
        ("time", ["1", "2"], {"fps": 4}, [0.25, 0.5]),
        ("frame,time", ["1,0.1", "2,0.2"], {"fps": 4}, [0.25, 0.5]),
    ],
)
def test_times(write, header, cells, arguments, seconds):
    tracks = jb.read_tracks(write(f"{header},x,y\n{cells[0]},1,1\n{cells[1]},2,2\n"), **arguments)
    assert_allclose(tracks.recordings[0].time, seconds, rtol=1e-15)
    assert tracks.time_unit == "s"


@pytest.mark.parametrize(
    ("content", "message", "argument", "x"),
    [
        ("t;x;y\n0;1,234;5\n", "Line 2, column 'x'.*decimal=", {"decimal": ","}, 1.234),
        ("t;x;y\n0;1,234;5\n", "decimal=", {"decimal": "."}, 1234),
        ("t;x;y\n0,5;1.234;5\n", "decimal=", {"decimal": ","}, 1234),
        ("t,x,y\n01:02,1,1\n", "time_format=", {"time_format": "%M:%S"}, 1),
        ("t,x,y\n01/02/24,1,1\n02/02/24,2,2\n", "time_format=", {"time_format": "%d/%m/%y"}, 1),
        ("t,x,y\n45364.00001,1,1\n45364.00002,2,2\n", "time_unit=", {"time_unit": "d"}, 1),
        ("t,x,y,state\n0,1,1,歩く、\n".encode("cp932"), "encoding=", {"encoding": "cp932"}, 1),
        ("t,x,x,y\n0,1,2,3\n", "columns=", {"columns": {"x": 2}}, 2),
        ("a,b,c\n0,1,2\n", "columns=", {"columns": {"time": "a", "x": "b", "y": "c"}}, 1),
        ("a,b,c\n0,1,2\n", "columns=", {"columns": {"a": "time", "c": "x", "b": "y"}}, 2),
        ("0,1,2\n", "columns=", {"columns": ["time", "x", "y"]}, 1),
        (
            "t,x,y,tag\n0,1,1,a\n0,2,2,b\n",
            "repeats the time.*columns=",
            {"columns": {"animal": "tag"}},
            1,
        ),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(write, content, message, argument, x):
    with pytest.raises(jb.InputError, match=message):
        jb.read_tracks(write(content))
    assert jb.read_tracks(write(content), **argument).to_dataframe()["x"][0] == x


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n\nt,x,y\n0,1,1\n\n1,oops,2\n", "Line 6, column 'x': 'oops' is not a number"),
        ("t,x,y\n0,1,1\n,2,2\n", "Line 3, column 't' has no value"),
        ("t,x,y\n0,1,5,2,5\n", "Line 2 has more cells"),
        ("t,x,y\n" + "0,1,2\n" * 300 + "0,1,2,3,4,5\n", "Line 302 has more cells"),
        ("t x y\n0 1 2\n1 2\n2 3 4\n", "Line 3 has too few cells"),
        ('t,x,y\n0,"1,2\n1,2,3\n', "quotation mark"),
        ("t,x,y\n", "no rows"),
        (",Turn,Turn,Place,Place,Error\nFrame,X,Y,X,Y,\n0,1,2,3,4,5\n", "several rows: line 2"),
        ("Take,a\n\n,a,a,b,b\ntime,x,y,x,y\n0,1,2,3,4\n", "several rows: line 4"),
        (b"\x01\x02\x03", "neither text nor"),
    ],
)
def test_a_bad_table_names_file_and_place(write, content, message):
    with pytest.raises(jb.InputError, match=f"data.csv: .*{message}"):
        jb.read_tracks(write(content))


@pytest.mark.parametrize(
    ("header", "animals", "x"),
    [
        ("x1,y1,x2,y2", ("1", "2"), [1, 3]),
        ("Bo_x,Bo_y,Al_x,Al_y", ("Al", "Bo"), [3, 1]),
        ("x_f,y_f,x_m,y_m", ("f", "m"), [1, 3]),
        ("nose_x,nose_y,tail_base_x,tail_base_y", ("0",), [2]),
        ("m1_nose_x,m1_nose_y,m1_tail_x,m1_tail_y", ("m1",), [2]),
        ("centroid_x,centroid_y,vel_x,vel_y", ("0",), [1]),
    ],
)
def test_wide_tables(write, header, animals, x):
    (recording,) = jb.read_tracks(write(f"frame,{header}\n0,1,2,3,4\n")).recordings
    assert recording.animals == animals
    assert_array_equal(recording.variables["x"], [x])
    assert_array_equal(recording.variables["y"], [np.add(x, 1)])


def test_a_wide_table_keeps_states_and_shared_columns(write):
    text = "t,light,a_x,a_y,a_state,b_x,b_y,b_state\n0.5,7,1,2,up,3,4,NA\n"
    table = jb.read_tracks(write(text)).to_dataframe()
    assert table[["animal", "state", "light"]].to_numpy().tolist() == [
        ["a", "up", 7],
        ["b", "NA", 7],
    ]


def test_columns_about_single_keypoints_are_reported_or_kept(write):
    path = write("t,nose_x,nose_y,nose_speed,tail_x,tail_y\n0.5,1,2,7,3,4\n")
    with pytest.warns(jb.JaxbehavWarning, match="'nose_speed' are about single keypoints"):
        jb.read_tracks(path)
    assert jb.read_tracks(path, columns={"pace": "nose_speed"}).to_dataframe()["pace"][0] == 7


def test_a_row_for_each_keypoint(write):
    path = write("frame,individual,keypoint,x,y\n0,a,nose,1,1\n0,b,nose,9,9\n0,a,tail,3,5\n")
    assert_array_equal(jb.read_tracks(path).to_dataframe()[["x", "y"]], [[2, 3], [9, 9]])
    assert_array_equal(jb.read_tracks(path, keypoint="tail").to_dataframe()["x"], [3, np.nan])


def test_an_empty_z_column_and_a_calendar_unit(write):
    tracks = jb.read_tracks(write("time (years),x,y,z\n0.5,1,2,\n"))
    assert tracks.to_dataframe()[["time", "x", "y"]].to_numpy().tolist() == [[0.5, 1, 2]]
    assert (tracks.time_unit, tracks.variables) == ("years", ("x", "y"))


def test_whole_numbers_with_a_space_after_each_comma(write):
    assert jb.read_labels(write("time, dig, hop\n0, 1, 0\n1, 0, 1\n")).states == ("dig", "hop")


def test_dashes_for_units_are_no_frame(write):
    assert jb.read_tracks(write("x,y\n-,-\n1,2\n")).to_dataframe()["x"].tolist() == [1]
    assert len(jb.read_tracks(write("x,y\n-,-\n1,2\n-,-\n")).to_dataframe()) == 3


def test_row_names_are_not_animals(write):
    for header in ("id,t,x,y", '"t","x","y"'):
        (recording,) = jb.read_tracks(write(f"{header}\n1,0,5,5\n2,1,6,6\n3,2,7,7\n")).recordings
        assert_array_equal(recording.variables["x"], [[5], [6], [7]])


def test_states_that_differ_only_in_case_are_reported(write):
    with pytest.warns(jb.JaxbehavWarning, match="'walk', 'Walk' differ only"):
        assert len(jb.read_tracks(write("t,state\n0,walk\n1,Walk\n")).states) == 2


@pytest.mark.parametrize("name", ["<script>", "=1+1", "$x_$", "NA", "None", "007"])
def test_names_stay_text(write, name):
    tracks = jb.read_tracks(write(f"t,animal,state\n0,{name},{name}\n"))
    assert tracks.states == tracks.recordings[0].animals == (name,)


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
)
def test_numbers_come_back_exactly(tmp_path_factory, values, style):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    table = pd.DataFrame({"time": np.arange(len(values)) + 0.5, "x": values, "y": values})
    table.to_csv(path, sep=style[0], decimal=style[1], index=False)
    assert jb.read_tracks(path).to_dataframe()["x"].tolist() == values


@pytest.mark.parametrize(
    ("encoding", "note"), [("utf-8", None), ("cp1252", "Windows-1252"), ("utf-16-le", "UTF-16")]
)
def test_the_notes_name_an_encoding(write, encoding, note):
    notes = " ".join(jb.read_tracks(write(LONG.encode(encoding))).notes)
    assert note in notes if note else "encoding" not in notes


@pytest.mark.parametrize("name", ["a→b", "µ", "°", "бег", "行走", "🐭", "±→§"])
def test_utf8_is_never_taken_for_a_code_page(write, name):
    assert jb.read_tracks(write(f"t,state\n0,{name}\n".encode())).states == (name,)


def test_lines_in_two_encodings_are_refused(write):
    path = write("t,state\n0,löst\n".encode("cp1252") + "1,löst\n".encode())
    with pytest.raises(jb.InputError, match="Line 3 is UTF-8"):
        jb.read_tracks(path)
    assert "löst" in jb.read_tracks(path, encoding="cp1252").states


def test_a_stated_encoding_wins(write):
    path = write("t,state\n0,бег\n".encode("cp1251"))
    assert jb.read_tracks(path, encoding="cp1251").states == ("бег",)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("rest", ["7.5\n99,1,2\n", ""])
@pytest.mark.parametrize("count", [1, 512, 4096])
def test_nuls_do_not_splice_rows(write, encoding, rest, count):
    text = "t,x (µm),y (µm)\n" + "".join(f"{i},1,2\n" for i in range(40)) + "40,1,2"
    with pytest.raises(jb.InputError, match="Line 42 holds NUL"):
        jb.read_tracks(write((text + "\0" * count + rest).encode(encoding)))


def test_nuls_after_the_last_line_are_reported(write):
    with pytest.warns(jb.JaxbehavWarning, match="from line 3 on"):
        assert len(jb.read_tracks(write("t,x,y\n0,1,2\n" + "\0" * 500)).to_dataframe()) == 1


def test_a_no_break_space_makes_no_second_name(write):
    assert jb.read_tracks(write("t,state\n0,lie down\n1,lie\u00a0down\n")).states == ("lie down",)


def test_a_rule_below_the_units_is_no_row(write):
    text = "time,x,y\n[s],[cm],[cm]\n-----,-----,-----\n0,1,2\n1,3,4\n"
    assert_array_equal(x_of(jb.read_tracks(write(text))), [[1, 3]])
