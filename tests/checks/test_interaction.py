import numpy as np
import pytest
import statsmodels.api as sm

import jaxbehav as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
THEIRS = jb.PairCovariate("theirs", lambda me, other: other.x)
MODEL = jb.Model(jb.Linear("x") + jb.Linear(THEIRS))


def group(x, chance, seed, name="0"):
    flips = np.random.default_rng(seed).random(x.shape) < chance
    state = np.array(["a", "b"])[(np.cumsum(flips, axis=0) - flips) % 2]
    return jb.Tracks.from_arrays(1.7e9 + np.arange(len(x)) * 0.04, state, x=x, recording=name)


def test_the_statistic_is_the_score_test_of_a_glm():
    random = np.random.default_rng(0)
    # Chances above a tenth, so that no frame is left out of the sample.
    xs = [random.random((600, size)) for size in (2, 3)]
    theirs = [x.sum(axis=1, keepdims=True) - x for x in xs]
    parts = [
        group(x, 0.15 * np.exp(0.3 * x + 0.4 * other), i, str(i))
        for i, (x, other) in enumerate(zip(xs, theirs, strict=True))
    ]
    result = jb.interaction_test(MODEL, jb.Tracks.concat(parts), surrogates=39, key=0)
    states = [np.array(p.states)[p.recordings[0].state] for p in parts]
    flat = lambda arrays: np.concatenate([a[:-1].ravel() for a in arrays])  # noqa: E731
    switched = np.concatenate([(s[1:] != s[:-1]).ravel() for s in states])
    in_a = flat(states) == "a"
    glm = sm.GLM(switched[in_a] * 1.0, sm.add_constant(flat(xs)[in_a]), sm.families.Poisson())
    score = glm.fit().score_test(exog_extra=flat(theirs)[in_a, None])[0]
    # The ridge adds a tenth to the variance.
    assert result.table.set_index("source").statistic["a"] == pytest.approx(score / 1.1, rel=1e-3)
    assert result.p_value == 1 / 40
    assert len(result.surrogates) == 39


def test_a_stimulus_common_to_all_recordings_fools_shifts_but_not_other_recordings():
    random = np.random.default_rng(1)
    stimulus = np.repeat(random.normal(size=(50, 1)), 10, axis=0)
    tracks = jb.Tracks.concat(
        group(stimulus + random.normal(size=(500, 2)), 0.05 * np.exp(0.7 * stimulus), i, str(i))
        for i in range(8)
    )
    assert jb.interaction_test(MODEL, tracks, key=0).p_value <= 0.02
    mixed = jb.interaction_test(MODEL, tracks, against="recordings", key=0)
    assert abs(mixed.statistic - mixed.surrogates.mean()) < 3.5 * mixed.surrogates.std()
    again = jb.interaction_test(MODEL, tracks, against="recordings", key=0)
    np.testing.assert_array_equal(again.surrogates, mixed.surrogates)


def test_a_product_gives_neighbours_no_credit_for_its_other_factor():
    x = np.random.default_rng(2).normal(size=(3000, 2))
    tracks = group(x, np.where(x > 0, 0.15, 0.02), 3)
    edges = [-np.inf, 0, np.inf]
    rates = {("a", "b"): jb.Tiles("x", edges) * jb.Tiles(THEIRS, edges)}
    rates["b", "a"] = jb.Shared(("a", "b"), mirror="theirs")
    result = jb.interaction_test(jb.Model(rates), tracks, surrogates=99, key=0)
    # Two degrees of freedom are left, less what the ridge takes.
    assert 1 < result.surrogates.mean() < 3
    assert result.p_value > 0.01
    assert "shifted in time" in repr(result) and "<table" in result._repr_html_()


def test_bout_tables_show_contagion():
    busy = jb.covariates.neighbors_in_state("b")
    truth = jb.Model(
        {("a", "b"): jb.Intercept(-2) + jb.Linear(busy, coef=1.0), ("b", "a"): jb.Intercept()}
    )
    tracks = jb.simulate(truth, {"state": ["a"] * 3}, duration=600, dt=600, key=0)
    table = jb.interaction_test(jb.Model(jb.Linear(busy)), tracks, key=0).table.set_index("source")
    assert table.p_value["a"] <= 0.02
    assert table.statistic["b"] < 12


def test_mistakes_are_named():
    x = np.random.default_rng(4).random((100, 2))
    tracks = group(x, 0.1, 5)
    with pytest.raises(jb.InputError, match="no term that reads a neighbour"):
        jb.interaction_test(jb.Model(jb.Linear("x")), tracks, key=0)
    with pytest.raises(jb.InputError, match="two or more recordings"):
        jb.interaction_test(MODEL, tracks, against="recordings", key=0)
    with pytest.raises(jb.InputError, match="two or more animals"):
        jb.interaction_test(MODEL, group(x[:, :1], 0.1, 5), key=0)
    with pytest.raises(jb.InputError, match="Did you mean 'shifts'"):
        jb.interaction_test(MODEL, tracks, against="shift", key=0)
    with pytest.warns(jb.JaxbehavWarning, match="only 2 ways"):
        both = jb.Tracks.concat([tracks, group(x[::-1], 0.1, 6, "1")])
        assert jb.interaction_test(MODEL, both, against="recordings", key=0).p_value > 0.3
