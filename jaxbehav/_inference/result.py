"""`Fit`: a fitted model, and tables of what it found."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._errors import InputError, listing
from .._model.bases import Tiles
from .._model.categories import Random
from .._model.model import Model, Transition, followers
from .._model.term import Sample
from .display import Result
from .predict import Prediction, as_table, predict
from .solving.columns import Columns, Slot
from .solving.glm import rate_and_slope
from .solving.posterior import Posterior, reference_distribution, spread_interval, standard_errors


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The result of `fit`.

    Attributes:
        model: The fitted model, ready to simulate.
        log_likelihood: At the estimate, without any penalty.
        converged: Whether the estimate is within 0.001 standard errors of the optimum.
        notes: Whatever was dropped or needs care. Each was also given as a warning.
        length_unit: That of the tracks.
        likelihood, max_gap: As they were given to `fit`.
    """

    model: Model
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]
    length_unit: str | None
    likelihood: str
    max_gap: float | None
    _posteriors: tuple[Posterior, ...]
    _samples: Mapping[Transition, Mapping[str, Sample]]
    # Those of the tracks too, so that a state has the colour here that it has there.
    _states: tuple[str, ...] = ()

    @property
    def edf(self) -> float:
        """The effective degrees of freedom. Without a penalty, the rank of the design."""
        return float(sum(posterior.freedom.sum() for posterior in self._posteriors))

    @property
    def aic(self) -> float:
        """It compares only fits of the same intervals with the same `likelihood`."""
        return 2 * self.edf - 2 * self.log_likelihood

    def _slots(self) -> Iterator[tuple[Posterior, Slot]]:
        for posterior in self._posteriors:
            yield from ((posterior, slot) for slot in Columns(self.model, posterior.leaders).slots)

    def coefficients(self) -> pd.DataFrame:
        """source, target, term, index, estimate, std_error, in the user's units.

        A reference tile or level has estimate and error 0. A tile without switches has an infinite
        error, and one that the data say nothing of has NaN. A `Shared` transition has no rows.
        """
        tables = []
        for posterior, (leader, part, own, first) in self._slots():
            rows = sparse.csr_array(sparse.eye_array(len(posterior.free)))[own]
            if not part.factors:
                mine = Columns(self.model, posterior.leaders).intercept == first
                rows = sparse.csr_array(rows - sparse.csr_array((posterior.shift * mine)[None]))
            error = standard_errors([(posterior, rows)])
            error[posterior.expected_in_empty[own] > 0] = np.inf
            blank = ~posterior.free[own] & (posterior.exposure[own] == 0)
            blank |= (
                bool(part.factors) and not posterior.free[first] and not posterior.switches[first]
            )
            estimate, error = (np.where(blank, np.nan, a) for a in (np.ravel(part.coef), error))
            columns = {"term": part.label, "index": np.arange(part.size), "estimate": estimate}
            tables.append(pd.DataFrame(_named(leader) | columns | {"std_error": error}))
        return pd.concat(tables, ignore_index=True)

    def terms(self) -> pd.DataFrame:
        """source, target, term, size, edf, and for a random term sd, sd_lower, sd_upper (95%)."""
        rows = []
        for posterior, (leader, part, own, _) in self._slots():
            sd = next((float(b.sd) for b in part.factors if isinstance(b, Random)), np.nan)
            ends = (
                (sd, sd) if np.isnan(sd) else spread_interval(posterior, own, part.coef.ravel(), sd)
            )
            rows.append(
                _named(leader)
                | {"term": part.label, "size": part.size, "edf": posterior.freedom[own].sum()}
                | {"sd": sd, "sd_lower": ends[0], "sd_upper": ends[1]}
            )
        return pd.DataFrame(rows)

    def counts(self) -> pd.DataFrame:
        """The sufficient statistics: switches and exposure in each tile or level.

        Each transition's totals stand under the term "intercept". A tile's covariates have the
        columns NAME_low and NAME_high. A pair term counts each neighbour.
        """
        tables = []
        for posterior, (leader, part, own, _) in self._slots():
            if not part.is_discrete:
                continue
            columns: dict[str, Any] = {"term": part.label, "index": np.arange(part.size)}
            columns |= {"switches": posterior.switches[own], "exposure": posterior.exposure[own]}
            for basis, index in zip(part.factors, np.indices(part.shape), strict=True):
                index = index.ravel()
                if isinstance(basis, Tiles):
                    columns[f"{basis.name}_low"] = basis.edges[index]
                    columns[f"{basis.name}_high"] = basis.edges[index + 1]
                else:
                    columns[basis.name] = np.array(basis.levels, dtype=object)[index]  # pyright: ignore
            tables.append(pd.DataFrame(_named(leader) | columns))
        return pd.concat(tables, ignore_index=True)

    def _predict(self, pair: Transition, table: pd.DataFrame) -> Prediction:
        if tuple(pair) not in self.model.transitions:
            raise InputError(
                f"The model has no transition {pair!r}, only {listing(self.model.transitions)}."
            )
        return predict(self.model, self._posteriors, (pair[0], pair[1]), table)

    def rates(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> pd.DataFrame:
        """The columns of `at`, with source, target, rate, and a 95% interval: lower, upper.

        `at` has a column for each covariate; a pair covariate's value stands for one neighbour.
        Leave out a `Random` term's column for the population's rate. The rate is NaN in a tile
        that was never visited.
        """
        table, tables = as_table(at), []
        for pair in self.model.transitions:
            eta, posterior, rows, room = self._predict(pair, table)
            margin = reference_distribution(posterior).ppf(0.975) * standard_errors(
                [(posterior, rows)]
            )
            with np.errstate(invalid="ignore"):
                rate, lower, upper = (
                    rate_and_slope(self.model.link, eta + m)[0] for m in (0, -margin, margin)
                )
            bounded = ~np.isnan(room * eta)
            upper[bounded] = rate[bounded] * room[bounded]
            rate[bounded] = lower[bounded] = 0.0
            tables.append(table.assign(**_named(pair), rate=rate, lower=lower, upper=upper))
        return pd.concat(tables, ignore_index=True)

    def contrast(
        self,
        at: Mapping[str, Any] | pd.DataFrame | None = None,
        versus: Mapping[str, Any] | pd.DataFrame | None = None,
        *,
        transitions: tuple[Transition, Transition] | None = None,
    ) -> pd.DataFrame:
        """The rate at `at` over the rate at `versus`: ratio, lower, upper (95%) and p_value.

        `versus` holds only the covariates that differ. By default each transition is set against
        itself; `transitions=(a, b)` sets a at `at` against b at `versus`.
        """
        top, changed = as_table(at), as_table(versus)
        if len(changed) not in (1, len(top)):
            raise InputError(f"versus must have one row or {len(top)}, but it has {len(changed)}.")
        bottom = top.assign(
            **{str(k): np.resize(v.to_numpy(), len(top)) for k, v in changed.items()}
        )
        tables = []
        for pairs in [transitions] if transitions else [(p, p) for p in self.model.transitions]:
            log_ratio, combinations = 0.0, {}
            for sign, pair, table in zip((1, -1), pairs, (top, bottom), strict=True):
                eta, posterior, rows, room = self._predict(pair, table)
                with np.errstate(invalid="ignore"):
                    rate, slope = rate_and_slope(
                        self.model.link, np.where(np.isnan(room), eta, np.nan)
                    )
                log_ratio = log_ratio + sign * np.log(rate)
                rows = sparse.csr_array(
                    rows.multiply(np.nan_to_num(sign * slope + 0 * rate)[:, None])
                )
                combinations[posterior] = combinations.get(posterior, 0) + rows
            error = standard_errors(list(combinations.items()))
            law = reference_distribution(self._posteriors[0])
            with np.errstate(over="ignore"):
                ratio, lower, upper = (
                    np.exp(log_ratio + k * law.ppf(0.975) * error) for k in (0, -1, 1)
                )
            p_value = 2 * law.sf(np.abs(log_ratio) / np.maximum(error, 1e-9))
            tables.append(
                top.assign(
                    **_named(pairs[0]), ratio=ratio, lower=lower, upper=upper, p_value=p_value
                )
            )
        return pd.concat(tables, ignore_index=True)

    def _summary(self) -> tuple[str, pd.DataFrame]:
        state = "converged" if self.converged else "NOT converged"
        headline = (
            f"Fit, {state}: log-likelihood {self.log_likelihood:,.2f}, edf {self.edf:.1f}, "
            f"AIC {self.aic:,.2f}"
        )
        totals, terms = {}, collections.defaultdict(list)
        for posterior, (leader, part, own, first) in self._slots():
            totals[leader] = posterior.switches[first], posterior.exposure[first]
            if part.factors:
                terms[leader].append(f"{part.label} ({posterior.freedom[own].sum():.1f})")
        return headline, pd.DataFrame(
            {
                "transition": ", ".join(" → ".join(p) for p, _ in followers(self.model, leader)),
                "switches": f"{switches:,.0f}",
                f"exposure ({self.model.time_unit or 'time'})": f"{exposure:,.5g}",
                "terms (edf)": " + ".join(terms[leader]) or "constant",
            }
            for leader, (switches, exposure) in totals.items()
        )


def _named(pair: Transition) -> dict[str, Any]:
    return {"source": pair[0], "target": pair[1]}
