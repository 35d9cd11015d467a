"""The states and the variables of some tracks, by a model whose laws and noise are known."""

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._data.recording import UNKNOWN
from ..._data.tracks import Tracks
from ..._errors import InputError
from ..._keys import as_generator
from ..._likelihoods.motion import paths
from ..._likelihoods.motion.likelihood import THROUGH_LAWS, course_of
from ..._likelihoods.motion.space import Space
from ..._likelihoods.motion.sweeps import Sweep, followed, in_hindsight
from ..._likelihoods.motion.switching import pairs_of
from ..._likelihoods.motion.windows import Filtered
from ..._model.model import Model
from ..._rows.identity import as_tracks_say
from ..._rows.plan import require_model_and_tracks, require_placed


def sweep_over(model: Model, tracks: Tracks, max_gap: float | None) -> Sweep:
    require_model_and_tracks([model], tracks, needs_labels=False)
    model = THROUGH_LAWS.completed(as_tracks_say(model, tracks, refit=False), tracks)
    require_placed(THROUGH_LAWS.terms_in(model))
    units = model._length_unit, tracks.length_unit
    if None not in units and units[0] != units[1]:
        raise InputError(
            f"The laws were fitted to lengths in {units[0]!r}, but these tracks have {units[1]!r}. "
            "Convert them with tracks.calibrate."
        )
    sweep = followed(course_of(model, THROUGH_LAWS.cutting([model], tracks, max_gap)), model)
    if not np.isfinite(sweep.log_likelihood):
        raise InputError("The laws give NaN or run away on these tracks. Check their units.")
    return sweep


def with_rows(
    tracks: Tracks, sweep: Sweep, path: np.ndarray, rows: dict[str, np.ndarray]
) -> Tracks:
    """The tracks with a state and with variables for each row. A cell that has no row is blank."""
    places, recordings = sweep.course.layout.places, []
    ends = np.searchsorted(places.recording, np.arange(len(tracks.recordings) + 1))
    for recording, start, end in zip(tracks.recordings, ends, ends[1:], strict=False):
        own = start + np.flatnonzero(places.cell[start:end] >= 0)
        grids = np.full((len(rows) + 1, recording.state.size), np.nan)
        grids[:, places.cell[own]] = [values[own] for values in (path, *rows.values())]
        if recording.present is not None:
            grids[:, ~recording.present.ravel()] = np.nan
        state, *values = grids.reshape(-1, *recording.state.shape)
        variables = {**recording.variables, **dict(zip(rows, values, strict=True))}
        state = np.nan_to_num(state, nan=UNKNOWN).astype(np.int32)
        recordings.append(recording.replace(state=state, variables=variables))
    return tracks.replace(
        recordings=tuple(recordings),
        states=sweep.model.states,
        variables=tuple(dict.fromkeys((*tracks.variables, *rows))),
        exact_times=False,
    )


def _denoised(space: Space, means: np.ndarray) -> dict[str, np.ndarray]:
    variables = dict(zip(space.variables, means, strict=True))
    if "heading" in space.hidden:
        variables["heading"] = np.angle(np.exp(1j * variables["heading"]))
    if space.steers and "speed" in space.hidden:
        variables["speed"] = np.maximum(variables["speed"], 0)
    return variables


def _path(found: Filtered, key: PRNGKeyArray | None) -> np.ndarray:
    return paths.best_path(found) if key is None else paths.drawn_path(found, as_generator(key))


def labeled_by(sweep: Sweep, tracks: Tracks, key: PRNGKeyArray | None = None) -> Tracks:
    ways, means = in_hindsight(sweep)
    found, rows = paths.sharpened(sweep.found, ways), _denoised(sweep.course.space, means)
    rows |= {f"p_{s}": p for s, p in zip(sweep.model.states, paths.smoothed(found), strict=True)}
    return with_rows(tracks, sweep, _path(found, key), rows)


def as_it_was_known(sweep: Sweep, tracks: Tracks, key: PRNGKeyArray | None = None) -> Tracks:
    """For regressions on labels: each row has the variables that the rates read in the next step.

    They come from the frames up to the row, since smoothed ones would show the switch to come.
    A row has no state if the next one can be reached only through a third.
    """
    space, path, middle = sweep.course.space, _path(sweep.found, key), sweep.found.middle
    later = np.roll(np.arange(len(path)), -1)
    values = np.where(sweep.course.layout.series.first[later], np.nan, middle.mean[:, path, later])
    is_direct = np.eye(len(sweep.model.states), dtype=bool)
    for pair in pairs_of(sweep.model).each:
        is_direct[pair] = True
    path = np.where(is_direct[path, path[later]] | np.isnan(values[0]), path, UNKNOWN)
    return with_rows(tracks, sweep, path, dict(zip(space.variables, values, strict=True)))
