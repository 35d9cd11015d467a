"""From a long table to recordings. This is where a user's table is validated."""

from collections.abc import Container, Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listing, unknown, warn
from .recording import UNKNOWN, Recording

RESERVED = ("time", "animal", "state", "recording", "dwell")
_MAX_EMPTY_CELLS = 200_000_000

# What a user calls a state, an animal, a recording or a level. `as_name` makes it a string.
Label = Hashable


def as_name(value: object) -> str:
    """The name for a label. A whole number has one name, whether it came as 1 or as 1.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def encode(
    column: pd.Series | np.ndarray | list[str], *, sort: bool
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Codes and names for a column of labels. Missing and empty labels get -1."""
    if not isinstance(column, pd.Series):
        column = pd.Series(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        codes, values = column.cat.codes.to_numpy(), list(column.cat.categories)
        sort = False
    else:
        codes, values = pd.factorize(column)
    found = [as_name(value) for value in values]
    names = [name for name in dict.fromkeys(found) if name]
    if sort:
        names.sort(key=lambda name: (not name.isdecimal(), name.zfill(20 * name.isdecimal())))
    place = {name: index for index, name in enumerate(names)}
    table = np.array([place.get(name, UNKNOWN) for name in found] + [UNKNOWN], dtype=np.int32)
    return table[codes], tuple(names)


def as_variable(column: pd.Series) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """A column as floats, with its levels if it is categorical."""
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


def _labels(table: pd.DataFrame, column: str | None, role: str) -> tuple[np.ndarray, tuple]:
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


def _recording(
    name: str,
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

    def spread(values: np.ndarray, fill: float) -> np.ndarray:
        grid = np.full(present.size, fill, dtype=values.dtype)
        grid[cell] = values
        return grid.reshape(shape)

    return Recording(
        name,
        time,
        tuple(animal_names[index] for index in used),
        spread(state, UNKNOWN),
        {key: spread(values, np.nan) for key, values in variables.items()},
        None if present.all() else present,
    )


def never_detected(recordings: list[Recording], levels: Container[str]) -> tuple[str, ...]:
    """Warn of animals without a single position, and return the warning as a note."""
    lost = []
    for recording in recordings:
        names = [name for name in ("x", "y", "z") if name in recording.variables]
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
    animal_codes, animals = _labels(table, animal, "animal")
    state_codes, states = _labels(table, state, "state")
    recording_codes, names = _labels(table, recording, "recording")
    variables, levels = {}, {}
    for name, column in columns.items():
        if name not in (time, animal, state, recording):
            check_variable_name(name)
            variables[name], found = as_variable(column)
            if found is not None:
                levels[name] = found
    order = np.argsort(recording_codes, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(recording_codes))[:-1])
    recordings = [
        _recording(
            name,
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
        notes=never_detected(recordings, levels),
    )
