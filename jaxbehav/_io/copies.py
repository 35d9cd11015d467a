"""Which files merely repeat another of the batch, so that no recording counts twice."""

import re
from pathlib import Path

from .._errors import InputError, quietly
from .formats.siblings import ENDINGS
from .options import Options
from .programs import ANNOTATORS, TRACKERS, Program
from .source import opened

_DEEPLABCUT = Program("", copies=(r"(.*DLC[^/]*)_filtered", r"(.*DLC[^/]*)"))


def _stem(path: Path) -> str:
    """The whole path without its endings."""
    return (path.absolute().parent / Path(path.name.removesuffix(".gz")).stem).as_posix()


def other_endings(paths: list[Path]) -> dict[Path, Path]:
    """For each file that has the name of another but a worse ending, that other file."""
    best: dict[str, Path] = {}
    for path in sorted(paths, key=lambda path: ENDINGS.index(path.suffix.lower())):
        best.setdefault(_stem(path), path)
    return {path: best[_stem(path)] for path in paths if best[_stem(path)] != path}


def superseded(paths: list[Path]) -> dict[Path, Path]:
    """For each file of which a program wrote a better form, that better file."""
    better = {}
    for program in (_DEEPLABCUT, *TRACKERS.values(), *ANNOTATORS.values()):
        for ranks in _families(paths, program):
            best = min(ranks, key=ranks.__getitem__)
            worse = [path for path, rank in ranks.items() if rank > ranks[best]]
            # A name such as "m1_labels" may be anyone's, so the content must bear it out.
            if worse and (not program.signature or _wrote(program, best)):
                better |= dict.fromkeys(worse, best)
    return better


def _families(paths: list[Path], program: Program) -> list[dict[Path, int]]:
    """The files of each recording, with the place of each in the program's order."""
    families: dict[tuple[str, ...], dict[Path, int]] = {}
    for path in paths if program.copies else ():
        stem = _stem(path)
        for rank, pattern in enumerate(program.copies):
            if match := re.fullmatch(pattern, stem):
                families.setdefault(match.groups(), {})[path] = rank
                break
    return list(families.values())


def _wrote(program: Program, path: Path) -> bool:
    try:
        with quietly(), opened(path, Options()) as sources:
            return program.header(sources[0]) is not None
    except InputError:
        return False  # Then all the files are read, and the reader says what is wrong.
