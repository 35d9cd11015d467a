"""Long names and scant data: no text may overlap other text, or leave the figure."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb

import jaxbehav as jb
from jaxbehav import plot
from jaxbehav.plot._layout import plain

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
STATES = [f"{n} <grooming> of a nestmate for $5 or $6" for n in "ABCD"]
STATES += [f"antennating_the_brood_pile_slowly_{n}" for n in "abcd"]
NUMBER, FACTOR = "distance_to_the_nearest_brood_pile", "treatment given on the previous day"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def simulated(states, rows):
    """Six animals that leave the first state for any other, and then come back."""
    random, tables = np.random.default_rng(0), []
    for animal in range(6):
        bout = np.cumsum(random.random(rows) < 0.2)
        code = bout % 2 * (1 + bout // 2 % (len(states) - 1))
        table = {"time": np.arange(rows) / 10, "state": np.array(states)[code]}
        table |= {name: random.random(rows) for name in ("x", "y", NUMBER)}
        table["animal"] = f"worker with green-yellow paint mark {animal}"
        table[FACTOR] = f"dose {animal % 3} of <Metarhizium> spores in Triton"
        tables.append(pd.DataFrame(table))
    return jb.Tracks.from_dataframe(pd.concat(tables), time_unit="s", length_unit="cm")


@pytest.fixture(scope="module")
def tracks():
    return simulated(STATES, 600)


@pytest.fixture(scope="module")
def fit(tracks):
    return jb.fit(jb.Model(jb.Tiles(NUMBER, 2) * jb.Tiles("x", 2) + jb.Factor(FACTOR)), tracks)


@pytest.fixture(scope="module")
def checked(fit, tracks):
    return jb.check(fit, tracks, along="animal")


def shown_texts(figure):
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.texts)]
    for ax in figure.axes:
        texts += [ax.title, ax._left_title, ax._right_title, *ax.texts]
        texts += ax.get_legend().texts if ax.get_legend() else []
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
            texts += [axis.label, *(label for at, label in ticks if low <= at <= high)]
    return [text for text in texts if text.get_visible() and text.get_text().strip()]


def assert_legible(drawn):
    figure = drawn.figure
    figure.draw_without_rendering()
    boxes = [(t.get_text(), t.get_window_extent().padded(-1)) for t in shown_texts(figure)]
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), text
    for (a, first), (b, second) in itertools.combinations(boxes, 2):
        # A row's title keeps an empty line for the p-value.
        assert not first.overlaps(second) or a.endswith("\n"), (a, b)


def density_table(states):
    grid = pd.MultiIndex.from_product(
        [[1, 2], states, range(20)], names=["time", "state", "heading"]
    )
    return grid.to_frame(index=False).assign(density=1.0, probability=0.0)


def test_tracks_and_densities_with_long_names(tracks):
    assert_legible(plot.tracks(tracks))
    assert_legible(plot.tracks(tracks, y=NUMBER))
    assert_legible(plot.ethogram(tracks))
    assert_legible(plot.density(density_table(STATES)))


def test_fits_with_long_names(fit, checked):
    pairs = [(STATES[0], target) for target in STATES[2:6]]
    assert_legible(plot.rates(fit, transitions=pairs))
    assert_legible(plot.counts(fit, transitions=pairs[-1]))
    assert_legible(plot.check(checked, transitions=pairs[1:3]))
    ax = plot.rates(fit, NUMBER, transitions=pairs).axes[0]
    assert_legible(ax)
    assert ax.get_legend().get_window_extent().y0 >= ax.bbox.y1 - 1
    assert ax.bbox.height / ax.figure.dpi > 1.8


def test_a_check_of_few_switches_says_so():
    tracks = simulated(["rest", "walk"], 8)
    result = jb.check(jb.fit(jb.Model(jb.Intercept()), tracks), tracks)
    (ax,) = plot.check(result).axes
    assert f"too few switches to check the model:\n{len(tracks.events())} in" in (
        ax.texts[0].get_text()
    )
    assert_legible(ax)
    assert_legible(plot.check(result, transitions=("rest", "walk")))


def test_every_plot_takes_transitions_alike(fit, checked):
    pair = STATES[0], STATES[1]
    for draw, result in ((plot.rates, fit), (plot.counts, fit), (plot.check, checked)):
        assert len({len(draw(result, transitions=form).axes) for form in (pair, {pair})}) == 1
        for wrong in ([], "ab", 3, (STATES[1], STATES[2]), [pair, "a"]):
            with pytest.raises(jb.InputError, match="There is no transition"):
                draw(result, transitions=wrong)


def test_a_density_of_some_states_keeps_their_colours():
    table = density_table(["a", "b", "c"]).astype({"state": "category"})
    (line,) = plot.density(table[table.state == "c"]).axes[0].lines
    assert to_hex(line.get_color()) == plot.state_colors("abc")["c"].lower()


def test_a_shortened_name_keeps_its_end():
    assert plain("worker with a green paint mark 17", 16, 1) == "worker … mark 17"
    assert plain("distance_to_the_wall", 14) == "distance_to_\nthe_wall"


# Machado, Oliveira and Fernandes (2009): protanopia and deuteranopia, in linear RGB.
@pytest.mark.parametrize(
    "vision",
    [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    ],
)
def test_colour_blind_readers_can_tell_nine_states_apart(vision):
    rgb = np.array([to_rgb(color) for color in plot.state_colors([*STATES, "rest"]).values()])
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = [[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]]
    xyz = np.clip(linear @ np.transpose(vision), 0, 1) @ np.transpose(to_xyz)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    lab = np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(lab, 2)) > 14
