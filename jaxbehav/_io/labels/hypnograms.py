"""Tables of the stages of sleep, in which every epoch has a stage unless it was not scored."""

import re

import numpy as np
import pandas as pd

from ..._errors import InputError
from ..tables import edits
from ..tables.clock import is_timed
from ..tables.headers import Layout, key

STAGES = "sleepstage sleepstate brainstate vigilancestate stage"
_EPOCH = re.compile("epoch(no|nr|num|number|idx|index|id)?")
_UNSCORED = re.compile(r"(?i)(sleep.stage.)?\?|n/?a|-1|unscored|undefined|unknown")


def is_hypnogram(layout: Layout) -> bool:
    names = [key(layout.table.names[column]) for column in layout.roles.get("state", ())]
    return len(names) == 1 and names[0] in STAGES.split()


def as_scored(layout: Layout) -> Layout:
    """A hypnogram with its epochs as frames, and with no stage where none was scored."""
    if not is_hypnogram(layout):
        return layout
    table = layout.table
    if "start" in layout and not {"end", "duration", "time"} & layout.roles.keys():
        # Each epoch lasts until the next.
        layout = layout.with_roles(time=layout.roles["start"], start=None)
    has_clock = is_timed(layout) or "start" in layout or layout.asked & {"time", "frame"}
    if not has_clock and (epoch := epoch_column(layout)) is not None:
        layout = _with_epochs(layout, epoch)
    stages = table.text(layout["state"])
    if marks := [name for name in set(stages) if _UNSCORED.fullmatch(name)]:
        unscored = np.isin(stages, marks)
        table.notes.add(f"{unscored.sum():,} rows were not scored, so their stage is unknown.")
        layout = edits.with_values(layout, {layout["state"]: np.where(unscored, "", stages)})
    # BIDS calls the start so, and counts it in seconds.
    if "start" in layout and key(table.names[layout["start"]]) == "onset":
        return edits.in_seconds(layout)
    return layout


def epoch_column(layout: Layout) -> int | None:
    names = layout.table.names
    return next((c for c in layout.unused() if _EPOCH.fullmatch(key(names[c]))), None)


def _with_epochs(layout: Layout, epoch: int) -> Layout:
    """Epochs are frames, unless each has a duration. Then they are bouts, laid end to end."""
    if "duration" not in layout:
        return layout.with_roles(frame=[epoch])
    table, series = layout.table, layout.series()
    if (pd.Series(table.numbers(epoch)).groupby(series).diff().dropna() != 1).any():
        raise InputError(
            f"The numbers in the column {table.names[epoch]!r} do not step by 1, so the durations "
            f"do not give the times. If it holds the times, give {layout.advice(start=[epoch])}."
        )
    duration = pd.Series(table.numbers(layout["duration"]))
    start = duration.groupby(series).cumsum().groupby(series).shift(fill_value=0)
    return edits.with_values(layout, {epoch: start.to_numpy()}).with_roles(start=[epoch])
