"""What a report is about."""

import dataclasses
from typing import NamedTuple

import pandas as pd

from .._data.arenas import Arena
from .._data.tracks import Tracks
from .._model.model import Model, Transition
from .lag import Lag

BURST_LABELING = (
    "They were found in the speed, by a rule made for burst-and-coast swimmers: a rise in speed is "
    "a burst, left or right by its turn, and all else is passive."
)


class Inferred(NamedTuple):
    """Hidden states, by a model without covariates. `interval` is the time of a step."""

    model: Model
    interval: float
    table: pd.DataFrame
    # Those that seem to occur.
    transitions: list[Transition]


class AsRead(NamedTuple):
    """The overview of some files before anything was changed, and a sentence on what then was."""

    caption: str
    phrases: dict[str, str]
    changes: str = ""


@dataclasses.dataclass(frozen=True)
class Study:
    """Labelled tracks, in coordinates where y points up, and how they came to be so.

    Attributes:
        labeling: A sentence on where the states come from, or why there are none.
        orientation: A sentence on the direction of y, if there are coordinates.
        bursts: Whether the states were found in the speed.
        swimmer: If they were inferred through laws of motion, the model that did so. Its rates
            are constant.
        inferred: If they are hidden. Those of the tracks are then the most probable path.
        causal: The tracks with a speed and heading that do not look ahead, for the model to read.
        made_from: The variables from which a rule made the states, if one did.
        least_bout: Whether short bouts were removed.
        flickers: Whether too many bouts last a single frame.
        scanned: Whether the labels are so far apart that whole bouts fall between them.
        lag: If the labels come late, by how much. `causal` then has the movement from before it.
        anticipating: The variables of movement that begin to change before the labels do, but too
            little to show a lag.
        facts: The variables that describe a whole animal or recording.
        extra: Further variables to test.
        preface: What a reader must know before the findings.
        warnings: What was dropped or in doubt while the files were read.
        as_read: The tracks, and the labels if they have files of their own.
    """

    title: str
    tracks: Tracks
    arena: Arena | None
    labeling: str
    orientation: str | None = None
    bursts: bool = False
    swimmer: Model | None = None
    inferred: Inferred | None = None
    causal: Tracks | None = None
    made_from: tuple[str, ...] = ()
    least_bout: bool = False
    flickers: bool = False
    scanned: bool = False
    lag: Lag | None = None
    anticipating: tuple[str, ...] = ()
    facts: tuple[str, ...] = ()
    extra: tuple[str, ...] = ()
    preface: str | None = None
    warnings: tuple[str, ...] = ()
    as_read: tuple[AsRead, ...] = ()

    @property
    def planar(self) -> bool:
        return is_planar(self.tracks)

    @property
    def is_hidden(self) -> bool:
        """Whether the report's model infers the states again, along with the rates."""
        return self.inferred is not None or self.swimmer is not None

    @property
    def likelihood(self) -> str | None:
        """For the states as they stand in `tracks`. Scans leave the choice to the library."""
        return None if self.scanned else "frames"

    @property
    def turns(self) -> bool:
        """Whether the states are those of a fish that bursts to the left or to the right."""
        return self.planar and set(self.tracks.states) == {"passive", "left", "right"}


def is_planar(tracks: Tracks) -> bool:
    return {"x", "y"} <= set(tracks.variables) - set(tracks.levels)
