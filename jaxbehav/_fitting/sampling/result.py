"""`Samples`: draws from the posterior of a fit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..._errors import InputError, require_count
from ..._machine import computing
from ..._model.distribution import from_link
from ..._model.links import rate_and_slope
from ..._model.model import Model
from ..._model.trainable import parameters_in
from ..display import Result
from ..predict import as_table, rate_columns
from ..result import Fit
from .unknowns import Unknowns, unknowns_of

LABELS = ("source", "target", "term", "index")
_ENDS = (0.025, 0.975)
_ROWS_AT_ONCE = 2048


def _coefficients(fit: Fit, unknowns: Unknowns, values: np.ndarray) -> np.ndarray:
    firsts = {id(p): own for p, (_, own) in zip(fit._posteriors, unknowns.columns, strict=True)}
    found = [values[:, firsts[id(p)]] @ fit._own_rows(p, slot).T for p, slot in fit._slots()]
    return np.hstack([values[:, :0], *found])


def in_users_units(fit: Fit, values: np.ndarray) -> tuple[list[tuple], np.ndarray]:
    """The `LABELS` of each quantity, and its draws. `values` has the unknowns, then the spreads."""
    unknowns = unknowns_of(fit)
    labels: list[tuple] = [
        (*s.owner, s.part.label, i) for _, s in fit._slots() for i in range(s.part.size)
    ]
    columns = list(_coefficients(fit, unknowns, values).T)
    first = len(columns)
    for number, (name, is_logarithm) in enumerate(parameters_in(fit.model), first):
        labels.append((None, None, name, 0))
        columns.append(np.exp(values[:, number]) if is_logarithm else values[:, number])
    for place in unknowns.places:
        labels.append((place.state, None, place.owner[1], 0))
        columns.append(np.asarray(from_link(place.link, values[:, len(columns)])))
    for own in unknowns.spreads:
        labels.append((*own.owner, f"{fit.model.rates[own.owner].parts[own.part].label}.sd", 0))
        columns.append(values[:, len(columns)])
    return labels, np.column_stack(columns)


def summary_of(labels: list[tuple], draws: np.ndarray) -> pd.DataFrame:
    lower, upper = np.quantile(draws, _ENDS, axis=0)
    return pd.DataFrame(labels, columns=pd.Index(LABELS)).assign(
        estimate=draws.mean(axis=0), std_error=draws.std(axis=0, ddof=1), lower=lower, upper=upper
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Samples(Result):
    """The result of `sample`. Its `len` is the number of draws.

    Attributes:
        table: source, target, term and index, as in `Fit.coefficients`; the posterior's mean and
            standard deviation as estimate and std_error; lower and upper (95%); r_hat; and ess, the
            effective number of draws. After the coefficients come the parameters of trainable
            covariates, those of hidden states' distributions, and each `Random` term's sd.
        notes: Whatever needs care. Each was also given as a warning.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    _fit: Fit
    _values: Float[np.ndarray, "chains draws size"]
    _diverged: Bool[np.ndarray, "chains draws"]

    def __len__(self) -> int:
        return self._diverged.size

    @property
    def divergences(self) -> int:
        """The draws after which NUTS lost its way. With any, the tails may be wrong."""
        return int(self._diverged.sum())

    @property
    def r_hat(self) -> float:
        """The largest in the table. It is near 1 if the chains agree."""
        return float(np.nanmax(self.table["r_hat"]))

    @property
    def _draws(self) -> np.ndarray:
        """The chains take turns, so that the first few draws are independent."""
        return self._values.swapaxes(0, 1).reshape(len(self), -1)

    def model(self, i: int) -> Model:
        """The model at draw `i`, ready to simulate."""
        if require_count("i", i, 0) >= len(self):
            raise InputError(f"There are {len(self):,} draws, so i must be below that, not {i}.")
        unknowns, draw = unknowns_of(self._fit), self._draws[i]
        with computing():
            return unknowns.model_at(*np.split(draw, [len(draw) - len(unknowns.spreads)]))

    def rates(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> pd.DataFrame:
        """As `Fit.rates`, with the posterior's median as the rate, and its central 95%."""
        fit, table, tables = self._fit, as_table(at), []
        fit._require_rates()
        places = {
            id(p): own
            for p, (_, own) in zip(fit._posteriors, unknowns_of(fit).columns, strict=True)
        }
        for pair in fit.model.transitions:
            prediction = fit._predict(pair, table)
            draws, found = (
                self._draws[:, places[id(prediction.posterior)]],
                np.empty((3, len(table))),
            )
            for first in range(0, len(table), _ROWS_AT_ONCE):
                own = slice(first, first + _ROWS_AT_ONCE)
                found[:, own] = np.quantile(prediction.rows[own] @ draws.T, (0.5, *_ENDS), axis=1)
            columns = rate_columns(fit.model.link, pair, prediction)
            # A tile without data, or without switches, is as the fit has it.
            is_drawn = np.isfinite(prediction.eta) & np.isnan(prediction.room)
            for name, eta in zip(("rate", "lower", "upper"), found, strict=True):
                columns[name] = np.where(
                    is_drawn, rate_and_slope(fit.model.link, eta)[0], columns[name]
                )
            tables.append(table.assign(**columns))
        return pd.concat(tables, ignore_index=True)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with a variable for each term, named like "rest → walk: speed"."""
        try:
            import arviz
        except ImportError:
            raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        with computing():
            labels, draws = in_users_units(self._fit, self._values.reshape(len(self), -1))
        by_name: dict[str, list[np.ndarray]] = {}
        for (source, target, term, _), own in zip(labels, draws.T, strict=True):
            owner = " → ".join(state for state in (source, target) if state is not None)
            by_name.setdefault(f"{owner}: {term}" if owner else term, []).append(own)
        shape = self._diverged.shape
        groups = {
            "posterior": {
                name.replace("/", "_"): np.stack(own, -1).reshape(*shape, *[-1] * (len(own) > 1))
                for name, own in by_name.items()
            },
            "sample_stats": {"diverging": self._diverged},
        }
        is_old = int(arviz.__version__.partition(".")[0]) < 1
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)  # pyright: ignore

    def _summary(self) -> tuple[str, pd.DataFrame]:
        headline = (
            f"Samples: {len(self):,} draws in {len(self._values)} chains, R-hat up to "
            f"{self.r_hat:.3f}, {self.divergences} divergences"
        )
        return headline, self.table.fillna({"source": "", "target": ""})
