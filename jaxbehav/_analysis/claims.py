"""All that decides a claim: one model of all the variables, the tests of each, and the verdicts."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.recording import UNKNOWN, Recording
from .._data.steps import STEPS_IN_A_HOLE
from .._data.tracks import Tracks
from .._errors import InputError
from .._evaluation.interaction import InteractionTest
from .._inference.choice import choose
from .._inference.fit import fit_with
from .._inference.options import Options
from .._inference.result import Fit
from .._keys import KeyLike
from .._model.model import Model, Transition
from .._model.term import Intercept, Term
from . import multiple_testing, step_model, swimmers
from .attempts import Skipped, attempt
from .candidate import Candidate, together
from .contrasts import aliased, collinear_groups, contrasts
from .experimental_design import (
    DEAD_TIME,
    Baseline,
    Replicates,
    baseline_of,
    dead_times,
    from_zero,
    replicates_of,
    responses,
    with_levels_that_never_switch,
)
from .multiple_testing import LEVEL
from .permutation_test import permutation_tests
from .risk_set_test import dwell_in_risk_sets
from .study import Study, focal_only, unlabeled
from .variables import candidates_of

LEAST_SWITCHES = 8
LEAST_CLUSTERS = 10
_STRETCHES = 24


@dataclasses.dataclass(frozen=True)
class Claims:
    """What was asked of a study, and the answers.

    Attributes:
        variables: Those in the model.
        collinear: One more for each set of those that had to be tested together.
        untested: A sentence for each thing that was left out of the model.
        fit: Its errors are the model's own, or those from the spread between recordings or
            stretches of time, whichever are wider.
        contrasts: Ratios of rates, with the verdicts of `multiple_testing`.
    """

    study: Study
    replicates: Replicates
    baseline: Baseline
    switches: dict[Transition, int]
    variables: list[Candidate]
    collinear: list[Candidate]
    untested: list[str]
    fit: Fit
    interaction: InteractionTest | Skipped
    contrasts: pd.DataFrame

    @property
    def tracks(self) -> Tracks:
        """The tracks as the model reads them."""
        return self.replicates.tracks

    @property
    def as_fitted(self) -> Tracks:
        return unlabeled(self.tracks) if self.study.is_hidden else self.tracks

    @property
    def clusters_by_recording(self) -> bool:
        return _cluster(self.tracks) == "recording"

    @property
    def claimed(self) -> list[str]:
        return list(dict.fromkeys(self.contrasts["variable"][self.contrasts["claimed"]]))


class _Setting(NamedTuple):
    """What the models of a study have in common."""

    study: Study
    replicates: Replicates
    switches: dict[Transition, int]
    baseline_terms: list[Term]


class _Fitted(NamedTuple):
    """A fit, and what its states mean for the questions.

    Attributes:
        variables: More of them may be barred than before the fit.
        transitions: Those of the model, each with its switches in the labels.
        unclear: The states of whose ends no claim may be made.
    """

    fit: Fit
    variables: list[Candidate]
    transitions: dict[Transition, int]
    notes: Sequence[str] = ()
    unclear: Sequence[str] = ()


def _switches_in(tracks: Tracks) -> dict[Transition, int]:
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
    variables: Sequence[Candidate],
    further: Callable[[str], Sequence[Term]] = lambda source: (),
) -> Model:
    """`further` gives the other terms for the transitions out of a state."""

    def term(source: str) -> Term:
        acting = [variable.term for variable in variables if variable.acts_in(source)]
        return sum((*acting, *further(source)), Intercept())

    return Model(
        {p: term(p[0]) if n >= LEAST_SWITCHES else Intercept() for p, n in switches.items()}
    )


def _rare_note(switches: dict[Transition, int]) -> list[str]:
    rare = [" → ".join(pair) for pair, count in switches.items() if count < LEAST_SWITCHES]
    if not rare:
        return []
    named = ", ".join(rare) if len(rare) < 5 else f"{len(rare)} transitions"
    return [
        f"No variable was tested for {named}: with under {LEAST_SWITCHES} switches, a transition "
        "gets a constant rate. Record for longer, or merge rare states."
    ]


def _labeled_time(recording: Recording) -> float:
    return float(np.diff(recording.time) @ (recording.state[:-1] != UNKNOWN).any(axis=1))


def _cluster(tracks: Tracks) -> str | float:
    """The errors are clustered by recording, or by stretches of time if there are too few."""
    durations = [_labeled_time(recording) for recording in tracks.recordings]
    if np.count_nonzero(durations) >= LEAST_CLUSTERS:
        return "recording"
    return 1.001 * sum(durations) / _STRETCHES


def _fit(model: Model, setting: _Setting, likelihood: str, max_gap: float | None = None) -> Fit:
    """Fit with the errors that claims need: clustered, and never narrower than the model's own.

    No term may shrink away, as its interval would shrink with it.
    """
    tracks = setting.replicates.tracks
    durations = [_labeled_time(recording) for recording in tracks.recordings]
    options = Options(
        likelihood=likelihood,
        cluster=_cluster(tracks),
        max_gap=max_gap,
        select=False,
        look_for_differences=False,
        rounds_of_neighbor_states=0,
        resumes=bool(model.motion),
    )
    fit = fit_with(model, unlabeled(tracks) if setting.study.is_hidden else tracks, options)
    return dataclasses.replace(
        fit,
        _posteriors=tuple(dataclasses.replace(p, never_narrower=True) for p in fit._posteriors),
        # A program that loads the fit need not know of the baseline's covariates.
        _usual={"time": float(np.median(durations)) / 2, DEAD_TIME: 1e300},
    )


def _model_of_labels(
    setting: _Setting, variables: list[Candidate], further: Sequence[Term] = ()
) -> Model:
    study, baseline_terms = setting.study, [*setting.baseline_terms, *further]
    dead = {} if study.scanned else dead_times(focal_only(study.tracks), study.lag)
    return model_of(
        setting.switches,
        variables,
        lambda s: [*baseline_terms, dead[s]] if s in dead else baseline_terms,
    )


def _fit_to_labels(setting: _Setting, variables: list[Candidate]) -> _Fitted:
    model = _model_of_labels(setting, variables)
    choice = choose(setting.study.likelihood, [model], setting.replicates.tracks, None)
    fit = _fit(model, setting, choice.likelihood, choice.max_gap)
    return _Fitted(fit, variables, setting.switches)


def _fit_to_steps(setting: _Setting, variables: list[Candidate]) -> _Fitted:
    study, replicates, switches, baseline_terms = setting
    assert study.step_states is not None
    transitions = {pair: switches.get(pair, 0) for pair in study.step_states.transitions}
    rates = model_of(transitions, variables, lambda _: baseline_terms)
    model = step_model.with_emissions(rates, study, replicates, variables)
    fit = _fit(model, setting, "frames", STEPS_IN_A_HOLE * study.step_states.interval)
    agreement = step_model.agreement(fit, replicates.tracks)
    variables, notes = step_model.as_states_allow(variables, agreement)
    return _Fitted(fit, variables, transitions, notes)


def _fit_through_laws(setting: _Setting, variables: list[Candidate]) -> _Fitted:
    study, _, switches, baseline_terms = setting
    assert study.swimmer is not None
    transitions = {pair: switches.get(pair, 0) for pair in swimmers.TRANSITIONS}
    rates = model_of(transitions, variables, lambda _: baseline_terms)
    fit = _fit(swimmers.with_laws(rates, study.swimmer, variables), setting, "motion")
    unclear, notes = swimmers.brief_bursts(fit)
    notes += swimmers.note_on_rest(study.tracks, study.swimmer)
    if fit._draws is not None:
        notes.append(swimmers.OF_BURSTS)
    return _Fitted(fit, variables, transitions, notes, unclear)


def _fitted(setting: _Setting, variables: list[Candidate]) -> _Fitted:
    if setting.study.step_states:
        return _fit_to_steps(setting, variables)
    if setting.study.swimmer:
        return _fit_through_laws(setting, variables)
    return _fit_to_labels(setting, variables)


def _against_shifted_neighbors(
    setting: _Setting, variables: list[Candidate], table: pd.DataFrame, key: KeyLike
) -> tuple[InteractionTest | Skipped, dict[str, float]]:
    """This test alone takes decoded states as known.

    That is sound, since they were decoded without a look at the neighbours.
    """
    p_values = table["p_term"][table["variable"].isin([v.name for v in variables if v.social])]
    if not len(p_values):
        return Skipped("No variable of the neighbours could be tested."), {}
    model = _model_of_labels(setting, variables, responses(v.term for v in variables if v.cue))
    promising = bool((p_values < LEVEL).any())
    tests = attempt(lambda: permutation_tests(model, setting.replicates.tracks, promising, key))
    return (tests, {}) if isinstance(tests, Skipped) else tests


def _within_risk_sets(
    setting: _Setting, fitted: _Fitted, table: pd.DataFrame, key: KeyLike
) -> dict[Transition, float]:
    """Test `dwell` within groups, for the transitions in which it might be claimed."""
    rows = table[(table["variable"] == "dwell") & (table["p_term"] < LEVEL)]
    if rows.empty or any(v.name == "dwell" and v.rival for v in fitted.variables):
        return {}
    pairs = list(dict.fromkeys(zip(rows["source"], rows["target"], strict=True)))
    return dwell_in_risk_sets(fitted.fit, setting.replicates.tracks, pairs, key)


def _tested(
    setting: _Setting, fitted: _Fitted, key: KeyLike
) -> tuple[pd.DataFrame, InteractionTest | Skipped]:
    """The ratios of each variable, with the p-value of each test that it must pass."""
    variables = fitted.variables
    table = contrasts(fitted.fit, [variable for variable in variables if not variable.barred])
    table = table.loc[~table["source"].isin(fitted.unclear)]
    interaction, permuted = _against_shifted_neighbors(setting, variables, table, key)
    risk_sets = _within_risk_sets(setting, fitted, table, key)
    table = multiple_testing.with_p_values(table, variables, permuted, risk_sets)
    if not fitted.fit.converged:
        table = table.assign(p_question=np.nan)
    for (source, target), names in aliased(fitted.fit, table):
        # The copy that the fit kept has the effects of both, so it has no test of its own.
        is_copy = (table["source"] == source) & (table["target"] == target)
        table.loc[is_copy & table["variable"].isin(names), "p_question"] = np.nan
    return table, interaction


def _tested_together(
    setting: _Setting, fitted: _Fitted, groups: list[list[str]], key: KeyLike
) -> tuple[list[Candidate], pd.DataFrame]:
    """The first variable of each group stands for all of it, in a model without the others."""
    by_name = {variable.name: variable for variable in fitted.variables}
    joint = {group[0]: together([by_name[name] for name in group]) for group in groups}
    left_out = {name for group in groups for name in group[1:]}
    kept = [variable for variable in fitted.variables if variable.name not in left_out]
    table, _ = _tested(setting, _fitted(setting, kept), key)
    table = table.loc[table["variable"].isin(joint)]
    names = [joint[name].name for name in table["variable"]]
    return list(joint.values()), table.assign(variable=names)


def _design(study: Study, switches: int) -> tuple[Replicates, Baseline, list[str]]:
    facts = [name for name in study.facts if name not in study.drop]
    replicates, notes = replicates_of(from_zero(study.causal or study.tracks), facts), []
    if not (study.is_hidden or study.tracks.exact_times):
        replicates = with_levels_that_never_switch(replicates)
    if study.step_states:
        replicates, notes = step_model.affordable(study, replicates)
    baseline = baseline_of(replicates, switches, _is_time_tested(study))
    if study.is_hidden or study.scanned:
        baseline = step_model.with_fewer_drifts(study, replicates, baseline)
    return replicates, baseline, notes


def _is_time_tested(study: Study) -> bool:
    return "time" in study.columns and "time" not in study.drop


def claims_of(study: Study, key: KeyLike) -> Claims:
    """Find the design, choose the variables, fit one model of them all, and test each."""
    switches = _switches_in(focal_only(study.tracks))
    replicates, baseline, left_out = _design(study, sum(switches.values()))
    variables, untested = candidates_of(study, replicates, baseline.trend)
    if max(switches.values()) < LEAST_SWITCHES:
        variables = []
    baseline_terms = baseline.random_effects + baseline.drift
    if not _is_time_tested(study):
        baseline_terms.append(baseline.trend)
    setting = _Setting(study, replicates, switches, baseline_terms)
    fitted = _fitted(setting, variables)
    table, interaction = _tested(setting, fitted, key)
    verdicts, collinear = multiple_testing.judged(table, fitted.variables), []
    if groups := collinear_groups(fitted.fit, table):
        collinear, joint = _tested_together(setting, fitted, groups, key)
        verdicts = multiple_testing.judged_with_groups(table, fitted.variables, joint, collinear)
    return Claims(
        study=study,
        replicates=replicates,
        baseline=baseline,
        switches=switches,
        variables=fitted.variables,
        collinear=[group for group in collinear if group.name in set(verdicts["variable"])],
        untested=[*fitted.notes, *untested, *left_out, *_rare_note(fitted.transitions)],
        fit=fitted.fit,
        interaction=interaction,
        contrasts=verdicts,
    )
