"""The ratio of two fitted rates, with its interval."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._errors import InputError
from .._model.links import rate_and_slope
from .._model.model import Transition
from .posterior import Uncertainty, uncertainty

if TYPE_CHECKING:
    from .result import Fit


def log_rate_ratio(
    fit: "Fit", pairs: tuple[Transition, Transition], top: pd.DataFrame, bottom: pd.DataFrame
) -> tuple[np.ndarray, Uncertainty]:
    log_ratio, combinations = np.zeros(len(top)), {}
    for sign, pair, table in zip((1, -1), pairs, (top, bottom), strict=True):
        eta, posterior, rows, room = fit._predict(pair, table)
        with np.errstate(invalid="ignore"):
            rate, slope = rate_and_slope(fit.model.link, np.where(np.isnan(room), eta, np.nan))
        log_ratio += sign * np.log(rate)
        rows = sparse.csr_array(rows.multiply(np.nan_to_num(sign * slope + 0 * rate)[:, None]))
        combinations[posterior] = combinations.get(posterior, 0) + rows
    return log_ratio, uncertainty(list(combinations.items()))


def contrast_table(
    fit: "Fit",
    top: pd.DataFrame,
    changed: pd.DataFrame,
    transitions: tuple[Transition, Transition] | None,
) -> pd.DataFrame:
    """The rates at `top`, over those with the columns of `changed` put in."""
    if transitions and (len(transitions) != 2 or isinstance(transitions[0], str)):
        raise InputError(
            f"transitions= sets one transition against another, so it takes two, not "
            f"{transitions!r}. For one against itself, leave it out and take that row."
        )
    if len(changed) not in (1, len(top)):
        raise InputError(f"versus must have one row or {len(top)}, but it has {len(changed)}.")
    bottom = top.assign(**{str(k): np.resize(v.to_numpy(), len(top)) for k, v in changed.items()})
    tables = []
    for pairs in [transitions] if transitions else [(p, p) for p in fit.model.transitions]:
        log_ratio, doubt = log_rate_ratio(fit, pairs, top, bottom)
        with np.errstate(over="ignore"):
            ratio, lower, upper = (
                np.exp(log_ratio + step) for step in (0, -doubt.margin, doubt.margin)
            )
        p_value = doubt.p_value(log_ratio)
        found = {"ratio": ratio, "lower": lower, "upper": upper, "p_value": p_value}
        tables.append(top.assign(source=pairs[0][0], target=pairs[0][1], **found))
    return pd.concat(tables, ignore_index=True)
