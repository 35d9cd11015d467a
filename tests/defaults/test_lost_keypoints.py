"""The mean of keypoints does not jump when one drops out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbehav as jb

PARTS = ["nose", "left_ear", "right_ear", "tail"]
SHAPE = np.array([30, 15 + 8j, 15 - 8j, -60])
FRAME = np.arange(200)


def circling(turn=0.02):
    """A rigid body whose middle goes round a circle of 100 px, as frames × keypoints."""
    way = np.exp(1j * turn * FRAME)[:, None]
    return 300 + 300j + way * (100 + 1j * SHAPE)


def with_losses(points):
    points = points.copy()
    points[:5, 0] = points[50:90, 3] = points[70:120, 0] = points[150::7, 1] = np.nan
    return points


def as_rows(points, animal="a"):
    rows = {"time": FRAME.repeat(4) / 25, "animal": animal, "keypoint": PARTS * len(FRAME)}
    return pd.DataFrame(rows | {"x": points.real.ravel(), "y": points.imag.ravel()})


def center(source, **options):
    variables = jb.read_tracks(source, **options).recordings[0].variables
    return variables["x"] + 1j * variables["y"]


def test_a_turning_body_keeps_its_center_in_a_file_of_deeplabcut(tmp_path):
    points = with_losses(circling())
    names = pd.MultiIndex.from_product([["net"], PARTS, ["x", "y", "likelihood"]])
    values = np.stack([points.real, points.imag, np.isfinite(points)], axis=-1)
    table = pd.DataFrame(np.nan_to_num(values, nan=7).reshape(200, -1), columns=names)
    table.rename_axis(columns=["scorer", "bodyparts", "coords"]).to_csv(tmp_path / "mouse.csv")
    with pytest.warns(jb.JaxbehavWarning, match="confidence below"):
        found = center(tmp_path / "mouse.csv", fps=25, min_confidence=0.5)
    assert_allclose(found[:, 0], circling().mean(axis=1))


def test_each_animal_is_followed_in_time_whatever_the_order_of_the_rows():
    bodies = {"a": circling(), "b": circling(-0.03)}
    bodies["b"][:, 3] += 0.1 * FRAME
    tables = [as_rows(with_losses(own), name) for name, own in bodies.items()]
    found = center(pd.concat(tables).sample(frac=1, random_state=0))
    assert_allclose(found, np.hstack([center(table) for table in tables]))
    assert_allclose(found[:, 0], bodies["a"].mean(axis=1))


def test_a_posture_that_changed_unseen_makes_no_jump_and_is_not_foreseen():
    points = 300j + 2.0 * FRAME[:, None] + SHAPE
    points[70:, 3] += 20
    truth = points.mean(axis=1)
    points[50:90, 3] = np.nan
    found = center(as_rows(points))[:, 0]
    assert_allclose(np.diff(found[:90]), 2)
    assert np.abs(np.diff(found)).max() < 2.6
    assert_allclose(found[100:], truth[100:])


def test_one_keypoint_cannot_place_a_body():
    points = circling()
    points[50:60, 1:] = np.nan
    with pytest.warns(jb.JaxbehavWarning, match="10 of 200 positions were dropped"):
        found = center(as_rows(points))[:, 0]
    assert_array_equal(np.flatnonzero(np.isnan(found)), np.arange(50, 60))
