"""From the command's files and options to the tracks that `analyze` takes."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._analysis.attempts import handling_warnings
from .._analysis.cautions import Y_UNKNOWN
from .._analysis.preparation import moved
from .._analysis.study import is_planar
from .._analysis.wording import joined
from .._data.arenas import Arena, require_inside
from .._data.cleaning import fill_gaps
from .._data.kinematics import kinematics
from .._data.labels import attach_labels
from .._data.overview import duration, overview
from .._data.tracks import Tracks, without_failed_fixes
from .._errors import InputError, quietly, warn
from .._io.batch import batch_of
from .._io.contents import holds_labels, is_saved
from .._io.options import ReadingOptions
from .._io.read_facts import attach_facts
from .._io.read_labels import read_labels
from .._io.read_tracks import read_tracks
from .._io.saving import load
from .._notes import reworded
from .._report.page import AsRead, Provenance
from .arguments import LABEL_RULES, POINT_OPTIONS, TEXT_OPTIONS, label_rules, reading_options
from .flags import for_file

_PLANAR_OPTIONS = ("arena", "scale", "fill_gaps", "max_speed", "window", "min_gain")
_PAIRING = (*(f"label_{name}" for name in TEXT_OPTIONS), "offset", "animals", "recordings")


class Loaded(NamedTuple):
    """`facts` are the variables that the file of facts added."""

    tracks: Tracks
    provenance: Provenance
    arena: Arena | None = None
    facts: tuple[str, ...] = ()


def _refuse(args: Namespace, names: tuple[str, ...], reason: str) -> None:
    """An option that would do nothing is more likely a misunderstanding than a wish."""
    for name in names:
        if getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} has no use here: {reason}.")


def _read_labels(args: Namespace, files: list[str], prefix: str = "") -> Tracks:
    options = {name: getattr(args, prefix + name) for name in TEXT_OPTIONS}
    return read_labels(files, fps=args.fps, encoding=args.encoding, **options, **label_rules(args))


def _read_saved(args: Namespace) -> Tracks:
    _refuse(args, tuple(reading_options(args)), "the tracks were saved by jaxbehav")
    parts = []
    for file in args.files:
        parts.append(load(Path(file).expanduser()))
        if not isinstance(parts[-1], Tracks):
            raise InputError(f"{file} holds a saved {type(parts[-1]).__name__}, and no tracks.")
    return Tracks.concat(parts) if parts[1:] else parts[0]


@contextlib.contextmanager
def _with_flags_of(prefix: str) -> Iterator[None]:
    """Refusals and warnings then advise the flags of the labels or facts, and not the tracks'."""
    warnings: list[str] = []
    try:
        with handling_warnings(warnings.append):
            yield
    except InputError as error:
        raise InputError(for_file(str(error), prefix)) from None
    for warning in warnings:
        warn(reworded(warning, for_file(warning, prefix)))


def _as_read(what: str, files: list[str], tracks: Tracks) -> AsRead:
    with quietly():
        count = len(batch_of(files).files)
    return AsRead(f"The {what}, as they were read", overview(tracks, count))


def _changes(args: Namespace, tracks: Tracks) -> str:
    """Say what is done to the positions after they are read."""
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


def _calibrated(args: Namespace, tracks: Tracks) -> tuple[Tracks, Arena | None, str]:
    """Scale the tracks and the arena, turn y up, and move the origin to the arena's centre."""
    y_up, arena, center = tracks.y_up if args.y_up is None else args.y_up, args.arena, None
    why = "as the format implies" if args.y_up is None else "as you said"
    orientation = {
        True: f"y points up in the file, {why}.",
        False: f"y points down in the file, {why}. It was negated, and points up in this report.",
        None: Y_UNKNOWN,
    }[y_up]
    scale, flip = args.scale or 1.0, y_up is False
    if arena is not None:
        # A refusal must speak in the file's units, in which the arena was given.
        with quietly():
            require_inside(arena, tracks)
        walls = np.concatenate(arena.outline())
        center = np.array(getattr(arena, "center", (walls.min(axis=0) + walls.max(axis=0)) / 2))
        arena = moved(arena, center, scale, flip)
        orientation += " The origin is at the centre of the arena."
        center = [*center, 0.0] if "z" in tracks.variables else list(center)
    tracks = tracks.calibrate(center=center, scale=scale, flip_y=flip, length_unit=args.unit)
    return tracks.replace(y_up=None if y_up is None else True), arena, orientation


def _title(files: list[str]) -> str:
    names = [Path(file).absolute().name for file in files]
    names = [name if len(name) <= 48 else f"{name[:30]}…{name[-15:]}" for name in names]
    return ", ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} more files"


def _from_labels(args: Namespace) -> Loaded:
    unusable = (*_PLANAR_OPTIONS, "labels", "states", *POINT_OPTIONS, *_PAIRING)
    _refuse(args, unusable, f"{args.files[0]} holds labels, and no coordinates")
    title, labels = _title(args.files), _read_labels(args, args.files)
    as_read = (_as_read("labels", args.files, labels),)
    return Loaded(labels, Provenance(labels, title, labels_from=title, as_read=as_read))


def _with_labels(args: Namespace, tracks: Tracks) -> tuple[Tracks, AsRead]:
    with _with_flags_of("label"):
        labels = _read_labels(args, args.labels, "label_")
    notes = tuple(reworded(note, for_file(note, "label")) for note in labels.notes)
    if is_planar(tracks):
        # A row that a label adds lies on the way to a later frame, so the kinematics come first.
        with quietly():
            tracks = kinematics(tracks, window=args.window, max_speed=args.max_speed)
    pairing = {"offset": args.offset, "animals": args.animals, "recordings": args.recordings}
    tracks = attach_labels(tracks, labels.replace(notes=notes), **pairing)
    return tracks, _as_read("labels", args.labels, labels)


def _from_tracks(args: Namespace, read: Tracks) -> Loaded:
    if not args.labels:
        _refuse(args, (*LABEL_RULES, *_PAIRING), "there is no file of labels")
    tracks, arena, orientation = read, None, None
    as_read = [_as_read("tracks", args.files, read)]
    if is_planar(read):
        as_read[0] = as_read[0]._replace(changes=_changes(args, read))
        tracks = fill_gaps(read, args.fill_gaps) if args.fill_gaps else read
        tracks, arena, orientation = _calibrated(args, without_failed_fixes(tracks))
    else:
        _refuse(args, _PLANAR_OPTIONS, "the tracks have no x and y")
    if args.labels:
        tracks, labels_as_read = _with_labels(args, tracks)
        as_read.append(labels_as_read)
    provenance = Provenance(
        read,
        _title(args.files),
        labels_from=_title(args.labels or args.files),
        as_read=tuple(as_read),
        orientation=orientation,
    )
    return Loaded(tracks, provenance, arena)


def _holds_labels(args: Namespace) -> bool:
    options = reading_options(args)
    format = options.pop("format", None)
    with quietly():
        return holds_labels(batch_of(args.files), format, ReadingOptions(**options))


def _with_facts(args: Namespace, loaded: Loaded) -> Loaded:
    if not args.facts:
        _refuse(args, ("facts_columns", "facts_decimal"), "there is no file of facts")
        return loaded
    options = {"columns": args.facts_columns, "decimal": args.facts_decimal}
    with _with_flags_of("facts"):
        tracks = attach_facts(loaded.tracks, args.facts, encoding=args.encoding, **options)
    facts = tuple(name for name in tracks.variables if name not in loaded.tracks.variables)
    return loaded._replace(tracks=tracks, facts=facts)


def loaded_from(args: Namespace) -> Loaded:
    if args.scale and not args.unit:
        raise InputError("--scale needs --unit, the name of the new unit of length, such as cm.")
    out = Path(args.out).expanduser().resolve()
    if any(
        Path(file).expanduser().resolve() == out for file in (*args.files, *(args.labels or ()))
    ):
        raise InputError(
            f"--out must not be {args.out}, or the report would be read as data next time."
        )
    if all(map(is_saved, args.files)):
        loaded = _from_tracks(args, _read_saved(args))
    elif not args.labels and _holds_labels(args):
        loaded = _from_labels(args)
    else:
        loaded = _from_tracks(args, read_tracks(args.files, **reading_options(args)))
    loaded = _with_facts(args, loaded)
    if args.same_animals is None:
        return loaded
    return loaded._replace(tracks=loaded.tracks.replace(same_animals=args.same_animals))
