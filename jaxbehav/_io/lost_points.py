"""Positions that a tracker wrote without having seen the animal there."""

import numpy as np

from .tables import wide
from .tables.edits import with_values
from .tables.headers import Layout, position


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


def with_confidence(layout: Layout, name: str) -> Layout:
    """A column that holds 1 for a position that was seen serves as the confidence."""
    table, column = layout.table, position(layout.table.names, name)
    if column is None or column not in layout.unused():
        return layout
    codes = table.try_numbers(column)[0]
    unseen = np.isfinite(codes) & (codes != 1)
    if table.options.min_confidence:
        return with_values(layout, {column: np.where(unseen, 0.0, 1.0)}).with_roles(
            confidence=[column]
        )
    if unseen.any():
        table.notes.warn(
            f"{unseen.sum():,} of {np.isfinite(codes).sum():,} positions were not seen, but "
            f"predicted, occluded or mirrored, as their {table.names[column]!r} is not 1. "
            "min_confidence=1 makes them missing."
        )
    return layout
