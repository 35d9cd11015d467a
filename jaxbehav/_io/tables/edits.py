"""Other values in the columns of a table, where a program means something else by what it wrote."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from . import wide
from .headers import Layout, position


def with_values(layout: Layout, changes: Mapping[int, np.ndarray]) -> Layout:
    """With these values, one for each row that is kept, in these columns."""
    table, columns = layout.table, list(layout.table.columns)
    for column, values in changes.items():
        columns[column] = pd.Series(values, table.rows).reindex(range(len(columns[column])))
    return layout.with_table(dataclasses.replace(table, columns=columns))


def in_seconds(layout: Layout) -> Layout:
    """With seconds as the unit of the times that state none, so that they never pass for frames."""
    units = list(layout.units)
    for role in ("time", "start", "end", "duration"):
        for column in layout.roles.get(role, ()):
            if units[column] in (None, "-"):
                units[column] = "s"
    return dataclasses.replace(layout, units=units)


def without_origin(layout: Layout) -> Layout:
    """With the points at (0, 0) missing, before any mean is taken."""
    table, changes, count = layout.table, {}, 0
    pairs = [(fields["x"], fields["y"]) for fields in wide.owners(layout).values()]
    pairs += zip(layout.roles.get("x", ()), layout.roles.get("y", ()), strict=False)
    for pair in pairs:
        x, y = (table.try_numbers(column)[0] for column in pair)
        if (lost := (x == 0) & (y == 0)).any():
            changes |= dict(zip(pair, np.where(lost, np.nan, [x, y]), strict=True))
            count += lost.sum()
    if count:
        table.notes.add(f"{count:,} undetected points at (0, 0) are missing.")
    return with_values(layout, changes)


def with_confidence(layout: Layout) -> Layout:
    """ToxTrac's label, which holds 1 for a position that was seen, serves as the confidence."""
    table, column = layout.table, position(layout.table.names, "label")
    if column is None or column not in layout.unused():
        return layout
    codes = table.try_numbers(column)[0]
    unseen = np.isfinite(codes) & (codes != 1)
    if table.options.min_confidence:
        layout = with_values(layout, {column: np.where(unseen, 0.0, 1.0)})
        return layout.with_roles(confidence=[column])
    if unseen.any():
        table.notes.warn(
            f"{unseen.sum():,} of {np.isfinite(codes).sum():,} positions were not seen, but "
            f"predicted, occluded or mirrored, as their {table.names[column]!r} is not 1. "
            "min_confidence=1 makes them missing."
        )
    return layout


def with_whole_bouts(layout: Layout) -> Layout:
    """With the first and last frame of each bout, which the times of an older SimBA leave out."""
    columns = layout.named("startframe endframe bouttime")
    if len(columns) != 3 or layout.asked & {"start", "end"}:
        return layout
    columns += [layout["start"], layout["end"]]
    first, last, length, start, end = (layout.table.try_numbers(c)[0] for c in columns)
    if len(set(columns)) < 5 or (length <= 0).any() or (last < first).any():
        return layout
    if np.isnan(start + end).any():  # Times such as 00:01:05 are cut to whole seconds.
        return layout.with_roles(start=columns[:1], end=columns[1:2])
    frame = length / (last - first + 1)
    lacking = np.round((length - (end - start)) / frame)
    start = np.where(lacking == 2, (start - frame).round(9), start)
    end = np.where(np.isin(lacking, (1, 2)), (end + frame).round(9), end)
    return with_values(layout, {layout["start"]: start, layout["end"]: end})
