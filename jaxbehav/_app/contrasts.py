"""The size of each variable's effect: ratios of rates at telling values, and the term's test."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._inference.result import Fit
from .._model.categories import Categorical
from .._model.model import Transition
from .._model.term import Basis
from ..plot._scales import quantiles_of
from ..plot._slices import held, restricted
from ..plot._text import unit_of
from .variables import Variable

_COLUMNS = ("variable", "source", "target", "at", "versus", "ratio", "lower", "upper", "p_value")
_FURTHER = ("steady", "p_term", "error", "freedom")
# The percentiles 10, 20 and so on to 90, among the quantiles of a fit.
_DECILES = np.arange(20, 181, 20)
# The usual two values tell the effect if they span this share of it.
_TELLING = 0.5


class Pole(NamedTuple):
    value: Any
    words: str


def _grid(fit: Fit, pair: Transition, variable: Variable, basis: Basis) -> list[Pole]:
    """Round values over the middle four fifths of the time, or else the extremes."""
    quantiles = quantiles_of(fit, pair, basis)
    values = quantiles[_DECILES] if quantiles[180] > quantiles[20] else quantiles[[0, -1]]
    rounded = np.array([float(f"{value:.2g}") for value in values])
    # Rounding must not carry a value far, as it would a year or a coordinate.
    values = rounded if np.abs(values - rounded).max() <= 0.1 * np.ptp(values) else values
    unit = unit_of(basis.covariate, fit.model.time_unit, fit.length_unit)
    before, _, after = (variable.wording or "").partition("{}")
    before = before if variable.wording else f"with {basis.name} at "
    numbers = {v: f"{v:,.6g} {unit or ''}".strip().replace("-", "−") for v in np.unique(values)}
    return [Pole(value, before + number + after) for value, number in numbers.items()]


def _poles(fit: Fit, pair: Transition, variable: Variable, basis: Basis) -> Iterator[tuple]:
    """Pairs of values, and whether the rate runs steadily between them.

    If the usual pairs miss most of the effect, its highest and lowest points are a further one.
    """
    if isinstance(basis, Categorical):
        grid = [Pole(level, f"with {basis.name} {level}") for level in basis.levels or ()]
        usual, telling = [(pole, grid[0]) for pole in grid[1:]], 0.999
    else:
        grid, telling = _grid(fit, pair, variable, basis), _TELLING
        usual = [(grid[-1], grid[0])] * (len(grid) > 1)
        usual = [tuple(Pole(*pole) for pole in variable.poles)] if variable.poles else usual
    values = [pole.value for pole in (*grid, *(pole for two in usual for pole in two))]
    rates = restricted(fit, pair).rates(held(fit, pair) | {basis.name: values})["rate"].to_numpy()
    curve, ends = np.split(np.log(rates), [len(grid)])
    spans = np.abs(ends[::2] - ends[1::2])
    whole = np.fmax.reduce(curve) - np.fmin.reduce(curve)
    ordered = not variable.poles and not isinstance(basis, Categorical)
    for two, span in zip(usual, spans, strict=True):
        yield *two, not ordered or whole <= 1.2 * span
    if whole > 0 and not (spans >= telling * whole).any():
        yield grid[np.nanargmax(curve)], grid[np.nanargmin(curve)], not ordered


def _rows(
    fits: Sequence[Fit], variable: Variable, pair: Transition, number: int
) -> Iterator[tuple]:
    """Each figure is that of the fit which leaves the most doubt. `number` is the term's slot."""
    slots = [list(fit._slots())[number] for fit in fits]
    tests = [fit._test(*slot).p_value for fit, slot in zip(fits, slots, strict=True)]
    p_term = np.nan if np.isnan(tests[0]) else np.nanmax(tests)
    at, name = held(fits[0], pair), variable.name
    for top, bottom, steady in _poles(fits[0], pair, variable, slots[0][1].part.factors[0]):
        tables = [pd.DataFrame([at | {name: pole.value}]) for pole in (top, bottom)]
        found = [fit._log_ratio((pair, pair), *tables) for fit in fits]
        log_ratio, doubt = max(found, key=lambda one: one[1].margin[0])
        with np.errstate(over="ignore"):
            ratios = np.exp(log_ratio[0] + np.r_[0, -doubt.margin, doubt.margin])
        words, p_value = (top.words, bottom.words), doubt.p_value(log_ratio)[0]
        yield name, *pair, *words, *ratios, p_value, steady, p_term, *np.ravel(doubt)


def contrasts(fit: Fit, clustered: Fit, variables: Sequence[Variable]) -> pd.DataFrame:
    """For each variable and transition, ratios of rates and the p-value of the whole term.

    A fact's errors come from the random effects of its replicates. Any other variable must also
    hold up against the spread between the clusters.
    """
    rows = [
        row
        for variable in variables
        for number, (_, slot) in enumerate(fit._slots())
        if slot.part.label == variable.name
        for row in _rows(
            [fit] if variable.fact else [fit, clustered], variable, slot.leader, number
        )
    ]
    table = pd.DataFrame(rows, columns=pd.Index([*_COLUMNS, *_FURTHER]))
    return table.astype(dict.fromkeys((*_COLUMNS[5:], *_FURTHER[1:]), float))
