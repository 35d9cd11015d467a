"""The kinds and data of notes, through edits, files and the files of earlier releases."""

import dataclasses
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxbehav as jb
from jaxbehav._data.old_files import note_from_words
from jaxbehav._io.contents import is_saved
from jaxbehav._io.describe import _SAVED_KINDS, describe, summed_up
from jaxbehav._io.saving import _KINDS
from jaxbehav._notes import Kind, Note, data_of, kind_of, of_kind

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def records(notes):
    return [(str(note), kind_of(note), data_of(note)) for note in notes]


def with_header(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"])
    change(header["content"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def tracks(tmp_path):
    rows = [
        f"2021-06-30 12:{minute:02}:00,{animal},{minute + 3 * np.sin(minute)},{minute % 3}"
        for minute in (*range(20), *range(30, 41))
        for animal in "ab"
    ]
    (tmp_path / "tags.csv").write_text("\n".join(["time,animal,x,y", *rows]))
    (tmp_path / "facts.csv").write_text("animal,sex\na,male\nb,Male\n")
    tracks = jb.attach_facts(jb.read_tracks(tmp_path / "tags.csv"), tmp_path / "facts.csv")
    return jb.label_bursts(jb.steps(jb.kinematics(tracks)))


def test_each_step_gives_its_notes_a_kind(tracks):
    kinds = {Kind.TIME_ZERO, Kind.SPELLING, Kind.KINEMATICS, Kind.STEPS, Kind.STEPS_LOST}
    assert set(map(kind_of, tracks.notes)) == kinds | {Kind.BURSTS, None}
    assert of_kind(tracks.notes, Kind.STEPS_LOST)[0].data == {"percent": 28}
    dated = {"dates": ["2021-06-30T12:00:00"], "file": "tags.csv"}
    assert of_kind(tracks.notes, Kind.TIME_ZERO)[0].data == dated


def test_a_step_replaces_its_earlier_notes_whatever_their_words(tracks):
    other_words = [Note(f"Note {i}.", kind_of(note)) for i, note in enumerate(tracks.notes)]
    again = jb.label_bursts(jb.steps(jb.kinematics(tracks.replace(notes=tuple(other_words)))))
    assert len(again.notes) == len(tracks.notes)


def test_kinds_and_data_survive_edits_pickles_and_files(tracks, tmp_path):
    jb.save(tmp_path / "file", tracks)
    for again in (
        jb.Tracks.concat([tracks, tracks]),
        tracks.select(animals="a"),
        pickle.loads(pickle.dumps(tracks)),
        jb.load(tmp_path / "file"),
        jb.load(tmp_path / "file", lazy=True),
    ):
        assert records(again.notes) == records(tracks.notes)


@pytest.mark.parametrize("name", ["hidden", "check", "comparison", "interaction_test"])
def test_a_result_keeps_the_kinds_and_data_of_its_notes(name, tmp_path):
    notes = (Note("Any words.", Kind.DROPPED, share=np.float32(0.5)), "Dropped is only a word.")
    result = dataclasses.replace(jb.load(FIXTURES / "release_2" / f"{name}.jaxbehav"), notes=notes)
    jb.save(tmp_path / "file", result)
    assert records(jb.load(tmp_path / "file").notes) == records(notes)


def test_an_older_file_gets_kinds_and_origins_from_the_words(tracks, tmp_path):
    def as_older(content):
        del content["note_records"], content["origins"]

    jb.save(tmp_path / "file", tracks)
    loaded = jb.load(with_header(tmp_path / "file", as_older))
    assert records(loaded.notes) == records(tracks.notes)
    assert loaded.origins == tracks.origins


@pytest.mark.parametrize(
    ("text", "kind", "data"),
    [
        ("The states were decoded by a model: the most probable path.", Kind.DECODED, {}),
        ("Steps: 2.5% of the time has no step", Kind.STEPS_LOST, {"percent": 2.5}),
        ("Common clock: 3 of 4 rows were the nearest", Kind.COMMON_CLOCK, {}),
        (
            "Common clock: time zero is 2020-06-11T00:00:00 or 2020-11-06T00:00:00",
            Kind.TIME_ZERO,
            {"dates": ["2020-06-11T00:00:00", "2020-11-06T00:00:00"]},
        ),
        ("Dropped 3 s of animal time (1%)", Kind.DROPPED, {}),
        ("In recording 'a', '1' got no labels", None, {"recording": "a"}),
    ],
)
def test_the_words_of_earlier_releases_are_known(text, kind, data):
    assert records([note_from_words(text)]) == [(text, kind, data)]


def test_a_kind_from_a_later_release_counts_as_none(tracks, tmp_path):
    def as_later(content):
        content["note_records"][-1]["kind"] = "not yet known"

    jb.save(tmp_path / "file", tracks)
    assert kind_of(jb.load(with_header(tmp_path / "file", as_later)).notes[-1]) is None


def test_notes_on_several_recordings_are_summed_up():
    notes = [Note(f"In {name!r}, all is well.", recording=name) for name in "abc"]
    assert summed_up(notes) == ["In 'a', all is well. (2 more notes are like this one.)"]


def test_a_saved_file_is_known_by_its_content(tracks, tmp_path):
    jb.save(tmp_path / "saved.csv", tracks)
    (tmp_path / "cut").write_bytes((tmp_path / "saved.csv").read_bytes()[:200])
    np.savez(tmp_path / "arrays.npz", x=[1.0])
    assert all(map(is_saved, [tmp_path / "saved.csv", tmp_path / "cut"]))
    assert all(map(is_saved, FIXTURES.glob("*/*.jaxbehav")))
    assert not any(is_saved(tmp_path / name) for name in ("", "*", "tags.csv", "arrays.npz"))
    with pytest.raises(jb.InputError, match="damaged"):
        describe(tmp_path / "cut")


def test_saved_files_are_described_without_jax(tracks, tmp_path):
    jb.save(tmp_path / "file", tracks)
    code = (
        "import sys; from jaxbehav._io.describe import describe; "
        "print(*map(describe, sys.argv[1:]), 'jax' in sys.modules)"
    )
    files = [tmp_path / "file", FIXTURES / "version_1" / "fit.jaxbehav"]
    text = subprocess.check_output([sys.executable, "-c", code, *files], text=True)
    assert "file: tracks, saved by jaxbehav" in text and "dates: 30 Jun 2021 12:00 to" in text
    assert "fit.jaxbehav: a fit, saved by jaxbehav" in text and text.split()[-1] == "False"


def test_every_kind_of_saved_file_can_be_described():
    assert set(_SAVED_KINDS) == set(_KINDS.values())
