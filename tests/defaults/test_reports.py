"""Reports on simulated studies in which an ordinary rival could take the credit."""

import re
import zlib
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import studies
from command import claims_for, prepared
from numpy.testing import assert_allclose

import jaxbehav as jb
from jaxbehav._analysis.findings import findings_of
from jaxbehav._cli.command import main
from jaxbehav._machine import computing

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")


def written(name, folder):
    random = np.random.default_rng([0, zlib.crc32(name.encode()), 0])
    return studies.STUDIES[name].write(random, folder)


def asked(argv):
    """The contrasts, and the sentence of each claim."""
    found = claims_for(*argv)
    return found.contrasts, {f.variable: f.sentence for f in findings_of(found) if f.claimed}


def test_dated_bouts_have_a_daily_rhythm_and_no_memory(tmp_path):
    rows, claims = asked(written("daily_rhythm", tmp_path))
    assert list(claims) == ["time_of_day"]
    (row,) = rows.query("claimed").to_dict("records")
    peak, trough = (float(row[side].split()[1]) for side in ("at", "versus"))
    assert row["source"] == "rest" and abs((peak - 10) % 24 - 12) <= 2 and abs(trough - 10) <= 2
    assert row["lower"] < np.exp(2.2) < row["upper"]


def test_every_layout_of_dated_labels_has_the_hour_of_its_own_clock():
    dates = ["2024-03-31T00:30+01:00", "2024-03-31T04:00+02:00", "2024-03-31T05:00+02:00"]
    layouts = {
        "bouts": {"state": ["a", "b"], "start": dates[:2], "end": dates[1:]},
        "events": {"state": ["a", "b", "a"], "time": dates},
        "frames": {"state": ["a", "b", "a"], "time": dates},
    }
    for name, table in layouts.items():
        labels = jb.read_labels(pd.DataFrame(table), format=name).to_dataframe()
        assert_allclose(labels[["time", "time_of_day"]], [[0, 0.5], [9000, 4], [12600, 5]])


@pytest.mark.long
@pytest.mark.parametrize("name", ["scans", "scans_as_bouts"])
def test_a_scanned_drug_changes_the_start_alone_and_by_its_true_size(name, tmp_path):
    rows, claims = asked(written(name, tmp_path))
    (row,) = rows.query("claimed").to_dict("records")
    assert list(claims) == ["treatment"] and row["source"] == "rest"
    assert abs(np.log(row["ratio"] / 3)) < 3 * row["error"]


@pytest.mark.parametrize("name", ["late_labels", "wavering_labels"])
def test_late_labels_lend_the_speed_no_effect(name, tmp_path):
    assert asked(written(name, tmp_path))[1] == {}


@hypothesis.given(st.floats(0.3, 1.5))
@hypothesis.settings(max_examples=3)
def test_the_lag_of_labels_is_measured(tmp_path_factory, lag):
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("late")
    argv = studies._scored_walkers(random, folder, lambda n: np.full(n, lag))
    found = prepared(*argv, "--labeled-from", "none").lag
    # The speed itself lags, by up to the four frames of its window.
    assert lag - 0.16 < found.usual < lag + 0.08 and lag - 0.04 < found.longest < lag + 0.5


@pytest.mark.parametrize("lag", [0.0, 1.0])
def test_a_true_effect_of_speed_is_found_with_labels_on_time_or_late(lag, tmp_path):
    random = np.random.default_rng(0)
    argv = studies._scored_walkers(random, tmp_path, lambda n: np.full(n, lag), effect=0.7)
    found = claims_for(*argv, "--labeled-from", "none")
    rows = found.contrasts.query("claimed")
    assert rows[["variable", "source"]].to_numpy().tolist() == [["speed", "walk"]]
    assert (found.study.lag is None) == (lag == 0)


def test_a_passer_by_is_no_memory_and_the_sentence_names_both_causes(tmp_path):
    rows, claims = asked(written("passer_by", tmp_path))
    assert list(claims) == ["neighbors in walk"]
    assert re.match("The animals switch together.*contagion.*shared cue", *claims.values())
    # Without its group, dwell would have been claimed.
    assert rows.query("variable == 'dwell' and p_term < level").size


def test_the_test_within_risk_sets_holds_its_level_under_a_shared_cue(tmp_path):
    from jaxbehav._analysis.risk_set_test import dwell_in_risk_sets

    random, p_values, pair = np.random.default_rng(0), [], ("rest", "walk")
    cue = lambda time, *_: studies.on_starts(np.full((1, 1), 2.5 * (time % 60 < 10)))  # noqa: E731
    states = studies.behave(random, studies.unlike(random, 60, 3), 300, cue)
    model = jb.Model(jb.Spline("dwell", 6) + jb.Random("animal"))
    tracks = jb.read_labels(studies.bouts_of(states)).replace(same_animals=False)
    for part in np.array_split([r.name for r in tracks.recordings], 15):
        fit = jb.fit(model, tracks.select(part), penalty=None)
        with computing():
            p_values.append(dwell_in_risk_sets(fit, tracks.select(part), [pair], 0)[pair])
        assert fit.terms().query("term == 'dwell' and source == 'rest'").p_value.item() < 0.01
    assert scipy.stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_lone_animal_s_memory_is_named_with_its_rival(tmp_path):
    lengths = np.random.default_rng(0).gamma(3, 1.0, 400).round(3)
    table = {"state": ["a", "b"] * 200, "start": np.cumsum(lengths) - lengths, "duration": lengths}
    pd.DataFrame(table).round(3).to_csv(tmp_path / "bouts.csv", index=False)
    assert "or because of a cue that comes and goes" in asked([tmp_path / "bouts.csv"])[1]["dwell"]


@pytest.mark.long
def test_contagion_is_found_in_a_group_of_twenty(tmp_path):
    rows, claims = asked(written("contagion", tmp_path))
    (row,) = rows.query("claimed").to_dict("records")
    many, few = (float(row[side].split()[1]) for side in ("at", "versus"))
    assert list(claims) == ["neighbors in walk"] and row["source"] == "rest"
    assert abs(np.log(row["ratio"]) - (many - few) * np.log(1.16)) < 3 * row["error"]


def test_a_ratio_between_values_picked_from_a_curve_allows_for_the_choice(tmp_path):
    random = np.random.default_rng(0)
    warmth = np.sin(np.arange(15_000)[:, None] / 300 + np.arange(4))
    arch = lambda time, *_: studies.on_starts(-1.5 * warmth[round(time * 25), :, None] ** 2)  # noqa: E731
    states = studies.behave(random, np.full((4, 1, 2), 1.0), 600, arch)
    rows, claims = asked(studies.as_frames(tmp_path, states, every=1, warmth=warmth))
    (row,) = rows.query("claimed").to_dict("records")
    # It is the best of the 36 pairs of nine deciles.
    margin = scipy.stats.t.isf(0.025 / 36, row["freedom"]) * row["error"]
    assert_allclose(np.log([row["lower"], row["upper"]]), np.log(row["ratio"]) + [-margin, margin])
    assert "allowing for the choice" in claims["warmth"]
    at, versus = (float(row[s].split()[-1].replace("−", "-")) for s in ("at", "versus"))
    assert row["lower"] < np.exp(1.5 * (versus**2 - at**2)) < row["upper"]


@pytest.mark.long
def test_the_saved_fit_and_its_table_have_the_errors_of_the_claims(tmp_path):
    """Four recordings, in which a light does much in some stretches and nothing in others."""
    random, time = np.random.default_rng(0), np.arange(15_000)[:, None] * studies.STEP
    light = np.tile(time % 20 < 10, 4).astype(int)
    response = random.normal(1.0, 1.0, (6, 4, 1))
    lit = lambda t, *_: studies.on_starts(response[int(t // 100)] * (t % 20 < 10))  # noqa: E731
    states = studies.behave(random, np.full((4, 1, 2), 1.0), 600, lit)
    argv = [*studies.as_frames(tmp_path, states, every=1, light=light), "--variables", "light"]
    out = tmp_path / "out"
    assert main(["analyze", *map(str, argv), "--out", str(out), "--splits", "10"]) == 0
    claimed = pd.read_csv(out / "contrasts.csv").query("variable == 'light'")
    saved = jb.load(out / "fit.jaxbehav").contrast({"light": 1, "dwell": 1}, {"light": 0})
    assert_allclose(saved[["lower", "upper"]], claimed[["lower", "upper"]])
    errors = pd.read_csv(out / "coefficients.csv").query("term == 'light'")["std_error"]
    margins = np.log(claimed["upper"] / claimed["ratio"]).to_numpy() / errors
    assert margins.between(1.959, scipy.stats.t.isf(0.025, 23) + 1e-3).all()


def test_a_fault_in_a_step_is_an_error(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxbehav._analysis.claims.permutation_tests", lambda *_: 1 / 0)
    argv = [*written("weibull", tmp_path), "--out", tmp_path / "out", "--splits", 10]
    assert main(["analyze", *map(str, argv)]) == 1
    assert "fault in jaxbehav" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_mean_bout_is_the_time_in_a_state_over_its_bouts(tmp_path):
    from jaxbehav._analysis.observed_budgets import budget_table, budgets_of

    random, tables = np.random.default_rng(0), []
    for name, rest in (("quick", 2.0), ("slow", 50.0)):
        shares = random.dirichlet(np.ones(20), 2).T
        lengths = (20 * shares * [rest, 5.0]).ravel()
        columns = {"recording": name, "state": ["rest", "walk"] * 20}
        ends = np.cumsum(lengths)
        tables.append(pd.DataFrame(columns | {"start": np.r_[0, ends[:-1]], "end": ends}))
    pd.concat(tables).to_csv(tmp_path / "bouts.csv", index=False)
    table = budget_table(budgets_of(claims_for(tmp_path / "bouts.csv")))
    # The last walk of each recording was not seen to end.
    assert_allclose(table["bout"], [26.0, 200 / 38])


def test_no_page_says_that_grooming_neighbours_hold_self_grooming_back():
    root = Path(__file__).parents[2]
    for page in (root / "docs" / "checking.md", root / "notebooks" / "grooming_ants.ipynb"):
        text = " ".join(page.read_text(encoding="utf-8").split())
        assert "1.6 times as often" not in text and "matters for self-grooming" not in text


def test_scans_that_were_attached_to_a_video_are_still_scans():
    random = np.random.default_rng(0)
    states = studies.behave(random, np.zeros((1, 8, 2)), 1000)[::125, 0]
    scans = jb.Tracks.from_arrays(5.0 * np.arange(len(states)), studies.STATES[states])
    video = jb.Tracks.from_arrays(np.arange(0, 995, 0.2), x=np.zeros((4975, 8)))
    fit = jb.fit(jb.Model(jb.Intercept()), jb.attach_labels(video, scans))
    errors = fit.coefficients()["std_error"]
    assert (np.abs(np.log(fit.rates()["rate"]) - studies.BASE) < 3 * errors).all()
    assert errors.max() < 0.1


@pytest.mark.long
def test_a_temperature_with_a_logger_s_code_is_tested_where_it_was_measured(tmp_path):
    random, hour = np.random.default_rng(0), np.arange(2500)
    warmth = 12 + 6 * np.sin(hour / 30) + random.normal(0, 1, len(hour))
    fast = np.zeros(len(hour), bool)
    for row in hour[:-1]:
        rate = 0.1 if fast[row] else 0.05 * np.exp(0.1 * (warmth[row] - 12))
        fast[row + 1] = fast[row] ^ (random.random() < rate)
    steps = random.gamma(4, np.where(fast, 100, 8)) * np.exp(2j * np.pi * random.random(len(hour)))
    place = np.cumsum(steps) - steps
    table = {"time": 3600 * hour, "x": place.real, "y": place.imag}
    table["air_temp"] = np.where(hour % 70 < 10, -99, warmth)
    pd.DataFrame(table).round(1).to_csv(tmp_path / "fixes.csv", index=False)
    rows, _ = asked([tmp_path / "fixes.csv", "--time-unit", "s"])
    assert not (rows["at"] + rows["versus"]).str.contains("−99").any()
    (row,) = rows.query("claimed").to_dict("records")
    warm, cold = (float(row[side].split()[-1].replace("−", "-")) for side in ("at", "versus"))
    assert cold > 0 and abs(np.log(row["ratio"]) - 0.1 * (warm - cold)) < 3 * row["error"]


def test_unknown_neighbours_do_not_cost_the_treatment_its_data(tmp_path):
    random, treated = np.random.default_rng(0), np.arange(10) % 2
    offsets = studies.unlike(random, 10, 8, 0.1, 0.1) + studies.on_starts(treated[:, None])
    bouts = studies.bouts_of(studies.behave(random, offsets, 200))
    bouts[random.random(len(bouts)) < 0.65].to_csv(tmp_path / "bouts.csv", index=False)
    argv = [tmp_path / "bouts.csv", "--unlabeled", "none", *studies.with_facts(tmp_path, treated)]
    found = claims_for(*argv)
    assert "treatment" in found.claimed and "states were not tested" in " ".join(found.untested)


def test_dated_bouts_may_be_separated_by_tabs(tmp_path):
    dates = ["2024-05-14 22:10:00", "2024-05-14 23:30:00", "2024-05-15 01:00:00"]
    table = pd.DataFrame({"behavior": ["rest", "walk"], "start": dates[:2], "end": dates[1:]})
    table.to_csv(tmp_path / "bouts.tsv", sep="\t", index=False)
    assert jb.read_labels(tmp_path / "bouts.tsv").bouts()["duration"].tolist() == [4800, 5400]
