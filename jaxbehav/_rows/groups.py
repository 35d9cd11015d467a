"""Number the groups that rows fall into: segments of time, animals or recordings."""

import numpy as np

from .._data.recording import Recording
from .._processes import Processes


class Groups:
    """A tagger for `rows_of`. Groups are numbered as they are met, so none is empty.

    Here an animal belongs to one recording. `ranks` can join those that share a label.
    """

    def __init__(self, by: str | float) -> None:
        self.by = by
        self.numbers: dict[tuple[str, int | str], int] = {}

    def __call__(self, number: int, recording: Recording, cell: np.ndarray) -> np.ndarray:
        row, animal = np.divmod(cell, len(recording.animals))
        if isinstance(self.by, str):
            local = animal if self.by == "animal" else np.zeros_like(animal)
            seen = np.bincount(local) > 0
            found, inverse = np.flatnonzero(seen), (np.cumsum(seen) - 1)[local]
        else:
            # The nudge keeps a frame at a boundary on one side, whatever the origin of time.
            local = ((recording.time[row] - recording.time[0]) / self.by + 1e-6).astype(np.int64)
            found, inverse = np.unique(local, return_inverse=True)
        keys = [recording.animals[i] for i in found] if self.by == "animal" else found.tolist()
        numbers = [self.numbers.setdefault((recording.name, k), len(self.numbers)) for k in keys]
        return np.array(numbers, dtype=np.int32)[inverse]

    def __len__(self) -> int:
        return len(self.numbers)

    def ranks(
        self, processes: Processes, by: str | float | None = None, same_animals: bool | None = None
    ) -> tuple[np.ndarray, int]:
        """Each group's place among those of all processes, by recording and time; and how many.

        With `by="recording"`, or by animal with `same_animals`, several groups share a place.
        """
        by_label = by == "animal" and same_animals
        kept = slice(1) if by == "recording" else slice(1, 2) if by_label else slice(2)
        keys = [key[kept] for key in self.numbers]
        everyone = sorted({tuple(key) for own in processes.share(keys) for key in own})
        place = {key: rank for rank, key in enumerate(everyone)}
        return np.array([place[key] for key in keys], dtype=int), len(everyone)
