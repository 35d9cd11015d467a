"""The report: findings first, then the evidence for each."""

from collections.abc import Mapping, Sequence

from . import page
from .analysis import Analysis
from .page import Section
from .sections import checks, claims, labels, loop, prediction, provenance, rates, time_budget
from .summary import summary


def draw(analysis: Analysis) -> list[Section]:
    """The sections that need not wait for the closed loop."""
    return [
        labels.labels(analysis),
        time_budget.time_budget(analysis),
        rates.rates(analysis),
        prediction.prediction(analysis),
        checks.checks(analysis),
    ]


def render(
    analysis: Analysis,
    drawn: Sequence[Section],
    files: Mapping[str, bytes],
    warned: list[str],
    command: str,
) -> bytes:
    sections = [
        claims.claims(analysis),
        *drawn,
        loop.loop(analysis),
        provenance.units_and_dropped(analysis, warned),
        provenance.files(files, command),
    ]
    study = analysis.study
    return page.document(
        study.title, summary(analysis), sections, files, study.preface, study.as_read
    )
