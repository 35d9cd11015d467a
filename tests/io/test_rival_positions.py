"""Which of several pairs of columns is the position, and whether it is in degrees."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import advice_in, x_of
from rivals import (
    COUNT,
    COUNTER,
    SECONDS,
    WHEN,
    followed,
    in_tank,
    length,
    noise,
    path,
    route,
)

import jaxbehav as jb


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("axes", ["XYZ", ("acc_x", "acc_y", "acc_z")])
def test_an_accelerometer_is_not_the_position(read, held, axes):
    fixes = pd.DataFrame(route(), index=10 * COUNTER).reindex(range(10 * COUNT))
    table = {"Timestamp": pd.date_range("2023-06-14", periods=len(fixes), freq="s")}
    table |= {name: noise(seed, len(fixes)) for seed, name in enumerate(axes)}
    tracks = read(table | dict(fixes.ffill() if held else fixes))
    assert path(tracks) == pytest.approx(length(route()), rel=1e-5)
    assert "z" not in tracks.variables
    name = "original_z" if axes == "XYZ" else "acc_z"
    assert np.allclose(tracks.to_dataframe()[name], table[axes[2]])


def utm(degrees):
    zones = (degrees["lon"] + 180) // 6 + 1
    places = zip(zones.astype(int), *degrees.values(), strict=True)
    x, y = np.round([pyproj.Proj(proj="utm", zone=zone)(*at) for zone, *at in places]).T
    return x, y, zones


@pytest.mark.parametrize("names", [("x", "y"), ("Easting", "Northing"), ("UTM_X", "UTM_Y")])
def test_a_projection_stays_unless_it_changes_its_zone(read, names):
    for east, zone_count in ((-119.0, 1), (-120.004, 2)):
        degrees = route(east=east)
        *plane, zones = utm(degrees)
        assert len(set(zones)) == zone_count
        tracks = read({"time": WHEN, **degrees, **dict(zip(names, plane, strict=True))})
        assert path(tracks) == pytest.approx(length(degrees), rel=2e-3)
        assert np.array_equal(x_of(tracks)[0], plane[0]) == (zone_count == 1)


def test_degrees_that_are_rounded_or_a_sites_own_lose_to_the_plane(read):
    x, y, _ = utm(route(east=-119))
    rounded = {name: values.round(2) for name, values in route(east=-119).items()}
    sites = {"site_lon": -119, "site_lat": 44, "Longitude": -118, "Latitude": 45}
    for degrees in (rounded, sites):
        assert_array_equal(x_of(read({"time": WHEN, "x": x, "y": y, **degrees}))[0], x)


@pytest.mark.parametrize(
    "rivals",
    [
        dict(zip("xy", route().values(), strict=True)),
        {"nest_longitude": -120, "nest_latitude": 44},
        {"longitude": route()["lon"].round(5), "latitude": route()["lat"].round(5)},
    ],
)
def test_copies_of_the_degrees_and_a_nest_change_nothing(read, rivals):
    tracks = read({"time": WHEN, **rivals, **route()})
    assert path(tracks) == pytest.approx(length(route()), rel=1e-3)


@pytest.mark.parametrize("order", ["xy", "yx", ("POINT_X", "POINT_Y"), ("x (deg)", "y (deg)")])
@pytest.mark.parametrize("spread", [1, 100])
def test_degrees_called_x_and_y_are_asked_about(read, order, spread):
    degrees = {
        name: 100 * (name == "lon") + 20 + spread * (v - v[0]) for name, v in route().items()
    }
    table = {
        "time": WHEN[0] + 16 * (WHEN - WHEN[0]),
        **dict(zip(order, degrees.values(), strict=True)),
    }
    with pytest.raises(jb.InputError, match="may be degrees") as refusal:
        read(table)
    as_degrees, as_plane = advice_in(refusal.value)
    assert path(read(table, columns=as_degrees)) == pytest.approx(length(degrees), rel=1e-3)
    assert_array_equal(x_of(read(table, columns=as_plane))[0], table[min(order)])


def test_dated_centimetres_are_no_degrees(read):
    table = {"time": pd.date_range("2024-01-05", periods=COUNT, freq="s")}
    table |= {"x": 30 + noise(0).cumsum() / 10, "y": 20 + noise(1).cumsum() / 10}
    assert_array_equal(x_of(read(table))[0], table["x"])


def test_the_advice_on_two_pairs_of_degrees(read):
    other = {f"argos_{name}": values for name, values in route(1).items()}
    table = {"time": WHEN, **other, **{f"gps_{name}": v for name, v in route().items()}}
    one, two = length(route(1)), length(route())
    assert_allclose(list(map(path, followed(read, table))), [one, two, one + two], rtol=1e-5)


@pytest.mark.parametrize("names", [("deploy_long", "deploy_lat"), ("x_long", "y_lat")])
@pytest.mark.parametrize("site", [np.nan, -119.0])
def test_the_site_of_release_loses_to_the_receivers(read, site, names):
    table = {"time": WHEN, "release_longitude": site, "release_latitude": site / -3}
    table |= dict(zip(names, route().values(), strict=True))
    assert path(read(table)) == pytest.approx(length(route()), rel=1e-5)


@pytest.mark.parametrize(("degrees", "east"), [(0, 0), (0, 166_021), (np.nan, 0), (None, 0)])
def test_the_zeros_of_failed_fixes_are_no_places(read, degrees, east):
    failed, true = COUNTER % 9 == 4, route(east=-119)
    x, y, _ = utm(true)
    table = {"time": WHEN, "X": np.where(failed, east, x), "Y": np.where(failed, 0, y)}
    if degrees is not None:
        table |= {name: np.where(failed, degrees, values) for name, values in true.items()}
    seen = {name: values[~failed] for name, values in true.items()}
    assert path(read(table)) == pytest.approx(length(seen), rel=2e-3)


def test_a_plane_of_wrong_lengths_loses_and_zones_alone_are_refused(read):
    mercator = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform(*route().values())
    table = {"time": WHEN, **dict(zip("xy", mercator, strict=True)), **route()}
    assert path(read(table)) == pytest.approx(length(route()), rel=1e-5)
    with pytest.raises(jb.InputError, match="several UTM zones"):
        read({"time": WHEN, **dict(zip(("X", "Y", "Zone"), utm(route()), strict=True))})
    assert read(in_tank(time=COUNTER / 4, zone=COUNTER // 10)).variables == ("x", "y", "zone")


def test_a_logger_without_a_fix_has_no_path(read):
    table = {
        "time": WHEN,
        **{axis: noise(ord(axis)) for axis in "XYZ"},
        "lon": np.nan,
        "lat": np.nan,
    }
    with pytest.raises(jb.InputError, match="could give the position"):
        read(table)


def test_pixels_and_their_shares_of_the_image_agree(read):
    table = in_tank(time=COUNTER / 4)
    tracks = read(table | {"pos_x": table["x"] / 640, "pos_y": table["y"] / 360})
    assert_array_equal(x_of(tracks)[0], table["x"])


def test_a_fast_bird_in_the_far_north_is_asked_about(read):
    table = {"time": 1e9 + COUNTER, "x": 11.9 + 6e-4 * COUNTER, "y": 78.9 + 1e-5 * noise(0)}
    with pytest.raises(jb.InputError, match="may be degrees"):
        read(table)


def accelerometer(**degrees):
    return {"time": WHEN, **{axis: noise(ord(axis)) for axis in "XYZ"}, **degrees}


def test_degrees_of_any_name_beat_an_accelerometer_and_a_bodys_axes_do_not(read):
    loose = {f"collar_{name}": values for name, values in route().items()}
    assert path(read(accelerometer(**loose))) == pytest.approx(length(route()), rel=1e-5)
    table = in_tank(time=COUNTER / 4, shift_long=noise(2), shift_lat=noise(3))
    assert_array_equal(x_of(read(table))[0], table["x"])
    sensors = {f"acceleration-raw-{axis}": noise(ord(axis)) for axis in "xyz"}
    assert "x" not in read({"time": WHEN, **sensors}).variables


@pytest.mark.parametrize(
    "degrees", [{"lon": 12.1, "lat": 66.4}, {name: 1e7 * v for name, v in route().items()}]
)
def test_degrees_that_rest_or_are_scaled_are_not_passed_over(read, degrees):
    with pytest.raises(jb.InputError, match="could give the position"):
        read(accelerometer(**degrees))


@pytest.mark.parametrize("zone", ["zone_number", "UTM Zone", "epsg"])
def test_zones_of_any_name_are_refused(read, zone):
    with pytest.raises(jb.InputError, match="several UTM zones"):
        read({"time": WHEN, **dict(zip(("UTM_X", "UTM_Y", zone), utm(route()), strict=True))})


def test_the_corner_of_the_image_is_no_animal(read):
    table = {"time": COUNTER / 4, "Centroid.X": 300 + noise(0), "Centroid.Y": 300 + noise(1)}
    tracks = read(table | {"Region.X": 0, "Region.Y": 0})
    assert_array_equal(x_of(tracks), [table["Centroid.X"]])


def test_without_dates_only_many_decimals_suggest_degrees(read):
    table = {"time": SECONDS, "x": route()["lon"] + 150, "y": route()["lat"]}
    with pytest.raises(jb.InputError, match="may be degrees"):
        read(table)
    snail = pd.DataFrame(table).round(3)
    assert_array_equal(x_of(read(snail))[0], snail["x"])
