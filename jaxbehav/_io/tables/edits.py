"""Other values in the columns of a table, where a program means something else by what it wrote."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .headers import Layout


def with_values(layout: Layout, changes: Mapping[int, np.ndarray]) -> Layout:
    """With these values, one for each row that is kept, in these columns."""
    table, columns = layout.table, list(layout.table.columns)
    for column, values in changes.items():
        columns[column] = pd.Series(values, table.rows).reindex(range(len(columns[column])))
    return dataclasses.replace(layout, table=dataclasses.replace(table, columns=columns))


def in_seconds(layout: Layout) -> Layout:
    """With seconds as the unit of the times that state none, so that they never pass for frames."""
    units = list(layout.units)
    for role in ("time", "start", "end", "duration"):
        for column in layout.roles.get(role, ()):
            if units[column] in (None, "-"):
                units[column] = "s"
    return dataclasses.replace(layout, units=units)
