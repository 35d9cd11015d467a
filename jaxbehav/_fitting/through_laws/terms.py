"""The M step: the ordinary regression of the switches that a sweep leads to expect."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..._likelihoods.columns import Columns
from ..._likelihoods.frames import Frames
from ..._likelihoods.motion.expected import Expected
from ..._model.model import Model, terms_of
from ..._rows.binding import Bound, bind
from ..._rows.dataset import Dataset
from ..._rows.rows import Cutting
from ..estimate import Estimate, estimate
from ..options import PRECISIONS, Options, fitted_model, settings_of
from ..posterior import Posterior
from .information import within

# EM's step grows by at most this factor, and to at most this many standard errors a coefficient.
_MOST_GAIN, _LONGEST = 10.0, 1.5


class Rates(NamedTuple):
    data: Dataset
    bound: Bound
    columns: Columns
    estimate: Estimate


def expected_data(
    models: list[Model], expected: Expected, cutting: Cutting, dtype: type
) -> Dataset:
    cutting = cutting.again()
    return Dataset(models, cutting, expected.rows(cutting), dtype)


def regressed(
    model: Model, expected: Expected, cutting: Cutting, options: Options, last: Rates | None
) -> Rates:
    """The terms are placed in the first round, and stay so."""
    data = expected_data([model], expected, cutting, PRECISIONS[options.precision])
    bound = bind(model, data) if last is None else Bound(model, last.bound.samples)
    columns = Columns(bound.model, tuple(terms_of(bound.model))).centered(bound.samples)
    objective = Frames().objective(columns, data, options.penalty is not None)
    return Rates(data, bound, columns, estimate(columns, objective, settings_of(options)))


def with_hidden_states(posterior: Posterior, information: np.ndarray) -> Posterior:
    """With the `information` of the frames, in place of that of the states."""
    complete, penalty = posterior.precision.toarray(), posterior.penalty.toarray()
    precision = within(information + penalty, complete, posterior.free)
    return dataclasses.replace(posterior, precision=sparse.csr_array(precision))


def whitened(step: np.ndarray, precision: np.ndarray, free: np.ndarray) -> np.ndarray:
    """In standard errors, along axes that change smoothly with the precision."""
    size = np.sqrt(precision.diagonal()[free])
    correlation = precision[np.ix_(free, free)] / np.outer(size, size) + 1e-9 * np.eye(len(size))
    return np.linalg.cholesky(correlation).T @ (size * step[free])


def hastened(rates: Rates, missing: np.ndarray | None) -> tuple[Model, np.ndarray]:
    """The model after Newton's step, of which EM's is a part. And that step, `whitened`."""
    columns, found, posterior = rates.columns, rates.estimate, rates.estimate.posterior
    if missing is None:
        return fitted_model(columns.model, columns, found), np.zeros(1)
    free, complete = posterior.free, posterior.precision.toarray()
    own, step = np.ix_(free, free), found.coef - columns.given()
    observed = within(complete - missing, complete, free, 1 / _MOST_GAIN)
    newton = step.copy()
    newton[free] = np.linalg.solve(observed[own], complete[own] @ step[free])
    length = np.sqrt(np.mean(whitened(newton, observed, free) ** 2))
    newton = step + (newton - step) * min(1.0, _LONGEST / (length or 1.0))
    coef = np.where(free, columns.given() + newton, found.coef)
    return fitted_model(columns.model, columns, found._replace(coef=coef)), whitened(
        newton, observed, free
    )
