"""`check` for hidden states: are the pseudo-residuals independent and standard normal?"""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
import scipy.special
from jaxtyping import Array

from ..._data.tracks import Tracks
from ..._errors import InputError, warn
from ..._inference.hmm.method import passes_over
from ..._inference.hmm.passes import Passes, autocorrelation, pseudo_residuals
from ..._inference.hmm.series import Series
from ..._inference.result import Fit
from ..._model.animal import Names, Reads
from ..._model.calls import basis_reads
from ..._model.categories import Categorical
from ..._model.kernels import kernel_for
from ..._model.term import Basis
from .residuals import simes
from .result import COUNTS, Check

_LAGS, _BINS, _LEAST_IN_A_BIN = 10, 10, 10
# A correlation below this widens the intervals by under a tenth.
_SLIGHT = 0.1
_Test = tuple[str, float, int]


def _of_distribution(residuals: np.ndarray) -> _Test:
    """Pearson's test on bins of equal chance."""
    bins = int(np.clip(len(residuals) // (5 * _LEAST_IN_A_BIN), 2, 2 * _BINS))
    counts = np.histogram(scipy.special.ndtr(residuals), bins, (0, 1))[0]
    return "distribution", float(((counts - counts.mean()) ** 2).sum() / counts.mean()), bins - 1


def _along(name: str, residuals: np.ndarray, values: np.ndarray, is_level: bool) -> _Test:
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


def _values(basis: Basis, series: Series) -> Array:
    """Of a pair covariate, the least."""
    values = series.scene.map(basis.read)
    return values if values.ndim == 1 else jnp.nanmin(values, axis=0)


def _before(passes: Passes, basis: Basis, track: np.ndarray) -> np.ndarray:
    """A covariate at the row before, as that of a row itself may be made of its measurement."""
    read = kernel_for(_values, basis)
    values = passes.real_rows([read(series) for series in passes.chunks()])
    return np.where(np.diff(track, prepend=-1) == 0, np.roll(values, 1), np.nan)


def _places(passes: Passes) -> pd.DataFrame:
    tables = []
    for recording, own in passes.by_recording():
        row, animal = np.divmod(passes.cell[own], len(recording.animals))
        labels = np.array(recording.animals, dtype=object)[animal]
        tables.append(
            pd.DataFrame(
                {"recording": recording.name, "time": recording.time[row], "animal": labels}
            )
        )
    return pd.concat(tables, ignore_index=True)


def _correlations(residuals: dict[str, np.ndarray], track: np.ndarray) -> pd.DataFrame:
    tables = []
    for variable, own in residuals.items():
        correlation, pairs = autocorrelation(own, track, _LAGS)
        columns = {"variable": variable, "lag": np.arange(1, _LAGS + 1), "correlation": correlation}
        limit = scipy.stats.norm.ppf(0.975) / np.sqrt(np.maximum(pairs, 1))
        tables.append(pd.DataFrame(columns | {"limit": limit})[pairs >= _LEAST_IN_A_BIN])
    return pd.concat(tables, ignore_index=True)


def _tests_of(
    residuals: np.ndarray,
    correlations: pd.DataFrame,
    covariates: Sequence[tuple[Basis, np.ndarray]],
) -> Iterator[_Test]:
    yield _of_distribution(residuals[~np.isnan(residuals)])
    z = scipy.stats.norm.ppf(0.975) * correlations["correlation"] / correlations["limit"]
    yield "autocorrelation", float((z**2).sum()), len(z)
    for basis, values in covariates:
        yield _along(basis.name, residuals, values, isinstance(basis, Categorical))


def _table(tests: pd.DataFrame, correlations: pd.DataFrame) -> pd.DataFrame:
    first = correlations.drop_duplicates("variable").set_index("variable")["correlation"]
    return pd.DataFrame(
        {"variable": variable, "autocorrelation": first.get(variable, np.nan)}
        | {
            "p_value": simes(own["p_value"]),
            "worst": own.sort_values("p_value")["covariate"].iloc[0],
        }
        for variable, own in tests.groupby("variable", sort=False)
    )


def dependence_notes(correlations: pd.DataFrame) -> list[str]:
    first = correlations.drop_duplicates("variable")
    return [
        f"Dependence is left in the residuals of {variable!r}: their autocorrelation from one to "
        f"the next is {correlation:.2f}. The intervals are then too narrow, and further states "
        "will seem needed. Take steps over a longer interval, or add jb.covariates.previous to a "
        "parameter."
        for variable, correlation, limit in first[["variable", "correlation", "limit"]].to_numpy()
        if abs(correlation) > max(_SLIGHT, 1.5 * limit)
    ]


def _readable(basis: Basis, names: Names) -> bool:
    """Dwell is hidden too."""
    return "dwell" not in basis_reads(basis, names, Reads()).own


def check_hidden(fit: Fit, tracks: Tracks, bases: Sequence[Basis]) -> Check:
    passes = passes_over(fit.model, tracks, fit.max_gap, bases)
    residuals, places, names = pseudo_residuals(passes), _places(passes), passes.cutting.plan.names
    residuals = {v: own for v, own in residuals.items() if np.isfinite(own).sum() > 1}
    if not residuals:
        raise InputError("These tracks have too few measurements to check the model on.")
    track = passes.track_numbers()
    covariates = [(b, _before(passes, b, track)) for b in bases if _readable(b, names)]
    correlations = _correlations(residuals, track)
    rows = [
        (variable, *test)
        for variable, own in residuals.items()
        for test in _tests_of(own, correlations[correlations["variable"] == variable], covariates)
    ]
    tests = pd.DataFrame(rows, columns=pd.Index(["variable", "covariate", "statistic", "df"]))
    tests["p_value"] = scipy.stats.chi2.sf(tests["statistic"], tests["df"])
    notes = passes.cutting.totals.dropped_note(tracks.time_unit) + dependence_notes(correlations)
    for note in notes:
        warn(note)
    if len(covariates) < len(bases):
        notes.append(
            "Nothing was tested along dwell, which is hidden. The autocorrelation shows it."
        )
    return Check(
        simes(tests["p_value"]),
        _table(tests, correlations),
        tests,
        pd.DataFrame(columns=pd.Index(COUNTS)),
        tuple(notes),
        {basis.name: basis.covariate for basis in bases},
        (tracks.time_unit, tracks.length_unit),
        fit.model.states,
        places.assign(**residuals),
        correlations,
    )
