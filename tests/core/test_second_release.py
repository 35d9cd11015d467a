"""Files with the kinds of model and result that came after the first release. All are simulated."""

import json
from pathlib import Path

import pandas as pd
import pytest

import jaxbehav as jb
from jaxbehav._io.saved_classes import SAVED

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_2"


def loaded(name):
    return jb.load(FOLDER / f"{name}.jaxbehav")


def assert_numbers_as_stored(table, name):
    stored = pd.read_csv(FOLDER / f"{name}.csv").select_dtypes("number").dropna(axis=1, how="all")
    found = table[list(stored)].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, stored, check_dtype=False, rtol=1e-6)


@pytest.mark.parametrize("name", ["trainable", "network", "samples", "hidden", "motion", "entries"])
def test_a_fit_gives_the_rates_that_it_gave(name):
    at = {"z": [-1.0, 0.5]} | ({"memory": 0.3} if name == "trainable" else {})
    assert_numbers_as_stored(loaded(name).rates(at), name)


@pytest.mark.parametrize("name", ["trainable", "hidden", "motion", "entries"])
def test_a_fit_gives_the_parameters_that_it_gave(name):
    assert_numbers_as_stored(loaded(name).parameters(), f"{name}_parameters")


@pytest.mark.parametrize("name", ["comparison", "check", "interaction_test"])
def test_a_result_gives_the_table_that_it_gave(name):
    assert_numbers_as_stored(loaded(name).table, name)


def test_a_saved_network_scores_its_tracks_as_it_did():
    fit, tracks = loaded("network"), loaded("tracks")
    assert tracks.same_animals
    assert jb.log_likelihood(fit.model, tracks) == pytest.approx(fit.log_likelihood)


def test_every_class_keeps_its_name_and_fields():
    for name, fields in json.loads((FOLDER / "classes.json").read_text()).items():
        assert list(SAVED[name].fields)[: len(fields)] == fields
