"""Fits and comparisons with hidden states, under the default settings."""

import numpy as np
import pandas as pd
import pytest
import scipy
from statsmodels.tools.numdiff import approx_hess

import jaxbehav as jb
from jaxbehav.distributions import Gamma, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")


def path(random, leaving):
    """Two states, from each row's chances of leaving the first and the second."""
    state = np.zeros(len(leaving), int)
    for row, draw in enumerate(random.random(len(leaving) - 1)):
        state[row + 1] = state[row] ^ (draw < leaving[row, state[row]])
    return state


def normals(term=None, states=2):
    even = {str(number + 1): 1 / states for number in range(states)}
    return jb.Model(term or jb.Intercept(), states=states, emissions={"y": Normal()}, initial=even)


def forward_loss(logs, counts, activity):
    """By the forward algorithm, if the first state has no count and no activity."""
    leave, back, mean = np.exp(logs)
    chances = scipy.linalg.expm(np.array([[-leave, leave], [back, -back]]))
    fits = np.c_[(counts == 0) & np.isnan(activity), scipy.stats.poisson.pmf(counts, mean)]
    belief, total = np.array([0.5, 0.5]), 0.0
    for row in fits:
        total += np.log(belief @ row)
        belief = (belief * row / (belief @ row)) @ chances
    return -total


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_variable_that_one_state_never_has_narrows_no_interval(seed):
    random = np.random.default_rng(seed)
    state = path(random, np.tile([0.12, 0.07], (400, 1)))
    counts = np.maximum(random.poisson(7.0 * state), state)
    activity = np.where(state, random.gamma(4, 0.2, 400), np.nan)
    emissions = {"counts": Poisson(), "activity": Gamma()}
    model = jb.Model(jb.Intercept(), states=2, emissions=emissions, initial={"1": 0.5, "2": 0.5})
    fit = jb.fit(model, jb.Tracks.from_arrays(range(400), counts=counts, activity=activity))
    best = scipy.optimize.minimize(forward_loss, [-2, -2, 2], (counts, activity)).x
    errors = np.sqrt(
        np.linalg.inv(approx_hess(best, forward_loss, args=(counts, activity))).diagonal()
    )
    expected = np.exp(best[:2, None] + errors[:2, None] * [0, -1.96, 1.96])
    np.testing.assert_allclose(fit.rates()[["rate", "lower", "upper"]], expected, rtol=2e-3)
    first = fit.parameters().query("state == '1'").set_index("name")
    assert first.estimate[["activity.mean", "activity.sd"]].isna().all()
    assert first.upper["counts.mean"] == pytest.approx(3.689 / (state == 0).sum(), rel=0.02)


def test_a_mean_from_a_single_value_has_no_interval():
    state = path(random := np.random.default_rng(0), np.tile([0.12, 0.07], (400, 1)))
    activity = np.where(state, random.gamma(4, 0.2, 400), np.nan)
    activity[np.flatnonzero(state == 0)[5]] = 0.6
    tracks = jb.Tracks.from_arrays(range(400), y=random.normal(9.0 * state), activity=activity)
    model = jb.Model(jb.Intercept(), states=2, emissions={"y": Normal(), "activity": Gamma()})
    first = jb.fit(model, tracks).parameters().query("state == '1'").set_index("name")
    assert np.isnan(first.upper["activity.mean"]) and np.isfinite(first.upper["y.mean"])


def test_a_covariate_is_not_held_through_a_gap():
    """A logger takes four fixes in the light or the dark, and then sleeps through the other."""
    random, time = np.random.default_rng(0), np.arange(24_000)
    light = 1.0 * ((time + 20) // 60 % 2 == 0)
    rates = np.c_[0.05 * np.exp(1.5 * light), np.full(len(time), 0.1)]
    total = rates.sum(axis=1, keepdims=True)
    state = path(random, rates / total * -np.expm1(-total))
    table = pd.DataFrame({"time": time, "light": light, "y": random.normal(4.0 * state), "sex": 1})
    tracks = jb.Tracks.from_dataframe(table[(time + 24) % 60 < 4])
    fit = jb.fit(normals(jb.Linear("light")), tracks)
    effects = fit.coefficients().iloc[[1, 3]]
    assert (np.abs(effects.estimate - [1.5, 0.0]) < 3 * effects.std_error).all()
    assert any("in gaps across which" in note for note in fit.notes)
    assert jb.log_likelihood(fit.model, tracks) == pytest.approx(fit.log_likelihood)
    assert not any("Dropped" in note for note in jb.fit(normals(jb.Linear("sex")), tracks).notes)


def test_the_default_segment_holds_many_fixes_in_any_unit_of_time():
    random = np.random.default_rng(0)
    x = np.sin(np.arange(1200) / 4)
    y = random.normal(2.0 * path(random, np.c_[0.1 * np.exp(1.5 * x), np.full(1200, 0.2)]))

    def gain(hour, **options):
        tracks = jb.Tracks.from_arrays(hour * np.arange(1200), x=x, y=y)
        found = jb.compare({"x": normals(jb.Linear("x"))}, tracks, splits=4, key=0, **options)
        return found.table.bits_per_event.item()

    assert gain(3600.0) == pytest.approx(gain(1.0, segment=20), rel=1e-2)


@pytest.mark.parametrize("states", [2, pytest.param(4, marks=pytest.mark.long)])
def test_a_split_scores_as_a_fit_that_never_saw_its_test_rows(states):
    random, time = np.random.default_rng(0), np.arange(400)
    y = random.normal(2.5 * (np.cumsum(random.random(400) < 0.1) % 2))
    model = normals(states=states)

    def only(rows):
        return jb.Tracks.from_arrays(time, y=np.where(rows, y, np.nan))

    found = jb.compare({"model": model}, only(True), segment=100, splits=4, key=0)._test[0]
    apart = [
        jb.log_likelihood(jb.fit(model, only(time // 100 != n)).model, only(time // 100 == n))
        for n in range(4)
    ]
    assert np.abs(np.subtract.outer(found, apart)).min(axis=1).max() < 0.1


@pytest.mark.long
def test_a_split_may_hold_out_the_only_step_of_zero():
    random = np.random.default_rng(0)
    step = random.gamma(3, 1 + 4 * (np.cumsum(random.random(400) < 0.1) % 2))
    step[50] = 0
    model = jb.Model(jb.Intercept(), states=4, emissions={"step": jb.distributions.Gamma()})
    tracks = jb.Tracks.from_arrays(np.arange(400), step=step)
    assert np.isfinite(
        jb.compare({"model": model}, tracks, segment=100, splits=4, key=0)._test
    ).all()
