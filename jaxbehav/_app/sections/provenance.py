"""What went into the report, and the files that came out."""

from collections.abc import Iterable

from ... import __version__
from ..._data.wording import time_step
from ..._io.describe import summed_up
from ..analysis import Analysis
from ..clock import clock_of
from ..output import FILES
from ..page import Section, section


def _notes(analysis: Analysis, warned: list[str]) -> list[str]:
    read = sorted(analysis.study.tracks.notes, key=lambda note: note not in warned)
    notes = list(dict.fromkeys((*analysis.inquiry.fit.notes, *read)))
    if not any(note.startswith("Dropped") for note in notes):
        notes.insert(0, "The fit dropped no time.")
    others = (note for note in dict.fromkeys(warned) if note not in notes)
    notes += [note.replace("Dropped", "Another step dropped", 1) for note in others]
    return summed_up(notes)


def units_and_dropped(analysis: Analysis, warned: list[str]) -> Section:
    return section(
        "Units and dropped data",
        "units",
        study=analysis.study,
        in_hours=clock_of(analysis.study).length != 1,
        time_step=time_step(analysis.study.tracks.time_unit),
        notes=_notes(analysis, warned),
    )


def files(names: Iterable[str], command: str) -> Section:
    contents = {name: FILES[name] for name in names}
    return section("Files", "files", contents=contents, version=__version__, command=command)
