"""Which of several columns is the clock, and in what unit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import advice_in, times, x_of
from rivals import (
    COUNT,
    COUNTER,
    SECONDS,
    WHEN,
    followed,
    in_tank,
    noise,
    route,
    spelt,
)

import jaxbehav as jb

LOCAL = WHEN.tz_localize("UTC").tz_convert("Europe/Oslo").tz_localize(None)
CLOCKS = {
    "a counter called time": {"time": COUNTER, "date": spelt("%d-%b-%y"), "hour": spelt("%H:%M")},
    "a counter and dates": {"t": COUNTER + 1, "acquired": WHEN},
    "a counter and Unix times": {"time": COUNTER, "timestamp": 1_698_519_600 + SECONDS},
    "Unix times of another name": {"time": COUNTER, "unix_time": 1_698_519_600 + SECONDS},
    "the day of the year": {"time": COUNTER, "Year": 2023, "Julianday": WHEN.dayofyear}
    | {"Hour": WHEN.hour, "Minute": WHEN.minute},
    "twelve hours": {"date": spelt("%F"), "time": spelt("%I:%M:%S"), "AM/PM": spelt("%p")},
    "an offset in hours": {"time": spelt("%d/%m/%Y %X+01")},
    "a counter and a unit": {"time": COUNTER, "time_min": SECONDS / 60},
    "frames and dates": {"frame": COUNTER, "gps_time": WHEN},
    "hours without a unit": {"time": SECONDS / 3600, "datetime": WHEN},
    "a temperature that rises": {"time": SECONDS, "T (°C)": 20 + COUNTER / 50},
    "a camera's ticks": {"time": SECONDS, "timestamp": 7e9 + 1e3 * SECONDS},
    "a temperature called t": {"t": 20 + noise(1), "elapsed (h)": SECONDS / 3600},
    "a time that is named for its zone": {"GMT Time": spelt("%m/%d/%Y %H:%M")},
    "local time as it changes": {"Local Time": LOCAL, "GMT Time": WHEN},
    "two columns on two clocks": {
        "LMT_Date": spelt("%d.%m.%Y", LOCAL),
        "LMT_Time": spelt("%X", LOCAL),
        "UTC_Date": spelt("%d.%m.%Y"),
        "UTC_Time": spelt("%X"),
    },
    "the day and a whole stamp": {"date": spelt("%F"), "fix_time": WHEN},
    "a whole stamp and its time of day": {"date": WHEN, "time": spelt("%X")},
    "a date of birth": {"born": "2019-05-01", "day": spelt("%F"), "time": spelt("%X")},
    "the time of the download": {"download_time": "2024-01-05 10:11:12", "fix time": WHEN},
    "a date in digits": {"date": spelt("%Y%m%d"), "time": spelt("%X")},
    "parts": {part: getattr(WHEN, part) for part in ("day", "month", "year", "hour", "minute")},
    "a decimal hour": {"date": spelt("%F"), "hour": WHEN.hour + WHEN.minute / 60},
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("order", [1, -1])
def test_the_clock_is_found_among_its_rivals(read, clock, order):
    time = times(read(dict([*CLOCKS[clock].items()][::order]) | route()))
    assert_allclose(time - time[0], SECONDS, atol=1e-6)


@pytest.mark.parametrize(
    "wall_clock",
    [
        {"timestamp": spelt("%F %X", pd.date_range("2024-01-05", periods=COUNT, freq="250ms"))},
        {"date": "2024-01-05"},
        {"bout_time_s": COUNTER % 13 / 4},
        {"exported": pd.date_range("2024-01-05", periods=COUNT, freq="7s")},
    ],
)
def test_a_videos_own_times_stay_beside_the_wall_clock(read, wall_clock):
    table = {"time": 100 + COUNTER / 4, **wall_clock, "x": noise(0), "y": noise(1)}
    assert_array_equal(times(read(table)), table["time"])


@pytest.mark.parametrize(
    ("name", "step"), [("second_of_the_day", 1), ("time_min", 60), ("hours since release", 3600)]
)
def test_a_unit_comes_from_a_mark(read, name, step):
    tracks = read({name: 43_200 + 300 * COUNTER, **route()}, columns={"time": name})
    assert np.ptp(times(tracks)) == 300 * (COUNT - 1) * step


@pytest.mark.parametrize("hours_apart", [1.5, 23])
def test_the_advice_on_numbers_beside_dates(read, hours_apart):
    when = WHEN[0] + pd.to_timedelta(3600 * hours_apart * COUNTER + COUNTER**2 // 9 * 60, "s")
    table = {"Date": spelt("%F", when), "Time": spelt("%H%M", when), **route()}
    with pytest.raises(jb.InputError, match="start again with each date") as refusal:
        read(table)
    with_date, by_day = advice_in(refusal.value)
    with pytest.raises(jb.InputError, match="time_format='%H%M'"):
        read(table, columns=with_date)
    time = times(read(table, columns=with_date, time_format="%H%M"))
    assert_array_equal(time - time[0], (when - when[0]).total_seconds())
    days = read(table, columns=by_day, time_format="%H%M").recordings
    assert len(days) == len(set(table["Date"]))


@pytest.mark.parametrize("pattern", ["%H%M", "%H%M%S"])
def test_the_advice_on_times_without_colons(read, pattern):
    when = pd.date_range("2023-10-28 05:00", periods=COUNT, freq="20min")
    table = {"date": spelt("%F", when), "time": spelt(pattern, when), **route()}
    with pytest.raises(jb.InputError, match=f"time_format='{pattern}'"):
        read(table)
    assert_array_equal(times(read(table, time_format=pattern)), 18_000 + 1200 * COUNTER)


def test_hours_are_not_taken_for_seconds_on_the_globe(read):
    with pytest.raises(jb.InputError, match="would move at .* m/s.*time_unit='h'"):
        read({"time": SECONDS / 3600, **route()})
    assert_array_equal(times(read({"time": SECONDS / 3600, **route()}, time_unit="h")), SECONDS)
    assert_array_equal(times(read({"time": SECONDS, **route()})), SECONDS)


@pytest.mark.parametrize("clock", ["time", "frame"])
@pytest.mark.parametrize(
    "other",
    [
        {"time_to_contact_s": (COUNT - COUNTER) / 25},
        {"total_processing_time_s": (1 + noise(0) ** 2).cumsum()},
        {"time_in_zone_s": COUNTER // 2},
    ],
)
def test_numbers_that_merely_grow_or_fall_are_no_clock(read, clock, other):
    table = in_tank(**{clock: COUNTER}, **other)
    tracks = read(table)
    assert_array_equal(times(tracks), COUNTER)
    assert_array_equal(x_of(tracks)[0], table["x"])


@pytest.mark.parametrize("step", [1, 0.25])
@pytest.mark.parametrize("scale", [1e3, 1e6, 1 / 60])
def test_the_same_clock_in_another_unit_changes_nothing(read, step, scale):
    tracks = read(in_tank(time=step * COUNTER, elapsed=5 + scale * step * COUNTER))
    assert_array_equal(times(tracks), step * COUNTER)


def test_the_time_of_scoring_is_not_that_of_the_frames(read):
    scored = WHEN[0] + pd.to_timedelta((1 + noise(0) ** 2).cumsum(), "s")
    assert_array_equal(times(read(in_tank(frame=COUNTER, date_scored=scored))), COUNTER)
    for rival in ({"scored_at": scored}, {"video_time_s": COUNTER / 25}):
        with pytest.raises(jb.InputError, match="could give the time"):
            read(in_tank(time=COUNTER, **rival))


@pytest.mark.parametrize("row", [0, 2])
def test_one_bad_time_of_day_is_named(read, row):
    time = np.where(row == COUNTER, "5.06", spelt("%X"))
    with pytest.raises(jb.InputError, match=f"Line {row + 2}, column 'Time': '5.06'"):
        read({"Date": spelt("%F"), "Time": time, **route()})


def test_times_in_an_unknown_spelling_are_not_passed_over(read):
    table = {"DateTimeET": spelt("%Y%m%d %H%M"), **route()}
    with pytest.raises(jb.InputError, match="'DateTimeET' holds times") as refusal:
        read(table)
    tracks = read(table, columns=advice_in(refusal.value)[0], time_format="%Y%m%d %H%M")
    assert_array_equal(times(tracks), SECONDS)


@pytest.mark.parametrize("dates", [WHEN[:1].repeat(8), WHEN[:8] - pd.Timedelta(hours=3)])
def test_a_date_of_the_start_or_of_another_zone_is_refused(read, dates):
    table = {"date": spelt("%F", dates), "time": spelt("%X", WHEN[:8]), "x": 300, "y": COUNTER[:8]}
    with pytest.raises(jb.InputError, match="Line 6, column 'date': the time passes") as refusal:
        read(table)
    assert len(times(read(table, columns=advice_in(refusal.value)[0]))) == 8


def test_one_bad_cell_does_not_hand_the_time_to_a_rival(read):
    with pytest.raises(jb.InputError, match="Line 5, column 'time'"):
        read(in_tank(time=np.where(COUNTER == 3, "oops", COUNTER / 4), elapsed=COUNTER**1.5))


@pytest.mark.parametrize("pattern", ["%Y%m%d%H%M", "%Y%m%d%H%M%S"])
def test_the_advice_on_dates_without_marks(read, pattern):
    table = {"timestamp": spelt(pattern), **route()}
    with pytest.raises(jb.InputError, match=f"time_format='{pattern}'"):
        read(table)
    assert_array_equal(times(read(table, time_format=pattern)), SECONDS)


def test_a_counter_does_not_beat_dates_that_cannot_be_read(read):
    table = in_tank(time=COUNTER, date=spelt("%d%b%Y:%X"))
    with pytest.raises(jb.InputError, match="changes too often") as refusal:
        read(table)
    tracks = read(table, columns=advice_in(refusal.value)[0], time_format="%d%b%Y:%H:%M:%S")
    assert_array_equal(times(tracks), SECONDS)


def test_the_advice_on_a_short_year_before_a_months_name(read):
    table = in_tank(timestamp=spelt("%y-%b-%d %H:%M"))
    with pytest.raises(jb.InputError, match="time_format='%y-%b-%d %H:%M'"):
        read(table)


def test_the_advice_on_the_times_of_messages_and_of_passes(read):
    fixes = pd.DataFrame({"PassTime": WHEN, **route()}).loc[COUNTER.repeat(3)]
    fixes["MsgTime"] = fixes["PassTime"] + pd.to_timedelta(np.arange(3 * COUNT) % 3 * 90, "s")
    *_, by_pass = followed(read, fixes)
    assert_array_equal(times(by_pass), SECONDS)
