"""The exports of collars, and each fix's error, failure and repeats. All values are invented."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rivals import COUNTER, WHEN, length, path, route

import jaxbehav as jb
from tests.reading import NAN, cast, warns

GEOD = pyproj.Geod(ellps="WGS84")
# Each export has a fix at 22:00 UTC on 17 March 2021, a failure at 23:00, and a fix at 01:00.
TELONICS_TOP = (
    "Telonics Data Report\nReport Format,{},1\nHeaders Row,8\n\nCTN,600001A\n"
    "Measurement Units,,,degrees,degrees\n\n"
)
BANNER = (
    f"{'*' * 40}\nPathTrack Archival Tracking System Results File\nCreated 01.04.21 09:00\n"
    f"DO NOT MODIFY THIS HEADER\n{'*' * 40}\n"
)
POS = (
    "17,03,21,22,00,00,79200.250,7,61.000000,9.000000,12.00,9999.999,0.000002,4.11{0}\n"
    "17,03,21,23,00,00,82800.250,1,0.000000,0.000000,0.00,9999.999,9999.999000,4.10{0}\n"
    "18,03,21,01,00,00,3600.250,6,61.010000,9.020000,15.00,0.125,0.000003,4.09{0}\n"
)
ELLIPSE = {
    "argos_class": ["2", None, "B"],
    "error_radius": [300, NAN, 4000],
    "error_major": [900, NAN, 20000],
    "error_minor": [100, NAN, 800],
    "error_angle": [0, NAN, 95],
}
HDOP = {"hdop": [1.4, NAN, 3.2]}
EXPORTS = {
    "lotek web": (
        "  Device Name, Device ID,  Date & Time [GMT],  Date & Time [Local],  Latitude, Longitude,"
        "  Fix Status,  DOP, Temp [C]\n"
        "      ,71,44272.91667,44272.625,61,9,  3D-V Fix,1.4,3\n"
        "      ,71,44272.95833,44272.66667,0,0,  No Sats,0,2\n"
        "      ,71,44273.04167,44272.75,61.01,9.02,  3D Fix,3.2,1\n",
        "71",
        HDOP,
    ),
    "lotek web with dates": (
        "Device ID,Date & Time [Local],Date & Time [GMT],Latitude,Longitude,Fix Status,DOP\n"
        "71,3/17/2021 15:00,3/17/2021 22:00,61,9,3D Fix,1.4\n"
        "71,3/17/2021 16:00,3/17/2021 23:00,0,0,No Sats,0\n"
        "71,3/17/2021 18:00,3/18/2021 1:00,61.01,9.02,3D Fix,3.2\n",
        "71",
        HDOP,
    ),
    "lotek download": (
        "Product Type: Collar\nProduct ID: 71\n\n"
        "GMT Time,Latitude,Longitude,Altitude,Duration,Temperature,DOP,Satellites\n"
        "3/17/2021 22:00,61,9,410.5,31,3,1.4,7\n3/17/2021 23:00,0,0,0,70,2,0,0\n"
        "3/18/2021 1:00,61.01,9.02,415.5,44,1,3.2,5\n",
        "0",
        HDOP,
    ),
    "lotek gps plus": (
        "No,Date (LMT),Time (LMT),Date (GMT),Time (GMT),ECEF X (m),ECEF Y (m),Latitude,Longitude,"
        "DOP,Navigation,Validated\n"
        "1,17.03.2021,23:00:00,17.03.2021,22:00:00,3061000,484000,61,9,1.4,3D,Yes\n"
        "2,18.03.2021,00:00:00,17.03.2021,23:00:00,0,0,N/A,N/A,0,No,No\n"
        "3,18.03.2021,02:00:00,18.03.2021,01:00:00,3060000,485000,61.01,9.02,3.2,3D,Yes\n",
        "0",
        HDOP,
    ),
    "vectronic gps plus x": (
        "No,CollarID,UTC_Date,UTC_Time,LMT_Date,LMT_Time,Latitude [°],Longitude [°],DOP,FixType,"
        "3D_Error [m],Sat,C/N,Sat,C/N,Activity,Easting,Northing,AnimalID\n"
        "1,82,3/17/2021,10:00:00 PM,3/17/2021,11:00:00 PM,61,9,1.4,GPS-3D,0,,,,,4,32500,67,N/A\n"
        "2,82,3/17/2021,11:00:00 PM,3/18/2021,12:00:00 AM,N/A,N/A,0,No Fix,0,,,,,0,,,N/A\n"
        "3,82,3/18/2021,1:00:00 AM,3/18/2021,2:00:00 AM,61.01,9.02,3.2,GPS-3D,0,,,,,9,32501,68,\n",
        "82",
        HDOP,
    ),
    "vectronic local": (
        "No,CollarID,LMT_Date,LMT_Time,Origin,Latitude [°],Longitude [°],DOP\n"
        "1,82,17.03.2021,22:00:00,Collar,61,9,1.4\n2,82,17.03.2021,23:00:00,Collar,N/A,N/A,0\n"
        "3,82,18.03.2021,01:00:00,Collar,61.01,9.02,3.2\n",
        "82",
        HDOP,
    ),
    "lotek api": (
        "DeviceID,UploadTimeStamp,RecDateTime,Latitude,Longitude,RxStatus,PDOP\n"
        "71,2021-03-19T04:00:00,2021-03-17T22:00:00,61,9,4,1.4\n"
        "71,2021-03-19T04:00:01,2021-03-17T23:00:00,0,0,0,0\n"
        "71,2021-03-19T04:00:02,2021-03-18T01:00:00,61.01,9.02,4,3.2\n",
        "71",
        HDOP,
    ),
    "vectronic api": (
        "idPosition,idCollar,acquisitionTime,scts,latitude,longitude,dop,positionError\n"
        "5,82,2021-03-18T01:00:00,2021-03-19T04:00:00,61.01,9.02,3.2,11\n"
        "4,82,2021-03-17T23:00:00,2021-03-19T04:00:00,NA,NA,0,NA\n"
        "3,82,2021-03-17T22:00:00,2021-03-19T04:00:00,61,9,1.4,6\n"
        "2,82,2000-01-01T00:10:00,2021-03-19T04:00:00,NA,NA,0,NA\n",
        "82",
        HDOP | {"error_radius": [6, NAN, 11]},
    ),
    "vectronic web": (
        "Collar ID,Acq. Time [UTC],Acq. Time [LMT],Latitude[deg],Longitude[deg],DOP\n"
        "82,2021-03-17 22:00:00,2021-03-17 23:00:00,61,9,1.4\n"
        "82,2021-03-17 23:00:00,2021-03-18 00:00:00,,,\n"
        "82,2021-03-18 01:00:00,2021-03-18 02:00:00,61.01,9.02,3.2\n",
        "82",
        HDOP,
    ),
    "telonics condensed": (
        TELONICS_TOP.format("Condensed")
        + "Acquisition Time,Iridium Latitude,Iridium Longitude,GPS Fix Attempt,GPS Latitude,"
        "GPS Longitude,GPS Horizontal Error,Activity Count,Predeployment Data\n"
        "2021.01.05 10:00:00,,,Succeeded,33.4,-111.8,4.5,,Yes\n"
        "2021.03.17 22:00:00,,,Succeeded,61,9,6.5,,No\n2021.03.17 22:00:00,,,,,,,31,No\n"
        "2021.03.17 22:30:00,61.2,9.3,,,,,,No\n2021.03.17 23:00:00,,,Failed,,,,,No\n"
        "2021.03.18 01:00:00,,,Succeeded,61.01,9.02,12,,No\n",
        "0",
        {"error_radius": [6.5, NAN, 12]},
    ),
    "telonics complete": (
        TELONICS_TOP.format("Complete")
        + "Acquisition Time,Argos Location Class,Argos Latitude,Argos Longitude,GPS Fix Attempt,"
        "GPS Latitude,GPS Longitude,GPS Positional Dilution,GPS Horizontal Dilution\n"
        "2021.03.17 22:00:00,,,,Resolved QFP,61,9,2.5,1.4\n"
        "2021.03.17 22:00:00,,,,Resolved QFP,61,9,2.5,1.4\n2021.03.17 22:20:00,B,61.3,9.4,,,,,\n"
        "2021.03.17 23:00:00,,,,Unresolved QFP,63,12,9,8\n"
        "2021.03.18 01:00:00,,,,Succeeded (3D),61.01,9.02,4.1,3.2\n",
        "0",
        HDOP,
    ),
    "telonics argos": (
        TELONICS_TOP.format("Condensed")
        + "Acquisition Time,Argos Location Class,Argos Latitude,Argos Longitude,Temperature\n"
        "2021.03.17 22:00:00,2,61,9,\n2021.03.17 22:10:00,,,,4\n2021.03.17 23:00:00,Z,70,40,\n"
        "2021.03.18 01:00:00,B,61.01,9.02,\n",
        "0",
        {"argos_class": ELLIPSE["argos_class"]},
    ),
    "ornitela": (
        "device_id,UTC_datetime,UTC_date,UTC_time,datatype,hdop,Latitude,Longitude,acc_x,acc_y,\n"
        "93,2021-03-17 22:00:00,2021-03-17,22:00:00,GPSS,1.4,61,9,20,-31,\n"
        "93,2021-03-17 22:00:00,2021-03-17,22:00:00,SENSORS,,,,25,-39,\n"
        "93,2021-03-17 22:00:01,2021-03-17,22:00:01,SEN_ALL_20Hz,,0,0,22,-35,\n"
        "93,2021-03-17 23:00:00,2021-03-17,23:00:00,GPS,0.0,0.000,0.000,60,12,\n"
        "93,2021-03-18 01:00:00,2021-03-18,01:00:00,GPS,3.2,61.01,9.02,-8,77,\n",
        "93",
        HDOP,
    ),
    "pathtrack": (BANNER + POS.format(""), "0", {}),
    "pathtrack with 16 columns": (BANNER + POS.format(",0.00,20.00"), "0", {}),
    "pathtrack without the banner": (POS.format(""), "0", {}),
    "argos cls": (
        "Platform ID No.;Latitude;Longitude;Loc. quality;Loc. date;Msg Date;Long. 2;Lat. sol. 2;"
        "Error radius;Semi-major axis;Semi-minor axis;Ellipse orientation\n"
        "104;61;9;2;03/17/2021 22:00:00;03/17/2021 21:58:00;40;70;300;900;100;0\n"
        "104;61;9;2;03/17/2021 22:00:00;03/17/2021 22:02:00;40;70;300;900;100;0\n"
        "104;;;;;03/17/2021 22:30:00;;;;;;\n"
        "104;75;50;Z;03/17/2021 23:00:00;03/17/2021 23:00:00;;;;;;\n"
        "104;61.01;9.02;B;03/18/2021 01:00:00;03/18/2021 01:01:00;-20;55;4000;20000;800;95\n",
        "104",
        ELLIPSE,
    ),
    "argos web service": (
        "platformId;locationDate;latitude;longitude;locationClass;latitude2;longitude2;errorRadius;"
        "semiMajor;semiMinor;orientation;hdop;date\n"
        "104;2021-03-17T22:00:00.000Z;61;9;2;70;40;300;900;100;0;450;2021-03-17T21:58:00.000Z\n"
        "104;2021-03-17T23:00:00.000Z;75;50;Z;;;;;;;;2021-03-17T23:01:00.000Z\n"
        "104;2021-03-18T01:00:00.000Z;61.01;9.02;B;55;-20;4000;20000;800;95;900;\n",
        "104",
        ELLIPSE,
    ),
    "argos wildlife computers": (
        "DeployID,Ptt,Instr,Date,Type,Quality,Latitude,Longitude,Error radius,"
        "Error Semi-major axis,Error Semi-minor axis,Error Ellipse orientation\n"
        "Ronja,104,Mk10,22:00:00 17-Mar-2021,Argos,2,61,9,300,900,100,0\n"
        "Ronja,104,Mk10,23:00:00.000000 17-Mar-2021,Argos,Z,75,50,,,,\n"
        "Ronja,104,Mk10,01:00:00 18-Mar-2021,Argos,B,61.01,9.02,4000,20000,800,95\n",
        "Ronja",
        ELLIPSE,
    ),
    "movebank": (
        "timestamp,location-long,location-lat,gps:hdop,eobs:horizontal-accuracy-estimate,"
        "sensor-type,individual-local-identifier\n"
        "2021-03-17 22:00:00.000,9,61,1.4,6,gps,Ronja\n"
        "2021-03-17 22:10:00.000,,,,,acceleration,Ronja\n"
        "2021-03-17 22:20:00.000,9.4,61.3,,,argos-doppler-shift,Ronja\n"
        "2021-03-17 23:00:00.000,,,,,gps,Ronja\n2021-03-17 23:00:00.000,,,,,gps,Birk\n"
        "2021-03-18 01:00:00.000,9.02,61.01,3.2,11,gps,Ronja\n",
        "Ronja",
        HDOP | {"error_radius": [6, NAN, 11]},
    ),
}
ERRORS = {*ELLIPSE, *HDOP}


def values(column):
    return [None if pd.isna(value) else value for value in column]


def path_length(table):
    paths = table.dropna(subset="x").groupby(["recording", "animal"])
    return np.hypot(paths["x"].diff(), paths["y"].diff()).sum()


def walk(count=12, step="4h", **columns):
    times = pd.date_range("2020-08-20 08:00", periods=count, freq=step)
    ahead = np.arange(count)
    return pd.DataFrame({"time": times, "lon": 20 + 0.01 * ahead, "lat": -5.0, **columns})


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_reads_with_no_argument(write, name):
    text, animal, errors = EXPORTS[name]
    path = write(text)
    tracks = jb.read_tracks(path)
    table = tracks.to_dataframe()
    dates = pd.Timestamp(tracks.origins[0]) + pd.to_timedelta(table["time"], unit="s")
    assert list(dates.dt.strftime("%F %T")) == [
        f"2021-03-{day}:00:00" for day in ("17 22", "17 23", "18 01")
    ]
    assert set(table["animal"]) == {animal} and not tracks.states
    assert path_length(table) == pytest.approx(GEOD.line_length([9, 9.02], [61, 61.01]))
    assert_array_equal(table["failed_fix"], [0, 1, 0])
    assert_allclose(table["time_of_day"], [22, 23, 1])
    assert ERRORS.intersection(table) == set(errors)
    for error, expected in errors.items():
        assert values(table[error]) == values(expected)
    assert jb.read_tracks(path, format=name.split()[0]).to_dataframe().equals(table)


def test_loteks_days_with_few_columns(write):
    text = "Date & Time [GMT],Latitude,Longitude\n44272.5,61,9\n44272.5625,61,9.1\n"
    assert_array_equal(jb.read_tracks(write(text)).recordings[0].time, [0, 5400])


def test_a_second_before_midnight_in_a_pos_file(write):
    late = "19,03,21,00,00,-04,-4.500,5,61.020000,9.020000,15.00,0.125,0.000003,4.09\n"
    assert jb.read_tracks(write(BANNER + POS.format("") + late)).recordings[0].time[-1] == 93596


def test_a_pos_file_keeps_a_first_row_that_has_a_gap(write):
    text = BANNER + POS.format("").replace("79200.250", "")
    assert_array_equal(jb.read_tracks(write(text)).recordings[0].time, [0, 3600, 10800])


def test_a_collar_names_the_animals_that_have_no_name(write):
    rows = [(1, "Ulv"), (1, "Ulv"), (2, "Ulv"), (1, "Varg"), (3, "N/A"), (4, "N/A")]
    text = "CollarID,UTC_Date,UTC_Time,Latitude,Longitude,FixType,AnimalID\n" + "".join(
        f"{collar},2021-03-17,0{hour}:00:00,61,9.{hour},GPS-3D,{name}\n"
        for hour, (collar, name) in enumerate(rows)
    )
    counts = jb.read_tracks(write(text)).to_dataframe()["animal"].value_counts()
    assert counts.to_dict() == {"Ulv": 3, "Varg": 1, "3": 1, "4": 1}


def test_a_collars_own_plane_can_be_chosen(write):
    path = write(EXPORTS["vectronic gps plus x"][0])
    tracks = jb.read_tracks(path, columns={"x": "Easting", "y": "Northing"})
    assert_array_equal(tracks.to_dataframe()["x"], [32500, NAN, 32501])


def test_argos_serves_the_animals_that_have_no_gps():
    table = walk(6).set_axis(["timestamp", "location_long", "location_lat"], axis=1)
    table = table.assign(individual_id=list("aaabbb"), argos_lc=[None, "B", None, "1", "A", "0"])
    table = table.assign(sensor_type_id=[653, 82798, 653, 82798, 82798, 82798])
    with warns("1 of 6 rows are coarser fixes"):
        assert [len(r.time) for r in jb.read_tracks(table).recordings] == [2, 3]
    table = table.assign(sensor_type=["gps", "argos", "gps", "argos", "argos", "argos"])
    with warns("both GPS and Argos"):
        everything = jb.read_tracks(table, format="table").to_dataframe()
    assert list(everything["argos_class"]) == list("GBG1A0")


@pytest.mark.parametrize(
    "names", [("lon", "lat"), ("Easting", "Northing"), ("location-long", "location-lat")]
)
def test_a_compass_is_not_the_heading(write, names):
    table = walk(4, Heading=90.0, tag_id="a").set_axis(
        ["timestamp", *names, "Heading", "tag_id"], axis=1
    )
    tracks = jb.read_tracks(write(table.to_csv(index=False)))
    assert "heading" not in tracks.variables
    moving = jb.kinematics(tracks).to_dataframe()
    assert_allclose(moving[["tag_heading", "heading"]][1:], [[90, 0]] * 3, atol=1e-3)


def test_errors_keep_their_old_names_too():
    table = walk(3, lc=[3, -1, -2], smaj=[1.0, 2, 3], eor=[10, 20, 30])
    table = jb.read_tracks(table.assign(**{"smin (km)": 0.25})).to_dataframe()
    assert list(table["argos_class"]) == ["3", "A", "B"] and list(table["lc"]) == [3, -1, -2]
    assert table[["smaj", "error_major", "error_minor", "error_angle"]].iloc[1].tolist() == [
        2,
        2,
        250,
        20,
    ]


def test_a_folder_in_which_one_tag_has_only_good_classes(tmp_path):
    text = EXPORTS["argos wildlife computers"][0]
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "b.csv").write_text(text.replace(",Z,", ",1,").replace(",B,", ",3,"))
    assert values(jb.read_tracks(tmp_path).to_dataframe()["argos_class"]) == ["2", None, *"B213"]


def test_namesakes_are_no_errors():
    table = walk(3, lc=[1, 2, 3], quality=list("ABC"), orientation=[5, 6, 7])
    assert ERRORS.isdisjoint(jb.read_tracks(table).variables)


@pytest.mark.parametrize("better_first", [True, False])
@pytest.mark.parametrize(
    ("column", "better", "worse"),
    [("lc", "A", "B"), ("lc", "0", "A"), ("HDOP", 1.1, 7.0), ("smaj", 400, 9000), ("lat", -5, NAN)],
)
def test_a_repeated_time_keeps_the_better_fix(column, better, worse, better_first):
    table = walk(id="a").assign(**{column: better})
    rival = table.iloc[[5]].assign(lon=20.2, **{column: worse})
    both = pd.concat([table, rival] if better_first else [rival, table], ignore_index=True)
    with warns("1 of 13 rows repeat"):
        tracks = jb.read_tracks(both)
    assert_allclose(tracks.to_dataframe()["lon"], table["lon"])


def test_downloads_that_overlap_are_joined():
    with warns("8 of 20 rows repeat"):
        assert len(jb.read_tracks(pd.concat([walk(8), walk()])).to_dataframe()) == 12


@pytest.mark.parametrize(
    "table",
    [
        pd.concat([walk(), walk(lat=-5.001)]),
        pd.concat([walk(40), walk(4, lat=-5.001)]).sort_values("time"),
        pd.concat([walk(), walk(step="239min", lat=-6)]).sort_values("time"),
        walk(id="a").assign(time=lambda d: d.time.dt.floor("D")),
        walk(step="22h", id="a", lc="A").assign(time=lambda d: d.time.dt.floor("D")),
        walk(step="20s", id="a").assign(time=lambda d: d.time.dt.floor("min")),
    ],
    ids=["a pair", "a brief companion", "one coincidence", "days", "a day twice", "minutes"],
)
def test_other_animals_and_coarse_clocks_are_never_thinned(table):
    with pytest.raises(jb.InputError):
        jb.read_tracks(table)


def test_two_collars_under_one_name_are_not_thinned():
    table = pd.concat([walk(), walk(lat=-6)]).assign(idCollar=1)
    table.columns = ["acquisitionTime", "longitude", "latitude", "idCollar"]
    with pytest.raises(jb.InputError):
        jb.read_tracks(table, format="vectronic")
    assert len(jb.read_tracks(table.assign(idCollar=[1] * 12 + [2] * 12)).recordings) == 2


def test_vectronics_json(write):
    path = write(EXPORTS["vectronic api"][0])
    expected = jb.read_tracks(path).to_dataframe()
    path.write_text(pd.read_csv(path).to_json(orient="records"))
    pd.testing.assert_frame_equal(jb.read_tracks(path).to_dataframe(), expected)


def test_thinned_rows_are_still_checked_for_several_animals():
    table = pd.concat(
        [
            walk(collar="c1"),
            walk(collar="c2", lat=-7).assign(time=lambda d: d.time + pd.Timedelta("9D")),
        ]
    )
    table = pd.concat([table.iloc[:3], table]).rename(columns={"collar": "who"})
    with pytest.raises(jb.InputError, match="'who'"):
        jb.read_tracks(table)


@pytest.fixture(scope="module")
def with_and_without_failures():
    random = np.random.default_rng(0)
    is_fast = np.cumsum(random.random(600) < 0.05) % 2
    table = walk(600, "10min", temp=random.normal(size=600))
    table["lon"] = 20 + np.cumsum(1e-4 * random.gamma(9, 1 + 4 * is_fast) / 9)
    failed = np.r_[False, random.random(599) < 0.3]
    table.loc[failed, ["lon", "lat", "temp"]] = NAN
    return jb.read_tracks(table), jb.read_tracks(table[~failed])


def labeled(tracks):
    return jb.kinematics(tracks).label(lambda d: d.speed > 0.05, min_duration=1500)


def test_failed_fixes_cost_no_speed_step_or_bout(with_and_without_failures):
    kept, dropped = (jb.steps(labeled(tracks)) for tracks in with_and_without_failures)
    table, expected = kept.to_dataframe().dropna(subset="x"), dropped.to_dataframe()
    pd.testing.assert_frame_equal(table[expected.columns].reset_index(drop=True), expected)
    pd.testing.assert_frame_equal(kept.bouts(), dropped.bouts())
    pd.testing.assert_frame_equal(kept.events(), dropped.events())
    assert len(kept.events()) > 10


def test_failed_fixes_change_no_fit(with_and_without_failures):
    model = jb.Model(jb.Linear("temp"))
    fits = [jb.fit(model, labeled(t), likelihood="frames") for t in with_and_without_failures]
    pd.testing.assert_frame_equal(*(fit.coefficients() for fit in fits))


def test_bouts_are_attached_across_failed_fixes(with_and_without_failures):
    starts = 100 + 9000 * np.arange(30)
    bouts = jb.read_labels(pd.DataFrame({"state": "feed", "start": starts, "end": starts + 3000}))
    kept, dropped = (jb.attach_labels(t, bouts, offset=0) for t in with_and_without_failures)
    assert_array_equal(kept.to_dataframe()["x"], dropped.to_dataframe()["x"])


def test_a_failed_fix_can_be_filled_in():
    table = walk(5)
    table.loc[2, ["lon", "lat"]] = NAN
    filled = jb.kinematics(jb.fill_gaps(jb.read_tracks(table), 20_000)).to_dataframe()
    assert filled["speed"].count() == 4


def test_the_seals(public_data):
    raw = pd.read_csv(public_data / "seals" / "sese.csv", dtype={"lc": str})
    tracks = jb.read_tracks(public_data / "seals" / "sese.csv")
    assert set(cast(tracks)) == set(raw["id"])
    assert list(tracks.to_dataframe()["argos_class"]) == list(raw["lc"])
    ellie = public_data / "seals" / "ellie.csv"
    assert_array_equal(
        jb.read_tracks(ellie).to_dataframe()[["error_major", "error_minor", "error_angle"]],
        pd.read_csv(ellie)[["smaj", "smin", "eor"]],
    )


def test_the_boobies(public_data):
    path = public_data / "boobies" / "three_boobies.csv"
    raw, tracks = pd.read_csv(path), jb.read_tracks(path)
    raw["when"] = pd.to_datetime(raw["date_gmt"] + " " + raw["time_gmt"])
    table = tracks.to_dataframe()
    assert len(table) == 9872 and table["animal"].nunique() == 3
    for name, bird in raw.sort_values("when").groupby("track_id"):
        rows = table[table["animal"] == str(name)]
        assert np.ptp(rows["time"]) == np.ptp(bird["when"]).total_seconds()
        true = GEOD.line_length(bird["longitude"], bird["latitude"])
        assert path_length(rows) == pytest.approx(true, rel=1e-3)


def test_a_heading_in_radians_keeps_its_name(read):
    table = {"time": WHEN, **route()}
    assert "heading" in read(table | {"heading": np.sin(COUNTER)}).variables
    assert "heading" not in read(table | {"heading": 9 * COUNTER}).variables


@pytest.mark.parametrize("classes", [("0", "3"), ("LB", "L3")])
def test_the_better_class_stays_however_it_is_spelt(read, classes):
    table = pd.DataFrame({"id": "a", "time": WHEN, "lc": classes[1], **route()})
    worse = table[:1].assign(lc=classes[0], lon=-121)
    assert path(read(pd.concat([worse, table]))) == pytest.approx(length(route()), rel=1e-5)


def test_a_study_name_with_a_stray_space_renames_no_animal(tmp_path):
    header = "event-id,timestamp,location-long,location-lat,individual-local-identifier,study-name"
    rows = [
        f"{n},2020-05-01 0{n}:00:00.000,8.{n}1,47.{n}1,A1,Hares{' ' * (n == 2)}" for n in range(4)
    ]
    (path := tmp_path / "hares.csv").write_text("\n".join([header, *rows]))
    assert set(jb.read_tracks(path).to_dataframe().animal) == {"A1"}
