"""One module for each tracker. It has `detect(source) -> bool` and `read(source) -> Tracks`.

A module whose files each hold one animal sets `FILE_PER_ANIMAL`, and gives the files that belong
together the same recording name. A layout that is only column names is a row in `programs`.
"""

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
from .format import Format
from .program_format import PROGRAMS, ProgramFormat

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
