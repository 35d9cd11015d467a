"""The studies of benchmarks/calibration.py on a few data sets."""

import calibration
import pytest
from scipy.stats import binom

SETS = 8
NAMES = [name for name in calibration.STUDIES if name != "clustered"]


@pytest.mark.parametrize("name", NAMES)
def test_intervals_cover_and_tests_reject_as_they_should(name):
    for figure, (share, error) in calibration.run(name, SETS).iterrows():
        if figure.startswith("covers"):
            assert share > 0.95 - 3.5 * max(error, 0.015), figure
        elif figure.startswith("size"):
            assert round(share * SETS) <= binom.ppf(0.999, SETS, 0.05), figure
        else:
            assert round(share * SETS) >= binom.ppf(0.001, SETS, 0.95), figure
