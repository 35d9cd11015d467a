"""`prepare`, and `log_likelihood` under jit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import GAP, intervals, random_frames, table, two_states

import jaxbehav as jb

gradient = eqx.filter_jit(eqx.filter_grad(lambda model, data: data(model)))


def line(intercept, slope):
    return two_states(jb.Intercept(intercept) + jb.Linear("x", slope), jb.Intercept(-0.2))


def by_hand(tracks, intercept, slope):
    """The log-likelihood of `line`, and its derivative by the slope."""
    rows = intervals(tracks)
    is_a, switched = rows.state == "a", rows.state != rows.target
    eta = np.where(is_a, intercept + slope * rows.x, -0.2)
    residual = switched - rows.dt * np.exp(eta)
    return (switched * eta - rows.dt * np.exp(eta)).sum(), (is_a * rows.x * residual).sum()


def test_it_gives_the_poisson_log_likelihood_and_its_gradient_in_both_precisions():
    tracks, model = random_frames(0, 40_000), line(-0.3, 0.8)
    prepared = jb.prepare(line(0.0, 0.0), tracks)
    value, slope = by_hand(tracks, -0.3, 0.8)
    assert prepared(model) == pytest.approx(value, rel=1e-12)
    for is_double, slack in ((True, 1e-10), (False, 1e-4)):
        with jax.enable_x64(is_double):
            found = gradient(model, prepared).rates["a", "b"].parts[1].coef
        assert found.dtype == (np.float64 if is_double else np.float32)
        assert float(found) == pytest.approx(slope, rel=slack)
    plain = jax.jit(jax.grad(lambda slope, data: data(line(-0.3, slope))))
    assert float(plain(0.8, prepared)) == pytest.approx(slope, rel=1e-4)
    each = jax.vmap(lambda slope: prepared(line(-0.3, slope)))(jnp.array([0.8, 0.0]))
    assert float(each[0]) == pytest.approx(value, rel=1e-5)


def test_the_program_does_not_grow_with_the_rows():
    model, lengths = line(-0.3, 0.8), []
    for rows in (40_000, 400_000):
        tracks = random_frames(0, rows)
        prepared = jb.prepare(model, tracks)
        programs = (
            eqx.filter_make_jaxpr(gradient)(model, prepared),
            eqx.filter_make_jaxpr(eqx.filter_grad(jb.log_likelihood))(model, tracks),
        )
        lengths.append([str(program).count(" = ") for program, *_ in programs])
    assert lengths[0] == lengths[1]


@pytest.mark.parametrize("likelihood", ["frames", "gaps"])
def test_an_open_model_is_placed_as_fit_places_it(likelihood):
    tracks, model = random_frames(1, 2000, 2), jb.Model(jb.Spline("x", 5) + jb.Linear(GAP))
    fit = jb.fit(model, tracks, likelihood=likelihood, penalty=None)
    prepared = jb.prepare(model, tracks, likelihood=likelihood)
    assert prepared(fit.model) == pytest.approx(fit.log_likelihood)
    assert prepared(model) == prepared(prepared.model) < fit.log_likelihood
    with jax.enable_x64(True):
        at_start, at_optimum = (
            gradient(own, prepared).rates["a", "b"].parts[1].coef
            for own in (prepared.model, fit.model)
        )
    assert np.abs(at_optimum).max() < 1e-4 * np.abs(at_start).max()


def test_dropped_time_is_reported_once():
    root = jb.Covariate("root", lambda me: jnp.sqrt(me.x))
    tracks = table(time=[0, 1, 2, 3, 4], state=list("aabba"), x=[1, -1, 4, 4, 4])
    with pytest.warns(jb.JaxbehavWarning, match="Dropped 1 .* NaN"):
        prepared = jb.prepare(two_states(jb.Linear(root)), tracks)
    assert prepared(prepared.model) == pytest.approx(-3)


@pytest.mark.parametrize(
    ("model", "problem"),
    [
        (two_states(jb.Linear("time")), "also reads 'time'"),
        (two_states(jb.Linear(GAP)), "neighbours|also reads"),
        (two_states(jb.Spline("x")), "without its edges"),
        (two_states(jb.Factor("x", levels=[1])), "other levels"),
        (jb.Model({("a", "b"): jb.Intercept()}), "other transitions"),
    ],
)
def test_a_model_that_the_rows_cannot_serve_is_refused(model, problem):
    prepared = jb.prepare(line(0.0, 0.0), random_frames(0, 100, 2))
    with pytest.raises(jb.InputError, match=problem):
        prepared(model)


def test_tiles_in_dwell_need_preparing_only_with_exact_times():
    model = two_states(jb.Tiles("dwell", [0, 1, 9], coef=[0.0, np.log(2)]))
    tracks = table(exact_times=True, time=[0, 3, 4], state=list("abb"))
    with pytest.raises(jb.InputError, match="prepare"):
        eqx.filter_jit(jb.log_likelihood)(model, tracks)
    prepared = jb.prepare(model, tracks)
    found = eqx.filter_jit(lambda model, data: data(model))(model, prepared)
    assert float(found) == pytest.approx(np.log(2) - 1 - 2 * 2 - 1, rel=1e-6)
    with pytest.raises(jb.InputError, match="other edges"):
        prepared(two_states(jb.Tiles("dwell", [0, 2, 9])))
