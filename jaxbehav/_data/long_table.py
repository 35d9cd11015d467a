"""From a long table or from arrays to recordings, and back to tables of rows, switches and bouts.

This is where a user's table is validated.
"""

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, listing, unknown, warn
from .recording import UNKNOWN, Recording, axes_in, gap_limit, next_rows, presence, skipping_failed

RESERVED = ("time", "animal", "state", "recording", "dwell")
_MAX_EMPTY_CELLS = 200_000_000

# What a user calls a state, an animal, a recording or a level. `as_name` makes it a string.
Label = Hashable

_ColumnArrays = dict[str, np.ndarray]


def as_name(value: object) -> str:
    """The name for a label. A whole number has one name, whether it came as 1 or as 1.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def encode(
    column: pd.Series | np.ndarray | list[str], *, sort: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Turn a column of labels into codes and names. Missing and empty labels get -1."""
    if not isinstance(column, pd.Series):
        column = pd.Series(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        codes, values = column.cat.codes.to_numpy(), list(column.cat.categories)
        sort = False
    else:
        codes, values = pd.factorize(column)
    spellings = [as_name(value) for value in values]
    names = [name for name in dict.fromkeys(spellings) if name]
    if sort:
        names.sort(key=lambda name: (not name.isdecimal(), name.zfill(20 * name.isdecimal())))
    place = {name: index for index, name in enumerate(names)}
    table = np.array([place.get(name, UNKNOWN) for name in spellings] + [UNKNOWN], dtype=np.int32)
    return table[codes], tuple(names)


def as_variable(column: pd.Series) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Turn a column into floats, and return its levels too if it is categorical."""
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column, skipna=True)
        if kind in ("integer", "floating", "mixed-integer-float", "boolean", "empty"):
            column = column.astype("Float64")
    if pd.api.types.is_numeric_dtype(column.dtype):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.where(np.isinf(values), np.nan, values), None
    codes, levels = encode(column, sort=True)
    return np.where(codes == UNKNOWN, np.nan, codes), levels


def check_variable_name(name: str) -> None:
    if name in RESERVED:
        raise InputError(
            f"A variable cannot be called {name!r}, because that name has its own meaning. "
            "Rename or drop that column."
        )


def _seconds(column: pd.Series) -> tuple[np.ndarray, str | None]:
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        column = column - column.min()
    if pd.api.types.is_timedelta64_dtype(column.dtype):
        times, unit = column.dt.total_seconds().to_numpy(dtype=np.float64), "s"
    else:
        numbers: Any = pd.to_numeric(column, errors="coerce")
        times, unit = numbers.to_numpy(dtype=np.float64, na_value=np.nan), None
    bad = np.flatnonzero(~np.isfinite(times)).tolist()
    if bad:
        raise InputError(
            f"The time column {column.name!r} holds {column.iloc[bad[0]]!r} in row "
            f"{column.index[bad[0]]}, which is not a time ({len(bad)} such rows). "
            "Give every row a number or a datetime, or drop those rows."
        )
    return times, unit


def _label_codes(table: pd.DataFrame, column: str | None, role: str) -> tuple[np.ndarray, tuple]:
    if column is not None and column != role and column not in table:
        raise InputError(f"{role}={column!r}: " + unknown("column", column, table.columns))
    if column is None or column not in table:
        fill = UNKNOWN if role == "state" else 0
        return np.full(len(table), fill, dtype=np.int32), () if role == "state" else ("0",)
    codes, names = encode(table[column], sort=role != "recording")
    if role != "state" and (codes == UNKNOWN).any():
        raise InputError(
            f"The {role} column {column!r} is empty in row {table.index[int(codes.argmin())]}. "
            f"Name the {role} in every row, or drop the rows that have none."
        )
    return codes, names


def _recording_of_rows(
    name: str,
    given_rows: np.ndarray,
    times: np.ndarray,
    animal: np.ndarray,
    animal_names: tuple[str, ...],
    state: np.ndarray,
    variables: dict[str, np.ndarray],
) -> Recording:
    time, row = np.unique(times, return_inverse=True)
    used, column = np.unique(animal, return_inverse=True)
    shape = (len(time), len(used))
    if shape[0] * shape[1] - len(times) > _MAX_EMPTY_CELLS:
        raise InputError(
            f"Recording {name!r} has {shape[1]:,} animals and {shape[0]:,} distinct times, but "
            f"only {len(times):,} rows; the limit is {_MAX_EMPTY_CELLS:,} empty cells. Animals "
            "that are not each other's neighbours belong in recordings of their own."
        )
    cell = row * shape[1] + column
    present = np.zeros(shape, dtype=bool)
    present.flat[cell] = True
    if present.sum() < len(cell):
        twice = np.flatnonzero(pd.Series(cell).duplicated())[0]
        raise InputError(
            f"Recording {name!r} has duplicate rows: animal {animal_names[animal[twice]]!r} "
            f"appears twice at time {float(times[twice])!r}. Drop one of the rows, or name the "
            "columns that tell animals and recordings apart."
        )

    def to_grid(values: np.ndarray, fill: float) -> np.ndarray:
        grid = np.full(present.size, fill, dtype=values.dtype)
        grid[cell] = values
        return grid.reshape(shape)

    return Recording(
        name,
        time,
        tuple(animal_names[index] for index in used),
        to_grid(state, UNKNOWN),
        {key: to_grid(values, np.nan) for key, values in variables.items()},
        None if present.all() else present,
        to_grid(given_rows, -1),
    )


def _never_detected(recordings: list[Recording], levels: Container[str]) -> tuple[str, ...]:
    """Warn of animals without a single position, and return the warning as a note."""
    lost = []
    for recording in recordings:
        names = axes_in(recording.variables)
        names = [name for name in names or recording.variables if name not in levels]
        if names:
            seen = np.any([np.isfinite(recording.variables[n]).any(axis=0) for n in names], axis=0)
            lost += [f"{recording.name}/{recording.animals[i]}" for i in np.flatnonzero(~seen)]
    if not lost:
        return ()
    note = f"These animals (recording/animal) are never detected: {listing(lost)}."
    warn(note)
    return (note,)


def split_table(
    table: pd.DataFrame, time: str, animal: str | None, state: str | None, recording: str | None
) -> dict[str, Any]:
    """The fields of `Tracks` for a long table."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Expected a pandas DataFrame, but got a {type(table).__name__}.")
    table = table.rename(columns=str)
    if table.columns.has_duplicates:
        repeated = listing(table.columns[table.columns.duplicated()])
        raise InputError(f"The table has more than one column called {repeated}. Rename them.")
    if time not in table:
        raise InputError(unknown("time column", time, table.columns) + " Name it with time=.")
    if table.empty:
        raise InputError("The table has no rows.")
    columns: dict[str, Any] = dict(table.items())  # pyright: ignore
    times, unit = _seconds(columns[time])
    animal_codes, animals = _label_codes(table, animal, "animal")
    state_codes, states = _label_codes(table, state, "state")
    recording_codes, names = _label_codes(table, recording, "recording")
    variables, levels = {}, {}
    for name, column in columns.items():
        if name not in (time, animal, state, recording):
            check_variable_name(name)
            variables[name], its_levels = as_variable(column)
            if its_levels is not None:
                levels[name] = its_levels
    order = np.argsort(recording_codes, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(recording_codes))[:-1])
    recordings = [
        _recording_of_rows(
            name,
            rows,
            times[rows],
            animal_codes[rows],
            animals,
            state_codes[rows],
            {key: values[rows] for key, values in variables.items()},
        )
        for name, rows in zip(names, groups, strict=True)
    ]
    return dict(
        recordings=tuple(recordings),
        states=states,
        variables=tuple(variables),
        levels=levels,
        time_unit=unit,
        notes=_never_detected(recordings, levels),
    )


def stack_arrays(
    time: ArrayLike,
    state: ArrayLike | None,
    animals: Sequence[Label] | None,
    name: str,
    variables: Mapping[str, ArrayLike],
) -> dict[str, Any]:
    """The fields of `Tracks` for one recording given as arrays."""
    time = np.array(time, dtype=np.float64)
    if time.ndim != 1 or not time.size or not np.isfinite(time).all():
        raise InputError("time must be a one-dimensional array of finite numbers, one per row.")
    arrays = {key: np.asarray(values) for key, values in variables.items()}
    if state is not None:
        arrays["state"] = np.asarray(state, dtype=None if hasattr(state, "dtype") else object)
    arrays = {key: a[:, None] if a.ndim == 1 else a for key, a in arrays.items()}
    first = next(iter(arrays.values()), np.empty((1, 1)))
    shape = (len(time), len(animals) if animals is not None else (first.shape or (1,))[-1])
    for key, array in arrays.items():
        if array.shape != shape:
            raise InputError(f"{key} must be rows × animals, {shape}, but it is {array.shape}.")
    names = tuple(as_name(a) for a in (range(shape[1]) if animals is None else animals))
    if len(set(names)) < len(names):
        raise InputError(f"Each animal needs a name of its own, but they are {listing(names)}.")
    codes, states = np.full(shape, UNKNOWN, dtype=np.int32), ()
    if state is not None:
        codes, states = encode(arrays.pop("state").ravel(), sort=True)
    grids, levels = {}, {}
    for key, array in arrays.items():
        check_variable_name(key)
        values, its_levels = as_variable(pd.Series(array.ravel(), copy=False))
        grids[key] = values.reshape(shape)
        if its_levels is not None:
            levels[key] = its_levels
    recording = Recording(name, time, names, codes.reshape(shape), grids)
    if (np.diff(time) <= 0).any():
        recording = recording.take(np.argsort(time, kind="stable"))
        twice = recording.time[1:][np.diff(recording.time) == 0]
        if twice.size:
            raise InputError(
                f"Recording {name!r} has duplicate rows: animal {names[0]!r} appears twice at "
                f"time {float(twice[0])!r}. Drop one of the rows."
            )
    notes = _never_detected([recording], levels)
    return dict(
        recordings=(recording,), states=states, variables=tuple(grids), levels=levels, notes=notes
    )


def _named(codes: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    return np.array([*names, None], dtype=object)[codes]


def stacked(parts: Iterable[_ColumnArrays]) -> pd.DataFrame:
    parts = list(parts)
    return pd.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def _key_columns(recording: Recording, row: np.ndarray, animal: np.ndarray) -> _ColumnArrays:
    return {
        "recording": _named(np.zeros(len(row), dtype=int), (recording.name,)),
        "time": recording.time[row],
        "animal": _named(animal, recording.animals),
    }


def row_columns(
    recording: Recording, states: tuple[str, ...], levels: Mapping[str, tuple[str, ...]]
) -> _ColumnArrays:
    row, animal = np.nonzero(presence(recording))
    columns = _key_columns(recording, row, animal)
    columns["state"] = _named(recording.state[row, animal], states)
    for name, grid in recording.variables.items():
        values = grid[row, animal]
        if name in levels:
            values = _named(np.nan_to_num(values, nan=UNKNOWN).astype(int), levels[name])
        columns[name] = values
    return columns


def given_order(recordings: Sequence[Recording]) -> np.ndarray:
    """The rows of `to_dataframe()`, in the order of the tables that they were read from."""
    numbers = []
    for recording in recordings:
        cells, given = np.flatnonzero(presence(recording)), recording._given_row
        numbers.append(cells if given is None else given.flat[cells])
    recording = np.repeat(np.arange(len(numbers)), list(map(len, numbers)))
    numbers = np.concatenate(numbers)
    is_one_table = len(np.unique(numbers)) == len(numbers)
    return np.argsort(numbers) if is_one_table else np.lexsort((numbers, recording))


def event_columns(
    recording: Recording, states: tuple[str, ...], exact_times: bool, max_gap: float | None
) -> _ColumnArrays:
    recording = skipping_failed(recording)
    after = next_rows(recording)
    source, target = recording.state, np.take_along_axis(recording.state, after, axis=0)
    row, animal = np.nonzero((source != target) & (source != UNKNOWN) & (target != UNKNOWN))
    step = recording.time[after[row, animal]] - recording.time[row]
    order = np.argsort(after[row, animal], kind="stable")
    order = order[step[order] <= gap_limit(recording, exact_times, max_gap)]
    row, animal = row[order], animal[order]
    return _key_columns(recording, after[row, animal], animal) | {
        "source": _named(source[row, animal], states),
        "target": _named(target[row, animal], states),
    }


def bout_columns(
    recording: Recording, states: tuple[str, ...], exact_times: bool, max_gap: float | None
) -> _ColumnArrays:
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
    columns = _key_columns(recording, row[first], animal[first])
    start = columns.pop("time")
    return columns | {
        "state": _named(state[first], states),
        "start": start,
        "end": end,
        "duration": end - start,
        "complete": np.r_[False, switched][first] & ended,
    }
