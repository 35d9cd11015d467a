"""The report's question of whether swimmers align more with a near neighbour."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxbehav as jb
from jaxbehav import covariates
from jaxbehav._analysis.neighbor_variables import _alignment_range


def aligning(near, far, rows=30_000):
    """A pair that is placed anew in each row. Each bursts left more if the other heads left."""
    random = np.random.default_rng(0)
    distance, heading = random.gamma(3, 2, rows), random.uniform(-np.pi, np.pi, (rows, 2))
    side = np.sign(np.sin(heading[:, ::-1] - heading))
    pull = np.where(distance < 5, near, far)[:, None]
    starts = random.random((rows, 2)) < [0.02, 0.05] * np.exp(pull * side)
    bursting = np.zeros((rows, 2), bool)
    for row in range(1, rows):
        bursting[row] = starts[row - 1] & ~bursting[row - 1]
    labels, x = np.where(bursting, "left", "passive"), np.c_[0 * distance, distance]
    return jb.Tracks.from_arrays(np.arange(rows) / 25, labels, x=x, y=0 * x, heading=heading)


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
@pytest.mark.parametrize(("near", "far"), [(0.8, 0.8), (0.8, 0.3), (0.3, 0.8)])
def test_it_follows_the_range_and_not_the_alignment_itself(near, far, tmp_path):
    tracks = aligning(near, far)
    variable = _alignment_range(SimpleNamespace(tracks=tracks))
    heading = jb.Spline(covariates.nearest(covariates.relative_heading()), 6, period=2 * np.pi)
    term = heading + variable.term + jb.Factor("animal")
    model = jb.Model({("passive", "left"): term, ("left", "passive"): jb.Intercept()})
    jb.save(tmp_path / "fit.jaxbehav", jb.fit(model, tracks))
    found = jb.load(tmp_path / "fit.jaxbehav").coefficients().set_index("term").loc[variable.name]
    z, ((nearer, _), (further, _)) = found.estimate / found.std_error, variable.poles
    assert np.sign(z) * (abs(z) > 3) == np.sign(near - far) and nearer > further
