"""The steps of a clock or of a path, from each row to the next of the same animal."""

import numpy as np
import pandas as pd


def steps_of(values: np.ndarray, series: np.ndarray, lag: int = 1) -> np.ndarray:
    """The change since `lag` rows earlier in the same series, and NaN where there is none."""
    # The smaller the integers, the quicker the sort.
    order = np.argsort(series.astype(np.min_scalar_type(series.max(initial=0))), kind="stable")
    later, earlier = order[lag:], order[:-lag]
    steps = np.full(len(values), np.nan, np.result_type(values, float))
    with np.errstate(over="ignore", invalid="ignore"):
        steps[later] = np.where(
            series[later] == series[earlier], values[later] - values[earlier], np.nan
        )
    return steps


def series_of(frame: pd.DataFrame) -> np.ndarray:
    """For each row of a long table, a number that is shared by one animal in one recording."""
    return frame.groupby(["recording", "animal"], sort=False).ngroup().to_numpy()


def places_of(frame: pd.DataFrame) -> np.ndarray:
    """The positions of a long table as complex numbers, which are NaN if it has none."""
    if "x" not in frame or "y" not in frame:
        return np.full(len(frame), np.nan, complex)
    return frame["x"].to_numpy() + 1j * frame["y"].to_numpy()
