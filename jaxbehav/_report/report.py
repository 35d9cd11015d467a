"""The files of a report: the page, with its findings first and then the evidence, and tables."""

from .._analysis.evidence import Evidence
from .._analysis.findings import findings_table
from .._analysis.study import Study
from .._analysis.summary import Summary, summary_of, summary_without_states
from .._io.describe import summed_up
from . import csv_files, pictures, sections
from .folder import REPORT
from .page import Provenance, Section, document


def with_evidence(
    evidence: Evidence, provenance: Provenance, warnings: list[str]
) -> tuple[Summary, dict[str, bytes]]:
    """`warnings` has all so far, and gains those that come while this runs."""
    # These need not wait for the simulation, which runs beside them.
    drawn = [
        sections.labels_section(evidence, provenance),
        sections.budget_section(evidence),
        sections.rates_section(evidence),
        sections.prediction_section(evidence),
        sections.checks_section(evidence),
    ]
    files = csv_files.files_of(evidence, provenance)
    summary = summary_of(evidence.claims, evidence, len(summed_up(provenance.warnings)))
    summary = summary.reworded(provenance.reword)
    parts = [
        sections.findings_section(evidence, summary),
        *drawn,
        sections.simulation_section(evidence),
        sections.units_section(evidence, provenance, warnings),
        sections.files_section(files, provenance),
    ]
    return summary, files | {REPORT: document(summary.headline, parts, files, provenance)}


def without_states(study: Study, provenance: Provenance) -> tuple[Summary, dict[str, bytes]]:
    """The short report on animals that have no labels, and whose steps show no states."""
    summary = summary_without_states(study).reworded(provenance.reword)
    files = {"findings.csv": csv_files.as_csv(findings_table([]))}
    parts = [
        Section("No findings", "notice", {"notice": " ".join(summary.cautions)}),
        Section("Paths", "paths", {"paths": pictures.paths(study)}),
        Section("What was dropped or assumed", "notes", {"notes": summed_up(study.tracks.notes)}),
    ]
    return summary, files | {REPORT: document(summary.headline, parts, files, provenance)}
