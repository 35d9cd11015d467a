import matplotlib.pyplot as plt
import numpy as np
import pytest
from builders import intervals, random_frames
from matplotlib.patches import Circle

import jaxbehav as jb


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def tracks():
    return random_frames(0, 6000).assign(y=np.random.default_rng(1).random(6000))


@pytest.mark.parametrize("link", ["exp", "softplus"])
@pytest.mark.parametrize("product", [False, True])
def test_curves_can_average_over_the_other_covariates(tracks, link, product):
    x, y = jb.Spline("x", 6), jb.Linear("y")
    fit = jb.fit(jb.Model(x + y + x * y if product else x + y, link=link), tracks)
    _, ax = plt.subplots()
    jb.plot.rates(fit, "y", transitions=("a", "b"), average_over=tracks, ax=ax)
    values, drawn = ax.lines[0].get_xydata()[::50].T
    seen = intervals(tracks).query("state == 'a'")["x"].to_numpy()
    for value, rate in zip(values, drawn, strict=True):
        each = fit.rates({"x": seen, "y": value}).query("source == 'a'")["rate"]
        assert abs(rate - each.mean()) < 4 * each.std() / np.sqrt(500 if product else 10_000)
        assert rate > 1.15 * each.median()


def test_the_diagram_shows_time_and_rates(tracks):
    fit = jb.fit(jb.Model(jb.Linear("x")), tracks.label({"a": "$a_"}))
    rows = intervals(tracks)
    time = rows.groupby("state")["dt"].sum()
    ax = jb.plot.transitions(fit)
    areas = np.array([patch.radius**2 for patch in ax.patches if isinstance(patch, Circle)])
    np.testing.assert_allclose(areas / areas.sum(), time / time.sum())
    rates = rows.query("state != target").groupby("state").size() / time
    assert {f"{rate:.2g}" for rate in rates} <= {text.get_text() for text in ax.texts}
    ax.figure.canvas.draw()
    held = {text.get_text() for text in jb.plot.transitions(fit, at={"x": 1}).texts}
    assert {f"{rate:.2g}" for rate in fit.rates({"x": 1})["rate"]} <= held
