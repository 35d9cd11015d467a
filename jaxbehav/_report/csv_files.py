"""The files that stand beside the report."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from .._analysis.attempts import Skipped
from .._analysis.candidate import Candidate
from .._analysis.claims import Claims
from .._analysis.evidence import Evidence
from .._analysis.findings import findings_of, findings_table
from .._analysis.observed_budgets import budget_table
from .._analysis.predictive_simulation import PredictiveCheck
from .._analysis.study import Study
from .._data.long_table import given_order
from .._data.overview import origins_of
from .._data.tracks import Tracks
from .._inference.averaging import Averages
from .._io.saving import save
from ..plot._slices import Slice, bases_in_rate, rates_on
from .folder import FILES, FIT
from .page import Provenance

_CONTRASTS = (
    *("variable", "source", "target", "at", "versus", "ratio", "lower", "upper", "p_value"),
    *("steady", "p_adjusted", "claimed"),
)


# Degrees keep the names that their file gave them.
_COORDINATES = "^([xyz]|(?i:lon|long|lng|longitude|lat|latitude))$"
_Cell = TypeVar("_Cell")


def _as_text(value: _Cell) -> _Cell | str:
    """A spreadsheet would run text that starts like a formula. An apostrophe stops that."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def as_csv(table: pd.DataFrame) -> bytes:
    safe = table.rename(columns=_as_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].astype(object).map(_as_text)
    return safe.to_csv(index=False, lineterminator="\r\n").encode(errors="replace")


def contrasts_table(claims: Claims) -> pd.DataFrame:
    return claims.contrasts.loc[:, list(_CONTRASTS)]


def _curves(averages: Averages, variables: Sequence[Candidate]) -> pd.DataFrame:
    """The numbers behind the plots of rates."""
    fit, tables = averages.fit, []
    for pair in fit.model.transitions:
        names = [variable.name for variable in variables if bases_in_rate(fit, pair, variable.name)]
        for along in [(name,) for name in names] or [()]:
            over = averages if fit.model.rates[pair].bases else None
            scales, values = rates_on(fit, Slice(pair, along, ()), 0.0, over)
            columns: dict[str, Any] = {"source": pair[0], "target": pair[1]}
            columns |= {"variable": along[0] if along else None}
            columns |= {"value": scales[0].values if along else None}
            ends = dict(zip(("rate", "lower", "upper"), values.reshape(3, -1), strict=True))
            tables.append(pd.DataFrame(columns | ends))
    return pd.concat(tables, ignore_index=True)


def _decoded(study: Study, given: Tracks) -> pd.DataFrame:
    """Every row that was given, as it was given. One that got no state has none here."""
    keys, inferred = ["recording", "animal", "time"], study.tracks.to_dataframe()
    rows = given.to_dataframe().iloc[given_order(given.recordings)]
    rows = rows[keys].join(rows.filter(regex=_COORDINATES))
    origins = dict(zip((r.name for r in given.recordings), origins_of(given), strict=True))
    if None not in origins.values():
        elapsed = pd.to_timedelta(rows["time"].round(6), unit="s")
        rows.insert(
            3, "timestamp", pd.to_datetime(rows["recording"].astype(str).map(origins)) + elapsed
        )
    probabilities = [f"p_{state}" for state in study.tracks.states]
    return rows.merge(inferred.filter([*keys, "state", *probabilities]), on=keys, how="left")


def resemblance_table(simulation: PredictiveCheck) -> pd.DataFrame:
    table = simulation.fitted.table.assign(
        distance_with_constant_rates=simulation.constant.table["distance"]
    )
    return table.assign(yardstick=table.pop("yardstick")).reset_index()


def files_of(evidence: Evidence, provenance: Provenance) -> dict[str, bytes]:
    claims, gains, fit = evidence.claims, evidence.gains, evidence.claims.fit
    findings = findings_table(findings_of(claims))
    tables = {
        "findings.csv": findings.assign(sentence=findings["sentence"].map(provenance.reword)),
        "budget.csv": budget_table(evidence.budgets),
        "contrasts.csv": contrasts_table(claims),
        "rates.csv": _curves(evidence.averages, claims.variables),
        "coefficients.csv": fit.coefficients(),
        "counts.csv": fit.counts(),
        "bouts.csv": evidence.study.tracks.bouts(),
    }
    if evidence.study.labeling:
        tables["decoded.csv"] = _decoded(evidence.study, provenance.tracks)
    if evidence.study.step_states:
        tables |= {
            "states.csv": evidence.study.step_states.table,
            "parameters.csv": fit.parameters(),
        }
    if evidence.study.swimmer:
        tables["parameters.csv"] = fit.parameters()
    if not isinstance(evidence.comparison, Skipped) and gains is not None:
        paired = evidence.comparison.differences().drop(columns="bits_per_event")
        tables["variables.csv"] = gains.reset_index()
        tables["comparison.csv"] = evidence.comparison.table.join(paired).reset_index()
    if not isinstance(evidence.check, Skipped):
        tables["check.csv"] = evidence.check.tests
    if not isinstance(claims.interaction, Skipped):
        tables["interaction.csv"] = claims.interaction.table
    if not isinstance(evidence.simulation, Skipped):
        if evidence.simulation.laws is not None:
            tables["motion.csv"] = evidence.simulation.laws
        tables["resemblance.csv"] = resemblance_table(evidence.simulation)
    files = {name: as_csv(tables[name]) for name in FILES if name in tables}
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder, FIT), fit)
        return files | {FIT: Path(folder, FIT).read_bytes()}
