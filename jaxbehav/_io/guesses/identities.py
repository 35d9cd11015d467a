"""Which columns name the animal and the recording.

They are chosen by name first. Rows that then pass for one animal's are checked for signs of
several. The last part decides which animals share a recording, and so are neighbours.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..tables import cells
from ..tables.headers import CLOCK, IDENTITIES, Layout, key, lower_words
from ..tables.times import evenness, is_timed
from .body_parts import SPECIES
from .evidence import (
    ColumnCandidate,
    choose,
    groupings,
    places_of,
    same_groups,
    series_of,
    steps_of,
)

_WORN = {"tag", "collar", "transmitter", "ptt"}
# Indoors, these may as well be a part of the apparatus.
_TAGS = _WORN | {"ring", "device", "logger", "node"}
_SUFFIXES = {"id", "no", "nr", "number", "name", "serial", "local", "identifier"}
# These are as often a name for each row.
_VAGUE = ("id", "file", "filename")
# A tracker's track may be a piece of an animal's path, and an animal may change its tag.
_SAYS_ANIMAL, _USUAL, _TAG, _IS_BLANK = 3, 2, 1, 0

_PERIOD = re.compile(
    "(?i)burst|day|date|night|week|month|year|season|trip|bout|segment|period|block|run"
)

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


def with_identities(layout: Layout) -> Layout:
    """Choose the best column for the animal, and for the recording."""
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


def _may_name_animals(name: str, outdoors: bool) -> bool:
    """Whether a name such as "bird" is grounds for a doubt, though it settles nothing."""
    is_tag = _noun(name) in _TAGS or key(name) in ("name", "serial")
    return _noun(name) in SPECIES or (outdoors and is_tag)


def names_animals(layout: Layout) -> bool:
    """Whether a column of animals holds more than the likes of "N/A"."""
    return any(not _codes(layout, column)[1].all() for column in layout.roles.get("animal", ()))


def _has_runs(codes: np.ndarray) -> bool:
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
    return 0 < codes.max() < len(codes) / 2 and _has_runs(codes)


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


def _candidates(layout: Layout, role: str, columns: list[int]) -> list[ColumnCandidate]:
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
        (partial if is_partial else whole).append(ColumnCandidate({role: [column]}, (rank,), codes))
    # One with some blanks neither wins nor loses by its name.
    best = max([(_TAG,), *(candidate.rank for candidate in whole)])
    candidates = whole + [c._replace(rank=min(best, c.rank)) for c in partial]
    return sorted(candidates, key=lambda candidate: candidate.rank, reverse=True)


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
            f"{error} The columns are {layout.table.listed()}; give them "
            "roles as in columns={'animal': ..., 'recording': ...}."
        ) from None


def _repeated(layout: Layout, frame: pd.DataFrame) -> InputError:
    """The error for rows of one animal at one time, with the simplest column that parts them."""
    twice = frame.duplicated()
    place = layout.table.line(twice.index[twice][0])
    clock = layout.describe(CLOCK)
    what = f"{place} repeats the time of an earlier row ({twice.sum():,} such rows; {clock})"
    for name, codes in sorted(groupings(layout), key=lambda grouping: grouping[1].max()):
        if not frame.assign(group=codes[frame.index]).duplicated().any():
            as_parts = layout.advice(keypoint=[layout.table.names.index(name)])
            return InputError(
                f"{_told_apart(layout, what, name)} If it names body parts, give {as_parts}. "
                "If the rows are mere duplicates, delete them."
            )
    return InputError(
        f"{what}, and no one column tells them apart. If another column is the time, or several "
        "name the animals and recordings, say so with columns=, among "
        f"{layout.table.listed()}. If the rows are mere duplicates, delete them."
    )


class _GroupedRows(NamedTuple):
    """The rows of one animal after another, in the order of time, with a group for each."""

    series: np.ndarray
    time: np.ndarray
    place: np.ndarray
    group: np.ndarray

    def crossings(self) -> np.ndarray:
        """For each row but the first, whether its animal has just changed its group."""
        return (np.diff(self.series) == 0) & (np.diff(self.group) != 0)

    def paths(self) -> np.ndarray:
        """A number that is shared by the rows of one animal in one group."""
        return pd.factorize(self.series * (self.group.max(initial=0) + 1) + self.group)[0]


def require_single_animals(layout: Layout, frame: pd.DataFrame, outdoors: bool) -> None:
    """Refuse rows that turn into good tracks once they are split by a column without a role.

    `frame` has the recording, animal, time and perhaps x and y. Its index counts the table's rows.
    """
    if "recording" in layout.asked or ("animal" in layout.asked and "animal" not in layout):
        return
    series, time, index = series_of(frame), frame["time"].to_numpy(), frame.index.to_numpy()
    columns, goes_back = list(groupings(layout)), steps_of(time, series) < 0
    if not columns and not goes_back.any():
        return
    order = np.lexsort((time, series))
    restarts = pd.Series(goes_back).groupby(series).cumsum().to_numpy()
    rows = _GroupedRows(series[order], time[order], places_of(frame)[order], restarts[order])
    if (steps_of(rows.time, rows.series) == 0).any():
        return  # `as_tracks` refuses rows at one time.
    for name, codes in columns:
        if _are_several(layout, name, rows._replace(group=codes[index[order]]), outdoors):
            raise _seem_several(layout, "The rows of one animal seem to come from several", name)
    if 0 < restarts.max() < len(frame) / 3 and (_jumps(rows, False) or _has_two_clocks(rows)):
        raise InputError(
            f"{layout.table.line(index[np.argmax(goes_back)])}: the time starts again, as if for "
            "another animal or recording. Add a column that names them, or give "
            f"{layout.advice(recording=layout.roles.get('recording'))} if they are one."
        )


def _are_several(layout: Layout, name: str, rows: _GroupedRows, outdoors: bool) -> bool:
    """Whether the groups of a column are animals, by its name, their leaps or their clocks."""
    is_identity = _may_name_animals(name, outdoors)
    if names_animals(layout):
        # One name for all may be the species', so then a leap between two tags is telling.
        in_turn = is_identity and outdoors and not rows.series.any()
    elif is_identity and _has_runs(rows.group):
        return True
    else:
        # On a clock that runs through, one animal may be put back at the start of each trial.
        in_turn = (outdoors or not is_timed(layout)) and not _PERIOD.search(name)
    return _jumps(rows, in_turn) or _has_two_clocks(rows)


def _jumps(rows: _GroupedRows, in_turn: bool) -> bool:
    """Whether each change of group is a leap, between paths that are each unbroken."""
    rows = _GroupedRows(*(column[np.isfinite(rows.place)] for column in rows))
    crossing, paths = rows.crossings(), rows.paths()
    if not crossing.any() or (not in_turn and crossing.sum() < 1.5 * (paths.max() + 1)):
        return False
    leap = np.median(np.abs(steps_of(rows.place, rows.series))[1:][crossing])
    steps = pd.Series(np.abs(steps_of(rows.place, paths)))
    by_group = steps.groupby(rows.group)
    # A flag for lost tracking marks rows that stand still at some fill value.
    smooth = (4 * by_group.median() < leap) & (by_group.max() > 0) & (by_group.count() > 1)
    return bool(smooth.sum() > 1 and smooth.mean() > 0.7 and leap > steps.quantile(0.8))


def _has_two_clocks(rows: _GroupedRows) -> bool:
    """Whether the groups take turns, each on an even clock, and together on an uneven one."""
    if rows.crossings().sum() / len(rows.time) < 0.4 or len(rows.time) < 6:
        return False
    apart, together = (steps_of(rows.time, series) for series in (rows.paths(), rows.series))
    return evenness(apart) > 0.8 and evenness(together) < 0.7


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
        named = "animal" not in layout and _may_name_animals(name, False)
        if named or (merged > 0.2 and split < 0.1 * merged) or _starts_afresh(name, grouped):
            what = "The bouts of one animal seem to come from several, or from several recordings"
            raise _seem_several(layout, what, name)


def _starts_afresh(name: str, grouped: pd.DataFrame) -> bool:
    """Whether the clock goes back just where a column such as "day" changes."""
    animals = grouped.sort_index().groupby(["recording", "animal"])
    changes = animals[["start", "group"]].diff().dropna()
    back = changes["start"] < 0
    return bool(_PERIOD.search(name) and back.any() and (changes["group"][back] != 0).all())


def _overlapping(bouts: pd.DataFrame, by: list[str]) -> float:
    """The share of bouts that start before an earlier one has ended."""
    bouts = bouts.sort_values("start", kind="stable")
    reached = bouts.assign(end=bouts.groupby(by)["end"].cummax()).groupby(by)["end"].shift()
    return float((bouts["start"] < reached - 1e-9).mean())


def _place_column(layout: Layout) -> int | None:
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


def warn_of_groups(layout: Layout, tracks: Tracks) -> None:
    """Warn if the animals of different groups or pairs have become neighbours."""
    if "recording" in layout.asked or "animal" not in layout or _place_column(layout) is not None:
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
    if (column := _place_column(layout)) is None:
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
    overlapping = np.bincount(animal, np.cumsum(arrive - leave)[tick] > 1)
    met = np.bincount(animal, np.bincount(tick)[tick] > 1)
    theirs = last + 1 - first - rows + met
    return bool((2 * met >= np.minimum(overlapping, theirs)).all())


def as_separate_recordings(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """Make each animal a recording."""
    if frame["animal"].nunique() > 1:
        remedy = "common_clock=STEP" if is_timed(layout) else _as_recording(layout, [])
        layout.table.notes.warn(
            "the animals are on clocks of their own, so each is a recording, and has no "
            f"neighbours. To make them neighbours, give {remedy}."
        )
    prefix = frame["recording"] + "/" if frame["recording"].nunique() > 1 else ""
    return frame.assign(recording=prefix + frame["animal"])


def check_arenas(layout: Layout, frame: pd.DataFrame) -> None:
    """Question neighbours that each roam a region which the others never enter."""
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
    """Tell for each two groups whether the boxes around their positions meet."""
    places = frame.groupby(groups, observed=True)[["x", "y"]]
    ends = places.quantile(np.array([0.005, 0.995])).to_numpy()
    low, high = ends[::2], ends[1::2]
    meet = ((low[:, None] <= high) & (low <= high[:, None])).all(axis=-1)
    return meet & ~np.eye(len(low), dtype=bool)
