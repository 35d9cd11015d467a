"""The paper's two ants and its appendix on sampling, with a tenth of its data."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbehav as jb

EDGES = np.linspace(-4, 4, 33)
CENTERS = (EDGES[1:] + EDGES[:-1]) / 2
FAR = abs(CENTERS) > 2
GAP = jb.PairCovariate("gap", lambda me, other: other.z - me.z)
TILES = jb.Model(jb.Tiles("z", EDGES) + jb.Tiles(GAP, EDGES))
pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the range")


@pytest.fixture(scope="module")
def pairs():
    start = {"state": "stop", "z": [0, 0]}
    return jb.simulate(jb.examples.ants(), start, duration=500, dt=0.1, runs=50, key=0)


def misfit(fit):
    """The RMS error of the log rates, and their RMS standard error."""
    z, gap = np.meshgrid(CENTERS[~FAR], CENTERS[~FAR])
    table = fit.rates({"z": z.ravel(), "gap": gap.ravel()})
    truth = np.log(np.where(table.source == "stop", 0.4, 0.25)) + 0.5 * np.exp(-(table.gap**2))
    truth += table.source.map({"stop": 0, "up": 0.7, "down": -0.7}) * table.z
    error, margin = np.log(table.rate) - truth, np.log(table.upper / table.rate) / 1.96
    return np.sqrt(np.mean(error**2)), np.sqrt(np.mean(margin**2))


def test_the_papers_penalty_anchors_the_interaction(pairs):
    def penalty(model):
        coefs = (rate.parts[2].coef for rate in model.rates.values())
        return sum(jnp.sum(jnp.expm1(coef[FAR]) ** 2) for coef in coefs)

    fit = jb.fit(TILES, pairs, penalty=penalty)
    error, expected = misfit(fit)
    # The error falls as the root of the data, and ten times as much must give 0.06.
    assert fit.converged and error < min(1.25 * expected, 0.06 * np.sqrt(10))
    interaction = np.mean([rate.parts[2].coef for rate in fit.model.rates.values()], axis=0)
    np.testing.assert_allclose(interaction[~FAR], 0.5 * np.exp(-(CENTERS[~FAR] ** 2)), atol=0.15)


def test_the_automatic_smooth_halves_the_error_of_plain_tiles(pairs):
    plain, smooth = (misfit(jb.fit(TILES, pairs, penalty=p))[0] for p in (None, "auto"))
    assert smooth < plain / 2


@pytest.mark.filterwarnings("ignore:The frames are coarse")
def test_the_error_grows_with_the_frame_spacing(pairs):
    fits = (
        jb.fit(TILES, pairs.thin(dt), penalty=None, likelihood="frames") for dt in (0.1, 0.5, 1)
    )
    fine, middle, coarse = (misfit(fit)[0] for fit in fits)
    assert fine < middle < coarse and coarse > 3 * fine
