"""Of the columns that could play a role, the content picks one, or the refusal's advice does."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import advice_in, cast, times, warns, x_of

import jaxbehav as jb

GEOD = pyproj.Geod(ellps="WGS84")
COUNT = 40
WHEN = pd.date_range("2023-10-28 19:00", periods=COUNT, freq="90min")
SECONDS = 5400.0 * np.arange(COUNT)


def route(seed=0, east=-120.004, north=44.0):
    steps = np.random.default_rng(seed).normal(0, 0.002, (2, COUNT)).cumsum(axis=1)
    return {"lon": east + steps[0], "lat": north + steps[1]}


def length(degrees):
    return GEOD.line_length(*degrees.values())


def path(tracks):
    fixes = tracks.to_dataframe().dropna(subset="x").groupby(["recording", "animal"], observed=True)
    return sum(np.hypot(own["x"].diff(), own["y"].diff()).sum() for _, own in fixes)


def noise(seed, count=COUNT):
    return np.random.default_rng(seed).normal(size=count)


def spelt(form, when=WHEN):
    return when.strftime(form)


@pytest.fixture
def read(write):
    def reader(columns_of_file, **arguments):
        return jb.read_tracks(write(pd.DataFrame(columns_of_file).to_csv(index=False)), **arguments)

    return reader


LOCAL = WHEN.tz_localize("UTC").tz_convert("Europe/Oslo").tz_localize(None)
COUNTER = np.arange(COUNT)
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


def two_tags(in_turn=True, **identities):
    later = WHEN + pd.Timedelta(days=30 * in_turn)
    parts = ({"timestamp": WHEN, **route(0)}, {"timestamp": later, **route(1, east=-119.5)})
    table = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    return table.assign(**{name: np.repeat(pair, COUNT) for name, pair in identities.items()})


@pytest.mark.parametrize("in_turn", [True, False])
@pytest.mark.parametrize(
    "identities",
    [
        {"AnimalID": ["N/A", "N/A"], "CollarID": [7, 8]},
        {"individual-local-identifier": ["", ""], "tag-local-identifier": [7, 8]},
        {"node": [7, 8]},
        {"Device ID": [7, 8], "Device Name": ["left", "right"]},
        {"collar": [1, 1], "animal": [7, 8]},
        {"bird": [7, 8]},
    ],
)
def test_an_identity_that_varies_beats_a_blank_one(read, identities, in_turn):
    tracks = read(two_tags(in_turn, **identities))
    assert sum(cast(tracks).values(), ()) == ("7", "8")
    assert path(tracks) == pytest.approx(length(route(0)) + length(route(1, -119.5)), rel=1e-4)


def test_an_animal_may_change_its_collar_and_a_track_may_be_a_piece(read):
    table = {"timestamp": WHEN, "animal": "Ida", "CollarID": COUNTER // 20, "track": COUNTER // 8}
    assert list(cast(read(table | route())).values()) == [("Ida",)]


def test_tags_of_acceleration_keep_their_animals(read):
    table = two_tags(**{"tag-local-identifier": [7, 8]}).drop(columns=["lon", "lat"])
    tracks = read(table.assign(odba=noise(0, len(table))))
    assert sum(cast(tracks).values(), ()) == ("7", "8")


def test_a_state_that_changes_beats_one_that_does_not(read):
    table = {"time": WHEN, "state": "Oregon", "behaviour": np.where(COUNTER < 9, "rest", "run")}
    assert read(table | route()).states == ("rest", "run")


@pytest.mark.parametrize("labels", [(3, 2), (0, 2), ("sit", "fly")])
@pytest.mark.parametrize("none", [-1, "−1", -99])
def test_minus_one_is_no_label(read, labels, none):
    state = np.repeat([*labels, labels[0], none, labels[1]], 8)
    with warns("read as no label"):
        tracks = read({"time": WHEN, "behaviour": state, **route()})
    assert (len(tracks.states), len(tracks.events())) == (2, 2)


@pytest.mark.parametrize("labels", [(-1, 1), (-2, -1, 0, 1, 2)])
def test_minus_one_is_a_state_among_directions(read, labels):
    tracks = read({"time": WHEN, "state": np.resize(np.repeat(labels, 4), COUNT), **route()})
    assert set(tracks.states) == set(map(str, labels))


def plain(**changes):
    """Two animals in a tank, with some columns added, or renamed by giving the old name."""
    table = pd.DataFrame({"time": np.tile(COUNTER / 4, 2), "id": np.repeat(["a", "b"], COUNT)})
    table["x"], table["y"] = (noise(seed, (2, COUNT)).cumsum(axis=1).ravel() for seed in (0, 1))
    table["x"] += 10 * (table["id"] == "b")
    table["state"] = np.where(table.index % 16 < 8, "rest", "swim")
    renamed = {old: new for new, old in changes.items() if isinstance(old, str)}
    added = {new: values for new, values in changes.items() if not isinstance(values, str)}
    return table.rename(columns=renamed).assign(**added)


ROWS = np.arange(2 * COUNT)
DOUBTS = {
    "two clocks": plain(elapsed=ROWS**1.5),
    "two dates": plain().drop(columns="time").assign(
        sent_time=WHEN.append(WHEN),
        fix_time=pd.Timestamp("2023-10-01") + pd.to_timedelta(plain()["time"], "s"),
    ),
    "two planes": plain(pos_x=noise(2, 2 * COUNT), pos_y=noise(3, 2 * COUNT)),
    "two identities": plain(track=ROWS % COUNT // 10),
    "two states": plain(behavior=np.where(ROWS % 10 < 5, "seen", "guessed")),
    "an unknown name for the time": plain(Zeit="time"),
    "an unknown name for the animal": plain(Tier="id"),
    "both": plain(Zeit="time", Tier="id"),
    "all at once": plain(Tier="id", elapsed=ROWS**1.5, behaviour=ROWS // 7 % 3),
    "a name that is hard to spell": plain(**{"it's a \"Tier\" (no.)": "id"}),
}  # fmt: skip


def followed(read, table, columns=None, depth=0):
    """The tracks at the end of each chain of advice. Every piece of it must be usable."""
    assert depth < 4
    try:
        return [read(table, columns=columns)]
    except jb.InputError as error:
        assert "columns=:" not in str(error)
        ways = [way for way in advice_in(error) if way != columns]
        return [tracks for way in ways for tracks in followed(read, table, way, depth + 1)]


@pytest.mark.parametrize("doubt", DOUBTS)
def test_the_advice_of_a_refusal_leads_to_the_right_tracks(read, doubt):
    with pytest.raises(jb.InputError, match="columns={"):
        read(DOUBTS[doubt])
    names = ["time", "animal", "x", "y", "state"]
    true = read(plain()).to_dataframe()[names].to_numpy().tolist()
    tables = (tracks.to_dataframe() for tracks in followed(read, DOUBTS[doubt]))
    assert true in [table[names].to_numpy().tolist() for table in tables]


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


def test_the_advice_on_minus_one_among_zeros_and_ones(read):
    (tracks,) = followed(read, {"time": WHEN, "state": COUNTER // 5 % 3 - 1, **route()})
    assert set(tracks.states) == {"-1", "0", "1"}
    assert tracks.label({"-1": None}).states == ("0", "1")


def test_a_repeated_time_is_refused_with_its_line(read):
    table = plain().iloc[[0, 1, 2, 2, 3]].assign(x=range(5))
    with pytest.raises(jb.InputError, match="Line 5 repeats the time"):
        read(table)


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


@pytest.mark.parametrize("name", [0, "bear"])
def test_the_advice_on_two_tags_under_one_name(read, name):
    by_tag, *_ = followed(read, two_tags(animal=[name, name], CollarID=[7, 8]))
    assert sum(cast(by_tag).values(), ()) == ("7", "8")


def test_labels_have_the_same_rule(write):
    table = {"time": COUNTER, "UTC_Date": spelt("%F"), "UTC_Time": spelt("%X"), "AnimalID": "N/A"}
    table |= {"CollarID": COUNTER // 20, "behaviour": np.where(COUNTER % 20 < 9, "rest", "run")}
    bouts = jb.read_labels(pd.DataFrame(table)).bouts().query("state == 'rest'")
    assert bouts["animal"].tolist() == ["0", "1"]
    assert_allclose(bouts["duration"], 9 * 5400, atol=2700)


def test_the_advice_on_bouts_keeps_the_users_own_columns():
    lengths = np.array([3, 9, 4, 12, 5, 7.0])
    table = pd.DataFrame(
        {"at": np.cumsum(lengths) - lengths, "state": list("ababab"), "secs": lengths}
    )
    with pytest.raises(jb.InputError, match="how long each row lasts") as refusal:
        jb.read_tracks(table.assign(who="Bo"), columns={"animal": "who", "time": "at"})
    as_bouts, as_frames = advice_in(refusal.value)
    bouts = jb.read_labels(table.assign(who="Bo"), columns=as_bouts).bouts()
    assert list(bouts["duration"]) == list(lengths) and set(bouts["animal"]) == {"Bo"}
    assert cast(jb.read_tracks(table.assign(who="Bo"), columns=as_frames)) == {"0": ("Bo",)}


def in_tank(**columns):
    return {**columns, "x": 300 + noise(0).cumsum(), "y": 300 + noise(1).cumsum()}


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


@pytest.mark.parametrize("piece", ["object_id", "node_id", "device_id", "trajectory"])
def test_one_mouse_is_not_split_by_what_it_meets(read, piece):
    tracks = read(in_tank(time=COUNTER / 4, mouse="m1", **{piece: COUNTER // 10}))
    assert list(cast(tracks).values()) == [("m1",)]


def test_a_bird_has_several_tracks(read):
    tracks = read(two_tags(bird_id=[7, 8]).assign(track_id=np.arange(2 * COUNT) // 10))
    assert sum(cast(tracks).values(), ()) == ("7", "8")


def test_an_animal_may_rest_throughout(read):
    table = in_tank(time=COUNTER / 4, behavior="rest", label=np.where(COUNTER < 9, "dark", "light"))
    assert read(table).states == ("rest",)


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


def test_tables_of_sites_and_of_facts_in_a_folder_are_skipped(write):
    table = pd.DataFrame({"time": WHEN, **route(), "behaviour": COUNTER // 9 % 2})
    folder = write(table.to_csv(index=False), "study/fixes.csv").parent
    write("site,lat,lon\nnest,44,-120\nlake,44.2,-120.1\n", "study/sites.csv")
    write("animal,type,born\na,wild,2020-01-05\nb,tame,2021-03-09\n", "study/facts.csv")
    for reader in (jb.read_tracks, jb.read_labels):
        assert list(cast(reader(folder))) == ["fixes"]


def test_times_in_an_unknown_spelling_are_not_passed_over(read):
    table = {"DateTimeET": spelt("%Y%m%d %H%M"), **route()}
    with pytest.raises(jb.InputError, match="'DateTimeET' holds times") as refusal:
        read(table)
    tracks = read(table, columns=advice_in(refusal.value)[0], time_format="%Y%m%d %H%M")
    assert_array_equal(times(tracks), SECONDS)


def test_a_heading_in_radians_keeps_its_name(read):
    table = {"time": WHEN, **route()}
    assert "heading" in read(table | {"heading": np.sin(COUNTER)}).variables
    assert "heading" not in read(table | {"heading": 9 * COUNTER}).variables


@pytest.mark.parametrize("dates", [WHEN[:1].repeat(8), WHEN[:8] - pd.Timedelta(hours=3)])
def test_a_date_of_the_start_or_of_another_zone_is_refused(read, dates):
    table = {"date": spelt("%F", dates), "time": spelt("%X", WHEN[:8]), "x": 300, "y": COUNTER[:8]}
    with pytest.raises(jb.InputError, match="Line 6, column 'date': the time passes") as refusal:
        read(table)
    assert len(times(read(table, columns=advice_in(refusal.value)[0]))) == 8


def test_one_bad_cell_does_not_hand_the_time_to_a_rival(read):
    with pytest.raises(jb.InputError, match="Line 5, column 'time'"):
        read(in_tank(time=np.where(COUNTER == 3, "oops", COUNTER / 4), elapsed=COUNTER**1.5))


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


@pytest.mark.parametrize("zone", ["zone_number", "UTM Zone", "epsg"])
def test_zones_of_any_name_are_refused(read, zone):
    with pytest.raises(jb.InputError, match="several UTM zones"):
        read({"time": WHEN, **dict(zip(("UTM_X", "UTM_Y", zone), utm(route()), strict=True))})


def test_the_advice_on_the_times_of_messages_and_of_passes(read):
    fixes = pd.DataFrame({"PassTime": WHEN, **route()}).loc[COUNTER.repeat(3)]
    fixes["MsgTime"] = fixes["PassTime"] + pd.to_timedelta(np.arange(3 * COUNT) % 3 * 90, "s")
    *_, by_pass = followed(read, fixes)
    assert_array_equal(times(by_pass), SECONDS)


def test_the_corner_of_the_image_is_no_animal(read):
    table = {"time": COUNTER / 4, "Centroid.X": 300 + noise(0), "Centroid.Y": 300 + noise(1)}
    tracks = read(table | {"Region.X": 0, "Region.Y": 0})
    assert_array_equal(x_of(tracks), [table["Centroid.X"]])


@pytest.mark.parametrize("blank", ["n/a", "unknown", "-", "None"])
def test_a_makers_blank_names_give_way_to_the_collars(read, blank):
    table = two_tags(CollarID=[7, 8], AnimalID=[blank, blank], FixType=["3D", "3D"])
    when = table.pop("timestamp").dt
    table = table.rename(columns={"lon": "Longitude", "lat": "Latitude"})
    tracks = read(table.assign(UTC_Date=when.date, UTC_Time=when.time))
    assert sum(cast(tracks).values(), ()) == ("7", "8")


@pytest.mark.parametrize("classes", [("0", "3"), ("LB", "L3")])
def test_the_better_class_stays_however_it_is_spelt(read, classes):
    table = pd.DataFrame({"id": "a", "time": WHEN, "lc": classes[1], **route()})
    worse = table[:1].assign(lc=classes[0], lon=-121)
    assert path(read(pd.concat([worse, table]))) == pytest.approx(length(route()), rel=1e-5)


def test_a_rule_below_the_units_is_no_row(write):
    text = "time,x,y\n[s],[cm],[cm]\n-----,-----,-----\n0,1,2\n1,3,4\n"
    assert_array_equal(x_of(jb.read_tracks(write(text))), [[1, 3]])


def test_without_dates_only_many_decimals_suggest_degrees(read):
    table = {"time": SECONDS, "x": route()["lon"] + 150, "y": route()["lat"]}
    with pytest.raises(jb.InputError, match="may be degrees"):
        read(table)
    snail = pd.DataFrame(table).round(3)
    assert_array_equal(x_of(read(snail))[0], snail["x"])
