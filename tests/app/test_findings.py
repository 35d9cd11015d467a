"""What the report claims, on simulated studies whose truth is known."""

import functools
import re

import false_findings
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest
import regrouped_ants
import scipy.stats
import studies
from command import claims_for, findings, prepared
from statsmodels.stats.multitest import multipletests

import jaxbehav as jb
from jaxbehav._analysis import multiple_testing, permutation_test
from jaxbehav._analysis.experimental_design import replicates_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")


@pytest.mark.parametrize(
    "name", ["cages_differ", "drug_in_unlike_cages", "repeated_recordings", "fish_in_one_tank"]
)
@pytest.mark.long
def test_differences_are_not_taken_for_effects(name):
    assert false_findings.judge(name, 0)[0] == []


@pytest.mark.parametrize("name", ["neighbor", "weibull"])
@pytest.mark.long
def test_a_true_effect_is_found(name):
    assert false_findings.judge(name, 0)[:2] == ([], True)


@pytest.mark.long
def test_ants_that_never_met_are_not_social(public_data):
    found = regrouped_ants.findings(0, end=1200)
    social = found["sentence"][found["variable"].str.contains("neighbors")]
    assert social.str.startswith("No clear effect").sum() == 2
    assert not regrouped_ants.social_claims(found)
    assert "dwell" in found.query("claimed")["variable"].tolist()


def test_a_column_that_made_the_states_is_not_claimed_and_nor_is_dwell(tmp_path):
    level = np.convolve(np.random.default_rng(0).normal(size=8000), np.hanning(30), "same")
    table = {
        "time": np.arange(8000) / 10,
        "state": np.where(level > 1, "on", "off"),
        "level": level,
    }
    pd.DataFrame(table).to_csv(tmp_path / "rule.csv", index=False)
    found = findings(tmp_path / "rule.csv")
    assert not any(f.claimed for f in found.values()) and set(found) == {"level", "dwell"}
    assert "the states follow from level" in found["dwell"].sentence
    assert prepared(tmp_path / "rule.csv", "--labeled-from", "none").made_from == ()


def test_a_speed_that_follows_the_state_does_not_seem_to_cause_it(tmp_path):
    random = np.random.default_rng(0)
    state = studies.behave(random, np.full((1, 1, 2), 1.5), 400)[:, 0, 0]
    steps = random.normal(np.c_[1 + state, 0 * state], 1.0)
    x, y = np.cumsum(np.roll(steps, 1, axis=0), axis=0).T
    table = {"time": np.arange(len(x)) / 25, "state": studies.STATES[state], "x": x, "y": y}
    pd.DataFrame(table).to_csv(tmp_path / "walk.csv", index=False)
    speed = findings(tmp_path / "walk.csv", "--time-unit", "s")["speed"]
    assert speed.tested and not speed.claimed


def test_flicker_is_no_memory(tmp_path):
    random = np.random.default_rng(0)
    states = studies.behave(random, np.zeros((1, 1, 2)), 600)
    argv = studies.as_frames(tmp_path, states ^ (random.random(states.shape) < 0.02), every=1)
    assert "the labels flicker" in findings(*argv)["dwell"].sentence
    mended = prepared(*argv, "--min-duration", 0.12)
    assert (
        mended.short_bouts_removed
        and mended.tracks.bouts().query("complete")["duration"].min() > 0.11
    )


def replicates(same_animals=None, **columns):
    members = pd.DataFrame(columns)
    rows = pd.concat([members.assign(time=t, state="a") for t in (0, 1)])
    tracks = jb.Tracks.from_dataframe(rows).replace(same_animals=same_animals)
    found = replicates_of(tracks, tracks.variables)
    return {name: (unit.count, unit.plural) for name, unit in found.tested.items()}, found.barred


def test_a_fact_is_tested_where_it_varies():
    n = np.arange(24)
    study = functools.partial(replicates, recording=n // 2)
    drug = np.array(["c", "d"])
    assert study(animal=n % 2, t=drug[n // 2 % 2])[0] == {"t": (12, "recordings")}
    assert study(animal=n, t=drug[n % 2])[0] == {"t": (24, "animals")}
    assert study(animal=n % 8, t=drug[n % 2])[0] == {"t": (8, "animals")}
    assert study(animal=n % 8, t=drug[n // 2 % 2])[0] == {"t": (4, "groups of animals")}
    assert study(False, animal=n % 8, t=drug[n // 2 % 2])[0] == {"t": (12, "recordings")}
    assert study(animal=n, t=drug[n // 4 % 2], cage=n // 4)[0] == {"t": (6, "values of cage")}
    assert study(animal=n, t=drug[n % 2], weight=n + 0.5)[0].keys() == {"t", "weight"}
    names = {"tag": [f"m{i}" for i in n], "number": n // 2, "empty": np.nan}
    assert study(animal=n, t=drug[n // 12], age=n // 2 % 5 * 3, **names)[0].keys() == {"t", "age"}


def test_a_design_that_cannot_answer_says_so():
    n, drug = np.arange(8), np.array(["c", "d"])
    tested, barred = replicates(recording=n // 4, animal=n, t=drug[n // 4])
    assert not tested and "only 2 recordings, one for each t" in barred["t"]
    tested, barred = replicates(recording=n, animal=n, t=drug[n // 4], cage=n // 4)
    assert not tested and "cannot tell t from cage" in barred["t"]
    tested, barred = replicates(recording=n // 2, animal=n % 2, t=drug[n % 2])
    assert not tested and "same_animals=False" in barred["t"]


def test_a_blank_dose_does_not_cost_the_controls():
    n = np.arange(12)
    facts = {"t": np.where(n < 2, "c", "d"), "dose": np.where(n < 2, np.nan, n % 3 + 0.5)}
    tested, barred = replicates(recording=n, animal=n, **facts)
    assert tested == {"t": (12, "recordings")} and "blank for 17%" in barred["dose"]


def test_a_behaviour_that_stops_gets_a_bound_and_no_ratio(tmp_path):
    random, treated = np.random.default_rng(0), np.arange(12) % 2
    offsets = studies.unlike(random, 12, 1) - studies.on_starts(30 * treated[:, None])
    argv = studies.as_bouts(tmp_path, studies.behave(random, offsets, 300))
    found = findings(*argv, *studies.with_facts(tmp_path, treated))["treatment"]
    assert found.claimed and "rest → walk was never seen with treatment drug" in found.sentence


@pytest.mark.long
def test_habituation_is_found_in_a_single_recording(tmp_path):
    random = np.random.default_rng(0)
    fading = lambda time, *_: studies.on_starts(1 - time / 250)  # noqa: E731
    states = studies.behave(random, studies.unlike(random, 1, 5), 900, fading)
    found = findings(*studies.as_bouts(tmp_path, states), "--variables", "time")
    assert [name for name, finding in found.items() if finding.claimed] == ["time"]


@hypothesis.given(st.lists(st.floats(0, 1), min_size=4, max_size=12, unique=True))
@hypothesis.settings(max_examples=5)
@pytest.mark.long
def test_holm_matches_statsmodels(p_values):
    expected = [np.nan, *multipletests(p_values, method="holm")[1]]
    np.testing.assert_allclose(multiple_testing.holm([np.nan, *p_values]), expected)


def test_weighted_holm_by_hand():
    np.testing.assert_allclose(
        multiple_testing.holm([0.03, 0.004, 0.5], [0.8, 0.1, 0.1]), [0.0375, 0.0375, 0.5]
    )


def test_a_p_value_beyond_the_surrogates_holds_its_level():
    draws = scipy.stats.chi2(3).rvs((20_000, 200), random_state=0)
    p_values = np.array([permutation_test.rank_p_value(row) for row in draws])
    for level in (0.002, 0.01, 0.05):
        assert (p_values <= level).mean() < level + 3 * np.sqrt(level / len(draws))


def test_both_peaks_of_a_day_are_quoted_against_its_lowest_point(tmp_path):
    random, hour = np.random.default_rng(0), np.arange(12_000) / 4 % 24
    chance, state = 0.05 * np.exp(np.cos(np.pi * (hour - 5) / 6)), np.zeros(len(hour), int)
    for row in range(len(hour) - 1):
        state[row + 1] = state[row] ^ (random.random() < (0.2 if state[row] else chance[row]))
    table = {"time": np.arange(len(hour)), "state": studies.STATES[state], "time_of_day": hour}
    pd.DataFrame(table).to_csv(tmp_path / "days.csv", index=False)
    claims = claims_for(tmp_path / "days.csv", "--variables", "time_of_day")
    rows = claims.contrasts.query("claimed and variable == 'time_of_day'")
    assert list(rows["source"]) == ["rest", "rest"]
    peaks, troughs = (rows[side].str.split().str[1].astype(float) for side in ("at", "versus"))
    np.testing.assert_allclose(sorted(peaks), [5, 17], atol=1)
    np.testing.assert_allclose(troughs % 12, 11, atol=1)


def test_treatments_are_set_against_the_larger_group_that_is_named_as_a_control(tmp_path):
    random = np.random.default_rng(0)
    dose = np.array(["High", "Low", "vehicle"] * 4 + ["Vehicle"])
    log_rates = studies.unlike(random, 13, 1, 0.1, 0.0)
    log_rates[dose == "High", :, 0] -= 1.5
    states = studies.behave(random, log_rates, 300)[::5, :, 0]
    row, recording = np.indices(states.shape).reshape(2, -1)
    table = {"time": row / 5, "recording": recording, "state": studies.STATES[states.ravel()]}
    pd.DataFrame(table | {"dose": dose[recording]}).to_csv(tmp_path / "doses.csv", index=False)
    sentence = findings(tmp_path / "doses.csv", "--different-animals")["dose"].sentence
    (ends,) = re.findall(r"interval (\S+) to (\S+)\) with dose High as with dose vehicle", sentence)
    assert float(ends[0]) < np.exp(-1.5) < float(ends[1]) < 1 and "Low" not in sentence


def test_no_ratio_is_against_a_dwell_at_which_no_bout_ends(tmp_path):
    lengths = 1 + np.random.default_rng(0).gamma(2, 0.5, 600).round(2)
    table = {"state": ["a", "b"] * 300, "start": np.cumsum(lengths) - lengths, "duration": lengths}
    pd.DataFrame(table).round(2).to_csv(tmp_path / "bouts.csv", index=False)
    rows = claims_for(tmp_path / "bouts.csv").contrasts
    moments = pd.concat([rows["at"], rows["versus"]]).str.split().str[1].astype(float)
    assert len(rows) >= 2 and moments.min() >= 1
