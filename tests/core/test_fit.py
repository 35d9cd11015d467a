import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from builders import GAP, intervals, random_frames, rates_of, table, two_states
from scipy import optimize, stats

import jaxbehav as jb
from jaxbehav._regression.optimizer import Problem
from jaxbehav._rows import chunks

pytestmark = pytest.mark.filterwarnings("ignore:The frames are coarse")
EDGES = [-np.inf, -1, 0, 1, np.inf]


def poisson(rows, design, **options):
    switched = (rows.target != rows.state).to_numpy(float)
    family = sm.families.Poisson()
    return sm.GLM(switched, design, family, exposure=rows.dt).fit(tol=1e-13, **options)


def test_own_and_pair_terms_on_three_animals_match_statsmodels():
    tracks = random_frames(0, 3000, 3)
    near = jb.PairCovariate("near", lambda me, other: jnp.exp(-((other.x - me.x) ** 2)))
    term = jb.Linear("x") + jb.Linear(near) + jb.Linear("x") * jb.Linear(GAP)
    fit = jb.fit(jb.Model(term), tracks, penalty=None)
    x, rows = tracks.recordings[0].variables["x"][:-1], intervals(tracks)
    gaps = x[:, None] - x[:, :, None]
    design = np.stack([1 + 0 * x, x, np.exp(-(gaps**2)).sum(2) - 1, x * gaps.sum(2)], -1).reshape(
        -1, 4
    )
    total = 0.0
    for source, ours in fit.coefficients().groupby("source"):
        here = (rows.state == source).to_numpy()
        theirs = poisson(rows[here], design[here])
        np.testing.assert_allclose(ours.estimate, theirs.params, atol=1e-6)
        np.testing.assert_allclose(ours.std_error, theirs.bse, rtol=1e-6)
        total += theirs.llf - np.log(0.1) * (rows[here].target != source).sum()
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(total)
    assert fit.aic == pytest.approx(16 - 2 * total)


def test_the_softplus_link_has_the_poisson_error():
    fit = jb.fit(jb.Model(jb.Intercept(), link="softplus"), random_frames(0, 3000), penalty=None)
    counts = fit.counts()
    rate = counts.switches / counts.exposure
    slope = -np.expm1(-rate)
    np.testing.assert_allclose(
        fit.coefficients().std_error, rate / np.sqrt(counts.switches) / slope, rtol=1e-6
    )


@pytest.mark.parametrize("term", [jb.Linear("x"), jb.Tiles("x", [-np.inf, 0, np.inf])])
def test_clustered_errors_match_statsmodels(term):
    tracks = jb.Tracks.concat(random_frames(i, 300, 2, i, slope=i / 10) for i in range(12))
    fit = jb.fit(jb.Model(term), tracks, penalty=None, cluster="animal")
    rows = intervals(tracks).query("state == 'a'")
    design = sm.add_constant(
        (rows.x if isinstance(term, jb.Linear) else rows.x >= 0).to_numpy(float)
    )
    groups = pd.factorize(rows.recording + rows.animal)[0]
    theirs = poisson(
        rows, design, cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    ours = fit.coefficients().query("source == 'a' and term == 'x'").std_error.max()
    assert ours == pytest.approx(np.asarray(theirs.bse)[1] * np.sqrt(24 / 23), rel=1e-5)


def test_tiles_give_counts_over_exposures_and_contrasts_their_ratio():
    tracks = random_frames(1, 4000)
    fit = jb.fit(jb.Model(jb.Tiles("x", EDGES)), tracks, penalty=None)
    rows = intervals(tracks).query("state == 'a'")
    count, time = (
        np.histogram(rows.x, EDGES, weights=w)[0] for w in ((rows.target == "b") * 1.0, rows.dt)
    )
    np.testing.assert_allclose(rates_of(fit, {"x": [-2, -1, 0.5, 7]}).rate, count / time, rtol=1e-7)
    counts = fit.counts().query("source == 'a' and term == 'x'")
    np.testing.assert_allclose(counts[["switches", "exposure"]].T, [count, time])
    contrast = fit.contrast({"x": 2}, {"x": -2}).iloc[0]
    assert contrast.ratio == pytest.approx(count[3] / time[3] / (count[0] / time[0]))
    assert np.log(contrast.upper / contrast.ratio) == pytest.approx(
        1.959964 * np.sqrt(1 / count[0] + 1 / count[3])
    )
    across = fit.contrast({"x": 2}, transitions=(("a", "b"), ("b", "a"))).iloc[0]
    assert across.ratio == pytest.approx(np.divide(*fit.rates({"x": 2}).rate))


@pytest.mark.parametrize("term", [jb.Linear("x"), jb.Spline("x"), jb.Tiles("x", 5), jb.Bumps("x")])
def test_pixels_and_milliseconds_give_the_same_fit(term):
    rows = random_frames(2, 3000).to_dataframe()
    raw = rows.assign(x=1000 + 20 * rows.x, time=1000 * rows.time)
    at = np.array([-1.05, 0.05, 1.55])
    small = jb.fit(jb.Model(term), jb.Tracks.from_dataframe(rows)).rates({"x": at})
    large = jb.fit(jb.Model(term), jb.Tracks.from_dataframe(raw)).rates({"x": 1000 + 20 * at})
    np.testing.assert_allclose(1000 * large[["rate", "upper"]], small[["rate", "upper"]], rtol=1e-5)


@pytest.mark.parametrize("penalty", ["auto", None])
def test_a_transition_that_never_occurs_is_named_and_spares_the_others(penalty):
    tracks, pairs = random_frames(3, 1000), [("a", "b"), ("b", "a")]
    with pytest.warns(jb.JaxbehavWarning, match="a → c never occurs"):
        fit = jb.fit(
            jb.Model(jb.Linear("x"), transitions=[*pairs, ("a", "c")]), tracks, penalty=penalty
        )
    plain = jb.fit(jb.Model(jb.Linear("x")), tracks, penalty=penalty)
    rates, exposure = fit.rates({"x": 0}), intervals(tracks).query("state == 'a'").dt.sum()
    pd.testing.assert_frame_equal(rates[:2], plain.rates({"x": 0}))
    assert rates.iloc[2][["rate", "upper"]].tolist() == pytest.approx([0, 3.688879 / exposure])
    assert fit.converged


def test_a_tile_without_switches_has_a_bound_and_one_without_data_is_blank():
    tracks = table(time=range(9), x=[0.5] * 4 + [1.5] * 5, state=list("aaaaabaab"))
    model = jb.Model(jb.Tiles("x", [0, 1, 2, 3]))
    rates = rates_of(jb.fit(model, tracks, penalty=None), {"x": [0.5, 1.5, 2.5]})
    np.testing.assert_allclose(rates.rate, [0, 2 / 3, np.nan], rtol=1e-7)
    assert rates.upper[0] == pytest.approx(3.688879 / 4)
    smooth = rates_of(jb.fit(model, tracks), {"x": [0.5, 2.5]})
    assert 0 < smooth.rate[0] < smooth.upper[0] < np.inf and np.isnan(smooth.rate[1])


@pytest.mark.filterwarnings("error")
def test_two_tilings_and_a_pair_tiling_are_identified():
    term = jb.Tiles("x", EDGES) + jb.Tiles("x", [-np.inf, 0, 0.5, np.inf]) + jb.Tiles(GAP, EDGES)
    fit = jb.fit(jb.Model(term), random_frames(4, 4000, 3, dt=0.02), penalty=None)
    assert fit.converged
    assert fit.edf == 2 * (5 + 3)
    assert np.isfinite(fit.coefficients().std_error).all()


@pytest.mark.parametrize("penalty", ["auto", None])
def test_collinear_terms_are_named(penalty):
    twice = jb.Covariate("twice", lambda me: 2 * me.x + 1)
    with pytest.warns(
        jb.JaxbehavWarning, match=r"Linear\('twice'\) is collinear with .*Linear\('x'\)"
    ):
        fit = jb.fit(
            jb.Model(jb.Linear("x") + jb.Linear(twice)), random_frames(5, 1000), penalty=penalty
        )
    assert fit.edf == pytest.approx(4, abs=0.01)


def test_no_switches_at_all():
    with pytest.raises(jb.InputError, match="no switches.*exposure of 7"):
        jb.fit(jb.Model(jb.Intercept()), table(time=[0, 3, 7], state="a"))


def test_twenty_million_frames_in_one_tile_are_summed_exactly():
    rows = 20_000_001
    state = np.zeros((rows, 1), np.int8)
    state[-1] = 1
    time, x = np.arange(rows, dtype=float), np.broadcast_to(0.5, (rows, 1))
    template = table(time=[0, 1], x=0.5, state=list("ab"))
    tracks = template._map(lambda r: r.replace(time=time, state=state, variables={"x": x}))
    counts = jb.fit(jb.Model(jb.Tiles("x", [0, 1, 2])), tracks, penalty=None).counts()
    assert counts.exposure.tolist() == [2e7, 2e7, 0]


def test_data_of_other_lengths_compile_nothing(compilations):
    model = jb.Model(jb.Spline("x") + jb.Linear(GAP))
    tiled = jb.Model(jb.Tiles("x", 4) * jb.Tiles(GAP, 3))
    for rows in (900, 500, 1300, 20000, 777):
        compilations.clear()
        tracks = random_frames(rows, rows, 2)
        jb.log_likelihood(jb.fit(model, tracks).model, tracks)
        jb.fit(tiled, tracks)
        assert bool(compilations) == (rows == 900)


def test_a_fitted_curve_is_frozen_and_held_beyond_its_range():
    tracks = random_frames(6, 2000)
    fit = jb.fit(jb.Model(jb.Spline("x")), tracks)
    top = intervals(tracks).query("state == 'a'").x.max()
    wide = rates_of(fit, {"x": [-2, 0.2, 0.3, np.nan, top, 11]}).rate
    np.testing.assert_allclose(rates_of(fit, {"x": [0.2, 0.3]}).rate, wide[1:3], rtol=1e-12)
    assert np.isnan(wide[3]) and wide[5] == pytest.approx(wide[4])
    again = jb.fit(fit.model, tracks.select(end=100)).model
    np.testing.assert_array_equal(*(m.rates["a", "b"].parts[1].knots for m in (fit.model, again)))


@pytest.mark.parametrize("kind", [jb.Tiles, jb.Spline, jb.Bumps])
def test_angles_a_period_apart_are_equal(kind):
    fit = jb.fit(jb.Model(kind("x", 6, period=2 * np.pi)), random_frames(7, 3000))
    rates = rates_of(fit, {"x": np.pi * np.array([-1, 1, 3, 0.4, -3.6])}).rate
    np.testing.assert_allclose(rates, rates[[0, 0, 0, 3, 3]], rtol=1e-10)
    assert rates[0] != pytest.approx(rates[3])


def test_a_users_penalty_matches_scipy():
    tracks = random_frames(8, 600)

    def penalty(model, exp=jnp.exp):
        return 30 * (exp(model.rates["a", "b"].parts[1].coef) - 1) ** 2

    def model_at(coef):
        return two_states(
            jb.Intercept(coef[0]) + jb.Linear("x", coef=coef[1]), jb.Intercept(coef[2])
        )

    def loss(coef):
        return penalty(model_at(coef), np.exp) - jb.log_likelihood(model_at(coef), tracks)

    fit = jb.fit(model_at([0, 0, 0]), tracks, penalty=penalty)
    np.testing.assert_allclose(
        fit.coefficients().estimate, optimize.minimize(loss, np.zeros(3)).x, atol=1e-4
    )
    assert fit.log_likelihood == pytest.approx(jb.log_likelihood(fit.model, tracks))


def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(
        "jaxbehav._regression.estimate.Problem", functools.partial(Problem, rounds=0)
    )
    with pytest.warns(jb.JaxbehavWarning, match="did not converge"):
        fit = jb.fit(jb.Model(jb.Linear("x")), random_frames(0, 500))
    assert not fit.converged and "NOT converged" in repr(fit)


def test_coarse_frames_point_to_the_gap_likelihood(recwarn):
    start = {"state": "stop", "z": 0.0}
    model = jb.Model(jb.Linear("z"))
    tracks = jb.simulate(jb.examples.ants(), start, duration=2000, dt=0.08, key=0)
    assert not jb.fit(model, tracks.thin(0.08)).notes
    assert 'likelihood="gaps"' in jb.fit(model, tracks.thin(0.96), likelihood="frames").notes[0]


@pytest.mark.parametrize("penalty", ["auto", None])
def test_banded_and_dense_algebra_agree(penalty, monkeypatch):
    tracks = random_frames(9, 40000, 2).assign(u=lambda d: d.time % 7)
    model = jb.Model(jb.Tiles("x", 12) * jb.Tiles("u", 14, period=7) + jb.Tiles(GAP, 3))
    at = {"x": [-1, 0.1, 2], "u": [1, 4, 6.9], "gap": [-1, 0, 1]}
    dense = jb.fit(model, tracks, penalty=penalty)
    expected = dense.rates(at)
    for module in ("_regression.objective", "_regression.posterior"):
        monkeypatch.setattr(f"jaxbehav.{module}.DENSE_UP_TO", 10)
    banded = jb.fit(model, tracks, penalty=penalty)
    tolerance = 0.02 if penalty else 1e-6
    pd.testing.assert_frame_equal(banded.rates(at), expected, rtol=tolerance)
    assert banded.edf == pytest.approx(dense.edf, rel=tolerance)


def test_a_thinned_start_and_a_streamed_dataset_change_nothing(monkeypatch):
    tracks, model = random_frames(10, 60000), jb.Model(jb.Spline("x"))
    expected = jb.fit(model, tracks, penalty=None).coefficients()
    monkeypatch.setattr("jaxbehav._regression.estimate._THIN_FROM", 1000)
    monkeypatch.setattr("jaxbehav._regression.estimate._THIN_TO", 5000)
    monkeypatch.setattr("jaxbehav._devices.BYTES_OF_DATA", 0)
    monkeypatch.setattr("jaxbehav._devices.BYTES_OF_CACHE", 0)
    pd.testing.assert_frame_equal(
        jb.fit(model, tracks, penalty=None).coefficients(), expected, atol=1e-5
    )


def test_the_interval_of_a_random_terms_sd_is_the_profile_of_its_marginal_likelihood():
    random, animals, rows = np.random.default_rng(0), 25, 4000
    flips = random.random((rows, animals)) < 0.02 * np.exp(random.normal(0, 0.3, animals))
    tracks = jb.Tracks.from_arrays(np.arange(rows), np.array(["a", "b"])[flips.cumsum(axis=0) % 2])
    fit = jb.fit(jb.Model(jb.Random("animal")), tracks)
    counts = fit.counts().query("source == 'a' and term == 'animal'")
    switches, exposure = (counts[name].to_numpy()[:, None] for name in ("switches", "exposure"))
    # The effects by Gauss–Hermite quadrature, and the intercept on a grid.
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    grid, means = np.linspace(0.1, 0.6, 101), np.log(0.02) + np.linspace(-0.6, 0.6, 61)
    mean_counts = exposure * np.exp(means[:, None, None, None] + grid[:, None, None] * nodes)
    each = stats.poisson.pmf(switches, mean_counts) @ weights
    profile = np.log(np.exp(np.log(each).sum(axis=-1)).sum(axis=0))
    inside = grid[profile > profile.max() - 1.92]
    row = fit.terms().query("source == 'a' and term == 'animal'").iloc[0]
    np.testing.assert_allclose([row.sd_lower, row.sd_upper], inside[[0, -1]], atol=0.015)


def test_a_thinned_start_takes_rows_from_chunks_of_different_lengths():
    """Animals with more neighbours have shorter chunks."""
    short, long = np.arange(4.0), 10 + np.arange(16.0)
    choices = [(short, np.arange(3), np.full(3, 2.0)), (long, np.arange(12), np.full(12, 3.0))]
    total = sum(np.asarray(chunk) @ weight for chunk, _, weight in chunks.sampled(choices))
    assert total == 2 * short[:3].sum() + 3 * long[:12].sum()
