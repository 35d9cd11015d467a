"""What the name of a tracked point says about its animal and its body part."""

import re
from typing import NamedTuple

from ..tables.headers import key, lower_words, words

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


class _Name(NamedTuple):
    """A name, cut before and after the words for a body part."""

    before: str
    part: str
    after: str
    single: bool


def _cut(name: str) -> _Name | None:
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
    return _Name(name[:start].strip(" _.-"), name[start:end], name[end:].strip(" _.-"), single)


def is_body_part(name: str) -> bool:
    """Whether the name is a body part's, with at most a number after it."""
    cut = _cut(name)
    return cut is not None and not cut.before and not key(cut.after).strip("0123456789")


def says_animal(name: str) -> bool:
    return not (SPECIES | _PARTS_PLAYED).isdisjoint(lower_words(name))


def owners_by_name(names: list[str]) -> list[Owner]:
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


def owners_of_body(names: list[str]) -> list[Owner] | None:
    """The words that the points of one body share name it. None if they share none."""
    split = [[word[0] for word in words(name)] for name in names]
    shared = [word for word in split[0] if all(word in other for other in split)]
    for rest in split:
        for word in shared:
            if word in rest:
                rest.remove(word)
    return [("".join(shared), "_".join(rest) or "centroid") for rest in split] if shared else None
