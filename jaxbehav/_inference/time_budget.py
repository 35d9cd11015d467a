"""The time budget of a fitted model: each state's share of time, and its mean bout.

Rates that read dwell make a semi-Markov process. Each state's survival is integrated over steps of
dwell, which gives its mean bout and its mean rates. The shares are the stationary distribution of
the Markov chain with those rates. The intervals come from the delta method.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse as sparse
from jaxtyping import Array, Float
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logit

from .._errors import InputError
from .._markov.matrix_exponential import mean_survival
from .._model.animal import Names, Scene
from .._model.bases import Linear, Tiles
from .._model.calls import basis_reads
from .._model.categories import CategoricalBasis
from .._model.design import rate_and_log_derivative
from .._model.model import Model, Transition, bases_of, owner_of
from .._model.term import Basis
from .._regression.posterior import Posterior, uncertainty
from .._regression.prediction import Prediction, predict

_STEPS = 1200
# The ages of a bout that are followed, as multiples of the shortest and the longest mean bout.
_YOUNGEST, _OLDEST = 1e-9, 1e3
_NO_VARIABLES = Names((), ())


def _reads_dwell_alone(basis: Basis) -> bool:
    try:
        reads = basis_reads(basis, _NO_VARIABLES)
    except InputError:
        return False
    return reads.own == {"dwell"} and not reads.reach and not isinstance(basis, CategoricalBasis)


class _Ages(NamedTuple):
    """Steps of dwell in which the rates count as constant. A last one runs on without end."""

    edges: np.ndarray
    # Hidden bouts whose rates read dwell last whole rows of this length. For all others it is 0.
    row: float

    @property
    def middles(self) -> np.ndarray:
        return np.r_[(self.edges[1:] + self.edges[:-1] - self.row) / 2, self.edges[-1]]


def _ages(model: Model, followed: list[Basis], posteriors: tuple[Posterior, ...]) -> _Ages:
    if not followed:
        return _Ages(np.zeros(1), 0.0)
    waits = [p.exposure[0] / max(p.switches[0], 1) for p in posteriors if p.exposure[0]]
    edges = [np.geomspace(_YOUNGEST * min(waits), _OLDEST * max(waits), _STEPS)]
    edges += [b.edges for b in followed if isinstance(b, Tiles) and b.name == "dwell"]
    edges, row = np.concatenate(edges), model._interval or 0.0
    edges = np.unique(row * np.ceil(edges / row - 1e-9) if row else edges)
    return _Ages(np.r_[0, edges[(edges > 0) & np.isfinite(edges)]], row)


def _at_each_age(at: dict[str, Any], followed: list[Basis], ages: np.ndarray) -> pd.DataFrame:
    scene = Scene({"dwell": ages}, {}, np.zeros((1, len(ages)), bool), _NO_VARIABLES)  # pyright: ignore
    values = {basis.name: np.asarray(scene.map(basis.read)) for basis in followed}
    return pd.DataFrame(at | values, index=range(len(ages)))


def _within_range(
    model: Model, pair: Transition, table: pd.DataFrame, followed: list[Basis]
) -> pd.DataFrame:
    """Past the longest bout seen a rate is held. One that fell on and on would never end a bout."""
    names, table = {basis.name for basis in followed}, table.copy()
    for basis in model.rates[owner_of(model, pair)[0]].bases:
        if basis.name in names and isinstance(basis, Linear) and basis.limits is not None:
            table[basis.name] = table[basis.name].clip(*basis.limits)
    return table


def _budget(
    log_rates: Float[Array, "transitions ages"],
    ages: _Ages,
    sources: Array,
    targets: Array,
) -> Float[Array, "2 states"]:
    """Return the shares and the log bouts. `sources` and `targets` are transitions × states."""
    rates = jnp.exp(log_rates)
    exits = jnp.maximum(sources.T @ rates, 1e-100)
    hazard = exits[:, :-1] * jnp.diff(ages.edges)[None]
    # A bout that ends within a row lasts that row out.
    slowing = mean_survival(exits * ages.row)
    rates, exits = rates * (sources @ slowing), exits * slowing
    survival = jnp.exp(-jnp.pad(jnp.cumsum(hazard, axis=1), ((0, 0), (1, 0))))
    time = survival * jnp.pad(-jnp.expm1(-hazard), ((0, 0), (0, 1)), constant_values=1) / exits
    bouts = time.sum(axis=1)
    mean_rates = (rates * (sources @ time)).sum(axis=1) / (sources @ bouts)
    generator = sources.T @ (mean_rates[:, None] * (targets - sources))
    balance = (generator.T / mean_rates.max()).at[0].set(1.0)
    shares = jnp.linalg.solve(balance, jnp.zeros_like(bouts).at[0].set(1.0))
    return jnp.stack([shares, jnp.log(bouts)])


@jax.jit
def _budget_and_jacobian(*arguments: Any) -> tuple[Array, Array]:
    return _budget(*arguments), jax.jacrev(_budget)(*arguments)


def _ends_in_one_class(sources: np.ndarray, targets: np.ndarray) -> bool:
    """Whether the shares in the long run are the same from every start."""
    count, classes = connected_components(sources.T @ targets, connection="strong")
    leaves = (sources @ classes != targets @ classes).astype(bool)
    return count - len(np.unique((sources @ classes)[leaves])) == 1


def _log_rates(link: str, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
    """Return the log rate at each age, and its slope. An age without data keeps the last rate."""
    eta = pd.Series(prediction.eta).ffill().to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        rate, slope = rate_and_log_derivative(link, eta)
        return np.maximum(np.log(rate), -200), slope * np.isfinite(prediction.eta)


def _predictions(
    model: Model, posteriors: tuple[Posterior, ...], at: dict[str, Any], usual: Mapping[str, float]
) -> tuple[list[Prediction], _Ages]:
    """Predict each transition's rate in each step of dwell, and return those steps too."""
    unheld = {basis.name: basis for basis in bases_of(model) if basis.name not in at}
    followed = [basis for basis in unheld.values() if _reads_dwell_alone(basis)]
    ages = _ages(model, followed, posteriors)
    table = _at_each_age({**usual, **at}, followed, ages.middles)
    return [
        predict(model, posteriors, pair, _within_range(model, pair, table, followed))
        for pair in model.transitions
    ], ages


def _with_intervals(share: np.ndarray, log_bout: np.ndarray, margins: np.ndarray) -> dict:
    """Lay the margins around the logit of each share and the log of each bout."""
    shares, bouts = {}, {}
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for end, step in (("", np.zeros_like(margins)), ("_lower", -margins), ("_upper", margins)):
            shares[f"share{end}"] = expit(logit(share) + step[0] / (share * (1 - share) + 1e-300))
            bouts[f"bout{end}"] = np.exp(log_bout + step[1])
    return shares | bouts


def budget_at(
    model: Model, posteriors: tuple[Posterior, ...], at: dict[str, Any], usual: Mapping[str, float]
) -> pd.DataFrame:
    """`usual` has values for covariates that `at` leaves out."""
    predictions, ages = _predictions(model, posteriors, at, usual)
    log_rates, slopes = np.stack([_log_rates(model.link, p) for p in predictions], axis=1)
    ends = np.array([[model.states.index(state) for state in pair] for pair in model.transitions])
    sources, targets = np.eye(len(model.states))[ends.T]
    budget, jacobian = map(np.array, _budget_and_jacobian(log_rates, ages, sources, targets))
    jacobian = np.nan_to_num(jacobian.reshape(budget.size, *log_rates.shape) * slopes)
    rows: dict[Posterior, Any] = {}
    for index, (_, posterior, design, _) in enumerate(predictions):
        rows[posterior] = rows.get(posterior, 0) + sparse.csr_array(jacobian[:, index] @ design)
    margins = uncertainty(list(rows.items())).margin.reshape(budget.shape)
    share = budget[0].clip(0, 1) if _ends_in_one_class(sources, targets) else budget[0] * np.nan
    # A state that was never seen to end has no bout to speak of.
    seen = [not (p.room > 0).all() for p in predictions]
    log_bout = np.where(sources.T @ seen > 0, budget[1], np.inf)
    return pd.DataFrame({"state": model.states} | _with_intervals(share, log_bout, margins))
