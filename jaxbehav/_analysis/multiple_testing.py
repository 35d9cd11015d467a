"""The one rule that decides what is claimed.

A question is whether a variable changes the rate of one transition. Its p-value is the largest of
those of all the tests that it must pass. One permutation test serves all of a variable's questions,
so its p-value is first divided by their number. Holm's (1979) method, with weights, then holds the
family-wise error rate of the whole report to `LEVEL`. Collinear variables are first tested as a
group, with all of their weights, and each can be claimed only if its group is (Meinshausen 2008).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._model.model import Transition
from .candidate import Candidate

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


def with_p_values(
    contrasts: pd.DataFrame,
    variables: Sequence[Candidate],
    permuted: Mapping[str, float],
    risk_sets: Mapping[Transition, float],
) -> pd.DataFrame:
    """Add p_permuted, p_risk_sets, and p_question, which is that of all the tests together.

    `permuted` has the permutation test's p-value for each social variable, and `risk_sets` that of
    `dwell` within its group.
    """
    asked = contrasts.drop_duplicates(_QUESTION)[[*_QUESTION, "p_term"]]
    names = asked["variable"]
    social = {v.name: permuted.get(v.name, 1.0) for v in variables if v.social}
    asked["p_permuted"] = names.map(social).astype(float)
    pairs = zip(asked["source"], asked["target"], strict=True)
    asked["p_risk_sets"] = np.where(names == "dwell", [risk_sets.get(p, 0.0) for p in pairs], 0.0)
    # One permutation test serves all of a variable's transitions, so it has all of their shares.
    p_permuted = asked["p_permuted"].fillna(0) / names.map(names.value_counts())
    asked["p_question"] = np.max([asked["p_term"], p_permuted, asked["p_risk_sets"]], axis=0)
    return contrasts.merge(asked.drop(columns="p_term"), on=_QUESTION, how="left")


def _questions(contrasts: pd.DataFrame, variables: Sequence[Candidate]) -> pd.DataFrame:
    asked = contrasts.drop_duplicates(_QUESTION)[[*_QUESTION, "p_question"]]
    facts = {variable.name for variable in variables if variable.fact}
    return asked.assign(share=_shares(asked["variable"], facts))


def _by_holm(asked: pd.DataFrame) -> pd.DataFrame:
    return asked.assign(p_adjusted=holm(asked["p_question"], asked["share"].to_numpy()))


def _verdicts(contrasts: pd.DataFrame, asked: pd.DataFrame) -> pd.DataFrame:
    """Of a question's ratios the clearest stands for it, and must exclude 1.

    Any other must be clear at the question's level.
    """
    asked = asked.assign(level=LEVEL * asked["share"])[[*_QUESTION, "level", "p_adjusted"]]
    table = contrasts.merge(asked, on=_QUESTION, how="left")
    p_values = table.groupby(_QUESTION)["p_value"]
    strict = np.minimum(table["p_value"] * p_values.transform("size") * LEVEL / table["level"], 1)
    by_ratio = np.where(table["p_value"] == p_values.transform("min"), table["p_value"], strict)
    adjusted = np.maximum(table["p_adjusted"].to_numpy(dtype=float), by_ratio.astype(float))
    return table.assign(p_adjusted=adjusted, claimed=adjusted < LEVEL)


def judged(contrasts: pd.DataFrame, variables: Sequence[Candidate]) -> pd.DataFrame:
    """Add level, p_adjusted and claimed to a table that has its p-values."""
    return _verdicts(contrasts, _by_holm(_questions(contrasts, variables)))


def judged_with_groups(
    contrasts: pd.DataFrame,
    variables: Sequence[Candidate],
    joint: pd.DataFrame,
    groups: Sequence[Candidate],
) -> pd.DataFrame:
    """As `judged`, with the `joint` contrasts of each group whose members stay in doubt."""
    group_of = {name: group.name for group in groups for name in group.members}
    asked = _questions(contrasts, variables)
    parents = asked.assign(variable=asked["variable"].map(group_of).astype(joint["variable"].dtype))
    shares = parents.groupby(_QUESTION, as_index=False)["share"].sum()
    together = joint.drop_duplicates(_QUESTION)[[*_QUESTION, "p_question"]].merge(shares)
    together["p_adjusted"] = np.minimum(together["p_question"] / together["share"], 1)
    of_parent = parents[_QUESTION].merge(together, how="left")["p_adjusted"].fillna(0).to_numpy()
    asked["p_question"] = np.maximum(asked["p_question"], of_parent * asked["share"])
    singly, jointly = _verdicts(contrasts, _by_holm(asked)), _verdicts(joint, together)

    # A member that is claimed says all that its group would.
    claimed = singly.loc[singly["claimed"], _QUESTION].to_numpy()
    settled = {(group_of.get(name), source, target) for name, source, target in claimed}
    is_open = [tuple(question) not in settled for question in jointly[_QUESTION].to_numpy()]
    has_claimed_member = jointly["variable"].isin({name for name, _, _ in settled})
    is_kept = np.array(is_open, bool) & (jointly["claimed"] | ~has_claimed_member)
    return pd.concat([singly, jointly.loc[is_kept]], ignore_index=True)
