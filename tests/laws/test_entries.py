"""What an animal draws on entering a state, as a regression."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from builders import Dash

import jaxbehav as jb
from jaxbehav._analysis.swimmers import brief_bursts, note_on_rest
from jaxbehav._model.term import evolve
from jaxbehav.distributions import Gamma, LogNormal, Normal


def kicks(slope, seed=0, unit=1.0, rows=6000):
    """Camera frames. A kick's size follows x in the row before it, and its turn does not."""
    random = np.random.default_rng(seed)
    x, state = random.normal(size=rows), np.cumsum(random.random(rows) < 0.3) % 2
    size = unit * random.gamma(4, np.exp(slope * np.roll(x, 1)) / 4)
    turn = unit * (1 + random.normal(size=rows))
    entries = np.flatnonzero(np.diff(state) == 1) + 1
    labels = np.array(["glide", "kick"])[state]
    tracks = jb.Tracks.from_arrays(np.arange(rows) / 100, labels, x=x, size=size, turn=turn)
    return tracks, x[entries - 1], size[entries], turn[entries]


def kicking(**draws):
    rates = dict.fromkeys([("glide", "kick"), ("kick", "glide")], jb.Intercept())
    return jb.Model(rates, on_entry={"kick": draws})


pytestmark = pytest.mark.filterwarnings("ignore:The frames are coarse")


@pytest.mark.parametrize("unit", [1.0, 5000.0])
def test_seen_draws_give_the_regression_of_statsmodels(unit):
    tracks, x, size, turn = kicks(0.4, unit=unit)
    fit = jb.fit(kicking(turn=Normal(mean=jb.Linear("x")), size=LogNormal(jb.Linear("x"))), tracks)
    table = fit.parameters().set_index("name")
    for name, values in (("turn", turn), ("size", np.log(size))):
        other, first = sm.OLS(values, sm.add_constant(x)).fit(), table.filter(like=name, axis=0)
        np.testing.assert_allclose(first.estimate[:2], other.params, atol=0.01 * other.bse[0])
        np.testing.assert_allclose(first.std_error[:2], other.bse, rtol=0.01)
        assert first.estimate.iloc[2] == pytest.approx(other.resid.std(), rel=1e-3)
    terms = fit.entry_terms().query("term == 'x'").set_index("name")["p_value"]
    assert terms.iloc[0] < 1e-10 and terms["turn.mean"] > 0.01


@pytest.mark.parametrize("clocks", [0, 1])
def test_with_exact_times_a_draw_is_still_the_first_row_of_its_bout(clocks):
    tracks, x, _, turn = kicks(0.4)
    tracks = tracks.replace(exact_times=True)
    glides = tracks.bouts().query("state == 'glide'").duration.to_numpy()[: len(x)]
    term = jb.Linear("x") + jb.Linear("dwell") if clocks else jb.Linear("x")
    other = sm.OLS(turn, sm.add_constant(np.c_[x, glides][:, : 1 + clocks])).fit()
    fit = jb.fit(kicking(turn=Normal(mean=term)), tracks, penalty=None, likelihood="frames")
    table = fit.parameters()
    np.testing.assert_allclose(table.estimate, [*other.params, other.resid.std()], atol=1e-3)


def test_a_draw_can_follow_the_value_that_it_replaces():
    true = kicking(x=Normal(mean=jb.Linear("x", coef=-0.5), sd=1.0))
    tracks = jb.simulate(true, {"state": "glide", "x": 0}, duration=2000, dt=1, key=0)
    table = jb.fit(true, tracks).parameters().set_index("name")
    assert abs(table.estimate["x.mean.x"] + 0.5) < 3.5 * table.std_error["x.mean.x"] < 0.15


def test_entries_are_tabulated_plotted_saved_and_simulated(tmp_path):
    fit = jb.fit(kicking(turn=Normal(mean=jb.Spline("x"))), kicks(0.4)[0])
    jb.save(tmp_path / "fit.jaxbehav", fit)
    saved, at = jb.load(tmp_path / "fit.jaxbehav"), {"x": [-1.0, 1.0]}
    table = saved.entries(at)
    assert table.equals(fit.entries(at)) and set(table["name"]) == {"turn.mean", "turn.sd"}
    assert (abs(table.estimate - 1) < 2 * (table.upper - table.estimate)).all()
    figure = jb.plot.entries(saved)
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in figure.axes] == [("x", "turn.mean")]
    plt.close(figure)
    start = {"state": "glide", "x": 0.0, "turn": 0}
    made = jb.simulate(saved.model, start, duration=1, dt=1, runs=2000, key=0, exact_times=False)
    turns = np.array([recording.variables["turn"][-1] for recording in made.recordings])
    mean, sd = saved.entries({"x": 0}).estimate
    assert abs(turns.mean() - mean) < 4 * sd / 2000**0.5
    assert turns.std() == pytest.approx(sd, rel=4 / 4000**0.5)


@pytest.mark.parametrize("slope", [0.0, 0.4])
def test_compare_scores_the_draws(slope):
    models = {"plain": kicking(size=Gamma()), "x": kicking(size=Gamma(mean=jb.Linear("x")))}
    comparison = jb.compare(models, kicks(slope)[0], segment=2, splits=10, key=0).differences(
        "plain"
    )
    assert (comparison.loc["x", "lower"] > 0) == bool(slope)


def test_draws_that_cannot_be_fitted_are_told():
    tracks = kicks(0.0, rows=500)[0]
    with pytest.raises(jb.InputError, match="Gamma, which cannot give the -"):
        jb.fit(kicking(turn=Gamma()), tracks)
    with pytest.warns(jb.JaxbehavWarning, match="on_entry was not fitted for 'thrust'"):
        jb.fit(kicking(thrust=Gamma()), tracks)
    with pytest.raises(jb.InputError, match="same variables"):
        jb.compare({"a": kicking(turn=Normal()), "b": kicking(size=Gamma())}, tracks, key=0)


def dashing(law, rate=None):
    rates = dict.fromkeys([("rest", "dash"), ("dash", "rest")], jb.Intercept(rate or 0.0))
    return jb.Model(rates, motion={"dash": Dash()}, on_entry={"dash": {"pace": law}})


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
@pytest.mark.long
def test_hidden_draws_are_seen_through_the_motion():
    """Each dash tends back to zero, and takes no notice of the time."""
    true = dashing(Normal(jb.Intercept(0.3) + jb.Linear("x", coef=-0.5), 1.0))
    start = {"state": "rest", "x": [0.0, 1.0]}
    made = jb.simulate(true, start, duration=1000, dt=0.1, key=0, exact_times=False)
    seen = jb.Noise(tracking={"x": 0.02}).added_to(made, key=0).recordings[0]
    tracks = jb.Tracks.from_arrays(seen.time, x=seen.variables["x"])
    model = dashing(Normal(mean=jb.Linear("x") + jb.Linear("time")))
    fit = jb.fit(model, tracks, likelihood="motion")
    table = fit.parameters().set_index("name")
    truth = {"pace.mean.intercept": 0.3, "pace.mean.x": -0.5, "pace.mean.time": 0, "pace.sd": 1}
    for name, value in truth.items():
        assert abs(table.estimate[name] - value) < 3.5 * table.std_error[name]
    # Nearly all of a draw shows in the next frames, so the error is about that of 1,000 seen ones.
    least = 1 / (seen.variables["x"].std() * 1000**0.5)
    assert 0.8 * least < table.std_error["pace.mean.x"] < 1.6 * least


@pytest.mark.parametrize(("frames", "unclear"), [(1, {"left", "right"}), (3, set())])
def test_the_report_claims_nothing_of_what_ends_a_burst_of_under_two_frames(frames, unclear):
    labels = np.tile(["passive"] * 9 + ["left"] * frames + ["passive"] * 9 + ["right"] * 5, 30)
    tracks = jb.Tracks.from_arrays(np.arange(len(labels)) / 25, labels)
    with pytest.warns(jb.JaxbehavWarning):
        fit = jb.fit(jb.Model(jb.Intercept()), tracks, likelihood="frames")
    brief, notes = brief_bursts(dataclasses.replace(fit, model=evolve(fit.model, _interval=0.04)))
    assert set(brief) == unclear and len(notes) == bool(unclear)


@pytest.mark.parametrize(("resting", "notes"), [(0.05, 0), (0.3, 1)])
def test_the_report_warns_that_the_side_is_unseen_at_rest(resting, notes):
    time = np.arange(1000) / 25
    tracks = jb.Tracks.from_arrays(time, speed=np.where(time < 40 * resting, 0.1, 5.0))
    swimmer = jb.Model(jb.Intercept(), noise=jb.Noise(tracking={"x": 0.02, "y": 0.02}))
    assert len(note_on_rest(tracks, evolve(swimmer, _interval=0.04))) == notes
