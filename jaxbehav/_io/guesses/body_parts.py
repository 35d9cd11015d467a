"""Which tracked points are animals, and which are parts of one.

The names of the points give a first answer. It is checked against the distances between the points,
which vary little within one body.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..source import Source
from ..tables.headers import Layout, key, lower_words, words

# An animal has one of each of these, so two of them are two animals.
_SINGLE = "nose|snout|head|neck|thorax|abdomen|beak|mouth|cent(?:er|re|roid)"
_REPEATED = (
    "ear|eye|body|spine|back|hip|paw|leg|wing|fin|tail|shoulder|elbow|wrist|hand|knee|ankle|foot"
    "|antenna|trunk|torso|flank"
)
_SIDE = "left|right|l|r|mid|middle|fore|hind|front|rear|upper|lower|lat|lateral|top"
_PLACE = "base|tip|end|start|position|pos|point"
_PART = re.compile(f"(?:{_SIDE}){{0,2}}(?:{_SINGLE}|{_REPEATED}|{_SIDE})?(?:{_PLACE}|{_SIDE})?")
_NOUN = re.compile(f"(?:{_SIDE}){{0,2}}(?:({_SINGLE})|{_REPEATED})(?:{_PLACE}|{_SIDE})?")
SPECIES = frozenset(
    {"animal", "individual", "ind", "subject", "mouse", "rat", "fish", "fly", "ant", "bee", "bird"}
    | {"worm", "larva", "bat", "cow", "sheep", "dog", "deer", "elk", "seal", "monkey", "beetle"}
    | {"bear", "wolf", "fox", "cat", "lion", "moose", "whale", "shark", "turtle", "gull", "eagle"}
)
_PARTS_PLAYED = {"male", "female", "resident", "intruder", "focal", "partner", "leader", "follower"}

# The animal, or None for the only one, and the keypoint.
Owner = tuple[str | None, str]

_FEWEST_ROWS, _MOST_ROWS, _MOST_POINTS = 20, 2000, 100

_REMEDY = (
    "Give points='keypoints' if they are parts of one body, or points='animals' if each is an "
    "animal."
)


class _SplitName(NamedTuple):
    """A name, cut before and after the words for a body part."""

    before: str
    part: str
    after: str
    single: bool


def _cut(name: str) -> _SplitName | None:
    matches = words(name)
    nouns = [_NOUN.fullmatch(word[0].lower()) for word in matches]
    if not any(nouns):
        return None
    first = last = next(index for index, noun in enumerate(nouns) if noun)

    def belongs(index: int) -> bool:
        return bool(nouns[index] or _PART.fullmatch(matches[index][0].lower()))

    while first and belongs(first - 1):
        first -= 1
    while last + 1 < len(matches) and belongs(last + 1):
        last += 1
    start, end = matches[first].start(), matches[last].end()
    single = any(noun and noun[1] for noun in nouns)
    return _SplitName(name[:start].strip(" _.-"), name[start:end], name[end:].strip(" _.-"), single)


def _is_body_part(name: str) -> bool:
    """Whether the name is a body part's, with at most a number after it."""
    cut = _cut(name)
    return cut is not None and not cut.before and not key(cut.after).strip("0123456789")


def _says_animal(name: str) -> bool:
    return not (SPECIES | _PARTS_PLAYED).isdisjoint(lower_words(name))


def _owners_by_name(names: list[str]) -> list[Owner]:
    """Body parts are keypoints, and what stands before or after them may name an animal."""
    cuts = [cut for cut in map(_cut, names) if cut]
    if len(cuts) == len(names) and all(cut.before for cut in cuts):
        # What follows the part may only number the animal again.
        if len({(cut.before, cut.after) for cut in cuts}) == len({cut.before for cut in cuts}) > 1:
            return [(cut.before, cut.part) for cut in cuts]
        return [
            (cut.before, name[name.index(cut.part, len(cut.before)) :])
            for name, cut in zip(names, cuts, strict=True)
        ]
    for part in dict.fromkeys(key(cut.part) for cut in cuts if cut.single):
        for side in ("before", "after"):
            tags = {getattr(cut, side) for cut in cuts if key(cut.part) == part}
            if len(tags) > 1 and (owners := _tagged(names, tags, side)):
                return owners
    if any(not cut.before for cut in cuts):
        return [(None, name) for name in names]
    return [(name, "centroid") for name in names]


def _tagged(names: list[str], tags: set[str], side: str) -> list[Owner] | None:
    """The owners, if every name has one of the tags that tell two noses apart, on that side."""
    choice = "|".join(map(re.escape, sorted(filter(None, tags), key=len, reverse=True)))
    pattern = f"(?P<tag>{choice})[ _.-]*(?P<part>.+)"
    if side == "after":
        pattern = f"(?P<part>.+?)[ _.-]*(?P<tag>{choice})"
    matches = [re.fullmatch(pattern, name) for name in names]
    # The first animal may go without, as in nose and nose2.
    owners: list[Owner] = [
        (m["tag"], m["part"]) if m else ("1", n) for m, n in zip(matches, names, strict=True)
    ]
    is_complete = len(set(owners)) == len(names) == len(tags) * len({part for _, part in owners})
    return owners if all(matches) or ("" in tags and is_complete) else None


def _owners_of_body(names: list[str]) -> list[Owner] | None:
    """The words that the points of one body share name it. None if they share none."""
    split = [[word[0] for word in words(name)] for name in names]
    shared = [word for word in split[0] if all(word in other for other in split)]
    for rest in split:
        for word in shared:
            if word in rest:
                rest.remove(word)
    return [("".join(shared), "_".join(rest) or "centroid") for rest in split] if shared else None


class _Ties(NamedTuple):
    """Points × points. A pair that is neither rigid nor apart is undecided.

    Attributes:
        rigid: Their distance hardly changes while they move.
        together: They are rigid, and travel much further than that distance.
        apart: Their distance changes about as much as their places do.
        reach: The distance that they seldom exceed.
    """

    rigid: np.ndarray
    together: np.ndarray
    apart: np.ndarray
    reach: np.ndarray

    def bodies(self) -> np.ndarray:
        """A number for each point, shared by those that are joined by a chain of `together`."""
        return connected_components(self.together, directed=False)[1]


def _ties_of(points: np.ndarray) -> _Ties:
    """Compare each pair of points, in an array of rows × points × coordinates."""
    count = points.shape[1]
    ties = np.zeros((4, count, count))
    points = points[:: len(points) // _MOST_ROWS + 1, :, :2]
    seen = np.isfinite(points[..., 0] + points[..., 1])
    for one, other in itertools.combinations(range(count), 2) if count <= _MOST_POINTS else ():
        pair = points[:, [one, other]][seen[:, one] & seen[:, other]]
        with np.errstate(over="ignore", invalid="ignore"):
            if len(pair) >= _FEWEST_ROWS:
                ties[:, one, other] = ties[:, other, one] = _tie(pair)
            elif len(pair) > 2:
                ties[0, one, other] = ties[0, other, one] = _seems_rigid(pair)
    return _Ties(ties[0] > 0, ties[1] > 0, ties[2] > 0, ties[3])


def _seems_rigid(pair: np.ndarray) -> bool:
    """A few rows can raise a doubt, though they settle nothing."""
    distance, travel = np.hypot(*(pair[:, 0] - pair[:, 1]).T), np.hypot(*np.ptp(pair, axis=0).T)
    return bool(np.ptp(distance) < 0.15 * distance.mean() < 0.3 * travel.min())


def _tie(pair: np.ndarray) -> tuple[bool, bool, bool, float]:
    # Quantiles, because trackers put a few points anywhere.
    near, usual, far = np.quantile(np.hypot(*(pair[:, 0] - pair[:, 1]).T), [0.1, 0.5, 0.9])
    low, high = np.quantile(pair, [0.05, 0.95], axis=0)
    travel = np.hypot(*(high - low).T).max()
    rigid = far - near < 0.12 * travel and far <= 2 * near and travel > 0.5 * usual
    apart = far - near > (0.1 if far > 3 * near else 0.25) * travel > 0
    return rigid, rigid and travel > 2 * usual, apart, far


def owners_of(source: Source, names: list[str], points: np.ndarray) -> list[Owner]:
    """The animal and the keypoint of each name. `points` is rows × names × coordinates."""
    options = source.options
    asked = options.keypoint if isinstance(options.keypoint, list | tuple) else [options.keypoint]
    if options.points == "animals":
        return [(name, "centroid") for name in names]
    named = {key(str(name)) for name in asked} & set(map(key, names))
    if options.points or named or len(names) == 1:
        return [(None, name) for name in names]
    owners, ties = _owners_by_name(names), _ties_of(points)
    animal = pd.factorize(np.array([str(owner[0]) for owner in owners]))[0]
    same = animal[:, None] == animal
    if (ties.together & ~same).any():
        return _joined(source, names, owners, ties)
    if problem := _loose_parts(names, owners, ties):
        raise InputError(f"The {problem} {_REMEDY}")
    if (ties.rigid & ~same).any():
        pair = listing(names[i] for i in np.argwhere(ties.rigid & ~same)[0])
        problem = f"The points {pair} keep their distance, as the parts of one body do. {_REMEDY}"
        if not all(map(_is_animals_tag, dict(owners))):
            raise InputError(problem)
        source.notes.warn(f"its points were read as animals. {problem}")
    elif animal.max():
        source.notes.add(f"{listing(dict(owners))} were read as animals; points= changes that.")
    return owners


def _is_animals_tag(name: str | None) -> bool:
    return _says_animal(name or "") or key(name or "").isdecimal() or len(name or "") == 1


def _loose_parts(names: list[str], owners: list[Owner], ties: _Ties) -> str:
    """A sentence on two points of one supposed animal that go their own ways, or "".

    A paw may move while the nose is still, so only an unknown part is doubted, and only if it
    strays further than the known ones do.
    """
    animal = np.array([str(owner[0]) for owner in owners])
    same, body = animal[:, None] == animal, ties.bodies()
    known = np.array([_is_body_part(p) and not key(p)[-1].isdecimal() for _, p in owners])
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
    return all(map(_is_body_part, parts)) and not all(key(p)[-1].isdecimal() for p in parts)


def _joined(source: Source, names: list[str], owners: list[Owner], ties: _Ties) -> list[Owner]:
    """The owners, where points that were named as different animals move as one."""
    body = ties.bodies()
    sizes = np.bincount(body)
    problem = f"{listing(itertools.compress(names, body == sizes.argmax()))} always move together"
    if len(sizes) == 1 and not _names_animals(names):
        source.notes.warn(
            f"the points {problem}, so they were read as one body. If they are animals, give "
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
            f"The points {problem}, but the others do not, or not with them. {_REMEDY} For several "
            "animals with several points each, name the columns like a_nose_x and b_nose_x."
        )
    source.notes.warn(f"the points {problem}, but were read as animals. {_REMEDY}")
    return owners


def _names_animals(names: list[str]) -> bool:
    """Whether each name is an animal's own, such as fish1 or male, and not mouse_a_collar."""
    rests = [part for _, part in _owners_of_body(names) or [("", name) for name in names]]
    return all(map(_says_animal, names)) and all(len(r) <= 2 or _says_animal(r) for r in rests)


def _by_body(names: list[str], body: np.ndarray) -> list[Owner] | None:
    owner_of: dict[str, Owner] = {}
    for number in range(body.max() + 1):
        parts = list(itertools.compress(names, body == number))
        if (owners := _owners_of_body(parts)) is None or owners[0][0] in dict(owner_of.values()):
            return None
        owner_of |= dict(zip(parts, owners, strict=True))
    return [owner_of[name] for name in names] if len(set(owner_of.values())) == len(names) else None


def animals_among(source: Source, names: list[str], points: np.ndarray) -> list[Owner] | None:
    """The owners, if keypoints are several animals', as a_nose and b_nose may be."""
    if source.options.points == "animals":
        return [(name, "centroid") for name in names]
    if source.options.keypoint is not None or source.options.points:
        return None
    owners = _owners_by_name(names)
    parts = [key(part) for _, part in owners if part != "centroid"]
    if len(dict(owners)) < 2 or len(set(parts)) == len(parts):
        return None
    return owners if _ties_of(points).bodies().max() else None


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
    if problem := _loose_parts(names, [(None, name) for name in names], _ties_of(points)):
        if not stated:
            raise InputError(f"The {problem} If they are one body, give points='keypoints'.")
        source.notes.warn(f"the {problem}")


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
    if points == "keypoints" or (not points and len(names) > 1 and all(map(_is_body_part, names))):
        layout.table.notes.add(f"{listing(names)} were read as body parts; points= changes that.")
        return layout.with_roles(keypoint=layout.roles["animal"], animal=None)
    return layout


def check_animals(layout: Layout, tracks: Tracks) -> None:
    """Question a column of animals of which each always moves with another."""
    if "animal" not in layout or "animal" in layout.asked or layout.table.options.points:
        return
    recording = max(tracks.recordings, key=lambda r: r.state.size)
    if not 1 < len(recording.animals) <= 30:
        return
    points = np.stack([recording.variables[axis] for axis in "xy"], axis=-1)
    if _ties_of(points).together.any(axis=1).all():
        column = layout.table.names[layout["animal"]]
        problem = f"{listing(recording.animals)} in the column {column!r} always move together"
        if not _says_animal(column) and not all(map(_is_animals_tag, recording.animals)):
            raise InputError(f"{problem}. {_REMEDY}")
        layout.table.notes.warn(f"{problem}, but were read as animals. {_REMEDY}")
