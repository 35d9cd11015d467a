"""`Fit`: a fitted model, and what can be asked of it."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data.tracks import Tracks
from .._data.wording import rounded
from .._display import Result
from .._errors import InputError, listing, warn
from .._machine import computing
from .._model.model import Model, Transition
from .._model.network import networks_in
from .._model.term import CovariateSample
from .._model.trainable import TRAINABLE, held_fixed, parameters_in
from .._regression.columns import Slot
from .._regression.penalties import UserPenalty
from .._regression.posterior import Posterior
from .._regression.prediction import Prediction, as_table, predict, predictions_along, rate_columns
from .._regression.term_tests import TermTest
from .._rows.totals import IN_HOLES, UNLABELED
from . import fit_tables
from .method import Estimated, Method, method_for, require_rates
from .time_budget import budget_at

PARAMETER_COLUMNS = ("state", "name", "estimate", "std_error", "lower", "upper")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The result of `fit`.

    Attributes:
        model: The fitted model, ready to simulate.
        log_likelihood: At the estimate, without any penalty.
        converged: Whether the estimate is within 0.001 standard errors of the optimum. With
            likelihood="motion", whether the last step was under 0.4 of one for each parameter.
        notes: Whatever was dropped or needs care. Each was also given as a warning.
        length_unit: That of the tracks.
        likelihood, max_gap: As they were given to `fit`, or as it chose them for scans.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> fit = jb.fit(jb.Model(jb.Linear("z")), tracks)
    """

    model: Model
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]
    length_unit: str | None
    likelihood: str
    max_gap: float | None
    _posteriors: tuple[Posterior, ...]
    _samples: Mapping[Transition, Mapping[str, CovariateSample]]
    # `Estimated` says what most of these are.
    _states: tuple[str, ...] = ()
    _dropped: Mapping[str, float] | None = None
    _totals: Mapping[str | Transition, float] | None = None
    # Values for covariates that `at` may leave out, such as the report's trend in time.
    _usual: Mapping[str, float] | None = None
    _parameters: pd.DataFrame | None = None
    _other_freedom: float = 0.0
    _draws: "Fit | None" = None
    _penalty: UserPenalty | None = None

    @property
    def edf(self) -> float:
        """The effective degrees of freedom. Without a penalty, the rank of the design.

        It is NaN for a model with a `Network`.
        """
        if networks_in(self.model.rates):
            return np.nan
        return float(sum(each.dof.sum() for each in self._posteriors)) + self._other_freedom

    @property
    def _left_out(self) -> float:
        """The share of the time that was dropped for what the model reads."""
        dropped = (self._dropped or {}).items()
        return sum(share for cause, share in dropped if cause not in (IN_HOLES, UNLABELED))

    @property
    def aic(self) -> float:
        """It compares only fits of the same intervals with the same `likelihood`.

        It warns if time was dropped for what the model reads, as another model would keep that.
        """
        if self._left_out:
            warn(
                f"This AIC leaves out the {rounded(100 * self._left_out, 2)}% of the time that "
                "was dropped for the model's covariates, so it is not comparable with that of a "
                "fit to other rows. jb.compare scores models on the same rows."
            )
        return 2 * self.edf - 2 * self.log_likelihood

    @property
    def _method(self) -> Method:
        return method_for([self.model], self.likelihood)

    def _require_rates(self) -> None:
        require_rates(self.model)

    def _slots(self) -> Iterator[tuple[Posterior, Slot]]:
        return fit_tables.slots_of(self.model, self._posteriors)

    def _with_known_parameters(self) -> "Fit":
        """The fit as if the trainable covariates had been given as they were estimated."""
        if not self._posteriors or TRAINABLE not in (joint := self._posteriors[0]).owners:
            return self
        posterior = joint.given_the_rest(len(joint.free) - len(parameters_in(self.model)))
        return dataclasses.replace(self, model=held_fixed(self.model), _posteriors=(posterior,))

    def _own_rows(self, posterior: Posterior, slot: Slot) -> sparse.csr_array:
        return fit_tables.coefficient_rows(self.model, posterior, slot)

    def coefficients(self) -> pd.DataFrame:
        """source, target, term, index, estimate, std_error, in the user's units.

        A reference tile or level has estimate and error 0. A tile without switches has an infinite
        error, and one that the data say nothing of has NaN. A `Shared` transition has no rows.

        Examples:
            >>> fit.coefficients().query("source == 'up' and target == 'stop'").round(2)
              source target       term  index  estimate  std_error
            4     up   stop  intercept      0     -1.25       0.05
            5     up   stop          z      0      0.68       0.04
        """
        self._require_rates()
        return fit_tables.coefficient_table(self.model, self._posteriors)

    def parameters(self) -> pd.DataFrame:
        """state, name, estimate, std_error, lower, upper (95%), for all that is not a rate.

        A name is like "step.mean", "initial", "friction", "x.tracking_noise" or, of a trainable
        covariate, "memory.timescale". A parameter that is a term has a row for each coefficient,
        like "step.mean.intercept", on the scale of its link. One that was held fixed has none.

        Examples:
            >>> table = hops.parameters()  # `hops` is the fit in the example of `entries`
        """
        if self._parameters is None:
            return pd.DataFrame(columns=pd.Index(PARAMETER_COLUMNS))
        return self._parameters.copy()

    def entries(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> pd.DataFrame:
        """The columns of `at`, with state, name, estimate, and a 95% interval: lower, upper.

        Each parameter of the distributions in `on_entry` gets rows, with a name like
        "burst_turn.mean", on its own scale. `at` is as in `rates`.

        Examples:
            >>> from jaxbehav.distributions import Normal
            >>> rates = {("rest", "hop"): jb.Intercept(0.0), ("hop", "rest"): jb.Intercept(0.0)}
            >>> draws = {"hop": {"x": Normal(mean=jb.Linear("x", coef=-0.5), sd=1.0)}}
            >>> model, start = jb.Model(rates, on_entry=draws), {"state": "rest", "x": 0}
            >>> hops = jb.fit(model, jb.simulate(model, start, duration=2000, dt=1, key=0))
            >>> hops.entries({"x": 1}).round(1)
               x state    name  estimate  lower  upper
            0  1   hop  x.mean      -0.5   -0.6   -0.5
            1  1   hop    x.sd       1.0    1.0    1.1
        """
        each = fit_tables.entries_at(
            self.model, self.parameters(), self._draws, as_table(at), self._usual or {}
        )
        if not (tables := list(each)):
            raise InputError("No distribution in this model's on_entry was fitted.")
        return pd.concat(tables, ignore_index=True)

    def entry_terms(self) -> pd.DataFrame:
        """`terms` for the distributions in `on_entry`, with state and name for the transition.

        Examples:
            >>> tests = hops.entry_terms()  # `hops` is the fit in the example of `entries`
        """
        if self._draws is None:
            raise InputError("No term in this model's on_entry was fitted.")
        return self._draws.terms().rename(columns={"source": "state", "target": "name"})

    def covariance(self) -> pd.DataFrame:
        """The covariance of `coefficients()`, in their order. It is clustered if the fit was.

        Rows and columns are labelled by source, target, term and index. They are NaN for a
        coefficient whose error is not finite, with its squared error on the diagonal.

        Examples:
            >>> fit.covariance().shape
            (12, 12)
        """
        return fit_tables.covariance_table(self.model, self._posteriors)

    def _test(self, posterior: Posterior, slot: Slot) -> TermTest:
        return fit_tables.slot_test(self.model, posterior, slot)

    def terms(self) -> pd.DataFrame:
        """source, target, term, size, edf; for a random term sd, sd_lower, sd_upper; and p_value.

        `p_value` tests the whole term, given the others, and is not adjusted for their number. It
        is NaN for the intercept, for a term of over 1,500 coefficients, where the design cannot
        tell, and where an unsmoothed level has no switch though five or more were due. It is NaN
        too for a term in a trainable covariate, and beside a `Network`: use `compare` for those.

        Examples:
            >>> fit.terms().query("term == 'z'")[["source", "target", "p_value"]].round(2)
               source target  p_value
            1    stop     up     0.99
            3    stop   down     0.88
            5      up   stop     0.00
            7      up   down     0.00
            9    down   stop     0.00
            11   down     up     0.00
        """
        return fit_tables.term_table(self.model, self._posteriors)

    def counts(self) -> pd.DataFrame:
        """The sufficient statistics: switches and exposure in each tile or level.

        Each transition's totals stand under the term "intercept". A tile's covariates have the
        columns NAME_low and NAME_high. A pair term counts each neighbour. With hidden states
        both are expectations given the data, and include bouts that fell between two rows.

        Examples:
            >>> fit.counts()[["source", "target", "switches", "exposure"]].head(2).round()
              source target  switches  exposure
            0   stop     up     579.0    1215.0
            1   stop   down     559.0    1215.0
        """
        self._require_rates()
        return fit_tables.count_table(self.model, self._posteriors)

    def _predict(self, pair: Transition, table: pd.DataFrame) -> Prediction:
        if tuple(pair) not in self.model.transitions:
            raise InputError(
                f"The model has no transition {pair!r}, only {listing(self.model.transitions)}."
            )
        table = table.assign(**{k: v for k, v in (self._usual or {}).items() if k not in table})
        return predict(self.model, self._posteriors, (pair[0], pair[1]), table)

    def rates(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> pd.DataFrame:
        """The columns of `at`, with source, target, rate, and a 95% interval: lower, upper.

        `at` has a column for each covariate; a pair covariate's value stands for one neighbour.
        Leave out a `Random` term's column for the population's rate. The rate is NaN in a tile
        that was never visited.

        Examples:
            >>> fit.rates({"z": 1}).query("source == 'up'").round(2)
               z source target  rate  lower  upper
            2  1     up   stop  0.57   0.52   0.62
            3  1     up   down  0.61   0.57   0.67
        """
        self._require_rates()
        table = as_table(at)
        tables = [
            table.assign(**rate_columns(self.model.link, pair, self._predict(pair, table)))
            for pair in self.model.transitions
        ]
        return pd.concat(tables, ignore_index=True)

    def _on_labels(self, tracks: Tracks) -> tuple[Model, Tracks, float | None]:
        """The model, tracks with a state at each row, and the longest step that is no hole."""
        method = self._method
        model, tracks = method.labeled(self.model, tracks, self.max_gap)
        return model, tracks, method.track_likelihood.longest_step(self.max_gap)

    def predict(self, tracks: Tracks) -> pd.DataFrame:
        """The rates along tracks: recording, time, animal, source, target, rate, lower, upper.

        Each row of the tracks that has a state gets a row for each transition out of that state.
        The rate is NaN where a covariate is missing. An animal or recording that a `Random` term
        was not fitted to gets the population's rate. Hidden states are decoded first.

        Examples:
            >>> rates_along_the_tracks = fit.predict(tracks.select(end=10))
        """
        with computing():
            model, tracks, max_gap = self._on_labels(tracks)
            tables = [
                table.assign(**rate_columns(self.model.link, pair, prediction))
                for table, pair, prediction in predictions_along(
                    model, self._posteriors, tracks, max_gap
                )
            ]
        if not tables:
            raise InputError(
                f"These tracks are never in a state that the model can leave. They have "
                f"{listing(tracks.states)}, and the model has {listing(self.model.states)}."
            )
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def budget(self, at: Mapping[str, Any] | pd.DataFrame | None = None) -> pd.DataFrame:
        """The time budget with the covariates held at `at`, which is as in `rates`.

        After the columns of `at` come state, share (of time, in the long run) and bout (its mean
        length), the last two with 95% intervals as _lower and _upper. Leave `dwell` out of `at`,
        and any covariate of `dwell` alone, to have them run on through each bout. Shares are NaN
        if they depend on the start, as with two states that are never left.

        Examples:
            >>> fit.budget({"z": 0})[["state", "share", "bout"]].round(2)
              state  share  bout
            0  stop   0.25  1.07
            1    up   0.39  1.64
            2  down   0.36  1.51
        """
        self._require_rates()
        tables = []
        with computing():
            for row in as_table(at).to_dict("records") or [{}]:
                row = {str(name): value for name, value in row.items()}
                budget = budget_at(self.model, self._posteriors, row, self._usual or {})
                tables.append(pd.concat([pd.DataFrame(row, index=budget.index), budget], axis=1))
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

        Examples:
            >>> fit.contrast({"z": 1}, versus={"z": 0}).query("target == 'stop'").round(2)
               z source target  ratio  lower  upper  p_value
            2  1     up   stop   1.98   1.83   2.14      0.0
            4  1   down   stop   0.54   0.50   0.58      0.0
        """
        self._require_rates()
        return fit_tables.contrast_table(self, as_table(at), as_table(versus), transitions)

    def _summary(self) -> tuple[str, pd.DataFrame]:
        state = "converged" if self.converged else "NOT converged"
        headline = f"Fit, {state}: log-likelihood {self.log_likelihood:,.2f}"
        if not np.isnan(self.edf):
            headline += f", edf {self.edf:.1f}, AIC {2 * self.edf - 2 * self.log_likelihood:,.2f}"
        if self._left_out:
            headline += (
                f" on {1 - self._left_out:.1%} of the time, so not comparable with a fit to other "
                "rows"
            )
        return headline, fit_tables.transition_table(self.model, self._posteriors)


def fit_from(
    estimated: Estimated, likelihood: str, length_unit: str | None, max_gap: float | None
) -> Fit:
    """The one place that builds a `Fit`."""
    rows, draws = list(estimated.parameters), estimated.draws
    return Fit(
        model=estimated.model,
        log_likelihood=estimated.log_likelihood,
        converged=estimated.converged,
        notes=(*estimated.notes, *estimated.remarks),
        length_unit=length_unit,
        likelihood=likelihood,
        max_gap=max_gap,
        _posteriors=tuple(estimated.posteriors),
        _samples=estimated.samples,
        _states=estimated.states,
        _dropped=estimated.dropped,
        _totals=estimated.totals,
        _parameters=pd.DataFrame(rows, columns=pd.Index(PARAMETER_COLUMNS)) if rows else None,
        _other_freedom=estimated.other_edf,
        _draws=fit_from(draws, "entries", length_unit, None) if draws else None,
    )
