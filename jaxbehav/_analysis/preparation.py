"""From a user's tracks to a `Study`: their kinematics, their states, and what those allow."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.arenas import Arena, Circle, Polygon, Rectangle, Ring, require_inside
from .._data.bursts import label_bursts
from .._data.edits import KINEMATIC, SIGNED_BY_Y, has_steps
from .._data.facts import is_fact
from .._data.kinematics import has_causal_kinematics, kinematics
from .._data.recording import (
    FOCAL,
    MARKERS,
    START_TIME,
    TIME_OF_DAY,
    UNKNOWN,
    Recording,
    presence,
    usual_step,
)
from .._data.tracks import Tracks, without_failed_fixes
from .._errors import InputError, listing, quietly
from .._inference.choice import as_scans
from . import label_artifacts, swimmers
from .column_kinds import of_movement, of_place, surroundings
from .step_states import with_step_states
from .study import Request, Study, focal_only, is_planar, with_marker

_BY_RULE = (
    "They were found in the speed, by a rule made for burst-and-coast swimmers: a rise in speed is "
    "a burst, left or right by its turn, and all else is passive."
)


def _refuse(request: Request, names: Sequence[str], reason: str) -> None:
    """An argument that would do nothing is more likely a misunderstanding than a wish."""
    for name in names:
        if getattr(request, name) is not None:
            raise InputError(f"{name}= has no use here: {reason}.")


def moved(arena: Arena, center: np.ndarray, scale: float, flip_y: bool) -> Arena:
    """The arena as `Tracks.calibrate` would move it."""
    factors = scale * np.array([1, -1 if flip_y else 1])
    if isinstance(arena, Circle | Ring):
        # Adding zero turns −0.0 into 0.0.
        middle = ((np.array(arena.center) - center) * factors + 0.0).tolist()
        if isinstance(arena, Circle):
            return Circle(middle, scale * arena.radius)
        return Ring(middle, scale * arena.inner_radius, scale * arena.outer_radius)
    corners = (arena.outline()[0] - center) * factors
    if isinstance(arena, Rectangle):
        return Rectangle(*zip(corners.min(axis=0), corners.max(axis=0), strict=True))
    return Polygon(corners.tolist())


def _upright(tracks: Tracks, arena: Arena | None) -> tuple[Tracks, Arena | None]:
    """Left, right and all signed covariates assume that y points up."""
    if arena is not None:
        require_inside(arena, tracks)
    if tracks.y_up is False:
        tracks = tracks.calibrate(flip_y=True)
        arena = None if arena is None else moved(arena, np.zeros(2), 1.0, flip_y=True)
    return tracks.replace(length_unit=tracks.length_unit or "file units"), arena


def _camera_frames(recording: Recording) -> Recording:
    """Drop the rows that `attach_labels` added, which are the switches between two frames."""
    time, state = recording.time, recording.state
    is_frame = np.r_[True, (state[1:] == state[:-1]).all(axis=1)]
    is_frame[-1] = True
    sure, doubtful = time[is_frame], time[~is_frame]
    after = np.searchsorted(sure, doubtful)
    span = sure[after] - sure[after - 1]
    steps = np.round(span / usual_step(recording.take(is_frame))).clip(1)
    place = (doubtful - sure[after - 1]) / span * steps
    is_frame[~is_frame] = np.abs(place - place.round().clip(1, steps - 1).clip(1)) < 1e-6
    return recording.take(is_frame)


def _with_kinematics(tracks: Tracks, request: Request, causal: bool) -> Tracks:
    """A row that a label added lies on the way to a later frame, so it holds the last frame's."""
    limits: dict[str, Any] = {"window": request.window, "max_speed": request.max_speed}
    if not tracks.from_frames:
        return kinematics(tracks, causal=causal, **limits)
    frames = tracks._map(_camera_frames, exact_times=False, from_frames=False)
    frames = kinematics(frames, causal=causal, **limits)
    renewed = {*KINEMATIC, *(f"{keypoint}_speed" for keypoint in tracks.keypoints)}
    names = [name for name in frames.variables if name in renewed or name not in tracks.variables]

    def held(recording: Recording, in_frames: Recording) -> Recording:
        last = np.searchsorted(in_frames.time, recording.time, side="right") - 1
        present = presence(recording)
        motion = {n: np.where(present, in_frames.variables[n][last], np.nan) for n in names}
        return recording.replace(variables={**recording.variables, **motion})

    recordings = tuple(map(held, tracks.recordings, frames.recordings))
    return tracks.replace(recordings=recordings, variables=frames.variables, notes=frames.notes)


def _with_past_kinematics(tracks: Tracks, request: Request) -> Tracks:
    """Kinematics from before the labels were attached never saw an interpolated position."""
    if tracks.from_frames and has_causal_kinematics(tracks):
        return tracks
    with quietly():
        return _with_kinematics(tracks, request, causal=True)


def _with_focal(tracks: Tracks, focal: Any) -> Tracks:
    selected = tracks.select(animals=focal)
    chosen = {recording.name: recording.animals for recording in selected.recordings}

    left = [recording.name for recording in tracks.recordings if recording.name not in chosen]
    notes = [f"These recordings have no focal animal: {listing(left)}."] if left else []
    if tracks.states and all((r.state == UNKNOWN).all() for r in selected.recordings):
        raise InputError(f"No focal animal has labels, so focal={focal!r} leaves nothing to fit.")
    tracks = tracks.select(chosen).replace(notes=(*tracks.notes, *notes))
    return with_marker(tracks, FOCAL, lambda r: np.isin(r.animals, chosen[r.name]))


def _negated(tracks: Tracks) -> tuple[str, ...]:
    if tracks.y_up is not False or not is_planar(tracks):
        return ()
    turn = ("turn",) if has_steps(tracks.recordings, tracks.variables) else ()
    return (*SIGNED_BY_Y, *turn, *(f"{keypoint}_y" for keypoint in tracks.keypoints))


def _reason_for_rule(request: Request, tracks: Tracks) -> str | None:
    """Why the bursts are not to be inferred through the laws. It is empty if the user said so."""
    if request.states == "bursts" or request.min_gain or request.min_duration:
        return ""
    if "z" in tracks.variables:
        return " The laws of motion, which tell them better, are for a plane."
    if FOCAL in tracks.variables:
        return " The laws of motion tell them better, but are fitted to all the animals."
    if sum(recording.state.size for recording in tracks.recordings) > swimmers.MOST_CELLS:
        return " The laws of motion tell them better, but are slow on so much: give states='laws'."
    return None


def _with_bursts(study: Study, request: Request) -> Study:
    if request.states == "laws":
        _refuse(request, ("min_gain", "min_duration"), "no rule makes the states")
        _refuse(request, ("focal",), "the laws of motion are fitted to all the animals")
        return swimmers.with_states(study)
    if (reason := _reason_for_rule(request, study.tracks)) is None:
        try:
            return swimmers.with_states(study)
        except InputError as error:
            reason = f" The laws of motion, which tell them better, could not be fitted. {error}"
    tracks = label_bursts(study.tracks, min_gain=request.min_gain)
    return dataclasses.replace(study, tracks=tracks, labeling=_BY_RULE + reason, bursts=True)


def _with_states_found(study: Study, request: Request) -> Study:
    """Bursts serve the animals that swim in them, and hidden states all others."""
    tracks, count = study.tracks, request.states if isinstance(request.states, int) else None
    if not study.planar:
        raise InputError(
            f"The tracks have no states, and no x and y in which to find any, only "
            f"{listing(tracks.variables)}. Add labels with jb.attach_labels, or name the columns "
            "with columns= as they are read."
        )
    is_asked = request.states in ("laws", "bursts") or request.min_gain
    if not count and (is_asked or swimmers.bursts_and_coasts(tracks)):
        return _with_bursts(study, request)
    _refuse(request, ("min_gain", "min_duration", "labeled_from"), "the states are hidden ones")
    why = "the tracks have no labels, and the animals do not kick and glide as fish do"
    tracks, inferred, labeling = with_step_states(
        tracks, count, request.max_speed, "states= asks for them" if count else why
    )
    return dataclasses.replace(study, tracks=tracks, labeling=labeling, step_states=inferred)


def _require_facts(tracks: Tracks, names: Sequence[str]) -> None:
    tracks._require(*names, purpose="facts=")
    for name in names:
        if not is_fact(tracks, name):
            raise InputError(
                f"{name!r} changes within an animal's recording, so it is no fact. Give it in "
                "variables=."
            )


def _with_columns(study: Study, request: Request) -> Study:
    """A column that never changes for an animal is a fact, wherever it was named."""
    tracks, asked = study.tracks, request.columns
    tracks._require(*(name for name in asked if name != "time"), purpose="variables=")
    columns = asked if asked or study.planar else set(tracks.variables) - set(MARKERS)
    facts = tuple(
        name
        for name in tracks.variables
        if name in request.facts or (name in columns and is_fact(tracks, name))
    )
    tested = tuple(name for name in asked if name not in facts)
    if study.step_states and not asked:
        tested = surroundings(study)
    return dataclasses.replace(study, facts=facts, columns=tested)


def _label_sources(study: Study, request: Request) -> tuple[str, ...]:
    if study.step_states:
        return ("speed",)
    if study.bursts:
        _refuse(request, ("labeled_from",), "the bursts are known to be made from the speed")
        return ("speed",)
    tracks = study.tracks
    if request.labeled_from is not None:
        tracks._require(*request.labeled_from, purpose="labeled_from=")
        return request.labeled_from
    skipped = {*study.facts, *(("x", "y", "z", *KINEMATIC) if study.planar else ())} - {"speed"}
    skipped = skipped - set(study.columns) | {TIME_OF_DAY, *MARKERS}
    names = [name for name in tracks.variables if name not in skipped]
    sources = label_artifacts.label_sources(focal_only(tracks), names)
    # A rule that read the file's own speed has made the states from ours as well.
    ours = {f"original_{name}": name for name in KINEMATIC if name in tracks.variables}
    return tuple(dict.fromkeys(ours.get(name, name) for name in sources))


def _with_variables_of(donor: Tracks, tracks: Tracks, names: Sequence[str]) -> Tracks:
    """The tracks with these variables from a `donor` that has the same rows."""
    recordings = (
        taker.replace(variables={**taker.variables, **{n: giver.variables[n] for n in names}})
        for taker, giver in zip(tracks.recordings, donor.recordings, strict=True)
    )
    return tracks.replace(recordings=tuple(recordings))


def _with_lag(study: Study) -> Study:
    """If the labels come late, the model reads the movement from before the lag."""
    tracks = study.causal or study.tracks
    movement = [name for name in of_movement(tracks) if name not in study.facts]
    tested = ("speed", *study.columns) if study.planar or study.columns else movement
    # A state shows in how an animal moves. Its place changes before any switch, late or not.
    no_signs = (*study.made_from, *tracks.levels, *of_place(tracks))
    names = [name for name in movement if name in tested and name not in no_signs]
    approaches = list(label_artifacts.approaches(focal_only(tracks), names)) if names else []
    if lag := label_artifacts.lag_of(approaches):
        causal = label_artifacts.delayed(tracks, movement, lag.longest)
        return dataclasses.replace(study, lag=lag, causal=causal)
    anticipating = {approach.variable for approach in approaches if approach.is_clear}
    return dataclasses.replace(study, anticipating=tuple(sorted(anticipating)))


def _as_scanned(study: Study) -> Study:
    if (scans := as_scans(study.tracks)) is None:
        return study
    causal = study.causal and as_scans(study.causal)
    return dataclasses.replace(study, tracks=scans, causal=causal, scanned=True)


def _with_label_artifacts(study: Study, request: Request) -> Study:
    """Find what the way in which the states were made means for the questions."""
    if study.swimmer:
        _refuse(request, ("labeled_from",), "no rule makes the states")
        return study
    tracks, causal, made_from = study.tracks, None, _label_sources(study, request)
    if request.min_duration:
        tracks = tracks.label({}, min_duration=request.min_duration)
    if study.planar:
        past = study.causal or _with_past_kinematics(tracks, request)
        names = [name for name in of_movement(past) if name not in made_from]
        causal = _with_variables_of(past, tracks, names)
    short_bouts_removed = bool(request.min_duration)
    study = dataclasses.replace(
        study,
        tracks=tracks,
        causal=causal,
        made_from=made_from,
        short_bouts_removed=short_bouts_removed,
    )
    if study.step_states:
        return study
    if not study.bursts:
        study = _as_scanned(_with_lag(study))
    flickers = not study.scanned and label_artifacts.flickers(study.tracks)
    return dataclasses.replace(study, flickers=flickers)


def study_of(tracks: Tracks, request: Request) -> Study:
    """Its tracks have no states if none were given, and none could be found."""
    arena, causal, negated = request.arena, None, _negated(tracks)
    _require_facts(tracks, request.facts)
    if tracks.states:
        _refuse(request, ("min_gain", "states"), "the states are given, so none are looked for")
    if request.focal is not None:
        tracks = _with_focal(tracks, request.focal)
    if request.covariates:
        tracks = with_marker(tracks, START_TIME, lambda recording: recording.time[0])
    if is_planar(tracks):
        upright, arena = _upright(without_failed_fixes(tracks), arena)
        tracks = _with_kinematics(upright, request, causal=False)
        if tracks.states:
            causal = _with_past_kinematics(upright, request)
    else:
        _refuse(request, ("arena", "max_speed", "window"), "the tracks have no x and y")
    study = Study(
        tracks,
        arena,
        causal=causal,
        covariates=request.covariates,
        drop=request.drop,
        negated=negated,
    )
    if not tracks.states:
        study = _with_states_found(study, request)
    study = _with_columns(study, request)
    return _with_label_artifacts(study, request) if study.tracks.states else study
