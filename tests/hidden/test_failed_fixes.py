"""A failed fix changes no decoded state."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbehav as jb
from jaxbehav.distributions import Gamma


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
def test_decoding_passes_over_failed_fixes():
    random, hours = np.random.default_rng(0), np.arange(150)
    steps = np.where(hours // 10 % 2, 300, 30) * random.gamma(4, 0.25, len(hours))
    table = pd.DataFrame({"time": pd.to_datetime(hours, unit="h"), "northing": 4e6})
    table["easting"] = 5e5 + steps.cumsum()
    failed = (hours % 17 == 5) | ((hours > 60) & (hours < 90))
    table.loc[failed, ["easting", "northing"]] = np.nan
    emissions = {"step": {"rest": Gamma(mean=30, sd=15), "walk": Gamma(mean=300, sd=150)}}
    model = jb.Model(jb.Intercept(-10.5), emissions=emissions)
    kept, dropped = (jb.decode(model, jb.steps(jb.read_tracks(t))) for t in (table, table[~failed]))
    rows = kept.to_dataframe()
    assert rows["state"].isna().tolist() == failed.tolist()
    assert_allclose(rows["p_rest"][~failed], dropped.to_dataframe()["p_rest"])
    assert_allclose(kept.bouts()["duration"], dropped.bouts()["duration"])
