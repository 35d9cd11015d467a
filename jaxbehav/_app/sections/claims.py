"""The findings, and what a claim means."""

from ..analysis import Analysis
from ..findings import joined
from ..page import Section, section
from ..summary import SUPPORT, grouped_findings


def claims(analysis: Analysis) -> Section:
    units = list(dict.fromkeys(unit.plural for unit in analysis.inquiry.replicates.units))
    return section(
        "Findings",
        "claims",
        groups=grouped_findings(analysis),
        stressed=SUPPORT,
        replicates=joined(units) if units else None,
    )
