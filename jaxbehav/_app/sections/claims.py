"""The findings, and what a claim means."""

from ..analysis import Analysis
from ..page import Section, section
from ..summary import SUPPORT, grouped_findings
from ..wording import joined


def claims(analysis: Analysis) -> Section:
    units = list(dict.fromkeys(unit.plural for unit in analysis.inquiry.replicates.units))
    return section(
        "Findings",
        "claims",
        groups=grouped_findings(analysis),
        stressed=SUPPORT,
        hidden=analysis.study.is_hidden,
        replicates=joined(units) if units else None,
    )
