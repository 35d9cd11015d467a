"""Tables of what each variable does: its held-out gain, its contrasts and its rates."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._inference.comparison import Comparison
from .._inference.result import Fit
from .._model.categories import Categorical
from .._model.model import Transition
from ..plot._scales import bases_of, quantiles_of
from ..plot._slices import Slice, evaluate, held, restricted
from ..plot._text import unit_of
from .variables import Variable

EVERYTHING = "all variables"
SUPPORTED, SHARED, UNSUPPORTED = "supported", "only on its own", "not supported"
_CONTRASTS = ("variable", "source", "target", "at", "versus", "ratio", "lower", "upper", "p_value")


def without(variable: Variable) -> str:
    return f"all but {variable.name}"


def gains(comparison: Comparison, variables: Sequence[Variable]) -> pd.DataFrame:
    """Each variable's held-out gain on its own and on top of the others, strongest first."""
    alone, rows = comparison.differences(), {}
    lost = comparison.differences(EVERYTHING) if len(variables) > 1 else None
    for variable in variables:
        own = added = alone.loc[variable.name, ["bits_per_event", "lower", "upper"]].to_numpy()
        if lost is not None:
            added = -lost.loc[without(variable), ["bits_per_event", "upper", "lower"]].to_numpy()
        verdict = SUPPORTED if added[1] > 0 else SHARED if own[1] > 0 else UNSUPPORTED
        rows[variable.name] = (*own, *added, verdict)
    columns = [f"{kind}{end}" for kind in ("alone", "added") for end in ("", "_lower", "_upper")]
    table = pd.DataFrame.from_dict(rows, "index", columns=pd.Index([*columns, "verdict"]))
    return table.rename_axis("variable").sort_values("alone", ascending=False, kind="stable")


def figure(value: float) -> str:
    """Two significant figures, without an exponent unless the number is extreme."""
    return f"{float(f'{value:.2g}'):,g}".replace("-", "−") if np.isfinite(value) else "∞"


def _poles(fit: Fit, pair: Transition, variable: Variable) -> Iterator[tuple[tuple, tuple]]:
    basis = bases_of(fit, pair, variable.name)[0]
    if variable.poles:
        yield variable.poles
    elif isinstance(basis, Categorical):
        first, *others = ((level, f"with {basis.name} {level}") for level in basis.levels or ())
        yield from ((other, first) for other in others)
    else:
        unit = unit_of(basis.covariate, fit.model.time_unit, fit.length_unit)
        quantiles = quantiles_of(fit, pair, basis)
        ends = quantiles[[180, 20]] if quantiles[180] > quantiles[20] else quantiles[[-1, 0]]
        rounded = [float(f"{end:.2g}") for end in ends]
        # Rounding must not carry a value far, as it would a year or a coordinate.
        close = np.abs(ends - rounded).max() <= 0.1 * np.ptp(ends)
        high, low = rounded if close else ends
        if high > low:
            words = [
                f"{value:,.6g} {unit or ''}".strip().replace("-", "−") for value in (high, low)
            ]
            lead = "after" if basis.name == "dwell" else "at"
            yield (high, f"{lead} {words[0]}"), (low, f"{lead} {words[1]}")


def holm(p_values: Any) -> np.ndarray:
    """P-values that allow for their number. NaN stays NaN, and is not counted."""
    p_values = np.asarray(p_values, dtype=float)
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def _is_steady(fit: Fit, at: dict[str, Any], name: str, bottom: float) -> bool:
    """Whether the rate between two values stays about within the rates at them."""
    log_rate = np.log(fit.rates(at | {name: np.linspace(bottom, at[name], 12)})["rate"].to_numpy())
    return bool(np.ptp(log_rate) <= 1.2 * abs(log_rate[-1] - log_rate[0]))


def contrasts(fit: Fit, variables: Sequence[Variable]) -> pd.DataFrame:
    """For each variable and transition, the ratio of the rates at two telling values."""
    rows = []
    for variable in variables:
        name = variable.name
        for pair in (pair for pair in fit.model.transitions if bases_of(fit, pair, name)):
            for (top, at), (bottom, versus) in _poles(fit, pair, variable):
                alone, values = restricted(fit, pair), held(fit, pair) | {name: top}
                found = alone.contrast(values, {name: bottom}).iloc[0][list(_CONTRASTS[5:])]
                ordered = not variable.poles and not isinstance(variable.term, Categorical)
                steady = not ordered or _is_steady(alone, values, name, bottom)
                rows.append((name, *pair, at, versus, *found, steady))
    table = pd.DataFrame(rows, columns=pd.Index([*_CONTRASTS, "steady"]))
    return table.assign(p_adjusted=holm(table["p_value"]))


def curves(fit: Fit, variables: Sequence[Variable]) -> pd.DataFrame:
    """The numbers behind the plots of rates."""
    tables = []
    for pair in fit.model.transitions:
        names = [variable.name for variable in variables if bases_of(fit, pair, variable.name)]
        for along in [(name,) for name in names] or [()]:
            scales, values = evaluate(fit, Slice(pair, along, ()), 0.0)
            columns: dict[str, Any] = {"source": pair[0], "target": pair[1]}
            columns |= {"variable": along[0] if along else None}
            columns |= {"value": scales[0].values if along else None}
            ends = dict(zip(("rate", "lower", "upper"), values.reshape(3, -1), strict=True))
            tables.append(pd.DataFrame(columns | ends))
    return pd.concat(tables, ignore_index=True)
