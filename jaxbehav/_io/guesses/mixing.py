"""Signs that rows which pass for one animal's come from several."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..tables.clock import evenness, is_timed
from ..tables.headers import Layout
from .identities import has_runs, may_name_animals, names_animals

_MOST_COLUMNS = 40
_PERIOD = re.compile(
    "(?i)burst|day|date|night|week|month|year|season|trip|bout|segment|period|block|run"
)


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


def _told_apart(layout: Layout, what: str, name: str) -> str:
    """The sentences that name a column which tells these apart, and how to say what it is."""
    column = layout.table.names.index(name)
    animal, recording = (layout.roles.get(role, []) for role in ("animal", "recording"))
    if animal and layout.table.values(animal[0]).nunique() < 2:
        animal = []
    return (
        f"{what}, which the column {name!r} tells apart. Give "
        f"{layout.advice(animal=[*animal, column])} if it names animals, or "
        f"{layout.advice(recording=[*recording, column])} if it names recordings."
    )


def _seem_several(layout: Layout, what: str, name: str) -> InputError:
    as_it_is = layout.advice(recording=layout.roles.get("recording"))
    return InputError(f"{_told_apart(layout, what, name)} If it names neither, give {as_it_is}.")


def as_tracks(layout: Layout, frame: pd.DataFrame, unit: str) -> Tracks:
    """The tracks in a long table. Its index counts the table's rows, for each animal if wide."""
    try:
        return Tracks.from_dataframe(frame, time_unit=unit)
    except InputError as error:
        frame = frame[["recording", "animal", "time"]]
        if frame.duplicated().any():
            raise _repeated(layout, frame.set_axis(frame.index % len(layout.table))) from None
        raise InputError(
            f"{error} The columns are {listing(filter(None, layout.table.names))}; give them "
            "roles as in columns={'animal': ..., 'recording': ...}."
        ) from None


def _repeated(layout: Layout, frame: pd.DataFrame) -> InputError:
    """The error for rows of one animal at one time, with the simplest column that parts them."""
    twice = frame.duplicated()
    place = layout.table.locate(int(layout.table.rows[twice.index[twice][0]]))
    what = f"{place} repeats the time of an earlier row ({twice.sum():,} such rows)"
    for name, codes in sorted(groupings(layout), key=lambda grouping: grouping[1].max()):
        if not frame.assign(group=codes[frame.index]).duplicated().any():
            as_parts = layout.advice(keypoint=[layout.table.names.index(name)])
            return InputError(
                f"{_told_apart(layout, what, name)} If it names body parts, give {as_parts}. "
                "If the rows are mere duplicates, delete them."
            )
    return InputError(
        f"{what}, and no one column tells them apart. Delete such duplicate rows. If they are of "
        "several animals or recordings, name those columns with columns=, among "
        f"{listing(filter(None, layout.table.names))}."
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
        return  # `as_tracks` refuses rows at one time.
    for name, codes in groupings(layout):
        if _are_several(layout, name, ordered.assign(group=codes[ordered.index]), outdoors):
            raise _seem_several(layout, "The rows of one animal seem to come from several", name)
    restarts = (frame.groupby("series")["time"].diff() < 0).groupby(frame["series"]).cumsum()
    grouped = ordered.assign(group=restarts)
    if 0 < restarts.max() < len(frame) / 3 and (_jumps(grouped, False) or _has_two_clocks(grouped)):
        row = layout.table.rows[frame.index.to_numpy()[np.argmax(restarts.to_numpy() > 0)]]
        raise InputError(
            f"{layout.table.locate(int(row))}: the time starts "
            "again, as if for another animal or recording. Add a column that names them, or give "
            f"{layout.advice(recording=layout.roles.get('recording'))} if they are one."
        )


def _are_several(layout: Layout, name: str, grouped: pd.DataFrame, outdoors: bool) -> bool:
    """Whether the groups of a column are animals, by its name, their leaps or their clocks."""
    is_identity = may_name_animals(name, outdoors)
    if names_animals(layout):
        # One name for all may be the species', so then a leap between two tags is telling.
        in_turn = is_identity and outdoors and not grouped["series"].any()
    elif is_identity and has_runs(grouped["group"]):
        return True
    else:
        # On a clock that runs through, one animal may be put back at the start of each trial.
        in_turn = (outdoors or not is_timed(layout)) and not _PERIOD.search(name)
    return _jumps(grouped, in_turn) or _has_two_clocks(grouped)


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
        named = "animal" not in layout and may_name_animals(name, False)
        if named or (merged > 0.2 and split < 0.1 * merged) or _starts_afresh(name, grouped):
            what = "The bouts of one animal seem to come from several, or from several recordings"
            raise _seem_several(layout, what, name)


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
