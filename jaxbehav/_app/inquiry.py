"""The report's one model, and its answer for each variable."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.recording import UNKNOWN, Recording
from .._data.steps import STEPS_IN_A_HOLE
from .._data.tracks import Tracks
from .._errors import InputError
from .._evaluation.interaction.interaction import InteractionTest
from .._inference.choice import choose
from .._inference.fit import Options, fit_with
from .._inference.result import Fit
from .._model.model import Model, Transition, is_hidden
from .._model.term import Intercept, Term
from . import hidden_model, rule, swimming
from .attempts import Skipped, attempt
from .baseline import DEAD_TIME, Baseline, baseline_of, dead_times, from_zero, responses
from .company import company_tests
from .contrasts import contrasts
from .replicates import Replicates, replicates_of
from .risk_sets import dwell_in_risk_sets
from .study import Study
from .variables import Variable, variables_of

LEAST_SWITCHES = 8
LEAST_CLUSTERS = 10
_STRETCHES = 24


@dataclasses.dataclass(frozen=True)
class Inquiry:
    """All that decides the findings.

    Attributes:
        untested: A sentence for each thing that was left out of the model.
        fit: Its errors are the model's own, or those from the spread between recordings or
            stretches of time, whichever are wider.
        contrasts: Ratios of rates, with the p-values of `rule`.
    """

    study: Study
    replicates: Replicates
    baseline: Baseline
    switches: dict[Transition, int]
    variables: list[Variable]
    untested: list[str]
    fit: Fit
    interaction: InteractionTest | Skipped
    contrasts: pd.DataFrame

    @property
    def tracks(self) -> Tracks:
        """As the model reads them."""
        return self.replicates.tracks

    @property
    def as_fitted(self) -> Tracks:
        return hidden_model.unlabeled(self.tracks) if self.study.is_hidden else self.tracks

    @property
    def claimed(self) -> list[str]:
        return list(dict.fromkeys(self.contrasts["variable"][self.contrasts["claimed"]]))


def switches_in(tracks: Tracks) -> dict[Transition, int]:
    counts: Any = tracks.events().groupby(["source", "target"], observed=True).size().to_dict()
    if not counts:
        raise InputError(
            "No animal ever switches from one state to another, so there is nothing to fit. "
            + " ".join(tracks.notes[-2:])
        )
    order = sorted(counts, key=lambda pair: [tracks.states.index(state) for state in pair])
    return {pair: counts[pair] for pair in order}


def model_of(
    switches: dict[Transition, int],
    variables: Sequence[Variable],
    further: Callable[[str], Sequence[Term]] = lambda source: (),
) -> Model:
    """`further` gives the other terms for the transitions out of a state."""

    def term(source: str) -> Term:
        own = [variable.term for variable in variables if variable.acts_in(source)]
        return sum((*own, *further(source)), Intercept())

    return Model(
        {p: term(p[0]) if n >= LEAST_SWITCHES else Intercept() for p, n in switches.items()}
    )


def _rare_note(switches: dict[Transition, int]) -> list[str]:
    rare = [" → ".join(pair) for pair, count in switches.items() if count < LEAST_SWITCHES]
    named = ", ".join(rare) if len(rare) < 5 else f"{len(rare)} transitions"
    return [
        f"No variable was tested for {named}: with under {LEAST_SWITCHES} switches, a transition "
        "gets a constant rate. Record for longer, or merge rare states."
    ] * bool(rare)


def _labeled_time(recording: Recording) -> float:
    return float(np.diff(recording.time) @ (recording.state[:-1] != UNKNOWN).any(axis=1))


def _fitted(model: Model, tracks: Tracks, likelihood: str, max_gap: float | None = None) -> Fit:
    durations = [_labeled_time(recording) for recording in tracks.recordings]
    stretch = 1.001 * sum(durations) / _STRETCHES
    cluster = "recording" if np.count_nonzero(durations) >= LEAST_CLUSTERS else stretch
    options = Options(
        likelihood=likelihood,
        cluster=cluster,
        max_gap=max_gap,
        select=False,
        look_for_differences=False,
        rounds_of_chances=0,
        resumes=bool(model.motion),
    )
    infers_states = is_hidden(model) or model.motion
    fit = fit_with(model, hidden_model.unlabeled(tracks) if infers_states else tracks, options)
    return dataclasses.replace(
        fit,
        _posteriors=tuple(dataclasses.replace(p, never_narrower=True) for p in fit._posteriors),
        # A program that loads the fit need not know of the baseline's covariates.
        _usual={"time": float(np.median(durations)) / 2, DEAD_TIME: 1e300},
    )


def _model(
    study: Study, switches: dict[Transition, int], variables: list[Variable], shared: list[Term]
) -> Model:
    dead = {} if study.scanned else dead_times(study.tracks, study.lag)
    return model_of(switches, variables, lambda s: [*shared, *([dead[s]] if s in dead else [])])


def _company(
    model: Model, tracks: Tracks, p_values: pd.Series, seed: int
) -> tuple[InteractionTest | Skipped, dict[str, float]]:
    """`p_values` are those of the neighbours' terms."""
    if not len(p_values):
        return Skipped("No variable of the neighbours could be tested."), {}
    promising = bool((p_values < rule.LEVEL).any())
    found = attempt(lambda: company_tests(model, tracks, promising, seed))
    return (found, {}) if isinstance(found, Skipped) else found


def _risk_sets(
    fit: Fit, tracks: Tracks, variables: list[Variable], table: pd.DataFrame, seed: int
) -> dict[Transition, float]:
    """The test of `dwell` within groups, for the transitions in which it might be claimed."""
    rows = table[(table["variable"] == "dwell") & (table["p_term"] < rule.LEVEL)]
    if rows.empty or any(v.name == "dwell" and v.rival for v in variables):
        return {}
    pairs = list(dict.fromkeys(zip(rows["source"], rows["target"], strict=True)))
    return dwell_in_risk_sets(fit, tracks, pairs, seed)


def _design(study: Study, switches: int) -> tuple[Replicates, Baseline, list[str]]:
    replicates, notes = replicates_of(from_zero(study.causal or study.tracks), study.facts), []
    if study.inferred:
        replicates, notes = hidden_model.affordable(study, replicates)
    baseline = baseline_of(replicates, switches, "time" in study.extra)
    if study.is_hidden or study.scanned:
        baseline = hidden_model.with_fewer_drifts(study, replicates, baseline)
    return replicates, baseline, notes


def inquire(study: Study, seed: int) -> Inquiry:
    """Hidden states are fitted as such. Only the test of company takes the decoded ones as known.

    That is sound, since they were decoded without a look at the neighbours.
    """
    switches = switches_in(study.tracks)
    replicates, baseline, left_out = _design(study, sum(switches.values()))
    tracks, timed = replicates.tracks, "time" in study.extra
    variables, untested = variables_of(study, replicates, baseline.trend)
    variables = variables if max(switches.values()) >= LEAST_SWITCHES else []
    shared = baseline.chance + baseline.drift + [baseline.trend] * (not timed)
    unclear: list[str] = []
    if study.inferred:
        modeled = {pair: switches.get(pair, 0) for pair in study.inferred.transitions}
        rates = model_of(modeled, variables, lambda _: shared)
        model = hidden_model.as_hidden(rates, study, replicates, variables)
        fit = _fitted(model, tracks, "frames", STEPS_IN_A_HOLE * study.inferred.interval)
        agreement = hidden_model.agreement(fit, tracks)
        variables, on_states = hidden_model.as_states_allow(variables, agreement)
    elif study.swimmer:
        modeled = {pair: switches.get(pair, 0) for pair in swimming.TRANSITIONS}
        rates = model_of(modeled, variables, lambda _: shared)
        model = swimming.as_swimmers(rates, study.swimmer, variables)
        fit = _fitted(model, tracks, "motion")
        unclear, on_states = swimming.brief_bursts(fit)
        on_states += swimming.note_on_rest(study.tracks, study.swimmer)
        on_states += [swimming.OF_BURSTS] * (fit._draws is not None)
    else:
        modeled, on_states = switches, []
        model = _model(study, switches, variables, shared)
        choice = choose(study.likelihood, [model], tracks, None)
        fit = _fitted(model, tracks, choice.likelihood, choice.max_gap)
    table = contrasts(fit, [variable for variable in variables if not variable.barred])
    table = table.loc[~table["source"].isin(unclear)]
    shared += responses(variable.term for variable in variables if variable.cue)
    social = table["p_term"][table["variable"].isin([v.name for v in variables if v.social])]
    labeled = _model(study, switches, variables, shared)
    interaction, p_values = _company(labeled, tracks, social, seed)
    risk_sets = _risk_sets(fit, tracks, variables, table, seed)
    return Inquiry(
        study=study,
        replicates=replicates,
        baseline=baseline,
        switches=switches,
        variables=variables,
        untested=on_states + untested + left_out + _rare_note(modeled),
        fit=fit,
        interaction=interaction,
        contrasts=rule.judged(table, variables, p_values, risk_sets, fit.converged),
    )
