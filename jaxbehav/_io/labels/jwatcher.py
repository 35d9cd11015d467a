"""JWatcher's data files: settings, and then a line for each key with its time in milliseconds."""

import os
import re
from pathlib import PureWindowsPath

import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..source import Source, opened
from ..tables.table import NoRows
from .bouts import UNNAMED, Rules, ScoredBouts, idle, to_tracks

# A spreadsheet may have put quotation marks and empty cells around these.
_BEGIN = re.compile(r"(?im)^\W*BEGIN DATA\b.*$")
_PRESS = re.compile(r'[\s,;|"]*(\d{1,12})"?\s*[,;|\t ]\s*"?(EOF|\S)"?[\s,;|"]*')


def detect(source: Source) -> bool:
    return any(cell.startswith("FirstLineOfData=") for row in source.head[:10] for cell in row[:3])


def labels_alone(source: Source) -> str | None:
    return "a data file of JWatcher" if detect(source) else None


def read(source: Source, rules: Rules) -> Tracks:
    """Each key starts a state that lasts until the next key. An ignored key ends none."""
    presses = _presses(source)
    end = presses["start"].max()
    if presses["key"].iloc[-1] != "EOF":
        source.notes.warn("it has no line EOF, so it ends at its last key.")
    presses = presses[presses["key"] != "EOF"]
    names = _behaviors(source)
    state = presses["key"].map(names) if names else presses["key"]
    ignored = [str(name) for name in rules.ignore]
    dropped = state.isna() | state.isin(ignored) | presses["key"].isin(ignored)
    if dropped.any():
        source.notes.add(
            f"{dropped.sum():,} presses of {listing(presses['key'][dropped].unique().tolist())} "
            "were dropped, as they are ignored or are no behaviour of the master file.",
            loud=bool(state.isna().any()),
        )
    source.notes.add(
        "each key starts a state that lasts until the next key. The file does not say which keys "
        "are modifiers or point events, so name those with ignore=.",
        loud=not ignored,
    )
    table = presses.assign(recording=source.name, animal=UNNAMED, state=state).loc[~dropped]
    table = table.assign(end=table["start"].shift(-1, fill_value=end))
    bouts = ScoredBouts(table if len(table) else idle(source.name), "s", True, {source.name: end})
    return to_tracks(bouts, rules.for_full_scoring(), source.notes)


def _text(source: Source) -> str:
    return getattr(source.sheet, "text", "")


def _presses(source: Source) -> pd.DataFrame:
    text = _text(source)
    if (begin := _BEGIN.search(text)) is None:
        raise InputError(
            "It lacks JWatcher's line '#BEGIN DATA'. Read the .dat file as it was saved."
        )
    presses: list[tuple[float, str]] = []
    first_line = text.count("\n", 0, begin.end()) + 1
    for number, line in enumerate(text[begin.end() :].split("\n"), first_line):
        if not line.strip(',;|"\t ') or line.startswith("#"):
            continue
        if (match := _PRESS.fullmatch(line[:200])) is None:
            raise InputError(
                f"Line {number}: {line[:60]!r} is not a time in milliseconds and one key. Correct "
                "it, or delete the line."
            )
        time = int(match[1]) / 1000
        if presses and (time < presses[-1][0] or presses[-1][1] == "EOF"):
            raise InputError(
                f"Line {number} goes back in time, or follows EOF. Correct it, or give each "
                "observation a file of its own."
            )
        presses.append((time, match[2]))
    if not presses:
        raise NoRows("It has no line below '#BEGIN DATA'.")
    return pd.DataFrame(presses, columns=["start", "key"])


def _behaviors(source: Source) -> dict[str, str]:
    """The name for each key, if the master file lies in the same folder."""
    stated = re.search(r"FocalMasterFile=(.{1,500}?\.fmf)", _text(source)[:10_000])
    master = source.path.parent / PureWindowsPath(stated[1] if stated else "").name
    if not os.path.isfile(master):
        source.notes.add("its master file (.fmf) is not beside it, so the states are the keys.")
        return {}
    with opened(master, source.options) as sources:
        names = re.findall(r"(?m)^Behaviou?r\.name\.\\?(\S)=(.*)", _text(sources[0]))
    return {key: name.strip() for key, name in names if name.strip()}
