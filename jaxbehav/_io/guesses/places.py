"""Which animals share a recording, and so are each other's neighbours."""

import re

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..tables.clock import is_timed
from ..tables.headers import Layout, key
from .mixing import groupings
from .steps import places_of, steps_of

_ENDING = "(id|idx|index|name|no|nr|number|path|file)?"
_PLACE = re.compile(
    "(arena|tank|aquarium|cage|dish|petridish|well|chamber|enclosure|vial|plate|box|pen"
    f"|video|movie|clip|experiment){_ENDING}"
)
# Such groups may have been filmed one at a time, or all together.
_GROUP = re.compile(
    f"(group|pair|dyad|shoal|school|flock|herd|colony|nest|batch|replicate|rep|run){_ENDING}"
)
_VIDEO = re.compile(r"(?i).+\.(mp4|avi|mov|mkv|mpg|wmv|h264)")
_FEWEST_ROWS = 50


def place_column(layout: Layout) -> int | None:
    """An unused column of arenas or videos, each of which has animals of its own."""
    table = layout.table
    if "recording" in layout.asked or "animal" not in layout:
        return None
    for column in layout.unused():
        video = not table.is_parsed(column) and _VIDEO.fullmatch(str(table.values(column).iloc[0]))
        if (video or _PLACE.fullmatch(key(table.names[column]))) and _divides(layout, column):
            return column
    return None


def _divides(layout: Layout, column: int) -> bool:
    """Whether a column sorts the animals of a recording into sets that they never leave."""
    places = pd.Series(layout.table.text(column))
    fixed = not layout.varies(places) and (places != "").all()
    return bool(fixed and layout.with_roles(animal=None, keypoint=None).varies(places))


def doubt_groups(layout: Layout, tracks: Tracks) -> None:
    """Warn if the animals of different groups or pairs have become neighbours."""
    if "recording" in layout.asked or "animal" not in layout or place_column(layout) is not None:
        return
    if all(len(recording.animals) == 1 for recording in tracks.recordings):
        return
    for column in layout.unused():
        name = layout.table.names[column]
        if _GROUP.fullmatch(key(name)) and _divides(layout, column):
            layout.table.notes.warn(
                f"the column {name!r} divides the animals, but all count as neighbours. If they "
                f"were apart, give {_as_recording(layout, [column])}, and otherwise "
                f"{_as_recording(layout, [])}."
            )


def _as_recording(layout: Layout, columns: list[int]) -> str:
    """The advice that adds these columns, or none, to those that name the recording."""
    return layout.advice(recording=[*layout.roles.get("recording", ()), *columns])


def recordings_of(layout: Layout, default: str) -> np.ndarray:
    """The recording of each row."""
    if (column := place_column(layout)) is None:
        return layout.identities("recording", default)
    layout.table.notes.warn(
        f"each value of the column {layout.table.names[column]!r} is a recording. If its animals "
        f"were together all the same, give {_as_recording(layout, [])}."
    )
    columns = [*layout.roles.get("recording", ()), column]
    return layout.with_roles(recording=columns).identities("recording", default)


def shares_clock(layout: Layout, frame: pd.DataFrame) -> bool:
    """Whether animals that were tracked in the same period mostly have rows at the same times."""
    time, animal = frame["time"].to_numpy(), pd.factorize(frame["animal"])[0]
    recordings = [
        (time[rows], pd.factorize(animal[rows])[0])
        for rows in frame.groupby("recording").indices.values()
        if np.ptp(animal[rows])
    ]
    if not is_timed(layout):
        counts = [np.bincount(animal) for _, animal in recordings]
        return all(count.min() >= 0.9 * count.max() for count in counts)
    if layout.outdoors and all(len(np.unique(time)) == len(time) for time, _ in recordings):
        return not recordings
    return all(_keeps_time(*recording) for recording in recordings)


def _keeps_time(time: np.ndarray, animal: np.ndarray) -> bool:
    """Whether each animal meets others at half of its times or of theirs, while tracked."""
    tick, ticks = pd.factorize(time, sort=True)
    spans = pd.Series(tick).groupby(animal)
    first, last, rows = spans.min().to_numpy(), spans.max().to_numpy(), np.bincount(animal)
    arrive, leave = (np.bincount(ends, minlength=len(ticks) + 1) for ends in (first, last + 1))
    in_company = np.bincount(animal, np.cumsum(arrive - leave)[tick] > 1)
    met = np.bincount(animal, np.bincount(tick)[tick] > 1)
    theirs = last + 1 - first - rows + met
    return bool((2 * met >= np.minimum(in_company, theirs)).all())


def apart(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows with a recording for each animal."""
    if frame["animal"].nunique() > 1:
        remedy = "common_clock=STEP" if is_timed(layout) else _as_recording(layout, [])
        layout.table.notes.warn(
            "the animals are on clocks of their own, so each is a recording, and has no "
            f"neighbours. To make them neighbours, give {remedy}."
        )
    prefix = frame["recording"] + "/" if frame["recording"].nunique() > 1 else ""
    return frame.assign(recording=prefix + frame["animal"])


def check_arenas(layout: Layout, frame: pd.DataFrame) -> None:
    """Doubt neighbours that each roam a region which the others never enter."""
    if "recording" in layout.asked:
        return
    first = frame["recording"] == frame["recording"].iloc[0]
    rows = frame.loc[first, ["animal", "time", "x", "y"]].dropna().astype({"animal": "category"})
    animal = rows["animal"]
    if not 1 < animal.nunique() <= 400:
        return
    for name, codes in groupings(layout) if len(frame) <= len(layout.table) else ():
        group = pd.Series(codes)[rows.index]
        if not 1 < group.nunique() < animal.nunique():
            continue
        is_fixed = group.groupby(animal, observed=True).nunique().max() == 1
        if is_fixed and not _overlaps(rows, group).any() and _roams(rows):
            as_arenas = _as_recording(layout, [layout.table.names.index(name)])
            raise InputError(
                f"The animals of each value of the column {name!r} keep to a region of their own. "
                f"If those are arenas, give {as_arenas}. "
                f"If all the animals are neighbours, give {_as_recording(layout, [])}."
            )
    count, region = connected_components(_overlaps(rows, animal), directed=False)
    if count > 1 and _roams(rows):
        animals = animal.cat.categories[region == 0]
        layout.table.notes.warn(
            f"the animals keep to {count} separate regions, one of them with {listing(animals)}, "
            "but all count as neighbours. If those are arenas, give each a recording."
        )


def _roams(frame: pd.DataFrame) -> bool:
    """Whether the animals cross their own ranges many times, so that walls would show."""
    frame = frame.sort_values("time", kind="stable")
    animal = pd.factorize(frame["animal"])[0]
    length = np.bincount(animal, np.nan_to_num(np.abs(steps_of(places_of(frame), animal))))
    paths = frame[["x", "y"]].groupby(animal)
    extent = np.abs(places_of(paths.max() - paths.min()))
    return bool(paths.size().min() >= _FEWEST_ROWS and (length > 3 * extent).all())


def _overlaps(frame: pd.DataFrame, groups: pd.Series) -> np.ndarray:
    """Groups × groups: whether the boxes around two groups' positions meet."""
    places = frame.groupby(groups, observed=True)[["x", "y"]]
    ends = places.quantile(np.array([0.005, 0.995])).to_numpy()
    low, high = ends[::2], ends[1::2]
    meet = ((low[:, None] <= high) & (low <= high[:, None])).all(axis=-1)
    return meet & ~np.eye(len(low), dtype=bool)
