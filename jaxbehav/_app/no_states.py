"""The short report on animals that have no labels, and that do not swim in bursts."""

import dataclasses

import numpy as np

from .._data.recording import UNKNOWN
from .._io.describe import summed_up
from . import output, page, pictures
from .findings import findings_table
from .study import Study
from .summary import size_of

_WHY = (
    "The tracks have no states, and the rule that finds them is for swimmers that kick and glide. "
    "These animals do not speed up more steeply than they slow down, so its states would mean "
    "nothing, and no question was asked. Give --labels, or a column of states. To use the rule all "
    "the same, give --states bursts."
)


def without_states(study: Study) -> output.Report:
    notes = summed_up(note for note in study.tracks.notes if not note.startswith("Bursts: "))
    tracks = study.tracks._map(lambda r: r.replace(state=np.full_like(r.state, UNKNOWN)), states=())
    files = {"findings.csv": output.as_csv(findings_table([]))}
    paths = pictures.paths(dataclasses.replace(study, tracks=tracks))
    sections = [
        page.section("No findings", "notice", notice=_WHY),
        page.section("Paths", "paths", paths=paths),
        page.section("What was dropped or assumed", "notes", notes=notes),
    ]
    summary = f"{size_of(study)}."
    files[output.REPORT] = page.document(study.title, summary, sections, files)
    return output.Report(summary, {"No findings": [_WHY]}, files)
