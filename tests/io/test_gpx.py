"""GPX files, as gpxpy writes them and as devices do."""

import datetime

import numpy as np
import pyproj
import pytest
from gpxpy import gpx
from numpy.testing import assert_allclose, assert_array_equal
from reading import NAN, cast, read_quietly, times, warns

import jaxbehav as jb

DAWN = datetime.datetime(2021, 6, 7, 5, tzinfo=datetime.UTC)


def track(name, *segments, east=11.0):
    """A segment lists its minutes. Each minute is a thousandth of a degree to the north."""
    result = gpx.GPXTrack(name)
    for minutes in segments:
        points = [
            gpx.GPXTrackPoint(47 + m / 1000, east, 600 + m, DAWN + datetime.timedelta(minutes=m))
            for m in minutes
        ]
        for point in points:
            point.horizontal_dilution = 1.5
        result.segments.append(gpx.GPXTrackSegment(points))
    return result


def saved(path, *tracks, version="1.1"):
    document = gpx.GPX()
    document.tracks += tracks
    path.write_text(document.to_xml(version), encoding="utf-8")
    return path


def values(tracks, name):
    return tracks.recordings[0].variables[name][:, 0]


def point(second, inside="", tag="trkpt"):
    time = "" if second is None else f"<time>2021-06-07T05:00:{second:02}Z</time>"
    return f'<{tag} lat="47.00{second or 0}" lon="11">{time}{inside}</{tag}>'


def one_track(*points):
    return f"<gpx><trk><trkseg>{''.join(points)}</trkseg></trk></gpx>"


@pytest.mark.parametrize("version", ["1.0", "1.1"])
def test_a_track_with_segments(tmp_path, version):
    path = saved(tmp_path / "a.gpx", track("Zoë", [0, 1, 2], [], [9, 10]), version=version)
    tracks = read_quietly(path)
    assert [recording.animals for recording in tracks.recordings] == [("Zoë",)]
    assert (tracks.length_unit, tracks.y_up, tracks.variables[:2]) == ("m", True, ("x", "y"))
    assert_array_equal(times(tracks), [0, 60, 120, 540, 600])
    assert_array_equal(values(tracks, "elevation"), [600, 601, 602, 609, 610])
    assert_array_equal(values(tracks, "segment"), [0, 0, 0, 1, 1])
    assert_array_equal(values(tracks, "hdop"), [1.5] * 5)
    assert values(tracks, "time_of_day")[0] == 5
    length = pyproj.Geod(ellps="WGS84").line_length([11, 11], [47, 47.01])
    assert_allclose(np.ptp(values(tracks, "y")), length, rtol=1e-6)


def test_several_tracks(tmp_path):
    dogs = track("Rex", [0, 1]), track("Fly", [0, 1], east=11.01), track("Rex", [5])
    with warns("each is a recording"):
        tracks = jb.read_tracks(path := saved(tmp_path / "a.gpx", *dogs))
    assert cast(tracks) == {"Rex": ("Rex",), "Fly": ("Fly",)}
    assert_array_equal(times(tracks.select(animals="Rex")), [0, 60, 300])
    (together,) = jb.read_tracks(path, common_clock=60).recordings
    assert set(together.animals) == {"Rex", "Fly"}


def test_several_files(tmp_path):
    saved(tmp_path / "ewe.gpx", track(None, [0, 1, 2]))
    saved(tmp_path / "ram.gpx", track(None, [1, 2], east=11.01))
    assert list(cast(read_quietly(tmp_path))) == ["ewe", "ram"]
    tracks = jb.read_tracks(tmp_path, common_clock=60)
    assert tracks.recordings[0].animals == ("ewe", "ram")
    assert_allclose(np.diff(tracks.recordings[0].variables["x"][1]), 760.5, atol=0.1)


def test_files_whose_tracks_have_the_devices_names(tmp_path):
    for name in ("ewe", "ram"):
        saved(tmp_path / f"{name}.gpx", track("Log 1", [0, 1]), track("Log 2", [5, 6]))
    assert len(cast(jb.read_tracks(tmp_path))) == 4


def test_points_without_a_time_or_a_fix_and_repeated_ones(write):
    points = [point(0), point(None), point(2, "<fix>none</fix>"), point(3), point(3)]
    with warns("1 of 5 points have no time"):
        tracks = jb.read_tracks(write(one_track(*points)))
    assert_array_equal(times(tracks), [0, 2, 3])
    assert_array_equal(values(tracks, "latitude"), [47, NAN, 47.003])


def test_offsets_of_time(write):
    text = one_track(point(0), point(1).replace("05:00:01Z", "07:00:01.5+02:00"))
    assert_array_equal(times(jb.read_tracks(write(text))), [0, 1.5])


@pytest.mark.parametrize(("names", "animals"), [("1234", {"0"}), ("abab", {"a", "b"})])
def test_waypoints(write, names, animals):
    points = [point(t, f"<name>{name}</name>", "wpt") for t, name in enumerate(names)]
    table = jb.read_tracks(write(f"<gpx>{''.join(points)}</gpx>")).to_dataframe()
    assert set(table["animal"]) == animals
    assert sorted(table["latitude"]) == [47, 47.001, 47.002, 47.003]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one_track(point(None)), "without times"),
        (f"<gpx>{point(None, tag='wpt')}</gpx>", "without times"),
        (one_track(point(0), point(1))[:-20], "damaged.*line 1"),
        (one_track(point(0), point(1).replace("2021-06-07T", "noon ")), "Row 2.*noon"),
        (one_track(point(0), point(1).replace('"11"', '"east"')), "Row 2.*east"),
        ('<!DOCTYPE gpx [<!ENTITY e "1">]>' + one_track(point(0, "<ele>&e;</ele>")), "DOCTYPE"),
    ],
)
def test_files_that_are_refused(write, text, message):
    with pytest.raises(jb.InputError, match=message):
        jb.read_tracks(write(text))


@pytest.mark.parametrize(("hour", "count"), [(10, 2), (12, 1)])
def test_tracks_of_one_name_are_two_animals_if_they_overlap(write, hour, count):
    def track(hour, minutes, north):
        point = '<trkpt lat="{}" lon="8.0{}"><time>2021-03-14T{}:{}:00Z</time></trkpt>'
        points = "".join(point.format(north, minute, hour, minute) for minute in minutes)
        return f"<trk><name>Track</name><trkseg>{points}</trkseg></trk>"

    tracks = track(10, (10, 20, 30), 50.1) + track(hour, (15, 25, 35), 50.2)
    read = jb.read_tracks(write(f'<?xml version="1.0"?><gpx version="1.1">{tracks}</gpx>', "a.gpx"))
    assert len(read.recordings) == count
