"""Putting animals whose tags have clocks of their own on one, so that they are neighbours."""

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._data.wording import rounded
from ..._errors import InputError, warn
from ..._notes import Kind, Note, without_kind
from ..options import EARLIEST_UNIX


def _origin(tracks: Tracks) -> pd.Timestamp | None:
    """The date of time zero. Unix times have their own."""
    if tracks.origins:
        return pd.Timestamp(tracks.origins[0])
    is_unix = min(recording.time[0] for recording in tracks.recordings) > EARLIEST_UNIX
    return pd.Timestamp("1970-01-01") if is_unix else None


def on_common_clock(parts: list[Tracks], step: float) -> Tracks:
    """Move each animal's nearest fix to each multiple of `step`. No position is made up."""
    joined, origins = Tracks.concat(parts), [o for o in map(_origin, parts) if o is not None]
    notes = list(joined.notes)
    if len(origins) == len(parts):
        midnight = min(origins).normalize()
        table = _together(parts, [(origin - midnight).total_seconds() for origin in origins])
        days = [midnight.isoformat()]
        if len(parts[0].origins) > 1:  # All are of one day, whose order of day and month is open.
            days = [pd.Timestamp(date).normalize().isoformat() for date in parts[0].origins]
        joined = joined.replace(origins=tuple(days))
        notes = without_kind(notes, Kind.TIME_ZERO)
        text = f"Common clock: time zero is {' or '.join(days)}"
        notes.append(Note(text, Kind.TIME_ZERO, dates=days))
    else:
        table = joined.to_dataframe()
        if len(parts) > 1:
            notes.append(
                "Common clock: not all the files have dates, so each keeps its recordings."
            )
            warn(notes[-1])
    kept, shift = _nearest(table, step)
    text = (
        f"Common clock: {len(kept):,} of {len(table):,} rows were the nearest to a multiple of "
        f"{step:g} {joined.time_unit} and were moved to it, by {rounded(np.median(shift))} in "
        f"the median and {rounded(shift.max())} at most. The others were dropped."
    )
    notes.append(Note(text, Kind.COMMON_CLOCK))
    if len(kept) < len(table):
        warn(notes[-1])
    merged = Tracks.from_dataframe(kept)
    return joined.replace(
        recordings=merged.recordings, states=merged.states, levels=merged.levels, notes=tuple(notes)
    )


def _together(parts: list[Tracks], offsets: list[float]) -> pd.DataFrame:
    """The rows of dated files on one clock. Those files that are one recording each are joined."""
    tables = []
    for part, offset in zip(parts, offsets, strict=True):
        table = part.to_dataframe().astype({"recording": object, "animal": object})
        if len(parts) > 1 and len(part.recordings) == 1:
            if part.recordings[0].animals == ("0",):
                table["animal"] = table["recording"]  # A file for each tag.
            table["recording"] = "together"
        tables.append(table.assign(time=table["time"] + offset))
    table = pd.concat(tables, keys=range(len(tables)), names=["file"]).reset_index("file")
    times = table.groupby(["recording", "animal", "file"])["time"]
    spans = times.agg(["min", "max"]).sort_values("min")
    twice = spans["min"] < spans.groupby(["recording", "animal"])["max"].shift()
    if twice.any():
        raise InputError(
            f"The animal {twice[twice].index[0][1]!r} is in two files at the same time. Give each "
            "animal a name of its own, or read those files separately."
        )
    return table.drop(columns="file").reset_index(drop=True)


def _nearest(table: pd.DataFrame, step: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that are kept, at their new times, and how far each was moved."""
    tick = np.round(table["time"].to_numpy() / step) * step
    shift = np.abs(table["time"].to_numpy() - tick)
    lost = table["x"].isna().to_numpy() if "x" in table else np.zeros(len(table), bool)
    best = table.assign(time=tick).iloc[np.lexsort((shift, lost))]
    best = best.drop_duplicates(["recording", "animal", "time"]).sort_index()
    return best, shift[best.index]
