"""The command on tracks that have no labels."""

import numpy as np
import pandas as pd
import pytest
import studies

import jaxbehav as jb
from jaxbehav._analysis import step_model
from jaxbehav._analysis.candidate import Candidate
from jaxbehav._analysis.step_states import _names, without_jumps
from jaxbehav._cli.command import main


def said_by(argv, folder, capsys):
    assert main(["analyze", *map(str, argv), "--out", str(folder / "out"), "--traceback"]) == 0
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.long
def test_it_infers_states_and_finds_what_changes_them(tmp_path, capsys):
    said = said_by(studies.hidden_stimulus(np.random.default_rng(0), tmp_path), tmp_path, capsys)
    assert "hidden states" in said and "Each step spans 1 s" in said and "There are 2," in said
    assert "not sharp" not in said
    claims = pd.read_csv(tmp_path / "out" / "findings.csv").query("claimed")
    assert claims["variable"].tolist() == ["light"]
    states = pd.read_csv(tmp_path / "out" / "states.csv")
    np.testing.assert_allclose(states["step"], [0.3, 3], rtol=0.1)


def test_it_finds_no_states_in_a_plain_random_walk(tmp_path, capsys):
    x, y = np.cumsum(np.random.default_rng(0).normal(size=(2, 600)), axis=1)
    pd.DataFrame({"time": np.arange(600), "x": x, "y": y}).to_csv(tmp_path / "a.csv", index=False)
    assert "no distinct states" in said_by([tmp_path / "a.csv"], tmp_path, capsys)


@pytest.mark.parametrize(("lag", "lost"), [(0.1, [48, 51]), (3600.0, [])])
def test_a_jump_makes_no_step_in_video_but_does_between_fixes(lag, lost):
    rows = np.arange(100)
    tracks = jb.Tracks.from_arrays(lag * rows, x=rows + 500.0 * (rows == 51), y=0.0 * rows)
    tracks = jb.steps(tracks.replace(time_unit="s"), 3 * lag)
    kept, sentence = without_jumps(tracks, 3 * lag, None)
    before, after = (own.to_dataframe()["step"] for own in (tracks, kept))
    assert np.flatnonzero(before.notna() & after.isna()).tolist() == lost
    assert ("2 step(s)" in sentence) == bool(lost)


@pytest.mark.parametrize(
    ("agreement", "warns", "bars"), [(0.95, False, False), (0.82, True, False), (0.7, True, True)]
)
def test_no_claim_names_states_that_the_page_does_not_show(agreement, warns, bars):
    light = Candidate(jb.Linear("light"), "light")
    (allowed,), notes = step_model.as_states_allow([light], agreement)
    assert (bool(notes), bool(allowed.barred)) == (warns, bars)


@pytest.mark.parametrize(
    ("steps", "straightness", "names"),
    [
        ([1, 3], [0, 0], ["slow", "fast"]),
        ([0.1, 1, 3], [0, 0, 0], ["still", "slow", "fast"]),
        ([1, 1.1], [0.9, 0.1], ["straight", "turning"]),
        ([1, 1.1], [0.5, 0.5], ["state 1", "state 2"]),
    ],
)
def test_states_are_named_by_what_tells_them_apart(steps, straightness, names):
    assert _names(pd.DataFrame({"step": steps, "straightness": straightness}), 0.01) == names
