"""`sample` sees chains that disagree, and refuses draws that would be too sure."""

import arviz
import jax
import numpy as np
import pytest
from builders import Near, frames_at, random_frames, two_states

import jaxbehav as jb
from jaxbehav._mcmc.sample import diagnostics

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")


def test_r_hat_sees_a_chain_that_is_too_narrow():
    values = np.random.default_rng(0).normal(size=(4, 250, 3))
    values[0, :, 0] /= 5
    values[..., 2] = 0
    with jax.enable_x64(True):
        r_hat, size = diagnostics(values)
    assert r_hat[0] > 1.1
    assert r_hat[:2] == pytest.approx([arviz.rhat(values[..., i]) for i in (0, 1)], abs=1e-6)
    assert size[:2] == pytest.approx([arviz.ess(values[..., i]) for i in (0, 1)], rel=0.02)
    assert np.isnan([r_hat[2], size[2]]).all()


@pytest.mark.parametrize("cluster", ["animal", "recording"])
def test_a_fit_with_clusters_is_refused_also_after_saving(cluster, tmp_path):
    tracks = jb.Tracks.concat(random_frames(i, 200, 2, i) for i in range(4))
    fit = jb.fit(jb.Model(jb.Linear("x")), tracks, cluster=cluster)
    jb.save(tmp_path / "fit", fit)
    for own in (fit, jb.load(tmp_path / "fit")):
        with pytest.raises(jb.InputError, match=r"without cluster=, and add jb\.Random"):
            jb.sample(own, tracks, draws=40, key=0)


def test_an_sd_that_cannot_be_drawn_is_refused():
    tracks = random_frames(0, 500, 4)
    fit = jb.fit(two_states(jb.Random("animal") * jb.Spline("x", 5)), tracks)
    with pytest.raises(jb.InputError, match="cannot draw the sd"):
        jb.sample(fit, tracks, draws=40, key=0)


def test_a_parameter_without_a_bound_is_refused_until_a_penalty_holds_it():
    x = np.random.default_rng(0).normal(size=(1000, 2))
    tracks = frames_at(0, np.full(x.shape, 0.05), x=x)
    model = two_states(jb.Linear(jb.PairCovariate("near", Near(1.0), trainable=True)))
    with pytest.raises(jb.InputError, match="no bound on 'near.range'"):
        jb.sample(jb.fit(model, tracks), tracks, draws=40, key=0)

    def prior(model):
        return ((model.rates["a", "b"].parts[1].covariate.fn.range - 1) / 0.1) ** 2 / 2

    found = jb.sample(jb.fit(model, tracks, penalty=prior), tracks, draws=400, key=0).table.iloc[-1]
    assert found.estimate == pytest.approx(1, abs=4 * 0.1 / np.sqrt(found.ess) + 0.02)
