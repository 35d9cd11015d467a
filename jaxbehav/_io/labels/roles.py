"""What tables of bouts, of events and of frames all say in their rows."""

import numpy as np
import pandas as pd

from ..._errors import InputError, listing
from ..guesses import places
from ..tables.headers import Layout, OtherTable
from .bouts import UNNAMED


def labeled_rows(layout: Layout, name: str, state: np.ndarray) -> pd.DataFrame:
    """The recording, animal and state of each row. `name` is the file's."""
    recording, animal = places.recordings_of(layout, name), layout.identities("animal", UNNAMED)
    return pd.DataFrame({"recording": recording, "animal": animal, "state": state})


def is_minus_one(layout: Layout, state: np.ndarray) -> np.ndarray:
    """The rows whose -1 was read as no state. They are unknown, and not merely unlabelled."""
    blank = state == ""
    if blank.any():
        blank &= layout.table.text(layout["state"]) == "-1"
    return blank


def lacking(layout: Layout, what: str, role: str) -> InputError:
    """The refusal for a role without a column. It offers a spare one, of text for a state."""
    table = layout.table
    spare = sorted(layout.unused(), key=lambda c: table.is_parsed(c) == (role == "state"))
    remedy = "Add one."
    if spare:
        remedy = f"If it is {table.names[spare[0]]!r}, give {layout.advice(**{role: spare[:1]})}."
    names = listing(filter(None, table.names))
    return OtherTable(f"No column for {what} was recognised among {names}. {remedy}")
