"""`Request`, what the user asked of `analyze`, and `Study`, the labelled tracks that it gives."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.arenas import Arena
from .._data.recording import FOCAL, MARKERS, UNKNOWN, Recording, presence
from .._data.tracks import Tracks
from .._model.covariate import AnyCovariate
from .._model.model import Model, Transition
from .label_artifacts import Lag

MOST_STATES = 5


class Request(NamedTuple):
    """The arguments of `analyze`. Its `variables` are split into `columns` and `covariates`."""

    arena: Arena | None = None
    facts: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    covariates: tuple[AnyCovariate, ...] = ()
    drop: tuple[str, ...] = ()
    focal: object = None
    states: str | int | None = None
    labeled_from: tuple[str, ...] | None = None
    min_duration: float | None = None
    min_gain: float | None = None
    window: float | None = None
    max_speed: float | None = None


class StepStates(NamedTuple):
    """Hidden states in the steps and turns, by a model without covariates.

    Attributes:
        interval: The time of a step.
        table: What each state is like.
        transitions: Those that seem to occur.
    """

    model: Model
    interval: float
    table: pd.DataFrame
    transitions: list[Transition]


@dataclasses.dataclass(frozen=True)
class Study:
    """Labelled tracks, in coordinates where y points up, and how they came to be so.

    Attributes:
        labeling: If the states were not given, how they were found, or why there are none.
        bursts: Whether a rule found the states in the speed.
        swimmer: If they were inferred through laws of motion, the model that did so. Its rates
            are constant.
        step_states: If they were inferred from steps. The tracks have their most probable path.
        causal: The tracks with a speed and heading that do not look ahead, for the model to read.
        made_from: The variables from which a rule made the states, if one did.
        short_bouts_removed: Whether short bouts were removed.
        flickers: Whether too many bouts last a single frame.
        scanned: Whether the labels are so far apart that whole bouts fall between them.
        lag: If the labels come late, by how much. `causal` then has the movement from before it.
        anticipating: The variables of movement that begin to change before the labels do, but too
            little to show a lag.
        facts: The variables that describe a whole animal or recording.
        columns: Further variables of the tracks to test.
        covariates: The user's own variables.
        drop: The variables that the user left out.
        negated: The variables that changed sign as y was turned up.
    """

    tracks: Tracks
    arena: Arena | None = None
    labeling: str = ""
    bursts: bool = False
    swimmer: Model | None = None
    step_states: StepStates | None = None
    causal: Tracks | None = None
    made_from: tuple[str, ...] = ()
    short_bouts_removed: bool = False
    flickers: bool = False
    scanned: bool = False
    lag: Lag | None = None
    anticipating: tuple[str, ...] = ()
    facts: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    covariates: tuple[AnyCovariate, ...] = ()
    drop: tuple[str, ...] = ()
    negated: tuple[str, ...] = ()

    @property
    def planar(self) -> bool:
        return is_planar(self.tracks)

    @property
    def has_focal_animals(self) -> bool:
        return FOCAL in self.tracks.variables

    @property
    def is_hidden(self) -> bool:
        """Whether the model that is tested infers the states again, along with the rates."""
        return self.step_states is not None or self.swimmer is not None

    @property
    def likelihood(self) -> str | None:
        """The likelihood for the states as they stand. Scans leave the choice to the library."""
        return None if self.scanned else "frames"

    @property
    def turns(self) -> bool:
        """Whether the states are those of a fish that bursts to the left or to the right."""
        return self.planar and set(self.tracks.states) == {"passive", "left", "right"}


def is_planar(tracks: Tracks) -> bool:
    return {"x", "y"} <= set(tracks.variables) - set(tracks.levels)


def unlabeled(tracks: Tracks) -> Tracks:
    return tracks._map(lambda r: r.replace(state=np.full_like(r.state, UNKNOWN)), states=())


def focal_only(tracks: Tracks) -> Tracks:
    """The tracks with the states of the focal animals alone, for counting switches and bouts."""
    if FOCAL not in tracks.variables:
        return tracks

    def blanked(recording: Recording) -> Recording:
        is_focal = recording.variables[FOCAL] == 1
        return recording.replace(state=np.where(is_focal, recording.state, UNKNOWN))

    return tracks._map(blanked)


def with_marker(tracks: Tracks, name: str, values: Callable[[Recording], ArrayLike]) -> Tracks:
    """Add one of `MARKERS`, from its value for each animal of a recording."""

    def marked(recording: Recording) -> Recording:
        marker = np.where(presence(recording), np.asarray(values(recording), float), np.nan)
        return recording.replace(variables={**recording.variables, name: marker})

    return tracks._map(marked, variables=tuple(dict.fromkeys((*tracks.variables, name))))


def without_markers(tracks: Tracks) -> Tracks:
    kept = tuple(name for name in tracks.variables if name not in MARKERS)
    return tracks._map(
        lambda r: r.replace(variables={name: r.variables[name] for name in kept}), variables=kept
    )
