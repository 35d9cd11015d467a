"""The files that stand beside the report."""

import tempfile
from pathlib import Path

import pandas as pd

from .._io.saving import save
from . import effects
from .analysis import Analysis
from .attempts import Skipped
from .budgets import budget_table
from .closed_loop import ClosedLoop
from .findings import findings_table
from .output import FILES, FIT, as_csv

_CONTRASTS = (
    *("variable", "source", "target", "at", "versus", "ratio", "lower", "upper", "p_value"),
    *("steady", "p_adjusted", "claimed"),
)


def resemblance_table(loop: ClosedLoop) -> pd.DataFrame:
    table = loop.fitted.table.assign(distance_with_constant_rates=loop.constant.table["distance"])
    return table.assign(yardstick=table.pop("yardstick")).reset_index()


def files_of(analysis: Analysis) -> dict[str, bytes]:
    inquiry, gains, fit = analysis.inquiry, analysis.gains, analysis.inquiry.fit
    tables = {
        "findings.csv": findings_table(analysis.findings),
        "budget.csv": budget_table(analysis.budgets),
        "contrasts.csv": inquiry.contrasts[list(_CONTRASTS)],
        "rates.csv": effects.curves(analysis.averages, inquiry.variables),
        "coefficients.csv": fit.coefficients(),
        "counts.csv": fit.counts(),
        "bouts.csv": analysis.study.tracks.bouts(),
    }
    if analysis.study.inferred:
        tables |= {"states.csv": analysis.study.inferred.table, "parameters.csv": fit.parameters()}
    if analysis.study.swimmer:
        tables["parameters.csv"] = fit.parameters()
    if not isinstance(analysis.comparison, Skipped) and gains is not None:
        paired = analysis.comparison.differences().drop(columns="bits_per_event")
        tables["variables.csv"] = gains.reset_index()
        tables["comparison.csv"] = analysis.comparison.table.join(paired).reset_index()
    if not isinstance(analysis.check, Skipped):
        tables["check.csv"] = analysis.check.tests
    if not isinstance(inquiry.interaction, Skipped):
        tables["interaction.csv"] = inquiry.interaction.table
    if not isinstance(analysis.loop, Skipped):
        tables |= {} if analysis.loop.laws is None else {"motion.csv": analysis.loop.laws}
        tables["resemblance.csv"] = resemblance_table(analysis.loop)
    files = {name: as_csv(tables[name]) for name in FILES if name in tables}
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder, FIT), fit)
        return files | {FIT: Path(folder, FIT).read_bytes()}
