"""What a reader must bear in mind: the fit's faults, and whatever was not done."""

import numpy as np

from .analysis import LEAST_CLUSTERS, Analysis, Skipped
from .findings import LEVEL, Finding, p_text

_FEW_SWITCHES = 100
_MOST_WARNINGS = 2


def fit_verdict(analysis: Analysis) -> Finding:
    result = analysis.check
    if isinstance(result, Skipped):
        return Finding("The model was not checked.", result.reason)
    if np.isnan(result.p_value):
        return Finding("The model was not checked.", "There are too few switches.")
    if result.p_value >= LEVEL:
        return Finding(f"The check found no misfit ({p_text(result.p_value)}).")
    advice = ", so trust the held-out comparison more" * (analysis.gains is not None)
    worst = result.table.sort_values("p_value").iloc[0]
    return Finding(
        f"The model does not fit in every respect ({p_text(result.p_value)}).",
        f"It misses most for {worst['source']} → {worst['target']}, along {worst['worst']}. "
        f"Its intervals may be too narrow{advice}.",
    )


def loop_verdict(analysis: Analysis) -> Finding:
    if isinstance(analysis.loop, Skipped):
        return Finding("The fitted model was not simulated.", analysis.loop.reason)
    fitted, constant = (r.table["distance"].dropna() for r in analysis.loop[-2:])
    closer = int((fitted < constant.reindex(fitted.index)).sum())
    return Finding(
        f"Simulated from the fit, the animals match the data better than with constant rates on "
        f"{closer} of {len(fitted)} statistics.",
        f"They miss most in {str(fitted.idxmax()).replace('_', ' ')}, by {fitted.max():.2f} "
        "standard deviations.",
    )


def _error_verdict(analysis: Analysis) -> Finding:
    count = len(analysis.study.tracks.recordings)
    if analysis.clustered:
        return Finding(f"Intervals are clustered by recording, of which there are {count:,}.")
    if analysis.study.facts:
        return Finding(
            "Intervals allow for chance differences between the animals or recordings.",
            "Each has a random effect, which is rough if there are few of them.",
        )
    return Finding(
        "The intervals speak of these animals only.",
        f"Errors clustered by recording need {LEAST_CLUSTERS} recordings, and there "
        + ("is one." if count == 1 else f"are {count}."),
    )


def cautions(analysis: Analysis) -> list[Finding]:
    study, found = analysis.study, []
    if not analysis.fit.converged:
        found.append(Finding("The fit did not converge.", "Do not rely on its rates."))
    if warnings := [note for note in analysis.fit.notes if not note.startswith("Dropped")]:
        more = " More are at the end of the report." * (len(warnings) > _MOST_WARNINGS)
        found.append(Finding("The fit gave a warning.", " ".join(warnings[:_MOST_WARNINGS]) + more))
    if (count := len(study.tracks.events())) < _FEW_SWITCHES:
        found.append(Finding(f"There are only {count} switches.", "Only a strong effect can show."))
    found += [fit_verdict(analysis), _error_verdict(analysis), loop_verdict(analysis)]
    if study.bursts:
        found.append(
            Finding(
                "The states were found in the speed.",
                "Smoothing lets speed and heading look a little ahead, and gives bursts a least "
                "length. Part of what speed, heading and time in the state predict is therefore "
                "built into the labels.",
            )
        )
    if study.turns and study.tracks.y_up is None:
        found.append(Finding("Left and right may be exchanged.", study.orientation or ""))
    if study.tracks.time_unit == "frames":
        found.append(Finding("Time is in frames.", "Give --fps for rates per second."))
    for claim, result in (
        ("Models were not compared on held-out time.", analysis.comparison),
        ("The test for interaction was skipped.", analysis.interaction),
    ):
        if isinstance(result, Skipped):
            found.append(Finding(claim, result.reason))
    if analysis.untested:
        found.append(Finding("Not everything could be tested.", " ".join(analysis.untested)))
    return found
