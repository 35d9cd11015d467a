import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text

import jaxbehav as jb
from jaxbehav import plot

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
ODD = ("$x_$", "<script>", "_hidden")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def tracks():
    """Frames 0.1 s apart. Nothing switches where u > 2, and u > 1 never meets v > 1."""
    random, rows = np.random.default_rng(0), 3000
    u = random.uniform(0, 3, rows)
    v = np.where(u > 1, random.uniform(0, 1, rows), random.uniform(0, 2, rows))
    flips = (random.random(rows) < 0.1) & (u < 2)
    state = np.array(["rest", "walk"])[np.r_[0, np.cumsum(flips)[:-1] % 2]]
    table = {"time": np.arange(rows) / 10, "state": state, "u": u, "v": v}
    table |= {
        "speed": u,
        "angle": random.uniform(-30, 30, rows),
        "sex": random.choice(["f", "m"], rows),
    }
    return jb.Tracks.from_dataframe(pd.DataFrame(table), time_unit="s", length_unit="cm")


def by_hand(tracks, where):
    """The switches out of rest and the time in it, where a condition holds."""
    table = tracks.to_dataframe()
    here = ((table.state == "rest") & table.eval(where)).to_numpy()[:-1]
    return (here & (table.state.to_numpy()[1:] == "walk")).sum(), here.sum() / 10


def texts(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.findobj(Text)]


def test_importing_leaves_pyplot_alone():
    code = "import sys, jaxbehav.plot; assert 'matplotlib.pyplot' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_state_keeps_its_colour_if_the_model_lacks_another(tracks):
    apart = jb.Tracks.from_arrays([0, 1], ["climb"] * 2, u=[0, 0], time_unit="s", length_unit="cm")
    both = jb.Tracks.concat([apart, tracks])
    ax = plot.rates(jb.fit(jb.Model(jb.Linear("u")), both), transitions=("rest", "walk")).axes[0]
    assert to_hex(ax.lines[0].get_color()) == to_hex(plot.state_colors(both.states)["walk"])


def test_colours_depend_on_the_set_of_states():
    states = list("abcdefg") + ["rest"]
    assert plot.state_colors(states) == plot.state_colors(states[::-1])
    assert len(set(plot.state_colors(states).values())) == 8


def test_steps_are_counts_over_exposure_and_an_empty_tile_is_a_bound(tracks):
    fit = jb.fit(jb.Model(jb.Tiles("speed", [0, 1, 2, np.inf])), tracks, penalty=None)
    ax = plot.rates(fit, transitions=("rest", "walk"), ax=plt.subplots()[1])
    bound, steps = ax.lines
    expected = [np.divide(*by_hand(tracks, where)) for where in ("u < 1", "1 <= u < 2")]
    np.testing.assert_allclose(steps.get_ydata()[::2], [*expected, np.nan], rtol=1e-4)
    exposure = by_hand(tracks, "u >= 2")[1]
    np.testing.assert_allclose(bound.get_ydata(), -np.log(0.025) / exposure, rtol=1e-2)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("speed (cm/s)", "rate (per s)")
    assert "∞" in texts(ax.figure) and np.isfinite(ax.get_xlim()).all()
    assert to_hex(steps.get_color()) == plot.state_colors(tracks.states)["walk"].lower()

    exposures, switches = plot.counts(fit, transitions=("rest", "walk")).axes
    heights = [axis.patches[0].get_height() for axis in (switches, exposures)]
    np.testing.assert_allclose(heights, by_hand(tracks, "u < 1"))


def test_a_map_is_blank_where_data_are_absent_or_few(tracks):
    fit = jb.fit(
        jb.Model(jb.Tiles("u", [0, 1, 3]) * jb.Tiles("v", [0, 1, 2])), tracks, penalty=None
    )

    def cells(**options):
        figure = plot.rates(fit, transitions=("rest", "walk"), **options)
        return figure.axes[0].collections[0].get_array()

    assert cells().mask.tolist() == [[False, False], [False, True]]
    assert cells()[0, 1] == pytest.approx(np.divide(*by_hand(tracks, "u >= 1")), rel=1e-4)
    assert cells(min_exposure=50).mask.tolist() == [[True, False], [True, True]]


def test_cross_sections_factors_and_periods(tracks):
    angle = jb.Tiles("angle", 3, period=2 * np.pi)
    fit = jb.fit(jb.Model(jb.Tiles("u", 2) * jb.Tiles("v", 2) * angle + jb.Factor("sex")), tracks)
    figure = plot.rates(fit, ("u", "v"), transitions=("rest", "walk"), at={"angle": [-2, 0]})
    titles = [ax.get_title() for ax in figure.axes if ax.get_title()]
    assert [title.split("\n")[1] for title in titles] == [
        "angle -3.14 to -1.05",
        "angle -1.05 to 1.05",
    ]
    assert {"f", "m"} <= set(texts(plot.rates(fit)))
    with pytest.raises(jb.InputError, match="panels"):
        plot.rates(fit, ax=plt.subplots()[1])
    with pytest.raises(jb.InputError, match="Did you mean 'angle'"):
        plot.rates(fit, "angel")
    fit = jb.fit(jb.Model(jb.Spline("angle", period=2 * np.pi)), tracks)
    np.testing.assert_allclose(plot.rates(fit).axes[0].get_xlim(), [-np.pi, np.pi])


def test_a_mirrored_transition_and_constant_rates(tracks):
    mirrored = jb.Shared(("rest", "walk"), mirror="u")
    rates = {("rest", "walk"): jb.Tiles("u", [-3, -1, 2, 3]), ("walk", "rest"): mirrored}
    fit = jb.fit(jb.Model(rates), tracks)
    first, second = (ax.lines[-1] for ax in plot.rates(fit).axes)
    np.testing.assert_allclose(first.get_xdata(), -second.get_xdata()[::-1])
    np.testing.assert_allclose(first.get_ydata(), second.get_ydata()[::-1])

    fit = jb.fit(jb.Model(jb.Intercept()), tracks)
    point = plot.rates(fit).axes[0].lines[0]
    assert point.get_xdata()[0] == pytest.approx(np.divide(*by_hand(tracks, "u >= 0")))
    assert plot.counts(fit).axes[0].patches[0].get_width() == by_hand(tracks, "u >= 0")[0]


def test_names_are_never_mathtext(tracks):
    odd = tracks.label(np.random.default_rng(0).choice(ODD, 3000))
    odd = odd.assign(x=lambda table: table.u, y=lambda table: table.v)
    model = jb.Model(jb.Tiles(jb.Covariate("$u^$", lambda me: me.u), 2))
    fit, ranking = jb.fit(model, odd), jb.compare({"$m_$": model}, odd, splits=3, key=0)
    for drawn in (plot.tracks(odd), plot.ethogram(odd), plot.rates(fit), plot.counts(fit)):
        shown = " ".join(texts(drawn.figure)).replace("\\$", "$")
        assert all(state in shown for state in ODD)
    assert "\\$m_\\$" in texts(plot.comparison(ranking).figure)


def test_paths_do_not_cross_holes_and_films_move(tmp_path):
    time, x = [0, 1, 2, 3, 50, 51], [0, 1, np.nan, 3, 4, 5]
    walk = jb.Tracks.from_arrays(time, ["a"] * 6, x=x, y=np.zeros(6)).replace(y_up=False)
    ax = plot.tracks(walk)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [0, 1, np.nan, 4, 5, np.nan])
    assert ax.yaxis_inverted()
    ax = plt.subplots()[1]
    film = plot.animation(walk, arena=jb.Circle((0, 0), 6), frames=3, ax=ax)
    film.save(tmp_path / "film.gif", writer="pillow")
    assert ax.collections[-1].get_offsets().tolist() == [[5, 0]]
