"""The evidence that stands around the findings in a report. None of it can change a claim."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from .._evaluation.check import Check, check
from .._evaluation.compare import Comparison, default_segment
from .._inference.averaging import Averages
from .._keys import KeyLike
from .._machine import in_background
from .attempts import Outcome, Skipped, attempt
from .claims import Claims
from .held_out_gains import gains, held_out
from .observed_budgets import Budget, budgets_of
from .predictive_simulation import PredictiveCheck, predictive_check
from .study import Study


class Effort(NamedTuple):
    """How the held-out comparison is made, and whether the fit is simulated."""

    segment: float | None
    splits: int
    simulation: bool


@dataclasses.dataclass(frozen=True)
class Evidence:
    claims: Claims
    effort: Effort
    averages: Averages
    budgets: list[Budget]
    segment: float
    comparison: Comparison | Skipped
    check: Check | Skipped
    _simulation: Callable[[], PredictiveCheck | Skipped]

    @property
    def study(self) -> Study:
        return self.claims.study

    @property
    def simulation(self) -> PredictiveCheck | Skipped:
        """Reading this waits until the simulation has ended."""
        return self._simulation()

    @property
    def gains(self) -> pd.DataFrame | None:
        if isinstance(self.comparison, Skipped):
            return None
        return gains(self.claims, self.comparison)


def evidence_for(
    claims: Claims, effort: Effort, key: KeyLike, announce: Callable[[str], None]
) -> Evidence:
    def step(message: str, work: Callable[[], Outcome]) -> Outcome | Skipped:
        announce(message)
        return attempt(work)

    def simulation() -> PredictiveCheck | Skipped:
        if not effort.simulation:
            return Skipped("simulation=False was given.")
        return step("Simulating the fit, if the data allow", lambda: predictive_check(claims, key))

    segment = effort.segment or default_segment(claims.study.tracks)
    # The simulation mostly waits for the compiler, so the other steps run beside it.
    simulating = in_background(simulation)
    return Evidence(
        claims=claims,
        effort=effort,
        averages=Averages(claims.fit, claims.as_fitted),
        budgets=budgets_of(claims),
        segment=segment,
        comparison=step(
            "Comparing models on held-out time",
            lambda: held_out(claims, segment, effort.splits, key),
        ),
        check=step("Checking the fit", lambda: check(claims.fit, claims.as_fitted)),
        _simulation=simulating,
    )
