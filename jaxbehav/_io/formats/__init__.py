"""One module for each tracker. It has `detect(source) -> bool` and `read(source) -> Tracks`.

A module whose files each hold one animal sets `FILE_PER_ANIMAL`, and gives the files that belong
together the same recording name. A layout that is only column names is a row in `programs`.
"""

import dataclasses
from typing import Protocol

from ..._data.tracks import Tracks
from ..._errors import InputError
from ..programs import TRACKERS, Program, recognised
from ..source import Source
from ..telemetry.collars import COLLARS
from . import (
    deeplabcut,
    ethovision,
    gpx,
    idtracker,
    idtrackerai,
    moseq,
    movement,
    nwb,
    sleap,
    table,
    trackmate,
    trex,
    xy,
)


class Format(Protocol):
    """A module or an object. It may also have `files_in` and `FILE_PER_ANIMAL`."""

    def detect(self, source: Source) -> bool: ...

    def read(self, source: Source) -> Tracks: ...


PROGRAMS: dict[str, Program] = {**TRACKERS, **COLLARS}


@dataclasses.dataclass(frozen=True)
class ProgramFormat:
    """A program's tables, with the two functions that every format has.

    Attributes:
        binary: The module for the program's files that are not tables.
    """

    name: str
    binary: Format | None = None

    @property
    def FILE_PER_ANIMAL(self) -> bool:
        return any(program.file_name for program in self._layouts().values())

    def _layouts(self) -> dict[str, Program]:
        return {name: p for name, p in PROGRAMS.items() if name.split()[0] == self.name}

    def _program(self, source: Source) -> Program | None:
        return recognised(source, self._layouts())

    def detect(self, source: Source) -> bool:
        return bool(self._program(source) or (self.binary and self.binary.detect(source)))

    def read(self, source: Source) -> Tracks:
        if self.binary and source.kind != "table":
            return self.binary.read(source)
        if (program := self._program(source)) is None:
            raise InputError(f"It lacks the columns of {self.name}. Leave out format=.")
        return table.read(source, program)


# Detection goes in this order, so the general formats come last.
FORMATS: dict[str, Format] = {
    "gpx": gpx,
    "nwb": nwb,
    "deeplabcut": deeplabcut,
    "sleap": sleap,
    "idtracker": idtracker,
    "idtrackerai": idtrackerai,
    "trex": trex,
    "ethovision": ethovision,
    "trackmate": trackmate,
    "movement": movement,
    **{name.split()[0]: ProgramFormat(name.split()[0]) for name in PROGRAMS},
    "moseq": ProgramFormat("moseq", binary=moseq),
    "xy": xy,
    "table": table,
}
