"""The short report on animals that have no labels, and that do not swim in bursts."""

import dataclasses

import numpy as np

from .._data.recording import UNKNOWN
from .._io.describe import summed_up
from . import output, page, pictures
from .arguments import in_options
from .findings import findings_table
from .page import element
from .report import size_of
from .study import Study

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
    sections = {
        "No findings": element("p", _WHY, "notice"),
        "Paths": pictures.paths(dataclasses.replace(study, tracks=tracks)),
        "What was dropped or assumed": page.bullets(element("span", in_options(n)) for n in notes),
    }
    summary = f"{size_of(study)}."
    text = page.document(study.title, element("p", summary), sections, output.manifest(files))
    files[output.REPORT] = text.encode(errors="replace")
    return output.Report(summary, {"No findings": [_WHY]}, files)
