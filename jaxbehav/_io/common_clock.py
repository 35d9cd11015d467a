"""Putting animals whose tags have clocks of their own on one, so that they are neighbours."""

import numpy as np
import pandas as pd

from .._data.labels import ORIGIN_NOTE
from .._data.tracks import Tracks
from .._errors import warn


def _origin(tracks: Tracks) -> pd.Timestamp | None:
    """The date of time zero, which only the notes keep."""
    dates = [note.rpartition(ORIGIN_NOTE)[2] for note in tracks.notes if ORIGIN_NOTE in note]
    return pd.Timestamp(dates[0]) if dates else None


def on_common_clock(parts: list[Tracks], step: float) -> Tracks:
    """Each animal's fix that is nearest to each multiple of `step`. No position is made up.

    Files with dates become one recording, and any others keep theirs.
    """
    joined, origins = Tracks.concat(parts), [o for o in map(_origin, parts) if o is not None]
    notes = list(joined.notes)
    if len(origins) == len(parts):
        midnight = min(origins).normalize()
        table = pd.concat(
            [
                _dated(p, (o - midnight).total_seconds(), len(parts))
                for p, o in zip(parts, origins, strict=True)
            ],
            ignore_index=True,
        ).assign(recording=joined.recordings[0].name if len(joined.recordings) == 1 else "together")
        notes = [note for note in notes if ORIGIN_NOTE not in note]
        notes.append(f"Common clock: {ORIGIN_NOTE}{midnight.isoformat()}")
    else:
        table = joined.to_dataframe()
    kept, shift = _nearest(table, step)
    notes.append(
        f"Common clock: {len(kept):,} of {len(table):,} rows were the nearest to a multiple of "
        f"{step:g} {joined.time_unit} and were moved to it, by {np.median(shift):.3g} in the "
        f"median and {shift.max():.3g} at most. The others were dropped."
    )
    if len(kept) < len(table):
        warn(notes[-1])
    merged = Tracks.from_dataframe(kept)
    return joined.replace(
        recordings=merged.recordings, states=merged.states, levels=merged.levels, notes=tuple(notes)
    )


def _dated(tracks: Tracks, offset: float, files: int) -> pd.DataFrame:
    table = tracks.to_dataframe().astype({"recording": object, "animal": object})
    if files > 1 and (table["animal"] == "0").all():
        table["animal"] = table["recording"]  # A file for each tag.
    return table.assign(time=table["time"] + offset)


def _nearest(table: pd.DataFrame, step: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that are kept, at their new times, and how far each was moved."""
    tick = np.round(table["time"].to_numpy() / step) * step
    shift = np.abs(table["time"].to_numpy() - tick)
    lost = table["x"].isna().to_numpy() if "x" in table else np.zeros(len(table), bool)
    best = table.assign(time=tick).iloc[np.lexsort((shift, lost))]
    best = best.drop_duplicates(["recording", "animal", "time"]).sort_index()
    return best, shift[best.index]
