"""The size of each variable's effect, as ratios of rates at telling values, and its term's test.

Variables are collinear if the data tell their ratios apart only with a tenfold variance.
"""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.sparse.csgraph import connected_components

from .._inference.fit_tables import log_rate_ratio
from .._inference.result import Fit
from .._model.bases import Tiles
from .._model.categories import CategoricalBasis, Factor
from .._model.model import Transition
from .._model.term import Basis
from .._notes import Kind, of_kind
from .._regression.columns import Slot
from .._regression.posterior import LEAST_DOF, Posterior
from ..plot._layout import unit_of
from ..plot._slices import bases_in_rate, quantiles_of, restricted, usual_values
from .candidate import Candidate
from .experimental_design import DEAD_TIME
from .multiple_testing import LEVEL

_COLUMNS = (
    *("variable", "source", "target", "at", "versus", "ratio", "lower", "upper", "p_value"),
    *("steady", "error", "freedom", "unseen", "choices", "poles"),
    *("p_term", "to_control"),
)
# The percentiles 10, 20 and so on to 90, among the quantiles of a fit.
_DECILES = np.arange(20, 181, 20)
# The usual two values tell the effect if they span this share of it.
_TELLING = 0.5
# A cycle has no ends to leave out, and its peaks may be narrow.
_AROUND = np.arange(1, 200, 2)
_STEPS_AROUND = 24

# The level that the others are set against, if one has such a name.
_CONTROL = re.compile(
    r"control|ctrl|ctl|vehicle|veh|saline|sham|placebo|untreated|baseline|wt|wild.?type", re.I
)

# The usual mark of collinearity is a variance inflation factor over 10.
_INFLATION = 10

_Row = dict[str, Any]


class Pole(NamedTuple):
    value: Any
    words: str


def _is_cyclic(basis: Any) -> bool:
    return getattr(basis, "period", None) is not None


def _spanning(quantiles: np.ndarray, basis: Any) -> np.ndarray:
    """Values all round a cycle, over the middle four fifths of the time, or else the extremes."""
    if _is_cyclic(basis):
        # These are whole hours for the time of day.
        step, first = basis.period / _STEPS_AROUND, basis.knots[0]
        return first + step * (np.round((quantiles[_AROUND] - first) / step) % _STEPS_AROUND)
    return quantiles[_DECILES] if quantiles[180] > quantiles[20] else quantiles[[0, -1]]


def _grid(fit: Fit, pair: Transition, variable: Candidate, basis: Basis) -> list[Pole]:
    """Round values of the variable, each with its words."""
    values = _spanning(quantiles_of(fit, pair, basis), basis)
    if basis.name == "dwell":
        # No bout ends in the dead time, so a ratio against a moment in it would mean nothing.
        ends = [dead.edges[-2] for dead in bases_in_rate(fit, pair, DEAD_TIME)]  # pyright: ignore
        live = values[values > max(ends, default=-np.inf)]
        values = live if len(np.unique(live)) > 1 else values
    rounded = np.array([float(f"{value:.2g}") for value in values])
    # Rounding must not carry a value far, as it would a year or a coordinate.
    values = rounded if np.abs(values - rounded).max() <= 0.1 * np.ptp(values) else values
    unit = unit_of(basis.covariate, fit.model.time_unit, fit.length_unit)
    before, _, after = (variable.wording or "").partition("{}")
    before = before if variable.wording else f"with {basis.name} at "
    numbers = {v: f"{v:,.6g} {unit or ''}".strip().replace("-", "−") for v in np.unique(values)}
    return [Pole(value, before + number + after) for value, number in numbers.items()]


def _held(fit: Fit, pair: Transition) -> dict[str, Any]:
    """Values at which to hold the other variables.

    A level whose animals were never in the source state has no rate, so no factor is held there.
    """
    at = usual_values(fit, pair)
    for posterior, (owner, part, columns, _) in fit._slots():
        if owner == pair and isinstance(part, Factor) and part.levels:
            at[part.name] = part.levels[np.argmax(posterior.exposure[columns] > 0)]
    return at


class _Question(NamedTuple):
    """A variable's term in one transition."""

    fit: Fit
    variable: Candidate
    posterior: Posterior
    slot: Slot

    def never_switches(self, pole: Pole) -> bool:
        if isinstance(basis := self.slot.part, CategoricalBasis):
            index = basis.positions([pole.value])[0]
        elif isinstance(basis, Tiles):
            index = np.searchsorted(basis.edges[1:-1], pole.value, side="right")
        else:
            return False
        return not self.posterior.switches[self.slot.columns][index]

    def ratio(self, top: Pole, bottom: Pole, steady: bool, choices: int = 1) -> _Row:
        """Its interval and p-value hold for the best of so many `choices`, by Bonferroni's bound.

        With no switch on one side, only the prior would bound the ratio that way.
        """
        pair, name = self.slot.owner, self.variable.name
        at = _held(self.fit, pair)
        tables = [pd.DataFrame([at | {name: pole.value}]) for pole in (top, bottom)]
        log_ratio, error = log_rate_ratio(self.fit, (pair, pair), *tables)
        never = [self.never_switches(pole) for pole in (top, bottom)]
        freedom = np.maximum(error.dof, LEAST_DOF)
        widening = np.divide(*scipy.stats.t.isf([LEVEL / 2 / choices, LEVEL / 2], freedom))
        margins = np.where(never, np.inf, widening * error.margin) * [-1, 1]
        with np.errstate(over="ignore"):
            ratios = np.exp(log_ratio[0] + np.r_[0, margins])
        p_value = np.minimum(choices * error.p_value(log_ratio)[0], 1)
        row = name, *pair, top.words, bottom.words, *ratios, p_value, steady
        unseen = next((p.words for p, no in zip((top, bottom), never, strict=True) if no), "")
        return dict(
            zip(_COLUMNS, (*row, *np.ravel(error), unseen, choices, (top, bottom)), strict=False)
        )


def _usual_poles(variable: Candidate, grid: list[Pole], ordered: bool) -> list[tuple[Pole, Pole]]:
    if variable.poles:
        return [(Pole(*variable.poles[0]), Pole(*variable.poles[1]))]
    return [(grid[-1], grid[0])] * (len(grid) > 1) if ordered else [(p, grid[0]) for p in grid[1:]]


def _peaks_and_trough(grid: list[Pole], curve: np.ndarray) -> list[tuple[Pole, Pole]]:
    """Each peak of a cycle that stands well out, against its lowest point. The highest is first."""
    lowest = int(np.argmin(curve))
    around = np.arange(lowest, lowest + len(grid) + 1) % len(grid)
    tops = scipy.signal.find_peaks(curve[around], prominence=_TELLING * np.ptp(curve))[0]
    peaks = sorted(around[tops], key=lambda peak: -curve[peak])
    return [(grid[peak], grid[lowest]) for peak in peaks]


def _levels(question: _Question) -> list[Pole]:
    """The control comes first. If several are named as one, it is the one with most time."""
    _, _, posterior, (_, basis, columns, _) = question
    times = dict(zip(basis.levels, posterior.exposure[columns], strict=True))  # pyright: ignore
    levels = sorted(times, key=lambda level: -times[level] if _CONTROL.fullmatch(level) else 0)
    # Nothing can be set against a level that was never in the source state.
    levels.sort(key=lambda level: not times[level] > 0)
    return [Pole(level, f"with {question.variable.name} {level}") for level in levels]


def _rows(question: _Question) -> list[_Row]:
    """The usual ratios, and that of the highest rate to the lowest if those miss the effect."""
    fit, variable, posterior, slot = question
    pair, basis, p_term = slot.owner, slot.part, fit._test(posterior, slot).p_value
    has_levels = isinstance(basis, CategoricalBasis)
    grid = _levels(question) if has_levels else _grid(fit, pair, variable, basis.factors[0])
    at = _held(fit, pair) | {variable.name: [pole.value for pole in grid]}
    curve = np.log(restricted(fit, pair).rates(at)["rate"].to_numpy())
    whole = np.fmax.reduce(curve) - np.fmin.reduce(curve)
    ordered = not variable.poles and not has_levels
    steady = not ordered or _is_cyclic(basis) or whole <= 1.2 * abs(curve[-1] - curve[0])
    choices = math.comb(len(grid), 2)
    peaks = _peaks_and_trough(grid, curve) if ordered and _is_cyclic(basis) else []
    rows = [question.ratio(*two, steady, choices) for two in peaks]
    rows = rows or [question.ratio(*two, steady) for two in _usual_poles(variable, grid, ordered)]
    # Any clear difference from a control is what the experiment asked about.
    to_control = has_levels and bool(_CONTROL.fullmatch(grid[0].value))
    least = whole * (0.0 if to_control else 0.999 if has_levels else _TELLING)
    telling = any(abs(np.log(row["ratio"])) >= least and row["p_value"] < LEVEL for row in rows)
    rows = [row | {"to_control": to_control} for row in rows]
    if p_term < LEVEL and whole > 0 and not telling:
        ends = grid[np.nanargmax(curve)], grid[np.nanargmin(curve)]
        if {end.words for end in ends} not in [{row["at"], row["versus"]} for row in rows]:
            rows.append(question.ratio(*ends, steady, choices) | {"to_control": False})
    return [row | {"p_term": p_term} for row in rows]


def contrasts(fit: Fit, variables: Sequence[Candidate]) -> pd.DataFrame:
    """For each variable and transition, ratios of rates and the p-value of the whole term.

    Columns:
        at, versus, poles: The two values, in words and as they are.
        ratio, lower, upper, p_value: The ratio, with its own interval and test.
        error, freedom: Its logarithm's standard error, and the degrees of freedom of that.
        steady: Whether the curve runs one way between the two values.
        unseen: The words of a value at which there was no switch, if there is one.
        choices: The number of pairs from which these two values were picked.
        p_term: The test of the whole term.
        to_control: Whether `versus` is a level that is named as a control.
    """
    questions = [
        _Question(fit, variable, posterior, slot)
        for variable in variables
        for posterior, slot in fit._slots()
        if slot.part.label == variable.name
    ]
    rows = [row for question in questions for row in _rows(question)]
    numbers = ("ratio", "lower", "upper", "p_value", "error", "freedom", "p_term")
    return pd.DataFrame(rows, columns=pd.Index(_COLUMNS)).astype(dict.fromkeys(numbers, float))


def _partial_correlations(fit: Fit, pair: Transition, ratios: pd.DataFrame) -> np.ndarray:
    """Between the estimates of some log ratios, each pair given all the others."""
    at = _held(fit, pair)
    places = [
        at | {name: pole.value}
        for name, poles in zip(ratios["variable"], ratios["poles"], strict=True)
        for pole in poles
    ]
    _, posterior, rows, _ = fit._predict(pair, pd.DataFrame(places))
    rows = rows.toarray()
    white = posterior.factor.whiten(rows[0::2] - rows[1::2])
    errors = np.linalg.norm(white, axis=1, keepdims=True)
    information = np.linalg.pinv((white / errors) @ (white / errors).T, hermitian=True)
    return information / np.sqrt(np.outer(information.diagonal(), information.diagonal()))


def aliased(fit: Fit, table: pd.DataFrame) -> list[tuple[Transition, list[str]]]:
    """The variables that are exact copies in a transition. The fit kept all but the last."""
    tested, copies = set(table["variable"]), []
    for note in of_kind(fit.notes, Kind.UNIDENTIFIED):
        partners = [name for name in note.data.get("partners", ()) if name in tested]
        if partners and note.data["term"] in tested:
            copies.append((tuple(note.data["transition"]), [*partners, note.data["term"]]))
    return copies


def collinear_groups(fit: Fit, table: pd.DataFrame) -> list[list[str]]:
    """The sets of variables whose usual ratios cannot be told apart in some transition."""
    copies = [names for _, names in aliased(fit, table)]
    # The first of a group stands for it, so that must be one which the fit kept.
    names = pd.Index(sorted(table["variable"].unique(), key=lambda n: n in [c[-1] for c in copies]))
    linked = np.zeros((len(names), len(names)), bool)
    for copy in copies:
        linked[names.get_loc(copy[-1]), names.get_indexer(pd.Index(copy))] = True
    usual = table.drop_duplicates(["variable", "source", "target"]).query("0 < error < inf")
    codes = names.get_indexer(pd.Index(usual["variable"]))
    by_transition: Any = usual.groupby(["source", "target"]).indices
    for pair, rows in by_transition.items():
        if len(rows) > 1:
            correlations = _partial_correlations(fit, pair, usual.iloc[rows])
            linked[np.ix_(codes[rows], codes[rows])] |= correlations**2 > 1 - 1 / _INFLATION
    count, group_of = connected_components(linked)
    groups = (list(names[group_of == number]) for number in range(count))
    return [group for group in groups if len(group) > 1]
