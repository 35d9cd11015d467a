"""`check`: test the residuals of a fit, and gather the tests in a `Check`.

The method of inference gives residuals of one of two kinds. Those of switches get the score tests
of `score_tests.py`. The pseudo-residuals of measurements are tested for their distribution, their
autocorrelation, and their mean along each covariate.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence

import jax
import numpy as np
import pandas as pd
import scipy
import scipy.special
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._data.tracks import Tracks
from .._display import Result
from .._errors import InputError, listing, warn
from .._inference.method import Along, PseudoResiduals, SwitchResiduals, Trials, View
from .._inference.result import Fit
from .._model.bases import Linear
from .._model.categories import ANIMAL, RECORDING, CategoricalBasis, Factor
from .._model.covariate import AnyCovariate
from .._model.model import bases_of
from .._model.network import networks_in
from .._model.term import Basis
from .._notes import reworded
from .._rows.identity import with_levels_by_label
from .._rows.plan import require_model_and_tracks
from .score_tests import Sampling, tested_along

Covariates = str | AnyCovariate | Iterable[str | AnyCovariate]
RESCALED_TIME = "rescaled time"
_TESTS = ("source", "target", "covariate", "statistic", "df", "p_value")
_COUNTS = (*_TESTS[:3], "level", "low", "high", "center", "observed", "expected", "lower", "upper")
_LAGS, _BINS, _LEAST_IN_A_BIN = 10, 10, 10
# A correlation below this widens the intervals by under a tenth.
_SLIGHT = 0.1
# The name, the chi-squared statistic and its degrees of freedom.
_Test = tuple[str, float, int]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Check(Result):
    """The result of `check`. A p-value is NaN where there are too few switches to test.

    Attributes:
        p_value: For all the tests together. A small one says that the model does not fit.
        table: By transition: source, target, observed, expected, p_value, and worst, the covariate
            along which it fits least well.
        tests: source, target, covariate, statistic, df, p_value, not adjusted for their number.
        counts: In bins of each covariate: observed and expected switches, and the range, lower to
            upper, that would hold 95% of observed counts. A bin is a level, or runs from low to
            high.
        notes: Whatever was dropped or needs care.
        residuals: With hidden states: recording, time, animal, and each measurement's
            pseudo-residual, which is standard normal if the model is right. Then `table` and
            `tests` have a variable in place of source and target, and `counts` is empty.
        autocorrelation: With hidden states: variable, lag, correlation, and the `limit` within
            which 95% of the correlations should lie.
    """

    p_value: float
    table: pd.DataFrame
    tests: pd.DataFrame
    counts: pd.DataFrame
    notes: tuple[str, ...]
    _covariates: Mapping[str, AnyCovariate]
    _units: tuple[str | None, str | None]
    _states: tuple[str, ...]
    residuals: pd.DataFrame | None = None
    autocorrelation: pd.DataFrame | None = None

    def _summary(self) -> tuple[str, pd.DataFrame]:
        if np.isnan(self.p_value):
            return "Check: too few switches to test", self.table
        verdict = "the model does not fit" if self.p_value < 0.05 else "no misfit found"
        return f"Check: p = {self.p_value:.2g}, {verdict}", self.table


def _as_basis(covariate: str | AnyCovariate, tracks: Tracks) -> Basis:
    if isinstance(covariate, str) and covariate in (ANIMAL, RECORDING, *tracks.levels):
        return with_levels_by_label(Factor(covariate), tracks)
    return Linear(covariate)


def _along(fit: Fit, tracks: Tracks, along: Covariates) -> Along:
    """No two of the covariates have one name."""
    in_model = {b.name: b for b in bases_of(fit.model) if not isinstance(b, CategoricalBasis)}
    along = along if isinstance(along, Iterable) and not isinstance(along, str) else [along]
    further: dict[str, Basis] = {}
    for basis in (_as_basis(covariate, tracks) for covariate in along):
        if basis.name in further or basis.name == RESCALED_TIME:
            raise InputError(f"along has the name {basis.name!r} twice. Give one another name.")
        further[basis.name] = basis
    return Along([b for name, b in in_model.items() if name not in further], [*further.values()])


def _simes(p_values: ArrayLike) -> float:
    """Simes's (1986) one p-value for many tests, which stays valid when they agree."""
    ranked = np.sort(np.asarray(p_values, dtype=float))
    ranked = ranked[~np.isnan(ranked)]
    ranks = np.arange(1, len(ranked) + 1)
    return float((ranked * len(ranked) / ranks).min()) if len(ranked) else np.nan


def _by_transition(everything: Sequence[Trials], tests: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for trials in everything:
        source, target = trials.pair
        its = tests[(tests.source == source) & (tests.target == target) & tests.p_value.notna()]
        worst = its.sort_values(["p_value", "statistic"], ascending=[True, False]).covariate
        rows.append(
            {"source": source, "target": target, "observed": int(trials.observed.sum())}
            | {"expected": trials.expected.sum(), "p_value": _simes(its.p_value)}
            | {"worst": next(iter(worst), None)}
        )
    return pd.DataFrame(rows)


def _switch_tests(residuals: SwitchResiduals) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tests, and the counts behind them."""
    main, tests, tables = residuals.views[0], [], []
    binary = not main.data.tracks.exact_times
    for data, all_trials, bases in residuals.views:
        for trials in all_trials:
            related = [other for other in main.trials if other.posterior is trials.posterior]
            as_poisson = related if binary and residuals.is_poisson else []
            sampling = Sampling(binary, residuals.in_sample, as_poisson)
            for basis in bases:
                if tested := tested_along(trials, data, basis, sampling):
                    label = (*trials.pair, RESCALED_TIME if basis is None else basis.name)
                    tests.append(dict(zip(_TESTS, (*label, *tested[0]), strict=True)))
                    tables.append(tested[1].assign(**dict(zip(_TESTS, label, strict=False))))
    counts = pd.concat(tables, ignore_index=True)
    return pd.DataFrame(tests), counts.reindex(columns=list(_COUNTS))


def _dropped_notes(views: list[View]) -> list[str]:
    main, unit = views[0].data.totals, views[0].data.tracks.time_unit
    notes = main.dropped_note(unit)
    for data, _, (basis,) in views[1:]:
        if basis and sum(data.totals.dropped.values()) > sum(main.dropped.values()) * (1 + 1e-9):
            notes += [
                reworded(note, f"Along {basis.name!r}: {note}")
                for note in data.totals.dropped_note(unit)
            ]
    return notes


def _untested_notes(table: pd.DataFrame, tests: pd.DataFrame, further: list[Basis]) -> list[str]:
    untested = [f"{a} → {b}" for a, b in table[table.p_value.isna()].to_numpy()[:, :2]]
    notes = [f"Too few switches are expected to test {listing(untested)}."] if untested else []
    for name in (basis.name for basis in further if basis.name not in set(tests.covariate)):
        notes.append(f"{name!r} has no value in these tracks, so nothing was tested along it.")
    return notes


def _remarks(fit: Fit, tests: pd.DataFrame, in_sample: bool) -> list[str]:
    """The notes that are not worth a warning."""
    notes = []
    if skipped := tests.p_value.isna().sum():
        notes.append(
            f"{skipped} of {len(tests)} tests were not made, for too few switches or too little "
            "variation. A large p-value says nothing about those."
        )
    if not in_sample:
        notes.append("These are not the tracks that were fitted, so they count as new data.")
    if networks_in(fit.model.rates):
        notes.append("The p-values do not allow for what a Network's hidden layers learned.")
    return notes


def _of_switches(fit: Fit, residuals: SwitchResiduals, along: Along) -> Check:
    main = residuals.views[0]
    tests, counts = _switch_tests(residuals)
    table, tracks = _by_transition(main.trials, tests), main.data.tracks
    notes = _dropped_notes(residuals.views) + _untested_notes(table, tests, along.further)
    for note in notes:
        warn(note)
    return Check(
        _simes(tests.p_value),
        table,
        tests,
        counts,
        (*notes, *_remarks(fit, tests, residuals.in_sample), *residuals.remarks),
        {basis.name: basis.covariate for basis in (*along.in_model, *along.further)},
        (tracks.time_unit, tracks.length_unit),
        main.data.names.states,
    )


def _distribution_test(residuals: np.ndarray) -> _Test:
    """Pearson's test on bins of equal probability."""
    bins = int(np.clip(len(residuals) // (5 * _LEAST_IN_A_BIN), 2, 2 * _BINS))
    counts = np.histogram(scipy.special.ndtr(residuals), bins, (0, 1))[0]
    return "distribution", float(((counts - counts.mean()) ** 2).sum() / counts.mean()), bins - 1


def _mean_test(name: str, residuals: np.ndarray, values: np.ndarray, is_level: bool) -> _Test:
    """Whether the residuals' mean differs between bins of a covariate."""
    both = ~np.isnan(residuals + values)
    residuals, values = residuals[both], values[both]
    if not is_level and len(values):
        count = int(np.clip(len(values) // (2 * _LEAST_IN_A_BIN), 2, _BINS))
        values = np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
    _, bins, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) < 2:
        return name, np.nan, 0
    sums = np.bincount(bins, residuals - residuals.mean())
    return name, float((sums**2 / counts).sum() / residuals.var()), len(counts) - 1


def _autocorrelation(
    residuals: np.ndarray, track: np.ndarray, lags: int
) -> tuple[Float[np.ndarray, " lags"], np.ndarray]:
    """The autocorrelation within tracks, and how many pairs each lag has."""
    seen = ~np.isnan(residuals)
    centered, track = residuals[seen] - residuals[seen].mean(), track[seen]
    products, pairs = np.zeros((2, lags))
    for lag in range(1, min(lags + 1, len(centered))):
        together = track[lag:] == track[:-lag]
        products[lag - 1], pairs[lag - 1] = (
            (centered[lag:] * centered[:-lag]) @ together,
            together.sum(),
        )
    return products / np.maximum(pairs, 1) / (centered.var() or 1.0), pairs


def _correlations(residuals: dict[str, np.ndarray], track: np.ndarray) -> pd.DataFrame:
    tables = []
    for variable, values in residuals.items():
        correlation, pairs = _autocorrelation(values, track, _LAGS)
        columns = {"variable": variable, "lag": np.arange(1, _LAGS + 1), "correlation": correlation}
        limit = scipy.stats.norm.ppf(0.975) / np.sqrt(np.maximum(pairs, 1))
        tables.append(pd.DataFrame(columns | {"limit": limit})[pairs >= _LEAST_IN_A_BIN])
    return pd.concat(tables, ignore_index=True)


def _tests_of(
    residuals: np.ndarray,
    correlations: pd.DataFrame,
    covariates: Sequence[tuple[Basis, np.ndarray]],
) -> Iterator[_Test]:
    yield _distribution_test(residuals[~np.isnan(residuals)])
    z = scipy.stats.norm.ppf(0.975) * correlations["correlation"] / correlations["limit"]
    yield "autocorrelation", float((z**2).sum()), len(z)
    for basis, values in covariates:
        yield _mean_test(basis.name, residuals, values, isinstance(basis, CategoricalBasis))


def _by_variable(tests: pd.DataFrame, correlations: pd.DataFrame) -> pd.DataFrame:
    first = correlations.drop_duplicates("variable").set_index("variable")["correlation"]
    return pd.DataFrame(
        {"variable": variable, "autocorrelation": first.get(variable, np.nan)}
        | {
            "p_value": _simes(its["p_value"]),
            "worst": its.sort_values("p_value")["covariate"].iloc[0],
        }
        for variable, its in tests.groupby("variable", sort=False)
    )


def _dependence_notes(correlations: pd.DataFrame) -> list[str]:
    first = correlations.drop_duplicates("variable")
    return [
        f"Dependence is left in the residuals of {variable!r}: their autocorrelation from one to "
        f"the next is {correlation:.2f}. The intervals are then too narrow, and further states "
        "will seem needed. Take steps over a longer interval, or add jb.covariates.previous to a "
        "parameter."
        for variable, correlation, limit in first[["variable", "correlation", "limit"]].to_numpy()
        if abs(correlation) > max(_SLIGHT, 1.5 * limit)
    ]


def _of_measurements(fit: Fit, tracks: Tracks, residuals: PseudoResiduals, along: Along) -> Check:
    correlations, rows = _correlations(residuals.by_variable, residuals.track), []
    for variable, values in residuals.by_variable.items():
        its = correlations[correlations["variable"] == variable]
        rows += [(variable, *test) for test in _tests_of(values, its, residuals.covariates)]
    tests = pd.DataFrame(rows, columns=pd.Index(["variable", "covariate", "statistic", "df"]))
    tests["p_value"] = scipy.stats.chi2.sf(tests["statistic"], tests["df"])
    notes = [*residuals.notes, *_dependence_notes(correlations)]
    for note in notes:
        warn(note)
    return Check(
        _simes(tests["p_value"]),
        _by_variable(tests, correlations),
        tests,
        pd.DataFrame(columns=pd.Index(_COUNTS)),
        (*notes, *residuals.remarks),
        {basis.name: basis.covariate for basis in (*along.in_model, *along.further)},
        (tracks.time_unit, tracks.length_unit),
        fit.model.states,
        residuals.places.assign(**residuals.by_variable),
        correlations,
    )


def check(
    fit: Fit,
    tracks: Tracks,
    *,
    along: Covariates = (),
) -> Check:
    """Test whether the switches come when the fitted model expects them.

    Each transition is tested along its rescaled waiting time, which shows a wrong dependence on
    the time spent in a state, and along each covariate of the model, which shows a wrong shape.
    With hidden states, each measurement's pseudo-residuals are tested instead: their distribution,
    their autocorrelation, and their mean along each covariate. After likelihood="motion", the
    terms are fitted again to a path of the states that is drawn at random, and tested on that.

    Args:
        tracks: Those that were fitted, or others that the fit has not seen.
        along: Further covariates, to find one that the model lacks. Besides variables and
            covariates, it takes "dwell", "time", "animal" and "recording".

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> lacking = jb.fit(jb.Model(jb.Intercept()), tracks)
        >>> bool(jb.check(lacking, tracks, along="z").p_value < 0.001)
        True
    """
    if not isinstance(fit, Fit):
        raise InputError(f"check takes the result of jb.fit, not a {type(fit).__name__}.")
    fit, method = fit._with_known_parameters(), fit._method
    with jax.enable_x64(True):
        require_model_and_tracks([fit.model], tracks, method.needs_labels)
        bases = _along(fit, tracks, along)
        residuals = method.residuals(fit.model, fit._posteriors, tracks, fit.max_gap, bases)
    if isinstance(residuals, SwitchResiduals):
        return _of_switches(fit, residuals, bases)
    return _of_measurements(fit, tracks, residuals, bases)
