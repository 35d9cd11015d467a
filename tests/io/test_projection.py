"""Longitude and latitude in metres, against geodesics and published coordinates."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose
from reading import cast, read_quietly, warns

import jaxbehav as jb

GEOD = pyproj.Geod(ellps="WGS84")
# Many short steps at each end of a long journey, so that the whole length hides their errors.
SOUTHWARD = ([10, 10.01] * 20 + [10, 10] + [10.01, 10] * 2, [60] * 40 + [20, -25] + [-25] * 4)
# No strip of the globe holds a route with a long leg east and another south.
CROOKED = ([10, 10.01] * 20 + [80, 10] + [10.01, 10] * 2, [60] * 40 + [10, -25] + [-25] * 4)
AROUND = (np.arange(0, 360, 10), np.full(36, -45))


def fixes(longitude, latitude, **columns):
    times = pd.date_range("2022-06-01", periods=len(longitude), freq="D")
    return pd.DataFrame({"timestamp": times, "lon": longitude, "lat": latitude, **columns})


def places(recording, animal=0):
    return np.array([recording.variables[axis][:, animal] for axis in "xy"])


def steps(recording, animal=0):
    return np.hypot(*np.diff(places(recording, animal)))


@pytest.mark.parametrize("route", [SOUTHWARD, (np.arange(0, 90), np.arange(90) % 2)])
def test_a_long_and_narrow_route_stays_on_a_map(route):
    east, north = (np.append(degrees, degrees[-2::-1]) for degrees in route)
    tracks = read_quietly(fixes(east, north))
    (recording,) = tracks.recordings
    assert "omerc" in tracks.notes[-1]
    assert_allclose(steps(recording), GEOD.line_lengths(east, north), rtol=0.01)
    assert_allclose(places(recording), places(recording)[:, ::-1])


@pytest.mark.parametrize("route", [CROOKED, AROUND])
def test_every_step_of_a_migration_keeps_its_length_and_bearing(route):
    with warns("metres travelled east and north"):
        (recording,) = jb.read_tracks(fixes(*route)).recordings
    east, north = map(np.array, route)
    bearing, _, length = GEOD.inv(east[:-1], north[:-1], east[1:], north[1:])
    expected = length * np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
    assert_allclose(np.diff(places(recording)), expected, atol=1e-3)


def test_a_migration_runs_on_over_a_missing_fix():
    with warns("metres travelled"):
        tracks = jb.read_tracks(fixes([0, 0.1, np.nan, 0, 90, 90], [60, 60, np.nan, 9, 0, 1]))
    known = tracks.to_dataframe().dropna(subset="x")
    true = GEOD.line_lengths([0, 0.1, 0, 90, 90], [60, 60, 9, 0, 1])
    assert_allclose(np.hypot(np.diff(known["x"]), np.diff(known["y"])), true)


def test_a_flock_migrates_as_neighbours():
    east, north = map(np.array, CROOKED)
    flock = pd.concat([fixes(east, north, id="a"), fixes(east, north + 0.001, id="b")])
    with warns("metres travelled"):
        (both,) = jb.read_tracks(flock).recordings
    assert_allclose(steps(both, 1), GEOD.line_lengths(east, north + 0.001), rtol=1e-3)
    apart = np.hypot(*(places(both, 0) - places(both, 1)))
    assert_allclose(apart, GEOD.inv(east, north, east, north + 0.001)[2], rtol=1e-6)


def test_a_migrant_and_a_resident_are_parted():
    routes = [CROOKED, ([11, 11.01] * 23, [60] * 46)]
    both = pd.concat(fixes(*route, id=name) for name, route in zip("ab", routes, strict=True))
    with warns("each is a recording"):
        tracks = jb.read_tracks(both)
    assert cast(tracks) == {"0/a": ("a",), "0/b": ("b",)}
    for recording, route in zip(tracks.recordings, routes, strict=True):
        assert_allclose(steps(recording), GEOD.line_lengths(*route), rtol=1e-6)


def test_a_chosen_projection_is_kept_and_its_error_reported():
    with warns("changes the length of a step by up to"):
        tracks = jb.read_tracks(fixes(*SOUTHWARD), projection="EPSG:3857")
    assert_allclose(steps(tracks.recordings[0])[0], 6378137 * np.radians(0.01))


def test_the_datum_is_shifted():
    # Airy's transit circle at Greenwich, whose grid reference is TQ 3888 7732.
    tracks = read_quietly(fixes([-0.001475], [51.477811]), projection="EPSG:27700")
    assert_allclose(places(tracks.recordings[0])[:, 0], [538_885, 177_325], atol=15)


@pytest.mark.parametrize(
    ("projection", "east", "north"),
    [
        pytest.param("EPSG:2263", -74, 40.7, id="feet"),
        pytest.param("EPSG:31467", 9, 50, id="northing first"),
        pytest.param("EPSG:2053", 29, -26, id="west and south"),
        pytest.param("EPSG:5513", 15, 50, id="south and west"),
    ],
)
def test_any_axes_give_metres_and_keep_left_turns(projection, east, north):
    route = [east, east + 0.01, east + 0.01], [north, north, north + 0.01]
    (recording,) = read_quietly(fixes(*route), projection=projection).recordings
    assert_allclose(steps(recording), GEOD.line_lengths(*route), rtol=1e-3)
    assert np.linalg.det(np.diff(places(recording))) > 0
