"""The goodness of fit, and the test of the neighbours."""

from typing import NamedTuple

from .. import cautions, pictures
from ..analysis import Analysis
from ..attempts import Skipped, attempt
from ..company import SURROGATES
from ..exhibits import Picture, Table, by_transition, table
from ..page import Section, section


class Goodness(NamedTuple):
    verdict: str
    tests: Table
    misfit: Picture | Skipped | None


def _goodness(analysis: Analysis) -> Goodness | Skipped:
    result = analysis.check
    if isinstance(result, Skipped):
        return result
    shown = by_transition(result.table) if result.residuals is None else result.table
    return Goodness(
        cautions.fit_verdict(analysis).replace("under Checks", "below"),
        table(shown.rename(columns={"worst": "worst along", "p_value": "p"})),
        attempt(lambda: pictures.misfit(result)),
    )


def _neighbors(analysis: Analysis) -> Table | Skipped:
    inquiry = analysis.inquiry
    if isinstance(inquiry.interaction, Skipped):
        return inquiry.interaction
    tested = inquiry.contrasts.dropna(subset="p_company").groupby("variable", sort=False)
    shown = tested.agg(p=("p_adjusted", "min"), claimed=("claimed", "any")).reset_index()
    shown["claimed"] = shown["claimed"].map({True: "yes", False: "no"})
    return table(shown.rename(columns={"p": "adjusted p"}))


def checks(analysis: Analysis) -> Section:
    return section(
        "Checks",
        "checks",
        goodness=_goodness(analysis),
        neighbors=_neighbors(analysis),
        surrogates=SURROGATES,
        hidden=analysis.study.inferred is not None,
    )
