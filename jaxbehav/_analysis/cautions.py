"""What a reader must bear in mind. Each caution says what happened, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from .._data.overview import counted
from .._errors import listing
from .._notes import Kind, of_kind, without_kind
from .._rows import totals
from .._rows.identity import repeated_labels
from .attempts import Skipped
from .claims import LEAST_CLUSTERS, Claims
from .evidence import Evidence
from .multiple_testing import LEVEL
from .study import Study
from .wording import joined, p_text

_FEW_SWITCHES = 100
_MUCH_DROPPED = 0.1
_MOST_WARNINGS = 5
Y_UNKNOWN = (
    "The file does not say which way y points, and it was taken to point up. If it points down, as "
    "in a video, left and right are exchanged in this report: say so with "
    "tracks.replace(y_up=False)."
)


def _remedies(claims: Claims) -> dict[str, str]:
    """What to do about each reason for which time is dropped."""
    no_value = [totals.ANY_COVARIATE_NAN, *(totals.is_nan(v.name) for v in claims.variables)]
    lost = [totals.MEASUREMENT_COVARIATE_MISSING, *map(totals.missing, claims.tracks.variables)]
    return {
        totals.UNLABELED: "Label that time, or check min_confidence= and jb.fill_gaps.",
        totals.IN_HOLES: "Check the times in the file.",
        totals.START_UNSEEN: (
            "Fewer breaks in the labels, as with jb.fill_gaps, would save more bouts."
        ),
        **dict.fromkeys(
            no_value,
            "Analyse lone animals apart from groups, or fill lost frames with jb.fill_gaps.",
        ),
        **dict.fromkeys(lost, "Bridge lost positions with jb.fill_gaps, or omit a column."),
        **dict.fromkeys(
            map(totals.missing, claims.study.facts),
            "Give each animal a row of facts without blanks, named exactly as in the tracks.",
        ),
    }


def _much_dropped(claims: Claims) -> list[str]:
    shares = dict(claims.fit._dropped or {})
    if _without_steps(claims.study):
        shares.pop(totals.IN_HOLES, None)
    if (total := sum(shares.values())) < _MUCH_DROPPED:
        return []
    chief = [(cause, share) for cause, share in shares.items() if share > total / 10]
    causes = joined([f"{share:.0%} {cause}" for cause, share in chief])
    remedies = " ".join(dict.fromkeys(_remedies(claims).get(cause, "") for cause, _ in chief))
    return [
        f"{total:.0%} of the animals' time could not be used, and the findings are about the rest. "
        f"The losses are {causes}. {remedies}"
    ]


def _without_steps(study: Study) -> list[str]:
    percents = (note.data["percent"] for note in of_kind(study.tracks.notes, Kind.STEPS_LOST))
    return [
        f"{percent}% of the animals' time has no step, for lack of positions, and the states and "
        "findings rest on the other part. If positions are lost more often in one state, as in a "
        "den, its share of the time is too small, most of all at the hours when that happens."
        for percent in percents
        if study.step_states and float(percent) >= 100 * _MUCH_DROPPED
    ]


def first_cautions(claims: Claims) -> list[str]:
    """These stand before the findings, which are then about split groups or a part of the data."""
    misspelt = of_kind(claims.study.tracks.notes, Kind.SPELLING)
    return [*misspelt, *_without_steps(claims.study), *_much_dropped(claims)]


def fit_verdict(evidence: Evidence, where: str = "under Checks") -> str:
    """`where` is the place of the check's plot."""
    result = evidence.check
    if isinstance(result, Skipped):
        return f"The model was not checked. {result.reason}"
    if np.isnan(result.p_value):
        return "The model was not checked, because there are too few switches. Record for longer."
    if result.p_value >= LEVEL:
        return f"The check found no misfit ({p_text(result.p_value)})."
    worst = result.table.sort_values("p_value").iloc[0]
    if result.residuals is not None:
        is_of_itself = worst["worst"] in ("distribution", "autocorrelation")
        how = f"{'in their' if is_of_itself else 'along'} {worst['worst']}"
        return (
            f"The model does not fit in every respect ({p_text(result.p_value)}), and least for "
            f"the {worst['variable']}s, {how}. Take its states as a summary of the "
            f"movement, and see the size of the misfit {where}."
        )
    return (
        f"The model does not fit in every respect ({p_text(result.p_value)}), and least for "
        f"{worst['source']} → {worst['target']}. Take its curves as approximate, and see the size "
        f"of the misfit {where}."
    )


def simulation_verdict(evidence: Evidence) -> str:
    if isinstance(evidence.simulation, Skipped):
        return f"The fitted model was not simulated. {evidence.simulation.reason}"
    fitted, constant = (r.table["distance"].dropna() for r in evidence.simulation[-2:])
    closer = int((fitted < constant.reindex(fitted.index)).sum())
    return (
        f"Simulated from the fit, the animals match the data better than with constant rates on "
        f"{closer} of {len(fitted)} statistics. They miss most in "
        f"{str(fitted.idxmax()).replace('_', ' ')}, by {fitted.max():.2f} standard deviations, so "
        "trust the simulation least there."
    )


def _on_the_design(claims: Claims) -> Iterator[str]:
    tracks = claims.study.tracks
    if tracks.same_animals is None and (repeated := repeated_labels(tracks)):
        yield (
            f"The label(s) {listing(repeated, 3)} occur in several recordings, and may or may not "
            "be the same animals. The tests allow for both, which can hide an effect. Say which, "
            "with tracks.replace(same_animals=True) or tracks.replace(same_animals=False)."
        )
    if (count := sum(claims.switches.values())) < _FEW_SWITCHES:
        yield f"There are only {count} switches, so only a strong effect can show. Record more."
    if (count := len(tracks.recordings)) < LEAST_CLUSTERS:
        yield (
            f"With {counted(count, 'recording')}, what changes within a recording was "
            "tested for these animals only. To speak of their population, give "
            f"{LEAST_CLUSTERS} recordings or more."
        )


def _on_the_fit(claims: Claims) -> Iterator[str]:
    # What could not be tested is told with each variable, and not in the library's terms.
    notes = without_kind(claims.fit.notes, Kind.DROPPED, Kind.UNIDENTIFIED, Kind.HIDDEN_STATES)
    yield from notes[:_MOST_WARNINGS]
    if len(notes) > _MOST_WARNINGS:
        yield f"The end of the report has {len(notes) - _MOST_WARNINGS} more notes on the fit."


def _on_the_evidence(evidence: Evidence) -> Iterator[str]:
    yield fit_verdict(evidence)
    is_simulated = evidence.study.step_states and not isinstance(evidence.simulation, Skipped)
    if (evidence.study.turns and evidence.effort.simulation) or is_simulated:
        yield simulation_verdict(evidence)
    if isinstance(evidence.comparison, Skipped) and evidence.claims.variables:
        yield f"Models were not compared on held-out time. {evidence.comparison.reason}"


def cautions(claims: Claims, evidence: Evidence | None = None, warnings: int = 0) -> Iterator[str]:
    """`warnings` is the number of those that reading the data gave."""
    study = claims.study
    yield from _on_the_design(claims)
    yield from _on_the_fit(claims)
    if evidence is not None:
        yield from _on_the_evidence(evidence)
    if isinstance(claims.interaction, Skipped) and any(v.social for v in claims.variables):
        yield f"The test for interaction was skipped. {claims.interaction.reason}"
    if study.turns and study.tracks.y_up is None:
        yield f"Left and right may be exchanged. {Y_UNKNOWN}"
    if warnings:
        yield (
            f"Reading the data gave {warnings} warning(s). Check them, under Units and dropped "
            "data."
        )
    if study.tracks.time_unit == "frames":
        yield "Time is in frames. Give fps= for rates per second."
    yield from claims.untested
