"""Bare columns x1 y1 x2 y2 ..., with a row for each frame."""

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError
from .. import arrays, frame_rates, positions
from ..source import Source
from ..tables import cells
from ..tables.sheets import FrameSheet


def detect(source: Source) -> bool:
    # Four bare columns could as well be t x y z, so this format is never guessed.
    return False


def read(source: Source) -> Tracks:
    if source.kind == "npy":
        with source.path.open("rb") as file:
            values = arrays.floats(arrays.read_npy(file), "content")
        values = values.reshape(len(values), -1)
    else:
        values = _columns(source)
    if values.shape[1] % 2:
        raise InputError(
            f"format='xy' needs pairs of x and y, but there are {values.shape[1]} columns. "
            "Leave out format= and name them, as in columns=['time', 'x', 'y']."
        )
    position = positions.one_position(source, values.reshape(len(values), -1, 1, 2))
    clock = frame_rates.frame_times(source, np.arange(len(values)))
    return positions.from_grid(source, clock, None, position)


def _columns(source: Source) -> np.ndarray:
    head = source.sheet.head
    if isinstance(source.sheet, FrameSheet):
        skip, width = 0, len(head[0])
    else:
        is_data = [all(cells.number(cells.folded(c)) is not None for c in row) for row in head]
        if not any(is_data):
            raise InputError("It has no rows of numbers.")
        skip = is_data.index(True)
        width = max(map(len, head[skip:]))
        if skip:
            source.notes.warn(f"{skip} row(s) of text above the numbers were skipped.")
    table = source.sheet.table([""] * width, skip)
    return np.stack([table.measurements(column) for column in range(width)], axis=1)
