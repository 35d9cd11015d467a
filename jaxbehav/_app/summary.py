"""What both the terminal and the page say."""

from .._data.figures import total
from . import cautions
from .analysis import Analysis
from .study import Study
from .wording import joined

SUPPORT = "What the data support"


def size_of(study: Study) -> str:
    tracks = study.tracks
    labels = [animal for recording in tracks.recordings for animal in recording.animals]
    count, animals = len(tracks.recordings), len(set(labels) if tracks.same_animals else labels)
    duration = sum(recording.time[-1] - recording.time[0] for recording in tracks.recordings)
    unit = tracks.time_unit or "time units"
    if unit == "s" and duration >= 1e5:
        duration, unit = duration / 3600, "hours"
    doubt = "Up to " * (tracks.same_animals is None and len(set(labels)) < len(labels))
    return (
        f"{doubt}{animals:,} animal{'s' * (animals != 1)} in {count:,} "
        f"recording{'s' * (count != 1)}, {total(duration, 5)} {unit} in all"
    )


def summary(analysis: Analysis) -> str:
    tracks, kind = analysis.study.tracks, "inferred " * analysis.study.is_hidden
    return (
        f"{size_of(analysis.study)}, with {len(tracks.events()):,} switches between the "
        f"{kind}states {joined(tracks.states)}."
    )


def grouped_findings(analysis: Analysis) -> dict[str, list[str]]:
    found = analysis.findings
    verdict = (
        "was shown to affect the switches" if any(f.tested for f in found) else "could be tested"
    )
    lost = cautions.without_steps(analysis.study) + cautions.much_dropped(analysis.inquiry)
    groups = {
        "First": cautions.misspelt(analysis.study) + lost,
        "The states": [analysis.study.labeling] * (analysis.study.inferred is not None),
        SUPPORT: [f.sentence for f in found if f.claimed] or [f"No variable {verdict}."],
        "What they do not": [f.sentence for f in found if f.tested and not f.claimed],
        "What they cannot tell": [f.sentence for f in found if not f.tested],
        "Bear in mind": cautions.cautions(analysis),
    }
    return {title: sentences for title, sentences in groups.items() if sentences}
