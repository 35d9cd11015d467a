"""Movebank, longitude and latitude, and animals on clocks of their own."""

import re

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbehav as jb

GEOD = pyproj.Geod(ellps="WGS84")
MOVEBANK = (
    "event-id,visible,timestamp,location-long,location-lat,manually-marked-outlier,"
    "tag-local-identifier,individual-local-identifier\n"
    "1,true,2021-03-01 06:00:00.000,8.00,64.00,,t1,Ask\n"
    "2,true,2021-03-01 06:30:00.000,,,,t1,Ask\n"
    "3,true,2021-03-01 07:00:02.000,8.02,64.00,,t1,Ask\n"
    "4,false,2021-03-01 07:30:00.000,9.50,64.00,,t1,Ask\n"
    "5,true,2021-03-01 07:45:00.000,9.50,64.00,true,t1,Ask\n"
    "6,true,2021-03-01 08:00:00.000,8.02,64.01,,t1,Ask\n"
    "7,true,2021-03-01 08:00:00.000,8.02,64.01,,t1,Ask\n"
    "8,true,2021-03-01 06:00:11.000,8.10,64.00,,t2,Embla\n"
    "9,true,2021-03-01 07:00:09.000,8.10,64.02,,t2,Embla\n"
    "10,true,2021-03-01 09:00:00.000,2.00,48.00,,t3,\n"
)


def steps(recording):
    seen = np.isfinite(recording.variables["x"])
    return np.hypot(*(np.diff(recording.variables[axis][seen]) for axis in "xy"))


def fixes(longitude, latitude, start="2022-06-01", **columns):
    times = pd.date_range(start, periods=len(longitude), freq="h")
    return pd.DataFrame({"timestamp": times, "lon": longitude, "lat": latitude, **columns})


@pytest.mark.parametrize("columns", [None, {"x": "location-long", "y": "location-lat"}])
def test_movebank(write, columns):
    tracks = jb.read_tracks(write(MOVEBANK), columns=columns)
    ask, embla = tracks.recordings
    assert (ask.animals, embla.animals, tracks.length_unit) == (("Ask",), ("Embla",), "m")
    assert_allclose(steps(ask), GEOD.line_lengths([8, 8.02, 8.02], [64, 64, 64.01]), rtol=1e-6)
    assert_array_equal(embla.time, [11, 3609])
    assert_allclose(ask.variables["time_of_day"][:, 0], [6, 6.5, 7 + 2 / 3600, 8])
    assert_array_equal(ask.variables["failed_fix"][:, 0], [0, 1, 0, 0])
    notes = " ".join(tracks.notes)
    for told in ("as failed fixes", "2 of 9 rows are marked", "no animal", "repeat", "aeqd"):
        assert told in notes


def test_a_common_clock_makes_neighbours(write):
    (together,) = jb.read_tracks(write(MOVEBANK), common_clock=3600).recordings
    assert_array_equal(together.time, 3600 * np.arange(6, 9))
    apart = np.hypot(*(np.diff(together.variables[axis], axis=1)[:, 0] for axis in "xy"))
    assert_allclose(apart[0], GEOD.line_length([8, 8.1], [64, 64]), rtol=1e-6)
    assert np.isnan(apart[2])


def test_a_file_for_each_tag_shares_a_plane_and_a_clock(tmp_path):
    fixes([5.0, 5.0, 5.0], [50.0, 50.1, 50.2]).to_csv(tmp_path / "a.csv", index=False)
    fixes([5.1, 5.1], [50.1, 50.2], "2022-06-01 01:00:20").to_csv(tmp_path / "b.csv", index=False)
    (together,) = jb.read_tracks(tmp_path, common_clock=3600).recordings
    assert together.animals == ("a", "b")
    assert_allclose(
        np.diff(together.variables["x"])[1], GEOD.line_length([5, 5.1], [50.1] * 2), 1e-5
    )


@pytest.mark.parametrize(
    ("longitude", "latitude"),
    [
        ([179.8, 179.95, -179.9, -179.7], [-17, -17.1, -17, -16.8]),
        ([179.8, 180.1, 180.3, 180.2], [60, 60, 60.1, 60.3]),
        ([0, 90, 180, -90], [89.9, 89.8, 89.9, 90]),
        ([10, 130, -110, 10], [-89.5, -89.6, -89.5, -89.9]),
    ],
)
def test_the_date_line_and_the_poles(longitude, latitude):
    (recording,) = jb.read_tracks(fixes(longitude, latitude)).recordings
    assert_allclose(steps(recording), GEOD.line_lengths(longitude, latitude), rtol=1e-4)


@pytest.mark.parametrize(
    "names", [("Longitude (°)", "Latitude (°)"), ("GPS_Lng", "GPS_Lat"), ("mu.lon", "mu.lat")]
)
def test_x_is_east_and_y_is_north(names):
    table = fixes([30, 30.01, 30.01], [-2, -2, -1.99]).set_axis(["time", *names], axis=1)
    tracks = jb.read_tracks(table)
    moves = tracks.to_dataframe()[["x", "y"]].diff().to_numpy()[1:]
    assert_allclose(moves, [[1112.5, 0], [0, 1105.8]], atol=0.1)
    assert tracks.y_up and set(names) <= set(tracks.variables)


def test_animals_on_two_continents_each_get_a_plane():
    places = {"a": ([0, 0.1, 0.1], [50, 50, 50.1]), "b": ([150, 150.1, 150.1], [-30, -30, -30.1])}
    table = pd.concat(
        fixes(*place, f"202{i}", id=name) for i, (name, place) in enumerate(places.items())
    )
    with pytest.warns(jb.JaxbehavWarning, match="too far apart"):
        tracks = jb.read_tracks(table)
    for recording in tracks.recordings:
        assert_allclose(steps(recording), GEOD.line_lengths(*places[recording.name]), rtol=1e-5)


def test_labels_attach_on_a_day_that_reads_two_ways(write):
    rows = "".join(f"01/02/2024 10:00:0{second},{second},0\n" for second in range(6))
    tracks = jb.read_tracks(write("time,x,y\n" + rows))
    labels = jb.read_labels(
        write("state,start,end\nfeed,01/02/2024 10:00:02,01/02/2024 10:00:04\n")
    )
    assert jb.attach_labels(tracks, labels).bouts()["start"].tolist() == [2]


@pytest.mark.parametrize("slip", ["sham.", "ｓｈａｍ"])
def test_a_slip_in_the_spelling_of_a_fact_is_reported(slip):
    tracks = jb.read_tracks(pd.concat(fixes([5, 5.1], [50, 50], id=name) for name in "ab"))
    with pytest.warns(jb.JaxbehavWarning, match="spell them alike"):
        jb.attach_facts(tracks, pd.DataFrame({"animal": ["a", "b"], "group": ["sham", slip]}))


def test_a_projection_of_ones_own_and_fill_values():
    table = fixes([-75, 0, -75, 999], [0.001 + 40, 0, 40, 999])
    with pytest.warns(jb.JaxbehavWarning, match="2 positions at"):
        tracks = jb.read_tracks(table, projection="EPSG:32618")
    assert_allclose(tracks.to_dataframe()["x"], [500_000, np.nan, 500_000, np.nan])
    for wrong in ("EPSG:4326", "Mercatr"):
        with pytest.raises(jb.InputError, match="not a map projection"):
            jb.read_tracks(table, projection=wrong)


def test_degrees_under_other_names_and_metres_under_theirs():
    table = fixes([11.5012, 11.5031, 11.5027], [48.1003, 48.1011, 48.1042])
    plain = table.rename(columns={"lon": "x", "lat": "y"})
    with pytest.raises(jb.InputError, match="may be degrees"):
        jb.read_tracks(plain)
    named = jb.read_tracks(plain, columns={"longitude": "x", "latitude": "y"})
    assert_array_equal(steps(named.recordings[0]), steps(jb.read_tracks(table).recordings[0]))
    metres = fixes([5e5, 6e5], [4e6, 4e6])
    with pytest.raises(jb.InputError, match="do not hold degrees"):
        jb.read_tracks(metres)
    assert steps(jb.read_tracks(metres, columns={"x": "lon", "y": "lat"}).recordings[0]) == 1e5


@pytest.mark.parametrize("names", [("x", "y"), ("Activity_X", "Activity_Y")])
def test_a_sensor_is_not_the_position(names):
    table = fixes([5, 5.1, 5.1, 5.4], [50, 50, 50.1, 50.1])
    sensors = table.assign(**dict(zip(names, ([3, 90, 4, 5], [1, 2, 60, 61]), strict=True)))
    assert_array_equal(*(steps(jb.read_tracks(t).recordings[0]) for t in (table, sensors)))


def test_latencies_are_no_latitudes():
    table = pd.DataFrame({"time": [0, 1], "attack_lat": [3, 4], "long_bout": [7, 9]})
    table = table.assign(acc_long=[1, 2], acc_lat=[2, 1])
    assert jb.read_tracks(table).variables == ("attack_lat", "long_bout", "acc_long", "acc_lat")


def test_a_pair_of_columns_for_each_animal():
    table = fixes([5, 5.1], [50, 50]).rename(columns={"lon": "lon_a", "lat": "lat_a"})
    table = table.assign(lat_b=[50.1, 50.3], lon_b=[5, 5])
    pairs = {"longitude": ["lon_a", "lon_b"], "latitude": ["lat_a", "lat_b"]}
    with pytest.raises(jb.InputError, match=re.escape(f"columns={pairs}")):
        jb.read_tracks(table)
    (both,) = jb.read_tracks(table, columns=pairs).recordings
    apart = np.hypot(*(np.diff(both.variables[axis])[:, 0] for axis in "xy"))
    assert_allclose(apart, GEOD.inv([5, 5.1], [50, 50], [5, 5], [50.1, 50.3])[2], rtol=1e-5)
    on_a_plane = table.rename(
        columns=lambda n: n.replace("lon", "easting").replace("lat", "northing")
    )
    (both,) = jb.read_tracks(on_a_plane).recordings
    assert both.animals == ("a", "b")
    assert_array_equal(both.variables["y"], table[["lat_a", "lat_b"]])


def test_a_common_clock_keeps_recordings_that_were_named():
    table = pd.concat(fixes([5, 5.1], [50, 50], id=i, herd=i // 2) for i in range(4))
    tracks = jb.read_tracks(table, columns={"recording": "herd"}, common_clock=3600)
    assert [r.animals for r in tracks.recordings] == [("0", "1"), ("2", "3")]


def test_easting_and_northing_without_times():
    table = pd.DataFrame({"ID": list("aaabb"), "Easting": np.arange(5) + 5e5, "Northing": 4e6})
    tracks = jb.read_tracks(table)
    assert [r.animals for r in tracks.recordings] == [("a",), ("b",)]
    assert_array_equal(tracks.to_dataframe()["x"], table["Easting"])
    with pytest.raises(jb.InputError, match="several UTM zones"):
        jb.read_tracks(table.assign(zone=["17N"] * 4 + ["18N"]))


def test_the_time_of_day_is_that_of_the_dates_own_clock(write):
    text = "time,x,y\n2024-03-30T23:30:00+01:00,1,1\n2024-03-31T18:15:00+02:00,2,2\n"
    table = jb.read_tracks(write(text)).to_dataframe()
    assert table[["time", "time_of_day"]].to_numpy().tolist() == [[0, 23.5], [63900, 18.25]]


def test_the_fishers_path_lengths(public_data):
    path = public_data / "fisher" / "fisher_movebank.csv"
    raw = pd.read_csv(path).dropna(subset="location-lat").sort_values("timestamp")
    tracks = jb.read_tracks(path)
    assert len(tracks.recordings) == 4
    assert tracks.to_dataframe()["failed_fix"].value_counts().to_dict() == {1: 7029, 0: 6342}
    for recording in tracks.recordings:
        own = raw[raw["individual-local-identifier"] == recording.name]
        true = GEOD.line_length(own["location-long"], own["location-lat"])
        assert steps(recording).sum() == pytest.approx(true, rel=1e-5)
