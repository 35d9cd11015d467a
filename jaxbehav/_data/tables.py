"""From recordings to the tables that users read: rows, switches and bouts."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from .failed_fixes import skipping_failed
from .recording import UNKNOWN, Recording, gap_limit, next_rows, presence

Columns = dict[str, np.ndarray]


def _named(codes: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    return np.array([*names, None], dtype=object)[codes]


def stacked(parts: Iterable[Columns]) -> pd.DataFrame:
    parts = list(parts)
    return pd.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def _places(recording: Recording, row: np.ndarray, animal: np.ndarray) -> Columns:
    return {
        "recording": _named(np.zeros(len(row), dtype=int), (recording.name,)),
        "time": recording.time[row],
        "animal": _named(animal, recording.animals),
    }


def row_columns(
    recording: Recording, states: tuple[str, ...], levels: Mapping[str, tuple[str, ...]]
) -> Columns:
    row, animal = np.nonzero(presence(recording))
    columns = _places(recording, row, animal)
    columns["state"] = _named(recording.state[row, animal], states)
    for name, grid in recording.variables.items():
        values = grid[row, animal]
        if name in levels:
            values = _named(np.nan_to_num(values, nan=UNKNOWN).astype(int), levels[name])
        columns[name] = values
    return columns


def event_columns(
    recording: Recording, states: tuple[str, ...], exact_times: bool, max_gap: float | None
) -> Columns:
    recording = skipping_failed(recording)
    after = next_rows(recording)
    source, target = recording.state, np.take_along_axis(recording.state, after, axis=0)
    row, animal = np.nonzero((source != target) & (source != UNKNOWN) & (target != UNKNOWN))
    step = recording.time[after[row, animal]] - recording.time[row]
    order = np.argsort(after[row, animal], kind="stable")
    order = order[step[order] <= gap_limit(recording, exact_times, max_gap)]
    row, animal = row[order], animal[order]
    return _places(recording, after[row, animal], animal) | {
        "source": _named(source[row, animal], states),
        "target": _named(target[row, animal], states),
    }


def bout_columns(
    recording: Recording, states: tuple[str, ...], exact_times: bool, max_gap: float | None
) -> Columns:
    recording = skipping_failed(recording)
    animal, row = np.nonzero(presence(recording).T)
    time, state = recording.time[row], recording.state[row, animal]
    limit = gap_limit(recording, exact_times, max_gap)
    joined = (animal[1:] == animal[:-1]) & (np.diff(time) <= limit)
    known = state != UNKNOWN
    switched = joined & known[1:] & known[:-1] & (state[1:] != state[:-1])
    goes_on = joined & (state[1:] == state[:-1])
    first = np.flatnonzero(np.r_[True, ~goes_on] & known)
    last = np.flatnonzero(np.r_[~goes_on, True] & known)
    ended = np.r_[switched, False][last]
    end = time[last + (np.r_[joined, False][last] if exact_times else ended)]
    columns = _places(recording, row[first], animal[first])
    start = columns.pop("time")
    return columns | {
        "state": _named(state[first], states),
        "start": start,
        "end": end,
        "duration": end - start,
        "complete": np.r_[False, switched][first] & ended,
    }
