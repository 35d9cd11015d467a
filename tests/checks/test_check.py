import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

import jaxbehav as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
CONSTANT = jb.Model(jb.Intercept())
LOG_DWELL = jb.Covariate("log dwell", lambda me: jnp.log(me.dwell))


def bouts(lengths, name="0"):
    """Exact times, with a row at each switch and nowhere else."""
    state = np.resize(["a", "b"], len(lengths) + 1)
    time = np.r_[0, np.cumsum(lengths)]
    return jb.Tracks.from_arrays(time, state, exact_times=True, recording=name)


def frames(chance, seed, **variables):
    """An animal that switches in each frame with this chance."""
    flips = np.random.default_rng(seed).random(np.shape(chance)) < chance
    state = np.array(["a", "b"])[(np.cumsum(flips, axis=0) - flips) % 2]
    return jb.Tracks.from_arrays(np.arange(len(state)) / 10, state, **variables)


def test_along_recordings_it_is_pearsons_test():
    random = np.random.default_rng(0)
    lengths = [random.exponential(scale, 200) for scale in (1, 1.1, 0.8, 1)]
    tracks = jb.Tracks.concat(bouts(own, str(i)) for i, own in enumerate(lengths))
    result = jb.check(jb.fit(CONSTANT, tracks), tracks, along="recording")
    exposure = np.array([own[::2].sum() for own in lengths])
    pearson = scipy.stats.chisquare([100] * 4, 400 * exposure / exposure.sum())
    test = result.tests.set_index(["source", "covariate"]).loc["a", "recording"]
    assert (test.statistic, test.df, test.p_value) == pytest.approx((pearson[0], 3, pearson[1]))
    counts = result.counts.query("source == 'a' and covariate == 'recording'")
    assert list(counts.level) == list("0123")
    np.testing.assert_allclose(counts.expected, 400 * exposure / exposure.sum())


def test_rescaled_time_counts_bouts_by_their_length():
    lengths = np.random.default_rng(1).exponential(size=1000)
    tracks = bouts(lengths)
    result = jb.check(jb.fit(CONSTANT, tracks), tracks)
    counts, rescaled = result.counts.query("source == 'a'"), lengths[::2] / lengths[::2].mean()
    edges = np.r_[counts.low, np.inf]
    np.testing.assert_array_equal(counts.observed, np.histogram(rescaled, edges)[0])
    at_risk = np.diff(np.minimum(rescaled[:, None], edges).sum(axis=0))
    np.testing.assert_allclose(counts.expected, at_risk)
    assert list(result.table.observed) == [500, 500]


def test_weibull_bouts_pass_with_dwell_and_fail_without():
    tracks = bouts(np.random.default_rng(2).weibull(0.6, 1000))
    wrong = jb.check(jb.fit(CONSTANT, tracks), tracks)
    assert wrong.p_value < 1e-10
    assert set(wrong.table.worst) == {"rescaled time"}
    assert jb.check(jb.fit(jb.Model(jb.Linear(LOG_DWELL)), tracks), tracks).p_value > 0.001


@pytest.mark.parametrize("new_data", [False, True])
def test_the_statistic_has_its_mean_even_if_most_bouts_last_one_frame(new_data):
    """Chances up to a half, a fitted slope and shared coefficients all change the variance."""
    x = np.random.default_rng(3).random(1500)
    model = jb.Model({("a", "b"): jb.Linear("x"), ("b", "a"): jb.Shared(("a", "b"))})
    statistics, freedom = [], []
    for seed in range(25):
        fitted, other = (frames(0.5 * np.exp(-x), 2 * seed + i, x=x) for i in (0, 1))
        fit = jb.fit(model, fitted, likelihood="frames")
        tests = jb.check(fit, other if new_data else fitted).tests
        statistics.append(tests.statistic.sum())
        freedom.append(tests.df.sum())
    assert abs(np.mean(statistics) - np.mean(freedom)) < 3.5 * scipy.stats.sem(statistics)


def test_new_data_can_fail_by_their_mean_rate_alone():
    fit = jb.fit(CONSTANT, frames(np.full(6000, 0.05), 4))
    result = jb.check(fit, frames(np.full(6000, 0.1), 5))
    assert result.p_value < 1e-6
    assert "new data" in result.notes[-1]


def test_a_missing_covariate_is_named_even_where_it_has_holes():
    x = np.random.default_rng(6).normal(size=8000)
    tracks = frames(0.04 * np.exp(0.6 * x), 7, x=np.where(np.arange(8000) % 9, x, np.nan))
    fit = jb.fit(CONSTANT, tracks)
    with pytest.warns(jb.JaxbehavWarning, match="Along 'x': Dropped"):
        result = jb.check(fit, tracks, along=["x", "time"])
    assert result.p_value < 1e-6
    assert set(result.table.worst) == {"x"}
    assert result.tests.equals(jb.check(fit, tracks, along=["x", "time"]).tests)
    assert "does not fit" in repr(result) and "<table" in result._repr_html_()
    figure = jb.plot.check(result)
    counts = result.counts.query("source == 'b' and covariate == 'x'")
    drawn = figure.axes[4].lines[-1].get_ydata()
    np.testing.assert_allclose(drawn, counts.observed / counts.expected)
    plt.close(figure)


def test_groups_of_different_sizes_count_each_neighbour():
    random = np.random.default_rng(8)
    parts = [
        frames(np.full((500, n), 0.1), n, z=random.normal(size=(500, n)), recording=str(n))
        for n in (2, 4)
    ]
    tracks = jb.Tracks.concat(parts)
    result = jb.check(jb.fit(CONSTANT, tracks), tracks, along=jb.covariates.neighbor_distance())
    counts = result.counts.query("covariate == 'neighbor_distance'")
    assert counts.observed.sum() == len(parts[0].events()) + 3 * len(parts[1].events())


def test_too_few_switches_give_no_p_value():
    tracks = bouts([1.0, 2.0, 0.5, 1.0])
    with pytest.warns(jb.JaxbehavWarning, match="Too few switches"):
        result = jb.check(jb.fit(CONSTANT, tracks), tracks)
    assert np.isnan(result.p_value)
    plt.close(jb.plot.check(result))


def test_mistakes_are_named():
    tracks = bouts(np.ones(10))
    fit = jb.fit(CONSTANT, tracks)
    with pytest.raises(jb.InputError, match="result of jb.fit"):
        jb.check(fit.model, tracks)
    with pytest.raises(jb.InputError, match="no variable 'speed'"):
        jb.check(fit, tracks, along="speed")
    with pytest.raises(jb.InputError, match="twice"):
        jb.check(fit, tracks, along=["time", "time"])
    with pytest.raises(jb.InputError, match="jb.check"):
        jb.plot.check(fit)
