"""A DataFrame as lists and arrays, from which it comes back with the same types and labels."""

import numpy as np
import pandas as pd

from .._errors import InputError

_ARRAY, _OBJECT, _TEXT, _RANGE = "array", "object", "str", "range"
# NumPy's codes for truth values, integers and floats.
_NUMBERS = "biuf"


def table_parts(table: pd.DataFrame) -> list[object]:
    """The labels of the columns, those of the rows, and the columns."""
    columns = [_column_parts(column) for _, column in table.items()]
    return [_label_parts(table.columns), _label_parts(table.index), columns]


def _label_parts(labels: pd.Index) -> list[object]:
    if isinstance(labels, pd.MultiIndex):
        raise InputError("A table with a MultiIndex cannot be saved. Use its reset_index().")
    if isinstance(labels, pd.RangeIndex):
        return [labels.name, _RANGE, [labels.start, labels.stop, labels.step]]
    return [labels.name, *_column_parts(labels)]


def _column_parts(column: pd.Series | pd.Index) -> list[object]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in _NUMBERS:
        return [_ARRAY, column.to_numpy()]
    # Text goes into the header, as NumPy would pad it, and has no missing value for it.
    if column.dtype.name in (_OBJECT, _TEXT):
        return [column.dtype.name, column.tolist()]
    raise InputError(
        f"A table's {column.name!r} has the type {column.dtype}, which cannot be saved. Convert it "
        "to plain numbers or text."
    )


def table_from(parts: list[list]) -> pd.DataFrame:
    """Parts that `table_parts` cannot have given raise a ValueError or a TypeError."""
    names, rows, stored = parts
    index, columns = _labels(*rows), [_column(*column) for column in stored]
    if any(len(column) != len(index) for column in columns):
        raise ValueError("the columns of a table differ in length")
    table = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
    table.index, table.columns = index, _labels(*names)
    return table


def _labels(name: str | None, form: str, values: object) -> pd.Index:
    if form == _RANGE and isinstance(values, list):
        start, stop, step = values
        return pd.RangeIndex(start, stop, step, name=name)
    column = _column(form, values)
    return pd.Index(column, dtype=column.dtype, name=name, tupleize_cols=False)


def _column(form: str, values: object) -> pd.Series:
    if form == _ARRAY and isinstance(values, np.ndarray):
        if values.ndim == 1 and values.dtype.kind in _NUMBERS:
            return pd.Series(values)
    elif form in (_OBJECT, _TEXT) and isinstance(values, list):
        cells = pd.Series(np.fromiter(values, object), dtype=object)
        # Before pandas 3 text is held as objects, and a conversion would spell out each NaN.
        text = pd.api.types.pandas_dtype(_TEXT)
        return cells.astype(text) if form == _TEXT and isinstance(text, pd.StringDtype) else cells
    raise ValueError(f"a table has a malformed column of the form {form!r}")
