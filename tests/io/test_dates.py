"""Dates as collars and loggers write them, and the units in the names of clocks."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import times

import jaxbehav as jb


def table(*stamps, header="timestamp"):
    return f"{header},x,y\n" + "".join(f"{stamp},{i},1\n" for i, stamp in enumerate(stamps))


def advice(read, source, **arguments):
    """The values of time_format= that a refusal offers."""
    with pytest.raises(jb.InputError) as refusal:
        read(source, **arguments)
    return re.findall(r"time_format='([^']+)'", str(refusal.value))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y.%m.%d %H:%M:%S",
        "%Y/%m/%d %I:%M %p",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M",
        "%d.%m.%y %H:%M",
        "%d-%m-%Y %H:%M:%S GMT",
        '"%d/%m/%Y %H:%M:%S,000"',
        "%d/%m/%y %H:%M:%SZ",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y  %I:%M%p",
        "%H:%M:%S %d-%b-%Y",
        "%H:%M %d/%m/%Y",
        "%d-%b-%y %H:%M",
        "%d %b %Y %H:%M",
        '"%B %d, %Y %I:%M %p"',
        "%a %b %d %H:%M:%S %Y",
    ],
)
def test_spellings(write, pattern):
    dates = pd.date_range("2019-11-29 12:00", periods=9, freq="12h")
    tracks = jb.read_tracks(write(table(*dates.strftime(pattern))))
    assert_array_equal(times(tracks), 43200 * np.arange(9))
    assert tracks.origins == ("2019-11-29T12:00:00",)


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        (["3/25/2020 11:00:00 PM", "3/26/2020", "3/26/2020 1:00 AM"], [0, 3600, 7200]),
        (["10:00:00 05-Sep-2018", "10:00:01.25 05-Sep-2018"], [0, 1.25]),
        (["31/12/99 18:00", "01/01/00 06:00"], [0, 43200]),
        (["12/31/99 18:00", "01/01/00 06:00"], [0, 43200]),
        (["99-12-31 18:00", "00-01-01 06:00"], [0, 43200]),
        (["13-03-22 18:00", "14-03-22 06:00"], [0, 43200]),
    ],
)
def test_several_spellings_and_short_years(write, stamps, seconds):
    assert_array_equal(times(jb.read_tracks(write(table(*stamps)))), seconds)


@pytest.mark.parametrize("day", ["2022-03-27T", "27/03/2022 ", "27-Mar-2022 "])
@pytest.mark.parametrize("zones", [("+01:00", "+02:00"), (" +0100", " +0200"), ("Z", "+01:00")])
def test_offsets_give_true_steps_and_local_hours(write, day, zones):
    stamps = [f"{day}00:30:00{zones[0]}", f"{day}15:30:00{zones[1]}"]
    tracks = jb.read_tracks(write(table(*stamps)))
    assert_array_equal(times(tracks), [0, 14 * 3600])
    assert_allclose(tracks.to_dataframe()["time_of_day"], [0.5, 15.5])


@pytest.mark.parametrize(
    "stamps",
    [
        ["25/03/2022 10:00", "03/26/2022 10:00"],
        ["25/03/2022 10:00", "26/03/2022 10:00 p.m."],
        ["25/03/2022 10:00", "26/03/2022 10.30"],
        ["25 March 2022", "01/04/2022"],
        ["2022-03-25", "2022-26-03"],
    ],
)
def test_a_date_unlike_the_others_is_refused(write, stamps):
    with pytest.raises(jb.InputError, match=f"Line 3.*{stamps[1]}"):
        jb.read_tracks(write(table(*stamps)))


@pytest.mark.parametrize(
    ("stamps", "days"),
    [
        (["23-05-17 06:00:00", "23-05-18 06:00:00"], [1, 365]),
        (["23.05.17", "23.05.19"], [2, 730]),
        (["4/5/2023 6:00 PM", "4/6/2023 6:00:00 PM"], [1, 31]),
    ],
)
def test_each_pattern_in_a_refusal_works(write, stamps, days):
    path = write(table(*stamps))
    spans = [times(jb.read_tracks(path, time_format=p))[1] for p in advice(jb.read_tracks, path)]
    assert spans == [86400 * count for count in days]


@pytest.mark.parametrize("pattern", [None, "%d-%b-%y", "%d-%b-%y %H:%M", "%H:%M"])
def test_a_date_beside_an_hour(write, pattern):
    path = write(table("30-Jun-21,23:00", "01-Jul-21,01:30", header="date,hour"))
    tracks = jb.read_tracks(path, columns={"date": "date", "time": "hour"}, time_format=pattern)
    assert np.diff(times(tracks)) == 9000
    assert tracks.origins == ("2021-06-30T00:00:00",)


def test_advice_on_the_date_keeps_that_on_the_clock(write):
    path = write(table("4/5/2023,10:00", "4/6/2023,10:30", header="date,time"))
    clock = advice(jb.read_tracks, path)[1]
    both = advice(jb.read_tracks, path, time_format=clock)[0]
    assert np.diff(times(jb.read_tracks(path, time_format=both))) == 86400 + 1800


def one_day_files(folder, *days):
    for name, day in zip("abc", days, strict=False):
        (folder / f"{name}.csv").write_text(table(f"{day} 06:00:00", f"{day} 07:00:00"))
    return folder


@pytest.mark.parametrize(
    ("days", "apart", "origin"),
    [
        (("6/11/2020", "6/14/2020"), 3, "2020-06-11"),
        (("14/6/2020", "11/6/2020"), 3, "2020-06-11"),
        (("14.06.20", "16.06.20"), 2, "2020-06-14"),
    ],
)
def test_a_batch_has_one_order(tmp_path, days, apart, origin):
    tracks = jb.read_tracks(one_day_files(tmp_path, *days), common_clock=3600)
    assert np.ptp(times(tracks)) == 86400 * apart + 3600
    assert tracks.origins == (f"{origin}T00:00:00",)


@pytest.mark.parametrize("others", [["6/12/2020"], ["2020-06-12"], ["6/14/2020", "15/6/2020"]])
def test_a_common_clock_needs_the_order(tmp_path, others):
    one_day_files(tmp_path, "6/11/2020", *others)
    assert len(advice(jb.read_tracks, tmp_path, common_clock=3600)) == 2
    if len(others) == 1:
        tracks = jb.read_tracks(tmp_path, common_clock=3600, time_format="%m/%d/%Y %H:%M:%S")
        assert np.ptp(times(tracks)) == 86400 + 3600


@pytest.mark.parametrize("step", [None, 3600])
def test_one_day_in_an_open_order_has_both_dates(tmp_path, step):
    tracks = jb.read_tracks(one_day_files(tmp_path, "6/11/2020", "6/11/2020"), common_clock=step)
    assert np.ptp(times(tracks)) == 3600
    assert [date[:10] for date in tracks.origins] == ["2020-06-11", "2020-11-06"]


def test_files_that_each_show_their_order_may_differ(tmp_path):
    tracks = jb.read_tracks(one_day_files(tmp_path, "6/14/2020", "15/6/2020"))
    assert [date[:10] for date in tracks.origins] == ["2020-06-14", "2020-06-15"]


def test_labels_share_the_order_of_their_batch(tmp_path):
    header = "behavior,start,end\n"
    (tmp_path / "a.csv").write_text(header + "rest,6/10/2020 23:00,6/11/2020 01:00\n")
    assert len(advice(jb.read_labels, tmp_path)) == 2
    (tmp_path / "b.csv").write_text(header + "rest,6/12/2020 23:00,6/13/2020 02:00\n")
    bouts = jb.read_labels(tmp_path).bouts()
    assert (bouts["end"] - bouts["start"]).tolist() == [7200, 10800]


@pytest.mark.parametrize(
    ("name", "seconds"),
    {
        "hours": 3600,
        "time_in_minutes": 60,
        "timeInMinutes": 60,
        "minutes_since_start": 60,
        "seconds_of_day_utc": 1,
        "hour_of_day_local": 3600,
        "day_of_year": 86400,
        "second_of_the_day": 1,
        "timeMin": 60,
        "timeSinceStartInHours": 3600,
        "time_of_day": 1,
        "day_time": 1,
        "TimeOfDay": 1,
    }.items(),
)
def test_a_unit_needs_a_mark(write, name, seconds):
    tracks = jb.read_tracks(write(table(2, 5, header=name)), columns={"time": name})
    assert_array_equal(times(tracks), [2 * seconds, 5 * seconds])
