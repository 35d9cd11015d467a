"""From the bytes of a file to text or a DataFrame: code pages, gzip, Excel and Parquet."""

import csv
import datetime
import gzip
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import charset_normalizer
import pandas as pd

from ..._errors import InputError
from .. import arrays, limits
from ..options import Notes
from . import cells

# With more code pages to choose from, tables of numbers are often garbled.
_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_NOT_TEXT = (
    "It is neither text nor a binary format that jaxbehav reads. If it is text, name its code "
    "page with encoding=, such as 'cp1250', 'cp1251', 'gbk' or 'shift_jis', or save it as UTF-8."
)

_EXCEL_ROWS = 1_048_576


def decode_text(data: bytes, encoding: str | None, notes: Notes) -> str:
    """The text of a file, with "\\n" for every kind of line end."""
    try:
        text = data.decode(encoding) if encoding else _detected(data, notes)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"It is not valid {encoding} text ({error}). It may be cut short; otherwise name its "
            "code page with encoding=."
        ) from None
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:2000]):
        raise InputError(_NOT_TEXT)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _without_padding(text, notes) if "\0" in text else text


def _detected(data: bytes, notes: Notes) -> str:
    if bytes(16) in data:  # Shorten a block of NULs, so that the text around it decides.
        data = re.sub(rb"(?:\0{4}){2,}", bytes(8), data)
    # Almost any bytes are valid UTF-16, but a table in it has zeros among them.
    allowed = _NARROW + _WIDE if 0 in data else _NARROW
    matches = charset_normalizer.from_bytes(data, cp_isolation=allowed, threshold=1)
    # The library's best is the one most like prose, which would turn "a→b" into "aâ†’b".
    match = next((m for m in matches if m.encoding == "utf_8"), matches.best())
    if match is None:
        raise InputError(_NOT_TEXT)
    if match.encoding == "cp1252":
        _require_one_encoding(data)
    if match.encoding != "utf_8":
        name = match.encoding.replace("cp", "Windows-").replace("utf", "UTF").replace("_", "-")
        notes.add(f"it was read as {name}. If names look wrong, give encoding=.")
    return str(match)


def _require_one_encoding(data: bytes) -> None:
    """Files that were joined may spell one name in two ways, which would make two states of it."""
    for number, line in enumerate(data.splitlines(), start=1):
        if not line.isascii() and "\ufffd" not in line.decode("utf-8", "replace"):
            raise InputError(
                f"Line {number} is UTF-8, but other lines are not. Save all of it as UTF-8, or if "
                "it has one code page, name that, as in encoding='cp1252'."
            )


def _without_padding(text: str, notes: Notes) -> str:
    """A logger may fill its file with NULs after the last line. Elsewhere they hide lost text."""
    before, _, after = text.partition("\0")
    line = before.count("\n") + 1
    if after.strip("\0\n") or not before.endswith("\n"):
        raise InputError(
            f"Line {line} holds NUL bytes, as a bad copy leaves in place of text. Copy or export "
            "the file again, or delete the damaged lines."
        )
    notes.warn(f"from line {line} on it holds only NUL bytes, so it may be cut short.")
    return before


def read_gzip(path: Path) -> bytes:
    """The content of a gzip file, whose stated size cannot be trusted."""
    size = 0
    with path.open("rb") as stored, gzip.open(stored) as file:
        while chunk := file.read(1 << 22):
            size += len(chunk)
            limits.check_expansion(size, stored.tell(), limits.SMALL_TEXT)
        file.seek(0)
        return file.read()


def _spelled(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    text = str(value)
    # A number that Excel stored as one is never in doubt, though 1.234 as text would be.
    return text + "0" if isinstance(value, float) and cells.two_way_mark(text) else text


def read_worksheets(path: Path) -> dict[str, str]:
    """Read each sheet of a workbook as tab-separated text. Formulas give their stored values."""
    import openpyxl

    stored = path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        expanded = arrays.zip_size(archive.infolist(), stored)
    limits.check_expansion(expanded, stored, limits.SMALL_TEXT)
    texts, count = {}, 0
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets: list[Any] = book.worksheets
        for sheet in sheets:
            # Some programs state a wrong size, which would cut the table short.
            sheet.reset_dimensions()
            text = io.StringIO()
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            for number, row in enumerate(sheet.iter_rows(values_only=True)):
                if number >= _EXCEL_ROWS:
                    raise InputError(
                        f"A sheet has more than Excel's limit of {_EXCEL_ROWS:,} rows."
                    )
                count += len(row) + 1
                if not row:  # One wrong row number stands for up to a million of these.
                    text.write("\t\n")
                    continue
                limits.check_expansion(8 * count, stored, limits.SMALL_TEXT)
                writer.writerow([*map(_spelled, row), ""][: max(len(row), 2)])
            limits.check_expansion(8 * count, stored, limits.SMALL_TEXT)
            if text.getvalue().strip():
                texts[sheet.title] = text.getvalue().replace("\r", "")
    return texts


def read_parquet(path: Path) -> pd.DataFrame:
    try:
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install pyarrow.") from None

    about = pq.read_metadata(path)
    columns = [about.schema.column(index) for index in range(about.num_columns)]
    if nested := [column.path for column in columns if column.max_repetition_level]:
        raise InputError(
            f"The column {nested[0].partition('.')[0]!r} holds lists or records. Drop it, or give "
            "each value a column of its own."
        )
    # Asking a row group about one of its columns ends the process if that part is damaged.
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    size = sum(max(8 * g.num_rows * len(columns), g.total_byte_size, 0) for g in groups)
    limits.check_expansion(size, path.stat().st_size)
    # As a dictionary, a long text that is repeated in every row is held once.
    texts = {column.path for column in columns if column.physical_type == "BYTE_ARRAY"}
    with pq.ParquetFile(path, read_dictionary=sorted(texts)) as file:
        return file.read().to_pandas()


def parquet_attribute(path: Path, name: bytes) -> bytes | None:
    """What a Parquet file stores under a key of its writer's own. Other files store nothing."""
    with path.open("rb") as file:
        if file.read(4) != b"PAR1":
            return None
    import pyarrow.parquet as pq

    return (pq.read_metadata(path).metadata or {}).get(name)
