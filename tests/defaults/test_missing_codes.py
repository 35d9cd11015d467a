"""Codes such as -99 are missing, and the same numbers among their like are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxbehav as jb

WARM = np.linspace(5, 25, 41)


def read(tmp_path, column, values, **options):
    count = np.arange(len(values))
    table = pd.DataFrame({"time": count, "x": count / 2, "y": count / 4} | {column: values})
    table.to_csv(tmp_path / "logger.csv", index=False, **options)
    return jb.read_tracks(tmp_path / "logger.csv")


@pytest.mark.parametrize(
    ("real", "codes"),
    [
        (WARM, [-99, -99]),
        (WARM, [-9999, -99, 999.9, -32768]),
        (np.linspace(-40, 40, 41), [-99.9]),
        (np.linspace(0, 3000, 301), [-999]),
        ([0, 1, 1, 0], [-99]),
        ([], [-9999, -9999]),
    ],
)
def test_a_code_far_from_the_other_values_is_missing(tmp_path, real, codes):
    with pytest.warns(jb.JaxbehavWarning, match="'reading'.*code for missing"):
        tracks = read(tmp_path, "reading", [*real, *codes])
    assert_array_equal(tracks.to_dataframe().reading, [*real, *[np.nan] * len(codes)])
    assert sum("code for missing" in note for note in tracks.notes) == len(set(codes))


def test_a_code_in_a_position_with_decimal_commas(tmp_path):
    with pytest.warns(jb.JaxbehavWarning, match="-9999 stands far"):
        tracks = read(tmp_path, "x", [*WARM, -9999], sep=";", decimal=",")
    assert_array_equal(tracks.to_dataframe().x, [*WARM, np.nan])


def test_a_code_among_facts():
    tracks = jb.Tracks.from_arrays([0], x=[[0, 1, 2]], animals=["a", "b", "c"])
    facts = pd.DataFrame({"animal": ["a", "b", "c"], "mass": [21.5, -99, 19]})
    with pytest.warns(jb.JaxbehavWarning, match="code for missing"):
        assert_array_equal(jb.attach_facts(tracks, facts).to_dataframe().mass, [21.5, np.nan, 19])


@pytest.mark.parametrize("real", [np.arange(-99, -60), [-33, -66, -99], [0, 99, 0, 99]])
def test_the_same_number_among_its_like_stays(tmp_path, real):
    with pytest.warns(jb.JaxbehavWarning, match="-9999 stands far"):
        tracks = read(tmp_path, "reading", [*real, -9999])
    assert_array_equal(tracks.to_dataframe().reading, [*real, np.nan])


def test_a_clock_has_no_codes(tmp_path):
    assert read(tmp_path, "time", [*range(20), 9999]).recordings[0].time[-1] == 9999
