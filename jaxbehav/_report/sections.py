"""The sections of the report's page, in their order. Each gathers what its template shows."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import __version__, plot
from .._analysis import cautions
from .._analysis.attempts import Skipped, attempt
from .._analysis.candidate import Candidate
from .._analysis.evidence import Evidence
from .._analysis.findings import Finding, findings_of
from .._analysis.observed_budgets import Budget, budget_table
from .._analysis.permutation_test import SURROGATES
from .._analysis.predictive_simulation import PredictiveCheck
from .._analysis.summary import SUPPORT, Summary
from .._analysis.wording import figure, joined
from .._data.tracks import Tracks
from .._data.wording import time_step
from .._io.describe import summed_up
from .._notes import Kind, of_kind
from ..plot._layout import figure_of
from ..plot._slices import bases_in_rate
from . import pictures
from .csv_files import resemblance_table
from .folder import FILES
from .movie import movie
from .page import Picture, Provenance, Section, ShownTable, by_transition, picture, table
from .pictures import Clock, clock_of

_MOST_CURVES = 12
_MEANINGS = {
    "wall_distance": "It is positive with the wall on the right.",
    "bearing": "Zero is straight ahead, and positive angles are to the left.",
    "alignment_range": (
        "The sine of the relative heading, times a nearness that is zero at the usual distance. It "
        "is positive for a near neighbour that heads left, and for a far one that heads right."
    ),
    "relative_heading": "Zero is parallel; at positive angles the neighbour heads to the left.",
}


_SIMULATION = "Closed loop"


def _section(title: str, template: str, /, **values: object) -> Section:
    return Section(title, template, values)


def findings_section(evidence: Evidence, summary: Summary) -> Section:
    units = list(dict.fromkeys(unit.plural for unit in evidence.claims.replicates.units))
    return _section(
        "Findings",
        "findings",
        groups=summary.groups,
        stressed=SUPPORT,
        hidden=evidence.study.is_hidden,
        replicates=joined(units) if units else None,
    )


def _bouts(tracks: Tracks, clock: Clock) -> ShownTable:
    durations = tracks.bouts().groupby("state", observed=True)["duration"]
    median = {f"median length ({clock.name})": durations.median() / clock.length}
    return table(pd.DataFrame({"bouts": durations.size()} | median).reset_index())


class Hidden(NamedTuple):
    distributions: Picture | Skipped
    states: ShownTable
    probabilities: Picture | Skipped


def _hidden(evidence: Evidence) -> Hidden | None:
    study, tracks, clock = evidence.study, evidence.study.tracks, clock_of(evidence.study)
    if study.step_states is None:
        return None
    names = {
        "share": "share of time (%)",
        "bout": f"mean bout ({clock.name})",
        "step": f"mean step ({tracks.length_unit})",
        "straightness": "mean cosine of the turn",
    }
    states = study.step_states.table
    states = states.assign(share=100 * states["share"], bout=states["bout"] / clock.length)
    return Hidden(
        attempt(lambda: pictures.hidden_states(study)),
        table(states.rename(columns=names)),
        attempt(lambda: pictures.state_probabilities(study)),
    )


def labels_section(evidence: Evidence, provenance: Provenance) -> Section:
    study, source = evidence.study, provenance.labels_from
    given = f"They are from {source}." if source else "They came with the tracks."
    return _section(
        "Labels",
        "labels",
        labeling=study.labeling or given,
        on_speed=attempt(lambda: pictures.labels(study)) if study.planar else None,
        hidden=_hidden(evidence),
        ethogram=attempt(lambda: pictures.ethogram(study)),
        bouts=_bouts(study.tracks, clock_of(study)),
        paths=attempt(lambda: pictures.paths(study)) if study.planar else None,
    )


class Breakdown(NamedTuple):
    heading: str
    diagrams: Picture | Skipped
    shares: ShownTable


def _ranges(frame: pd.DataFrame, name: str, scale: float) -> list[str]:
    rows = scale * frame[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(dtype=float)
    texts = [
        [f"{float(f'{value:.3g}'):,g}" if value >= 0 else "–" for value in row] for row in rows
    ]
    return [mean if low == "–" else f"{mean} ({low} to {high})" for mean, low, high in texts]


def _breakdown(evidence: Evidence, budgets: list[Budget]) -> Breakdown:
    fact, frame = budgets[0].fact, budget_table(budgets)
    clock = clock_of(evidence.study)
    columns = {"value": frame["level"]} if fact else {}
    columns |= {"state": frame["state"], "share of time (%)": _ranges(frame, "share", 100)}
    columns |= {f"mean bout ({clock.name})": _ranges(frame, "bout", 1 / clock.length)}
    return Breakdown(
        f"By {fact}" if fact else budgets[0].level.capitalize(),
        attempt(lambda: pictures.diagrams(evidence.study, budgets)),
        table(pd.DataFrame(columns | {budgets[0].plural: frame["replicates"]})),
    )


def budget_section(evidence: Evidence) -> Section:
    by_fact = itertools.groupby(evidence.budgets, lambda budget: budget.fact)
    breakdowns = [_breakdown(evidence, list(budgets)) for _, budgets in by_fact]
    return _section(
        "Time budget", "time_budget", breakdowns=breakdowns, hidden=evidence.study.is_hidden
    )


class Effect(NamedTuple):
    heading: str
    finding: Finding
    curves: Picture | Skipped
    ratios: ShownTable | None


def _above_one(rows: pd.DataFrame) -> pd.DataFrame:
    """Each ratio is turned as the sentences turn it."""
    turned = rows.assign(at=rows["versus"], versus=rows["at"], ratio=1 / rows["ratio"])
    turned = turned.assign(lower=1 / rows["upper"], upper=1 / rows["lower"])
    return rows.mask((rows["ratio"] < 1) & ~rows["to_control"].astype(bool), turned, axis=0)


def _ratios(rows: pd.DataFrame) -> ShownTable:
    rows = _above_one(rows)
    ends = zip(rows["lower"], rows["upper"], strict=True)
    intervals = ["–" if pd.isna(a) else f"{figure(a)} to {figure(b)}" for a, b in ends]
    shown = by_transition(rows).filter(["transition", "at", "versus", "ratio"])
    shown = shown.assign(**{"95% interval": intervals, "adjusted p": rows["p_adjusted"]})
    return table(shown.rename(columns={"at": "rate"}))


def _curves(evidence: Evidence, name: str, totals: pd.DataFrame) -> Picture:
    fit, busiest = evidence.claims.fit, totals.nlargest(_MOST_CURVES, "switches").sort_index()
    pairs = zip(busiest["source"], busiest["target"], strict=True)
    pairs = [pair for pair in pairs if bases_in_rate(fit, pair, name)]
    unsigned = name == "wall_distance" and not evidence.study.turns
    caption = (
        f"The rates along {name}, on a log scale. {'' if unsigned else _MEANINGS.get(name, '')}"
    )
    if len(totals) > _MOST_CURVES:
        caption += f" Only the {len(pairs)} commonest transitions are drawn; rates.csv has all."
    curves = figure_of(plot.rates(fit, name, transitions=pairs, average_over=evidence.averages))
    clock_of(evidence.study).relabel_rates(curves)
    return picture(curves, caption)


def _effect(
    evidence: Evidence, variable: Candidate, finding: Finding, totals: pd.DataFrame
) -> Effect:
    name, contrasts = variable.name, evidence.claims.contrasts
    rows = contrasts.loc[contrasts["variable"] == name]
    in_words = name == variable.phrase or " " in name
    return Effect(
        name if in_words else f"{name}: {variable.phrase}",
        finding,
        attempt(lambda: _curves(evidence, name, totals)),
        _ratios(rows) if len(rows) else None,
    )


def _exposures(totals: pd.DataFrame, clock: Clock) -> ShownTable:
    shown, time = by_transition(totals).filter(["transition", "switches"]), totals["exposure"]
    shown[f"time in the source state ({clock.name})"] = time / clock.length
    shown[f"mean rate ({clock.per})"] = shown["switches"] / time * clock.length
    return table(shown)


def rates_section(evidence: Evidence) -> Section:
    fit, variables = evidence.claims.fit, {v.name: v for v in evidence.claims.variables}
    totals = fit.counts().query("term == 'intercept'")
    effects = [
        _effect(evidence, variables[finding.variable], finding, totals)
        for finding in sorted(findings_of(evidence.claims), key=lambda finding: not finding.claimed)
        if finding.variable in variables
    ]
    return _section(
        "Rates",
        "rates",
        constant=not variables,
        hidden=evidence.study.is_hidden,
        effects=effects,
        exposures=_exposures(totals, clock_of(evidence.study)),
    )


def _with_ranges(gains: pd.DataFrame, kind: str) -> list[str]:
    ends = gains[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy()
    return [f"{a:.3f} ({b:.3f} to {c:.3f})".replace("-", "−") for a, b, c in ends]


def _ranking(evidence: Evidence) -> ShownTable | None:
    gains = evidence.gains
    if gains is None:
        return None
    gains = gains.loc[gains.index.isin(evidence.claims.claimed)]
    columns = {
        "variable": gains.index,
        "gain alone (bits a switch)": _with_ranges(gains, "alone"),
        "gain on top of the others": _with_ranges(gains, "added"),
    }
    return table(pd.DataFrame(columns)) if len(gains) else None


def prediction_section(evidence: Evidence) -> Section:
    clock = clock_of(evidence.study)
    return _section(
        "Held-out prediction",
        "prediction",
        comparison=evidence.comparison,
        ranking=_ranking(evidence),
        segment=f"{round(evidence.segment / clock.length, 3):g} {clock.name}",
        splits=evidence.effort.splits,
    )


class Goodness(NamedTuple):
    verdict: str
    tests: ShownTable
    misfit: Picture | Skipped | None


def _goodness(evidence: Evidence) -> Goodness | Skipped:
    result = evidence.check
    if isinstance(result, Skipped):
        return result
    shown = by_transition(result.table) if result.residuals is None else result.table
    return Goodness(
        cautions.fit_verdict(evidence, "below"),
        table(shown.rename(columns={"worst": "worst along", "p_value": "p"})),
        attempt(lambda: pictures.misfit(result)),
    )


def _neighbors(evidence: Evidence) -> ShownTable | Skipped:
    claims = evidence.claims
    if isinstance(claims.interaction, Skipped):
        return claims.interaction
    tested = claims.contrasts.dropna(subset="p_permuted").groupby("variable", sort=False)
    shown = tested.agg(p=("p_adjusted", "min"), claimed=("claimed", "any")).reset_index()
    shown["claimed"] = shown["claimed"].map({True: "yes", False: "no"})
    return table(shown.rename(columns={"p": "adjusted p"}))


def checks_section(evidence: Evidence) -> Section:
    return _section(
        "Checks",
        "checks",
        goodness=_goodness(evidence),
        neighbors=_neighbors(evidence),
        surrogates=SURROGATES,
        hidden=evidence.study.step_states is not None,
    )


def _frames(tracks: Tracks) -> int:
    return sum(len(recording.time) for recording in tracks.recordings)


def _distances(simulation: PredictiveCheck) -> ShownTable:
    shown = resemblance_table(simulation).drop(columns="wasserstein")
    return table(shown.rename(columns=lambda c: c.replace("_", " ").replace("real", "data")))


def _bursts(evidence: Evidence) -> Picture | Skipped | None:
    fit = evidence.claims.fit
    caption = (
        "The turn that a burst to the left sets out to make, in radians, and its thrust. One to "
        "the right is its mirror image. The simulation uses these curves, and the report makes no "
        "claim of them."
    )
    return fit._draws and attempt(lambda: picture(plot.entries(fit), caption))


def simulation_section(evidence: Evidence) -> Section:
    simulation = evidence.simulation
    if isinstance(simulation, Skipped):
        return _section(_SIMULATION, "skipped", result=simulation)
    return _section(
        _SIMULATION,
        "simulation",
        fitted_frames=_frames(simulation.real),
        frames=_frames(evidence.study.tracks),
        groups=len(simulation.simulated.recordings),
        verdict=cautions.simulation_verdict(evidence),
        paths=attempt(lambda: pictures.side_by_side(evidence.study, simulation)),
        distributions=attempt(lambda: pictures.distributions(simulation)),
        distances=_distances(simulation),
        notes=simulation.fitted.notes,
        laws=None if simulation.laws is None else table(simulation.laws),
        through_laws=evidence.study.swimmer is not None,
        bursts=_bursts(evidence),
        movie=attempt(lambda: movie(simulation.real, simulation.simulated, evidence.study.arena)),
        accuracy=None
        if np.isnan(accuracy := simulation.fitted.classifier_accuracy)
        else f"{accuracy:.0%}",
    )


def _notes(evidence: Evidence, warnings: list[str]) -> list[str]:
    read = sorted(evidence.study.tracks.notes, key=lambda note: note not in warnings)
    notes = list(dict.fromkeys((*evidence.claims.fit.notes, *read)))
    if not of_kind(notes, Kind.DROPPED):
        notes.insert(0, "The fit dropped no time.")
    others = [note for note in dict.fromkeys(warnings) if note not in notes]
    dropped = of_kind(others, Kind.DROPPED)
    return summed_up(notes + [f"In another step: {n}" if n in dropped else n for n in others])


def units_section(evidence: Evidence, provenance: Provenance, warnings: list[str]) -> Section:
    orientations = {
        True: "y points up.",
        False: "y points down in the tracks. It was negated, and points up in this report.",
        None: cautions.Y_UNKNOWN,
    }
    return _section(
        "Units and dropped data",
        "units",
        study=evidence.study,
        orientation=provenance.orientation or orientations[provenance.tracks.y_up],
        in_hours=clock_of(evidence.study).length != 1,
        time_step=time_step(evidence.study.tracks.time_unit),
        notes=_notes(evidence, warnings),
    )


def files_section(names: Iterable[str], provenance: Provenance) -> Section:
    contents = {name: FILES[name] for name in names}
    command = provenance.command
    return _section("Files", "files", contents=contents, version=__version__, command=command)
