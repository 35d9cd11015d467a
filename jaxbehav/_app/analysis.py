"""The steps of the analysis: the findings, and then the evidence that stands around them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from .._evaluation.checking.check import check
from .._evaluation.checking.result import Check
from .._evaluation.comparison import Comparison
from .._evaluation.segments import default_segment
from .._inference.averaging import Averages
from .._machine import in_background
from . import effects
from .attempts import Result, Skipped, attempt
from .budgets import Budget, budgets_of
from .closed_loop import ClosedLoop, closed_loop
from .findings import Finding, findings_of
from .inquiry import Inquiry, inquire
from .study import Study
from .swum_loop import swum_loop
from .walking import walked_loop


class Settings(NamedTuple):
    segment: float | None = None
    splits: int = 40
    seed: int = 0
    simulation: bool = True


@dataclasses.dataclass(frozen=True)
class Analysis:
    """All that the report shows. Nothing but `inquiry` bears on the findings."""

    inquiry: Inquiry
    findings: list[Finding]
    settings: Settings
    averages: Averages
    budgets: list[Budget]
    segment: float
    comparison: Comparison | Skipped
    check: Check | Skipped
    _loop: Callable[[], ClosedLoop | Skipped]

    @property
    def study(self) -> Study:
        return self.inquiry.study

    @property
    def loop(self) -> ClosedLoop | Skipped:
        return self._loop()

    @property
    def gains(self) -> pd.DataFrame | None:
        if isinstance(self.comparison, Skipped):
            return None
        return effects.gains(self.inquiry, self.comparison)


def analyze(study: Study, settings: Settings, announce: Callable[[str], None]) -> Analysis:
    def step(message: str, work: Callable[[], Result]) -> Result | Skipped:
        announce(message)
        return attempt(work)

    announce("Fitting the rates, and testing each variable")
    inquiry = inquire(study, settings.seed)
    segment = settings.segment or default_segment(study.tracks)

    def loop() -> ClosedLoop | Skipped:
        if not settings.simulation:
            return Skipped("--no-simulation was given.")
        if study.swimmer:
            return step(
                "Simulating the fit, if the data allow", lambda: swum_loop(inquiry, settings.seed)
            )
        close = walked_loop if study.inferred else closed_loop
        return step(
            "Simulating the fit, if the data allow",
            lambda: close(study, inquiry.fit, settings.seed),
        )

    def comparison() -> Comparison:
        return effects.held_out(inquiry, segment, settings.splits, settings.seed)

    # The closed loop mostly waits for the compiler, so the other steps run beside it.
    swum = in_background(loop)
    return Analysis(
        inquiry=inquiry,
        findings=findings_of(inquiry),
        settings=settings,
        averages=Averages(inquiry.fit, inquiry.as_fitted),
        budgets=budgets_of(inquiry),
        segment=segment,
        comparison=step("Comparing models on held-out time", comparison),
        check=step("Checking the fit", lambda: check(inquiry.fit, inquiry.as_fitted)),
        _loop=swum,
    )
