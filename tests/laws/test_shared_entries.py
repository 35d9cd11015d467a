"""A state that draws as another does, or as its mirror image."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from builders import Dash

import jaxbehav as jb
from jaxbehav.distributions import Gamma, Normal

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
PAIRS = [("rest", "up"), ("rest", "down"), ("up", "rest"), ("down", "rest")]


def mirrored(law, mirror, **options):
    on_entry = {"up": {"pace": law}, "down": jb.Shared("up", mirror=mirror)}
    return jb.Model(jb.Intercept(0.0), transitions=PAIRS, on_entry=on_entry, **options)


def labelled(rows=4000):
    """Also the rows before the entries, their paces, and their sides."""
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, rows))
    bout = np.cumsum(random.random(rows) < 0.3)
    side = bout % 2 * random.choice([-1, 1], rows)[bout]
    pace = side * (1 + 0.5 * side * np.roll(x, 1) + 0.2 * np.roll(y, 1) + random.normal(size=rows))
    labels = np.array(["rest", "up", "down"])[side]
    tracks = jb.Tracks.from_arrays(np.arange(rows) / 100, labels, x=x, y=y, pace=pace)
    first = np.flatnonzero(np.diff(bout % 2) == 1) + 1
    return tracks, x[first - 1], y[first - 1], pace[first], side[first]


def test_seen_draws_of_both_states_give_one_regression(tmp_path):
    tracks, x, y, pace, side = labelled()
    fit = jb.fit(mirrored(Normal(jb.Linear("x") + jb.Linear("y")), ["pace", "x"]), tracks)
    other = sm.OLS(side * pace, sm.add_constant(np.c_[side * x, y])).fit()
    jb.save(tmp_path / "fit.jaxbehav", fit)
    saved = jb.load(tmp_path / "fit.jaxbehav")
    table = saved.parameters()
    assert set(table["state"]) == {"up"} and saved.model.on_entry["down"].mirror == ("pace", "x")
    np.testing.assert_allclose(table.estimate[:3], other.params, atol=0.01 * other.bse[0])
    np.testing.assert_allclose(table.std_error[:3], other.bse, rtol=0.01)
    plt.close(jb.plot.entries(saved))


def test_compare_scores_the_shared_draws_and_refuses_unlike_mirrors():
    tracks, sloped = labelled()[0], Normal(jb.Linear("x"))
    models = {"blind": mirrored(sloped, "pace"), "mirrored": mirrored(sloped, ["pace", "x"])}
    comparison = jb.compare(models, tracks, segment=2, splits=10, key=0).differences("blind")
    assert comparison.loc["mirrored", "lower"] > 0
    with pytest.raises(jb.InputError, match="in different ways"):
        jb.compare(models | {"plain": mirrored(sloped, "x")}, tracks, key=0)


def test_a_mirrored_state_is_simulated_with_its_signs_changed():
    model = mirrored(Gamma(jb.Linear("x", coef=1.0), 0.5), ["pace", "x"])
    start = {"state": "down", "x": 1.0, "pace": 0}
    made = jb.simulate(
        model, start, duration=8, dt=8, runs=500, key=0, exact_times=False
    ).to_dataframe()
    for state, mean in (("up", np.e), ("down", -1 / np.e)):
        paces = made.query(f"time == 8 and state == {state!r} and pace != 0")["pace"]
        assert abs(paces.mean() - mean) < 4 * 0.5 / len(paces) ** 0.5


@pytest.mark.parametrize(
    ("shared", "problem"),
    [
        (jb.Shared("rest"), "no state with distributions"),
        (jb.Shared(("rest", "up")), "no state with distributions"),
        (jb.Shared("up", mirror="paec"), "pace"),
    ],
)
def test_sharing_what_is_not_there_is_refused(shared, problem):
    with pytest.raises(jb.InputError, match=problem):
        jb.Model(
            jb.Intercept(), transitions=PAIRS, on_entry={"up": {"pace": Normal()}, "down": shared}
        )


@pytest.mark.long
def test_hidden_draws_of_both_states_give_one_regression():
    """A dash away from zero is slower than one towards it."""
    options = dict(mirror=["pace", "x"], motion=dict.fromkeys(["up", "down"], Dash()))
    true = mirrored(Normal(jb.Intercept(2.0) + jb.Linear("x", coef=-0.2), 0.4), **options)
    start = {"state": "rest", "x": [0.0, 1.0]}
    made = jb.simulate(true, start, duration=400, dt=0.1, key=0, exact_times=False)
    seen = jb.Noise(tracking={"x": 0.02}).added_to(made, key=0).recordings[0]
    tracks = jb.Tracks.from_arrays(seen.time, x=seen.variables["x"])
    model = mirrored(Normal(jb.Intercept(1.0) + jb.Linear("x")), **options)
    table = jb.fit(model, tracks, likelihood="motion").parameters().set_index("name")
    for name, value in {"pace.mean.intercept": 2, "pace.mean.x": -0.2, "pace.sd": 0.4}.items():
        assert abs(table.estimate[name] - value) < 3.5 * table.std_error[name]
    # The dashes of one side alone would give an error of over 1.4 times this.
    least = 0.4 / (seen.variables["x"].std() * (len(made.events()) / 2) ** 0.5)
    assert 0.8 * least < table.std_error["pace.mean.x"] < 1.4 * least
