"""Inputs that trip other packages for hidden states."""

import numpy as np
import pandas as pd
import pytest
import walkers

import jaxbehav as jb
from jaxbehav.distributions import Categorical, Gamma, Normal, VonMises

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
WALKING = {"step": Gamma(), "turn": VonMises()}
TWO = jb.Model(jb.Intercept(), states=2, emissions=WALKING)


def normal(states):
    return jb.Model(jb.Intercept(), states=states, emissions={"v": Normal()})


def noisy(rows=1000, seed=0):
    """Two states with the means 0 and 4, and rates of 0.05 and 0.1."""
    random = np.random.default_rng(seed)
    state = walkers.two_states(random, np.log([[0.05], [0.1]]) + np.zeros(rows))
    return random.normal(4.0 * state, 1), state


def measured(v, time=None):
    return jb.Tracks.from_arrays(np.arange(len(v), dtype=float) if time is None else time, v=v)


def estimates(fit, name):
    return fit.parameters().query("name == @name")["estimate"].to_numpy()


def says(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.long
def test_metres_and_kilometres_give_the_same_states():
    tracks = walkers.walker(1000)[0]
    other = tracks.assign(step=lambda rows: 1000 * rows.step)
    fit, fit_in_metres = jb.fit(TWO, tracks), jb.fit(TWO, other)
    np.testing.assert_allclose(fit_in_metres.rates()["rate"], fit.rates()["rate"], rtol=1e-3)
    np.testing.assert_allclose(
        estimates(fit_in_metres, "step.sd"), 1000 * estimates(fit, "step.sd"), 1e-3
    )
    assert jb.decode(fit, tracks).bouts().equals(jb.decode(fit_in_metres, other).bouts())
    assert jb.fit(TWO, tracks).parameters().equals(fit.parameters())


@pytest.mark.long
def test_five_states_are_found_and_the_starts_are_counted():
    random, means = np.random.default_rng(0), np.array([0, 3, 6, 9, 14])
    state = np.repeat(random.integers(5, size=125), 8)
    fit = jb.fit(normal(5), measured(random.normal(means[state], 0.8)))
    table = fit.parameters().query("name == 'v.mean'")
    assert (np.abs(table["estimate"] - means) < 4 * table["std_error"]).all()
    reached, _, tried, *words = fit.notes[-1].split()
    assert 1 < int(reached) <= int(tried) and " ".join(words) == "starts reached the best optimum."


def test_states_rise_in_every_fold_unless_values_say_otherwise():
    v, _ = noisy(2500)
    for fold in np.split(v, 5):
        assert np.diff(estimates(jb.fit(normal(2), measured(fold)), "v.mean")) > 3
    rising = jb.fit(normal(["a", "b"]), measured(v))
    reversed_ = {"v": {"a": Normal(5, 2), "b": Normal(-1, 2)}}
    falling = jb.fit(jb.Model(jb.Intercept(), emissions=reversed_), measured(v))
    columns = ["rate", "lower", "upper"]
    np.testing.assert_allclose(falling.rates()[columns], rising.rates()[columns][::-1], rtol=1e-3)
    paths = (jb.decode(fit, measured(v)).recordings[0].state for fit in (rising, falling))
    assert (sum(paths) == 1).all()


@pytest.mark.slow
def test_numbers_of_states_are_compared_in_a_table():
    models = {str(count): normal(count) for count in (1, 2, 3, 5)}
    v, state = noisy()
    comparison = jb.compare(models, measured(v), segment=50, splits=4, key=0)
    bouts = np.bincount(state) / (np.count_nonzero(np.diff(state)) / 2)
    gains, states = comparison.differences("2"), comparison.states
    assert gains.loc["1", "upper"] < 0 and (gains.loc[["3", "5"], "lower"] < 0).all()
    assert list(states) == ["model", "test", "state", "share", "bout"] and len(states) == 11
    np.testing.assert_allclose(states.groupby("model")["share"].sum(), 1)
    np.testing.assert_allclose(states.query("model == '2'")["bout"], bouts, rtol=0.15)


def test_a_few_labels_name_the_states_and_all_give_the_labelled_fit():
    v, state = noisy(2000)
    labels = np.array(["b", "a"], object)[state]
    some = measured(v).label(np.where(np.arange(2000) % 20 == 0, labels, None))
    fit = jb.fit(normal(2), some)
    decoded = jb.decode(fit, some).to_dataframe()["state"].to_numpy(object)
    assert (decoded == labels).mean() > 0.98 and (decoded == labels)[::20].all()
    whole = measured(v).label(labels)
    hidden = jb.fit(normal(2), whole).coefficients()
    known = jb.fit(jb.Model(jb.Intercept()), whole, likelihood="gaps").coefficients()
    pd.testing.assert_frame_equal(hidden, known, rtol=2e-3)


def test_zeros_and_ties_are_handled_and_noted():
    tracks = walkers.walker(1000)[0]
    step = tracks.to_dataframe()["step"].to_numpy(copy=True)
    step[7] = 0
    fit = jb.fit(TWO, tracks.assign(step=step))
    assert says(fit, "exactly 0") and 0 < estimates(fit, "step.zero").sum() < 0.01
    step[300:500] = 1.0
    fit = jb.fit(TWO, tracks.assign(step=step))
    assert says(fit, "are equal to 1") and (estimates(fit, "step.sd") > 0.1).all()
    fit = jb.fit(normal(2), measured(np.round(noisy()[0] / 4)))
    assert says(fit, "whole pixels") and (estimates(fit, "v.sd") > 0.1).all()


@pytest.mark.long
def test_an_outlier_s_state_is_named():
    v, _ = noisy()
    v[500] = 100
    fit = jb.fit(normal(4), measured(v))
    assert np.isfinite(
        [fit.log_likelihood, *fit.parameters()["estimate"], *fit.rates()["rate"]]
    ).all()
    assert says(fit, "State '4' is all but empty")


def test_an_impossible_label_is_named_with_its_row():
    v, _ = noisy(50)
    tracks = measured(v).label(
        ["b" if row == 10 else "a" if row == 31 else None for row in range(50)]
    )
    values = {"v": {"a": Normal(0, 1), "b": Normal(4, 1)}}
    model = jb.Model({("a", "b"): jb.Intercept(-2)}, emissions=values)
    for call in (jb.fit, jb.decode, jb.log_likelihood):
        with pytest.raises(jb.InputError, match="row 31 of recording '0'"):
            call(model, tracks)


def test_absent_nights_and_empty_nights_are_alike():
    tracks = walkers.walker(24 * 80)[0]
    table = tracks.to_dataframe().drop(columns="state", errors="ignore")
    is_day = table["time"] % 24 < 13
    empty = table.copy()
    empty.loc[~is_day, ["step", "turn", "cover"]] = np.nan
    for term in (jb.Intercept(), jb.Linear("cover")):
        model = jb.Model(term, states=2, emissions=WALKING)
        one, other = (jb.fit(model, jb.Tracks.from_dataframe(t)) for t in (table[is_day], empty))
        assert one.converged and other.converged
        assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-3)


def test_a_step_over_another_time_is_left_out_with_a_warning():
    time = np.array([0, 10, 20, 20.4, 30, 41, 60, 70, 3000, 3010.0])
    with pytest.warns(jb.JaxbehavWarning, match="no step.*nothing is interpolated"):
        table = jb.steps(jb.Tracks.from_arrays(time, x=time, y=0 * time)).to_dataframe()
    np.testing.assert_allclose(
        table["step"], [10, 10, 10, np.nan, 11, np.nan, 10, np.nan, 10, np.nan]
    )
    np.testing.assert_allclose(table["turn"][:5], [np.nan, 0, 0, np.nan, 0])
    assert table["turn"][5:].isna().all()


def filmed(fps):
    """One path of ten minutes, with rates of 0.2 a second, and jitter of its own in each frame."""
    random, rows = np.random.default_rng(0), 120_000
    state = walkers.two_states(random, np.full((2, rows), np.log(0.2 / 200)))
    path = np.cumsum(state * 0.05 * np.exp(1j * np.cumsum(random.normal(0, 0.06, rows))))
    path += random.normal(0, 0.1, (rows, 2)) @ [1, 1j]
    every = 200 // fps
    return jb.Tracks.from_arrays(
        np.arange(rows)[::every] / 200, x=path.real[::every], y=path.imag[::every]
    )


@pytest.mark.long
def test_the_frame_rate_does_not_change_the_rates_and_dependence_is_reported():
    slow, fast = (jb.fit(TWO, jb.steps(filmed(fps), 0.2)).rates() for fps in (25, 200))
    np.testing.assert_allclose(slow["rate"], fast["rate"], rtol=0.01)
    assert ((fast["lower"] < 0.2) & (fast["upper"] > 0.2)).all()
    v, _ = noisy()
    assert not jb.check(jb.fit(normal(2), measured(v)), measured(v)).notes
    smooth = measured(v + 3 * np.sin(np.arange(1000) / 40))
    result = jb.check(jb.fit(normal(2), smooth), smooth)
    assert says(result, "Dependence is left") and result.p_value < 0.001


def test_flipped_labels_give_back_the_true_rates():
    random = np.random.default_rng(0)
    state = walkers.two_states(random, np.log([[0.02], [0.05]]) + np.zeros(10_000))
    tracks = jb.Tracks.from_arrays(np.arange(10_000.0), state ^ (random.random(10_000) < 0.02))
    naive = jb.fit(jb.Model(jb.Intercept()), tracks)
    assert says(naive, "Categorical") and (naive.rates()["lower"] > [0.02, 0.05]).all()
    fit = jb.fit(jb.Model(jb.Intercept(), emissions={"state": Categorical()}), tracks)
    assert ((fit.rates()["lower"] < [0.02, 0.05]) & (fit.rates()["upper"] > [0.02, 0.05])).all()
    assert (jb.decode(fit, tracks).recordings[0].state[:, 0] == state).mean() > 0.99


MISTAKES = {
    "how many states": lambda t: jb.fit(jb.Model(jb.Intercept(), emissions=WALKING), t),
    "jb.steps": lambda t: jb.fit(TWO, measured(np.zeros(9))),
    "Gamma does not allow": lambda t: jb.fit(TWO, t.assign(step=lambda rows: -rows.step)),
    "takes radians": lambda t: jb.fit(TWO, t.assign(turn=lambda rows: 57 * rows.turn)),
    "has no value": lambda t: jb.decode(TWO, t),
    "label that the model lacks": lambda t: jb.fit(
        normal(["a", "b"]), measured(np.zeros(2)).label(["a", "c"])
    ),
    "must be a term or one number": lambda t: Gamma(mean=[1, 2]),
    "sum to 1": lambda t: jb.Model(jb.Intercept(), states=2, emissions=WALKING, initial={1: 0.5}),
    "0 in every row": lambda t: jb.fit(TWO, t.assign(step=np.zeros(50))),
    "holds text, such as 'NA'": lambda t: jb.fit(TWO, t.assign(step=["1.5"] * 49 + ["NA"])),
    "cannot read 'step'": lambda t: jb.fit(
        jb.Model(jb.Intercept(), states=2, emissions={"step": Gamma(jb.Linear("step"))}), t
    ),
    "cannot read memory": lambda t: jb.fit(
        jb.Model(jb.Linear(jb.covariates.memory("1", 3)), states=2, emissions=WALKING), t
    ),
    "same variables": lambda t: jb.compare({"a": TWO, "b": normal(2)}, t, key=0),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_explained(words):
    with pytest.raises(jb.InputError, match=words):
        MISTAKES[words](walkers.walker(50)[0])


def test_a_few_labels_in_a_long_track_name_the_states():
    v, state = noisy(100_000)
    labels = np.full(len(v), None)
    labels[50_000:50_100] = np.array(["b", "a"], object)[state[50_000:50_100]]
    fit = jb.fit(normal(["a", "b"]), measured(v).label(labels))
    np.testing.assert_allclose(estimates(fit, "v.mean"), [4, 0], atol=0.03)


@pytest.mark.long
def test_states_that_do_not_last_get_no_precise_rates():
    v = np.random.default_rng(0).normal(np.arange(1000) % 2 * 4.0, 1)
    fit = jb.fit(normal(2), measured(v))
    assert (fit.rates()["upper"] > 100 * fit.rates()["lower"]).all()
    assert says(fit, "too fast") or says(fit, "seldom last")


def test_an_animal_without_measurements_gets_no_state_and_adds_no_switches():
    v, _ = noisy()
    both = measured(np.column_stack([v, np.nan * v]))
    fit, alone = jb.fit(normal(2), both), jb.fit(normal(2), measured(v))
    assert says(fit, "1 animal(s) have no value of 'v'")
    pd.testing.assert_frame_equal(fit.counts(), alone.counts())
    with pytest.warns(jb.JaxbehavWarning, match="get no state: '1'"):
        assert set(jb.decode(fit, both).bouts()["animal"]) == {"0"}


def test_decoded_tracks_and_other_lengths_are_not_taken_in_silence():
    tracks = walkers.walker(1000)[0].replace(length_unit="m")
    fit = jb.fit(TWO, tracks)
    assert says(jb.fit(TWO, jb.decode(fit, tracks)), "too sure") and not says(fit, "too sure")
    with pytest.raises(jb.InputError, match="lengths in 'm', but these tracks have 'km'"):
        jb.decode(fit, tracks.replace(length_unit="km"))


def test_an_aic_of_fewer_measurements_warns():
    v, _ = noisy()
    z = np.where(np.arange(1000) % 3, np.random.default_rng(1).normal(size=1000), np.nan)
    model = jb.Model(jb.Intercept(), states=2, emissions={"v": Normal(jb.Linear("z"))})
    fit = jb.fit(model, measured(v).assign(z=z))
    with pytest.warns(jb.JaxbehavWarning, match="AIC leaves out the 33%"):
        assert np.isfinite(fit.aic)


def test_states_are_ordered_by_steps_and_not_by_turns_and_a_still_one_comes_first():
    tracks, state = walkers.walker(1000)
    model = jb.Model(jb.Intercept(), states=2, emissions={"turn": VonMises(), "step": Gamma()})
    fit = jb.fit(model, tracks)
    assert says(fit, "rising order of 'step'") and np.diff(estimates(fit, "step.mean")) > 1
    tracks = tracks.assign(step=lambda rows: rows.step * state)
    np.testing.assert_allclose(estimates(jb.fit(TWO, tracks), "step.zero"), [1, 0], atol=0.03)
    fit = jb.fit(TWO, tracks.label(state + 1))
    assert says(fit, "In state '1', 'step' is always 0")
    np.testing.assert_allclose(estimates(fit, "step.mean"), [np.nan, 2], rtol=0.15)


def patients(means):
    """100 short tracks at uneven times, through a chain of three states."""
    random = np.random.default_rng(0)
    time, ends = np.cumsum(random.gamma(3, 0.25, (100, 9)), axis=1), random.exponential(3, (100, 2))
    state = (time[..., None] > time[:, :1, None] + ends.cumsum(axis=1)[:, None]).sum(axis=2)
    columns = {"recording": np.repeat(np.arange(100), 9), "time": time.ravel()}
    return pd.DataFrame(columns | {"v": random.normal(np.array(means)[state.ravel()])}), state


@pytest.mark.parametrize("means", [(6, 3, 0), (3, 6, 0)])
def test_a_chain_is_found_whatever_the_order_of_its_means(means):
    model = jb.Model(jb.Intercept(), transitions=[(1, 2), (2, 3)], emissions={"v": Normal()})
    fit = jb.fit(model, jb.Tracks.from_dataframe(patients(means)[0]))
    table = fit.parameters().query("name == 'v.mean'")
    assert (np.abs(table["estimate"] - list(means)) < 4 * table["std_error"]).all()


def test_states_that_the_model_tells_apart_are_not_named_after_labels():
    table, state = patients((6, 3, 0))
    tracks = jb.Tracks.from_dataframe(table.assign(state=np.where(state.ravel() < 2, "on", "off")))
    on, off, chain = Categorical({"on": 1}), Categorical({"off": 1}), [(1, 2), (2, 3)]
    emissions = {"v": Normal(0, 1), "state": {1: on, 2: on, 3: off}}
    model = jb.Model(jb.Intercept(), transitions=chain, emissions=emissions)
    decoded = jb.decode(model, tracks).to_dataframe()
    assert (decoded["state"] == "3").sum() == (state == 2).sum()
    with pytest.raises(jb.InputError, match="label that the model lacks"):
        jb.fit(jb.Model(jb.Intercept(), transitions=chain, emissions={"v": Normal()}), tracks)


def test_a_covariate_that_is_often_missing_does_not_swell_a_rare_state():
    random, rows = np.random.default_rng(0), 20_000
    state = walkers.two_states(random, np.log([[0.2], [0.03]]) + np.zeros(rows))
    z = np.where(random.random(rows) < 0.2, np.nan, random.normal(size=rows))
    tracks = jb.Tracks.from_arrays(np.arange(rows) * 1.0, z=z, **walkers.measured(random, state))
    fit = jb.fit(jb.Model(jb.Linear("z"), states=2, emissions=WALKING), tracks)
    table = pd.concat([fit.coefficients(), fit.parameters().query("name == 'step.mean'")])
    truth = [np.log(0.2), 0, np.log(0.03), 0, 0.4, 2]
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all()
    assert jb.log_likelihood(fit.model, tracks) == pytest.approx(fit.log_likelihood, abs=1e-6)
