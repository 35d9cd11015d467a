"""Tables inside binary files: Excel workbooks, Parquet and gzip."""

import csv
import datetime
import gzip
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from ..._errors import InputError
from .. import arrays, limits
from . import cells

_EXCEL_ROWS = 1_048_576


def unzipped(path: Path) -> bytes:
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


def worksheets(path: Path) -> dict[str, str]:
    """Each sheet of a workbook as tab-separated text. Formulas give their stored values."""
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


def parquet(path: Path) -> pd.DataFrame:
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
