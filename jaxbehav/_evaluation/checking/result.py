"""`Check`: the tests of a fit, and what they rest on."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._display import Result
from ..._model.covariate import AnyCovariate

TESTS = ("source", "target", "covariate", "statistic", "df", "p_value")
COUNTS = (*TESTS[:3], "level", "low", "high", "center", "observed", "expected", "lower", "upper")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Check(Result):
    """The result of `check`. A p-value is NaN where there are too few switches to test.

    Attributes:
        p_value: For all the tests together. A small one says that the model does not fit.
        table: By transition: source, target, observed, expected, p_value, and worst, the covariate
            along which it fits least well.
        tests: source, target, covariate, statistic, df, p_value, not adjusted for their number.
        counts: In bins of each covariate: observed and expected switches, and the range, lower to
            upper, that would hold 95% of observed counts. A bin is a level, or runs from low to
            high.
        notes: Whatever was dropped or needs care.
        residuals: With hidden states: recording, time, animal, and each measurement's
            pseudo-residual, which is standard normal if the model is right. Then `table` and
            `tests` have a variable in place of source and target, and `counts` is empty.
        autocorrelation: With hidden states: variable, lag, correlation, and the `limit` within
            which 95% of the correlations should lie.
    """

    p_value: float
    table: pd.DataFrame
    tests: pd.DataFrame
    counts: pd.DataFrame
    notes: tuple[str, ...]
    _covariates: Mapping[str, AnyCovariate]
    _units: tuple[str | None, str | None]
    _states: tuple[str, ...]
    residuals: pd.DataFrame | None = None
    autocorrelation: pd.DataFrame | None = None

    def _summary(self) -> tuple[str, pd.DataFrame]:
        if np.isnan(self.p_value):
            return "Check: too few switches to test", self.table
        verdict = "the model does not fit" if self.p_value < 0.05 else "no misfit found"
        return f"Check: p = {self.p_value:.2g}, {verdict}", self.table
