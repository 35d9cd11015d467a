"""Known tracks, laid out in many ways and among rival columns, come back or are refused."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reading import FRAMES, advice_in, walk

import jaxbehav as jb

NAMES = st.fixed_dictionaries(
    {
        "time": st.sampled_from(["time", "Time (s)", "Zeit", "clock2"]),
        "animal": st.sampled_from(["animal", "id", "Track ID", "Tier", "bird"]),
        "recording": st.sampled_from(["video", "arena", "Becken"]),
        "part": st.sampled_from(["bodypart", "node", "Punkt"]),
        "parts": st.sampled_from([("nose", "back", "tail"), ("Kopf", "Mitte", "Schwanz")]),
        "animals": st.sampled_from([("1", "2", "3", "4"), ("Al", "Bo", "Cy", "Di")]),
        "point": st.sampled_from(["{a}_{p}_{axis}", "{p}_{a}_{axis}", "{axis}.{a}.{p}"]),
    }
)
TRUTH = np.stack([walk(seed) + 200 * (seed % 2) * (seed > 9) for seed in (10, 12, 11, 13)])


def laid_out(names, shape, by_time, arenas):
    """TRUTH as one table. The first two animals are in one arena, and the others in another."""
    count = 2 * arenas
    index = [names["animals"][:count], np.arange(FRAMES) / 4, names["parts"]]
    rows = pd.MultiIndex.from_product(index, names=["a", "time", "p"]).to_frame(index=False)
    rows[["x", "y"]] = TRUTH[:count].reshape(-1, 2)
    if shape in ("long", "wide animals"):
        rows = rows.groupby(["a", "time"], as_index=False)[["x", "y"]].mean()
    across = {"wide animals": ["a"], "wide parts": ["p"], "wide": ["a", "p"]}.get(shape)
    if across:
        rows = rows.pivot(index=[c for c in ("a", "time") if c not in across], columns=across)
        labels = [dict(zip(["axis", *across], column, strict=True)) for column in rows.columns]
        form = names["point"] if shape == "wide" else f"{{{across[0]}}}_{{axis}}"
        rows = rows.set_axis([form.format(**label) for label in labels], axis=1).reset_index()
    if arenas > 1:
        rows[names["recording"]] = np.where(rows["a"].isin(names["animals"][:2]), "A", "B")
    rows = rows.sort_values("time", kind="stable") if by_time else rows
    return rows.rename(columns={"a": names["animal"], "p": names["part"], "time": names["time"]})


def noise(rows, seed):
    return np.random.default_rng(seed).normal(size=len(rows))


def wall_clock(time):
    return pd.Timestamp("2024-03-14 23:59:50") + pd.to_timedelta(time, "s")


# Each takes the table and its times. Only one that is doubtful may get the table refused.
RIVALS = {
    "the wall clock": lambda rows, time: {"timestamp": wall_clock(time)},
    "a date and a time of day": lambda rows, time: {
        "UTC_Date": wall_clock(time).dt.date,
        "UTC_Time": wall_clock(time).dt.strftime("%X.%f"),
    },
    "the same time in ms": lambda rows, time: {"elapsed_ms": 1000 * time},
    "a counter": lambda rows, time: {"t": (4 * time).astype(int)},
    "the day of the export": lambda rows, time: {"exported": "2024-06-01 10:00:00"},
    "a blank identity": lambda rows, time: {"AnimalID": "N/A"},
    "a number for each row": lambda rows, time: {"file": np.arange(len(rows))},
    "the site": lambda rows, time: {"latitude": 48.3, "longitude": 16.3},
    "doubtful: another clock": lambda rows, time: {"elapsed": time**1.5},
    "doubtful: pieces of tracks": lambda rows, time: {"particle": time // 10},
}
FAMILIAR = {"time", "Time (s)", "animal", "id", "Track ID", "video", "arena", "bodypart", "node"}


def among(rivals, rows, *arguments, first):
    added = pd.DataFrame(index=rows.index)
    for rival in rivals:
        added = added.assign(**rival(rows, *arguments))
    return pd.concat([added, rows] if first else [rows, added], axis=1)


def require_truth(tracks, names, arenas):
    assert len(tracks.recordings) == arenas and tracks.time_unit == "s"
    for number, recording in enumerate(tracks.recordings):
        pair = slice(2 * number, 2 * number + 2)
        assert recording.animals == names["animals"][pair]
        assert_allclose(recording.time - recording.time[0], np.arange(FRAMES) / 4, atol=1e-9)
        assert_allclose(recording.variables["x"].T, TRUTH[pair, ..., 0].mean(axis=-1))


@settings(max_examples=120)
@given(
    NAMES,
    st.sampled_from(["long", "long parts", "wide animals", "wide parts", "wide"]),
    st.booleans(),
    st.sampled_from([1, 2]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.lists(st.sampled_from(list(RIVALS)), max_size=3, unique=True),
    st.booleans(),
)
@pytest.mark.long
def test_known_tracks_come_back_or_are_refused(
    tmp_path_factory, names, shape, by_time, arenas, style, rivals, first
):
    is_wide = shape in ("wide", "wide animals")
    arenas = 1 if is_wide else arenas
    rows = laid_out(names, shape, by_time, arenas)
    needed = ["time"] + ["animal"] * (not is_wide)
    needed += ["recording"] * (arenas > 1) + ["part"] * (shape == "long parts")
    is_familiar = {names[role] for role in needed} <= FAMILIAR
    # A column is a rival only beside another that could play its role.
    if is_wide or not is_familiar:
        rivals = [rival for rival in rivals if "doubtful" not in rival and rival != "a counter"]
    rows = among(map(RIVALS.get, rivals), rows, rows[names["time"]], first=first)
    path = tmp_path_factory.getbasetemp() / "layout.csv"
    rows.to_csv(path, sep=style[0], decimal=style[1], index=False)
    try:
        require_truth(jb.read_tracks(path), names, arenas)
    except jb.InputError:
        if is_familiar and not any("doubtful" in rival for rival in rivals):
            raise


GEOD = pyproj.Geod(ellps="WGS84")
HOURS = pd.date_range("2022-03-13", periods=30, freq="2h")
DEGREES = [17.99, 49] + np.random.default_rng(5).normal(0, 0.004, (2, len(HOURS), 2)).cumsum(axis=1)
COLLAR_RIVALS = {
    "an accelerometer": lambda rows: {axis: noise(rows, ord(axis)) for axis in "XYZ"},
    "activity": lambda rows: {"Activity_X": noise(rows, 1), "Activity_Y": noise(rows, 2)},
    "two zones": lambda rows: dict(zip(("Easting", "Northing"), in_own_zones(rows), strict=True)),
    "the place of capture": lambda rows: {"capture_longitude": 18.0, "capture_latitude": 49.0},
    "a counter": lambda rows: {"time": np.arange(len(rows))},
    "a blank identity": lambda rows: {"AnimalID": "N/A"},
    "local time": lambda rows: {
        "Local Time": np.tile(HOURS + pd.Timedelta(hours=1), 2)[rows.index]
    },
    "doubtful: a second receiver": lambda rows: {
        "lng": rows["Longitude"] + noise(rows, 3),
        "lat": rows["Latitude"],
    },
    "doubtful: trips": lambda rows: {"track": rows.index // 7 % 4, "id": rows.index // 30},
}


def in_own_zones(rows):
    places = zip(rows["Longitude"], rows["Latitude"], strict=True)
    return np.array([pyproj.Proj(proj="utm", zone=33 + (e > 18))(e, n) for e, n in places]).T


def collars(clock, identity, by_time):
    when = pd.Series(np.tile(HOURS, 2))
    clocks = {
        "one column": {"timestamp": when},
        "a zone's name": {"GMT Time": when.dt.strftime("%m/%d/%Y %I:%M:%S %p")},
        "two columns": {"UTC_Date": when.dt.date, "UTC_Time": when.dt.time},
    }
    rows = pd.DataFrame({identity: np.repeat([41, 42], len(HOURS)), **clocks[clock]})
    rows[["Longitude", "Latitude"]] = DEGREES.reshape(-1, 2)
    return rows.loc[when.sort_values(kind="stable").index] if by_time else rows


def has_true_steps(tracks):
    """Whether these are two animals, two hours apart, with steps as long as on the globe."""
    if [recording.state.shape for recording in tracks.recordings] != [(len(HOURS), 2)]:
        return False
    (recording,) = tracks.recordings
    steps = np.hypot(*(np.diff(recording.variables[axis], axis=0) for axis in "xy")).T
    true = [GEOD.line_lengths(*path.T) for path in DEGREES]
    return np.allclose(steps, true, rtol=1e-4) and (np.diff(recording.time) == 7200).all()


def leads_to_truth(path, columns=None):
    try:
        return has_true_steps(jb.read_tracks(path, columns=columns))
    except jb.InputError as error:
        return any(leads_to_truth(path, way) for way in advice_in(error) if way != columns)


@settings(max_examples=25)
@given(
    st.sampled_from(["one column", "a zone's name", "two columns"]),
    st.sampled_from(["CollarID", "Device ID", "tag", "individual"]),
    st.booleans(),
    st.lists(st.sampled_from(list(COLLAR_RIVALS)), max_size=4, unique=True),
    st.booleans(),
)
def test_known_fixes_come_back_or_the_advice_leads_to_them(
    tmp_path_factory, clock, identity, by_time, rivals, first
):
    rows = among(map(COLLAR_RIVALS.get, rivals), collars(clock, identity, by_time), first=first)
    path = tmp_path_factory.getbasetemp() / "fixes.csv"
    rows.to_csv(path, index=False)
    assert leads_to_truth(path)
    try:
        assert has_true_steps(jb.read_tracks(path))
    except jb.InputError:
        assert any("doubtful" in rival for rival in rivals)
