"""A sheet: rows of cells in which the header is still to be found."""

import abc
import csv
import functools
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any, final

import numpy as np
import pandas as pd

from ..._errors import InputError
from .. import limits
from ..options import FRAME_UNITS, LENGTH_UNITS, SECONDS_IN, Notes, ReadingOptions
from . import cells
from .table import NoRows, Table

_HEAD_ROWS = 200
_HEAD_CHARACTERS = 4_000_000
# A line that is drawn below the header.
_RULE = re.compile("-{4,}")
_EMPTY_ROWS = re.compile(r"(?:[,;|\t ]*\n)*")
# Before pandas 3.1, the default parser may get the last digit of a number wrong.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_QUICK_MISSING = ["", "NA", "NaN", "nan", "N/A", "n/a", "-", "None", "null", "#N/A"]

_TOO_MANY = (
    "has more cells than the table has column names. Name every column, and put quotation marks "
    "around a cell that holds the delimiter, such as a decimal comma."
)


class Sheet(abc.ABC):
    """`head` holds the first rows that have any content, with their cells trimmed."""

    head: list[list[str]]
    notes: Notes

    def units_row(self, index: int) -> list[str]:
        """This row of `head` if it holds units and has data below it, and otherwise nothing."""
        if index + 1 >= len(self.head) or not cells.has_data(self.head[index + 1]):
            return []
        row = self.head[index]
        words = {cells.folded(cell).strip("()[]") for cell in row}
        known = words & {*SECONDS_IN, *FRAME_UNITS, *LENGTH_UNITS, "unit", "units"}
        # Dashes say that no column has a unit, unless this file writes missing values so.
        if words <= {"-", ""} and not any("-" in later for later in self.head[index + 1 :]):
            known = words
            self.notes.warn("a row of dashes below the header was read as one of units.")
        return row if known and len(row) > 1 and not cells.has_data(row) else []

    @abc.abstractmethod
    def table(self, names: list[str], skip: int) -> Table:
        """The rows that follow the first `skip` rows of `head`, under these column names."""


@final
class FrameSheet(Sheet):
    """A DataFrame, whose one header row is its column names."""

    def __init__(self, frame: pd.DataFrame, options: ReadingOptions, notes: Notes) -> None:
        limits.check_columns(frame.shape[1])
        named = [name for name in frame.index.names if name is not None and name not in frame]
        self.frame = frame.reset_index(named) if named else frame
        self.options, self.notes = options, notes
        self.head = [[str(name).strip() for name in self.frame.columns]]

    def table(self, names: list[str], skip: int) -> Table:
        columns = [column for _, column in self.frame.items()]
        if len(names) != len(columns):
            raise InputError(f"It has {len(columns)} columns, but {len(names)} names were given.")
        if self.frame.empty:
            raise NoRows("The table has no rows.")
        return Table(
            names,
            columns,
            columns.__getitem__,
            lambda row: f"Row {self.frame.index[row]}",
            np.arange(len(self.frame)),
            set(),
            self.options,
            self.notes,
        )


@final
class TextSheet(Sheet):
    """Delimited text. The delimiter is found from the text unless it is given."""

    def __init__(
        self, text: str, options: ReadingOptions, notes: Notes, delimiter: str | None = None
    ) -> None:
        if stated := re.match(r'"?sep=([,;\t|])"?[,;\t]*(?=\n)', text, re.IGNORECASE):
            delimiter, text = stated[1], text[stated.end() :]
        text = text.rstrip().removesuffix("```")
        self.delimiter = delimiter or _sniff(text.rstrip(",;\t \n"))
        text = text.rstrip(f"{self.delimiter} \n")
        self.text = text.replace("\t", " ") if self.delimiter == " " else text
        self.options, self.notes = options, notes
        self.head, self._ends, self._widths = [], [0], []
        for row, end in self._records(0):
            limits.check_columns(len(row))
            trimmed = [cell.strip() for cell in row]
            while trimmed and not trimmed[-1]:
                trimmed.pop()
            if self.delimiter == " " and trimmed[:1] == ["#"]:
                trimmed.pop(0)
            self._widths.append(len(row))
            if self.head and trimmed and all(_RULE.fullmatch(cell) for cell in trimmed):
                self._ends[-1] = end
            elif trimmed:
                self.head.append(trimmed)
                self._ends.append(end)
            if len(self.head) >= _HEAD_ROWS or end > _HEAD_CHARACTERS:
                break

    def _records(self, start: int) -> Iterator[tuple[list[str], int]]:
        """Yield each row from an offset on, with the offset at which it ends."""
        end = start

        def lines() -> Iterator[str]:
            nonlocal end
            while end < len(self.text):
                begin, end = end, self.text.find("\n", end) + 1 or len(self.text)
                if end - begin > _HEAD_CHARACTERS:
                    raise InputError(
                        f"A line is over the limit of {_HEAD_CHARACTERS:,} characters."
                    )
                yield self.text[begin:end]

        try:
            for row in csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True):
                yield row, end
        except csv.Error as error:
            raise InputError(
                f"Line {self._line(end)} cannot be split into cells ({error}). "
                "Look for a quotation mark that is never closed."
            ) from None

    def _line(self, end: int) -> int:
        return self.text.count("\n", 0, max(end - 1, 0)) + 1

    def table(self, names: list[str], skip: int) -> Table:
        if skip >= len(self.head):
            raise NoRows("The table has no rows below its header.")
        self._require_one_header_row(names, skip)
        skip += bool(self.units_row(skip))
        start, top = self._ends[skip], self.head[skip:]
        if skip and len(self.head[skip - 1]) == 1 < len(names):
            # Empty rows below a header are missing frames, but those below a title are not.
            start = _EMPTY_ROWS.match(self.text, start).end()  # pyright: ignore
        # R writes row names as a first column that has no cell in the header.
        quoted_header = skip and self.text[self._ends[skip - 1] :][:1] == '"'
        if quoted_header and all(len(row) == len(names) + 1 for row in top):
            names = ["", *names]
        # One spare column lets any row end in a delimiter.
        width = max(len(names), *self._widths) + 1
        body = self.delimiter.join(["c"] * width).encode() + b"\n"
        body += self.text[start:].encode("utf-8", "replace")
        limits.check_expansion(8 * width * body.count(b"\n"), len(body))
        sample = itertools.islice(itertools.chain.from_iterable(top), 20_000)
        marks = cells.decimal_marks(map(cells.folded, set(sample)))
        decimal = self.options.decimal or ("," if marks == {","} else ".")
        # In a single column, a blank line is an empty cell.
        skip_blank = len(names) > 1

        def parse(**settings: Any) -> pd.DataFrame:
            return self._parse(body, start, width, skip_blank_lines=skip_blank, **settings)

        def spelled(chosen: list[int]) -> list[pd.Series]:
            frame = parse(usecols=chosen, dtype=object, na_filter=False)
            return [column for _, column in frame.items()]

        frame = parse(na_values=_QUICK_MISSING, decimal=decimal, **_EXACT)
        columns = [column for _, column in frame.items()]
        textual = [i for i, column in enumerate(columns) if _lost_spelling(column)]
        for index, column in zip(textual, spelled(textual) if textual else [], strict=True):
            columns[index] = column
        table = Table(
            names + [""] * (width - len(names)),
            columns,
            functools.cache(lambda column: spelled([column])[0]),
            functools.partial(self._locate, start, skip_blank),
            np.arange(len(frame)),
            marks,
            self.options,
            self.notes,
        )
        self._check_shape(table, len(names))
        return table

    def _locate(self, start: int, skip_blank: bool, row: int) -> str:
        """The line of a row, counted from an offset as pandas counts them."""
        ends = (
            end
            for record, end in self._records(start)
            if not skip_blank or "".join(record).strip() or (record[1:] and self.delimiter != " ")
        )
        return f"Line {self._line(next(itertools.islice(ends, row, None), len(self.text)))}"

    def _require_one_header_row(self, names: list[str], skip: int) -> None:
        """Refuse columns of x that only the rows above their names tell apart."""
        repeats = sum(name.lower() == "x" for name in names)
        if repeats < 2 or skip < 2 or self.options.columns or names != self.head[skip - 1]:
            return
        if 2 * len(self.head[skip - 2]) >= len(names):
            raise InputError(
                f"Its header has several rows: line {self._line(self._ends[skip])} calls "
                f"{repeats} columns X, and only the lines above it say what each one is. Replace "
                "them with one row of names such as time, rat_x, rat_y and rat_z, and delete the "
                "columns that are no positions, such as rotations."
            )

    def _parse(self, body: bytes, start: int, width: int, **settings: Any) -> pd.DataFrame:
        separator = r"\s+" if self.delimiter == " " else self.delimiter
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(
                    io.BytesIO(body),
                    sep=separator,
                    skipinitialspace=True,
                    keep_default_na=False,
                    **settings,
                )
        except (pd.errors.ParserError, OverflowError) as error:
            for row, end in self._records(start):
                if len(row) > width:
                    raise InputError(f"Line {self._line(end)} {_TOO_MANY}") from None
            raise InputError(
                f"The rows cannot be split into cells ({str(error).strip()}). "
                "Look for a quotation mark that is never closed."
            ) from None

    def _check_shape(self, table: Table, count: int) -> None:
        for column in range(count, len(table.columns)):
            filled = ~table.is_empty(column)
            if filled.any():
                raise InputError(f"{table.line(np.argmax(filled))} {_TOO_MANY}")
        if self.delimiter == " " and table.is_empty(count - 1).any():
            short = table.text(count - 1) == ""
            if short.any():
                raise InputError(
                    f"{table.line(np.argmax(short))} has too few cells, and spaces do not "
                    "show which one is missing. Write NaN for a missing value."
                )


def _lost_spelling(column: pd.Series) -> bool:
    """Whether it is text of which pandas read some cells as missing, or as numbers."""
    if column.dtype.kind in "iufb":
        return False
    return column.hasnans or pd.api.types.infer_dtype(column) != "string"


def _is_value(cell: str) -> bool:
    """A number, or a time, which may follow its date."""
    time = r"(\d+[-/.]\d+[-/.]\d+ )?\d+(:\d\d){1,2}([.,]\d+)?"
    return cells.is_number(cell) or bool(re.fullmatch(time, cell.strip()))


def _sniff(text: str) -> str:
    """The delimiter that splits most lines and leaves the most numbers and times in one piece."""
    lines = [line[:2000] for line in text[:_HEAD_CHARACTERS].split("\n", _HEAD_ROWS)[:_HEAD_ROWS]]
    lines = [line for line in lines if line.strip()][-30:]
    scores = {}
    for delimiter in "\t;|, ":
        spaced = (line.replace("\t", " ").strip() if delimiter == " " else line for line in lines)
        rows = [
            next(csv.reader([s], delimiter=delimiter, skipinitialspace=True), []) for s in spaced
        ]
        rows = [row for row in rows if len(row) > 1]
        if rows and 2 * len(rows) >= len(lines):
            scores[delimiter] = (sum(_is_value(c) for row in rows for c in row), len(rows))
    spaces = scores.pop(" ", (0, 0))
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None:
        return " " if spaces[0] else ","
    words = lines[-1].split()
    whole = all(cells.is_number(word) and not word.endswith(",") for word in words)
    decimal_commas = best == "," and len(words) > 1 and whole
    stray_tabs = best == "\t" and not scores[best][0] and spaces[0] > len(lines)
    return " " if decimal_commas or stray_tabs else best
