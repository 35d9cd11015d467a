"""`check`: do the switches come when the fitted model expects them?"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy

from ..._data.tracks import Tracks
from ..._errors import InputError, listing, warn
from ..._inference.choice import as_read_by
from ..._inference.result import Fit
from ..._model.bases import Linear
from ..._model.categories import ANIMAL, RECORDING, Categorical, Factor
from ..._model.covariate import AnyCovariate
from ..._model.model import bases_of, is_hidden, owner_of
from ..._model.network import networks_in
from ..._model.term import Basis
from ..._regression.columns import Columns
from ..._rows.dataset import Dataset
from ..._rows.plan import as_tracks_say, level_names, plan_cutting, require_model_and_tracks
from . import bins as check_bins
from . import residuals as check_residuals
from .bins import Bins
from .pseudo_residuals import check_hidden
from .residuals import Noise
from .result import COUNTS, TESTS, Check
from .through_laws import DRAWN, on_drawn_path
from .trials import Trials, dataset_along, likelihood_for, trials_of

Along = str | AnyCovariate | Iterable[str | AnyCovariate]
RESCALED_TIME = "rescaled time"
_MOST_LEVELS_SHOWN = 400


def _as_basis(covariate: str | AnyCovariate, tracks: Tracks) -> Basis:
    if isinstance(covariate, str) and covariate in (ANIMAL, RECORDING, *tracks.levels):
        return as_tracks_say(Factor(covariate), tracks)
    return Linear(covariate)


def _was_fitted_to(fit: Fit, data: Dataset) -> bool:
    """Whether these tracks have the very exposure that the fit saw."""
    states = data.names.states
    for posterior in fit._posteriors:
        for owner, own in Columns(fit.model, posterior.owners).of.items():
            pairs = [p for p in fit.model.transitions if owner_of(fit.model, p)[0] == owner]
            exposure = sum(data.totals.exposure[states.index(a)] for a, _ in pairs)
            switches = sum(data.totals.switches[states.index(a), states.index(b)] for a, b in pairs)
            fitted = posterior.exposure[own.start], posterior.switches[own.start]
            if not np.allclose((exposure, switches), fitted, rtol=1e-6):
                return False
    return True


def _counts(trials: Trials, bins: Bins, noise: Noise, levels: list[str] | None) -> pd.DataFrame:
    narrow = trials.expected @ bins.share
    group = check_residuals.shown_groups(narrow, levels is not None)
    groups = check_residuals.indicators(group)
    expected, first = narrow @ groups, np.flatnonzero(np.diff(group, prepend=-1))
    variance = expected
    if len(first) <= _MOST_LEVELS_SHOWN:
        variance = check_residuals.covariance(trials, bins, groups, noise).diagonal().clip(0)
    margin = scipy.stats.norm.ppf(0.975) * np.sqrt(variance)
    columns = {"observed": bins.observed @ groups, "expected": expected}
    columns |= {"lower": np.maximum(expected - margin, 0), "upper": expected + margin}
    if levels is not None:
        return pd.DataFrame({"level": levels} | columns)
    last = np.r_[first[1:], len(group)] - 1
    # The bounds of the middle narrow bins, which far outliers do not drag along.
    center = (bins.high[(first + last) // 2] + bins.low[(first + last + 1) // 2]) / 2
    bounds = {"low": bins.low[first], "high": bins.high[last], "center": center}
    return pd.DataFrame(bounds | columns)


def _examine(
    trials: Trials, data: Dataset, basis: Basis | None, noise: Noise
) -> tuple[dict[str, Any], pd.DataFrame] | None:
    """One test with its counts, along a covariate or else along rescaled time."""
    levels = None
    if basis is None:
        bins = check_bins.by_rescaled_time(trials, exact_times=not noise.binary)
    elif isinstance(basis, Categorical):
        bins = check_bins.by_level(trials, np.asarray(trials.rows.values[data.index(basis)]))
        levels = level_names(basis, data.names, bins.low)
    else:
        bins = check_bins.by_value(trials, np.asarray(trials.rows.values[data.index(basis)]))
    if not len(bins.observed):
        return None
    label = (*trials.pair, RESCALED_TIME if basis is None else basis.name)
    outcome = check_residuals.score_test(trials, bins, levels is not None, noise)
    counts = _counts(trials, bins, noise, levels).assign(**dict(zip(TESTS, label, strict=False)))
    return dict(zip(TESTS, (*label, *outcome), strict=True)), counts


def _table(everything: Sequence[Trials], tests: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for trials in everything:
        source, target = trials.pair
        own = tests[(tests.source == source) & (tests.target == target) & tests.p_value.notna()]
        worst = own.sort_values(["p_value", "statistic"], ascending=[True, False]).covariate
        rows.append(
            {"source": source, "target": target, "observed": int(trials.observed.sum())}
            | {"expected": trials.expected.sum(), "p_value": check_residuals.simes(own.p_value)}
            | {"worst": next(iter(worst), None)}
        )
    return pd.DataFrame(rows)


def _bases(fit: Fit, tracks: Tracks, along: Along) -> tuple[list[Basis], list[Basis]]:
    """The model's own covariates, and the further ones. No two have one name."""
    own = {b.name: b for b in bases_of(fit.model) if not isinstance(b, Categorical)}
    along = along if isinstance(along, Iterable) and not isinstance(along, str) else [along]
    further: dict[str, Basis] = {}
    for basis in (_as_basis(covariate, tracks) for covariate in along):
        if basis.name in further or basis.name == RESCALED_TIME:
            raise InputError(f"along has the name {basis.name!r} twice. Give one another name.")
        further[basis.name] = basis
    return [basis for name, basis in own.items() if name not in further], list(further.values())


class _View(NamedTuple):
    """Rows, what was expected at them, and the covariates to test along. None is rescaled time."""

    data: Dataset
    trials: list[Trials]
    bases: list[Basis | None]


def _view(fit: Fit, tracks: Tracks, bases: list[Basis | None], extra: list[Basis]) -> _View:
    data = dataset_along(fit, tracks, extra)
    return _View(data, trials_of(fit, data), bases)


def _views(fit: Fit, tracks: Tracks, own: list[Basis], further: list[Basis]) -> list[_View]:
    """Each further covariate has its own, so that its missing values cost the others no rows."""
    main = _view(fit, tracks, [None, *own], [])
    if not main.trials:
        notes = main.data.totals.dropped_note(tracks.time_unit)
        raise InputError(" ".join(["These tracks have no time that the model covers.", *notes]))
    return [main, *(_view(fit, tracks, [basis], [basis]) for basis in further)]


def _all_tests(fit: Fit, views: list[_View], in_sample: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tests, and the counts behind them."""
    tracks, results = views[0].data.tracks, []
    binary = not tracks.exact_times
    as_poisson = binary and likelihood_for(fit, tracks).is_poisson
    for data, all_trials, bases in views:
        for trials in all_trials:
            related = [other for other in views[0].trials if other.posterior is trials.posterior]
            noise = Noise(binary, in_sample, related if as_poisson else [])
            results += filter(None, (_examine(trials, data, basis, noise) for basis in bases))
    counts = pd.concat([counts for _, counts in results], ignore_index=True)
    return pd.DataFrame([test for test, _ in results]), counts.reindex(columns=list(COUNTS))


def _dropped_notes(views: list[_View]) -> list[str]:
    main, unit = views[0].data.totals, views[0].data.tracks.time_unit
    notes = main.dropped_note(unit)
    for data, _, (basis,) in views[1:]:
        if basis and sum(data.totals.dropped.values()) > sum(main.dropped.values()) * (1 + 1e-9):
            notes += [f"Along {basis.name!r}: {note}" for note in data.totals.dropped_note(unit)]
    return notes


def _untested_notes(table: pd.DataFrame, tests: pd.DataFrame, further: list[Basis]) -> list[str]:
    untested = [f"{a} → {b}" for a, b in table[table.p_value.isna()].to_numpy()[:, :2]]
    notes = [f"Too few switches are expected to test {listing(untested)}."] if untested else []
    for name in (basis.name for basis in further if basis.name not in set(tests.covariate)):
        notes.append(f"{name!r} has no value in these tracks, so nothing was tested along it.")
    return notes


def _quiet_notes(fit: Fit, tests: pd.DataFrame, in_sample: bool) -> list[str]:
    """Those that are not worth a warning."""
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


def check(
    fit: Fit,
    tracks: Tracks,
    *,
    along: Along = (),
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
    if fit.likelihood == "motion":
        found = check(*on_drawn_path(fit, tracks), along=along)
        return dataclasses.replace(found, notes=(*found.notes, DRAWN))
    fit, tracks = fit._with_known_parameters(), as_read_by(fit.likelihood, tracks)
    with jax.enable_x64(True):
        require_model_and_tracks([fit.model], tracks)
        own, further = _bases(fit, tracks, along)
        if is_hidden(fit.model):
            return check_hidden(fit, tracks, [*own, *further])
        plan_cutting([fit.model], tracks, None)
        views = _views(fit, tracks, own, further)
    in_sample = _was_fitted_to(fit, views[0].data)
    tests, counts = _all_tests(fit, views, in_sample)
    table = _table(views[0].trials, tests)
    notes = _dropped_notes(views) + _untested_notes(table, tests, further)
    for note in notes:
        warn(note)
    return Check(
        check_residuals.simes(tests.p_value),
        table,
        tests,
        counts,
        tuple(notes + _quiet_notes(fit, tests, in_sample)),
        {basis.name: basis.covariate for basis in (*own, *further)},
        (tracks.time_unit, tracks.length_unit),
        views[0].data.names.states,
    )
