"""Signs that rows which pass for one animal's come from several."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..tables import rows
from ..tables.headers import Layout, words
from .point_names import SPECIES

_MOST_COLUMNS = 40
_PERIOD = re.compile(
    "(?i)burst|day|date|night|week|month|year|season|trip|bout|segment|period|block|run"
)
_TAGS = {"tag", "collar", "ring", "device", "transmitter", "ptt", "logger", "name"}


def groupings(layout: Layout) -> Iterator[tuple[str, np.ndarray]]:
    """The unused columns that could name animals or recordings, with a code for each row."""
    table = layout.table
    for column in layout.unused()[:_MOST_COLUMNS]:
        values = table.values(column)
        if table.is_parsed(column) and not (values.dropna().astype(float) % 1 == 0).all():
            continue
        codes = pd.factorize(values)[0] if table.is_parsed(column) else table.distinct(column)[0]
        if codes.min() >= 0 and 0 < codes.max() < len(table) / 2:
            yield table.names[column], codes


def _remedy(layout: Layout, name: str) -> str:
    own = layout.table.names[layout.roles["recording"][0]] if "recording" in layout else None
    return (
        f"Give columns={{'animal': {name!r}}} if it names animals, or "
        f"columns={{'recording': {name!r}}} if it names recordings. If it names neither, give "
        f"columns={{'recording': {own!r}}}."
    )


def require_single_animals(layout: Layout, frame: pd.DataFrame, outdoors: bool) -> None:
    """Refuse rows that turn into good tracks once they are split by a column without a role.

    `frame` has the recording, animal, time and perhaps x and y. Its index counts the table's rows.
    """
    if "recording" in layout.asked or ("animal" in layout.asked and "animal" not in layout):
        return
    series = frame.groupby(["recording", "animal"], sort=False).ngroup()
    frame = frame.filter(["time", "x", "y"]).assign(series=series)
    ordered = frame.sort_values(["series", "time"], kind="stable")
    if (ordered[["series", "time"]].diff() == 0).all(axis=1).any():
        return  # Rows at one time are refused anyway.
    # On a clock that runs through, one animal may be put back at the start of each trial.
    in_turn = "animal" not in layout and (outdoors or not rows.is_timed(layout))
    for name, codes in groupings(layout):
        grouped = ordered.assign(group=codes[ordered.index])
        named = "animal" not in layout and _is_identity(name, outdoors) and _has_runs(grouped)
        if (
            named
            or _jumps(grouped, in_turn and not _PERIOD.search(name))
            or _has_two_clocks(grouped)
        ):
            raise InputError(
                f"The rows of one animal seem to come from several, which the column {name!r} "
                f"tells apart. {_remedy(layout, name)}"
            )
    restarts = (frame.groupby("series")["time"].diff() < 0).groupby(frame["series"]).cumsum()
    grouped = ordered.assign(group=restarts)
    if 0 < restarts.max() < len(frame) / 3 and (_jumps(grouped, False) or _has_two_clocks(grouped)):
        row = layout.table.rows[frame.index.to_numpy()[np.argmax(restarts.to_numpy() > 0)]]
        raise InputError(
            f"{layout.table.locate(int(row))}: the time starts "
            "again, as if for another animal or recording. Add a column that names them, or give "
            "columns={'recording': None} if they are one."
        )


def _is_identity(name: str, outdoors: bool) -> bool:
    found = [word[0].lower() for word in words(name)]
    found = found[:-1] if found[-1] in ("id", "no", "nr", "number", "name") and found[1:] else found
    return len(found) == 1 and (found[0] in SPECIES or (outdoors and found[0] in _TAGS))


def _has_runs(grouped: pd.DataFrame) -> bool:
    """Whether no group comes back after another, or they take turns. A cue would come and go."""
    changes = _crossings(grouped).sum()
    return changes < grouped["group"].nunique() or changes > 0.3 * len(grouped)


def _crossings(grouped: pd.DataFrame) -> pd.Series:
    return (grouped["series"].diff() == 0) & (grouped["group"].diff() != 0)


def _jumps(grouped: pd.DataFrame, in_turn: bool) -> bool:
    """Whether each change of group is a leap, between paths that are each unbroken."""
    if not {"x", "y"} <= set(grouped.columns):
        return False
    grouped = grouped.dropna(subset=["x", "y"])
    crossing, paths = _crossings(grouped), grouped.groupby(["series", "group"])
    if not crossing.any() or (not in_turn and crossing.sum() < 1.5 * paths.ngroups):
        return False
    leap = np.median(np.hypot(grouped["x"].diff(), grouped["y"].diff())[crossing])
    steps = pd.Series(np.hypot(paths["x"].diff(), paths["y"].diff()), grouped.index)
    own = steps.groupby(grouped["group"]).agg(["median", "max", "count"])
    # A flag for lost tracking marks rows that stand still at some fill value.
    smooth = (4 * own["median"] < leap) & (own["max"] > 0) & (own["count"] > 1)
    return bool(smooth.sum() > 1 and smooth.mean() > 0.7 and leap > steps.quantile(0.8))


def evenness(steps: pd.Series) -> float:
    return float(((steps.dropna() / steps.median() - 1).abs() < 0.05).mean())


def _has_two_clocks(grouped: pd.DataFrame) -> bool:
    """Whether the groups take turns, each on an even clock, and together on an uneven one."""
    if _crossings(grouped).mean() < 0.4 or len(grouped) < 6:
        return False
    own = grouped.groupby(["series", "group"])["time"].diff()
    return evenness(own) > 0.8 and evenness(grouped.groupby("series")["time"].diff()) < 0.7


def require_single_timelines(layout: Layout, bouts: pd.DataFrame) -> None:
    """Refuse bouts that overlap a great deal, and stop doing so once a column splits them."""
    if "recording" in layout.asked:
        return
    merged = _overlapping(bouts, ["recording", "animal"])
    for name, codes in groupings(layout):
        grouped = bouts.assign(group=codes[bouts.index])
        # Behaviours of different categories overlap too, but then each has only one category.
        if grouped.groupby("state")["group"].nunique().max() == 1:
            continue
        split = _overlapping(grouped, ["recording", "animal", "group"])
        named = "animal" not in layout and _is_identity(name, False)
        if named or (merged > 0.2 and split < 0.1 * merged) or _starts_afresh(name, grouped):
            raise InputError(
                f"The bouts of one animal seem to come from several, or from several recordings, "
                f"which the column {name!r} tells apart. {_remedy(layout, name)}"
            )


def _starts_afresh(name: str, grouped: pd.DataFrame) -> bool:
    """Whether the clock goes back just where a column such as "day" changes."""
    changes = (
        grouped.sort_index().groupby(["recording", "animal"])[["start", "group"]].diff().dropna()
    )
    back = changes["start"] < 0
    return bool(_PERIOD.search(name) and back.any() and (changes["group"][back] != 0).all())


def _overlapping(bouts: pd.DataFrame, by: list[str]) -> float:
    """The share of bouts that start before an earlier one has ended."""
    bouts = bouts.sort_values("start", kind="stable")
    reached = bouts.assign(end=bouts.groupby(by)["end"].cummax()).groupby(by)["end"].shift()
    return float((bouts["start"] < reached - 1e-9).mean())
