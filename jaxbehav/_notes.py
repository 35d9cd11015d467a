"""`Note`: a sentence for the user that code can also act on, by its kind and never by its words."""

import enum
from collections.abc import Iterable
from typing import Any


class Kind(enum.StrEnum):
    """The values stand in saved files. A comment names the data of a kind that has any."""

    # On tracks.
    BURSTS = "bursts"
    COMMON_CLOCK = "common clock"
    DECODED = "decoded"
    DISPLACEMENTS = "displacements"
    KINEMATICS = "kinematics"  # on the window: causal
    SPELLING = "spelling"
    STEPS = "steps"
    STEPS_LOST = "steps lost"  # percent
    TIME_ZERO = "time zero"  # dates: a list of each date that it may be, in ISO form
    # On fits.
    DROPPED = "dropped"
    UNIDENTIFIED = "unidentified"  # if a term is aliased: transition, term, partners
    HIDDEN_STATES = "hidden states"


class Note(str):
    """To users it is its text. A sentence that no code acts on stays a plain `str`.

    The data are saved as JSON, so they are numbers, text or lists of those. A note of any kind,
    or of none, may name the `file` that it starts with, and the `recording` that it is about.
    """

    kind: Kind | None
    data: dict[str, Any]

    def __new__(cls, text: str, kind: Kind | None = None, **data: Any) -> "Note":
        note = super().__new__(cls, text)
        note.kind, note.data = kind, data
        return note


def kind_of(note: str) -> Kind | None:
    return note.kind if isinstance(note, Note) else None


def data_of(note: str) -> dict[str, Any]:
    return note.data if isinstance(note, Note) else {}


def of_kind(notes: Iterable[str], *kinds: Kind) -> list[Note]:
    return [note for note in notes if isinstance(note, Note) and note.kind in kinds]


def without_kind(notes: Iterable[str], *kinds: Kind) -> list[str]:
    return [note for note in notes if kind_of(note) not in kinds]


def reworded(note: str, text: str) -> str:
    """Other words for the same note, as when a prefix says which file or model it is about."""
    return Note(text, note.kind, **note.data) if isinstance(note, Note) else text


def about_file(file: str, note: str) -> Note:
    """The note, with the name of its file in front."""
    return Note(f"{file}: {note}", kind_of(note), **data_of(note) | {"file": file})
