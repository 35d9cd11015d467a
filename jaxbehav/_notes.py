"""`Note`: a sentence for the user that code can also act on, by its kind and never by its words."""

import enum
from collections.abc import Iterable
from typing import Any


class Kind(enum.StrEnum):
    """The values stand in saved files. A comment names the data of a kind that has any."""

    # On tracks.
    DECODED = "decoded"
    SPELLING = "spelling"
    STEPS = "steps"
    STEPS_LOST = "steps lost"  # percent
    # On fits.
    DROPPED = "dropped"
    UNIDENTIFIED = "unidentified"
    HIDDEN_STATES = "hidden states"


class Note(str):
    """To users it is its text. A sentence that no code acts on stays a plain `str`."""

    kind: Kind | None
    data: dict[str, Any]

    def __new__(cls, text: str, kind: Kind | None = None, **data: Any) -> "Note":
        note = super().__new__(cls, text)
        note.kind, note.data = kind, data
        return note


def kind_of(note: str) -> Kind | None:
    return note.kind if isinstance(note, Note) else None


def of_kind(notes: Iterable[str], *kinds: Kind) -> list[Note]:
    return [note for note in notes if isinstance(note, Note) and note.kind in kinds]


def without_kind(notes: Iterable[str], *kinds: Kind) -> list[str]:
    return [note for note in notes if kind_of(note) not in kinds]


def reworded(note: str, text: str) -> str:
    """Other words for the same note, as when a prefix says which file or model it is about."""
    return Note(text, note.kind, **note.data) if isinstance(note, Note) else text
