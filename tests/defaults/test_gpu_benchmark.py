"""benchmarks/gpu.py gives no time for a result that is not the CPU's."""

import sys
import time

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no `resource`")


def estimates(*values):
    return pd.DataFrame({"estimate": values, "std_error": 2.0})


@pytest.mark.parametrize("found", [(1.0, 5.03), (1.0, np.nan), (1.0,), (1.0, 5.0, 0.0)])
def test_an_estimate_that_differs_or_is_missing_fails_its_row(found):
    from gpu import checked_distance

    expected = estimates(1.0, 5.0)
    assert checked_distance(estimates(1.01, 5.0), expected, 0.01) == pytest.approx(0.005)
    with pytest.raises(ValueError, match="errors off the CPU's"):
        checked_distance(estimates(*found), expected, 0.01)


@pytest.mark.parametrize(
    ("job", "seconds", "said"), [(sys.exit, 300, "SystemExit: 600"), (time.sleep, 0, "Out of time")]
)
def test_a_row_that_fails_or_hangs_is_printed_and_ends(job, seconds, said, capsys):
    from gpu import run_row
    from gpu_rows import Row

    assert not run_row(Row("A row of {}", job, 600, 600), 600, seconds)
    assert f"| A row of 600 | FAILED. {said}" in capsys.readouterr().out
