"""Inputs that can give a plausible and wrong number. NumPy makes the data, with a known truth."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import studies
from answers import bouts
from builders import intervals, random_frames, rates_of, table, two_states

import jaxbehav as jb


def chain(seed, rows, animals=1, dt=0.1):
    """States at rates of 0.2 and 0.5, as rows × animals, and their times."""
    uniform = np.random.default_rng(seed).random((rows, animals))
    state = np.zeros((rows, animals), int)
    for row in range(1, rows):
        state[row] = state[row - 1] ^ (uniform[row] < dt * np.where(state[row - 1], 0.5, 0.2))
    return dt * np.arange(rows), state


def labelled(time, state, **others):
    return jb.Tracks.from_arrays(time, np.array(["a", "b"])[state], **others)


def notes_of(fit, words):
    return [note for note in fit.notes if words in note]


@pytest.mark.long
def test_any_order_of_precisions_on_one_model():
    tracks, weights = random_frames(0, 300), np.array([0.3, 0.1])
    bent = jb.Covariate("bent", lambda me: weights @ jnp.stack([me.x, me.x**2]))
    model = two_states(jb.Linear(bent, coef=1.0) + jb.Tiles("x", [-9, 0, 9], coef=[0.0, 0.2]))
    rows = intervals(tracks)
    eta = (rows.state == "a") * (0.3 * rows.x + 0.1 * rows.x**2 + 0.2 * (rows.x >= 0))
    expected = (eta * (rows.target != rows.state) - np.exp(eta) * rows.dt).sum()
    both = eqx.filter_value_and_grad(jb.log_likelihood)
    scaled = jax.jit(lambda s: s * jb.log_likelihood(eqx.tree_at(first, model, 0 * s), tracks))

    def first(model):
        return model.rates["b", "a"].parts[0].coef

    for _ in range(2):
        assert both(model, tracks)[0] == pytest.approx(expected, rel=1e-5)
        assert jb.log_likelihood(model, tracks) == pytest.approx(expected, rel=1e-12)
        with jax.enable_x64(True):
            assert float(both(model, tracks)[0]) == pytest.approx(expected, rel=1e-12)
    assert scaled(1.0) == pytest.approx(expected, rel=1e-5)
    assert jb.log_likelihood(model, tracks) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("exact_times", "likelihood"), [(False, "frames"), (False, "gaps"), (True, "frames")]
)
def test_a_covariate_that_is_lost_in_one_state_biases_no_rate(exact_times, likelihood):
    time, state = chain(0, 3000, 100)
    random = np.random.default_rng(1)
    lost = (state == 1) & (random.random(state.shape) < 0.3)
    x = np.where(lost, np.nan, random.normal(size=state.shape))
    with pytest.warns(jb.JaxbehavWarning):
        tracks = labelled(time, state, x=x, exact_times=exact_times)
        fit = jb.fit(jb.Model(jb.Linear("x")), tracks, likelihood=likelihood)
    # The gap likelihood takes these chances of a switch for those of a process in continuous time.
    true = np.array([0.2, 0.5]) * (-np.log(1 - 0.07) / 0.07 if likelihood == "gaps" else 1)
    errors = fit.coefficients().query("term == 'intercept'")["std_error"]
    assert (np.abs(np.log(fit.rates({"x": 0})["rate"] / true)) < 3 * errors.to_numpy()).all()


def test_with_exact_times_an_interval_uses_the_end_that_is_known():
    tracks = table(True, time=range(5), x=[0, 1, np.nan, 3, np.nan], state=list("aaaab"))
    found = jb.log_likelihood(two_states(jb.Linear("x", coef=1.0)), tracks)
    assert found == pytest.approx(3 - (1 + np.e) / 2 - np.e - 2 * np.e**3)


@pytest.fixture(scope="module")
def mice():
    """12 mice that differ, with 6 recordings each."""
    random = np.random.default_rng(0)
    mouse = np.arange(72) // 6
    tracks = bouts(random, np.exp(random.normal(0, 0.5, (12, 2)))[mouse], 40, drug=mouse % 2)
    rows = tracks.to_dataframe().assign(animal=lambda d: d.recording.astype(int) // 6)
    return jb.Tracks.from_dataframe(rows, exact_times=True)


def test_the_same_animals_are_clustered_as_one(mice):
    model, same = jb.Model(jb.Linear("drug")), mice.replace(same_animals=True)
    rows = intervals(mice).query("state == 'a'")
    totals = rows.assign(n=rows.target == "b").groupby(["drug", "animal"])[["n", "dt"]].sum()
    groups = totals.groupby("drug").transform("sum")
    influence = totals.n / groups.n - totals.dt / groups.dt
    with warnings.catch_warnings(action="error"):
        found = jb.fit(model, same, cluster="animal", penalty=None).coefficients()
        apart = jb.fit(model, mice.replace(same_animals=False), cluster="animal", penalty=None)
    assert found["std_error"][1] == pytest.approx(np.sqrt((influence**2).sum() * 12 / 11))
    assert apart.coefficients()["std_error"][1] < 0.6 * found["std_error"][1]


def test_a_warning_until_the_user_says_whether_the_animals_are_the_same(mice, tmp_path):
    model = jb.Model(jb.Random("animal"))
    for call in (
        lambda: jb.fit(model, mice),
        lambda: jb.fit(jb.Model(jb.Intercept()), mice, cluster="animal"),
        lambda: jb.compare({"m": jb.Model(jb.Intercept())}, mice, by="animal", splits=2, key=0),
    ):
        with pytest.warns(jb.JaxbehavWarning, match="same_animals=True"):
            call()
    jb.save(tmp_path / "mice", mice.replace(same_animals=True))
    fit = jb.fit(model, jb.Tracks.concat([jb.load(tmp_path / "mice")]))
    assert not fit.notes and fit.terms()["size"].tolist() == [1, 12, 1, 12]
    same, effects = mice.replace(same_animals=True), {str(n): n / 10 for n in range(12)}
    given = [two_states(jb.Random("animal", coef=effects, same_animals=s)) for s in (False, True)]
    assert jb.log_likelihood(given[0], same) == jb.log_likelihood(given[1], mice)
    apart = jb.fit(model, mice.replace(same_animals=False))
    assert jb.fit(apart.model, same).log_likelihood == pytest.approx(fit.log_likelihood)
    with pytest.raises(jb.InputError, match="True or False"):
        mice.replace(same_animals="no")


@pytest.mark.parametrize("each", [2, 3, 5])
def test_a_treatment_of_few_recordings_gets_students_test(each):
    """With many switches, the log rates of the recordings are all that there is to know."""
    random, given = np.random.default_rng(each), np.repeat(["c", "d"], each)
    tracks = bouts(random, np.exp(random.normal(0, 0.5, (2 * each, 2))), 3000, t=given)
    fit = jb.fit(jb.Model(jb.Factor("t") + jb.Random("recording")), tracks)
    logs = -np.log(tracks.bouts().query("state == 'a'").groupby("recording")["duration"].mean())
    test = scipy.stats.ttest_ind(logs[each:], logs[:each])
    found = fit.contrast({"t": "d"}, {"t": "c"}).iloc[0]
    ends = np.log([found["lower"], found["upper"]])
    np.testing.assert_allclose(ends, test.confidence_interval(), atol=0.03 * np.ptp(ends))
    assert found["p_value"] == pytest.approx(test.pvalue, abs=0.02)
    assert fit.terms()["p_value"][1] == pytest.approx(test.pvalue, abs=0.02)


@pytest.mark.parametrize("penalty", ["auto", None])
def test_one_recording_for_each_treatment_tells_nothing(penalty):
    tracks = bouts(np.random.default_rng(0), np.array([[1.0, 1], [3, 1]]), 300, t=["c", "d"])
    with pytest.warns(jb.JaxbehavWarning, match="It needs replicates"):
        fit = jb.fit(jb.Model(jb.Factor("t") + jb.Random("recording")), tracks, penalty=penalty)
    found = fit.contrast({"t": "d"}, {"t": "c"})
    assert (found["lower"] == 0).all() and np.isinf(found["upper"]).all()
    assert found["p_value"].isna().all() and np.isnan(fit.terms()["p_value"][1])


@pytest.mark.parametrize("unit", [1, 60, 3600])
def test_the_softplus_link_gives_one_ratio_in_any_unit_of_time(unit):
    tracks = bouts(np.random.default_rng(0), np.array([[1.0, 1], [3, 1]]), 1500, x=[0.0, 1.0])
    rows = tracks.to_dataframe().assign(time=lambda d: d.time / unit)
    tracks = jb.Tracks.from_dataframe(rows, exact_times=True)
    means = tracks.bouts().query("state == 'a'").groupby("recording")["duration"].mean()
    for term in (jb.Linear("x"), jb.Tiles("x", [0, 0.5, 1])):
        ratio = jb.fit(jb.Model(term, link="softplus"), tracks).contrast({"x": 1}, {"x": 0})[
            "ratio"
        ]
        assert ratio[0] == pytest.approx(means.iloc[0] / means.iloc[1], rel=0.01)


@pytest.mark.parametrize("as_array", [False, True])
def test_a_function_reads_the_present_value_of_a_global(as_array, compilations):
    tracks, outside = random_frames(0, 2000), {"cut": np.zeros(2) if as_array else 0.0}
    above = jb.Covariate("above", lambda me: jnp.mean(me.x > outside["cut"]))
    for cut in (-1.0, 0.0, 1.0):
        outside["cut"] += cut - np.mean(outside["cut"])
        fit = jb.fit(jb.Model(jb.Linear(above)), tracks)
        plain = tracks.assign(above=lambda d, cut=cut: 1.0 * (d.x > cut))
        expected = jb.fit(jb.Model(jb.Linear("above")), plain).log_likelihood
        assert fit.log_likelihood == pytest.approx(expected)
        assert jb.log_likelihood(fit.model, tracks) == pytest.approx(expected)
    compilations.clear()
    jb.fit(jb.Model(jb.Linear(above)), tracks)
    assert not compilations


def test_a_law_reads_the_present_value_of_a_global():
    outside = {}
    law = {"a": lambda me: {"x": outside["speed"]}}
    model = two_states(jb.Intercept(-50.0), motion=law)
    for outside["speed"] in (1.0, 2.0):
        tracks = jb.simulate(model, {"state": "a", "x": 0.0}, duration=1, dt=1, key=0)
        assert tracks.to_dataframe()["x"].iloc[-1] == pytest.approx(outside["speed"])


def test_an_aic_on_fewer_rows_says_so():
    tracks = labelled(*chain(0, 200, 30))
    with warnings.catch_warnings(action="error"):
        constant = jb.fit(jb.Model(jb.Intercept()), tracks)
        assert np.isfinite(constant.aic) and "comparable" not in repr(constant)
    with pytest.warns(jb.JaxbehavWarning, match="Dropped"):
        fit = jb.fit(jb.Model(jb.Spline("dwell")), tracks)
    assert "not comparable" in repr(fit).partition("\n")[0]
    with pytest.warns(jb.JaxbehavWarning, match="not comparable.*jb.compare"):
        assert fit.aic < constant.aic


def test_labels_that_flicker_get_a_warning_whose_remedy_works():
    time, state = chain(0, 20_000, 4, dt=0.04)
    wrong = np.random.default_rng(1).random(state.shape) < 0.02
    model = jb.Model(jb.Intercept())
    assert not jb.fit(model, labelled(time, state)).notes
    assert not notes_of(jb.fit(model, labelled(*chain(0, 5000, 4, dt=0.3))), "flicker")
    with pytest.warns(jb.JaxbehavWarning, match="flicker.*min_duration"):
        jb.fit(model, tracks := labelled(time, state ^ wrong))
    with warnings.catch_warnings(action="ignore"):
        fit = jb.fit(model, tracks.label(lambda rows: rows.state, min_duration=0.12))
    assert not notes_of(fit, "flicker")
    assert rates_of(fit)["rate"][0] == pytest.approx(0.2, rel=0.2)


def test_the_stepped_method_fills_a_ring_evenly():
    model = jb.Model(
        {("run", "turn"): jb.Intercept(0.0), ("turn", "run"): jb.Intercept(0.0)},
        motion=dict.fromkeys(
            ["run", "turn"], lambda me: {"x": jnp.cos(me.heading), "y": jnp.sin(me.heading)}
        ),
        on_entry={"turn": lambda me, key: {"heading": 2 * np.pi * jax.random.uniform(key)}},
        arena=jb.Ring((0, 0), 1, 2),
    )
    start = {"state": "run", "x": 1.5, "y": 0.0, "heading": 0.3}
    options = dict(duration=200, dt=0.25, runs=100, key=0, method="stepped", step=0.1)
    rows = jb.simulate(model, start, exact_times=False, **options).to_dataframe()
    radius = np.hypot(rows.x, rows.y)
    for depth in (0.001, 0.05):
        near = ((radius < 1 + depth) | (radius > 2 - depth)).groupby(rows.recording).mean()
        assert abs(near.mean() - 2 * depth) < 4 * near.sem()


@pytest.fixture(scope="module")
def dishes():
    """12 dishes of 4 independent animals without memory. The dishes differ."""
    random = np.random.default_rng(0)
    states = studies.behave(random, studies.unlike(random, 12, 4, 0.6, 0.0) * [1, 0], 600)[::5]
    time, names = 0.2 * np.arange(len(states)), studies.STATES[states]
    parts = (jb.Tracks.from_arrays(time, names[:, n], recording=n) for n in range(12))
    return jb.Tracks.concat(parts).replace(same_animals=False)


WALKERS = jb.Tiles(jb.covariates.neighbors_in_state("walk"), [0, 1, 2, 3, 4])


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("term", [WALKERS, jb.Spline("dwell", 5)])
def test_a_warning_when_animals_differ_by_more_than_the_model_allows(dishes, term):
    with pytest.warns(jb.JaxbehavWarning, match="differ by more than the model allows"):
        misled = jb.fit(jb.Model(term), dishes, cluster="recording")
    fair = jb.fit(jb.Model(term + jb.Random("recording")), dishes)
    assert misled.terms()["edf"][1] > 0.5 and fair.terms()["p_value"][1] > 0.001
    assert not notes_of(fair, "differ")
    assert not notes_of(jb.fit(jb.Model(term), dishes.select("0")), "differ")


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_baseline_keeps_dwell_from_taking_the_credit_for_dishes(dishes):
    dwell = jb.Tiles("dwell", [0, 5, 15, 40, np.inf])
    models, options = {"dwell": jb.Model(dwell)}, dict(splits=20, key=0)
    with pytest.warns(jb.JaxbehavWarning, match="differ by more.*baseline="):
        misled = jb.compare(models, dishes, **options).differences().iloc[0]
    fair = jb.compare(models, dishes, baseline=jb.Random("recording"), **options)
    assert misled["lower"] > 0 and fair.differences()["lower"].item() < 0
    assert not notes_of(fair, "differ")
    by_hand = {"dwell": jb.Model(dwell + jb.Random("recording"))}
    by_hand["baseline"] = jb.Model(jb.Random("recording"))
    expected = jb.compare(by_hand, dishes, **options).differences("baseline").loc[["dwell"]]
    pd.testing.assert_frame_equal(fair.differences(), expected, atol=1e-6)


def test_whole_animals_or_recordings_can_be_held_out(mice):
    """An animal's own effect predicts its other recordings, and tells nothing of a new animal."""
    models, same = {"own": jb.Model(jb.Random("animal"))}, mice.replace(same_animals=True)
    found = {
        by: jb.compare(models, same, by=by, splits=20, key=0) for by in ("recording", "animal")
    }
    assert "54 training and 18 test recordings" in repr(found["recording"])
    assert "9 training and 3 test animals" in repr(found["animal"])
    assert found["recording"].differences()["lower"].item() > 0
    assert found["animal"].differences()["lower"].item() < 0
    with pytest.raises(jb.InputError, match="only 3 recording"):
        jb.compare(models, same.select([0, 1, 2]), by="recording", key=0)


def treated_within_dishes(between_dishes, between_animals):
    """Two of the four animals of each dish get a drug that does nothing."""
    random = np.random.default_rng(1)
    log_rates = studies.unlike(random, 8, 4, between_dishes, between_animals)
    states = studies.behave(random, log_rates, 600)[::5]
    time, names = 0.2 * np.arange(len(states)), studies.STATES[states]
    parts = (jb.Tracks.from_arrays(time, names[:, n], recording=n) for n in range(8))
    dish, animal = np.divmod(np.arange(32), 4)
    facts = {"recording": dish, "animal": animal, "drug": animal % 2, "room": dish % 2}
    return jb.attach_facts(jb.Tracks.concat(parts), pd.DataFrame(facts)).replace(same_animals=False)


@pytest.mark.parametrize(
    ("spread", "terms", "warns"),
    [
        (0.6, jb.Linear("drug") + jb.Random("recording"), True),
        (0.6, jb.Linear("drug") + jb.Random("recording") + jb.Random("animal"), False),
        (0.6, jb.Linear("room"), True),
        (0.6, jb.Linear("room") + jb.Random("recording"), False),
        (0.0, jb.Linear("drug") + jb.Random("recording"), False),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
def test_a_warning_when_a_fact_has_no_term_for_its_replicates(spread, terms, warns):
    fit = jb.fit(jb.Model(terms), treated_within_dishes(0.3, spread))
    assert any("differ by more than the model allows" in note for note in fit.notes) == warns


def test_a_random_term_with_one_level_is_named_as_the_cause_of_infinite_intervals():
    time, state = chain(0, 2000)
    with pytest.warns(jb.JaxbehavWarning, match="only one level"):
        fit = jb.fit(jb.Model(jb.Random("recording")), labelled(time, state))
    assert (fit.rates()["upper"] > 1e6).all()
