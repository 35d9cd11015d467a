"""`Recording`: the animals that share a clock, as arrays of rows × animals, and where it has holes.

The variable `time_of_day` is a clock: it runs on between rows, and goes round at midnight.
"""

import dataclasses
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np

UNKNOWN = -1
# Variables that `analyze` adds. They are 0 for an animal that is only a neighbour; 1 for one whose
# first row counts as the start of a bout; and the time at which its recording began.
MARKERS = FOCAL, FROM_FIRST_ROW, START_TIME = "focal animal", "dwell from first row", "start time"
# A step between camera frames that is this many times the usual one is a hole in the recording.
_HOLE_FACTOR = 10.0
_STEPS_SAMPLED = 50_000

# A failed fix keeps its time, but is no break in the record: the next fix follows the last.
FAILED_FIX = "failed_fix"

TIME_OF_DAY, DAY = "time_of_day", 24
# The length of an hour, by the unit of time.
HOUR_IN = {"ms": 3.6e6, "s": 3600.0, "seconds": 3600.0, "min": 60.0, "minutes": 60.0}
HOUR_IN |= {"h": 1.0, "hours": 1.0, "d": 1 / DAY, "days": 1 / DAY}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Animals that share a clock. The arrays are read-only.

    `time` rises strictly. `state` indexes `Tracks.states`, with -1 for unknown. A categorical
    variable indexes its `Tracks.levels`. `present` marks the cells for which a row was given,
    and is None when all were; the others hold NaN and an unknown state.
    """

    name: str
    time: np.ndarray
    animals: tuple[str, ...]
    state: np.ndarray
    variables: Mapping[str, np.ndarray]
    present: np.ndarray | None = None
    # The number of each cell's row in the table that it came from, if it did.
    _given_row: np.ndarray | None = None

    def __post_init__(self) -> None:
        for array in (self.time, self.state, self.present, *self.variables.values()):
            if array is not None:
                array.flags.writeable = False

    def __repr__(self) -> str:
        return f"Recording({self.name!r}, {len(self.time)} rows, {len(self.animals)} animals)"

    def replace(self, **changes: Any) -> "Recording":
        if changes.get("state", self.state).shape != self.state.shape:
            changes.setdefault("_given_row", None)
        return dataclasses.replace(self, **changes)

    def take(self, rows: np.ndarray | slice) -> "Recording":
        """The recording at some of its rows."""
        return self.replace(
            time=self.time[rows],
            state=self.state[rows],
            variables={name: values[rows] for name, values in self.variables.items()},
            present=None if self.present is None else self.present[rows],
            _given_row=None if self._given_row is None else self._given_row[rows],
        )


Loaders = Mapping[str, Callable[[], Recording]]


class LazyRecordings(Sequence[Recording]):
    """Recordings that are made each time they are needed, from a function for each name."""

    def __init__(self, loaders: Loaders) -> None:
        self.loaders, self._in_order = loaders, tuple(loaders.values())

    def __len__(self) -> int:
        return len(self._in_order)

    def __iter__(self) -> Iterator[Recording]:
        return (load() for load in self._in_order)

    @overload
    def __getitem__(self, index: int) -> Recording: ...
    @overload
    def __getitem__(self, index: slice) -> "LazyRecordings": ...
    def __getitem__(self, index: int | slice) -> "Recording | LazyRecordings":
        if isinstance(index, slice):
            return LazyRecordings(dict(list(self.loaders.items())[index]))
        return self._in_order[index]()


def loaders_of(recordings: Sequence[Recording]) -> Loaders:
    if isinstance(recordings, LazyRecordings):
        return recordings.loaders
    return {recording.name: (lambda recording=recording: recording) for recording in recordings}


def collect(loaders: Loaders, *origins: Sequence[Recording]) -> Sequence[Recording]:
    """The recordings, still on disk if any of those that they come from are."""
    recordings = LazyRecordings(loaders)
    return recordings if any(isinstance(o, LazyRecordings) for o in origins) else tuple(recordings)


def axes_in(variables: Container[str]) -> list[str]:
    return [axis for axis in "xyz" if axis in variables]


def presence(recording: Recording) -> np.ndarray:
    """Tell for each row and animal whether the animal has that row."""
    return np.ones(recording.state.shape, bool) if recording.present is None else recording.present


def next_rows(recording: Recording) -> np.ndarray:
    """For each cell, the animal's next row. It is the cell's own row where there is none."""
    count = len(recording.time)
    rows = np.arange(count)[:, None]
    if recording.present is None:
        return np.broadcast_to(np.minimum(rows + 1, count - 1), recording.state.shape)
    later = np.where(recording.present, rows, count)
    later = np.minimum.accumulate(later[::-1], axis=0)[::-1]
    later = np.concatenate([later[1:], np.full_like(later[:1], count)])
    return np.where(recording.present & (later < count), later, rows)


def _sample(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(count, size=_STEPS_SAMPLED)


def usual_step(recording: Recording) -> float:
    """The median time from one row of an animal to its next. NaN if there is no such pair."""
    if recording.present is None:
        rows = (
            np.arange(len(recording.time) - 1)
            if len(recording.time) < _STEPS_SAMPLED
            else _sample(len(recording.time) - 1)
        )
        steps = recording.time[rows + 1] - recording.time[rows]
    else:
        steps = recording.time[next_rows(recording)] - recording.time[:, None]
        steps = steps[steps > 0]
    if not steps.size:
        return float("nan")
    middle = (steps.size - 1) // 2
    return float(np.partition(steps, middle)[middle])


def gap_limit(recording: Recording, exact_times: bool, max_gap: float | None) -> float:
    """The longest step that is not a hole."""
    if max_gap is not None:
        # Rounding must not turn a step of exactly max_gap into a hole.
        return max_gap * (1 + 1e-9) + 2 * float(np.spacing(np.abs(recording.time).max(initial=0)))
    return np.inf if exact_times else _HOLE_FACTOR * 1.001 * usual_step(recording)


def filled(recording: Recording, categorical: Container[str]) -> Recording:
    """With exact times, give each animal a value at the rows that only its neighbours have.

    States and categories are carried forward, and numbers are interpolated, or carried forward
    to a missing one.
    """
    if recording.present is None:
        return recording
    rows = np.arange(len(recording.time))[:, None]
    before = np.maximum.accumulate(np.where(recording.present, rows, 0), axis=0)
    after = np.take_along_axis(next_rows(recording), before, axis=0)
    inside = recording.present | (after > rows)
    time, present = recording.time, recording.present
    span = time[after] - time[before]
    share = (time[:, None] - time[before]) / np.where(span > 0, span, 1.0)

    def between(name: str, values: np.ndarray) -> np.ndarray:
        start = np.take_along_axis(values, before, axis=0)
        if name not in categorical:
            end = np.take_along_axis(values, after, axis=0)
            start = np.where(present | np.isnan(end), start, start + share * (end - start))
        return np.where(inside, start, np.nan)

    return recording.replace(
        state=np.where(inside, np.take_along_axis(recording.state, before, axis=0), UNKNOWN),
        variables={name: between(name, values) for name, values in recording.variables.items()},
        present=None if inside.all() else inside,
    )


def recode(codes: np.ndarray, old: tuple[str | None, ...], new: tuple[str, ...]) -> np.ndarray:
    """Turn codes into `old` into codes into `new`. A name that `new` lacks becomes unknown."""
    place = {name: index for index, name in enumerate(new)}
    table = np.array([place.get(name, UNKNOWN) for name in old] + [UNKNOWN], dtype=np.int32)  # pyright: ignore
    if codes.dtype.kind != "f":
        return table[codes]
    recoded = table[np.nan_to_num(codes, nan=UNKNOWN).astype(np.intp)]
    return np.where(recoded == UNKNOWN, np.nan, recoded)


def skipping_failed(recording: Recording, *, keep_labeled: bool = True) -> Recording:
    """Mark each animal as absent where its fix failed and was not filled in."""
    variables = recording.variables
    if FAILED_FIX not in variables or "x" not in variables:
        return recording
    kept = (variables[FAILED_FIX] != 1) | np.isfinite(variables["x"])
    if keep_labeled:
        kept |= recording.state != UNKNOWN
    if recording.present is not None:
        kept &= recording.present
    return recording.replace(present=kept) if kept.any() else recording


def hour_in(recording: Recording, unit: str | None) -> float | None:
    """The length of an hour, if the recording's `time_of_day` keeps pace with its time."""
    if TIME_OF_DAY not in recording.variables:
        return None
    animal, row = np.nonzero(np.isfinite(recording.variables[TIME_OF_DAY]).T)
    hours, follows = recording.variables[TIME_OF_DAY][row, animal], np.diff(animal) == 0
    steps, rises = np.diff(recording.time[row])[follows], np.diff(hours)[follows] % DAY
    if not rises.any() or hours.min() < 0 or hours.max() > DAY:
        return None
    pace = 1 / HOUR_IN[unit] if unit in HOUR_IN else float(np.median(rises / steps))
    # Summer time and rounding put a clock off a little. Any other variable is off all the way.
    off = np.abs((rises - pace * steps + DAY / 2) % DAY - DAY / 2).sum()
    return 1 / pace if off < 0.1 * np.minimum(pace * steps, DAY / 2).sum() else None


def hours_at(recording: Recording, hour: float, time: np.ndarray) -> np.ndarray:
    """Read each animal's clock at these times, by running it on from its last reading."""
    hours = np.full((len(time), len(recording.animals)), np.nan)
    for animal, readings in enumerate(recording.variables[TIME_OF_DAY].T):
        if (rows := np.flatnonzero(np.isfinite(readings))).size:
            last = rows[np.maximum(np.searchsorted(recording.time[rows], time, "right") - 1, 0)]
            hours[:, animal] = (readings[last] + (time - recording.time[last]) / hour) % DAY
    return hours
