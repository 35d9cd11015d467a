"""From the command's files and options to labelled tracks."""

import contextlib
import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._data.arenas import Arena, Circle, Polygon, Rectangle, Ring
from .._data.bursts import label_bursts
from .._data.cleaning import fill_gaps
from .._data.containment import require_inside
from .._data.edits import KINEMATIC
from .._data.facts import is_fact
from .._data.failed_fixes import without_failed_fixes
from .._data.kinematics import kinematics
from .._data.labels import attach_labels
from .._data.overview import duration, overview
from .._data.recording import TIME_OF_DAY
from .._data.tracks import Tracks
from .._errors import InputError, listing, quietly
from .._inference.choice import as_scans
from .._io.batch import batch_of
from .._io.contents import holds_labels
from .._io.options import Options
from .._io.read import read_tracks
from .._io.read_facts import attach_facts
from .._io.read_labels import read_labels
from . import lag
from .arguments import for_file
from .inferring import with_hidden_states
from .labeling import bursts_and_coasts, flickers, label_sources, with_variables_of
from .reading import (
    LABEL_RULES,
    POINT_OPTIONS,
    TEXT_OPTIONS,
    label_rules,
    reading_options,
)
from .study import BURST_LABELING, AsRead, Study, is_planar
from .swimming import MOST_CELLS, with_swimming_states
from .variables import of_movement, surroundings
from .wording import joined

_PLANAR_OPTIONS = ("arena", "scale", "fill_gaps", "max_speed", "window", "min_gain")
_PAIRING = (*(f"label_{name}" for name in TEXT_OPTIONS), "offset", "animals", "recordings")


def _refuse(args: Namespace, names: tuple[str, ...], reason: str) -> None:
    """An option that would do nothing is more likely a misunderstanding than a wish."""
    for name in names:
        if getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} has no use here: {reason}.")


def _read_labels(args: Namespace, files: list[str], prefix: str = "") -> Tracks:
    options = {name: getattr(args, prefix + name) for name in TEXT_OPTIONS}
    return read_labels(files, fps=args.fps, encoding=args.encoding, **options, **label_rules(args))


@contextlib.contextmanager
def _with_flags_of(prefix: str) -> Iterator[None]:
    """Refusals and warnings then advise the flags of the labels or facts, and not the tracks'."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(for_file(str(error), prefix)) from None
    for warning in caught:
        warnings.warn(for_file(str(warning.message), prefix), warning.category, stacklevel=1)


def _as_read(what: str, files: list[str], tracks: Tracks) -> AsRead:
    with quietly():
        count = len(batch_of(files).files)
    return AsRead(f"The {what}, as they were read", overview(tracks, count))


def _changes(args: Namespace, tracks: Tracks) -> str:
    """What is done to the positions after they are read."""
    changes = []
    if args.fill_gaps:
        changes.append(f"gaps of up to {duration(args.fill_gaps, tracks.time_unit)} were filled")
    if args.arena is not None:
        changes.append("the origin was moved to the centre of the arena")
    if args.scale:
        changes.append(f"lengths were multiplied by {args.scale:g} to give {args.unit}")
    elif args.unit:
        changes.append(f"the unit of length was named {args.unit}")
    if (tracks.y_up if args.y_up is None else args.y_up) is False:
        changes.append("y was turned to point up")
    return f"For the rest of this report, {joined(changes)}." if changes else ""


def _moved(arena: Arena, center: np.ndarray, scale: np.ndarray) -> Arena:
    if isinstance(arena, Circle):
        return Circle((0, 0), scale[0] * arena.radius)
    if isinstance(arena, Ring):
        return Ring((0, 0), scale[0] * arena.inner_radius, scale[0] * arena.outer_radius)
    corners = (arena.outline()[0] - center) * scale
    if isinstance(arena, Rectangle):
        return Rectangle(*zip(corners.min(axis=0), corners.max(axis=0), strict=True))
    return Polygon(corners.tolist())


def _upright(args: Namespace, tracks: Tracks) -> tuple[Tracks, Arena | None, str]:
    """The tracks and the arena, scaled, with y up, and with the origin at the arena's centre."""
    y_up, arena, center = tracks.y_up if args.y_up is None else args.y_up, args.arena, None
    why = "as the format implies" if args.y_up is None else "as you said"
    orientation = {
        True: f"y points up in the file, {why}.",
        False: f"y points down in the file, {why}. It was negated, and points up in this report.",
        None: "The file does not say which way y points, and it was taken to point up. If it "
        "points down, as in a video, left and right are exchanged in this report: give --y-down.",
    }[y_up]
    scale, flip = args.scale or 1.0, y_up is False
    if arena is not None:
        require_inside(arena, tracks)
        walls = np.concatenate(arena.outline())
        center = np.array(getattr(arena, "center", (walls.min(axis=0) + walls.max(axis=0)) / 2))
        arena = _moved(arena, center, scale * np.array([1, -1 if flip else 1]))
        orientation += " The origin is at the centre of the arena."
        center = [*center, 0.0] if "z" in tracks.variables else list(center)
    tracks = tracks.calibrate(center=center, scale=scale, flip_y=flip, length_unit=args.unit)
    unit = tracks.length_unit or ("units" if args.scale else "file units")
    return tracks.replace(y_up=None if y_up is None else True, length_unit=unit), arena, orientation


def _title(files: list[str]) -> str:
    names = [Path(file).absolute().name for file in files]
    names = [name if len(name) <= 48 else f"{name[:30]}…{name[-15:]}" for name in names]
    return ", ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} more files"


def _from_labels(args: Namespace) -> Study:
    unusable = (*_PLANAR_OPTIONS, "labels", "states", *POINT_OPTIONS, *_PAIRING)
    _refuse(args, unusable, f"{args.files[0]} holds labels, and no coordinates")
    title, labels = _title(args.files), _read_labels(args, args.files)
    as_read = (_as_read("labels", args.files, labels),)
    return Study(title, labels, None, f"They are from {title}.", as_read=as_read)


def _with_labels(args: Namespace, study: Study) -> Study:
    """The kinematics come first, since a row that a label adds lies on the way to a later frame."""
    with _with_flags_of("label"):
        labels = _read_labels(args, args.labels, "label_")
    labels = labels.replace(notes=tuple(for_file(note, "label") for note in labels.notes))
    pairing = {"offset": args.offset, "animals": args.animals, "recordings": args.recordings}
    tracks = attach_labels(study.tracks, labels, **pairing)
    with quietly():
        causal = study.causal and attach_labels(study.causal, labels, **pairing)
    as_read = (*study.as_read, _as_read("labels", args.labels, labels))
    return dataclasses.replace(study, tracks=tracks, causal=causal, as_read=as_read)


def _reason_for_rule(args: Namespace, tracks: Tracks) -> str | None:
    """Why the bursts are not to be inferred through the laws. It is empty if the user said so."""
    if args.states == "bursts" or args.min_gain or args.min_duration:
        return ""
    if "z" in tracks.variables:
        return " The laws of motion, which tell them better, are for a plane."
    if sum(recording.state.size for recording in tracks.recordings) > MOST_CELLS:
        return " The laws of motion tell them better, but are slow on so much: give --states laws."
    return None


def _with_bursts(args: Namespace, study: Study) -> Study:
    if args.states == "laws":
        _refuse(args, ("min_gain", "min_duration"), "no rule makes the states")
        return with_swimming_states(study)
    if (reason := _reason_for_rule(args, study.tracks)) is None:
        try:
            return with_swimming_states(study)
        except InputError as error:
            reason = f" The laws of motion, which tell them better, could not be fitted. {error}"
    tracks = label_bursts(study.tracks, min_gain=args.min_gain)
    return dataclasses.replace(study, tracks=tracks, labeling=BURST_LABELING + reason, bursts=True)


def _with_states_found(args: Namespace, study: Study) -> Study:
    """Bursts for the animals that swim in them, and hidden states for all others."""
    tracks, count = study.tracks, args.states if isinstance(args.states, int) else None
    if not study.planar:
        raise InputError(
            f"The tracks have no states, and no x and y in which to find any, only "
            f"{listing(tracks.variables)}. Give --labels, or name the columns with --columns."
        )
    if not count and (
        args.states in ("laws", "bursts") or args.min_gain or bursts_and_coasts(tracks)
    ):
        return _with_bursts(args, study)
    _refuse(args, ("min_gain", "min_duration", "labeled_from"), "the states are hidden ones")
    lead = (
        "--states asks for them"
        if count
        else "the tracks have no labels, and the animals do not kick and glide as fish do"
    )
    tracks, inferred, labeling = with_hidden_states(tracks, count, args.max_speed, lead)
    return dataclasses.replace(study, tracks=tracks, labeling=labeling, inferred=inferred)


def _causal(args: Namespace, tracks: Tracks) -> Tracks:
    with quietly():
        return kinematics(tracks, window=args.window, max_speed=args.max_speed)


def _from_tracks(args: Namespace) -> Study:
    if not args.labels:
        _refuse(args, (*LABEL_RULES, *_PAIRING), "there is no file of labels")
    tracks, arena, orientation = read_tracks(args.files, **reading_options(args)), None, None
    as_read = _as_read("tracks", args.files, tracks)
    if is_planar(tracks):
        as_read = as_read._replace(changes=_changes(args, tracks))
        tracks = fill_gaps(tracks, args.fill_gaps) if args.fill_gaps else tracks
        tracks, arena, orientation = _upright(args, without_failed_fixes(tracks))
        tracks = kinematics(tracks, causal=False, window=args.window, max_speed=args.max_speed)
    else:
        _refuse(args, _PLANAR_OPTIONS, "the tracks have no x and y")
    study = Study(_title(args.files), tracks, arena, "", orientation, as_read=(as_read,))
    if not (args.labels or tracks.states):
        return _with_states_found(args, study)
    _refuse(args, ("min_gain", "states"), "the states are given, so none are looked for")
    if study.planar:
        study = dataclasses.replace(study, causal=_causal(args, tracks))
    study = _with_labels(args, study) if args.labels else study
    labeling = f"They are from {_title(args.labels or args.files)}."
    return dataclasses.replace(study, labeling=labeling)


def _holds_labels(args: Namespace) -> bool:
    options = reading_options(args)
    format = options.pop("format", None)
    with quietly():
        return holds_labels(batch_of(args.files), format, Options(**options))


def _with_facts(args: Namespace, tracks: Tracks) -> Tracks:
    if not args.facts:
        _refuse(args, ("facts_columns", "facts_decimal"), "there is no file of facts")
        return tracks
    options = {"columns": args.facts_columns, "decimal": args.facts_decimal}
    with _with_flags_of("facts"):
        return attach_facts(tracks, args.facts, encoding=args.encoding, **options)


def _with_columns(args: Namespace, study: Study) -> Study:
    """A column that never changes for an animal is a fact, wherever it came from."""
    tracks = _with_facts(args, study.tracks)
    asked = list(dict.fromkeys(args.variables or ()))
    tracks._require(*(name for name in asked if name != "time"), purpose="--variables")
    own = tracks.variables if not (asked or study.planar) else set(asked) - {"time"}
    facts = tuple(
        name
        for name in tracks.variables
        if name not in study.tracks.variables or (name in own and is_fact(tracks, name))
    )
    extra = tuple(name for name in asked if name not in facts)
    extra = surroundings(study) if study.inferred and not asked else extra
    tracks = tracks.replace(same_animals=args.same_animals)
    return dataclasses.replace(study, tracks=tracks, facts=facts, extra=extra)


def _label_sources(args: Namespace, study: Study) -> tuple[str, ...]:
    if study.inferred:
        return ("speed",)
    if study.bursts:
        _refuse(args, ("labeled_from",), "the bursts are known to be made from the speed")
        return ("speed",)
    if args.labeled_from is not None:
        named = tuple(name for name in args.labeled_from if name.lower() != "none")
        study.tracks._require(*named, purpose="--labeled-from")
        return named
    skipped = {*study.facts, *(("x", "y", "z", *KINEMATIC) if study.planar else ())} - {"speed"}
    skipped = skipped - set(study.extra) | {TIME_OF_DAY}
    found = label_sources(study.tracks, [n for n in study.tracks.variables if n not in skipped])
    # A rule that read the file's own speed has made the states from ours as well.
    ours = {f"original_{name}": name for name in KINEMATIC if name in study.tracks.variables}
    return tuple(dict.fromkeys(ours.get(name, name) for name in found))


def _with_labeling(args: Namespace, study: Study) -> Study:
    """What the way in which the states were made means for the questions."""
    if study.swimmer:
        _refuse(args, ("labeled_from",), "no rule makes the states")
        return study
    tracks, causal, made_from = study.tracks, study.causal, _label_sources(args, study)
    if args.min_duration:
        tracks = tracks.label({}, min_duration=args.min_duration)
    if study.planar:
        past = causal or _causal(args, tracks)
        names = [name for name in of_movement(past) if name not in made_from]
        causal = with_variables_of(past, tracks, names)
    study = dataclasses.replace(
        study, tracks=tracks, made_from=made_from, causal=causal, least_bout=bool(args.min_duration)
    )
    if study.inferred:
        return study
    if not study.bursts:
        study = _as_scanned(_with_lag(study))
    return dataclasses.replace(study, flickers=not study.scanned and flickers(study.tracks))


def _with_lag(study: Study) -> Study:
    """If the labels come late, the model reads the movement from before the lag."""
    tracks = study.causal or study.tracks
    movement = [name for name in of_movement(tracks) if name not in study.facts]
    tested = ("speed", *study.extra) if study.planar or study.extra else movement
    names = [n for n in movement if n in tested and n not in (*study.made_from, *tracks.levels)]
    found = list(lag.approaches(tracks, names)) if names else []
    if late := lag.lag_of(found):
        causal = lag.delayed(tracks, movement, late.longest)
        return dataclasses.replace(study, lag=late, causal=causal)
    anticipating = {approach.variable for approach in found if approach.is_clear}
    return dataclasses.replace(study, anticipating=tuple(sorted(anticipating)))


def _as_scanned(study: Study) -> Study:
    if (scans := as_scans(study.tracks)) is None:
        return study
    causal = study.causal and as_scans(study.causal)
    return dataclasses.replace(study, tracks=scans, causal=causal, scanned=True)


def load(args: Namespace) -> Study:
    if args.scale and not args.unit:
        raise InputError("--scale needs --unit, the name of the new unit of length, such as cm.")
    out = Path(args.out).expanduser().resolve()
    if any(
        Path(file).expanduser().resolve() == out for file in (*args.files, *(args.labels or ()))
    ):
        raise InputError(
            f"--out must not be {args.out}, or the report would be read as data next time."
        )
    study = _from_labels(args) if not args.labels and _holds_labels(args) else _from_tracks(args)
    study = _with_columns(args, study)
    return _with_labeling(args, study) if study.tracks.states else study
