"""Which files of a folder are TRex's, and which of them show one video.

TRex calls a file VIDEO_ANIMAL. Both parts are free and may hold underscores, so a name that is not
of the usual kind is split by comparing it with the files beside it.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from .. import arrays
from ..source import Source
from . import siblings

_USUAL = re.compile(r"(.+)_(?:id|fish)(\d+)", re.IGNORECASE)
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")
_OTHER_EXPORTS = re.compile(
    r"_(posture|recognition|visual_field|tracklet|statistics|memory|heatmap).*\.npz$"
)
# How people number the videos when they rename files.
_A_VIDEO = re.compile(
    r"\d.*|(trial|day|week|video|vid|movie|clip|session|run|rep|replicate|exp|test|take|part|rec"
    r"|recording|cam|camera|tank|arena|dish|group)\W?(\d+|[a-z])",
    re.IGNORECASE,
)


def has_positions(fields: list[str]) -> bool:
    return any(name == "X" or name.startswith("X#") for name in fields)


def _is_trex(path: Path) -> bool:
    try:
        if path.suffix.lower() == ".npz":
            fields = arrays.npz_names(path)
            return has_positions(fields) and bool({"frame", "time"} & set(fields))
        with path.open("rb") as file:
            start = file.read(65_536).replace(b"\0", b"")
    except Exception:  # A damaged file is reported when it is read.
        return False
    return path.suffix.lower() == ".csv" and bool(re.search(rb"(?i)#[wp]?centroid", start))


def stated_number(path: Path, field: str) -> float | None:
    """One of the single numbers that newer versions add to an NPZ file."""
    try:
        return float(arrays.read_npz(path, [field])[field].item())
    except Exception:  # Old versions and CSV lack it, and damage is reported on reading.
        return None


def files_in(folder: Path, report: siblings.Report) -> list[Path]:
    """A file for each animal. Where both exist, the NPZ is more exact than the CSV."""
    for place in (folder, folder / "data"):
        paths = siblings.data_files(place)
        animals = {path for path in paths if _is_trex(path)}
        if not animals:
            continue
        others = [p for p in paths if p not in animals and not _OTHER_EXPORTS.search(p.name)]
        # An animal's file that is damaged must stop the reading rather than vanish.
        animals |= {p for p in others if _USUAL.fullmatch(p.stem) and p.suffix in (".npz", ".csv")}
        above = siblings.data_files(folder) if place != folder else []
        left = [path for path in (*above, *others) if path not in animals]
        siblings.report_left_out(report, folder, "TRex", left)
        exact = {path.stem for path in animals if path.suffix.lower() == ".npz"}
        return sorted(p for p in animals if p.suffix.lower() == ".npz" or p.stem not in exact)
    return []


def video_and_animal(source: Source, identity: int | None) -> tuple[str, str]:
    """The names of the recording and of the animal. Only newer NPZ files state an identity."""
    if usual := _USUAL.fullmatch(source.name):
        return usual[1], str(int(usual[2]))
    alone = source.name, str(identity or 0)
    if "_" not in source.name or source.name != source.path.stem:
        return alone
    start = source.name.partition("_")[0] + "_"
    beside = [
        path
        for path in siblings.data_files(source.path.parent)
        if path.stem.startswith(start) and path.suffix == source.path.suffix
        if path.stem != source.name and not _OTHER_EXPORTS.search(path.name[len(start) - 1 :])
    ]
    if identity is None:
        return _by_name(source, beside) or alone
    if (names := _by_identity(source, identity, beside)) is None:
        return alone
    ending = source.name[len(names[0]) + 1 :]
    if "_" in ending or _A_VIDEO.fullmatch(ending):
        _note_guess(source, names[0], ending)
    return names


def _note_guess(source: Source, video: str, animal: str) -> None:
    source.notes.warn(
        f"by its name, it is the animal {animal!r} of the video {video!r}. If the files "
        f"{video}_… are separate videos, end each of their names in _id0."
    )


def companions(path: Path) -> list[Path]:
    """The files whose names differ from this one's only in the last part, the largest first."""
    head = path.stem.rpartition("_")[0]
    near = _with_head(siblings.data_files(path.parent), head) if head else []
    near = [other for other in near if other != path and other.suffix == path.suffix]
    return sorted(near, key=lambda other: -other.stat().st_size)


def _with_head(paths: list[Path], head: str) -> list[Path]:
    return [path for path in paths if path.stem.rpartition("_")[0] == head]


def _all_differ(identity: int, paths: Iterable[Path]) -> bool:
    seen: set[float] = {identity}
    for path in paths:
        if (other := stated_number(path, "id")) in seen:
            return False
        seen |= set() if other is None else {other}
    return len(seen) > 1


def _by_identity(source: Source, identity: int, beside: list[Path]) -> tuple[str, str] | None:
    """Every video counts its animals from 0, so files that share an identity are of two videos."""
    head, _, tail = source.name.rpartition("_")
    near = _with_head(beside, head)
    numbered = _NUMBERED.fullmatch(tail)
    if numbered and int(numbered[2]) == identity:
        # One other file settles it, which spares opening all of a large group for each member.
        if not any(stated_number(path, "id") not in (None, identity) for path in near):
            return None
        return head, str(identity) if _share_prefix(numbered[1], near) else tail
    for video in (source.name[: mark.start()] for mark in re.finditer("(?<=.)_", source.name)):
        if _all_differ(identity, (path for path in beside if path.stem.startswith(f"{video}_"))):
            return video, source.name[len(video) + 1 :]
    return (head, tail) if _all_differ(identity, near) else None


def _share_prefix(prefix: str, paths: list[Path]) -> bool:
    matches = (_NUMBERED.fullmatch(path.stem.rpartition("_")[2]) for path in paths)
    return all(match and match[1] == prefix for match in matches)


def _by_name(source: Source, beside: list[Path]) -> tuple[str, str] | None:
    """Without identities only the names are left, and a renamed file can mislead."""
    head, _, tail = source.name.rpartition("_")
    near = _with_head(beside, head)
    if head and tail and not _A_VIDEO.fullmatch(tail) and any(map(_is_trex, near)):
        _note_guess(source, head, tail)
        numbered = _NUMBERED.fullmatch(tail)
        counted = numbered and f"{head}_{numbered[1]}0" in (source.name, *(p.stem for p in near))
        if numbered and counted and _share_prefix(numbered[1], near):
            return head, str(int(numbered[2]))
        return head, tail
    if any(map(_is_trex, beside)):
        source.notes.warn(
            "its name does not show its video, so it is a recording of its own. Name the files of "
            "animals that were filmed together VIDEO_id0, VIDEO_id1 and so on."
        )
    return None
