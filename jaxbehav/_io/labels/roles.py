"""What tables of bouts, of events and of frames all say in their rows."""

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..guesses import places
from ..guesses.mixing import MOST_COLUMNS
from ..tables.headers import Layout, OtherTable
from ..tables.table import Table
from .bouts import UNNAMED


def labeled_rows(layout: Layout, name: str, state: np.ndarray) -> pd.DataFrame:
    """The recording, animal and state of each row. `name` is the file's."""
    recording, animal = places.recordings_of(layout, name), layout.identities("animal", UNNAMED)
    return pd.DataFrame({"recording": recording, "animal": animal, "state": state})


def is_coded_unknown(layout: Layout, state: np.ndarray) -> np.ndarray:
    """The rows whose -1 or -99 was read as no state. They are unknown, not just unlabelled."""
    blank = state == ""
    if blank.any():
        blank &= layout.table.try_numbers(layout["state"])[0] < 0
    return blank


def varies(layout: Layout, column: int) -> bool:
    """Whether a column changes for some animal."""
    return layout.varies(layout.table.labels(column)[0])


def is_flag(table: Table, column: int) -> bool:
    values, other = table.try_numbers(column)
    return bool(not other.any() and np.isin(np.nan_to_num(values), (0, 1)).all())


def flag_columns(layout: Layout) -> list[int]:
    """The spare columns of 0 and 1, which are behaviours unless the rows are bouts."""
    if layout.roles.keys() & {"start", "end", "duration"}:
        return []
    return [c for c in layout.unused() if is_flag(layout.table, c) and varies(layout, c)]


def lacking(layout: Layout, what: str, role: str) -> InputError:
    """The refusal for a role without a column. It offers the likeliest of the spare ones."""
    table, remedy = layout.table, "Add one."
    spare = [c for c in layout.unused()[:MOST_COLUMNS] if varies(layout, c)] or layout.unused()
    if role == "state":
        # A behaviour repeats its names, as a counter or a remark does not.
        fewest = sorted(spare, key=lambda column: len(table.labels(column)[1]))
        offer = flag_columns(layout) or fewest[:1]
    else:
        offer = sorted(spare, key=lambda column: not table.is_parsed(column))[:1]
    if offer:
        names, advice = listing(table.names[c] for c in offer), layout.advice(**{role: offer})
        remedy = f"If it is in {names}, give {advice}. Otherwise name another, or add one."
    return OtherTable(f"No column for {what} was recognised among {table.listed()}. {remedy}")
