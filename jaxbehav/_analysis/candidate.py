"""`Candidate`: a variable that is tested, with its term and the words for it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.term import Basis
from .study import Study
from .wording import joined

SPLINE_SIZE = 6
# If a variable is known for less of the time, the rest would be too great a loss.
LEAST_KNOWN = 0.7


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A term, and how to speak of it.

    Attributes:
        phrase: Its name in a sentence.
        poles: Two values to set against each other, each with its words. By default they are the
            90th and the 10th percentile in the source state.
        wording: The words around a value of it.
        social: Whether it reads the neighbours.
        fact: Whether it describes a whole animal or recording.
        cue: Whether it is a column of the file, which may be something that a whole group senses.
        barred: If it is only adjusted for, a sentence on why.
        source: The state whose exits it can change. By default, all.
        counted: The state in which it counts the neighbours, if it does.
        rival: Another cause of the same pattern, which these data cannot rule out.
        reads: For a covariate of the user's, the animal's own fields that it reads.
        members: The names of the collinear variables for which it stands, if it does.
    """

    term: Basis
    phrase: str
    poles: tuple[tuple[Any, str], tuple[Any, str]] | None = None
    wording: str | None = None
    social: bool = False
    fact: bool = False
    cue: bool = False
    barred: str | None = None
    source: str | None = None
    counted: str | None = None
    rival: str | None = None
    reads: frozenset[str] = frozenset()
    members: tuple[str, ...] = ()

    def acts_in(self, state: str) -> bool:
        return self.source in (None, state)

    @property
    def name(self) -> str:
        return " or ".join(self.members) or self.term.name


def together(group: Sequence[Candidate]) -> Candidate:
    """The first of some collinear variables, as it stands for them all."""
    either = joined([variable.phrase for variable in group], "or")
    rivals = list(dict.fromkeys(variable.rival for variable in group if variable.rival))
    return dataclasses.replace(
        group[0],
        phrase=f"{either}, which are too alike to be told apart and were tested together",
        members=tuple(variable.name for variable in group),
        rival=joined(rivals, "or") if rivals else None,
        counted=None,
    )


def values_of(study: Study, name: str) -> np.ndarray:
    return np.concatenate([r.variables[name].ravel() for r in study.tracks.recordings])
