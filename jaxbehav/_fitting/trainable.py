"""Estimate the parameters of trainable covariates, along with the coefficients."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from .._errors import listing
from .._likelihoods.columns import Columns
from .._likelihoods.interface import Likelihood
from .._likelihoods.objective import Objective
from .._likelihoods.trainable import TrainableObjective
from .._model.law_parameters import whole_numbers, with_floats
from .._model.model import Model, Transition, terms_of
from .._model.trainable import TRAINABLE, Parameter, parameters_in, trainable_in, vector_of
from .._rows.dataset import Dataset
from .estimate import Settings, estimate
from .optimizer import Minimized
from .posterior import Posterior, covariance, uncertainty
from .profile import Held, profile_interval

# Below this ratio of an effect to its error, the shape of the effect is mostly chance.
_CLEAR = 4.0
# A profile that reaches this many times as far as the Wald interval is far from a parabola.
_SKEWED = 2.0
_MOST_PROFILED = 10
# In the logarithm of a timescale. Only rounding ends a profile that far out.
_BOUNDLESS = 25.0


def parts_to_estimate(likelihood: Likelihood, model: Model) -> list[tuple[Transition, ...]]:
    """A covariate's parameters tie all the transitions together."""
    if trainable_in(model.rates):
        return [(*terms_of(model), TRAINABLE)]
    return likelihood.independent_parts(model)


def objective_for(
    likelihood: Likelihood, columns: Columns, data: Dataset, is_penalized: bool
) -> Objective:
    """Parameters start at their given values, and coefficients at the best for those."""
    if TRAINABLE not in columns.owners:
        return likelihood.objective(columns, data, is_penalized)
    plain = columns.without_parameters()
    # A term that has shrunk away would give its parameters no slope.
    found = estimate(plain, likelihood.objective(plain, data, True), Settings(select=False))
    return TrainableObjective(
        likelihood, columns, data, np.r_[found.coef, vector_of(columns.model)]
    )


def with_given_signs(objective: Minimized, coef: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The parameters. One whose sign does not matter, as in a square, has the one it was given."""
    first, loss = len(coef) - len(given), objective.loss(coef[None])[0][0]
    for column in first + np.flatnonzero(coef[first:] * given < 0):
        turned = np.where(np.arange(len(coef)) == column, -coef, coef)
        if abs(objective.loss(turned[None])[0][0] - loss) < 1e-6:
            coef = turned
    return coef[first:]


class Findings(NamedTuple):
    """Of the parameters: their rows in `Fit.parameters`, and what needs care."""

    rows: list[tuple]
    notes: list[str]


def _clearness(columns: Columns, posterior: Posterior, coef: np.ndarray, covariate: str) -> float:
    """Roughly, the z of all the covariate's terms together, if its parameters were known."""
    posterior = posterior.given_the_rest(columns.size)
    own = columns.spread([covariate in trainable_in(slot.part) for slot in columns.slots])
    own = np.flatnonzero(own & posterior.free)
    spread = covariance([(posterior, sparse.csr_array(np.eye(columns.size)[own]))])
    # Few clusters cannot tell the covariance of many coefficients.
    plain = posterior.factor.whiten(np.eye(columns.size)[own])
    statistic = coef[own] @ np.linalg.lstsq(plain @ plain.T, coef[own])[0]
    statistic /= max(np.trace(spread) / max((plain**2).sum(), 1e-300), 1)
    return float(np.sqrt(max(statistic - posterior.freedom[own].sum() + 1, 0)))


def _notes_on_covariates(columns: Columns, posterior: Posterior, coef: np.ndarray) -> list[str]:
    notes = []
    for name, covariate in trainable_in(columns.model.rates).items():
        if whole := whole_numbers(with_floats(covariate.fn)):
            notes.append(f"In {name!r}, {listing(whole)} is a whole number, and was not estimated.")
        if _clearness(columns, posterior, coef, name) < _CLEAR:
            notes.append(
                f"The effect of {name!r} is too weak to tell its parameters. They were free to "
                "match chance, so an interval or a p-value is no evidence of that effect. Judge it "
                "on held-out time."
            )
    return notes


def _notes_on_interval(name: str, value: float, ends: np.ndarray, margin: float) -> list[str]:
    if np.isnan(margin):
        return [
            f"The data cannot tell {name!r}, so it stays as it was given. It has no slope, as in a "
            "threshold, or a coefficient does the same job."
        ]
    if np.abs(ends - value).max() < _SKEWED * margin:
        return []
    return [
        f"The data leave {name!r} loose. Its own interval allows for that, but those of the "
        "coefficients are rough."
    ]


def _row(parameter: Parameter, value: float, error: float, ends: np.ndarray) -> tuple:
    if parameter.is_logarithm:
        ends = np.where(np.abs(ends - value) > _BOUNDLESS, np.copysign(np.inf, ends - value), ends)
        value, error, ends = np.exp(value), np.exp(value) * error, np.exp(ends)
    return None, parameter.name, value, error, *ends


def findings_of(columns: Columns, held: Held, posterior: Posterior) -> Findings:
    """The posterior has these columns, and then one for each parameter."""
    parameters, size = parameters_in(columns.model), len(posterior.free)
    doubt = uncertainty([(posterior, sparse.csr_array(np.eye(size)[columns.size :]))])
    found = Findings([], _notes_on_covariates(columns, posterior, held.center))
    each = zip(parameters, range(columns.size, size), doubt.error, doubt.margin, strict=True)
    for parameter, column, error, margin in each:
        value = held.center[column]
        error, margin = (error, margin) if posterior.free[column] else (np.nan, np.nan)
        ends = value + margin * np.array([-1, 1])
        if np.isfinite(margin) and len(parameters) <= _MOST_PROFILED:
            ends = profile_interval(held, posterior, column, margin)
        found.rows.append(_row(parameter, value, error, ends))
        if posterior.uncalibrated is None or not posterior.free[column]:
            found.notes.extend(_notes_on_interval(parameter.name, value, ends, margin))
    return found
