"""The one rule that decides what the report claims.

A question is whether a variable changes the rate of one transition. Its p-value is the largest of
those of all the tests that it must pass. Holm's method then holds the chance of any false claim in
the whole report to `LEVEL`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._model.model import Transition
from .variables import Variable

LEVEL = 0.05
# Facts are what an experiment was designed to ask, and rest on few replicates.
_SHARE_OF_FACTS = 0.8
_QUESTION = ["variable", "source", "target"]


def holm(p_values: Any, weights: Any = 1.0) -> np.ndarray:
    """P-values that allow for their number. NaN stays NaN, and is not counted."""
    p_values = np.asarray(p_values, dtype=float)
    weights = np.broadcast_to(weights, p_values.shape)
    order = np.argsort(p_values / weights)[: np.isfinite(p_values).sum()]
    left = weights[order][::-1].cumsum()[::-1]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate((p_values / weights)[order] * left)
    return np.minimum(adjusted, 1)


def _shares(names: pd.Series, facts: set[str]) -> np.ndarray:
    """Each question's share of `LEVEL`: equal among facts, among the rest, and within each."""
    is_fact = names.isin(facts).to_numpy()
    counts = [max(names[mask].nunique(), 1) for mask in (is_fact, ~is_fact)]
    shares = np.where(is_fact, _SHARE_OF_FACTS / counts[0], (1 - _SHARE_OF_FACTS) / counts[1])
    shares = shares / names.map(names.value_counts()).to_numpy(dtype=float)
    return shares / (shares.sum() or 1.0)


def judged(
    contrasts: pd.DataFrame,
    variables: Sequence[Variable],
    company: Mapping[str, float],
    risk_sets: Mapping[Transition, float],
    converged: bool,
) -> pd.DataFrame:
    """The contrasts with p_company, p_risk_sets, level, p_adjusted and claimed.

    `company` has the interaction test's p-value for each social variable, and `risk_sets` that of
    `dwell` within its group. Of a question's ratios the clearest stands for it, and must exclude 1.
    Any other must be clear at the question's level.
    """
    asked = contrasts.drop_duplicates(_QUESTION)[[*_QUESTION, "p_term"]]
    names = asked["variable"]
    social = {v.name: company.get(v.name, 1.0) for v in variables if v.social}
    asked["p_company"] = names.map(social).astype(float)
    pairs = zip(asked["source"], asked["target"], strict=True)
    asked["p_risk_sets"] = np.where(names == "dwell", [risk_sets.get(p, 0.0) for p in pairs], 0.0)
    # One interaction test serves all of a variable's transitions, so it has all of their shares.
    by_company = asked["p_company"].fillna(0) / names.map(names.value_counts())
    p_values = np.max([asked["p_term"], by_company, asked["p_risk_sets"]], axis=0)
    shares = _shares(names, {variable.name for variable in variables if variable.fact})
    asked = asked.assign(level=LEVEL * shares, p_adjusted=holm(p_values, shares))
    table = contrasts.merge(asked.drop(columns="p_term"), on=_QUESTION, how="left")
    own = table.groupby(_QUESTION)["p_value"]
    strict = np.minimum(table["p_value"] * own.transform("size") * LEVEL / table["level"], 1)
    by_ratio = np.where(table["p_value"] == own.transform("min"), table["p_value"], strict)
    adjusted = np.maximum(table["p_adjusted"].to_numpy(dtype=float), by_ratio.astype(float))
    adjusted = adjusted if converged else np.full(len(table), np.nan)
    return table.assign(p_adjusted=adjusted, claimed=adjusted < LEVEL)
