"""`jb.analyze`, on simulated studies whose truth is known."""

import itertools
import re
import shlex
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import studies
from command import analysed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxbehav as jb
from jaxbehav._analysis import multiple_testing
from jaxbehav._analysis.candidate import Candidate, together
from jaxbehav._analysis.preparation import _with_past_kinematics
from jaxbehav._analysis.study import Request, Study
from jaxbehav._cli.command import main
from jaxbehav._report import csv_files

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
TUTORIALS = Path(__file__).parents[2] / "docs" / "tutorials"
ROWS = 12_000


def claimed(result):
    return result.findings.query("claimed")["variable"].tolist()


def sentences(result):
    return dict(result.findings[["variable", "sentence"]].to_numpy())


def slow_noise(random):
    return np.convolve(random.normal(size=ROWS), np.full(25, 0.2), "same")


def chain(random, log_starting):
    """Each row starts a walk with the probability 0.02 exp(`log_starting`)."""
    state, draws = np.zeros(ROWS, int), random.random(ROWS)
    starting = 0.02 * np.exp(log_starting + np.zeros(ROWS))
    for row in range(ROWS - 1):
        state[row + 1] = state[row] ^ (draws[row] < (0.05 if state[row] else starting[row]))
    return state


def frames(state, animals=None, **variables):
    labels = studies.STATES[state]
    return jb.Tracks.from_arrays(
        np.arange(ROWS) / 10, labels, animals=animals, time_unit="s", **variables
    )


@pytest.fixture(scope="module")
def lit():
    """The light makes walks start, and the noise does nothing."""
    random = np.random.default_rng(0)
    light, noise = slow_noise(random), slow_noise(random)
    return frames(chain(random, 0.6 * light), light=light, noise=noise)


@pytest.fixture(scope="module")
def result(lit):
    return jb.analyze(lit)


def test_the_findings_and_their_evidence(result, lit):
    assert result.findings.columns.tolist() == ["variable", "claimed", "sentence", "affects"]
    affects = dict(result.findings[["variable", "affects"]].to_numpy())
    assert affects == {"dwell": "", "light": "switching", "noise": ""}
    (row,) = result.contrasts.query("claimed").to_dict("records")
    high, low = (float(row[side].split()[-1].replace("−", "-")) for side in ("at", "versus"))
    assert row["source"] == "rest" and row["lower"] < np.exp(0.6 * (high - low)) < row["upper"]
    at = {"light": high, "noise": 0, "dwell": 1}
    assert_allclose(result.fit.contrast(at, {"light": low})["lower"][0], row["lower"])
    assert result.tracks.bouts().equals(lit.bouts())
    assert sentences(result)["light"] in " ".join(repr(result).split())
    assert any("Neighbours were not tested" in note for note in result.notes)


def test_nothing_that_python_shows_advises_a_flag(result, tmp_path):
    result.save(tmp_path, splits=10)
    page = (tmp_path / "report.html").read_text(encoding="utf-8").partition("</style>")[2]
    page = re.sub(r'src="[^"]*"', "", page)
    assert not re.search(r"--[a-z]", " ".join([page, repr(result), *result.notes]))
    assert pd.read_csv(tmp_path / "findings.csv").fillna("").equals(result.findings)


def test_the_check_and_the_comparison_are_worked_out_when_asked(result):
    assert result.check().table["observed"].sum() == len(result.tracks.events()) - 1
    gains = result.compare(splits=10).differences()
    assert gains.loc["light", "lower"] > 0 > gains.loc["noise", "lower"]


def test_the_methods_name_only_what_was_done(result):
    assert f"{len(result.tracks.events())} switches" in result.methods
    assert "stretches of time" in result.methods and "Holm (1979)" in result.methods
    assert not re.search("permutation|Cox|hidden|random effects|collinear", result.methods)


def test_a_variable_of_one_s_own_is_tested_and_a_dropped_one_is_not(lit):
    dark = jb.Covariate("dark", lambda me: me.light < 0)
    own = jb.analyze(lit, variables=[dark], drop=["light", "dwell"])
    assert set(sentences(own)) == {"noise", "dark"} and claimed(own) == ["dark"]
    assert "with dark at 0 as with dark at 1" in sentences(own)["dark"]


def test_a_variable_of_one_s_own_that_reads_the_labels_rule_is_not_claimed(lit):
    ruled = lit.label(lambda rows: np.where(rows.light > 0.5, "on", "off"))
    glare = jb.Covariate("glare", lambda me: jnp.exp(me.light))
    own = jb.analyze(ruled, variables=[glare], drop="light")
    assert not claimed(own) and "the states follow from light" in sentences(own)["glare"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drop": ["ligth"]}, "Did you mean 'light'"),
        ({"facts": ["light"]}, "so it is no fact"),
        ({"variables": [lambda me: me.light]}, "jb.Covariate"),
        ({"variables": [jb.Covariate("noise", lambda me: me.light)]}, "another name"),
        ({"focal": "adult"}, "There is no animal 'adult'"),
        ({"states": 2}, "the states are given"),
        ({"states": 9}, "from 2 to 5"),
        ({"arena": jb.Circle((0, 0), 1)}, "no x and y"),
    ],
)
def test_a_mistake_is_named(lit, arguments, message):
    with pytest.raises(jb.InputError, match=message):
        jb.analyze(lit, **arguments)


@pytest.mark.parametrize("effect", [0.6, 0.0])
def test_variables_that_are_too_alike_are_tested_together(effect):
    random = np.random.default_rng(1)
    light = slow_noise(random)
    lux = np.exp(0.3 * (light + 0.03 * slow_noise(random)))
    alike = jb.analyze(frames(chain(random, effect * light), light=light, lux=lux))
    assert claimed(alike) == (["light or lux"] if effect else [])
    assert "too alike to be told apart and were tested together" in sentences(alike)["light or lux"]
    assert "too alike to light" in sentences(alike)["lux"] and "Meinshausen" in alike.methods


def test_testing_groups_first_holds_the_error_rate():
    """Four null variables, of which two are collinear. Each p-value is uniform."""
    variables = [Candidate(jb.Linear(name), name) for name in "abcd"]
    group, random, count = together(variables[:2]), np.random.default_rng(0), 300

    def table(names):
        p_values = random.random(len(names))
        columns = {"variable": names, "source": "rest", "target": "walk", "p_value": 0.0}
        return pd.DataFrame(columns | {"p_question": p_values})

    judged = multiple_testing.judged_with_groups
    false = sum(
        judged(table(list("abcd")), variables, table([group.name]), [group])["claimed"].any()
        for _ in range(count)
    )
    assert abs(false - 0.05 * count) < 3 * np.sqrt(0.05 * 0.95 * count)


def test_a_first_level_that_never_switches_stops_no_other_test():
    """Sedated animals never walk. The walks of the others have a typical length."""
    random, bouts, levels = np.random.default_rng(0), [], ["asleep", "b", "c"] * 4
    for number, level in enumerate(levels):
        lengths = np.c_[random.exponential(4, 40), random.gamma(3, 1, 40)].ravel() + 0.001
        ends = np.array([300.0]) if level == "asleep" else lengths.cumsum()
        columns = {"recording": f"r{number}", "state": np.resize(studies.STATES, len(ends))}
        bouts.append(pd.DataFrame(columns | {"start": np.r_[0, ends[:-1]], "end": ends}))
    facts = pd.DataFrame({"recording": [f"r{n}" for n in range(12)], "drug": levels})
    tracks = jb.attach_facts(jb.read_labels(pd.concat(bouts)), facts)
    ending = jb.analyze(tracks.replace(same_animals=False)).contrasts.query("source == 'walk'")
    assert ending.query("claimed")["variable"].tolist() == ["dwell"]
    between = ending.query("at == 'with drug c' and versus == 'with drug b'")
    assert between["lower"].item() < 1 < between["upper"].item()


@pytest.mark.long
def test_only_the_focal_animals_switches_count_and_the_others_stay_neighbours():
    """The adult follows the young one, which is the only one to heed the light."""
    random = np.random.default_rng(0)
    light = slow_noise(random)
    young = chain(random, 0.8 * light)
    states = np.c_[chain(random, 1.2 * young - 0.5), young]
    pair = frames(states, ["adult", "young"], light=np.c_[light, light])
    adult = jb.analyze(pair, focal="adult")
    assert claimed(adult) == ["neighbors in walk"] and claimed(jb.analyze(pair, focal="young")) == [
        "light"
    ]
    counted = adult.fit.counts().query("term == 'intercept'")["switches"].sum()
    assert counted == np.count_nonzero(np.diff(states[:, 0])) - 1
    assert not any("could not be used" in note for note in adult.notes)
    with pytest.raises(jb.InputError, match="Only the focal animals"):
        adult.simulate()


def test_labels_are_simulated_as_long_as_each_recording_and_with_its_facts():
    random, treated = np.random.default_rng(0), np.arange(12) % 2
    offsets = studies.unlike(random, 12, 1, 0.0, 0.0) + studies.on_starts(1.2 * treated[:, None])
    bouts = studies.bouts_of(studies.behave(random, offsets, 300))
    bouts = bouts.query("recording != 'r0' or end < 200")
    facts = pd.DataFrame({"recording": [f"r{n}" for n in range(12)], "drug": treated})
    tracks = jb.attach_facts(jb.read_labels(bouts, unlabeled=None), facts)
    simulated = jb.analyze(tracks.replace(same_animals=False)).simulate(key=0)
    ends = ([recording.time[-1] for recording in each.recordings] for each in (tracks, simulated))
    assert_allclose(*ends)
    real, made = (
        jb.fit(jb.Model(jb.Linear("drug")), each).coefficients().query("term == 'drug'")
        for each in (tracks, simulated)
    )
    assert (abs(real["estimate"] - made["estimate"]) < 4 * made["std_error"]).all()


def test_kinematics_are_the_same_whether_they_come_before_the_labels_or_after():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, 500)).cumsum(axis=1)
    tracks = jb.Tracks.from_arrays(np.arange(500) / 25, x=x, y=y, time_unit="s")
    # Some switches fall on a frame, and most between two.
    ends = np.r_[np.sort(random.choice(1990, 60, replace=False) + 1) / 100, 19.96]
    bouts = {"state": np.resize(studies.STATES, 61), "start": np.r_[0, ends[:-1]], "end": ends}
    labels = jb.read_labels(pd.DataFrame(bouts))
    before = jb.attach_labels(jb.kinematics(tracks), labels).to_dataframe()
    after = _with_past_kinematics(jb.attach_labels(tracks, labels), Request()).to_dataframe()
    assert_allclose(after[["speed", "heading"]], before[["speed", "heading"]])


def test_the_command_takes_saved_tracks(lit, result, tmp_path, capsys):
    jb.save(tmp_path / "lit.jaxbehav", lit)
    assert analysed(tmp_path / "lit.jaxbehav").findings.equals(result.findings)
    jb.save(tmp_path / "fit.jaxbehav", result.fit)
    assert main(["analyze", str(tmp_path / "fit.jaxbehav"), "--out", str(tmp_path / "out")]) == 1
    assert "holds a saved Fit, and no tracks" in capsys.readouterr().err


def boris():
    mice = jb.attach_facts(jb.read_labels("scored.csv"), "treatments.csv")
    return jb.analyze(mice.replace(same_animals=False), facts=["treatment"])


def video():
    mice = jb.read_tracks("open_field", fps=10, keypoint="body", min_confidence=0.9)
    mice = mice.calibrate(scale=0.1, length_unit="cm").replace(same_animals=False)
    return jb.analyze(mice, arena=jb.Rectangle(x=(5, 45), y=(5, 45)))


def gps():
    return jb.analyze(jb.read_tracks("deer.csv"), variables=["external-temperature"])


@pytest.mark.long
@pytest.mark.parametrize("in_python", [boris, video, gps])
def test_the_command_of_each_tutorial_gives_the_findings_of_analyze(in_python, monkeypatch):
    monkeypatch.chdir(TUTORIALS / "files")
    page = (TUTORIALS / f"{in_python.__name__}.md").read_text(encoding="utf-8")
    (command,) = re.findall(r"jaxbehav analyze ([^`]*) --out report", page)
    ours = in_python()
    assert ours.findings.equals(analysed(*shlex.split(command.replace("\\\n", ""))).findings)
    assert (
        claimed(ours)
        == {boris: ["treatment"], video: ["wall_distance"], gps: ["time_of_day"]}[in_python]
    )


@pytest.mark.long
def test_found_states_are_written_and_simulated_in_the_coordinates_that_were_given(tmp_path):
    mice = jb.read_tracks(TUTORIALS / "files/open_field", fps=10, keypoint="body").select(end=100)
    box = jb.Rectangle(x=(50, 450), y=(50, 450))
    found = jb.analyze(mice.replace(same_animals=False), arena=box, states=2)
    found.save(tmp_path, splits=10, simulation=False)
    decoded, rows = pd.read_csv(tmp_path / "decoded.csv"), mice.to_dataframe()
    assert_allclose(decoded[["time", "x", "y"]], rows[["time", "x", "y"]])
    states = found.tracks.to_dataframe()["state"].astype(object)
    assert_array_equal(decoded["state"].fillna(""), states.fillna(""))
    assert_allclose(decoded.filter(like="p_").dropna().sum(axis=1), 1, atol=1e-6)
    simulated = found.simulate(key=0)
    assert mice.y_up is simulated.y_up is False
    assert simulated.to_dataframe()["y"].between(49.9, 450.1).all()
    assert_allclose([run.time[-1] for run in simulated.recordings], [100] * 4, atol=0.5)


@given(st.permutations(range(24)))
def test_decoded_rows_keep_the_order_of_the_table(order):
    keys = list(itertools.product("ab", range(4), "uvw"))
    table = pd.DataFrame([keys[row] for row in order], columns=["recording", "time", "animal"])
    tracks = jb.Tracks.from_dataframe(
        table := table.assign(x=np.arange(24.0), y=0.0, Lat=5.0, state="s")
    )
    decoded = csv_files._decoded(Study(tracks), tracks.calibrate(scale=2).select(start=1))
    assert_array_equal(decoded["x"], 2 * table["x"][table["time"] >= 1])
    assert list(decoded) == ["recording", "animal", "time", "x", "y", "Lat", "state"]


@pytest.mark.long
def test_a_place_that_makes_animals_switch_is_no_sign_of_late_labels():
    start = {"state": "stop", "z": [0.0, 1.0]}
    ants = jb.analyze(jb.simulate(jb.examples.ants(), start, duration=1000, dt=0.1, key=0))
    assert claimed(ants) == ["z"]
    assert "earlier" not in sentences(ants)["z"]
    row = ants.contrasts.query("variable == 'z' and source == 'up'").iloc[0]
    high, low = (float(row[side].split()[-1].replace("−", "-")) for side in ("at", "versus"))
    assert row["lower"] < np.exp(0.7 * (high - low)) < row["upper"]


def test_a_covariate_of_one_s_own_reads_the_clock_and_the_y_that_were_given(tmp_path):
    random, time = np.random.default_rng(0), 30 + np.arange(ROWS) / 10
    x, y = 300 + 50 * slow_noise(random), 300 + 50 * slow_noise(random)
    state = chain(random, 1.0 * (time % 60 < 30) + 1.0 * (y > 300) - 1)
    tracks = jb.Tracks.from_arrays(time, studies.STATES[state], x=x, y=y, y_up=False)
    functions = {"lit": lambda me: me.time % 60 < 30, "low": lambda me: me.y > 300}
    own = jb.analyze(tracks, variables=[jb.Covariate(*pair) for pair in functions.items()])
    rows = own.contrasts.query("claimed").set_index("variable")
    assert list(rows["at"]) == ["with lit at 1", "with low at 1"]
    assert ((rows["lower"] < np.e) & (np.e < rows["upper"])).all()
    assert own.tracks.to_dataframe()["y"].min() > 0 and "start time" not in own.tracks.variables
    jb.save(tmp_path / "fit.jaxbehav", own.fit)
    assert jb.load(tmp_path / "fit.jaxbehav", functions=functions).terms().equals(own.fit.terms())


def test_a_pair_covariate_reads_the_neighbour_s_y_as_it_was_given():
    random = np.random.default_rng(0)
    x, y = (np.c_[slow_noise(random), slow_noise(random)] for _ in "xy")
    state = np.c_[chain(random, 1.0 * (y[:, 1] > y[:, 0])), np.zeros(ROWS, int)]
    tracks = frames(state, ["a", "b"], x=x, y=y).replace(y_up=False)
    below = jb.PairCovariate("below", lambda me, other: other.y > me.y)
    others = ["neighbor_distance", "bearing", "relative_heading", "speed", "dwell"]
    own = jb.analyze(tracks, variables=[below], drop=others, focal="a")
    (row,) = own.contrasts.query("claimed").to_dict("records")
    assert row["at"] == "with below at 1" and row["lower"] < np.e < row["upper"]
    assert "We left neighbor_distance" in own.methods and "focal animal" not in own.tracks.variables


def test_neither_of_two_exact_copies_is_claimed_by_itself():
    random = np.random.default_rng(0)
    on = slow_noise(random) > 0
    copies = jb.analyze(frames(chain(random, 1.0 * on), fan=1.0 * on, lamp=2.0 * on))
    assert claimed(copies) == ["fan or lamp"]


def test_a_treatment_that_stops_all_switching_is_found_in_camera_frames():
    random, rows = np.random.default_rng(0), []
    for number, drug in enumerate(["control", "low", "high"] * 4):
        state = chain(random, -np.inf if drug == "high" else 0.7)[:1500]
        columns = {"recording": f"r{number}", "animal": number, "time": np.arange(1500) / 10}
        rows.append(pd.DataFrame(columns | {"state": studies.STATES[state], "drug": drug}))
    treated = jb.analyze(jb.Tracks.from_dataframe(pd.concat(rows)))
    assert claimed(treated) == ["drug"]
    assert "rest → walk was never seen with drug high" in sentences(treated)["drug"]


def test_a_trend_that_was_tested_is_simulated():
    fading = jb.analyze(
        frames(chain(np.random.default_rng(0), np.linspace(1, -1.5, ROWS))), variables="time"
    )
    model = jb.Model(jb.Linear("time"))
    slope = jb.fit(model, fading.simulate(runs=3)).coefficients().query("term == 'time'").iloc[0]
    assert claimed(fading) == ["time"] and slope["estimate"] < -4 * slope["std_error"]
