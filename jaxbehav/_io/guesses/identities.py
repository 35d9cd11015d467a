"""Which columns name the animal and the recording."""

import numpy as np
import pandas as pd

from ..tables import cells
from ..tables.headers import IDENTITIES, Layout, key, lower_words
from .point_names import SPECIES
from .rivals import Candidate, choose, same_groups

_WORN = {"tag", "collar", "transmitter", "ptt"}
# Indoors, these may as well be a part of the apparatus.
_TAGS = _WORN | {"ring", "device", "logger", "node"}
_SUFFIXES = {"id", "no", "nr", "number", "name", "serial", "local", "identifier"}
# These are as often a name for each row.
_VAGUE = ("id", "file", "filename")
# A tracker's track may be a piece of an animal's path, and an animal may change its tag.
_SAYS_ANIMAL, _USUAL, _TAG, _IS_BLANK = 3, 2, 1, 0


def with_identities(layout: Layout) -> Layout:
    """With the best column for the animal, and for the recording."""
    for role in IDENTITIES.keys() - layout.asked:
        columns = layout.named(IDENTITIES[role])
        if role == "animal":
            columns += [c for c in layout.free() if c not in columns and _is_tag(layout, c)]
        columns = [column for column in columns if not _names_rows(layout, role, column)]
        if len(columns) > 1:
            candidates = _candidates(layout, role, columns)
            columns = choose(layout, f"the {role}", candidates, same_groups).roles[role]
        if columns and columns == layout.roles.get("keypoint"):
            layout = layout.with_roles(keypoint=None)
        layout = layout.with_roles(**{role: columns})
    return layout


def _noun(name: str) -> str:
    """The one word that a name has beside the likes of "id" and "number", or ""."""
    nouns = [word for word in lower_words(name) if word not in _SUFFIXES]
    if len(nouns) != 1:
        return ""
    stem = nouns[0].removesuffix("id").removesuffix("s")
    return stem if stem in SPECIES | _TAGS else nouns[0]


def may_name_animals(name: str, outdoors: bool) -> bool:
    """Whether a name such as "bird" is grounds for a doubt, though it settles nothing."""
    is_tag = _noun(name) in _TAGS or key(name) in ("name", "serial")
    return _noun(name) in SPECIES or (outdoors and is_tag)


def names_animals(layout: Layout) -> bool:
    """Whether a column of animals holds more than the likes of "N/A"."""
    return any(not _codes(layout, column)[1].all() for column in layout.roles.get("animal", ()))


def has_runs(codes: np.ndarray) -> bool:
    """Whether no value comes back after another, or they take turns. A cue would come and go."""
    changes = np.count_nonzero(np.diff(codes))
    return bool(changes < len(np.unique(codes)) or changes > 0.3 * len(codes))


def _is_tag(layout: Layout, column: int) -> bool:
    """Whether a column such as "CollarID" tells animals apart. Indoors, "bird" may be a cue."""
    name = layout.table.names[column]
    noun = _noun(name)
    is_numbered = noun in SPECIES | _WORN and key(name).removesuffix("s") != noun
    if not (is_numbered or (layout.outdoors and noun in SPECIES | _TAGS)):
        return False
    codes = _codes(layout, column)[0]
    return 0 < codes.max() < len(codes) / 2 and has_runs(codes)


def _names_rows(layout: Layout, role: str, column: int) -> bool:
    table = layout.table
    name = table.names[column]
    if key(name) not in _VAGUE or len(table) < 3 or not table.values(column).is_unique:
        return False
    if layout.roles.get(role) == [column]:
        table.notes.warn(
            f"the column {name!r} differs in every row, so it was not taken for the {role}. "
            f"If it is, give {layout.advice(**{role: [column]})}."
        )
    return True


def _codes(layout: Layout, column: int) -> tuple[np.ndarray, np.ndarray]:
    """A code for each row, and for each code whether it is blank."""
    values = layout.table.values(column)
    codes, names = pd.factorize(values, use_na_sentinel=False)
    return codes, np.array([cells.folded(str(name)) in cells.NAMELESS for name in names])


def _candidates(layout: Layout, role: str, columns: list[int]) -> list[Candidate]:
    usual, whole, partial = layout.named(IDENTITIES[role]), [], []
    for column in columns:
        codes, blank = _codes(layout, column)
        if blank.all():
            rank = _IS_BLANK
        elif role == "recording":
            # A video holds trials as often as a trial holds videos, so the usual order decides.
            rank = len(columns) - columns.index(column)
        elif not codes.max():
            # One name for all is the animal's only if no more usual column says otherwise.
            rank = _SAYS_ANIMAL if column == columns[0] else _IS_BLANK
        elif _noun(layout.table.names[column]) in SPECIES:
            rank = _SAYS_ANIMAL
        else:
            rank = _USUAL if column in usual else _TAG
        is_partial = blank.any() and not blank.all()
        (partial if is_partial else whole).append(Candidate({role: [column]}, (rank,), codes))
    # One with some blanks neither wins nor loses by its name.
    best = max([(_TAG,), *(candidate.rank for candidate in whole)])
    candidates = whole + [c._replace(rank=min(best, c.rank)) for c in partial]
    return sorted(candidates, key=lambda candidate: candidate.rank, reverse=True)
