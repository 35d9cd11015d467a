"""`Table`: named columns that are read as numbers or as names, on request.

Loggers and people write codes such as -99 for a missing value, and those become NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from ..._data.long_table import as_name
from ..._errors import InputError, listing
from ..options import Notes, ReadingOptions
from . import cells

_Key = TypeVar("_Key")
_Result = TypeVar("_Result")
_TOTALS = ("total", "totals", "grand total", "sum")

_NINES = [float("9" * count + end) for count in range(2, 8) for end in ("", ".9", ".99", ".999")]
# The others are the ends of a 16-bit integer.
_CODES = np.array([*_NINES, *np.negative(_NINES), -32768, -32767, 32767, 65535])
_NEAREST = 10


class NoRows(InputError):
    """A file holds no data. That does not stop a batch."""


def _remembered(method: Callable[["Table", _Key], _Result]) -> Callable[["Table", _Key], _Result]:
    """Many guesses ask about the same column. They share the answer, so none may change it."""

    def remembering(table: "Table", key: _Key) -> _Result:
        if (method, key) not in table._known:
            table._known[method, key] = method(table, key)
        return table._known[method, key]

    return remembering


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows below a header. Columns are addressed by position.

    Attributes:
        names: The header's cells.
        columns: Each column, as numbers if all of it parsed, and otherwise as it came.
        spelling: The text of a column that parsed, because the animal "01" is not the number 1.
        locate: Where a row is in the file, for messages.
        rows: The rows that are kept, in their order.
        marks: The decimal marks seen at the top of the table.
    """

    names: list[str]
    columns: list[pd.Series]
    spelling: Callable[[int], pd.Series]
    locate: Callable[[int], str]
    rows: np.ndarray
    marks: set[str]
    options: ReadingOptions
    notes: Notes
    _known: dict = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, keep: np.ndarray | slice) -> "Table":
        return dataclasses.replace(self, rows=self.rows[keep])

    def line(self, row: int | np.integer) -> str:
        return self.locate(int(self.rows[row]))

    def place(self, row: int | np.integer, column: int) -> str:
        return f"{self.line(row)}, column {self.names[column] or column + 1!r}"

    def listed(self) -> str:
        """The names of the columns, for a message."""
        return listing(filter(None, self.names))

    def values(self, column: int) -> pd.Series:
        whole = self.columns[column]
        return whole if len(whole) == len(self) else whole.iloc[self.rows]

    def is_parsed(self, column: int) -> bool:
        return pd.api.types.is_numeric_dtype(self.columns[column].dtype)

    @_remembered
    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Return codes, and the distinct texts that they index. An empty cell is the text ""."""
        series = self.spelling(column) if self.is_parsed(column) else self.columns[column]
        try:
            codes, values = pd.factorize(series.iloc[self.rows])
        except TypeError:
            raise InputError(
                f"The column {self.names[column]!r} holds lists or records. Drop it, or give "
                "each value a column of its own."
            ) from None
        is_text = pd.api.types.infer_dtype(values) == "string"
        texts = values.tolist() if is_text else [as_name(value) for value in values]
        return (codes % (len(texts) + 1), [*texts, ""]) if (codes < 0).any() else (codes, texts)

    @_remembered
    def labels(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return codes, and the distinct names that they index. "1" and " 1.0" are one name."""
        codes, texts = self.distinct(column)
        merged, names = pd.factorize(np.array([cells.name(text) for text in texts], dtype=object))
        return merged[codes], names

    @_remembered
    def groups(self, columns: tuple[int, ...]) -> np.ndarray:
        """For each row, a number from 0 that is shared by those with its names in these columns."""
        groups = np.zeros(len(self), np.int64)
        for codes, names in map(self.labels, columns):
            groups = pd.factorize(groups * len(names) + codes)[0]
        return groups

    def text(self, column: int) -> np.ndarray:
        """A column of names. An empty cell is ""."""
        codes, names = self.labels(column)
        return names[codes]

    def try_numbers(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """A column as floats, and a mask of the cells that hold some other text."""
        if self.is_parsed(column):
            values = self.values(column).to_numpy(dtype=np.float64, na_value=np.nan)
            return np.where(np.isinf(values), np.nan, values), np.zeros(len(values), bool)
        codes, texts = self.distinct(column)
        texts = [cells.folded(text) for text in texts]
        decimal = self._decimal(column, codes, texts)
        numbers = [cells.number(text, decimal) for text in texts]
        values = np.array([np.nan if value is None else value for value in numbers], dtype=float)
        other = np.array([value is None for value in numbers], dtype=bool)
        return np.where(np.isinf(values), np.nan, values)[codes], other[codes]

    def _decimal(self, column: int, codes: np.ndarray, texts: list[str]) -> str | None:
        if self.options.decimal:
            return self.options.decimal
        marks = cells.decimal_marks(texts) or self.marks
        decimal = next(iter(marks)) if len(marks) == 1 else None
        ambiguous = [
            code
            for code, text in enumerate(texts)
            if cells.two_way_mark(text) not in (None, decimal or ".")
        ]
        # A wrong guess is off by a factor of 1,000, so the column itself must show its thousands.
        if ambiguous and not (decimal and cells.shows_thousands(texts)):
            raise InputError(
                f"{self.place(np.argmax(codes == ambiguous[0]), column)}: the mark in "
                f"{texts[ambiguous[0]]!r} may set off decimals or thousands. Name the decimal mark "
                "with decimal=',' or decimal='.'."
            )
        return decimal

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, with NaN for missing. Any other text is an error."""
        values, other = self.try_numbers(column)
        if other.any():
            row = int(np.argmax(other))
            raise InputError(
                f"{self.place(row, column)}: {self.text(column)[row][:60]!r} is not a number "
                f"({other.sum():,} such cells). Correct it, or empty the cell if it is missing."
            )
        return values

    def places(self, x: int, y: int) -> np.ndarray:
        """Read two columns as complex numbers. Loggers write (0, 0) for no place, which is NaN."""
        places = self.try_numbers(x)[0] + 1j * self.try_numbers(y)[0]
        return np.where(places == 0, np.nan, places)

    def measurements(self, column: int) -> np.ndarray:
        """The numbers of a column that is no clock."""
        return self.without_codes(column, self.numbers(column))

    def without_codes(self, column: int, values: np.ndarray) -> np.ndarray:
        """The values read from a column, with NaN for a code such as -99."""
        for code in _missing_codes(values):
            is_code = values == code
            self.notes.warn(
                f"{self.place(np.argmax(is_code), column)}: {code:.10g} stands far from the "
                f"other values, so it counts as a code for missing ({is_code.sum():,} such cells). "
                "If it is real, use Tracks.from_dataframe, which keeps every number."
            )
            values = np.where(is_code, np.nan, values)
        return values

    def complete(self, column: int, values: np.ndarray) -> np.ndarray:
        """The values read from a column, which must have one in every row."""
        empty = values == "" if values.dtype == object else np.isnan(values)
        if empty.any():
            raise InputError(
                f"{self.place(np.argmax(empty), column)} has no value ({empty.sum():,} such "
                "rows), and every row needs one. Fill it in, or delete the row."
            )
        return values

    def is_empty(self, column: int) -> np.ndarray:
        if self.is_parsed(column):
            return self.values(column).isna().to_numpy()
        codes, texts = self.distinct(column)
        return np.array([not text.strip() for text in texts], dtype=bool)[codes]

    def without_empty_rows(self) -> "Table":
        """Drop the rows that hold nothing, and a last row of totals."""
        filled = np.zeros(len(self), bool)
        for column in range(len(self.columns)):
            filled |= ~self.is_empty(column)
            if filled.all():
                break
        table = self.take(filled)
        if not len(table):
            raise NoRows("The table has no rows below its header.")
        last = table.take(slice(-1, None))
        label = "" if table.is_parsed(0) or len(table) == 1 else last.text(0)[0]
        if cells.folded(label).rstrip(":") in _TOTALS and (table.text(0) == label).sum() == 1:
            self.notes.warn(f"{last.place(0, 0)}: a row of totals was skipped.")
            return table.take(slice(-1))
        return table


def _missing_codes(values: np.ndarray) -> list[float]:
    """The usual codes that this column holds, and that stand far from all its other values."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    is_usual = np.isin(values, _CODES[np.clip(_CODES, low, high) == _CODES])
    if not is_usual.any():
        return []
    others = pd.unique(values[~is_usual & ~np.isnan(values)])
    return [code for code in np.unique(values[is_usual]).tolist() if _stands_apart(code, others)]


def _stands_apart(code: float, others: np.ndarray) -> bool:
    """The gap must be wide beside the code itself, and beside the spread of the nearest values."""
    distances = np.abs(others - code)
    if distances.min(initial=np.inf) < abs(code) / 4:
        return False
    # Among a few levels, such as a lamp's 0 and 99, a positive number is most often one more.
    if code > 0 and len(others) < _NEAREST:
        return False
    nearest = np.sort(distances)[:_NEAREST]
    return not nearest.size or bool(nearest[0] > 2 * np.ptp(nearest))
