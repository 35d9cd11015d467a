"""Which tracked points are animals, and which are parts of one."""

import itertools

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..source import Source
from ..tables.headers import Layout, key
from .bodies import Ties, ties_of
from .point_names import Owner, is_body_part, owners_by_name, owners_of_body, says_animal

_REMEDY = (
    "Give points='keypoints' if they are parts of one body, or points='animals' if each is an "
    "animal."
)


def owners_of(source: Source, names: list[str], points: np.ndarray) -> list[Owner]:
    """The animal and the keypoint of each name. `points` is rows × names × coordinates."""
    options = source.options
    asked = options.keypoint if isinstance(options.keypoint, list | tuple) else [options.keypoint]
    if options.points == "animals":
        return [(name, "centroid") for name in names]
    named = {key(str(name)) for name in asked} & set(map(key, names))
    if options.points or named or len(names) == 1:
        return [(None, name) for name in names]
    owners, ties = owners_by_name(names), ties_of(points)
    animal = pd.factorize(np.array([str(owner[0]) for owner in owners]))[0]
    same = animal[:, None] == animal
    if (ties.together & ~same).any():
        return _joined(source, names, owners, ties)
    if doubt := _loose_parts(names, owners, ties):
        raise InputError(f"The {doubt} {_REMEDY}")
    if (ties.rigid & ~same).any():
        pair = listing(names[i] for i in np.argwhere(ties.rigid & ~same)[0])
        doubt = f"The points {pair} keep their distance, as the parts of one body do. {_REMEDY}"
        if not all(map(_is_animals_tag, dict(owners))):
            raise InputError(doubt)
        source.notes.warn(f"its points were read as animals. {doubt}")
    elif animal.max():
        source.notes.add(f"{listing(dict(owners))} were read as animals; points= changes that.")
    return owners


def _is_animals_tag(name: str | None) -> bool:
    return says_animal(name or "") or key(name or "").isdecimal() or len(name or "") == 1


def _loose_parts(names: list[str], owners: list[Owner], ties: Ties) -> str:
    """A sentence on two points of one supposed animal that go their own ways, or "".

    A paw may move while the nose is still, so only an unknown part is doubted, and only if it
    strays further than the known ones do.
    """
    animal = np.array([str(owner[0]) for owner in owners])
    same, body = animal[:, None] == animal, ties.bodies()
    known = np.array([is_body_part(p) and not key(p)[-1].isdecimal() for _, p in owners])
    length = ties.reach[same & np.outer(known, known)].max(initial=0)
    loose = ties.apart & same & (body[:, None] != body) & (ties.reach > 2 * length)
    if not loose.any() or _are_links(owners):
        return ""
    one, other = np.argwhere(loose)[0]
    return (
        f"points {names[one]!r} and {names[other]!r} do not move together, so their mean is no "
        f"animal's place. Choose the points of one animal with keypoint=."
    )


def _are_links(owners: list[Owner]) -> bool:
    """Whether numbered parts, such as tail_1 and tail_2, stand beside plain ones."""
    parts = [part for _, part in owners]
    return all(map(is_body_part, parts)) and not all(key(p)[-1].isdecimal() for p in parts)


def _joined(source: Source, names: list[str], owners: list[Owner], ties: Ties) -> list[Owner]:
    """The owners, where points that were named as different animals move as one."""
    body = ties.bodies()
    sizes = np.bincount(body)
    doubt = f"{listing(itertools.compress(names, body == sizes.argmax()))} always move together"
    if len(sizes) == 1 and not _names_animals(names):
        source.notes.warn(
            f"the points {doubt}, so they were read as one body. If they are animals, give "
            "points='animals'."
        )
        return [(None, name) for name in names]
    if len(sizes) > 1 and sizes.min() > 1 and (bodies := _by_body(names, body)):
        source.notes.warn(
            f"points that always move together were read as the bodies {listing(dict(bodies))}. "
            "If each is an animal, give points='animals'."
        )
        return bodies
    numbered = all(key(name).isdecimal() for name in names) and np.median(sizes) == 1
    if not (numbered or _names_animals(names)):
        raise InputError(
            f"The points {doubt}, but the others do not, or not with them. {_REMEDY} For several "
            "animals with several points each, name the columns like a_nose_x and b_nose_x."
        )
    source.notes.warn(f"the points {doubt}, but were read as animals. {_REMEDY}")
    return owners


def _names_animals(names: list[str]) -> bool:
    """Whether each name is an animal's own, such as fish1 or male, and not mouse_a_collar."""
    rests = [part for _, part in owners_of_body(names) or [("", name) for name in names]]
    return all(map(says_animal, names)) and all(len(r) <= 2 or says_animal(r) for r in rests)


def _by_body(names: list[str], body: np.ndarray) -> list[Owner] | None:
    owner_of: dict[str, Owner] = {}
    for number in range(body.max() + 1):
        parts = list(itertools.compress(names, body == number))
        if (owners := owners_of_body(parts)) is None or owners[0][0] in dict(owner_of.values()):
            return None
        owner_of |= dict(zip(parts, owners, strict=True))
    return [owner_of[name] for name in names] if len(set(owner_of.values())) == len(names) else None


def animals_among(source: Source, names: list[str], points: np.ndarray) -> list[Owner] | None:
    """The owners, if keypoints are several animals', as a_nose and b_nose may be."""
    if source.options.points == "animals":
        return [(name, "centroid") for name in names]
    if source.options.keypoint is not None or source.options.points:
        return None
    owners = owners_by_name(names)
    parts = [key(part) for _, part in owners if part != "centroid"]
    if len(dict(owners)) < 2 or len(set(parts)) == len(parts):
        return None
    return owners if ties_of(points).bodies().max() else None


def require_one_body(source: Source, names: list[str], points: np.ndarray, stated: bool) -> None:
    """Refuse to average the points of several animals. `stated`: the file calls them keypoints."""
    if source.options.keypoint is not None or source.options.points:
        return
    if owners := animals_among(source, names, points):
        raise InputError(
            f"Its keypoints seem to belong to the animals {listing(dict(owners))}. Give the "
            "animals a column of their own, or choose one's with keypoint=. If they are one "
            "body, give points='keypoints'."
        )
    if doubt := _loose_parts(names, [(None, name) for name in names], ties_of(points)):
        if not stated:
            raise InputError(f"The {doubt} If they are one body, give points='keypoints'.")
        source.notes.warn(f"the {doubt}")


def with_point_column(layout: Layout) -> Layout:
    """A column of animals that holds body parts is one of keypoints, and the other way round."""
    points = layout.table.options.points
    if layout.outdoors:
        return layout
    if "keypoint" in layout:
        if points == "animals" and "animal" not in layout:
            return layout.with_roles(animal=layout.roles["keypoint"], keypoint=None)
        return layout
    if "animal" not in layout or "animal" in layout.asked or "x" not in layout:
        return layout
    names = layout.table.distinct(layout["animal"])[1]
    if points == "keypoints" or (not points and len(names) > 1 and all(map(is_body_part, names))):
        layout.table.notes.add(f"{listing(names)} were read as body parts; points= changes that.")
        return layout.with_roles(keypoint=layout.roles["animal"], animal=None)
    return layout


def check_animals(layout: Layout, tracks: Tracks) -> None:
    """Doubt a column of animals of which each always moves with another."""
    if "animal" not in layout or "animal" in layout.asked or layout.table.options.points:
        return
    recording = max(tracks.recordings, key=lambda r: r.state.size)
    if not 1 < len(recording.animals) <= 30:
        return
    points = np.stack([recording.variables[axis] for axis in "xy"], axis=-1)
    if ties_of(points).together.any(axis=1).all():
        column = layout.table.names[layout["animal"]]
        doubt = f"{listing(recording.animals)} in the column {column!r} always move together"
        if not says_animal(column) and not all(map(_is_animals_tag, recording.animals)):
            raise InputError(f"{doubt}. {_REMEDY}")
        layout.table.notes.warn(f"{doubt}, but were read as animals. {_REMEDY}")
