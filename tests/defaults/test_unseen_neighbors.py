"""A neighbour that is there but unseen is missing, and not zero."""

import numpy as np
import pytest

import jaxbehav as jb
from jaxbehav.covariates import nearest, neighbor_distance, neighbors_in_state
from jaxbehav.distributions import Normal

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
STATES, DT = np.array(["rest", "walk"], dtype=object), 0.1


def wandering(random, rows, animals, side, step):
    """Random walks that are reflected into a square, as axes × rows × animals."""
    free = random.uniform(0, side, (2, 1, animals))
    free = free + random.normal(0, step, (2, rows, animals)).cumsum(axis=1)
    return np.abs((free + side) % (2 * side) - side)


def distances(x, y):
    apart = np.hypot(x[:, :, None] - x[:, None], y[:, :, None] - y[:, None])
    return np.where(np.eye(x.shape[1], dtype=bool), np.inf, apart)


def switching(random, shape, starting):
    """Walks start at the rate `starting(row, states)`, and stop at 0.5."""
    state = np.zeros(shape, int)
    for row in range(shape[0] - 1):
        rate = np.where(state[row], 0.5, starting(row, state[row]))
        state[row + 1] = state[row] ^ (random.random(shape[1]) < rate * DT)
    return state


def losses(random, shape, share, length):
    return np.repeat(random.random((shape[0] // length, shape[1])) < share, length, axis=0)


def tracks_of(state, x, y, lost, **options):
    x, y = np.where(lost, np.nan, [x, y])
    return jb.Tracks.from_arrays(np.arange(len(x)) * DT, STATES[state], x=x, y=y, **options)


def assert_slope(term, tracks, truth):
    fit = jb.fit(jb.Model({("rest", "walk"): term, ("walk", "rest"): jb.Intercept()}), tracks)
    row = fit.coefficients().query("term != 'intercept'").iloc[0]
    assert abs(row.estimate - truth) < 3 * row.std_error < abs(truth) / 2
    return fit


@pytest.fixture(scope="module")
def pair():
    random, shape = np.random.default_rng(0), (60_000, 2)
    x, y = wandering(random, *shape, side=2, step=0.05) + np.array([[[0, 2.5]], [[0, 0]]])
    apart = distances(x, y).min(axis=2)
    state = switching(random, shape, lambda row, _: 0.01 * 4 ** apart[row] / 2)
    return state, x, y, losses(random, shape, 0.2, 50) & [False, True]


@pytest.mark.parametrize("form", ["empty rows", "no rows", "to the end", "mean", "exact times"])
def test_a_lost_partner_is_not_at_distance_zero(pair, form):
    state, x, y, lost = pair
    if form == "to the end":
        lost = (np.arange(len(x)) >= 0.8 * len(x))[:, None] & [False, True]
    tracks = tracks_of(state, x, y, lost, exact_times=form == "exact times")
    if form in ("no rows", "to the end"):
        rows = tracks.to_dataframe()
        rows["state"] = rows.state.where(rows.x.notna())
        tracks = jb.Tracks.from_dataframe(rows.dropna() if form == "no rows" else rows)
    mean = jb.Covariate("mean", lambda me: me.mean_others(neighbor_distance()))
    fit = assert_slope(
        jb.Linear(mean if form == "mean" else neighbor_distance()), tracks, np.log(4)
    )
    assert "with a neighbour unseen" in fit.notes[0]


def test_a_neighbour_whose_state_is_unknown_is_not_counted_as_resting():
    random, shape = np.random.default_rng(1), (30_000, 3)
    state = switching(random, shape, lambda _, now: 0.1 * 3.0 ** now.sum())
    labels = np.where(losses(random, shape, 0.3, 50), None, STATES[state])
    tracks = jb.Tracks.from_arrays(np.arange(len(state)) * DT, labels)
    fit = assert_slope(jb.Linear(neighbors_in_state("walk")), tracks, np.log(3))
    alone = fit.coefficients().query("source == 'rest' and term == 'intercept'").iloc[0]
    assert abs(alone.estimate - np.log(0.1)) < 3 * alone.std_error


@pytest.mark.parametrize("kind", ["cutoff", "nearest", "sum", "count"])
def test_a_group_of_fifty_keeps_its_data_though_someone_is_always_unseen(kind):
    random, shape = np.random.default_rng(2), (2000, 50)
    x, y = wandering(random, *shape, side=10, step=0.05)
    apart = distances(x, y)
    covariate, slope, value = {
        "cutoff": (neighbor_distance(cutoff=1), 0.4, np.where(apart < 1, apart, 0).sum(axis=2)),
        "nearest": (nearest(neighbor_distance()), -1.0, apart.min(axis=2) - 0.7),
        "sum": (neighbor_distance(), 0.01, np.nan_to_num(apart, posinf=0).sum(axis=2) - 260),
        "count": (neighbors_in_state("walk"), -0.1, None),
    }[kind]
    state = switching(
        random,
        shape,
        lambda row, now: 0.3 * np.exp(slope * (now.sum() - 18 if value is None else value[row])),
    )
    lost = losses(random, shape, 0.02, 5)
    lost[50:1000, 0] = lost[1000:, 1] = True
    rows = tracks_of(state, x, y, lost).to_dataframe()
    tracks = jb.Tracks.from_dataframe(rows.assign(state=rows.state.where(rows.x.notna())))
    fit = assert_slope(jb.Linear(covariate), tracks, slope)
    assert fit._dropped["with a neighbour unseen"] < 0.15
    assert any("the seen stood for them" in note for note in fit.notes)


def three_in_a_row(x):
    """The first rests throughout, at 0. Nothing else adds to the log-likelihood."""
    x = np.column_stack([np.zeros(len(x)), x])
    return jb.Tracks.from_arrays(range(len(x)), [["rest", "walk", "walk"]] * len(x), x=x)


def expected_switches(covariate, tracks):
    model = jb.Model({("rest", "walk"): jb.Linear(covariate, coef=1.0)})
    return -jb.log_likelihood(model, tracks)


def test_one_that_cannot_have_come_near_costs_nothing():
    far = three_in_a_row([[1, 50], [1, 51], [1, np.nan], [1, 52], [1, 52]])
    near = three_in_a_row([[1, 4], [1, 1.5], [1, np.nan], [1, 4], [1, 4]])
    for covariate in (neighbor_distance(cutoff=1.2), nearest(neighbor_distance())):
        assert expected_switches(covariate, far) == pytest.approx(4 * np.e)
        assert expected_switches(covariate, near) == pytest.approx(3 * np.e)


def test_tracks_that_come_and_go_are_absent_and_add_nothing():
    tracks = three_in_a_row([[1, np.nan], [1, np.nan], [np.nan] * 2, [np.nan, 2], [np.nan, 2]])
    rows = tracks.to_dataframe()
    rows["state"] = rows.state.where(rows.x.notna())
    for table in (rows, rows.dropna()):
        found = expected_switches(neighbor_distance(), jb.Tracks.from_dataframe(table))
        assert found == pytest.approx(2 * np.e + 1 + np.e**2)


def test_hidden_states_and_predictions_know_of_a_lost_partner(pair):
    state, x, y, lost = (own[:1000] for own in pair)
    speed = state + np.random.default_rng(3).normal(0, 0.5, state.shape)
    tracks = tracks_of(state, x, y, lost, speed=speed)
    rates = jb.fit(jb.Model(jb.Linear(neighbor_distance())), tracks).predict(tracks)
    assert (rates.query("animal == '0'").rate.isna().to_numpy() == lost[:, 1]).all()

    def score(covariate):
        term = jb.Intercept(-4.0) + jb.Linear(covariate, coef=1.0)
        model = jb.Model(
            {("rest", "walk"): term, ("walk", "rest"): jb.Intercept(-1.0)},
            emissions={"speed": {"rest": Normal(0.0, 0.5), "walk": Normal(1.0, 0.5)}},
        )
        return jb.log_likelihood(model, tracks)

    assert score(neighbor_distance()) == pytest.approx(score(nearest(neighbor_distance())))
