"""Signs that rows which pass for one animal's come from several."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..tables import cells, rows
from ..tables.headers import Layout, key, words
from .point_names import says_animal

_MOST_COLUMNS = 40
_TAGS = {"tag", "collar", "ring", "band", "device", "transmitter", "ptt", "logger", "name"}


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


def _remedy(name: str) -> str:
    return (
        f"Give columns={{'animal': {name!r}}} if it names animals, or "
        f"columns={{'recording': {name!r}}} if it names recordings. If it names neither, give "
        "columns={'recording': None}."
    )


def require_single_animals(layout: Layout, frame: pd.DataFrame, outdoors: bool) -> None:
    """Refuse rows that turn into good tracks once they are split by a column without a role.

    `frame` has the recording, animal, time and perhaps x and y of each row of the table.
    """
    if "recording" in layout.asked or ("animal" in layout.asked and "animal" not in layout):
        return
    frame = frame.reset_index(drop=True)
    frame["series"] = frame.groupby(["recording", "animal"], sort=False).ngroup()
    ordered = frame.sort_values(["series", "time"], kind="stable")
    if (ordered[["series", "time"]].diff() == 0).all(axis=1).any():
        return  # Rows at one time are refused anyway.
    # On a clock that runs through, one animal may be put back at the start of each trial.
    in_turn = "animal" not in layout and (outdoors or not rows.is_timed(layout))
    for name, codes in groupings(layout):
        grouped = ordered.assign(group=codes[ordered.index])
        named = "animal" not in layout and _is_identity(name, outdoors) and _has_runs(grouped)
        if named or _jumps(grouped, in_turn) or _has_two_clocks(grouped):
            raise InputError(
                f"The rows of one animal seem to come from several, which the column {name!r} "
                f"tells apart. {_remedy(name)}"
            )
    restarts = (frame.groupby("series")["time"].diff() < 0).groupby(frame["series"]).cumsum()
    grouped = ordered.assign(group=restarts)
    if 0 < restarts.max() < len(frame) / 3 and (_jumps(grouped, False) or _has_two_clocks(grouped)):
        raise InputError(
            f"{layout.table.locate(int(layout.table.rows[restarts.argmax()]))}: the time starts "
            "again, as if for another animal or recording. Add a column that names them, or give "
            "columns={'recording': None} if they are one."
        )


def _is_identity(name: str, outdoors: bool) -> bool:
    found = [word[0].lower() for word in words(name)]
    found = found[:-1] if found[-1] in ("id", "no", "nr", "number", "name") and found[1:] else found
    return len(found) == 1 and (says_animal(found[0]) or (outdoors and found[0] in _TAGS))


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


def _evenness(steps: pd.Series) -> float:
    return float(((steps.dropna() / steps.median() - 1).abs() < 0.05).mean())


def _has_two_clocks(grouped: pd.DataFrame) -> bool:
    """Whether the groups take turns, each on an even clock, and together on an uneven one."""
    if _crossings(grouped).mean() < 0.4 or len(grouped) < 6:
        return False
    own = grouped.groupby(["series", "group"])["time"].diff()
    return _evenness(own) > 0.8 and _evenness(grouped.groupby("series")["time"].diff()) < 0.7


def require_no_unused_clock(layout: Layout) -> None:
    """Refuse to count rows as frames if a column without a role seems to hold the time."""
    table = layout.table
    if rows.is_timed(layout) or layout.asked & {"time", "frame"} or len(table) < 4:
        return
    series = layout.identities("recording", "") + "/" + layout.identities("animal", "")
    unnamed = [0] * (not key(table.names[0]))
    for column in unnamed + layout.unused()[:_MOST_COLUMNS]:
        values, other = table.try_numbers(column)
        if other.all():
            sign = "holds times" * all(map(cells.is_time, table.distinct(column)[1][:50]))
        else:
            sign = _counts(pd.Series(values), series, table.options.fps, column in unnamed)
        if sign:
            name = table.names[column] or column
            raise InputError(
                f"No column of time was recognised among {listing(filter(None, table.names))}, "
                f"but the column {name!r} {sign}. Name the columns, as in "
                f"columns={{'time': {name!r}, 'animal': ...}}, with 'frame' for frame numbers. If "
                "each row is the next frame, give columns={'time': None}."
            )


def _counts(values: pd.Series, series: np.ndarray, fps: float | None, is_index: bool) -> str:
    """How a column behaves like a clock that differs from the count of rows, or ""."""
    steps = values.groupby(series).diff().dropna()
    rises = steps[steps > 0]
    if values.isna().any() or len(rises) < 2 or _evenness(rises) < 0.8:
        return ""
    if (steps < 0).any():
        again = values[steps.index[steps < 0]] <= values.min() + 0.2 * np.ptp(values.to_numpy())
        runs_up = len(rises) >= 2 * (steps <= 0).sum() and again.all()
        return "counts up and starts again, as for several animals or recordings" * bool(runs_up)
    if is_index:
        return ""
    if (steps == 0).any():
        repeats = values.groupby([series, values]).size()
        in_step = repeats.max() <= min(len(repeats), 50) and (repeats > 1).mean() > 0.8
        return "counts up with several rows for each value" * bool(in_step)
    starts = values.groupby(series).first()
    if rises.max() > 1.5 * rises.median() and starts.size == 1:
        return "counts up with gaps"
    rounds = (values.groupby(series).cumcount() * rises.median() + values.min() - values).abs()
    if rounds.max() > 0.5 * rises.median() and values.duplicated().any():
        return "counts up, and not in step with the rows"
    shared = starts.size == 1 or values.duplicated().any()
    return "rises in even steps" * bool(shared and not fps and rises.median() != 1)


def require_single_timelines(layout: Layout, bouts: pd.DataFrame) -> None:
    """Refuse bouts that overlap a great deal, and stop doing so once a column splits them."""
    if "recording" in layout.asked:
        return
    merged = _overlapping(bouts, ["recording", "animal"])
    for name, codes in groupings(layout):
        grouped = bouts.assign(group=codes)
        # Behaviours of different categories overlap too, but then each has only one category.
        if grouped.groupby("state")["group"].nunique().max() == 1:
            continue
        split = _overlapping(grouped, ["recording", "animal", "group"])
        named = "animal" not in layout and _is_identity(name, False)
        if named or (merged > 0.2 and split < 0.1 * merged):
            raise InputError(
                f"The bouts of one animal seem to come from several, or from several recordings, "
                f"which the column {name!r} tells apart. {_remedy(name)}"
            )


def _overlapping(bouts: pd.DataFrame, by: list[str]) -> float:
    """The share of bouts that start before an earlier one has ended."""
    bouts = bouts.sort_values("start", kind="stable")
    reached = bouts.assign(end=bouts.groupby(by)["end"].cummax()).groupby(by)["end"].shift()
    return float((bouts["start"] < reached - 1e-9).mean())
