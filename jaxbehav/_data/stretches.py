"""A recording laid out animal by animal, and cut wherever the record of an animal breaks."""

import dataclasses

import numpy as np

from .recording import Recording, gap_limit, presence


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
        """With a further break at each marked step."""
        breaks = np.cumsum(np.r_[False, steps])[: len(self.number)]
        return dataclasses.replace(self, number=self.number + breaks)

    def held(self, values: np.ndarray, trusted: np.ndarray) -> np.ndarray:
        """The last trusted value of the stretch so far. NaN before the first one."""
        last = np.maximum.accumulate(np.where(trusted, np.arange(len(values)), -1))
        return np.where(last >= self.first, values[last], np.nan)


def stretches(
    recording: Recording, usable: np.ndarray, exact_times: bool, max_gap: float | None
) -> Stretches:
    """The `usable` cells, broken at each other cell, at each hole and between animals."""
    animal, row = np.nonzero(presence(recording).T)
    time, good = recording.time[row], usable[row, animal]
    near = np.diff(time) <= gap_limit(recording, exact_times, max_gap)
    joined = near & (np.diff(animal) == 0) & good[1:] & good[:-1]
    number = np.cumsum(np.r_[False, ~joined])[: len(row)]
    return Stretches(row[good], animal[good], time[good], number[good], usable.shape)


def slopes(
    line: Stretches, values: np.ndarray, reach: float, causal: bool, straight: bool = False
) -> np.ndarray:
    """The time derivative of `values` (columns × cells), from a local least-squares fit.

    The fit takes the cells of the stretch within `reach`, and always the adjacent ones. It is a
    parabola, or a straight line if `causal` or `straight`. A cell with no partner gets NaN.
    """
    count = len(line.time)
    powers, moments = np.zeros((5, count)), np.zeros((3, *values.shape))
    powers[0] = 1
    for offset in range(1, count):
        lag = line.time[offset:] - line.time[:-offset]
        inside = line.number[offset:] == line.number[:-offset]
        if offset > 1:
            inside &= lag <= reach
        if not inside.any():
            break
        # Differences from the cell's own value make the slope of a still animal exactly zero.
        change = np.where(inside, values[:, offset:] - values[:, :-offset], 0.0)
        sides = [(slice(offset, None), -1.0)] + ([] if causal else [(slice(-offset), 1.0)])
        for cells, sign in sides:
            term = inside.astype(float)
            for power in range(5):
                powers[power, cells] += term
                if power < 3:
                    moments[power, :, cells] += sign * term * change
                term = term * (sign * lag)
    mean = powers / powers[0]
    var1, cov, var2 = mean[2] - mean[1] ** 2, mean[3] - mean[1] * mean[2], mean[4] - mean[2] ** 2
    with1, with2 = ((moments[k] - mean[k] * moments[0]) / powers[0] for k in (1, 2))
    determinant = var1 * var2 - cov**2
    # At the end of a stretch a parabola would be several times as noisy as a line.
    inner = (np.r_[False, line.joined] & np.r_[line.joined, False])[:count]
    curved = inner & (determinant > 1e-4 * var1 * var2) & (not (causal or straight))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(curved, (with1 * var2 - with2 * cov) / determinant, with1 / var1)
