"""The states of some tracks, by a model whose values are all known."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._data.edits import KINEMATIC
from ..._data.figures import rounded
from ..._data.recording import UNKNOWN, Recording
from ..._data.tracks import Tracks
from ..._errors import InputError, warn
from ..._likelihoods.hidden.likelihood import HIDDEN, passes_for
from ..._likelihoods.hidden.passes import Passes
from ..._likelihoods.hidden.series import unmeasured_note, usual_interval
from ..._model.model import Model
from ..._model.term import Basis, evolve
from ..._rows.identity import as_tracks_say
from ..._rows.plan import require_model_and_tracks, require_placed

DECODED = "The states were decoded"


def _warn_of_interval(model: Model, tracks: Tracks) -> None:
    found = usual_interval(model, tracks.recordings[0])
    if (
        "step" in model._measured
        and model._interval
        and found
        and abs(np.log(found / model._interval)) > 0.25
    ):
        fitted = rounded(model._interval, 4)
        warn(
            f"The model was fitted to steps over {fitted}, but these are over "
            f"{rounded(found, 4)}, and follow another law. Use jb.steps(tracks, {fitted})."
        )


def _require_length_unit(model: Model, tracks: Tracks) -> None:
    units = model._length_unit, tracks.length_unit
    if None not in units and len(set(units)) > 1 and {"step", *KINEMATIC} & set(model._measured):
        raise InputError(
            f"The model was fitted to lengths in {units[0]!r}, but these tracks have {units[1]!r}. "
            "Convert them with tracks.calibrate, and then take the steps or the speed."
        )


def decoded_note(tracks: Tracks) -> list[str]:
    """For a warning, if the labels are still those of `decode`."""
    has_chances = bool(tracks.states) and {f"p_{s}" for s in tracks.states} <= {*tracks.variables}
    return [
        "The states of these tracks were decoded by a model, and are now taken as known, so the "
        "result is too sure. Give the tracks as they were before jb.decode."
    ] * (has_chances and any(note.startswith(DECODED) for note in tracks.notes))


def passes_over(
    model: Model, tracks: Tracks, max_gap: float | None, further: Sequence[Basis] = ()
) -> Passes:
    """The rows also hold what the `further` covariates read."""
    require_model_and_tracks([model], tracks)
    model = HIDDEN.completed(as_tracks_say(model, tracks, refit=False), tracks)
    require_placed(HIDDEN.terms_in(model))
    _require_length_unit(model, tracks)
    readers = [evolve(model, rates={("", ""): basis}, transitions=(("", ""),)) for basis in further]
    cutting = HIDDEN.settled(model, HIDDEN.cutting([model, *readers], tracks, max_gap))
    _warn_of_interval(model, cutting.tracks)
    for note in decoded_note(tracks) + unmeasured_note(model, cutting.tracks):
        warn(note)
    return passes_for(model, cutting)


def decoded(
    model: Model, tracks: Tracks, max_gap: float | None, key: PRNGKeyArray | None
) -> Tracks:
    passes = passes_over(model, tracks, max_gap)
    path, states = (
        passes.best_path() if key is None else passes.drawn_path(key),
        passes.model.states,
    )
    grids, names = passes.as_grids(np.vstack([path, passes.smoothed()])), [f"p_{s}" for s in states]

    def with_states(recording: Recording) -> Recording:
        state, *chances = next(grids)
        variables = {**recording.variables, **dict(zip(names, chances, strict=True))}
        return recording.replace(
            state=np.nan_to_num(state, nan=UNKNOWN).astype(np.int32), variables=variables
        )

    return tracks._map(
        with_states,
        states=states,
        variables=tuple(dict.fromkeys((*tracks.variables, *names))),
        exact_times=False,
    )
