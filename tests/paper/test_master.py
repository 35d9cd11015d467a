import math

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxbehav as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbehav.JaxbehavWarning")
TURN = 2 * np.pi


def mean(table, values):
    return float((table.probability * values).sum())


def flipping(up, down, *, on=None, off=None, **options):
    rates = {("off", "on"): on or jb.Intercept(), ("on", "off"): off or jb.Intercept()}
    motion = {"on": lambda me: {"z": up(me)}, "off": lambda me: {"z": down(me)}}
    return jb.Model(rates, motion=motion, **options)


def shuttle(**options):
    return flipping(lambda me: 1.0, lambda me: -1.0, **options)


def gene(on, off):
    """A product that is made while on and always decays. It settles to Beta(on, off)."""
    rates = {"on": jb.Intercept(math.log(on)), "off": jb.Intercept(math.log(off))}
    return flipping(lambda me: 1 - me.z, lambda me: -me.z, **rates)


def test_the_ant_settles_to_the_closed_form():
    table = jb.density(jb.examples.ants(), "z", range=(-8, 8))

    def exact(z, state):
        walking = np.exp(-0.75 / 0.7 * np.cosh(0.7 * z))
        return walking * (0.625 * np.cosh(0.7 * z) if state == "stop" else 1)

    total = integrate.quad(lambda z: exact(z, "stop") + 2 * exact(z, "up"), -10, 10)[0]
    for state, rows in table.groupby("state"):
        np.testing.assert_allclose(rows.density, exact(rows.z, state) / total, atol=1e-6)
    assert mean(table, table.state == "stop") == pytest.approx(0.304918, abs=1e-6)
    assert mean(table, table.z**2) == pytest.approx(1.639489, abs=1e-5)
    assert np.isinf(table.time).all()


def test_bacteria_have_the_closed_form_drift_and_share_of_running():
    table = jb.density(jb.examples.bacteria(), "heading", period=TURN, cells=1000)
    running, c = table.state == "run", np.exp(-3)
    norm = 2 + c * special.i0(3)
    assert mean(table, running) == pytest.approx(c * special.i0(3) / norm, abs=1e-6)
    drift = mean(table, running * 2 * np.cos(table.heading))
    assert drift == pytest.approx(2 * c * special.i1(3) / norm, abs=1e-6)


@pytest.mark.parametrize("gamma, omega", [(2.0, 1.0), (0.3, 1.3)])
def test_the_tumble_has_the_closed_form_fourier_modes(gamma, omega):
    entry = 3 * np.pi / 4
    table = jb.Tumble(gamma, omega).density([0, 0.25, 1, 3], entry=entry, cells=1000)
    assert table.density.min() >= 0
    for t, rows in table.groupby("time"):
        for k in (0, 1, 3):
            mu = np.sqrt(complex(gamma**2 - (k * omega) ** 2))
            exact = (np.exp(-gamma * t) * (np.cosh(mu * t) + gamma / mu * np.sinh(mu * t))).real
            computed = mean(rows, np.exp(1j * k * (rows.heading - entry)).to_numpy().real)
            assert computed == pytest.approx(exact, abs=2e-4)
        assert mean(rows, np.sin(rows.heading - entry)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("on, off, tolerance", [(3.0, 2.0, 1e-5), (0.6, 0.8, 2e-3)])
def test_a_speed_that_varies_and_vanishes_gives_the_beta_law(on, off, tolerance):
    table = jb.density(gene(on, off), "z", range=(0, 1), cells=500)
    computed = table.groupby("z").probability.sum().cumsum()
    exact = stats.beta(on, off).cdf(np.linspace(0, 1, 501)[1:])
    np.testing.assert_allclose(computed, exact, atol=tolerance)


def test_a_varying_speed_in_time():
    start = {"state": "off", "z": lambda z: stats.norm(0.5, 0.05).pdf(z)}
    table = jb.density(gene(3, 2), "z", range=(0, 1), start=start, times=[0.7], cells=500)
    # P(on) = 0.6 (1 - exp(-5t)), and the mean relaxes towards it at rate 1.
    assert mean(table, table.state == "on") == pytest.approx(0.6 * (1 - np.exp(-3.5)), abs=1e-9)
    exact = 0.6 + 0.15 * np.exp(-3.5) - 0.25 * np.exp(-0.7)
    assert mean(table, table.z) == pytest.approx(exact, abs=1e-5)


def test_time_leads_to_the_stationary_density_and_other_times_change_nothing():
    options = {"range": (-8, 8), "start": {"state": "up", "z": 1}, "cells": 400}
    table = jb.density(jb.examples.ants(), "z", times=[np.inf, 1.234, 60], **options)
    early, late, settled = (rows.density.to_numpy() for _, rows in table.groupby("time"))
    np.testing.assert_allclose(late, settled, atol=1e-4)
    assert abs(early - settled).max() > 0.1
    alone = jb.density(jb.examples.ants(), "z", times=60, **options)
    np.testing.assert_allclose(alone.density, late, atol=1e-12)


def test_walls_hold_the_known_share_and_are_reported():
    with pytest.warns(jb.JaxbehavWarning, match="as at a wall"):
        table = jb.density(shuttle(), "z", range=(0, 2), cells=500)
    # Each wall holds v / (2 (v + γ L)), and the last cell has its part of the rest.
    assert mean(table, table.z > 1.996) == pytest.approx(1 / 6 + 0.004 / 3, abs=1e-5)


def test_tiles_softplus_shared_rates_and_constants():
    tiles = jb.Tiles("z", [-9, 0, 9], coef=[-1.0, 1.0]) + jb.Linear("heat", coef=0.5)
    model = shuttle(off=tiles, on=jb.Shared(("on", "off"), mirror="z"), link="softplus")
    table = jb.density(model, "z", range=(-16, 16), start={"heat": 1.0})
    decay = np.logaddexp(0, 1.5) - np.logaddexp(0, -0.5)
    assert mean(table, abs(table.z)) == pytest.approx(1 / decay, abs=1e-3)


def test_too_few_cells_for_fast_switching_are_reported():
    with pytest.warns(jb.JaxbehavWarning, match="too few"):
        jb.Tumble(50, 1).density(20, cells=100)


def reading(covariate):
    return shuttle(on=jb.Linear(covariate, coef=1.0))


DRIFTING = jb.Model(
    {("a", "b"): jb.Linear("x", coef=1.0), ("b", "a"): jb.Intercept()},
    motion={"a": lambda me: {"z": 1.0}, "b": lambda me: {"x": 1.0}},
)
TWO_WELLS = flipping(*[lambda me, s=s: me.z - me.z**3 + s for s in (0.1, -0.1)])
START = {"state": "on", "z": 0}


@pytest.mark.parametrize(
    "model, options, words",
    [
        (reading("dwell"), {}, "reads 'dwell'"),
        (reading("time"), {}, "reads 'time'"),
        (reading(jb.Covariate("m", lambda me: me.memory("on", 1.0))), {}, "fading memory"),
        (reading("heat"), {}, "no variable 'heat'"),
        (reading(jb.Covariate("log", lambda me: jnp.log(me.z))), {}, "not finite"),
        (reading("z"), {"period": 4}, "do not repeat"),
        (shuttle(on_entry={"on": lambda me, key: {"z": 0.0}}), {}, "jump"),
        (shuttle(on=jb.Spline("z")), {}, "no coefficients"),
        (DRIFTING, {}, "also read 'x'"),
        (TWO_WELLS, {}, "no single stationary density"),
        (jb.examples.bacteria(), {}, "law moves called 'z'"),
        (shuttle(), {"range": None}, "needs range="),
        (shuttle(), {"times": 1}, "start needs"),
        (shuttle(), {"times": -1}, "from 0 up"),
        (shuttle(), {"times": 1e12, "start": START}, "would take"),
        (shuttle(), {"times": 1, "start": START | {"z": 3}}, "outside"),
        (shuttle(), {"times": 1, "start": START | {"z": [0, 1]}}, "one number"),
        (shuttle(), {"times": 1, "start": START | {"state": {"on": 0.4}}}, "add up to 1"),
    ],
)
def test_what_cannot_be_solved_is_refused(model, options, words):
    with pytest.raises(jb.InputError, match=words):
        jb.density(model, "z", **{"range": (-2, 2), "cells": 64} | options)


def test_the_plot_has_a_panel_for_each_time_and_cuts_off_atoms():
    table = jb.Tumble(2, 1).density([0.25, 1], cells=1000)
    figure = jb.plot.density(table)
    assert [ax.get_title() for ax in figure.axes] == ["time 0.25", "time 1"]
    assert figure.axes[0].get_ylim()[1] < table.density.max() / 5
    with pytest.raises(jb.InputError, match="room for 1"):
        jb.plot.density(table, ax=figure.axes[0])
    plt.close(figure)
