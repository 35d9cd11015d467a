"""BORIS: the time watched in each kind of export, the user's variables, and projects."""

import copy
import gzip
import json
import random
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxbehav as jb
from jaxbehav._io.labels import boris
from jaxbehav._io.options import ReadingOptions
from jaxbehav._io.source import opened

BOUTS = [("walk", 20.25, 80.5), ("rest", 100.125, 300.75)]
MEDIA, LIVE, IMAGES = "Media file(s)", "Live observation", "From directories of images"


def text(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def switches(shift):
    for state, start, stop in BOUTS:
        yield state, "START", f"{start + shift:.3f}"
        yield state, "STOP", f"{stop + shift:.3f}"


def version_7(shift=0, total=600, media="a.mp4", variables=()):
    rows = [["Observation id", "obs"], ["Time offset (s)", shift * (media != "LIVE")], *variables]
    rows += [["Time", "Media file path", "Total length", "FPS", "Subject", "Behavior", "Status"]]
    return text(rows + [[t, media, total, 25, "fox", s, kind] for s, kind, t in switches(shift)])


def aggregated_7(shift=0, total=600, media="a.mp4"):
    names = "Observation id,Media file,Total length,FPS,Subject,Behavior,Behavior type"
    rows = [["obs", media, total, 25, "fox", s, "STATE", a + shift, b + shift] for s, a, b in BOUTS]
    return text([[*names.split(","), "Start (s)", "Stop (s)"], *rows])


def export(
    shift=0, offset=0, length="600.000", kind=MEDIA, name="obs", variables=(), aggregated=False
):
    """An export of version 9, or of version 8 if `offset` is None."""
    about = {"Observation id": name, "Observation date": "2024-05-06 00:30:00"}
    about |= {"Observation type": kind, "Source": "a.mp4"}
    about |= {} if offset is None else {"Time offset (s)": offset}
    about |= {"Media duration (s)": length if kind == MEDIA else "NA", "FPS": 25}
    names = [*about, *variables, "Subject", "Behavior", "Behavioral category", "Behavior type"]
    first = [*about.values(), *["7"] * len(variables), "fox"]
    if aggregated:
        names += ["Start (s)", "Stop (s)"]
        rows = [[*first, s, "", "STATE", a + shift, b + shift] for s, a, b in BOUTS]
    else:
        names += ["Time", "Media file name", "Image index", "Image file path", "Comment"]
        rows = [
            [*first, state, "", status, time, "NA", 10 * (i + 1), "NA", "seen well"]
            for i, (state, status, time) in enumerate(switches(shift))
        ]
    return text([names, *rows])


def spans(tracks):
    return [tuple(row) for row in tracks.bouts()[["state", "start", "end"]].to_numpy()]


def watched(tracks):
    return {r.name: (r.time[0], r.time[-1]) for r in tracks.recordings}


def read(path, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return jb.read_labels(path, **arguments), " ".join(str(w.message) for w in caught)


WATCHED = {
    "plain": (export(), 0, 600, ""),
    "offset plus length": (export(1000, 1000), 1000, 1600, "offset of 1000 s"),
    "negative offset": (export(-30, -30), -30, 570, "offset of -30 s"),
    "offset, aggregated": (export(50, 50, aggregated=True), 50, 650, "offset of 50 s"),
    "two players": (export(length="600.000|598.000"), 0, 600, ""),
    "a longer second player": (export(length="500.000|900.000"), 0, 500, ""),
    "media in sequence": (export(length="200.000;400.000|100.000;50.000"), 0, 600, ""),
    "a sum that rounds up": (export(length="0.050;300.600;0.100"), 0, 300.75, ""),
    "live": (export(kind=LIVE), 0, 300.75, ""),
    "live with an offset": (export(500, 500, kind=LIVE), 500, 800.75, "offset of 500 s"),
    "live by day": (export(36000, kind=LIVE), 36020.25, 36300.75, "times of day"),
    "live after midnight": (export(1800, kind=LIVE), 1820.25, 2100.75, "times of day"),
    "live and late": (export(400, kind=LIVE), 0, 700.75, "counts as watched"),
    "live by epoch": (export(1.7e9, kind=LIVE), 1.7e9 + 20.25, 1.7e9 + 300.75, "dates"),
    "media by their dates": (export(1.7e9), 1.7e9 + 20.25, 1.7e9 + 300.75, "outside its media"),
    "images": (export(5000, 9, kind=IMAGES), 0, 5300.75, "last image"),
    "8": (export(offset=None), 0, 600, ""),
    "8, hidden offset": (export(400, None), 420.25, 700.75, "not stated"),
    "8, hidden negative offset": (export(-50, None), -29.75, 250.75, "not stated"),
    "7, offset in the total": (version_7(36000, 36300.75), 36000, 36300.75, "last event"),
    "7, total of an event left out": (version_7(36000, 36400), 36000, 36400, "their sum"),
    "7, offset not in the total": (version_7(100, 600), 100, 700, "offset of 100 s"),
    "7, a bout up to the end": (version_7(0, 300.75), 0, 300.75, ""),
    "7, unknown length": (version_7(0, -1), 0, 300.75, ""),
    "7, live by day": (version_7(36000, 36300.75, "LIVE"), 36020.25, 36300.75, "times of day"),
    "7, aggregated": (aggregated_7(), 0, 600, ""),
    "7, large hidden offset": (aggregated_7(9000, 9300.75), 9020.25, 9300.75, "offset"),
    "7, small hidden offset": (aggregated_7(50, 350.75), 0, 350.75, "not stated"),
    "7, hidden, and an event left out": (aggregated_7(9000, 9400), 0, 9400, "near the end"),
}


@pytest.mark.parametrize(("content", "start", "end", "warning"), WATCHED.values(), ids=WATCHED)
def test_the_time_watched(write, content, start, end, warning):
    labels, warned = read(write(content))
    assert list(watched(labels).values()) == [(start, end)]
    assert warning in warned if warning else not warned
    assert [(s, b - a) for s, a, b in spans(labels) if s != "other"] == [
        (s, b - a) for s, a, b in BOUTS
    ]


@pytest.mark.parametrize("aggregated", [False, True])
def test_each_observation_has_its_own_offset(write, aggregated):
    parts = [
        export(shift, shift, name=name, aggregated=aggregated)
        for name, shift in (("a", 0), ("b", 1000), ("c", -10))
    ]
    path = write(parts[0] + "".join(part.partition("\n")[2] for part in parts[1:]))
    assert watched(jb.read_labels(path)) == {"a": (0, 600), "b": (1000, 1600), "c": (-10, 590)}
    with pytest.raises(jb.InputError, match="several time offsets"):
        jb.read_labels(path, columns={"recording": None})


def test_an_export_past_midnight_is_refused(write):
    with pytest.raises(jb.InputError, match="midnight.*project"):
        jb.read_labels(write(export(kind=LIVE).replace("300.750", "86000.000")))


def test_images_without_times_need_a_rate(write):
    content = export(kind=IMAGES)
    for *_, time in switches(0):
        content = content.replace(time, "NA")
    with pytest.raises(jb.InputError, match="Line 2.*no times.*fps="):
        jb.read_labels(write(content))
    assert spans(jb.read_labels(write(content), fps=2))[1::2] == [("walk", 5, 10), ("rest", 15, 20)]


NAMES = ["Status", "Time", "Subject", "Behavior", "behavior", "Behavior type", "Comment", "Source"]
NAMES += ["Start,Stop", "Total length", "Time offset", "Observation id", "FPS", "age,Time,Subject"]


@pytest.mark.parametrize("variables", NAMES)
@pytest.mark.parametrize("layout", ["tabular", "each name once", "aggregated"])
def test_a_variable_may_have_any_name(write, variables, layout):
    content = export(offset=None, variables=variables.split(","), aggregated=layout == "aggregated")
    if layout == "each name once":
        header, _, rows = content.partition("\n")
        content = text([dict.fromkeys(header.split("\t"))]) + rows
    found, expected = jb.read_labels(write(content)), jb.read_labels(write(export()))
    pd.testing.assert_frame_equal(found.bouts(), expected.bouts())


def test_variables_above_the_header_or_asked_for(write):
    labels = jb.read_labels(write(version_7(variables=[["Time offset (s)", 9], ["Status", "x"]])))
    assert watched(labels) == {"data": (0, 600)}
    labels = jb.read_labels(write(export(variables=["Status"])), columns={"animal": "Status"})
    assert labels.recordings[0].animals == ("7",)


def test_an_export_without_events_is_a_quiet_recording(write):
    header = export().partition("\n")[0]
    quiet = write(header, "quiet.tsv")
    labels = jb.read_labels([write(export()), quiet], end=600)
    assert watched(labels) == {"obs": (0, 600), "quiet": (0, 600)}
    assert "left out" in read([write(export()), quiet])[1]
    stated = write("Time offset (s)\t5\nTotal length\t90\n" + header)
    assert spans(jb.read_labels(stated)) == [("other", 5, 95)]


def observation(shift=0, events=None, **more):
    listed = [[float(time), "fox", state, "", ""] for state, _, time in switches(shift)]
    lengths = {"a.mp4": 200.0, "b.mp4": 400.0, "c.mp4": 598.0}
    return {
        "type": "MEDIA",
        "file": {"1": ["a.mp4", "b.mp4"], "2": ["c.mp4"]},
        "media_info": {"length": lengths, "media_creation_time": {"b.mp4": 1.7e9}},
        "time offset": 0.0,
        "observation time interval": [0, 0],
        "events": listed if events is None else events,
    } | {name if name in FLAGS else name.replace("_", " "): value for name, value in more.items()}


FLAGS = (
    "start_from_current_time",
    "start_from_current_epoch_time",
    "media_creation_date_as_offset",
)


def project(**observations):
    types = {"walk": "State event", "rest": "State event with coding map", "call": "Point event"}
    return {
        "project_format_version": "7.0",
        "subjects_conf": {"0": {"name": "fox"}, "1": {"name": "owl"}},
        "behaviors_conf": {code: {"code": code, "type": kind} for code, kind in types.items()},
        "observations": observations,
    }


def read_project(write, fps=None, **observations):
    return read(write(json.dumps(project(**observations)), "study.boris"), fps=fps)


@pytest.mark.parametrize(
    ("entry", "content"),
    [
        (observation(), export()),
        (observation(1000, time_offset=1000), export(1000, 1000, aggregated=True)),
        (observation(type="LIVE", file=[]), export(kind=LIVE)),
        (observation(36000, type="LIVE", start_from_current_time=True), export(36000, kind=LIVE)),
        (observation(2e9, type="LIVE", start_from_current_epoch_time=True), export(2e9, kind=LIVE)),
        (observation(events=observation()["events"][:-1]), export().rsplit("obs\t", 1)[0]),
    ],
    ids=["media", "offset", "live", "time of day", "epoch", "no stop"],
)
def test_a_project_gives_the_bouts_of_its_export(write, entry, content):
    packed = write(gzip.compress(json.dumps(project(obs=entry)).encode()), "study.boris.gz")
    expected = jb.read_labels(write(content)).bouts()
    pd.testing.assert_frame_equal(read_project(write, obs=entry)[0].bouts(), expected)
    pd.testing.assert_frame_equal(jb.read_labels(packed).bouts(), expected)


def test_a_project_pairs_by_subject_and_modifiers(write):
    events = [(1, "fox", "walk", "a"), (2, "", "walk", "a"), (3, "fox", "walk", "b")]
    events += [(4, "fox", "walk", "a"), (5, "fox", "walk", "b"), (6, "", "walk", "a")]
    events += [(time, "fox", state, "") for time, state in enumerate(["call", "dig"] * 2, 7)]
    labels, warned = read_project(write, obs=observation(events=events[::-1]))
    found = labels.bouts().query("state != 'other'")[["animal", "start", "end"]]
    assert found.to_numpy().tolist() == [["fox", 1, 5], ["subject", 2, 6]]
    assert "4 point events" in warned and "ethogram lacks 'dig'" in warned


def test_a_project_keeps_quiet_observations_and_invents_no_subject(write):
    quiet, live = observation(events=[]), observation(events=[], type="LIVE")
    labels, warned = read_project(write, busy=observation(), quiet=quiet, live=live)
    assert watched(labels) == {"busy": (0, 600), "quiet": (0, 600)}
    assert {recording.animals for recording in labels.recordings} == {("fox",)}
    assert "never scored" in warned and "'live' has no bout and no stated length" in warned
    assert any("which subjects" in note for note in labels.notes)


@pytest.mark.parametrize(
    ("more", "shift", "span", "warning"),
    [
        ({"observation_time_interval": [10, 400], "time_offset": 50}, 50, (60, 450), "offset"),
        ({"observation_time_interval": [10, 0]}, 0, (10, 600), ""),
        ({"observation_time_interval": [0, 900]}, 0, (0, 600), ""),
        ({"observation_time_interval": [90, 200]}, 0, (90, 200), "cut or dropped"),
        ({"observation_time_interval": [0, 900], "type": "LIVE"}, 0, (0, 900), ""),
        ({"type": "LIVE"}, 9000, (0, 9300.75), ""),
        ({"file": {"1": ["a.mp4", "lost.mp4"]}}, 0, (0, 300.75), "length of its media"),
        ({"file": {"1": ["b.mp4"]}, FLAGS[2]: True}, 1.7e9, (1.7e9, 1.7e9 + 400), "offset"),
    ],
)
def test_the_time_watched_in_a_project(write, more, shift, span, warning):
    labels, warned = read_project(write, obs=observation(shift, **more))
    assert watched(labels) == {"obs": span}
    assert warning in warned if warning else not warned


def test_a_project_past_midnight(write):
    events = [[100, "fox", "rest", ""], [86000, "fox", "rest", ""]]
    entry = observation(events=events, type="LIVE", start_from_current_time=True)
    assert spans(read_project(write, obs=entry)[0]) == [("rest", 86000, 86500)]


def test_a_project_with_images(write):
    def images(*times):
        events = [[t, "fox", "walk", "", "", 4 * i, "a.jpg"] for i, t in enumerate(times, 1)]
        return observation(events=events, type="IMAGES")

    both = {"timed": images(20, 60), "untimed": images(np.nan, np.nan)}
    labels, warned = read_project(write, **both)
    assert watched(labels) == {"timed": (0, 60)} and "'untimed': its images have no times" in warned
    assert spans(read_project(write, fps=2, **both)[0])[-1] == ("walk", 2, 4)


def images_export(events, aggregated):
    """Fox walks from each odd event to the next. An event is a time and an image's number."""
    about = {"Observation id": "obs", "Observation type": IMAGES, "Subject": "fox"}
    about |= {"Behavior": "walk"}
    if aggregated:
        names = ["Start (s)", "Image index start", "Stop (s)", "Image index stop"]
        rows = [["STATE", *a, *b] for a, b in zip(events[::2], events[1::2], strict=True)]
    else:
        names = ["Time", "Image index"]
        rows = [["STOP" if i % 2 else "START", *event] for i, event in enumerate(events)]
    return text([[*about, "Behavior type", *names], *([*about.values(), *row] for row in rows)])


@pytest.fixture(params=["project", "tabular", "aggregated"])
def read_images(request, write):
    def run(*events, fps=None):
        if request.param != "project":
            return read(write(images_export(events, request.param == "aggregated")), fps=fps)
        listed = [[np.nan if t == "NA" else t, "fox", "walk", "", "", i, ""] for t, i in events]
        return read_project(write, fps, obs=observation(events=listed, type="IMAGES"))

    return run


def test_watching_begins_with_the_first_image(read_images):
    # BORIS gives the image n the time n × lapse, but counts EXIF dates from the first image.
    assert spans(read_images((90, 3), (210, 7))[0]) == [("other", 30, 90), ("walk", 90, 210)]
    assert spans(read_images((60, 3), (180, 7))[0]) == [("other", 0, 60), ("walk", 60, 180)]
    assert watched(read_images(("NA", 3), ("NA", 7), fps=2)[0]) == {"obs": (0.5, 3.5)}


def test_an_image_without_a_date_is_named_and_its_time_is_unknown(read_images):
    events = (5, 2), (15, 4), (30, 6), ("NA", 7), (70, 9), (80, 11), (85, 12), (95, 14)
    labels, warned = read_images(*events)
    assert "no date in 'image 7'" in warned
    assert [(state, start, round(end, 6)) for state, start, end in spans(labels)] == [
        ("other", 0, 5),
        ("walk", 5, 15),
        ("other", 15, 30),
        ("walk", 70, 80),
        ("other", 80, 85),
        ("walk", 85, 95),
    ]
    assert labels.events()["time"].tolist() == [5, 15, 80, 85]


def test_the_first_and_the_last_image_may_lack_a_date(read_images):
    labels, _ = read_images(("NA", 2), (15, 4), (30, 6), (42, 7), (70, 9), ("NA", 11))
    assert spans(labels)[:3] == [("other", 15, 30), ("walk", 30, 42), ("other", 42, 70)]


def test_a_marker_without_a_subject_is_no_animal(write):
    entry = observation(events=[[1, "", "call", ""], *observation()["events"]])
    labels, warned = read_project(write, obs=entry)
    assert labels.recordings[0].animals == ("fox",) and "1 point events" in warned
    lights = "obs\ta.mp4\t600\t25\tNo focal subject\tlights\tSTATE\t1\t9\n"
    labels = jb.read_labels(write(aggregated_7() + lights), ignore="lights")
    assert labels.recordings[0].animals == ("fox",)


def test_other_json_is_not_a_project(write):
    path = write(json.dumps({"observations": {}}))
    with opened(path, ReadingOptions()) as (source,):
        assert not boris.detect(source)
    with pytest.raises(jb.InputError, match="lacks the ethogram"):
        jb.read_labels(path, format="boris")


@pytest.mark.parametrize("time", [np.nan, 1e300, 10**400, "3", True, None], ids=range(6))
def test_a_damaged_time_is_refused_with_its_place(write, time):
    with pytest.raises(jb.InputError, match="Observation 'obs': The time of event 1 .* Correct"):
        read_project(write, obs=observation(events=[[time, "fox", "walk", ""]]))


def places(tree):
    for name in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, name
        if isinstance(tree[name], dict | list):
            yield from places(tree[name])


JUNK = [
    None,
    True,
    -1,
    0,
    1e308,
    10**400,
    np.nan,
    -np.inf,
    "",
    "\ud800",
    "LIVE",
    [],
    [[]],
    {"1": 1},
]


def damaged(seed):
    rng = random.Random(seed)
    images = observation(events=[[0, "", "walk", "", "", 1, ""]], type="IMAGES")
    tree = project(a=observation(observation_time_interval=[5, 90]), b=images)
    if seed % 3 == 0:
        data = bytearray(json.dumps(tree).encode())
        data = bytearray(gzip.compress(data, mtime=0)) if seed % 2 else data
        data[rng.randrange(len(data))] = rng.randrange(256)
        return bytes(data[: rng.choice([None, None, rng.randrange(len(data))])])
    for _ in range(rng.randint(1, 2)):
        parent, name = rng.choice(list(places(tree)))
        if rng.random() < 0.2:
            del parent[name]
        else:
            parent[name] = copy.deepcopy(rng.choice(JUNK))
    return json.dumps(tree)


def test_a_damaged_project_gives_our_error_or_tracks(write):
    refused = 0
    for seed in range(150):
        try:
            labels = jb.read_labels(write(damaged(seed)), fps=seed % 2 or None)
        except jb.InputError as error:
            refused += 1
            assert "unknown way" not in str(error) or seed % 3 == 0, seed
        else:
            assert all(np.isfinite(r.time).all() for r in labels.recordings), seed
    assert 30 < refused < 140
