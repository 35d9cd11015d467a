"""The short report on animals that have no labels, and whose steps show no states."""

from .._io.describe import summed_up
from . import output, page, pictures
from .findings import findings_table
from .study import Study
from .summary import size_of


def without_states(study: Study) -> output.Report:
    why = (
        "The tracks have no labels, so hidden states were looked for in the steps and turns. "
        f"{study.labeling} So no question was asked. Give --labels, or a column of states. To go "
        "on all the same, give --states 2, or --states bursts for swimmers that kick and glide."
    )
    files = {"findings.csv": output.as_csv(findings_table([]))}
    sections = [
        page.section("No findings", "notice", notice=why),
        page.section("Paths", "paths", paths=pictures.paths(study)),
        page.section("What was dropped or assumed", "notes", notes=summed_up(study.tracks.notes)),
    ]
    summary = f"{size_of(study)}."
    files[output.REPORT] = page.document(
        study.title, summary, sections, files, as_read=study.as_read
    )
    return output.Report(summary, {"No findings": [why]}, files)
