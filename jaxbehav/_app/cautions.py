"""What a reader must bear in mind. Each caution says what happened, and what to do about it."""

import re
from collections.abc import Iterator

import numpy as np

from .._data.edits import STEPS_NOTE
from .._data.facts import SPELT_APART
from .._errors import listing
from .._rows.plan import repeated_labels
from .._rows.totals import IN_HOLES
from .analysis import Analysis
from .arguments import in_options
from .attempts import Skipped
from .inquiry import LEAST_CLUSTERS, Inquiry
from .rule import LEVEL
from .study import Study
from .wording import joined, p_text

_FEW_SWITCHES = 100
_MUCH_DROPPED = 0.1
_MOST_WARNINGS = 5
_REMEDIES = {
    "unknown state": "Label that time, or check --min-confidence and --fill-gaps.",
    "is NaN": "Analyse lone animals apart from groups, or fill lost frames with --fill-gaps.",
    "holes": "Check the times in the file.",
    "start was not seen": "Fewer breaks in the labels, as with --fill-gaps, would save more bouts.",
}


def _remedy(study: Study, cause: str) -> str:
    if any(f"{fact!r} missing" in cause for fact in study.facts):
        return "Give each animal a row of facts without blanks, named exactly as in the tracks."
    if "missing" in cause:
        return "Bridge lost positions with --fill-gaps, or omit a column."
    return " ".join(remedy for words, remedy in _REMEDIES.items() if words in cause)


def much_dropped(inquiry: Inquiry) -> list[str]:
    """It stands before the findings, because they are then about a part of the data."""
    shares = dict(inquiry.fit._dropped or {})
    if without_steps(inquiry.study):
        shares.pop(IN_HOLES, None)
    if (total := sum(shares.values())) < _MUCH_DROPPED:
        return []
    chief = [(cause, share) for cause, share in shares.items() if share > total / 10]
    causes = joined([f"{share:.0%} {cause}" for cause, share in chief])
    remedies = " ".join(dict.fromkeys(_remedy(inquiry.study, cause) for cause, _ in chief))
    return [
        f"{total:.0%} of the animals' time could not be used, and the findings are about the rest. "
        f"The losses are {causes}. {remedies}"
    ]


def without_steps(study: Study) -> list[str]:
    """That stands before the findings too."""
    found = (re.match(rf"{STEPS_NOTE}(\d+)% of the time", note) for note in study.tracks.notes)
    return [
        f"{share[1]}% of the animals' time has no step, for lack of positions, and the states and "
        "findings rest on the other part. If positions are lost more often in one state, as in a "
        "den, its share of the time is too small, most of all at the hours when that happens."
        for share in found
        if share and study.inferred and int(share[1]) >= 100 * _MUCH_DROPPED
    ]


def misspelt(study: Study) -> list[str]:
    """So does a fact whose groups may have been split by a slip of the keys."""
    return [note for note in study.tracks.notes if SPELT_APART in note]


def fit_verdict(analysis: Analysis) -> str:
    result = analysis.check
    if isinstance(result, Skipped):
        return f"The model was not checked. {result.reason}"
    if np.isnan(result.p_value):
        return "The model was not checked, because there are too few switches. Record for longer."
    if result.p_value >= LEVEL:
        return f"The check found no misfit ({p_text(result.p_value)})."
    worst = result.table.sort_values("p_value").iloc[0]
    if result.residuals is not None:
        is_own = worst["worst"] in ("distribution", "autocorrelation")
        how = f"{'in their' if is_own else 'along'} {worst['worst']}"
        return (
            f"The model does not fit in every respect ({p_text(result.p_value)}), and least for "
            f"the {worst['variable']}s, {how}. Take its states as a summary of the "
            "movement, and see the size of the misfit under Checks."
        )
    return (
        f"The model does not fit in every respect ({p_text(result.p_value)}), and least for "
        f"{worst['source']} → {worst['target']}. Take its curves as approximate, and see the size "
        "of the misfit under Checks."
    )


def loop_verdict(analysis: Analysis) -> str:
    if isinstance(analysis.loop, Skipped):
        return f"The fitted model was not simulated. {analysis.loop.reason}"
    fitted, constant = (r.table["distance"].dropna() for r in analysis.loop[-2:])
    closer = int((fitted < constant.reindex(fitted.index)).sum())
    return (
        f"Simulated from the fit, the animals match the data better than with constant rates on "
        f"{closer} of {len(fitted)} statistics. They miss most in "
        f"{str(fitted.idxmax()).replace('_', ' ')}, by {fitted.max():.2f} standard deviations, so "
        "trust the simulation least there."
    )


def _on_the_design(inquiry: Inquiry) -> Iterator[str]:
    tracks = inquiry.study.tracks
    if tracks.same_animals is None and (repeated := repeated_labels(tracks)):
        yield (
            f"The label(s) {listing(repeated, 3)} occur in several recordings, and may or may not "
            "be the same animals. The tests allow for both, which can hide an effect. Give "
            "--same-animals or --different-animals."
        )
    if (count := sum(inquiry.switches.values())) < _FEW_SWITCHES:
        yield f"There are only {count} switches, so only a strong effect can show. Record more."
    if (count := len(tracks.recordings)) < LEAST_CLUSTERS:
        yield (
            f"With {count} recording{'s' * (count > 1)}, what changes within a recording was "
            "tested for these animals only. To speak of their population, give "
            f"{LEAST_CLUSTERS} recordings or more."
        )


def _on_the_fit(analysis: Analysis) -> Iterator[str]:
    fit = analysis.inquiry.fit
    # What could not be tested is told with each variable, and not in the library's terms.
    told = (
        "Dropped",
        "is collinear with",
        "The design cannot tell",
        "starts reached the best optimum.",
        "are exactly 0",
        "are in the rising order",
    )
    warnings = [note for note in fit.notes if not any(words in note for words in told)]
    yield from warnings[:_MOST_WARNINGS]
    if len(warnings) > _MOST_WARNINGS:
        yield f"The end of the report has {len(warnings) - _MOST_WARNINGS} more notes on the fit."
    yield fit_verdict(analysis)
    is_simulated = analysis.study.inferred and not isinstance(analysis.loop, Skipped)
    if (analysis.study.turns and analysis.settings.simulation) or is_simulated:
        yield loop_verdict(analysis)
    if isinstance(analysis.comparison, Skipped) and analysis.inquiry.variables:
        yield f"Models were not compared on held-out time. {analysis.comparison.reason}"
    social = any(variable.social for variable in analysis.inquiry.variables)
    if isinstance(test := analysis.inquiry.interaction, Skipped) and social:
        yield f"The test for interaction was skipped. {test.reason}"


def cautions(analysis: Analysis) -> list[str]:
    study, found = analysis.study, [*_on_the_design(analysis.inquiry), *_on_the_fit(analysis)]
    if study.turns and study.tracks.y_up is None:
        found.append(f"Left and right may be exchanged. {study.orientation}")
    if study.warnings:
        found.append(
            f"Reading the data gave {len(study.warnings)} warning(s). Check them, under Units and "
            "dropped data."
        )
    if study.tracks.time_unit == "frames":
        found.append("Time is in frames. Give --fps for rates per second.")
    return [in_options(caution) for caution in found + analysis.inquiry.untested]
