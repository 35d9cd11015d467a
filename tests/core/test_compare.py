import numpy as np
import pandas as pd
import pytest
from builders import intervals, random_frames, table

import jaxbehav as jb
from jaxbehav._keys import as_generator

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")


def with_noise(tracks):
    return tracks.assign(noise=lambda d: np.random.default_rng(99).normal(size=len(d)))


def test_subsets_are_named_for_their_products():
    names = list(jb.subsets(a=jb.Linear("a"), b=jb.Linear("b"), c=jb.Linear("c")))
    assert names == ["a", "b", "c", "a*b", "a*c", "b*c", "a*b*c"]


def test_the_driver_wins_and_noise_is_not_supported():
    models = jb.subsets(x=jb.Tiles("x", 4), noise=jb.Tiles("noise", 4))
    result = jb.compare(models, with_noise(random_frames(0, 8000)), key=0)
    gains = result.differences()
    assert list(result.table.columns) == ["train", "test", "test_se", "bits_per_event"]
    assert result.best in ("x", "x*noise")
    assert gains.lower["x"] > 0 > gains.lower["noise"]
    assert result.differences("x").std_error["x*noise"] < gains.std_error["x*noise"] / 2


@pytest.mark.parametrize("term", [jb.Tiles("x", 6, range=(-3, 3)), jb.Spline("x", range=(-5, 5))])
def test_each_split_is_a_fit_that_never_saw_its_test_segments(term):
    parts = [random_frames(i, 500, 2, i) for i in range(8)]
    result = jb.compare(
        {"m": jb.Model(term)}, jb.Tracks.concat(parts), segment=100, splits=6, key=5
    )
    random, scores, bits = as_generator(5), [], []
    for _ in range(6):
        is_test = random.permutation(8) < 2
        train, test = (
            jb.Tracks.concat(p for p, t in zip(parts, is_test, strict=True) if t == side)
            for side in (0, 1)
        )
        score, constant = (
            jb.log_likelihood(jb.fit(jb.Model(t), train).model, test)
            for t in (term, jb.Intercept())
        )
        scores.append(score / 2)
        bits.append(((score - constant) / np.log(2), len(test.events())))
    row = result.table.loc["m"]
    assert row.test == pytest.approx(np.mean(scores), abs=0.02)
    assert row.test_se == pytest.approx(np.std(scores, ddof=1) * np.sqrt(1 / 6 + 2 / 6), rel=0.01)
    assert row.bits_per_event == pytest.approx(np.divide(*np.sum(bits, axis=0)), abs=1e-3)


@pytest.mark.parametrize("penalty", ["auto", None])
def test_a_lone_event_in_the_test_split_scores_finitely(penalty):
    state = np.array(list("aaabb" * 20))
    state[50] = "c"
    tracks = table(time=range(100), x=np.arange(100.0), state=state)
    result = jb.compare(
        {"m": jb.Model(jb.Tiles("x", 10))}, tracks, splits=30, key=0, penalty=penalty
    )
    assert np.isfinite(result.table).all(axis=None) and "converge" not in str(result.notes)


def test_a_split_without_a_switch_keeps_a_modest_rate_in_tiles_that_it_never_saw():
    time = np.arange(40.0)
    tracks = table(time=time, x=time, state=np.where(time < 35, "a", "b"))
    models = {"m": jb.Model(jb.Tiles("x", 4))}
    result = jb.compare(models, tracks, splits=20, key=0, penalty=None)
    # At worst the one switch is held out, and is given a rate of about 1 in 60.
    assert result._test.min() > -10


def test_models_are_compared_on_the_same_rows():
    tracks = with_noise(random_frames(0, 2000)).assign(noise=lambda d: d.noise.where(d.time < 120))
    models = {"x": jb.Model(jb.Linear("x")), "noise": jb.Model(jb.Linear("noise"))}
    together = jb.compare(models, tracks, splits=10, key=0)
    alone = jb.compare({"x": models["x"]}, tracks.select(end=120.05), splits=10, key=0)
    pd.testing.assert_series_equal(together.table.loc["x"], alone.table.loc["x"], rtol=1e-4)
    assert f"Dropped {intervals(tracks).dt.sum() - 120:.6g}" in together.notes[0]


def test_a_product_of_linear_terms_keeps_their_main_effects():
    rates = jb.subsets(a=jb.Linear("a"), b=jb.Linear("b"))["a*b"].rates
    assert sorted(part.label for part in rates.parts) == ["a", "a*b", "b", "intercept"]
