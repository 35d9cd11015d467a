"""What is no rate sees kinematics without their lag, and no rate sees a step under way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbehav as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")


def darting(period):
    """It darts for 10 frames in each period, and turns by 1 rad as it does."""
    random, frame = np.random.default_rng(0), np.arange(8000)
    darts = (frame + 20) % period < 10
    path = np.cumsum(darts * np.exp(0.1j * darts.cumsum()))
    x, y = [path.real, path.imag] + random.normal(0, 0.01, (2, len(frame)))
    state = np.where(darts, "left", "passive")
    return jb.Tracks.from_arrays(frame / 25, state, x=x, y=y, time_unit="s")


@pytest.mark.parametrize("window", [None, 0.4])
def test_a_rule_finds_rare_darts_without_lag(window):
    """From the past alone, the start of each looks like a jump of the tracker."""
    one, two = (
        jb.kinematics(darting(400), window=window, causal=causal)
        .label(lambda rows: np.where(rows.speed > 10, "dart", "rest"))
        .events()
        for causal in (True, False)
    )
    assert (one.target == "dart").sum() == 20
    assert_array_equal(one, two)


def test_resemblance_sees_the_whole_turn_of_a_bout():
    one, two = (jb.kinematics(darting(40), causal=causal) for causal in (True, False))
    assert_allclose(jb.resemblance(one, two).table.wasserstein, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("covariate", "interval"),
    [("step", None), ("turn", None), (jb.covariates.previous("step"), 0.2)],
)
def test_a_rate_that_reads_a_step_under_way_is_refused(covariate, interval):
    with pytest.raises(jb.InputError, match="later position.*kinematics"):
        jb.fit(jb.Model(jb.Linear(covariate)), jb.steps(darting(40), interval))


def test_a_switch_between_frames_has_the_speed_of_the_frame_before():
    tracks = jb.Tracks.from_arrays(range(6), x=[0, 0, 0, 1, 3, 5], y=[0] * 6, time_unit="s")
    bouts = pd.DataFrame({"behavior": ["walk"], "start": [2.5], "end": [5.0]})
    rows = jb.attach_labels(jb.kinematics(tracks), jb.read_labels(bouts)).to_dataframe()
    assert rows.query("time == 2.5").speed.item() == 0
