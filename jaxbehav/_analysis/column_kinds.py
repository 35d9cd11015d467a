"""Which columns of the tracks tell of place, of movement, or of the surroundings."""

import re

import numpy as np
import pandas as pd

from .._data.edits import KINEMATIC
from .._data.facts import is_fact
from .._data.recording import TIME_OF_DAY
from .._data.tracks import Tracks
from .candidate import LEAST_KNOWN, values_of
from .study import Study

_MOST_UNASKED = 3
# Columns that tell of the animal's own movement, and of how well it was tracked.
_OF_MOVEMENT = re.compile(
    "original_|speed|veloc|accel|step|angle|turn|heading|orient|mov|mobil|activ|area|elong|"
    "^distance$",
    re.IGNORECASE,
)
_ON_A_MAP = re.compile("lon|lat|east|north", re.IGNORECASE)
_OF_TRACKING = re.compile("likel|confid|score|qual|error|accur|dop|^filled$", re.IGNORECASE)
MOVEMENT = ("step", "turn", "speed", "acceleration", "angular_velocity")


def _is_surroundings(study: Study, name: str) -> bool:
    """Whether a column looks measured: not a code, a count, a fact, or a copy of time or place."""
    tracks, values = study.tracks, values_of(study, name)
    seen = np.isfinite(values) & np.isfinite(values_of(study, "x"))
    if name in tracks.levels or not (values[seen] % 1).any() or is_fact(tracks, name):
        return False
    time = np.concatenate([np.repeat(r.time, len(r.animals)) for r in tracks.recordings])
    known = (time, *(values_of(study, other) for other in ("x", "y", "speed")))
    frame = pd.DataFrame(np.column_stack([values, *known]))
    is_complete = seen.sum() > LEAST_KNOWN * np.isfinite(known[1]).sum()
    return bool(is_complete and not (frame.corr().iloc[0, 1:].abs() > 0.95).any())


def of_place(tracks: Tracks) -> set[str]:
    """The variables that tell where the animal is."""
    ours = {*"xyz", *(f"{point}_{axis}" for point in tracks.keypoints for axis in "xyz")}
    return {name for name in tracks.variables if name in ours or _ON_A_MAP.match(name)}


def of_movement(tracks: Tracks) -> list[str]:
    """The variables that tell where the animal is, or how it moves."""
    known = {*KINEMATIC, *MOVEMENT, *of_place(tracks)}
    return [name for name in tracks.variables if name in known or _OF_MOVEMENT.search(name)]


def surroundings(study: Study) -> tuple[str, ...]:
    """The columns that are tested unasked when the states are hidden."""
    tracks = study.tracks
    ours = {*of_movement(tracks), TIME_OF_DAY, *(f"p_{state}" for state in tracks.states)}
    others = (n for n in tracks.variables if n not in ours and not _OF_TRACKING.search(n))
    return tuple(name for name in others if _is_surroundings(study, name))[:_MOST_UNASKED]
