"""A recording animal by animal: as paths, or as stretches that end where a record breaks."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .recording import Recording, axes_in, gap_limit, presence


class AnimalPath(NamedTuple):
    """The rows at which one animal has a position, and those positions as axes × rows."""

    animal: int
    rows: np.ndarray
    time: np.ndarray
    position: np.ndarray


def paths_of(recording: Recording) -> list[AnimalPath]:
    grids = [recording.variables[axis] for axis in axes_in(recording.variables)]
    seen = np.isfinite(sum(grids))
    return [
        AnimalPath(
            animal, rows, recording.time[rows], np.array([grid[rows, animal] for grid in grids])
        )
        for animal, rows in enumerate(map(np.flatnonzero, seen.T))
    ]


@dataclasses.dataclass(frozen=True)
class Stretches:
    """The usable cells of a recording, in one line. `number` is equal within a stretch."""

    row: np.ndarray
    animal: np.ndarray
    time: np.ndarray
    number: np.ndarray
    shape: tuple[int, ...]

    @property
    def joined(self) -> np.ndarray:
        """For each cell but the last, whether the next one continues its stretch."""
        return np.diff(self.number) == 0

    @property
    def first(self) -> np.ndarray:
        """For each cell, where its stretch begins."""
        return np.searchsorted(self.number, self.number)

    def take(self, grid: np.ndarray) -> np.ndarray:
        return grid[self.row, self.animal]

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        grid = np.full(self.shape, fill, dtype=values.dtype)
        grid[self.row, self.animal] = values
        return grid

    def cut(self, steps: np.ndarray) -> "Stretches":
        """Add a break at each marked step."""
        breaks = np.cumsum(np.r_[False, steps])[: len(self.number)]
        return dataclasses.replace(self, number=self.number + breaks)

    def held(self, values: np.ndarray, trusted: np.ndarray) -> np.ndarray:
        """The last trusted value of the stretch so far. NaN before the first one."""
        last = np.maximum.accumulate(np.where(trusted, np.arange(len(values)), -1))
        return np.where(last >= self.first, values[last], np.nan)


def stretches(
    recording: Recording, usable: np.ndarray, exact_times: bool, max_gap: float | None
) -> Stretches:
    """Line up the `usable` cells, with a break at each other cell, hole and new animal."""
    animal, row = np.nonzero(presence(recording).T)
    time, good = recording.time[row], usable[row, animal]
    near = np.diff(time) <= gap_limit(recording, exact_times, max_gap)
    joined = near & (np.diff(animal) == 0) & good[1:] & good[:-1]
    number = np.cumsum(np.r_[False, ~joined])[: len(row)]
    return Stretches(row[good], animal[good], time[good], number[good], usable.shape)
