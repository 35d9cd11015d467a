"""What both the terminal and the page say."""

from .._data.overview import counted, duration
from . import cautions
from .analysis import Analysis
from .study import Study
from .wording import joined

SUPPORT = "What the data support"


def size_of(study: Study) -> str:
    tracks = study.tracks
    labels = [animal for recording in tracks.recordings for animal in recording.animals]
    count, animals = len(tracks.recordings), len(set(labels) if tracks.same_animals else labels)
    time = sum(recording.time[-1] - recording.time[0] for recording in tracks.recordings)
    doubt = "Up to " if tracks.same_animals is None and len(set(labels)) < len(labels) else ""
    return (
        f"{doubt}{counted(animals, 'animal')} in {counted(count, 'recording')}, "
        f"{duration(time, tracks.time_unit)} in all"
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
